import numpy as np
import pytest
import torch
from torch.nn import functional

from neuropil import losses
from neuropil.decoding.affinities import NEAREST
from neuropil.losses.affinity import affinity_targets
from neuropil.losses.malis import malis_loss

LOGITS = torch.randn(1, 3, 2, 4, 6, generator=torch.Generator().manual_seed(0))
LABELS = np.broadcast_to([1, 1, 1, 0, 2, 2], (2, 4, 6))
JOINED, KNOWN = (
    torch.tensor(a[None]).float() for a in affinity_targets(LABELS, LABELS >= 0, NEAREST)
)


def test_softmax_cross_entropy_is_that_of_torch():
    classes = torch.tensor(LABELS[None])
    targets = functional.one_hot(classes).movedim(-1, 1).float()
    found = losses.SoftmaxCrossEntropy()(LOGITS, targets, torch.ones_like(targets))
    assert found == pytest.approx(functional.cross_entropy(LOGITS, classes))


def test_malis_finds_the_objects_in_its_targets_and_adds_to_other_losses():
    labels = torch.tensor(LABELS[None])
    malis = malis_loss(LOGITS.sigmoid(), labels, labels >= 0, constrained=True)
    entropy = functional.binary_cross_entropy_with_logits(LOGITS[KNOWN > 0], JOINED[KNOWN > 0])
    both = losses.WeightedSum([losses.Malis(), losses.CrossEntropy()], [2, 3])
    assert both(LOGITS, JOINED, KNOWN) == pytest.approx(2 * malis + 3 * entropy)
