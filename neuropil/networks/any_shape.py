"""A researcher's own network: building it, checking it, and running it on any shape."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from neuropil.errors import UserError
from neuropil.parts import build_part, part_config
from neuropil.volumes import Shape
from neuropil.volumes.geometry import as_shape

_OPTION = "model.architecture.network"
_MULTIPLES = (1, 2, 4, 8, 16, 32)  # those that are found without being stated


def build_network(
    part: Any, in_channels: int, out_channels: int, multiple: Shape | None
) -> tuple[nn.Module, Shape]:
    """Make a network from (n, in_channels, z, y, x) to logits of the same size, and try it out.

    Returns:
        The network, and the multiple that each side of its input must be. If none is given, that
        is the least power of two with which it works.
    """
    channels = {"in_channels": in_channels, "out_channels": out_channels}
    if part_config(part)["_target_"].startswith("neuropil."):  # as our own networks name them
        channels |= {"inputs": in_channels, "outputs": out_channels}
    network = build_part(part, nn.Module, _OPTION, **channels)
    device = next(itertools.chain(network.parameters(), [torch.empty(0)])).device
    if device.type == "meta":  # only the shapes of its weights are wanted
        return network, multiple or (1, 1, 1)

    def fault(shape: Any) -> str | None:
        given, wanted = ((1, count, *map(int, shape)) for count in (in_channels, out_channels))
        try:
            output = network(torch.zeros(given, device=device))
        except Exception as error:  # a user's network may fail in any way
            return f"fails on an input of shape {given}: {str(error).partition(chr(10))[0]}"
        found = tuple(output.shape) if isinstance(output, Tensor) else type(output).__name__
        return None if found == wanted else f"turns shape {given} into {found}, not {wanted}"

    def least(axis: int) -> int:
        along = np.arange(3) == axis
        steps = (
            n for n in _MULTIPLES if not any(fault(np.where(along, m, 32)) for m in (n, 32 + n))
        )
        return next(steps, _MULTIPLES[-1])

    modes = [(module, module.training) for module in network.modules()]
    with torch.no_grad():
        network.eval()
        # An odd number of multiples shows whether the stated one is too small.
        trial = [n * max(3, 8 // n | 1) for n in multiple] if multiple else (32, 32, 32)
        if problem := fault(trial):
            raise UserError(
                f"{_OPTION}, a {type(network).__name__}, {problem.rstrip('.')}. It must give "
                "out_channels logits for each voxel. If its sides must be multiples of something, "
                "say so in model.architecture.multiple=[z,y,x]."
            )
        multiple = multiple or as_shape(map(least, range(3)))
    for module, training in modes:
        module.training = training
    return network, multiple


def run_padded(network: Callable[[Tensor], Tensor], inputs: Tensor, multiple: Shape) -> Tensor:
    """Run a network on (n, c, z, y, x) of any size, by repeating its far faces up to a multiple."""
    z, y, x = shape = inputs.shape[2:]
    missing = [-length % n for length, n in zip(shape, multiple, strict=True)]
    widths = [width for each in reversed(missing) for width in (0, each)]
    logits = network(functional.pad(inputs, widths, "replicate") if any(missing) else inputs)
    if not isinstance(logits, Tensor):  # as with deep supervision, which only training shows
        raise UserError(f"{_OPTION} gives a {type(logits).__name__}. It must give one tensor.")
    return logits[..., :z, :y, :x] if any(missing) else logits


class AnyShape(nn.Module):
    """A user's network, as a module that takes (n, in_channels, z, y, x) of any size."""

    def __init__(
        self, part: Any, in_channels: int, out_channels: int, multiple: Shape | None
    ) -> None:
        super().__init__()
        self.network, self.multiple = build_network(part, in_channels, out_channels, multiple)

    def forward(self, inputs: Tensor) -> Tensor:
        """Map (n, in_channels, z, y, x) to logits (n, out_channels, z, y, x)."""
        return run_padded(self.network, inputs, self.multiple)
