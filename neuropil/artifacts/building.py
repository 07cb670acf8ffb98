"""From plain configs to checked objects, and back."""

import inspect
import logging
import shlex
import typing
from collections.abc import Mapping
from typing import Any, TypeVar

from neuropil.datamodules.preprocessing import Preprocessing
from neuropil.errors import UserError, suggest
from neuropil.models.segmenter import Segmenter
from neuropil.options import check_names, parse, plain
from neuropil.parts import import_target

log = logging.getLogger(__name__)

T = TypeVar("T")

SECTIONS = ("architecture", "recipe", "settings")
"""The sections of a model's config. Each is a frozen dataclass."""


def build(config: Mapping[str, Any], base: type[T], name: str, **given: Any) -> T:
    """Make the subclass of `base` that `_target_` names, checking each of its arguments."""
    options = dict(config)
    return _checked_call(locate(options.pop("_target_", ""), base), options, name, given)


def _checked_call(
    target: type[T], options: Mapping[str, Any], name: str, given: Mapping[str, Any]
) -> T:
    hints = typing.get_type_hints(target.__init__, include_extras=True)
    check_names(options, list(inspect.signature(target).parameters), name)
    parsed = {key: parse(hints[key], value, f"{name}.{key}") for key, value in options.items()}
    return target(**parsed, **given)


def build_model(
    config: Mapping[str, Any],
    preprocessing: Preprocessing,
    name: str = "model",
    kind: type[Segmenter] | None = None,
) -> Segmenter:
    """Make a model and its earlier stages, all untrained. `kind` replaces the config's class."""
    options, given = dict(config), dict[str, Any](preprocessing=preprocessing)
    path = options.pop("_target_", "")
    target = kind or locate(path, Segmenter)
    if stage := options.pop("earlier", None):
        if isinstance(stage, Mapping):
            stage = build_model(stage, preprocessing, f"{name}.earlier")
        elif not isinstance(stage, Segmenter):
            raise UserError(f"{name}.earlier holds options. Give a checkpoint as earlier={stage}.")
        check_earlier(target, stage)
        given["earlier"] = stage
    elif (
        wanted := inspect.signature(target).parameters.get("earlier")
    ) and wanted.default is wanted.empty:
        raise UserError(f"This model builds on one that finds borders. Keep {name}.earlier.")
    for section in inspect.signature(target).parameters.keys() & SECTIONS:
        if inspect.signature(target).parameters[section].default is inspect.Parameter.empty:
            options.setdefault(section, {})
    return _checked_call(target, options, name, given)


def check_earlier(later: type[Segmenter], earlier: Segmenter) -> None:
    """Refuse an earlier stage that the annotations of the later one's constructor exclude."""
    if not isinstance(earlier, typing.get_type_hints(later.__init__).get("earlier", ())):
        raise UserError(
            f"The class {type(earlier).__name__} cannot be an earlier stage of {later.__name__}. "
            "Choose another model, or leave out earlier."
        )


def locate(path: str, base: type[T]) -> type[T]:
    """Import the subclass of `base` that a dotted name stands for."""
    target = import_target(path)
    if not (isinstance(target, type) and issubclass(target, base)):
        raise UserError(f"{path} is not a {base.__name__}.")
    return target


def withhold(model: Segmenter, files: Mapping[str, str], name: object) -> None:
    """Note the settings by which the checkpoint `name` names files, and which the model lacks."""
    printable = {k: v if v.isprintable() else ascii(v) for k, v in files.items()}
    given = " ".join(shlex.quote(f"{k}={v:.300}") for k, v in printable.items())
    none = " ".join(f"{option}=null" for option in files)
    log.warning("Without trust, the stored %s of %s is left out.", given, name)
    message = (
        f"{name} names a file or address, which is not opened unasked. To use it, add {given}. "
        f"To segment without it, add {none}."
    )
    vars(model)["withheld_settings"] = dict.fromkeys(files, message)


def apply_settings(model: Segmenter, options: Mapping[str, Any], also_known: list[str]) -> None:
    """Change the model's settings by a user's options.

    `also_known` are the command's other options, which are suggested for a mistyped one.
    """
    settings = plain(model.settings)
    for name in options:
        if name not in settings:
            hint = suggest(name, [*settings, *also_known])
            raise UserError(f"There is no option {name} for this checkpoint. {hint}")
    for name, message in vars(model).get("withheld_settings", {}).items():
        if name not in options and not settings.get(name):  # its segments would differ, unasked
            raise UserError(message)
    model.settings = parse(type(model.settings), _merged(settings, options))
    vars(model).pop("withheld_settings", None)


def _merged(stored: Any, given: Any) -> Any:
    if isinstance(stored, Mapping) and isinstance(given, Mapping):
        return {**stored, **{name: _merged(stored.get(name), given[name]) for name in given}}
    return given
