"""Watching for units that have died or saturated, in any network."""

import logging
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from torch import Tensor
from torch.overrides import TorchFunctionMode

from neuropil.training.callbacks import record

log = logging.getLogger(__name__)

_SATURATED = 0.99  # of the limit of tanh
_FEWEST = 256  # values of a unit; in fewer, a living one may well stay silent
_ALARM = 0.75  # the share of one layer that may be dead or saturated
_PATIENCE = 3  # measurements in a row, since one odd patch can silence a layer


class ActivationShares(TorchFunctionMode):
    """While active, measures each call of ReLU or tanh on (n, unit, ...), in a module or not."""

    def __init__(self) -> None:
        super().__init__()
        self.dead: list[Tensor] = []
        """For each ReLU, the share of its units that are 0 throughout the batch."""
        self.saturated: list[Tensor] = []
        """For each tanh, the share of its outputs that lie beyond 99% of the limit."""

    def __torch_function__(
        self,
        function: Callable[..., Any],
        types: Any,
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> Any:
        result = function(*args, **(kwargs or {}))
        name = getattr(function, "__name__", "").rstrip("_")
        if name in ("relu", "tanh") and result.requires_grad and result.ndim > 2:
            values = result.detach()
            if name == "tanh":
                self.saturated.append((values.abs() > _SATURATED).float().mean())
            elif values[:, 0].numel() >= _FEWEST:
                self.dead.append((values.amax([0, *range(2, values.ndim)]) <= 0).float().mean())
        return result

    def summary(self) -> dict[str, float]:
        """Give the mean share over the layers and that of the worst layer, for both kinds."""
        values: dict[str, float] = {}
        for name, shares in [("dead_units", self.dead), ("saturated_units", self.saturated)]:
            stacked = torch.stack(shares) if shares else torch.zeros(1)
            values |= {name: float(stacked.mean()), f"{name}_worst_layer": float(stacked.max())}
        return values


class UnitHealth(Callback):
    """Logs `train/dead_units` and `train/saturated_units`, and warns once if a layer is dying."""

    def __init__(self, every: int) -> None:
        self.every, self.alarms, self.warned = every, 0, False
        self.watching, self.shares = ExitStack(), ActivationShares()
        self.step = -1

    def on_train_batch_start(self, trainer: Trainer, *args: Any) -> None:
        """Start measuring activations, at every so many steps and at the last."""
        step = trainer.global_step + 1
        if step != self.step and (step % self.every == 0 or step == trainer.max_steps):
            self.step, self.shares = step, ActivationShares()
            # In a compiled network no single activation would be seen.
            self.watching.enter_context(torch.compiler.set_stance("force_eager"))
            self.watching.enter_context(self.shares)

    def on_before_backward(self, *args: Any) -> None:
        """Stop measuring, since the forward pass is over."""
        self.watching.close()

    def on_exception(self, *args: Any) -> None:
        """Stop measuring."""
        self.watching.close()

    def on_train_batch_end(self, trainer: Trainer, model: LightningModule, *args: Any) -> None:
        """Log what was measured, and warn if a layer has been dying for several measurements."""
        self.watching.close()
        if trainer.global_step != self.step:
            return
        values = self.shares.summary()
        record(trainer, "train", values, self.step)
        share, kind = max((values[f"{k}_units_worst_layer"], k) for k in ("dead", "saturated"))
        self.alarms = self.alarms + 1 if share > _ALARM else 0
        if self.alarms >= _PATIENCE and not self.warned:
            self.warned = True
            log.warning(
                "The network is dying: at step %d, %.0f%% of one layer is %s. "
                "Lower model.recipe.learning_rate.",
                *(self.step, 100 * share, kind),
            )
