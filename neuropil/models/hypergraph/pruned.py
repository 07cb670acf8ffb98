"""Diffusion in which each node keeps only its best few labels, so that more labels cost nothing."""

import numba
import numpy as np
from scipy import sparse, special

_TOLERANCE = 0.01  # the relative growth of a node's scores below which it has settled
_SWEEPS = 200


class PrunedDiffusion:
    """An approximation of `Diffusion` by symmetric Gauss-Seidel sweeps over the nodes.

    The exact solve takes time in proportion to nodes times labels, and both grow with the volume.
    Here each node keeps the scores of at most `candidates` labels.
    """

    def __init__(self, links: sparse.csr_array, zeta: float, candidates: int) -> None:
        degrees = links.sum(axis=1, dtype=float)
        scale = sparse.diags_array(1 / np.sqrt(np.where(degrees > 0, degrees, 1)))
        theta = sparse.csr_array(zeta * scale @ links @ scale)
        own = theta.diagonal()
        rows = sparse.diags_array(1 / (1 - own))
        self._others = sparse.csr_array(rows @ (theta - sparse.diags_array(own)))
        self._sources, self._candidates = (1 - zeta) * rows, candidates

    def __call__(self, seeds: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
        """Diffuse (node, label) seeds, and return each node's labels and their scores.

        Both are (node, candidate), with the best first. A place that is not taken has score 0.
        """
        others, sources = self._others, sparse.csr_array(self._sources @ seeds)
        return _sweep(
            (others.indptr, others.indices, others.data),
            (sources.indptr, sources.indices, sources.data),
            seeds.shape[1],
            self._candidates,
        )

    def classify(self, seeds: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
        """Return each node's best label and entropy in bits, or 0 if no seed reaches it."""
        labels, scores = self(seeds)
        total = scores.sum(axis=1, keepdims=True)
        shares = scores / np.where(total > 0, total, 1)
        return labels[:, 0], special.entr(shares).sum(axis=1) / np.log(2)


@numba.njit(cache=True)
def _sweep(
    others: tuple[np.ndarray, ...], sources: tuple[np.ndarray, ...], count: int, candidates: int
) -> tuple[np.ndarray, np.ndarray]:
    """Solve F = others F + sources, where both are the three arrays of a CSR matrix."""
    (starts, neighbours, weights), (seed_starts, seed_labels, seed_scores) = others, sources
    nodes = len(starts) - 1
    labels, scores = np.zeros((nodes, candidates), np.int64), np.zeros((nodes, candidates))
    sums, seen, stale = np.zeros(count), np.zeros(count, np.int64), np.ones(nodes, np.bool_)
    for sweep in range(_SWEEPS):
        for node in range(nodes) if sweep % 2 == 0 else range(nodes - 1, -1, -1):
            if not stale[node]:
                continue
            stale[node], found = False, 0
            for entry in range(seed_starts[node], seed_starts[node + 1]):
                if seed_scores[entry] > 0:
                    seen[found], sums[seed_labels[entry]] = seed_labels[entry], seed_scores[entry]
                    found += 1
            for entry in range(starts[node], starts[node + 1]):
                for place in range(candidates):
                    label = labels[neighbours[entry], place]
                    score = weights[entry] * scores[neighbours[entry], place]
                    if score <= 0:
                        break
                    if sums[label] == 0:
                        seen[found] = label
                        found += 1
                    sums[label] += score
            before, scores[node] = scores[node].sum(), 0
            for label in seen[:found]:
                _insert(labels[node], scores[node], label, sums[label])
                sums[label] = 0
            if scores[node].sum() > (1 + _TOLERANCE) * before:
                stale[neighbours[starts[node] : starts[node + 1]]] = True
        if not stale.any():
            break
    return labels, scores


@numba.njit(cache=True, inline="always")
def _insert(labels: np.ndarray, scores: np.ndarray, label: int, score: float) -> None:
    """Put a label into its place among those with falling scores, if it has one."""
    for place in range(len(scores)):
        if score > scores[place]:
            labels[place], label = label, labels[place]
            scores[place], score = score, scores[place]
