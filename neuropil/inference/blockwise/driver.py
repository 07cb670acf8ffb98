"""A block-wise run from start to end. It holds no voxels, and all its state is in one folder."""

import logging
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from distributed import Client

from neuropil.artifacts.checkpoints import save_model
from neuropil.artifacts.partial_folder import discard, resumable
from neuropil.errors import UserError
from neuropil.hardware import counted
from neuropil.inference.blockwise import stages, tasks
from neuropil.inference.blockwise.cluster import TaskFailed, connect, run_all
from neuropil.inference.blockwise.drafts import Drafts, Request
from neuropil.inference.blockwise.engine import Engine, bytes_to_segment
from neuropil.inference.blockwise.following import locate_seeds
from neuropil.inference.blockwise.overrides import check_hooks
from neuropil.inference.blockwise.plan import Plan
from neuropil.inference.blockwise.planning import claiming, keep_former_scale, make_plan
from neuropil.inference.blockwise.workers import fitted
from neuropil.inference.result_check import ResultCheck
from neuropil.models.segmenter import Segmenter
from neuropil.volumes import Box, open_volume
from neuropil.volumes.outputs import check_apart

log = logging.getLogger(__name__)


def segment_blockwise(model: Segmenter, request: Request, engine: Engine) -> None:
    """Segment a region block by block into an OME-Zarr volume, with any maps and the graph.

    Progress is kept in a folder beside the output, and the same call resumes from it.
    """
    check_hooks(model, "a block-wise run", "segment", "read_block")
    inputs = {"input": request.input, "mask": request.mask, "exclude": request.exclude}
    outputs = {"graph": request.graph and request.graph[0], **request.maps}
    check_apart({"progress": request.output.beside("partial")}, inputs | outputs)  # it is deleted
    if request.mask:
        open_volume(request.mask)  # fails now, if at all
    keep_former_scale(model, request)
    points = _seeds(model, request)
    plan, facts = make_plan(model, request, engine, points)
    outer = np.minimum(np.add(plan.grid.block, np.multiply(plan.overlap, 2)), plan.grid.box.shape)
    block = model.preprocessing.file_box(Box.of(outer))
    needed = bytes_to_segment(model, block, graph=plan.keeps_graph)
    engine = fitted(engine, plan.device, needed, blocks=len(plan.grid))
    drafts = Drafts(plan, request, model)
    with claiming(plan, model, facts) as resumed, resumable(plan.folder, resumed):
        save_model(model, plan.model, {})  # whatever lies there may be another model
        _run(_stages(drafts, points), plan, engine, request.check)
        drafts.finish()
    discard(plan.folder)


def _seeds(model: Segmenter, request: Request) -> np.ndarray | None:
    if not getattr(model.settings, "seeds", None):
        return None
    if request.maps:
        raise UserError(
            f"Block by block, seeds= gives only labels. Leave out {', '.join(request.maps)}, or "
            "add engine=memory."
        )
    check_hooks(model, "following seeds from block to block", "restore_labels")
    stated = None if request.notes.get("voxel_size_assumed") else request.voxel_size
    image = replace(open_volume(request.input), voxel_size=stated)
    return locate_seeds(model, image, request.region)


def _stages(drafts: Drafts, points: np.ndarray | None) -> Iterator[stages.Stage]:
    """Yield the stages in order. Each must have run before the next is asked for."""
    plan, model = drafts.plan, drafts.model
    if points is None:
        yield from stages.segmenting(plan, model)
        blocks = (plan.load("segment", number) for number in range(len(plan.grid)))
        if plan.mask and not any("count" in block for block in blocks):
            log.warning(
                "%s marks no tissue in the region, so all ids will be 0. Blocks are segmented "
                "where the mask is not 0.",
                plan.mask,
            )
        yield from stages.joining(plan, model)
    else:
        yield from stages.following(plan, model, points)
    yield from stages.writing(plan, list(drafts.begin()))


def _what_runs(client: Client, plan: Plan, engine: Engine) -> str:
    count = len(client.nthreads())
    processes = counted(engine.workers or 1, "job") if engine.name == "slurm" else None
    processes = processes or (counted(count, "worker") if count else "workers yet to join")
    is_local = engine.name in ("auto", "local")
    used = (1 if ":" in plan.device else count) if is_local else sys.maxsize
    task = partial(tasks.describe_worker, plan, processes=processes, used=used)
    try:
        list(run_all(client, task, [0], engine))
    except TaskFailed as error:
        raise UserError(f"A worker cannot load the model: {error}") from error
    return str(dict(plan.load("describe", 0))["line"])


def _warn_early(client: Client, plan: Plan, engine: Engine, check: ResultCheck) -> None:
    with suppress(TaskFailed):  # the block's own task will say why
        log.info("Trying a small window first")
        list(run_all(client, partial(tasks.try_block, plan, check=check), [0], engine))
        if message := str(dict(plan.load("trial", 0))["message"]):
            log.warning("%s", message)


def _run(
    steps: Iterator[stages.Stage], plan: Plan, engine: Engine, check: ResultCheck | None = None
) -> None:
    log.info("Waiting for the workers")
    with connect(engine, plan.device) as client:
        log.info("%s", _what_runs(client, plan, engine))
        if check and len(plan.grid) > 1:
            _warn_early(client, plan, engine, check)
        for stage in steps:
            stage.run(client, plan, engine)
