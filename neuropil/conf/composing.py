"""Composing configs with Hydra, for the commands and for Python alike."""

import os
import re
import shlex
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

import hydra
from hydra.core.default_element import GroupDefault
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from neuropil.conf.own_configs import as_text, with_own_experiment
from neuropil.errors import UserError, install_command, suggest

CONF = Path(__file__).parent

_PATHS = ["run_dir", "init", "earlier", "skeletons", "data.root"]
_PATHS += [
    f"data.{a}{b}" for a in ("", "validation_", "test_") for b in ("image", "labels", "mask")
]
# Below these, the names of options are those of a class's arguments, which no config file lists.
_OPEN = (
    r"(trainer|callbacks)\.[\w.]+=",
    r"logger\.(_target_|\w+\.[\w.]+)=",
    r"model(\.earlier)*\.architecture\.(network|multiple)\b",
    r"model(\.earlier)*\.recipe\.(loss|optimizer|scheduler)\b",
)
_ONE_CHOICE = {
    "data": "To train on several datasets at once, list their volumes, as in data=custom "
    "'data.image=[a.h5,b.h5]' 'data.labels=[a.tif,b.tif]', or take data=mixed for SNEMI3D with "
    "FIB-25. To train once on each, give -m {each}.",
    "model": "To train each, give -m {each}.",
    "experiment": "To run each, give -m {each}.",
    "trainer": "Choose one.",
    "engine": "Choose one.",
}
"""The groups of which Hydra would merge a list into one config, each with what to do instead."""


def compose(name: str, overrides: Sequence[str]) -> DictConfig:
    """Compose one of neuropil's configs, also within a program that uses Hydra itself."""
    with own_hydra(), hydra.initialize_config_module("neuropil.conf", version_base="1.3"):
        return hydra.compose(name, list(overrides))


@contextmanager
def own_hydra() -> Iterator[None]:
    """Set a program's own Hydra aside, check each list of choices, and explain any mistake."""
    state = GlobalHydra.instance()
    theirs, state.hydra = state.hydra, None
    options, GroupDefault.get_options = GroupDefault.get_options, _choices  # type: ignore[method-assign, assignment]
    try:
        with explaining_mistakes():
            yield
    finally:
        GlobalHydra.instance().hydra = theirs
        GroupDefault.get_options = options  # type: ignore[method-assign]


def _choices(default: GroupDefault) -> list[str]:
    """Give the names in a list of choices, wherever it was written, or refuse the list."""
    group, names = default.get_group_path(), cast(list[str], default.value)
    rivals = set(names)
    if group == "experiment":  # a user's own may only add to another
        rivals = {name for name in names if (CONF / group / f"{name}.yaml").exists()}
    if group in _ONE_CHOICE and len(rivals) > 1:
        listed = ",".join(names)
        remedy = _ONE_CHOICE[group].format(each=shlex.quote(f"{group}={listed}"))
        raise UserError(f"{group} takes one choice, not the list [{listed}]. {remedy}")
    # Every run has metrics.csv, and after wandb the choice csv would only turn that off.
    return sorted(names, key=lambda name: name != "csv") if group == "logger" else names


def read_group(group: str, name: str) -> dict[str, Any]:
    """Give the options that `group=name` stands for in training."""
    return resolve(compose("train", [f"{group}={name}"])[group])


def training_overrides(arguments: Sequence[str], sweep: bool = False) -> list[str]:
    """Turn the arguments of `neuropil train` into overrides that Hydra reads as they were meant."""
    arguments = with_own_experiment(quote_paths(arguments, _PATHS, sweep, interpolate=True))
    # A launcher's job composes its config without `own_hydra`.
    arguments = [re.sub(r"^(logger=\[.+), ?csv\b", r"\1", each) for each in arguments]
    return [f"++{each}" if any(re.match(p, each) for p in _OPEN) else each for each in arguments]


