"""The training command for Python: without `sys.argv`, and with errors as exceptions."""

import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from hydra.core.override_parser.types import Quote, QuotedString
from omegaconf import DictConfig, OmegaConf

from neuropil.artifacts.run_folder import RunFolder, leaves
from neuropil.conf.composing import CONF, is_literal
from neuropil.conf.own_configs import as_text
from neuropil.evaluation.score_files import read_scores
from neuropil.evaluation.scoring import error_of
from neuropil.parts import part_config
from neuropil.training.command import in_sweep, job_options, run_jobs
from neuropil.training.requeueing import own_run
from neuropil.training.run import train


def train_with(overrides: Sequence[str], options: Mapping[str, Any]) -> dict[str, Any]:
    """Do the work of `api.train`."""
    values = {name: _plain(value) for name, value in options.items()}
    chosen = []
    for group in [name for name in values if (CONF / name).is_dir()]:
        if isinstance(values[group], str):
            chosen.append(f"{group}={_plain(options[group], escape=False)}")
            del values[group]
        elif isinstance(entries := values[group], list):  # of names in the group, and of parts
            if names := [each for each in entries if isinstance(each, str)]:
                chosen.append(f"{group}=[{','.join(names)}]")
            values[group] = {
                f"own_{n}": each for n, each in enumerate(entries) if each not in names
            }
    if isinstance(values.get("run_dir"), str):  # Hydra needs it too, for a sweep
        chosen.append(f"run_dir={_written(values.pop('run_dir'))}")
    if any(each.partition("=")[0] in ("-c", "--cfg") for each in overrides):  # it calls no job
        chosen += [f"++{name}={_written(value)}" for name, value in leaves(values)]
    configs: list[dict[str, Any]] = []

    def job(composed: DictConfig) -> float | None:
        for name, value in values.items():
            OmegaConf.update(composed, name, value, force_add=True)
        config = job_options(composed)
        if not in_sweep():  # it runs after Hydra has ended, since a user's parts may use Hydra
            configs.append(config)
            return None
        with _showing_messages():  # in a launcher's own process too
            scores = train(config, in_sweep=True)
        return error_of(scores, config["criterion"]) if scores else None

    with _showing_messages():
        try:
            sweep = run_jobs([*overrides, *chosen], job)
        except SystemExit as end:
            if end.code != 0:  # with which --help ends
                raise
            return {}
        if sweep.runs:
            folder = RunFolder(Path(sweep.best.folder))
            return read_scores(folder.scores) | {"checkpoint": str(folder.best)}
        if not configs:  # a flag such as --cfg has printed something instead
            return {}
        folder = RunFolder(own_run(configs[0]) or Path(configs[0]["run_dir"]).expanduser())
        return train(configs[0]) | {"checkpoint": str(folder.best)}


def _written(value: Any) -> str:
    """Write a plain value in the grammar of Hydra's overrides."""
    if isinstance(value, Mapping):
        return "{" + ",".join(f"{name}:{_written(each)}" for name, each in value.items()) + "}"
    if isinstance(value, list):
        return f"[{','.join(map(_written, value))}]"
    if isinstance(value, str):
        return QuotedString(value, Quote.single).with_quotes()
    return "null" if value is None else str(value)


def _plain(value: Any, escape: bool = True) -> Any:
    if isinstance(value, Mapping):
        return {name: _plain(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, os.PathLike) or (isinstance(value, str) and is_literal(value)):
        return as_text(os.fspath(value)) if escape else os.fspath(value)
    return part_config(value)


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
