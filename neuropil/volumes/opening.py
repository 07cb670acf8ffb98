"""One lazy opener for every format and every command."""

import os
from dataclasses import replace
from pathlib import Path

from neuropil.errors import UserError
from neuropil.volumes.arranging import arrange
from neuropil.volumes.causes import stand_in
from neuropil.volumes.derived import connected_objects
from neuropil.volumes.folders import AccessDenied
from neuropil.volumes.formats import (
    bigdataviewer,
    hdf5,
    hierarchy,
    mrc,
    nifti,
    npy,
    nrrd,
    sections,
    tiff,
)
from neuropil.volumes.formats.precomputed import find_precomputed
from neuropil.volumes.formats.stored import Stored
from neuropil.volumes.hints import Hints
from neuropil.volumes.location import HDF5_SUFFIXES, TIFF_SUFFIXES, Location
from neuropil.volumes.reorienting import Reorientation
from neuropil.volumes.volume import Volume, reading

_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_ONE_FILE = (*HDF5_SUFFIXES, *sections.SUFFIXES, *mrc.SUFFIXES, ".npy", ".npz", ".zip")


def open_volume(source: "str | os.PathLike[str]") -> Volume:
    """Open a volume as (z, y, x), without reading its voxels.

    Args:
        source: a path or a URL, then perhaps `:key`, then perhaps hints such as `@axes=xyz`.
            docs/files.md lists the formats and the hints.
    """
    location = Location.parse(source)
    hints = Hints.parse(location.hints)
    with reading(str(location)):
        volume = arrange(_open(location, hints), str(location), hints)
    if hints.objects in ("nonzero", "zero"):
        volume = connected_objects(volume, of_zero=hints.objects == "zero")
    return Reorientation.of(hints).apply(volume)


def _open(location: Location, hints: Hints, xml: Path | None = None) -> Stored:
    if location.url:
        return _open_remote(location, hints)
    path = location.existing_path()
    if path.is_dir():
        return _open_folder(location, hints, xml)
    with path.open("rb") as file:
        start = file.read(256)
    if what := stand_in(start):
        raise UserError(f"{path} {what}")
    if location.suffix == ".xml" and xml is None:
        return _open(bigdataviewer.data_of(location), hints, path)
    if path.name in hierarchy.METADATA_FILES:
        return _open_folder(replace(location, path=path.parent), hints, xml)
    if location.suffix in HDF5_SUFFIXES or hdf5.is_hdf5(path):
        return hdf5.open_hdf5(location, xml)
    if location.suffix == ".npz":
        return npy.open_npz(location)
    if start.startswith(b"PK\3\4"):
        return hierarchy.open_hierarchy(location)
    if location.key:
        raise UserError(f"{path} has no named datasets. Leave out :{location.key}")
    if location.suffix in TIFF_SUFFIXES or start.startswith(_TIFF_MARKS):
        return tiff.open_tiff(path)
    if location.suffix in nrrd.SUFFIXES or start.startswith(b"NRRD000"):
        return nrrd.open_nrrd(path)
    if nifti.is_nifti(path):
        return nifti.open_nifti(path)
    if location.suffix in sections.SUFFIXES:
        return sections.open_files([path])
    if location.suffix in mrc.SUFFIXES or mrc.is_mrc(path, start):
        return mrc.open_mrc(path)
    if location.suffix == ".npy" or start.startswith(b"\x93NUMPY"):
        return npy.open_npy(path)
    raise UserError(
        f"{path} is of no known format. Give HDF5, Zarr, N5, precomputed, TIFF, MRC, NRRD, NIfTI, "
        ".npy, .npz, or a folder of PNG, JPEG or TIFF sections."
    )


def _open_folder(location: Location, hints: Hints, xml: Path | None) -> Stored:
    if stored := find_precomputed(location.folder(), location.key, hints.gaps):
        return stored
    if source := bigdataviewer.mobie_source(location):
        return _open(source, hints)
    if hierarchy.is_hierarchy(location.path, has_sections=sections.has_sections(location.path)):
        return hierarchy.open_hierarchy(location, xml)
    if location.key:
        raise UserError(f"{location.path} has no named datasets. Leave out :{location.key}")
    return sections.open_folder(location.path, hints.gaps)


def _open_remote(location: Location, hints: Hints) -> Stored:
    if location.suffix in (*_ONE_FILE, *nrrd.SUFFIXES) or nifti.is_nifti(location.path):
        raise UserError(
            f"Only Zarr, N5 and precomputed volumes are read from a server. Download {location}."
        )
    if location.suffix in (".zarr", ".n5"):
        return hierarchy.open_hierarchy(location)
    try:
        stored = find_precomputed(location.folder(), location.key, hints.gaps)
    except AccessDenied as denial:  # which may only mean that it has no `info`
        try:
            return hierarchy.open_hierarchy(location)
        except hierarchy.NoVolume:
            raise denial from None
    return stored or hierarchy.open_hierarchy(location)
