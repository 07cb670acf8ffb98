"""All that a worker needs to know of a publication, and the files in which tasks leave results."""

import bisect
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from neuropil.artifacts.receipts import finished_tasks, make_receipt, save_array
from neuropil.publishing.objects import pooling
from neuropil.publishing.options import Publication
from neuropil.publishing.pyramid import Pyramid
from neuropil.publishing.shards import Sharding
from neuropil.publishing.site import Site
from neuropil.volumes import Box, Shape, VoxelSize
from neuropil.volumes.atomic import atomic, scratch_beside
from neuropil.volumes.blocks import Grid
from neuropil.volumes.geometry import as_shape

GROUP = 256
"""The results of so many blocks are sorted into one file, so that a shard's task opens few."""

_BLOCK_BITS = 23
_VOXELS_A_SHARD = 2**25
_MOST_SHARD_BITS = 14


@dataclass(frozen=True)
class Plan:
    """A publication in progress. Its `folder` holds the draft of the site, and the results."""

    folder: Path
    labels: Pyramid
    job: Publication
    stamp: str = ""

    @property
    def site(self) -> Site:
        """The draft, which becomes the output."""
        return Site(self.labels.folder.parent)

    @property
    def voxel_size(self) -> VoxelSize:
        """The voxel size of the labels."""
        return self.labels.finest.voxel_size

    @property
    def corner(self) -> np.ndarray:
        """The (z, y, x) position of the labels' first corner, in nanometres."""
        return np.multiply(self.labels.finest.box.start, self.voxel_size)

    @property
    def mesh_cell(self) -> Shape:
        """The (z, y, x) voxels that are pooled for meshes."""
        return pooling(self.voxel_size, self.job.mesh_resolution)

    @property
    def skeleton_cell(self) -> Shape:
        """The (z, y, x) voxels that are pooled for skeletons."""
        return pooling(self.voxel_size, self.job.skeleton_resolution)

    @property
    def step(self) -> Shape:
        """The least (z, y, x) lengths that are whole numbers of both kinds of cell."""
        return as_shape(np.maximum(self.mesh_cell, self.skeleton_cell))

    @property
    def blocks(self) -> Grid:
        """The blocks that are meshed and traced."""
        block = np.array(self.job.engine.block or self.labels.finest.cube(_BLOCK_BITS))
        whole = Box.of(self.labels.finest.box.shape)
        return Grid(whole, as_shape(-(-block // self.step) * self.step))

    @property
    def sharding(self) -> Sharding:
        """How the objects are spread over files, and so over tasks."""
        shards = np.prod(self.labels.finest.box.shape, dtype=float) / _VOXELS_A_SHARD
        return Sharding(int(np.clip(np.ceil(np.log2(shards)), 0, _MOST_SHARD_BITS)))

    def result(self, stage: str, number: int) -> Path:
        """Name the file whose presence says that a task is done."""
        return self.folder / "results" / stage / str(number // 1000) / f"{number}.npy"

    def done(self, stage: str) -> set[int]:
        """Give the numbers of a stage's tasks that are done."""
        return finished_tasks(self.folder / "results" / stage, ".npy")

    def save(
        self,
        stage: str,
        number: int,
        rows: np.ndarray | None = None,
        wrote: Sequence[Path] = (),
        read: str = "",
    ) -> None:
        """Mark a task as done, and keep its rows and the receipt for what it `wrote` and `read`."""
        with atomic(self.result(stage, number)) as draft, draft.open("wb") as file:
            save_array(file, np.empty(0) if rows is None else rows)
            save_array(file, make_receipt(wrote, read))

    def load(self, stage: str, number: int) -> np.ndarray:
        """Open the rows of a task, which are read only where they are used."""
        return np.load(self.result(stage, number), mmap_mode="r")

    @contextmanager
    def drafting(self, path: Path) -> Iterator[Path]:
        """Yield a draft of a file of the site. A killed worker leaves nothing in the site."""
        with scratch_beside(self.folder / "results") as scratch:
            yield scratch / path.name
            (scratch / path.name).replace(path)

    def groups(self, count: int) -> int:
        """Count the tasks that `sort` the rows of so many others."""
        return -(-count // GROUP)

    def sort(self, stage: str, count: int, group: int) -> None:
        """Order the rows of a `GROUP` of a stage's `count` tasks by the shards of their ids."""
        numbers = range(count)[group * GROUP :][:GROUP]
        rows = np.concatenate([np.load(self.result(stage, number)) for number in numbers])
        order = np.argsort(self.sharding.shard_of(rows["id"]), kind="stable")
        self.save(f"{stage}-sorted", group, rows[order])

    def rows_of_shard(self, stage: str, count: int, shard: int) -> np.ndarray:
        """Gather a shard's rows from what `sort` has made of a stage's `count` tasks."""

        def shard_of(key: np.uint64) -> int:
            return int(sharding.shard_of(np.array([key]))[0])

        sharding, parts = self.sharding, []
        for group in range(self.groups(count)):
            rows = self.load(f"{stage}-sorted", group)
            first, end = (bisect.bisect_left(rows["id"], shard + n, key=shard_of) for n in (0, 1))
            parts.append(np.array(rows[first:end]))
        return np.concatenate(parts)
