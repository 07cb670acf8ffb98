"""A publication from start to end. The driver holds no voxels, and its state is in one folder."""

import json
import logging
import math
import shlex
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import neuropil
from neuropil.artifacts.partial_folder import (
    claimed,
    discard,
    is_landing,
    land_copy,
    read_facts,
    resumable,
    write_facts,
)
from neuropil.artifacts.receipts import warn_if_newer, warn_of_redoing
from neuropil.errors import UserError
from neuropil.progress import progress
from neuropil.publishing import meshes, skeletons, sources, tasks
from neuropil.publishing.options import Publication
from neuropil.publishing.plan import Plan
from neuropil.publishing.properties import MOST_LISTED
from neuropil.publishing.pyramid import IDS, Level, Pyramid, write_info
from neuropil.publishing.site import LOOPBACK, SITE_FORMAT, Site, viewer_state
from neuropil.publishing.sources import Source
from neuropil.publishing.workers import Runner, run_here, runner
from neuropil.volumes import Volume
from neuropil.volumes.atomic import write_text
from neuropil.volumes.outputs import reserving

log = logging.getLogger(__name__)

PARTIAL_FORMAT = 1
_RECORD = "publishing.json"
_VOXEL_BYTES = 24  # of a block: its ids, a copy of them, and the surface of one object
_SELECTED = 10  # the largest objects, which the viewer opens with
_FREE = ("output", "url", "overwrite", "engine")  # the options that a resumed run may change


@dataclass(frozen=True)
class _Stage:
    name: str
    title: str
    task: Callable[[int], None]
    count: int
    in_driver: bool = False
    check: Callable[[int], None] | None = None
    """Deletes a task's result if it no longer holds. By default it is `tasks.check`."""


def publish(segmentation: str | Volume, image: str | Volume | None, job: Publication) -> Path:
    """Write a segmentation, and perhaps its image, as a folder that Neuroglancer shows.

    Progress is kept in a folder beside the output, and the same call resumes from it.

    Returns:
        The folder.
    """
    path = Site.to_write(job.output, overwrite=True).path
    folder = path.with_name(f"{path.name}.partial")
    output = Site.to_write(job.output, job.overwrite or is_landing(folder))
    labels, greys = Source.of(segmentation), Source.of(image) if image else None
    inputs = {"segmentation": labels.location, "image": greys.location if greys else None}
    with reserving({"output": path, "progress": folder}, inputs):
        count = _publish(labels, greys, job, output, folder)
    _report(job, count)
    return path


def _publish(
    labels: Source, greys: Source | None, job: Publication, output: Site, folder: Path
) -> int:
    """Make the site, and give the number of its objects."""
    sources.check_labels(labels)
    beneath = greys.volume if greys else None
    finest, finest_greys = sources.place(labels.volume, beneath, job.voxel_size)
    _warn_if_far(finest)
    draft = Site(folder / "site")
    pyramid = Pyramid(draft.segmentation, finest, "uint64", IDS)
    plan, layers = Plan(folder, pyramid, job, uuid.uuid4().hex), {pyramid: labels}
    if greys and finest_greys:
        layers[_image_pyramid(draft, finest_greys, greys.volume, job.jpeg)] = greys
    job.engine.check_blocks_fit(_block_bytes(plan), len(plan.blocks))
    grey_range = sources.grey_range(greys) if greys else None
    settings = {name: value for name, value in asdict(job).items() if name not in _FREE}

    with _claimed(plan, layers, settings) as resumed, resumable(folder, resumed):
        _describe(plan, layers)
        try:
            _run(list(_stages(plan, layers)), plan)
        finally:
            sources.reopen.cache_clear()
        ids, url = np.load(plan.result("tabulate", 0)), (job.url or LOOPBACK).rstrip("/")
        state = viewer_state(
            url, finest.box, finest.voxel_size, ids[:_SELECTED], grey_range, job.skeletons
        )
        record = {"format": SITE_FORMAT, "neuropil": neuropil.__version__, "url": url}
        write_text(draft.state, json.dumps(state, indent=2))
        write_text(draft.record, json.dumps(record | settings, indent=2))
        land_copy(draft.path, output.path, output.land, job.overwrite)
    discard(folder)
    return len(ids)


def _block_bytes(plan: Plan) -> float:
    return _VOXEL_BYTES * math.prod(map(float, plan.blocks[0].shape))


def _image_pyramid(site: Site, finest: Level, image: Volume, jpeg: bool) -> Pyramid:
    dtype = image.dtype.name if image.dtype in (np.uint8, np.uint16) else "float32"
    if jpeg and dtype != "uint8":
        raise UserError(f"{image.name} holds {image.dtype}, and JPEG only uint8. Leave out jpeg.")
    return Pyramid(site.image, finest, dtype, "jpeg" if jpeg else "raw")


def _warn_if_far(level: Level) -> None:
    farthest = np.abs([level.box.start, level.box.stop]).max()
    if farthest > 2**23:
        log.warning(
            "The volume reaches voxel %d, where the format's 32-bit positions of meshes and "
            "skeletons are off by half a voxel or more. @offset=0,0,0 after its name moves it.",
            farthest,
        )


