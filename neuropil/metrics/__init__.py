"""Segmentation scores, as torchmetrics classes.

Each is imported on first use, so that scoring files does not wait for PyTorch.
"""

import importlib
from typing import TYPE_CHECKING, Any

from neuropil.metrics.conventions import Conventions

if TYPE_CHECKING:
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

_MODULES = {"PixelError": "pixel_error", "SkeletonScores": "skeleton"}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = importlib.import_module(f"{__name__}.{_MODULES.get(name, 'segmentation')}")
    return getattr(module, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
