"""Refusing labels that are too large to read through, before PyTorch has been imported."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from neuropil.errors import UserError
from neuropil.volumes import open_volume
from neuropil.volumes.location import Location

MOST_VOXELS = 10**11
"""The most voxels of a volume of labels. Each is read several times before the first step."""


def check_label_size(name: str, shape: Sequence[int]) -> None:
    """Refuse labels of this (z, y, x) shape, if searching them for objects would take hours."""
    if (voxels := math.prod(map(int, shape))) > MOST_VOXELS:
        raise UserError(
            f"{name} has {voxels:,} voxels, which is more than the memory holds, and reading them "
            "in pieces would take hours. Save the labelled part as a volume of its own, and say "
            "where it lies in the image, as in part.h5@offset=z,y,x. Or give a mask that covers "
            "only that part, with such an offset. neuropil tune also takes start= and size=."
        )


def check_named_labels(options: Mapping[str, Any]) -> None:
    """Make that check on the options `image`, `labels` and `mask`, where it costs next to nothing.

    That is for a local chunked store, whose header gives its shape.
    """
    names = [options.get(option) for option in ("labels", "image")]
    if options.get("mask") or not all(isinstance(name, str) for name in names):
        return
    locations = [Location.parse(str(name)) for name in names]
    if all(each.suffix in (".zarr", ".n5") and not each.url for each in locations):
        labels, image = (open_volume(str(name)) for name in names)
        check_label_size(labels.name, list(map(min, labels.shape, image.shape)))
