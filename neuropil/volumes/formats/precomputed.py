"""Neuroglancer's precomputed volumes, sharded or not. They store x first."""

import itertools
import json
import math
import re
import shlex
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from neuropil.errors import UserError, suggest
from neuropil.volumes.folders import AccessDenied, DamagedMetadata, Folder, LocalFolder
from neuropil.volumes.formats.chunks import (
    UNPACKERS,
    ChunkedArray,
    ChunkFiles,
    Index,
    is_complete,
    missing_chunk,
)
from neuropil.volumes.formats.stored import Stored
from neuropil.volumes.limits import check_claim, check_fits
from neuropil.volumes.remote import import_tensorstore, waiting
from neuropil.volumes.volume import ArrayLike

_DRIVER = "neuroglancer_precomputed"
_ENCODINGS = ("raw", "jpeg", "png", "compressed_segmentation")
_CHUNK_NAME = re.compile(r"(-?\d+)--?\d+_(-?\d+)--?\d+_(-?\d+)--?\d+")


def find_precomputed(folder: Folder, key: str | None, gaps: str | None = None) -> Stored | None:
    """Open the volume in a folder, or the scale that the folder is. None if it is neither."""
    if folder.read("info") is not None:
        return open_precomputed(folder, key, gaps)
    scales: list[dict[str, Any]] = []
    if key is None and (parent := folder.parent):
        with suppress(AccessDenied, DamagedMetadata):
            scales = (parent.json("info") or {}).get("scales", [])
        if any(scale.get("key") == folder.name for scale in scales):
            return open_precomputed(parent, folder.name, gaps)
    return None


def open_precomputed(
    path: Folder | Path, key: str | None = None, gaps: str | None = None
) -> Stored:
    """Open one scale lazily, as (channel, z, y, x). `key` is its key or number; else the finest."""
    folder = LocalFolder(path) if isinstance(path, Path) else path
    info = folder.json("info") or {}
    if not info.get("scales"):
        kind = info.get("@type", "no volume")
        raise UserError(f"{folder}/info describes {kind}. Give an image or a segmentation.")
    number = _scale_number(info["scales"], key, folder)
    scale = info["scales"][number]
    if scale["encoding"] not in _ENCODINGS:
        raise UserError(
            f"{folder} is encoded as {scale['encoding']}, which only cloud-volume reads. "
            f"Transfer it with one of these encodings: {', '.join(_ENCODINGS)}."
        )
    array: ArrayLike
    if scale.get("sharding"):
        array = _sharded(folder, info, number, complete=is_complete(info, gaps))
    else:
        array = _plain(folder, info, scale)
    corner = scale.get("voxel_offset", (0, 0, 0))
    return Stored(array, "czyx", list(map(float, scale["resolution"][::-1])), shift=corner[::-1])


def _scale_number(scales: list[dict[str, Any]], key: str | None, folder: Folder) -> int:
    keys = [scale["key"] for scale in scales]
    if key is None:
        return int(np.argmin([math.prod(scale["resolution"]) for scale in scales]))
    if key in keys:
        return keys.index(key)
    if (number := re.fullmatch(r"(?:s|mip)?(\d+)", key)) and int(number[1]) < len(keys):
        return int(number[1])
    raise UserError(f"{folder} has no scale {key}. {suggest(key, keys)}")


