import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats

from neuropil.decoding.diffusion import Diffusion, graph_links, hypergraph_links, interpolate_once


def test_five_nodes_give_the_values_worked_by_hand():
    incidence = sparse.csr_array([[1, 0, 0], [1, 1, 0], [1, 1, 0], [0, 1, 1], [0, 0, 1]])
    diffusion = Diffusion(hypergraph_links(incidence, np.array([1, 0.5, 2])), zeta=0.9)
    seeds = np.eye(5)[:, [0, 4]]
    expected = [[0.2741, 0.1876, 0.1876, 0.1018, 0.0745], [0.0745, 0.1065, 0.1065, 0.3141, 0.4117]]
    assert pytest.approx(np.array(expected), abs=1e-4) == diffusion(seeds).T
    labels, entropy = diffusion.classify(sparse.csr_array(seeds))
    assert labels.tolist() == [0, 0, 0, 1, 1]
    assert entropy == pytest.approx([0.748, 0.944, 0.944, 0.803, 0.618], abs=1e-3)


def random_links(rng, nodes):
    ring = np.stack([np.arange(nodes), np.roll(np.arange(nodes), 1)], axis=1)
    edges = np.concatenate([ring, rng.integers(nodes, size=(nodes, 2))])
    return graph_links(nodes, edges, rng.uniform(0.1, 1, len(edges)))


def test_more_labels_than_one_solve_holds_agree_with_the_iteration():
    links = random_links(np.random.default_rng(0), 200)
    theta = links.toarray() / np.sqrt(np.outer(links.sum(axis=0), links.sum(axis=0)))
    scores = seeds = np.eye(200)[:, :150]
    for _ in range(200):
        scores = 0.8 * theta @ scores + 0.2 * seeds
    labels, entropy = Diffusion(links, 0.8).classify(sparse.csr_array(seeds))
    assert (labels == scores.argmax(axis=1)).all()
    assert entropy == pytest.approx(stats.entropy(scores, base=2, axis=1))


def test_a_node_out_of_reach_has_no_label():
    diffusion = Diffusion(graph_links(3, np.array([[0, 1]]), np.ones(1)), 0.9)
    labels, entropy = diffusion.classify(sparse.csr_array([[0, 1.0], [0, 0], [0, 0]]))
    assert labels.tolist() == [1, 1, 0]
    assert entropy == pytest.approx([0, 0, 0])


@given(st.integers(0, 1000))
def test_interpolation_keeps_the_given_values_and_is_harmonic_between(seed):
    rng = np.random.default_rng(seed)
    links, nodes, values = random_links(rng, 30), rng.permutation(30)[:4], rng.normal(size=4)
    found = Diffusion(links, 1 - 1e-9).interpolate(nodes, values)
    expected = links @ found / links.sum(axis=1)
    expected[nodes] = values
    assert found == pytest.approx(expected, abs=1e-5)
    assert interpolate_once(links, nodes, values, 1 - 1e-9) == pytest.approx(found, abs=1e-5)
