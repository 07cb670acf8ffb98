"""A boundary network as a model that trains and segments, alone or after an earlier one."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Literal

import numpy as np
import torch
from pydantic import Field
from scipy import ndimage
from torch import Tensor, nn
from torch.nn import functional

from neuropil.datamodules.preprocessing import Preprocessing
from neuropil.datamodules.sampling import PatchRequest
from neuropil.decoding.affinities import NEAREST, Affinities
from neuropil.decoding.boundaries import BoundaryAffinities
from neuropil.decoding.finite import check_finite
from neuropil.errors import UserError
from neuropil.losses import CrossEntropy, RebalancedCrossEntropy
from neuropil.models.boundary.examples import (
    INTERIOR,
    Border,
    output_centres,
    output_offsets,
    output_patch,
)
from neuropil.models.boundary.layers import DESIGNS, Design, field_of_view
from neuropil.models.boundary.network import CroppedNetwork, DenseNetwork, Initialisation
from neuropil.models.dense import DenseModel, DenseRecipe, DenseSettings, ExportSpec
from neuropil.models.protocols import ShowsFeatures, supports
from neuropil.models.recipe import NetworkChoice, Share
from neuropil.models.segmenter import Block
from neuropil.networks.tiling import predict_tiled
from neuropil.networks.tta import average_over_views
from neuropil.volumes import Box, Shape
from neuropil.volumes.geometry import as_shape

_SHOWN = ("conv2a", "conv3b", "conv2", "conv4")  # the first two are those of the paper's figure 5


@dataclass(frozen=True)
class BoundaryArchitecture(NetworkChoice):
    """Which of the paper's networks to build. A user's `network` gets that one's field of view."""

    design: Design
    output: Literal["boundaries", "affinities"] = "boundaries"
    recursive: bool = False
    """Whether it reads the earlier stage's map, or only starts from its weights."""
    z_affinity: bool = False
    """Whether a boundary map comes with one more output: the affinity to the section before."""

    def __post_init__(self) -> None:
        gives_affinities = self.output == "affinities" or self.z_affinity
        if self.design != "vd2d3d" and (self.recursive or gives_affinities):
            raise UserError("Only model=vd2d3d can be recursive or give 3D affinities.")


@dataclass(frozen=True, kw_only=True)
class BoundaryRecipe(DenseRecipe):
    """`patch` is the output patch. The input is larger by the field of view."""

    stride: Literal[1, 2, 4, 8] = 1
    """Only every such row and column of the output patch is computed."""
    dense_share: Share = 0.0
    """The last share of the steps, in which every pixel is supervised whatever the stride."""
    border: Border = "thick"
    """Labels that touch are parted by a line of two pixels, or by one taken from the larger."""
    rebalance: bool = True
    dropout: Annotated[float, Field(ge=0, lt=1)] = 0.0
    initialisation: Initialisation = "modern"


@dataclass(frozen=True)
class BoundarySettings(DenseSettings):
    smoothing: Annotated[float, Field(ge=0, le=16)] = 0.0
    """The deviation, in pixels, of a Gaussian that evens out the grain of dilated filters."""


