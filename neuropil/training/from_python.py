"""The training command for Python: without `sys.argv`, and with errors as exceptions."""

import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import OmegaConf

from neuropil.artifacts.run_folder import RunFolder
from neuropil.conf.composing import CONF, compose, resolve, training_overrides
from neuropil.conf.own_configs import ignoring_byte_order_marks
from neuropil.parts import part_config
from neuropil.training.run import train


def train_with(overrides: Sequence[str], options: Mapping[str, Any]) -> dict[str, Any]:
    """Do the work of `api.train`."""
    values = {name: _plain(value) for name, value in options.items()}
    chosen = []
    for group in [name for name in values if (CONF / name).is_dir()]:
        if isinstance(values[group], str):
            chosen.append(f"{group}={values.pop(group)}")
        elif isinstance(entries := values[group], list):  # of names in the group, and of parts
            if names := [each for each in entries if isinstance(each, str)]:
                chosen.append(f"{group}=[{','.join(names)}]")
            values[group] = {
                f"own_{n}": each for n, each in enumerate(entries) if each not in names
            }
    with ignoring_byte_order_marks():
        composed = compose("train", training_overrides([*overrides, *chosen]))
    for name, value in values.items():
        OmegaConf.update(composed, name, value, force_add=True)
    config = resolve(composed)
    with _showing_messages():
        scores = train(config)
    return scores | {"checkpoint": str(RunFolder(Path(config["run_dir"]).expanduser()).best)}


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: _plain(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else part_config(value)


@contextmanager
def _showing_messages() -> Iterator[None]:
    """Print the run's messages, unless the program has set up logging itself."""
    log, handler = logging.getLogger("neuropil"), logging.StreamHandler()
    level = log.level
    if not log.hasHandlers():
        log.addHandler(handler)
        log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
