"""Writing OME-Zarr images and label images."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from neuropil.volumes.folders import LocalFolder
from neuropil.volumes.formats.chunks import COMPLETE
from neuropil.volumes.formats.multiscales import Level, levels_of
from neuropil.volumes.formats.nodes import Node
from neuropil.volumes.geometry import Shape, VoxelSize, as_shape
from neuropil.volumes.volume import ArrayLike, copy_slabs

_CHUNK = (32, 128, 128)


def in_whole_chunks(shape: Shape) -> Shape:
    """Round (z, y, x) lengths up to multiples of a chunk's."""
    return as_shape(-(np.array(shape) // np.negative(_CHUNK)) * _CHUNK)


@dataclass(frozen=True)
class Pyramid:
    """The layout of an OME-Zarr image of (z, y, x) or (channel, z, y, x)."""

    shape: tuple[int, ...]
    voxel_size: VoxelSize | None
    factors: tuple[Shape, ...] = ((1, 1, 1),)
    """The (z, y, x) factors by which each level is coarser than the first."""
    frame: Level | None = None
    """The axes, scale and translation of the first level, if it takes them from an image."""
    shard: Shape | None = None
    """The (z, y, x) voxels whose chunks share a file. It takes Zarr 3."""

    @classmethod
    def coarsening(cls, shape: Shape, voxel_size: VoxelSize | None) -> "Pyramid":
        """Plan levels that each halve the finest axes, until a chunk or two hold all."""
        factors = [np.ones(3, int)]
        while (long := shape / factors[-1] > 256).any():
            sizes = factors[-1] * (voxel_size or 1)
            factors.append(factors[-1] * (1 + (sizes < 1.5 * sizes[long].min())))
        return cls(shape, voxel_size, tuple(map(as_shape, factors)))

    def on(self, image: Node | None, notes: Mapping[str, Any]) -> "Pyramid":
        """Take an image's axes, units and levels, as viewers expect of what is in its `labels`.

        `notes` has the place of the labels, as `placing.place_attributes` gives it.
        """
        levels = levels_of(image) if image and len(self.shape) == 3 else []
        axes = levels[0].letters if levels else None
        if not (image and axes and all(level.scale for level in levels)):
            return self
        if "z" not in axes and self.shape[0] > 1:
            return self

        def zyx(values: Any, missing: float) -> np.ndarray:
            by_axis = dict(zip(axes, values, strict=True))
            return np.array([by_axis.get(axis, missing) for axis in "zyx"])

        def is_input(level: Level) -> bool:
            node = image.child(level.path)
            wanted = notes.get("image_shape", self.shape)
            return bool(node.array) and np.array_equal(zyx(node.shape, 1), wanted)

        def has_our_voxels(level: Level) -> bool:
            sizes = level.in_nanometres(level.scale)
            return bool(
                sizes
                and self.voxel_size
                and np.allclose(sorted(sizes), sorted(self.voxel_size), rtol=0.01)
            )

        base = next(itertools.chain(filter(is_input, levels), filter(has_our_voxels, levels)), None)
        if base is None and self.voxel_size and levels[0].in_nanometres(levels[0].scale):
            return self  # no level is of this resolution
        base = base or levels[0]
        factors = [np.ones(3, int)]
        for finer, coarser in itertools.pairwise(levels[levels.index(base) :]):
            steps = np.round(zyx(coarser.scale, 1) / zyx(finer.scale, 1)).clip(min=1)
            factors.append(factors[-1] * steps.astype(int))
        shift = _stated_shift(notes, self.voxel_size)
        corner = np.zeros(len(axes)) if shift or not base.translation else base.translation
        along = dict(zip("zyx", shift or notes.get("start", (0, 0, 0)), strict=True))
        translation = corner + np.multiply([along.get(axis, 0) for axis in axes], base.scale or 1)
        frame = replace(base, translation=translation.tolist())
        return replace(self, factors=tuple(map(as_shape, factors)), frame=frame)

    def shape_at(self, level: int) -> tuple[int, ...]:
        """The (z, y, x) shape of a level."""
        pairs = zip(self.shape[-3:], self.factors[level][-len(self.shape) :], strict=True)
        return tuple(-(-length // factor) for length, factor in pairs)

    def steps_to(self, level: int) -> Shape:
        """The (z, y, x) factors by which a level is coarser than the one before."""
        return as_shape(np.floor_divide(self.factors[level], self.factors[level - 1]))

    def create(
        self,
        path: Path,
        dtype: np.dtype,
        notes: Mapping[str, Any],
        zarr_format: int = 2,
        labels: bool = False,
        *,
        complete: bool = False,
    ) -> list[Any]:
        """Create empty levels, and return them as `open_level` does.

        Args:
            path: a new folder.
            dtype: of the voxels.
            notes: attributes. A place among them also becomes the translation.
            zarr_format: 2 gives OME-Zarr 0.4, which the most viewers open, and 3 gives 0.5.
            labels: whether to mark it as a label image.
            complete: whether the caller will write every voxel of every level. Blank chunks are
                then stored too, and a reader takes a missing one for damage.
        """
        frame = self.frame or self._own_frame(notes)
        axes = frame.letters or ""
        datasets = []
        for level, factors in enumerate(self.factors):
            along = dict(zip("zyx", factors, strict=True))
            scale = np.multiply(frame.scale or 1, [along.get(axis, 1) for axis in axes]).tolist()
            steps = [{"type": "scale", "scale": scale}]
            if frame.translation:  # each level takes every so many voxels, from the first one on
                steps += [{"type": "translation", "translation": frame.translation}]
            datasets.append({"path": str(level), "coordinateTransformations": steps})
        import zarr  # late, since it is slow to import

        pyramid: dict[str, Any] = {"axes": frame.axes, "datasets": datasets}
        label: dict[str, Any] = {"source": {"image": "../../"}} if self.frame else {}
        layout: dict[str, Any]
        if zarr_format == 2:
            ome: dict[str, Any] = {"multiscales": [{"version": "0.4", **pyramid}]}
            ome |= {"image-label": {"version": "0.4", **label}} if labels else {}
            group = zarr.create_group(path, zarr_format=2, attributes={**notes, **ome})
            layout = {"chunk_key_encoding": {"name": "v2", "separator": "/"}}
        else:
            ome = {"version": "0.5", "multiscales": [pyramid]}
            # ome-zarr-models wants the list, and napari would hide each id that a filled one lacks.
            ome |= {"image-label": {"version": "0.5", "colors": [], **label}} if labels else {}
            group = zarr.create_group(path, zarr_format=3, attributes={**notes, "ome": ome})
            layout = {"dimension_names": [axis["name"] for axis in frame.axes]}
        if complete:
            layout |= {"attributes": {COMPLETE: True}, "config": {"write_empty_chunks": True}}
        chunk, levels = dict(zip("zyx", _CHUNK, strict=True)), []
        for level in range(len(self.factors)):
            lengths = dict(zip("xyz", self.shape_at(level)[::-1], strict=False))
            shape = [
                lengths.get(axis, self.shape[0] if len(self.shape) > 3 else 1) for axis in axes
            ]
            chunks = [min(n, chunk.get(axis, 1)) for n, axis in zip(shape, axes, strict=True)]
            if self.shard:
                most = dict(zip("zyx", self.shard, strict=True))
                sides = zip(shape, chunks, axes, strict=True)
                layout["shards"] = tuple(-(min(n, most.get(a, 1)) // -c) * c for n, c, a in sides)
            array = group.create_array(
                str(level), shape=shape, dtype=dtype.str, chunks=tuple(chunks), **layout
            )
            levels.append(_InSpace(array, axes) if self.frame else array)
        return levels

    def _own_frame(self, notes: Mapping[str, Any]) -> Level:
        unit, rank = {"unit": "nanometer"} if self.voxel_size else {}, len(self.shape)
        axes = [{"name": "c", "type": "channel"}]
        axes += [{"name": name, "type": "space", **unit} for name in "zyx"]
        scale = [1.0, *(self.voxel_size or [1.0] * 3)]
        shift = _stated_shift(notes, self.voxel_size) or notes.get("start")
        translation = (
            None if shift is None else np.round(np.multiply([0, *shift], scale), 6)[-rank:].tolist()
        )
        return Level("0", axes[-rank:], scale[-rank:], translation, {})


def _stated_shift(notes: Mapping[str, Any], voxel_size: VoxelSize | None) -> list[float] | None:
    """The (z, y, x) position in space of the first voxel, in voxels."""
    if voxel_size and np.shape(notes.get("offset", ())) == (3,):
        return np.divide(notes["offset"], voxel_size).tolist()
    return notes.get("voxel_offset")


@dataclass(frozen=True)
class _InSpace:
    """Gives and takes (z, y, x), of an array whose other axes have length 1."""

    array: Any
    axes: str

    def _index(self, spans: tuple[slice, ...]) -> tuple[Any, list[int]]:
        wanted = dict(zip("zyx", spans, strict=False))
        order = ["zyx".index(axis) for axis in self.axes if axis in "zyx"]
        return tuple(wanted.get(a, slice(None)) if a in "zyx" else 0 for a in self.axes), order

    def __getitem__(self, spans: tuple[slice, ...]) -> np.ndarray:
        index, order = self._index(spans)
        values = np.asarray(self.array[index]).transpose(np.argsort(order))
        return values if len(order) == 3 else values[None]

    def __setitem__(self, spans: tuple[slice, ...], values: np.ndarray) -> None:
        index, order = self._index(spans)
        self.array[index] = values.transpose(order if len(order) == 3 else [0, *order])[
            (0,) * (3 - len(order))
        ]


def open_array(path: Path, level: int) -> Any:
    """Open a level that `Pyramid.create` made, to read and write it with its axes as stored."""
    import zarr

    array: Any = zarr.open_array(path / str(level), mode="r+")
    config: Any = {"write_empty_chunks": bool(array.attrs.get(COMPLETE))}
    return zarr.Array(zarr.AsyncArray(array.metadata, array.store_path, config))


def open_level(path: Path, level: int) -> Any:
    """Open a level of labels that `Pyramid.create` made, to read and write it by (z, y, x)."""
    axes = levels_of(Node.load(LocalFolder(path)))[0].letters
    return _InSpace(open_array(path, level), axes or "zyx")


def write_zarr(
    path: Path,
    array: ArrayLike,
    voxel_size: VoxelSize | None,
    notes: Mapping[str, Any],
    zarr_format: int = 2,
    labels: bool = False,
    image: Node | None = None,
    shard: Shape | None = None,
) -> None:
    """Write (z, y, x) or (channel, z, y, x) as one level, or with the levels of its `image`."""
    pyramid = Pyramid(tuple(array.shape), voxel_size, shard=shard).on(image, notes)
    levels = pyramid.create(path, array.dtype, notes, zarr_format, labels, complete=True)
    copy_slabs(array, levels[0], _CHUNK[0])
    for level in range(1, len(levels)):
        (dz, dy, dx), depth = pyramid.steps_to(level), _CHUNK[0]
        for z in range(0, pyramid.shape_at(level)[0], depth):
            finer = levels[level - 1][z * dz : (z + depth) * dz : dz, ::dy, ::dx]
            levels[level][z : z + depth, :, :] = finer
