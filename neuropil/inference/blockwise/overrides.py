"""What a model's class overrides, so that no path which goes round a hook skips it in silence."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from neuropil.errors import UserError
from neuropil.inference.blockwise.joining import cropped
from neuropil.models.dense import DenseModel, DenseSettings
from neuropil.models.protocols import GivesAffinities, JudgesMerges, supports
from neuropil.models.segmenter import Block, Segmenter
from neuropil.volumes import Box

_INSTEAD = {
    "segment": "segment_block",
    "read_block": "read_model_block",
    "restore_labels": "segment_block",
}


def overrides(model: object, name: str, base: type = Segmenter) -> bool:
    """Tell whether a model's method is another than that of the class `base`."""
    return getattr(getattr(model, name), "__func__", None) is not getattr(base, name)


def check_hooks(model: Segmenter, way: str, *skipped: str) -> None:
    """Refuse a model that overrides a method which this `way` of segmenting never calls."""
    for name in skipped:
        if overrides(model, name):
            raise UserError(
                f"{type(model).__name__} overrides {name}, which {way} would skip. Move that code "
                f"to {_INSTEAD[name]}, or else use engine=memory without graph=."
            )


def _graph_class(model: Segmenter) -> Any:
    """Find the class whose `segment_block` gives the same segments as the model's graph."""
    if not supports(model, JudgesMerges):
        return DenseModel
    judges = (each for each in type(model).__mro__ if "decide_merges" in vars(each))
    return next((each for each in judges if issubclass(each, Segmenter)), type(model))


def own_decoding(model: Segmenter) -> str | None:
    """Name the method, if any, by which a model with a graph may get other segments than it."""
    if overrides(model, "segment_block", _graph_class(model)):
        return "segment_block"
    decodes = supports(model, GivesAffinities) and not supports(model, JudgesMerges)
    return (
        "settings.decode"
        if decodes and overrides(model.settings, "decode", DenseSettings)
        else None
    )


def own_maps(model: Segmenter, block: Block, own: Box) -> Mapping[str, np.ndarray]:
    """Give the maps of a model's `own_decoding`. Refuses one that also changes the segments."""
    with model.remembering({}):  # so that the network runs once for both
        result = model.segment_block(block)
        if supports(model, JudgesMerges):
            expected = _graph_class(model).segment_block(model, block).labels
        else:
            expected = DenseSettings.decode(model.settings, cast(Any, model).affinities(block))
    if not np.array_equal(result.labels, expected):
        raise UserError(
            f"{type(model).__name__} has its own {own_decoding(model)}, whose segments are not "
            "those of the supervoxel graph. Start anew without graph=."
        )
    return {name: cropped(values, own) for name, values in result.maps.items()}
