"""Learned agglomeration as a model, on the supervoxels of an earlier stage."""

import copy
import logging
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import torch
from pydantic import PositiveFloat, PositiveInt
from scipy import sparse
from scipy.special import expit
from torch import Tensor

from neuropil.datamodules.preprocessing import Preprocessing
from neuropil.datamodules.sampling import Example, PatchRequest
from neuropil.datamodules.stacks import Patch
from neuropil.decoding import watershed
from neuropil.decoding.affinities import Affinities
from neuropil.decoding.agglomeration import agglomerate
from neuropil.decoding.decoders import relabelled
from neuropil.decoding.filling import finer_outlines
from neuropil.decoding.finite import check_finite
from neuropil.decoding.outlines import centres, weighted_outlines
from neuropil.decoding.refining import refine_borders
from neuropil.decoding.region_graph import RegionGraph
from neuropil.decoding.subgraph import Decision, Subgraph
from neuropil.metrics.overlaps import count_overlaps
from neuropil.models.dense import DenseModel
from neuropil.models.merging.blocks import as_subgraph, decide
from neuropil.models.merging.evidence import Evidence, summing
from neuropil.models.merging.rounds import LEVELS, State, merge_in_rounds
from neuropil.models.recipe import Recipe, Share
from neuropil.models.segmenter import Block, ScoreFn, Segmentation, Segmenter
from neuropil.networks.forest import Depth, Forest
from neuropil.volumes import Box, Shape, VoxelSize
from neuropil.volumes.geometry import as_shape

log = logging.getLogger(__name__)

_REMEMBERED = 48  # patches, from all of which each tree learns
_KEPT = 1500  # pairs of each patch
_TREES_A_STEP = 3
_STUDIED = (1.0, 0.9, 0.7, 0.5)  # the levels whose pairs are examples


@dataclass(frozen=True)
class MergingArchitecture:
    """The size of the forest, and the supervoxels that it is trained to merge."""

    trees: PositiveInt = 150
    depth: Depth = 6
    seed_threshold: Share = 0.85
    faint: Share = 0.3
    """This and `seed_threshold` are the thresholds of `seeded_watershed`."""
    sure: Share = 0.9
    """Supervoxels whose mean affinity is above this merge before the trees are asked."""
    seeding: watershed.Seeding = "distance"
    """How the watershed finds its seeds. `threshold` is five times as fast."""
    stride: PositiveInt = 1
    """Far affinities are read in every so many rows."""
    ends: bool = False
    """Whether the trees also see the direction and calibre of segments, and their rival links."""
    rounds: PositiveInt | None = None
    """The most rounds of merging at each level of probability."""
    thickness: PositiveFloat | None = None
    """If it is given, the trees take voxels of any shape as sections this many pixels thick.
    Cubic voxels still get supervoxels in 3D. `data=mixed` sets it, and so may fine-tuning."""


@dataclass(frozen=True)
class MergingSettings:
    """The options of inference. `tta` turns on test-time augmentation of the earlier stage."""

    threshold: Share = 0.5
    """The probability above which two segments merge."""
    tta: bool = False
    outlines: Literal["watershed", "weighted"] = "watershed"
    """How outlines are drawn at full resolution. `weighted` is many times as fast."""
    refine: bool = False
    """Whether the borders of supervoxels move to where the far affinities put them."""


