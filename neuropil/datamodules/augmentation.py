"""Random variation of training patches, after Lee et al. 2017."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from neuropil.datamodules import warping
from neuropil.datamodules.stacks import Patch
from neuropil.volumes import Shape, VoxelSize
from neuropil.volumes.geometry import as_shape


@dataclass(frozen=True)
class Augmentation:
    """Lengths are pixels at the model's scale. Probabilities are per patch. All is off here."""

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
        """A patch of `shape` around `centre`. Along odd axes that voxel stays the centre."""
        orders = warping.symmetries(voxel_size) if self.transpose else [(0, 1, 2)]
        order = orders[rng.integers(len(orders))]
        grid = self._grid(as_shape(np.take(shape, np.argsort(order))), rng)
        patch = warping.resample(stack, centre, grid)
        self._degrade(patch, rng)
        flipped = tuple(axis for axis in range(3) if self.flip and rng.random() < 0.5)
        return warping.reorient(patch, order, flipped)

    def _grid(self, shape: Shape, rng: np.random.Generator) -> np.ndarray:
        if rng.random() < self.warp:
            zoom = math.exp(rng.uniform(-self.zoom, self.zoom))
            grid = warping.pixel_grid(shape, rng.uniform(0, 2 * math.pi), zoom)
            grid += warping.elastic_field(shape, self.elastic, rng)
        else:
            grid = warping.pixel_grid(shape)
        if rng.random() < self.misalign:
            grid += warping.misalignment(shape[0], self.misalign_reach, rng)
        return grid

    def _degrade(self, patch: Patch, rng: np.random.Generator) -> None:
        """A damaged section would spoil an earlier stage's map too, so the cue shares its fate."""
        arrays = [patch.image] if patch.cue is None else [patch.image, patch.cue]
        if self.contrast:
            vary_contrast(patch.image, self.contrast, rng)
        if len(patch.image) == 1:  # no neighbouring section could make up for the damage
            return
        if rng.random() < self.blur:
            z, sigma = rng.integers(len(patch.image)), rng.uniform(0.5, 3)
            for array in arrays:
                array[z] = ndimage.gaussian_filter(array[z], sigma)
        if rng.random() < self.missing:
            grey, z = rng.uniform(-1, 1), rng.integers(len(patch.image))
            for array in arrays:
                array[z] = grey


def vary_contrast(image: np.ndarray, strength: float, rng: np.random.Generator) -> None:
    """Give each section of a standardised image its own gamma, gain and offset, in place."""
    gamma, gain, offset = rng.uniform(-strength, strength, (3, len(image), 1, 1)).astype(np.float32)
    low, span = image.min(), np.ptp(image) + np.float32(1e-6)
    curved = ((image - low) / span) ** np.exp(gamma) * span + low
    image[:] = curved * np.exp(gain) + offset
