"""One lazy opener for every format and every command."""

import os
from dataclasses import replace

from neuropil.errors import UserError
from neuropil.volumes.arranging import arrange
from neuropil.volumes.derived import connected_objects
from neuropil.volumes.formats import hdf5, mrc, npy, ome_zarr, sections, tensorstores, tiff
from neuropil.volumes.formats.stored import Stored
from neuropil.volumes.hints import Hints
from neuropil.volumes.location import HDF5_SUFFIXES, TIFF_SUFFIXES, Location
from neuropil.volumes.reorienting import Reorientation
from neuropil.volumes.volume import Volume, reading


def open_volume(source: "str | os.PathLike[str]") -> Volume:
    """Open `path`, `path:key` or `path:key@hint=value` without reading its voxels."""
    location = Location.parse(source)
    hints = Hints.parse(location.hints)
    if not location.path.exists():
        raise UserError(f"{location.path} does not exist. Check the path.")
    with reading(str(location)):
        volume = arrange(stored := _open(location, hints), str(location), hints)
    cremi = str(getattr(stored.array, "name", "")).endswith("/neuron_ids")
    if hints.unlabelled is not None or cremi:
        volume = replace(
            volume, unlabelled="cremi" if hints.unlabelled is None else hints.unlabelled
        )
    if hints.objects in ("nonzero", "zero"):
        volume = connected_objects(volume, of_zero=hints.objects == "zero")
    return Reorientation.of(hints).apply(volume)


def _open(location: Location, hints: Hints) -> Stored:
    path = location.path
    if ome_zarr.is_zarr(path):
        return ome_zarr.open_zarr(location)
    if location.suffix in HDF5_SUFFIXES or hdf5.is_hdf5(path):
        return hdf5.open_hdf5(location)
    if location.suffix == ".npz":
        return npy.open_npz(location)
    if tensorstores.is_n5(path):
        return tensorstores.open_n5(location)
    if location.key:
        raise UserError(f"{path} has no named datasets. Leave out :{location.key}")
    if tensorstores.is_precomputed(path):
        return tensorstores.open_precomputed(path)
    if path.is_dir():
        return sections.open_folder(path, hints.gaps)
    if location.suffix in TIFF_SUFFIXES:
        return tiff.open_tiff(path)
    if location.suffix in sections.SUFFIXES:
        return sections.open_files([path])
    if location.suffix in mrc.SUFFIXES:
        return mrc.open_mrc(path)
    if location.suffix == ".npy":
        return npy.open_npy(path)
    raise UserError(
        f"{path} is of no known format. Give HDF5, Zarr, N5, precomputed, TIFF, MRC, .npy, .npz, "
        "or a folder of PNG, JPEG or TIFF sections."
    )
