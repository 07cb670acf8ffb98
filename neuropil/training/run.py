"""A training run, from its config to its report."""

import logging
import signal
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from pydantic import NonNegativeInt, PositiveInt
from pytorch_lightning import Trainer
from pytorch_lightning.loggers import WandbLogger
from pytorch_lightning.utilities.exceptions import SIGTERMException

from neuropil.annotations.skeletons import SkeletonUnit
from neuropil.artifacts.building import build, build_model
from neuropil.artifacts.checkpoints import (
    build_on,
    load_model,
    read_checkpoint,
    save_model,
    start_from,
)
from neuropil.artifacts.former_defaults import as_started
from neuropil.artifacts.run_folder import RunFolder
from neuropil.datamodules.base import StackDataModule
from neuropil.datamodules.stacks import Splits
from neuropil.errors import UserError
from neuropil.evaluation.score_files import read_scores
from neuropil.evaluation.scoring import (
    SKELETON_CRITERIA,
    Criterion,
    add_skeletons,
)
from neuropil.hardware import explaining_full_memory, without_tf32
from neuropil.models.protocols import Pretrained, supports
from neuropil.models.recipe import Recipe
from neuropil.models.segmenter import Segmenter
from neuropil.networks.compiling import compile_networks, explaining_failed_compiling
from neuropil.options import parse, plain
from neuropil.parts import targets_in
from neuropil.training import ranks
from neuropil.training.callbacks import (
    LastCheckpoint,
    StepSeed,
    Validation,
    record,
)
from neuropil.training.finishing import finish
from neuropil.training.loggers import (
    MetricsFile,
    WandbSettings,
    build_loggers,
    for_earlier_stage,
    split_loggers,
    start_wandb,
)
from neuropil.training.quiet import quiet_libraries
from neuropil.training.requeueing import mark_run, own_run, requeueing_on_signal
from neuropil.training.slurm import in_slurm_job
from neuropil.training.trainer import build_callbacks, build_trainer, describe_trainer

log = logging.getLogger(__name__)

_LESS_MEMORY = (
    "Lower model.recipe.batch_size or model.recipe.patch; trainer.accumulate_grad_batches makes up "
    "for a smaller batch. If it was validating, lower data.memory_gb."
)


@dataclass(frozen=True)
class Training:
    """The options of `neuropil train`. conf/train.yaml explains each."""

    data: dict[str, Any]
    model: dict[str, Any]
    trainer: dict[str, Any]
    logger: dict[str, Any] | WandbSettings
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
    earlier: str | None
    earlier_steps: PositiveInt | None
    trust: bool
    callbacks: dict[str, Any] | None = None
    compile: bool | str = False


def train(config: Mapping[str, Any]) -> dict[str, Any]:
    """Train, tune and score as a resolved config says. Returns what scores.json holds."""
    parse(Training, config)
    if own := own_run(config):
        config = {**config, "run_dir": str(own), "overwrite": False}
        if (scores := RunFolder(own).scores).exists():
            log.info("%s was finished before this job was requeued", own)
            return read_scores(scores)
    with (
        quiet_libraries(),
        requeueing_on_signal(),
        without_tf32(),
        explaining_failed_compiling(),
        explaining_full_memory(_LESS_MEMORY),
    ):
        return _train(config)


def _train(given: Mapping[str, Any]) -> dict[str, Any]:
    job, config = parse(Training, given), given
    folder = RunFolder(Path(job.run_dir).expanduser())
    if folder.last.exists() and not job.overwrite:
        stored = read_checkpoint(folder.last)["neuropil"]["model"]
        config = {**config, "model": as_started(job.model, stored)}
    data = build(job.data, StackDataModule, "data")
    if ranks.must_start(layout := build_trainer(job.trainer, [])):
        _splits(job, data)  # downloads once
        ranks.start(train, given, layout)
        return read_scores(folder.scores) if layout.is_global_zero else {}
    if layout.is_global_zero:
        log.info("%s", describe_trainer(layout))
    with ranks.joined(layout):
        run_dir = ranks.from_first(job.run_dir)  # it may hold the time
        stage = _Stage({**config, "run_dir": run_dir}, data)
        ranks.wait_for_all()  # until each has seen the folder as it was
        stage.begin()
        if layout.is_global_zero:
            mark_run(stage.folder, given)
        with _tracking(stage) as wandb:
            scores = stage.run(wandb)
            if wandb:
                name, best = f"model-{wandb.experiment.id}", stage.folder.best
                wandb.experiment.log_artifact(best, name, type="model", aliases=["best"])
    return scores


