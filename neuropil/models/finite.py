"""Telling why a network gives NaN or infinity: by its weights, its precision or its image."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from neuropil.decoding.finite import NotFinite
from neuropil.errors import UserError

_DIVERGED = 1e6  # no weight that has learned anything is so large
_RETRAIN = "Take an earlier checkpoint, or train again with a lower learning rate."


@contextmanager
def explaining_not_finite(model: nn.Module, dtype: torch.dtype) -> Iterator[None]:
    """Turn `NotFinite` into its cause, for a model that computes in `dtype`.

    Weights on a CPU are also checked beforehand, since the ReLU of our own kernels, int8 and the
    comparisons of trees all turn NaN into an ordinary number.
    """
    on_cpu = [each for each in _weights(model).values() if each.is_cpu]
    if on_cpu and torch.stack([each.sum().float() for each in on_cpu]).isnan().any():
        _refuse_bad_weights(model, only_nan=True)
    try:
        yield
    except NotFinite as error:
        _refuse_bad_weights(model, only_nan=False)
        if dtype == torch.float16:
            raise UserError(
                "The network's values are too large for float16, and have become NaN or infinite. "
                "Add precision=32 or precision=bf16."
            ) from error
        raise UserError(
            "The network gives NaN or infinity for this image, though its weights are sound. Look "
            "for extreme grey values in the image, and check any mean= and std=."
        ) from error


def _weights(model: nn.Module) -> dict[str, Tensor]:
    named = [*model.named_parameters(), *model.named_buffers()]
    return {
        name: each.detach()
        for name, each in named
        if not nn.parameter.is_lazy(each) and each.is_floating_point() and each.numel()
    }


def _refuse_bad_weights(model: nn.Module, only_nan: bool) -> None:
    """A network may keep infinity on purpose, as in a mask, so that alone is not refused."""
    learned = dict(model.named_parameters())  # a buffer may hold a variance or a count of voxels
    for name, values in _weights(model).items():
        if values.isnan().any():
            raise UserError(f"The model's weights hold NaN, as in {name}. {_RETRAIN}")
        limit = _DIVERGED if name in learned else torch.finfo(values.dtype).max
        if not only_nan and (largest := float(values.abs().max())) > limit:
            raise UserError(
                f"The model's weights have diverged, to {largest:.2g} in {name}. {_RETRAIN}"
            )
