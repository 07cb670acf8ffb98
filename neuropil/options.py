"""Checking plain options against dataclasses. It needs no PyTorch, so mistakes show at once."""

import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any, Literal, TypeVar

from pydantic import TypeAdapter, ValidationError

from neuropil.errors import UserError, suggest

T = TypeVar("T")
Precision = Literal["auto", 32, "bf16", 16]


def parse(kind: type[T], value: Any, name: str = "") -> T:
    """Validate `value` and convert it to the type `kind`. `name` is its option, for errors."""
    if dataclasses.is_dataclass(kind) and isinstance(value, Mapping):
        check_names(value, [field.name for field in dataclasses.fields(kind)], name)
    try:
        return TypeAdapter(kind).validate_python(value, extra="forbid")
    except ValidationError as error:
        first = error.errors()[0]
        path = [name, *(part for part in first["loc"] if str(part).isidentifier())]
        option = ".".join(str(part) for part in path if part and part != "str")
        problem = first["msg"].removeprefix("Value error, ")
        raise UserError(f"{option}: {problem}; got {first['input']!r}.") from error


def split(kind: type[T], config: Mapping[str, Any]) -> tuple[T, dict[str, Any]]:
    """Parse the dataclass `kind` from a config, and return it with the options left over."""
    rest = dict(config)
    own = {name: rest.pop(name) for name in inspect.signature(kind).parameters if name in rest}
    return parse(kind, own), rest


def plain(value: Any) -> Any:
    """Convert a dataclass to dicts, lists and scalars."""
    return TypeAdapter(type(value)).dump_python(value, mode="json")


def check_names(options: Mapping[str, Any], known: list[str], name: str) -> None:
    """Refuse an option that is not `known`. `name` is the option that holds them all, if any."""
    for key in options:
        if key not in known:
            option = f"{name}.{key}" if name else key
            raise UserError(f"There is no option {option}. {suggest(key, known)}")
