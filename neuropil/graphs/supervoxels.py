"""The volume of a stored graph. A chunk that has been lost is an error, and is not read as 0."""

import itertools
import math
import os
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from neuropil.graphs.tables import Columns, corners_of, damaged
from neuropil.volumes import Box, Shape, Volume
from neuropil.volumes.arranging import arrange
from neuropil.volumes.folders import LocalFolder
from neuropil.volumes.formats.calibration import describe
from neuropil.volumes.formats.multiscales import levels_of
from neuropil.volumes.formats.nodes import Node
from neuropil.volumes.geometry import as_shape
from neuropil.volumes.hints import Hints
from neuropil.volumes.volume import reading

_CODECS = {"blosc", "bytes", "crc32c", "sharding_indexed", "zstd"}
_CHUNK_FILE = re.compile(r"(?:c/)?([0-9]+)[./]([0-9]+)[./]([0-9]+)")
_PIECE = (32, 512, 512)  # the most that is read at a time


def open_supervoxels(path: Path, count: int, check_source: Callable[[], None]) -> Volume:
    """Open the one array in a graph's Zarr. Its metadata can lead to no other file or decoder.

    Args:
        path: the Zarr.
        count: the highest id that a voxel may have.
        check_source: is called after each read, and fails if the graph has been replaced.
    """
    from neuropil.volumes.formats.zarr_arrays import open_zarr_array  # zarr is slow to import

    with reading(str(path)):
        group = Node.load(LocalFolder(path))
        node, levels = group.child("0"), [level.path for level in levels_of(group)]
        if levels[:1] != ["0"] or not node.array or node.layout == "n5":
            raise damaged(path, "it lacks the array 0, or names another")
        codecs = [node.array.get(key) for key in ("compressor", "filters", "codecs")]
        if node.array.get("fill_value") or not set(_codec_names(codecs)) <= _CODECS:
            raise damaged(path, "it is not encoded as neuropil does it")
        array = open_zarr_array(node)
        file = node.array.get("chunks") or node.array["chunk_grid"]["configuration"]["chunk_shape"]
        if len(array.shape) != 3 or array.dtype.kind != "u" or max(array.shape) >= 2**31:
            raise damaged(path, "it is no volume of ids")
        if max(voxels := math.prod(array.chunks), math.prod(file) // voxels) > 2**24:
            raise damaged(path, "its chunks or shards are too large")
        volume = arrange(describe(node, array), str(path), Hints(axes="zyx"))
    checked = SupervoxelArray(array, path / "0", as_shape(file), count, check_source)
    return replace(volume, array=checked, ids=None)


def _codec_names(metadata: Any) -> Iterator[str]:
    if isinstance(metadata, str):
        yield metadata
    elif isinstance(metadata, list):
        for each in metadata:
            yield from _codec_names(each)
    elif metadata:
        yield metadata.get("id") or metadata["name"]
        settings = metadata.get("configuration") or {}
        yield from _codec_names([settings.get("codecs"), settings.get("index_codecs")])


@dataclass(frozen=True)
class SupervoxelArray:
    """Slices like the (z, y, x) ids, and refuses any that cannot be right."""

    array: Any
    folder: Path
    file_shape: Shape
    """The voxels of a chunk, or of a shard if it has those."""
    count: int
    check_source: Callable[[], None]

    @property
    def shape(self) -> Shape:
        """Its lengths in voxels."""
        return as_shape(self.array.shape)

    @property
    def dtype(self) -> np.dtype:
        """The type of the ids."""
        return np.dtype(self.array.dtype)

    @property
    def chunks(self) -> Shape:
        """The voxels that are decoded at a time."""
        return as_shape(self.array.chunks)

    def __getitem__(self, spans: tuple[slice, ...]) -> np.ndarray:
        ids = np.asarray(self.array[spans])
        self.check_source()
        if ids.max(initial=0) > self.count:
            raise damaged(self.folder.parent, "it holds ids that have no node")
        if not ids.all():  # a page may be open for days
            start, stop, _ = zip(*map(slice.indices, spans, self.shape), strict=True)
            for index in self._stored_in(self._file_ranges(np.array([[start, stop]]))[0]):
                if not (file := self.folder / self._files[index]).is_file():
                    raise damaged(self.folder.parent, f"the chunk {file} is missing")
        return ids

    @cached_property
    def _files(self) -> dict[Shape, str]:
        """The name of each chunk's or shard's file, by its place in the grid."""
        grid, files = Box.of(self._grid), {}
        for parent, _, names in os.walk(self.folder):
            prefix = Path(parent).relative_to(self.folder).as_posix()
            for name in names if prefix == "." else (f"{prefix}/{name}" for name in names):
                match = _CHUNK_FILE.fullmatch(name)
                if match and (index := as_shape(map(int, match.groups()))) in grid:
                    files[index] = name
        return files

    @property
    def _grid(self) -> Shape:
        return as_shape(-np.floor_divide(self.shape, np.negative(self.file_shape)))

    def _file_ranges(self, corners: np.ndarray) -> np.ndarray:
        """Convert (box, 2, 3) starts and stops in voxels to those in the grid of files."""
        return np.stack([corners[:, 0] // self.file_shape, -(-corners[:, 1] // self.file_shape)], 1)

    def _stored_in(self, span: np.ndarray) -> list[Shape]:
        box = Box(*map(as_shape, span))
        if math.prod(box.shape) > len(self._files):
            return [index for index in self._files if index in box]
        indices = itertools.product(*map(range, box.start, box.stop))
        return [index for index in indices if index in self._files]

    def check_complete(self, nodes: Iterable[Columns]) -> None:
        """Refuse the array if it lacks a file in which the `nodes` have voxels.

        A chunk that is all 0 has no file either. So each supervoxel whose box reaches into a gap is
        counted in the files that are there, and must come to its stated size.
        """
        if len(self._files) == math.prod(self._grid):
            return
        stated: dict[Any, Any] = {}
        wanted = set()
        for part in nodes:
            drawn = part["voxels"] > 0
            spans, kinds = np.unique(
                self._file_ranges(corners_of(part)[drawn]), axis=0, return_inverse=True
            )
            has_gap = np.zeros(len(spans), bool)
            for number, span in enumerate(spans):
                if len(stored := self._stored_in(span)) < math.prod(np.ptp(span, axis=0).tolist()):
                    has_gap[number] = True
                    wanted.update(stored)
            ids, voxels = (part[name][drawn][has_gap[kinds.ravel()]] for name in ("id", "voxels"))
            stated.update(zip(ids.tolist(), voxels.tolist(), strict=True))
        for index in sorted(wanted):
            file = Box.of(self.file_shape, np.multiply(index, self.file_shape)) & Box.of(self.shape)
            for box in file.blocks(_PIECE):
                with reading(str(self.folder.parent)):
                    ids, counts = np.unique(self[box.slices], return_counts=True)
                for key, voxels in zip(ids.tolist(), counts.tolist(), strict=True):
                    if key in stated:
                        stated[key] -= voxels
        if lost := sum(map(abs, stated.values())):
            raise damaged(self.folder.parent, f"chunks with {lost:,} voxels are missing")
