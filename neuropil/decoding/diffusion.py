"""Spreading labels over a graph or a hypergraph (Zhou, Huang and Schoelkopf 2006)."""

import numpy as np
from scipy import sparse, special
from scipy.sparse.linalg import splu, spsolve

_COLUMNS = 64  # labels solved for at a time


def hypergraph_links(incidence: sparse.csr_array, weights: np.ndarray) -> sparse.csr_array:
    """Compute a hypergraph's (node, node) adjacency H W De^-1 H^T, whose rows sum to the degrees.

    `incidence` is H (node, hyperedge), and `weights` is the diagonal of W.
    """
    sizes = np.maximum(incidence.sum(axis=0), 1)
    return sparse.csr_array(incidence @ sparse.diags_array(weights / sizes) @ incidence.T)


def graph_links(nodes: int, edges: np.ndarray, weights: np.ndarray) -> sparse.csr_array:
    """Build the symmetric (node, node) adjacency matrix of (edge, 2) pairs and their weights."""
    links = sparse.csr_array((weights, tuple(edges.T)), (nodes, nodes))
    return links + links.T


class Diffusion:
    """Label propagation, F = (1 - zeta) (I - zeta Theta)^-1 Y, factorised once for any seeds Y.

    Theta is the (node, node) adjacency `links`, normalised symmetrically by the degrees. `zeta`
    lies between 0 and 1, and a higher one spreads labels further.
    """

    def __init__(self, links: sparse.csr_array, zeta: float) -> None:
        degrees = links.sum(axis=1, dtype=float)
        self.zeta, self.roots = zeta, np.sqrt(np.where(degrees > 0, degrees, 1))
        scale = sparse.diags_array(1 / self.roots)
        system = sparse.csc_array(sparse.eye_array(len(degrees)) - zeta * scale @ links @ scale)
        # It is positive definite, so the order that suits its pattern needs no pivoting.
        self._solve = splu(system, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve

    def __call__(self, seeds: np.ndarray) -> np.ndarray:
        """Diffuse the seeds Y into the scores F. Both are (node, label)."""
        return (1 - self.zeta) * self._solve(seeds)

    def classify(self, seeds: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
        """Diffuse (node, label) seeds, and return each node's best label and entropy in bits.

        Both are 0 for a node that no seed reaches.
        """
        labels = np.zeros(len(self.roots), np.int64)
        best, total, entropy = np.zeros((3, len(labels)))
        present = np.flatnonzero(seeds.sum(axis=0))
        for first in range(0, len(present), _COLUMNS):
            columns = present[first : first + _COLUMNS]
            scores = self(seeds[:, columns].toarray(order="F")).clip(min=0)
            highest = scores.max(axis=1)
            np.copyto(labels, columns[scores.argmax(axis=1)], where=highest > best)
            np.maximum(best, highest, out=best)
            total += scores.sum(axis=1)
            entropy += special.entr(scores).sum(axis=1)
        total[total == 0] = 1
        return labels, (entropy / total + np.log(total)).clip(min=0) / np.log(2)

    def interpolate(self, nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return a value for every node, by diffusing the given `values` from distinct `nodes`.

        Each seed's strength is solved for, so that the result has exactly its value there.
        """
        units = np.zeros((len(self.roots), len(nodes)), order="F")
        units[nodes, np.arange(len(nodes))] = 1
        spread = self(units) / self.roots[:, None]
        return spread @ np.linalg.solve(spread[nodes], values)


def interpolate_once(
    links: sparse.csr_array, nodes: np.ndarray, values: np.ndarray, zeta: float
) -> np.ndarray:
    """Interpolate as `Diffusion.interpolate` does, but by one solve for the free nodes.

    That is quicker if many nodes are given.
    """
    result, free = np.zeros(links.shape[0]), np.setdiff1d(np.arange(links.shape[0]), nodes)
    result[nodes], degrees = values, links.sum(axis=1)[free]
    if len(free):
        system = sparse.diags_array(np.where(degrees > 0, degrees, 1)) - zeta * links[free][:, free]
        result[free] = spsolve(system, zeta * links[free] @ result)
    return result
