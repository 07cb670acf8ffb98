"""Rand, VI and CREMI scores that sum exactly over blocks, volumes and ranks."""

import itertools
import math
import warnings
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from neuropil.metrics.conventions import Conventions
from neuropil.metrics.overlaps import Overlaps, count_overlaps, overlap_scores, sum_equal_rows

Array = np.ndarray | Tensor

_RAND = ("adapted_rand_error", "rand_precision", "rand_recall")
_VOI = ("voi", "voi_split", "voi_merge")

# Not a metric's state, since `forward` resets that for each batch, and a collection shares it.
_sample_numbers = itertools.count(1)


def as_arrays(*arrays: Array | None) -> list[Any]:
    """Convert equally shaped arrays or tensors to NumPy. None stays None."""
    result = [_as_numpy(a) if isinstance(a, Tensor) else a for a in arrays]
    if len(shapes := {a.shape for a in result if a is not None}) > 1:
        raise ValueError(f"Prediction, truth and mask must have one shape, not {sorted(shapes)}.")
    return result


def _as_numpy(tensor: Tensor) -> np.ndarray:
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).detach().cpu().numpy()


def _new_volume() -> int:
    """Return a number that no other sample has, on any rank. Negative ones are not the user's."""
    number = next(_sample_numbers)
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        number = number * torch.distributed.get_world_size() + torch.distributed.get_rank()
    return -number


class OverlapMetric(Metric):
    """The base of metrics that accumulate a sparse contingency table, and score it as a whole.

    Args:
        conventions: the choices on which published scores differ.
        score: one of `names`. The metric then gives that scalar and not a dict, as
            `LightningModule.log` needs.
        independent_samples: if true, each (z, y, x) sample of each update has its own ids. If
            false, equal ids are one object within a `volume`. None is false, with a warning if a
            batch comes without `volume`.
        options: those of `torchmetrics.Metric`.
    """

    names: ClassVar[tuple[str, ...]] = (*_RAND, *_VOI, "cremi_score")

    full_state_update = False
    is_differentiable = False
    higher_is_better = False

    rows: list[Tensor]
    voxels: Tensor

    def __init__(
        self,
        conventions: Conventions | None = None,
        *,
        score: str | None = None,
        independent_samples: bool | None = None,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        if score not in (None, *self.names):
            raise ValueError(f"{type(self).__name__} has no {score}. Choose from {self.names}.")
        if score in ("rand_precision", "rand_recall"):
            vars(self)["higher_is_better"] = True  # Metric refuses to set it
        self.conventions = conventions or Conventions()
        self.score, self.independent_samples = score, independent_samples
        self.add_state("rows", [], dist_reduce_fx="cat")
        self.add_state("voxels", torch.tensor(0), dist_reduce_fx="sum")
        self.reset()

    def reset(self) -> None:
        """Forget all that was counted."""
        super().reset()
        # A rank that saw nothing must still send rows of the right type and width.
        self.rows = [torch.empty((0, 4), dtype=torch.int64, device=self.device)]

    def update(
        self,
        prediction: Array,
        truth: Array,
        mask: Array | None = None,
        volume: int | Sequence[int] | Array = 0,
    ) -> None:
        """Count a block or a batch.

        Args:
            prediction: integer ids, (z, y, x) or (n, z, y, x).
            truth: true ids of the same shape.
            mask: of that shape too. Only voxels where it is not 0 count.
            volume: the number, from 0, of the volume that the voxels are from, or (n,) numbers,
                one for each sample. Equal ids are one object only within one volume.
        """
        prediction, truth, mask = as_arrays(prediction, truth, mask)
        for number, index in self._parts(truth.shape, volume):
            counted = None if mask is None else mask[index] != 0
            table = count_overlaps(prediction[index], truth[index], counted).view(np.int64)
            self.rows.append(self._as_state(np.insert(table, 0, number, axis=1)))
        self.voxels += truth.size
        if sum(map(len, self.rows[1:])) > max(len(self.rows[0]), 2**16):
            self.rows = [self._as_state(sum_equal_rows(self._table()))]

    def _parts(self, shape: tuple[int, ...], volume: Any) -> list[tuple[int, Any]]:
        """Return the volume number and the index of each part of an update that has its own."""
        numbers = _as_numpy(volume) if isinstance(volume, Tensor) else np.asarray(volume)
        named = bool(numbers.ndim or numbers)
        if self.independent_samples:
            if named:
                raise ValueError("Give volume= or independent_samples=True, not both.")
            return [(_new_volume(), index) for index in np.ndindex(shape[:-3])]
        if numbers.ndim:
            if numbers.shape != shape[:1]:
                raise ValueError(f"Give one volume number for each of the {shape[0]} samples.")
            return [(int(number), index) for index, number in enumerate(numbers)]
        if self.independent_samples is None and not named and math.prod(shape[:-3]) > 1:
            warnings.warn(
                "Equal ids in different samples of this batch count as one object. Pass "
                f"independent_samples=True to {type(self).__name__} if they are not, or False.",
                stacklevel=2,
            )
        return [(int(numbers), ...)]

    def _as_state(self, table: np.ndarray) -> Tensor:
        return torch.from_numpy(table.view(np.int64)).to(self.device)  # no backend sends uint64

    def _table(self) -> np.ndarray:
        return dim_zero_cat(self.rows).cpu().numpy().view(np.uint64)

    def _scores(self, *names: str) -> dict[str, Tensor]:
        overlaps = Overlaps.from_rows(self._table(), self.conventions)
        scores = overlap_scores(overlaps, int(self.voxels))
        return {name: torch.tensor(scores[name], dtype=torch.float64) for name in names or scores}

    def compute(self) -> Any:
        """Return the scores of all that was counted: a dict of scalars, or the chosen `score`."""
        scores = self._scores(*self.names)
        return scores[self.score] if self.score else scores


class AdaptedRandError(OverlapMetric):
    """The adapted Rand error: 1 minus the harmonic mean of Rand precision and recall.

    Precision falls with mergers, and recall with splits. `OverlapMetric` has the arguments.
    """

    names = _RAND


class VariationOfInformation(OverlapMetric):
    """The variation of information in bits: H(prediction | truth) + H(truth | prediction).

    The first term is `voi_split`, and the second `voi_merge`. `OverlapMetric` has the arguments.
    """

    names = _VOI


class CremiScore(OverlapMetric):
    """The CREMI score: the geometric mean of VI and the adapted Rand error."""

    names = ("cremi_score",)

    def compute(self) -> Tensor:
        """Return the score of all that was counted, as a scalar."""
        return self._scores()["cremi_score"]


class SegmentationScores(OverlapMetric):
    """The Rand, VI and CREMI scores from one count. `OverlapMetric` has the arguments."""
