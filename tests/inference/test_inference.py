import shutil

import h5py
import numpy as np
import pytest
from rig import rand_error, refusal, run

from neuropil.volumes import open_volume


@pytest.fixture
def infer(unet, tissue_file):
    return f"infer checkpoint={unet} input={tissue_file}:raw"


@pytest.mark.parametrize(
    ("decoder", "name"),
    [("mean", "a.h5"), ("quantile", "a.tif"), ("mutex", "a.zarr"), ("multicut", "a b,c.h5:x/y")],
)
def test_each_decoder_segments_unseen_tissue(infer, decoder, name, tissue, tmp_path):
    run(infer, decoder=decoder, output=tmp_path / name)
    volume = open_volume(tmp_path / name)
    assert volume.voxel_size == (30, 12, 12)
    assert rand_error(volume.read(), tissue[1]) < 0.3


def test_a_region_and_its_affinities_are_saved_with_their_place(infer, tmp_path):
    maps = f"{tmp_path}/a (1).h5:affinities"
    run(f"{infer} start=[1,2,3] size=[4,21,30]", output=tmp_path / "a (1).h5", affinities=maps)
    with h5py.File(tmp_path / "a (1).h5") as file:
        assert file["segmentation"].shape == (4, 21, 30)
        assert file["segmentation"].attrs["start"].tolist() == [1, 2, 3]
        assert file["affinities"].shape == (8, 4, 21, 30)
        assert file["affinities"].attrs["offsets"][1].tolist() == [0, -1, 0]


def test_a_given_threshold_replaces_the_tuned_one(infer, tmp_path):
    run(infer, threshold=0, output=tmp_path / "a.h5")
    assert np.unique(open_volume(tmp_path / "a.h5").read()).tolist() == [1]


def test_a_segmentation_may_go_beside_its_input_but_never_over_it(
    unet, tissue, tissue_file, tmp_path
):
    path = shutil.copy(tissue_file, tmp_path / "a.h5")
    line = f"infer checkpoint={unet} input={path}:raw"
    assert "the input" in refusal(f"{line} output={path}:raw overwrite=true")
    run(f"{line} output={path}:result")
    assert np.array_equal(open_volume(f"{path}:raw").read(), tissue[0])
    assert open_volume(f"{path}:result").shape == tissue[0].shape


def test_another_voxel_size_is_pointed_out(infer, tmp_path, capsys):
    run(f"{infer} voxel_size=[8,8,8] size=[2,9,9]", output=tmp_path / "a.h5")
    assert "was trained on 30 x 12 x 12 nm" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("treshold=0.5", "Did you mean threshold?"),
        ("threshold=7", "threshold: Input should be less than or equal to 1"),
        ("decoder=magic", "'mean', 'quantile'"),
        ("size=[99,1,1]", "does not lie in"),
        ("size=[1,1]", "size"),
        ("checkpoint=snemi-unet", "snemi3d-unet"),
        ("input=nowhere.tif", "nowhere.tif does not exist"),
        ("output=a.png", ".h5, .tif, .zarr, .nrrd"),
        ("device=abacus", "device=auto"),
        ("tta", "option=value"),
    ],
)
def test_a_mistake_is_explained_and_writes_nothing(infer, option, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert message in refusal(f"{infer} output=a.h5 {option}")
    assert not list(tmp_path.iterdir())
