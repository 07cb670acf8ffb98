"""Multi-page TIFF files."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from neuropil.errors import UserError
from neuropil.volumes.formats.attributes import stated_start, stated_voxel_size
from neuropil.volumes.formats.sections import SectionStack
from neuropil.volumes.geometry import VoxelSize
from neuropil.volumes.volume import ArrayLike, Volume


def open_tiff(path: Path) -> Volume:
    file = tifffile.TiffFile(path)
    series = file.series[0]
    # A stack that was written page by page is one series a page.
    whole = len(file.series) == 1 or series.ndim > 2
    array: ArrayLike
    if whole and series.dataoffset is not None and series.keyframe.samplesperpixel == 1:
        # Large ImageJ stacks list just their first page, so only a memory map sees them whole.
        array = tifffile.memmap(path, mode="r")
    elif series.keyframe.samplesperpixel > 1 and series.axes == "SYX":
        # tifffile's default for an array of three or four sections.
        array = series.asarray()
    else:
        if sum(n > 1 for n in series.shape[: series.axes.index("Y")]) > 1:
            raise UserError(f"{path} has shape {series.shape}. Give one channel, as (z, y, x).")
        pages: Any = series if whole else [each.keyframe for each in file.series for _ in each]
        names = [f"page {z} of {path}" for z in range(len(pages))]
        source: Any = series if whole else file.pages
        array = SectionStack(names, lambda z: source[z].asarray())
    return Volume(array, str(path), _voxel_size(file), start=stated_start(_notes(file)))


def _notes(file: tifffile.TiffFile) -> dict[str, Any]:
    """The attributes that `write_tiff` stored."""
    if not file.ome_metadata:
        return dict(file.shaped_metadata[0]) if file.shaped_metadata else {}
    entries = ElementTree.fromstring(file.ome_metadata).iterfind(".//{*}M")
    notes = {entry.get("K", ""): entry.text or "" for entry in entries}
    if "neuropil_format" not in notes:
        return {}
    return {name: json.loads(text) for name, text in notes.items()}


def _voxel_size(file: tifffile.TiffFile) -> VoxelSize | None:
    if file.ome_metadata:
        image = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]
        pixels = (image[0] if isinstance(image, list) else image)["Pixels"]
        return VoxelSize.from_metadata(
            [pixels.get(f"PhysicalSize{axis}") for axis in "ZYX"],
            [pixels.get(f"PhysicalSize{axis}Unit", "um") for axis in "ZYX"],
        )
    if imagej := file.imagej_metadata:
        x, y = file.pages.first.resolution
        sizes = [imagej.get("spacing", 0), 1 / y, 1 / x]
        return VoxelSize.from_metadata(sizes, [imagej.get("unit", "")] * 3)
    return stated_voxel_size(file.shaped_metadata[0]) if file.shaped_metadata else None


def write_tiff(
    path: Path, array: ArrayLike, voxel_size: VoxelSize | None, notes: Mapping[str, Any]
) -> None:
    """Write OME-TIFF. It has no 64-bit integers, so ids that need them go in a plain TIFF."""
    dtype, pages = array.dtype, list(np.ndindex(array.shape[:-2]))
    if dtype == np.uint64 and all(array[page].max() < 2**32 for page in pages):
        dtype = np.dtype(np.uint32)
    ome = dtype not in (np.uint64, np.int64)
    metadata: dict[str, Any] = {"axes": "CZYX"[-len(array.shape) :]}
    if ome:
        metadata["MapAnnotation"] = {name: json.dumps(value) for name, value in notes.items()}
        for axis, edge in zip("ZYX", voxel_size or (), strict=False):
            metadata |= {f"PhysicalSize{axis}": edge, f"PhysicalSize{axis}Unit": "nm"}
    else:
        metadata |= notes
        if voxel_size:
            metadata["resolution"] = list(voxel_size)
    tifffile.imwrite(
        path,
        (array[page].astype(dtype, copy=False) for page in pages),
        shape=array.shape,
        dtype=dtype,
        ome=ome,
        metadata=metadata,
        photometric="minisblack",
        compression="zlib",
        bigtiff=math.prod(array.shape) * dtype.itemsize > 2**31,
    )
