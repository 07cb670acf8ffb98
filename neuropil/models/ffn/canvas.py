"""One object's mask, and the split bias (section 3.2)."""

import itertools
from collections.abc import Iterator

import numpy as np

from neuropil.volumes import Box, Shape

_CHUNK = 32


class Canvas:
    """A sparse, unbounded array of one object's mask logits, indexed by (z, y, x).

    Voxels that were never written read as NaN. Only the chunks that were written take memory.
    """

    def __init__(self) -> None:
        self.chunks: dict[Shape, np.ndarray] = {}

    def __getitem__(self, voxel: Shape) -> float:
        z, y, x = voxel
        chunk = self.chunks.get((z - z % _CHUNK, y - y % _CHUNK, x - x % _CHUNK))
        return np.nan if chunk is None else chunk[z % _CHUNK, y % _CHUNK, x % _CHUNK]

    def read(self, box: Box) -> np.ndarray:
        """Return a float32 (z, y, x) copy of the logits in `box`, with NaN where unwritten."""
        logits = np.full(box.shape, np.nan, np.float32)
        for corner, in_chunk, in_box in _overlaps(box):
            if corner in self.chunks:
                logits[in_box] = self.chunks[corner][in_chunk]
        return logits

    def write(self, box: Box, logits: np.ndarray) -> None:
        """Store (z, y, x) `logits`, which have the shape of `box`."""
        for corner, in_chunk, in_box in _overlaps(box):
            if corner not in self.chunks:
                self.chunks[corner] = np.full((_CHUNK,) * 3, np.nan, np.float32)
            self.chunks[corner][in_chunk] = logits[in_box]

    def pieces(self, within: Box) -> Iterator[tuple[Box, np.ndarray]]:
        """Yield the part of each written chunk that lies `within`, as a box and its logits."""
        for corner, chunk in self.chunks.items():
            whole = Box.of(chunk.shape, corner)
            if min((part := whole & within).shape):
                yield part, chunk[part.relative_to(whole).slices]


def _overlaps(box: Box) -> Iterator[tuple]:
    def along(start: int, stop: int) -> Iterator[tuple[int, slice, slice]]:
        for corner in range(start - start % _CHUNK, stop, _CHUNK):
            low, high = max(corner, start), min(corner + _CHUNK, stop)
            yield corner, slice(low - corner, high - corner), slice(low - start, high - start)

    for axes in itertools.product(*map(along, box.start, box.stop)):
        yield tuple(zip(*axes, strict=True))


def apply_split_bias(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Keep a voxel that was predicted as background from rising again (section 3.2).

    `old` and `new` are logits of one shape. The result is `new`, except where `old` is negative and
    lower. NaN in `old` marks a voxel that was never predicted.
    """
    return np.where((old < 0) & (new > old), old, new)
