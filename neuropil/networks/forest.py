"""Gradient-boosted trees in tensors, so that they train step by step and go into a checkpoint."""

from typing import Annotated, Any

import numba
import numpy as np
import torch
from pydantic import Field
from sklearn.tree import DecisionTreeRegressor
from torch import Tensor, nn
from torch.nn import functional

from neuropil.errors import UserError

Depth = Annotated[int, Field(ge=1, le=12)]


class MissingFeatures(UserError, ValueError):
    """A table has fewer features than the trees split on."""


class Forest(nn.Module):
    """A binary classifier of gradient-boosted trees, stored in buffers.

    Each step fits one tree to the errors of the others, and the optimiser learns only the bias.
    Steps beyond the number of `trees` fit them again in turn.
    """

    splits: Tensor
    levels: Tensor
    leaves: Tensor

    def __init__(self, trees: int, depth: int) -> None:
        super().__init__()
        self.depth, shape = depth, (trees, 2**depth)  # node n has the children 2n and 2n + 1
        self.register_buffer("splits", torch.zeros(shape, dtype=torch.int32))
        self.register_buffer("levels", torch.zeros(shape))
        self.register_buffer("leaves", torch.zeros(shape))
        self.bias = nn.Parameter(torch.zeros(1))

    def _load_from_state_dict(self, *arguments: Any) -> None:
        super()._load_from_state_dict(*arguments)
        if self.splits.min() < 0:
            raise UserError("A tree splits on a negative feature.")

    def logits(self, features: np.ndarray) -> np.ndarray:
        """Return the logit of each row of float32 (row, feature) `features`."""
        return self._sum(features) + np.float32(self.bias.item())

    def fit(
        self,
        step: int,
        rate: float,
        features: np.ndarray,
        targets: Tensor,
        weights: Tensor | None = None,
    ) -> Tensor:
        """Fit one tree by a damped Newton step, and return the cross-entropy without that tree.

        Args:
            step: the training step, which chooses the tree and seeds it.
            rate: the shrinkage of its leaves.
            features: float32 (row, feature).
            targets: (row,) values from 0 to 1.
            weights: (row,) weights of the loss.
        """
        if not len(features):
            return self.bias.sum() * 0
        self.leaves[tree := step % len(self.leaves)] = 0
        logits = self.bias + torch.from_numpy(self._sum(features)).to(self.bias.device)
        probabilities = logits.detach().sigmoid()
        curvature = probabilities * (1 - probabilities) + 0.02
        learner = DecisionTreeRegressor(
            max_depth=self.depth, min_samples_leaf=100, max_features=0.3, random_state=step
        )
        importance = curvature if weights is None else curvature * weights
        learner.fit(
            features,
            ((targets - probabilities) / curvature).cpu().numpy(),
            importance.cpu().numpy(),
        )
        self._store(tree, learner, rate)
        return functional.binary_cross_entropy_with_logits(logits, targets, weights)

    def _store(self, tree: int, learner: DecisionTreeRegressor, rate: float) -> None:
        """Copy a fitted tree into the buffers, repeating early leaves down to the full depth."""
        fitted, nodes = learner.tree_, np.zeros(1, int)
        children = np.stack([fitted.children_left, fitted.children_right], 1)
        for level in range(self.depth):
            row = slice(2**level, 2 ** (level + 1))
            self.splits[tree, row] = torch.from_numpy(fitted.feature[nodes].clip(min=0))
            self.levels[tree, row] = torch.from_numpy(fitted.threshold[nodes])
            nodes = np.where(children[nodes] < 0, nodes[:, None], children[nodes]).ravel()
        self.leaves[tree] = torch.from_numpy(fitted.value[nodes, 0, 0] * rate)

    def _sum(self, features: np.ndarray) -> np.ndarray:
        used = self.leaves.any(dim=1)
        splits, levels, leaves = (
            a[used].cpu().numpy() for a in (self.splits, self.levels, self.leaves)
        )
        unsigned = splits.view(np.uint32)  # as the kernel reads them
        needed = int(unsigned.max()) + 1 if splits.size else 0
        if needed > features.shape[1]:  # numba checks no bounds
            raise MissingFeatures(
                f"The trees need {needed} features, and got {features.shape[1]}. The checkpoint is "
                "damaged, or its trees were fitted for another earlier stage or shape of voxel."
            )
        return _forest_sum(features, splits, levels, leaves, self.depth)


@numba.njit(cache=True, nogil=True)
def _forest_sum(
    features: np.ndarray, splits: np.ndarray, levels: np.ndarray, leaves: np.ndarray, depth: int
) -> np.ndarray:
    total, nodes = np.zeros(len(features), np.float32), np.empty(len(leaves), np.uint32)
    for row, values in enumerate(features):
        nodes[:] = 1
        for _ in range(depth):  # all trees in step, so that their loads overlap
            for tree, node in enumerate(nodes):
                nodes[tree] = 2 * node + (
                    values[np.uint32(splits[tree, node])] > levels[tree, node]
                )
        for tree, node in enumerate(nodes):
            total[row] += leaves[tree, node - 2**depth]
    return total
