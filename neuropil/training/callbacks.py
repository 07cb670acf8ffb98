"""What happens around the training steps of every model."""

import logging
import math
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.callbacks import Timer

from neuropil.artifacts.checkpoints import as_plain_data, check_storable, describe, save_model
from neuropil.artifacts.run_folder import RunFolder
from neuropil.datamodules.stacks import Stack
from neuropil.errors import UserError
from neuropil.evaluation.report.overlays import side_by_side
from neuropil.evaluation.scoring import Criterion, error_of, summarise
from neuropil.models.segmenter import Segmenter
from neuropil.models.stack_scores import StackScores
from neuropil.progress import progress
from neuropil.training.loggers import log_picture, takes_pictures
from neuropil.training.ranks import wait_for_all
from neuropil.volumes import Volume

log = logging.getLogger(__name__)


def record(trainer: Trainer, group: str, values: Mapping[str, float], step: int) -> None:
    """Log each value as `group/name` in every logger."""
    for logger in trainer.loggers:
        logger.log_metrics({f"{group}/{k}": v for k, v in values.items()}, step)


def _check_weights(model: Any) -> None:
    """Refuse weights that are not finite. It waits for the device, so no mere step calls it."""
    check_storable({"neuropil": describe(model, {}), "state_dict": model.state_dict()})


class Progress(Callback):
    """Shows and logs the mean loss, the learning rate, and where the time goes."""

    def __init__(self, every: int, bar: bool) -> None:
        self.every, self.show_bar = every, bar
        self.losses: list[torch.Tensor] = []
        self.waiting = self.working = self.clock = 0.0

    def _lap(self) -> float:
        previous, self.clock = self.clock, time.perf_counter()
        return self.clock - previous

    def on_train_start(self, trainer: Trainer, model: LightningModule) -> None:
        """Open the progress bar, and start the clock."""
        self.step = trainer.global_step
        self.bar = progress(
            None,
            "Training",
            trainer.max_steps,
            initial=trainer.global_step,
            unit="step",
            leave=True,
            show=self.show_bar and trainer.is_global_zero,
        )
        self._lap()

    def on_train_batch_start(self, *args: Any) -> None:
        """Count the time since the last batch as waiting for data."""
        self.waiting += self._lap()

    def on_train_batch_end(
        self, trainer: Trainer, model: LightningModule, outputs: Any, *args: Any
    ) -> None:
        """Note the loss and the time, and log their means at every so many steps."""
        self.losses.append(outputs["loss"] * trainer.accumulate_grad_batches)
        self.working += self._lap()
        if trainer.global_step > self.step:
            self.step = trainer.global_step
            self.bar.update()
            if self.step % self.every == 0 or self.step == trainer.max_steps:
                self._flush(trainer)

    def _flush(self, trainer: Trainer) -> None:
        loss = float(trainer.strategy.reduce(torch.stack(self.losses).mean()))
        seconds = self.waiting + self.working
        if not math.isfinite(loss):
            raise UserError(
                f"The loss is {loss} at step {trainer.global_step}. Lower "
                "model.recipe.learning_rate, or set trainer.precision=32."
            )
        values = {
            "loss": loss,
            "learning_rate": trainer.optimizers[0].param_groups[0]["lr"],
            "seconds_per_batch": seconds / len(self.losses),
            "data_wait_share": self.waiting / seconds,
        }
        record(trainer, "train", values, trainer.global_step)
        self.bar.set_postfix(loss=f"{loss:.4f}", refresh=False)
        self.losses, self.waiting, self.working = [], 0.0, 0.0

    def on_validation_end(self, trainer: Trainer, model: LightningModule) -> None:
        """Leave the time of validation out of the training's."""
        self._lap()

    def on_train_end(self, trainer: Trainer, model: LightningModule) -> None:
        """Close the progress bar."""
        self.bar.close()


class StepSeed(Callback):
    """Ties PyTorch's random numbers to the step, so that a resumed run goes on as if unbroken."""

    def __init__(self, seed: int) -> None:
        self.seed = seed

    def on_train_batch_start(self, trainer: Trainer, *args: Any) -> None:
        """Seed PyTorch from the run's seed, the rank and the number of the batch."""
        key = [self.seed, trainer.global_rank, trainer.fit_loop.epoch_loop.total_batch_idx]
        torch.manual_seed(int(np.random.SeedSequence(key).generate_state(1)[0]))


