"""Copying modules, whatever a user keeps on them.

`copy.deepcopy` refuses a tensor that has a gradient function, such as an activation or a loss.
"""

import copy
from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

M = TypeVar("M", bound=nn.Module)


def shallow_copy(module: M) -> M:
    """Copy the tree of modules, so that layers and weights can be replaced. It shares all else."""
    twin = object.__new__(type(module))
    vars(twin).update(vars(module))
    vars(twin).pop("_compiled_call_impl", None)  # it would call the original
    twin._parameters, twin._buffers = dict(module._parameters), dict(module._buffers)
    twin._modules = {
        name: None if child is None else shallow_copy(child)
        for name, child in module._modules.items()
    }
    return twin


class _Detaching(TorchFunctionMode):
    def __torch_function__(
        self, function: Callable[..., Any], _: Any, arguments: Any = (), options: Any = None
    ) -> Any:
        if function is Tensor.__deepcopy__ and not arguments[0].is_leaf:
            return arguments[0].detach().clone()
        return function(*arguments, **(options or {}))


def deep_copy(module: M) -> M:
    """Copy a module with its weights. A tensor with a gradient function is copied without it."""
    with _Detaching():
        return copy.deepcopy(module)
