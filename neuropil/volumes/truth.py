"""True labels as people have them: partial, set into a larger image, or no labels at all."""

import os

import numpy as np
from scipy import ndimage

from neuropil.errors import UserError
from neuropil.volumes.derived import computed
from neuropil.volumes.geometry import Box
from neuropil.volumes.hints import Hints
from neuropil.volumes.location import Location
from neuropil.volumes.opening import open_volume
from neuropil.volumes.survey import flatness, windows
from neuropil.volumes.volume import Volume

_RIM = 2  # pixels around a sparsely painted object that count as lying outside of it


def open_labels(source: "str | os.PathLike[str]", image: Volume | None = None) -> Volume:
    """`open_volume`, for what must be an id for each object."""
    labels = open_volume(source)
    if Hints.parse(Location.parse(source).hints).objects:
        return labels
    if image and flatness(np.concatenate(list(map(image.read, windows(image, 5))))) > 0.85:
        hint = f"{image.name} looks like labels. Are the image and the labels swapped?"
        raise UserError(f"{hint} If not, add @objects=ids to {labels.name}")
    ids = np.concatenate(list(map(labels.read_ids, windows(labels, 5))))
    if flatness(ids) < 0.3:
        raise UserError(
            f"{labels.name} looks like an image. If it holds labels, add @objects=ids to its name."
        )
    values = np.unique_values(ids)
    pieces = (ndimage.label(section == value)[1] for section in ids for value in values)
    if len(values) == 2 and max(pieces) > 3:
        raise UserError(
            f"{labels.name} is a binary mask, not an id for each object. Add @objects=nonzero or "
            "@objects=zero to its name to number the connected pieces of that value, or "
            "@objects=ids if it is meant so."
        )
    return labels


def place_of(part: Volume, whole: Volume) -> Box:
    """Where one volume lies in another, by their shapes and offsets."""
    if part.shape == whole.shape:
        return whole.box
    start = part.offset or part.start
    if start is None:
        turned = sorted(part.shape) == sorted(whole.shape)
        remedy = "their order, as in @axes=xyz" if turned else "its start, as in @offset=z,y,x"
        raise UserError(
            f"{part.name} has shape {part.shape}, but {whole.name} has {whole.shape}. They must "
            f"cover the same voxels. {'If the axes differ' if turned else 'If one covers a part'}, "
            f"add to its name {remedy}."
        )
    box = Box.of(part.shape, np.subtract(start, (part.offset and whole.offset) or 0))
    if box & whole.box != box:
        raise UserError(
            f"{part.name} of shape {part.shape} starts at {box.start}, and so leaves {whole.name} "
            f"of shape {whole.shape}. Add its true start in voxels to its name: @offset=z,y,x."
        )
    return box


def known_voxels(labels: Volume, mask: Volume | None = None) -> Volume:
    """True where the labels are known, and the mask is not 0."""

    def read(box: Box) -> np.ndarray:
        if labels.unlabelled == 0:
            wide = box.grow((0, _RIM, _RIM)) & labels.box
            known = ndimage.maximum_filter(labels.read_known(wide), 2 * _RIM + 1, axes=(1, 2))
            known = known[box.relative_to(wide).slices]
        else:
            known = labels.read_known(box)
        return known & (mask.read(box) != 0) if mask else known

    if mask and mask.shape != labels.shape:
        mask = mask.crop(place_of(labels, mask))
    return computed(labels, read, bool)
