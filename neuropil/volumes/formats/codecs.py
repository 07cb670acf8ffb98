"""Decoding with the codecs that would not notice that their input is cut short, or too large."""

import struct
from collections.abc import Callable
from typing import Any

import imagecodecs
import numpy as np

_BLOSC_HEADER = struct.Struct("<4xI4xI")  # its unpacked and its packed length


def check_blosc(data: Any, most: int) -> int:
    """Give the bytes to which a Blosc chunk unpacks. Fails if it is cut, or they are over `most`.

    The library believes the header, and reads on into whatever memory follows the data.
    """
    if len(data) < _BLOSC_HEADER.size:
        raise ValueError("it is cut short")
    unpacked, packed = _BLOSC_HEADER.unpack_from(data)
    if packed > len(data):
        raise ValueError(f"it is cut short, to {len(data):,} of {packed:,} bytes")
    if unpacked > most:
        raise ValueError(f"it claims {unpacked:,} bytes, which is more than a chunk holds")
    return unpacked


def check_jpeg(data: bytes) -> bytes:
    """Return a JPEG picture, unless it is cut short. libjpeg would make up the rest."""
    if b"\xff\xd9" not in data[data.rfind(b"\xff\xda") :]:
        raise ValueError("it is cut short")
    return data


def _blosc(data: Any, most: int) -> Any:
    from numcodecs.blosc import decompress  # late, since it is slow to import

    check_blosc(data, most)
    return decompress(data)


def _zstd(data: Any, most: int) -> Any:
    return imagecodecs.zstd_decode(data, out=np.empty(most, np.uint8).data)


BOUNDED: dict[str, Callable[[Any, int], Any]] = {"blosc": _blosc, "zstd": _zstd}
"""By the name of a codec, the function that unpacks a chunk to at most so many bytes."""
