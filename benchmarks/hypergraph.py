"""Hypergraph tracing on SNEMI3D's validation sections, from the true labels of the first.

python benchmarks/hypergraph.py DATA_ROOT [CUES ...]

CUES are checkpoints, or `none`; by default, snemi3d-unet. Times leave out the cues.
"""

import sys
import time
from typing import Any

import numpy as np

from neuropil.artifacts.checkpoints import load_cues
from neuropil.datamodules.preprocessing import Preprocessing
from neuropil.datamodules.public import SNEMI3D
from neuropil.models.hypergraph.settings import TracingSettings
from neuropil.models.hypergraph.tracing import Tracer
from neuropil.volumes import Box

ROWS: list[dict[str, Any]] = [
    {"variant": "propagate"},
    {"variant": "propagate", "refine": 3},
    {"variant": "propagate", "superpixels": "slic"},
    {"variant": "hgraph3d"},
    {"variant": "bigraph3d"},
    {"variant": "graph_cut"},
]


def f_measures(traced: np.ndarray, truth: np.ndarray, targets: np.ndarray) -> list[np.ndarray]:
    """Compute, for each section, the F-measure of each target in it. Truth 0 is left out."""
    sections = []
    for found, true in zip(traced, truth, strict=True):
        found, true = found[true != 0], true[true != 0]
        shared, areas, given = (
            np.bincount(ids, minlength=truth.max() + 1)
            for ids in (true[found == true], true, found)
        )
        present = targets[areas[targets] > 0]
        sections.append(2 * shared[present] / (areas + given)[present])
    return sections


class Trial:
    def __init__(self, root: str, cues: str) -> None:
        (stack,) = SNEMI3D(root=root).splits.validation
        self.truth = stack.labels.read_ids().astype(np.int64)
        self.scale, self.cues = Preprocessing(stack.voxel_size), dict.fromkeys([2, 6, 20])
        if cues != "none":
            model = load_cues(cues)
            with model.predicting():
                block = model.read_block(stack.image, stack.image.box)
                self.cues = {depth: model.affinities(block.slab(0, depth)) for depth in self.cues}
            self.scale = model.preprocessing
        self.image = self.scale.image(stack.image)
        self.targets = np.random.default_rng(0).permutation(np.setdiff1d(self.truth[0], [0]))

    def run(
        self, depth: int, settings: TracingSettings, count: int | None = None
    ) -> tuple[list[np.ndarray], float]:
        """The F-measures after the first section, and the seconds."""
        truth, targets, cues = self.truth[:depth], self.targets[:count], self.cues[depth]
        seeds = self.scale.shrink(truth * np.isin(truth, targets))[0]
        began = time.perf_counter()
        traced, _ = Tracer(self.image[:depth], cues, settings).trace({0: seeds})
        seconds, traced = (
            time.perf_counter() - began,
            self.scale.restore(traced, Box.of(truth.shape)),
        )
        return f_measures(traced, truth, targets)[1:], seconds


def main(root: str, *checkpoints: str) -> None:
    for cues in checkpoints or ["snemi3d-unet"]:
        trial = Trial(root, cues)
        print(f"cues={cues}, {len(trial.targets)} targets")
        trial.run(2, TracingSettings(refine=3), 10)  # compiles
        for row in ROWS:
            sections, seconds = trial.run(6, TracingSettings(**row))
            scores = np.concatenate(sections)
            print(f"  {row}: F {np.median(scores):.3f}, mean {scores.mean():.3f}; {seconds:.1f} s")
        for variant in ("propagate", "hgraph3d"):
            settings = TracingSettings(variant=variant)
            sections, _ = trial.run(20, settings)
            decay = [f"{z}: {np.median(sections[z - 1]):.3f}" for z in (1, 5, 10, 15, 19)]
            few, many = (min(trial.run(6, settings, n)[1] for _ in range(2)) for n in (10, 200))
            print(f"  {variant}: by section {decay}; 200 targets take {many / few:.2f} times 10")


if __name__ == "__main__":
    main(*sys.argv[1:])
