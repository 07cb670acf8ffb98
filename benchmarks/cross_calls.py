"""Network calls per voxel, and time, against the number of objects: 3C beside the FFN.

python benchmarks/cross_calls.py DATA_ROOT FIGURE [CHECKPOINT]

Both follow the same true objects from the first of SNEMI3D's validation sections through all 20,
at half resolution. 3C runs as it is. As in the paper, the FFN is taken to be flawless: its floods
are answered from the true labels, and each call costs what one of `model=ffn` does.
"""

import sys
import time
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage

from neuropil.artifacts.checkpoints import load_model
from neuropil.datamodules.public import SNEMI3D
from neuropil.models.cross_classification.streaming import track
from neuropil.models.ffn.flood import Flood, FloodContext
from neuropil.models.ffn.module import FFN, FFNArchitecture, FFNRecipe
from neuropil.models.ffn.settings import FFNSettings, logit
from neuropil.models.segmenter import Block
from neuropil.volumes import Box
from neuropil.volumes.geometry import as_shape

Cost = tuple[float, float]
"""Calls for each voxel of the block, and seconds."""


def cross_cost(model: Any, block: Block, ids: np.ndarray) -> Cost:
    pixels = []

    def count(_: object, inputs: Any) -> None:
        pixels.append(inputs[1].numel())  # the colourings: (1, digit, y, x)

    windows = (model.sections(block.slab(z, z + 1)) for z in range(block.core.shape[0] - 1))
    with model.network.register_forward_pre_hook(count), model.predicting():
        began = time.perf_counter()
        list(track(windows, ids, model.transfer()))
        return sum(pixels) / np.prod(block.core.shape), time.perf_counter() - began


def flood_costs(ffn: FFN, block: Block, truth: np.ndarray, objects: np.ndarray) -> np.ndarray:
    """Flood each of the `objects` with an oracle, and return a `Cost` for each."""
    padded = np.pad(truth, [(n, n) for n in ffn.context], "symmetric")
    core = Box.of(truth.shape, ffn.context)

    def answer(label: int, boxes: Sequence[Box], _: np.ndarray) -> np.ndarray:
        return np.stack([np.where(padded[b.slices] == label, 1, -1) * logit(0.95) for b in boxes])

    calls = []
    for label in objects:
        depth = ndimage.distance_transform_edt(truth[0] == label)
        seed = np.add((0, *np.unravel_index(depth.argmax(), depth.shape)), core.start)
        oracle = partial(answer, label)
        context = FloodContext(oracle, padded.shape, core, ffn.view, ffn.pad_value, ffn.settings)
        flood = Flood(context, as_shape(seed), lambda _: True)
        while flood.next_position():
            context.advance([flood])
        calls.append(len(flood.path))

    field = Box.of(ffn.view.size)
    with ffn.predicting():
        predict, times = ffn.encode(block.image[field.slices], field)[0], []
        for _ in range(20):
            began = time.perf_counter()
            predict([field], np.zeros((1, *field.shape), np.float32))
            times.append(time.perf_counter() - began)
    return np.outer(calls, [np.prod(field.shape) / truth.size, np.median(times)])


def main(root: str, output: str, checkpoint: str = "snemi3d-3c") -> None:
    (stack,), model = SNEMI3D(root=root).splits.validation, load_model(checkpoint)
    block, step = model.read_block(stack.image, stack.image.box), model.preprocessing.downscale
    truth = stack.labels.read_ids()[:, ::step, ::step]
    objects = np.random.default_rng(0).permutation(np.setdiff1d(truth[0], [0])).astype(truth.dtype)
    counts = [n for n in (1, 4, 16, 64) if n < len(objects)] + [len(objects)]
    ffn = FFN(model.preprocessing, FFNArchitecture(), FFNRecipe(), FFNSettings())
    costs: dict[str, Any] = {
        "3C": [cross_cost(model, block, truth[0] * np.isin(truth[0], objects[:n])) for n in counts],
        "FFN": flood_costs(ffn, block, truth, objects).cumsum(axis=0)[np.subtract(counts, 1)],
    }

    figure = Figure(figsize=(8, 3), layout="constrained")
    for column, axes in enumerate(figure.subplots(1, 2)):
        for name, rows in costs.items():
            axes.loglog(counts, np.array(rows)[:, column], "o-", label=name)
        axes.set(xlabel="objects", ylabel=("network calls per voxel", "seconds")[column])
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(frameon=False)
    figure.savefig(output)
    for name, rows in costs.items():
        for count, (calls, seconds) in zip(counts, rows, strict=True):
            print(f"{name}, {count} objects: {calls:.2f} calls per voxel, {seconds:.0f} s")


if __name__ == "__main__":
    main(*sys.argv[1:])
