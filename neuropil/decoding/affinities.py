"""Affinities: the weighted graph on voxels that every decoder reads."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from neuropil.decoding.exclusion import blocked_edges
from neuropil.decoding.finite import check_finite, is_finite
from neuropil.hardware import in_threads
from neuropil.volumes import Shape, VoxelSize
from neuropil.volumes.geometry import paired_slices
from neuropil.volumes.graph import NEAREST


@dataclass(frozen=True)
class Affinities:
    """An affinity graph on the voxels of a volume.

    values[c, v] is the probability that voxels v and v + offsets[c] lie in one object.
    """

    values: np.ndarray
    """float32 (offset, z, y, x). Entries whose second voxel is outside are never read."""
    offsets: tuple[Shape, ...]
    """Each channel's (z, y, x) offset in voxels. The three nearest neighbours come first."""
    voxel_size: VoxelSize
    padding: np.ndarray | None = field(default=None, kw_only=True)
    """Boolean (z, y, x): the voxels that are no tissue, and have no affinity to any other."""
    ridges: np.ndarray | None = field(default=None, kw_only=True)
    """(z, y, x): a map that places outlines better than the boundaries do, if there is one."""
    _checked: np.ndarray | None = field(default=None, kw_only=True, repr=False, compare=False)
    """The `values`, if they are known to be finite. Views and copies then cost no further pass."""

    def __post_init__(self) -> None:
        if tuple(self.offsets[:3]) != NEAREST or len(self.offsets) != len(self.values):
            raise ValueError(f"Give one offset for each channel, starting with {NEAREST}.")
        if self.values is not self._checked:
            check_edges(self.values, self.offsets)
            object.__setattr__(self, "_checked", self.values)

    @property
    def thin_axes(self) -> tuple[int, ...]:
        """The axes along which a membrane is resolved: not z, if sections are thick."""
        return (0, 1, 2) if self.voxel_size.is_isotropic else (1, 2)

    def without(self, padding: np.ndarray | None) -> Self:
        """Return a copy in which no edge leads into or over this boolean (z, y, x) padding."""
        if padding is None or not padding.any():
            return self
        values = self.values.copy()
        for channel, offset in zip(values, self.offsets, strict=True):
            channel[blocked_edges(padding, offset)] = 0
        return replace(self, values=values, padding=padding, _checked=values)

    def boundaries(self) -> np.ndarray:
        """Return each voxel's probability of lying on a membrane, as (z, y, x)."""
        if self.voxel_size.is_isotropic:
            return 1 - self.interior(self.thin_axes)
        result = np.empty(self.values.shape[1:], np.float32)

        def compute(z: int) -> None:  # a section fits in the processor's cache
            np.subtract(1, self.section(z).interior(self.thin_axes), out=result[z : z + 1])

        in_threads(compute, range(len(result)))
        return result

    def outline_maps(self) -> dict[str, np.ndarray]:
        """Return the `boundaries`, and any `ridges`, by those names."""
        ridges = {} if self.ridges is None else {"ridges": self.ridges}
        return {"boundaries": self.boundaries(), **ridges}

    def section(self, z: int) -> Self:
        """Return a view of section `z`, as a volume that is one voxel thick."""
        padding = None if self.padding is None else self.padding[z : z + 1]
        values = self.values[:, z : z + 1]
        return replace(self, values=values, padding=padding, ridges=None, _checked=values)

    def interior(self, axes: tuple[int, ...]) -> np.ndarray:
        """Return each voxel's mean affinity to its neighbours along `axes`, as (z, y, x)."""
        total = np.zeros(self.values.shape[1:], np.float32)
        edges = np.zeros(total.shape, np.uint8)
        for axis in axes:
            here, there = paired_slices(NEAREST[axis])
            for end in (here, there):
                total[end] += self.values[axis][here]
                edges[end] += 1
        total /= np.maximum(edges, 1)
        return total


def check_edges(values: np.ndarray, offsets: tuple[Shape, ...]) -> None:
    """Refuse (offset, z, y, x) affinities of which one within the volume is NaN or infinite."""
    if not is_finite(values):
        for channel, offset in zip(values, offsets, strict=False):
            check_finite(channel[paired_slices(offset)[0]], "the affinities")
