"""Choosing a checkpoint's settings anew. The network runs once, however many are tried."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any

from pydantic import Field

from neuropil.artifacts.building import apply_settings
from neuropil.artifacts.checkpoints import load_model, read_checkpoint, save_model
from neuropil.datamodules.holding_out import too_few_objects, with_context
from neuropil.datamodules.label_layout import with_ids
from neuropil.datamodules.own_stacks import open_stack
from neuropil.decoding.decoders import Decoder
from neuropil.errors import UserError
from neuropil.evaluation.scoring import (
    SKELETON_CRITERIA,
    Criterion,
    error_of,
    score_stacks,
    summarise,
    tune,
)
from neuropil.hardware import choose_device
from neuropil.inference.adapting import adapt_scale
from neuropil.models.protocols import GivesAffinities, supports
from neuropil.models.segmenter import Segmenter
from neuropil.options import split
from neuropil.training.memory import check_tuning_fits
from neuropil.volumes import Box, Shape, VoxelSize, open_volume
from neuropil.volumes.atomic import new_file
from neuropil.volumes.outputs import replacing, reserving
from neuropil.volumes.survey import warn_of_flaws
from neuropil.weights import find_checkpoint

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Tuning:
    """The options of `neuropil tune`. conf/tune.yaml explains each."""

    checkpoint: str
    image: str
    labels: str
    output: str
    mask: str | None
    start: Shape | None
    size: Shape | None
    voxel_size: VoxelSize | None
    criterion: Criterion
    decoders: Annotated[list[Decoder], Field(min_length=1)]
    device: str
    trust: bool
    overwrite: bool


def tune_checkpoint(config: Mapping[str, Any]) -> None:
    """Tune a checkpoint's settings on a labelled volume, and write a copy with the best.

    The options in `config` that `Tuning` lacks are settings to start from.
    """
    job, options = split(Tuning, config)
    output = new_file(job.output, job.overwrite, ".ckpt")
    inputs: dict[str, Any] = {"image": job.image, "labels": job.labels, "mask": job.mask}
    with reserving({"output": output}, inputs | {"checkpoint": find_checkpoint(job.checkpoint)}):
        stored, model = read_checkpoint(job.checkpoint), _tuned(job, options)
        with replacing(output, job.overwrite) as draft:
            save_model(model, draft, stored["neuropil"]["config"], stored["global_step"])
    log.info("Wrote %s, with the best of these", output)


def _tuned(job: Tuning, options: Mapping[str, Any]) -> Segmenter:
    model = load_model(job.checkpoint, job.trust).to(choose_device(job.device))
    apply_settings(model, options, also_known=[*vars(job)])
    region = None
    if job.start or job.size:
        region = Box.within(open_volume(job.image).shape, job.start, job.size)
    stack = open_stack(
        job.image,
        job.labels,
        job.mask,
        job.voxel_size,
        fallback=model.preprocessing.voxel_size,
        region=region,
    )
    check_tuning_fits(model, stack)
    if (stack := with_ids(stack, "auto")).profiles:
        log.info("%s is taken as 2D profiles, and scored so", stack.labels.name)
        stack = with_context(stack)
    if caveat := too_few_objects([stack], stack.labels.name):
        log.warning("%s Settings that are tuned to it may do worse elsewhere.", caveat)
    adapt_scale(model, job.image, stack.voxel_size)
    warn_of_flaws(stack.image)
    stack.load(model.preprocessing)  # a flaw should show now
    stacks = [stack.with_skeletons() if job.criterion in SKELETON_CRITERIA else stack]

    def judged(title: str) -> tuple[float, Any]:
        scores = score_stacks(stacks, [model.segment(stack.image).labels])
        log.info("%s: %s", title, summarise(scores))
        return error_of(scores, job.criterion), model.settings

    given, starts = model.settings, {"Tuned": model.settings}
    if supports(model, GivesAffinities):
        if given.sections:
            raise UserError("tune searches the 3D decoders. Leave out sections.")
        model.check_decoders(*job.decoders)
        starts = {d: replace(given, decoder=d, threshold=None, thresholds={}) for d in job.decoders}
    with model.remembering({}):
        tried = [judged("As given")]
        for title, model.settings in starts.items():
            tune(model, stacks, job.criterion)
            tried.append(judged(title))
    _, best = min(tried, key=lambda each: each[0])
    if supports(model, GivesAffinities):
        best = replace(best, thresholds=given.thresholds | best.thresholds)
    model.settings = best
    return model
