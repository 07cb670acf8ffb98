"""N5 datasets, with their axes reversed so that x comes last.

tensorstore reads neither Java's LZ4 nor Paintera's blocks of varying length, so blocks are
decoded here.
"""

import bz2
import lzma
import math
import struct
import zlib
from collections.abc import Callable
from functools import partial
from typing import Any

import imagecodecs
import numpy as np

from neuropil.errors import UserError
from neuropil.volumes.formats.chunks import ChunkedArray, ChunkFiles, Index, numbers_in
from neuropil.volumes.formats.codecs import BOUNDED, check_jpeg
from neuropil.volumes.formats.nodes import Node
from neuropil.volumes.formats.paintera import decode_multisets
from neuropil.volumes.limits import check_claim, check_fits

_VARYING_LENGTH = 1  # the mode of a block whose header also counts its elements
_LZ4_HEADER = struct.Struct("<8sBiii")  # magic, method, packed length, length, checksum
_LZ4_STORED = 0x10


def _lz4_blocks(data: bytes) -> bytes:
    """The framing of lz4-java's LZ4BlockOutputStream, or z5's bare block."""
    if not data.startswith(b"LZ4Block"):
        return bytes(imagecodecs.lz4_decode(data))
    parts, position = [], 0
    while position < len(data):
        _, method, packed, length, _ = _LZ4_HEADER.unpack_from(data, position)
        if min(packed, length) < 0 or length > 2**25:
            raise ValueError("an LZ4 block has an impossible length")
        position += _LZ4_HEADER.size + packed
        body = data[position - packed : position]
        stored = method & 0xF0 == _LZ4_STORED
        parts.append(body if stored else imagecodecs.lz4_decode(body, out=length))
    return b"".join(parts)


_DECOMPRESSORS: dict[str, Callable[[bytes], Any]] = {
    "raw": bytes,
    "gzip": partial(zlib.decompress, wbits=zlib.MAX_WBITS | 32),  # either header
    "zlib": partial(zlib.decompress, wbits=zlib.MAX_WBITS | 32),
    "bzip2": bz2.decompress,
    "xz": lzma.decompress,
    "lz4": _lz4_blocks,
    "blosc": lambda data: BOUNDED["blosc"](data, 2**31),  # multisets have no fixed size
    "zstd": imagecodecs.zstd_decode,
    "jpeg": lambda data: imagecodecs.jpeg8_decode(check_jpeg(data)).tobytes(),
}


def open_n5_array(node: Node) -> ChunkedArray:
    """Open an N5 dataset lazily. Of a label multiset, it gives each voxel's most frequent id."""
    assert node.array is not None
    metadata, name = node.array, str(node.folder)
    compression = metadata.get("compression") or metadata.get("compressionType", "raw")
    method = compression["type"] if isinstance(compression, dict) else compression
    if method not in _DECOMPRESSORS:
        raise UserError(f"{name} is compressed with {method}. Save it with gzip, Blosc or zstd.")
    multisets = bool(metadata.get("isLabelMultiset"))
    dtype = np.dtype(np.uint64 if multisets else metadata["dataType"])
    chunks = tuple(map(int, metadata["blockSize"][::-1]))

    def decode(data: bytes, wanted: tuple[int, ...]) -> np.ndarray:
        mode, rank = struct.unpack_from(">HH", data)
        shape = struct.unpack_from(f">{rank}I", data, 4)[::-1]
        if rank != len(wanted) or any(np.greater(shape, chunks)):
            raise ValueError(f"it has the shape {shape}, in blocks of {chunks}")
        body = _DECOMPRESSORS[method](data[4 + 4 * rank + 4 * (mode == _VARYING_LENGTH) :])
        if multisets:
            return decode_multisets(body, math.prod(shape)).reshape(shape)
        return np.frombuffer(body, dtype.newbyteorder(">")).reshape(shape)

    def index_of(file: str) -> Index | None:
        return index[::-1] if len(index := numbers_in(file)) == len(chunks) else None

    check_fits(name, chunks, dtype)
    files = ChunkFiles(node.folder, [lambda index: "/".join(map(str, index[::-1]))])
    if files.survey(index_of) is False:
        check_claim(name, node.shape, dtype, 0)
    return ChunkedArray(node.shape, chunks, dtype, files, decode)
