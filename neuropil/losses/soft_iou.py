"""Soft intersection over union, with Hungarian matching (Gonda et al. 2021, section 2.5)."""

import numpy as np
import scipy  # which imports scipy.optimize only when it is used
import torch
from torch import Tensor
from torch.nn import functional

from neuropil.hardware import to_host


def soft_iou_costs(masks: Tensor, truth: Tensor) -> Tensor:
    """Compute 1 - soft IoU for each predicted mask and each true one, as (batch, slot, object).

    `masks` are probabilities (batch, slot, pixel), and `truth` is (batch, object, pixel).
    """
    shared = masks @ truth.mT
    union = masks.sum(dim=2)[:, :, None] + truth.sum(dim=2)[:, None] - shared
    return 1 - shared / (union + 1e-6)


def matched_soft_iou(
    logits: Tensor, truth: Tensor, known: Tensor | None = None, cross_entropy: float = 0.0
) -> Tensor:
    """Compute the mean of 1 - soft IoU, after Hungarian matching of slots to true masks.

    One matching and one IoU hold for a whole clip, so a mask that outlasts its object is penalised.
    Objects beyond the number of slots are left out.

    Args:
        logits: (batch, slot, ...) predicted masks.
        truth: (batch, object, ...) true masks, where an empty one is padding.
        known: (batch, ...), true where the labels are known.
        cross_entropy: the weight of an added binary cross-entropy. IoU has no gradient in a slot
            without an object, so only this teaches it to stay empty.
    """
    logits = logits.flatten(2).float()
    weights = torch.ones_like(logits[:, :1]) if known is None else known.flatten(1)[:, None].float()
    truth = truth.flatten(2) * weights
    with torch.autocast(logits.device.type, enabled=False):
        costs = soft_iou_costs(logits.sigmoid() * weights, truth)
    tables, has_voxels = to_host(costs.nan_to_num(), truth.any(dim=2))
    matches = np.zeros(tables.shape, np.float32)
    for table, present, matched in zip(
        tables, map(np.flatnonzero, has_voxels), matches, strict=True
    ):
        slots, columns = scipy.optimize.linear_sum_assignment(table[:, present])
        matched[slots, present[columns]] = 1
    paired = torch.from_numpy(matches).to(logits.device)
    with torch.autocast(logits.device.type, enabled=False):
        targets = paired @ truth  # each slot's true mask, or none
    errors = functional.binary_cross_entropy_with_logits(logits, targets, weights)
    return (costs * paired).sum() / paired.sum().clamp(min=1) + cross_entropy * errors
