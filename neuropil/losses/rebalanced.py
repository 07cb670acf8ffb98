"""Cross-entropy in which the rare class weighs as much as the common one."""

from torch import Tensor
from torch.nn import functional


def rebalanced_cross_entropy(logits: Tensor, targets: Tensor, known: Tensor) -> Tensor:
    """Compute a class-balanced binary cross-entropy of (batch, channel, z, y, x) tensors.

    In each patch and channel, class c has weight 1 - N_c / N. Where one class is missing, the
    weight is 1. As in ZNN, the sum is divided by the number of `known` pixels, not by the sum of
    the weights.
    """
    axes, targets, counted = (2, 3, 4), targets.float(), known.float()
    positives = (targets * counted).sum(axes, keepdim=True)
    share = positives / counted.sum(axes, keepdim=True).clamp(min=1)
    weights = (targets - share).abs().where((share > 0) & (share < 1), 1.0) * counted
    total = functional.binary_cross_entropy_with_logits(
        logits.float(), targets, weights, reduction="sum"
    )
    return total / counted.sum().clamp(min=1)
