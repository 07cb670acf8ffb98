"""Our losses in the form that `model.recipe.loss` takes: `forward(logits, targets, weights)`.

All three are float32 (n, channel, z, y, x). Targets lie from 0 to 1, and a weight is 0 where the
truth is unknown. The result is one number.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from neuropil.decoding.zlateski import connected_components
from neuropil.errors import UserError
from neuropil.losses.affinity import masked_cross_entropy
from neuropil.losses.malis import malis_loss
from neuropil.losses.rebalanced import rebalanced_cross_entropy
from neuropil.losses.soft_iou import matched_soft_iou


class CrossEntropy(nn.Module):
    """The weighted mean of the binary cross-entropy."""

    def forward(self, logits: Tensor, targets: Tensor, weights: Tensor) -> Tensor:
        """Return the scalar loss of three (n, channel, z, y, x) tensors."""
        return masked_cross_entropy(logits, targets, weights)


class RebalancedCrossEntropy(nn.Module):
    """Binary cross-entropy in which both classes weigh the same in each patch and channel."""

    def forward(self, logits: Tensor, targets: Tensor, weights: Tensor) -> Tensor:
        """Return the scalar loss of three (n, channel, z, y, x) tensors."""
        return rebalanced_cross_entropy(logits, targets, weights)


class SoftmaxCrossEntropy(nn.Module):
    """Cross-entropy for channels that are exclusive classes, such as the colours of 3C."""

    def forward(self, logits: Tensor, targets: Tensor, weights: Tensor) -> Tensor:
        """Return the scalar loss of three (n, class, z, y, x) tensors, with one-hot targets."""
        weighted = targets * weights
        return -(logits.log_softmax(dim=1) * weighted).sum() / weighted.sum().clamp(min=1e-6)


class MatchedSoftIoU(nn.Module):
    """One minus the soft IoU, after each channel has been paired with the best true mask.

    `cross_entropy` is the weight of that loss beside it.
    """

    def __init__(self, cross_entropy: float = 1.0) -> None:
        super().__init__()
        self.cross_entropy = cross_entropy

    def forward(self, logits: Tensor, targets: Tensor, weights: Tensor) -> Tensor:
        """Return the scalar loss of three (n, object, z, y, x) tensors."""
        return matched_soft_iou(logits, targets, weights[:, 0], self.cross_entropy)


class Malis(nn.Module):
    """MALIS on the first three channels, which must be the affinities of nearest neighbours.

    The true objects are the connected components of those targets.
    """

    def __init__(self, constrained: bool = True) -> None:
        super().__init__()
        self.constrained = constrained

    def forward(self, logits: Tensor, targets: Tensor, weights: Tensor) -> Tensor:
        """Return the scalar loss of three (n, offset, z, y, x) tensors."""
        if logits.shape[1] < 3:
            raise UserError("MALIS needs a model that predicts affinities. Choose another loss.")
        joined = (targets * weights)[:, :3].cpu().numpy()
        objects = np.stack([connected_components(each, 0.5) for each in joined]).astype(np.int64)
        labels = torch.from_numpy(objects)
        known = (weights[:, :3] > 0).any(dim=1).cpu() | (labels != 0)
        return malis_loss(logits[:, :3].sigmoid(), labels, known, self.constrained)


class WeightedSum(nn.Module):
    """The sum of several losses, each times its factor; by default 1."""

    def __init__(self, losses: Sequence[nn.Module], factors: Sequence[float] | None = None) -> None:
        super().__init__()
        self.losses, self.factors = nn.ModuleList(losses), factors or [1.0] * len(losses)
        if not 0 < len(self.losses) == len(self.factors):
            raise ValueError("give one loss or more, and a factor for each")

    def forward(self, logits: Tensor, targets: Tensor, weights: Tensor) -> Tensor:
        """Give the same three tensors to each loss, and return the weighted sum."""
        pairs = zip(self.losses, self.factors, strict=True)
        return torch.stack([f * loss(logits, targets, weights) for loss, f in pairs]).sum()
