import threading

import pytest
import torch
from torch import nn
from torch.nn.utils import prune

from neuropil.models.merging.module import LearnedMerging
from neuropil.models.unet.module import AffinityUNet
from neuropil.networks.residual_unet import ResidualUNet


def keep_a_loss(network):
    network.stem[0].kept = {"losses": [network.head.weight.sum()]}


def keep_a_lock(network):
    network.lock = threading.Lock()


def add_a_head(network):
    network.second_head = nn.Sequential(nn.Conv3d(2, 2, 1), nn.ReLU())


def prune_a_layer(network):
    prune.l1_unstructured(network.stem[0], "weight", 0.5)


@pytest.mark.parametrize("change", [keep_a_loss, keep_a_lock, add_a_head, prune_a_layer])
def test_a_network_is_fused_whatever_it_holds_and_stays_as_it_was(change):
    torch.manual_seed(0)
    network, image = ResidualUNet([2, 2], outputs=3, isotropic=False), torch.randn(1, 1, 2, 8, 8)
    network(image)  # moves the statistics of batch norm
    change(network)
    before = {name: each.clone() for name, each in network.state_dict().items()}
    with torch.no_grad():
        fused = network.fused()
        assert isinstance(fused.encoders[0].first[1], nn.Identity)
        assert all(each.training for each in network.modules())
        torch.testing.assert_close(fused(image), network.eval()(image))
    torch.testing.assert_close(dict(network.state_dict()), before, rtol=0, atol=0)


def test_an_earlier_stage_that_keeps_a_gradient_is_copied():
    unet = AffinityUNet.create((30, 6, 6), widths=[2])
    keep_a_loss(unet.network)
    copied = LearnedMerging.create((30, 6, 6), earlier=unet).earlier.network.head.weight
    assert torch.equal(copied, unet.network.head.weight)
    assert copied.data_ptr() != unet.network.head.weight.data_ptr()
