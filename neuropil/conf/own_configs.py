"""A user's YAML files, however an editor saved them."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

import yaml
from hydra.core.config_store import ConfigStore
from hydra.plugins.config_source import ConfigSource
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from neuropil.errors import UserError

_OWN = "own_file"
_EMPTY: tuple[dict, ...] = ({}, {"defaults": None}, {"defaults": []}, {"defaults": ["_self_"]})
_NEEDS_TRUST = (
    r"\._target_=|://|^\.(hydra|defaults)\b|\.encoder_weights=|^\.logger\.entity="
    r"|^\.trainer\.(default_root_dir|model_registry|profiler)="
)
# Whatever their arguments, these classes run no other code and write to no place of their own.
_HARMLESS = re.compile(
    r"\.(data|model(\.earlier)*)\._target_=neuropil\.[\w.]+"
    r"|\.data\.transforms\._target_=neuropil\.datamodules\.transforms\.[A-Z]\w+"
    r"|\.model(\.earlier)*\.recipe\.\w+\._target_=torch\.optim\.(lr_scheduler\.)?[A-Z]\w+"
    r"|\.callbacks\.\w+\._target_=pytorch_lightning\.callbacks\.(EarlyStopping|EMAWeightAveraging)"
)
_TENSORBOARD = Path(__file__).parent / "logger" / "tensorboard.yaml"


def as_text(value: str) -> str:
    """Escape a string, so that OmegaConf interpolates nothing in it."""
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value)


def with_own_experiment(arguments: Sequence[str]) -> list[str]:
    """Lets `experiment=` name a file, or several for a sweep."""
    trusted = any(each.lower() == "trust=true" for each in arguments)

    def register(argument: str) -> str:
        option, _, name = argument.partition("=")
        if option != "experiment" or not name.lower().endswith((".yaml", ".yml")):
            return argument
        files = [name] if os.path.exists(name) else re.split(r"(?i)(?<=ml),", name)
        stored = {f"{_OWN}_{number}": Path(file) for number, file in enumerate(files)}
        for alias, path in stored.items():
            config = _read(path)
            saved = (path.parent / "checkpoints" / f"{kind}.ckpt" for kind in ("best", "last"))
            if path.name == "config.yaml" and any(map(os.path.lexists, saved)):
                config = _of_a_run(config, path, trusted)
            ConfigStore.instance().store(alias, config, "experiment", "_global_")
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
    except (
        yaml.YAMLError,
        ValueError,
        AssertionError,
        RecursionError,
        OmegaConfBaseException,
    ) as error:
        raise UserError(f"Cannot read {path}: {' '.join(str(error).split())}.") from error
    if OmegaConf.to_container(config) in _EMPTY:
        raise UserError(
            f"{path} sets no options, so the run would use the defaults alone. Check that it was "
            "saved. neuropil inspect image=... labels=... config=... writes such a file."
        )
    return config


def _of_a_run(config: DictConfig, path: Path, trusted: bool) -> DictConfig:
    """Take the config that a run has stored as data, since the run may be a stranger's.

    Its text stays text, and its `run_dir` is the folder that it lies in.
    """

    def checked(value: Any, name: str) -> Any:
        if name == ".logger.tensorboard" and {"tensorboard": value} == _read(_TENSORBOARD):
            return value  # other arguments could name another folder
        if isinstance(value, dict):
            return {key: checked(each, f"{name}.{key}") for key, each in value.items()}
        if isinstance(value, list):
            return [checked(each, name) for each in value]
        line = f"{name}={value}"
        if value and not (trusted or _HARMLESS.fullmatch(line)) and re.search(_NEEDS_TRUST, line):
            raise UserError(
                f"{path} sets {name[1:]}={value!r}, with which a run can run code or reach other "
                "places. If you trust that run, add trust=true."
            )
        return as_text(value) if isinstance(value, str) else value

    stored = cast(dict[str, Any], OmegaConf.to_container(config))
    own = {"run_dir": str(path.parent), "overwrite": False, "trust": False}
    return OmegaConf.create(checked(stored | own, ""))


@contextmanager
def ignoring_byte_order_marks() -> Iterator[None]:
    """One would hide `# @package` from Hydra, and the file's options would silently go astray."""
    from unittest import mock  # late, since only training needs it

    read = ConfigSource._get_header_dict
    unmarked = staticmethod(lambda text: read(text.removeprefix("\ufeff")))
    with mock.patch.object(ConfigSource, "_get_header_dict", unmarked):
        yield
