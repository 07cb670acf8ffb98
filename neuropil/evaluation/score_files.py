"""The JSON files that hold scores. docs/formats.md has their layout."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from neuropil.metrics import Conventions
from neuropil.volumes.limits import check_memory

SCORES_FORMAT = 1

_PARSED_BYTES = 30  # for each byte of JSON, at worst


def as_json(scores: Mapping[str, Any], conventions: Conventions) -> str:
    """Return the text of a scores file. JSON has no NaN, so an undefined score is null."""
    document = {**scores, "conventions": conventions.describe(scores), "format": SCORES_FORMAT}
    defined = json.loads(json.dumps(document), parse_constant=lambda _: None)
    return json.dumps(defined, indent=2) + "\n"


def read_scores(path: Path) -> dict[str, Any]:
    """Read a scores file, with NaN for each top-level score that is null."""
    check_memory(f"Reading {path}", _PARSED_BYTES * path.stat().st_size, "It is no file of scores.")
    stored = json.loads(path.read_bytes())
    return {name: math.nan if value is None else value for name, value in stored.items()}


def printable(text: str) -> str:
    """Escape the characters of a stranger's text that a terminal would take as commands."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)
