"""The check that keeps NaN and infinity from every decoder."""

from typing import TypeVar

import numpy as np

from neuropil.errors import UserError

A = TypeVar("A", bound=np.ndarray)


class NotFinite(UserError):
    """An array holds NaN or infinity. `Segmenter.predicting` replaces this by the cause."""


def is_finite(values: np.ndarray) -> bool:
    """Tell whether no value is NaN or infinite. It makes no array as large as the values."""
    if values.dtype.kind != "f":
        return True
    return bool(np.isfinite(values.min(initial=0)) and np.isfinite(values.max(initial=0)))


def check_finite(values: A, name: str = "the network's output") -> A:
    """Return the values, or raise `NotFinite` if one of them is NaN or infinite."""
    if not is_finite(values):
        raise NotFinite(f"There is NaN or infinity in {name}. Check where that comes from.")
    return values
