import numpy as np
import pytest

from neuropil.volumes import VoxelSize, write_volume


@pytest.fixture
def rods(tmp_path):
    """A file with three bright rods along y, 40 pixels wide, whose truth is 1, 2 and 3.

    Its `segmentation` merges the first two as 7, and cuts the third into 8 and 9.
    """
    _, y, x = np.indices((6, 120, 120))
    inside = (x % 40 > 1) & (x % 40 < 38)
    raw = np.random.default_rng(0).normal(np.where(inside, 190, 50), 10).astype(np.uint8)
    segmentation = np.where(x < 80, 7, np.where(y < 70, 8, 9)).astype(np.uint64)
    volumes = {"raw": raw, "truth": (x // 40 + 1).astype(np.uint8), "segmentation": segmentation}
    for key, array in (volumes | {"boundaries": np.where(inside, 0.05, 0.95)}).items():
        write_volume(f"{tmp_path}/rods.h5:{key}", array, VoxelSize(40, 12, 12))
    return tmp_path / "rods.h5"
