"""The options in an inference request, a protobuf text file (.pbtxt)."""

import ast
import json
import logging
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from neuropil.annotations.text import read_text
from neuropil.errors import UserError

log = logging.getLogger(__name__)

_TOKEN = re.compile(r"""#.*|"(?:\\.|[^"\\\n])*"?|'(?:\\.|[^'\\\n])*'?|[\w.+-]+|[^\s:,;]""")
_RENAMED = {
    "image_mean": "mean",
    "image_stddev": "std",
    "init_activation": "seed_value",
    "pad_value": "pad_value",
    "move_threshold": "move_threshold",
    "segment_threshold": "segment_threshold",
    "min_segment_size": "min_voxels",
}
_NOT_FOLLOWED = (
    "movement_policy_args",
    "masks",
    "seed_masks",
    "shift_mask",
    "reference_histogram",
    "seed_policy_args",
)
_FOLLOWED = {"seed_policy": "PolicyPeaks", "movement_policy_name": "FaceMaxMovementPolicy"}


def read_request(path: Path) -> dict[str, Any]:
    """Read the options that a request sets, under neuropil's names and in (z, y, x) order."""
    tokens = (token for token in _TOKEN.findall(read_text(path)) if not token.startswith("#"))
    try:
        request = _message(tokens, end=None)
        options = _options(request | request.get("inference_options", {}))
    except (ValueError, SyntaxError, TypeError, AttributeError, RecursionError) as error:
        raise UserError(f"{path} is no inference request of google/ffn: {error}.") from error
    if not options:
        raise UserError(f"{path} sets none of the options of an inference request.")
    ignored = [name for name in _NOT_FOLLOWED if name in request]
    ignored += [
        name
        for name, usual in _FOLLOWED.items()
        if not str(request.get(name, usual)).endswith(usual)
    ]
    if ignored:
        log.warning("%s sets %s, which neuropil does not follow.", path, " and ".join(ignored))
    return options


def _options(fields: dict[str, Any]) -> dict[str, Any]:
    options = {ours: float(fields[theirs]) for theirs, ours in _RENAMED.items() if theirs in fields}
    others: dict[str, Any] = {}
    if "min_boundary_dist" in fields:
        others["seed_clearance"] = [int(fields["min_boundary_dist"].get(axis, 0)) for axis in "zyx"]
    if "disco_seed_threshold" in fields:
        share = float(fields["disco_seed_threshold"])
        others |= {"split_bias": share >= 0, "split_bias_share": max(share, 0)}
    model = json.loads(fields.get("model_args", "{}"))
    for theirs, ours in {"fov_size": "fov", "deltas": "deltas"}.items():
        if theirs in model:
            others[ours] = model[theirs][::-1]
    return options | others


def _message(tokens: Iterator[str], end: str | None) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    name = ""
    for token in tokens:
        if token == end:
            return fields
        if token[0] in "\"'" and isinstance(fields.get(name), str):
            fields[name] += ast.literal_eval(token)  # strings in a row are one string
            continue
        name, value = token, next(tokens, "")
        if not (name.isidentifier() and value):
            raise ValueError(f"unexpected {name}")
        if value in "{<":
            fields[name] = _message(tokens, "}" if value == "{" else ">")
        elif value == "[":
            fields[name] = list(iter(lambda: next(tokens, "]"), "]"))
        else:
            fields[name] = ast.literal_eval(value) if value[0] in "\"'" else value
    if end:
        raise ValueError(f"a {end} is missing")
    return fields
