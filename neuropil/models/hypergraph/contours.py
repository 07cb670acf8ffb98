"""Moving each outline onto strong edges nearby, by the Viterbi algorithm."""

import numba
import numpy as np
from scipy import ndimage
from skimage import draw, measure

_STIFFNESS = 0.1  # the cost of a step of one pixel along the normals, in mean edge strengths


def refine_section(labels: np.ndarray, strength: np.ndarray, reach: int) -> np.ndarray:
    """Move each outline in a section by up to `reach` pixels onto strong edges.

    A pixel that two objects claim, or that lay between two and is left by both, stays as it was.

    Args:
        labels: (y, x) small ids, with 0 for no object.
        strength: (y, x) edge strength, in any unit.
        reach: the longest move along a normal.

    Returns:
        The refined (y, x) ids.
    """
    strength = strength / (strength.mean() + 1e-9)
    claims, owner = np.zeros(labels.shape, np.int32), np.zeros_like(labels)
    profiles = measure.label(labels, connectivity=1)
    for number, spans in enumerate(ndimage.find_objects(profiles), start=1):
        box = tuple(slice(max(span.start - reach, 0), span.stop + reach) for span in spans)
        mask = profiles[box] == number
        moved = _refine(mask, strength[box], reach)
        claims[box] += moved
        owner[box][moved] = labels[box][mask][0]
    near_background = ndimage.minimum_filter(labels, 2 * reach + 1) == 0
    return np.where((claims == 1) | ((claims == 0) & near_background), owner, labels)


def _refine(mask: np.ndarray, strength: np.ndarray, reach: int) -> np.ndarray:
    moved, offsets = np.zeros_like(mask), np.arange(-reach, reach + 1)
    for contour in measure.find_contours(np.pad(mask, 1), 0.5):
        if len(contour) < 8 * reach:  # its normals would cross
            points = contour - 1
        else:
            points = ndimage.gaussian_filter1d(contour[:-1] - 1, 2, axis=0, mode="wrap")[::2]
            tangents = np.roll(points, -1, axis=0) - np.roll(points, 1, axis=0)
            normals = tangents[:, ::-1] * (1, -1) / (np.hypot(*tangents.T)[:, None] + 1e-9)
            trellis = points[:, None] + offsets[:, None] * normals[:, None]
            gains = ndimage.map_coordinates(strength, trellis.T, order=1, mode="nearest").T
            gains[((contour[:-1:2] < 1) | (contour[:-1:2] > mask.shape)).any(axis=1)] = 0
            path = closed_path(1e-3 * np.abs(offsets) - gains, _STIFFNESS)
            points = trellis[np.arange(len(points)), path]
        moved ^= draw.polygon2mask(mask.shape, points)  # a hole's contour takes away
    return moved


@numba.njit(cache=True)
def closed_path(costs: np.ndarray, stiffness: float) -> np.ndarray:
    """Find the cheapest closed path through (point, state) costs, and return each point's state.

    A change of state between consecutive points costs `stiffness` times its square.
    """
    points, states = costs.shape
    best, lowest = np.zeros(points, np.int64), np.inf
    before = np.zeros((points + 1, states), np.int64)
    for first in range(states):
        totals = np.full(states, np.inf)
        totals[first] = 0
        for point in range(1, points + 1):
            last, totals = totals, np.full(states, np.inf)
            for state in range(states):
                for old in range(states):
                    total = last[old] + stiffness * (state - old) ** 2
                    total += costs[point % points, state]
                    if total < totals[state]:
                        totals[state], before[point, state] = total, old
        if totals[first] < lowest:
            lowest, state = totals[first], first
            for point in range(points, 0, -1):
                best[point - 1] = state = before[point, state]
    return best
