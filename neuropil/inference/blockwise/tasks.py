"""What workers do. Each task reads and writes files alone, and may be repeated at any time."""

import hashlib
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, lru_cache, partial
from pathlib import Path

import filelock
import numpy as np
import torch

from neuropil.artifacts.checkpoints import load_model
from neuropil.artifacts.receipts import RECEIPT, make_receipt, save_array, verify
from neuropil.graphs.tables import SCHEMAS, part_path
from neuropil.hardware import choose_device, explaining_full_memory, what_runs
from neuropil.inference.blockwise.choosing import graph_joining
from neuropil.inference.blockwise.following import Following
from neuropil.inference.blockwise.gathering import Gathering
from neuropil.inference.blockwise.joining import Arrays, ByAgreement, Joining, cropped
from neuropil.inference.blockwise.overrides import overrides
from neuropil.inference.blockwise.plan import Plan
from neuropil.inference.blockwise.products import Products, Target
from neuropil.inference.blockwise.tree import JoinTree
from neuropil.inference.graph_tables import extents
from neuropil.inference.graphing import restored
from neuropil.inference.result_check import ResultCheck
from neuropil.models.dense import DenseModel
from neuropil.models.protocols import RefinesOutlines, supports
from neuropil.models.segmenter import Block, Segmentation, Segmenter
from neuropil.networks.compiling import compile_networks, explaining_failed_compiling
from neuropil.volumes import Box, Volume, open_volume
from neuropil.volumes.atomic import atomic, writing
from neuropil.volumes.digests import voxel_digest
from neuropil.volumes.geometry import as_shape
from neuropil.volumes.placing import box_in_mask

_MOST_SHARERS = 64


@lru_cache(1)
def _model(plan: Plan) -> Segmenter:
    torch.set_num_threads(plan.threads)
    device = choose_device(plan.device)
    if device.type == "cuda" and ":" not in plan.device:
        device = torch.device("cuda", claim_gpu(torch.cuda.device_count())[0])
    model = load_model(plan.model, trust=True).to(device)  # this run has just saved it
    model.precision = plan.precision
    model.exclusion = open_volume(plan.exclude) if plan.exclude else None
    compile_networks(model, plan.compile)
    return model


def describe_worker(plan: Plan, _: int, processes: str, used: int) -> None:
    """Store the message that says what the run computes on. Only a worker knows its device."""
    model = _model(plan)
    advice = "Name no single one in device, and give each a worker."
    line = what_runs(model.device, model.predicting_dtype, processes, used, advice)
    plan.save("describe", 0, {"line": np.array(line)})


def try_block(plan: Plan, _: int, check: ResultCheck) -> None:
    """Segment a small window near the middle, and store the result check's warning, if any."""
    model, image, count = _model(plan), _opened(plan, plan.input), len(plan.grid)
    middle = np.add(plan.region.start, plan.region.stop) // 2
    numbers = [*plan.grid.touching(model.preprocessing.model_box(Box.of((1, 1, 1), middle)))]
    numbers += np.random.default_rng(0).integers(count, size=200).tolist()
    blocks = (model.preprocessing.file_box(plan.grid[n]) & plan.region for n in numbers)
    marked = (b for b in blocks if not plan.mask or _marked(_opened(plan, plan.mask), b, image))
    block = next((each for each in marked if not _is_blank(image, each)), None)
    message = block and check.trial(model, image, block, plan.region)
    plan.save("trial", 0, {"message": np.array(message or "")})


