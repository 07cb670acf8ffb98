"""The checks of `neuropil doctor`. One that fails does not stop the others."""

import logging
import math
import os
import subprocess
import sys
import tempfile
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from neuropil import caches
from neuropil.artifacts.checkpoints import load_cues
from neuropil.datamodules.phantom import generate_tissue
from neuropil.doctor import families
from neuropil.doctor.system import devices
from neuropil.errors import UserError, suggest
from neuropil.gpus import usable_gpus
from neuropil.hardware import choose_device, choose_dtype, what_runs, without_tf32
from neuropil.metrics import Conventions
from neuropil.metrics.overlaps import Overlaps, count_overlaps
from neuropil.options import Precision
from neuropil.training.quiet import quiet_libraries
from neuropil.training.trainer import LIGHTNING_PRECISION
from neuropil.volumes import Volume

_CPU = torch.device("cpu")
_RANK_SECONDS = 300
_TWO_RANKS = (
    "train trainer=ddp trainer.devices=2 trainer.max_steps=3 logger=csv data.shape=[5,32,32] "
    "data.stacks=1 data.workers=0 model.architecture.widths=[4,4] model.recipe.patch=[4,16,16]"
)


@dataclass(frozen=True)
class Examination:
    """The options of `neuropil doctor`. conf/doctor.yaml explains each."""

    device: str
    precision: Precision
    families: list[str] | None
    ranks: bool


class Mismatch(Exception):
    """Raised by a check that ran to its end, with a wrong result."""


def examine(job: Examination, say: Callable[[str], None]) -> bool:
    """Run the checks, `say` a line for each, and tell whether all have passed."""
    names = list(families.FAMILIES) if job.families is None else job.families
    if wrong := [name for name in names if name not in families.FAMILIES]:
        raise UserError(f"There is no family {wrong[0]}. {suggest(wrong[0], families.FAMILIES)}")
    say("\n".join(devices()))
    device, began = choose_device(job.device), time.perf_counter()
    say(what_runs(device, choose_dtype(job.precision, device), "1 worker", usable_gpus()) + "\n")
    checks = {name: partial(check_family, name, device, job.precision) for name in names}
    if job.ranks:
        checks["two ranks"] = partial(check_ranks, device)
    checks["speed"] = partial(check_speed, device, job.precision)
    say(f"Running {len(checks)} checks. Some may take a minute or two.")
    with quiet_libraries(), without_tf32(), _only_warnings():
        failed = [name for name, check in checks.items() if not _passes(name, check, say)]
    verdict = f"FAILED: {', '.join(failed)}." if failed else "All is well."
    say(f"\n{verdict} The checks took {time.perf_counter() - began:.0f} s.")
    return not failed


@contextmanager
def _only_warnings() -> Iterator[None]:
    level = (log := logging.getLogger("neuropil")).level
    log.setLevel(logging.WARNING)
    caches.log.setLevel(level)  # compiling is a long wait
    try:
        yield
    finally:
        log.setLevel(level)
        caches.log.setLevel(logging.NOTSET)


def _passes(name: str, check: Callable[[], str], say: Callable[[str], None]) -> bool:
    try:
        say(f"ok      {name:16} {check()}")
    except Exception as error:  # whatever it is, the report should hold it
        is_plain = isinstance(error, Mismatch | UserError)
        say(f"FAILED  {name:16} {error if is_plain else traceback.format_exc(limit=-4)}")
        return False
    return True


def check_family(name: str, device: torch.device, precision: Precision) -> str:
    """Segment and train on the device and in float32 on the CPU, and compare the results."""
    model, dtype = families.prepared(name), choose_dtype(precision, device)
    exact = dtype == torch.float32
    is_reference = exact and device == _CPU
    expected = families.segment(model, _CPU, 32)
    labels = expected if is_reference else families.segment(model, device, precision)
    rows = count_overlaps(labels, expected)
    voi = sum(
        Overlaps.from_rows(rows, Conventions(ignore_truth_zero=False)).variation_of_information()
    )
    text = f"{len(np.unique(labels))} segments"
    text += "" if is_reference else f", VI {voi:.2f} from the CPU's"
    # In so small a volume, one merger that rounding decides costs some tenths of a bit.
    is_right = voi <= (0.3 if exact else 1.0)
    if model.learns:
        losses = reference = families.train(model, accelerator="cpu")
        if not is_reference:
            place: dict[str, Any] = {"accelerator": device.type}
            place["devices"] = [device.index] if device.type == "cuda" else 1
            losses = families.train(model, precision=LIGHTNING_PRECISION[dtype], **place)
        text += f"; loss {losses[0]:.3f} to {losses[-1]:.3f}"
        text += "" if is_reference else f", the CPU's {reference[0]:.3f} to {reference[-1]:.3f}"
        is_right &= math.isclose(losses[0], reference[0], rel_tol=0.1, abs_tol=0.02)
        is_right &= all(map(math.isfinite, losses))
    if not is_right:
        raise Mismatch(text)
    return text


def check_ranks(device: torch.device) -> str:
    """Run `neuropil train` in two ranks: on GPUs if there are two, and else on the CPU."""
    accelerator = "cuda" if device.type == "cuda" and usable_gpus() > 1 else "cpu"
    alone = {k: v for k, v in os.environ.items() if not k.startswith("SLURM_STEP_")}
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "neuropil", *_TWO_RANKS.split()]
        command += [f"trainer.accelerator={accelerator}", f"run_dir={folder}"]
        try:
            done = subprocess.run(
                command, env=alone, capture_output=True, text=True, timeout=_RANK_SECONDS
            )
        except subprocess.TimeoutExpired:
            raise Mismatch(f"no end after {_RANK_SECONDS} s") from None
        lines = done.stderr.splitlines()
        if done.returncode or not (Path(folder) / "scores.json").exists():
            raise Mismatch("\n".join([f"exit code {done.returncode}", *lines[-12:]]))
    return next(line for line in lines if "2 ranks" in line)


def check_speed(device: torch.device, precision: Precision) -> str:
    """Time the network and the decoder of `snemi3d-fast` on two million voxels."""
    model = load_cues("snemi3d-fast").to(device)
    model.precision = precision
    tissue, _ = generate_tissue((8, 64, 64), model.preprocessing.model_voxel_size, 0)
    mirrored = np.pad(tissue, [(0, 0), (0, 192), (0, 192)], "symmetric")
    image = Volume(mirrored.repeat(2, axis=1).repeat(2, axis=2))
    block, millions = model.read_block(image, image.box), math.prod(image.shape) / 1e6
    with model.predicting():
        for _ in range(2):  # the first call loads and chooses kernels
            start = time.perf_counter()
            affinities = model.affinities(block)
            middle = time.perf_counter()
            model.settings.decode(affinities)
            end = time.perf_counter()
    return (
        f"snemi3d-fast, in million voxels a second: network {millions / (middle - start):.1f}, "
        f"decoder {millions / (end - middle):.1f}"
    )
