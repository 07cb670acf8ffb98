"""Flood-filling inference on a block, for any network that extends a mask."""

import logging
import math
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from neuropil.decoding.filling import nearest_segments
from neuropil.errors import UserError
from neuropil.gpus import free_memory
from neuropil.hardware import autocast
from neuropil.models.ffn.consensus import consensus
from neuropil.models.ffn.flood import FloodContext, Predict
from neuropil.models.ffn.movement import FieldOfView
from neuropil.models.ffn.resegmentation import agglomerate
from neuropil.models.ffn.segment_all import segment_all
from neuropil.models.ffn.settings import FloodSettings
from neuropil.models.seeds import given_points
from neuropil.models.segmenter import Block, Segmentation, Segmenter
from neuropil.volumes import Box, Shape
from neuropil.volumes.geometry import as_shape
from neuropil.volumes.limits import check_memory

log = logging.getLogger(__name__)

_GPU_BATCH = 32
_FIELD_BYTES = 1024  # for each voxel of a field of view: eight float32 layers of 32 maps


class FloodFiller(Segmenter):
    """The base of models that segment by flood filling. A subclass supplies `encode`."""

    maps = ("calls",)
    settings: FloodSettings
    view: FieldOfView
    pad_value: float
    cpu_batch = 1

    @abstractmethod
    def encode(self, image: np.ndarray, core: Box) -> tuple[Predict, list[Shape]]:
        """Prepare the network for a normalised (z, y, x) image, and find the seeds in its `core`.

        Returns:
            The function that updates masks in this image, and (z, y, x) seeds in flooding order.
        """

    @property
    def context(self) -> Shape:
        return as_shape(n // 2 for n in self.view.size)

    @property
    def containment(self) -> float:
        """Segments of neighbouring blocks are joined if they overlap by more than this fraction.

        It is high because an object that one block misses is taken by its neighbours there, by
        leaking or by filling.
        """
        return 0.8

    def flood_context(self, block: Block) -> tuple[FloodContext, list[Shape]]:
        """Pad the block, and return its context and its seeds, in voxels of the padded image.

        The padding is real tissue where the block has any, and mirrored beyond that.
        """
        settings, given = self.settings, self._given_seeds(block)
        # Without padding, a flood could never move along an axis this short.
        thin = np.less(block.core.shape, np.add(self.view.size, self.view.deltas))
        outer = block.core.grow((thin | settings.pad | (given is not None)) * self.context)
        present = outer & Box.of(block.image.shape)
        image = np.pad(block.image[present.slices], present.padding_to(outer), "symmetric")
        core = block.core.relative_to(outer)
        predict, seeds = self.encode(image, core)
        positions = self.view.positions_in(Box.of(outer.shape))
        seeds, no_tissue = [seed for seed in seeds if seed in positions], None
        if block.padding is not None:
            no_tissue = np.pad(block.padding[present.slices], present.padding_to(outer))
            seeds = [seed for seed in seeds if not no_tissue[seed]]
        if given is not None:
            seeds, settings = (
                [as_shape(p - outer.start) for p in given],
                replace(settings, min_voxels=1),
            )
        batch = settings.batch or (self.cpu_batch if self.device.type == "cpu" else _GPU_BATCH)
        if not settings.batch and (free := free_memory(self.device)) is not None:
            batch = int(np.clip(free // (_FIELD_BYTES * np.prod(self.view.size)), 1, batch))
        elif settings.batch and self.device.type == "cpu":
            needed = min(batch, len(seeds)) * _FIELD_BYTES * math.prod(self.view.size)
            check_memory(f"Flooding with batch={batch}", needed, remedy="Give a smaller batch.")
        return FloodContext(
            predict,
            outer.shape,
            core,
            self.view,
            self.pad_value,
            settings,
            batch,
            no_tissue=no_tissue,
        ), seeds

    @contextmanager
    def predicting(self) -> Iterator[None]:
        """Compute in float32 unless told otherwise, since rounding changes where floods move."""
        precision = 32 if self.precision == "auto" else self.precision
        with super().predicting(), autocast(precision, self.device):
            yield

    def fill(self, context: FloodContext, labels: np.ndarray) -> np.ndarray:
        """Give each unlabelled voxel of the core's labels (z, y, x) the nearest segment."""
        return nearest_segments(labels, self.preprocessing.model_voxel_size)[0]

    def _given_seeds(self, block: Block) -> np.ndarray | None:
        """Read the user's points, as voxels of the block."""
        if self.settings.seeds is None:
            return None
        return given_points(self.settings.seeds, block, self.preprocessing.factors)

    def segment_block(self, block: Block) -> Segmentation:
        radius, least = self.settings.agglomeration_radius, np.add(self.context, self.view.deltas)
        if radius and np.less(radius, least).any():
            raise UserError(
                f"Make agglomeration_radius at least {least.tolist()}, to allow a move."
            )
        context, seeds = self.flood_context(block)
        settings, voxel_size = self.settings, self.preprocessing.model_voxel_size
        flooded = segment_all(context, seeds)
        if settings.seeds is not None and (lost := sum(not flooded.labels[s] for s in seeds)):
            log.warning(
                "No object grew from %d of the %d seeds. Move them off membranes.", lost, len(seeds)
            )
        labels = consensus(context, flooded) if settings.consensus else flooded.labels
        if settings.agglomerate:
            labels = agglomerate(context, labels, voxel_size)
        labels = labels[context.core.slices]
        if settings.fills:
            labels = self.fill(context, labels)
        log.info("Flooded %d objects in %d network calls", len(flooded.objects), context.calls)
        return Segmentation(
            labels.astype(np.uint64), {"calls": context.call_map[context.core.slices]}
        )
