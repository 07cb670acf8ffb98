"""Random variation of training patches, after Lee et al. 2017."""

from dataclasses import dataclass

import numpy as np

from neuropil.datamodules import warping
from neuropil.datamodules.stacks import Patch
from neuropil.datamodules.transforms import (
    BlurredSection,
    Contrast,
    Misalign,
    MissingSection,
    Warp,
    vary_contrast,
)
from neuropil.volumes import Shape, VoxelSize
from neuropil.volumes.geometry import as_shape

__all__ = ["Augmentation", "vary_contrast"]


@dataclass(frozen=True)
class Augmentation:
    """The transforms of transforms.py in a fixed order, applied while a patch is cut out.

    So a warp draws on the real tissue around the patch. Lengths are pixels at the model's scale,
    and probabilities are per patch. All is off by default.
    """

    flip: bool = False
    transpose: bool = False
    """Swap axes of equal resolution."""
    warp: float = 0.0
    """Probability of an in-plane rotation, zoom and elastic warp."""
    elastic: float = 2.0
    zoom: float = 0.15
    contrast: float = 0.0
    """Each section's contrast, brightness and gamma change by up to about this share."""
    misalign: float = 0.0
    misalign_reach: float = 6.0
    missing: float = 0.0
    blur: float = 0.0

    def draw(
        self,
        stack: Patch,
        centre: Shape,
        shape: Shape,
        voxel_size: VoxelSize,
        rng: np.random.Generator,
    ) -> Patch:
        """Cut a patch of `shape` around `centre`. Along odd axes that voxel stays the centre."""
        orders = warping.symmetries(voxel_size) if self.transpose else [(0, 1, 2)]
        order = orders[rng.integers(len(orders))]
        grid = self._grid(as_shape(np.take(shape, np.argsort(order))), rng)
        patch = warping.resample(stack, centre, grid)
        if self.contrast:
            patch = Contrast(self.contrast)(patch, rng)
        patch = MissingSection(self.missing)(BlurredSection(self.blur)(patch, rng), rng)
        flipped = tuple(axis for axis in range(3) if self.flip and rng.random() < 0.5)
        return warping.reorient(patch, order, flipped)

    def _grid(self, shape: Shape, rng: np.random.Generator) -> np.ndarray:
        grid = Warp(self.warp, self.elastic, self.zoom).grid(shape, rng)
        return grid + Misalign(self.misalign, self.misalign_reach).shifts(shape[0], rng)
