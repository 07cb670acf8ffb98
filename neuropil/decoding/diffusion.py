"""Spreading labels over a graph or a hypergraph (Zhou, Huang and Schoelkopf 2006)."""

import numpy as np
from scipy import sparse, special
from scipy.sparse.linalg import splu, spsolve

_COLUMNS = 64  # labels solved for at a time


def hypergraph_links(incidence: sparse.csr_array, weights: np.ndarray) -> sparse.csr_array:
    """H W De^-1 H^T, of H (node, hyperedge). Its rows sum to the nodes' degrees."""
    sizes = np.maximum(incidence.sum(axis=0), 1)
    return sparse.csr_array(incidence @ sparse.diags_array(weights / sizes) @ incidence.T)


def graph_links(nodes: int, edges: np.ndarray, weights: np.ndarray) -> sparse.csr_array:
    """The symmetric matrix of (edge, 2) pairs of nodes."""
    links = sparse.csr_array((weights, tuple(edges.T)), (nodes, nodes))
    return links + links.T


class Diffusion:
    """F = (1 - zeta) (I - zeta Theta)^-1 Y, factorised once for any number of seeds Y."""

    def __init__(self, links: sparse.csr_array, zeta: float) -> None:
        degrees = links.sum(axis=1, dtype=float)
        self.zeta, self.roots = zeta, np.sqrt(np.where(degrees > 0, degrees, 1))
        scale = sparse.diags_array(1 / self.roots)
        system = sparse.csc_array(sparse.eye_array(len(degrees)) - zeta * scale @ links @ scale)
        # It is positive definite, so the order that suits its pattern needs no pivoting.
        self._solve = splu(system, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve

    def __call__(self, seeds: np.ndarray) -> np.ndarray:
        """F of Y, both (node, label)."""
        return (1 - self.zeta) * self._solve(seeds)

    def classify(self, seeds: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
        """Each node's label, and the entropy of its row of F in bits. Both are 0 out of reach."""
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
        """The diffusion of seeds at distinct `nodes`, each just so strong that it has its value."""
        units = np.zeros((len(self.roots), len(nodes)), order="F")
        units[nodes, np.arange(len(nodes))] = 1
        spread = self(units) / self.roots[:, None]
        return spread @ np.linalg.solve(spread[nodes], values)


def interpolate_once(
    links: sparse.csr_array, nodes: np.ndarray, values: np.ndarray, zeta: float
) -> np.ndarray:
    """As `Diffusion.interpolate`, by a solve for the other nodes: quicker if many are given."""
    result, free = np.zeros(links.shape[0]), np.setdiff1d(np.arange(links.shape[0]), nodes)
    result[nodes], degrees = values, links.sum(axis=1)[free]
    if len(free):
        system = sparse.diags_array(np.where(degrees > 0, degrees, 1)) - zeta * links[free][:, free]
        result[free] = spsolve(system, zeta * links[free] @ result)
    return result
