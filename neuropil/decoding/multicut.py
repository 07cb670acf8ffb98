"""The partition of the region graph that best fits all its edges at once (Beier et al. 2017)."""

import bioimage_cpp as bic
import numpy as np
from scipy.special import logit

from neuropil.decoding.finite import check_finite
from neuropil.decoding.region_graph import RegionGraph


def multicut(graph: RegionGraph, threshold: float) -> np.ndarray:
    """Partition a region graph by a multicut, and return each node's cluster.

    Edges whose mean affinity is above `threshold` attract and the others repel, in proportion to
    their contact area. The solver is greedy additive contraction, followed by Kernighan-Lin.
    """
    if not len(graph.edges):
        return np.arange(graph.nodes)
    means = check_finite(graph.mean, "the region graph")
    odds = logit(means.clip(1e-3, 1 - 1e-3)) - logit(np.clip(threshold, 1e-4, 1 - 1e-4))
    library = bic.graph.multicut
    problem = library.MulticutObjective(
        bic.graph.UndirectedGraph.from_edges(graph.nodes, graph.edges.astype(np.uint64)),
        odds * graph.contact / graph.contact.max(),
    )
    solvers = [
        library.GreedyAdditiveMulticut(),
        library.KernighanLinMulticut(number_of_outer_iterations=2),
    ]
    return library.ChainedMulticutSolvers(solvers).optimize(problem)
