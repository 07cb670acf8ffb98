"""Checking the chunks of an HDF5 dataset before its filter unpacks them.

Given a chunk that is cut short, these filters return stray memory, or never return.
"""

import bz2
import itertools
import math
import struct
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import h5py
import imagecodecs
import numpy as np

from neuropil.volumes.formats.codecs import BOUNDED, check_blosc
from neuropil.volumes.volume import ArrayLike

_BITSHUFFLE = 32008
_MOST_REMEMBERED = 2**16  # chunks


def _check_blocks(data: bytes, most: int, itemsize: int = 0) -> int:
    """Walk the blocks of the LZ4 filter, or with an `itemsize` those of Bitshuffle."""
    size, block = struct.unpack_from(">QI", data)
    rest, position = size % (8 * itemsize) if itemsize else 0, 12  # the rest is stored as it is
    for _ in range(0, size - rest, block or 2**13):
        position += 4 + struct.unpack_from(">I", data, position)[0]
    if position + rest > len(data):
        raise ValueError("it is cut short")
    return size


_UNPACKED_SIZE: dict[int, Callable[[bytes, int], int]] = {
    307: lambda data, most: len(bz2.decompress(data)),
    32000: lambda data, most: len(imagecodecs.lzf_decode(data, out=most)),
    32001: check_blosc,
    32004: _check_blocks,
    32015: lambda data, most: len(BOUNDED["zstd"](data, most)),
}


def with_checked_chunks(dataset: h5py.Dataset) -> ArrayLike:
    """Give a dataset whose chunks are checked as they are first read, if its filter needs that."""
    properties = dataset.id.get_create_plist()
    filters = [properties.get_filter(n) for n in range(properties.get_nfilters())]
    if not filters:
        return dataset
    (code, _, settings, _), itemsize = filters[-1], dataset.dtype.itemsize
    measure = _UNPACKED_SIZE.get(code)
    if code == _BITSHUFFLE and any(settings[4:5]):  # with compression
        measure = lambda data, most: _check_blocks(data, most, itemsize)  # noqa: E731
    keeps_size = all(each[0] == h5py.h5z.FILTER_SHUFFLE for each in filters[:-1])
    return _Checked(dataset, measure, len(filters) - 1, keeps_size) if measure else dataset


@dataclass(frozen=True)
class _Checked:
    dataset: h5py.Dataset
    measure: Callable[[bytes, int], int]
    number: int
    """The place of that filter in the pipeline."""
    keeps_size: bool
    """Whether the filters before it leave a chunk its size."""
    whole: set[tuple[int, ...]] = field(default_factory=set)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.dataset.shape

    @property
    def chunks(self) -> tuple[int, ...]:
        return self.dataset.chunks

    @property
    def dtype(self) -> np.dtype:
        return self.dataset.dtype

    def __getitem__(self, index: Any) -> np.ndarray:
        corners = []
        for span, length, edge in zip(
            itertools.chain(np.index_exp[index], itertools.repeat(slice(None))),
            self.shape,
            self.chunks,
            strict=False,
        ):
            taken = range(length)[span if isinstance(span, slice) else slice(span, span + 1)]
            corners.append(range(taken.start // edge * edge, taken.stop, edge))
        if len(self.whole) > _MOST_REMEMBERED:
            self.whole.clear()
        for corner in itertools.product(*corners):
            if corner not in self.whole:
                self._check(corner)
                self.whole.add(corner)
        return self.dataset[index]

    def _check(self, corner: tuple[int, ...]) -> None:
        try:
            skipped, data = self.dataset.id.read_direct_chunk(corner)
        except (RuntimeError, OSError):  # it was never written, or else HDF5 will fail again
            return
        size = math.prod(self.chunks) * self.dtype.itemsize
        try:
            found = len(data) if skipped >> self.number & 1 else self.measure(data, 2 * size + 64)
        except Exception as error:  # every codec has types of its own
            raise ValueError(f"its chunk at {corner} is damaged ({error})") from error
        if self.keeps_size and found < size:
            raise ValueError(f"its chunk at {corner} is cut short")