def _is_blank(image: Volume, box: Box) -> bool:
    middle = image.read(Box.of((1, 1, 1), np.add(box.start, box.stop) // 2).grow((0, 32, 32)) & box)
    return bool(middle.min() == middle.max())


@lru_cache(4)
def _opened(_: Plan, source: str) -> Volume:
    """Open a volume once in each run, since a folder of sections takes long to open."""
    return open_volume(source)


@cache
def claim_gpu(count: int) -> tuple[int, filelock.BaseFileLock | None]:
    """Lock one of `count` GPUs for the life of this process, and return its index and the lock.

    Each GPU has a series of locks, so the workers of a host spread evenly over them. If none can
    be had, the lock is None.
    """
    visible = os.environ.get("CUDA_VISIBLE_DEVICES", "all")
    visible = hashlib.sha256(visible.encode()).hexdigest()[:8]  # it may list many long UUIDs
    for index in range(count * _MOST_SHARERS):
        path = Path(tempfile.gettempdir()) / f"neuropil-gpu-{visible}-{index}.lock"
        try:
            (lock := filelock.FileLock(path, mode=0o666)).acquire(blocking=False)
        except OSError:  # also filelock's Timeout
            continue
        return index % count, lock
    return os.getpid() % count, None


def joining(plan: Plan) -> Joining:
    """Give the run's way of stitching blocks."""
    model = _model(plan)
    if plan.by_agreement:
        return ByAgreement(model, plan.overlap)
    room = as_shape(np.minimum(plan.overlap, plan.grid.block))
    return graph_joining(model, room, plan.lowest_threshold) or ByAgreement(model, plan.overlap)


def _read(plan: Plan, number: int) -> Block | None:
    """Read a block with its overlap, unless the mask leaves it out or it holds no tissue."""
    model, image = _model(plan), _opened(plan, plan.input)
    covered = model.preprocessing.file_box(plan.grid[number]) & image.box
    if plan.mask and not _marked(_opened(plan, plan.mask), covered, image):
        return None
    canvas = model.preprocessing.padded(image, plan.outer(number))
    if canvas is not None and canvas.all():  # normalising it would search far for tissue
        return None
    block = model.read_model_block(image, plan.outer(number))
    return None if (padding := block.core_padding) is not None and padding.all() else block


def _digest(plan: Plan, number: int, block: Block | None, seeded: bool = False) -> str:
    """Hash all that a block's labels are made from.

    The image is taken as the model sees it, since its grey values depend on whole sections.
    """
    if not block:
        return "left out"
    model, image, arrays = _model(plan), _opened(plan, plan.input), [block.image]
    if block.padding is not None:  # the output follows its outline at full resolution
        box = model.preprocessing.file_box(plan.grid[number]) & image.box
        arrays += [block.padding, model.erase_outside(np.ones(box.shape, np.uint8), image, box)]
    if seeded:
        arrays.append(Following(plan, model).seed_labels(number))
    return " ".join(voxel_digest(Volume(each)) for each in arrays)


def _maps(plan: Plan, number: int) -> list[Path]:
    return [plan.block_map(name, number) for name in plan.maps]


def _table_parts(plan: Plan, level: int, number: int) -> list[Path]:
    part = JoinTree(plan.grid.counts).serial(level, number)
    tables = [table for table in SCHEMAS if plan.keeps_graph and (table != "nodes" or not level)]
    return [part_path(plan.graph, table, part) for table in tables]


def _is_table(path: Path) -> bool:
    return path.read_bytes().endswith(b"PAR1")


def _is_array(path: Path) -> bool:
    return isinstance(np.load(path, "r"), np.ndarray)


@contextmanager
def _predicting(plan: Plan) -> Iterator[None]:
    remedy = "Give fewer engine.workers, or start anew with a smaller engine.block."
    with explaining_full_memory(remedy), explaining_failed_compiling(), _model(plan).predicting():
        yield


def segment(plan: Plan, number: int) -> None:
    """Segment one block and store the result, unless that is done or the mask leaves it out."""
    if plan.result("segment", number).exists():  # Dask repeats what a lost worker had done
        return None
    read = _digest(plan, number, block := _read(plan, number))
    if not block:
        for path in _maps(plan, number):
            path.unlink(missing_ok=True)  # the mask has changed
        return plan.save("segment", number, {RECEIPT: make_receipt(read=read)})
    model, own = _model(plan), plan.grid[number].relative_to(plan.outer(number))
    with _predicting(plan):
        stored, maps = joining(plan).segment(block, own)
        if set(plan.maps) - set(maps):  # a subclass has maps of its own
            maps = {k: cropped(v, own) for k, v in model.segment_block(block).maps.items()}
    for name in plan.maps:
        with atomic(plan.block_map(name, number)) as draft, draft.open("wb") as file:
            save_array(file, maps[name])
    arrays = {**stored, "padded": np.array(block.padding is not None)}
    arrays[RECEIPT] = make_receipt(_maps(plan, number), read)
    nearest = getattr(model.settings, "outlines", None) == "nearest"
    blocky = nearest and not overrides(model, "restore_labels", DenseModel)
    if plan.keeps_graph or (plan.version > 1 and supports(model, RefinesOutlines) and not blocky):
        arrays |= _at_full_resolution(
            plan, number, arrays.pop("labels"), maps, int(arrays["count"])
        )
    return plan.save("segment", number, arrays)


def check_segment(plan: Plan, number: int) -> None:
    """Check that a block's result is whole, and that its input is still the same."""
    verify(
        plan.result("segment", number),
        wrote=lambda: _maps(plan, number) if "count" in plan.load("segment", number) else [],
        read=lambda: _digest(plan, number, _read(plan, number)),
        is_whole=_is_array,
        redo=plan.overwrite,
    )


def _at_full_resolution(
    plan: Plan, number: int, labels: np.ndarray, maps: Arrays, count: int
) -> dict[str, np.ndarray]:
    model, own = _model(plan), plan.grid[number]
    share = Products(plan, model).share(number)
    wanted = model.preprocessing.model_box(share)

    def fitted(array: np.ndarray) -> np.ndarray:
        """Crop or pad to the block's share, which differs if the model enlarges the image."""
        if wanted == own:
            return np.ascontiguousarray(array)
        widths = [(0, 0)] * (array.ndim - 3) + (own & wanted).padding_to(wanted)
        return np.pad(cropped(array, (own & wanted).relative_to(own)), widths, "edge")

    result = Segmentation(fitted(labels), {name: fitted(each) for name, each in maps.items()})
    fine = restored(model, result, _opened(plan, plan.input), share)
    if not plan.keeps_graph:
        return {"fine": fine}
    return {"fine": fine, "extents": extents(fine, count, share.relative_to(plan.region).start)}


def _marked(mask: Volume, box: Box, image: Volume) -> bool:
    under = box_in_mask(box, image, mask)
    return 0 not in under.shape and bool(mask.read(under).any())


def follow(plan: Plan, number: int, wave: int) -> None:
    """Follow the seeds, or the objects that have come from other blocks, through one block."""
    if plan.result(f"wave{wave}", number).exists():
        return
    read = _digest(plan, number, block := _read(plan, number), seeded=not wave)
    with _predicting(plan):
        stored = Following(plan, _model(plan)).visit(block, number, wave) if block else {}
    plan.save(f"wave{wave}", number, {**stored, RECEIPT: make_receipt(read=read)})


def check_follow(plan: Plan, number: int, wave: int) -> None:
    """Do as `check_segment`, for a block's visit in a wave."""
    verify(
        plan.result(f"wave{wave}", number),
        read=lambda: _digest(plan, number, _read(plan, number), seeded=not wave),
        redo=plan.overwrite,
    )


def end_following(plan: Plan, number: int) -> None:
    """Store what the waves have left in a block, as `segment` would."""
    plan.save("segment", number, Following(plan, _model(plan)).stored(number))


def check_end(plan: Plan, number: int) -> None:
    """Check that what `end_following` has stored is whole."""
    verify(plan.result("segment", number))


def join(plan: Plan, number: int, level: int) -> None:
    """Decide what can be decided in a group of blocks."""
    with _model(plan).predicting():
        Gathering(plan, joining(plan)).join(level, number)


def check_join(plan: Plan, number: int, level: int) -> None:
    """Check that a group's result is whole, and so is the graph that it has passed on."""
    is_last = plan.keeps_graph and level == JoinTree(plan.grid.counts).top
    verify(plan.result(f"rest{level}", number))
    verify(
        plan.result(f"join{level}", number), lambda: [plan.offsets] * is_last, is_whole=_is_array
    )


def name_segments(plan: Plan, number: int, level: int) -> None:
    """Store the global ids of a group's nodes, and write its part of any stored graph."""
    gathering = Gathering(plan, joining(plan))
    named = gathering.number(level, number)
    if plan.keeps_graph:
        Products(plan, _model(plan)).write_tables(gathering, level, number, named)
    named[RECEIPT] = make_receipt(_table_parts(plan, level, number))
    plan.save(f"number{level}", number, named)


def check_names(plan: Plan, number: int, level: int) -> None:
    """Check that a group's ids are whole, and so are its parts of the graph."""
    verify(
        plan.result(f"number{level}", number),
        partial(_table_parts, plan, level, number),
        is_whole=_is_table,
    )


def write(plan: Plan, number: int, target: Target) -> None:
    """Write one box of an output."""
    if plan.result(target.stage, number).exists():  # the next level may be reading its files
        return
    with writing(target.path):
        target.write(Products(plan, _model(plan)), _opened(plan, plan.input), number)
        plan.save(target.stage, number, {RECEIPT: make_receipt(target.files(number))})


def check_write(plan: Plan, number: int, target: Target) -> None:
    """Check that one box of an output is as it was written."""
    verify(plan.result(target.stage, number), partial(target.files, number))
