"""Volumes stored as one picture a section."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import BmpImagePlugin, JpegImagePlugin, PngImagePlugin

from neuropil.errors import UserError
from neuropil.volumes.formats.codecs import check_jpeg
from neuropil.volumes.formats.pages import Page, Pages
from neuropil.volumes.formats.stored import Stored
from neuropil.volumes.formats.tiff import open_tiff, section_calibration, tiff_section
from neuropil.volumes.limits import check_claim
from neuropil.volumes.location import TIFF_SUFFIXES
from neuropil.volumes.volume import reading

# Pillow reads the headers only: it would cut 16-bit colours to 8, and refuse large sections.
_CODECS = {
    ".png": (PngImagePlugin.PngImageFile, imagecodecs.png_decode),
    ".jpg": (JpegImagePlugin.JpegImageFile, imagecodecs.jpeg8_decode),
    ".jpeg": (JpegImagePlugin.JpegImageFile, imagecodecs.jpeg8_decode),
    ".jfif": (JpegImagePlugin.JpegImageFile, imagecodecs.jpeg8_decode),
    ".bmp": (BmpImagePlugin.BmpImageFile, imagecodecs.bmp_decode),
}
SUFFIXES = (*_CODECS, *TIFF_SUFFIXES)


def has_sections(folder: Path) -> bool:
    """Whether a folder holds any picture."""
    return any(each.suffix.lower() in SUFFIXES for each in folder.iterdir())


def open_folder(folder: Path, gaps: str | None) -> Stored:
    """Open a folder's pictures as sections, in the order of the numbers in their names.

    `gaps` is the hint that says what to do where a number is missing.
    """
    files = [each for each in folder.iterdir() if each.suffix.lower() in SUFFIXES]
    files = sorted((each for each in files if not each.name.startswith(".")), key=_parts)
    if not files:
        raise UserError(f"{folder} holds no PNG, JPEG or TIFF sections, and is no Zarr store.")
    if len(files) == 1 and files[0].suffix.lower() in TIFF_SUFFIXES:
        return open_tiff(files[0])
    stored = open_files(files if gaps == "close" else _numbered(files, blanks=gaps == "blank"))
    is_tiff = files[0].suffix.lower() in TIFF_SUFFIXES
    return section_calibration(stored, files[0]) if is_tiff else stored


def open_files(files: Sequence[Path | None]) -> Stored:
    """Open pictures as (z, y, x), with any colours last. None stands for a blank section."""
    pages = [_page(path) if path else None for path in files]
    first, *others = (page.table for page in pages if page)
    if first is not None and all(t is not None and np.array_equal(first, t) for t in others):
        return Stored(Pages(pages), "zyx", greys=first if first.ndim == 1 else None)
    pages = [page and page.shown() for page in pages]
    if any(page and len(page.shape) == 3 for page in pages):  # optimisers make some of them grey
        return Stored(Pages([page and _in_colour(page) for page in pages]), "zyxs")
    return Stored(Pages(pages), "zyx")


def _parts(path: Path) -> list[int | str]:
    """Text and numbers in turn. The numbers are in millionths, as some are decimal."""
    parts = re.split(r"([0-9]+(?:\.[0-9]+)?)", path.stem.lower())
    return [int(Decimal(part) * 10**6) if n % 2 else part for n, part in enumerate(parts)]


def _numbered(files: list[Path], blanks: bool) -> Sequence[Path | None]:
    """The files of one series, each in its place."""
    names, anyway = list(map(_parts, files)), "@gaps=close takes the files as they are"
    if all(len(name) == 1 for name in names):
        return files
    ((usual, _),) = Counter(tuple(name[::2]) for name in names).most_common(1)
    for path, name in zip(files, names, strict=True):
        if tuple(name[::2]) != usual:
            raise UserError(
                f"{path} is not named like the other sections. Move it away, or add to the "
                f"folder's name: {anyway}."
            )
    columns = np.diff(np.array([name[1::2] for name in names], object), axis=0).T
    varying = [steps for steps in columns if steps.any()] or columns
    rising = [steps for steps in varying if (steps > 0).all()]
    steps = min(rising, key=lambda steps: len(set(steps))) if rising else varying[0]
    step, placed = max(math.gcd(*steps), 1), list[Path | None](files[:1])
    for (before, after), gap in zip(itertools.pairwise(files), steps, strict=True):
        if gap <= 0:
            raise UserError(
                f"{before} and {after.name} have the same number. Keep one file a section."
            )
        if gap > step and not (blanks and gap < 1000 * step):
            raise UserError(
                f"The numbers skip from {before} to {after.name}. Add what is missing, or add to "
                f"the folder's name: @gaps=blank puts blank sections there, and {anyway}."
            )
        placed += [*[None] * (gap // step - 1), after]
    return placed


def _page(path: Path) -> Page:
    with reading(str(path)):
        if path.suffix.lower() in TIFF_SUFFIXES:
            return tiff_section(path)
        header, codec = _CODECS[path.suffix.lower()]
        with header(path) as picture:
            shape = picture.size[::-1] + (3,) * (picture.mode not in ("1", "L", "I;16"))
            palette = np.frombuffer(getattr(picture.palette, "palette", b""), np.uint8)
        with path.open("rb") as file:
            deep = picture.format == "PNG" and file.read(25)[24] == 16
    dtype = np.dtype(np.uint16 if deep else np.uint8)
    check_claim(str(path), shape, dtype, path.stat().st_size)

    def indices() -> np.ndarray:
        with header(path) as again:
            return np.asarray(again)

    if (
        picture.format == "PNG"
        and picture.mode == "P"
        and np.ptp(palette.reshape(-1, 3), axis=1).any()
    ):
        return Page(str(path), shape[:2], dtype, indices, palette.reshape(-1, 3))

    def decode() -> np.ndarray:
        data = path.read_bytes()
        values = codec(check_jpeg(data) if picture.format == "JPEG" else data)
        return _rgb(values) if len(shape) == 3 else np.atleast_3d(values)[..., 0]

    return Page(str(path), shape, dtype, decode)


def _in_colour(page: Page) -> Page:
    return replace(page, shape=(*page.shape[:2], 3), decode=lambda: _rgb(page.decode()))


def _rgb(picture: np.ndarray) -> np.ndarray:
    picture = np.atleast_3d(picture)
    return picture[..., :3] if picture.shape[2] > 2 else picture[..., :1].repeat(3, axis=2)
