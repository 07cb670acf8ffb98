import numpy as np
import pytest
from scipy import sparse

from neuropil.decoding.region_graph import RegionGraph
from neuropil.decoding.votes import ProfileVotes, link_profiles, quantile_tree

REGIONS = np.array([[[1, 1, 2, 2]], [[3, 3, 3, 4]]])


def votes(*rows, prior=None):
    """Rows of (source, target, for, all)."""
    source, target, *columns = np.array(rows).T
    matrices = [sparse.csr_array((each, (source, target)), (5, 5)) for each in columns]
    return ProfileVotes(REGIONS, *matrices, prior)


@pytest.mark.parametrize(("agreement", "share"), [(0, 0.7), (0.5, 0.4), (1, 0.1)])
def test_agreement_moves_a_link_towards_its_weaker_direction(agreement, share):
    graph = votes((1, 3, 27, 30), (3, 1, 1, 10)).graph(agreement)
    assert graph.edges.tolist() == [[1, 3]]
    assert graph.mean == pytest.approx([share])


def test_a_pair_gets_the_smaller_prior():
    graph = votes((1, 3, 6, 6), prior=np.array([0, 2, 0, 50, 0])).graph()
    assert graph.mean == pytest.approx([6 / 8])


def test_another_model_gets_the_votes_between_its_own_segments():
    segments = np.array([[[7, 7, 7, 7]], [[9, 9, 7, 9]]])
    graph = votes((1, 2, 5, 5), (1, 3, 3, 10), (4, 2, 1, 10)).between(segments)
    assert (graph.edges.tolist(), graph.contact.tolist()) == ([[7, 9]], [20])
    assert graph.mean == pytest.approx([0.2])


def test_only_orphans_join_along_links_and_given_ids_stay_apart():
    merges, links = np.array([[1, 3]]), np.array([[2, 3], [4, 3], [4, 2]])
    ids = link_profiles(REGIONS, merges, links, 2)
    assert ids[1] == ids[3] == ids[4] != ids[2]
    ids = link_profiles(REGIONS, merges, links, 2, {1: 2**64 - 1, 4: 1})
    assert ids[1:].tolist() == [2**64 - 1, 1, 2**64 - 1, 1]


def test_quantile_linkage_lets_votes_outweigh_a_contact_and_affinities_join_unvoted_profiles():
    def contact(a, b, affinity):
        ids = (np.full((1, 1, 4), each) for each in (a, b))
        return RegionGraph.of_pairs(5, *ids, np.full((1, 1, 4), affinity, np.float32))

    contacts = RegionGraph.union([contact(1, 3, 0.1), contact(2, 4, 0.9), contact(1, 2, 0.1)])
    clusters = quantile_tree(votes((1, 3, 10, 10)).graph(), contacts, 0.7).cut(0.6)
    assert clusters[1] == clusters[3] != clusters[2] == clusters[4]
