"""The fast FFN as a model that trains, segments and tunes itself."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from pydantic import PositiveInt
from torch import Tensor

from neuropil.datamodules.preprocessing import Preprocessing
from neuropil.datamodules.sampling import PatchRequest
from neuropil.decoding.filling import grow_segments
from neuropil.decoding.finite import check_finite
from neuropil.errors import UserError
from neuropil.losses.affinity import masked_cross_entropy
from neuropil.models.ffn.fast.network import MaskNetwork, Target, fold, unfold
from neuropil.models.ffn.fast.targets import dense_targets, draw_seeds
from neuropil.models.ffn.fast.training_floods import TrainingFlood
from neuropil.models.ffn.fast.warm_start import take_weights
from neuropil.models.ffn.flood import FloodContext, Predict
from neuropil.models.ffn.flood_filler import FloodFiller
from neuropil.models.ffn.movement import FieldOfView
from neuropil.models.ffn.seeds import deepest_peaks, section_peaks
from neuropil.models.ffn.settings import FastSettings, logit
from neuropil.models.recipe import NetworkChoice, Recipe, Share
from neuropil.models.segmenter import Block, ScoreFn
from neuropil.networks.any_shape import AnyShape, run_padded
from neuropil.networks.residual_unet import ResidualUNet
from neuropil.networks.tiling import predict_tiled
from neuropil.parts import asked_for
from neuropil.volumes import Box, Shape
from neuropil.volumes.geometry import as_shape

log = logging.getLogger(__name__)

_MOVE_THRESHOLDS = (0.98, 0.95, 0.9, 0.8)


@dataclass(frozen=True)
class FastArchitecture(NetworkChoice):
    """What the weights depend on. What is left as None follows from the voxel size.

    A user's `network` replaces the image encoder, and gets the voxels of each cell as channels.
    """

    image_widths: tuple[PositiveInt, ...] = (32, 48, 64)
    mask_widths: tuple[PositiveInt, ...] = (16, 32, 48)
    isotropic: bool | None = None
    fov: Shape | None = None
    deltas: Shape | None = None
    target: Target = "centre"
    """With `mask`, the mask so far names the object, and is added to the output."""


@dataclass(frozen=True, kw_only=True)
class FastRecipe(Recipe):
    """How the fast FFN is trained. A user's `loss` is that of the masks."""

    objects: PositiveInt = 6
    """Floods in each patch. They share its features."""
    moves: PositiveInt = 3
    """Steps of each flood."""
    freeze_norm: float = 0.4
    """The share of the steps after which batch norm uses its running statistics. Those of one
    patch are far from them if, say, a mitochondrion fills it."""
    own_moves: bool = False
    """Whether floods move wherever their mask goes, or only within the true object."""
    stray_share: Share = 0.0
    """The share of the later steps whose centre is put just inside a neighbour."""
    initial_weights: str | None = None
    """A checkpoint to start from: a fast FFN of any `target`, or a U-Net with `fold=2`."""


@dataclass(frozen=True)
class _Encoded:
    """A `Predict` on an encoded image, with each voxel's probability of lying on a border."""

    extend: Callable[[Sequence[Box], np.ndarray], Tensor]
    borders: np.ndarray

    def __call__(self, boxes: Sequence[Box], masks: np.ndarray) -> np.ndarray:
        return self.extend(boxes, masks).cpu().numpy()


