import numpy as np
import pytest
import torch
from torch.nn import functional

from neuropil.models.boundary.layers import DESIGNS, MaxFilter
from neuropil.models.boundary.network import DenseNetwork

pytestmark = pytest.mark.slow

PUBLISHED = {
    "n4": (219_290, (1, 95, 95)),
    "vd2d": (230_714, (1, 109, 109)),
    "vd2d3d": (296_486, (5, 85, 85)),
}


def network_and_inputs(design, output):
    torch.manual_seed(0)
    network = DenseNetwork(DESIGNS[design], recursive=design == "vd2d3d").eval()
    network.initialise("modern")
    for name, bias in network.named_parameters():
        if name.endswith("bias"):
            torch.nn.init.normal_(bias, std=0.1)
    shape = np.add(PUBLISHED[design][1], output) - 1
    return network, torch.randn(1, 2 if design == "vd2d3d" else 1, *shape)


def with_pooling(network, window):
    """The classical form, which gives one pixel for one window."""
    x, other = window[:, :1], window[:, 1:]
    for name, layer in network.layers.items():
        if isinstance(layer, MaxFilter):
            x = functional.max_pool3d(x, layer.window, stride=(1, 2, 2))
            continue
        x = functional.conv3d(x, network.main[name].weight, network.main[name].bias)
        if name in network.stream:
            other = functional.conv3d(other, network.stream[name].weight, network.stream[name].bias)
            x, other = (x + other, None) if name == "conv1c" else (x, other.relu())
        x = x.relu() if layer.activation == "relu" else 1.7159 * torch.tanh(0.6666 * x)
    return functional.conv3d(x, network.output.weight, network.output.bias).flatten()


@pytest.mark.parametrize("design", DESIGNS)
def test_parameters_and_measured_field_of_view_are_those_of_the_tables(design):
    network, inputs = network_and_inputs(design, (3, 9, 9))
    assert sum(each.numel() for each in network.parameters()) == PUBLISHED[design][0]

    # A NaN spreads to exactly the outputs that see it.
    _, _, depth, width, _ = inputs.shape
    spoilt = inputs.repeat(4, 1, 1, 1, 1)
    for batch, (z, y) in enumerate(
        [(0, 3), (1, 4), (depth - 2, width - 5), (depth - 1, width - 4)]
    ):
        spoilt[batch, 0, z, y, y] = torch.nan
    with torch.no_grad():
        middle = network(spoilt)[:, 0, 1, 4, 4]
    assert middle.isnan().tolist() == [False, True, True, False]
    assert (depth - 2, width - 8, width - 8) == network.field_of_view == PUBLISHED[design][1]


@pytest.mark.parametrize("gradients", [False, True])
@pytest.mark.parametrize("design", DESIGNS)
def test_dense_output_equals_a_sliding_window_with_pooling(design, gradients):
    network, inputs = network_and_inputs(design, (2, 18, 19))
    depth, width, _ = network.field_of_view
    with torch.set_grad_enabled(gradients):
        dense = network(inputs)[0]
        assert dense.shape == (2, 2, 18, 19)
        for z, y, x in [(0, 0, 0), (1, 17, 18), (0, 5, 2), (1, 6, 11)]:
            window = inputs[..., z : z + depth, y : y + width, x : x + width]
            assert torch.allclose(dense[:, z, y, x], with_pooling(network, window), atol=1e-4)


@pytest.mark.parametrize("stride", [2, 4, 8])
@pytest.mark.parametrize("design", DESIGNS)
def test_a_stride_picks_rows_and_columns_of_the_dense_output(design, stride):
    network, inputs = network_and_inputs(design, (1, 18, 17))
    with torch.no_grad():
        dense, strided = network(inputs), network(inputs, stride)
    assert torch.allclose(strided, dense[..., ::stride, ::stride], atol=1e-4)
