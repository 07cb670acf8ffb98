"""All that a worker needs to know of a block-wise run, and where its files go."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from neuropil.hardware import Precision
from neuropil.volumes import Box, Shape
from neuropil.volumes.geometry import as_shape


@dataclass(frozen=True)
class Grid:
    """A box cut into blocks, which are numbered in C order."""

    box: Box
    block: Shape

    @property
    def counts(self) -> Shape:
        """The number of blocks along z, y and x."""
        return as_shape(-(np.array(self.box.shape) // np.negative(self.block)))

    def __len__(self) -> int:
        return int(np.prod(self.counts))

    def __getitem__(self, number: int) -> Box:
        start = np.multiply(np.unravel_index(number, self.counts), self.block) + self.box.start
        return Box.of(self.block, start) & self.box

    def before(self, number: int) -> Iterator[tuple[int, int]]:
        """Yield the axis and the number of each neighbour that comes just before this block."""
        for axis, index in enumerate(np.unravel_index(number, self.counts)):
            if index:
                yield axis, number - int(np.prod(self.counts[axis + 1 :]))

    def touching(self, box: Box) -> Iterator[int]:
        """Yield the numbers of the blocks that overlap `box`, which must lie in the grid."""
        first = np.subtract(box.start, self.box.start) // self.block
        last = (np.subtract(box.stop, self.box.start) - 1) // self.block
        for index in itertools.product(*map(range, first, last + 1)):
            yield int(np.ravel_multi_index(index, self.counts))


@dataclass(frozen=True)
class Plan:
    """The description of a block-wise run that each worker gets. Its files are in `folder`."""

    folder: Path
    input: str
    mask: str | None
    region: Box
    """The box to segment, in the input's voxels."""
    grid: Grid
    """The region's blocks, in voxels at the model's scale."""
    overlap: Shape
    """How far a block is segmented beyond its faces, at that scale."""
    device: str
    precision: Precision
    threads: int
    trust: bool
    stamp: str
    """Tells this run from others in the same folder, for workers that outlive one."""
    compile: bool | str = False

    @property
    def model(self) -> Path:
        """The path of the run's copy of the checkpoint."""
        return self.folder / "model.ckpt"

    @property
    def volume(self) -> Path:
        """The path of the output while it is being written."""
        return self.folder / "volume"

    def result(self, stage: str, number: int) -> Path:
        """Return the path of a task's result. The task is done if this file exists."""
        return self.folder / stage / str(number // 1000) / f"{number}.npz"

    def load(self, stage: str, number: int) -> Mapping[str, np.ndarray]:
        """Open a task's arrays for reading on demand. A block that the mask left out has none."""
        return np.load(self.result(stage, number))

    def outer(self, number: int) -> Box:
        """Return a block's box with its overlap, in voxels at the model's scale."""
        return self.grid[number].grow(self.overlap) & self.grid.box
