"""The mergers and splits that cost the most, and where to look at them."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.spatial import KDTree

from neuropil.metrics import Conventions
from neuropil.metrics.overlaps import Overlaps, count_overlaps
from neuropil.volumes import Shape, VoxelSize
from neuropil.volumes.geometry import as_shape

_POINTS = 20_000


@dataclass(frozen=True)
class Mistake:
    """A merge or split error, as the report shows it."""

    kind: Literal["merger", "split"]
    whole: int
    """The segment that merges, or the true object that is split."""
    parts: tuple[int, int]
    """The two largest true objects in that segment, or segments in that object."""
    voxels: tuple[int, int]
    bits: float
    """The part of VI that is due to that segment or object."""
    place: Shape
    """A voxel of the smaller part, where it comes nearest to the larger."""


def worst_mistakes(
    prediction: np.ndarray,
    truth: np.ndarray,
    mask: np.ndarray | None,
    voxel_size: VoxelSize,
    count: int = 5,
) -> list[Mistake]:
    """List up to `count` mergers and then as many splits, each by falling contribution to VI.

    `prediction`, `truth` and the boolean `mask` are (z, y, x). Id 0 is no object.
    """
    overlaps = Overlaps.from_rows(count_overlaps(prediction, truth, mask), Conventions())
    split_bits, merge_bits = overlaps.information()
    named = overlaps.prediction != 0

    def voxels_of(row: int) -> np.ndarray:
        inside = (truth == overlaps.truth[row]) & (prediction == overlaps.prediction[row])
        found = np.flatnonzero(inside if mask is None else inside & mask)
        return np.stack(np.unravel_index(found[:: 1 + len(found) // _POINTS], truth.shape), axis=1)

    def worst(
        kind: Literal["merger", "split"], wholes: np.ndarray, parts: np.ndarray, bits: np.ndarray
    ) -> list[Mistake]:
        ids, group, pieces = np.unique(wholes[named], return_inverse=True, return_counts=True)
        costs = np.bincount(group, bits[named], len(ids))
        mistakes = []
        for index in [index for index in np.argsort(-costs) if pieces[index] > 1][:count]:
            rows = np.flatnonzero(named & (wholes == ids[index]))
            a, b = rows[np.argsort(-overlaps.voxels[rows])[:2]]
            smaller = voxels_of(b)
            gaps, _ = KDTree(voxels_of(a) * voxel_size).query(smaller * voxel_size)
            sizes = int(overlaps.voxels[a]), int(overlaps.voxels[b])
            place = as_shape(smaller[gaps.argmin()])
            names = int(parts[a]), int(parts[b])
            mistakes.append(Mistake(kind, int(ids[index]), names, sizes, costs[index], place))
        return mistakes

    mergers = worst("merger", overlaps.prediction, overlaps.truth, merge_bits)
    return mergers + worst("split", overlaps.truth, overlaps.prediction, split_bits)
