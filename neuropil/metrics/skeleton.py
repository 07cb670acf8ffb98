"""Scores against skeletons (Januszewski et al. 2016, section 4.3)."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchmetrics import Metric

from neuropil.annotations.skeletons import Skeletons
from neuropil.volumes.graph import components

_SEGEM = ("segem_splits_k1", "segem_mergers_k1", "segem_splits_k2", "segem_mergers_k2")
_COUNTS = ("correct", "split", "merged", "omitted", "forgiven", "length", "runs", "best", *_SEGEM)


class SkeletonScores(Metric):
    """Edge accuracy, expected run length and SegEM counts. Each update is one whole volume."""

    full_state_update = False
    is_differentiable = False

    totals: Tensor

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.add_state("totals", torch.zeros(len(_COUNTS), dtype=torch.float64), "sum")

    def update(self, segments: np.ndarray, skeletons: Skeletons) -> None:
        """Count one volume. `segments` is (node,): the predicted id at each skeleton node."""
        counts = _count(segments, skeletons)
        self.totals += self.totals.new_tensor([float(counts[name]) for name in _COUNTS])

    def compute(self) -> dict[str, Tensor]:
        """Return the scores by name. Run lengths are nanometres; docs/metrics.md defines each."""
        n = dict(zip(_COUNTS, self.totals.cpu(), strict=True))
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


def _count(ids: np.ndarray, skeletons: Skeletons) -> dict[str, Any]:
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