class FastFFN(FloodFiller):
    """An FFN that encodes the image once, and floods with a light network on those features."""

    config_name = "ffn_fast"
    encoder: ResidualUNet | AnyShape
    recipe: FastRecipe
    settings: FastSettings
    pad_value = 0.5  # so that it can tell a voxel that it has not seen from one that it refused

    def __init__(
        self,
        preprocessing: Preprocessing,
        architecture: FastArchitecture,
        recipe: FastRecipe,
        settings: FastSettings,
    ) -> None:
        settings = FastSettings(**vars(settings))  # plain FloodSettings will do too
        isotropic = architecture.isotropic
        if isotropic is None:
            isotropic = preprocessing.model_voxel_size.is_isotropic
        fov = architecture.fov or ((40, 40, 40) if isotropic else (9, 40, 40))
        deltas = architecture.deltas or as_shape(int(0.3 * n) for n in fov)
        architecture = replace(architecture, isotropic=isotropic, fov=fov, deltas=deltas)
        super().__init__(preprocessing, architecture, recipe, settings)
        self.cell: Shape = (2 if isotropic else 1, 2, 2)
        self.view, voxels = FieldOfView(fov, deltas, self.cell), math.prod(self.cell)
        self.mask_network = MaskNetwork(architecture.mask_widths, self.cell, architecture.target)
        self.parts = [architecture.mask_widths[0], 6, 3, voxels]  # features, links, far, interior
        outputs = sum(self.parts)
        if architecture.network is None:
            self.encoder = ResidualUNet(architecture.image_widths, outputs, isotropic, voxels)
        else:
            self.encoder = AnyShape(architecture.network, voxels, outputs, architecture.multiple)
            self.architecture = replace(architecture, multiple=self.encoder.multiple)
        if np.mod(fov, multiple := self.mask_network.multiple).any():
            raise UserError(f"model.architecture.fov must be a multiple of {list(multiple)}.")

    def forward(self, image: Tensor) -> Tensor:
        """Give the logits (n, 1, z, y, x) of the object at the centre of images of that shape.

        This is a flood's first step, with the whole image as its field of view.
        """
        z, y, x = image.shape[2:]
        multiple = np.lcm(np.multiply(self.encoder.multiple, self.cell), self.mask_network.multiple)

        def first_step(padded: Tensor) -> Tensor:
            features, links, *_ = self.encoder(fold(padded[:, 0], self.cell)).split(self.parts, 1)
            mask = torch.zeros_like(padded[:, 0])
            mask[:, z // 2, y // 2, x // 2] = logit(self.settings.seed_value)
            return self.mask_network(features, links, mask)[:, None]

        return run_padded(first_step, image, as_shape(multiple))

    def initialise(self) -> None:
        """Take the recipe's `initial_weights`."""
        if self.recipe.initial_weights:
            take_weights(self, asked_for(self.recipe.initial_weights, "initial_weights"))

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
        self.encoder.train(self.share_of_steps_done < self.recipe.freeze_norm)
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
        """Compute the loss of short floods in one patch. No gradient flows from step to step."""
        ids, counted, recipe = labels.cpu().numpy(), known.cpu().numpy(), self.recipe
        allowed = self.view.positions_in(Box.of(ids.shape))
        usable = (interior & known).cpu().numpy()
        seeds = draw_seeds(ids[allowed.slices], usable[allowed.slices], recipe.objects, rng)
        floods = [
            TrainingFlood(ids, counted, as_shape(seed), self.view, self.settings.seed_value)
            for seed in seeds + allowed.start
        ]
        losses = []
        for _ in range(recipe.moves):
            boxes = [flood.box for flood in floods]
            logits = self._extend(encoded, boxes, _cut([f.canvas for f in floods], boxes))
            targets, weights = (
                torch.from_numpy(_cut(arrays, boxes)).to(self.device)
                for arrays in ([f.target for f in floods], [f.known for f in floods])
            )
            losses.append(self.loss_of(logits[:, None], targets[:, None], weights[:, None]))
            for flood, new in zip(floods, logits.detach().cpu().numpy(), strict=True):
                flood.move(new, not recipe.own_moves, rng)
                if recipe.stray_share and rng.random() < recipe.stray_share:
                    flood.stray(rng)
        return torch.stack(losses).mean()

    def _extend(self, encoded: Tensor, boxes: Sequence[Box], masks: np.ndarray) -> Tensor:
        """Make one step in each field of view, from the encoder's output (channel, z, y, x)."""
        size, used = np.floor_divide(self.view.size, self.cell), sum(self.parts[:2])
        cells = [Box.of(size, np.floor_divide(box.start, self.cell)) for box in boxes]
        fields = torch.stack([encoded.movedim(0, -1)[*box.slices, :used] for box in cells])
        features, links = fields.movedim(-1, 1).split(self.parts[:2], dim=1)
        return self.mask_network(features, links, torch.from_numpy(masks).to(self.device))

    def encode(self, image: np.ndarray, core: Box) -> tuple[Predict, list[Shape]]:
        return self.recall(
            lambda: self._encode(image, core), image, core, self.settings.section_seeds
        )

    def _encode(self, image: np.ndarray, core: Box) -> tuple[Predict, list[Shape]]:
        def encode(cells: np.ndarray) -> np.ndarray:
            tensor = torch.from_numpy(cells).to(self.device)
            return check_finite(self.encoder(tensor[None])[0].float().cpu().numpy())

        widths = [(0, -n % edge) for n, edge in zip(image.shape, self.cell, strict=True)]
        cells = fold(torch.from_numpy(np.pad(image, widths, "symmetric"))[None], self.cell)[0]
        tile, margin = (
            ((96,) * 3, (8,) * 3) if self.architecture.isotropic else ((32, 160, 160), (4, 16, 16))
        )
        encoded = torch.from_numpy(
            predict_tiled(encode, cells.numpy(), tile, margin, self.encoder.multiple)
        )
        interior = unfold(encoded[None, -self.parts[-1] :], self.cell)[0]
        find_seeds = section_peaks if self.settings.section_seeds else deepest_peaks
        seeds = find_seeds(interior.numpy() > 0, core)
        encoded = encoded[: sum(self.parts[:2])].movedim(0, -1).contiguous().movedim(-1, 0)
        encoded = encoded.to(self.device)
        return _Encoded(partial(self._extend, encoded), (-interior).sigmoid().numpy()), seeds

    def fill(self, context: FloodContext, labels: np.ndarray) -> np.ndarray:
        encoded = context.predict
        if self.settings.fill_by == "watershed" and isinstance(encoded, _Encoded):
            borders = np.ascontiguousarray(encoded.borders[context.core.slices])
            by_section = not self.architecture.isotropic and all(map(np.any, labels))
            return grow_segments(np.ascontiguousarray(labels, np.uint64), borders, by_section)
        return super().fill(context, labels)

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
