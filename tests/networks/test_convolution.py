import pytest
import torch

from neuropil.networks.convolution import Conv3d


@pytest.mark.parametrize("gradients", [False, True])
def test_a_small_single_input_gets_the_same_result_from_the_fast_kernel(gradients):
    torch.manual_seed(0)
    layer, x = Conv3d(4, 6, 3, padding=1), torch.randn(1, 4, 5, 9, 9, requires_grad=True)
    expected = torch.conv3d(x, layer.weight, layer.bias, padding=1)
    with torch.set_grad_enabled(gradients), torch.profiler.profile() as profile:
        result = layer(x)
    assert torch.allclose(result, expected, atol=1e-5)
    assert "aten::mkldnn_convolution" in {event.name for event in profile.events()}
    if gradients:
        ours, theirs = (
            torch.autograd.grad(y.square().sum(), [x, layer.weight]) for y in (result, expected)
        )
        assert all(torch.allclose(a, b, atol=1e-3) for a, b in zip(ours, theirs, strict=True))
