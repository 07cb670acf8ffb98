"""The fast FFN as a model that trains, segments and tunes itself."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from pydantic import PositiveInt
from torch import Tensor

from neuropil.datamodules.preprocessing import Preprocessing
from neuropil.datamodules.sampling import PatchRequest
from neuropil.errors import UserError
from neuropil.losses.affinity import masked_cross_entropy
from neuropil.models.ffn.fast.network import MaskNetwork, fold, unfold
from neuropil.models.ffn.fast.targets import dense_targets, draw_seeds
from neuropil.models.ffn.flood import Predict
from neuropil.models.ffn.flood_filler import FloodFiller
from neuropil.models.ffn.movement import FieldOfView, face_maxima
from neuropil.models.ffn.seeds import deepest_peaks
from neuropil.models.ffn.settings import FloodSettings, logit
from neuropil.models.recipe import Recipe
from neuropil.models.segmenter import Block, ScoreFn
from neuropil.networks.residual_unet import ResidualUNet
from neuropil.networks.tiling import predict_tiled
from neuropil.volumes import Box, Shape
from neuropil.volumes.geometry import as_shape

log = logging.getLogger(__name__)

_MOVE_THRESHOLDS = (0.98, 0.95, 0.9, 0.8)


@dataclass(frozen=True)
class FastArchitecture:
    """What is left as None follows from the voxel size."""

    image_widths: tuple[PositiveInt, ...] = (32, 48, 64)
    mask_widths: tuple[PositiveInt, ...] = (16, 32, 48)
    isotropic: bool | None = None
    fov: Shape | None = None
    deltas: Shape | None = None


@dataclass(frozen=True, kw_only=True)
class FastRecipe(Recipe):
    objects: PositiveInt = 6
    """Floods in each patch. They share its features."""
    moves: PositiveInt = 3
    """Steps of each flood."""
    freeze_norm: float = 0.4
    """The share of the steps after which batch norm uses its running statistics. Those of one
    patch are far from them if, say, a mitochondrion fills it."""


class FastFFN(FloodFiller):
    recipe: FastRecipe
    pad_value = 0.5  # so that it can tell a voxel that it has not seen from one that it refused
    cpu_batch = 4

    def __init__(
        self,
        preprocessing: Preprocessing,
        architecture: FastArchitecture,
        recipe: FastRecipe,
        settings: FloodSettings,
    ) -> None:
        isotropic = architecture.isotropic
        if isotropic is None:
            isotropic = preprocessing.model_voxel_size.is_isotropic
        fov = architecture.fov or ((40, 40, 40) if isotropic else (9, 40, 40))
        deltas = architecture.deltas or as_shape(int(0.3 * n) for n in fov)
        architecture = replace(architecture, isotropic=isotropic, fov=fov, deltas=deltas)
        super().__init__(preprocessing, architecture, recipe, settings)
        self.cell: Shape = (2 if isotropic else 1, 2, 2)
        self.view, voxels = FieldOfView(fov, deltas, self.cell), math.prod(self.cell)
        self.mask_network = MaskNetwork(architecture.mask_widths, self.cell)
        self.parts = [architecture.mask_widths[0], 6, 3, voxels]  # features, links, far, interior
        self.encoder = ResidualUNet(architecture.image_widths, sum(self.parts), isotropic, voxels)
        if np.mod(fov, multiple := self.mask_network.multiple).any():
            raise UserError(f"model.architecture.fov must be a multiple of {list(multiple)}.")

    def patch_request(self) -> PatchRequest:
        multiple = np.multiply(self.encoder.multiple, self.cell)
        roomy = np.add(self.view.size, np.multiply(self.view.deltas, 2))
        shape = self.recipe.patch or as_shape(roomy + -roomy % multiple)
        if np.mod(shape, multiple).any() or np.less(shape, self.view.size).any():
            raise UserError(
                f"model.recipe.patch must be a multiple of {multiple.tolist()}, and hold the field "
                f"of view, {list(self.view.size)}."
            )
        return PatchRequest(shape, self.recipe.batch_size, partial(dense_targets, cell=self.cell))

    def training_step(self, batch: dict[str, Tensor], index: int) -> Tensor:
        self.encoder.train(self.global_step < self.recipe.freeze_norm * self.trainer.max_steps)
        encoded = self.encoder(fold(batch["image"], self.cell))
        _, links, far, interior = encoded.split(self.parts, dim=1)
        loss = masked_cross_entropy(
            torch.cat([links, far], 1), batch["joined"], batch["links_known"]
        )
        loss += masked_cross_entropy(unfold(interior, self.cell), batch["interior"], batch["known"])
        rng = np.random.default_rng(int(torch.randint(2**62, ())))
        patches = zip(encoded, batch["labels"], batch["interior"], batch["known"], strict=True)
        return loss + 2 * torch.stack([self._flood_loss(*each, rng) for each in patches]).mean()

    def _flood_loss(
        self,
        encoded: Tensor,
        labels: Tensor,
        interior: Tensor,
        known: Tensor,
        rng: np.random.Generator,
    ) -> Tensor:
        """Short floods in one patch. As in the paper, no gradient flows from step to step."""
        ids, whole = labels.cpu().numpy(), Box.of(labels.shape)
        allowed, usable = self.view.positions_in(whole), (interior & known).cpu().numpy()
        seeds = draw_seeds(ids[allowed.slices], usable[allowed.slices], self.recipe.objects, rng)
        positions = list(map(as_shape, seeds + allowed.start))
        objects = [(ids == ids[seed]) & (ids[seed] != 0) for seed in positions]
        canvases = np.zeros((len(positions), *whole.shape), np.float32)
        for canvas, seed in zip(canvases, positions, strict=True):
            canvas[seed] = logit(self.settings.seed_value)

        losses = []
        for _ in range(self.recipe.moves):
            boxes = list(map(self.view.at, positions))
            logits = self._extend(encoded, boxes, _cut(canvases, boxes))
            targets = torch.from_numpy(_cut(objects, boxes)).to(self.device)
            counted = torch.stack([known[box.slices] for box in boxes])
            losses.append(masked_cross_entropy(logits, targets, counted))
            for slot, new in enumerate(logits.detach().cpu().numpy()):
                box, position = boxes[slot], positions[slot]
                canvases[slot][box.slices] = new
                right = np.where(objects[slot][box.slices], new, -np.inf)
                moves = face_maxima(right, box, position, self.view.deltas, 0)
                moves = [move for move in moves if move in allowed] or [position]
                positions[slot] = moves[rng.integers(len(moves))]
        return torch.stack(losses).mean()

    def _extend(self, encoded: Tensor, boxes: Sequence[Box], masks: np.ndarray) -> Tensor:
        """One step in each field of view, from the encoder's output (channel, z, y, x)."""
        size, used = np.floor_divide(self.view.size, self.cell), sum(self.parts[:2])
        cells = [Box.of(size, np.floor_divide(box.start, self.cell)) for box in boxes]
        fields = torch.stack([encoded.movedim(0, -1)[*box.slices, :used] for box in cells])
        features, links = fields.movedim(-1, 1).split(self.parts[:2], dim=1)
        return self.mask_network(features, links, torch.from_numpy(masks).to(self.device))

    def encode(self, image: np.ndarray, core: Box) -> tuple[Predict, list[Shape]]:
        return self.recall(lambda: self._encode(image, core), image, core)

    def _encode(self, image: np.ndarray, core: Box) -> tuple[Predict, list[Shape]]:
        def encode(cells: np.ndarray) -> np.ndarray:
            tensor = torch.from_numpy(cells).to(self.device)
            return self.encoder(tensor[None])[0].float().cpu().numpy()

        widths = [(0, -n % edge) for n, edge in zip(image.shape, self.cell, strict=True)]
        cells = fold(torch.from_numpy(np.pad(image, widths, "symmetric"))[None], self.cell)[0]
        tile, margin = (
            ((96,) * 3, (8,) * 3) if self.architecture.isotropic else ((32, 160, 160), (4, 16, 16))
        )
        encoded = torch.from_numpy(
            predict_tiled(encode, cells.numpy(), tile, margin, self.encoder.multiple)
        )
        interior = unfold(encoded[None, -self.parts[-1] :], self.cell)[0] > 0
        seeds = deepest_peaks(interior.numpy(), core)
        encoded = encoded[: sum(self.parts[:2])].movedim(0, -1).contiguous().movedim(-1, 0)
        encoded = encoded.to(self.device)
        return lambda boxes, masks: self._extend(encoded, boxes, masks).cpu().numpy(), seeds

    def tune(self, blocks: Sequence[Block], judge: ScoreFn) -> None:
        def error(threshold: float) -> float:
            self.settings = replace(self.settings, move_threshold=threshold)
            return judge([self.segment_block(block).labels for block in blocks])

        possible = [t for t in _MOVE_THRESHOLDS if t <= self.settings.seed_value]
        best = min(possible or [self.settings.move_threshold], key=error)
        self.settings = replace(self.settings, move_threshold=best)
        log.info("Tuned move_threshold: %g", best)


def _cut(arrays: Sequence[np.ndarray] | np.ndarray, boxes: Sequence[Box]) -> np.ndarray:
    return np.stack([array[box.slices] for array, box in zip(arrays, boxes, strict=True)])
