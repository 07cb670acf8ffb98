"""The README's picture: a section of a segmentation, and some of its objects in 3D.

python benchmarks/picture.py SEGMENTATION OUTPUT.png
"""

import sys

import numpy as np
from matplotlib.image import imsave
from scipy import ndimage

from neuropil.evaluation.report.overlays import overlay
from neuropil.volumes import open_volume


def main(source: str, output: str) -> None:
    labels = open_volume(source).read_ids()[:, :560:2, ::2]
    section = overlay(np.full((*labels.shape[1:], 3), 0.8), labels[len(labels) // 2])
    ids, sizes = np.unique(labels, return_counts=True)
    shown = labels * np.isin(labels, ids[np.argsort(-sizes)[2:60]])
    # Seen along z, each pixel has the nearest object, shaded by its slope and its depth.
    depth = np.where(shown.any(axis=0), (shown != 0).argmax(axis=0), len(shown))
    nearest = np.take_along_axis(shown, depth.clip(max=len(shown) - 1)[None], 0)[0]
    slope = np.add(*np.gradient(ndimage.gaussian_filter(depth.astype(float), 2)))
    light = (0.95 - 0.6 * depth / len(shown) - 0.25 * np.tanh(slope)).clip(0, 1)
    solid = overlay(np.full_like(section, 0.6), nearest) * light[..., None] * 1.25
    solid = np.where(nearest[..., None] != 0, solid.clip(0, 1), 1)
    imsave(output, np.hstack([section, np.ones((len(section), 16, 3)), solid]))


if __name__ == "__main__":
    main(*sys.argv[1:])
