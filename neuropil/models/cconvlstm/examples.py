"""Training examples: masks in a clip's first section, and their objects in all its sections."""

import zlib

import numpy as np

from neuropil.datamodules.sampling import Example
from neuropil.datamodules.stacks import Patch
from neuropil.metrics.overlaps import count_overlaps
from neuropil.models.seeds import drawn_seeds

_GIVEN_SHARE = 0.25  # of the clips start from true masks, as when a user gives them


def clip_example(patch: Patch, window: int, slots: int) -> Example:
    """Make a training clip for up to `slots` objects in the central `window` pixels of a patch.

    Returns:
        `sections`, the image and border cue of the whole patch as (z, 2, y, x); `reference`, the
        starting masks (slot, window, window); `truth` (slot, z, window, window); and `known` (z,
        window, window), which is true where the labels are valid.
    """
    assert patch.cue is not None
    rng = np.random.default_rng(zlib.crc32(patch.image.data))
    if rng.random() < _GIVEN_SHARE:
        seeds = patch.labels[0] * patch.mask[0]
    else:
        seeds = drawn_seeds(patch.cue[0], rng)
    seeds, labels, known = (_middle(each, window) for each in (seeds, patch.labels, patch.mask))

    # As in tracking, the objects in the middle half come first.
    ids = rng.permutation(np.setdiff1d(seeds, np.zeros(1, seeds.dtype)))
    ids = ids[np.argsort(~np.isin(ids, _middle(seeds, window // 2)), kind="stable")]
    rows = count_overlaps(labels[0], seeds, known[0] & (labels[0] != 0))
    owners = {seed: label for seed, label, _ in rows[np.argsort(rows[:, 2])].tolist()}
    reference = np.zeros((slots, window, window), bool)
    truth = np.zeros((slots, *labels.shape), bool)
    for slot, seed in enumerate(ids[:slots].tolist()):
        reference[slot] = seeds == seed
        if seed in owners:  # else it lies between cells, and should come to nothing
            truth[slot] = (labels == owners[seed]) & known
        elif not known[0][reference[slot]].all():
            reference[slot] = False
    sections = np.stack([patch.image, patch.cue], axis=1)
    return {"sections": sections, "reference": reference, "truth": truth, "known": known.copy()}


def _middle(array: np.ndarray, width: int) -> np.ndarray:
    y, x = ((length - width) // 2 for length in array.shape[-2:])
    return array[..., y : y + width, x : x + width]
