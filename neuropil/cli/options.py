"""Reading `option=value` arguments against a command's file in conf/."""

import re
from collections.abc import Collection, Sequence
from importlib import resources
from typing import Any, cast

import hydra
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from neuropil.errors import UserError


def read_options(command: str, arguments: Sequence[str], paths: Collection[str]) -> dict[str, Any]:
    """The command's defaults with the user's values. Unknown options are left to the caller."""
    defaults = resources.files("neuropil.conf").joinpath(f"{command}.yaml").read_text("utf-8")
    if {"-h", "--help"} & set(arguments):
        print(defaults, end="")
        raise SystemExit(0)
    for argument in arguments:
        if not re.match(r"\+*[\w.]+=", argument):
            raise UserError(f"Write {argument} as option=value. See neuropil {command} --help.")
    overrides = ["++" + argument.lstrip("+") for argument in quote_paths(arguments, paths)]
    try:
        with hydra.initialize_config_module("neuropil.conf", version_base="1.3"):
            return resolve(hydra.compose(command, overrides))
    except HydraException as error:
        raise UserError(f"Cannot read the options: {str(error).splitlines()[0]}") from error


def quote_paths(arguments: Sequence[str], paths: Collection[str]) -> list[str]:
    """Keep Hydra's grammar from reading anything into the values of the options in `paths`."""

    def quote(argument: str) -> str:
        name, _, value = argument.partition("=")
        if name not in paths or re.fullmatch(r"""null|\[.*\]|'.*'|".*"|.*\$\{.*""", value):
            return argument
        return f"{name}={QuotedString(value, Quote.single).with_quotes()}"

    return [quote(argument) for argument in arguments]


def resolve(config: DictConfig) -> dict[str, Any]:
    """The config as plain dicts and lists."""
    try:
        if missing := sorted(OmegaConf.missing_keys(config)):
            raise UserError(f"Give {' and '.join(f'{name}=...' for name in missing)}; see --help.")
        return cast(dict[str, Any], OmegaConf.to_container(config, resolve=True))
    except OmegaConfBaseException as error:
        raise UserError(f"Cannot read the options: {str(error).splitlines()[0]}") from error
