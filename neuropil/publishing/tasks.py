"""The tasks of a publication. Each can be repeated, and ends by saving its result in the plan."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import BinaryIO

import numpy as np

from neuropil.artifacts.receipts import InputChanged, save_array, verify
from neuropil.errors import UserError
from neuropil.publishing import meshes, objects, properties, skeletons
from neuropil.publishing.plan import Plan
from neuropil.publishing.pyramid import Pyramid
from neuropil.publishing.shards import ShardWriter
from neuropil.publishing.simplification import Mesh
from neuropil.publishing.sources import reopen
from neuropil.volumes import Box, Volume
from neuropil.volumes.atomic import atomic
from neuropil.volumes.digests import voxel_digest
from neuropil.volumes.volume import reading

_NONE = -1
_PIECE = np.dtype([("id", "<u8"), ("block", "<i8"), ("mesh", "<i8"), ("skeleton", "<i8")])
"""Where in a block's file an object's pieces begin, or `_NONE`."""


def _read(plan: Plan, pyramid: Pyramid, source: str | Volume, box: Box) -> np.ndarray:
    volume = reopen(source, plan.stamp) if isinstance(source, str) else source
    return volume.read_ids(box) if pyramid.holds_ids else volume.read(box).astype(pyramid.dtype)


def copy(plan: Plan, pyramid: Pyramid, source: str | Volume, number: int) -> None:
    """Write a shard of a pyramid's finest level, and count the objects in it."""
    values = _read(plan, pyramid, source, box := pyramid.shards(0)[number])
    with plan.drafting(path := pyramid.path_of(0, box)) as draft:
        pyramid.write(0, box, values, draft)
    rows = objects.census(values, box.start) if pyramid.holds_ids else None
    plan.save(f"{pyramid.folder.name}-0", number, rows, [path], voxel_digest(Volume(values)))


def check_level(
    plan: Plan, pyramid: Pyramid, level: int, source: str | Volume, number: int
) -> None:
    """Check that a shard is as it was written, and at the finest level that its source is too."""
    box, name = pyramid.shards(level)[number], pyramid.folder.name
    try:
        verify(
            plan.result(f"{name}-{level}", number),
            wrote=lambda: [pyramid.path_of(level, box)],
            read=None if level else lambda: voxel_digest(Volume(_read(plan, pyramid, source, box))),
            is_whole=pyramid.levels[level].sharding(pyramid.encoding).is_whole,
            redo=plan.job.overwrite,
        )
    except InputChanged:
        raise InputChanged(
            f"{plan.folder} was started with {name} voxels that have changed since, within "
            f"start={list(box.start)} size={list(box.shape)}. Restore them, or add overwrite=true "
            "to redo what depends on them."
        ) from None


def check(plan: Plan, stage: str, number: int) -> None:
    """Check that the result of any other task is whole, and so are the files that it wrote."""

    def is_whole(path: Path) -> bool:
        return plan.sharding.is_whole(path) if stage == "assemble" else stage == "trace"

    verify(plan.result(stage, number), lambda: _files(plan, stage, number), is_whole=is_whole)


def _files(plan: Plan, stage: str, number: int) -> list[Path]:
    """Name the files that a task writes besides its result."""
    labels, kinds = plan.site.segmentation, _kinds(plan)
    return {
        "trace": [_pieces_file(plan, number)],
        "assemble": [labels / kind / plan.sharding.file_name(number) for kind in kinds],
        "tabulate": [plan.site.table, labels / "properties" / "info"],
    }.get(stage, [])


def _kinds(plan: Plan) -> list[str]:
    return [*["meshes"] * plan.job.meshes, *["skeletons"] * plan.job.skeletons]


def shrink(plan: Plan, pyramid: Pyramid, level: int, number: int) -> None:
    """Write a shard of a coarser level."""
    box = pyramid.shards(level)[number]
    with plan.drafting(path := pyramid.path_of(level, box)) as draft:
        pyramid.write(level, box, pyramid.downsampled(level, box), draft)
    plan.save(f"{pyramid.folder.name}-{level}", number, wrote=[path])


def measure(plan: Plan, shard: int) -> None:
    """Add up the counts of a shard's objects, and keep those that are large enough."""
    rows = objects.add_up(plan.rows_of_shard("segmentation-0", len(plan.labels.shards(0)), shard))
    plan.save("measure", shard, rows[rows["voxels"] >= plan.job.min_voxels])


def choose(plan: Plan, number: int) -> None:
    """List the ids of all objects that are large enough, for each block to look up its own."""
    ids = [np.array(plan.load("measure", shard)["id"]) for shard in range(len(plan.sharding))]
    plan.save("choose", number, np.sort(np.concatenate(ids)))