class TimeLimit(Timer):
    """Limits each command, not the run, so that a resumed run has time again."""

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Ignore the time that earlier commands have used."""
        pass


class Validation(StackScores):
    """Scores the validation stacks, logs the scores and a picture, and keeps the best model."""

    to_loggers = False  # `record` logs them, at the number of updates done

    def __init__(
        self,
        stacks: Sequence[Stack],
        criterion: Criterion,
        folder: RunFolder,
        config: Mapping[str, Any],
    ) -> None:
        self.stacks, self.criterion, self.folder, self.config = stacks, criterion, folder, config
        self.best_error = math.inf
        self.memories: dict[int, dict[Any, Any]] = {}
        """What the network computed at the last step, which tuning need not compute again."""

    def state_dict(self) -> dict[str, Any]:
        """Give the best error so far, for the checkpoint."""
        return {"best_error": self.best_error}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore the best error so far."""
        self.best_error = state_dict["best_error"]

    def stacks_for(self, trainer: Trainer) -> Sequence[Stack]:
        """Give the run's own stacks, which carry the skeletons that its criterion may need."""
        return self.stacks

    def on_validation_epoch_start(self, trainer: Trainer, model: LightningModule) -> None:
        """Start a new count, unless training has diverged."""
        super().on_validation_epoch_start(trainer, model)
        _check_weights(model)

    def segment(self, trainer: Trainer, model: Segmenter, number: int) -> Volume:
        memory = self.memories.setdefault(trainer.global_step, {}) if trainer.should_stop else {}
        with model.remembering(memory):
            labels = super().segment(trainer, model, number)
        if number == 0:
            self.first_labels = labels
        return labels

    def on_validation_batch_start(
        self, trainer: Trainer, model: Any, batch: Any, number: int, dataloader_idx: int = 0
    ) -> None:
        """Score a stack. Ranks wait for the first on the CPU, since DDP then syncs its buffers."""
        super().on_validation_batch_start(trainer, model, batch, number, dataloader_idx)
        if number == 0:
            wait_for_all()

    def on_validation_epoch_end(self, trainer: Trainer, model: Any) -> None:
        """Log the scores and a picture, and save the model if it is the best so far."""
        wait_for_all()  # which may take longer than NCCL would wait
        super().on_validation_epoch_end(trainer, model)
        if trainer.sanity_checking:
            return
        scores, step = self.scores, trainer.global_step
        record(trainer, "validation", scores, step)
        seconds = trainer.strategy.reduce(
            torch.tensor(self.seconds, device=model.device), None, "sum"
        )
        record(trainer, "time", {"segmenting": float(seconds)}, step)
        error = error_of(scores, self.criterion)
        if trainer.is_global_zero:
            log.info("Step %d, validation: %s", step, summarise(scores))
            for logger in filter(takes_pictures, trainer.loggers):
                picture = side_by_side(
                    self.stacks[0].image, self.stacks[0].labels, self.first_labels
                )
                log_picture(
                    logger, "validation/overlay", picture, "image, truth and prediction", step
                )
            if error <= self.best_error or not self.folder.best.exists():
                save_model(model, self.folder.best, self.config, step)
        self.best_error = min(error, self.best_error)


class LastCheckpoint(Callback):
    """Saves all that a run needs to resume: every few steps, and after each validation."""

    def __init__(self, path: Path, config: Mapping[str, Any], every: int) -> None:
        self.path, self.config, self.every = path, config, every
        self.saved_step = -1
        self.inputs: dict[str, str] = {}
        """The digests of the run's inputs."""

    def on_save_checkpoint(self, trainer: Trainer, model: Any, checkpoint: dict[str, Any]) -> None:
        """Add the model's description, the run's config and the digests of its inputs."""
        _check_weights(model)  # with weight averaging, these are not the `state_dict`
        checkpoint |= {"neuropil": describe(model, self.config), "inputs": self.inputs}
        checkpoint.update(as_plain_data(checkpoint))

    def on_train_batch_end(self, trainer: Trainer, *args: Any) -> None:
        """Save at every so many steps, unless a validation follows and will do so."""
        batches = trainer.fit_loop.epoch_loop.total_batch_idx + 1
        validates = trainer.should_stop or batches % (trainer.val_check_batch or 1) == 0
        if not validates and batches % (self.every * trainer.accumulate_grad_batches) == 0:
            self._save(trainer)

    def on_validation_end(self, trainer: Trainer, model: LightningModule) -> None:
        """Save after each validation but the sanity check."""
        if not trainer.sanity_checking:
            self._save(trainer)

    def on_train_end(self, trainer: Trainer, model: LightningModule) -> None:
        """Save the last step, unless that is done."""
        if self.saved_step != trainer.global_step:  # the trainer's options skipped validation
            self._save(trainer)

    def _save(self, trainer: Trainer) -> None:
        self.saved_step = trainer.global_step
        trainer.save_checkpoint(self.path, weights_only=False)  # through `fitting.py`
