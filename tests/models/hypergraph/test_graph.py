import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from neuropil.decoding.affinities import NEAREST, Affinities
from neuropil.decoding.diffusion import Diffusion, graph_links
from neuropil.models.hypergraph.appearance import Appearance, histograms
from neuropil.models.hypergraph.contacts import Contacts
from neuropil.models.hypergraph.contours import closed_path, refine_section
from neuropil.models.hypergraph.graph_cut import expand_labels
from neuropil.models.hypergraph.hyperedges import (
    Hyperedges,
    nearest_neighbours,
    profile_paths,
    strongest_contacts,
    top_down,
)
from neuropil.models.hypergraph.pruned import PrunedDiffusion
from neuropil.models.hypergraph.seeding import first_profiles, least_similar
from neuropil.models.hypergraph.superpixels import SectionPartition
from neuropil.volumes import VoxelSize

rngs = st.integers(0, 1000).map(np.random.default_rng)


def groups(hyperedges):
    members = [tuple(np.flatnonzero(column)) for column in hyperedges.incidence.toarray().T]
    return dict(zip(members, hyperedges.weights, strict=True))


def test_neighbours_touch_in_a_section_or_overlap_in_the_next():
    pieces = SectionPartition.of(np.array([[[7, 7, 9]], [[1, 2, 2]], [[0, 0, 0]]]))
    assert pieces.ids.ravel().tolist() == [0, 0, 1, 2, 3, 3, 4, 4, 4]
    assert pieces.neighbours().tolist() == [[0, 1], [0, 2], [0, 3], [1, 3], [2, 3], [2, 4], [3, 4]]


def test_the_divergence_is_symmetric_and_has_no_half():
    pairs = np.array([[0, 1], [1, 0]])
    appearance = Appearance(np.array([[0.5, 0.5], [0.25, 0.75]]), pairs)
    assert appearance.divergence(pairs) == pytest.approx([0.274653] * 2, abs=1e-6)


def test_texture_parts_superpixels_of_the_same_greys():
    stripes, checks = np.indices((16, 16))[1] // 8 * 1.0, np.indices((16, 16)).sum(axis=0) % 2.0
    shares = histograms(np.stack([stripes, checks]), SectionPartition.of(np.zeros((2, 16, 16))))
    assert shares[0, :32] == pytest.approx(shares[1, :32])
    assert np.abs(shares[0, 32:] - shares[1, 32:]).sum() > 0.5


@given(rngs)
def test_a_hyperedge_weighs_the_geometric_mean_of_its_pairs(rng):
    pairs = np.array(list(itertools.combinations(range(5), 2)))
    appearance = Appearance(rng.dirichlet(np.ones(6), 5), pairs)
    (weight,) = appearance.group_weights(sparse.csr_array(np.ones((5, 1))))
    assert weight == pytest.approx(np.exp(np.log(appearance.weights(pairs)).mean()))


def test_each_node_joins_the_neighbours_that_look_most_like_it():
    shares = np.array([[p, 1 - p] for p in (0.1, 0.15, 0.8, 0.9)])
    edges = nearest_neighbours(Appearance(shares, np.array([[0, 1], [1, 2], [2, 3]])), 1)
    assert set(groups(edges)) == {(0, 1), (2, 3)}


def test_a_chain_is_the_shortest_path_and_not_the_greedy_one():
    pieces = SectionPartition.of(np.array([[[0] * 5], [[0, 0, 0, 1, 1]], [[0, 1, 2, 3, 3]]]))
    found = groups(top_down(pieces, pieces, np.ones((3, 1, 5)), 2))
    assert found[0, 1] == pytest.approx(3 / 5)
    assert found[0, 2, 6] == pytest.approx(2 / 5)


def contacts_of(ids, across, beside):
    """Of (z, x) superpixels without membranes, with affinities along z and x."""
    pieces = SectionPartition.of(np.array(ids)[:, None])
    values = np.zeros((3, *pieces.ids.shape), np.float32)
    values[0, :, 0], values[2, :, 0] = across, beside
    cues = Affinities(values, NEAREST, VoxelSize(30, 6, 6))
    return Contacts.of(pieces, cues, np.zeros(pieces.ids.shape, np.float32))


def test_a_weak_neighbour_adds_only_a_weak_hyperedge():
    links = graph_links(4, np.array([[0, 1], [0, 2], [0, 3]]), np.array([5.0, 9, 0.01]))
    edges = strongest_contacts(links, 3)
    found = groups(edges)
    assert found[0, 1, 2] == pytest.approx(3 * 4.99)
    assert found[0, 1, 2, 3] == pytest.approx(4 * 0.01)


