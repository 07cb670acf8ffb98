"""The residual stack with 8-bit convolutions, for processors with VNNI.

Only what enters a convolution is rounded. The residual stream stays float32, so errors do not
compound, and so do the first and last layers, which cost little.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor, nn

from neuropil.models.ffn.network import ResidualStack, as_channels

_HEADROOM = 1.15  # over the largest activation seen, for tissue that was not
_ONES = [1, 1, 1]

Ranges = dict[nn.Module, Tensor]


def has_int8() -> bool:
    """Without VNNI, oneDNN's 8-bit sums saturate, and are hardly faster."""
    return torch.cpu._is_vnni_supported() and hasattr(torch.ops.onednn, "qconv_pointwise")


@contextmanager
def recording_ranges(network: ResidualStack) -> Iterator[Ranges]:
    """Collects the largest value that enters each channel of each convolution."""
    ranges: Ranges = {}

    def record(layer: nn.Module, inputs: tuple[Tensor]) -> None:
        largest = inputs[0].amax(dim=(0, 2, 3, 4)).float()
        ranges[layer] = torch.maximum(ranges.get(layer, largest), largest)

    layers = [layer for layer in network.modules() if isinstance(layer, nn.Conv3d)]
    hooks = [layer.register_forward_pre_hook(record) for layer in layers]
    try:
        yield ranges
    finally:
        for hook in hooks:
            hook.remove()


class Int8Stack:
    """Computes what `network` does. Each channel has its own unit, folded into the weights."""

    def __init__(self, network: ResidualStack, ranges: Ranges) -> None:
        def unit(layer: nn.Module) -> Tensor:
            return ranges[layer].clamp(min=1e-6) * _HEADROOM / 255

        first = network.first
        self.stem, self.head = first.a, network.head
        self.stages = [(1 / unit(first.b).numpy(), [_convolution(first.b, unit(first.b))])]
        for module in network.rest:
            a, b = module.get_submodule("a"), module.get_submodule("b")
            pair = [_convolution(a, unit(a), unit(b)), _convolution(b, unit(b))]
            self.stages.append((1 / unit(a).numpy(), pair))

    def __call__(self, image: Tensor, mask: Tensor) -> Tensor:
        with torch.autocast("cpu", enabled=False):
            x = self.stem(as_channels(image, mask))
            stream, codes = torch.zeros_like(x), torch.empty_like(x, dtype=torch.uint8)
            for index, (gains, convolutions) in enumerate(self.stages):
                _add_and_round(_rows(stream), _rows(x), gains, _rows(codes))
                if index == 0:
                    stream.zero_()  # the first module has no skip
                x = codes
                for convolution in convolutions:
                    x = convolution(x)
            return mask + self.head(x.add_(stream).relu_())[:, 0]


def _convolution(
    layer: Any, input_unit: Tensor, output_unit: Tensor | None = None
) -> Callable[[Tensor], Tensor]:
    """From uint8 to float32; or with `output_unit` to uint8, whose floor at 0 is the ReLU."""
    weight, bias = layer.weight.detach() * input_unit.view(-1, 1, 1, 1), layer.bias.detach()
    scales = weight.abs().amax(dim=(1, 2, 3, 4)).clamp(min=1e-20) / 127
    codes = (weight / scales.view(-1, 1, 1, 1, 1)).round().to(torch.int8).contiguous()
    if output_unit is not None:
        scales, bias = scales / output_unit, bias / output_unit
    geometry = (_ONES, _ONES, _ONES, 1)  # stride, padding, dilation, groups
    packed = torch.ops.onednn.qconv_prepack(codes, scales, 1.0, 0, *geometry, None)
    dtype = torch.float32 if output_unit is None else None
    weights = (packed, scales, torch.zeros(len(scales), dtype=torch.long), bias)
    return lambda x: torch.ops.onednn.qconv_pointwise(
        x, 1.0, 0, *weights, *geometry, 1.0, 0, dtype, "none", [], ""
    )


def _rows(tensor: Tensor) -> np.ndarray:
    """A (voxel, channel) view of a channels-last tensor."""
    return tensor.movedim(1, -1).view(-1, tensor.shape[1]).numpy()


@numba.njit(cache=True, fastmath=True)
def _add_and_round(
    stream: np.ndarray, update: np.ndarray, gains: np.ndarray, codes: np.ndarray
) -> None:
    """The skip, the ReLU and the rounding in one pass over memory."""
    half, low, high = np.float32(0.5), np.float32(0), np.float32(255)
    for voxel in range(stream.shape[0]):
        for channel in range(stream.shape[1]):
            value = stream[voxel, channel] + update[voxel, channel]
            stream[voxel, channel] = value
            codes[voxel, channel] = np.int32(min(max(value * gains[channel] + half, low), high))
