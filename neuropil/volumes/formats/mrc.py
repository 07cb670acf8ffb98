"""MRC files, as IMOD and SerialEM write them."""

from pathlib import Path

import mrcfile
import numpy as np

from neuropil.volumes.formats.stored import Stored

SUFFIXES = (".mrc", ".mrcs", ".rec", ".st", ".ali")

_IMOD = 1146047817  # its stamp, at byte 152


def open_mrc(path: Path) -> Stored:
    with mrcfile.open(path, header_only=True, permissive=True) as file:
        header, sizes = file.header, file.voxel_size
    dtype, shape = mrcfile.utils.data_dtype_from_header(header), header[["nz", "ny", "nx"]].item()
    array: np.ndarray = np.memmap(path, dtype, "r", header.nbytes + int(header.nsymbt), shape)
    if dtype == np.int8 and _is_unsigned(header, array[len(array) // 2, :512, :512]):
        array = array.view(np.uint8)
    angstroms = [float(sizes[axis]) for axis in "zyx"]
    stated = angstroms[0] != 1  # which is what writers put where they know nothing
    return Stored(array, "zyx", [round(each / 10, 4) for each in angstroms] if stated else None)


def _is_unsigned(header: np.ndarray, sample: np.ndarray) -> bool:
    """Writers disagree on whether bytes have a sign. If it is not said, the smoother is right."""
    stamp, flags = np.frombuffer(header.tobytes(), header["nx"].dtype, 2, 152)
    if stamp == _IMOD:
        return not flags & 1
    signed, unsigned = (abs(np.diff(sample.view(t).astype(int))).sum() for t in ("i1", "u1"))
    return unsigned < signed
