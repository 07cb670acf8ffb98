"""The three networks of the paper's figure 1, as tables."""

from dataclasses import dataclass
from typing import Literal

from neuropil.volumes import Shape

Design = Literal["n4", "vd2d", "vd2d3d"]


@dataclass(frozen=True)
class Convolution:
    """Unpadded, with one bias for each map."""

    window: Shape
    maps: int
    activation: Literal["relu", "tanh"]


@dataclass(frozen=True)
class MaxFilter:
    """Max-pooling without its stride. It doubles the in-plane dilation of all later layers."""

    window: Shape = (1, 2, 2)


Layers = dict[str, Convolution | MaxFilter]

_N4: Layers = {
    "conv1": Convolution((1, 4, 4), 48, "tanh"),
    "max1": MaxFilter(),
    "conv2": Convolution((1, 5, 5), 48, "tanh"),
    "max2": MaxFilter(),
    "conv3": Convolution((1, 4, 4), 48, "tanh"),
    "max3": MaxFilter(),
    "conv4": Convolution((1, 4, 4), 48, "tanh"),
    "max4": MaxFilter(),
    "conv5": Convolution((1, 3, 3), 200, "tanh"),
}
STREAM: Layers = {
    "conv1a": Convolution((1, 3, 3), 24, "relu"),
    "conv1b": Convolution((1, 3, 3), 24, "relu"),
    "conv1c": Convolution((1, 2, 2), 24, "tanh"),
}
"""The recursive input has its own copy of these, which joins before the last activation."""
_PLANAR: Layers = STREAM | {
    "max1": MaxFilter(),
    "conv2a": Convolution((1, 3, 3), 36, "relu"),
    "conv2b": Convolution((1, 3, 3), 36, "tanh"),
    "max2": MaxFilter(),
    "conv3a": Convolution((1, 3, 3), 48, "relu"),
    "conv3b": Convolution((1, 3, 3), 48, "tanh"),
}
_VD2D: Layers = _PLANAR | {
    "max3": MaxFilter(),
    "conv4a": Convolution((1, 3, 3), 60, "relu"),
    "conv4b": Convolution((1, 3, 3), 60, "tanh"),
    "max4": MaxFilter(),
    "conv5": Convolution((1, 3, 3), 200, "relu"),
}
_VD2D3D: Layers = _PLANAR | {
    "max3": MaxFilter((2, 2, 2)),
    "conv4a": Convolution((2, 3, 3), 60, "relu"),
    "conv4b": Convolution((2, 3, 3), 60, "relu"),
    "conv4c": Convolution((2, 3, 3), 100, "relu"),
}
DESIGNS: dict[Design, Layers] = {"n4": _N4, "vd2d": _VD2D, "vd2d3d": _VD2D3D}


def field_of_view(layers: Layers) -> Shape:
    depth = width = dilation = 1
    for layer in layers.values():
        depth += layer.window[0] - 1
        width += (layer.window[1] - 1) * dilation
        dilation *= 2 if isinstance(layer, MaxFilter) else 1
    return depth, width, width
