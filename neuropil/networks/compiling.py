"""Running a model's networks through `torch.compile`."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeVar

import torch
from torch import nn

from neuropil.errors import UserError, suggest

M = TypeVar("M", bound=nn.Module)


def compile_networks(model: nn.Module, backend: bool | str) -> None:
    """Compile the networks of a model and of its earlier stages in place, on their first calls.

    The names of the weights stay, and so checkpoints are the same with and without it.

    Args:
        model: the module whose children are the networks.
        backend: the name of one of PyTorch's, True for `inductor`, or False to do nothing.
    """
    if not backend:
        return
    backend = "inductor" if backend is True else backend
    if backend not in (known := torch.compiler.list_backends(exclude_tags=())):
        raise UserError(f"There is no compile={backend}. {suggest(backend, ['true', *known])}")
    for name, child in model.named_children():
        if name == "earlier" or type(child).forward is nn.Module.forward:
            compile_networks(child, backend)
        elif next(child.parameters(), None) is not None:
            child.compile(backend=backend)
            vars(child)["compiled_by"] = backend


def compiled_like(original: M, copy: M) -> M:
    """Compile the copy of a network if the original is compiled. A copy alone never is."""
    if backend := vars(original).get("compiled_by"):
        copy.compile(backend=backend)
    return copy


@contextmanager
def explaining_failed_compiling() -> Iterator[None]:
    """Turn a failure of the compiler, such as the lack of a C++ compiler, into one message."""
    try:
        yield
    except RuntimeError as error:
        if not type(error).__module__.startswith(("torch._dynamo", "torch._inductor")):
            raise
        cause = " ".join(str(error).strip().split("\n\n")[0].split())[:300]
        raise UserError(f"torch.compile has failed: {cause}\nLeave out compile.") from error
