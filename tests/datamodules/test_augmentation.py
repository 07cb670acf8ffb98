import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from neuropil.datamodules.augmentation import Augmentation
from neuropil.datamodules.stacks import Patch
from neuropil.datamodules.warping import symmetries
from neuropil.volumes import VoxelSize

THICK, CUBIC = VoxelSize(30, 6, 6), VoxelSize(8, 8, 8)
SIZE, CENTRE, SHAPE = (20, 60, 60), (10, 30, 30), (5, 21, 15)
MOVING = Augmentation(flip=True, transpose=True, warp=0.7, misalign=0.7)


def located(image):
    """A stack whose labels say where each voxel came from."""
    places = np.arange(np.prod(SIZE), dtype=np.uint64).reshape(SIZE)
    return Patch(image.astype(np.float32), places, np.ones(SIZE, bool))


NOISE = located(np.random.default_rng(0).normal(size=SIZE))


def draw(augmentation, seed, stack=NOISE, centre=CENTRE, voxel_size=THICK):
    return augmentation.draw(stack, centre, SHAPE, voxel_size, np.random.default_rng(seed))


def sources(patch):
    return np.array(np.unravel_index(patch.labels.astype(int), SIZE))


def test_without_augmentation_a_patch_is_a_crop():
    assert np.allclose(draw(Augmentation(), 0).image, NOISE.image[8:13, 20:41, 23:38], atol=1e-4)


@given(st.integers(0, 10**6), st.integers(0, 2), st.sampled_from([THICK, CUBIC]))
def test_each_label_comes_from_within_half_a_voxel_of_its_grey(seed, axis, voxel_size):
    patch = draw(MOVING, seed, located(np.indices(SIZE)[axis]), voxel_size=voxel_size)
    assert patch.image.shape == patch.labels.shape == patch.mask.shape == SHAPE
    assert np.abs(patch.image - sources(patch)[axis]).max() <= 0.501
    assert tuple(sources(patch)[:, 2, 10, 7]) == CENTRE


@given(st.integers(0, 10**6))
def test_thick_sections_stay_sections(seed):
    depth = sources(draw(MOVING, seed))[0]
    assert (depth == depth[:, :1, :1]).all()


@pytest.mark.parametrize(("voxel_size", "count"), [(THICK, 16), (CUBIC, 48)])
def test_every_allowed_orientation_occurs(voxel_size, count):
    turning = Augmentation(flip=True, transpose=True)
    corners = {
        int(draw(turning, seed, voxel_size=voxel_size).labels[0, 0, 0]) for seed in range(500)
    }
    assert len(corners) == count


def test_oblong_pixels_are_never_transposed():
    assert symmetries(VoxelSize(30, 6, 12)) == [(0, 1, 2)]


def test_tissue_beyond_the_stack_is_masked():
    mask = draw(Augmentation(), 0, centre=(0, 30, 59)).mask
    assert mask[2:, :, :8].all()
    assert mask.sum() == 3 * 21 * 8


def test_a_warp_is_more_than_a_rotation():
    rows = sources(draw(Augmentation(warp=1, elastic=8), 0))[1]
    assert np.abs(rows[0] - rows[-1]).max() >= 3


def test_misalignment_shifts_whole_sections():
    shifts = np.array([sources(draw(Augmentation(misalign=1), seed)) for seed in range(5)])
    shifts -= sources(draw(Augmentation(), 0))
    assert (shifts == shifts[..., :1, :1]).all()
    assert np.abs(shifts).max() >= 3


@pytest.mark.parametrize(("name", "spread"), [("missing", 1e-6), ("blur", 0.7)])
def test_a_defect_flattens_one_section_and_keeps_its_labels(name, spread):
    patch = draw(Augmentation(**{name: 1}), 0)
    assert (patch.image.std(axis=(1, 2)) < spread).sum() == 1
    assert np.array_equal(patch.labels, draw(Augmentation(), 0).labels)


def test_contrast_differs_between_sections_and_keeps_the_order_of_greys():
    plain, varied = (draw(Augmentation(contrast=c), 0).image.reshape(5, -1) for c in (0, 0.3))
    assert (np.diff(np.take_along_axis(varied, plain.argsort(), 1)) >= -1e-5).all()
    assert np.ptp(varied.std(axis=1) / plain.std(axis=1)) > 0.1
