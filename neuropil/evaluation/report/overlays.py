"""Labels as colours on the image."""

import numpy as np

from neuropil.volumes import Box, Volume
from neuropil.volumes.geometry import as_shape

_WIDEST = 1024


def central_plane(volume: Volume, axis: int) -> Box:
    """Return the box of the middle plane across `axis`, cut to a size that a page can show."""
    size = [1 if each == axis else min(n, _WIDEST) for each, n in enumerate(volume.shape)]
    return Box.of(size, as_shape((n - m) // 2 for n, m in zip(volume.shape, size, strict=True)))


def greys(image: np.ndarray) -> np.ndarray:
    """Turn a (y, x) image into a (y, x, 3) picture, with its contrast stretched from 0 to 1."""
    finite = np.isfinite(image := image.astype(np.float32))
    low, high = np.percentile(image[finite], [0.5, 99.5]) if finite.any() else (0, 1)
    image = np.where(finite, image, (low + high) / 2)
    return np.dstack([((image - low) / max(high - low, 1e-6)).clip(0, 1)] * 3)


def overlay(background: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Tint a (y, x, 3) picture with a colour for each of the (y, x) ids, and outline them."""
    from matplotlib.colors import hsv_to_rgb  # late, since inference needs only `central_plane`

    ids, index = np.unique(labels, return_inverse=True)
    mixed = ids.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    hue, depth = (mixed >> np.uint64(48)) / 2**16, (mixed >> np.uint64(20)) % np.uint64(256) / 256
    colours = hsv_to_rgb(np.stack([hue, 0.5 + 0.5 * depth, np.ones(len(ids))], axis=1))[index]
    picture = np.where(labels[..., None] != 0, 0.55 * background + 0.45 * colours, background)
    picture[1:][labels[1:] != labels[:-1]] *= 0.6
    picture[:, 1:][labels[:, 1:] != labels[:, :-1]] *= 0.6
    return picture


def panels(
    image: Volume | None, truth: Volume, prediction: Volume, plane: Box, axis: int
) -> list[np.ndarray]:
    """Draw the image, the truth and the prediction, each as a (row, column, 3) picture.

    `plane` is a box that is one voxel thick along `axis`.
    """
    true, predicted = (volume.read_ids(plane).squeeze(axis) for volume in (truth, prediction))
    grey = greys(image.read(plane).squeeze(axis)) if image else np.full((*true.shape, 3), 0.6)
    return [grey, overlay(grey, true), overlay(grey, predicted)]


def side_by_side(image: Volume, truth: Volume, prediction: Volume) -> np.ndarray:
    """Join the three `panels` of the middle section into one uint8 (y, 3 * x, 3) picture."""
    pictures = panels(image, truth, prediction, central_plane(truth, 0), 0)
    return (np.hstack(pictures) * 255).astype(np.uint8)
