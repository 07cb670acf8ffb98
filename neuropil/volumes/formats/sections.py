"""Volumes stored as one picture a section."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

import imagecodecs
import numpy as np
import tifffile

from neuropil.errors import UserError
from neuropil.volumes.location import TIFF_SUFFIXES
from neuropil.volumes.volume import Volume, reading


class SectionStack:
    """A (z, y, x) array that decodes only the sections that a slice touches."""

    def __init__(self, names: Sequence[str], decode: Callable[[int], np.ndarray]) -> None:
        self._names, self._decode = names, decode
        first = self._grey(0)
        self.shape, self.dtype = (len(names), *first.shape), first.dtype

    def __getitem__(self, index: tuple[slice, slice, slice]) -> np.ndarray:
        depths = range(self.shape[0])[index[0]]
        # The copy lets go of the rest of each section.
        return np.stack([self._section(z)[index[1:]].copy() for z in depths])

    def _section(self, z: int) -> np.ndarray:
        section = self._grey(z)
        if (section.shape, section.dtype) != (self.shape[1:], self.dtype):
            raise UserError(
                f"{self._names[z]} is {section.shape} {section.dtype}, but {self._names[0]} is "
                f"{self.shape[1:]} {self.dtype}. Save all sections alike."
            )
        return section

    def _grey(self, z: int) -> np.ndarray:
        with reading(self._names[z]):
            picture = self._decode(z)
        if picture.ndim == 2:
            return picture
        if picture.ndim == 3 and picture.shape[2] <= 4:
            colours = picture[..., : 3 if picture.shape[2] >= 3 else 1]
            if (colours == picture[..., :1]).all():
                return picture[..., 0]
        raise UserError(f"{self._names[z]} has shape {picture.shape}. Save it as one grey section.")


def open_folder(folder: Path) -> Volume:
    """The folder's PNG or TIFF files, in the order of the numbers in their names."""
    files = [
        path
        for path in folder.iterdir()
        if path.suffix.lower() in (".png", *TIFF_SUFFIXES) and not path.name.startswith(".")
    ]
    if not files:
        raise UserError(f"{folder} holds no PNG or TIFF sections, and is no Zarr store.")
    return open_files(sorted(files, key=_natural_order), str(folder))


def open_files(files: Sequence[Path], name: str) -> Volume:
    def decode(z: int) -> np.ndarray:
        if files[z].suffix.lower() in TIFF_SUFFIXES:
            return tifffile.imread(files[z])
        return imagecodecs.png_decode(files[z].read_bytes())

    return Volume(SectionStack([str(path) for path in files], decode), name)


def _natural_order(path: Path) -> list[int | str]:
    parts = re.split(r"([0-9]+)", path.stem.lower())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]
