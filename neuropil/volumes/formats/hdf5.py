"""HDF5 files."""

import errno
import io
import itertools
import os
import posixpath
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import Any

import h5py
import hdf5plugin  # noqa: F401  (registers Blosc, Zstandard and other filters)
import numpy as np

from neuropil.cores import usable_cores
from neuropil.errors import UserError
from neuropil.volumes.formats import bigdataviewer
from neuropil.volumes.formats.hdf5_chunks import with_checked_chunks
from neuropil.volumes.formats.levels import at_level, level_number, stated_factors
from neuropil.volumes.formats.stored import CALIBRATIONS, Stored
from neuropil.volumes.geometry import VoxelSize
from neuropil.volumes.limits import check_claim, check_fits
from neuropil.volumes.location import Location
from neuropil.volumes.volume import ArrayLike, reading

_CACHE = {"rdcc_nbytes": 2**26, "rdcc_nslots": 10007}
"""A block is read several times: for its grey values, to segment it, and to check the result. A
chunk cache that holds a usual block decompresses it only once."""


def is_hdf5(path: Path) -> bool:
    """Whether a file has HDF5's signature, whatever its name."""
    return bool(h5py.is_hdf5(path))


def open_hdf5(location: Location, xml: Path | None = None) -> Stored:
    """Open the dataset that a location names, or the file's only volume.

    Of a pyramid, that is the finest level. `xml` is BigDataViewer's, if that was named.
    """
    file = _open_file(location.path)
    dataset = file.get(location.key) if location.key else None
    if not isinstance(dataset, h5py.Dataset):
        link = file.get(location.key, getlink=True) if location.key and dataset is None else None
        if isinstance(link, h5py.ExternalLink):
            raise UserError(f"{location} is a link into {link.filename}, which is missing.")
        dataset = file[location.choose_below(_volume_keys(file))]
    if dataset.is_virtual:
        _check_sources(dataset, str(location))
    elif not dataset.external:  # a chunk that is all 0 may be left out
        size = os.path.getsize(dataset.file.filename)
        check_claim(str(location), dataset.shape, dataset.dtype, size, ratio=10**7)
    check_fits(str(location), dataset.chunks or (), dataset.dtype)
    _check_filters(dataset, str(location))
    stored = replace(_described(dataset), array=with_checked_chunks(dataset))
    if key := bigdataviewer.HDF5_KEY.fullmatch(dataset.name):
        stored = _from_bigdataviewer(stored, file, key, xml)
    return replace(stored, unlabelled="cremi") if dataset.name.endswith("/neuron_ids") else stored