def trace(plan: Plan, number: int) -> None:
    """Make the pieces of the meshes and skeletons in a block."""
    job, size, shape = plan.job, plan.voxel_size, plan.labels.finest.box.shape
    block, step, mesh_cell, cell = (
        plan.blocks[number],
        plan.step,
        plan.mesh_cell,
        plan.skeleton_cell,
    )
    ids = plan.labels.read(Box.of(np.add(block.shape, step), block.start) & Box.of(shape))
    rows = []
    with atomic(_pieces_file(plan, number)) as draft, draft.open("wb") as file:
        for key, mask in objects.masks(ids, block.start, plan.load("choose", 0), step):
            mesh = skeleton = None
            if job.meshes:
                mesh = meshes.mesh_piece(mask, block, size, mesh_cell, job.mesh_error)
            if job.skeletons:
                skeleton = skeletons.skeleton_piece(mask, block, shape, size, cell, job.min_branch)
            rows.append((key, number, _append(file, mesh), _append(file, skeleton)))
    plan.save("trace", number, np.array(rows, _PIECE), _files(plan, "trace", number))


def assemble(plan: Plan, shard: int) -> None:
    """Join the pieces of a shard's objects, one object at a time, and write the shard."""
    job, counted = plan.job, plan.load("measure", shard)
    lengths, writers = np.full(len(counted), np.nan), dict[str, ShardWriter]()
    with ExitStack() as stack:
        for kind, path in zip(_kinds(plan), paths := _files(plan, "assemble", shard), strict=True):
            draft = stack.enter_context(plan.drafting(path))
            writers[kind] = stack.enter_context(plan.sharding.writing(draft))
        for index, rows in enumerate(_by_object(plan, shard) if writers else ()):
            key = int(rows["id"][0])
            if job.meshes:
                pieces = [Mesh(*arrays) for arrays in _pieces(plan, rows, "mesh", Mesh._fields)]
                mesh, cell = (
                    meshes.weld(pieces, job.mesh_error),
                    np.multiply(plan.voxel_size, plan.mesh_cell),
                )
                fragments, manifest = meshes.encode(mesh, plan.corner, cell)
                writers["meshes"].add(key, manifest, before=fragments)
            if job.skeletons:
                stored = _pieces(plan, rows, "skeleton", skeletons.Skeleton._fields)
                parts = [skeletons.Skeleton(*arrays) for arrays in stored]
                whole = skeletons.join(parts, plan.voxel_size, plan.skeleton_cell, job.min_branch)
                writers["skeletons"].add(key, skeletons.encode(whole, plan.corner))
                lengths[index] = whole.lengths.sum()
    plan.save("assemble", shard, lengths, paths)


def tabulate(plan: Plan, number: int) -> None:
    """Write the properties and the table, and keep the objects' ids with the largest first."""
    shards = range(len(plan.sharding))
    rows, lengths = (
        np.concatenate([np.load(plan.result(stage, shard)) for shard in shards])
        for stage in ("measure", "assemble")
    )
    order = np.argsort(rows["id"])
    table = properties.columns(
        rows[order], lengths[order] if plan.job.skeletons else None, plan.labels.finest
    )
    with plan.drafting(plan.site.table) as draft:
        properties.write_table(draft, table)
    properties.write_properties(plan.site.segmentation / "properties", table)
    ids = table["id"][np.argsort(-table["voxels"], kind="stable")]
    plan.save("tabulate", number, ids, _files(plan, "tabulate", number))


def _by_object(plan: Plan, shard: int) -> list[np.ndarray]:
    """Give the rows of each object's pieces, in rising order of the ids."""
    rows = plan.rows_of_shard("trace", len(plan.blocks), shard)
    rows = rows[np.argsort(rows["id"], kind="stable")]
    return np.split(rows, np.unique(rows["id"], return_index=True)[1])[1:]


def _pieces_file(plan: Plan, block: int) -> Path:
    return plan.result("trace", block).with_suffix(".pieces")


def _append(file: BinaryIO, arrays: Sequence[np.ndarray] | None) -> int:
    if arrays is None:
        return _NONE
    start = file.tell()
    for array in arrays:
        save_array(file, array)
    return start


def _pieces(
    plan: Plan, rows: np.ndarray, kind: str, fields: Sequence[str]
) -> Iterator[list[np.ndarray]]:
    """Read the points, the indices into them and the other `fields` of an object's pieces."""
    farthest = 2 * np.add(plan.labels.finest.box.shape, plan.step) * np.maximum(plan.voxel_size, 1)
    for row in rows[rows[kind] != _NONE]:
        path = _pieces_file(plan, int(row["block"]))
        try:
            with reading(str(path)), path.open("rb") as file:
                file.seek(int(row[kind]))
                points, links, *rest = arrays = [np.load(file) for _ in fields]
                if not (
                    (np.abs(points) <= farthest).all()
                    and ((links >= 0) & (links < len(points))).all()
                    and links.shape[1:] == (3 if kind == "mesh" else 2,)
                    and all(len(each) == len(points) for each in rest)
                ):
                    raise ValueError("its arrays do not fit together")
        except UserError as error:
            raise UserError(
                f"{error}\nDelete {path.with_suffix('.npy')}, and repeat the command."
            ) from error
        yield arrays
