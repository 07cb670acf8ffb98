"""Losses, as functions and as modules that `model.recipe.loss` can name."""

from neuropil.losses.modules import (
    CrossEntropy,
    Malis,
    MatchedSoftIoU,
    RebalancedCrossEntropy,
    SoftmaxCrossEntropy,
    WeightedSum,
)

__all__ = [
    "CrossEntropy",
    "Malis",
    "MatchedSoftIoU",
    "RebalancedCrossEntropy",
    "SoftmaxCrossEntropy",
    "WeightedSum",
]