def _open_file(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r", **_CACHE)
    except OSError as error:
        if error.errno not in (errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP):
            raise
        return h5py.File(path, "r", locking=False, **_CACHE)  # not all file systems have locks


def _volume_keys(file: h5py.File) -> list[str]:
    """List the volumes, without the coarser levels of pyramids and BigDataViewer's tables."""
    names: list[str] = []
    file.visit(names.append)
    names = [name for name in names if getattr(file[name], "ndim", 0) >= 2]
    if cells := list(filter(None, map(bigdataviewer.HDF5_KEY.fullmatch, names))):
        return [key[0] for key in cells if key["level"] == "0"]

    def is_coarser(name: str) -> bool:
        group, level = posixpath.split(name)
        return bool(group and level_number(level)) and f"{group}/s0" in names

    return [name for name in names if not is_coarser(name)]


def _described(dataset: h5py.Dataset) -> Stored:
    """Describe a dataset by its attributes, or its groups' if those state no voxel size."""
    stored, own = Stored.described(dataset, dataset.attrs), dataset.attrs
    if "neuropil_format" in own:
        return stored
    groups = [dataset.parent]
    while groups[-1].name != "/":
        groups.append(groups[-1].parent)
    shared = next((dict(g.attrs) for g in groups if set(CALIBRATIONS) & set(g.attrs)), {})
    shared.pop("neuropil_format", None)
    number = level_number(posixpath.basename(dataset.name))
    factors = stated_factors(own, [groups[0].attrs], number)
    if number is not None and isinstance(first := groups[0].get("s0"), h5py.Dataset):
        return at_level(stored, Stored.described(first, {**shared, **first.attrs}), factors)
    if stored.sizes is None and shared and not set(CALIBRATIONS) & set(own):
        shared.pop("offset", None)  # that of a group need not be each member's
        stored = Stored.described(dataset, {**shared, **own})
    return at_level(stored, None, factors)


def _from_bigdataviewer(stored: Stored, file: h5py.File, key: Any, xml: Path | None) -> Stored:
    if not isinstance(table := file.get(f"s{key['setup']}/resolutions"), h5py.Dataset):
        return stored
    # Java has no unsigned types. Only newer versions say which is meant.
    meant = table.parent.attrs.get("dataType", "uint16" if stored.array.dtype.itemsize == 2 else "")
    meant = np.ravel(meant)[0]
    meant = meant.decode() if isinstance(meant, bytes) else str(meant)
    if stored.array.dtype.kind == "i" and meant.startswith("uint"):
        stored = replace(stored, array=_Unsigned(stored.array))
    factors = table[int(key["level"])].tolist()
    first = file.get(f"t{key['time']}/s{key['setup']}/0/cells")
    stored = at_level(replace(stored, axes="zyx"), first and _described(first), factors)
    return bigdataviewer.calibrated(stored, Path(file.filename), key, factors, xml)


@dataclass(frozen=True)
class _Unsigned:
    array: ArrayLike

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(f"u{self.array.dtype.itemsize}")

    def __getitem__(self, index: Any) -> np.ndarray:
        return self.array[index].astype(self.dtype)


def _check_sources(dataset: h5py.Dataset, name: str) -> None:
    """Refuse a virtual dataset with a missing source, which HDF5 would read as blank."""
    here = Path(dataset.file.filename)
    for file, key in {(each.file_name, each.dset_name) for each in dataset.virtual_sources()}:
        if "%" in file + key or os.getenv("HDF5_VDS_PREFIX"):  # then HDF5 makes the names
            continue
        places = (
            [here]
            if file == "."
            else [here.parent / file, Path(file), here.parent / Path(file).name]
        )
        if (path := next(filter(Path.is_file, places), None)) is None:
            raise UserError(f"{name} takes its voxels from {file}, which is missing. Copy it too.")
        with _open_file(path) as source:
            if key not in source:
                raise UserError(f"{name} takes its voxels from {file}:{key}, which is missing.")


def _check_filters(dataset: h5py.Dataset, name: str) -> None:
    properties = dataset.id.get_create_plist()
    for code, _, _, title in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise UserError(
                f"{name} is compressed with HDF5's filter {code} {title.decode(errors='replace')}, "
                "which is not installed. Name its folder in HDF5_PLUGIN_PATH, or use h5repack."
            )


def has_key(path: Path, key: str) -> bool:
    """Tell whether a file holds a dataset `key`. Fails if one of that name would replace others."""
    if not is_hdf5(path):
        return False
    with reading(str(path)), _open_file(path) as file:
        parents = [str(parent) for parent in PurePosixPath(key).parents]
        if isinstance(file.get(key), h5py.Group) or any(
            isinstance(file.get(parent), h5py.Dataset) for parent in parents
        ):
            raise UserError(f"{path}:{key} would replace other datasets. Choose another key.")
        if any(isinstance(file.get(n, getlink=True), h5py.ExternalLink) for n in parents[:-1]):
            raise UserError(f"{path}:{key} would lie in another file. Choose another key.")
        return key in file


def close_readers(path: Path) -> None:
    """Close all that this process has open in a file, which Windows cannot otherwise replace."""
    for handle in h5py.h5f.get_obj_ids(types=h5py.h5f.OBJ_ALL & ~h5py.h5f.OBJ_DATATYPE):
        if (
            handle.valid
            and Path(os.fsdecode(h5py.h5f.get_name(handle))).resolve() == path.resolve()
        ):
            while handle.valid:
                h5py.h5i.dec_ref(handle)


class _NeverFailing(io.FileIO):
    """Keeps a failed write from HDF5, which may crash when it closes a file after one."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = view = memoryview(data).cast("B")
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0


@contextmanager
def editing(path: Path) -> Iterator[h5py.File]:
    """Open or create an HDF5 file for writing. A full disk raises an OSError on leaving."""
    exists = path.exists()
    with _NeverFailing(path, "r+" if exists else "w+") as raw:
        try:
            with h5py.File(raw, "r+" if exists else "w") as file:
                yield file
        finally:
            if raw.failure:  # the cause of any other error, since HDF5 reads what it has written
                raise raw.failure


def write_hdf5(
    path: Path, key: str, array: ArrayLike, voxel_size: VoxelSize | None, notes: Mapping[str, Any]
) -> None:
    """Write (z, y, x) or (channel, z, y, x) under `key`, beside whatever else the file holds."""
    chunks = (1,) * (len(array.shape) - 3) + tuple(map(min, array.shape[-3:], (8, 128, 128)))
    with editing(path) as file:
        if key in file:
            del file[key]
        dataset = file.create_dataset(
            key, array.shape, array.dtype, chunks=chunks, compression="gzip", compression_opts=1
        )
        _write_chunks(array, dataset)
        dataset.attrs.update(notes)
        if voxel_size:
            dataset.attrs["resolution"] = list(voxel_size)
            dataset.attrs["element_size_um"] = [edge / 1000 for edge in voxel_size]


def _write_chunks(array: ArrayLike, dataset: h5py.Dataset) -> None:
    """Compress on all cores and with libdeflate. HDF5 would take one core, and the slower zlib."""
    from imagecodecs import deflate_encode

    chunks, axis = dataset.chunks, max(dataset.ndim - 3, 0)
    with ThreadPoolExecutor(usable_cores()) as pool:
        for z in range(0, dataset.shape[axis], chunks[axis]):
            slab = np.asarray(array[(*[slice(None)] * axis, slice(z, z + chunks[axis]))])

            def compressed(corner: tuple[int, ...], slab: np.ndarray = slab) -> bytes:
                part = slab[tuple(slice(a, a + n) for a, n in zip(corner, chunks, strict=True))]
                whole = np.zeros(chunks, dataset.dtype)
                whole[tuple(map(slice, part.shape))] = part
                return bytes(deflate_encode(whole.tobytes(), 1))

            corners = list(itertools.product(*map(range, [0] * slab.ndim, slab.shape, chunks)))
            for corner, data in zip(corners, pool.map(compressed, corners), strict=True):
                dataset.id.write_direct_chunk((*corner[:axis], z, *corner[axis + 1 :]), data)
