"""The watershed of Zlateski and Seung (2015): basins, then merging that depends on size."""

from dataclasses import dataclass
from typing import Literal

import numba
import numpy as np
from pydantic import NonNegativeFloat, NonNegativeInt

from neuropil.decoding.affinities import check_edges
from neuropil.errors import UserError
from neuropil.volumes.geometry import paired_slices
from neuropil.volumes.graph import NEAREST, find_root

_POWERS = {"constant": 0, "linear": 1, "square": 2}


@dataclass(frozen=True)
class Zlateski:
    """The options of the Zlateski-Seung watershed. Levels are affinities, and sizes are voxels."""

    low: float = 0.1
    """A voxel with no edge above this is background."""
    high: float = 0.99
    """No edge of this or more is cut."""
    edge: float = 0.3
    size: NonNegativeFloat | None = None
    """Along an edge above `edge`, two clusters merge if one is smaller than this; 256 if None."""
    rule: Literal["constant", "linear", "square"] = "constant"
    """Whether `size` is first multiplied by the edge's affinity, or by its square."""
    dust: NonNegativeInt = 10
    """Clusters that stay smaller than this become background."""

    def __post_init__(self) -> None:
        if not (0 <= self.low <= self.high <= 1 and 0 <= self.edge <= 1):
            raise UserError("zlateski.low, high and edge must lie between 0 and 1, low <= high.")


def basins(affinities: np.ndarray, low: float, high: float) -> np.ndarray:
    """Find the watershed's basins, by following each voxel's strongest edge.

    Args:
        affinities: (3, z, y, x), to the nearest neighbours.
        low: a voxel with no edge above this is background.
        high: no edge of this or more is cut.

    Returns:
        (z, y, x) ids from 1, with 0 for background.
    """
    check_edges(affinities, NEAREST)
    shape = affinities.shape[1:]
    steps = np.array([shape[1] * shape[2], shape[2], 1])
    values = np.ascontiguousarray(affinities, np.float32)
    low, high = np.array([low, high], np.float32)  # rounded as the affinities are
    # The edges that lead out of the volume count as -1, and no arrow may follow one.
    arrows = _steepest_ascent(values, *np.maximum([low, high], np.float32(-0.5))).ravel()
    return _drain(arrows, np.concatenate([-steps, steps])).reshape(shape)


def connected_components(affinities: np.ndarray, threshold: float) -> np.ndarray:
    """Join voxels along all edges above `threshold`, and return uint64 (z, y, x) ids.

    `affinities` are (3, z, y, x). A voxel with no such edge is background, 0.
    """
    check_edges(affinities, NEAREST)
    return basins(affinities > threshold, 0, 1).view(np.uint64)


@dataclass(frozen=True)
class BasinGraph:
    """The (z, y, x) `labels` of basins, and the strongest edge between each two that touch."""

    labels: np.ndarray
    edges: np.ndarray
    """(edge, 2) touching basins, the most strongly joined first."""
    weights: np.ndarray
    """The largest affinity between them."""

    @classmethod
    def of(cls, labels: np.ndarray, affinities: np.ndarray) -> "BasinGraph":
        """Build the graph of (z, y, x) basins from their (3, z, y, x) affinities."""
        count, pairs, weights = int(labels.max()) + 1, [], []
        for offset, channel in zip(NEAREST, affinities, strict=True):
            here, there = paired_slices(offset)
            a, b = labels[here], labels[there]
            cut = (a != b) & (a != 0) & (b != 0)
            pairs.append(np.minimum(a[cut], b[cut]) * count + np.maximum(a[cut], b[cut]))
            weights.append(channel[here][cut])
        order = np.argsort(-(values := np.concatenate(weights)), kind="stable")
        keys = np.concatenate(pairs)[order]
        first = np.sort(np.unique(keys, return_index=True)[1])
        return cls(labels, np.stack(np.divmod(keys[first], count), axis=1), values[order[first]])

    def merge(self, settings: Zlateski, threshold: float = 1.0) -> np.ndarray:
        """Merge by size, drop the dust, then merge along every edge above `threshold`.

        Returns:
            uint64 (z, y, x) ids, with 0 for background and dust.
        """
        size = 256 if settings.size is None else settings.size
        limits = size * self.weights ** _POWERS[settings.rule] * (self.weights > settings.edge)
        sizes, certain = np.bincount(self.labels.ravel()), self.edges[self.weights > threshold]
        roots = _merge(self.edges, limits, sizes, certain, settings.dust)
        return np.unique(roots, return_inverse=True)[1].astype(np.uint64)[self.labels]


