"""Lazy volumes that are computed from others."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from neuropil.errors import UserError
from neuropil.volumes.geometry import Box, Shape, as_shape
from neuropil.volumes.volume import Volume


@dataclass(frozen=True)
class _Transformed:
    source: Volume
    function: Callable[[np.ndarray], np.ndarray]
    dtype: np.dtype

    @property
    def shape(self) -> Shape:
        return self.source.shape

    def __getitem__(self, spans: tuple[slice, ...]) -> np.ndarray:
        box = Box(as_shape(span.start for span in spans), as_shape(span.stop for span in spans))
        return self.function(self.source.read_ids(box))


def transformed(
    labels: Volume, function: Callable[[np.ndarray], np.ndarray], dtype: np.dtype
) -> Volume:
    """A view of `labels` with `function` applied to each id."""
    return Volume(_Transformed(labels, function, dtype), labels.name, labels.voxel_size)


def map_ids(labels: Volume, table: Volume) -> Volume:
    """A view of `labels` through rows of (old id, new id). Ids without a row become 0."""
    if table.shape[0] != 1 or table.shape[2] != 2:
        raise UserError(f"{table.name} must have two columns: the old id and the new one.")
    rows = table.read_ids()[0]
    old, new = rows[np.argsort(rows[:, 0])].T.copy()

    def look_up(ids: np.ndarray) -> np.ndarray:
        row = np.searchsorted(old, ids).clip(max=len(old) - 1)
        return np.where(old[row] == ids, new[row], 0)

    return transformed(labels, look_up, np.dtype(np.uint64))
