"""One lazy opener for every format."""

import os

from neuropil.errors import UserError
from neuropil.volumes.formats import hdf5, npy, ome_zarr, sections, tensorstores, tiff
from neuropil.volumes.location import HDF5_SUFFIXES, TIFF_SUFFIXES, Location
from neuropil.volumes.volume import Volume, reading


def open_volume(source: "str | os.PathLike[str]") -> Volume:
    """Open `path` or `path:key` without reading its voxels."""
    location = Location.parse(source)
    if not location.path.exists():
        raise UserError(f"{location.path} does not exist. Check the path.")
    with reading(str(location)):
        if ome_zarr.is_zarr(location.path):
            return ome_zarr.open_zarr(location)
        if location.suffix in HDF5_SUFFIXES or hdf5.is_hdf5(location.path):
            return hdf5.open_hdf5(location)
        if location.suffix == ".npz":
            return npy.open_npz(location)
        if tensorstores.is_n5(location.path):
            return tensorstores.open_n5(location)
        if location.key:
            raise UserError(f"{location.path} has no named datasets. Leave out :{location.key}")
        if tensorstores.is_precomputed(location.path):
            return tensorstores.open_precomputed(location)
        if location.path.is_dir():
            return sections.open_folder(location.path)
        if location.suffix in TIFF_SUFFIXES:
            return tiff.open_tiff(location.path)
        if location.suffix == ".png":
            return sections.open_files([location.path], str(location))
        if location.suffix == ".npy":
            return npy.open_npy(location.path)
    raise UserError(
        f"{location.path} is of no known format. Give HDF5, Zarr, N5, precomputed, TIFF, .npy, "
        ".npz, or a folder of PNG or TIFF sections."
    )
