"""From the voxels in a file to those that a model sees, and back."""

import math
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from neuropil.errors import UserError
from neuropil.hardware import in_threads
from neuropil.volumes import Box, Volume, VoxelSize
from neuropil.volumes.geometry import as_shape
from neuropil.volumes.survey import windows

_WHOLE_SECTION = 2048  # larger sections are sampled, in 4 x 4 windows
_WINDOW = 256
_MOMENTS: WeakKeyDictionary[Volume, dict] = WeakKeyDictionary()  # blocks side by side share them
_WHITES = (1, 255, 4095, 65535)


@dataclass(frozen=True)
class Preprocessing:
    """The downscaling and normalisation of a model's input.

    It is stored in the checkpoint, so that inference prepares an image as training did.
    """

    voxel_size: VoxelSize
    """The training data's (z, y, x) voxel size in nanometres, before downscaling."""
    downscale: int = 1
    """The factor by which y and x are downscaled."""
    mean: float | None = None
    std: float | None = None
    """With `mean`, fixed grey values. Without them each section is standardised."""

    def __post_init__(self) -> None:
        if self.downscale < 1:
            raise UserError(f"data.downscale must be 1 or more, not {self.downscale}.")
        if (self.mean is None) != (self.std is None) or (self.std is not None and self.std <= 0):
            raise UserError("Give both data.mean and a positive data.std, or neither.")

    @property
    def model_voxel_size(self) -> VoxelSize:
        """The (z, y, x) voxel size in nanometres, after downscaling."""
        z, y, x = self.voxel_size
        return VoxelSize(z, y * self.downscale, x * self.downscale)

    @property
    def factors(self) -> np.ndarray:
        """The (z, y, x) factors of downscaling."""
        return np.array([1, self.downscale, self.downscale])

    def model_box(self, box: Box) -> Box:
        """Convert a box in the file's voxels to the smallest downscaled box that covers it."""
        return Box(as_shape(box.start // self.factors), as_shape(-(box.stop // -self.factors)))

    def file_box(self, box: Box) -> Box:
        """Convert a box in downscaled voxels to the file's voxels."""
        return Box(as_shape(box.start * self.factors), as_shape(box.stop * self.factors))

    def image(self, volume: Volume, box: Box | None = None) -> np.ndarray:
        """Read a downscaled `box`, by default all, as normalised float32 (z, y, x).

        A voxel's value does not depend on the box that it is read in.
        """
        box, n = box or self.model_box(volume.box), self.downscale
        image = np.empty(box.shape, np.float32)
        for slab in box.slabs(2**24 // n**2):
            wanted = self.file_box(slab)
            present = wanted & volume.box
            grey = np.pad(_greys(volume, present), present.padding_to(wanted), mode="edge")
            small = sum(grey[:, y::n, x::n] for y in range(n) for x in range(n)) / n**2
            mean, std = self._moments(volume, present)
            image[slab.relative_to(box).slices] = (small - mean) / std
        return np.nan_to_num(image, copy=False) if volume.dtype.kind == "f" else image

    def _moments(self, volume: Volume, box: Box) -> tuple[float | np.ndarray, float | np.ndarray]:
        if self.mean is None or self.std is None:
            known, depths = _MOMENTS.setdefault(volume, {}), (box.start[0], box.stop[0])
            if depths not in known:
                known[depths] = _section_moments(volume, box)
            return known[depths]
        factor = grey_factor(volume, self.mean)
        return self.mean * factor, self.std * factor

    def for_voxels(self, size: VoxelSize) -> "Preprocessing":
        """Return a copy whose `downscale` brings pixels of this size nearest to the model's."""
        z, y, x = self.model_voxel_size
        ratio = math.sqrt(y * x / (size.y * size.x))
        n = min(
            {max(1, math.floor(ratio)), math.ceil(ratio)}, key=lambda n: abs(math.log(n / ratio))
        )
        return replace(self, voxel_size=VoxelSize(z, y / n, x / n), downscale=n)

    def shrink(self, labels: np.ndarray) -> np.ndarray:
        """Subsample (z, y, x) labels or a mask to the model's scale."""
        return np.ascontiguousarray(labels[:, :: self.downscale, :: self.downscale])

    def restore(self, array: np.ndarray, box: Box) -> np.ndarray:
        """Undo the downscaling of a (..., z, y, x) array that covers `model_box(box)`."""
        if self.downscale == 1:
            return array
        _, rows, columns = box.relative_to(self.file_box(self.model_box(box))).slices
        y, x = (np.arange(span.start, span.stop) // self.downscale for span in (rows, columns))
        return array.take(x, axis=-1).take(y, axis=-2)


def grey_factor(volume: Volume, mean: float) -> float:
    """Return the factor from the bit depth that `mean` implies to that of the image.

    It is 257 from 8 to 16 bits.
    """
    own = next((white for white in _WHITES if 0 < mean <= white), None)
    if own is None or (own == 255 and volume.dtype == np.uint8):
        return 1.0
    whole = replace(volume, region=None)  # the same for every part of it
    greys = np.concatenate([_greys(whole, box) for box in windows(whole, 3)])
    if (greys < 0).any() or not (greys := greys[greys > 0]).size:
        return 1.0
    return min(
        (white / own for white in _WHITES), key=lambda f: abs(math.log(greys.mean() / mean / f))
    )


def _greys(volume: Volume, box: Box) -> np.ndarray:
    """With NaN for all that is not finite."""
    grey = volume.read(box).astype(np.float32)
    return np.where(np.isfinite(grey), grey, np.nan) if volume.dtype.kind == "f" else grey


def _section_moments(volume: Volume, box: Box) -> tuple[np.ndarray, np.ndarray]:
    """Mean and deviation (z, 1, 1) of the whole sections that `box` cuts."""

    def spans(length: int) -> list[tuple[int, int]]:
        if length <= _WHOLE_SECTION:
            return [(0, length)]
        return [(a, a + _WINDOW) for a in np.linspace(0, length - _WINDOW, 4, dtype=int)]

    windows = [(y, x) for y in spans(volume.shape[1]) for x in spans(volume.shape[2])]
    moments: list[tuple[float, float]] = []
    for first in range(box.start[0], box.stop[0], 16):
        depths = (first, min(first + 16, box.stop[0]))
        boxes = [Box(*map(as_shape, zip(depths, y, x, strict=True))) for y, x in windows]
        grey = np.hstack([_greys(volume, each).reshape(each.shape[0], -1) for each in boxes])
        moments += in_threads(_moments_of, grey)
    mean, std = np.array(moments, np.float32).T[..., None, None]
    return mean, np.where(std > 0, std, 1)  # a blank section becomes 0


def _moments_of(greys: np.ndarray) -> tuple[float, float]:
    if np.isnan(greys.sum()):
        greys = greys[~np.isnan(greys)]
    return (greys.mean(dtype=float), greys.std(dtype=float)) if greys.size else (0, 0)
