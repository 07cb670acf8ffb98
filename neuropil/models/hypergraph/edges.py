"""Boosted edge learning (Dollar, Tu and Belongie 2006): membranes from a bank of filters."""

from dataclasses import dataclass

import bioimage_cpp as bic
import numpy as np
import torch
from pydantic import PositiveFloat, PositiveInt
from scipy import ndimage
from torch import Tensor

from neuropil.datamodules.preprocessing import Preprocessing
from neuropil.datamodules.sampling import Example, PatchRequest
from neuropil.datamodules.stacks import Patch
from neuropil.decoding.affinities import NEAREST, Affinities
from neuropil.decoding.boundaries import BoundaryAffinities
from neuropil.hardware import in_threads
from neuropil.metrics.borders import border_pixels
from neuropil.models.dense import DenseModel, DenseSettings
from neuropil.models.recipe import Recipe
from neuropil.models.segmenter import Block
from neuropil.networks.forest import Depth, Forest
from neuropil.volumes import Shape

_MARGIN = 24  # pixels of context
_SMOOTHING = 0.7  # pixels; the trees judge each pixel alone
_SAMPLED = 3  # one row and column in so many is learnt from, as neighbours say the same


@dataclass(frozen=True)
class EdgeArchitecture:
    """The number and depth of the trees, and the scales of the filters in pixels."""

    trees: PositiveInt = 200
    depth: Depth = 6
    scales: tuple[PositiveFloat, ...] = (0.7, 1.5, 3.0, 6.0)


def filter_bank(section: np.ndarray, scales: tuple[float, ...]) -> np.ndarray:
    """Filter a (y, x) section at each of the `scales`, in pixels, into (y, x, feature).

    The features are grey, gradient, and the eigenvalues of the Hessian and the structure tensor.
    """
    pad = int(4 * max(scales))  # the filters refuse a section that is smaller than they are
    padded, filters = np.pad(section, pad, "symmetric"), bic.filters
    features = []
    for sigma in scales:
        features += [
            filters.gaussian_smoothing(padded, sigma),
            filters.gaussian_gradient_magnitude(padded, sigma),
            filters.hessian_of_gaussian_eigenvalues(padded, sigma),
            filters.structure_tensor_eigenvalues(padded, sigma / 2, sigma),
        ]
    return np.dstack(features)[pad:-pad, pad:-pad]


class BoostedEdges(DenseModel):
    """A membrane classifier of boosted trees on a bank of filters."""

    config_name = "boosted_edges"
    takes_loss = False
    offsets = NEAREST
    architecture: EdgeArchitecture

    def __init__(
        self,
        preprocessing: Preprocessing,
        architecture: EdgeArchitecture,
        recipe: Recipe,
        settings: DenseSettings,
    ) -> None:
        super().__init__(preprocessing, architecture, recipe, settings)
        self.forest = Forest(architecture.trees, architecture.depth)

    @property
    def context(self) -> Shape:
        return (0, _MARGIN, _MARGIN)

    def patch_request(self) -> PatchRequest:
        shape = self.recipe.patch or (1, 96, 96)
        return PatchRequest(shape, self.recipe.batch_size, _Pixels(self.architecture.scales))

    def training_step(self, batch: dict[str, Tensor], index: int) -> Tensor:
        """Fit one tree to the batch's known pixels, and return the cross-entropy without it."""
        known, rate = batch["known"], self.recipe.learning_rate
        features, borders = batch["features"][known].cpu().numpy(), batch["borders"][known].float()
        return self.forest.fit(self.global_step, rate, features, borders)

    def predict(self, block: Block) -> Affinities:
        z, *plane = block.core.slices

        def logits(section: np.ndarray) -> np.ndarray:
            features = filter_bank(section, self.architecture.scales)[*plane]
            total = self.forest.logits(features.reshape(-1, features.shape[2])).reshape(
                features.shape[:2]
            )
            return ndimage.gaussian_filter(total, _SMOOTHING)

        total = torch.from_numpy(np.stack(in_threads(logits, block.image[z])))
        return BoundaryAffinities.of(total.sigmoid().numpy(), self.preprocessing.model_voxel_size)


@dataclass(frozen=True)
class _Pixels:
    scales: tuple[float, ...]

    def __call__(self, patch: Patch) -> Example:
        features = np.stack([filter_bank(section, self.scales) for section in patch.image])
        arrays = {"features": features, "borders": border_pixels(patch.labels), "known": patch.mask}
        return {name: each[:, 1::_SAMPLED, 1::_SAMPLED].copy() for name, each in arrays.items()}
