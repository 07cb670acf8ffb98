"""The contingency table of two segmentations, and the scores that follow from it."""

import math
from dataclasses import dataclass

import numpy as np

from neuropil.metrics.conventions import Conventions


def count_overlaps(
    prediction: np.ndarray, truth: np.ndarray, mask: np.ndarray | None = None
) -> np.ndarray:
    """Count the sparse contingency table of two label arrays of one shape.

    Only voxels where the boolean `mask` is true count.

    Returns:
        Sorted uint64 rows of (true id, predicted id, voxels).
    """
    prediction, truth = prediction.ravel(), truth.ravel()
    if mask is not None:
        prediction, truth = prediction[mask.ravel()], truth[mask.ravel()]
    if not truth.size:
        return np.empty((0, 3), np.uint64)
    # Neighbouring voxels mostly agree, so there are far fewer runs to sort than voxels.
    changes = (truth[1:] != truth[:-1]) | (prediction[1:] != prediction[:-1])
    starts = np.append(0, np.flatnonzero(changes) + 1)
    runs = [truth[starts], prediction[starts], np.diff(starts, append=truth.size)]
    return sum_equal_rows(np.stack([column.astype(np.uint64) for column in runs], axis=1))


def sum_equal_rows(rows: np.ndarray) -> np.ndarray:
    """Add up the last column over rows that agree in all the others."""
    if not len(rows):
        return rows
    rows = rows[np.lexsort(rows[:, -2::-1].T)]
    starts = np.append(0, np.flatnonzero((rows[1:, :-1] != rows[:-1, :-1]).any(axis=1)) + 1)
    summed = rows[starts]
    summed[:, -1] = np.add.reduceat(rows[:, -1], starts)
    return summed


@dataclass(frozen=True)
class Overlaps:
    """A contingency table, with one entry for each true object and segment that overlap.

    `object_size` and `segment_size` are the voxels of each entry's whole object and segment.
    """

    truth: np.ndarray
    prediction: np.ndarray
    voxels: np.ndarray
    object_size: np.ndarray
    segment_size: np.ndarray
    conventions: Conventions

    @classmethod
    def from_rows(cls, rows: np.ndarray, conventions: Conventions) -> "Overlaps":
        """Build the table from rows of (volume, true id, predicted id, voxels).

        The first column may be left out. Rows that the conventions ignore are dropped.
        """
        rows = sum_equal_rows(rows)
        if conventions.ignore_truth_zero:
            rows = rows[rows[:, -3] != 0]
        if conventions.predicted_zero == "ignored":
            rows = rows[rows[:, -2] != 0]
        voxels = rows[:, -1].astype(np.float64)

        def sizes(ids: np.ndarray) -> np.ndarray:
            group = np.unique(ids, return_inverse=True)[1]
            if rows.shape[1] == 4:
                group = np.unique(group + len(ids) * rows[:, 0].astype(int), return_inverse=True)[1]
            return np.bincount(group, voxels)[group]

        truth, prediction = rows[:, -3], rows[:, -2]
        return cls(truth, prediction, voxels, sizes(truth), sizes(prediction), conventions)

    def rand(self, total_voxels: float) -> tuple[float, float, float]:
        """Compute the adapted Rand error, precision and recall, or NaN if no pair counts.

        `total_voxels` includes those left out. Only the SNEMI3D script's variant needs it.
        """
        variant, counts = self.conventions.rand, self.voxels
        singles = (self.prediction == 0) & (variant in ("snemi3d", "isbi"))
        extra = counts[singles].sum() / (max(total_voxels, 1) if variant == "snemi3d" else 1)
        self_pairs = counts.sum() if variant == "skimage" else 0.0
        in_both = (counts**2)[~singles].sum() + extra - self_pairs
        predicted = (counts * self.segment_size)[~singles].sum() + extra - self_pairs
        true = (counts * self.object_size).sum() - self_pairs
        f_score = _ratio(2 * in_both, predicted + true)
        return 1 - f_score, _ratio(in_both, predicted), _ratio(in_both, true)

    def information(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the bits that each entry adds to VI split and to VI merge."""
        singles = (self.prediction == 0) & (self.conventions.predicted_zero == "singletons")
        share, piece = self.voxels / self.voxels.sum(), np.where(singles, 1, self.voxels)
        segment_size = np.where(singles, 1, self.segment_size)
        return share * np.log2(self.object_size / piece), share * np.log2(segment_size / piece)

    def variation_of_information(self) -> tuple[float, float]:
        """Compute VI split and VI merge in bits, or NaN if no voxel counts."""
        if not self.voxels.size:
            return np.nan, np.nan
        split, merge = self.information()
        return float(split.sum()), float(merge.sum())


def overlap_scores(overlaps: Overlaps, total_voxels: int) -> dict[str, float]:
    """Compute the Rand, VI (in bits) and CREMI scores of a contingency table, by name."""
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


def _ratio(numerator: float, denominator: float) -> float:
    return float(numerator / denominator) if denominator else np.nan
