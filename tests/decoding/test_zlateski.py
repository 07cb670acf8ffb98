import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rig import same_partition
from scipy import ndimage

from neuropil.decoding.boundaries import BoundaryAffinities
from neuropil.decoding.zlateski import BasinGraph, Zlateski, basins, connected_components
from neuropil.volumes import VoxelSize


def row(*edges):
    """The affinities of one row of voxels."""
    affinities = np.zeros((3, 1, 1, len(edges) + 1), np.float32)
    affinities[2, 0, 0, 1:] = edges
    return affinities


def climb(affinities):
    """Where no two edges are equal, each voxel's basin is the edge at the end of its ascent."""
    shape, steepest = affinities.shape[1:], {}
    for axis, *voxel in np.ndindex(affinities.shape):
        if voxel[axis]:
            ends = tuple(voxel), tuple(np.subtract(voxel, np.eye(3, dtype=int)[axis]))
            for here, there in (ends, ends[::-1]):
                steepest[here] = max(steepest.get(here, ()), (affinities[axis, *voxel], there))

    def summit(voxel):
        height, above = steepest[voxel]
        return height if steepest[above][1] == voxel else summit(above)

    return np.unique(list(map(summit, np.ndindex(shape))), return_inverse=True)[1]


@given(st.integers(0, 10**6), st.sampled_from([(1, 6, 7), (3, 4, 5)]))
def test_basins_match_a_steepest_ascent_from_each_voxel(seed, shape):
    count = 3 * np.prod(shape)
    affinities = (1 + np.random.default_rng(seed).permutation(count)).reshape(3, *shape) / 200
    assert same_partition(basins(affinities, 0, 1), climb(affinities))


@pytest.mark.parametrize(
    ("edges", "high", "expected"),
    [
        ((0.9, 0.5, 0.5, 0.5, 0.5, 0.5, 0.8), 1, [1, 1, 1, 1, 2, 2, 2, 2]),  # a plateau is shared
        ((0.2, 0.5, 0.5, 0.5, 0.2), 1, [1] * 6),  # unless it is a summit
        ((0.9, 0.1, 0.1, 0.9), 1, [1, 1, 0, 2, 2]),
        ((0.9, 0.8, 0.9), 1, [1, 1, 2, 2]),
        ((0.9, 0.8, 0.9), 0.8, [1, 1, 1, 1]),
    ],
)
def test_plateaus_and_the_two_levels(edges, high, expected):
    assert basins(row(*edges), 0.1, high).ravel().tolist() == expected


@pytest.mark.parametrize(
    ("settings", "threshold", "expected"),
    [
        ({"size": 2}, 1, [1, 2, 3]),
        ({"size": 3}, 1, [1, 2, 2]),  # the small one takes its stronger edge, and is then large
        ({"size": 5}, 1, [1, 1, 1]),
        ({"size": 5, "edge": 0.5}, 1, [1, 2, 2]),
        ({"size": 5, "rule": "linear"}, 1, [1, 2, 2]),
        ({"size": 5, "rule": "square"}, 1, [1, 2, 3]),
        ({"size": 0, "dust": 3}, 1, [1, 0, 2]),
        ({"size": 0}, 0.5, [1, 2, 2]),
    ],
)
def test_merging_depends_on_size(settings, threshold, expected):
    affinities = row(0.9, 0.9, 0.9, 0.4, 0.9, 0.6, 0.9, 0.9, 0.9)  # basins of 4, 2 and 4 voxels
    graph = BasinGraph.of(basins(affinities, 0.1, 1), affinities)
    labels = graph.merge(Zlateski(**{"dust": 0} | settings), threshold)
    assert labels[0, 0, [0, 4, 6]].tolist() == expected


@given(st.integers(0, 10**6))
def test_components_of_a_boundary_map_are_those_of_its_thresholded_interior(seed):
    boundaries = np.random.default_rng(seed).random((3, 6, 7))
    expected = ndimage.label(boundaries < 0.4)[0]
    expected[np.bincount(expected.ravel())[expected] == 1] = 0  # a lone voxel has no edge
    values = BoundaryAffinities.of(boundaries, VoxelSize(8, 8, 8)).values
    labels = connected_components(values, 0.6)
    assert same_partition(labels, expected)
    assert np.array_equal(labels == 0, expected == 0)
