"""Scores of single sections, as in the ISBI 2012 challenge and Lee et al. 2015."""

from collections.abc import Sequence

import bioimage_cpp as bic
import numpy as np

from neuropil.metrics.borders import border_pixels
from neuropil.metrics.conventions import Conventions
from neuropil.metrics.overlaps import Overlaps, count_overlaps

_ISBI = Conventions(rand="isbi")
_LEVELS = 1000


class SectionTruth:
    """The true labels of one or more stacks, prepared for scoring many predictions in 2D.

    Each stack has (z, y, x) `labels`, and a boolean mask of the voxels that count, or None.
    """

    def __init__(self, labels: Sequence[np.ndarray], masks: Sequence[np.ndarray | None]) -> None:
        self.borders, self.masks = list(map(border_pixels, labels)), masks
        # A neuron may cross a section twice, and no 2D method can know that.
        self.profiles = [
            bic.segmentation.label(section).astype(np.uint32)
            for stack, mask in zip(labels, masks, strict=True)
            for section in (stack if mask is None else stack * mask)
        ]

    def rand(self, predictions: Sequence[np.ndarray]) -> dict[str, float]:
        """Score each stack's (z, y, x) ids, and return `rand_f`, `precision` and `recall`.

        Each is a mean over the sections that hold an object.
        """
        sections = (section for stack in predictions for section in stack)
        scores = [
            Overlaps.from_rows(count_overlaps(predicted, true), _ISBI).rand(true.size)
            for predicted, true in zip(sections, self.profiles, strict=True)
            if true.any()
        ]
        error, precision, recall = np.mean(scores, axis=0).tolist()
        return {"rand_f": 1 - error, "precision": precision, "recall": recall}

    def best_pixel_error(self, boundaries: Sequence[np.ndarray]) -> tuple[float, float]:
        """Return the lowest pixel error over all thresholds, and the threshold that gives it.

        `boundaries` are each stack's (z, y, x) probabilities. Values from the threshold up are
        borders.
        """
        counts = np.zeros((_LEVELS + 1, 2), np.int64)
        for stack, borders, mask in zip(boundaries, self.borders, self.masks, strict=True):
            for z, section in enumerate(stack):
                cells = (section * _LEVELS).astype(np.int32).clip(0, _LEVELS) * 2 + borders[z]
                counted = cells.ravel() if mask is None else cells[mask[z]]
                counts += np.bincount(counted, minlength=counts.size).reshape(-1, 2)
        interior_below, border_below = np.vstack([[0, 0], counts.cumsum(axis=0)]).T
        wrong = border_below + interior_below[-1] - interior_below
        return float(wrong.min() / counts.sum()), int(wrong.argmin()) / _LEVELS
