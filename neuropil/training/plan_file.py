"""Writing a planned run as an experiment config."""

import json
from collections.abc import Mapping
from typing import Any

import psutil
import yaml

from neuropil.conf.own_configs import as_text
from neuropil.datamodules.preprocessing import Preprocessing
from neuropil.datamodules.stacks import Stack
from neuropil.options import plain
from neuropil.volumes.location import Location
from neuropil.weights import SHIPPED, find_checkpoint


def data_section(
    stack: Stack,
    sources: Mapping[str, str | None],
    scale: Preprocessing,
    share: float,
    side: int | None,
) -> dict[str, Any]:
    """Give the options of `data=custom`, with names that hold in any folder."""
    names = {k: text and str(Location.parse(text).absolute()) for k, text in sources.items()}
    augmentation = {"warp": 0.8, "missing": 0.02, "blur": 0.05}
    return names | {
        "voxel_size": list(stack.voxel_size),
        "ids": "profiles" if stack.profiles else "objects",
        "downscale": scale.downscale,
        "resampling": [float(factor) for factor in scale.resampling],
        "validation_share": share,
        "validation_side": side,
        "memory_gb": max(1, round(psutil.virtual_memory().total / 4e9)),
        **({"augmentation": augmentation} if stack.profiles else {}),
    }


def checkpoint_name(init: str) -> str:
    """Give the name of shipped weights, or else an absolute path."""
    path = find_checkpoint(init)
    return init if path.parent == SHIPPED else str(path.resolve())


def tuned_settings(settings: Any, defaults: Mapping[str, Any]) -> dict[str, Any]:
    """Give the settings of a checkpoint wherever a config would give others."""
    own, usual = (json.loads(json.dumps(plain(each))) for each in (settings, type(settings)()))
    return {k: v for k, v in own.items() if v != defaults.get(k, usual[k])}


def experiment_text(experiment: Mapping[str, Any], summary: list[str]) -> str:
    """Write an experiment as YAML, below its summary as comments."""

    class Dumper(yaml.SafeDumper):
        """Writes each list of numbers on one line, and keeps `${` from being interpolated."""

    def sequence(dumper: Dumper, items: list) -> yaml.Node:
        flat = not any(isinstance(each, dict) for each in items)
        return dumper.represent_sequence("tag:yaml.org,2002:seq", items, flow_style=flat)

    Dumper.add_representer(list, sequence)
    Dumper.add_representer(str, lambda d, text: d.represent_str(as_text(text)))
    head = ["@package _global_", "Edit this, then run: neuropil train experiment=THIS_FILE", ""]
    comments = [" ".join(["#", *line.split()]) + "\n" for line in [*head, *summary]]
    body = yaml.dump(dict(experiment), None, Dumper, sort_keys=False, allow_unicode=True, width=999)
    return "".join(comments) + body
