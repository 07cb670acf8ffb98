"""How a model is trained."""

from dataclasses import dataclass
from typing import Annotated, Literal

import torch
from pydantic import Field
from pytorch_lightning.utilities.types import OptimizerLRSchedulerConfig
from torch.optim.optimizer import ParamsT

from neuropil.errors import UserError
from neuropil.models.muon import Muon
from neuropil.volumes import Shape

Share = Annotated[float, Field(ge=0, le=1)]


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The patch is in voxels at the model's scale. The batch size is for each rank."""

    patch: Shape | None = None
    """By default the model chooses."""
    batch_size: int = 2
    optimizer: Literal["adamw", "muon", "sgd"] = "adamw"
    learning_rate: float = 4e-3
    momentum: float = 0.9
    weight_decay: float = 0.01
    warmup: float = 0.03
    """The share of the steps over which the learning rate rises."""
    decay: bool = True
    """Whether it then falls linearly to 0 at the last step."""

    def __post_init__(self) -> None:
        if min(self.batch_size, self.learning_rate, *(self.patch or ())) <= 0:
            raise UserError("The patch, batch size and learning rate must all be positive.")

    def optimizers(self, parameters: ParamsT, steps: int) -> OptimizerLRSchedulerConfig:
        rate, decay = self.learning_rate, self.weight_decay
        optimizer: torch.optim.Optimizer
        if self.optimizer == "sgd":
            optimizer = torch.optim.SGD(parameters, rate, self.momentum, weight_decay=decay)
        else:
            betas = (self.momentum, 0.99)
            kind = Muon if self.optimizer == "muon" else torch.optim.AdamW
            optimizer = kind(parameters, rate, betas, weight_decay=decay, foreach=True)

        def factor(step: int) -> float:
            rising = min(1.0, (step + 1) / max(1.0, self.warmup * steps))
            return rising * (max(0.0, 1 - step / steps) if self.decay else 1.0)

        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return {
            "optimizer": optimizer,
            "lr_scheduler": {"scheduler": scheduler, "interval": "step"},
        }
