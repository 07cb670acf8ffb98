"""The training of one model, which may first need that of its earlier stage."""

import logging
import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import torch
from pytorch_lightning import Callback
from pytorch_lightning.loggers import WandbLogger
from pytorch_lightning.plugins.environments import SLURMEnvironment

from neuropil.artifacts.building import build_model
from neuropil.artifacts.checkpoints import (
    classes_in,
    load_model,
    read_checkpoint,
    save_model,
    write_checkpoint,
)
from neuropil.artifacts.fine_tuning import build_on, start_from
from neuropil.artifacts.run_folder import RunFolder, first_change, leaves
from neuropil.datamodules.base import StackDataModule
from neuropil.datamodules.stacks import Splits
from neuropil.errors import UserError
from neuropil.evaluation.scoring import SKELETON_CRITERIA, add_skeletons
from neuropil.models.dense import DenseModel
from neuropil.models.protocols import Pretrained, supports
from neuropil.models.recipe import Recipe
from neuropil.models.segmenter import Segmenter
from neuropil.networks.compiling import compile_networks
from neuropil.options import parse, plain
from neuropil.parts import targets_in
from neuropil.training import ranks
from neuropil.training.budget import Deadline
from neuropil.training.callbacks import LastCheckpoint, StepSeed, Validation, record
from neuropil.training.finishing import Finishing, finish
from neuropil.training.fitting import fit
from neuropil.training.inputs import check_unchanged, inputs_of
from neuropil.training.loggers import (
    MetricsFile,
    build_loggers,
    for_earlier_stage,
    log_folders,
    split_loggers,
)
from neuropil.training.memory import check_training_fits
from neuropil.training.options import Training
from neuropil.training.self_labelling import SelfLabelling
from neuropil.training.slurm import in_slurm_job
from neuropil.training.trainer import build_callbacks, build_trainer

log = logging.getLogger(__name__)


