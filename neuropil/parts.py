"""Parts that a config names by `_target_`: networks, losses, optimisers, callbacks and so on."""

import functools
import importlib
import inspect
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import PlainSerializer, PlainValidator

from neuropil.errors import UserError

T = TypeVar("T")

_OBJECT = "_object_"  # marks a part that was given as an object, whose arguments are unknown
_OWN = ("neuropil.models.", "neuropil.networks.", "neuropil.losses.")


class Untrusted(str):
    """A name that came from a checkpoint which was loaded without `trust`.

    `import_target` imports it only if it is a class that the `packages` define.
    """

    source: str
    packages: tuple[str, ...]

    @classmethod
    def of(cls, name: str, source: str, packages: tuple[str, ...]) -> "Untrusted":
        """Mark a name that the checkpoint `source` holds."""
        marked = cls(name)
        marked.source, marked.packages = source, packages
        return marked


def asked_for(file: str, option: str) -> str:
    """Give back the file or address that an option names, unless only a checkpoint asks for it."""
    if isinstance(file, Untrusted):
        raise UserError(
            f"{file.source} names {file!a} as {option}, which is not opened unasked. Give {option} "
            "yourself. If you trust the file, add trust=true."
        )
    return file


def class_path(kind: Any) -> str:
    """Give the dotted name by which a class or function is imported."""
    return f"{kind.__module__}.{kind.__qualname__}"


def part_config(part: Any) -> Any:
    """Describe a part as plain data. Of an object, only the class can be recorded."""
    if isinstance(part, Untrusted):
        return str(part)
    if part is None or isinstance(part, str | int | float):
        return part
    if isinstance(part, Mapping):
        return {name: _argument_config(value) for name, value in part.items()}
    if isinstance(part, functools.partial):
        positional = {"_args_": part.args} if part.args else {}
        return part_config({"_target_": class_path(part.func), **positional, **part.keywords})
    if inspect.isclass(part) or inspect.isfunction(part):
        return {"_target_": class_path(part)}
    return {"_target_": class_path(type(part)), _OBJECT: True}


