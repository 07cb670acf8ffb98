"""The ResNet that sees each section at five scales (the paper's section 2.3)."""

from collections.abc import Sequence
from typing import Any, Literal

from torch import Tensor, nn
from torch.nn import functional

from neuropil.networks.any_shape import AnyShape
from neuropil.volumes import Shape

STRIDE = 32
"""The stride of the coarsest features, in pixels."""

EncoderName = Literal["light", "resnet50"]


def _layer(inputs: int, outputs: int, kernel: int, stride: int = 1) -> nn.Sequential:
    convolution = nn.Conv2d(inputs, outputs, kernel, stride, kernel // 2, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm2d(outputs))


class Residual(nn.Module):
    """A ResNet block: a basic one of two convolutions, or a `bottleneck` of three."""

    def __init__(self, inputs: int, outputs: int, stride: int, bottleneck: bool) -> None:
        super().__init__()
        if bottleneck:
            inner = outputs // 4
            sizes = [(inputs, inner, 1, 1), (inner, inner, 3, stride), (inner, outputs, 1, 1)]
        else:
            sizes = [(inputs, outputs, 3, stride), (outputs, outputs, 3, 1)]
        self.layers = nn.ModuleList(_layer(*each) for each in sizes)
        same = inputs == outputs and stride == 1
        self.shortcut = nn.Identity() if same else _layer(inputs, outputs, 1, stride)

    def forward(self, x: Tensor) -> Tensor:
        """Map (batch, inputs, y, x) to (batch, outputs, y / stride, x / stride)."""
        first, *rest = self.layers
        y = first(x)
        for layer in rest:
            y = layer(y.relu_())
        return (y + self.shortcut(x)).relu_()


class ResNet(nn.Module):
    """A ResNet encoder of a section and its border map.

    `widths` are the channels of the stem and of the four stages, and `depths` each stage's blocks.
    """

    def __init__(self, widths: Sequence[int], depths: Sequence[int], bottleneck: bool) -> None:
        super().__init__()
        self.widths = widths
        self.stem = _layer(2, widths[0], 7, 2)
        self.stages = nn.ModuleList()
        for inputs, outputs, depth in zip(widths, widths[1:], depths, strict=False):
            stride = 2 if self.stages else 1  # the first stage follows a pooling
            rest = (Residual(outputs, outputs, 1, bottleneck) for _ in range(depth - 1))
            self.stages.append(nn.Sequential(Residual(inputs, outputs, stride, bottleneck), *rest))
        self.pool = nn.MaxPool2d(3, 2, 1)

    @classmethod
    def named(cls, name: EncoderName) -> "ResNet":
        """Build ResNet-50 or the light encoder, with random weights."""
        if name == "resnet50":
            return cls((64, 256, 512, 1024, 2048), (3, 4, 6, 3), bottleneck=True)
        return cls((24, 32, 48, 48, 48), (1, 1, 1, 1), bottleneck=False)

    def forward(self, sections: Tensor) -> list[Tensor]:
        """Map (batch, 2, y, x) to features (batch, width, y, x) at strides 2, 4, 8, 16 and 32."""
        features = [self.stem(sections).relu_()]
        for index, stage in enumerate(self.stages):
            features.append(stage(features[-1] if index else self.pool(features[0])))
        return features


class OwnEncoder(nn.Module):
    """A user's network in the place of a `ResNet`: its 16 maps of a section, at each stride."""

    widths = (16,) * 5

    def __init__(self, part: Any, multiple: Shape | None) -> None:
        super().__init__()
        self.network = AnyShape(part, 2, self.widths[0], multiple)

    def forward(self, sections: Tensor) -> list[Tensor]:
        """Map (batch, 2, y, x) to features (batch, 16, y, x) at strides 2, 4, 8, 16 and 32."""
        features = self.network(sections[:, :, None])[:, :, 0]
        return [functional.avg_pool2d(features, 2**level) for level in range(1, 6)]
