"""The residual symmetric U-Net of Lee et al. 2017."""

import itertools
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils import fuse_conv_bn_weights

from neuropil.networks.compiling import compiled_like
from neuropil.networks.convolution import Conv3d
from neuropil.networks.copying import shallow_copy
from neuropil.networks.pixel_shuffle import pixel_shuffle
from neuropil.networks.pointwise import PointwiseConv3d
from neuropil.networks.winograd import WinogradConv3d, in_float32_on_cpu, suits
from neuropil.volumes import Shape
from neuropil.volumes.geometry import as_shape

_PLANAR, _CUBIC = (1, 3, 3), (3, 3, 3)


def _convolution(
    inputs: int, outputs: int, kernel: Shape, stride: Shape = (1, 1, 1)
) -> nn.Sequential:
    padding = as_shape((k - s) // 2 for k, s in zip(kernel, stride, strict=True))
    convolution = Conv3d(inputs, outputs, kernel, stride, padding, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm3d(outputs))


def _can_fuse(pair: Any) -> bool:
    """Tell whether a module is a convolution with stored weights, and the batch norm after it."""
    if not (isinstance(pair, nn.Sequential) and len(pair) == 2):
        return False
    layer, norm = pair
    is_stored = isinstance(layer, nn.Conv3d) and "weight" in layer._parameters  # not pruned, say
    return is_stored and isinstance(norm, nn.BatchNorm3d) and norm.running_mean is not None


class ResidualBlock(nn.Module):
    """Two convolutions with batch norm, with kernels `first` and `second`, and a skip."""

    def __init__(self, width: int, first: Shape, second: Shape) -> None:
        super().__init__()
        self.first = _convolution(width, width, first)
        self.second = _convolution(width, width, second)

    def forward(self, x: Tensor) -> Tensor:
        """Map (batch, width, z, y, x) to the same shape."""
        if isinstance(last := self.second[0], WinogradConv3d):
            return last(self.first(x), skip=x)
        return self.second(self.first(x).relu_()).add_(x).relu_()


class ResidualUNet(nn.Module):
    """A residual 3D U-Net. Each side of its input must be a multiple of `multiple`.

    Args:
        widths: the channels of each level, from fine to coarse.
        outputs: the number of output channels.
        isotropic: whether z is treated like y and x. If not, z is never pooled, and only the second
            convolution of a block reaches across sections.
        inputs: the number of input channels.
        planar: for anisotropic data, makes every convolution 2D.
        fold: the first level has this stride in y and x, and a pixel shuffle restores the size.
    """

    def __init__(
        self,
        widths: Sequence[int],
        outputs: int,
        isotropic: bool,
        inputs: int = 1,
        planar: bool = False,
        fold: int = 1,
    ) -> None:
        super().__init__()
        self.pool: Shape = (2, 2, 2) if isotropic else (1, 2, 2)
        self.fold, square = fold, (1, fold, fold)
        self.multiple = as_shape(np.power(self.pool, len(widths) - 1) * square)
        kernels = (_CUBIC if isotropic else _PLANAR, _PLANAR if planar else _CUBIC)
        steps = list(itertools.pairwise(widths))
        reach = kernels[0] if isotropic or planar else (1, 5, 5)
        self.stem = _convolution(inputs, widths[0], as_shape(np.add(reach, square) - 1), square)
        self.encoders = nn.ModuleList(ResidualBlock(width, *kernels) for width in widths)
        self.downs = nn.ModuleList(_convolution(a, b, self.pool, self.pool) for a, b in steps)
        self.ups: Any = nn.ModuleList(Conv3d(b, a, 1) for a, b in steps)
        self.decoders = nn.ModuleList(ResidualBlock(width, *kernels) for width in widths[:-1])
        self.head: Any = Conv3d(widths[0], fold**2 * outputs, 1)
        self.to(memory_format=torch.channels_last_3d)  # type: ignore[call-overload]

    def forward(self, image: Tensor) -> Tensor:
        """Map (batch, inputs, z, y, x) to logits (batch, outputs, z, y, x)."""
        x = self.encoders[0](self.stem(image).relu_())
        skips = []
        for level, down in enumerate(self.downs, start=1):
            skips.append(x)
            x = self.encoders[level](down(x).relu_())
        for level in reversed(range(len(skips))):
            x = functional.interpolate(self.ups[level](x), scale_factor=self.pool)
            x = self.decoders[level](x.add_(skips.pop()))
        return self._unfolded(self.head(x))

    def fused(self, winograd: bool = False) -> "ResidualUNet":
        """Return a copy for inference, with each batch norm folded into its convolution.

        With `winograd`, our own kernels take the convolutions that they suit. They compute in
        float32 on a CPU, and cannot be compiled.
        """
        twin = shallow_copy(self).eval()
        own_kernels = winograd and in_float32_on_cpu(self.head) and "compiled_by" not in vars(self)
        for pair in cast(list[Any], list(filter(_can_fuse, twin.modules()))):
            layer, norm = pair
            statistics = norm.running_mean, norm.running_var, norm.eps, norm.weight, norm.bias
            layer.weight, layer.bias = fuse_conv_bn_weights(layer.weight, layer.bias, *statistics)
            pair[0] = WinogradConv3d(layer) if own_kernels and suits(layer) else layer
            pair[1] = nn.Identity()
        if own_kernels:
            twin.ups = nn.ModuleList(map(PointwiseConv3d, self.ups))
            twin.head, twin.fold = PointwiseConv3d(self.head, self.fold), 1  # it unfolds too
        return compiled_like(self, twin)

    def _unfolded(self, x: Tensor) -> Tensor:
        if self.fold == 1:
            return x
        return pixel_shuffle(x, self.fold)
