"""Which device and number format to compute with."""

import ctypes
import platform
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
import torch

from neuropil import gpus
from neuropil.errors import UserError
from neuropil.options import Precision

T = TypeVar("T")

_DTYPES = {32: torch.float32, "bf16": torch.bfloat16, 16: torch.float16}


def choose_device(name: str = "auto") -> torch.device:
    """Return the named device. `auto` is CUDA where it works, and otherwise the CPU."""
    if name == "auto":
        name = "cuda" if gpus.usable_gpus() else "cpu"
    elif name.startswith("cuda") and (cause := gpus.why_unusable()):
        raise UserError(f"device={name} is not available: {cause} Or try device=auto.")
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError) as error:
        raise UserError(f"device={name} is not available. Try device=auto.") from error


def choose_dtype(precision: Precision, device: torch.device) -> torch.dtype:
    """Return the dtype for a precision. `auto` is 16 bits only where the hardware has them.

    Emulating 16 bits is slower than computing in 32.
    """
    if precision != "auto":
        return _DTYPES[precision]
    if device.type == "cuda":
        native = torch.cuda.is_bf16_supported(including_emulation=False)
        return torch.bfloat16 if native else torch.float16
    if device.type == "cpu" and torch.cpu._is_avx512_bf16_supported():
        return torch.bfloat16
    return torch.float32


def autocast(precision: Precision, device: torch.device) -> torch.autocast:
    """Return a context that computes in the given precision, whatever context surrounds it."""
    dtype = choose_dtype(precision, device)
    if dtype == torch.float32:
        return torch.autocast(device.type, enabled=False)
    return torch.autocast(device.type, dtype)


@contextmanager
def without_tf32() -> Iterator[None]:
    """Make float32 convolutions on a GPU keep all their bits, where cuDNN would round to TF32."""
    try:
        allowed = torch.backends.cudnn.allow_tf32
    except RuntimeError:  # the program has made a choice of its own, by `fp32_precision`
        allowed = False
    if allowed:
        torch.backends.cudnn.allow_tf32 = False
    try:
        yield
    finally:
        if allowed:
            torch.backends.cudnn.allow_tf32 = True


def what_runs(
    device: torch.device, dtype: torch.dtype, processes: str, used: int = 1, advice: str = ""
) -> str:
    """Give the line with which work starts, such as `cpu, float32, 2 ranks`.

    Args:
        device: where the network runs.
        dtype: its number format.
        processes: how many ranks or workers there are, in words.
        used: the GPUs of this computer that they take, if `device` is one.
        advice: a sentence on how to use all GPUs, for when some are left idle.
    """
    on_gpu, present = device.type == "cuda", gpus.usable_gpus()
    name = f"cuda ({torch.cuda.get_device_name(device)})" if on_gpu else device.type
    line = f"{name}, {str(dtype).removeprefix('torch.')}, {processes}"
    if on_gpu and used < present:
        return f"{line}. It uses {used} of {present} GPUs. {advice}".strip()
    cause = "the CPU was asked for." if present else gpus.why_unusable()
    return f"{line}. The GPU is unused: {cause}" if device.type == "cpu" and cause else line


def counted(number: int, noun: str) -> str:
    """Give a number and its noun, as in `1 rank` and `2 ranks`."""
    return f"{number} {noun}{'s' * (number != 1)}"


@contextmanager
def explaining_full_memory(remedy: str) -> Iterator[None]:
    """Turn a GPU's running out of memory into one message, which ends with the `remedy`."""
    try:
        yield
    except torch.OutOfMemoryError as error:
        raise UserError(f"The GPU has run out of memory. {remedy}") from error


def keep_freed_memory() -> None:
    """Stop glibc from returning large freed blocks to the system. Elsewhere it does nothing.

    Without this, each step on a CPU would fault its pages in again.
    """
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold = -1, -3  # mallopt's names for them
        ctypes.CDLL(None).mallopt(trim_threshold, 2**30)
        ctypes.CDLL(None).mallopt(mmap_threshold, 2**28)


def in_threads(function: Callable[..., T], *columns: Sequence[Any] | np.ndarray) -> list[T]:
    """Map a function that releases the GIL over `columns`, on as many threads as PyTorch uses."""
    if (threads := min(torch.get_num_threads(), len(columns[0]))) <= 1:
        return list(map(function, *columns))
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(function, *columns))


def to_host(*tensors: torch.Tensor) -> list[np.ndarray]:
    """Copy tensors of any types from one device in one transfer, so that the host waits once."""
    if tensors[0].is_cpu:
        return [each.detach().numpy() for each in tensors]
    # The widest types go first, which keeps each array aligned.
    order = sorted(range(len(tensors)), key=lambda index: -tensors[index].element_size())
    parts = [tensors[index].detach().contiguous().view(-1).view(torch.uint8) for index in order]
    copied = dict(zip(order, torch.cat(parts).cpu().split(list(map(len, parts))), strict=True))
    return [copied[i].view(each.dtype).view(each.shape).numpy() for i, each in enumerate(tensors)]
