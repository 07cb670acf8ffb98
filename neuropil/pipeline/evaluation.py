"""Scoring a stored segmentation against the truth."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

from neuropil.errors import UserError
from neuropil.metrics import Conventions
from neuropil.metrics.scorer import Scorer
from neuropil.pipeline.scoring import as_json
from neuropil.report.page import Comparison, render_report
from neuropil.volumes import Box, Shape, Volume, VoxelSize, open_volume
from neuropil.volumes.atomic import check_new_file, write_text
from neuropil.volumes.derived import map_ids


@dataclass(frozen=True)
class Evaluation:
    """conf/evaluate.yaml explains each option."""

    prediction: str
    truth: str
    output: str | None
    report: str | None
    image: str | None
    mask: str | None
    truth_mapping: str | None
    start: Shape | None
    voxel_size: VoxelSize | None
    conventions: Conventions
    overwrite: bool


def evaluate(job: Evaluation) -> str:
    """Write what the job asks for, and return the scores as JSON."""
    output = _destination(job.output, ".json", job.overwrite)
    report = _destination(job.report, ".html", job.overwrite)
    prediction = open_volume(job.prediction)

    def aligned(volume: Volume) -> Volume:
        if job.start is None:
            return volume
        return volume.crop(Box.within(volume.shape, job.start, prediction.shape))

    truth = open_volume(job.truth)
    if job.truth_mapping:
        truth = map_ids(truth, open_volume(job.truth_mapping))
    voxel_size = job.voxel_size or truth.voxel_size or prediction.voxel_size
    truth = replace(aligned(truth), voxel_size=voxel_size)
    image, mask = (aligned(open_volume(name)) if name else None for name in (job.image, job.mask))
    if image and image.shape != prediction.shape:
        raise UserError(f"{image.name} has shape {image.shape}, not {prediction.shape}.")

    scorer = Scorer(job.conventions)
    scorer.add(prediction, truth, mask)
    scores = scorer.compute()
    if math.isnan(scores["voi"]):
        raise UserError(f"No voxel of {truth.name} counts: all are 0 or masked. Check the labels.")
    text = as_json(scores, job.conventions)
    if output:
        write_text(output, text)
    if report:
        comparison = Comparison(prediction, truth, image, mask, voxel_size, job.start or (0, 0, 0))
        page = render_report(prediction.name, {"score": scores}, job.conventions, comparison)
        write_text(report, page)
    return text


def _destination(name: str | None, suffix: str, overwrite: bool) -> Path | None:
    if name is None:
        return None
    path = Path(name).expanduser()
    if path.suffix.lower() != suffix:
        raise UserError(f"Cannot write {path}. End its name in {suffix}.")
    check_new_file(path, overwrite)
    return path
