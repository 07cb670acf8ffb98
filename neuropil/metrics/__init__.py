"""Segmentation scores, as torchmetrics classes."""

from neuropil.metrics.conventions import Conventions
from neuropil.metrics.pixel_error import PixelError
from neuropil.metrics.segmentation import (
    AdaptedRandError,
    CremiScore,
    SegmentationScores,
    VariationOfInformation,
)

__all__ = [
    "AdaptedRandError",
    "Conventions",
    "CremiScore",
    "PixelError",
    "SegmentationScores",
    "VariationOfInformation",
]
