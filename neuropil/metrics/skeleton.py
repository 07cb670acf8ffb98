"""Scores against skeletons (Januszewski et al. 2016, section 4.3)."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchmetrics import Metric

from neuropil.annotations.skeletons import Skeletons
from neuropil.metrics.skeleton_edges import COUNTS, count_edges, scores_from


class SkeletonScores(Metric):
    """Edge accuracy, expected run length and SegEM counts. Each update is one whole volume."""

    full_state_update = False
    is_differentiable = False

    totals: Tensor

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.add_state("totals", torch.zeros(len(COUNTS), dtype=torch.float64), "sum")

    def update(self, segments: np.ndarray, skeletons: Skeletons) -> None:
        """Count one volume. `segments` is (node,): the predicted id at each skeleton node."""
        counts = count_edges(segments, skeletons)
        self.totals += self.totals.new_tensor([float(counts[name]) for name in COUNTS])

    def compute(self) -> dict[str, Tensor]:
        """Return the scores by name. Run lengths are nanometres; docs/metrics.md defines each."""
        return scores_from(dict(zip(COUNTS, self.totals.cpu(), strict=True)))
