"""All that a worker needs to know of a block-wise run, and where its files go."""

import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from neuropil.artifacts.partial_folder import discard
from neuropil.artifacts.receipts import finished_tasks
from neuropil.options import Precision
from neuropil.volumes import Box, Shape
from neuropil.volumes.atomic import atomic
from neuropil.volumes.blocks import Grid

PARTIAL_FORMAT = 2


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
    stamp: str
    """It is new for each run, so that a worker which outlives one opens its files again."""
    compile: bool | str = False
    exclude: str | None = None
    maps: tuple[str, ...] = ()
    """The names of the model's maps that are written."""
    lowest_threshold: float | None = None
    """If the graph is stored, the threshold down to which its merges are made."""
    version: int = PARTIAL_FORMAT
    """The format version of the folder, which an earlier release may have begun."""
    by_agreement: bool = False
    """Whether blocks are stitched by agreement, even if the model has a graph."""
    overwrite: bool = False
    """Whether the blocks whose input has changed are segmented again."""

    @property
    def keeps_graph(self) -> bool:
        """Whether the supervoxels and their graph are stored."""
        return self.lowest_threshold is not None

    @property
    def graph(self) -> Path:
        """The folder of the graph while it is being written."""
        return self.folder / "graph"

    @property
    def offsets(self) -> Path:
        """The file that says how many supervoxels come before each block's."""
        return self.folder / "supervoxel-offsets.npy"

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

    def done(self, stage: str) -> set[int]:
        """Give the numbers of a stage's tasks that are done."""
        return finished_tasks(self.folder / stage, ".npz")

    def forget(self, *stages: str) -> None:
        """Delete the results of the stages that match these patterns."""
        for folder in [each for pattern in stages for each in self.folder.glob(pattern)]:
            discard(folder)

    def load(self, stage: str, number: int) -> Mapping[str, np.ndarray]:
        """Open a task's arrays for reading on demand. A block that was left out has no `count`."""
        return np.load(self.result(stage, number))

    def save(self, stage: str, number: int, arrays: Mapping[str, np.ndarray]) -> None:
        """Store a task's result. Only volumes and wide tables gain enough from compression."""
        with atomic(self.result(stage, number)) as draft, zipfile.ZipFile(draft, "w") as archive:
            for name, array in arrays.items():
                shrinks = array.ndim > 2 or (array.ndim == 2 and array.shape[1] > 8)
                archive.compression = zipfile.ZIP_DEFLATED if shrinks else zipfile.ZIP_STORED
                archive.compresslevel = 1
                with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                    np.save(file, np.asarray(array, order="C"), allow_pickle=False)

    def block_map(self, name: str, number: int) -> Path:
        """Return the path of a block's part of a map, at the model's scale."""
        return self.result(f"map-{name}", number).with_suffix(".npy")

    def outer(self, number: int) -> Box:
        """Return a block's box with its overlap, in voxels at the model's scale."""
        return self.grid[number].grow(self.overlap) & self.grid.box
