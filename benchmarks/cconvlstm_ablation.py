"""The ablation of Gonda et al. 2021: true masks followed through 20 sections, without reseeding.

python benchmarks/cconvlstm_ablation.py DATA_ROOT CHECKPOINT ...

The clips are the four quarters of SNEMI3D's validation sections: two are followed down, and two up.
Each runs clean, and then with three sections blank and three shifted, in the image and in the
border map. Only the objects of the first section are scored, in the 19 sections after it. A voxel
that no mask takes counts as an object of its own. The control copies the first masks.
"""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from neuropil import api
from neuropil.datamodules.public import SNEMI3D
from neuropil.metrics.overlaps import count_overlaps
from neuropil.models.cconvlstm.following import follow

Clip = tuple[np.ndarray, np.ndarray, np.ndarray]
"""The (z, y, x) image, border map and true ids, at the model's scale."""

MISSING, MISALIGNED, REACH = 3, 3, 6


def clips(root: str, model: Any) -> Iterator[Clip]:
    """Yield the quarters of the validation sections."""
    (stack,), step = SNEMI3D(root=root).splits.validation, model.preprocessing.downscale
    block = model.read_block(stack.image, stack.image.box)
    with model.predicting():
        borders = model.earlier.boundaries(block)
    truth = stack.labels.read_ids()[:, ::step, ::step].astype(np.int64)
    half = truth.shape[1] // 2
    for y, x in np.ndindex(2, 2):
        part = np.s_[:: 1 if y == x else -1, y * half : (y + 1) * half, x * half : (x + 1) * half]
        yield block.image[part].copy(), borders[part].copy(), truth[part].copy()


def damaged(clip: Clip, seed: int) -> Clip:
    """Blank some sections, and shift others together with their labels."""
    rng, (image, borders, truth) = np.random.default_rng(seed), (each.copy() for each in clip)
    sections = rng.choice(np.arange(2, len(image) - 1), MISSING + MISALIGNED, replace=False)
    _, height, width = image.shape
    image[sections[:MISSING]], borders[sections[:MISSING]] = 0, 0.5
    for z in sections[MISSING:]:
        y, x = rng.integers(0, 2 * REACH + 1, 2)
        for array in (image, borders, truth):
            array[z] = np.pad(array[z], REACH, "symmetric")[y : y + height, x : x + width]
    return image, borders, truth


def followed(model: Any, clip: Clip) -> np.ndarray:
    """Give the masks of the first section's true objects, as (z, y, x) ids."""
    image, borders, truth = clip
    first = truth * (np.arange(len(truth)) == 0)[:, None, None]
    with model.predicting():
        step = model.stepper(image, borders)
        return follow(first, first, step, model.windows, model.device, new_objects=False).owners


def rand_error(masks: np.ndarray, truth: np.ndarray) -> float:
    """Score the objects of the first section in all later ones."""
    counted = np.isin(truth[1:], truth[0][truth[0] != 0])
    true, found, voxels = count_overlaps(masks[1:], truth[1:], counted).astype(np.int64).T
    lone, kept = voxels[found == 0].sum(), voxels * (found != 0)
    shared, predicted = (kept**2).sum() + lone, (np.bincount(found, kept) ** 2).sum() + lone
    return float(1 - 2 * shared / (predicted + (np.bincount(true, voxels) ** 2).sum()))


def row(name: str, tissues: list[list[Clip]], model: Any = None) -> None:
    """Print the mean Rand error on each kind of tissue, with that of each clip."""
    cells = []
    for tissue in tissues:
        masks = [followed(model, c) if model else c[2][[0] * len(c[2])] for c in tissue]
        errors = [rand_error(each, clip[2]) for each, clip in zip(masks, tissue, strict=True)]
        cells.append(f"{np.mean(errors):.3f} ({', '.join(f'{each:.3f}' for each in errors)})")
    print(f"| {name} | {' | '.join(cells)} |", flush=True)


def main(root: str, *checkpoints: str) -> None:
    models: list[Any] = list(map(api.load, checkpoints))
    clean = list(clips(root, models[0]))
    tissues = [clean, [damaged(clip, seed) for seed, clip in enumerate(clean)]]
    print("| variant | clean | damaged |\n|---|---|---|")
    row("copy the masks", tissues)
    for model in models:
        row(model.architecture.variant.upper(), tissues, model)


if __name__ == "__main__":
    main(*sys.argv[1:])
