"""An image in which all shipped weights find many segments. Some merge most of the phantom."""

import numpy as np
from scipy import ndimage, spatial


def cells(shape, seed=1):
    """Voronoi cells with dark membranes, which drift from section to section. For 6 nm pixels."""
    rng, count = np.random.default_rng(seed), shape[1] * shape[2] // 313
    centres, drift = rng.uniform(0, shape[1:], (count, 2)), rng.normal(0, 1, (count, 2))
    pixels = np.moveaxis(np.indices(shape[1:]), 0, -1)
    nearest = [spatial.KDTree(centres + z * drift).query(pixels, 2)[0] for z in range(shape[0])]
    membranes = np.exp(-((np.diff(nearest)[..., 0] / 4) ** 2))
    noise = ndimage.gaussian_filter(rng.normal(0, 60, shape), (0, 1, 1))
    return (160 - 110 * membranes + noise).clip(1, 255).astype(np.uint8)


def varied(labels):
    """Give the labels, once it is clear that comparing them can tell anything."""
    sizes = np.unique(labels, return_counts=True)[1]
    assert len(sizes) >= 8
    assert sizes.max() < labels.size / 2
    return labels
