"""The outlines of labelled objects, in a few windows that stand for the whole volume."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from neuropil.volumes.geometry import Box, Shape, as_shape, paired_slices
from neuropil.volumes.volume import Volume

WINDOWS = 8
_WINDOW = 256  # pixels a side
_SCANNED_SIDE, _SCANNED_VOXELS = 4096, 2**28  # at most, in the search for sparse labels
_LEAST_OBJECTS, _LEAST_PIXELS = 4, 1000  # fewer may lie on any membrane by chance
GROWTHS = (0, 2, 4)
"""By how many rims objects are grown, since they are often painted short of their membranes."""


@dataclass(frozen=True)
class Outlines:
    """The outlines in one window of a section, which starts at the voxel `corner`."""

    pixels: np.ndarray
    """Boolean (growth, y, x), for each of the `GROWTHS`."""
    corner: Shape
    objects: frozenset[int]

    def flipped(self, axes: str, shape: Shape) -> "Outlines":
        """As they lie once labels of this `shape` are flipped along the `axes`, such as "zy"."""
        far = np.subtract(shape, self.corner) - (1, *self.pixels.shape[1:])
        corner = np.where([axis in axes for axis in "zyx"], far, self.corner)
        pixels = np.flip(self.pixels, tuple("zyx".index(axis) for axis in axes if axis != "z"))
        return Outlines(pixels, as_shape(corner), self.objects)


def sample_outlines(labels: Volume, known: Volume | None, rim: int) -> list[Outlines]:
    """Windows from sections all over the labels; none, if these hold too little to judge by.

    Args:
        labels: dense or sparse.
        known: true where the labels count.
        rim: half the thickness of a membrane, in pixels.
    """
    found = (_window_in(labels, known, box, rim) for box in _sections(labels.shape))
    windows = list(itertools.islice(filter(None, found), WINDOWS))
    objects = frozenset[int]().union(*(each.objects for each in windows))
    pixels = sum(each.pixels[0].sum() for each in windows)
    return windows if len(objects) >= _LEAST_OBJECTS and pixels >= _LEAST_PIXELS else []


def _sections(shape: Shape) -> Iterator[Box]:
    """The middles of the sections, in an order whose every beginning is spread evenly."""
    size = _middle(shape[1:], _SCANNED_SIDE)
    corner = (shape[1:] - size) // 2
    order = np.argsort((np.arange(shape[0]) + 0.5) * (5**0.5 - 1) / 2 % 1)
    for z in order[: min(_SCANNED_VOXELS // size.prod(), 4096)]:
        yield Box.of((1, *size), (z, *corner))


def _middle(lengths: Sequence[int], most: int) -> np.ndarray:
    """The sides of a window that can lie exactly in the middle."""
    return np.minimum(lengths, most - np.mod(lengths, 2))


def _window_in(labels: Volume, known: Volume | None, section: Box, rim: int) -> Outlines | None:
    """The middle of a section if that is labelled, or else its most labelled part."""
    size = _middle(section.shape[1:], _WINDOW)

    def window(corner: np.ndarray) -> Box:
        return Box.of((1, *size), np.add(section.start, (0, *corner)))

    def read(box: Box) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        ids = labels.read_ids(box)[0]
        counted = known.read(box)[0] != 0 if known else np.ones(ids.shape, bool)
        return ids, counted, (ids[::4, 4::4] != ids[::4, :-4:4]) & counted[::4, 4::4]

    ids, counted, edges = read(box := window((section.shape[1:] - size) // 2))
    if edges.sum() < 0.02 * edges.size and box != section and (edges := read(section)[2]).any():
        density = ndimage.uniform_filter(edges.astype(np.float32), size // 4 + 1, mode="constant")
        centre = np.multiply(np.unravel_index(density.argmax(), density.shape), 4)
        box = window(np.clip(centre - size // 2, 0, section.shape[1:] - size))
        ids, counted, edges = read(box)
    if edges.sum() < 8:
        return None
    distance, nearest = ndimage.distance_transform_edt(ids == 0, return_indices=True)
    pixels = [_outlines(ids[*nearest], distance, growth * rim, rim) for growth in GROWTHS]
    objects = frozenset(np.unique(ids[counted]).tolist()) - {0}
    return Outlines(np.stack(pixels) & counted, box.start, objects)


def _outlines(nearest: np.ndarray, distance: np.ndarray, growth: int, rim: int) -> np.ndarray:
    """Where grown objects touch, and a rim around them. Further out, 0 may just be unlabelled."""
    inside = distance <= growth
    outlines = ~inside & (distance <= growth + rim + 0.5)
    for first, second in map(paired_slices, [(1, 0), (0, 1)]):
        touching = (nearest[first] != nearest[second]) & inside[first] & inside[second]
        outlines[first] |= touching
        outlines[second] |= touching
    return outlines
