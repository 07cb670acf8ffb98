"""Time of a whole flood with Google's FIB-25 weights, computed in several ways.

python benchmarks/ffn_speed.py DATA_ROOT IMPORTED_CHECKPOINT [EDGE] [WAY ...]

The block is the first EDGE^3 voxels of training_sample2. For 96, the default, Google's own result
is at hand; for others, agreement is with the first way.
"""

import sys
import time
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from neuropil.artifacts.checkpoints import load_model
from neuropil.models.ffn.int8 import has_int8
from neuropil.volumes import Box, open_volume

WAYS: dict[str, dict[str, Any]] = {
    "plain": {"winograd": False},
    "direct": {"winograd": False},
    "default": {},
    "skip": {"skip_settled": 0.1},
    "int8": {"int8": True},
    "batch": {"int8": True, "batch": 4},
    "int8-skip": {"int8": True, "skip_settled": 0.1},
}


class Plain(torch.nn.Module):
    """The same network as anyone would first write it, in the default layout."""

    def __init__(self, network: Any) -> None:
        super().__init__()
        self.network = network.to(memory_format=torch.contiguous_format)

    def forward(self, image: Tensor, mask: Tensor) -> Tensor:
        def module(layers: Any, x: Tensor) -> Tensor:
            return layers.b(layers.a(x).relu())

        x = module(self.network.first, torch.stack([image, mask], dim=1))
        for layers in self.network.rest:
            x = x + module(layers, x.relu())
        return mask + self.network.head(x.relu())[:, 0]


def agreement(a: np.ndarray, b: np.ndarray) -> float:
    """Return the fraction of voxels with the same id, after the best matching of ids."""
    table = sparse.coo_array((np.ones(a.size), (a.ravel().astype(int), b.ravel()))).toarray()
    return table[linear_sum_assignment(-table)].sum() / a.size


def main(root: str, checkpoint: str, *ways: str) -> None:
    image = open_volume(f"{root}/fibsem/training_sample2/grayscale_maps.h5:raw")
    edge, ways = (int(ways[0]), ways[1:]) if ways and ways[0].isdigit() else (96, ways)
    googles = open_volume(f"{root}/ffn/fib25/corner-96.npz:segmentation")
    times, reference = [], googles.read() if edge == 96 else None
    for way in ways or [way for way in WAYS if has_int8() or "int8" not in WAYS[way]]:
        model: Any = load_model(checkpoint)
        model.settings = replace(model.settings, **WAYS[way])
        if way == "plain":
            model.precision, model.network = 32, Plain(model.network)
        began = time.perf_counter()
        result = model.segment(image, Box.of((edge, edge, edge)), ["calls"])
        times.append(time.perf_counter() - began)
        reference = result.labels.astype(int) if reference is None else reference
        print(
            f"{way}: {times[-1]:.1f} s, {times[0] / times[-1]:.2f} times as fast as the first, "
            f"{result.maps['calls'].sum() // 33**3} calls, "
            f"{agreement(result.labels, reference):.2%} of voxels agree",
            flush=True,
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
