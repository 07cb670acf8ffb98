"""The share of pixels that are wrongly called border or interior."""

from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from neuropil.metrics.borders import border_pixels
from neuropil.metrics.segmentation import Array, as_arrays


class PixelError(Metric):
    """The fraction of pixels on which a border map and the true borders disagree.

    Args:
        threshold: predicted values above this are borders.
        from_labels: if true, both inputs are (..., y, x) ids, whose `border_pixels` are compared.
        options: those of `torchmetrics.Metric`.
    """

    full_state_update = False
    is_differentiable = False
    higher_is_better = False

    wrong: Tensor
    pixels: Tensor

    def __init__(
        self, threshold: float = 0.5, *, from_labels: bool = False, **options: Any
    ) -> None:
        super().__init__(**options)
        self.threshold, self.from_labels = threshold, from_labels
        self.add_state("wrong", torch.tensor(0), dist_reduce_fx="sum")
        self.add_state("pixels", torch.tensor(0), dist_reduce_fx="sum")

    def update(self, prediction: Array, truth: Array, mask: Array | None = None) -> None:
        """Count the pixels where `mask` is not 0. All three have one shape, such as (n, z, y, x).

        `prediction` is binary or holds probabilities, and `truth` is not 0 on borders.
        """
        predicted, true, counted = as_arrays(prediction, truth, mask)
        if self.from_labels:
            predicted, true = (
                border_pixels(ids.reshape(-1, *ids.shape[-2:])).reshape(ids.shape)
                for ids in (predicted, true)
            )
        wrong = (predicted > self.threshold) != (true != 0)
        wrong = wrong if counted is None else wrong[counted != 0]
        self.wrong += int(wrong.sum())
        self.pixels += wrong.size

    def compute(self) -> Tensor:
        """Return the fraction of all counted pixels that were wrong, as a scalar."""
        return self.wrong.cpu().double() / self.pixels.cpu()
