"""The residual stack (section 3.1)."""

from typing import Any

import torch
from torch import Tensor, nn

from neuropil.networks.any_shape import AnyShape
from neuropil.networks.convolution import Conv3d
from neuropil.volumes import Shape


class Module(nn.Module):
    """Two convolutions with a ReLU between them."""

    def __init__(self, inputs: int, width: int) -> None:
        super().__init__()
        self.a = Conv3d(inputs, width, 3, padding=1)
        self.b = Conv3d(width, width, 3, padding=1)

    def forward(self, x: Tensor) -> Tensor:
        """Map (batch, inputs, z, y, x) to (batch, width, z, y, x)."""
        return self.b(self.a(x).relu_())


class ResidualStack(nn.Module):
    """The FFN's network: `depth` modules of `width` channels, all but the first with a skip."""

    def __init__(self, depth: int, width: int) -> None:
        super().__init__()
        self.first = Module(2, width)
        self.rest = nn.ModuleList(Module(width, width) for _ in range(depth - 1))
        self.head = Conv3d(width, 1, 1)
        for layer in self.modules():
            if isinstance(layer, Conv3d) and layer.bias is not None:
                nn.init.xavier_uniform_(layer.weight)
                nn.init.zeros_(layer.bias)
        self.to(memory_format=torch.channels_last_3d)  # type: ignore[call-overload]

    def forward(self, image: Tensor, mask: Tensor) -> Tensor:
        """Map an image and its mask logits, each (batch, z, y, x), to new mask logits."""
        x = self.first(as_channels(image, mask))
        for module in self.rest:
            x = module(x.relu()).add_(x)  # full pre-activation: the skip bypasses the ReLU
        return mask + self.head(x.relu_())[:, 0]


class OwnNetwork(nn.Module):
    """A user's network in the place of a `ResidualStack`. Its output is added to the mask."""

    def __init__(self, part: Any, multiple: Shape | None) -> None:
        super().__init__()
        self.network = AnyShape(part, 2, 1, multiple)

    def forward(self, image: Tensor, mask: Tensor) -> Tensor:
        """Map an image and its mask logits, each (batch, z, y, x), to new mask logits."""
        return mask + self.network(torch.stack([image, mask], dim=1))[:, 0]


def as_channels(image: Tensor, mask: Tensor) -> Tensor:
    """Stack two (batch, z, y, x) tensors as (batch, 2, z, y, x), channels last in memory."""
    return torch.stack([image, mask], dim=-1).movedim(-1, 1)
