"""The volumes that a block-wise run writes, and the tasks that fill them."""

import itertools
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from neuropil.decoding.subgraph import Verdicts
from neuropil.graphs.tables import Table, write_part
from neuropil.inference import graph_tables
from neuropil.inference.blockwise.gathering import BLOCK_BITS, Gathering, under
from neuropil.inference.blockwise.joining import Arrays
from neuropil.inference.blockwise.overrides import overrides
from neuropil.inference.blockwise.plan import Plan
from neuropil.models.segmenter import Segmenter
from neuropil.volumes import Box, Shape, Volume
from neuropil.volumes.blocks import Grid
from neuropil.volumes.formats.ome_zarr import open_array, open_level


@dataclass(frozen=True)
class Products:
    """Assembles boxes of the outputs from the blocks. Its boxes are in the input's voxels."""

    plan: Plan
    model: Segmenter

    def share(self, number: int) -> Box:
        """Give the part of the region that belongs to a block, and to no other."""
        own, scale = self.plan.grid[number], self.model.preprocessing
        beyond = scale.file_box(Box.of((1, 1, 1), own.stop)).start
        inner = np.less(own.stop, self.plan.grid.box.stop)
        stop = np.where(inner, beyond, self.plan.region.stop).tolist()
        return Box(scale.file_box(own).start, tuple(stop)) & self.plan.region

    def ids(self, box: Box, image: Volume, supervoxels: bool) -> np.ndarray:
        """Give the uint64 segments, or else the supervoxels, of a box."""
        plan, scale = self.plan, self.model.preprocessing
        small = scale.model_box(box)
        coarse, fine, padded = np.zeros(small.shape, np.uint64), [], False
        for number in plan.grid.touching(small):
            if not int((block := plan.load("segment", number)).get("count", 0)):
                continue
            names = self._names(number, block, supervoxels)
            if "fine" in block:
                fine.append((self.share(number), names, block))
                continue
            shared = plan.grid[number] & small
            local = block["labels"][shared.relative_to(plan.grid[number]).slices]
            coarse[shared.relative_to(small).slices] = names[local]
            padded |= bool(block.get("padded", False))
        labels = scale.restore(coarse, box) if coarse.any() else np.zeros(box.shape, np.uint64)
        for share, names, block in fine:
            if 0 not in (shared := share & box).shape:
                local = block["fine"][shared.relative_to(share).slices]
                labels[shared.relative_to(box).slices] = names[local]
        # Without padding, the input need not be read again.
        erases = padded or (coarse.any() and overrides(self.model, "erase_outside"))
        return self.model.erase_outside(labels, image, box) if erases else labels

    def _names(self, number: int, block: Arrays, supervoxels: bool) -> np.ndarray:
        if "names" in block:  # those of a user's seeds
            return block["names"]
        if supervoxels:
            names = self._offsets()[number] + np.arange(1, int(block["count"]) + 1)
        else:
            names = self.plan.load("number0", number)["segments"]
        return np.append(0, names).astype(np.uint64)

    def _offsets(self) -> np.ndarray:
        return np.load(self.plan.offsets, "r")

    def map(self, name: str, box: Box, channel: tuple[int, ...]) -> np.ndarray:
        """Give one channel of a map in a box. It is 0 in the blocks that were skipped."""
        small = self.model.preprocessing.model_box(box)
        values = np.zeros(small.shape, np.float32)
        for number in self.plan.grid.touching(small):
            if (path := self.plan.block_map(name, number)).exists():
                stored, own = np.load(path, "r")[channel], self.plan.grid[number]
                values = values.astype(stored.dtype, copy=False)
                shared = own & small
                values[shared.relative_to(small).slices] = stored[shared.relative_to(own).slices]
        return self.model.preprocessing.restore(values, box)

    def write_tables(self, gathering: Gathering, level: int, number: int, named: Arrays) -> None:
        """Write a group's part of each table of the graph. `named` is from `Gathering.number`."""
        plan, offsets = self.plan, self._offsets()
        own, part = plan.load(f"join{level}", number), gathering.tree.serial(level, number)

        def dense(ids: np.ndarray) -> np.ndarray:
            return offsets[ids >> BLOCK_BITS] + (ids & (2**BLOCK_BITS - 1))

        if not level:
            sizes = plan.load("segment", number).get("extents", np.zeros((0, 7), int))
            nodes = graph_tables.node_rows(offsets[number] + 1, sizes, named["segments"])
            write_part(plan.graph, "nodes", part, nodes)
        tables: tuple[Table, ...] = ("merges", "candidates")
        for table in tables:
            verdicts = Verdicts(**under(f"{table}/", own))
            rows = graph_tables.verdict_rows(verdicts)
            write_part(
                plan.graph, table, part, {**rows, "u": dense(rows["u"]), "v": dense(rows["v"])}
            )
        ids = own.get("touching", np.zeros((0, 2), int))
        levels, threshold = (
            named["levels"][len(named["levels"]) - len(ids) :],
            gathering.joining.threshold,
        )
        # An edge that was decided early may have had its two ends joined by another way since.
        together = np.equal(*named["segments"][own.get("touching_nodes", ids).T])
        levels = np.where(together, np.fmax(levels, np.nextafter(threshold, 2)), levels)
        places = own.get("touching_places", np.zeros((0, 3), int))
        places = graph_tables.in_region(places, self.model.preprocessing, plan.region)
        sums = own.get("touching_sums", np.zeros((0, 2)))
        write_part(
            plan.graph, "edges", part, graph_tables.edge_rows(dense(ids), sums, places, levels)
        )


