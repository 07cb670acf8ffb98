"""Writing volumes as HDF5, TIFF or OME-Zarr, without losing anything that exists."""

import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from neuropil.errors import UserError
from neuropil.volumes.atomic import atomic, check_new_file, check_writable, scratch_beside
from neuropil.volumes.formats import hdf5, ome_zarr, tiff
from neuropil.volumes.geometry import Shape, VoxelSize
from neuropil.volumes.location import HDF5_SUFFIXES, TIFF_SUFFIXES, Location
from neuropil.volumes.volume import ArrayLike, reading

OUTPUT_FORMAT = 1
DEFAULT_KEY = "segmentation"


def check_output(
    destination: "str | os.PathLike[str]", overwrite: bool, default_key: str = DEFAULT_KEY
) -> Location:
    """Where a volume would be written. Fails if that is impossible or would lose data."""
    location = Location.parse(destination)
    if location.hints:
        raise UserError(f"{location.hints} tells how to read a file. Leave it out of an output.")
    if location.key and {"", ".", ".."} & set(location.key.split("/")):
        raise UserError(f"{location.key} is no valid dataset name. Choose another.")
    if location.suffix in HDF5_SUFFIXES:
        keyed = Location(location.path, location.key or default_key)
        only_adds = hdf5.is_hdf5(location.path) and _hdf5_key_is_free(keyed) and location.key
        check_new_file(location.path, overwrite or bool(only_adds))
        return keyed
    if location.suffix == ".zarr":
        _check_zarr(location, overwrite)
    elif location.suffix in TIFF_SUFFIXES and not location.key:
        check_new_file(location.path, overwrite)
    else:
        raise UserError(f"Cannot write {location}. End its name in .h5, .tif or .zarr.")
    return location


def _hdf5_key_is_free(location: Location) -> bool:
    with reading(str(location.path)), h5py.File(location.path, "r") as file:
        parents = [str(parent) for parent in Path(str(location.key)).parents]
        if isinstance(file.get(location.key), h5py.Group) or any(
            isinstance(file.get(parent), h5py.Dataset) for parent in parents
        ):
            raise UserError(f"{location} would replace other datasets. Choose another key.")
        return location.key not in file


def _check_zarr(location: Location, overwrite: bool) -> None:
    target = location.path / (location.key or "")
    check_writable(target)
    for parent in Path(location.key or "").parents:
        holder = location.path / parent
        if holder.exists() and (not ome_zarr.is_zarr(holder) or ome_zarr.is_one_volume(holder)):
            raise UserError(f"{holder} is no group of volumes. Choose another name.")
    if target.exists() and not ome_zarr.is_one_volume(target):
        raise UserError(f"{target} holds other data. Name a key in it, or choose another name.")
    if target.exists() and not overwrite:
        raise UserError(f"{location} exists. Choose another name, or add overwrite=true.")


def write_volume(
    destination: "str | os.PathLike[str]",
    array: ArrayLike,
    voxel_size: VoxelSize | None = None,
    *,
    overwrite: bool = False,
    attributes: Mapping[str, Any] | None = None,
) -> None:
    """Write a (z, y, x) or (channel, z, y, x) array in the format that the suffix names.

    Other datasets in an HDF5 file or a Zarr group are kept, even with `overwrite`.
    """
    location = check_output(destination, overwrite)
    notes = {"neuropil_format": OUTPUT_FORMAT, **(attributes or {})}
    voxel_size = VoxelSize(*map(float, voxel_size)) if voxel_size else None
    if location.suffix == ".zarr":
        version = ome_zarr.create_groups(location.path, location.key) if location.key else 2
        with atomic(location.path / (location.key or "")) as draft:
            ome_zarr.write_zarr(draft, array, voxel_size, notes, version)
        return
    with atomic(location.path) as draft:
        if location.key:
            if hdf5.is_hdf5(location.path):
                shutil.copy(location.path, draft)
            hdf5.write_hdf5(draft, location.key, array, voxel_size, notes)
        else:
            tiff.write_tiff(draft, array, voxel_size, notes)


@contextmanager
def spool(beside: Path, shape: Shape) -> Iterator[Any]:
    """An array of ids on disk, to fill section by section and then give to `write_volume`."""
    with scratch_beside(beside) as folder, h5py.File(folder / "ids.h5", "w") as file:
        chunks = (1, *(min(n, 1024) for n in shape[1:]))
        yield file.create_dataset("ids", shape, np.uint64, chunks=chunks, compression="lzf")
