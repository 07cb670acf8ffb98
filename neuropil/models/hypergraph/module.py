"""Hypergraph tracing as a model. It has no weights of its own; its cues are its earlier stage."""

from dataclasses import dataclass

import numpy as np

from neuropil.annotations.tables import is_table
from neuropil.datamodules.preprocessing import Preprocessing
from neuropil.datamodules.sampling import PatchRequest
from neuropil.errors import UserError
from neuropil.models.dense import DenseModel
from neuropil.models.hypergraph.seeding import first_profiles, unlike_superpixels
from neuropil.models.hypergraph.settings import TracingSettings
from neuropil.models.hypergraph.tracing import Seeds, Tracer
from neuropil.models.recipe import Recipe
from neuropil.models.seeds import given_points, given_seeds
from neuropil.models.segmenter import Block, Segmentation, Segmenter
from neuropil.volumes import Shape
from neuropil.volumes.graph import numbered

_SUPERPIXELS_PER_TARGET = 8


@dataclass(frozen=True)
class NoArchitecture:
    """The architecture of a model without weights. It has no options."""

    pass


class HypergraphTracer(Segmenter):
    """Hypergraph tracing: labels diffuse from seeds over superpixels."""

    config_name = "hypergraph"
    learns = takes_loss = False
    maps = ("uncertainty",)
    settings: TracingSettings
    earlier: DenseModel | None

    def __init__(
        self,
        preprocessing: Preprocessing,
        architecture: NoArchitecture,
        recipe: Recipe,
        settings: TracingSettings,
        earlier: DenseModel | None = None,
    ) -> None:
        super().__init__(preprocessing, architecture, recipe, settings, earlier)

    @property
    def context(self) -> Shape:
        return self.earlier.context if self.earlier else (0, 0, 0)

    @property
    def containment(self) -> float:
        """Segments of neighbouring blocks are joined if they overlap by more than this fraction.

        With the paper's seeding it is 1, since each segment then covers many objects.
        """
        return 0.5 if self._seeds_profiles else 1

    @property
    def _seeds_profiles(self) -> bool:
        settings = self.settings
        return bool(self.earlier) and settings.seeding == "profiles" and not settings.targets

    def patch_request(self) -> PatchRequest:
        raise NotImplementedError("There is nothing to learn.")

    def tracer(self, block: Block) -> Tracer:
        """Build the hypergraph of the block's core, with the earlier stage's cues if any."""
        cues = self.earlier.affinities(block) if self.earlier else None
        return Tracer(block.image[block.core.slices], cues, self.settings)

    def segment_block(self, block: Block) -> Segmentation:
        source = self.settings.seeds
        if not source:
            tracer = self.tracer(block)
            ids, seeds = _profile_seeds(tracer) if self._seeds_profiles else _unlike_seeds(tracer)
            if (padding := block.core_padding) is not None:
                seeds = {z: np.where(padding[z], -1, targets) for z, targets in seeds.items()}
        elif is_table(source):
            points = given_points(source, block, self.preprocessing.factors) - block.core.start
            tracer = self.tracer(block)
            ids, seeds = _point_seeds(tracer, points)
        else:
            ids, seeds = self._section_seeds(source, block)
            tracer = self.tracer(block)
        targets, entropy = tracer.trace(seeds)
        return Segmentation(ids.astype(np.uint64)[targets], {"uncertainty": entropy})

    def _section_seeds(self, source: str, block: Block) -> tuple[np.ndarray, Seeds]:
        depth, downscale = block.core.shape[0], self.preprocessing.downscale
        z, labels = given_seeds(source, self.settings.seed_section, block, depth, downscale)
        ids, targets = numbered(labels)
        return ids, {z: targets}


def _profile_seeds(tracer: Tracer) -> tuple[np.ndarray, Seeds]:
    assert tracer.cues
    chosen = first_profiles(tracer.profiles, tracer.cues.values[0], tracer.settings.begin_below)
    return _as_seeds(chosen, tracer.profiles.ids)


def _unlike_seeds(tracer: Tracer) -> tuple[np.ndarray, Seeds]:
    nodes = tracer.superpixels
    count = tracer.settings.targets or -(-nodes.starts[1] // _SUPERPIXELS_PER_TARGET)
    return _as_seeds(unlike_superpixels(nodes, tracer.appearance, count), nodes.ids[:1])


def _as_seeds(chosen: np.ndarray, pieces: np.ndarray) -> tuple[np.ndarray, Seeds]:
    targets = np.full(pieces.max() + 1, -1)
    targets[chosen] = np.arange(len(chosen)) + 1
    return np.arange(len(chosen) + 1), dict(enumerate(targets[pieces]))


def _point_seeds(tracer: Tracer, points: np.ndarray) -> tuple[np.ndarray, Seeds]:
    """A point marks its profile. In the first section that has one, all else is background."""
    profiles, nodes, first = tracer.profiles.ids, tracer.superpixels.ids, points[:, 0].min()
    seeds = {
        z: np.full(nodes[z].shape, 0 if z == first else -1) for z in set(points[:, 0].tolist())
    }
    marks = np.bincount(profiles[*points.T])
    for target, (z, y, x) in enumerate(points.tolist(), start=1):
        profile = profiles[z, y, x]  # one with several points is left to diffusion to share out
        seeds[z][profiles[z] == profile] = target if marks[profile] == 1 else -1
    for target, (z, y, x) in enumerate(points.tolist(), start=1):
        if (other := seeds[z][y, x]) not in (-1, target):
            raise UserError(f"Points {other} and {target} lie in one superpixel. Move or drop one.")
        seeds[z][nodes[z] == nodes[z, y, x]] = target
    return np.arange(len(points) + 1), seeds
