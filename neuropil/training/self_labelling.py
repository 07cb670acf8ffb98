"""Self-training on the unlabelled sections around labels that say nothing about z."""

import copy
import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pytorch_lightning import Callback, Trainer

from neuropil.datamodules.base import StackDataModule
from neuropil.datamodules.completed import CompletedPatches
from neuropil.datamodules.links import Links
from neuropil.datamodules.preprocessing import Preprocessing
from neuropil.datamodules.scale import resampled_for
from neuropil.datamodules.stacks import Patch, Stack
from neuropil.decoding.affinities import Affinities
from neuropil.decoding.decoders import Decoding
from neuropil.decoding.link_probabilities import link_probabilities
from neuropil.metrics.profiles import profile_scores, profiles_of
from neuropil.models.dense import DenseModel
from neuropil.models.segmenter import Block
from neuropil.networks.copying import deep_copy
from neuropil.volumes import Box, Volume

log = logging.getLogger(__name__)

ROUNDS = (0.2, 0.55)
"""The shares of the run after which the labels are completed."""
MOST_VOXELS = 4e6
"""The most voxels, at the model's scale, whose labels are completed in one round."""
_TILE = (24, 448, 448)
_WORST_VI = 1.5  # on the true labels, for a network whose own labels are to be learned
_RETRY = 0.1  # of the run


class SelfLabelling(Callback):
    """Completes the labels of stacks of profiles, so that the network goes on learning about z.

    The network in training draws the profiles that nobody has drawn. The network as it was before
    fine-tuning says which profiles are linked, if it was `pretrained`, or else their overlap does.
    `progress` gives the share of the run that is done.
    """

    def __init__(
        self,
        model: DenseModel,
        data: StackDataModule,
        pretrained: bool,
        seed: int,
        progress: Callable[[Trainer], float],
    ) -> None:
        self.teacher = _without_views(deep_copy(model)) if pretrained else None
        self.data, self.seed, self.progress, self.rounds_done = data, seed, progress, 0
        self.retry_at = 0.0

    def on_train_batch_start(self, trainer: Trainer, model: Any, *args: Any) -> None:
        """Complete the labels if a round is due. A resumed run does so with its present weights."""
        progress = self.progress(trainer)
        due = int(np.searchsorted(ROUNDS, progress, side="right"))
        if due <= self.rounds_done or progress < self.retry_at:
            return
        if self._complete(model, due):
            self.rounds_done = due
            step = trainer.global_step
            log.info("Step %d: the model has labelled the sections around yours", step)
        else:
            self.retry_at = progress + _RETRY

    def on_train_end(self, trainer: Trainer, model: Any) -> None:
        """Warn if the network was never good enough to label other sections."""
        if self.retry_at and not self.rounds_done:
            log.warning(
                "The network never came near your labels, so it labelled no other sections, and "
                "its links along z are unchecked. Train for longer."
            )

    def _complete(self, model: DenseModel, number: int) -> bool:
        """Complete the labels, unless the network is still too poor. Tell whether it was done."""
        stacks, trained = self.data.splits.train, model.preprocessing
        tiles = _tiles(stacks, trained, np.random.default_rng([self.seed, number]))
        parts, voxels = list[tuple[Patch, Patch]](), 0
        for tile, tissue in tiles:
            affinities = _predict(_without_views(model), tile)
            if not parts and _error(tile, affinities) > _WORST_VI:
                return False
            parts.append((tile, replace(self._completed(tile, affinities, model), mask=tissue)))
            if (voxels := voxels + tile.image.size) >= MOST_VOXELS:
                break
        assert isinstance(self.data.patches, CompletedPatches)
        if parts:
            alike = all(_lacks_links(s, resampled_for(trained, s.voxel_size)) for s in stacks)
            self.data.patches.complete(parts, alike and next(tiles, None) is None)
        else:
            self.rounds_done = len(ROUNDS)  # no stack has a second section
        return bool(parts)

    def _completed(self, tile: Patch, affinities: Affinities, model: DenseModel) -> Patch:
        labels, first = completed_profiles(tile, affinities)
        if self.teacher:
            self.teacher.precision = model.precision
            affinities = _predict(self.teacher.to(model.device), tile)
        links = link_probabilities(labels * (labels != first), affinities, bool(self.teacher))
        return Patch(tile.image, labels, tile.mask, links=Links(links, first))


def _drawn(affinities: Affinities) -> np.ndarray:
    return profiles_of(Decoding(affinities, 0.85).section_labels("mean", 0.5))


def _error(tile: Patch, affinities: Affinities) -> float:
    """Compute the profile VI in the section that has most labels."""
    z = int((tile.mask & (tile.labels != 0)).sum(axis=(1, 2)).argmax())
    arrays = _drawn(affinities.section(z)), tile.labels[z], tile.mask[z]
    drawn, true, known = map(Volume, arrays)
    return profile_scores(drawn, true, known)["profile_voi"]


def completed_profiles(tile: Patch, affinities: Affinities) -> tuple[np.ndarray, int]:
    """Give the true profiles where they are known, and elsewhere those of the affinities.

    Returns:
        uint64 (z, y, x) ids, and the first that is the model's, which stands for "between cells".
    """
    drawn = _drawn(affinities)
    drawn[affinities.boundaries() > 0.5] = 0
    true = profiles_of(tile.labels * tile.mask)
    first = true.max() + np.uint64(1)
    return np.where(tile.mask, true, drawn + first), int(first)


def _tiles(
    stacks: Sequence[Stack], trained: Preprocessing, rng: np.random.Generator
) -> Iterator[tuple[Patch, np.ndarray]]:
    """Yield the labelled tiles of the stacks in a random order, each with its mask of tissue."""
    places = [
        (stack, scale, box)
        for stack in stacks
        if _lacks_links(stack, scale := resampled_for(trained, stack.voxel_size))
        for box in scale.model_box(stack.image.box).even_blocks(_TILE)
    ]
    for index in rng.permutation(len(places)):
        stack, scale, box = places[index]
        if tile := stack.load_part(scale, box):
            padded = scale.padded(stack.image, box, partly=True)
            yield tile, np.ones(box.shape, bool) if padded is None else ~padded


def _lacks_links(stack: Stack, scale: Preprocessing) -> bool:
    """Tell whether a stack needs links. A lone section gets synthetic neighbours that have them."""
    return stack.profiles and scale.model_box(stack.image.box).shape[0] > 1


def _without_views(model: DenseModel) -> DenseModel:
    twin = copy.copy(model)  # shares the weights
    twin.settings = replace(model.settings, tta=False)
    return twin


def _predict(model: DenseModel, tile: Patch) -> Affinities:
    with model.predicting():
        return model.predict(Block(tile.image, Box.of(tile.image.shape)))
