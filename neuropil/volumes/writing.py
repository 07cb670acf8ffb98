"""Writing volumes as HDF5, TIFF, NRRD, NIfTI or OME-Zarr, without losing anything that exists."""

import itertools
import math
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from neuropil.errors import UserError
from neuropil.volumes.atomic import check_new_file, check_writable, flush, scratch_beside
from neuropil.volumes.edit_folders import check_unedited
from neuropil.volumes.formats import hdf5, nifti, nrrd, ome_zarr, tiff, zarr_groups
from neuropil.volumes.geometry import Shape, VoxelSize
from neuropil.volumes.limits import memory_limit
from neuropil.volumes.location import HDF5_SUFFIXES, TIFF_SUFFIXES, Location
from neuropil.volumes.outputs import Refused, changing, drafting, land, landing
from neuropil.volumes.volume import ArrayLike

OUTPUT_FORMAT = 1
DEFAULT_KEY = "segmentation"

_WRITERS = dict.fromkeys(TIFF_SUFFIXES, tiff.write_tiff) | {".nrrd": nrrd.write_nrrd}
_WRITERS |= dict.fromkeys([".nii", ".gz"], nifti.write_nifti)
_SINGLE = (*TIFF_SUFFIXES, ".nrrd", ".nii", ".nii.gz")
_SUFFIXES = (*HDF5_SUFFIXES, *_WRITERS, ".zarr")
_CANNOT_REPLACE_OPEN_FILES = os.name == "nt"


def check_output(
    destination: "str | os.PathLike[str]", overwrite: bool, default_key: str = DEFAULT_KEY
) -> Location:
    """Give the location to which a volume would be written.

    Fails if that is impossible or would lose data. `default_key` names the dataset in an HDF5
    file, if the destination does not.
    """
    location = _with_key_after_slash(Location.parse(destination))
    if location.url:
        raise UserError(f"Cannot write {location}. Outputs go to a disk; upload them from there.")
    if location.hints:
        raise UserError(f"{location.hints} tells how to read a file. Leave it out of an output.")
    if location.key and {"", ".", ".."} & set(location.key.split("/")):
        raise UserError(f"{location.key} is no valid dataset name. Choose another.")
    if location.suffix in HDF5_SUFFIXES:
        keyed = Location(location.path, location.key or default_key)
        _check_hdf5(keyed, overwrite, may_add=bool(location.key))
        return keyed
    if location.suffix == ".zarr":
        _check_zarr(location, overwrite)
        if default_key != DEFAULT_KEY and zarr_groups.image_of(
            location.path / (location.key or "")
        ):
            raise UserError(
                f"{location} is among an image's labels. Write {default_key} elsewhere."
            )
    elif location.path.name.lower().endswith(_SINGLE) and not location.key:
        _check_file(location, overwrite)
    else:
        raise UserError(
            f"Cannot write {location}. End its name in .h5, .tif, .zarr, .nrrd or .nii.gz."
        )
    return location


def _with_key_after_slash(location: Location) -> Location:
    """`a.zarr/labels/cells` is `a.zarr:labels/cells`, though none of it may exist yet."""
    path = location.path
    in_labels = path.parent.name == zarr_groups.LABELS and zarr_groups.image_of(path)
    if location.key or location.url or (location.suffix in _SUFFIXES and not in_labels):
        return location
    for parent in path.parents:
        suffix = parent.suffix.lower()
        if suffix == ".zarr" or (suffix in HDF5_SUFFIXES and not parent.is_dir()):
            return replace(location, path=parent, key=path.relative_to(parent).as_posix())
    return location


def _check_file(location: Location, overwrite: bool) -> None:
    check_new_file(location.path, overwrite)
    if location.path.exists():
        check_unedited(location)


def _check_hdf5(location: Location, overwrite: bool, may_add: bool = True) -> None:
    path = location.path
    if hdf5.is_hdf5(path) and not hdf5.has_key(path, str(location.key)):
        check_new_file(path, overwrite or may_add)
    else:
        _check_file(location, overwrite)
    if path.exists() and not os.access(path, os.W_OK):
        raise UserError(f"{path} is read-only. Choose another name.")