def _facts(plan: Plan, layers: dict[Pyramid, Source], checksums: bool) -> dict[str, Any]:
    """Give the facts about the inputs that a resumed run must match. Tasks record the voxels."""
    facts: dict[str, Any] = {"format": PARTIAL_FORMAT, "engine.block": plan.blocks.block}
    facts |= {"receipts": True, "layers": [pyramid.folder.name for pyramid in layers]}
    for pyramid, source in layers.items():
        former = {"checksum": source.checksum(pyramid.holds_ids)} if checksums else {}
        facts[pyramid.folder.name] = {"name": source.name, **former, **asdict(pyramid.finest)}
    return facts


@contextmanager
def _claimed(plan: Plan, layers: dict[Pyramid, Source], settings: dict[str, Any]) -> Iterator[bool]:
    """Lock the plan's folder, clear it of what cannot be resumed from, and yield if any is left."""
    results, begun = plan.folder / "results", read_facts(record := plan.folder / _RECORD)
    lacks_receipts = bool(begun) and "receipts" not in begun
    facts = _facts(plan, layers, checksums=lacks_receipts) | settings
    with claimed(record, facts) as change:
        if change and results.exists() and not plan.job.overwrite:
            raise UserError(
                f"{plan.folder} was started with {change}. Repeat its command, or add "
                "overwrite=true to start anew."
            )
        if change or not plan.site.path.exists():
            for stale in filter(Path.exists, [plan.site.path, results]):
                discard(stale)
            write_facts(record, facts)
        elif lacks_receipts:
            names = [source.name for source in layers.values()]
            warn_if_newer(names, results.glob("*-0/*/*.npy"), plan.folder)
        yield results.exists()


def _describe(plan: Plan, layers: dict[Pyramid, Source]) -> None:
    """Write the info files."""
    members, sharding = {"segment_properties": "properties"}, {"sharding": plan.sharding.info}
    if plan.job.meshes:
        members["mesh"] = "meshes"
        write_info(plan.site.segmentation / "meshes", meshes.INFO | sharding)
    if plan.job.skeletons:
        members["skeletons"] = "skeletons"
        write_info(plan.site.segmentation / "skeletons", skeletons.INFO | sharding)
    for pyramid in layers:
        pyramid.create(**(members if pyramid.holds_ids else {}))


def _stages(plan: Plan, layers: dict[Pyramid, Source]) -> Iterator[_Stage]:
    def sorting(stage: str, count: int) -> _Stage:
        task = partial(plan.sort, stage, count)
        return _Stage(f"{stage}-sorted", "Sorting by object", task, plan.groups(count))

    for pyramid, source in layers.items():
        name, given = pyramid.folder.name, source.name or source.volume
        task, count = partial(tasks.copy, plan, pyramid, given), len(pyramid.shards(0))
        check = partial(tasks.check_level, plan, pyramid, 0, given)
        yield _Stage(f"{name}-0", f"Writing the {name}", task, count, not source.location, check)
        for level in range(1, len(pyramid.levels)):
            task, count = partial(tasks.shrink, plan, pyramid, level), len(pyramid.shards(level))
            check = partial(tasks.check_level, plan, pyramid, level, "")
            yield _Stage(f"{name}-{level}", f"Writing level {level}", task, count, check=check)
    shards = len(plan.sharding)
    yield sorting("segmentation-0", len(plan.labels.shards(0)))
    yield _Stage("measure", "Measuring", partial(tasks.measure, plan), shards)
    if plan.job.meshes or plan.job.skeletons:
        yield _Stage("choose", "Choosing objects", partial(tasks.choose, plan), 1)
        yield _Stage("trace", "Meshing and tracing", partial(tasks.trace, plan), len(plan.blocks))
        yield sorting("trace", len(plan.blocks))
    yield _Stage("assemble", "Joining", partial(tasks.assemble, plan), shards)
    yield _Stage("tabulate", "Writing the table", partial(tasks.tabulate, plan), 1)


def _run(stages: list[_Stage], plan: Plan) -> None:
    with runner(plan.job.engine, len(plan.blocks), _block_bytes(plan)) as run_there:
        for index, stage in enumerate(stages):
            run = run_here if stage.in_driver else run_there
            if len(done := _checked(stage, plan, run)) < stage.count:
                later = (plan.folder / "results" / each.name for each in stages[index + 1 :])
                for stale in filter(Path.exists, later):
                    discard(stale)
            finished = run(stage.task, (n for n in range(stage.count) if n not in done))
            for _ in progress(finished, stage.title, stage.count, initial=len(done)):
                pass


def _checked(stage: _Stage, plan: Plan, run: Runner) -> set[int]:
    """Give the numbers of the tasks whose results still hold. Those of the others are deleted."""
    before = {number for number in plan.done(stage.name) if number < stage.count}
    check = stage.check or partial(tasks.check, plan, stage.name)
    for _ in progress(run(check, sorted(before)), "Checking", len(before), show=bool(before)):
        pass
    if lost := before - plan.done(stage.name):
        warn_of_redoing(len(lost), plan.result(stage.name, min(lost)))
    return before - lost


def _report(job: Publication, count: int) -> None:
    if not count:
        log.warning("No object has min_voxels=%d, so there are only the labels.", job.min_voxels)
    if count > MOST_LISTED:
        log.warning("The viewer lists the %d largest objects. The table has all.", MOST_LISTED)
    log.info(
        "Wrote %s. Objects of at least %d voxels: %d. To see it, run: neuropil serve %s",
        *(job.output, job.min_voxels, count, shlex.quote(f"site={job.output}")),
    )
