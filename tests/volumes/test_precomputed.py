"""Precomputed volumes as cloud-volume and tensorstore write them."""

import json
import shutil

import numpy as np
import pytest
from saving import precomputed

from neuropil.errors import UserError
from neuropil.volumes import Box, open_volume

pytestmark = pytest.mark.slow

IDS = np.random.default_rng(0).integers(1, 9, (5, 20, 24)).astype(np.uint32)


@pytest.fixture(scope="module")
def cloud_volume(tmp_path_factory):
    """Writes a volume on the disk. The package would otherwise make folders in the home."""
    with pytest.MonkeyPatch.context() as patch:
        for name in ("CLOUD_VOLUME_DIR", "CLOUD_FILES_DIR"):
            patch.setenv(name, str(tmp_path_factory.mktemp("cloud-volume")))
        kind = pytest.importorskip("cloudvolume").CloudVolume

        def write(path, voxels, encoding="raw", compress=None):
            layer = "image" if voxels.dtype == np.uint8 else "segmentation"
            info = kind.create_new_info(
                1,
                layer,
                voxels.dtype.name,
                encoding,
                [4, 5, 40],
                [-8, 7, 2],
                voxels.shape[::-1],
                chunk_size=[16, 16, 4],
            )
            volume = kind(f"file://{path}", info=info, compress=compress, progress=False)
            volume.commit_info()
            volume[:, :, :] = voxels.T
            return volume

        yield write


@pytest.mark.parametrize(
    ("encoding", "compress"),
    [
        *(("raw", each) for each in (None, False, "br", "zstd", "xz", "bz2")),
        *((each, None) for each in ("compressed_segmentation", "jpeg")),
    ],
)
def test_it_gives_what_cloud_volume_reads(encoding, compress, cloud_volume, tmp_path):
    voxels = IDS.astype(np.uint8) * 20 if encoding == "jpeg" else IDS
    expected = np.asarray(cloud_volume(tmp_path, voxels, encoding, compress)[:, :, :])[..., 0].T
    volume = open_volume(f"precomputed://file://{tmp_path}")
    assert np.allclose(volume.read(), expected.astype(int), atol=2 * (encoding == "jpeg"))
    assert np.array_equal(volume.read(Box((3, 15, 9), (5, 17, 24))), volume.read()[3:, 15:17, 9:])
    assert (volume.voxel_size, volume.offset) == ((40, 5, 4), (2, 7, -8))


def test_chunks_of_several_uploads_and_copies_are_all_found(cloud_volume, tmp_path):
    cloud_volume(tmp_path / "a", IDS), cloud_volume(tmp_path / "b", IDS, compress=False)
    first, second, *_ = sorted((tmp_path / "a/4_5_40").iterdir())
    first.rename(first.with_suffix(""))  # as a download from a bucket leaves it
    second.unlink()
    shutil.copy(tmp_path / "b/4_5_40" / second.stem, second.parent)
    assert np.array_equal(open_volume(tmp_path / "a").read(), IDS)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"voxel_offset": [1, 0, 0]}, "chunks of other names"),
        ({"chunk_sizes": [[9, 9, 3]]}, "chunks of other names"),
        ({"encoding": "crackle"}, "encoded as crackle"),
        ({"sharding": {"@type": "neuroglancer_uint64_sharded_v1"}}, r"none that ends in \.shard"),
    ],
)
def test_chunks_that_the_info_does_not_describe_are_no_zeros(change, cause, tmp_path):
    info = json.loads((precomputed(tmp_path, IDS) / "info").read_text())
    info["scales"][0] |= change
    (tmp_path / "info").write_text(json.dumps(info))
    with pytest.raises(UserError, match=cause):
        open_volume(tmp_path).read()


@pytest.mark.parametrize("sharded", [False, True])
def test_a_scale_is_named_by_its_key_or_its_number(sharded, tmp_path):
    precomputed(tmp_path, IDS, sharded=sharded)
    precomputed(tmp_path, IDS[:, ::2, ::2], (8, 10, 40), sharded=sharded)
    assert np.array_equal(open_volume(tmp_path / "info").read(), IDS)
    for name in (f"{tmp_path}:8_10_40", f"{tmp_path}/8_10_40", f"{tmp_path}:1"):
        assert open_volume(name).voxel_size == (40, 10, 8)
        assert np.array_equal(open_volume(name).read(), IDS[:, ::2, ::2])
    shutil.rmtree(tmp_path / "4_5_40")
    with pytest.raises(UserError, match=r"Name one that has: .*8_10_40"):
        open_volume(tmp_path)
