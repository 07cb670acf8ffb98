"""Zarr arrays of version 2 and 3, also as writers that stray from the specification leave them."""

import asyncio
import inspect
from collections.abc import AsyncIterator, Iterable
from dataclasses import dataclass
from typing import Any

import numcodecs
import numpy as np
import zarr
from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import StorePath

from neuropil.errors import UserError
from neuropil.volumes.formats.chunks import ChunkFiles, is_complete, numbers_in
from neuropil.volumes.formats.nodes import Node
from neuropil.volumes.formats.zarr_codecs import with_checked_codecs
from neuropil.volumes.limits import check_claim, check_fits


@dataclass(frozen=True)
class _Array:
    array: zarr.Array
    files: ChunkFiles
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def chunks(self) -> tuple[int, ...]:
        return self.array.chunks

    def __getitem__(self, index: Any) -> Any:
        values = self.array[index]
        self.files.warn_if_none_found()
        return values


def open_zarr_array(node: Node, gaps: str | None = None) -> _Array:
    """Open the array of a Zarr node lazily, with its axes as stored. `gaps` is that hint."""
    assert node.array is not None
    if node.layout == "zarr2":
        metadata = _conforming(node.array, str(node.folder))
        stated = ("", metadata.get("dimension_separator") or ".")
    else:
        metadata = node.array | {"zarr_format": 3}
        encoding = metadata.get("chunk_key_encoding", {})
        usual = ("", ".") if encoding.get("name") == "v2" else ("c", "/")
        stated = (usual[0], encoding.get("configuration", {}).get("separator", usual[1]))
    # Before 2.8, zarr did not record that chunks were nested, and then it could record it wrongly.
    layouts = dict.fromkeys([stated, (stated[0], "/"), (stated[0], "."), ("", "/"), ("", ".")])
    spellings = [_Spelling(*layout) for layout in layouts]
    files = ChunkFiles(node.folder, spellings, complete=is_complete(node.attributes, gaps))
    array = zarr.Array.from_dict(StorePath(_ChunkStore(files)), with_checked_codecs(metadata))
    check_fits(str(node.folder), array.chunks, array.dtype)
    if files.survey(lambda name: i if len(i := numbers_in(name)) == array.ndim else None) is False:
        check_claim(str(node.folder), array.shape, array.dtype, 0)
    return _Array(array, files, array.shape, array.dtype)


@dataclass(frozen=True)
class _Spelling:
    prefix: str
    separator: str

    def __call__(self, index: tuple[int, ...]) -> str:
        return self.separator.join(filter(None, [self.prefix, *map(str, index)]))


def _conforming(metadata: dict[str, Any], name: str) -> dict[str, Any]:
    """The metadata of version 2 as zarr takes it. Java and C++ writers are less strict."""
    dtype, fill = metadata["dtype"], metadata.get("fill_value")
    if isinstance(dtype, str) and np.dtype(dtype).kind in "biuf":
        dtype = np.dtype(dtype).str  # "|u1" for "<u1"
        if fill is not None and np.dtype(dtype).kind != "f":
            fill = np.array(0 if fill == "NaN" else fill).astype(dtype).item()
        elif isinstance(fill, str) and np.isfinite(float(fill)):
            fill = float(fill)
    filters = [_codec(each, name) for each in metadata.get("filters") or ()]
    return metadata | {
        "zarr_format": 2,
        "dtype": dtype,
        "fill_value": fill,
        "order": metadata.get("order", "C"),
        "dimension_separator": metadata.get("dimension_separator") or ".",
        "compressor": _codec(metadata.get("compressor"), name),
        "filters": list(filter(None, filters)) or None,
    }


def _codec(config: dict[str, Any] | None, name: str) -> dict[str, Any] | None:
    """Give a codec's config without the settings that only its writer knew, such as `nthreads`."""
    if not config or config["id"] == "raw":
        return None
    if config["id"] == "pickle":  # decoding would run the file's code
        raise UserError(f"{name} holds pickled objects. Give a volume of numbers.")
    if config["id"].startswith("imagecodecs_"):
        from imagecodecs.numcodecs import register_codecs

        register_codecs(verbose=False)
    if config["id"] == "gzip" and config.get("useZlib"):
        return {"id": "zlib"}
    if (kind := numcodecs.registry.codec_registry.get(config["id"])) is None:
        return config
    known = {"id", *inspect.signature(kind.__init__).parameters}
    return {key: value for key, value in config.items() if key in known}


class _ChunkStore(Store):
    """Gives zarr the chunks of one array. It can neither write nor list."""

    supports_writes = supports_deletes = supports_listing = False

    def __init__(self, files: ChunkFiles) -> None:
        super().__init__(read_only=True)
        self._files = files

    def __eq__(self, other: object) -> bool:
        return self is other

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        if byte_range is None:
            span = None
        elif isinstance(byte_range, RangeByteRequest):
            span = slice(byte_range.start, byte_range.end)
        elif isinstance(byte_range, OffsetByteRequest):
            span = slice(byte_range.offset, None)
        else:
            span = slice(-byte_range.suffix, None)
        (data,) = await asyncio.to_thread(self._files.read, [numbers_in(key)], span)
        return None if data is None else prototype.buffer.from_bytes(data)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, span) for key, span in key_ranges]

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread(self._files.read, [numbers_in(key)]) != [None]

    async def set(self, key: str, value: Buffer) -> None:
        raise NotImplementedError

    async def delete(self, key: str) -> None:
        raise NotImplementedError

    def list(self) -> AsyncIterator[str]:
        raise NotImplementedError

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        raise NotImplementedError

    def list_dir(self, prefix: str) -> AsyncIterator[str]:
        raise NotImplementedError
