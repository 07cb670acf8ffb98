"""Keeping the objects of any model from passing through padding or an exclusion."""

from typing import TYPE_CHECKING

import numpy as np

from neuropil.annotations.tables import is_table
from neuropil.decoding.exclusion import split_at_padding
from neuropil.models.protocols import GivesAffinities, JudgesMerges, supports

if TYPE_CHECKING:
    from neuropil.models.segmenter import Block, Segmenter


def confined(model: "Segmenter", block: "Block", labels: np.ndarray) -> np.ndarray:
    """Give the (z, y, x) labels of a block's core with 0 in its padding, and no id across that.

    A network that floods or tracks sees the image behind a wall, and may carry an object over it.
    """
    if (padding := block.core_padding) is None or not padding.any():
        return labels
    avoids_walls = supports(model, GivesAffinities) or supports(model, JudgesMerges)
    return split_at_padding(
        labels,
        padding,
        may_have_gaps=avoids_walls or model.exclusion is None,
        seeds=_user_seeds(model, block),
    )


def _user_seeds(model: "Segmenter", block: "Block") -> np.ndarray | None:
    from neuropil.models.seeds import given_points, given_seeds  # late: it imports `Segmenter`

    settings, factors = model.settings, model.preprocessing.factors
    if not isinstance(source := getattr(settings, "seeds", None), str | list | tuple):
        return None
    seeds = np.zeros(block.core.shape, bool)
    takes_sections = hasattr(settings, "seed_section") and isinstance(source, str)
    if block.seed_labels is not None or (takes_sections and not is_table(str(source))):
        z, ids = given_seeds(str(source), settings.seed_section, block, len(seeds), factors)
        seeds[z] = ids != 0
    else:
        seeds[*(given_points(source, block, factors) - block.core.start).T] = True
    return seeds
