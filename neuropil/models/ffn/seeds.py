"""Where objects start: as far as can be from any suspected border (section 3.2)."""

import bioimage_cpp as bic
import numpy as np
from scipy import ndimage

from neuropil.volumes import Box, Shape
from neuropil.volumes.geometry import as_shape

_EDGE_SIGMA = 49 / 6
_WINDOW = 7


def edge_peaks(image: np.ndarray, core: Box) -> list[Shape]:
    """Find seeds at the peaks of the distance to Sobel edges, as google/ffn's PolicyPeaks does.

    `image` is (z, y, x). The seeds are (z, y, x) voxels within `core`, in raster order.
    """
    edges = ndimage.generic_gradient_magnitude(image, ndimage.sobel)
    return _peaks(edges <= ndimage.gaussian_filter(edges, _EDGE_SIGMA), core)[0]


def deepest_peaks(interior: np.ndarray, core: Box) -> list[Shape]:
    """Find seeds at the peaks of the distance transform of a boolean (z, y, x) map of interiors.

    The seeds are (z, y, x) voxels within `core`, with those of the thickest neurites first.
    """
    seeds, depths = _peaks(interior, core)
    return [seeds[index] for index in np.argsort(-depths, kind="stable")]


def section_peaks(interior: np.ndarray, core: Box) -> list[Shape]:
    """Find seeds as `deepest_peaks` does, but in each section of (z, y, x) on its own."""
    found: list[tuple[float, Shape]] = []
    for z in range(core.start[0], core.stop[0]):
        plane = Box.of((1, *core.shape[1:]), (0, *core.start[1:]))
        seeds, depths = _peaks(interior[z : z + 1], plane)
        found += [(-depth, (z, y, x)) for (_, y, x), depth in zip(seeds, depths, strict=True)]
    return [seed for _, seed in sorted(found)]


def _peaks(inside: np.ndarray, core: Box) -> tuple[list[Shape], np.ndarray]:
    if inside.all() or not inside.any():
        return [], np.empty(0)
    # The noise breaks ties. It is google/ffn's, so that both start from the very same seeds.
    noise = np.random.RandomState(42).random_sample(inside.shape) * 1e-4
    # A deeper point in the padding must not cost an object its seed.
    depth = (bic.distance.distance_transform(inside) + noise)[core.slices]
    highest = (depth == ndimage.maximum_filter(depth, _WINDOW)) & inside[core.slices]
    return list(map(as_shape, np.argwhere(highest) + core.start)), depth[highest]