@numba.njit(cache=True, nogil=True)
def _steepest_ascent(affinities: np.ndarray, low: float, high: float) -> np.ndarray:
    """Bit d of a voxel says that it points to its neighbour at -z, -y, -x, +z, +y or +x."""
    _, depth, height, width = affinities.shape
    arrows, edges = np.zeros((depth, height, width), np.uint8), np.empty(6, np.float32)
    for z, y, x in np.ndindex(depth, height, width):
        edges[0] = affinities[0, z, y, x] if z > 0 else -1
        edges[1] = affinities[1, z, y, x] if y > 0 else -1
        edges[2] = affinities[2, z, y, x] if x > 0 else -1
        edges[3] = affinities[0, z + 1, y, x] if z + 1 < depth else -1
        edges[4] = affinities[1, z, y + 1, x] if y + 1 < height else -1
        edges[5] = affinities[2, z, y, x + 1] if x + 1 < width else -1
        largest = edges.max()
        for direction in range(6):
            if largest > low and edges[direction] >= min(largest, high):
                arrows[z, y, x] |= 1 << direction
    return arrows


@numba.njit(cache=True, nogil=True)
def _drain(arrows: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Send each voxel of a plateau to its nearest exit, and number the basins."""

    def points(voxel: int, direction: int) -> bool:
        return arrows[voxel] >> direction & 1 == 1

    def mutual(voxel: int, direction: int) -> bool:
        return points(voxel + steps[direction], (direction + 3) % 6)

    seen, queue, end = np.zeros(len(arrows), np.bool_), np.empty(len(arrows), np.int64), 0
    for voxel in range(len(arrows)):
        for direction in range(6):
            if points(voxel, direction) and not mutual(voxel, direction):
                seen[voxel], queue[end], end = True, voxel, end + 1
                break
    done = 0
    while done < end:
        voxel, kept, done = queue[done], 0, done + 1
        for direction in range(6):
            if points(voxel, direction):
                neighbour = voxel + steps[direction]
                if not mutual(voxel, direction):
                    kept = 1 << direction
                elif not seen[neighbour]:
                    seen[neighbour], queue[end], end = True, neighbour, end + 1
        arrows[voxel] = kept

    parents = np.arange(len(arrows))
    for voxel in range(len(arrows)):
        for direction in range(6):
            if points(voxel, direction):
                a, b = find_root(parents, voxel), find_root(parents, voxel + steps[direction])
                parents[max(a, b)] = min(a, b)
    labels, count = np.zeros(len(arrows), np.int64), 0
    for voxel in range(len(arrows)):
        if arrows[voxel] and parents[voxel] == voxel:
            labels[voxel] = count = count + 1
        else:
            labels[voxel] = labels[parents[voxel]]
    return labels


@numba.njit(cache=True, nogil=True)
def _merge(
    edges: np.ndarray, limits: np.ndarray, sizes: np.ndarray, certain: np.ndarray, dust: int
) -> np.ndarray:
    """Each basin's root; 0 for dust. `sizes` is used up."""
    parents = np.arange(len(sizes))
    for edge in range(len(edges)):
        a, b = find_root(parents, edges[edge, 0]), find_root(parents, edges[edge, 1])
        if a != b and min(sizes[a], sizes[b]) < limits[edge]:
            parents[b] = a
            sizes[a] += sizes[b]
    large = np.array([sizes[find_root(parents, basin)] >= dust for basin in range(len(sizes))])
    for a, b in certain:
        if large[a] and large[b]:
            parents[find_root(parents, b)] = find_root(parents, a)
    return np.array([find_root(parents, basin) * large[basin] for basin in range(len(sizes))])
