"""Multi-page TIFF files."""

import json
import math
import struct
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from neuropil.errors import UserError
from neuropil.volumes.formats.pages import Page, Pages
from neuropil.volumes.formats.stored import Stored
from neuropil.volumes.geometry import VoxelSize, nanometres
from neuropil.volumes.limits import check_claim
from neuropil.volumes.volume import ArrayLike

_DESCRIPTION = 270  # the code of that tag


def open_tiff(path: Path) -> Stored:
    file = tifffile.TiffFile(path)
    _check_whole(file, path)
    series = file.series[0]
    axes, first = series.axes.lower(), series.keyframe
    array: ArrayLike
    if len(file.series) > 1 and series.ndim == first.ndim:  # written page by page
        full = [each.aspage() for each in file.pages if not each.aspage().is_reduced]
        array, axes = Pages([_page(each, path) for each in full]), f"z{axes}"
    elif series.dataoffset is not None:
        # Large ImageJ stacks list just their first page, so only a memory map sees them whole.
        array = tifffile.memmap(path, mode="r")
    else:
        if any(each is None for each in series):
            raise ValueError("some of its pages are missing")
        split = next(n for n in range(series.ndim) if math.prod(series.shape[:n]) == len(series))
        pages = [replace(_page(each, path), shape=series.shape[split:]) for each in series]
        array = Pages(pages, series.shape[:split])
    notes = Stored.described(array, _notes(file))
    if axes in ("syx", "cyx"):  # tifffile's and ImageJ's defaults for a few sections
        axes = "zyx"
    sizes = _sizes(file) or notes.sizes
    return Stored(
        array,
        axes if {"y", "x"} <= set(axes) else None,
        sizes,
        notes.offset,
        notes.start,
        _greys(first),
    )


def tiff_section(path: Path) -> Page:
    """Of a file with one picture, which is not kept open. Any colours come last."""
    with tifffile.TiffFile(path) as file:
        _check_whole(file, path)
        page, greys = file.pages.first, _greys(file.pages.first)
        if file.series[0].size > page.size:
            raise UserError(f"{path} holds several sections. Join the files, or give just one.")
    colours = page.axes.find("S")

    def decode() -> np.ndarray:
        values = tifffile.imread(path, key=0)
        values = values if greys is None else greys[values]
        return values if colours < 0 else np.moveaxis(values, colours, -1)

    shape = (page.imagelength, page.imagewidth) + (page.samplesperpixel,) * (colours >= 0)
    return Page(str(path), shape, np.dtype(page.dtype if greys is None else greys.dtype), decode)


def _page(page: Any, path: Path) -> Page:
    return Page(f"page {page.index} of {path}", page.shape, page.dtype, page.asarray)


def _check_whole(file: tifffile.TiffFile, path: Path) -> None:
    """tifffile passes on what it can of a file that is cut short, as if that were all."""
    size, first, handle = path.stat().st_size, file.pages.first, file.filehandle
    if "<!ENTITY" in first.description:  # they can be made to expand without end
        raise ValueError("it defines XML entities")
    check_claim(str(path), first.shape, np.dtype(first.dtype), size)
    last = file.pages[len(file.pages) - 1]
    handle.seek(file.pages.next_page_offset or 0)
    (following,) = struct.unpack(file.tiff.offsetformat, handle.read(file.tiff.offsetsize))
    ends = [a + n for a, n in zip(last.dataoffsets, last.databytecounts, strict=True)]
    listed = (file.imagej_metadata or {}).get("images", 0)
    if listed > len(file.pages):
        ends.append(first.dataoffsets[0] + listed * first.nbytes)
    if following or max(ends) > size or _lost_description(file):
        raise ValueError("it is cut short")
    if file.is_ome:
        for pixels in ElementTree.fromstring(file.ome_metadata or "").iterfind(".//{*}Pixels"):
            planes = [int(pixels.get(f"Size{axis}", 1)) for axis in "TZC"]
            if math.prod(planes) > max(10**6, 4 * len(file.pages)):
                raise ValueError(f"it claims {math.prod(planes):,} pages")


def _lost_description(file: tifffile.TiffFile) -> bool:
    """Whether the description is listed but unreadable. OME-TIFF has it at the very end."""
    first, layout = file.pages.first, file.tiff
    file.filehandle.seek(first.offset)
    (count,) = struct.unpack(layout.tagnoformat, file.filehandle.read(layout.tagnosize))
    codes = np.frombuffer(file.filehandle.read(count * layout.tagsize), f"{layout.byteorder}u2")
    return _DESCRIPTION in codes[:: layout.tagsize // 2] and _DESCRIPTION not in first.tags


def _greys(page: Any) -> np.ndarray | None:
    """A table of colours only tells labels apart, so it is not applied."""
    if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE and page.dtype in (np.uint8, np.uint16):
        return np.arange(np.iinfo(page.dtype).max + 1, dtype=page.dtype)[::-1]
    if page.photometric == tifffile.PHOTOMETRIC.PALETTE and not np.ptp(page.colormap, axis=0).any():
        greys = page.colormap[0]
        return (
            (greys >> 8 if greys.max() > 255 else greys).astype(np.uint8)
            if len(greys) <= 256
            else greys
        )
    return None


def _notes(file: tifffile.TiffFile) -> dict[str, Any]:
    """The attributes that `write_tiff` stored, or that were given to tifffile."""
    if not file.ome_metadata:
        return dict(file.shaped_metadata[0]) if file.shaped_metadata else {}
    entries = ElementTree.fromstring(file.ome_metadata).iterfind(".//{*}M")
    notes = {entry.get("K", ""): entry.text or "" for entry in entries}
    if "neuropil_format" not in notes:
        return {}
    return {name: json.loads(text) for name, text in notes.items()}


def _sizes(file: tifffile.TiffFile) -> list[float] | None:
    if file.ome_metadata:
        image = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]
        pixels = (image[0] if isinstance(image, list) else image)["Pixels"]
        return nanometres(
            [pixels.get(f"PhysicalSize{axis}") for axis in "ZYX"],
            [pixels.get(f"PhysicalSize{axis}Unit", "um") for axis in "ZYX"],
        )
    if imagej := file.imagej_metadata:
        (x, y), unit = file.pages.first.resolution, imagej.get("unit", "")
        units = [imagej.get("zunit", unit), imagej.get("yunit", unit), unit]
        return nanometres([imagej.get("spacing", 0), 1 / y, 1 / x], units)
    return None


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
