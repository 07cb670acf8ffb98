"""What a model's own methods do with configs and checkpoints: create, open and describe."""

import dataclasses
import os
import typing
from collections.abc import Mapping, Sequence
from typing import Any, Literal

from neuropil.artifacts.building import SECTIONS, build_model
from neuropil.artifacts.checkpoints import (
    as_plain_data,
    check_storable,
    describe,
    model_from,
    read_checkpoint,
)
from neuropil.conf.composing import read_group
from neuropil.datamodules.preprocessing import Preprocessing
from neuropil.errors import UserError, suggest
from neuropil.models.protocols import Pretrained, WarmStarts, supports
from neuropil.models.segmenter import Segmenter
from neuropil.networks.copying import deep_copy
from neuropil.options import parse
from neuropil.parts import class_path


def create_model(kind: Any, voxel_size: Sequence[float], options: Mapping[str, Any]) -> Any:
    """Do the work of `Segmenter.create`."""
    options = dict(options)
    earlier, name = options.pop("earlier", None), kind.config_name
    if name and "{}" in name:
        designs = typing.get_args(typing.get_type_hints(_sections(kind)["architecture"])["design"])
        name = name.format(parse(Literal[*designs], options.get("design", designs[0]), "design"))  # type: ignore[arg-type]
    config = read_group("model", name) if name else {}
    scale = dataclasses.asdict(earlier.preprocessing) if earlier else {}
    own = ("downscale", "resampling", "mean", "std")
    scale |= {key: options.pop(key) for key in own if key in options}
    preprocessing = parse(Preprocessing, scale | {"voxel_size": list(voxel_size)})
    if earlier:
        earlier = deep_copy(earlier)  # it will be frozen
        earlier.preprocessing = preprocessing
    elif config.get("earlier"):
        raise UserError(
            f"A {kind.__name__} builds on a trained model. Give one, as in "
            'earlier=api.load("snemi3d-unet").'
        )
    model = build_model(
        _with(config, kind, options) | {"earlier": earlier}, preprocessing, kind=kind
    )
    if supports(model, Pretrained):
        model.initialise()
    if earlier and supports(model, WarmStarts):
        model.start_from_earlier()
    return model


def open_model(
    kind: Any, path: str | os.PathLike[str], trust: bool, options: Mapping[str, Any], strict: bool
) -> Any:
    """Do the work of `Segmenter.load_from_checkpoint`."""
    checkpoint = read_checkpoint(path)
    stored = checkpoint["neuropil"]["model"]["_target_"]
    related = {class_path(each) for each in kind.__mro__ if issubclass(each, Segmenter)}
    if stored in related:  # a subclass opens its base's checkpoints too
        return model_from(checkpoint, path, trust, lambda c: _with(c, kind, options), kind, strict)
    model = model_from(checkpoint, path, trust, strict=strict)
    if not isinstance(model, kind):
        raise UserError(
            f"{path} holds a {type(model).__name__}, not a {kind.__name__}. Use api.load."
        )
    return open_model(type(model), path, trust, options, strict) if options else model


def add_header(model: Any, checkpoint: dict[str, Any]) -> None:
    """Describe the model in a checkpoint that Lightning is about to write."""
    checkpoint.setdefault("neuropil", describe(model, {}))
    checkpoint.update(as_plain_data(checkpoint))
    check_storable(checkpoint)


def _sections(kind: Any) -> dict[str, Any]:
    return typing.get_type_hints(kind.__init__)


def _with(config: Mapping[str, Any], kind: type, options: Mapping[str, Any]) -> dict[str, Any]:
    """Put each option into the first section of the config that has a field of its name."""
    hints = _sections(kind)
    homes = {f.name: part for part in reversed(SECTIONS) for f in dataclasses.fields(hints[part])}
    result = dict(config)
    for name, value in options.items():
        if name not in homes:
            raise UserError(f"A {kind.__name__} has no option {name}. {suggest(name, homes)}")
        result[homes[name]] = {**result.get(homes[name], {}), name: value}
    return result
