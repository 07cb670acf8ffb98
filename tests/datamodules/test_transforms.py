import numpy as np
import pytest

from neuropil.datamodules import transforms
from neuropil.datamodules.stacks import Patch


def stripes(depth):
    labels = np.broadcast_to(np.arange(24) // 8 + 1, (depth, 24, 24)).astype(np.uint64)
    return Patch(labels.astype(np.float32), labels, labels > 0, labels.astype(np.float32))


@pytest.mark.parametrize(
    "move",
    [transforms.Flip(), transforms.Transpose(), transforms.Warp(1), transforms.Misalign(1)],
)
def test_image_cue_and_labels_move_together(move):
    patch = stripes(3)
    moved = [move(patch, np.random.default_rng(seed)) for seed in range(6)]
    assert any(not np.array_equal(each.labels, patch.labels) for each in moved)
    for each in moved:
        assert np.mean(each.image.round() == each.labels) > 0.98
        assert np.array_equal(each.image, each.cue)


@pytest.mark.parametrize("damage", [transforms.MissingSection(1), transforms.BlurredSection(1)])
@pytest.mark.parametrize(("depth", "damaged"), [(1, 0), (3, 1)])
def test_one_section_is_damaged_but_never_the_only_one(damage, depth, damaged):
    patch = stripes(depth)
    result = damage(patch, np.random.default_rng(0))
    assert (result.image != patch.image).any(axis=(1, 2)).sum() == damaged
