"""What a bug report needs to know about a computer. It names no host, user or path."""

import os
import platform
import re
import textwrap
from importlib import metadata

import neuropil
from neuropil.cores import usable_cores

_LIBRARIES = (
    *("torch", "pytorch-lightning", "torchmetrics", "hydra-core", "numpy", "scipy", "numba"),
    *("scikit-image", "bioimage-cpp", "h5py", "zarr", "distributed", "pydantic", "wandb"),
)
_VARIABLES = r"CUDA_VISIBLE_DEVICES|OMP_NUM_THREADS|SLURM_(N(TASKS|NODES)|CPUS_|GPUS|STEP_NUM_).*"


def versions() -> list[str]:
    """Give lines on the versions of neuropil, Python, the system and the main libraries."""

    def version(name: str) -> str:
        try:
            return metadata.version(name)
        except metadata.PackageNotFoundError:
            return "missing"

    head = f"neuropil {neuropil.__version__}, Python {platform.python_version()}, "
    libraries = ", ".join(f"{name}={version(name)}" for name in _LIBRARIES)
    return [head + platform.platform(), *textwrap.wrap(libraries, 100, break_on_hyphens=False)]


def devices() -> list[str]:
    """Give lines on the processor, each GPU, and the variables that limit their use."""
    import psutil
    import torch

    lines = [
        f"CPU: {usable_cores()} of {os.cpu_count()} cores usable, "
        f"{torch.backends.cpu.get_cpu_capability()}, {psutil.virtual_memory().total / 1e9:.0f} GB"
    ]
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    for index, gpu in enumerate(map(torch.cuda.get_device_properties, range(count))):
        lines += [
            f"GPU {index}: {gpu.name}, compute capability {gpu.major}.{gpu.minor}, "
            f"{gpu.total_memory / 1e9:.0f} GB"
        ]
    if count:
        built = " ".join(torch.cuda.get_arch_list())
        lines += [f"CUDA {torch.version.cuda}, cuDNN {torch.backends.cudnn.version()}, for {built}"]
    variables = [f"{k}={v}" for k, v in sorted(os.environ.items()) if re.fullmatch(_VARIABLES, k)]
    return lines + ([] if count else ["GPU: none"]) + textwrap.wrap(" ".join(variables), 100)
