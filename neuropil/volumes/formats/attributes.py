"""What a file's attributes say about its volume."""

from collections.abc import Mapping
from typing import Any

from neuropil.volumes.geometry import Shape, VoxelSize, as_shape

# CREMI and gunpowder write `resolution`; Fiji and ilastik write `element_size_um`.
_UNITS = {"resolution": "nm", "voxel_size": "nm", "voxel_size_nm_zyx": "nm"}
_UNITS |= {"element_size_um": "um"}


def stated_voxel_size(attributes: Mapping[str, Any]) -> VoxelSize | None:
    for name, unit in _UNITS.items():
        if name in attributes:
            return VoxelSize.from_metadata(attributes[name], [unit] * 3)
    return None


def stated_start(attributes: Mapping[str, Any]) -> Shape | None:
    ours = "neuropil_format" in attributes and "start" in attributes
    return as_shape(attributes["start"]) if ours else None
