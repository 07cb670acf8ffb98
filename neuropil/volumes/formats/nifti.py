"""NIfTI-1 and NIfTI-2 files, as ITK-SNAP, 3D Slicer and nibabel write them. They store x first."""

import gzip
import io
import json
from collections.abc import Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from neuropil.errors import UserError
from neuropil.volumes.formats.flat import gzipped, open_flat, stored_type, write_flat
from neuropil.volumes.formats.grids import Grid, describe, notes_text
from neuropil.volumes.formats.stored import Stored
from neuropil.volumes.geometry import VoxelSize
from neuropil.volumes.volume import ArrayLike

_SINGLE, _PAIRED = (".nii", ".nii.gz"), (".hdr", ".img")
_UNITS = {1: 1e9, 2: 1e6, 3: 1e3}  # the nanometres of each code in xyzt_units
_HEAD = 2**20  # bytes in which our attributes are looked for
_COMMENT = 6  # the code of that kind of extension


def is_nifti(path: Path) -> bool:
    """Tell a NIfTI file by its name, which may be that of either file in a .hdr and .img pair."""
    return path.name.lower().endswith(_SINGLE + _PAIRED)


def open_nifti(path: Path) -> Stored:
    """Open a NIfTI file. Its sform counts before its qform, and that before its pixdim."""
    head, data = (_sister(path, suffix) for suffix in _PAIRED)
    header, text = _header(head)
    shape, dtype = header.get_data_shape()[::-1], header.get_data_dtype()
    if len(shape) < 2:
        raise ValueError(f"it describes no section or volume, but the shape {shape}")
    axes = "ccct???"[-len(shape) :]
    if dtype.names:  # RGB or RGBA
        shape, dtype, axes = (*shape, len(dtype.names)), np.dtype(np.uint8), f"{axes}s"
    skip = header.get_data_offset() or (header.single_vox_offset if head == data else 0)
    array = open_flat(data, shape, dtype, 0, "gzip" if _is_gzipped(data) else None, skip)
    slope, intercept = header.get_slope_inter()
    if slope is not None and (slope, intercept) != (1, 0):
        array = _Scaled(array, slope, intercept)
    return describe(path, array, axes, _grid(header, axes.count("?")), text)


def _sister(path: Path, suffix: str) -> Path:
    if path.suffix.lower() not in _PAIRED:
        return path
    sister = path.with_suffix(suffix.upper() if path.suffix.isupper() else suffix)
    if not sister.is_file():
        raise UserError(f"{path} belongs with {sister}, which is missing. Copy that too.")
    return sister


def _is_gzipped(path: Path) -> bool:
    with path.open("rb") as file:
        return path.suffix.lower() not in _PAIRED and file.read(2) == b"\x1f\x8b"


def _header(path: Path) -> tuple[Any, str]:
    """The header, and the attributes that `write_nifti` put in an extension."""
    import nibabel  # late, since it is slow to import

    with gzip.open(path) if _is_gzipped(path) else path.open("rb") as file:
        head = file.read(_HEAD)
    if head[4:7] in (b"n+2", b"ni2"):
        header: Any = nibabel.Nifti2Header(head[:540], check=False)
    elif head[344:347] in (b"n+1", b"ni1"):
        header = nibabel.Nifti1Header(head[:348], check=False)
    else:
        raise ValueError("it has no NIfTI header")
    if not 0 < header["dim"][0] < 8 or not abs(header["vox_offset"]) < 2**62:
        raise ValueError("its header is damaged")
    start = len(header.binaryblock) + 4
    extensions = io.BytesIO(head[start : max(header.get_data_offset(), start)])
    with suppress(nibabel.spatialimages.HeaderDataError, ValueError):  # the voxels need none
        swapped = header.endianness != nibabel.volumeutils.native_code
        for each in nibabel.nifti1.Nifti1Extensions.from_fileobj(extensions, -1, swapped):
            if each.get_code() == _COMMENT and each.content.startswith(b'{"neuropil_format"'):
                return header, each.content.decode()
    return header, ""


def _grid(header: Any, count: int) -> Grid | None:
    unit = _UNITS.get(int(header["xyzt_units"]) & 7, 0)
    with np.errstate(all="ignore"):
        edges = np.abs(np.nan_to_num(header["pixdim"][1:4].astype(float)))
        edges[count:] = 1
        if header["sform_code"] > 0:
            affine = header.get_sform()
        elif header["qform_code"] > 0:
            header["pixdim"][:4] = [-1 if header["pixdim"][0] < 0 else 1, *edges]
            affine = header.get_qform()
        elif edges.all():
            return Grid(np.diag(edges)[:count][::-1], np.zeros(3), unit, oriented=False)
        else:
            return None
        grid = Grid(affine[:3, :count].T[::-1], affine[:3, 3], unit)
        if np.allclose(np.linalg.norm(grid.steps, axis=1), 1) and edges.all():
            # nibabel's set_zooms leaves the sform as it was, which is mostly np.eye(4).
            return replace(grid, steps=grid.steps * edges[:count][::-1, None])
    return grid


@dataclass(frozen=True)
class _Scaled:
    """The values that scl_slope and scl_inter give."""

    source: ArrayLike
    slope: float
    intercept: float

    @property
    def shape(self) -> tuple[int, ...]:
        return self.source.shape

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(self.source.dtype, np.float32)

    def __getitem__(self, index: Any) -> np.ndarray:
        with np.errstate(all="ignore"):
            return (self.source[index] * np.float64(self.slope) + self.intercept).astype(self.dtype)


def write_nifti(
    path: Path, array: ArrayLike, voxel_size: VoxelSize | None, notes: Mapping[str, Any]
) -> None:
    """Write a (z, y, x) or (channel, z, y, x) array, a few sections at a time.

    It is NIfTI-1, unless a side is too long for that. Nanometres become micrometres.
    """
    import nibabel

    text, dtype = notes_text(notes, array, voxel_size), stored_type(array)
    grid, shape = Grid.of_output(own := json.loads(text)), own["shape"][::-1]
    grid = grid if not grid.unit or grid.unit in _UNITS.values() else grid.in_unit(1e3)
    affine = np.vstack([np.vstack([grid.steps[::-1], grid.origin]).T, [0, 0, 0, 1]])
    kind: Any = nibabel.Nifti1Header if max(shape) < 2**15 else nibabel.Nifti2Header
    header = kind(endianness="<")
    header.set_data_dtype(dtype)
    header.set_data_shape(shape)
    header.set_qform(affine, "scanner")
    header.set_sform(affine, "scanner")
    header["xyzt_units"] = next((code for code, n in _UNITS.items() if n == grid.unit), 0)
    header.extensions.append(nibabel.nifti1.Nifti1Extension(_COMMENT, text.encode()))
    packed = path.suffix.lower() == ".gz"
    with path.open("wb") as file, gzipped(file) if packed else nullcontext(file) as stream:
        header.write_to(stream)
        stream.write(bytes(header.get_data_offset() - stream.tell()))
        write_flat(stream, array, dtype)
