from unittest import mock

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from neuropil.models.ffn.network import ResidualStack
from neuropil.models.ffn.winograd import WinogradStack, suits_winograd


@settings(max_examples=15)
@given(
    size=st.tuples(*[st.integers(1, 11)] * 3),
    depth=st.integers(1, 3),
    width=st.sampled_from([16, 32, 48]),
    threads=st.integers(1, 3),
)
def test_it_gives_the_logits_of_direct_convolution_call_after_call(size, depth, width, threads):
    torch.manual_seed(0)
    network = ResidualStack(depth, width).requires_grad_(False)
    for name, bias in network.named_parameters():
        if name.endswith("bias"):
            bias.normal_(std=0.3)
    with mock.patch("torch.get_num_threads", return_value=threads):
        stack = WinogradStack(network, size)
    for batch in (2, 1):
        image, mask = torch.randn(2, batch, *size)
        torch.testing.assert_close(stack(image, mask), network(image, mask), atol=1e-4, rtol=0)


@pytest.mark.parametrize(("width", "bf16", "suits"), [(32, 0, 1), (24, 0, 0), (32, 1, 0)])
def test_other_widths_and_formats_are_left_to_pytorch(width, bf16, suits):
    with torch.autocast("cpu", enabled=bool(bf16)):
        assert suits_winograd(ResidualStack(1, width)) == bool(suits)
