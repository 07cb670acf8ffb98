import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from neuropil.losses.soft_iou import matched_soft_iou


def brute_force(masks, truth):
    """The cost of each pair in the best of all pairings."""
    objects = [each for each in truth if each.any()]
    costs = np.array([[1 - (m * g).sum() / (m + g - m * g).sum() for g in objects] for m in masks])
    costs = costs.T if len(objects) < len(masks) else costs
    choices = itertools.permutations(range(costs.shape[1]), len(costs))
    return min(([costs[pair] for pair in enumerate(choice)] for choice in choices), key=sum)


@given(st.integers(1, 4), st.integers(1, 5), st.integers(0, 2**32))
def test_it_is_the_best_of_all_permutations(slots, objects, seed):
    rng = np.random.default_rng(seed)
    logits = torch.from_numpy(rng.normal(0, 3, (2, slots, 3, 4, 4)))
    lengths = rng.integers(0, 4, (2, objects, 1, 1, 1))  # 0 is padding; 1 and 2 end early
    truth = (rng.random((2, objects, 3, 4, 4)) < 0.4) & (np.arange(3)[:, None, None] < lengths)
    costs = np.concatenate(list(map(brute_force, logits.sigmoid().numpy(), truth)))
    loss = matched_soft_iou(logits, torch.from_numpy(truth))
    assert loss.item() == pytest.approx(costs.mean() if costs.size else 0, abs=1e-5)


def test_a_worked_value():
    logits = torch.tensor([[[-99.0, -99, 99], [0, 99, -99]]])
    truth = torch.tensor([[[1, 1, 0], [0, 1, 1]]])
    assert matched_soft_iou(logits, truth).item() == pytest.approx((0.5 + 0.25) / 2, abs=1e-5)


def test_an_ended_object_and_an_empty_slot_are_taught_to_be_empty():
    truth = torch.tensor([[[1, 0]]])
    for weight in (0, 1):
        logits = torch.tensor([[[2.0, 0], [0, 0]]], requires_grad=True)
        matched_soft_iou(logits, truth, cross_entropy=weight).backward()
        (present, ended), empty = logits.grad[0]
        assert present < 0 < ended
        assert (empty > 0).tolist() == [bool(weight)] * 2


def test_unknown_pixels_teach_nothing():
    logits = torch.zeros(1, 1, 3, requires_grad=True)
    known = torch.tensor([[True, False, False]])
    matched_soft_iou(logits, torch.tensor([[[1, 1, 0]]]), known, 1.0).backward()
    assert logits.grad[0, 0].sign().tolist() == [-1, 0, 0]
