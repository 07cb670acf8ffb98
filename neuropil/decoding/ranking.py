"""Choosing among the entries of many groups at once."""

import numpy as np


def best_in_groups(groups: np.ndarray, scores: np.ndarray, count: int = 1) -> np.ndarray:
    """Return the indices of the highest `count` scores in each group, ordered by group.

    `groups` and `scores` are 1D, with one entry for each item.
    """
    order = np.lexsort((-scores, groups))
    return order[np.arange(len(order)) - np.searchsorted(groups[order], groups[order]) < count]
