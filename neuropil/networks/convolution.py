"""Convolutions without PyTorch's slow case and its wrong one."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

_SMALL = 20480  # PyTorch's limit on batch x channels x z x y


def _needs_float32(input: Tensor, dilation: tuple[int, ...], depth: int = 1) -> bool:
    """In bfloat16, oneDNN reads stray memory for the gradients of some filters.

    Those are dilated ones, and those whose `depth` exceeds that of an input of several sections.
    """
    training = torch.is_grad_enabled() and torch.is_autocast_enabled("cpu")
    return training and input.is_cpu and (max(dilation) > 1 or 1 < input.shape[2] < depth)


class Conv2d(nn.Conv2d):
    """An `nn.Conv2d` that trains a dilated filter in float32 on a CPU."""

    def forward(self, input: Tensor) -> Tensor:
        """Convolve (batch, channel, y, x)."""
        if not _needs_float32(input, self.dilation):
            return super().forward(input)
        with torch.autocast("cpu", enabled=False):
            return super().forward(input.float()).to(input.dtype)


class Conv3d(nn.Conv3d):
    """An `nn.Conv3d` that uses oneDNN for small inputs too.

    On a CPU, PyTorch gives a single small float32 input to a kernel that is many times slower.
    There, a filter that is dilated, or deeper than its input, is also trained in float32.
    """

    def forward(self, input: Tensor, dilation: tuple[int, ...] | None = None) -> Tensor:
        """Convolve (batch, channel, z, y, x). With zero padding, `dilation` may be overridden."""
        if _needs_float32(input, dilation or self.dilation, self.kernel_size[0]):
            with torch.autocast("cpu", enabled=False):
                return self.forward(input.float(), dilation).to(input.dtype)
        if self.padding_mode != "zeros":
            return super().forward(input)
        fixed = not (torch.compiler.is_exporting() or torch.compiler.is_compiling())
        small = fixed and len(input) == 1 and math.prod(input.shape[:4]) <= _SMALL
        plain = (
            input.is_cpu and input.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")
        )
        weight, bias, dilation = self.weight, self.bias, dilation or self.dilation
        layout: Any = self.stride, self.padding, dilation, self.groups
        if not (small and plain and torch.backends.mkldnn.is_available()):
            return functional.conv3d(input, weight, bias, *layout)
        if torch.is_grad_enabled():  # only oneDNN's own layout also steers the backward pass
            output = functional.conv3d(input.to_mkldnn(), weight, bias, *layout).to_dense()
            return output.contiguous(memory_format=torch.channels_last_3d)
        padding = list(map(int, self.padding))
        return torch.mkldnn_convolution(
            input, weight, bias, padding, self.stride, dilation, self.groups
        )
