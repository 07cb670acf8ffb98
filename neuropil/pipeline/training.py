"""A training run, from its config to its report."""

import logging
import signal
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pydantic import NonNegativeInt, PositiveInt
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.loggers import WandbLogger
from pytorch_lightning.utilities.exceptions import SIGTERMException

from neuropil.datamodules.base import StackDataModule
from neuropil.datamodules.stacks import Splits
from neuropil.errors import UserError
from neuropil.hardware import choose_device, choose_dtype
from neuropil.metrics import Conventions
from neuropil.models.segmenter import Segmenter
from neuropil.pipeline.building import build, parse
from neuropil.pipeline.callbacks import (
    LastCheckpoint,
    Progress,
    StepSeed,
    TimeLimit,
    Validation,
    record,
)
from neuropil.pipeline.checkpoints import (
    describe,
    read_checkpoint,
    save_model,
    start_from,
    write_checkpoint,
)
from neuropil.pipeline.loggers import MetricsFile, WandbSettings, read_metrics, start_wandb
from neuropil.pipeline.run_folder import RunFolder
from neuropil.pipeline.scoring import (
    SKELETON_CRITERIA,
    Criterion,
    add_skeletons,
    as_json,
    error_of,
    score_stacks,
    summarise,
    tune,
)
from neuropil.report.page import Comparison, render_report
from neuropil.volumes import Volume
from neuropil.volumes.atomic import write_text
from neuropil.volumes.skeletons import SkeletonUnit

log = logging.getLogger(__name__)

_LIGHTNING_PRECISION = {
    torch.float32: "32-true",
    torch.bfloat16: "bf16-mixed",
    torch.float16: "16-mixed",
}


@dataclass(frozen=True)
class Training:
    """conf/train.yaml explains each option."""

    data: dict[str, Any]
    model: dict[str, Any]
    trainer: dict[str, Any]
    logger: WandbSettings
    run_dir: str
    init: str | None
    seed: NonNegativeInt
    criterion: Criterion
    skeletons: str | list[str] | None
    skeleton_unit: SkeletonUnit
    checkpoint_every: PositiveInt
    test: bool
    resume: bool
    overwrite: bool


def train(config: Mapping[str, Any]) -> dict[str, Any]:
    """Train, tune and score as a resolved config says. Returns what scores.json holds."""
    job = parse(Training, config)
    folder = RunFolder(Path(job.run_dir).expanduser())
    resuming = folder.should_resume(config, job.resume, job.overwrite)
    data = build(job.data, StackDataModule, "data")
    if job.test and not data.splits.test:
        raise UserError("This dataset has no test volume (docs/data.md). Leave out test=true.")
    splits = data.splits if job.test else replace(data.splits, test=())
    if job.skeletons or job.criterion in SKELETON_CRITERIA:
        splits = add_skeletons(splits, job.skeletons, job.skeleton_unit)
    torch.manual_seed(job.seed)
    if job.init:
        model = start_from(job.init, job.model, data.preprocessing)
    else:
        model = build(job.model, Segmenter, "model", preprocessing=data.preprocessing)
    callbacks = [
        StepSeed(job.seed),
        Validation(splits.validation, job.criterion, folder, config),
        LastCheckpoint(folder.last, config, job.checkpoint_every),
    ]
    trainer = _trainer(job.trainer, callbacks)
    if trainer.precision == "32-true":
        model.precision = 32
    data.serve(model.patch_request(), model.preprocessing, job.seed)

    step = read_checkpoint(folder.last)["global_step"] if resuming else 0
    if trainer.is_global_zero:
        folder.begin(config, resuming)
        log.info("%s in %s", f"Resuming at step {step}" if resuming else "Training", folder.path)
    with _tracking(trainer, job.logger, folder, config, step) as wandb:
        if step < trainer.max_steps:
            _fit(trainer, model, data, folder.last if resuming else None)
        if not trainer.is_global_zero:
            return {}
        model.to(trainer.strategy.root_device)
        scores = _finish(model, splits, job, folder, config)
        step = max(step, trainer.global_step)
        record(trainer, "tuned", {k: v for k, v in scores.items() if isinstance(v, float)}, step)
        if job.test:
            record(trainer, "test", scores["test"], step)
        if wandb:
            name = f"model-{wandb.experiment.id}"
            wandb.experiment.log_artifact(folder.best, name, type="model", aliases=["best"])
    return scores


