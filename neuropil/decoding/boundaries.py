"""A boundary map as a graph on voxels, so that every decoder can read it."""

from dataclasses import dataclass, replace
from typing import Self

import bioimage_cpp as bic
import numpy as np

from neuropil.decoding.affinities import NEAREST, Affinities
from neuropil.decoding.filling import grow_segments
from neuropil.decoding.finite import check_finite
from neuropil.errors import UserError
from neuropil.volumes import Volume, VoxelSize
from neuropil.volumes.geometry import paired_slices


@dataclass(frozen=True)
class BoundaryAffinities(Affinities):
    """Affinities derived from a boundary map. `inside` is 1 minus that (z, y, x) map.

    An edge's affinity is the lower value of `inside` at its two voxels.
    """

    inside: np.ndarray

    @classmethod
    def of(cls, boundaries: np.ndarray, voxel_size: VoxelSize) -> "BoundaryAffinities":
        """Derive affinities from each voxel's probability (z, y, x) of lying on a membrane.

        Between thick sections no membrane is seen, so those edges are also weighted by how well the
        two profiles overlap.
        """
        boundaries = check_finite(np.ascontiguousarray(boundaries, np.float32), "the boundary map")
        inside, values = 1 - boundaries, np.zeros((3, *boundaries.shape), np.float32)
        for channel, offset in zip(values, NEAREST, strict=True):
            here, there = paired_slices(offset)
            np.minimum(inside[here], inside[there], out=channel[here])
        if not voxel_size.is_isotropic and len(inside) > 1:
            cores = np.stack([bic.segmentation.label(s > 0.5, connectivity=1) for s in inside])
            profiles = grow_segments(cores, boundaries, by_section=True).view(np.int64)
            for z in range(1, len(inside)):
                values[0, z] *= _overlap(profiles[z - 1], profiles[z])
        return cls(values, NEAREST, voxel_size, inside)

    @classmethod
    def with_z_affinities(
        cls, boundaries: np.ndarray, across: np.ndarray, voxel_size: VoxelSize
    ) -> "BoundaryAffinities":
        """Take the edges within sections from a boundary map, and those along z from `across`.

        Both are (z, y, x). `across` is each voxel's affinity to the one in the section before.
        """
        planar = cls.of(boundaries, VoxelSize(1, 1, 1))
        planar.values[0] = across
        return replace(planar, voxel_size=voxel_size, _checked=None)

    def interior(self, axes: tuple[int, ...]) -> np.ndarray:
        return self.inside

    def section(self, z: int) -> Self:
        return replace(super().section(z), inside=self.inside[z : z + 1])

    def without(self, padding: np.ndarray | None) -> Self:
        if padding is None:
            return self
        return replace(super().without(padding), inside=self.inside * ~padding)


def _overlap(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Give each pixel the area that its two profiles share, over their geometric mean area."""
    _, pair, shared = np.unique(a * (b.max() + 1) + b, return_inverse=True, return_counts=True)
    return shared[pair] / np.sqrt(np.bincount(a.ravel())[a] * np.bincount(b.ravel())[b])


def read_boundaries(volume: Volume) -> np.ndarray:
    """Read a stored map that is high on membranes, as float32 (z, y, x) from 0 to 1."""
    values = volume.read().astype(np.float32)
    if volume.dtype in (np.uint8, np.uint16) and values.max() > 1:
        values /= np.iinfo(volume.dtype).max
    if not 0 <= values.min() <= values.max() <= 1:
        raise UserError(
            f"{volume.name} is no boundary map. Give values from 0 to 1, or 8 or 16 bits."
        )
    return values
