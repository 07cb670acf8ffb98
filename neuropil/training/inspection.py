"""What a volume is, and what is amiss with it."""

import shlex
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import PositiveFloat

from neuropil.datamodules.label_layout import labelled_sections, why_no_links
from neuropil.datamodules.own_stacks import open_stack
from neuropil.datamodules.stacks import Stack
from neuropil.errors import UserError
from neuropil.evaluation.report.figures import figure_path
from neuropil.evaluation.report.overview import plot_overview
from neuropil.hardware import counted
from neuropil.metrics.overlaps import count_overlaps, sum_equal_rows
from neuropil.progress import progress
from neuropil.training.planning import plan_run
from neuropil.volumes import Volume, VoxelSize, open_volume
from neuropil.volumes.atomic import new_file
from neuropil.volumes.outputs import replace_text, replacing, reserving
from neuropil.volumes.padding import padding_of
from neuropil.volumes.survey import image_flaws, windows
from neuropil.weights import find_checkpoint

_SECTIONS = 1000  # that are looked at, of a deeper volume
_TINY = 10  # voxels


@dataclass(frozen=True)
class Inspection:
    """The options of `neuropil inspect`. conf/inspect.yaml explains each."""

    image: str
    labels: str | None
    mask: str | None
    voxel_size: VoxelSize | None
    picture: str
    config: str
    init: str | None
    minutes: PositiveFloat
    trust: bool
    overwrite: bool


def inspect(job: Inspection, model: Mapping[str, Any]) -> str:
    """Write the picture and any config for this `model`, and return the description."""
    picture = figure_path(job.picture, job.overwrite)
    config = new_file(job.config, job.overwrite or not job.labels, ".yaml", ".yml")
    if not job.labels and (job.mask or job.init):
        raise UserError("mask= and init= are for planning a run. Add labels=...")
    inputs: dict[str, Any] = {"image": job.image, "labels": job.labels, "mask": job.mask}
    inputs["init"] = job.init and find_checkpoint(job.init)
    with reserving({"picture": picture, "config": config if job.labels else None}, inputs):
        return _inspect(job, model, picture, config)


def _inspect(job: Inspection, model: Mapping[str, Any], picture: Path, config: Path) -> str:
    image, stack, flaws = open_volume(job.image), None, list[str]()
    if job.labels:
        stack = open_stack(job.image, job.labels, job.mask, job.voxel_size, warn=flaws.append)
    voxel_size = stack.voxel_size if stack else job.voxel_size or image.voxel_size
    greys = _grey_values(image)
    flaws += image_flaws(image, _SECTIONS)
    unstated = "not stated"
    if image.pixel_size:
        unstated = "{:g} x {:g} nm in a section; its thickness is unknown".format(*image.pixel_size)
    facts = {
        "shape": f"{' x '.join(map(str, image.shape))} (z, y, x)",
        "dtype": str(image.dtype),
        "voxel size": str(voxel_size or unstated),
        **({"offset": f"{list(image.offset or ())} voxels"} if any(image.offset or ()) else {}),
        "grey values": f"{greys[:, 1].min():g} to {greys[:, 3].max():g}; "
        f"the means of sections, {greys[:, 2].min():.3g} to {greys[:, 2].max():.3g}",
    }
    used = stack.image if stack else image
    if padding := padding_of(used).describe(used.box, sections=8):
        facts["padding"] = f"{padding}. It is not learned, and gets id 0"
    sizes, planned = None, dict[str, list[str]]()
    if stack:
        if cause := why_no_links(stack):
            flaws += [f"The labels say nothing about links along z: {cause}. The plan keeps them."]
        sizes, between = _object_sizes(stack)
        facts |= _label_facts(stack, sizes, between)
        if tiny := np.count_nonzero(sizes < _TINY):
            flaws += [f"{tiny} objects have under {_TINY} voxels. They may be slips of the brush."]
        sources = {"image": job.image, "labels": job.labels, "mask": job.mask}
        plan = plan_run(stack, sources, model, job.init, job.minutes, job.trust)
        replace_text(config, plan.text, job.overwrite)
        planned = {"plan": plan.summary, "validation": plan.caveats}
    with replacing(picture, job.overwrite) as draft:
        labels = stack.labels if stack else None
        plot_overview(used, labels, voxel_size or VoxelSize(1, 1, 1), greys, sizes).savefig(
            draft, dpi=110
        )

    facts |= {"defects": f"\n{'':14}".join(flaws) or "none found", "picture": str(picture)}
    facts |= {name: f"\n{'':14}".join(lines) for name, lines in planned.items() if lines}
    if stack:
        facts["next"] = f"edit {config}, then: neuropil train experiment={shlex.quote(str(config))}"
    return "\n".join(f"{name:14}{text}" for name, text in facts.items())


def _grey_values(image: Volume) -> np.ndarray:
    """Give rows of a section's number and its least, mean and greatest grey value."""
    rows = []
    for box in progress(windows(image, _SECTIONS), "Reading grey values"):
        grey = image.read(box).astype(float)
        grey = grey[np.isfinite(grey)] if np.isfinite(grey).any() else np.zeros(1)
        rows.append((box.start[0], grey.min(), grey.mean(), grey.max()))
    return np.array(rows)


def _object_sizes(stack: Stack) -> tuple[np.ndarray, int]:
    """Count the known voxels of each object, and those between objects."""
    rows = []
    for box in stack.labels.box.blocks((16, 1024, 1024)):
        ids, known = stack.labels.read_ids(box), stack.mask.read(box) if stack.mask else None
        rows.append(count_overlaps(ids, ids, known))
    ids, _, voxels = sum_equal_rows(np.concatenate(rows)).T
    if not ids.any():
        raise UserError(f"{stack.labels.name} has no object inside the mask. Check both.")
    return voxels[ids != 0].astype(np.int64), int(voxels[ids == 0].sum())


def _label_facts(stack: Stack, sizes: np.ndarray, between: int) -> dict[str, str]:
    known, count = sizes.sum() + between, len(labelled_sections(stack))
    return {
        "labelled": f"{known:,} voxels in {counted(count, 'section')}, within "
        f"start={list(stack.origin)} size={list(stack.image.shape)}; "
        f"{between / known:.0%} lie between objects",
        "objects": f"{len(sizes):,}, of {sizes.min():,} to {sizes.max():,} voxels; "
        f"median {np.median(sizes):,.0f}",
    }
