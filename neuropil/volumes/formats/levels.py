"""Pyramids whose levels s0, s1, ... share a calibration, as N5 Viewer and Paintera keep them."""

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from neuropil.volumes.formats.stored import Stored, in_array_order, spatial


def level_number(name: str) -> int | None:
    """The number in the name of a level, such as s1, or None if it is no such name."""
    return int(match[1]) if (match := re.fullmatch(r"s(\d{1,2})", name)) else None


def stated_factors(
    own: Mapping[str, Any], groups: Sequence[Mapping[str, Any]], number: int | None
) -> list[float] | None:
    """The (x, y, z) factors by which a level is coarser than the full resolution, if stated."""
    if np.ndim(own.get("downsamplingFactors", 0)) == 1:
        return list(own["downsamplingFactors"])
    for group, name in itertools.product(groups, ("downsamplingFactors", "scales")):
        listed = group.get(name, ())
        if number is not None and np.ndim(listed) == 2 and number < len(listed):
            return list(listed[number])
    return None


def at_level(level: Stored, finest: Stored | None, factors: Sequence[float] | None) -> Stored:
    """Give a level its own voxel size, where it has none or only repeats the finest level's.

    Args:
        level: as its own attributes describe it.
        finest: the first level, as its attributes and its group's describe it.
        factors: (x, y, z), if stated. Otherwise they follow from the two shapes.
    """
    base = finest.sizes if finest else None
    if finest and not (level.offset or level.shift):
        level = replace(level, offset=finest.offset, source=finest.source)
    if not (sizes := level.sizes or base) or (base and not np.allclose(sizes, base)):
        return level
    if factors is not None:
        ratios = in_array_order(dict(zip("xyz", factors, strict=False)), level.axes, 1)
    else:
        ratios = shape_ratios(finest.array.shape, level) if finest else [1, 1, 1]
    return replace(level, sizes=np.multiply(sizes, ratios).tolist())


def shape_ratios(finest: Sequence[int], level: Stored) -> list[float]:
    """The whole factors by which a level is smaller than a shape, along its three axes of space."""
    ratios = []
    for full, small in zip(finest, level.array.shape, strict=True):
        # Writers round either way, and nearly all of them halve.
        powers = (2**n for n in range(32) if full // 2**n <= small <= -(-full // 2**n))
        ratios.append(next(powers, max(1, round(full / small))))
    return spatial(ratios, level.axes, 1) or [1, 1, 1]
