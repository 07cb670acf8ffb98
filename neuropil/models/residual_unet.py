"""The residual symmetric U-Net of Lee et al. 2017."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from neuropil.models.convolution import Conv3d
from neuropil.volumes import Shape
from neuropil.volumes.geometry import as_shape

_PLANAR, _CUBIC = (1, 3, 3), (3, 3, 3)


def _convolution(inputs: int, outputs: int, kernel: Shape, stride: Shape = (1, 1, 1)) -> nn.Module:
    padding = as_shape((k - s) // 2 for k, s in zip(kernel, stride, strict=True))
    convolution = Conv3d(inputs, outputs, kernel, stride, padding, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm3d(outputs))


class ResidualBlock(nn.Module):
    def __init__(self, width: int, first: Shape, second: Shape) -> None:
        super().__init__()
        self.first = _convolution(width, width, first)
        self.second = _convolution(width, width, second)

    def forward(self, x: Tensor) -> Tensor:
        return self.second(self.first(x).relu_()).add_(x).relu_()


class ResidualUNet(nn.Module):
    """(batch, inputs, z, y, x) to (batch, outputs, z, y, x), in multiples of `multiple`.

    Thick sections are never pooled, and only the second convolution of a block looks across them.
    If `planar`, none does.
    """

    def __init__(
        self,
        widths: Sequence[int],
        outputs: int,
        isotropic: bool,
        inputs: int = 1,
        planar: bool = False,
    ) -> None:
        super().__init__()
        self.pool: Shape = (2, 2, 2) if isotropic else (1, 2, 2)
        self.multiple = as_shape(step ** (len(widths) - 1) for step in self.pool)
        kernels = (_CUBIC if isotropic else _PLANAR, _PLANAR if planar else _CUBIC)
        steps = list(itertools.pairwise(widths))
        self.stem = _convolution(
            inputs, widths[0], kernels[0] if isotropic or planar else (1, 5, 5)
        )
        self.encoders = nn.ModuleList(ResidualBlock(width, *kernels) for width in widths)
        self.downs = nn.ModuleList(_convolution(a, b, self.pool, self.pool) for a, b in steps)
        self.ups = nn.ModuleList(Conv3d(b, a, 1) for a, b in steps)
        self.decoders = nn.ModuleList(ResidualBlock(width, *kernels) for width in widths[:-1])
        self.head = Conv3d(widths[0], outputs, 1)
        self.to(memory_format=torch.channels_last_3d)  # type: ignore[call-overload]

    def forward(self, image: Tensor) -> Tensor:
        x = self.encoders[0](self.stem(image).relu_())
        skips = []
        for level, down in enumerate(self.downs, start=1):
            skips.append(x)
            x = self.encoders[level](down(x).relu_())
        for level in reversed(range(len(skips))):
            x = functional.interpolate(self.ups[level](x), scale_factor=self.pool)
            x = self.decoders[level](x + skips.pop())
        return self.head(x)
