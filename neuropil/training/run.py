"""A training run, from its config to its report."""

import logging
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from pytorch_lightning.loggers import WandbLogger

from neuropil.artifacts.building import build
from neuropil.artifacts.former_defaults import as_started, data_as_started
from neuropil.artifacts.run_folder import RunFolder
from neuropil.datamodules.base import StackDataModule
from neuropil.errors import UserError
from neuropil.evaluation.score_files import read_scores
from neuropil.hardware import explaining_full_memory, without_tf32
from neuropil.networks.compiling import explaining_failed_compiling
from neuropil.options import parse
from neuropil.training import ranks
from neuropil.training.inputs import check_unchanged, inputs_of
from neuropil.training.loggers import start_wandb
from neuropil.training.options import Training
from neuropil.training.quiet import quiet_libraries
from neuropil.training.requeueing import mark_run, own_run, requeueing_on_signal
from neuropil.training.stage import Stage, splits_for
from neuropil.training.trainer import build_trainer, describe_trainer
from neuropil.volumes.atomic import FULL_DISK, write_error
from neuropil.volumes.volume import reading

log = logging.getLogger(__name__)

_LESS_MEMORY = (
    "Lower model.recipe.batch_size or model.recipe.patch; trainer.accumulate_grad_batches makes up "
    "for a smaller batch. If it was validating, lower data.memory_gb."
)


def train(config: Mapping[str, Any], *, in_sweep: bool = False) -> dict[str, Any]:
    """Train, tune and score as a resolved config says. Returns what scores.json holds.

    A run `in_sweep` that is finished already is not refused, so that the sweep can be repeated.
    """
    job = parse(Training, config)
    if own := own_run(config):
        config = {**config, "run_dir": str(own), "overwrite": False}
        if RunFolder(own).scores.exists():
            log.info("%s was finished before this job was requeued", own)
            return _stored_scores(RunFolder(own), job)
    elif in_sweep and not job.overwrite:
        (folder := RunFolder(Path(job.run_dir).expanduser())).check()
        if folder.has_finished(config):
            data = build(config["data"], StackDataModule, "data")
            check_unchanged(folder, inputs_of(job, data, splits_for(job, data)))
            log.info("%s is finished already", folder.path)
            return _stored_scores(folder, job)
        config = {**config, "resume": job.resume and folder.last.exists()}
    with (
        quiet_libraries(),
        requeueing_on_signal(),
        without_tf32(),
        explaining_failed_compiling(),
        explaining_full_memory(_LESS_MEMORY),
    ):
        return _train(config, in_sweep)


def _stored_scores(folder: RunFolder, job: Training) -> dict[str, Any]:
    folder.check()
    with reading(str(folder.scores)):
        scores = read_scores(folder.scores)
        return scores | {job.criterion: float(scores[job.criterion])}


def _train(given: Mapping[str, Any], in_sweep: bool) -> dict[str, Any]:
    job, config, began = parse(Training, given), given, time.monotonic()
    (folder := RunFolder(Path(job.run_dir).expanduser())).check()
    if not job.overwrite:
        config = _as_started(config, folder)
    data = build(config["data"], StackDataModule, "data")
    if ranks.must_start(layout := build_trainer(job.trainer, [])):
        splits_for(job, data)  # downloads once
        ranks.start(partial(train, in_sweep=in_sweep), given, layout)
        return read_scores(folder.scores) if layout.is_global_zero else {}
    if layout.is_global_zero:
        log.info("%s", describe_trainer(layout))
        _warn_of_idle_options(job)
    working = _working_in(folder, in_sweep) if layout.is_global_zero else nullcontext()
    with ranks.joined(layout), working:
        run_dir = ranks.from_first(job.run_dir)  # it may hold the time
        stage = Stage({**config, "run_dir": run_dir}, data, began)
        ranks.wait_for_all()  # until each has seen the folder as it was
        stage.begin()
        if layout.is_global_zero:
            mark_run(stage.folder, given)
            if data.validation_caveats:
                log.info("The validation scores will mean little. The run says why when it ends")
        with _tracking(stage) as wandb:
            scores = stage.run(wandb)
            if wandb:
                name, best = f"model-{wandb.experiment.id}", stage.folder.best
                wandb.experiment.log_artifact(best, name, type="model", aliases=["best"])
    for warning in scores.get("warnings", ()):
        log.warning("%s", warning)
    return scores


def _warn_of_idle_options(job: Training) -> None:
    """These are not refused, since a sweep may give them to runs of several kinds."""
    if job.earlier_steps and not job.model.get("earlier"):
        log.warning("This model has no earlier stage, so earlier_steps has no effect.")
    if job.reserved_minutes and not job.minutes:
        log.warning("Without minutes=, reserved_minutes has no effect.")


@contextmanager
def _working_in(folder: RunFolder, in_sweep: bool) -> Iterator[None]:
    """Keep other trainings out of the folder. If this one is stopped, say how to go on."""
    with folder.reserved():
        try:
            yield
        except BaseException as error:
            cause = error.__cause__ if isinstance(error, UserError) else error
            is_full = getattr(cause, "errno", None) in FULL_DISK
            saved = folder.last.exists() or RunFolder(folder.earlier).last.exists()
            if saved and not in_sweep and (is_full or not isinstance(error, Exception)):
                log.warning("%s", folder.how_to_resume)
            if is_full and isinstance(error, OSError):  # as from wandb, or another logger
                raise write_error(folder.path, error) from error
            raise


def _as_started(config: Mapping[str, Any], folder: RunFolder) -> Mapping[str, Any]:
    """Give the config with the defaults of the release that began the folder's run, if any did."""
    model, earlier = config["model"], RunFolder(folder.earlier)
    if folder.last.exists():
        stored = folder.read_last()["neuropil"]
        data = data_as_started(config["data"], stored["config"].get("data", {}))
        config = {**config, "model": as_started(model, stored["model"]), "data": data}
        if config.get("tune", "auto") == "auto" and stored["config"].get("tune", True) is True:
            config["tune"] = True  # as earlier releases always did
    elif isinstance(model.get("earlier"), Mapping) and earlier.config.exists():
        config = _as_started({**config, "model": model["earlier"]}, earlier)
        config = {**config, "model": {**model, "earlier": config["model"]}}
    return config


@contextmanager
def _tracking(last: Stage) -> Iterator[WandbLogger | None]:
    """Open the one wandb run that all stages log to."""
    settings, first_rank = last.wandb, last.trainer.is_global_zero
    wandb = start_wandb(settings, last.folder, last.config) if first_rank else None
    exit_code = 1
    try:
        yield wandb
        exit_code = 0
    finally:
        if wandb:
            wandb.experiment.finish(exit_code)
