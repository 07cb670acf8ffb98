import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from neuropil.datamodules.augmentation import Augmentation
from neuropil.datamodules.preprocessing import Preprocessing
from neuropil.datamodules.sampling import Patches, PatchRequest, UniformCentres
from neuropil.datamodules.stacks import Patch
from neuropil.volumes import Box, Volume, VoxelSize

SIZE = VoxelSize(30, 6, 6)


def stack(mask):
    image = np.random.default_rng(0).normal(size=mask.shape).astype(np.float32)
    return Patch(image, np.ones(mask.shape, np.uint64), mask)


def test_stacks_are_drawn_in_proportion_to_their_labelled_voxels():
    large, small = np.zeros((2, 4, 20, 20), bool)
    large[:, :15], small[:, 15:] = True, True
    centres, rng = UniformCentres([stack(large), stack(small)], (1, 1, 1)), np.random.default_rng(0)
    drawn = [centres(rng) for _ in range(1000)]
    assert all([large, small][which][centre] for which, centre in drawn)
    assert 200 < sum(which for which, _ in drawn) < 300


def test_a_patch_depends_on_its_index_and_the_seed_alone():
    def patch(seed, index):
        request = PatchRequest((2, 8, 8), 1, lambda patch: patch.image.tobytes())
        stacks = [stack(np.ones((9, 50, 50), bool))]
        return Patches(stacks, request, Augmentation(contrast=0.1), SIZE, seed)[index]

    assert patch(0, 1) == patch(0, 1)
    assert len({patch(seed, index) for seed in range(4) for index in range(4)}) == 16


@given(st.integers(1, 3), st.integers(0, 10), st.integers(1, 12))
def test_a_box_is_prepared_and_restored_as_part_of_the_whole(downscale, start, size):
    volume = Volume(np.random.default_rng(0).integers(0, 255, (3, 23, 22), np.uint8))
    preprocessing, box = Preprocessing(SIZE, downscale), Box.of((2, size, size), (1, start, start))
    whole = preprocessing.restore(preprocessing.image(volume), volume.box)
    part = preprocessing.restore(preprocessing.image(volume, preprocessing.model_box(box)), box)
    assert whole.shape == volume.shape
    assert np.array_equal(part, whole[box.slices])


def test_each_section_is_standardised_whatever_its_dtype(tissue):
    image = Preprocessing(SIZE).image(Volume(tissue[0]))
    assert np.allclose(image.mean(axis=(1, 2)), 0, atol=1e-4)
    assert np.allclose(image.std(axis=(1, 2)), 1, atol=1e-4)
    deep = Preprocessing(SIZE).image(Volume(tissue[0].astype(np.uint16) * 257))
    assert np.allclose(deep, image, atol=1e-4)
