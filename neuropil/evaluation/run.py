"""Scoring a stored segmentation against the truth.

What only some options need is imported late, so that plain scores wait for none of it.
"""

import logging
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np

from neuropil.annotations.points import ids_at
from neuropil.annotations.skeletons import SkeletonUnit, read_skeletons, skeletonise
from neuropil.annotations.synapses import read_terminals
from neuropil.errors import UserError
from neuropil.evaluation.score_files import as_json
from neuropil.metrics import Conventions
from neuropil.metrics.blocks import score_volume, scored_blocks
from neuropil.metrics.nri import nri
from neuropil.volumes import Box, Shape, Volume, VoxelSize, open_volume
from neuropil.volumes.atomic import new_file
from neuropil.volumes.derived import map_ids
from neuropil.volumes.geometry import as_shape
from neuropil.volumes.limits import check_memory
from neuropil.volumes.outputs import replace_text, reserving
from neuropil.volumes.placing import without_place
from neuropil.volumes.truth import open_labels, scored_parts, warn_unless_labels

log = logging.getLogger(__name__)

T = TypeVar("T")

_FROM_TRUTH = ("truth", "true")
_INPUTS = (
    *("prediction", "truth", "skeletons", "synapses"),
    *("image", "mask", "truth_mapping", "supervoxels"),
)
_BYTES_PER_VOXEL = dict.fromkeys(["report", "budget", "supervoxels", "line_search"], 90)
"""The peak memory of the options that read all voxels at once. The others go block by block."""
_SKELETON_BYTES = 60
_PROFILE_BYTES = 90  # for each pixel of one section


@dataclass(frozen=True)
class Evaluation:
    """The options of `neuropil evaluate`. conf/evaluate.yaml explains each."""

    prediction: str
    truth: str | None
    skeletons: str | None
    skeleton_unit: SkeletonUnit
    output: str | None
    report: str | None
    image: str | None
    mask: str | None
    truth_mapping: str | None
    start: Shape | None
    voxel_size: VoxelSize | None
    conventions: Conventions
    overwrite: bool
    line_search: bool
    synapses: str | None
    synapse_unit: SkeletonUnit
    profiles: bool = False
    budget: bool = False
    supervoxels: str | None = None


def evaluate(job: Evaluation) -> str:
    """Score a stored segmentation, write any output and report, and return the scores as JSON."""
    output = new_file(job.output, job.overwrite, ".json") if job.output else None
    report = new_file(job.report, job.overwrite, ".html") if job.report else None
    if not job.truth and (report or job.skeletons in (None, *_FROM_TRUTH)):
        raise UserError("Give truth=..., or, without a report, a tracing as skeletons=...")
    if job.synapses and not job.truth:
        raise UserError("synapses= needs truth=..., to tell which terminals share a neuron.")
    if job.line_search and (report or job.skeletons or job.synapses):
        raise UserError("line_search=true gives no report, skeleton scores or NRI. Leave them out.")
    if (job.profiles or job.budget or job.supervoxels) and (job.line_search or not job.truth):
        raise UserError("profiles=, budget= and supervoxels= need truth=..., and no line search.")
    inputs = {option: getattr(job, option) for option in _INPUTS}
    with reserving(outputs={"output": output, "report": report}, inputs=inputs):
        return _evaluate(job, output, report)


def _evaluate(job: Evaluation, output: Path | None, report: Path | None) -> str:
    prediction, (truth, mask, image) = _volumes(job)
    _check_memory(job, prediction)
    voxel_size = job.voxel_size or (truth and truth.voxel_size) or prediction.voxel_size

    if truth and job.truth_mapping:
        truth = map_ids(truth, open_volume(job.truth_mapping))
    if truth and job.line_search:
        from neuropil.evaluation.line_search import search_map

        text = as_json({"sections": search_map(prediction, truth, mask)}, job.conventions)
        if output:
            replace_text(output, text, job.overwrite)
        return text

    warn_unless_labels(prediction)
    scores: dict[str, float] = {}
    if truth:
        sized = replace(truth, voxel_size=voxel_size)
        scores = score_volume(prediction, sized, mask, job.conventions)
        if math.isnan(scores["voi"]):
            raise UserError(f"No voxel of {truth.name} counts: all are 0 or masked. Check them.")
        if job.profiles:
            from neuropil.metrics.profiles import profile_scores

            scores |= profile_scores(prediction, sized, mask, job.conventions)
    if job.skeletons:
        scores |= _skeleton_scores(job, prediction, truth, mask, voxel_size)
    if truth and job.synapses:
        read = partial(read_terminals, job.synapses, voxel_size=voxel_size, unit=job.synapse_unit)
        voxels = _annotations_in(prediction, read)
        voxels = voxels[ids_at(mask, voxels) != 0] if mask else voxels
        scores |= nri(ids_at(prediction, voxels), ids_at(truth, voxels))
        scores["terminals"] = len(voxels)

    budget = None
    if truth and (report or job.budget or job.supervoxels):
        budget = _budget(job, prediction, replace(truth, voxel_size=voxel_size), mask)
    text = as_json(scores | ({"error_budget": budget} if budget else {}), job.conventions)
    if output:
        replace_text(output, text, job.overwrite)
    if report and truth:
        from neuropil.evaluation.report.page import Comparison, render_report

        comparison = Comparison(prediction, truth, image, mask, voxel_size, _origin(prediction))
        columns = {"score": scores}
        page = render_report(prediction.name, columns, job.conventions, comparison, budget=budget)
        replace_text(report, page, job.overwrite)
    return text


