"""Checkpoints: one file from which a model is rebuilt. docs/formats.md has the layout."""

import io
import itertools
import os
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, NotRequired, cast

import numpy as np
import pytorch_lightning
import torch
from pydantic import AfterValidator, TypeAdapter, ValidationError
from typing_extensions import TypedDict

import neuropil
from neuropil.artifacts import untrusted
from neuropil.artifacts.building import SECTIONS, build_model, withhold
from neuropil.artifacts.untrusted import Trust
from neuropil.datamodules.preprocessing import Preprocessing
from neuropil.errors import UserError
from neuropil.models.dense import DenseModel
from neuropil.models.protocols import GivesAffinities, supports
from neuropil.models.segmenter import Segmenter
from neuropil.options import parse, plain
from neuropil.parts import Untrusted, class_path, import_target, targets_in
from neuropil.volumes.atomic import atomic
from neuropil.weights import find_checkpoint
from neuropil.weights.tensors import not_finite, read_data

CHECKPOINT_FORMAT = 2

_LEARNED = ("weight", "bias", "running_mean", "running_var")


def _only_plain(value: Any) -> Any:
    """Refuse tensors and bytes in a config. Pydantic would take bytes for the name of a file."""
    if isinstance(value, dict | list | tuple):
        for each in value.items() if isinstance(value, dict) else value:
            _only_plain(each)
    elif not isinstance(value, str | int | float | None):
        raise ValueError("no plain value")
    return value


_Section = Annotated[dict[str, Any], AfterValidator(_only_plain)]


class _Stage(TypedDict):
    _target_: str
    architecture: _Section
    recipe: _Section
    settings: _Section
    earlier: NotRequired["_Stage | None"]


class _Header(TypedDict):
    format: int
    model: _Stage
    preprocessing: _Section
    config: NotRequired[dict[Any, Any]]


class _Layout(TypedDict):
    neuropil: _Header
    state_dict: dict[str, Any]
    global_step: NotRequired[int]
    optimizer_states: NotRequired[list[dict[str, Any]]]


_LAYOUT = TypeAdapter(_Layout)


def describe(model: Segmenter, config: Mapping[str, Any]) -> dict[str, Any]:
    """Build the `neuropil` entry of a checkpoint. `config` is stored only for the record."""
    return {
        "format": CHECKPOINT_FORMAT,
        "version": neuropil.__version__,
        "model": _stage(model),
        "preprocessing": plain(model.preprocessing),
        "config": dict(config),
    }


def _stage(model: Segmenter) -> dict[str, Any]:
    parts = {name: plain(getattr(model, name)) for name in SECTIONS}
    earlier = {"earlier": _stage(model.earlier)} if model.earlier else {}
    return {"_target_": class_path(type(model)), **parts, **earlier}


def save_model(model: Segmenter, path: Path, config: Mapping[str, Any], step: int = 0) -> None:
    """Write a checkpoint of the model's config and weights, without the optimiser's state."""
    weights = {name: tensor.cpu() for name, tensor in model.state_dict().items()}
    checkpoint = {"neuropil": describe(model, config), "state_dict": weights, "global_step": step}
    write_checkpoint(
        checkpoint | {"pytorch-lightning_version": pytorch_lightning.__version__}, path
    )


def as_plain_data(value: Any) -> Any:
    """Turn the NumPy values and paths in nested containers into what a safe load accepts."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if type(value) is dict:
        return {as_plain_data(key): as_plain_data(each) for key, each in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(as_plain_data, value))
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def write_checkpoint(checkpoint: Mapping[str, Any], path: Path) -> None:
    """Write a checkpoint's contents, so that the file appears whole or not at all."""
    check_storable(checkpoint)
    torch.save(checkpoint, data := io.BytesIO())  # it would hide a full disk behind its own error
    with atomic(path) as draft:
        draft.write_bytes(data.getbuffer())


