"""Opening, reading and writing volumes. Arrays are (z, y, x); lengths are nanometres."""

from neuropil.volumes.geometry import Box, Shape, VoxelSize
from neuropil.volumes.opening import open_volume
from neuropil.volumes.volume import Volume
from neuropil.volumes.writing import write_volume

__all__ = ["Box", "Shape", "Volume", "VoxelSize", "open_volume", "write_volume"]
