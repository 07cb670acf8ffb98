"""Boosted edge learning (Dollar, Tu and Belongie 2006): membranes from a bank of filters."""

from dataclasses import dataclass
from typing import Annotated

import bioimage_cpp as bic
import numba
import numpy as np
import torch
from pydantic import Field, PositiveFloat, PositiveInt
from scipy import ndimage
from sklearn.tree import DecisionTreeRegressor
from torch import Tensor, nn
from torch.nn import functional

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
from neuropil.volumes import Shape

_MARGIN = 24  # pixels of context
_SMOOTHING = 0.7  # pixels; the trees judge each pixel alone
_SAMPLED = 3  # one row and column in so many is learnt from, as neighbours say the same


@dataclass(frozen=True)
class EdgeArchitecture:
    trees: PositiveInt = 200
    depth: Annotated[int, Field(ge=1, le=12)] = 6
    scales: tuple[PositiveFloat, ...] = (0.7, 1.5, 3.0, 6.0)


def filter_bank(section: np.ndarray, scales: tuple[float, ...]) -> np.ndarray:
    """(y, x, feature): grey, gradient, and the eigenvalues of the Hessian and structure tensor."""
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
    """Each training step fits one tree to the errors of the others, on a new batch.

    Steps beyond the number of trees fit them again in turn. The optimiser learns the bias alone.
    """

    offsets = NEAREST
    architecture: EdgeArchitecture
    splits: Tensor
    levels: Tensor
    leaves: Tensor

    def __init__(
        self,
        preprocessing: Preprocessing,
        architecture: EdgeArchitecture,
        recipe: Recipe,
        settings: DenseSettings,
    ) -> None:
        super().__init__(preprocessing, architecture, recipe, settings)
        shape = architecture.trees, 2**architecture.depth  # node n has the children 2n and 2n + 1
        self.register_buffer("splits", torch.zeros(shape, dtype=torch.int32))
        self.register_buffer("levels", torch.zeros(shape))
        self.register_buffer("leaves", torch.zeros(shape))
        self.bias = nn.Parameter(torch.zeros(1))

    @property
    def context(self) -> Shape:
        return (0, _MARGIN, _MARGIN)

    def patch_request(self) -> PatchRequest:
        shape = self.recipe.patch or (1, 96, 96)
        return PatchRequest(shape, self.recipe.batch_size, _Pixels(self.architecture.scales))

    def training_step(self, batch: dict[str, Tensor], index: int) -> Tensor:
        known, tree = batch["known"], self.global_step % len(self.leaves)
        features, borders = batch["features"][known].cpu().numpy(), batch["borders"][known].float()
        if not len(features):
            return self.bias.sum() * 0
        self.leaves[tree] = 0
        logits = self.bias + torch.from_numpy(self._sum(features)).to(self.device)
        chances = logits.detach().sigmoid()
        self._fit(tree, features, (borders - chances).cpu(), (chances * (1 - chances)).cpu())
        return functional.binary_cross_entropy_with_logits(logits, borders)

    def _fit(self, tree: int, features: np.ndarray, errors: Tensor, curvature: Tensor) -> None:
        """A damped Newton step, with the tree filled up to its full depth."""
        depth, weights = self.architecture.depth, curvature.numpy() + 0.02
        learner = DecisionTreeRegressor(
            max_depth=depth, min_samples_leaf=100, max_features=0.3, random_state=self.global_step
        )
        fitted = learner.fit(features, errors.numpy() / weights, weights).tree_
        children, nodes = (
            np.stack([fitted.children_left, fitted.children_right], 1),
            np.zeros(1, int),
        )
        for level in range(depth):
            row = slice(2**level, 2 ** (level + 1))
            self.splits[tree, row] = torch.from_numpy(fitted.feature[nodes].clip(min=0))
            self.levels[tree, row] = torch.from_numpy(fitted.threshold[nodes])
            nodes = np.where(children[nodes] < 0, nodes[:, None], children[nodes]).ravel()
        self.leaves[tree] = torch.from_numpy(fitted.value[nodes, 0, 0] * self.recipe.learning_rate)

    def _sum(self, features: np.ndarray) -> np.ndarray:
        used = self.leaves.any(dim=1)
        splits, levels, leaves = (
            a[used].cpu().numpy() for a in (self.splits, self.levels, self.leaves)
        )
        return _forest_sum(features, splits, levels, leaves, self.architecture.depth)

    def predict(self, block: Block) -> Affinities:
        z, *plane = block.core.slices

        def logits(section: np.ndarray) -> np.ndarray:
            features = filter_bank(section, self.architecture.scales)[*plane]
            total = self._sum(features.reshape(-1, features.shape[2])).reshape(features.shape[:2])
            return ndimage.gaussian_filter(total, _SMOOTHING)

        total = torch.from_numpy(np.stack(in_threads(logits, block.image[z]))) + self.bias.item()
        return BoundaryAffinities.of(total.sigmoid().numpy(), self.preprocessing.model_voxel_size)


@dataclass(frozen=True)
class _Pixels:
    scales: tuple[float, ...]

    def __call__(self, patch: Patch) -> Example:
        features = np.stack([filter_bank(section, self.scales) for section in patch.image])
        arrays = {"features": features, "borders": border_pixels(patch.labels), "known": patch.mask}
        return {name: each[:, 1::_SAMPLED, 1::_SAMPLED].copy() for name, each in arrays.items()}


@numba.njit(cache=True, nogil=True)
def _forest_sum(
    features: np.ndarray, splits: np.ndarray, levels: np.ndarray, leaves: np.ndarray, depth: int
) -> np.ndarray:
    total, nodes = np.zeros(len(features), np.float32), np.empty(len(leaves), np.uint32)
    for pixel, values in enumerate(features):
        nodes[:] = 1
        for _ in range(depth):  # all trees in step, so that their loads overlap
            for tree, node in enumerate(nodes):
                nodes[tree] = 2 * node + (
                    values[np.uint32(splits[tree, node])] > levels[tree, node]
                )
        for tree, node in enumerate(nodes):
            total[pixel] += leaves[tree, node - 2**depth]
    return total
