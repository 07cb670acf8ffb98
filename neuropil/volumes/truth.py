"""True labels as people have them: partial, or no labels at all."""

import logging
import os

import numpy as np
import scipy  # which imports scipy.ndimage only when it is used

from neuropil.errors import UserError
from neuropil.volumes.derived import computed
from neuropil.volumes.geometry import Box
from neuropil.volumes.hints import Hints
from neuropil.volumes.location import Location
from neuropil.volumes.opening import open_volume
from neuropil.volumes.placing import overlapping, part_under, with_place_of
from neuropil.volumes.survey import flatness, windows
from neuropil.volumes.volume import Volume

log = logging.getLogger(__name__)

_IMAGE, _MASK = "looks like an image.", "is a binary mask, not an id for each object."
_REMEDIES = {
    _IMAGE: "If it holds labels, add @objects=ids to its name.",
    _MASK: "Add @objects=nonzero or @objects=zero to its name to number the connected pieces of "
    "that value, or @objects=ids if it is meant so.",
}
_RIM = 2  # pixels around a sparsely painted object that count as lying outside of it


def open_labels(source: "str | os.PathLike[str]", image: Volume | None = None) -> Volume:
    """Open a volume that must hold an id for each object.

    An image, a binary mask and JPEG are refused, and so is an `image` that looks like labels.
    """
    labels = open_volume(source)
    if Hints.parse(Location.parse(source).hints).objects:
        return labels
    if image and flatness(np.concatenate(list(map(image.read, windows(image, 5))))) > 0.85:
        hint = f"{image.name} looks like labels. Are the image and the labels swapped?"
        raise UserError(f"{hint} If not, add @objects=ids to {labels.name}")
    path, remote = (location := Location.parse(source)).path, location.url
    files = [] if remote else [path, *path.glob("[!.]*")]
    if any(each.suffix.lower() in (".jpg", ".jpeg", ".jfif") for each in files):
        raise UserError(f"{labels.name} is JPEG, which changes ids. Export the labels as PNG.")
    if likeness := _likeness(labels):
        raise UserError(f"{labels.name} {likeness} {_REMEDIES[likeness]}")
    return labels


def warn_unless_labels(volume: Volume) -> None:
    """Warn if a prediction looks like an image or a binary mask."""
    if likeness := _likeness(volume):
        log.warning("%s %s It is scored as it is.", volume.name, likeness)


def _likeness(labels: Volume) -> str | None:
    ids = np.concatenate(list(map(labels.read_ids, windows(labels, 5))))
    return _IMAGE if flatness(ids) < 0.3 else _MASK if _is_binary(ids) else None


def _is_binary(ids: np.ndarray) -> bool:
    """Nearly all is of the least or the greatest value, and those lie in many pieces."""
    ends = [ids == value for value in {ids.min(), ids.max()}]
    if len(ends) < 2 or np.mean(ends[0] | ends[1]) < 0.85 or min(map(np.mean, ends)) < 0.02:
        return False
    return max(scipy.ndimage.label(section)[1] for end in ends for section in end) > 3


def known_voxels(labels: Volume, mask: Volume | None = None) -> Volume:
    """Make a lazy boolean volume that is True where the labels are known and the mask is not 0.

    A mask of the labels' shape covers the same voxels. A larger one is placed.
    """

    def read(box: Box) -> np.ndarray:
        if labels.unlabelled == 0:
            wide = box.grow((0, _RIM, _RIM)) & labels.box
            known = scipy.ndimage.maximum_filter(labels.read_known(wide), 2 * _RIM + 1, axes=(1, 2))
            known = known[box.relative_to(wide).slices]
        else:
            known = labels.read_known(box)
        return known & (mask.read(box) != 0) if mask else known

    if mask and mask.shape != labels.shape:
        mask = part_under(labels, mask)
    return computed(labels, read, bool)


def scored_parts(
    prediction: Volume, truth: Volume | None, mask: Volume | None, image: Volume | None = None
) -> tuple[Volume, list[Volume | None]]:
    """Crop a prediction, its truth, a mask and the image to the voxels that all of them cover.

    Returns:
        The prediction, and [truth, mask, image]. That mask also leaves out what is not labelled.
    """
    if truth and mask:
        mask = with_place_of(mask, truth)
    prediction, (truth, mask, image) = overlapping(prediction, truth, mask, image)
    if truth and (truth.dtype.kind in "if" or truth.unlabelled != "auto"):
        mask = known_voxels(truth, mask)
    return prediction, [truth, mask, image]
