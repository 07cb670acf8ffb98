import numpy as np
import pytest
import torch

from neuropil.errors import UserError
from neuropil.networks.forest import Forest


def test_trees_learn_a_feature_and_refuse_a_table_without_it():
    features = np.random.default_rng(0).normal(size=(1000, 3)).astype(np.float32)
    forest, targets = Forest(trees=10, depth=2), features[:, 2] > 0
    for step in range(10):
        forest.fit(step, 0.5, features, torch.from_numpy(targets).float())
    assert np.mean((forest.logits(features) > 0) == targets) > 0.95
    with pytest.raises(UserError, match="need 3 features, and got 2"):
        forest.logits(features[:, :2])
