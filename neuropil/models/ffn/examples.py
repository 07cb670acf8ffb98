"""Training examples, balanced by the fraction that their object fills (section 3.3)."""

from collections.abc import Sequence

import numba
import numpy as np
from scipy import ndimage

from neuropil.datamodules.sampling import Example
from neuropil.datamodules.stacks import Patch
from neuropil.volumes import Box, Shape
from neuropil.volumes.geometry import as_shape
from neuropil.volumes.graph import numbered

CLASS_LIMITS = (0.01, 0.02, 0.03, 0.04, 0.05, 0.06, 0.075, *(n / 10 for n in range(1, 10)))


class BalancedCentres:
    """Samples the centres of training examples, so that thin and thick objects are equally common.

    Labelled voxels are binned by their active fraction in an example of `shape` voxels. A call
    draws a bin and then a voxel of it, and returns the stack's index and the (z, y, x) voxel.
    """

    def __init__(self, stacks: Sequence[Patch], shape: Shape) -> None:
        self.shapes = [stack.labels.shape for stack in stacks]
        self.firsts = np.cumsum([0, *(stack.labels.size for stack in stacks)])
        radius = np.floor_divide(shape, 2)
        classes = np.concatenate([_classes(stack, radius).ravel() for stack in stacks])
        voxels = (np.flatnonzero(classes == n) for n in range(len(CLASS_LIMITS) + 1))
        self.classes = [each for each in voxels if len(each)]

    def __call__(self, rng: np.random.Generator) -> tuple[int, Shape]:
        voxel = rng.choice(self.classes[rng.integers(len(self.classes))])
        index = int(np.searchsorted(self.firsts, voxel, side="right")) - 1
        return index, as_shape(np.unravel_index(voxel - self.firsts[index], self.shapes[index]))


def _classes(stack: Patch, radius: np.ndarray) -> np.ndarray:
    """Return each voxel's bin of active fraction, or -1 if it may not be a centre."""
    usable, whole = stack.mask & (stack.labels != 0), Box.of(stack.labels.shape)
    # Examples stay inside a stack, unless it is too thin or labelled at its faces alone.
    inner = np.zeros_like(usable)
    inner[whole.grow(np.where(whole.shape > 3 * radius, -radius, 0)).slices] = True
    if (usable & inner).any():
        usable &= inner
    classes = np.digitize(active_fractions(stack.labels, radius), CLASS_LIMITS).astype(np.int8)
    return np.where(usable, classes, np.int8(-1))


def active_fractions(labels: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """Compute, for each labelled voxel, the fraction of the box around it that has its label.

    Args:
        labels: (z, y, x) ids.
        radius: the box reaches this many voxels to each side along z, y and x.

    Returns:
        (z, y, x) fractions, with 0 for background.
    """
    numbers, counts = numbered(labels)[1], np.zeros(labels.shape, np.int32)
    for number, bounds in enumerate(ndimage.find_objects(numbers), start=1):
        _count_in_boxes(numbers[bounds] == number, radius, counts[bounds])
    return counts / np.prod(2 * radius + 1)


@numba.njit(cache=True)
def _count_in_boxes(inside: np.ndarray, radius: np.ndarray, counts: np.ndarray) -> None:
    """Wherever `inside` holds, count its voxels within `radius`, by a table of running sums."""
    depth, height, width = inside.shape
    sums = np.zeros((depth + 1, height + 1, width + 1), np.int32)
    for z in range(depth):
        for y in range(height):
            row = 0
            for x in range(1, width + 1):
                row += inside[z, y, x - 1]
                sums[z + 1, y + 1, x] = row + sums[z, y + 1, x] + sums[z + 1, y, x] - sums[z, y, x]
    for z, y, x in np.argwhere(inside):
        z0, y0, x0 = max(z - radius[0], 0), max(y - radius[1], 0), max(x - radius[2], 0)
        z1, y1 = min(z + radius[0] + 1, depth), min(y + radius[1] + 1, height)
        x1 = min(x + radius[2] + 1, width)
        far = sums[z1, y1, x1] - sums[z1, y0, x1] - sums[z1, y1, x0] + sums[z1, y0, x0]
        near = sums[z0, y1, x1] - sums[z0, y0, x1] - sums[z0, y1, x0] + sums[z0, y0, x0]
        counts[z, y, x] = far - near


def central_object(patch: Patch) -> Example:
    """Make the training example whose target is the object at the patch's centre.

    It holds `image`, the object's mask `inside`, and `known`, which is true where the labels are
    valid. Each is (z, y, x).
    """
    own = patch.labels[tuple(n // 2 for n in patch.labels.shape)]
    return {"image": patch.image, "inside": (patch.labels == own) & (own != 0), "known": patch.mask}
