"""MRC files, as IMOD and SerialEM write them."""

from pathlib import Path

import mrcfile
import numpy as np

from neuropil.volumes.formats.stored import Stored
from neuropil.volumes.limits import check_claim, check_fits

SUFFIXES = (".mrc", ".mrcs", ".rec", ".st", ".ali", ".preali", ".map", ".ccp4")

_IMOD = 1146047817  # its stamp, at byte 152
_ORIGIN_AS_IN_THE_STANDARD = 4  # among the flags after it


def is_mrc(path: Path, start: bytes) -> bool:
    """Whether a file that begins with these bytes is MRC, packed or not."""
    packed = path.suffix.lower() in (".gz", ".bz2") and Path(path.stem).suffix.lower() in SUFFIXES
    return packed or start[208:211] == b"MAP"


def open_mrc(path: Path) -> Stored:
    """Map a file into memory, with its axes as the header names them. A packed one is loaded."""
    with mrcfile.open(path, header_only=True, permissive=True) as file:
        header, sizes = file.header, file.voxel_size
    dtype, shape = mrcfile.utils.data_dtype_from_header(header), header[["nz", "ny", "nx"]].item()
    array: np.ndarray
    if type(file) is mrcfile.mrcfile.MrcFile:
        array = np.memmap(path, dtype, "r", header.nbytes + int(header.nsymbt), shape)
    else:
        check_claim(str(path), shape, dtype, path.stat().st_size)
        check_fits(str(path), shape, dtype)
        array = mrcfile.read(path).reshape(shape)
    if dtype == np.int8 and _is_unsigned(header, array[len(array) // 2, :512, :512]):
        array = array.view(np.uint8)
    order = header[["maps", "mapr", "mapc"]].item()
    axes = "".join(" xyz"[n] for n in order) if sorted(order) == [1, 2, 3] else "zyx"
    angstroms = np.array([sizes[axis] for axis in axes], float)
    stated = sizes["z"] != 1  # which is what writers put where they know nothing
    if not stated and sizes["x"] != 1:
        angstroms[axes.index("z")], stated = 0, True
    edges = np.round(angstroms / 10, 4).tolist() if stated else None
    return Stored(array, axes, edges, shift=_shift(header, sizes, axes))


def _imod_flags(header: np.ndarray) -> int | None:
    stamp, flags = np.frombuffer(header.tobytes(), header["nx"].dtype, 2, 152)
    return int(flags) if stamp == _IMOD else None


def _shift(header: np.ndarray, sizes: np.ndarray, axes: str) -> list[float] | None:
    """The position of the first voxel in voxels, unless the header leaves it at 0."""
    origin, edges = (
        np.array([each[axis] for axis in axes], float) for each in (header["origin"], sizes)
    )
    if origin.any() and (edges > 0).all():
        flags = _imod_flags(header)
        negated = flags is not None and not flags & _ORIGIN_AS_IN_THE_STANDARD
        return np.round(origin / edges * (-1 if negated else 1), 3).tolist()
    starts = header[["nzstart", "nystart", "nxstart"]].item()
    return list(starts) if any(starts) else None


def _is_unsigned(header: np.ndarray, sample: np.ndarray) -> bool:
    """Writers disagree on whether bytes have a sign. If it is not said, the smoother is right."""
    if (flags := _imod_flags(header)) is not None:
        return not flags & 1
    signed, unsigned = (abs(np.diff(sample.view(t).astype(int))).sum() for t in ("i1", "u1"))
    return unsigned < signed
