"""The share of pixels that are wrongly called border or interior."""

from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from neuropil.metrics.segmentation import Array, as_arrays


class PixelError(Metric):
    """Compares a border map, binary or of probabilities, with the true border pixels."""

    full_state_update = False
    is_differentiable = False
    higher_is_better = False

    wrong: Tensor
    pixels: Tensor

    def __init__(self, threshold: float = 0.5, **options: Any) -> None:
        super().__init__(**options)
        self.threshold = threshold
        self.add_state("wrong", torch.tensor(0), dist_reduce_fx="sum")
        self.add_state("pixels", torch.tensor(0), dist_reduce_fx="sum")

    def update(self, prediction: Array, truth: Array, mask: Array | None = None) -> None:
        predicted, true, counted = as_arrays(prediction, truth, mask)
        wrong = (predicted > self.threshold) != (true != 0)
        wrong = wrong if counted is None else wrong[counted != 0]
        self.wrong += int(wrong.sum())
        self.pixels += wrong.size

    def compute(self) -> Tensor:
        return self.wrong.cpu().double() / self.pixels.cpu()