class LearnedMerging(Segmenter):
    """Agglomeration of an earlier stage's supervoxels by boosted trees, after GALA.

    It learns from the pairs that its own merging meets, in a new patch at each step.
    """

    config_name = "learned_merging"
    takes_loss = False
    maps = ("boundaries",)
    architecture: MergingArchitecture
    settings: MergingSettings
    earlier: DenseModel

    def __init__(
        self,
        preprocessing: Preprocessing,
        architecture: MergingArchitecture,
        recipe: Recipe,
        settings: MergingSettings,
        earlier: DenseModel,
    ) -> None:
        if preprocessing.pixel_range and not architecture.thickness:  # it will meet all kinds
            size = preprocessing.model_voxel_size
            architecture = replace(architecture, thickness=size.z / size.x)
        super().__init__(preprocessing, architecture, recipe, settings, earlier)
        self.forest = Forest(architecture.trees, architecture.depth)
        self.examples: deque[Tensor] = deque(maxlen=_REMEMBERED)
        """Rows of target, weight and features."""

    @property
    def context(self) -> Shape:
        return self.earlier.context

    def adapt_from(self, trained: VoxelSize) -> None:
        """Keep the trees' features, which differ between cubic voxels and thick sections."""
        differs = trained.is_isotropic != self.preprocessing.model_voxel_size.is_isotropic
        if differs and not self.architecture.thickness:
            self.architecture = replace(self.architecture, thickness=trained.z / trained.x)

    def patch_request(self) -> PatchRequest:
        cubic = self.preprocessing.model_voxel_size.is_isotropic
        shape = self.recipe.patch or ((96, 96, 96) if cubic else (20, 224, 224))
        return PatchRequest(shape, self.recipe.batch_size, _example)

    def training_step(self, batch: dict[str, Tensor], index: int) -> Tensor:
        """Add the pairs of new patches to the examples, fit a few trees, and return the loss."""
        for image, labels in zip(
            batch["image"].cpu().numpy(), batch["labels"].cpu().numpy(), strict=True
        ):
            with self.earlier.predicting():
                affinities = self.earlier.predict(Block(image, Box.of(image.shape)))
            supervoxels, _ = self._supervoxels(affinities)
            states = self._merge(supervoxels, affinities, image, min(_STUDIED))
            overlaps = _overlaps(supervoxels, labels)
            rows = [_rows(s, overlaps) for s in states if s.level in _STUDIED]
            self.examples.append(self._thinned(np.concatenate(rows)))
        table, rate = torch.cat(list(self.examples)), self.recipe.learning_rate
        targets, weights = table[:, :2].to(self.device).T
        features = table[:, 2:].contiguous().numpy()
        first, weights = self.global_step * _TREES_A_STEP, weights / weights.mean()
        for tree in range(first, first + _TREES_A_STEP):
            loss = self.forest.fit(tree, rate, features, targets, weights)
        return loss

    def _thinned(self, rows: np.ndarray) -> Tensor:
        """Subsample the pairs by importance. Hard ones are kept more often, and then weigh less."""
        errors = abs(rows[:, 0] - self._chances(rows[:, 2:].copy()))
        wanted = rows[:, 1] * (errors + 0.03)
        share = (_KEPT * wanted / max(wanted.sum(), 1)).clip(max=1)
        rows[:, 1] /= share
        return torch.from_numpy(rows[torch.rand(len(rows)).numpy() < share])

    def _chances(self, features: np.ndarray) -> np.ndarray:
        return expit(check_finite(self.forest.logits(features)))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["examples"] = list(self.examples)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Restore the stored examples, so that a resumed run fits the same trees."""
        self.examples.extend(each.cpu() for each in checkpoint.get("examples", ()))

    def _affinities(self, block: Block) -> Affinities:
        earlier, tta = copy.copy(self.earlier), self.settings.tta  # shares only the weights
        earlier.settings = replace(earlier.settings, tta=tta)
        predicted = self.recall(lambda: earlier.predict(block), block.image, block.core, tta)
        return predicted.without(block.core_padding)

    def _supervoxels(self, affinities: Affinities) -> tuple[np.ndarray, Affinities]:
        design = self.architecture
        if design.thickness and affinities.voxel_size.is_isotropic:  # there, a threshold leaks
            return watershed.supervoxels(affinities), affinities
        pieces = watershed.supervoxels(
            affinities, design.seed_threshold, design.faint, design.seeding
        )
        if not self.settings.refine:
            return pieces, affinities
        pieces, ridges = refine_borders(pieces, self._sure(pieces, affinities), affinities)
        return pieces, replace(affinities, ridges=ridges)

    def _sure(self, pieces: np.ndarray, affinities: Affinities) -> np.ndarray:
        return agglomerate(RegionGraph.of(pieces, affinities)).cut(self.architecture.sure)

    def _merge(
        self, pieces: np.ndarray, affinities: Affinities, image: np.ndarray, threshold: float
    ) -> Iterator[State]:
        design, sure = self.architecture, self._sure(pieces, affinities)
        evidence = Evidence.of(pieces, self._as_learned(affinities), image, design.stride)
        how = self._chances, threshold, self.thickness, design.rounds
        return merge_in_rounds(evidence, sure, *how)

    @property
    def thickness(self) -> float | None:
        """The thickness of a section in pixels, if the trees see ends, and otherwise None."""
        size = self.preprocessing.model_voxel_size
        return (self.architecture.thickness or size.z / size.x) if self.architecture.ends else None

    def _as_learned(self, affinities: Affinities) -> Affinities:
        """Give the affinities the voxel shape that the trees expect, which sets their features."""
        if not (thickness := self.architecture.thickness):
            return affinities
        _, y, x = affinities.voxel_size
        return replace(affinities, voxel_size=VoxelSize(thickness * x, y, x))

    def segment_block(self, block: Block) -> Segmentation:
        (supervoxels, affinities), image = self.oversegment(block), block.image[block.core.slices]
        *_, last = self._merge(supervoxels, affinities, image, self.settings.threshold)
        return Segmentation(relabelled(supervoxels, last.clusters), affinities.outline_maps())

    @property
    def reach(self) -> Shape:
        """The most (z, y, x) voxels by which two linked supervoxels can lie apart."""
        return as_shape(np.abs(self.earlier.offsets).max(axis=0))

    @property
    def merge_threshold(self) -> float:
        """The probability above which two segments merge."""
        return self.settings.threshold

    def oversegment(self, block: Block) -> tuple[np.ndarray, Affinities]:
        """Give the (z, y, x) supervoxels of the core of the block, and its affinities."""
        return self._supervoxels(self._affinities(block))

    def merge_evidence(self, block: Block, ids: np.ndarray, affinities: Affinities) -> Subgraph:
        """Sum up the statistics of the (z, y, x) ids in the core of the block."""
        image, corner = block.image[block.core.slices], np.add(block.origin, block.core.start)
        affinities = self._as_learned(affinities)
        evidence = Evidence.of(ids, affinities, image, self.architecture.stride)
        return as_subgraph(evidence, 1 if affinities.voxel_size.is_isotropic else 2, corner)

    def decide_merges(
        self, graph: Subgraph, unfinished: np.ndarray, lowest: float | None
    ) -> Decision:
        """Merge in a part of the graph, given the mask of the nodes that have links beyond it."""

        def classify(evidence: Evidence, chosen: np.ndarray) -> np.ndarray:
            return self._chances(evidence.features(chosen, self.thickness))

        design, threshold = self.architecture, self.settings.threshold
        return decide(graph, unfinished, classify, design.sure, threshold, lowest, design.rounds)

    def restore_labels(self, result: Segmentation, box: Box) -> np.ndarray:
        """Upsample the labels to (z, y, x) of `box`, with outlines on the boundary map's ridges."""
        scale, walled = self.preprocessing, self.exclusion is not None
        if self.settings.outlines == "weighted":
            places = centres(box, scale.factors, scale.model_box(box).start)
            ridges = result.maps.get("ridges", result.maps["boundaries"])
            return weighted_outlines(result.labels, ridges, *places, walled=walled)
        factor = max(1, round(scale.factors[1:].min()))
        labels = finer_outlines(result.labels, result.maps["boundaries"], factor, walled=walled)
        return scale.restore(labels, box, enlarged=factor)

    def tune(self, blocks: Sequence[Block], judge: ScoreFn) -> None:
        merged = []
        for block in blocks:
            supervoxels, affinities = self.oversegment(block)
            image = block.image[block.core.slices]
            states = self._merge(supervoxels, affinities, image, min(LEVELS))
            merged.append((supervoxels, {s.level: s.clusters.astype(np.uint64) for s in states}))
        errors = [judge([ids[level][pieces] for pieces, ids in merged]) for level in LEVELS]
        # As for the decoders, a level is judged together with its neighbours.
        smooth = np.convolve(np.nan_to_num(errors, nan=np.inf), np.ones(3), "valid")
        self.settings = replace(self.settings, threshold=LEVELS[1 + int(smooth.argmin())])
        log.info("Tuned: threshold %g", self.settings.threshold)


def _example(patch: Patch) -> Example:
    return {"image": patch.image, "labels": (patch.labels * patch.mask).astype(np.int64)}


def _overlaps(supervoxels: np.ndarray, labels: np.ndarray) -> sparse.csr_array:
    """Count the voxels that each supervoxel shares with each true object, as a sparse matrix."""
    true, piece, voxels = count_overlaps(supervoxels, labels, labels != 0).astype(np.int64).T
    objects, true = np.unique(true, return_inverse=True)
    return sparse.csr_array((voxels, (piece, true)), (int(supervoxels.max()) + 1, len(objects) + 1))


def _rows(state: State, overlaps: sparse.csr_array) -> np.ndarray:
    """Make a row of target, weight and features for each pair of segments that has labels.

    The target is the probability that a labelled voxel of each lies in the same object.
    """
    shared = summing(state.clusters) @ overlaps
    sizes, (a, b) = shared.sum(axis=1), state.edges.T
    targets = (shared[a] * shared[b]).sum(axis=1) / (sizes[a] * sizes[b]).clip(1)
    weights = np.sqrt(np.minimum(sizes[a], sizes[b]))
    return np.column_stack([targets, weights, state.features]).astype(np.float32)[weights > 0]
