"""Which GPUs PyTorch can use, why it cannot use the others, and how much memory they have left."""

import glob
import os
import re
import sys
import warnings

import torch


def usable_gpus() -> int:
    """Count the CUDA devices on which this build of PyTorch can compute."""
    with warnings.catch_warnings(action="ignore"):  # `why_unusable` says it more briefly
        return torch.cuda.device_count() if torch.cuda.is_available() and _has_kernels() else 0


def _has_kernels() -> bool:
    """Machine code runs on later GPUs of its generation, and PTX on all later ones."""
    capability = major, _ = torch.cuda.get_device_capability()
    built = re.findall(r"(sm|compute)_(\d+)(\d)", " ".join(torch.cuda.get_arch_list()))
    return not built or any(  # a build for ROCm names none
        (int(a), int(b)) <= capability and (kind == "compute" or int(a) == major)
        for kind, a, b in built
    )


def _device_files() -> list[str]:
    """Windows has no device files, but NVIDIA's driver installs its library. So does WSL."""
    if sys.platform == "win32":
        system = glob.escape(os.environ.get("SYSTEMROOT", r"C:\Windows"))
        return glob.glob(os.path.join(system, "System32", "nvcuda.dll"))
    return glob.glob("/dev/nvidia[0-9]*") or glob.glob("/usr/lib/wsl/lib/libcuda.so*")


def why_unusable() -> str | None:
    """Say why a GPU of this computer is not taken by default, or give None if there is none."""
    if usable_gpus():
        return None
    with warnings.catch_warnings(action="ignore"):
        if torch.cuda.is_available():
            major, minor = torch.cuda.get_device_capability()
            return (
                f"PyTorch {torch.__version__} has no kernels for the "
                f"{torch.cuda.get_device_name()} (compute capability {major}.{minor}). "
                "Install a build that has."
            )
    if torch.backends.mps.is_available():
        return "Apple's MPS is untested, and is taken only if you name it."
    if not _device_files():
        return None
    if torch.version.cuda is None:
        return f"PyTorch {torch.__version__} was built without CUDA. Install a CUDA build."
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    if "SLURM_JOB_ID" in os.environ and visible in (None, "", "NoDevFiles"):
        return "this SLURM job asked for none. Add --gpus-per-node=1."
    if visible in ("", "-1"):
        return "CUDA_VISIBLE_DEVICES hides it."
    return (
        f"CUDA {torch.version.cuda} does not start. If nvidia-smi shows an older version, "
        "install a build of PyTorch for that."
    )


def free_memory(device: torch.device) -> int | None:
    """Give the bytes that this process could still take on a GPU, or None for other devices."""
    if device.type != "cuda":
        return None
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + cached
