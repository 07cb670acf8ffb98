import numpy as np
import pytest
import tensorstore

from neuropil.errors import UserError
from neuropil.volumes import Box, VoxelSize, open_volume

VOXELS = np.arange(4 * 5 * 6, dtype=np.uint16).reshape(4, 5, 6)


def create(driver, path, voxels, **spec):
    spec |= {"driver": driver, "kvstore": f"file://{path}/"}
    opening = tensorstore.open(spec, create=True, dtype=voxels.dtype)
    opening.result()[...] = voxels


def n5(path, **attributes):
    layout = {"dimensions": [6, 5, 4], "blockSize": [4, 4, 2], "compression": {"type": "gzip"}}
    create("n5", path, VOXELS.T, metadata=layout | attributes)


def test_precomputed_is_read_from_its_offset_in_zyx(tmp_path):
    scale = {"size": [6, 5, 4], "voxel_offset": [100, 7, 2], "resolution": [4, 5, 40]}
    volume = {"type": "image", "num_channels": 1}
    options = {"scale_metadata": scale, "multiscale_metadata": volume}
    create("neuroglancer_precomputed", tmp_path, VOXELS.T[..., None], **options)
    assert (open_volume(tmp_path).read(Box((1, 2, 3), (3, 5, 6))) == VOXELS[1:3, 2:, 3:]).all()
    assert open_volume(tmp_path).voxel_size == VoxelSize(40, 5, 4)


def test_n5_datasets_and_pyramids_are_named_by_key(tmp_path):
    n5(tmp_path / "a.n5/volumes/raw/s0", pixelResolution={"dimensions": [4, 5, 40], "unit": "nm"})
    assert open_volume(tmp_path / "a.n5").voxel_size == VoxelSize(40, 5, 4)
    n5(tmp_path / "a.n5/labels", resolution=[8, 8, 30])
    for name in ("a.n5:volumes/raw", "a.n5/volumes/raw/s0", "a.n5:labels"):
        assert (open_volume(tmp_path / name).read() == VOXELS).all()
    with pytest.raises(UserError, match=r"2 datasets \(labels, volumes/raw\)"):
        open_volume(tmp_path / "a.n5")
