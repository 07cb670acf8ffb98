"""Refusing sizes that cannot be true, before any memory is spent on them."""

import math
from collections.abc import Sequence

import numpy as np
import psutil

from neuropil.errors import UserError

MOST_VOXELS = 10**16
_UNCHECKED = 2**28  # bytes. Less is never refused
_BEST_RATIO = 50_000  # no codec packs even a blank picture so well


def check_claim(
    name: str, shape: Sequence[int], dtype: np.dtype, stored: int, ratio: int = _BEST_RATIO
) -> None:
    """Refuse an array that is over `ratio` times as large as the `stored` bytes of its file."""
    if math.prod(shape) * np.dtype(dtype).itemsize > max(_UNCHECKED, ratio * stored):
        raise UserError(
            f"{name} claims the shape {tuple(shape)}, but holds only {stored:,} bytes. "
            "It is damaged, or was never filled. Copy or write it again."
        )


def check_fits(name: str, shape: Sequence[int], dtype: np.dtype) -> None:
    """Refuse to read an array at once that is larger than the memory."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size > _UNCHECKED and size > psutil.virtual_memory().total:
        raise UserError(
            f"{size / 1e9:,.0f} GB of {name} would have to be read at once, which is more than "
            "the memory. Take a smaller region, or save it as Zarr or HDF5 in small chunks."
        )
