"""Rand, VI and CREMI scores that sum exactly over blocks, volumes and ranks."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from neuropil.metrics.conventions import Conventions
from neuropil.metrics.overlaps import Overlaps, count_overlaps, sum_equal_rows

Array = np.ndarray | Tensor


def as_arrays(*arrays: Array | None) -> list[Any]:
    """NumPy views of equally shaped arrays or tensors. None stays None."""
    result = [a.detach().cpu().numpy() if isinstance(a, Tensor) else a for a in arrays]
    if len(shapes := {a.shape for a in result if a is not None}) > 1:
        raise ValueError(f"Prediction, truth and mask must have one shape, not {sorted(shapes)}.")
    return result


class OverlapMetric(Metric):
    """Gathers a sparse contingency table. Scores are computed once, from the whole table."""

    full_state_update = False
    is_differentiable = False
    higher_is_better = False

    rows: list[Tensor]
    voxels: Tensor

    def __init__(self, conventions: Conventions | None = None, **options: Any) -> None:
        super().__init__(**options)
        self.conventions = conventions or Conventions()
        self.add_state("rows", [], dist_reduce_fx="cat")
        self.add_state("voxels", torch.tensor(0), dist_reduce_fx="sum")
        self.reset()

    def reset(self) -> None:
        super().reset()
        # A rank that saw nothing must still send rows of the right type and width.
        self.rows = [torch.empty((0, 4), dtype=torch.int64, device=self.device)]

    def update(
        self, prediction: Array, truth: Array, mask: Array | None = None, volume: int = 0
    ) -> None:
        """Count a block, where `mask` is true. Equal ids are one object within one `volume`."""
        prediction, truth, mask = as_arrays(prediction, truth, mask)
        table = count_overlaps(prediction, truth, None if mask is None else mask != 0)
        self.rows.append(self._as_state(np.insert(table, 0, volume, axis=1)))
        self.voxels += truth.size
        if sum(map(len, self.rows[1:])) > max(len(self.rows[0]), 2**16):
            self.rows = [self._as_state(sum_equal_rows(self._table()))]

    def _as_state(self, table: np.ndarray) -> Tensor:
        return torch.from_numpy(table.view(np.int64)).to(self.device)  # no backend sends uint64

    def _table(self) -> np.ndarray:
        return dim_zero_cat(self.rows).cpu().numpy().view(np.uint64)

    def _scores(self, *names: str) -> dict[str, Tensor]:
        overlaps = Overlaps.from_rows(self._table(), self.conventions)
        scores = overlap_scores(overlaps, int(self.voxels))
        return {name: torch.tensor(scores[name], dtype=torch.float64) for name in names or scores}


def overlap_scores(overlaps: Overlaps, total_voxels: int) -> dict[str, float]:
    """Every score that follows from a contingency table, by name."""
    error, precision, recall = overlaps.rand(total_voxels)
    split, merge = overlaps.variation_of_information()
    return {
        "adapted_rand_error": error,
        "rand_precision": precision,
        "rand_recall": recall,
        "voi": split + merge,
        "voi_split": split,
        "voi_merge": merge,
        "cremi_score": math.sqrt(abs((split + merge) * error)),
    }


class AdaptedRandError(OverlapMetric):
    """1 - F of the Rand precision, which falls with mergers, and recall, with splits."""

    def compute(self) -> dict[str, Tensor]:
        return self._scores("adapted_rand_error", "rand_precision", "rand_recall")


class VariationOfInformation(OverlapMetric):
    """H(prediction | truth), the split part, plus H(truth | prediction), in bits."""

    def compute(self) -> dict[str, Tensor]:
        return self._scores("voi", "voi_split", "voi_merge")


class CremiScore(OverlapMetric):
    """The geometric mean of VI and adapted Rand error."""

    def compute(self) -> Tensor:
        return self._scores()["cremi_score"]


class SegmentationScores(OverlapMetric):
    """All of the above from one count."""

    def compute(self) -> dict[str, Tensor]:
        return self._scores()
