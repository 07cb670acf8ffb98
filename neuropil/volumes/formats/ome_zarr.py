"""Zarr v2 and v3 stores, plain or OME-Zarr."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import zarr

from neuropil.volumes.formats.attributes import stated_start, stated_voxel_size
from neuropil.volumes.geometry import VoxelSize
from neuropil.volumes.location import Location
from neuropil.volumes.volume import ArrayLike, Volume, copy_slabs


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


def open_zarr(location: Location) -> Volume:
    root = zarr.open(location.path, mode="r")
    node: Any = root
    if isinstance(root, zarr.Group):
        node = root.get(location.key) if location.key else root
        if node is None or not _is_volume(node):
            node = root[location.choose_key(sorted(_volume_keys(root)))]
    elif location.key:
        location.choose_key([])
    if isinstance(node, zarr.Array):
        return Volume(node, str(location), stated_voxel_size(node.attrs))
    pyramid = _pyramid(node)
    finest = pyramid["datasets"][0]
    scale = finest.get("coordinateTransformations", [{}])[0].get("scale", [])
    units = [axis.get("unit", "") for axis in pyramid.get("axes", []) if isinstance(axis, dict)]
    voxel_size = VoxelSize.from_metadata(scale, units)
    return Volume(node[finest["path"]], str(location), voxel_size, start=stated_start(node.attrs))


def _pyramid(group: zarr.Group) -> dict[str, Any]:
    attributes: Any = group.attrs.get("ome", group.attrs)  # OME-Zarr 0.5 nests what 0.4 did not
    return attributes.get("multiscales", [{}])[0]


def _is_volume(node: Any) -> bool:
    return isinstance(node, zarr.Array) or bool(_pyramid(node))


def _volume_keys(group: zarr.Group) -> Iterator[str]:
    for _, node in group.members():
        if _is_volume(node):
            yield node.path
        elif isinstance(node, zarr.Group):
            yield from _volume_keys(node)


def create_groups(path: Path, key: str) -> int:
    """Make the groups that will hold `key`, and return the store's Zarr version."""
    root = zarr.open_group(path, mode="a", zarr_format=None if is_zarr(path) else 2)
    if parent := key.rpartition("/")[0]:
        root.require_group(parent)
    return root.metadata.zarr_format


def write_zarr(
    path: Path,
    array: ArrayLike,
    voxel_size: VoxelSize | None,
    notes: Mapping[str, Any],
    zarr_format: int = 2,
) -> None:
    """Write OME-Zarr 0.4, which the most viewers open; or 0.5 inside a Zarr v3 store."""
    channels = len(array.shape) - 3
    unit = {"unit": "nanometer"} if voxel_size else {}
    axes = [{"name": "c", "type": "channel"}] * channels
    axes += [{"name": name, "type": "space", **unit} for name in "zyx"]
    scale = {"type": "scale", "scale": [1.0] * channels + list(voxel_size or (1.0, 1.0, 1.0))}
    pyramid: dict[str, Any] = {
        "axes": axes,
        "datasets": [{"path": "0", "coordinateTransformations": [scale]}],
    }
    layout: dict[str, Any]
    if zarr_format == 2:
        group = zarr.create_group(path, zarr_format=2)
        group.attrs.update({**notes, "multiscales": [{"version": "0.4", **pyramid}]})
        layout = {"chunk_key_encoding": {"name": "v2", "separator": "/"}}
    else:
        group = zarr.create_group(path, zarr_format=3)
        group.attrs.update({**notes, "ome": {"version": "0.5", "multiscales": [pyramid]}})
        layout = {"dimension_names": [axis["name"] for axis in axes]}
    chunks = (1,) * channels + tuple(map(min, array.shape[-3:], (32, 128, 128)))
    level = group.create_array(
        "0", shape=array.shape, dtype=array.dtype.str, chunks=chunks, **layout
    )
    copy_slabs(array, level, chunks[-3:][0])
