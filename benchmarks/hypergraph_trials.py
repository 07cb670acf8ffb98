"""What the benchmarks of hypergraph tracing share: the tissue, the score and the control."""

from dataclasses import replace
from typing import Any

import numpy as np

from neuropil.artifacts.building import parse
from neuropil.artifacts.checkpoints import load_cues
from neuropil.conf.composing import read_group
from neuropil.datamodules.preprocessing import Preprocessing
from neuropil.datamodules.public import SNEMI3D
from neuropil.decoding.affinities import Affinities
from neuropil.decoding.boundaries import BoundaryAffinities
from neuropil.models.hypergraph.ridges import ridge_cues
from neuropil.models.hypergraph.settings import TracingSettings
from neuropil.models.hypergraph.tracing import Tracer
from neuropil.volumes import Box

DEFAULTS = parse(TracingSettings, read_group("model", "hypergraph")["settings"])
_OF_NODES = {"superpixels", "spacing", "seed_threshold", "faint"}


class Tissue:
    """SNEMI3D's 20 validation sections with their cues: a checkpoint's, or `ridges`.

    The `blank` sections are erased before the cues are computed.
    """

    def __init__(self, root: str, cues: str, blank: tuple[int, ...] = ()) -> None:
        (stack,) = SNEMI3D(root=root).splits.validation
        model = None if cues == "ridges" else load_cues(cues)
        self.truth, self.blank = stack.labels.read_ids().astype(np.int64), blank
        self.scale = model.preprocessing if model else Preprocessing(stack.voxel_size, downscale=2)
        self.threshold = model.settings.thresholds.get("quantile", 0) if model else 0
        self.image = self.scale.image(stack.image)
        self.image[list(blank)] = 0
        if model is None:
            self.cues = ridge_cues(self.image, DEFAULTS.ridges or 0)
        else:
            model.precision = 32
            with model.predicting():
                block = model.read_block(stack.image, stack.image.box)
                self.cues = model.affinities(replace(block, image=self.image))

    def cues_in(self, sections: slice) -> Affinities:
        cues = replace(self.cues, values=self.cues.values[:, sections])
        if isinstance(cues, BoundaryAffinities):
            return replace(cues, inside=cues.inside[sections])
        return cues


class Trial:
    """Tracing the true objects of the first or the last of some sections through the others."""

    def __init__(self, tissue: Tissue, first: int, depth: int) -> None:
        sections, self.ends = slice(first, first + depth), (0, depth - 1)
        self.truth = tissue.truth[sections]
        self.small_truth = tissue.scale.shrink(self.truth)
        self.blank = [z - first for z in tissue.blank if first <= z < first + depth]
        self.base = Tracer(tissue.image[sections], tissue.cues_in(sections), DEFAULTS)
        # Each labelled voxel at full resolution, and the voxel at the model's scale that covers it.
        voxels = np.arange(self.small_truth.size).reshape(self.small_truth.shape)
        covering = tissue.scale.restore(voxels, Box.of(self.truth.shape))
        self._scored = [(c[t != 0], t[t != 0]) for c, t in zip(covering, self.truth, strict=True)]

    def tracer(self, **changes: Any) -> Tracer:
        """Build a tracer with other settings. It shares the superpixels if they are the same."""
        tracer = Tracer(self.base.image, self.base.cues, replace(DEFAULTS, **changes))
        if not _OF_NODES & changes.keys():
            tracer.superpixels, tracer.contacts = self.base.superpixels, self.base.contacts
        return tracer

    def f_measures(self, traced: np.ndarray, seeded: int) -> np.ndarray:
        """Compute each target's F-measure in each section that it is in. Truth 0 is left out.

        The `seeded` section does not count. If one is blank, only those beyond it do.
        """
        order = [*range(len(traced))][:: -1 if seeded else 1]
        targets, scores = np.unique(self._scored[seeded][1]), []
        for z in order[1 + max(map(order.index, self.blank), default=0) :]:
            found, true = traced.ravel()[self._scored[z][0]], self._scored[z][1]
            shared, areas, given = (
                np.bincount(ids, minlength=targets.max() + 1)[targets]
                for ids in (true[found == true], true, found)
            )
            scores.append(2 * shared[areas > 0] / (areas + given)[areas > 0])
        return np.concatenate(scores)

    def scores(self, changes: dict[str, Any] | None) -> list[np.ndarray]:
        """Trace from each end with these settings, or by the overlap control for None."""
        tracer, scores = self.tracer(**changes or {}), []
        for z in self.ends:
            seeds = {z: self.small_truth[z]}
            traced = by_overlap(tracer, seeds) if changes is None else tracer.trace(seeds)[0]
            scores.append(self.f_measures(traced, z))
        return scores


def by_overlap(tracer: Tracer, seeds: dict[int, np.ndarray]) -> np.ndarray:
    """The control without a graph: each profile takes the label that it overlaps most.

    It goes from the first or the last section, whichever comes first in `seeds`. In later sections
    the profiles that have a seed keep it.
    """
    profiles, start = tracer.profiles, next(iter(seeds))
    traced, last = np.zeros_like(profiles.ids), seeds[start]
    for z in range(len(traced))[:: -1 if start else 1]:
        last = np.where(seeds[z] > 0, seeds[z], last) if z in seeds else last
        best = profiles.shares(last.clip(min=0), last.max() + 1, z).argmax(axis=1)
        traced[z] = last = seeds[z].clip(min=0) if z == start else best[profiles.ids[z]]
    return traced