def test_a_path_holds_whole_profiles_of_its_level():
    contacts = contacts_of([[0, 0, 1, 1]] * 3, across=1, beside=0.8)
    fine, coarse = (set(groups(profile_paths(contacts, n, 2, 1, 0))) for n in (0.9, 0.7))
    assert fine == {(0, 2), (2, 4), (0, 2, 4), (1, 3), (3, 5), (1, 3, 5)}
    assert coarse == {(0, 1, 2, 3), (2, 3, 4, 5), (0, 1, 2, 3, 4, 5)}


def test_a_path_skips_a_section_that_nothing_leads_into():
    contacts = contacts_of([[0, 0, 1, 1], [0] * 4, [0, 0, 1, 1]], across=0, beside=0)
    straight, skipping = (groups(profile_paths(contacts, 0.9, 1, 1, n)) for n in (0, 0.5))
    assert max(straight.values()) < 0.01
    assert [skipping[0, 3], skipping[1, 4]] == pytest.approx([0.5, 0.5], abs=0.01)


def test_a_branch_joins_its_trunk_but_not_its_neighbour_or_the_background():
    ids = [[0, 1, 2, 3], [0, 0, 1, 2]]
    contacts = contacts_of(ids, across=0.9, beside=[0, 0.1, 0.1, 0.9])
    joined = contacts.joined(np.array([1, 2, 3, 0, 1, 3, 0]), 0.7)
    assert joined.tolist() == [1, 1, 2, 0, 1, 2, 0]


@pytest.mark.parametrize("candidates", [3, 8])
def test_pruned_diffusion_is_near_the_closed_form(candidates):
    rng = np.random.default_rng(0)
    chain = np.stack([np.arange(79), np.arange(1, 80)], axis=1)
    links = graph_links(81, chain, rng.uniform(0.1, 1, 79)) + sparse.diags_array(rng.random(81))
    seeds = sparse.csr_array((np.ones(8), (np.arange(3, 80, 10), rng.permutation(8) + 1)), (81, 9))
    labels, bits = PrunedDiffusion(links, 0.8, candidates).classify(seeds)
    exact_labels, exact_bits = Diffusion(links, 0.8).classify(seeds)
    assert labels.tolist() == exact_labels.tolist()
    assert bits == pytest.approx(exact_bits, abs=0.03)
    assert labels[80] == 0  # no seed reaches it


def test_an_object_begins_where_a_profile_is_not_linked_to_the_section_before():
    profiles = SectionPartition.of(np.array([[[0, 0, 1, 1]]] * 3))
    across = np.array([[[1, 1, 1, 1]], [[0.5, 0, 0.3, 0]], [[0, 0, 1, 1]]])
    assert first_profiles(profiles, across, 0.2).tolist() == [0, 1, 3, 4]


def test_seeds_come_one_from_each_group_of_like_superpixels():
    kinds = np.repeat(np.arange(4), [2, 9, 5, 20])
    pairs = np.argwhere(np.triu(kinds[:, None] == kinds, 1))
    weights = np.random.default_rng(0).uniform(0.6, 1, len(pairs))
    assert kinds[least_similar(graph_links(36, pairs, weights), 4)].tolist() == [0, 1, 2, 3]


@given(rngs)
def test_the_cut_between_two_labels_is_the_cheapest(rng):
    incidence = rng.random((8, 7)) < 0.3
    weights, free = rng.uniform(0.1, 1, 7), np.arange(8) > 1

    def cost(labels):
        return weights @ [len(set(labels[members])) > 1 for members in incidence.T]

    edges = Hyperedges(sparse.csr_array(incidence), weights)
    found = expand_labels(edges, np.array([0, 1, 0, 0, 0, 0, 0, 0]), free)
    every = (np.array([0, 1, *rest]) for rest in itertools.product([0, 1], repeat=6))
    assert found[:2].tolist() == [0, 1]
    assert cost(found) == pytest.approx(min(map(cost, every)))


@given(rngs)
def test_viterbi_finds_the_cheapest_loop(rng):
    costs = rng.random((5, 3))

    def cost(path):
        return costs[range(5), path].sum() + 0.2 * np.square(path - np.roll(path, 1)).sum()

    every = map(np.array, itertools.product(range(3), repeat=5))
    assert cost(closed_path(costs, 0.2)) == pytest.approx(min(map(cost, every)))


@pytest.mark.parametrize("radius", [11.5, 16.5])
def test_an_outline_moves_onto_the_edge(radius):
    distance = np.hypot(*(np.indices((48, 48)) - 24))
    moved = refine_section((distance < radius) * 3, np.exp(-np.square(distance - 14)), 4)
    assert (moved[distance < 13] == 3).all()
    assert not moved[distance > 15].any()
