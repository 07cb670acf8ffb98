"""Filling padding with tissue, since a network has never seen a canvas or its edge."""

import numpy as np
from scipy import ndimage

from neuropil.hardware import in_threads

_SECTIONS = 2  # how far tissue is borrowed along z
_DEPTH = 32  # pixels of padding that are mirrored into
INPAINTING_CONTEXT = (_SECTIONS, 2 * _DEPTH, 2 * _DEPTH)
"""How far from a voxel the tissue may lie that decides its value."""


def inpaint(image: np.ndarray, padded: np.ndarray) -> np.ndarray:
    """Replace the `padded` voxels of a normalised (z, y, x) image.

    They get the tissue of the nearest sections that have any at that place. Where none has, they
    get the mirror image of the tissue beside them, and further out 0.
    """
    tissue = np.where(padded, 0, np.nan_to_num(image))

    def fill(z: int) -> np.ndarray:
        section, empty = tissue[z].copy(), padded[z].copy()
        for step in range(1, _SECTIONS + 1):
            others = [n for n in (z - step, z + step) if 0 <= n < len(image)]
            count = np.sum(~padded[others], axis=0)
            lent = empty & (count > 0)
            section[lent] = tissue[others].sum(axis=0)[lent] / count[lent]
            empty &= ~lent
        return _mirror_into(section, empty)

    return np.stack(in_threads(fill, range(len(image))))


def _mirror_into(section: np.ndarray, empty: np.ndarray) -> np.ndarray:
    if empty.all() or not empty.any():
        return section
    nearest = ndimage.distance_transform_edt(empty, return_distances=False, return_indices=True)
    pixels = np.array(empty.nonzero())
    edge = nearest[:, *pixels]
    near = np.square(edge - pixels).sum(axis=0) <= _DEPTH**2
    pixels, edge = pixels[:, near], edge[:, near]
    source = np.clip(2 * edge - pixels, 0, np.subtract(section.shape, 1)[:, None])
    section[*pixels] = section[*np.where(empty[*source], edge, source)]
    return section
