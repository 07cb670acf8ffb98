"""Counting the edges of skeletons that a segmentation gets right, and the scores that follow."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from neuropil.annotations.skeletons import Skeletons
from neuropil.volumes.graph import components

_SEGEM = ("segem_splits_k1", "segem_mergers_k1", "segem_splits_k2", "segem_mergers_k2")
COUNTS = ("correct", "split", "merged", "omitted", "forgiven", "length", "runs", "best", *_SEGEM)


def skeleton_scores(segments: np.ndarray, skeletons: Skeletons) -> dict[str, float]:
    """Score one volume. `segments` is (node,): the predicted id at each skeleton node."""
    counts = {name: np.float64(n) for name, n in count_edges(segments, skeletons).items()}
    with np.errstate(invalid="ignore", divide="ignore"):
        return {name: float(value) for name, value in scores_from(counts).items()}


def scores_from(n: Mapping[str, Any]) -> dict[str, Any]:
    """Turn the `COUNTS`, as NumPy floats or tensors, into the scores. docs/metrics.md has them."""
    edges = n["correct"] + n["split"] + n["merged"] + n["omitted"]
    return {
        "edge_accuracy": (n["correct"] + n["forgiven"]) / edges,
        "edge_accuracy_raw": n["correct"] / edges,
        "edges_split": n["split"] / edges,
        "edges_merged": n["merged"] / edges,
        "edges_omitted": (n["omitted"] - n["forgiven"]) / edges,
        "edges_omitted_raw": n["omitted"] / edges,
        "edges": edges,
        "expected_run_length": n["runs"] / n["length"],
        "max_run_length": n["best"] / n["length"],
        **{name: n[name] for name in _SEGEM},
    }


def count_edges(ids: np.ndarray, skeletons: Skeletons) -> dict[str, Any]:
    """Give the `COUNTS` of one volume, from the predicted id at each skeleton node."""
    segment = np.unique(np.append(ids, ids.dtype.type(0)), return_inverse=True)[1][:-1]
    owner = np.unique(skeletons.owners, return_inverse=True)[1]
    pairs, pair, shared = np.unique(
        np.stack([owner, segment], axis=1), axis=0, return_inverse=True, return_counts=True
    )
    (a, b), lengths = skeletons.edges.T, skeletons.lengths
    omitted = (segment[a] == 0) | (segment[b] == 0)
    split = ~omitted & (segment[a] != segment[b])
    merged = ~omitted & ~split & (np.bincount(pairs[:, 1])[segment[a]] > 1)
    correct = ~(omitted | split | merged)
    counts = {
        "correct": correct.sum(),
        "split": split.sum(),
        "merged": merged.sum(),
        "omitted": omitted.sum(),
        "forgiven": (omitted & _forgivable(segment, skeletons.edges)).sum(),
        "length": lengths.sum(),
        "runs": np.square(np.bincount(pair[a][correct], lengths[correct])).sum(),
        "best": np.square(np.bincount(owner[a], lengths)).sum(),
    }
    for k in (1, 2):
        matches = pairs[(shared >= k) & (pairs[:, 1] != 0)]
        counts[f"segem_splits_k{k}"] = len(matches) - len(np.unique(matches[:, 0]))
        counts[f"segem_mergers_k{k}"] = len(matches) - len(np.unique(matches[:, 1]))
    return counts


def _forgivable(segment: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Edges that end in a leaf, or belong to a gap with the same segment on two of its sides."""
    count, unlabelled = len(segment), segment[edges] == 0
    if not len(edges):
        return np.zeros(0, bool)
    gaps = components(count, edges[unlabelled.all(axis=1)])
    inner, outer = np.where(unlabelled[:, :1], edges, edges[:, ::-1]).T  # the unlabelled end first
    shores = np.unique(np.stack([gaps[inner], outer], axis=1)[unlabelled.sum(axis=1) == 1], axis=0)
    shores[:, 1] = segment[shores[:, 1]]
    sides, times = np.unique(shores, axis=0, return_counts=True)
    leaves = np.bincount(edges.ravel(), minlength=count) == 1
    return leaves[edges].any(axis=1) | np.isin(gaps[inner], sides[times > 1, 0])
