"""Generated stacks, one at a time or as a dataset."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from neuropil.datamodules.base import StackDataModule
from neuropil.datamodules.phantom.neurites import connected_objects, pack_neurites
from neuropil.datamodules.phantom.staining import photograph, stain
from neuropil.datamodules.stacks import Splits, Stack
from neuropil.errors import UserError
from neuropil.volumes import Shape, Volume, VoxelSize

_MOST_VOXELS = 2**25  # generating takes several float64 volumes, at three planes a section


def generate_tissue(
    shape: Shape, voxel_size: VoxelSize, seed: int | Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Generate a synthetic uint8 EM image and its uint64 labels, both of (z, y, x) `shape`.

    Of the voxel size, only the proportions matter.
    """
    if min(shape) < 1 or min(shape[1:]) < 16 or np.prod(shape, dtype=float) > _MOST_VOXELS:
        raise UserError(
            f"Cannot generate shape {list(shape)}. Give sections of at least 16 x 16 pixels, and "
            f"at most {_MOST_VOXELS:,} voxels."
        )
    rng = np.random.default_rng(seed)
    # A thick section is made of three planes, so that slanting membranes smear as real ones do.
    thickness = 1 if voxel_size.is_isotropic else 3
    spacing = np.divide(voxel_size, voxel_size.x) / (thickness, 1, 1)
    planes = pack_neurites((shape[0] * thickness, *shape[1:]), spacing, rng)
    image = photograph(stain(planes, spacing, rng), thickness, rng)
    return image, connected_objects(planes[thickness // 2 :: thickness])


@dataclass(kw_only=True, eq=False)
class Phantom(StackDataModule):
    """A synthetic dataset: `stacks` stacks to train on, one to validate on, and one to test on."""

    shape: Shape
    voxel_size: VoxelSize
    stacks: int = 2
    tissue: int = 0
    """The random seed. `neuropil phantom` makes different tissue from the same seed."""

    @property
    def generated(self) -> bool:
        return True

    def open_splits(self) -> Splits:
        if self.stacks < 1 or self.tissue < 0:
            raise UserError("data.stacks must be 1 or more, and data.tissue 0 or more.")
        test, validation, *train = map(self._stack, range(1, self.stacks + 3))
        return Splits(train, [validation], [test])

    def _stack(self, number: int) -> Stack:
        image, labels = generate_tissue(self.shape, self.voxel_size, [self.tissue, number])
        name = f"synthetic stack {number}"
        return Stack(Volume(image, name), Volume(labels, name), self.voxel_size)
