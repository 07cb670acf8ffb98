"""Trees read other features for cubic voxels than for thick sections."""

from dataclasses import replace

import numpy as np
import pytest
from inference.cells import varied

from neuropil import api
from neuropil.artifacts.fine_tuning import start_from
from neuropil.conf.composing import read_group
from neuropil.datamodules.phantom import generate_tissue
from neuropil.datamodules.preprocessing import Preprocessing
from neuropil.datamodules.stacks import Stack
from neuropil.evaluation.scoring import tune
from neuropil.models.merging.module import LearnedMerging
from neuropil.volumes import Volume, VoxelSize

pytestmark = pytest.mark.slow

CUBIC, THICK = VoxelSize(10, 10, 10), VoxelSize(30, 12, 12)


def stack_of(size):
    return Stack(*map(Volume, generate_tissue((10, 48, 48), size, 0)), size)


def feature_counts(model, size, monkeypatch):
    """The widths of the tables that the trees are given while they segment."""
    counts = set()

    def logits(features):
        counts.add(features.shape[1])
        return np.zeros(len(features), np.float32)

    monkeypatch.setattr(model.forest, "logits", logits)
    model.settings, stack = replace(model.settings, tta=False), stack_of(size)
    model.for_stack(stack).segment(stack.image)
    return counts


def test_trees_keep_their_features_when_they_are_fine_tuned_on_cubic_voxels(monkeypatch):
    (learned,) = feature_counts(api.load("snemi3d-best"), THICK, monkeypatch)
    model = start_from("snemi3d-best", read_group("model", "learned_merging"), Preprocessing(CUBIC))
    assert feature_counts(model, CUBIC, monkeypatch) == {learned}


def test_trees_on_a_network_of_many_scales_have_the_same_features_for_all(monkeypatch):
    model = LearnedMerging.create([30, 6, 6], earlier=api.load("general").earlier)
    (learned,) = feature_counts(model, THICK, monkeypatch)
    assert feature_counts(model, CUBIC, monkeypatch) == {learned}


def test_a_model_of_many_scales_is_tuned_on_each_stack_as_it_will_segment_it():
    model, stack = api.load("general"), stack_of(CUBIC)
    model.settings = replace(model.settings, tta=False)
    with model.remembering({}):
        tune(model, [stack], "voi")
        while_tuning = model.for_stack(stack).segment(stack.image).labels
    assert np.array_equal(varied(while_tuning), model.for_stack(stack).segment(stack.image).labels)
