"""A user's YAML files, however an editor saved them."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import yaml
from hydra.core.config_store import ConfigStore
from hydra.plugins.config_source import ConfigSource
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from neuropil.errors import UserError

_OWN = "own_file"
_EMPTY: tuple[dict, ...] = ({}, {"defaults": None}, {"defaults": []}, {"defaults": ["_self_"]})


def with_own_experiment(arguments: Sequence[str]) -> list[str]:
    """Lets `experiment=` name a file, or several for a sweep."""

    def register(argument: str) -> str:
        option, _, name = argument.partition("=")
        if option != "experiment" or not name.lower().endswith((".yaml", ".yml")):
            return argument
        files = [name] if os.path.exists(name) else re.split(r"(?i)(?<=ml),", name)
        stored = {f"{_OWN}_{number}": Path(file) for number, file in enumerate(files)}
        for alias, path in stored.items():
            ConfigStore.instance().store(alias, _read(path), "experiment", "_global_")
        return f"experiment={','.join(stored)}"

    return list(map(register, arguments))


def _read(path: Path) -> DictConfig:
    from neuropil.annotations.text import read_text  # late, so that --help need not wait for NumPy

    text = read_text(path)
    try:
        events = list(yaml.parse(text))
        if any(isinstance(event, yaml.AliasEvent) for event in events):
            raise ValueError("it has YAML aliases, which can expand without end. Use ${a.b}")
        if not isinstance(config := OmegaConf.create(text), DictConfig):
            raise ValueError("it holds a list, not options")
        if config and not any(isinstance(event, yaml.MappingStartEvent) for event in events):
            raise ValueError("it holds plain text, not options. Write each as name: value")
    except (yaml.YAMLError, ValueError, AssertionError, OmegaConfBaseException) as error:
        raise UserError(f"Cannot read {path}: {' '.join(str(error).split())}.") from error
    if OmegaConf.to_container(config) in _EMPTY:
        raise UserError(
            f"{path} sets no options, so the run would use the defaults alone. Check that it was "
            "saved. neuropil inspect image=... labels=... config=... writes such a file."
        )
    return config


@contextmanager
def ignoring_byte_order_marks() -> Iterator[None]:
    """One would hide `# @package` from Hydra, and the file's options would silently go astray."""
    from unittest import mock  # late, since only training needs it

    read = ConfigSource._get_header_dict
    unmarked = staticmethod(lambda text: read(text.removeprefix("\ufeff")))
    with mock.patch.object(ConfigSource, "_get_header_dict", unmarked):
        yield
