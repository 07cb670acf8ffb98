"""The affinity U-Net as a model that trains, segments and tunes itself."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuropil.datamodules.preprocessing import Preprocessing
from neuropil.datamodules.sampling import Example, PatchRequest
from neuropil.datamodules.stacks import Patch
from neuropil.decoding.affinities import NEAREST, Affinities
from neuropil.decoding.decoders import Decoder, Decoding, search_threshold
from neuropil.errors import UserError
from neuropil.losses.affinity import affinity_targets, masked_cross_entropy
from neuropil.models.recipe import Recipe
from neuropil.models.residual_unet import ResidualUNet
from neuropil.models.segmenter import Block, Judge, Segmentation, Segmenter
from neuropil.models.tiling import predict_tiled
from neuropil.models.unet.symmetry import average_over_views
from neuropil.volumes import Shape

log = logging.getLogger(__name__)

_SEED_THRESHOLDS = (0.6, 0.75, 0.85)


@dataclass(frozen=True)
class UNetArchitecture:
    """What is left as None follows from the voxel size."""

    widths: tuple[int, ...] = (16, 32, 64, 96)
    isotropic: bool | None = None
    long_offsets: tuple[Shape, ...] | None = None
    """Predicted besides the three nearest neighbours. They teach the network shape."""


@dataclass(frozen=True)
class UNetSettings:
    decoder: Decoder = "quantile"
    threshold: float | None = None
    """The affinity above which pieces merge. By default, the decoder's tuned one."""
    thresholds: dict[Decoder, float] = field(default_factory=dict)
    """The decoders to tune at the end of training, each with its current threshold."""
    seed_threshold: float = 0.75
    quantile: float = 0.75
    tta: bool = False
    tile: Shape | None = None

    def __post_init__(self) -> None:
        for name in ("threshold", "seed_threshold", "quantile"):
            if not 0 <= (getattr(self, name) or 0) <= 1:
                raise UserError(f"{name} must lie between 0 and 1, not {getattr(self, name)}.")


class AffinityUNet(Segmenter):
    maps = ("affinities",)
    settings: UNetSettings

    def __init__(
        self,
        preprocessing: Preprocessing,
        architecture: UNetArchitecture,
        recipe: Recipe,
        settings: UNetSettings,
    ) -> None:
        isotropic, long_offsets = architecture.isotropic, architecture.long_offsets
        if isotropic is None:
            isotropic = preprocessing.model_voxel_size.is_isotropic
        if long_offsets is None:
            across = ((-3, 0, 0), (-9, 0, 0)) if isotropic else ((-2, 0, 0),)
            long_offsets = (*across, (0, -3, 0), (0, 0, -3), (0, -9, 0), (0, 0, -9))
        architecture = replace(architecture, isotropic=isotropic, long_offsets=long_offsets)
        super().__init__(preprocessing, architecture, recipe, settings)
        self.offsets = (*NEAREST, *long_offsets)
        self.network = ResidualUNet(architecture.widths, len(self.offsets), isotropic)

    @property
    def context(self) -> Shape:
        return (16, 16, 16) if self.architecture.isotropic else (4, 32, 32)

    def patch_request(self) -> PatchRequest:
        shape = self.recipe.patch or ((40, 40, 40) if self.architecture.isotropic else (8, 96, 96))
        if np.mod(shape, self.network.multiple).any():
            raise UserError(
                f"model.recipe.patch={list(shape)} must be a multiple of "
                f"{list(self.network.multiple)}, by which the network pools."
            )
        return PatchRequest(shape, self.recipe.batch_size, partial(_example, offsets=self.offsets))

    def training_step(self, batch: dict[str, Tensor], index: int) -> Tensor:
        return masked_cross_entropy(self.network(batch["image"]), batch["joined"], batch["known"])

    def affinities(self, block: Block) -> Affinities:
        voxel_size = self.preprocessing.model_voxel_size
        tile = self.settings.tile or (
            (128, 128, 128) if self.architecture.isotropic else (32, 320, 320)
        )

        def predict(image: np.ndarray) -> np.ndarray:
            if not self.settings.tta:
                return self._predict(image)
            square = voxel_size.y == voxel_size.x
            return average_over_views(self._predict, image, self.offsets, transpose=square)

        values = predict_tiled(predict, block.image, tile, self.context, self.network.multiple)
        values = np.ascontiguousarray(values[:, *block.core.slices])
        return Affinities(values.clip(0, 1, out=values), self.offsets, voxel_size)

    def _predict(self, image: np.ndarray) -> np.ndarray:
        tensor = torch.from_numpy(image.copy()).to(self.device)
        return self.network(tensor[None, None])[0].contiguous().float().sigmoid_().cpu().numpy()

    def _decoding(self, block: Block) -> Decoding:
        settings = self.settings
        return Decoding(self.affinities(block), settings.seed_threshold, settings.quantile)

    def segment_block(self, block: Block) -> Segmentation:
        decoding, decoder = self._decoding(block), self.settings.decoder
        threshold = self.settings.threshold
        if threshold is None:
            threshold = self.settings.thresholds.get(decoder, 0.5)
        labels = decoding.labels(decoder, threshold)
        return Segmentation(labels, {"affinities": decoding.affinities.values})

    def tune(self, blocks: Sequence[Block], judge: Judge) -> None:
        """First the seed threshold, for the default decoder; then each decoder's own threshold."""
        settings, affinities = self.settings, list(map(self.affinities, blocks))

        def search(decodings: list[Decoding], decoder: Decoder) -> tuple[float, float]:
            def error(threshold: float) -> float:
                return judge([decoding.labels(decoder, threshold) for decoding in decodings])

            return search_threshold(error, decoder)

        def trial(level: float) -> tuple[tuple[float, float], list[Decoding]]:
            decodings = [Decoding(each, level, settings.quantile) for each in affinities]
            return search(decodings, settings.decoder), decodings

        levels = dict.fromkeys([settings.seed_threshold, *_SEED_THRESHOLDS])
        (threshold, _), decodings = min(map(trial, levels), key=lambda tried: tried[0][1])
        others = [decoder for decoder in settings.thresholds if decoder != settings.decoder]
        thresholds = {settings.decoder: threshold} | {d: search(decodings, d)[0] for d in others}
        level = decodings[0].seed_threshold
        self.settings = replace(settings, seed_threshold=level, thresholds=thresholds)
        log.info("Tuned: seed threshold %g, decoder thresholds %s", level, thresholds)

    def map_attributes(self, name: str) -> dict[str, Any]:
        return {"offsets": (self.preprocessing.factors * self.offsets).tolist()}


def _example(patch: Patch, offsets: Sequence[Shape]) -> Example:
    joined, known = affinity_targets(patch.labels, patch.mask, offsets)
    return {"image": patch.image[None], "joined": joined, "known": known}
