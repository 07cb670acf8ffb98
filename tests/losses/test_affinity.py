import math

import numpy as np
import pytest
import torch

from neuropil.losses.affinity import affinity_targets, masked_cross_entropy


def test_targets_match_a_loop_over_voxels():
    rng = np.random.default_rng(0)
    labels, mask = rng.integers(0, 3, (3, 5, 4)), rng.random((3, 5, 4)) < 0.8
    offsets = [(-1, 0, 0), (0, -3, 1), (0, 0, -9)]
    joined, known = affinity_targets(labels, mask, offsets)
    for channel, *voxel in np.ndindex(joined.shape):
        a, b = tuple(voxel), tuple(np.add(voxel, offsets[channel]))
        inside = all(0 <= i < n for i, n in zip(b, labels.shape, strict=True))
        assert known[channel][a] == (inside and mask[a] and mask[b])
        assert joined[channel][a] == (inside and labels[a] == labels[b] != 0)


def test_unknown_entries_cost_nothing():
    logits, targets = torch.tensor([0.0, 50.0]), torch.tensor([True, False])
    assert masked_cross_entropy(logits, targets, targets) == pytest.approx(math.log(2))
    assert masked_cross_entropy(logits, targets, torch.zeros(2, dtype=bool)) == 0
