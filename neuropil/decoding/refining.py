"""Moving the borders of supervoxels to where all affinities, near and far, put them."""

import numba
import numpy as np
from scipy import ndimage

from neuropil.decoding.affinities import Affinities
from neuropil.hardware import in_threads

_REACH = 2  # pixels by which a border may move
_RIVALS = 4
_PRIOR = 0.5  # of a vote against, so that a few strong affinities do not decide
_SURE = 0.05  # a voxel with a lower probability of membrane stays where it is


def refine_borders(
    supervoxels: np.ndarray, clusters: np.ndarray, affinities: Affinities
) -> tuple[np.ndarray, np.ndarray]:
    """Give each voxel near a border to the neighbour in its section that it is linked with most.

    A watershed sees only the ridge of the nearest affinities, which is vague where a membrane
    slants. The far affinities, and those to other sections, tell which side a voxel is on.

    Args:
        supervoxels: (z, y, x) ids.
        clusters: for each supervoxel, the object that it surely belongs to.
        affinities: of the same voxels.

    Returns:
        The new supervoxels, and a map that `weighted_outlines` can take as its boundaries. It is 0
        where the vote was clear, and 1 where it was a tie.
    """
    refined, doubt = supervoxels.copy(), np.zeros(supervoxels.shape, np.float32)
    boundaries = affinities.boundaries()
    labels, offsets = clusters.astype(np.int32)[supervoxels], np.array(affinities.offsets)
    arrays = supervoxels, labels, affinities.values, offsets, boundaries, refined, doubt
    in_threads(lambda z: _vote(z, *arrays), range(len(labels)))
    if affinities.padding is not None:  # a border would move over a thin wall
        near = ndimage.maximum_filter(affinities.padding, 2 * _REACH + 1, axes=(1, 2))
        refined[near] = supervoxels[near]
    return refined, doubt


@numba.njit(cache=True, nogil=True)
def _vote(
    z: int,
    supervoxels: np.ndarray,
    labels: np.ndarray,
    values: np.ndarray,
    offsets: np.ndarray,
    boundaries: np.ndarray,
    refined: np.ndarray,
    doubt: np.ndarray,
) -> None:
    depth, height, width = labels.shape
    rivals, pieces = np.zeros(_RIVALS, np.int32), np.zeros(_RIVALS, supervoxels.dtype)
    votes_for, votes = np.zeros(_RIVALS), np.zeros(_RIVALS)
    for y, x in np.ndindex(height, width):
        if boundaries[z, y, x] < _SURE:
            continue
        rivals[0], pieces[0], count = labels[z, y, x], supervoxels[z, y, x], 1
        for reach in range(1, _REACH + 1):
            for row in range(y - reach, y + reach + 1, reach):
                for column in range(x - reach, x + reach + 1, reach):
                    if 0 <= row < height and 0 <= column < width and count < _RIVALS:
                        label, is_new = labels[z, row, column], True
                        for rival in range(count):
                            is_new &= rivals[rival] != label
                        if is_new:
                            rivals[count], pieces[count] = label, supervoxels[z, row, column]
                            count += 1
        if count == 1:
            continue
        votes_for[:], votes[:] = 0, _PRIOR
        for channel in range(len(offsets)):
            for sign in (1, -1):
                c, b = z + sign * offsets[channel, 0], y + sign * offsets[channel, 1]
                a = x + sign * offsets[channel, 2]
                if 0 <= c < depth and 0 <= b < height and 0 <= a < width:
                    for rival in range(count):
                        if rivals[rival] == labels[c, b, a]:
                            inside = 1 - boundaries[c, b, a]
                            value = (
                                values[channel, z, y, x] if sign > 0 else values[channel, c, b, a]
                            )
                            votes_for[rival] += inside * value
                            votes[rival] += inside * inside
        best, highest, second = 0, 0.0, 0.0
        for rival in range(count):
            share = votes_for[rival] / votes[rival]
            if share > highest:
                best, highest, second = rival, share, highest
            else:
                second = max(second, share)
        refined[z, y, x], doubt[z, y, x] = pieces[best], 1 - min(highest - second, 1) ** 0.25