def _check_memory(job: Evaluation, prediction: Volume) -> None:
    """The options work one after the other, so each must fit by itself."""
    voxels, pixels = math.prod(prediction.shape), math.prod(prediction.shape[1:])
    needs = {f"{k}=": n * voxels for k, n in _BYTES_PER_VOXEL.items() if getattr(job, k)}
    needs |= {"skeletons=truth": _SKELETON_BYTES * voxels} if job.skeletons in _FROM_TRUTH else {}
    needs |= {"profiles=": _PROFILE_BYTES * pixels} if job.profiles else {}
    for option, needed in needs.items():
        check_memory(
            f"Scoring {prediction.shape} voxels of {prediction.name} with {option}",
            needed=needed,
            remedy=f"Leave out {' and '.join(needs)}, since the scores themselves take little at "
            "any size. Or give the prediction of a smaller region, from neuropil infer "
            "start=[z,y,x] size=[z,y,x].",
        )


def _volumes(job: Evaluation) -> tuple[Volume, list[Volume | None]]:
    prediction, truth = open_volume(job.prediction), open_labels(job.truth) if job.truth else None
    others = [truth, *(open_volume(name) if name else None for name in (job.mask, job.image))]
    if job.start:  # it overrules what the files say
        prediction = replace(without_place(prediction), start=job.start)
        others = [each and without_place(each) for each in others]
    scored, others = scored_parts(prediction, *others)
    if scored.shape != prediction.shape:
        log.warning(
            "Only %s of the prediction's %s voxels are scored.", scored.shape, prediction.shape
        )
    return scored, others


def _budget(
    job: Evaluation, prediction: Volume, truth: Volume, mask: Volume | None
) -> dict[str, float]:
    from neuropil.metrics.budget import error_budget

    pieces = None
    if job.supervoxels:
        if (stored := open_volume(job.supervoxels)).shape != open_volume(job.prediction).shape:
            raise UserError(
                f"{stored.name} has shape {stored.shape}. Give the supervoxels that "
                f"{prediction.name} was merged from, which have its shape."
            )
        pieces = replace(prediction, array=stored.array, ids=stored.ids).read_ids()
    (whole,) = scored_blocks(prediction, truth, mask, job.conventions, truth.shape, borders=False)
    return error_budget(whole.predicted, whole.true, pieces, whole.counted, job.conventions)


def _origin(prediction: Volume) -> Shape:
    return as_shape(np.add(prediction.start or 0, prediction.origin))


def _annotations_in(prediction: Volume, read: Callable[[Box], T]) -> T:
    """Read the annotations in a prediction's box, whether they count from its image or its space.

    An output's are first taken to count from its input's corner, and any other's from the 0 of
    the space that its file states. `read` fails if there are none in the box.
    """
    corners = [_origin(prediction)]
    if prediction.offset:
        in_space = as_shape(np.add(prediction.offset, prediction.origin))
        corners.insert(1 if prediction.start else 0, in_space)
    for corner in corners[:-1]:
        with suppress(UserError):
            return read(Box.of(prediction.shape, corner))
    return read(Box.of(prediction.shape, corners[-1]))


def _skeleton_scores(
    job: Evaluation,
    prediction: Volume,
    truth: Volume | None,
    mask: Volume | None,
    voxel_size: VoxelSize | None,
) -> dict[str, float]:
    from neuropil.metrics.skeleton_edges import skeleton_scores

    if truth and job.skeletons in _FROM_TRUTH:
        if voxel_size is None:
            raise UserError(f"{truth.name} states no voxel size. Add voxel_size=[z,y,x].")
        skeletons = skeletonise(truth, voxel_size, mask)
    else:
        read = partial(read_skeletons, str(job.skeletons), voxel_size, job.skeleton_unit)
        skeletons = _annotations_in(prediction, read).masked(mask)
    return skeleton_scores(skeletons.look_up(prediction), skeletons)