def _argument_config(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return list(map(_argument_config, value))
    if isinstance(value, functools.partial) or inspect.isclass(value) or inspect.isfunction(value):
        return part_config(value) | {"_partial_": True}
    return part_config(value)


def _checked(part: Any) -> Any:
    named = isinstance(part, Mapping) and isinstance(part.get("_target_"), str)
    if not named and isinstance(part, Mapping | str | int | float | list):
        raise ValueError("give a class, as in {_target_: my_lab.Part, width: 8}")
    return part


Part = Annotated[Any, PlainValidator(_checked), PlainSerializer(part_config)]
"""A config with `_target_`. From Python also a class, a `functools.partial`, or an object."""


def targets_in(config: Any) -> Iterator[str]:
    """Yield every `_target_` of a nested config."""
    if isinstance(config, Mapping):
        if "_target_" in config:
            yield target if isinstance(target := config["_target_"], str) else str(target)
        config = [each for _, each in config.items()]
    for each in config if isinstance(config, list | tuple) else ():
        yield from targets_in(each)


def import_target(path: str) -> Any:
    """Import what a dotted name stands for. Every `_target_` is imported here, and nowhere else."""
    if isinstance(path, Untrusted) and not is_class_of(str(path), _buildable(), path.packages):
        raise distrust(path, path.source)
    module, _, name = path.rpartition(".")
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        advice, top = "Is its package installed?", path.partition(".")[0]
        missing = isinstance(error, ModuleNotFoundError) and error.name == top
        if missing and (Path(f"{top}.py").is_file() or Path(top, "__init__.py").is_file()):
            advice = "To import it from this folder, run: export PYTHONPATH=."
        raise UserError(f"Cannot import {path!r}: {error}. {advice}") from error


def _buildable() -> tuple[type, ...]:
    from torch import nn, optim

    return nn.Module, optim.Optimizer, optim.lr_scheduler.LRScheduler


def is_class_of(path: str, base: type | tuple[type, ...], packages: tuple[str, ...] = _OWN) -> bool:
    """Tell whether `path` is a subclass of `base` that these packages define, not just import.

    Nothing outside of the packages is imported.
    """
    names = path.split(".")  # an import recurses for each
    if not (path.startswith(packages) and len(names) <= 8 and all(map(str.isidentifier, names))):
        return False
    kind = import_target(path)
    return (
        inspect.isclass(kind) and issubclass(kind, base) and class_path(kind).startswith(packages)
    )


def distrust(path: str, source: object) -> UserError:
    """Make the error for a class that `source` names and that needs `trust`."""
    return UserError(
        f"{source} needs {ascii(path)[1:-1]:.200}, which is not one of neuropil's own models or "
        "networks. Importing it runs its code. If you trust the file, add trust=true."
    )


def build_part(part: Any, base: type[T], option: str, *arguments: Any, **defaults: Any) -> T:
    """Make the object that a part describes.

    Args:
        part: see `Part`. Its arguments may be parts too, with Hydra's `_partial_` and `_args_`.
        base: the class that the result must have.
        option: the name under which the user gave the part, for messages.
        arguments: the first positional arguments.
        defaults: keyword arguments, each used if the target names it and the part does not give it.
    """
    made = factory = _factory(part, option) if isinstance(part, Mapping) else part
    if isinstance(factory, functools.partial) or inspect.isclass(factory):
        factory = functools.partial(factory)
        wanted = _takes(factory) - factory.keywords.keys()
        filled = {name: value for name, value in defaults.items() if name in wanted}
        made = _call(factory, option, *arguments, **filled)
    if not isinstance(made, base):
        raise UserError(f"{option} must be a {base.__name__}, not a {type(made).__name__}.")
    return made


def _takes(factory: functools.partial) -> set[str]:
    """Name the arguments of a factory. A network with `**options` takes its channels too."""
    arguments, constructor = arguments_of(factory), getattr(factory.func, "__init__", None)
    passes_on = any(each.kind is each.VAR_KEYWORD for each in arguments.values())
    if passes_on and not getattr(constructor, "__module__", "torch.").startswith("torch."):
        return {*arguments, "in_channels", "out_channels"}
    return set(arguments)


def arguments_of(factory: Any) -> Mapping[str, inspect.Parameter]:
    """Give the named arguments of a callable, or none if Python cannot tell."""
    try:
        return inspect.signature(factory).parameters
    except (TypeError, ValueError):
        return {}


def build_arguments(value: Any, option: str) -> Any:
    """Build each part within a nested config, and leave the rest as it is."""
    if isinstance(value, Mapping) and "_target_" in value:
        factory = _factory(value, option)
        return factory if value.get("_partial_") else _call(factory, option)
    if isinstance(value, Mapping):
        return {name: build_arguments(each, f"{option}.{name}") for name, each in value.items()}
    return [build_arguments(each, option) for each in value] if isinstance(value, list) else value


def _factory(config: Mapping[str, Any], option: str) -> functools.partial:
    path = config.get("_target_")
    if not isinstance(path, str):
        raise UserError(f"{option} names no class. Give one, as in {{_target_: my_lab.Part}}.")
    if config.get(_OBJECT):
        name = option.rpartition(".")[2]
        raise UserError(
            f"{option} was a {path} object, which no config can make again. Give its class or a "
            f"functools.partial, or open the checkpoint by load_from_checkpoint(path, {name}=...)."
        )
    if not callable(target := import_target(path)):
        raise UserError(f"{option}: {path} is no class or function.")
    own = {k: v for k, v in config.items() if k not in ("_target_", "_partial_", "_convert_")}
    options = build_arguments(own, option)
    return functools.partial(target, *options.pop("_args_", ()), **options)


def _call(factory: functools.partial, option: str, *arguments: Any, **options: Any) -> Any:
    try:
        return factory(*arguments, **options)
    except UserError:
        raise
    except Exception as error:  # a user's class may refuse its arguments in any way
        name = getattr(factory.func, "__name__", "it")
        raise UserError(f"{option}: cannot make {name}: {error}") from error
