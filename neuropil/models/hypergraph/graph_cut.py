"""The paper's comparison: the P^n Potts model, minimised by alpha-expansion (Kohli et al. 2007)."""

import numpy as np
from scipy import sparse

from neuropil.models.hypergraph.hyperedges import Hyperedges

_UNCUT = 2**29  # SciPy's capacities are 32-bit integers


def expand_labels(hyperedges: Hyperedges, labels: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Relabel the `free` nodes by one pass of alpha-expansion, and return all labels.

    `labels` and the boolean `free` are (node,). A hyperedge costs its weight unless all its nodes
    agree. Each label takes one minimum cut, so the time grows with their number.
    """
    labels = labels.copy()
    for label in np.unique(labels):
        labels[_expansion(hyperedges, labels, free, label)] = label
    return labels


def _expansion(
    hyperedges: Hyperedges, labels: np.ndarray, free: np.ndarray, label: int
) -> np.ndarray:
    """The nodes that best take `label`: those on the source's side of the cut.

    Each hyperedge gets a vertex that pays unless all its nodes switch. One whose nodes agree on
    another label gets a second, which pays unless none does.
    """
    node, edge = hyperedges.incidence.tocoo().coords
    nodes, edges = hyperedges.incidence.shape
    costs = np.ceil(hyperedges.weights * (_UNCUT / 4 / (hyperedges.weights.sum() + 1e-12)))
    some = np.zeros(edges, labels.dtype)
    some[edge] = labels[node]
    agreed = (np.bincount(edge, labels[node] != some[edge], edges) == 0) & (some != label)
    other, held = labels[node] != label, np.flatnonzero(~free)
    every, none = nodes + np.arange(edges), nodes + edges + np.arange(edges)
    source, sink = nodes + 2 * edges, nodes + 2 * edges + 1
    arcs = [
        (source, every, costs),
        (every[edge[other]], node[other], _UNCUT),
        (node[agreed[edge]], none[edge[agreed[edge]]], _UNCUT),
        (none[agreed], sink, costs[agreed]),
        (held, sink, _UNCUT),
    ]
    tail, head, capacity = np.hstack([np.broadcast_arrays(*each) for each in arcs]).astype(np.int32)
    graph = sparse.csr_array((capacity, (tail, head)), (sink + 1, sink + 1))
    residual = graph - sparse.csgraph.maximum_flow(graph, source, sink).flow
    reached = sparse.csgraph.breadth_first_order(residual > 0, source, return_predecessors=False)
    return reached[reached < nodes]
