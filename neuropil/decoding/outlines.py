"""Drawing outlines on a finer grid than the one that a model works on."""

import numba
import numpy as np

from neuropil.hardware import in_threads
from neuropil.volumes import Box, Shape

_POWER = 4  # on SNEMI3D's validation sections, 2 and 8 are both a little worse


def weighted_outlines(
    labels: np.ndarray,
    boundaries: np.ndarray,
    sections: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    *,
    walled: bool = False,
) -> np.ndarray:
    """Resample labels, so that their outlines follow the ridges of the boundary map.

    Each new pixel takes the id of one of the four around it: the one whose bilinear weight, times a
    power of its probability of being no membrane, is highest. That choice does not depend on the
    ids, so supervoxels may be resampled before they merge, or after.

    Args:
        labels: (z, y, x) ids.
        boundaries: (z, y, x) probabilities.
        sections: where the centres of the new sections lie, in voxels of `labels`.
        rows: the same for y.
        columns: the same for x.
        walled: whether 0 marks walls. Beside one, a pixel takes the nearest id, since any other
            may be from the far side.
    """
    result = np.empty((len(sections), len(rows), len(columns)), labels.dtype)
    grid = *_neighbours(rows, labels.shape[1]), *_neighbours(columns, labels.shape[2])
    above, below, down, left, right, across = grid

    def draw(z: int, drawn: np.ndarray) -> None:
        _draw(labels[z], boundaries[z], *grid, drawn)
        if walled and (walls := labels[z] == 0).any():
            walls = walls[above] | walls[below]
            nearest = labels[z][np.where(down < 0.5, above, below)]
            nearest = nearest[:, np.where(across < 0.5, left, right)]
            np.copyto(drawn, nearest, where=walls[:, left] | walls[:, right])

    in_threads(draw, np.floor(sections + 0.5).astype(int).clip(0, len(labels) - 1), result)
    return result


def centres(box: Box, factors: np.ndarray, start: Shape) -> list[np.ndarray]:
    """Give where a box's voxels lie along each axis of a grid that is coarser by `factors`.

    The places count from the voxel `start` of that grid.
    """
    axes = zip(box.start, box.stop, factors, start, strict=True)
    return [(np.arange(a, b) + 0.5) / factor - 0.5 - first for a, b, factor, first in axes]


def _neighbours(places: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the pixels on both sides of each place, and the weight of the second."""
    places = places.clip(0, length - 1)
    before = places.astype(np.uint32)
    return before, np.minimum(before + 1, length - 1), places - before


@numba.njit(cache=True, nogil=True)
def _draw(
    labels: np.ndarray,
    boundaries: np.ndarray,
    above: np.ndarray,
    below: np.ndarray,
    down: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    across: np.ndarray,
    drawn: np.ndarray,
) -> None:
    for y in range(len(above)):
        upper, lower = labels[above[y]], labels[below[y]]
        for x in range(len(left)):
            a, b = left[x], right[x]
            drawn[y, x] = upper[a]
            if upper[a] == upper[b] and lower[a] == lower[b] and upper[a] == lower[a]:
                continue
            best = -1.0
            for row, row_weight in ((above[y], 1 - down[y]), (below[y], down[y])):
                for column, column_weight in ((a, 1 - across[x]), (b, across[x])):
                    inside = 1.0001 - boundaries[row, column]
                    weight = row_weight * column_weight * inside**_POWER
                    if weight > best:
                        best, drawn[y, x] = weight, labels[row, column]