@dataclass(frozen=True)
class Target:
    """One level of an output, and the boxes in which it is written."""

    name: str
    """`labels`, `supervoxels` or the name of a map."""
    path: Path
    level: int
    grid: Grid
    """A box for each task. It has whole chunks or shards, so that no two tasks share a file."""
    piece: Shape
    """How much of its box a task holds at a time."""
    steps: Shape = (1, 1, 1)
    """The (z, y, x) factors by which the level is coarser than the one before."""

    @property
    def stage(self) -> str:
        """The name of its tasks."""
        return f"write-{self.name}-{self.level}"

    def files(self, number: int) -> list[Path]:
        """Name the chunks or shards of one box of the grid."""
        level = self._open(self.level)
        array, axes = getattr(level, "array", level), getattr(level, "axes", "czyx")
        spans = dict(zip("zyx", self.grid[number].slices, strict=True))
        sides = zip(axes[-array.ndim :], array.shape, array.shards or array.chunks, strict=True)
        along = [(spans.get(axis, slice(0, length)), side) for axis, length, side in sides]
        ranges = [range(span.start // side, -(span.stop // -side)) for span, side in along]
        names = map(array.metadata.encode_chunk_key, itertools.product(*ranges))
        return [self.path / str(self.level) / name for name in names]

    def write(self, products: Products, image: Volume, number: int) -> None:
        """Write one box of the grid."""
        for path in self.files(number):
            path.unlink(missing_ok=True)  # Zarr would read a damaged shard, to add to it
        array = self._open(self.level)
        for box in self.grid[number].blocks(self.piece):
            source = Box.of(box.shape, np.add(box.start, products.plan.region.start))
            if self.level:
                spans = zip(box.start, box.stop, self.steps, strict=True)
                finer = tuple(slice(a * n, b * n, n) for a, b, n in spans)
                array[box.slices] = self._open(self.level - 1)[finer]
            elif self.name in ("labels", "supervoxels"):
                array[box.slices] = products.ids(source, image, self.name != "labels").view("<u8")
            else:
                for channel in np.ndindex(array.shape[:-3]):
                    array[*channel, *box.slices] = products.map(self.name, source, channel)

    def _open(self, level: int) -> Any:
        return (open_level if self.name == "labels" else open_array)(self.path, level)
