"""Scoring a stored segmentation against the truth."""

import math
from dataclasses import dataclass, replace

import numpy as np

from neuropil.errors import UserError
from neuropil.metrics import Conventions, SkeletonScores
from neuropil.metrics.nri import nri
from neuropil.metrics.scorer import Scorer
from neuropil.pipeline.line_search import search_map
from neuropil.pipeline.scoring import as_json
from neuropil.report.page import Comparison, render_report
from neuropil.volumes import Box, Shape, Volume, VoxelSize, open_volume
from neuropil.volumes.atomic import new_file, write_text
from neuropil.volumes.derived import map_ids
from neuropil.volumes.geometry import as_shape
from neuropil.volumes.points import ids_at
from neuropil.volumes.skeletons import SkeletonUnit, read_skeletons, skeletonise
from neuropil.volumes.synapses import read_terminals
from neuropil.volumes.truth import known_voxels, open_labels, place_of

_FROM_TRUTH = ("truth", "true")


@dataclass(frozen=True)
class Evaluation:
    """conf/evaluate.yaml explains each option."""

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


def evaluate(job: Evaluation) -> str:
    """Write what the job asks for, and return the scores as JSON."""
    output = new_file(job.output, job.overwrite, ".json") if job.output else None
    report = new_file(job.report, job.overwrite, ".html") if job.report else None
    if not job.truth and (report or job.skeletons in (None, *_FROM_TRUTH)):
        raise UserError("Give truth=..., or, without a report, a tracing as skeletons=...")
    if job.synapses and not job.truth:
        raise UserError("synapses= needs truth=..., to tell which terminals share a neuron.")
    if job.line_search and (report or job.skeletons or job.synapses):
        raise UserError("line_search=true gives no report, skeleton scores or NRI. Leave them out.")
    prediction, truth = open_volume(job.prediction), open_labels(job.truth) if job.truth else None
    image, mask = (open_volume(name) if name else None for name in (job.image, job.mask))
    if (
        truth
        and truth.shape != prediction.shape
        and _own_place(truth, prediction)
        and not job.start
    ):
        prediction, truth = _shared(prediction, truth)
    image, mask, truth = (_aligned(job, each, prediction) for each in (image, mask, truth))
    if truth and math.prod(truth.shape) <= math.prod(prediction.shape):
        place_of(truth, prediction)  # explains unequal shapes
    if truth and (truth.dtype.kind in "if" or truth.unlabelled != "auto"):
        mask = known_voxels(truth, mask)
    if image and image.shape != prediction.shape:
        raise UserError(f"{image.name} has shape {image.shape}, not {prediction.shape}.")
    voxel_size = job.voxel_size or (truth and truth.voxel_size) or prediction.voxel_size

    if truth and job.truth_mapping:
        truth = map_ids(truth, open_volume(job.truth_mapping))
    if truth and job.line_search:
        text = as_json({"sections": search_map(prediction, truth, mask)}, job.conventions)
        if output:
            write_text(output, text)
        return text

    scores: dict[str, float] = {}
    if truth:
        scorer = Scorer(job.conventions)
        scorer.add(prediction, replace(truth, voxel_size=voxel_size), mask)
        scores = scorer.compute()
        if math.isnan(scores["voi"]):
            raise UserError(f"No voxel of {truth.name} counts: all are 0 or masked. Check them.")
    if job.skeletons:
        scores |= _skeleton_scores(job, prediction, truth, mask, voxel_size)
    if truth and job.synapses:
        box = Box.of(prediction.shape, _origin(job, prediction))
        voxels = read_terminals(job.synapses, box, voxel_size, job.synapse_unit)
        voxels = voxels[ids_at(mask, voxels) != 0] if mask else voxels
        scores |= nri(ids_at(prediction, voxels), ids_at(truth, voxels))
        scores["terminals"] = len(voxels)

    text = as_json(scores, job.conventions)
    if output:
        write_text(output, text)
    if report and truth:
        comparison = Comparison(
            prediction, truth, image, mask, voxel_size, _origin(job, prediction)
        )
        page = render_report(prediction.name, {"score": scores}, job.conventions, comparison)
        write_text(report, page)
    return text


def _origin(job: Evaluation, prediction: Volume) -> Shape:
    return job.start or prediction.start or (0, 0, 0)


def _own_place(truth: Volume, prediction: Volume) -> Shape | None:
    """Where the truth lies, if it says so: by its offset, or as an export of a region."""
    smaller = math.prod(truth.shape) < math.prod(prediction.shape)
    return truth.offset or (truth.start if smaller else None)


def _shared(prediction: Volume, truth: Volume) -> tuple[Volume, Volume]:
    """Both where they overlap, if the truth covers only a part of the image."""
    start = prediction.start or (0, 0, 0)
    places = (
        Box.of(prediction.shape, prediction.offset or start),
        Box.of(truth.shape, _own_place(truth, prediction) or start),
    )
    if 0 in (both := places[0] & places[1]).shape:
        raise UserError(f"{prediction.name} lies in {places[0]}, but {truth.name} in {places[1]}.")
    inner = both.relative_to(places[0])
    moved = replace(prediction.crop(inner), start=as_shape(np.add(start, inner.start)))
    return moved, truth.crop(both.relative_to(places[1]))


def _aligned(job: Evaluation, volume: Volume | None, prediction: Volume) -> Volume | None:
    """The part of a volume that the prediction covers."""
    start = job.start or prediction.start
    if volume and start and math.prod(volume.shape) > math.prod(prediction.shape):
        return volume.crop(Box.within(volume.shape, start, prediction.shape))
    return volume


def _skeleton_scores(
    job: Evaluation,
    prediction: Volume,
    truth: Volume | None,
    mask: Volume | None,
    voxel_size: VoxelSize | None,
) -> dict[str, float]:
    if truth and job.skeletons in _FROM_TRUTH:
        if voxel_size is None:
            raise UserError(f"{truth.name} states no voxel size. Add voxel_size=[z,y,x].")
        skeletons = skeletonise(truth, voxel_size, mask)
    else:
        box = Box.of(prediction.shape, _origin(job, prediction))
        skeletons = read_skeletons(str(job.skeletons), voxel_size, job.skeleton_unit, box).masked(
            mask
        )
    scores = SkeletonScores()(skeletons.look_up(prediction), skeletons)
    return {name: float(value) for name, value in scores.items()}
