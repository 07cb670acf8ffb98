"""Keeping Lightning's advertisements, and warnings that no user can act on, out of a run's log."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

_WARNINGS = (
    "many workers",  # the datamodule chooses them
    "before the epoch ended",  # it finds its place again from the step
    "LeafSpec",  # Lightning uses a deprecated part of PyTorch
    "in eval mode",  # as an earlier stage should be
    "called before the ``update``",  # ranks may outnumber the validation stacks
    "have no logger configured",  # `neuropil doctor` keeps its losses to itself
    "Grad strides",  # DDP copies gradients of another layout
    "`srun` command is available",  # neuropil starts its ranks without it
    "available but not used",  # the run's first line says why
    r"`lr_scheduler.step\(\)` before",  # a gradient scaler skips the first steps in float16
)


@contextmanager
def quiet_libraries() -> Iterator[None]:
    """Show only those of Lightning's messages that are warnings, and of use."""
    logs = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    logs.append(logging.getLogger("lightning_utilities"))
    levels = [each.level for each in logs]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", f"(?s).*({'|'.join(_WARNINGS)})")
        for each in logs:
            each.setLevel(max(each.level, logging.WARNING))
        try:
            yield
        finally:
            for each, level in zip(logs, levels, strict=True):
                each.setLevel(level)
