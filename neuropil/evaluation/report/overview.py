"""One picture of a volume: two planes, the greys of its sections, and the sizes of its objects."""

import numpy as np
from matplotlib.figure import Figure

from neuropil.evaluation.report.overlays import central_plane, greys, overlay
from neuropil.volumes import Volume, VoxelSize


def plot_overview(
    image: Volume,
    labels: Volume | None,
    voxel_size: VoxelSize,
    grey_values: np.ndarray,
    sizes: np.ndarray | None,
) -> Figure:
    """Plot a volume's xy and xz planes, its sections' grey values and its objects' sizes.

    `grey_values` has rows of (section, minimum, mean, maximum). `sizes` are in voxels.
    """
    figure = Figure(figsize=(12, 7), layout="constrained")
    axes = figure.subplot_mosaic("AB;AC" if sizes is None else "AB;AC;AD")
    for axis, panel in enumerate("AB"):
        plane = central_plane(image, axis)
        picture = greys(image.read(plane).squeeze(axis))
        if labels:
            picture = overlay(picture, labels.read_ids(plane).squeeze(axis))
        axes[panel].imshow(picture, aspect=voxel_size[1 - axis] / voxel_size.x)
        place = plane.start[axis] + image.origin[axis]
        axes[panel].set_title(f"xz at y = {place}" if axis else f"xy at z = {place}")
        axes[panel].set_axis_off()
    sections, least, mean, greatest = grey_values.T
    axes["C"].fill_between(sections, least, greatest, alpha=0.2)
    axes["C"].plot(sections, mean, ".-")
    axes["C"].set(xlabel="section", ylabel="grey: mean and range")
    if sizes is not None:
        axes["D"].hist(sizes, np.geomspace(1, sizes.max() + 1, 30).tolist())
        axes["D"].set(xlabel="voxels", ylabel="objects", xscale="log")
    return figure
