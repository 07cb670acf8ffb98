"""Giving the arguments of `neuropil train` to Hydra, from the shell and from Python alike."""

import argparse
import functools
import importlib
import os
import shutil
import subprocess
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import env_override
from hydra.types import RunMode
from omegaconf import DictConfig

from neuropil.conf.composing import own_hydra, resolve, training_overrides
from neuropil.conf.own_configs import ignoring_byte_order_marks
from neuropil.errors import UserError
from neuropil.training.sweeps import Sweep, output_folder


def run_jobs(arguments: Sequence[str], job: Callable[[DictConfig], float | None]) -> Sweep:
    """Call `job` with the config of the one run, or of each run of a sweep. It gives the error.

    Returns:
        The sweep, which has no runs unless the arguments asked for one.
    """
    is_sweep = bool({"-m", "--multirun"} & set(arguments))
    arguments = training_overrides(arguments, is_sweep)
    if is_sweep:
        if any(each.partition("=")[0] in ("-c", "--cfg") for each in arguments):
            raise UserError("--cfg shows one run. Leave out -m, and give each option one value.")
        arguments = _reaching_swept_groups(arguments)
        if "sweep=slurm" in arguments and not shutil.which("srun"):
            raise UserError("sweep=slurm needs srun, which is not on the PATH.")

    errors: list[Exception] = []

    @functools.wraps(job)
    def guarded(config: DictConfig) -> float | None:
        try:
            return job(config)
        except Exception as error:
            if in_sweep():
                raise
            errors.append(error)  # Hydra would print all the options before it
            return None

    variables = {
        "HYDRA_FULL_ERROR": "1",  # makes it raise rather than print
        # DDP warns from C++ of a search for unused parameters, which no option turns off.
        "TORCH_CPP_LOG_LEVEL": os.environ.get("TORCH_CPP_LOG_LEVEL", "ERROR"),
    }
    with (
        _in_place_of_argv(arguments),
        env_override(variables),
        own_hydra(),
        ignoring_byte_order_marks(),
        _explaining_refused_jobs(),
        Sweep().watching() as sweep,
    ):
        hydra.main("pkg://neuropil.conf", "train", version_base="1.3")(guarded)()
    if errors:
        raise errors[0]
    return sweep


def in_sweep() -> bool:
    """Tell a job whether it is one of a sweep."""
    return HydraConfig.get().mode == RunMode.MULTIRUN


def job_options(config: DictConfig) -> dict[str, Any]:
    """Resolve the config of a job. In a sweep, each gets its own folder and all one wandb group."""
    options, of_hydra = resolve(config), HydraConfig.get()
    if in_sweep():
        options["run_dir"] = output_folder(of_hydra)
        if "group" in options["logger"] and not options["logger"]["group"]:
            options["logger"]["group"] = Path(options["run_dir"]).parent.name
    elif any("basic_" not in part["_target_"] for part in (of_hydra.sweeper, of_hydra.launcher)):
        raise UserError("A sweeper or a launcher, as sweep= chooses, works only with -m. Add it.")
    return options


@contextmanager
def _in_place_of_argv(arguments: Sequence[str]) -> Iterator[None]:
    """Have Hydra read these arguments. Its flags may stand anywhere among the options."""

    def refuse(message: str) -> None:
        raise UserError(f"Cannot read the options: {message}; see --help.")

    entry: Any = importlib.import_module("hydra.main")
    # Python 3.14 checks each help text, and one of Hydra's is no string.
    with mock.patch.object(argparse.ArgumentParser, "_check_help", create=True):
        parser = entry.get_args_parser()
    parser.error = refuse
    parser.parse_args = lambda: parser.parse_intermixed_args(arguments)
    with mock.patch.object(entry, "get_args_parser", return_value=parser):
        yield


@contextmanager
def _explaining_refused_jobs() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:  # submitit's own class cannot be named, as it is optional
        cause = error.__cause__
        if not (isinstance(cause, subprocess.CalledProcessError) and "sbatch" in cause.cmd):
            raise
        raise UserError(
            "SLURM refuses the job. Check hydra.launcher.partition, and set "
            f"hydra.launcher.gpus_per_node=null where there is no GPU.\n{str(error).strip()}"
        ) from error


def _reaching_swept_groups(arguments: Sequence[str]) -> list[str]:
    """Hydra first composes without the swept groups, and would not know the options in them.

    So these are forced in. Each run still refuses a name that its model or data lacks.
    """
    swept = {each.partition("=")[0] for each in arguments if "," in each}
    inside = tuple(f"{group}." for group in ("data", "model") if {group, "experiment"} & swept)
    return [f"++{each}" if each.startswith(inside) else each for each in arguments]
