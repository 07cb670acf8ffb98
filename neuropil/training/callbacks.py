"""What happens around the training steps of every model."""

import logging
import math
import time
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.callbacks import Timer
from pytorch_lightning.loggers import WandbLogger
from tqdm import tqdm

from neuropil.artifacts.checkpoints import describe, save_model
from neuropil.artifacts.run_folder import RunFolder
from neuropil.datamodules.stacks import Stack
from neuropil.errors import UserError
from neuropil.evaluation.report.overlays import side_by_side
from neuropil.evaluation.scoring import Criterion, error_of, summarise
from neuropil.metrics.scorer import Scorer
from neuropil.volumes import Volume
from neuropil.volumes.atomic import atomic

log = logging.getLogger(__name__)


def record(trainer: Trainer, group: str, values: Mapping[str, float], step: int) -> None:
    for logger in trainer.loggers:
        logger.log_metrics({f"{group}/{k}": v for k, v in values.items()}, step)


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
        self.step = trainer.global_step
        self.bar = tqdm(
            desc="Training",
            total=trainer.max_steps,
            initial=trainer.global_step,
            unit="step",
            mininterval=1,
            disable=not (self.show_bar and trainer.is_global_zero),
        )
        self._lap()

    def on_train_batch_start(self, *args: Any) -> None:
        self.waiting += self._lap()

    def on_train_batch_end(
        self, trainer: Trainer, model: LightningModule, outputs: Any, *args: Any
    ) -> None:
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
        self._lap()

    def on_train_end(self, trainer: Trainer, model: LightningModule) -> None:
        self.bar.close()


class StepSeed(Callback):
    """Ties PyTorch's random numbers to the step, so that a resumed run goes on as if unbroken."""

    def __init__(self, seed: int) -> None:
        self.seed = seed

    def on_train_batch_start(self, trainer: Trainer, *args: Any) -> None:
        key = [self.seed, trainer.global_rank, trainer.fit_loop.epoch_loop.total_batch_idx]
        torch.manual_seed(int(np.random.SeedSequence(key).generate_state(1)[0]))


class TimeLimit(Timer):
    """Limits each command, not the run, so that a resumed run has time again."""

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        pass


class Validation(Callback):
    """Segments and scores the validation stacks, and keeps the best model."""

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
        return {"best_error": self.best_error}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best_error = state_dict["best_error"]

    def on_train_batch_end(self, trainer: Trainer, *args: Any) -> None:
        if trainer.global_step >= trainer.max_steps:
            trainer.should_stop = True  # makes Lightning validate, whatever the interval

    def on_validation_epoch_start(self, trainer: Trainer, model: LightningModule) -> None:
        self.scorer = Scorer(skeletons=bool(self.stacks[0].skeletons)).to(model.device)
        self.seconds = 0.0
        if trainer.world_size > 1:  # each rank's last batch has moved its running statistics
            for buffer in model.buffers():
                torch.distributed.broadcast(buffer, 0)

    def on_validation_batch_start(
        self, trainer: Trainer, model: Any, batch: Any, number: int, dataloader_idx: int = 0
    ) -> None:
        if number % trainer.world_size != trainer.global_rank:
            return
        stack = self.stacks[number]
        memory = self.memories.setdefault(trainer.global_step, {}) if trainer.should_stop else {}
        with model.remembering(memory):
            began = time.perf_counter()
            labels = Volume(model.segment(stack.image).labels)
            self.seconds += time.perf_counter() - began
        self.scorer.add(labels, stack.labels, stack.mask, number)
        self.scorer.add_skeletons(labels, stack.skeletons)
        for logger in trainer.loggers:
            if isinstance(logger, WandbLogger) and number == 0:
                picture = side_by_side(stack.image, stack.labels, labels)
                caption = ["image, truth and prediction"]
                logger.log_image(
                    "validation/overlay", [picture], trainer.global_step, caption=caption
                )

    def on_validation_epoch_end(self, trainer: Trainer, model: Any) -> None:
        scores = self.scorer.compute()
        record(trainer, "validation", scores, trainer.global_step)
        seconds = trainer.strategy.reduce(
            torch.tensor(self.seconds, device=model.device), None, "sum"
        )
        record(trainer, "time", {"segmenting": float(seconds)}, trainer.global_step)
        error = error_of(scores, self.criterion)
        if trainer.is_global_zero:
            log.info("Step %d, validation: %s", trainer.global_step, summarise(scores))
            if error <= self.best_error or not self.folder.best.exists():
                save_model(model, self.folder.best, self.config, trainer.global_step)
        self.best_error = min(error, self.best_error)


class LastCheckpoint(Callback):
    """Saves all that a run needs to resume: every few steps, and after each validation."""

    def __init__(self, path: Path, config: Mapping[str, Any], every: int) -> None:
        self.path, self.config, self.every = path, config, every

    def on_save_checkpoint(self, trainer: Trainer, model: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint["neuropil"] = describe(model, self.config)

    def on_train_batch_end(self, trainer: Trainer, *args: Any) -> None:
        batches = trainer.fit_loop.epoch_loop.total_batch_idx + 1
        validates = trainer.should_stop or batches % (trainer.val_check_batch or 1) == 0
        if not validates and batches % (self.every * trainer.accumulate_grad_batches) == 0:
            self._save(trainer)

    def on_validation_end(self, trainer: Trainer, model: LightningModule) -> None:
        self._save(trainer)

    def _save(self, trainer: Trainer) -> None:
        # All ranks must take part, but only the first writes.
        with atomic(self.path) if trainer.is_global_zero else nullcontext(self.path) as draft:
            trainer.save_checkpoint(draft, weights_only=False)
