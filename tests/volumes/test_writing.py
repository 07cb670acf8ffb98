import json

import h5py
import numpy as np
import pytest
import zarr

from neuropil.errors import UserError
from neuropil.volumes import VoxelSize, open_volume, write_volume
from neuropil.volumes.atomic import atomic

LABELS = np.arange(3 * 5 * 7, dtype=np.uint64).reshape(3, 5, 7)
NAMES = ["a.h5", "a.h5:deep/key", "a.tif", "a.zarr", "a.zarr:deep/key"]


@pytest.mark.parametrize("first_id", [0, 2**63])
@pytest.mark.parametrize("name", NAMES)
def test_ids_and_voxel_size_survive(name, first_id, tmp_path):
    write_volume(f"{tmp_path}/{name}", LABELS + np.uint64(first_id), VoxelSize(30, 6, 4.5))
    volume = open_volume(f"{tmp_path}/{name}")
    assert np.array_equal(volume.read_ids(), LABELS + np.uint64(first_id))
    assert volume.voxel_size == (30, 6, 4.5)


@pytest.mark.parametrize("name", NAMES)
def test_a_plane_opens_as_one_section(name, tmp_path):
    write_volume(f"{tmp_path}/{name}", LABELS[0])
    assert np.array_equal(open_volume(f"{tmp_path}/{name}").read_ids(), LABELS[:1])


@pytest.mark.parametrize("name", NAMES)
def test_an_output_is_replaced_only_on_request(name, tmp_path):
    path = f"{tmp_path}/{name}"
    write_volume(path, LABELS)
    with pytest.raises(UserError, match="overwrite=true"):
        write_volume(path, LABELS + 1)
    assert np.array_equal(open_volume(path).read(), LABELS)
    write_volume(path, LABELS + 1, overwrite=True)
    assert np.array_equal(open_volume(path).read(), LABELS + 1)


@pytest.mark.parametrize("name", ["a.h5", "a.zarr"])
def test_other_datasets_outlive_an_overwrite(name, tmp_path):
    write_volume(f"{tmp_path}/{name}:raw", LABELS)
    for _ in range(2):
        write_volume(f"{tmp_path}/{name}:labels", LABELS + 1, overwrite=True)
    assert np.array_equal(open_volume(f"{tmp_path}/{name}:raw").read(), LABELS)


def test_a_folder_of_other_data_is_never_replaced(tmp_path):
    (tmp_path / "a.zarr").mkdir()
    (tmp_path / "a.zarr" / "notes.txt").write_text("mine")
    with pytest.raises(UserError, match="other data"):
        write_volume(tmp_path / "a.zarr", LABELS, overwrite=True)


def test_hdf5_has_the_default_key_and_a_format_version(tmp_path):
    write_volume(tmp_path / "a.h5", LABELS)
    with h5py.File(tmp_path / "a.h5") as file:
        assert file["segmentation"].attrs["neuropil_format"] == 1


def test_zarr_output_follows_the_ome_layout(tmp_path):
    write_volume(tmp_path / "a.zarr", LABELS, VoxelSize(30, 6, 6))
    (pyramid,) = json.loads((tmp_path / "a.zarr" / ".zattrs").read_text())["multiscales"]
    assert pyramid["axes"][0] == {"name": "z", "type": "space", "unit": "nanometer"}
    assert pyramid["datasets"][0]["coordinateTransformations"][0]["scale"] == [30, 6, 6]


def test_a_failed_write_leaves_the_old_file_and_no_draft(tmp_path):
    (path := tmp_path / "a.txt").write_text("old")

    def fail():
        with atomic(path) as draft:
            draft.write_text("half")
            raise OSError("disk full")

    with pytest.raises(UserError, match="disk full"):
        fail()
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


def test_an_empty_zarr_group_takes_a_volume(tmp_path):
    zarr.open_group(tmp_path / "a.zarr", mode="w")
    write_volume(f"{tmp_path}/a.zarr:labels", LABELS)
    assert np.array_equal(open_volume(tmp_path / "a.zarr").read(), LABELS)


def test_a_damaged_file_in_the_way_is_named(tmp_path):
    write_volume(path := tmp_path / "a.h5", LABELS)
    path.write_bytes(path.read_bytes()[:999])
    with pytest.raises(UserError, match=r"a\.h5"):
        write_volume(path, LABELS, overwrite=True)
