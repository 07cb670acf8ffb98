"""Segmentation scores, as torchmetrics classes."""

from neuropil.metrics.conventions import Conventions
from neuropil.metrics.pixel_error import PixelError
from neuropil.metrics.segmentation import (
    AdaptedRandError,
    CremiScore,
    SegmentationScores,
    VariationOfInformation,
)
from neuropil.metrics.skeleton import SkeletonScores

__all__ = [
    "AdaptedRandError",
    "Conventions",
    "CremiScore",
    "PixelError",
    "SegmentationScores",
    "SkeletonScores",
    "VariationOfInformation",
]
