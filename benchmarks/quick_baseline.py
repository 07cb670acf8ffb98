"""A checkpoint's speed against the field's usual quick pipeline, from grey values to labels.

python benchmarks/quick_baseline.py IMAGE [CHECKPOINT]    # needs: pip install waterz

That pipeline is a residual U-Net at half resolution, a watershed of each section, and waterz.
Its network is not trained, which does not change its time. So that the later steps have real
work to do, they get the affinities of snemi3d-unet in place of its own.
"""

import sys
import time
from collections.abc import Callable

import numpy as np
import torch
import waterz

from neuropil import api
from neuropil.decoding.watershed import supervoxels
from neuropil.hardware import autocast, keep_freed_memory
from neuropil.networks.residual_unet import ResidualUNet
from neuropil.volumes import Volume, open_volume


def baseline_for(image: np.ndarray) -> Callable[[], np.ndarray]:
    network = ResidualUNet((16, 32, 48, 64), outputs=8, isotropic=False).eval()
    trained, volume = api.load("snemi3d-unet", device="cpu"), Volume(image)
    with trained.predicting():
        affinities = trained.affinities(trained.read_block(volume, volume.box))  # type: ignore[operator]

    def run() -> np.ndarray:
        prepared = torch.from_numpy(trained.preprocessing.image(volume))
        with torch.no_grad(), autocast("auto", prepared.device):
            network(prepared[None, None]).float().sigmoid()
        pieces, nearest = supervoxels(affinities), affinities.values[:3]
        (labels,) = waterz.agglomerate(nearest, [0.75], fragments=pieces)
        return trained.preprocessing.restore(labels, volume.box)

    return run


def main(source: str, checkpoint: str = "snemi3d-fast") -> None:
    keep_freed_memory()  # as `neuropil infer` does; both gain by it
    image, model = open_volume(source).read(), api.load(checkpoint, device="cpu")
    runs = {"baseline": baseline_for(image), checkpoint: lambda: api.segment(model, image)}
    seconds: dict[str, list[float]] = {name: [] for name in runs}
    for name in [*runs] * 4:
        began = time.perf_counter()
        runs[name]()
        seconds[name].append(time.perf_counter() - began)
    theirs, ours = (np.median(each[1:]) for each in seconds.values())  # the first run warms up
    print(f"baseline {theirs:.1f} s, {checkpoint} {ours:.1f} s: {theirs / ours:.1f} times as fast")


if __name__ == "__main__":
    main(*sys.argv[1:])
