import math

import pytest
import torch

from neuropil.losses.rebalanced import rebalanced_cross_entropy


def test_both_classes_pull_equally_hard():
    targets = torch.tensor([0, 1, 1, 1, 1, 0]).view(1, 1, 1, 1, 6)
    known = torch.tensor([1, 1, 1, 1, 1, 0]).view_as(targets)
    logits = torch.zeros(targets.shape, requires_grad=True)
    loss = rebalanced_cross_entropy(logits, targets, known)
    loss.backward()
    assert loss.item() == pytest.approx((0.8 + 4 * 0.2) / 5 * math.log(2))
    assert logits.grad.flatten().tolist() == pytest.approx([0.08, -0.02, -0.02, -0.02, -0.02, 0])


def test_a_patch_of_one_class_still_counts():
    ones = torch.ones(1, 1, 1, 2, 2)
    assert rebalanced_cross_entropy(0 * ones, ones, ones).item() == pytest.approx(math.log(2))
