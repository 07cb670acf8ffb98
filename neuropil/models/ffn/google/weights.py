"""Google's variables as the weights of our residual stack."""

import re
from pathlib import Path

import torch
from torch import Tensor

from neuropil.errors import UserError
from neuropil.models.ffn.google.bundle import read_variables
from neuropil.models.ffn.network import ResidualStack

_VARIABLE = re.compile(r"seed_update/conv(?:(\d+)_([ab])|_lom)/(weights|biases)")


def read_network(source: str) -> ResidualStack:
    """Build a residual stack with the weights of a google/ffn checkpoint.

    `source` is the checkpoint's prefix, one of its files, or a folder that holds just one.
    """
    prefix = _prefix(Path(source).expanduser())
    try:
        variables = read_variables(prefix, _VARIABLE.fullmatch)
    except (OSError, ValueError, IndexError) as error:
        raise UserError(f"Cannot read {prefix}: {error}. Copy all its files again.") from error
    weights: dict[str, Tensor] = {}
    for name, array in variables.items():
        number, half, kind = _VARIABLE.findall(name)[0]
        layer = f"rest.{int(number) - 1}.{half}" if number else "head"
        layer, tensor = layer.replace("rest.-1", "first"), torch.from_numpy(array)
        if kind == "biases":
            weights[f"{layer}.bias"] = tensor
        elif tensor.ndim == 5:
            weights[f"{layer}.weight"] = tensor.permute(4, 3, 0, 1, 2)
    try:
        depth, width = len(weights) // 4, weights["first.a.bias"].numel()
        if sum(each.numel() for each in weights.values()) < (2 * depth - 1) * 27 * width**2:
            raise KeyError("weights")  # before a network of that size is built
        network = ResidualStack(depth, width)
        network.load_state_dict(weights)
    except (KeyError, RuntimeError) as error:
        raise UserError(
            f"{prefix} holds no ConvStack3DFFNModel, the one network that can be imported."
        ) from error
    return network


def _prefix(path: Path) -> Path:
    if path.is_dir():
        found = sorted(index for index in path.glob("*.index") if not index.name.startswith("."))
        if len(found) != 1:
            raise UserError(f"{path} holds {len(found)} checkpoints. Name one, as model.ckpt-1000.")
        path = found[0]
    prefix = Path(re.sub(r"\.(index|meta|data-\d+-of-\d+)$", "", str(path)))
    if not Path(f"{prefix}.index").is_file():
        raise UserError(f"There is no {prefix}.index. Give a prefix such as model.ckpt-27465036.")
    return prefix