def check_storable(checkpoint: Mapping[str, Any]) -> None:
    """Refuse to store weights, settings or an optimiser's state that are NaN or infinite."""
    remedy = "Check that option."
    if not (flaw := next(_flaws_of_header(checkpoint), None)):
        remedy = (
            "Training has diverged. Lower model.recipe.learning_rate, or set trainer.precision=32."
        )
        states = [each.get("state") for each in checkpoint.get("optimizer_states", ())]
        flaws = itertools.chain(_flaws_of_weights(checkpoint), not_finite(states, "optimizer"))
        flaw = next(flaws, None)
    if flaw:
        raise UserError(f"No checkpoint is written, since {flaw[0]} is {flaw[1]}. {remedy}")


def _flaws_of_header(checkpoint: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Yield the options that are not finite. A user's own class may have a use for infinity."""
    header = checkpoint.get("neuropil", {})
    yield from not_finite(header.get("preprocessing"), "preprocessing")
    stage = header.get("model")
    while stage:
        is_ours = _is_ours(stage)
        for section in SECTIONS:
            for option, value in stage.get(section, {}).items():
                needs_finite = is_ours and not any(targets_in(value))
                flaws = not_finite(value, f"{section}.{option}")
                yield from (flaw for flaw in flaws if needs_finite or flaw[1] == "NaN")
        stage = stage.get("earlier")


def _flaws_of_weights(checkpoint: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Yield the weights that are not finite.

    A tree may split at infinity, and a user's own module may keep it in a buffer, as in a mask.
    """
    is_ours = _is_ours(checkpoint.get("neuropil", {}).get("model"))
    for name, kind in not_finite(checkpoint.get("state_dict")):
        is_fixed = not (is_ours and "training_loss." not in name) and not name.endswith(_LEARNED)
        if kind == "NaN" or not (is_fixed or name.endswith("forest.levels")):
            yield name, kind


def _is_ours(stage: Mapping[str, Any] | None) -> bool:
    return all(each.startswith("neuropil.") for each in _built_classes(stage))


def _built_classes(stage: Mapping[str, Any] | None) -> Iterator[str]:
    """Yield the classes that loading a model builds: those of its stages and their networks."""
    if stage:
        yield from targets_in({k: stage[k] for k in ("_target_", "architecture") if k in stage})
        yield from _built_classes(stage.get("earlier"))


def read_checkpoint(name: "str | os.PathLike[str]") -> dict[str, Any]:
    """Read the contents of a checkpoint, or of shipped weights. No code in it is ever run."""
    checkpoint = read_data(path := find_checkpoint(name))
    header = checkpoint.get("neuropil") if type(checkpoint) is dict else None
    version = header.get("format") if type(header) is dict else None
    if type(version) is int and version > CHECKPOINT_FORMAT:
        raise UserError(
            f"{path} has format {version}, and this neuropil reads up to {CHECKPOINT_FORMAT}. "
            "Upgrade neuropil."
        )
    try:
        _LAYOUT.validate_python(checkpoint, strict=True)
    except ValidationError as error:
        raise UserError(f"{path} is damaged, or is no neuropil checkpoint.") from error
    for option, kind in itertools.chain(
        _flaws_of_header(checkpoint), _flaws_of_weights(checkpoint)
    ):
        raise UserError(
            f"{path} cannot be used, since its {option!a:.200} is {kind}. Its training has "
            "diverged, or the file is damaged. Take an earlier checkpoint, or train again."
        )
    return checkpoint


def load_model(name: "str | os.PathLike[str]", trust: Trust = False) -> Segmenter:
    """Rebuild a model, on the CPU. Classes outside neuropil are imported only with `trust`."""
    return model_from(read_checkpoint(name), name, trust)


def model_from(
    checkpoint: Mapping[str, Any],
    name: "str | os.PathLike[str]",
    trust: Trust,
    change: Callable[[dict[str, Any]], dict[str, Any]] = dict,
    kind: type[Segmenter] | None = None,
    strict: bool = True,
) -> Segmenter:
    """Rebuild the model in a checkpoint's contents.

    `change` edits its config first, and `kind` replaces its class. What those two bring is trusted.
    """
    header, weights = checkpoint["neuropil"], checkpoint["state_dict"]
    stored = untrusted.guarded(header["model"], name, trust)
    config = change(stored)
    given = [k for k, v in stored["architecture"].items() if config["architecture"][k] is not v]
    scale = stored_preprocessing(checkpoint, name, trust)
    check_stored(
        stored, scale, weights, name=name, trust=trust, kind=kind, given=given, strict=strict
    )
    model = build_model(config, scale, kind=kind)
    load_weights(model, weights, name, strict)
    untrusted.mark_files(model, config)
    files = untrusted.withheld(header["model"], trust)
    if files := {k: v for k, v in files.items() if k not in config["settings"]}:
        withhold(model, files, name)
    return model.eval()


def stored_preprocessing(
    checkpoint: Mapping[str, Any], name: object, trust: Trust
) -> Preprocessing:
    """Give the preprocessing in a checkpoint's contents, checked unless it is trusted."""
    try:
        scale = parse(Preprocessing, checkpoint["neuropil"]["preprocessing"], "preprocessing")
    except UserError as error:
        raise UserError(f"{name} is damaged: {error}") from error
    if not untrusted.is_trusted(trust):
        untrusted.check_scale(scale, name)
    return scale


def check_stored(
    stored: Mapping[str, Any],
    scale: Preprocessing,
    weights: Mapping[str, Any],
    *,
    name: object,
    trust: Trust,
    kind: type[Segmenter] | None = None,
    given: Collection[str] = (),
    strict: bool = True,
) -> None:
    """Refuse a `guarded` config before any memory is spent on it, unless it is trusted.

    The user's class `kind` replaces its own, and so do the architecture's options that are `given`.
    """
    if untrusted.is_trusted(trust):
        return
    kept = {
        **stored,
        "architecture": {k: v for k, v in stored["architecture"].items() if k not in given},
    }
    _check_classes({k: v for k, v in kept.items() if not (kind and k == "_target_")})
    untrusted.check_limits(kept, name, kind)
    if kind and kind.__module__.startswith("neuropil."):
        stored = {**stored, "_target_": class_path(kind)}
    if _is_ours(stored) and "network" not in given:  # other code need not run on the meta device
        untrusted.check_shapes(stored, scale, weights, name, strict)


def load_weights(
    model: Segmenter, weights: Mapping[str, Any], name: object, strict: bool = True
) -> None:
    """Load the weights of the checkpoint `name`, and explain it if they do not fit the model."""
    try:
        model.load_state_dict(weights, strict)
    except RuntimeError as error:
        cause = ascii(str(error).splitlines()[:2][-1].strip())[1:-1][:200]
        raise UserError(f"The weights in {name} do not fit its network's code: {cause}") from error
    except UserError as error:
        raise UserError(f"{name} is damaged: {error}") from error


def load_cues(name: str, trust: Trust = False) -> DenseModel:
    """Load a checkpoint, and return its last stage that predicts boundaries or affinities."""
    return dense_stage(load_model(name, trust), f"cues={name}")


def dense_stage(model: Segmenter, name: str) -> DenseModel:
    """Return the model's last stage that predicts boundaries or affinities."""
    if supports(model, GivesAffinities):
        return cast(DenseModel, model)
    if model.earlier is None:
        raise UserError(f"{name} predicts no boundaries. Give a U-Net or a boundary net.")
    return dense_stage(model.earlier, name)


def classes_in(stage: Mapping[str, Any] | None) -> list[str]:
    """List the classes that a model's config names for itself and for its earlier stages."""
    return [stage["_target_"], *classes_in(stage.get("earlier"))] if stage else []


def check_trust(
    name: "str | os.PathLike[str]", stage: Mapping[str, Any] | None, trust: Trust
) -> None:
    """Refuse a model or a network that is not neuropil's own, before anything is imported."""
    if stage:
        _check_classes(untrusted.guarded(stage, name, trust))


def _check_classes(stage: Mapping[str, Any]) -> None:
    """Check early, and also what a user's own model would build by other means than ours."""
    for target in _built_classes(stage):
        if isinstance(target, Untrusted):
            import_target(target)
