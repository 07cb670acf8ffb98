"""Reading `option=value` arguments against a command's file in conf/."""

import re
from collections.abc import Collection, Sequence
from typing import Any

from neuropil.conf.composing import CONF, compose, quote_paths, resolve
from neuropil.errors import UserError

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