class _Stage:
    """One model's training. Making it checks all that can be, and changes no file."""

    def __init__(self, config: Mapping[str, Any], data: StackDataModule) -> None:
        job = parse(Training, config)
        self.config, self.job, self.data = config, job, data
        self.folder = folder = RunFolder(Path(job.run_dir).expanduser())
        self.resuming = folder.should_resume(config, job.resume, job.overwrite)
        self.is_done = self.resuming and folder.scores.exists()
        self.step = read_checkpoint(folder.last)["global_step"] if self.resuming else 0
        self.splits = _splits(job, data)
        self.trust = job.trust or list(targets_in(job.model))
        self.model = self._model()
        self.validation = Validation(self.splits.validation, job.criterion, folder, config)
        callbacks = [
            StepSeed(job.seed),
            self.validation,
            *build_callbacks(job.callbacks or {}, folder.path),
            LastCheckpoint(folder.last, config, job.checkpoint_every),
        ]
        self.trainer = build_trainer(
            {"default_root_dir": str(folder.path)} | job.trainer, callbacks
        )
        left = sorted(Path(self.trainer.default_root_dir).glob("hpc_ckpt_*.ckpt"))
        if left and in_slurm_job() and not self.resuming:
            raise UserError(f"Lightning would start this new run from {left[-1]}. Move it away.")
        self.wandb, others = split_loggers(
            job.logger if isinstance(job.logger, dict) else plain(job.logger)
        )
        self.loggers = [*self.trainer.loggers, *build_loggers(others, folder)]
        if self.model.learns and isinstance(self.model.recipe, Recipe):
            # A mistake in these parts should show before long work starts.
            self.model.build_loss()
            self.model.recipe.optimizers(
                [torch.zeros(1, 1, requires_grad=True)], self.trainer.max_steps
            )
        if self.trainer.precision == "32-true":
            self.model.precision = 32
        self._serve()
        given = self.resuming or job.init or job.earlier
        self.earlier = self._earlier_stage() if self.model.earlier and not given else None

    def _model(self) -> Segmenter:
        job, preprocessing = self.job, self.data.preprocessing
        torch.manual_seed(job.seed)
        if job.init:
            model = start_from(job.init, job.model, preprocessing, self.trust)
        else:
            model = build_model(job.model, preprocessing)
            if not self.resuming and supports(model, Pretrained):
                model.initialise()
        if self.resuming and (model.earlier or job.earlier):
            model.earlier = load_model(self.folder.last, self.trust).earlier
        elif job.earlier:
            build_on(model, job.earlier, self.trust, take_weights=not job.init)
        return model

    def _earlier_stage(self) -> "_Stage":
        """A run of its own in a subfolder, with the same data and options."""
        job, folder = self.job, RunFolder(self.folder.earlier)
        changes = {
            "model": job.model["earlier"],
            "trainer": job.trainer | {"max_steps": job.earlier_steps or self.trainer.max_steps},
            "earlier_steps": None,
            "run_dir": str(folder.path),
            "resume": folder.last.exists() and not job.overwrite,
            "test": False,
        }
        return _Stage({**self.config, **changes}, self.data)

    def _serve(self) -> None:
        if self.model.earlier:
            self.model.earlier.precision = self.model.precision
        if self.model.learns:
            self.data.serve(self.model.patch_request(), self.model.preprocessing, self.job.seed)

    def begin(self) -> None:
        if self.trainer.is_global_zero:
            self.folder.begin(self.config, self.resuming)
        if self.earlier and not self.earlier.is_done:
            self.earlier.begin()

    def run(self, wandb: WandbLogger | None) -> dict[str, Any]:
        trainer, folder, model = self.trainer, self.folder, self.model
        if self.earlier:
            if not self.earlier.is_done:
                self.earlier.run(for_earlier_stage(wandb) if wandb else None)
            ranks.wait_for_all()
            build_on(model, self.earlier.folder.best, self.trust)
            self._serve()
        if trainer.is_global_zero:
            action = f"Resuming at step {self.step}" if self.resuming else "Training"
            log.info("%s in %s", action, folder.path)
        for logger in self.loggers:
            logger.log_hyperparams(dict(self.config))
        trainer.loggers = [
            MetricsFile(folder.metrics, self.step),
            *filter(None, [wandb]),
            *self.loggers,
        ]
        compile_networks(model, self.job.compile)
        ranks.wait_for_all()  # the first may have waited for wandb
        if not model.learns:
            for path in (folder.best, folder.last) if trainer.is_global_zero else ():
                save_model(model, path, self.config)
        elif self.step < trainer.max_steps:
            _fit(trainer, model, self.data, folder.last if self.resuming else None)
        if not trainer.is_global_zero:
            return {}
        model.to(trainer.strategy.root_device)
        memories = self.validation.memories
        scores = finish(model, self.splits, self.job.criterion, folder, self.config, memories)
        step = max(self.step, trainer.global_step)
        record(trainer, "tuned", {k: v for k, v in scores.items() if isinstance(v, float)}, step)
        if self.job.test:
            record(trainer, "test", scores["test"], step)
        for logger in self.loggers:
            logger.finalize("success")
        return scores


def _splits(job: Training, data: StackDataModule) -> Splits:
    if job.test and not data.splits.test:
        raise UserError("This dataset has no test volume (docs/data.md). Leave out test=true.")
    splits = data.splits if job.test else replace(data.splits, test=())
    if job.skeletons or job.criterion in SKELETON_CRITERIA:
        return add_skeletons(splits, job.skeletons, job.skeleton_unit)
    return splits


@contextmanager
def _tracking(last: _Stage) -> Iterator[WandbLogger | None]:
    """One wandb run for all stages."""
    settings, first_rank = last.wandb, last.trainer.is_global_zero
    wandb = start_wandb(settings, last.folder, last.config) if first_rank else None
    exit_code = 1
    try:
        yield wandb
        exit_code = 0
    finally:
        if wandb:
            wandb.experiment.finish(exit_code)


def _fit(trainer: Trainer, model: Segmenter, data: StackDataModule, last: Path | None) -> None:
    try:
        trainer.fit(model, datamodule=data, ckpt_path=last, weights_only=True)
    except SIGTERMException:  # it would exit with 0, as if the run were done
        log.warning("Terminated. Repeat the command with this run_dir, and no overwrite=true.")
        raise SystemExit(128 + signal.SIGTERM) from None
