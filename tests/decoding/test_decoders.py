import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rig import rand_error, same_partition

from neuropil.decoding.affinities import NEAREST, Affinities
from neuropil.decoding.agglomeration import agglomerate
from neuropil.decoding.decoders import Decoding, search_threshold
from neuropil.decoding.multicut import multicut
from neuropil.decoding.region_graph import RegionGraph
from neuropil.decoding.watershed import seeded_watershed
from neuropil.losses.affinity import affinity_targets
from neuropil.volumes import VoxelSize

THICK, CUBIC = VoxelSize(30, 12, 12), VoxelSize(10, 10, 10)
OFFSETS = (*NEAREST, (-2, 0, 0), (0, -5, 0), (0, 0, -5))
DECODERS = ["mean", "quantile", "mutex", "multicut", "components", "zlateski"]


def random_problem(seed):
    rng = np.random.default_rng(seed)
    supervoxels = rng.permutation(np.arange(1, 13)).reshape(2, 2, 3).repeat(2, 1).repeat(2, 2)
    values = rng.random((3, *supervoxels.shape), np.float32)
    return supervoxels, Affinities(values, NEAREST, THICK)


def merge_slowly(labels, affinities, threshold):
    """Recount every contact after each merge."""
    labels = labels.copy()
    while True:
        contacts = {}
        for channel, *voxel in np.ndindex(affinities.values.shape):
            other = np.add(voxel, NEAREST[channel])
            if other.min() >= 0 and len(pair := frozenset([labels[*voxel], labels[*other]])) == 2:
                contacts.setdefault(pair, []).append(affinities.values[channel, *voxel])
        best = max(contacts, key=lambda pair: np.mean(contacts[pair]), default=None)
        if best is None or np.mean(contacts[best]) <= threshold:
            return labels
        labels[labels == max(best)] = min(best)


@given(st.integers(0, 10**6), st.sampled_from([0.4, 0.5, 0.6]))
def test_mean_agglomeration_matches_brute_force(seed, threshold):
    supervoxels, affinities = random_problem(seed)
    clusters = agglomerate(RegionGraph.of(supervoxels, affinities)).cut(threshold)
    assert same_partition(clusters[supervoxels], merge_slowly(supervoxels, affinities, threshold))


@pytest.mark.parametrize("quantile", [0.1, 0.5, 0.75])
def test_a_quantile_score_is_that_of_the_contact(quantile):
    values = np.random.default_rng(0).random((3, 2, 40, 40), np.float32) ** 2
    graph = RegionGraph.of(1 + np.indices((2, 40, 40))[0], Affinities(values, NEAREST, THICK))
    expected = np.quantile(values[0, 1], quantile)
    assert agglomerate(graph, quantile).scores == pytest.approx([expected], abs=1 / 64)


@pytest.mark.parametrize(("weakest", "expected"), [(0.3, [0, 0, 0]), (0.1, [0, 0, 1])])
def test_multicut_cuts_a_strong_edge_only_when_the_odds_against_it_are_longer(weakest, expected):
    edges, means = np.array([(1, 2), (2, 3), (1, 3)]), np.array([0.95, 0.8, weakest])
    clusters = multicut(RegionGraph(4, edges, np.ones(3), means, np.zeros((3, 1))), 0.5)
    assert same_partition(clusters[1:], np.array(expected))


@pytest.mark.parametrize("voxel_size", [THICK, CUBIC])
@pytest.mark.parametrize("decoder", DECODERS)
def test_nearly_true_affinities_decode_to_the_truth(decoder, voxel_size, tissue):
    truth = tissue[1]
    joined, _ = affinity_targets(truth, np.ones(truth.shape, bool), OFFSETS)
    values = (0.8 * joined + np.random.default_rng(0).uniform(0, 0.2, joined.shape)).astype("f4")
    labels = Decoding(Affinities(values, OFFSETS, voxel_size), 0.8).labels(decoder, 0.6)
    assert (labels.dtype, labels.min()) == (np.uint64, 1)
    assert rand_error(labels, truth) < 0.05


@pytest.mark.parametrize("value", [0, 1])
@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 9, 9), (3, 1, 20)])
@pytest.mark.parametrize("decoder", DECODERS)
def test_tiny_and_featureless_volumes_decode(decoder, shape, value):
    affinities = Affinities(np.full((6, *shape), value, np.float32), OFFSETS, THICK)
    labels = Decoding(affinities).labels(decoder, 0.5)
    assert labels.shape == shape
    assert len(np.unique(labels)) == 1 or not value


def test_the_search_finds_the_best_threshold():
    assert search_threshold(lambda threshold: abs(threshold - 0.31), "mean")[0] == 0.3
    assert search_threshold(lambda threshold: abs(threshold - 0.6), "mutex")[0] == 0.625


def test_the_search_keeps_clear_of_a_cliff():
    assert (
        search_threshold(lambda threshold: 9 if threshold < 0.4 else threshold, "mean")[0] == 0.45
    )


def test_a_faint_process_gets_its_own_supervoxel_only_if_asked():
    interior = np.tile(np.float32([1, 1, 1, 0, 0.5, 0, 1, 1, 1]), (5, 1))
    assert [seeded_watershed(interior, 0.75, faint).max() for faint in (None, 0.6, 0.3)] == [
        2,
        2,
        3,
    ]
