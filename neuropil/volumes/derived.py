"""Lazy volumes that are computed from others."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy  # which imports scipy.ndimage only when it is used

from neuropil.errors import UserError
from neuropil.volumes.geometry import Box, Shape, as_shape
from neuropil.volumes.limits import check_memory
from neuropil.volumes.volume import Volume

_LABELLING_BYTES = 20  # for each voxel


@dataclass(frozen=True)
class _Computed:
    shape: Shape
    dtype: np.dtype
    read: Callable[[Box], np.ndarray]

    def __getitem__(self, spans: tuple[slice, ...]) -> np.ndarray:
        return self.read(Box(as_shape(s.start for s in spans), as_shape(s.stop for s in spans)))


def computed(like: Volume, read: Callable[[Box], np.ndarray], dtype: type) -> Volume:
    """Make a lazy volume with the shape and the place of `like`, whose voxels `read` gives."""
    array = _Computed(like.shape, np.dtype(dtype), read)
    start, offset = (p and as_shape(np.add(p, like.origin)) for p in (like.start, like.offset))
    return Volume(array, like.name, like.voxel_size, None, start, offset, placement=like.placement)


def padded(volume: Volume, box: Box) -> Volume:
    """Like `Volume.crop`, but the box may reach beyond the volume, where it is 0."""
    if box & volume.box == box:
        return volume.crop(box)

    def filled(read: Callable[[Box], np.ndarray], dtype: np.dtype) -> _Computed:
        def read_part(part: Box) -> np.ndarray:
            wanted, values = (
                Box.of(part.shape, np.add(part.start, box.start)),
                np.zeros(part.shape, dtype),
            )
            if 0 not in (inside := wanted & volume.box).shape:
                values[inside.relative_to(wanted).slices] = read(inside)
            return values

        return _Computed(box.shape, dtype, read_part)

    ids = filled(volume.read_ids, np.dtype(np.uint64))
    return Volume(filled(volume.read, volume.dtype), volume.name, volume.voxel_size, ids=ids)


def connected_objects(mask: Volume, of_zero: bool) -> Volume:
    """Label the connected components of a mask's non-zero voxels, or with `of_zero` of the others.

    The first read loads all of it.
    """
    check_memory(
        f"Numbering the pieces of {mask.name}",
        needed=_LABELLING_BYTES * math.prod(mask.shape),
        remedy="Give a volume that has an id for each object, and leave out @objects.",
    )

    @cache
    def whole() -> np.ndarray:
        known = mask.read_known()
        pieces, _ = scipy.ndimage.label(known & ((mask.read_ids() == 0) == of_zero))
        return np.where(known, pieces, -1)

    return computed(mask, lambda box: whole()[box.slices], np.int32)


def map_ids(labels: Volume, table: Volume) -> Volume:
    """Relabel lazily by a table of (n, 2) rows: old id, new id. Ids without a row become 0."""
    if table.shape[0] != 1 or table.shape[2] != 2:
        raise UserError(f"{table.name} must have two columns: the old id and the new one.")
    rows = table.read_ids()[0]
    old, new = rows[np.argsort(rows[:, 0])].T.copy()

    def look_up(box: Box) -> np.ndarray:
        ids = labels.read_ids(box)
        row = np.searchsorted(old, ids).clip(max=len(old) - 1)
        return np.where(old[row] == ids, new[row], 0)

    return computed(labels, look_up, np.uint64)