def _check_zarr(location: Location, overwrite: bool) -> None:
    target = location.path / (location.key or "")
    check_writable(target)
    image = target.parent.parent if zarr_groups.image_of(target) else None
    for holder in (location.path / parent for parent in Path(location.key or "").parents):
        if holder.exists() and holder != image and not zarr_groups.is_group(holder):
            remedy = "Choose another name."
            if zarr_groups.image_of(holder / zarr_groups.LABELS / target.name):
                remedy = f"To add labels to that image, give {holder}/labels/{target.name}"
            raise UserError(f"{holder} is no group of volumes. {remedy}")
    if target.exists() and not zarr_groups.is_one_volume(target):
        raise UserError(f"{target} holds other data. Name a key in it, or choose another name.")
    if target.exists() and not overwrite:
        raise UserError(f"{location} exists. Choose another name, or add overwrite=true.")
    if target.exists():
        check_unedited(location)


def write_volume(
    destination: "str | os.PathLike[str]",
    array: ArrayLike,
    voxel_size: VoxelSize | None = None,
    *,
    overwrite: bool = False,
    attributes: Mapping[str, Any] | None = None,
    labels: bool | None = None,
    shard: Shape | None = None,
) -> None:
    """Write a (z, y, x) or (channel, z, y, x) array in the format that the suffix names.

    Other datasets in an HDF5 file or a Zarr group are kept, even with `overwrite`.

    Args:
        destination: `path` or `path:key`. `image.zarr:labels/NAME` adds to an OME-Zarr image.
        array: anything that slices like one. It is copied a few sections at a time.
        voxel_size: (z, y, x) in nanometres.
        overwrite: whether to replace a volume of that name.
        attributes: stored with it. `start` (voxels) and `offset` (nanometres) give it a place.
        labels: whether OME-Zarr marks it as a label image. By default, if it is uint32 or uint64.
        shard: for OME-Zarr, the (z, y, x) voxels whose chunks share a file.
    """
    write_checked(
        check_output(destination, overwrite),
        array,
        voxel_size,
        overwrite=overwrite,
        attributes=attributes,
        labels=labels,
        shard=shard,
    )


def write_checked(
    location: Location,
    array: ArrayLike,
    voxel_size: VoxelSize | None,
    *,
    overwrite: bool,
    attributes: Mapping[str, Any] | None = None,
    labels: bool | None = None,
    shard: Shape | None = None,
) -> None:
    """Do the work of `write_volume` for a location that `check_output` gave some time ago.

    If the location has been taken since, the volume is kept under another name.
    """
    notes = {"neuropil_format": OUTPUT_FORMAT, **(attributes or {})}
    voxel_size = VoxelSize(*map(float, voxel_size)) if voxel_size else None
    if not isinstance(array, np.ndarray) and len(array.shape) == 3 and location.suffix != ".zarr":
        array = _SlabCache(array)
    if location.suffix == ".zarr":
        image = zarr_groups.image_of(location.path / (location.key or ""))
        may_be_labels = array.dtype.kind in "iu" and len(array.shape) <= 3
        if image and not may_be_labels:
            raise UserError(f"{location} is among an image's labels, which must be whole numbers.")
        if labels is None:
            labels = may_be_labels and array.dtype in (np.uint32, np.uint64)
        with new_zarr(location, bool(shard), overwrite=overwrite) as (draft, version):
            labels = labels or bool(image)
            ome_zarr.write_zarr(draft, array, voxel_size, notes, version, labels, image, shard)
    elif location.key:
        write_datasets(location.path, {location.key: array}, voxel_size, notes, overwrite=overwrite)
    else:
        with drafting(location.path) as draft:
            _WRITERS[location.suffix](draft, array, voxel_size, notes)
            flush(draft)
            with landing(location.path):
                _check_file(location, overwrite)
                land(draft, location.path, overwrite=overwrite)


