import pytest
import torch

from neuropil.models.cross_classification.networks import LstmUNet, Maxout

NETWORKS = {"lstm_unet": lambda: LstmUNet(4, 2, (8, 8), (8, 8)), "maxout": lambda: Maxout(4, 2, 8)}


def test_maxout_sees_109_pixels():
    torch.manual_seed(0)
    network, sections = Maxout(4, 1, 16), torch.randn(24, 3, 2, 128, 128, requires_grad=True)
    cells = network.classify(network.encode(sections, 2), torch.zeros(24, 4, 128, 128), 2)
    assert cells.shape[-2:] == (64, 64)
    cells[..., 32, 32].sum().backward()
    seen = sections.grad.abs().sum(dim=(0, 1, 2)).nonzero()
    assert (seen.amax(dim=0) - seen.amin(dim=0) + 1).tolist() == [109, 109]


@pytest.mark.parametrize("design", NETWORKS)
@torch.no_grad()
def test_shared_features_give_the_logits_of_separate_passes(design):
    torch.manual_seed(0)
    network, sections = NETWORKS[design]().eval(), torch.randn(2, 5, 2, 16, 24)
    colourings = torch.randint(5, (2, 3, 16, 24))
    together = network(sections, colourings)
    assert together.shape == (2, 3, 2, 2, 5, 16, 24)
    alone = network(sections[1:], colourings[1:, 2:], sides=1)
    torch.testing.assert_close(alone, together[1:, 2:, :1], atol=1e-5, rtol=0)
    assert not torch.allclose(together[:, 0], together[:, 1], atol=1e-5)