def _trainer(options: Mapping[str, Any], callbacks: list[Callback]) -> Trainer:
    options = dict(options)
    for name in ("max_steps", "val_check_interval", "log_every_n_steps"):
        options[name] = parse(PositiveInt, options[name], f"trainer.{name}")
    if options["precision"] == "auto":
        device = choose_device("cpu" if options["accelerator"] == "cpu" else "auto")
        options["precision"] = _LIGHTNING_PRECISION[choose_dtype("auto", device)]
    progress = Progress(options["log_every_n_steps"], options.pop("enable_progress_bar"))
    fixed: dict[str, Any] = {
        "max_epochs": -1,
        "check_val_every_n_epoch": None,
        "num_sanity_val_steps": 0,
        "use_distributed_sampler": False,
        "inference_mode": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "logger": False,
    }
    try:
        limits = [TimeLimit(limit)] if (limit := options.pop("max_time")) else []
        trainer = Trainer(**(fixed | options), callbacks=[progress, *limits, *callbacks])
    except Exception as error:  # Lightning refuses options with several types of error
        raise UserError(f"trainer: {error}") from error
    if trainer.world_size > 1:
        raise UserError("Training runs on one device. Set trainer.devices=1.")
    return trainer


@contextmanager
def _tracking(
    trainer: Trainer,
    settings: WandbSettings,
    folder: RunFolder,
    config: Mapping[str, Any],
    step: int,
) -> Iterator[WandbLogger | None]:
    wandb = start_wandb(settings, folder, config) if trainer.is_global_zero else None
    trainer.loggers = [MetricsFile(folder.metrics, step), *([wandb] if wandb else [])]
    exit_code = 1
    try:
        yield wandb
        exit_code = 0
    finally:
        if wandb:
            wandb.experiment.finish(exit_code)


def _fit(trainer: Trainer, model: Segmenter, data: StackDataModule, last: Path | None) -> None:
    with warnings.catch_warnings():
        # The datamodule chooses its workers, and finds its place again from the step.
        warnings.filterwarnings("ignore", ".*(many workers|before the epoch ended|LeafSpec).*")
        try:
            trainer.fit(model, datamodule=data, ckpt_path=last, weights_only=True)
        except SIGTERMException:  # it would exit with 0, as if the run were done
            log.warning("Terminated. Repeat the command with this run_dir to carry on.")
            raise SystemExit(128 + signal.SIGTERM) from None


def _choose(
    model: Segmenter, splits: Splits, job: Training, folder: RunFolder, config: Mapping[str, Any]
) -> tuple[int, list[np.ndarray]]:
    """Tune the last and the best checkpoint, and make the better one best.ckpt and `model`.

    The best one was picked at untuned settings, so the last may yet overtake it.
    Returns the step, and the labels of the validation stacks.
    """
    last, best = read_checkpoint(folder.last), read_checkpoint(folder.best)
    untuned, candidates = model.settings, []
    for checkpoint in [last] if best["global_step"] == last["global_step"] else [last, best]:
        log.info("Tuning the model of step %d on the validation data", checkpoint["global_step"])
        model.load_state_dict(checkpoint["state_dict"])
        model.settings = untuned
        tune(model, splits.validation, job.criterion)
        if checkpoint is last:
            write_checkpoint(last | {"neuropil": describe(model, config)}, folder.last)
        labels = [model.segment(stack.image).labels for stack in splits.validation]
        error = error_of(score_stacks(splits.validation, labels), job.criterion)
        candidates.append((error, checkpoint, model.settings, labels))
    _, best, model.settings, labels = min(candidates, key=lambda candidate: candidate[0])
    model.load_state_dict(best["state_dict"])
    save_model(model, folder.best, config, best["global_step"])
    return best["global_step"], labels


def _finish(
    model: Segmenter, splits: Splits, job: Training, folder: RunFolder, config: Mapping[str, Any]
) -> dict[str, Any]:
    """Settle on the best model, score it and report on it."""
    step, labels = _choose(model, splits, job, folder, config)
    columns = {"validation": score_stacks(splits.validation, labels)}
    if job.test:
        predicted = [model.segment(stack.image).labels for stack in splits.test]
        columns["test"] = score_stacks(splits.test, predicted)
    for split, column in columns.items():
        log.info("%s: %s", split.capitalize(), summarise(column))

    shown = splits.validation[0]
    comparison = Comparison(
        Volume(labels[0]), shown.labels, shown.image, shown.mask, shown.voxel_size, shown.origin
    )
    title, curves = folder.path.resolve().name, read_metrics(folder.metrics)
    page = render_report(
        title, columns, Conventions(), comparison, curves, folder.config.read_text()
    )
    write_text(folder.report, page)
    scores = {**columns.pop("validation"), "split": "validation", "step": step}
    write_text(folder.scores, as_json(scores | columns, Conventions()))  # last: marks the run done
    log.info("Wrote %s and %s", folder.best, folder.report)
    return scores | columns
