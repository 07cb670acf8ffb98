"""The stages of a block-wise run, each a series of tasks, and running them on a cluster."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from distributed import Client

from neuropil.artifacts.receipts import InputChanged, warn_of_redoing
from neuropil.errors import UserError
from neuropil.inference.blockwise import tasks
from neuropil.inference.blockwise.cluster import TaskFailed, run_all
from neuropil.inference.blockwise.engine import Engine
from neuropil.inference.blockwise.following import Following
from neuropil.inference.blockwise.gathering import can_go_on
from neuropil.inference.blockwise.plan import Plan
from neuropil.inference.blockwise.products import Target
from neuropil.inference.blockwise.tree import JoinTree
from neuropil.models.segmenter import Segmenter
from neuropil.progress import progress
from neuropil.volumes import Box

log = logging.getLogger(__name__)

_AFTER_SEGMENTING = ("join*", "rest*", "number*", "write-*")


@dataclass(frozen=True)
class Stage:
    """Tasks that do not depend on each other."""

    name: str
    """The name of the folder that holds their results."""
    title: str
    task: Callable[[int], None]
    numbers: Sequence[int]
    place: Callable[[int], Box]
    """Gives the voxels that a task is about, for messages."""

    def done(self, plan: Plan) -> set[int]:
        """Give the numbers of the tasks that have a result."""
        return {number for number in plan.done(self.name) if number <= self.numbers[-1]}

    def run(self, client: Client, plan: Plan, engine: Engine) -> None:
        """Run the tasks that have no result yet."""
        done, total = self.done(plan), len(self.numbers)
        log.info("%s: %d to do, %d done before", self.title, total - len(done), len(done))
        finished = run_all(client, self.task, (n for n in self.numbers if n not in done), engine)
        try:
            for _ in progress(finished, self.title, total, initial=len(done)):
                pass
        except TaskFailed as error:
            place = f"{self.where(error.number)}{error.others}"
            if not isinstance(error.cause, InputChanged):
                raise UserError(f"{self.title} failed at {place}: {error}") from error
            raise UserError(
                f"The input, mask, exclude or seeds have changed since the block at {place} was "
                "segmented. Restore them, or add overwrite=true to redo what depends on them."
            ) from error

    def where(self, number: int) -> str:
        """Give a task's voxels in words."""
        box = self.place(number)
        return f"start={list(box.start)} size={list(box.shape)}"


def _checking(plan: Plan, stage: Stage, check: Callable[[int], None]) -> Iterator[Stage]:
    """Yield the stage that deletes the results of another which no longer hold, if it has any."""
    if done := stage.done(plan):
        title = f"Checking the results in {stage.name}"
        yield replace(stage, name="check", title=title, task=check, numbers=sorted(done))
        if lost := done - stage.done(plan):
            example = f"{plan.result(stage.name, min(lost))} at {stage.where(min(lost))}"
            warn_of_redoing(len(lost), example)


def _resuming(
    plan: Plan, stage: Stage, check: Callable[[int], None], dependants: Sequence[str] = ()
) -> Iterator[Stage]:
    """Yield a stage after its check. Its `dependants` start anew unless it is complete."""
    yield from _checking(plan, stage, check)
    if dependants and len(stage.done(plan)) < len(stage.numbers):
        plan.forget(*dependants)
    yield stage


def _place(plan: Plan, model: Segmenter, level: int, number: int) -> Box:
    group, grid = JoinTree(plan.grid.counts).levels[level][number], plan.grid
    start = np.multiply(group.start, grid.block) + grid.box.start
    box = Box.of(np.multiply(group.shape, grid.block), start)
    return model.preprocessing.file_box(box) & plan.region


def segmenting(plan: Plan, model: Segmenter) -> Iterator[Stage]:
    """Yield the stage that runs the model on every block."""
    task, place = partial(tasks.segment, plan), partial(_place, plan, model, 0)
    stage = Stage("segment", "Segmenting", task, range(len(plan.grid)), place)
    yield from _resuming(plan, stage, partial(tasks.check_segment, plan), _AFTER_SEGMENTING)


def following(plan: Plan, model: Segmenter, points: np.ndarray) -> Iterator[Stage]:
    """Yield the waves that follow the seeds, each once the one before has run, and their end."""
    place = partial(_place, plan, model, 0)
    later = {folder.name for folder in plan.folder.glob("wave*")}
    for wave, blocks in enumerate(Following(plan, model).waves(points)):
        task, check = (
            partial(each, plan, wave=wave) for each in (tasks.follow, tasks.check_follow)
        )
        stage = Stage(f"wave{wave}", f"Following, wave {wave + 1}", task, blocks, place)
        later.discard(stage.name)
        yield from _resuming(plan, stage, check, [*later, "segment", *_AFTER_SEGMENTING])
    task = partial(tasks.end_following, plan)
    stage = Stage("segment", "Collecting", task, range(len(plan.grid)), place)
    yield from _resuming(plan, stage, partial(tasks.check_end, plan))


def joining(plan: Plan, model: Segmenter) -> Iterator[Stage]:
    """Yield a stage for each level of the tree on the way up, and then on the way down."""
    levels = JoinTree(plan.grid.counts).levels

    def stage(name: str, title: str, task: Callable[..., None], level: int) -> Stage:
        work, place = partial(task, plan, level=level), partial(_place, plan, model, level)
        numbers = range(len(levels[level]))
        return Stage(f"{name}{level}", f"{title} level {level}", work, numbers, place)

    upwards = [stage("join", "Joining", tasks.join, level) for level in range(len(levels))]
    for level, each in enumerate(upwards):
        yield from _checking(plan, each, partial(tasks.check_join, plan, level=level))
    if not can_go_on(plan):
        plan.forget(*_AFTER_SEGMENTING)
    elif not upwards[-1].done(plan):
        plan.forget("number*", "write-*")
    yield from upwards
    for level in reversed(range(len(levels))):
        numbering = stage("number", "Numbering", tasks.name_segments, level)
        yield from _resuming(plan, numbering, partial(tasks.check_names, plan, level=level))


def writing(plan: Plan, targets: Sequence[Target]) -> Iterator[Stage]:
    """Yield a stage for each level of each output."""
    for target in targets:
        title = f"Writing {target.name}" + (f", level {target.level}" if target.level else "")
        task, grid = partial(tasks.write, plan, target=target), target.grid
        stage = Stage(target.stage, title, task, range(len(grid)), grid.__getitem__)
        yield from _resuming(plan, stage, partial(tasks.check_write, plan, target=target))
