"""How a model is trained."""

from dataclasses import dataclass
from typing import Annotated, Any

import torch
from pydantic import Field, PlainSerializer, PlainValidator, PositiveInt, TypeAdapter
from pytorch_lightning.utilities.types import OptimizerLRSchedulerConfig
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler, ReduceLROnPlateau
from torch.optim.optimizer import ParamsT

from neuropil.errors import UserError
from neuropil.models.muon import Muon
from neuropil.parts import Part, build_part, part_config
from neuropil.volumes import Shape
from neuropil.weights.tensors import not_finite

Share = Annotated[float, Field(ge=0, le=1)]

_OPTIMIZERS = ("adamw", "muon", "sgd")
_LIKE_WEIGHTS = ("exp_avg", "exp_avg_sq", "max_exp_avg_sq", "momentum", "momentum_buffer", "sum")


def _named_or_part(value: Any) -> Any:
    if isinstance(value, str) and value not in _OPTIMIZERS:
        raise ValueError(
            "give 'adamw', 'muon', 'sgd' or a class, as in {_target_: torch.optim.Adam}"
        )
    return value if isinstance(value, str) else TypeAdapter(Part).validate_python(value)


def _check_state(optimizer: Optimizer) -> None:
    """Refuse a stored state that does not fit the weights. Fused kernels would write past it."""
    for weight, state in optimizer.state.items():
        for name, kind in not_finite(state):
            raise UserError(
                f"The checkpoint cannot be resumed: its optimiser's {name!a} is {kind}."
            )
        for name in _LIKE_WEIGHTS if isinstance(weight, torch.Tensor) else ():
            if isinstance(state.get(name), torch.Tensor) and state[name].shape != weight.shape:
                raise UserError(
                    f"The checkpoint is damaged: its optimiser's {name} does not fit the weights."
                )


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The options that only training depends on. docs/training.md explains each."""

    patch: Shape | None = None
    """The (z, y, x) patch size, in voxels at the model's scale. By default the model chooses."""
    batch_size: int = 2
    """The number of patches in a batch, for each rank."""
    loss: Part | None = None
    """A module with `forward(logits, targets, weights)`. By default, the family's own."""
    optimizer: Annotated[Any, PlainValidator(_named_or_part), PlainSerializer(part_config)] = (
        "adamw"
    )
    """`adamw`, `muon`, `sgd`, or a part. A part takes only `learning_rate` from the recipe."""
    learning_rate: float = 4e-3
    momentum: float = 0.9
    weight_decay: float = 0.01
    scheduler: Part | None = None
    """It steps after each update, and replaces `warmup` and `decay`."""
    warmup: float = 0.03
    """The share of the steps over which the learning rate rises."""
    decay: bool = True
    """Whether it then falls linearly to 0 at the last step."""

    def __post_init__(self) -> None:
        if min(self.batch_size, self.learning_rate, *(self.patch or ())) <= 0:
            raise UserError("The patch, batch size and learning rate must all be positive.")
        for name in ("optimizer", "scheduler"):
            if isinstance(getattr(self, name), Optimizer | LRScheduler):
                raise UserError(f"Give the {name} as a class or a functools.partial of one.")

    def optimizers(self, parameters: ParamsT, steps: int) -> OptimizerLRSchedulerConfig:
        """Make the optimiser and its schedule, for a run of `steps`; -1 if it has no set end."""
        optimizer = self._optimizer(parameters)
        if type(optimizer).__module__.startswith(("torch.", "neuropil.")):
            optimizer.register_load_state_dict_post_hook(_check_state)
        scheduler = self._scheduler(optimizer, steps)
        schedule: Any = {"scheduler": scheduler, "interval": "step"}
        if isinstance(scheduler, ReduceLROnPlateau):
            schedule |= {"monitor": "validation/voi", "strict": False}
        return {"optimizer": optimizer, "lr_scheduler": schedule}

    def _optimizer(self, parameters: ParamsT) -> Optimizer:
        rate, decay = self.learning_rate, self.weight_decay
        if not isinstance(self.optimizer, str):
            option = "model.recipe.optimizer"
            return build_part(self.optimizer, Optimizer, option, parameters, lr=rate)
        if self.optimizer == "sgd":
            return torch.optim.SGD(parameters, rate, self.momentum, weight_decay=decay)
        kind = Muon if self.optimizer == "muon" else torch.optim.AdamW
        return kind(parameters, rate, (self.momentum, 0.99), weight_decay=decay, foreach=True)

    def _scheduler(self, optimizer: Optimizer, steps: int) -> LRScheduler:
        if not isinstance(self.scheduler, str | None):  # a subclass may have its own, as a name
            length = {"T_max": steps, "total_steps": steps} if steps > 0 else {}
            option = "model.recipe.scheduler"
            return build_part(self.scheduler, LRScheduler, option, optimizer, **length)

        def factor(step: int) -> float:
            rising = min(1.0, (step + 1) / max(1.0, self.warmup * steps))
            return rising * (max(0.0, 1 - step / steps) if self.decay and steps > 0 else 1.0)

        return LambdaLR(optimizer, factor)


@dataclass(frozen=True, kw_only=True)
class NetworkChoice:
    """The fields of an architecture by which a user's network replaces the family's own."""

    network: Part | None = None
    """A module from (n, in_channels, z, y, x) to logits of the same size."""
    multiple: tuple[PositiveInt, PositiveInt, PositiveInt] | None = None
    """Each side of its input must be a multiple of this. By default it is found by trial."""
