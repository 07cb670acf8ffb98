"""NumPy's .npy and .npz files. Pickled objects are never loaded."""

import zipfile
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from neuropil.volumes.formats.stored import Stored
from neuropil.volumes.limits import check_claim, check_fits
from neuropil.volumes.location import Location


def open_npy(path: Path) -> Stored:
    """Map an array into memory."""
    return Stored(np.load(path, mmap_mode="r"))


def open_npz(location: Location) -> Stored:
    """Open the array that a location names, or the only one of two or more axes."""
    with zipfile.ZipFile(location.path) as archive:
        names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
    members = {name: _Member(location.path, name) for name in names}
    key = location.choose_key([name for name in names if len(members[name].shape) >= 2])
    member = members[key]
    check_claim(str(location), member.shape, member.dtype, location.path.stat().st_size)
    check_fits(str(location), member.shape, member.dtype)
    return Stored(member)


class _Member:
    """An array in a zip file. That has no random access, so the first read loads all of it."""

    def __init__(self, path: Path, key: str) -> None:
        self._path, self._key = path, key
        with zipfile.ZipFile(path) as archive, archive.open(f"{key}.npy") as file:
            if np.lib.format.read_magic(file) == (1, 0):
                self.shape, _, self.dtype = np.lib.format.read_array_header_1_0(file)
            else:
                self.shape, _, self.dtype = np.lib.format.read_array_header_2_0(file)

    @cached_property
    def _values(self) -> np.ndarray:
        with np.load(self._path) as archive:
            return archive[self._key]

    def __getitem__(self, index: Any) -> np.ndarray:
        return self._values[index]
