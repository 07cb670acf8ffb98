"""Which voxels of two volumes are the same tissue.

A volume's `start` counts from the image's corner; its `offset`, like the image's, from anywhere.
"""

import math
from functools import reduce
from operator import and_

import numpy as np

from neuropil.errors import UserError
from neuropil.volumes.geometry import Box
from neuropil.volumes.volume import Volume


def place_of(volume: Volume, reference: Volume) -> Box:
    """The box of a whole volume, in the voxels of another."""
    corner, own = np.array(reference.start or (0, 0, 0)), volume.start
    if own is None and volume.offset:
        own = tuple(volume.offset - (reference.offset - corner if reference.offset else corner * 0))
    if volume.shape == reference.shape:
        placed = corner.any() or (reference.offset and volume.offset)
        return Box.of(volume.shape, own - corner) if own and placed else reference.box
    if (
        own
        and volume.voxel_size
        and reference.voxel_size
        and not np.allclose(volume.voxel_size, reference.voxel_size, rtol=0.2)
    ):
        raise UserError(
            f"{volume.name} has voxels of {volume.voxel_size}, but {reference.name} has "
            f"{reference.voxel_size}. Resample one of them."
        )
    larger = math.prod(volume.shape) > math.prod(reference.shape)
    if (reference.start or reference.offset) if larger else own:
        if own is None and reference.start is None:
            corner = np.array(reference.offset)
        return Box.of(volume.shape, (own or (0, 0, 0)) - corner)
    turned = sorted(volume.shape) == sorted(reference.shape)
    remedy = "If one covers a part, add its start to its name: @offset=z,y,x."
    raise UserError(
        f"{volume.name} has shape {volume.shape}, but {reference.name} has {reference.shape}. "
        f"{'If their axes differ, add @axes=xyz to one name.' if turned else remedy}"
    )


def part_under(part: Volume, whole: Volume) -> Volume:
    """What of `whole` lies where `part` does."""
    if (box := place_of(part, whole)) & whole.box != box:
        raise UserError(
            f"{part.name} of shape {part.shape} starts at {box.start}, and so leaves {whole.name} "
            f"of shape {whole.shape}. Add its true start in voxels to its name: @offset=z,y,x."
        )
    return whole.crop(box)


def overlapping(reference: Volume, *others: Volume | None) -> tuple[Volume, list[Volume | None]]:
    """Each cut to what all of them cover."""
    places = {each: place_of(each, reference) for each in others if each}
    if 0 in (shared := reduce(and_, places.values(), reference.box)).shape:
        starts = ", ".join(f"{each.name} at {box.start}" for each, box in places.items())
        raise UserError(f"No voxel is in all volumes. From {reference.name}, they start: {starts}.")
    cut = [each and each.crop(shared.relative_to(places[each])) for each in others]
    return reference.crop(shared), cut
