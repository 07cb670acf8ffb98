"""Zarr v2 and v3 stores, plain or OME-Zarr."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from neuropil.volumes.geometry import Shape, VoxelSize, as_shape
from neuropil.volumes.volume import ArrayLike, copy_slabs

_CHUNK = (32, 128, 128)


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


def is_one_volume(path: Path) -> bool:
    """Whether `path` is an array or an OME-Zarr image with nothing else inside."""
    if not is_zarr(path):
        return False
    node = zarr.open(path, mode="r")
    if isinstance(node, zarr.Array):
        return True
    levels = {level["path"].split("/")[0] for level in _pyramid(node).get("datasets", ())}
    return bool(levels) and all(child.name in levels for child in path.iterdir() if child.is_dir())


def _pyramid(group: zarr.Group) -> dict[str, Any]:
    attributes: Any = group.attrs.get("ome", group.attrs)  # OME-Zarr 0.5 nests what 0.4 did not
    return attributes.get("multiscales", [{}])[0]


def create_groups(path: Path, key: str) -> int:
    """Make the groups that will hold `key`, and return the store's Zarr version."""
    root = zarr.open_group(path, mode="a", zarr_format=None if is_zarr(path) else 2)
    if parent := key.rpartition("/")[0]:
        root.require_group(parent)
    return root.metadata.zarr_format


def version_of(path: Path) -> int:
    """That of the store, or of a new one."""
    return 3 if (path / "zarr.json").is_file() else 2


@dataclass(frozen=True)
class Pyramid:
    """The layout of an OME-Zarr image of (z, y, x) or (channel, z, y, x)."""

    shape: tuple[int, ...]
    voxel_size: VoxelSize | None
    factors: tuple[Shape, ...] = ((1, 1, 1),)
    """By which each level is coarser than the first."""

    @classmethod
    def coarsening(cls, shape: Shape, voxel_size: VoxelSize | None) -> "Pyramid":
        """Each level halves the finest axes, until a chunk or two hold all."""
        factors = [np.ones(3, int)]
        while (long := shape / factors[-1] > 256).any():
            sizes = factors[-1] * (voxel_size or 1)
            factors.append(factors[-1] * (1 + (sizes < 1.5 * sizes[long].min())))
        return cls(shape, voxel_size, tuple(map(as_shape, factors)))

    def shape_at(self, level: int) -> tuple[int, ...]:
        """Without channels."""
        pairs = zip(self.shape[-3:], self.factors[level], strict=False)
        return tuple(-(-length // factor) for length, factor in pairs)

    def create(
        self, path: Path, dtype: np.dtype, notes: Mapping[str, Any], zarr_format: int = 2
    ) -> list[zarr.Array]:
        """Empty levels in OME-Zarr 0.4, which the most viewers open; or 0.5 in a Zarr v3 store."""
        channels, unit = self.shape[:-3], {"unit": "nanometer"} if self.voxel_size else {}
        axes = [{"name": "c", "type": "channel"} for _ in channels]
        axes += [{"name": name, "type": "space", **unit} for name in "zyx"]
        scales = np.multiply(self.factors, self.voxel_size or 1.0).tolist()
        datasets = [
            {
                "path": str(level),
                "coordinateTransformations": [
                    {"type": "scale", "scale": [1.0] * len(channels) + scale}
                ],
            }
            for level, scale in enumerate(scales)
        ]
        pyramid: dict[str, Any] = {"axes": axes, "datasets": datasets}
        layout: dict[str, Any]
        if zarr_format == 2:
            group = zarr.create_group(path, zarr_format=2)
            group.attrs.update({**notes, "multiscales": [{"version": "0.4", **pyramid}]})
            layout = {"chunk_key_encoding": {"name": "v2", "separator": "/"}}
        else:
            group = zarr.create_group(path, zarr_format=3)
            group.attrs.update({**notes, "ome": {"version": "0.5", "multiscales": [pyramid]}})
            layout = {"dimension_names": [axis["name"] for axis in axes]}
        return [
            group.create_array(
                str(level),
                shape=channels + shape,
                dtype=dtype.str,
                chunks=(1,) * len(channels) + tuple(map(min, shape, _CHUNK)),
                **layout,
            )
            for level, shape in enumerate(map(self.shape_at, range(len(scales))))
        ]


def write_zarr(
    path: Path,
    array: ArrayLike,
    voxel_size: VoxelSize | None,
    notes: Mapping[str, Any],
    zarr_format: int = 2,
) -> None:
    (level,) = Pyramid(tuple(array.shape), voxel_size).create(path, array.dtype, notes, zarr_format)
    copy_slabs(array, level, _CHUNK[0])