class _SlabCache:
    """Slices like a lazy (z, y, x) array along z, and decodes each of its chunks only once.

    All formats but Zarr take fewer sections at a time than a chunk holds.
    """

    def __init__(self, array: ArrayLike) -> None:
        self.array, self.shape, self.dtype = array, array.shape, np.dtype(array.dtype)
        section = math.prod(self.shape[1:]) * self.dtype.itemsize
        self.depth = next((n for n in (32, 16, 8, 4, 2) if n * section < memory_limit() / 8), 1)
        self.first, self.slab = -1, np.zeros(0)

    def __getitem__(self, index: Any) -> np.ndarray:
        (z,) = index if isinstance(index, tuple) else (index,)
        if not isinstance(z, slice):
            return self[z : z + 1][0]
        start, stop, _ = z.indices(self.shape[0])
        first = start - start % self.depth
        if stop > first + self.depth:
            edges = [start, *range(first + self.depth, stop, self.depth), stop]
            return np.concatenate([self[low:high] for low, high in itertools.pairwise(edges)])
        if first != self.first:
            self.first, self.slab = first, np.asarray(self.array[first : first + self.depth,])
        return self.slab[start - first : stop - first]


def write_datasets(
    path: Path,
    arrays: Mapping[str, ArrayLike],
    voxel_size: VoxelSize | None,
    notes: Mapping[str, Any],
    *,
    overwrite: bool,
) -> None:
    """Add arrays to an HDF5 file by their keys, all or none. It keeps its other datasets."""
    with changing(path), drafting(path) as draft:  # the copy must be of the latest file
        try:
            for key in arrays:
                _check_hdf5(Location(path, key), overwrite)
            refusal = None
        except UserError as error:
            refusal = Refused(str(error))
        if hdf5.is_hdf5(path) and not refusal:
            shutil.copy(path, draft)
        for key, array in arrays.items():
            hdf5.write_hdf5(draft, key, array, voxel_size, notes)
        flush(draft)
        if refusal:
            raise refusal
        if _CANNOT_REPLACE_OPEN_FILES:
            hdf5.close_readers(path)
        land(draft, path, overwrite=True)


def zarr_version(location: Location | None, sharded: bool) -> int:
    """Give the version of Zarr for a new volume: that of the store it joins, or else the least."""
    if not (location and location.key and location.path.exists()):
        return 3 if sharded else 2
    if (version := zarr_groups.version_of(location.path)) == 2 and sharded:
        raise UserError(
            f"{location.path} is Zarr 2, which has no shards. Leave out shard, or write elsewhere."
        )
    return version


@contextmanager
def new_zarr(
    location: Location, sharded: bool = False, overwrite: bool = True
) -> Iterator[tuple[Path, int]]:
    """Yield a draft path and the store's Zarr version. What is made there becomes the volume."""
    version = zarr_version(location, sharded)
    target, store = location.path / (location.key or ""), location.path
    in_read_only = store.is_dir() and not os.access(store.resolve().parent, os.W_OK)
    with drafting(target, beside=store / target.name if in_read_only else store) as draft:
        yield draft, version
        flush(draft)
        land_zarr(draft, location, overwrite=overwrite)


def land_zarr(draft: Path, location: Location, *, overwrite: bool) -> None:
    """Move a finished Zarr volume to its location, or raise `Refused` and leave it where it is."""
    target = location.path / (location.key or "")
    with landing(location.path):
        _check_zarr(location, overwrite)
        if location.key:
            version = zarr_groups.version_of(location.path if location.path.exists() else draft)
            zarr_groups.create_groups(location.path, location.key, version)
        land(draft, target, overwrite=overwrite, owns=zarr_groups.own_files(target))
        if location.key:
            zarr_groups.announce(location.path, location.key)


@contextmanager
def spool(beside: Path, shape: Shape) -> Iterator[Any]:
    """Yield a (z, y, x) uint64 array on disk, to fill by sections and give to `write_volume`."""
    import zarr  # late, since it is slow to import

    with scratch_beside(beside) as folder:
        chunks = (1, *(min(n, 1024) for n in shape[1:]))
        yield zarr.create_array(folder / "ids", shape=shape, dtype=np.uint64, chunks=chunks)
