"""Which device and number format to compute with."""

import ctypes
import platform
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
import torch

from neuropil.errors import UserError
from neuropil.options import Precision

T = TypeVar("T")

_DTYPES = {32: torch.float32, "bf16": torch.bfloat16, 16: torch.float16}


def choose_device(name: str = "auto") -> torch.device:
    """Return the named device. `auto` is CUDA where present, and otherwise the CPU."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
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
