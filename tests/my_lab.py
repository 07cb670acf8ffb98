"""A researcher's own parts, as the tests' configs name them."""

from collections import Counter
from dataclasses import replace

import numpy as np
import torch
from pytorch_lightning import Callback
from torch import nn
from torch.nn import functional

USED = Counter()
SEEN = []


class Net(nn.Module):
    """It pools in the plane, so it needs even rows and columns."""

    def __init__(self, in_channels, out_channels, width):
        super().__init__()
        self.fine = nn.Conv3d(in_channels, width, 3, padding=1)
        self.coarse = nn.Conv3d(width, width, (1, 2, 2), (1, 2, 2))
        self.head = nn.Conv3d(width, out_channels, 1)

    def forward(self, x):
        x = self.fine(x).relu()
        return self.head(x + functional.interpolate(self.coarse(x), scale_factor=(1, 2, 2)))


class Resizing(nn.Conv3d):
    """It takes odd sides, but none below 4."""

    def __init__(self, in_channels, out_channels):
        super().__init__(in_channels, out_channels, 1)

    def forward(self, x):
        return functional.interpolate(super().forward(functional.max_pool3d(x, 4)), x.shape[2:])


def brighten(patch, rng, by=1):
    USED["brighten"] += by
    return replace(patch, image=patch.image + by)


class KeepsNumPy(Callback):
    def state_dict(self):
        return {"mean": np.mean([1, 2])}


class Shrinking(nn.Conv3d):
    def __init__(self, in_channels, out_channels):
        super().__init__(in_channels, out_channels, 3)


class Loss(nn.Module):
    """It has a parameter, which must train but not be needed for inference."""

    def __init__(self):
        super().__init__()
        self.scale = nn.Parameter(torch.ones(()))

    def forward(self, logits, targets, weights):
        assert logits.ndim == 5
        assert logits.shape == targets.shape == weights.shape
        USED["loss"] += 1
        return functional.binary_cross_entropy_with_logits(logits * self.scale, targets, weights)


class Unreduced(nn.Module):
    def forward(self, logits, targets, weights):
        return (logits - targets) ** 2


class Flip:
    def __call__(self, patch, rng):
        USED["flip"] += 1
        return replace(patch, **{k: v[:, ::-1] for k, v in vars(patch).items() if v is not None})


class Crop:
    def __call__(self, patch, rng):
        return replace(patch, image=patch.image[1:])


class Watch(Callback):
    def on_validation_end(self, trainer, model):
        optimizer = trainer.optimizers[0]
        voi = float(trainer.callback_metrics["validation/voi"])
        SEEN.append((voi, type(optimizer).__name__, optimizer.param_groups[0]["lr"]))
