"""The outputs of a block-wise run while they lie in its folder, and moving them into place."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from neuropil.artifacts.partial_folder import land_copy
from neuropil.graphs.stored import SUPERVOXELS, GraphHeader, id_type, land_graph
from neuropil.graphs.tables import SCHEMAS
from neuropil.inference.blockwise.plan import Plan
from neuropil.inference.blockwise.products import Target
from neuropil.inference.blockwise.tree import JoinTree
from neuropil.inference.result_check import ResultCheck
from neuropil.models.protocols import DescribesMaps, supports
from neuropil.models.segmenter import Segmenter
from neuropil.options import Precision
from neuropil.volumes import Box, Shape, VoxelSize
from neuropil.volumes.atomic import flush, rename_over, scratch_beside
from neuropil.volumes.blocks import Grid
from neuropil.volumes.formats import zarr_groups
from neuropil.volumes.formats.ome_zarr import Pyramid, in_whole_chunks
from neuropil.volumes.geometry import as_shape
from neuropil.volumes.location import Location
from neuropil.volumes.writing import OUTPUT_FORMAT, land_zarr, zarr_version

_LEAST_WRITTEN = (32, 512, 512)  # voxels, below which a task would be mostly overhead
_METADATA = (".zgroup", ".zarray", ".zattrs", ".zmetadata", "zarr.json")


@dataclass(frozen=True)
class Request:
    """What a block-wise run reads and writes. `region` is in the input's voxels."""

    input: str
    region: Box
    mask: str | None
    output: Location
    voxel_size: VoxelSize | None
    notes: Mapping[str, Any]
    device: str
    precision: Precision
    compile: bool | str = False
    check: ResultCheck | None = None
    exclude: str | None = None
    maps: Mapping[str, Location] = field(default_factory=dict)
    graph: tuple[Path, GraphHeader] | None = None
    """The folder of the graph to store, and its header without the id and the counts."""
    shard: Shape | None = None
    overwrite: bool = False


@dataclass(frozen=True)
class Drafts:
    """The labels, the maps and the graph of a run. One that is missing is begun anew."""

    plan: Plan
    request: Request
    model: Segmenter

    def begin(self) -> Iterator[Target]:
        """Make the empty volumes, once all blocks are joined, and yield each level to be filled."""
        plan, request, shape = self.plan, self.request, self.plan.region.shape
        image = zarr_groups.image_of(request.output.path / (request.output.key or ""))
        pyramid = Pyramid.coarsening(shape, request.voxel_size).on(image, request.notes)
        yield from self._begin("labels", plan.volume, pyramid, np.dtype(np.uint64), request.output)
        for name, output in request.maps.items():
            paths = (plan.block_map(name, number) for number in range(len(plan.grid)))
            sample = next((np.load(p, "r") for p in paths if p.exists()), np.zeros(0, np.float32))
            pyramid = Pyramid((*sample.shape[:-3], *shape), request.voxel_size)
            yield from self._begin(name, self._map(name), pyramid, sample.dtype, output)
        if plan.keeps_graph:
            pyramid, kind = Pyramid(shape, request.voxel_size), id_type(self._supervoxels())
            yield from self._begin("supervoxels", plan.graph / SUPERVOXELS, pyramid, kind, None)

    def _begin(
        self, name: str, path: Path, pyramid: Pyramid, dtype: np.dtype, output: Location | None
    ) -> Iterator[Target]:
        shard, is_map = self.request.shard, name in self.request.maps
        notes = {"neuropil_format": OUTPUT_FORMAT, **self.request.notes}
        if is_map and supports(self.model, DescribesMaps):
            notes |= self.model.map_attributes(name)
        with scratch_beside(path) as scratch:
            version, fresh = zarr_version(output, bool(shard)), scratch / path.name
            replace(pyramid, shard=shard).create(
                fresh, dtype, notes, version, not is_map, complete=True
            )
            # Zarr runs the codecs that a file names, so no other metadata than ours is opened.
            if _metadata(fresh, pyramid) != _metadata(path, pyramid):
                self.plan.forget(f"write-{name}-*")
                flush(fresh)
                rename_over(fresh, path)
        block = self.model.preprocessing.file_box(Box.of(self.plan.grid.block)).shape
        piece = in_whole_chunks(as_shape(np.maximum(block, _LEAST_WRITTEN)))
        for level in range(len(pyramid.factors)):
            grid = Grid(Box.of(pyramid.shape_at(level)), shard or piece)
            steps = pyramid.steps_to(level) if level else (1, 1, 1)
            yield Target(name, path, level, grid, piece, steps)

    def _map(self, name: str) -> Path:
        return self.plan.folder / f"volume-{name}"

    def _supervoxels(self) -> int:
        return int(np.load(self.plan.offsets, "r")[-1])

    def finish(self) -> None:
        """Land the graph, the maps and lastly the labels. The drafts stay, in case that fails."""
        plan, request = self.plan, self.request
        if request.graph:
            folder, header = request.graph
            tree = JoinTree(plan.grid.counts)
            groups, digest = sum(map(len, tree.levels)), plan.load(f"join{tree.top}", 0)["digest"]
            parts = {table: len(plan.grid) if table == "nodes" else groups for table in SCHEMAS}
            header = replace(header, id=str(digest), supervoxels=self._supervoxels(), parts=parts)
            header.write(plan.graph)
            land_copy(plan.graph, folder, partial(land_graph, path=folder), request.overwrite)
        maps = [(self._map(name), output) for name, output in request.maps.items()]
        for draft, output in [*maps, (plan.volume, request.output)]:
            path, land = output.path / (output.key or ""), partial(land_zarr, location=output)
            land_copy(draft, path, land, request.overwrite)


def _metadata(path: Path, pyramid: Pyramid) -> dict[tuple[str, str], bytes]:
    folders = ["", *map(str, range(len(pyramid.factors)))]
    files = {(folder, name): path / folder / name for folder in folders for name in _METADATA}
    return {key: file.read_bytes() for key, file in files.items() if file.is_file()}
