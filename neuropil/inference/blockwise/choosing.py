"""Choosing the way of stitching blocks that suits a model, and the overlap that it needs."""

from typing import TypeGuard

import numpy as np

from neuropil.inference.blockwise.learned_joining import ByClassifier
from neuropil.inference.blockwise.overrides import check_hooks, own_decoding
from neuropil.inference.blockwise.region_joining import ByRegionGraph, BySupervoxels
from neuropil.models.dense import DenseModel
from neuropil.models.protocols import GivesAffinities, JudgesMerges, supports
from neuropil.models.segmenter import Segmenter
from neuropil.volumes import Shape
from neuropil.volumes.geometry import as_shape


def _has_graph(model: Segmenter) -> TypeGuard[DenseModel]:
    if not supports(model, GivesAffinities) or model.settings.sections:
        return False
    return model.settings.decoder in ("mean", "quantile", "multicut")


def graph_joining(
    model: Segmenter, room: Shape = (1, 1, 1), lowest: float | None = None
) -> BySupervoxels | None:
    """Give the stitching by the graph of the model's supervoxels, if it has one.

    If the model has its `own_decoding`, that is run too, and is refused where its segments differ.

    Args:
        model: its settings name the decoder and the threshold.
        room: how far links may be followed beyond a block, at the model's scale.
        lowest: if the graph is to be stored, the threshold down to which its merges are made.
    """
    if lowest is not None:
        check_hooks(model, "graph=", "segment")
    if supports(model, JudgesMerges):
        reach = as_shape(np.minimum(model.reach, room))
        return ByClassifier(model, reach, lowest, overridden=bool(own_decoding(model)))
    if _has_graph(model):
        return ByRegionGraph(model, lowest, overridden=bool(own_decoding(model)))
    return None


def usual_overlap(model: Segmenter, by_agreement: bool = False) -> Shape:
    """Return the default (z, y, x) overlap of blocks, in voxels at the model's scale.

    Stitching by region graph needs only enough for the watershed, and for the longest links.
    """
    isotropic = model.preprocessing.model_voxel_size.is_isotropic
    if by_agreement or not graph_joining(model):
        return (16, 16, 16) if isotropic else (2, 32, 32)
    reach = model.reach if supports(model, JudgesMerges) else (1, 1, 1)
    return as_shape(np.maximum((8, 8, 8) if isotropic else (1, 16, 16), reach))
