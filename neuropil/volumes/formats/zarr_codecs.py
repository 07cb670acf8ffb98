"""Putting codecs that notice a damaged chunk in place of those of zarr that do not."""

import asyncio
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numcodecs
import numpy as np
from zarr.abc.codec import BytesBytesCodec
from zarr.core.array_spec import ArraySpec
from zarr.core.buffer import Buffer

from neuropil.volumes.formats.codecs import BOUNDED, check_jpeg

_PLAIN_INDEX = [{"name": "bytes", "configuration": {"endian": "little"}}]
_ABSENT = 2**64 - 1  # in a shard's index
_LARGEST_SHARD = 2**44  # bytes


def with_checked_codecs(metadata: dict[str, Any]) -> dict[str, Any]:
    """Give the metadata of an array, of version 2 or 3, as it is to be read."""
    if metadata["zarr_format"] == 3:
        return metadata | {"codecs": [_checked(each) for each in metadata["codecs"]]}
    itemsize = 16 if metadata["filters"] else np.dtype(metadata["dtype"]).itemsize
    checked = partial(_checked_v2, most=_most_bytes(metadata["chunks"], itemsize))
    return metadata | {
        "compressor": metadata["compressor"] and checked(metadata["compressor"]),
        "filters": metadata["filters"] and list(map(checked, metadata["filters"])),
    }


def _most_bytes(shape: tuple[int, ...], itemsize: int) -> int:
    """What one codec unpacks may still hold the headers of others, or a shard's index."""
    return 2 * math.prod(shape) * itemsize + 2**16


def _plain_name(name: str) -> str:
    return name.removeprefix("numcodecs.").removeprefix("imagecodecs_")


def _checked_v2(config: dict[str, Any], most: int) -> Any:
    if unpack := BOUNDED.get(name := _plain_name(config["id"])):
        return _DecoderV2(lambda data: unpack(data, most))
    if name in ("jpeg", "jpeg8"):
        codec = numcodecs.get_codec(config)
        return _DecoderV2(lambda data: codec.decode(check_jpeg(bytes(data))))
    return config


def _checked(config: Any) -> Any:
    name = _plain_name(config if isinstance(config, str) else config["name"])
    if name in BOUNDED:
        return _Decoder(BOUNDED[name])
    if name != "sharding_indexed":
        return config
    inner = config["configuration"] | {
        "codecs": [_checked(each) for each in config["configuration"]["codecs"]]
    }
    if inner.get("index_codecs") == _PLAIN_INDEX:
        inner["index_codecs"] = [*_PLAIN_INDEX, _Decoder(_checked_index)]
    return config | {"configuration": inner}


def _checked_index(data: np.ndarray, most: int) -> np.ndarray:
    """Without a checksum, the last bytes of a shard that is cut short would pass for its index."""
    spans = np.unique(np.frombuffer(data, "<u8").reshape(-1, 2), axis=0)
    starts, lengths = spans[(spans != _ABSENT).any(axis=1)].T.astype(float)
    if not lengths.all() or (starts + lengths > np.append(starts[1:], _LARGEST_SHARD)).any():
        raise ValueError("a shard is cut short, or its index is damaged")
    return data


class _DecoderV2(numcodecs.abc.Codec):
    codec_id = "checked"

    def __init__(self, unpack: Callable[[Any], Any]) -> None:
        self._unpack = unpack

    def decode(self, buf: Any, out: Any = None) -> Any:
        return self._unpack(np.frombuffer(buf, np.uint8))

    def encode(self, buf: Any) -> Any:
        raise NotImplementedError


@dataclass(frozen=True)
class _Decoder(BytesBytesCodec):
    unpack: Callable[[Any, int], Any]
    is_fixed_size = False

    async def _decode_single(self, chunk_data: Buffer, chunk_spec: ArraySpec) -> Buffer:
        most = _most_bytes(chunk_spec.shape, chunk_spec.dtype.to_native_dtype().itemsize)
        data = await asyncio.to_thread(self.unpack, chunk_data.as_numpy_array(), most)
        return chunk_spec.prototype.buffer.from_bytes(data)

    def compute_encoded_size(self, input_byte_length: int, chunk_spec: ArraySpec) -> int:
        """zarr asks this only of the codecs of an index, whose size `_checked_index` keeps."""
        return input_byte_length