def _plain(folder: Folder, info: Mapping[str, Any], scale: Mapping[str, Any]) -> ChunkedArray:
    """A file for each chunk. tensorstore would not find those that end in .gz."""
    channels, dtype = int(info.get("num_channels", 1)), np.dtype(info["data_type"])
    size, chunk = np.array(scale["size"], int), np.array(scale["chunk_sizes"][0], int)
    corner = np.array(scale.get("voxel_offset", (0, 0, 0)), int)

    def name_of(index: Index) -> str:
        start = np.multiply(index[:0:-1], chunk)
        spans = zip(corner + start, corner + np.minimum(start + chunk, size), strict=True)
        return "_".join(f"{low}-{high}" for low, high in spans)

    def index_of(name: str) -> Index | None:
        if not (match := _CHUNK_NAME.match(name)):
            return None
        start = np.array(match.groups(), int) - corner
        return (0, *(start // chunk)[::-1]) if ((start >= 0) & (start < size)).all() else None

    files = ChunkFiles(folder / scale["key"], [name_of], tuple(UNPACKERS))
    shape, chunks = (channels, *size[::-1].tolist()), (channels, *chunk[::-1].tolist())
    array = ChunkedArray(shape, chunks, dtype, files, partial(_decode, dtype=dtype, scale=scale))
    check_fits(str(folder), chunks, dtype)
    if files.survey(index_of) is False:
        _refuse_if_others_are_filled(folder, info, scale["key"])
        check_claim(str(folder), shape, dtype, 0)
    return array


def _decode(
    data: bytes, shape: tuple[int, ...], dtype: np.dtype, scale: Mapping[str, Any]
) -> np.ndarray:
    raw = scale["encoding"] == "raw"
    if data.startswith(b"\x1f\x8b\x08") and not (
        raw and len(data) == math.prod(shape) * dtype.itemsize
    ):
        data = UNPACKERS[".gz"](data)  # copied from a bucket, where a header said so
    if raw:
        return np.frombuffer(data, dtype.newbyteorder("<")).reshape(shape)
    tensorstore, size = import_tensorstore(f"A volume in {scale['encoding']}"), shape[:0:-1]
    one = {"key": "s", "size": size, "chunk_sizes": [size], "resolution": [1, 1, 1]}
    one |= {
        key: scale[key] for key in ("encoding", f"{scale['encoding']}_block_size") if key in scale
    }
    info = {"type": "image", "data_type": dtype.name, "num_channels": shape[0], "scales": [one]}
    memory = tensorstore.KvStore.open("memory://").result()
    memory["info"], memory["s/" + "_".join(f"0-{n}" for n in size)] = json.dumps(info), data
    return waiting(lambda: tensorstore.open({"driver": _DRIVER}, kvstore=memory)).T.read().result()


def _refuse_if_others_are_filled(folder: Folder, info: Mapping[str, Any], key: str) -> None:
    for other in (scale["key"] for scale in info["scales"] if scale["key"] != key):
        if any((folder / other).walk() or ()):
            name = shlex.quote(f"{folder}:{other}")
            raise UserError(f"{folder} has no chunks at the scale {key}. Name one that has: {name}")


@dataclass(frozen=True)
class _Sharded:
    store: Any
    strict: Any
    """The same, but a missing chunk is an error."""
    folder: Folder
    files: ChunkFiles
    shape: tuple[int, ...]
    dtype: np.dtype
    scale: Mapping[str, Any]
    seen: set[int] = field(default_factory=set)

    def __getitem__(self, index: Any) -> np.ndarray:
        values = waiting(self.store[index].read, self.folder)
        if self.scale["sharding"]["hash"] == "identity" and not values.all():
            self._check_shards(index)
        if not self.files.found:
            self.files.found = bool(values.any()) or self._has_first_chunk(index)
            self.files.warn_if_none_found()
        return values

    def _check_shards(self, index: tuple[slice, ...]) -> None:
        """With this hash, even the strict store reads an empty or a missing shard as blank."""
        sharding, chunk = self.scale["sharding"], np.array(self.scale["chunk_sizes"][0])
        spans = np.array([s.indices(n)[:2] for s, n in zip(index, self.shape, strict=True)][:0:-1])
        places = np.ix_(*map(range, spans[:, 0] // chunk, -(-spans[:, 1] // chunk)))
        codes = morton_codes(places, -(np.negative(self.scale["size"]) // chunk))
        bits, low = sharding["shard_bits"], sharding["preshift_bits"] + sharding["minishard_bits"]
        for shard in sorted(set(np.unique((codes >> low) % 2**bits).tolist()) - self.seen):
            name = f"{shard:0{-(-bits // 4)}x}.shard"
            if (start := self.files.folder.read(name, slice(0, 1))) == b"":
                raise UserError(f"{self.files.folder}/{name} is an empty file. Copy it again.")
            if start is None and self.files.complete:
                raise missing_chunk(f"{self.files.folder}/{name}")
            self.seen.add(shard)

    def _has_first_chunk(self, index: tuple[slice, ...]) -> bool:
        try:
            waiting(self.strict[tuple(span.start or 0 for span in index)].read, self.folder)
        except FileNotFoundError:
            return False
        return True


def morton_codes(places: Sequence[Any], grid: np.ndarray) -> Any:
    """Give the compressed Morton codes of chunks, from their x, y and z in a `grid` of chunks."""
    bits = [(bit, axis) for bit in range(62) for axis in range(3) if 2**bit < grid[axis]]
    return sum((places[axis] >> bit & 1) << n for n, (bit, axis) in enumerate(bits))


def _sharded(folder: Folder, info: Mapping[str, Any], number: int, complete: bool) -> ArrayLike:
    key, tensorstore = info["scales"][number]["key"], import_tensorstore(str(folder))
    files = ChunkFiles(folder / key, [], complete=complete)
    if (listed := files.folder.walk()) is not None:
        names = [name for name in itertools.islice(listed, 200) if not name.startswith(".")]
        files.found = any(name.endswith(".shard") for name in names)
        if names and not files.found:
            raise UserError(
                f"{folder}/info says that it is sharded, but {key} holds files such as {names[0]} "
                "and none that ends in .shard. Unpack them, or correct the info."
            )
        if not names:
            _refuse_if_others_are_filled(folder, info, key)
    # The cache keeps the shards' indices, which each read would otherwise fetch again.
    context = tensorstore.Context({"cache_pool": {"total_bytes_limit": 2**26}})
    spec = {"driver": _DRIVER, "scale_index": number, "recheck_cached_data": False}
    opening = partial(tensorstore.open, kvstore=folder.kvstore(), read=True, context=context)
    store, strict = (
        waiting(partial(opening, spec | {"fill_missing_data_reads": fill}), folder)
        .translate_to[0]
        .T
        for fill in (True, False)
    )
    dtype, scale = store.dtype.numpy_dtype, info["scales"][number]
    return _Sharded(store, strict, folder, files, store.shape, dtype, scale)
