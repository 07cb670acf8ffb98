import pytest
import torch

from neuropil.networks.convolution import Conv2d, Conv3d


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


@pytest.mark.parametrize("axes", [2, 3])
def test_a_dilated_filter_gets_its_true_gradient_in_bfloat16(axes):
    torch.manual_seed(0)
    layer = (Conv2d, Conv3d)[axes - 2](24, 24, (1, 3, 3)[-axes:], dilation=(1, 2, 2)[-axes:])
    x = torch.randn(2, *(2, 50, 50)[-axes:], 24).movedim(-1, 1)
    (expected,) = torch.autograd.grad(layer(x).square().sum(), layer.weight)
    with torch.autocast("cpu", torch.bfloat16):
        result = layer(x).float()
    (gradient,) = torch.autograd.grad(result.square().sum(), layer.weight)
    assert torch.allclose(gradient, expected, rtol=1e-4, atol=1e-2)


def test_two_sections_give_the_right_gradient_in_bfloat16():
    layer, x = Conv3d(24, 24, 3, padding=1), torch.randn(2, 24, 2, 8, 8)
    (expected,) = torch.autograd.grad(layer(x).square().mean(), layer.weight)
    with torch.autocast("cpu", torch.bfloat16):
        loss = layer(x).float().square().mean()
    for size in range(8, 18):  # so that stray memory holds NaN
        torch.full((2**size,), torch.nan)
    (found,) = torch.autograd.grad(loss, layer.weight)
    assert (found - expected).norm() < 0.05 * expected.norm()
