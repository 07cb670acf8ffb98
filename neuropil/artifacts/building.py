"""From plain configs to checked objects, and back."""

import dataclasses
import importlib
import inspect
import typing
from collections.abc import Mapping
from typing import Any, TypeVar

from pydantic import TypeAdapter, ValidationError

from neuropil.datamodules.preprocessing import Preprocessing
from neuropil.errors import UserError, suggest
from neuropil.models.segmenter import Segmenter

T = TypeVar("T")


def parse(kind: type[T], value: Any, name: str = "") -> T:
    """`value` as an instance of the annotation `kind`. `name` is the option that gave it."""
    if dataclasses.is_dataclass(kind) and isinstance(value, Mapping):
        _check_names(value, [field.name for field in dataclasses.fields(kind)], name)
    try:
        return TypeAdapter(kind).validate_python(value, extra="forbid")
    except ValidationError as error:
        first = error.errors()[0]
        path = [name, *(part for part in first["loc"] if str(part).isidentifier())]
        option = ".".join(str(part) for part in path if part and part != "str")
        raise UserError(f"{option}: {first['msg']}; got {first['input']!r}.") from error


def split(kind: type[T], config: Mapping[str, Any]) -> tuple[T, dict[str, Any]]:
    """The dataclass `kind`, and the options that it has no field for."""
    rest = dict(config)
    return parse(kind, {name: rest.pop(name) for name in inspect.signature(kind).parameters}), rest


def build(config: Mapping[str, Any], base: type[T], name: str, **given: Any) -> T:
    """Make the subclass of `base` that `_target_` names, checking each of its arguments."""
    options = dict(config)
    target = locate(options.pop("_target_", ""), base)
    hints = typing.get_type_hints(target.__init__)
    _check_names(options, list(inspect.signature(target).parameters), name)
    parsed = {key: parse(hints[key], value, f"{name}.{key}") for key, value in options.items()}
    return target(**parsed, **given)


def build_model(
    config: Mapping[str, Any], preprocessing: Preprocessing, name: str = "model"
) -> Segmenter:
    """A model and its earlier stages, all untrained."""
    options, given = dict(config), {}
    target = locate(options.get("_target_", ""), Segmenter)
    if stage := options.pop("earlier", None):
        if not isinstance(stage, Mapping):
            raise UserError(f"{name}.earlier holds options. Give a checkpoint as earlier={stage}.")
        given["earlier"] = build_model(stage, preprocessing, f"{name}.earlier")
        check_earlier(target, given["earlier"])
    elif (
        wanted := inspect.signature(target).parameters.get("earlier")
    ) and wanted.default is wanted.empty:
        raise UserError(f"This model builds on one that finds borders. Keep {name}.earlier.")
    return build(options, Segmenter, name, preprocessing=preprocessing, **given)


def check_earlier(later: type[Segmenter], earlier: Segmenter) -> None:
    """A model's constructor says in its annotations what it can build on."""
    if not isinstance(earlier, typing.get_type_hints(later.__init__).get("earlier", ())):
        raise UserError(
            f"The class {type(earlier).__name__} cannot be an earlier stage of {later.__name__}. "
            "Choose another model, or leave out earlier."
        )


def locate(path: str, base: type[T]) -> type[T]:
    module, _, name = path.rpartition(".")
    try:
        target = getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError) as error:
        raise UserError(f"Cannot import {path!r}: {error}. Is its package installed?") from error
    if not (isinstance(target, type) and issubclass(target, base)):
        raise UserError(f"{path} is not a {base.__name__}.")
    return target


def plain(value: Any) -> Any:
    """A dataclass as dicts, lists and scalars."""
    return TypeAdapter(type(value)).dump_python(value, mode="json")


def apply_settings(model: Segmenter, options: Mapping[str, Any], also_known: list[str]) -> None:
    """Change the model's settings by a user's options. A mistyped one may mean one `also_known`."""
    settings = plain(model.settings)
    for name in options:
        if name not in settings:
            hint = suggest(name, [*settings, *also_known])
            raise UserError(f"There is no option {name} for this checkpoint. {hint}")
    model.settings = parse(type(model.settings), _merged(settings, options))


def _merged(stored: Any, given: Any) -> Any:
    if isinstance(stored, Mapping) and isinstance(given, Mapping):
        return {**stored, **{name: _merged(stored.get(name), given[name]) for name in given}}
    return given


def _check_names(options: Mapping[str, Any], known: list[str], name: str) -> None:
    for key in options:
        if key not in known:
            option = f"{name}.{key}" if name else key
            raise UserError(f"There is no option {option}. {suggest(key, known)}")
