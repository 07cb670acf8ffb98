"""Cues that need no training: membranes as the dark ridges of each section."""

import bioimage_cpp as bic
import numpy as np
from scipy import special

from neuropil.decoding.affinities import Affinities
from neuropil.decoding.boundaries import BoundaryAffinities
from neuropil.hardware import in_threads
from neuropil.volumes import VoxelSize

_EVEN_ODDS = 1.5  # the score, in deviations, at which a pixel is as likely membrane as not


def ridge_cues(image: np.ndarray, sigma: float) -> Affinities:
    """Make affinities of a normalised (z, y, x) image in which membranes are dark.

    A pixel is taken for membrane if it is dark, and the greater eigenvalue of its Hessian at the
    scale `sigma`, in pixels, is high. Both are standardised in each section.
    """
    pad = int(4 * sigma) + 1  # the filters refuse a section that is smaller than they are

    def membranes(section: np.ndarray) -> np.ndarray:
        padded = np.pad(section.astype(np.float32), pad, "symmetric")
        ridge = bic.filters.hessian_of_gaussian_eigenvalues(padded, sigma).max(axis=-1)
        grey = bic.filters.gaussian_smoothing(padded, sigma)
        ridge, grey = (_standardised(each[pad:-pad, pad:-pad]) for each in (ridge, grey))
        score = _standardised(ridge - grey)
        return special.expit(score - _EVEN_ODDS)

    thick_sections = VoxelSize(10, 1, 1)
    return BoundaryAffinities.of(np.stack(in_threads(membranes, image)), thick_sections)


def _standardised(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / (values.std() + 1e-6)