class Stage:
    """One model's training. Making it checks the options and the data, and changes no file.

    `began` is when the whole run started, by `time.monotonic`.
    """

    def __init__(
        self, config: Mapping[str, Any], data: StackDataModule, began: float | None = None
    ) -> None:
        job, self.began = parse(Training, config), began or time.monotonic()
        self.config, self.job, self.data = config, job, data
        self.folder = folder = RunFolder(Path(job.run_dir).expanduser())
        self.resuming = folder.should_resume(config, job.resume, job.overwrite)
        self.is_done = self.resuming and folder.scores.exists()
        self.step = folder.read_last()["global_step"] if self.resuming else 0
        self.splits = splits_for(job, data)
        self.trust = job.trust or list(targets_in(job.model))
        self.model = self._model()
        self.trains = self.model.learns and job.fine_tune != "earlier"
        self.deadline = Deadline(self._end_of_steps())
        self.validation = Validation(self.splits.validation, job.criterion, folder, config)
        self.last = LastCheckpoint(folder.last, config, job.checkpoint_every)
        callbacks = [
            self.deadline,
            *self._self_labelling(),
            StepSeed(job.seed),
            self.validation,
            *build_callbacks(job.callbacks or {}, folder.path),
            self.last,
        ]
        self.trainer = build_trainer(
            {"default_root_dir": str(folder.path)} | job.trainer, callbacks
        )
        left = sorted(Path(self.trainer.default_root_dir).glob("hpc_ckpt_*.ckpt"))
        if left and (in_slurm_job() or SLURMEnvironment.detect()) and not self.resuming:
            raise UserError(f"Lightning would start this new run from {left[-1]}. Move it away.")
        self.wandb, others = split_loggers(
            job.logger if isinstance(job.logger, dict) else plain(job.logger)
        )
        folder.check([*log_folders(self.wandb, others), *(job.callbacks or ())])
        self.loggers = [*self.trainer.loggers, *build_loggers(others, folder)]
        if self.trains and isinstance(self.model.recipe, Recipe):
            # A mistake in these parts should show before long work starts.
            self.model.build_loss()
            self.model.recipe.optimizers(
                [torch.zeros(1, 1, requires_grad=True)], self.trainer.max_steps
            )
        if self.trainer.precision == "32-true":
            self.model.precision = 32
        check_training_fits(self.model, data, self.splits, self.trains)
        self._serve()
        self._record_inputs()
        given = self.resuming or (job.init and job.fine_tune == "last") or job.earlier
        self.earlier = self._earlier_stage() if self.model.earlier and not given else None

    def _record_inputs(self) -> None:
        """Have last.ckpt record the inputs' digests. Only the first rank reads or writes those."""
        if self.trainer.is_global_zero:
            inputs = inputs_of(self.job, self.data, self.splits)
            if self.resuming:
                check_unchanged(self.folder, inputs)
            self.last.inputs = {role: each.digest for role, each in inputs.items()}

    def _model(self) -> Segmenter:
        job, preprocessing = self.job, self.data.preprocessing
        torch.manual_seed(job.seed)
        if job.fine_tune != "last" and not job.init:
            raise UserError(f"fine_tune={job.fine_tune} needs a checkpoint. Add init=...")
        if job.fine_tune == "earlier" and (job.earlier or not job.model.get("earlier")):
            raise UserError(
                "fine_tune=earlier trains the earlier stage that init holds. Choose a model= in "
                "stages, such as learned_merging, and leave out earlier=."
            )
        if job.init and not self._is_new():
            model = start_from(job.init, job.model, preprocessing, self.trust)
            asked, taken = job.model.get("architecture", {}), plain(model.architecture)
            if change := first_change(dict(leaves(taken)), dict(leaves(asked))):
                log.info("The architecture is that of init, which has %s", change)
        else:
            model = build_model(job.model, preprocessing)
            if not self.resuming and supports(model, Pretrained):
                model.initialise()
        if self.resuming and (model.earlier or job.earlier):
            model.earlier = load_model(self.folder.last, self.trust).earlier
        elif job.earlier:
            build_on(model, job.earlier, self.trust, take_weights=not job.init)
        return model

    def _is_new(self) -> bool:
        """Tell whether `init` holds only an earlier stage, on which this one starts untrained."""
        job = self.job
        if not (job.init and job.fine_tune == "all" and job.model.get("earlier")):
            return False
        stored = read_checkpoint(job.init)["neuropil"]["model"]
        return job.model["_target_"] not in classes_in(stored)

    def _end_of_steps(self) -> float | None:
        """Give the reading of `time.monotonic` at which the steps must end, if there is a limit.

        A stage that follows another keeps only a third of the reserved minutes for its own end.
        """
        job = self.job
        follows = (
            self.model.earlier and not job.earlier and (not job.init or job.fine_tune == "all")
        )
        reserved = job.reserved_minutes / (3 if follows else 1)
        return job.minutes and self.began + 60 * (job.minutes - reserved)

    def _self_labelling(self) -> list[Callback]:
        job, model = self.job, self.model
        if not (self.trains and any(stack.profiles for stack in self.splits.train)):
            return []
        if not model.patch_request().takes_links:
            return []
        if getattr(model.recipe, "malis", None):
            raise UserError("MALIS needs labels in 3D. Leave out model.recipe.malis.")
        if not job.self_labelling:
            return []
        dense, progress = cast(DenseModel, model), self.deadline.progress
        return [SelfLabelling(dense, self.data, bool(job.init), job.seed, progress)]

    def _finishing(self) -> Finishing:
        job, caveats, baseline = self.job, self.data.validation_caveats, None
        if job.baseline and job.init:
            baseline = load_model(job.init, self.trust).to(self.model.device)
            baseline.set_scale(replace(baseline.preprocessing, padding=self.data.padding))
            baseline.precision = self.model.precision
        tunes = not caveats if job.tune == "auto" else job.tune
        return Finishing(tunes, bool(job.minutes), caveats, baseline)

    def _earlier_stage(self) -> "Stage":
        """Make the earlier stage as a run of its own in a subfolder, with the same options."""
        job, folder = self.job, RunFolder(self.folder.earlier)
        changes = {
            "model": job.model["earlier"],
            "trainer": job.trainer | {"max_steps": job.earlier_steps or self.trainer.max_steps},
            "earlier_steps": None,
            "run_dir": str(folder.path),
            "resume": folder.last.exists() and not job.overwrite,
            "test": False,
            "baseline": False,
            "fine_tune": "all" if job.init else "last",
            "tune": False if job.minutes else job.tune,
        }
        stage = Stage({**self.config, **changes}, self.data, self.began)
        self.model.preprocessing = stage.model.preprocessing  # init may have fixed grey values
        return stage

    def _serve(self) -> None:
        if self.model.earlier:
            self.model.earlier.precision = self.model.precision
        if self.trains:
            self.data.serve(self.model.patch_request(), self.model.preprocessing, self.job.seed)

    def begin(self) -> None:
        """Clear the folders of this stage and of any earlier one, and record their configs."""
        if self.trainer.is_global_zero:
            self.folder.begin(self.config, self.resuming)
        if self.earlier and not self.earlier.is_done:
            self.earlier.begin()

    def run(self, wandb: WandbLogger | None) -> dict[str, Any]:
        """Train any earlier stage and then this one. The first rank returns the scores."""
        trainer, folder, model = self.trainer, self.folder, self.model
        if self.earlier:
            if not self.earlier.is_done:
                self.earlier.run(for_earlier_stage(wandb) if wandb else None)
            ranks.wait_for_all()
            fresh = not self.job.init or self._is_new()
            build_on(model, self.earlier.folder.best, self.trust, take_weights=fresh)
            self._serve()
        if trainer.is_global_zero and (self.trains or not self.job.init):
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
        if not self.trains:
            if trainer.is_global_zero:
                save_model(model, folder.best, self.config)
                checkpoint = read_checkpoint(folder.best) | {"inputs": self.last.inputs}
                write_checkpoint(checkpoint, folder.last)
        elif self.step < trainer.max_steps:
            fit(trainer, model, self.data, folder.last, self.resuming)
        if not trainer.is_global_zero:
            return {}
        model.to(trainer.strategy.root_device)
        how = self.validation.memories, self._finishing()
        scores = finish(model, self.splits, self.job.criterion, folder, self.config, *how)
        step = max(self.step, trainer.global_step)
        record(trainer, "tuned", {k: v for k, v in scores.items() if isinstance(v, float)}, step)
        if self.job.test:
            record(trainer, "test", scores["test"], step)
        for logger in self.loggers:
            logger.finalize("success")
        return scores


def splits_for(job: Training, data: StackDataModule) -> Splits:
    """Open the stacks that a run uses, with skeletons if it is scored on those."""
    if job.test and not data.splits.test:
        raise UserError("This dataset has no test volume (docs/data.md). Leave out test=true.")
    splits = data.splits if job.test else replace(data.splits, test=())
    if job.skeletons or job.criterion in SKELETON_CRITERIA:
        return add_skeletons(splits, job.skeletons, job.skeleton_unit)
    return splits
