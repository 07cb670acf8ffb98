"""Calling `Trainer.fit` so that last.ckpt is only data, and an interruption is no success."""

import os
import signal
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.plugins import CheckpointIO

from neuropil.artifacts.checkpoints import read_checkpoint, write_checkpoint
from neuropil.datamodules.base import StackDataModule
from neuropil.errors import UserError
from neuropil.models.segmenter import Segmenter


def fit(
    trainer: Trainer, model: Segmenter, data: StackDataModule, last: Path, resuming: bool
) -> None:
    """Train the model, from the checkpoint `last` if it is `resuming`."""
    trainer.strategy.checkpoint_io = _RunCheckpointIO(trainer, last)
    try:
        trainer.fit(model, datamodule=data, ckpt_path=last if resuming else None)
    except SystemExit as end:
        if isinstance(end.__context__, KeyboardInterrupt):  # Lightning makes that a mere failure
            raise end.__context__ from None
        if end.code or not trainer.received_sigterm:
            raise
    except Exception as error:
        is_restoring = trainer._checkpoint_connector._loaded_checkpoint
        if is_restoring and not isinstance(error, MemoryError | torch.OutOfMemoryError):
            cause = " ".join(str(error).split())[:300].rstrip(".")
            raise UserError(
                f"Cannot resume from {last}: {cause}. If it is damaged, choose another run_dir, or "
                "add overwrite=true."
            ) from error
        if not trainer.received_sigterm:  # which ends the loader's workers too
            raise
    if trainer.received_sigterm:  # Lightning would exit with 0, or go on if the steps are done
        raise SystemExit(128 + signal.SIGTERM)


class _RunCheckpointIO(CheckpointIO):
    """Writes `last` and reads any checkpoint as neuropil does. The Trainer's own does the rest."""

    def __init__(self, trainer: Trainer, last: Path) -> None:
        self.trainer, self.last, self.usual = trainer, last, trainer.strategy.checkpoint_io

    def save_checkpoint(self, checkpoint: dict, path: Any, storage_options: Any = None) -> None:
        if path == self.last:
            write_checkpoint(checkpoint, self.last)
        else:
            self.usual.save_checkpoint(checkpoint, path, storage_options)

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        checkpoint = read_checkpoint(path)
        try:
            self._disarm(checkpoint)
        except (AttributeError, TypeError, ValueError, KeyError) as error:
            raise UserError(f"{path} is damaged. Choose another run_dir.") from error
        return checkpoint

    def _disarm(self, checkpoint: dict[str, Any]) -> None:
        """Drop a `ModelCheckpoint`'s state if it names files elsewhere, which it would delete."""
        states = checkpoint.get("callbacks", {})
        for callback in self.trainer.checkpoint_callbacks:
            if isinstance(callback, ModelCheckpoint) and (state := states.get(callback.state_key)):
                names = [value for key, value in state.items() if key.endswith("_path") and value]
                own = os.path.realpath(callback.dirpath or "")
                for name in [*names, *state.get("best_k_models", ())]:
                    is_remote = "://" in name and not name.startswith(f"{callback.dirpath}/")
                    if is_remote or not Path(os.path.realpath(name)).is_relative_to(own):
                        states.pop(callback.state_key, None)

    def remove_checkpoint(self, path: Any) -> None:
        self.usual.remove_checkpoint(path)

    def teardown(self) -> None:
        self.usual.teardown()
