"""Planning a block-wise run, and checking that one which is resumed would give the same labels."""

import hashlib
import json
import logging
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from neuropil.artifacts.checkpoints import describe
from neuropil.artifacts.partial_folder import claimed, read_facts, write_facts
from neuropil.artifacts.receipts import warn_if_newer
from neuropil.artifacts.run_folder import first_change
from neuropil.errors import UserError
from neuropil.inference.blockwise.choosing import graph_joining, usual_overlap
from neuropil.inference.blockwise.drafts import Request
from neuropil.inference.blockwise.engine import Engine
from neuropil.inference.blockwise.overrides import own_decoding
from neuropil.inference.blockwise.plan import PARTIAL_FORMAT, Plan
from neuropil.models.protocols import JudgesMerges, supports
from neuropil.models.segmenter import Segmenter
from neuropil.options import parse, plain
from neuropil.volumes import Box, Shape, open_volume
from neuropil.volumes.blocks import Grid
from neuropil.volumes.geometry import as_shape
from neuropil.volumes.location import Location

log = logging.getLogger(__name__)

_RECORD = "run.json"
_ADDED: dict[str, Any] = {"exclude": None, "maps": [], "lowest_threshold": None, "shard": None}
"""The facts that version 1 did not record, as they were in all its runs."""


def _record(request: Request) -> Path:
    return request.output.beside("partial") / _RECORD


def _block_results(folder: Path) -> Iterator[Path]:
    """Yield the results that are made from the input. A run without any has not begun."""
    for stage in ("segment", "wave0"):
        yield from folder.glob(f"{stage}/*/[0-9]*.npz")


def keep_former_scale(model: Segmenter, request: Request) -> None:
    """If a release without resampling began the run, set the model to the scale that it chose."""
    former = read_facts(_record(request)).get("preprocessing")
    if isinstance(former, dict) and "resampling" not in former:
        size = request.voxel_size or model.preprocessing.voxel_size
        model.set_scale(model.preprocessing.for_voxels(size))


def make_plan(
    model: Segmenter, request: Request, engine: Engine, points: np.ndarray | None
) -> tuple[Plan, dict[str, Any]]:
    """Return the plan, and the facts that decide the labels, which a resumed run must match.

    The voxels of the inputs are not among those. Each task records the ones that it has read.
    """
    scale, image = model.preprocessing, open_volume(request.input)
    isotropic = scale.model_voxel_size.is_isotropic

    def scaled(given: Shape | None, default: Shape) -> Shape:
        return as_shape(-(given // -scale.factors)) if given else default

    block = scaled(engine.block, (192, 192, 192) if isotropic else (32, 512, 512))
    begun = read_facts(_record(request)) if any(_block_results(_record(request).parent)) else {}
    version = min(begun.get("format", PARTIAL_FORMAT), PARTIAL_FORMAT)
    by_agreement = version < 2 and supports(model, JudgesMerges)
    hook = own_decoding(model) if graph_joining(model) and not request.graph else None
    if hook and (not begun or begun.get("by_agreement")):
        log.info("The model has its own %s, so blocks are stitched by agreement", hook)
        by_agreement = True
    overlap = scaled(engine.overlap, usual_overlap(model, by_agreement))
    exclude = request.exclude and _absolute(request.exclude)
    lowest = request.graph[1].lowest_threshold if request.graph else None
    source, mask = _absolute(request.input), request.mask and _absolute(request.mask)
    weights = b"".join(each.cpu().numpy().tobytes() for each in model.state_dict().values())
    facts = {
        "format": version,
        "receipts": True,
        "input": source,
        "shape": image.shape,
        "place": plain(dict(request.notes)),
        "region": asdict(request.region),
        "mask": mask,
        "exclude": exclude,
        "maps": sorted(request.maps),
        "lowest_threshold": lowest,
        "shard": request.shard,
        "files": _files_in_settings(model),
        "voxel_size": request.voxel_size,
        "precision": request.precision,
        "engine": {"block": block, "overlap": overlap},
        "by_agreement": by_agreement,
        "weights": _digest(weights),
        **{key: describe(model, {})[key] for key in ("model", "preprocessing")},
    }
    if points is not None and len(points):
        facts["seeds"] = _digest(points.tobytes())
    if "voxels" in begun:  # all that a run without receipts knows of its input
        middle = Box.of((1, 256, 256), np.add(request.region.start, request.region.stop) // 2)
        facts["voxels"] = _digest(image.read(middle & image.box).tobytes())
    plan = Plan(
        folder=_record(request).parent,
        input=source,
        mask=mask,
        region=request.region,
        grid=Grid(scale.model_box(request.region), block),
        overlap=overlap,
        device=request.device,
        precision=request.precision,
        threads=engine.threads,
        stamp=uuid.uuid4().hex,
        compile=request.compile,
        exclude=exclude,
        maps=tuple(sorted(request.maps)),
        lowest_threshold=lowest,
        version=version,
        by_agreement=by_agreement,
        overwrite=request.overwrite,
    )
    return plan, facts


def _files_in_settings(model: Segmenter) -> dict[str, str]:
    """Hash the files that the model's settings name. Seeds are known by their points or ids."""
    digests = {}
    for name, value in plain(model.settings).items():
        path = Path(os.path.expanduser(value) if isinstance(value, str) else "")
        if name != "seeds" and path.suffix and os.path.isfile(path):
            with path.open("rb") as file:
                digests[name] = hashlib.file_digest(file, "sha256").hexdigest()[:16]
    return digests


def _absolute(source: str) -> str:
    return str(Location.parse(source).absolute())


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def _changed_setting(model: Segmenter, begun: dict[str, Any]) -> str | None:
    """Find a setting that only one of the two runs states, such as an entry of a dictionary."""
    try:
        before = parse(type(model.settings), begun["model"]["settings"])
    except (UserError, LookupError, TypeError):
        return "other settings"
    return first_change(*(json.loads(json.dumps(plain(each))) for each in (before, model.settings)))


@contextmanager
def claiming(plan: Plan, model: Segmenter, facts: dict[str, Any]) -> Iterator[bool]:
    """Lock the run's folder, and yield whether it has results. Those must have the same `facts`."""
    with claimed(record := plan.folder / _RECORD, facts, _ADDED) as change:
        if not (resumed := any(_block_results(plan.folder))):
            write_facts(record, facts)
        elif change := change or _changed_setting(model, read_facts(record)):
            raise UserError(
                f"{plan.folder} was started with {change}. "
                "Repeat its command, choose another output, or delete that folder."
            )
        if "receipts" not in read_facts(record):
            seeds = getattr(model.settings, "seeds", None)
            sources = [plan.input, plan.mask, plan.exclude, None if "seeds" in facts else seeds]
            warn_if_newer(sources, _block_results(plan.folder), plan.folder)
        yield resumed