@contextmanager
def explaining_mistakes() -> Iterator[None]:
    """Turn Hydra's complaints into one message, with the nearest right name."""
    try:
        yield
    except HydraException as error:
        message, cause = f"Cannot read the options: {str(error).splitlines()[0]}", error.__cause__
        if re.match(r"hydra/\w+/(optuna|submitit)", str(getattr(error, "missing_cfg_file", ""))):
            message = f"This sweep needs plugins of Hydra. Run: {install_command('sweeps')}"
        elif listed := re.match(r"Ambiguous value for argument '\+*(.*?)=(.*)'", str(error)):
            name, values = listed.groups()
            as_list = shlex.quote(f"{name}=[{values}]")
            message = (
                f"{name} has several values. For a list, write {as_list}. "
                "To train once with each value, add -m."
            )
            if name in _ONE_CHOICE:
                remedy = _ONE_CHOICE[name].format(each=shlex.quote(f"{name}={values}"))
                message = f"{name} takes one choice. {remedy}"
        elif isinstance(error, MissingConfigException) and error.options:
            group, _, name = str(error.missing_cfg_file).partition("/")
            nested = (CONF / group).glob("*/*.yaml")  # which Hydra does not list
            choices = [*error.options, *(f"{path.parent.name}/{path.stem}" for path in nested)]
            message = f"There is no {group}={name}. {suggest(name, choices)}"
        elif isinstance(cause, OmegaConfBaseException) and "is not in struct" in str(cause):
            prefix = str(cause.full_key).removesuffix(str(cause.key))
            hint = suggest(str(cause.full_key), [prefix + key for key in cause.parent_node])
            message = f"There is no option {cause.full_key}. {hint}"
        raise UserError(message) from error


def quote_paths(
    arguments: Sequence[str], paths: Collection[str], sweep: bool = False, interpolate: bool = False
) -> list[str]:
    """Keep Hydra's grammar from reading anything into the values of the options in `paths`.

    The name of something that exists is taken as it is. In a sweep, other commas separate values.
    Unless `interpolate` is set, `${...}` is resolved only where it stands for a whole path, or for
    the folder with which one starts.
    """

    def quote(value: str) -> str:
        if is_literal(value):
            value = as_text(value)
        elif re.fullmatch(r"\[[^'\"]+\]", value) and all(map(_is_listed, value[1:-1].split(","))):
            return f"[{','.join(quote(each.strip()) for each in value[1:-1].split(','))}]"
        elif re.fullmatch(r"""null|\[.*\]|'.*'|".*\"""", value) or (interpolate and "${" in value):
            return value
        elif "${" in value:
            start = match[0] if (match := re.match(r"\$\{[^{}]*\}(?=[/:]|$)", value)) else ""
            value = start + as_text(value.removeprefix(start))
        elif sweep and "," in value:
            return ",".join(map(quote, value.split(",")))
        return QuotedString(value, Quote.single).with_quotes()

    pairs = (argument.partition("=") for argument in arguments)
    return [
        f"{name}={quote(value)}" if name in paths else name + mark + value
        for name, mark, value in pairs
    ]


def is_literal(value: str) -> bool:
    """Tell whether a value names what exists, or lies in an existing folder that has `${` in it."""
    folders = [str(folder) for folder in Path(value).parents if "${" in folder.name]
    return _exists(value) or any(map(_exists, folders))


def _is_listed(item: str) -> bool:
    return item.strip() == "null" or "://" in item or _exists(item.strip())


def _exists(value: str) -> bool:
    """Tell whether a value names a file or folder, perhaps with a key or hints."""
    return any(
        os.path.exists(os.path.expanduser(value[: end.start()]))
        for end in re.finditer("[:@]|$", value)
    )


def resolve(config: DictConfig) -> dict[str, Any]:
    """Resolve a config into plain dicts and lists, and refuse one that lacks a value."""
    try:
        if missing := sorted(OmegaConf.missing_keys(config)):
            raise UserError(f"Give {' and '.join(f'{name}=...' for name in missing)}; see --help.")
        return cast(dict[str, Any], OmegaConf.to_container(config, resolve=True))
    except OmegaConfBaseException as error:
        raise UserError(f"Cannot read the options: {str(error).splitlines()[0]}") from error
