"""Training examples: seeds in a patch's middle section, and their objects in the others."""

import zlib

import bioimage_cpp as bic
import numpy as np
from scipy import ndimage

from neuropil.datamodules.sampling import Example
from neuropil.datamodules.stacks import Patch
from neuropil.models.seeds import drawn_seeds

_SMALLEST = 25  # pixels; a smaller profile weighs no more than one of this area


def transfer_example(
    patch: Patch, raw_share: float, seed_threshold: float = 0.75, seed_merge: float = 0.7
) -> Example:
    """Make a training example from a patch of 2W + 1 sections. Seeds are not yet coloured.

    With probability `raw_share`, the seeds are true profiles and the border cue is blank, as in
    tracking. Otherwise they are drawn from the cue, with the two thresholds of inference.

    Returns:
        `sections` (2W + 1, 2, y, x) of image and cue, `seeds` (y, x), and `targets` and `weights`
        (side, step, y, x). Side 0 is the sections after the middle one.
    """
    assert patch.cue is not None
    rng, middle = np.random.default_rng(zlib.crc32(patch.image.data)), len(patch.image) // 2
    truth = bic.segmentation.relabel_sequential(patch.labels * patch.mask)[0].astype(np.int64)
    if rng.random() < raw_share:
        kept = rng.random(truth.max() + 1) < rng.uniform(0.2, 1.5)
        cue, seeds = np.zeros_like(patch.cue), truth[middle] * kept[truth[middle]]
    else:
        cue, seeds = patch.cue, drawn_seeds(patch.cue[middle], rng, seed_threshold, seed_merge)
    after, before = np.arange(middle + 1, len(truth)), np.arange(middle)[::-1]
    others = np.stack([after, before])
    known = patch.mask[others] & patch.mask[middle]
    return {
        "sections": np.stack([patch.image, cue], axis=1),
        "seeds": seeds,
        "targets": transfer_targets(seeds, truth[middle], truth[others]),
        "weights": known * _weights(truth)[others],
    }


def transfer_targets(seeds: np.ndarray, source: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Compute the seed that a perfect transfer would give to each pixel of other sections.

    A seed lies on an object if they share half of the smaller one's area. If several lie on one
    object, each pixel gets the nearest.

    Args:
        seeds: (y, x) seed ids in the source section.
        source: (y, x) true ids in that section.
        targets: (..., y, x) true ids in the other sections.

    Returns:
        Seed ids of the shape of `targets`, with 0 for objects that have no seed.
    """
    shared = np.zeros((max(source.max(), targets.max()) + 1, seeds.max() + 1), np.int64)
    np.add.at(shared, (source, seeds), 1)
    smaller = np.minimum(shared.sum(axis=1, keepdims=True), shared.sum(axis=0))
    is_on = (shared > 0) & (2 * shared >= smaller)
    is_on[0] = is_on[:, 0] = False
    result = is_on.argmax(axis=1)[targets]
    for label in np.flatnonzero(is_on.sum(axis=1) > 1):
        elsewhere = ~(is_on[label][seeds] & (source == label))
        nearest = ndimage.distance_transform_edt(elsewhere, None, False, True)
        np.copyto(result, seeds[tuple(nearest)], where=targets == label)
    return result


def _weights(truth: np.ndarray) -> np.ndarray:
    """Weigh pixels so that a profile counts by the root of its area, which helps thin ones."""
    areas = np.stack([np.bincount(section.ravel())[section] for section in truth])
    return np.maximum(areas, _SMALLEST).astype(np.float32) ** -0.5
