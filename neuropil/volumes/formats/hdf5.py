"""HDF5 files."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import hdf5plugin  # noqa: F401  (registers Blosc, Zstandard and other filters)

from neuropil.volumes.formats.stored import Stored
from neuropil.volumes.geometry import VoxelSize
from neuropil.volumes.limits import check_claim, check_fits
from neuropil.volumes.location import Location
from neuropil.volumes.volume import ArrayLike, copy_slabs


def is_hdf5(path: Path) -> bool:
    return bool(h5py.is_hdf5(path))


def open_hdf5(location: Location) -> Stored:
    file = h5py.File(location.path, "r")
    dataset = file.get(location.key) if location.key else None
    if not isinstance(dataset, h5py.Dataset):
        dataset = file[location.choose_key(_volume_keys(file))]
    if not (dataset.is_virtual or dataset.external):  # a chunk that is all 0 may be left out
        stored = location.path.stat().st_size
        check_claim(str(location), dataset.shape, dataset.dtype, stored, ratio=10**7)
    check_fits(str(location), dataset.chunks or (), dataset.dtype)
    return Stored.described(dataset, dataset.attrs)


def _volume_keys(file: h5py.File) -> list[str]:
    names: list[str] = []
    file.visit(names.append)
    return [name for name in names if getattr(file[name], "ndim", 0) >= 2]


def write_hdf5(
    path: Path, key: str, array: ArrayLike, voxel_size: VoxelSize | None, notes: Mapping[str, Any]
) -> None:
    """Put `array` under `key`, beside whatever else the file holds."""
    chunks = (1,) * (len(array.shape) - 3) + tuple(map(min, array.shape[-3:], (8, 128, 128)))
    with h5py.File(path, "a") as file:
        if key in file:
            del file[key]
        dataset = file.create_dataset(
            key, array.shape, array.dtype, chunks=chunks, compression="gzip", compression_opts=1
        )
        copy_slabs(array, dataset, chunks[-3:][0])
        dataset.attrs.update(notes)
        if voxel_size:
            dataset.attrs["resolution"] = list(voxel_size)
            dataset.attrs["element_size_um"] = [edge / 1000 for edge in voxel_size]
