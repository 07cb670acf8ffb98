"""Reading `option=value` arguments against a command's file in conf/."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import yaml

from neuropil.conf.composing import CONF, compose, quote_paths, resolve
from neuropil.errors import UserError, suggest
from neuropil.weights import find_checkpoint

_TEXT = r"[\w.]+=((?![\[{]).*[^a-zA-Z0-9_.+-]|[\[{].*[a-zA-Z]$)"


def read_options(command: str, arguments: Sequence[str], paths: Collection[str]) -> dict[str, Any]:
    """Return a command's defaults, overridden by its `option=value` arguments.

    `paths` are the options whose values are taken as text. Unknown options are left to the caller.
    """
    defaults = (CONF / f"{command}.yaml").read_text("utf-8")
    if {"-h", "--help"} & set(arguments):
        print(defaults, end="")
        raise SystemExit(0)
    for argument in arguments:
        if not re.match(r"\+*[\w.]+=", argument):
            raise UserError(f"Write {argument} as option=value; see --help.")
    # A model's own options may be paths too, and only a list or a dict needs Hydra's grammar.
    paths = [*paths, *(a.partition("=")[0] for a in arguments if re.match(_TEXT, a))]
    groups = tuple(f"{name}=" for name in re.findall(r"^  - (\w+):", defaults, re.MULTILINE))
    words = [argument.lstrip("+") for argument in quote_paths(arguments, paths)]
    overrides = [word if word.startswith(groups) else f"++{word}" for word in words]
    return resolve(compose(command, overrides))


def check_option_names(command: str, options: Mapping[str, Any]) -> None:
    """Refuse an option that the command's file in conf/ lacks."""
    known = yaml.safe_load((CONF / f"{command}.yaml").read_text("utf-8"))
    if wrong := [name for name in options if name not in known]:
        raise UserError(f"There is no option {wrong[0]}. {suggest(wrong[0], known)}")


def check_volumes(options: Mapping[str, Any], names: Collection[str]) -> None:
    """Refuse a volume that does not exist, among the options of these names.

    It opens none but the supervoxels of a graph, whose tables tell if chunks have been lost.
    """
    from neuropil.volumes.location import Location  # late, so that --help need not wait for NumPy

    for given in map(options.get, names):
        for source in given if isinstance(given, list) else [given]:
            if not (source and isinstance(source, str)):
                continue
            if "supervoxels.zarr" in Location.parse(source).existing_path().resolve().parts:
                from neuropil.graphs.stored import check_if_supervoxels

                check_if_supervoxels(source)


def check_checkpoints(options: Mapping[str, Any], names: Collection[str]) -> None:
    """Refuse a checkpoint that does not exist, among the options of these names."""
    for name in filter(None, map(options.get, names)):
        find_checkpoint(str(name))