class BoundaryNet(DenseModel):
    """N4, VD2D or VD2D3D (Lee et al. 2015), by the `design` of its architecture."""

    config_name = "{}"
    network: DenseNetwork | CroppedNetwork
    offsets = NEAREST
    seed_thresholds = (0.5, 0.7, 0.85, 0.95)
    recipe: BoundaryRecipe
    settings: BoundarySettings
    earlier: DenseModel | None
    outputs: tuple[Shape, ...]
    """The offset that each channel of the logits stands for."""

    def __init__(
        self,
        preprocessing: Preprocessing,
        architecture: BoundaryArchitecture,
        recipe: BoundaryRecipe,
        settings: BoundarySettings,
        earlier: DenseModel | None = None,
    ) -> None:
        super().__init__(preprocessing, architecture, recipe, settings, earlier)
        if architecture.recursive and earlier is None:
            raise UserError("A recursive net needs model.earlier. Give one, or recursive=false.")
        self.check_decoders(settings.decoder, *settings.thresholds)
        self.gives_affinities = architecture.output == "affinities"
        self.outputs = output_offsets(self.gives_affinities, architecture.z_affinity)
        layers = DESIGNS[architecture.design]
        if architecture.network is None:
            outputs = len(self.outputs) + (
                INTERIOR in self.outputs
            )  # the paper's softmax takes two
            self.network = DenseNetwork(layers, outputs, architecture.recursive, recipe.dropout)
            self.network.initialise(recipe.initialisation)
        else:
            channels = 1 + architecture.recursive, len(self.outputs)
            self.network = CroppedNetwork(architecture.network, *channels, architecture.multiple)
            self.network.field_of_view = field_of_view(layers)
            self.architecture = replace(architecture, multiple=self.network.multiple)
        self.margin = as_shape(n // 2 for n in self.network.field_of_view)

    @property
    def context(self) -> Shape:
        own = np.sum([self.margin, self._smoothing_reach, self._overlap], axis=0)
        recursive = self.earlier if self.architecture.recursive else None
        return as_shape(own + recursive.context if recursive else own)

    @property
    def _smoothing_reach(self) -> Shape:
        radius = math.ceil(3 * self.settings.smoothing)
        return 0, radius, radius

    @property
    def _overlap(self) -> Shape:
        """The overlap of tiles. Views are averaged only for edges with both ends in the tile."""
        return as_shape(np.abs(self.outputs).max(axis=0) * self.settings.tta)

    def start_from_earlier(self) -> None:
        """Take over the layers that the earlier stage has too."""
        earlier = getattr(self.earlier, "network", None)
        if isinstance(self.network, DenseNetwork) and isinstance(earlier, DenseNetwork):
            self.network.copy_from(earlier)

    def default_loss(self) -> nn.Module:
        return RebalancedCrossEntropy() if self.recipe.rebalance else CrossEntropy()

    def patch_request(self) -> PatchRequest:
        recipe, output = self.recipe, self.recipe.patch or (1, 100, 100)
        if recipe.malis and not (self.gives_affinities and recipe.stride == 1):
            raise UserError(
                "MALIS needs model=vd2d3d model.architecture.output=affinities "
                "model.recipe.stride=1."
            )
        targets = partial(
            output_patch,
            margin=self.margin,
            stride=1,
            affinities=self.gives_affinities,
            z_affinity=self.architecture.z_affinity,
            border=recipe.border,
        )
        return PatchRequest(
            Box.of(output).grow(self.margin).shape,
            recipe.batch_size,
            targets,
            partial(output_centres, output=output),
            self.earlier.training_cue if self.earlier and self.architecture.recursive else None,
        )

    def _cue(self, image: np.ndarray, box: Box) -> np.ndarray:
        """Compute the recursive input: the earlier stage's map of interiors, from -1 to 1."""
        assert self.earlier is not None
        return 1 - 2 * self.earlier.boundaries(Block(image, box))

    def forward(self, inputs: Tensor, stride: int = 1) -> Tensor:
        """Give the logits (n, output, z, y, x), smaller by `margin` on each side.

        `inputs` are (n, 1, z, y, x), with the earlier stage's map as a second channel if the net is
        recursive. The interior's logit is the difference of the two that enter the paper's softmax.
        """
        return self._logits(inputs, stride)

    def _logits(self, inputs: Tensor, stride: int = 1) -> Tensor:
        outputs = self.network(inputs, stride).float()
        if outputs.shape[1] == len(self.outputs):
            return outputs
        return torch.cat([outputs[:, :1] - outputs[:, 1:2], outputs[:, 2:]], dim=1)

    def training_step(self, batch: dict[str, Tensor], index: int) -> Tensor:
        stride = (
            1 if self.share_of_steps_done >= 1 - self.recipe.dense_share else self.recipe.stride
        )
        logits = self(batch["inputs"], stride)
        targets, known = (batch[name][..., ::stride, ::stride] for name in ("targets", "known"))
        loss = self.loss_of(logits, targets, known)
        return self.recipe.with_malis(loss, logits, batch)

    def _inputs(self, block: Block) -> np.ndarray:
        """Stack the (input, z, y, x) of the core and its margin, mirrored where the image ends."""
        outer = block.core.grow(self.margin)
        present = outer & Box.of(block.image.shape)
        inputs = [block.image[present.slices]]
        if self.architecture.recursive:
            inputs.append(self._cue(block.image, present))
        return np.pad(inputs, [(0, 0), *present.padding_to(outer)], "symmetric")

    def _probabilities(self, block: Block) -> np.ndarray:
        """Predict the probabilities (channel, z, y, x) in the core."""
        reach, sigma = self._smoothing_reach, self.settings.smoothing
        outer = block.core.grow(reach).grow(self._overlap) & Box.of(block.image.shape)
        inputs = self._inputs(Block(block.image, outer))
        tile = self.settings.tile or ((20, 256, 256) if self.margin[0] else (1, 512, 512))
        values = predict_tiled(self._in_tile, inputs, tile, self._overlap, shrink=self.margin)
        if sigma:
            values = ndimage.gaussian_filter(values, sigma, radius=reach[1], axes=(2, 3))
        return check_finite(np.ascontiguousarray(values[:, *block.core.relative_to(outer).slices]))

    def _in_tile(self, inputs: np.ndarray) -> np.ndarray:
        def predict(view: np.ndarray) -> np.ndarray:
            tensor = torch.from_numpy(view.copy()).to(self.device)
            return self._logits(tensor[None])[0].sigmoid_().cpu().numpy()

        if not self.settings.tta:
            return predict(inputs)
        _, y, x = self.preprocessing.model_voxel_size
        return average_over_views(predict, inputs, self.outputs, transpose=y == x)

    def predict(self, block: Block) -> Affinities:
        voxel_size = self.preprocessing.model_voxel_size
        if self.gives_affinities:
            return Affinities(self._probabilities(block), NEAREST, voxel_size)
        interior, *across = self._probabilities(block)
        if across:
            return BoundaryAffinities.with_z_affinities(1 - interior, across[0], voxel_size)
        return BoundaryAffinities.of(1 - interior, voxel_size)

    def boundaries(self, block: Block) -> np.ndarray:
        if self.gives_affinities:
            return super().boundaries(block)
        return 1 - self._probabilities(block)[0]

    def export_spec(self) -> ExportSpec:
        first = self.earlier.export_spec() if self.earlier and self.architecture.recursive else None
        if first and first.output != "boundaries":
            raise UserError(
                "A recursive net is exported only if its earlier stage gives boundaries."
            )
        reach, sigma = self._smoothing_reach[1], self.settings.smoothing or 1
        bell = torch.exp(-((torch.arange(-reach, reach + 1) / sigma) ** 2) / 2)
        kernel = torch.outer(bell, bell).expand(3 if self.gives_affinities else 1, 1, 1, -1, -1)
        kernel = kernel.contiguous() / bell.sum() ** 2

        def function(image: Tensor) -> Tensor:
            if first:
                inner = image[..., *(slice(n, -n or None) for n in first.margin)]
                image = torch.cat([inner, 1 - 2 * first.function(image)], dim=1)
            values = self(image)[:, : len(kernel)].sigmoid()
            values = functional.conv3d(values, kernel, groups=len(kernel))
            return values if self.gives_affinities else 1 - values

        margin = np.add(self.margin, self._smoothing_reach) + (first.margin if first else 0)
        return ExportSpec(function, self.architecture.output, margin=as_shape(margin))

    def feature_maps(self, block: Block) -> dict[str, np.ndarray]:
        section = Box.of((1, *block.core.shape[1:]), block.core.start)
        inputs = torch.from_numpy(self._inputs(Block(block.image, section))).to(self.device)
        shown, network = {}, self.network
        layers = network.feature_maps(inputs[None]) if isinstance(network, DenseNetwork) else ()
        for name, features in layers:
            if name in _SHOWN:
                excess = np.subtract(features.shape[2:], section.shape)
                middle = Box.of(section.shape, excess // 2)
                maps = features[0][:, *middle.slices][:, 0].float().cpu().numpy()
                shown[f"{self.architecture.design.upper()} {name}"] = maps
        earlier = self.earlier.feature_maps(block) if supports(self.earlier, ShowsFeatures) else {}
        return {f"{name}, a stage earlier": maps for name, maps in earlier.items()} | shown
