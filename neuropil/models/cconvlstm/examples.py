"""Training examples: masks in a clip's first section, and their objects in all its sections."""

import zlib

import numpy as np

from neuropil.datamodules.sampling import Example
from neuropil.datamodules.stacks import Patch
from neuropil.metrics.overlaps import count_overlaps
from neuropil.models.cconvlstm.encoder import STRIDE
from neuropil.models.seeds import drawn_seeds

_GIVEN_SHARE = 0.25  # of the clips start from true masks, as when a user gives them


def clip_example(
    patch: Patch,
    window: int,
    slots: int,
    moving: bool = False,
    thresholds: tuple[float, float] = (0.75, 0.7),
) -> Example:
    """Make a training clip for up to `slots` objects in the central `window` pixels of a patch.

    If `moving`, the window then follows them, as far as the patch allows. The `thresholds` are
    inference's `seed_threshold` and `seed_merge`.

    Returns:
        `sections`, the image and border cue of the whole patch as (z, 2, y, x); `reference`, the
        starting masks (slot, window, window); `truth` (slot, z, window, window); and `known` (z,
        window, window), which is true where the labels are valid; and each section's window, as
        (z, 2) `corners`.
    """
    assert patch.cue is not None
    rng = np.random.default_rng(zlib.crc32(patch.image.data))
    if rng.random() < _GIVEN_SHARE:
        seeds = patch.labels[0] * patch.mask[0]
    else:
        seeds = drawn_seeds(patch.cue[0], rng, *thresholds)
    seeds, labels, known = (_middle(each, window) for each in (seeds, patch.labels, patch.mask))

    # As in tracking, the objects in the middle half come first.
    ids = rng.permutation(np.setdiff1d(seeds, np.zeros(1, seeds.dtype)))
    ids = ids[np.argsort(~np.isin(ids, _middle(seeds, window // 2)), kind="stable")]
    rows = count_overlaps(labels[0], seeds, known[0] & (labels[0] != 0))
    owners = {seed: label for seed, label, _ in rows[np.argsort(rows[:, 2])].tolist()}
    chosen = ids[:slots].tolist()
    objects = [owners[seed] for seed in chosen if seed in owners]
    # The centre of a whole group seldom moves far, so half of the windows follow one object.
    followed = objects[: rng.choice([1, slots])] if moving else []
    corners = _corners(patch.labels, followed, window)
    labels, known = (_cut(each, corners, window) for each in (patch.labels, patch.mask))
    reference = np.zeros((slots, window, window), bool)
    truth = np.zeros((slots, *labels.shape), bool)
    for slot, seed in enumerate(chosen):
        reference[slot] = seeds == seed
        if seed in owners:  # else it lies between cells, and should come to nothing
            truth[slot] = (labels == owners[seed]) & known
        elif not known[0][reference[slot]].all():
            reference[slot] = False
    sections = np.stack([patch.image, patch.cue], axis=1)
    return {
        "sections": sections,
        "reference": reference,
        "truth": truth,
        "known": known,
        "corners": corners,
    }


def _corners(labels: np.ndarray, objects: list[int], width: int) -> np.ndarray:
    """Centre each section's window on the objects' last place, in steps of `STRIDE`."""
    room = np.subtract(labels.shape[1:], width)
    corners = [room // 2]
    for section in labels[:-1]:
        seen = _cut(section[None], np.array(corners[-1:]), width)[0]
        centres = [np.argwhere(seen == each).mean(axis=0) for each in objects if each in seen]
        offset = np.mean(centres, axis=0) - (width - 1) / 2 if centres else np.zeros(2)
        move = STRIDE * np.sign(offset) * (abs(offset) > STRIDE / 2)
        corners.append(np.clip(corners[-1] + move.astype(np.int64), 0, room))
    return np.array(corners)


def _cut(array: np.ndarray, corners: np.ndarray, width: int) -> np.ndarray:
    pairs = zip(array, corners, strict=True)
    return np.stack([section[y : y + width, x : x + width] for section, (y, x) in pairs])


def _middle(array: np.ndarray, width: int) -> np.ndarray:
    y, x = ((length - width) // 2 for length in array.shape[-2:])
    return array[..., y : y + width, x : x + width]
