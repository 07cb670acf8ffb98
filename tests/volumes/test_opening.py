import shlex
import tracemalloc

import h5py
import imagecodecs
import numpy as np
import pytest
import tifffile
import zarr

from neuropil.errors import UserError
from neuropil.volumes import Box, Volume, open_volume

pytestmark = pytest.mark.slow

IMAGE = np.random.default_rng(0).integers(0, 256, (12, 20, 30), np.uint8)


def hdf5(folder, image):
    with h5py.File(folder / "a.h5", "w") as file:
        file.create_dataset("volumes/raw", data=image, chunks=(1, 10, 10))
        file["other"] = image[:1]
    return f"{folder}/a.h5:volumes/raw"


def zarr_array(folder, image):
    zarr.create_array(folder / "a.zarr", data=image, chunks=(1, 64, 64), zarr_format=2)
    return folder / "a.zarr"


def zarr3_group(folder, image):
    group = zarr.create_group(folder / "a.zarr", zarr_format=3)
    group.create_array("em/raw", data=image, chunks=(1, 64, 64))
    return f"{folder}/a.zarr:em/raw"


def plain_tiff(folder, image):
    tifffile.imwrite(folder / "a.tif", image)
    return folder / "a.tif"


def compressed_tiff(folder, image):
    tifffile.imwrite(folder / "a.TIFF", image, compression="lzw")
    return folder / "a.TIFF"


def paged_tiff(folder, image):
    with tifffile.TiffWriter(folder / "a.tif") as file:
        for section in image:
            file.write(section)
    return folder / "a.tif"


def png_folder(folder, image):
    for z, section in enumerate(image, start=1):
        (folder / f"section {z}.png").write_bytes(imagecodecs.png_encode(section))
    return folder


def tiff_folder(folder, image):
    for z, section in enumerate(image):
        tifffile.imwrite(folder / f"{z}.tif", section)
    return folder


def npy(folder, image):
    np.save(folder / "a.npy", image)
    return folder / "a.npy"


def npz(folder, image):
    np.savez_compressed(folder / "a.npz", raw=image, other=image[:1])
    return f"{folder}/a.npz:raw"


LAZY = [hdf5, zarr_array, zarr3_group, plain_tiff, compressed_tiff, paged_tiff]
LAZY += [png_folder, tiff_folder, npy]


@pytest.mark.parametrize("save", [*LAZY, npz])
def test_every_format_gives_the_same_voxels(save, tmp_path):
    volume = open_volume(save(tmp_path, IMAGE))
    assert (volume.shape, volume.dtype) == (IMAGE.shape, np.uint8)
    assert np.array_equal(volume.read(), IMAGE)
    assert np.array_equal(volume.read(Box((9, 2, 3), (11, 9, 30))), IMAGE[9:11, 2:9, 3:])


@pytest.mark.parametrize("save", LAZY)
def test_reading_a_corner_does_not_load_the_volume(save, tmp_path):
    image = np.ones((128, 128, 256), np.uint8)
    source = save(tmp_path, image)
    tracemalloc.start()
    open_volume(source).read(Box.of((1, 8, 8)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < image.nbytes / 3


@pytest.mark.parametrize("depth", [1, 2, 3, 4])
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_tiff_of_few_sections_is_not_taken_for_colour(depth, tmp_path):
    assert np.array_equal(open_volume(plain_tiff(tmp_path, IMAGE[:depth])).read(), IMAGE[:depth])


def test_crops_nest():
    inner = Volume(IMAGE).crop(Box((2, 2, 2), (10, 10, 10))).crop(Box((1, 0, 3), (2, 5, 4)))
    assert np.array_equal(inner.read(), IMAGE[3:4, 2:7, 5:6])


def test_the_advised_name_is_one_word_for_the_shell(tmp_path):
    with h5py.File(path := tmp_path / "my stack.h5", "w") as file:
        file["a"] = file["it's $(x)"] = IMAGE
    with pytest.raises(UserError) as error:
        open_volume(path)
    assert shlex.split(str(error.value).partition(" as in ")[2]) == [f"{path}:it's $(x)"]


def test_an_ambiguous_file_lists_its_datasets(tmp_path):
    hdf5(tmp_path, IMAGE)
    with pytest.raises(UserError, match=r"2 datasets \(other, volumes/raw\)"):
        open_volume(tmp_path / "a.h5")
    with pytest.raises(UserError, match="Did you mean volumes/raw"):
        open_volume(f"{tmp_path}/a.h5:volume/raw")


@pytest.mark.parametrize("name", ["a.h5", "a.tif", "a.npy", "a.npz", "a.png", "a.doc"])
def test_a_damaged_file_is_named(name, tmp_path):
    (tmp_path / name).write_text("no volume")
    with pytest.raises(UserError, match=name):
        open_volume(tmp_path / name)


@pytest.mark.parametrize(
    ("values", "cause"),
    [([0.5], "fractions"), ([-1, -2, -3, -4], "@unlabelled="), (np.float32([2**25]), "integers")],
)
def test_values_that_are_no_ids_are_refused(values, cause):
    with pytest.raises(UserError, match=cause):
        Volume(np.array([values])).read_ids()
