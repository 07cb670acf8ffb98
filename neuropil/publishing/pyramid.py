"""A precomputed volume with all its levels, written a shard at a time."""

import json
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np
import tensorstore as ts

from neuropil.publishing.shards import Sharding
from neuropil.volumes import Box, Shape, VoxelSize
from neuropil.volumes.atomic import write_text
from neuropil.volumes.blocks import Grid
from neuropil.volumes.formats.chunks import COMPLETE
from neuropil.volumes.geometry import as_shape
from neuropil.volumes.volume import reading

IDS = "compressed_segmentation"
"""The encoding of labels."""

_CHUNK_BITS, _SHARD_BITS = 18, 6  # a shard holds 2**6 chunks of 2**18 voxels
_TOP = 256  # the last level is at most this long
_SPEC: dict[str, Any] = {"driver": "neuroglancer_precomputed", "fill_missing_data_reads": False}


@cache
def _context() -> Any:
    """Give the context that all reads and writes share. It has one thread of each kind."""
    return ts.Context({"data_copy_concurrency": {"limit": 1}, "file_io_concurrency": {"limit": 1}})


@dataclass(frozen=True)
class Level:
    """One resolution of a volume. `box` is its place, in its own voxels."""

    box: Box
    voxel_size: VoxelSize
    steps: Shape = (1, 1, 1)
    """The (z, y, x) factors by which it is coarser than the level before."""

    @property
    def key(self) -> str:
        """The name of its folder."""
        return "_".join(f"{edge:g}" for edge in self.voxel_size[::-1])

    def cube(self, bits: int) -> Shape:
        """Give a shape of at most 2**`bits` voxels that is near a cube in nanometres, and fits."""
        shape = np.ones(3, int)
        for _ in range(bits):
            edges = np.where(shape < self.box.shape, shape * self.voxel_size, np.inf)
            shape[2 - edges[::-1].argmin()] *= 2
        return as_shape(np.minimum(shape, self.box.shape))

    @cached_property
    def chunk(self) -> Shape:
        """The (z, y, x) voxels that the viewer fetches at a time."""
        return self.cube(_CHUNK_BITS)

    @cached_property
    def _axes_of_bits(self) -> list[int]:
        """The axis that each bit of a chunk's compressed Morton code belongs to, lowest first."""
        grid = -np.floor_divide(self.box.shape, np.negative(self.chunk))
        return [axis for bit in range(62) for axis in (2, 1, 0) if 2**bit < grid[axis]]

    @property
    def shard(self) -> Shape:
        """The (z, y, x) voxels that one file holds."""
        axes = self._axes_of_bits[:_SHARD_BITS]
        return as_shape(length << axes.count(axis) for axis, length in enumerate(self.chunk))

    def code_of(self, voxel: Shape) -> int:
        """Give the compressed Morton code of the chunk that holds a voxel of the volume."""
        index, code = np.floor_divide(voxel, self.chunk).tolist(), 0
        for bit, axis in enumerate(self._axes_of_bits):
            index[axis], value = divmod(index[axis], 2)
            code |= value << bit
        return code

    def sharding(self, encoding: str) -> Sharding:
        """Give the sharding that puts neighbouring chunks of this `encoding` in one file."""
        within = min(bits := len(self._axes_of_bits), _SHARD_BITS)
        return Sharding(bits - within, 0, within, "identity", "gzip" if encoding == IDS else "raw")

    def info(self, encoding: str) -> dict[str, Any]:
        """Give its entry in the `scales` of an info file."""
        return {
            "key": self.key,
            "resolution": [int(edge) if edge % 1 == 0 else edge for edge in self.voxel_size[::-1]],
            "size": self.box.shape[::-1],
            "voxel_offset": self.box.start[::-1],
            "chunk_sizes": [self.chunk[::-1]],
            "encoding": encoding,
            **({f"{IDS}_block_size": [8, 8, 8]} if encoding == IDS else {}),
            "sharding": self.sharding(encoding).info,
        }

    def coarser(self) -> "Level":
        """Make the next level, which halves the finest axes. Its voxels count from 0 in space."""
        sizes = np.array(self.voxel_size)
        steps = 1 + (sizes < 1.5 * sizes[np.greater(self.box.shape, _TOP)].min())
        steps[np.equal(self.box.shape, 1)] = 1
        box = Box(as_shape(self.box.start // steps), as_shape(-(self.box.stop // -steps)))
        return Level(box, VoxelSize(*(sizes * steps).tolist()), as_shape(steps))


@dataclass(frozen=True)
class Pyramid:
    """A precomputed volume in `folder`, whose `finest` level has the voxels of the source."""

    folder: Path
    finest: Level
    dtype: str
    encoding: str

    @cached_property
    def levels(self) -> list[Level]:
        """All levels, from the finest on."""
        levels = [self.finest]
        while max(levels[-1].box.shape) > _TOP:
            levels.append(levels[-1].coarser())
        return levels

    @property
    def holds_ids(self) -> bool:
        """Whether it is a segmentation, and not an image."""
        return self.encoding == IDS

    def shards(self, level: int) -> Grid:
        """Give the boxes of a level's files, counted from its corner."""
        return Grid(Box.of(self.levels[level].box.shape), self.levels[level].shard)

    def create(self, **members: str) -> None:
        """Make the folders and the info file, with these further `members`."""
        scales = [level.info(self.encoding) for level in self.levels]
        write_info(self.folder, self._info(scales) | members | {COMPLETE: True})
        for level in self.levels:
            (self.folder / level.key).mkdir(exist_ok=True)

    def _info(self, scales: list[dict[str, Any]]) -> dict[str, Any]:
        return {
            "@type": "neuroglancer_multiscale_volume",
            "type": "segmentation" if self.holds_ids else "image",
            "data_type": self.dtype,
            "num_channels": 1,
            "scales": scales,
        }

    def read(self, box: Box) -> np.ndarray:
        """Read a (z, y, x) box of the finest level, counted from the volume's corner."""
        with reading(str(self.folder)):
            return self._open(0).translate_to[0][box.slices].read().result()

    def downsampled(self, level: int, box: Box) -> np.ndarray:
        """Compute a box of a level from the one before: the most frequent ids, or mean greys."""
        method: Literal["mode", "mean"] = "mode" if self.holds_ids else "mean"
        values = np.empty(box.shape, self.dtype)
        with reading(str(self.folder)):
            coarse = ts.downsample(self._open(level - 1), self.levels[level].steps, method)
            coarse = coarse.translate_to[0][box.slices].translate_to[0]
            for part in Box.of(box.shape).blocks(self.levels[level].chunk):  # to bound the memory
                values[part.slices] = coarse[part.slices].read().result()
        return values

    def path_of(self, level: int, box: Box) -> Path:
        """Name the file of one of a level's `shards`."""
        sharding = (found := self.levels[level]).sharding(self.encoding)
        shard = sharding.shard_of(np.array([found.code_of(box.start)], np.uint64))[0]
        return self.folder / found.key / sharding.file_name(int(shard))

    def write(self, level: int, box: Box, values: np.ndarray, path: Path) -> None:
        """Write the (z, y, x) `values` of one of a level's `shards` to a file.

        tensorstore only encodes the chunks. Its own shards take five times as long to compress,
        and lack the chunks that are all 0, which cloud-volume takes for an error.
        """
        found, memory = self.levels[level], ts.KvStore.open("memory://").result()
        scale = found.info(self.encoding) | {"size": box.shape[::-1], "voxel_offset": [0, 0, 0]}
        del scale["sharding"]
        memory["info"] = json.dumps(self._info([scale]))
        spec = _SPEC | {"store_data_equal_to_fill_value": True}
        store = ts.open(spec, kvstore=memory, context=_context()).result()
        parts = {found.code_of(part.start): part for part in box.blocks(found.chunk)}
        with found.sharding(self.encoding).writing(path) as writer:
            for code in sorted(parts):
                spans = parts[code].relative_to(box).slices
                store[..., 0].T[spans].write(values[spans]).result()
                name = "_".join(f"{span.start}-{span.stop}" for span in spans[::-1])
                writer.add(code, memory[f"{found.key}/{name}"])

    def _open(self, level: int) -> Any:
        """Open a level as (z, y, x), at its place."""
        files = {"driver": "file", "path": f"{self.folder}/"}
        spec = _SPEC | {"kvstore": files, "scale_index": level}
        return ts.open(spec, context=_context()).result()[..., 0].T


def write_info(folder: Path, info: dict[str, Any]) -> None:
    """Write the file `info` of a folder, which is made if need be."""
    write_text(folder / "info", json.dumps(info))
