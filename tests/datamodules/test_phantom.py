import numpy as np
import pytest
from scipy import ndimage
from skimage.measure import label

from neuropil.datamodules.phantom import Phantom, generate_tissue
from neuropil.metrics.borders import border_pixels
from neuropil.volumes import VoxelSize


@pytest.fixture(scope="module")
def large():
    return generate_tissue((12, 160, 160), VoxelSize(30, 12, 12), 0)


def test_neurites_are_packed_connected_and_of_very_different_widths(large):
    labels = large[1]
    assert (labels != 0).mean() > 0.85
    assert label(labels, connectivity=1).max() == labels.max() > 30
    depth = ndimage.distance_transform_edt(~border_pixels(labels), (1000, 1, 1))
    radii = ndimage.maximum(depth, labels.astype(int), range(1, int(labels.max()) + 1))
    assert max(radii) > 4 * np.percentile(radii, 20)


def test_some_neurites_branch(large):
    profiles = [np.unique(label(section), return_index=True)[1] for section in large[1]]
    counts = [
        np.bincount(s.ravel()[p].astype(int))[1:] for s, p in zip(large[1], profiles, strict=True)
    ]
    assert sum((count > 1).sum() for count in counts) > 12


def test_membranes_are_dark_but_so_are_organelles(large):
    image, border = large[0], border_pixels(large[1])
    deep = ndimage.distance_transform_edt(~border, (1000, 1, 1)) > 4
    assert image[border].mean() < 0.8 * image[deep].mean()
    assert 0.03 < (image[deep] < image[border].mean()).mean() < 0.5


def test_the_seed_fixes_the_tissue_and_splits_never_share_it():
    shape, size = (4, 32, 32), VoxelSize(10, 10, 10)
    splits = Phantom(shape=shape, voxel_size=size).splits
    images = [stack.image.read() for stack in [*splits.train, *splits.validation, *splits.test]]
    images += [generate_tissue(shape, size, 0)[0] for _ in range(2)]
    assert len({image.tobytes() for image in images}) == 5
