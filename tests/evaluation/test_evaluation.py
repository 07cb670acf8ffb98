import json

import numpy as np
import pytest
from rig import rand_error, refusal, run

from neuropil.volumes import write_volume


def test_scores_are_printed_and_saved_with_their_conventions(tissue, tissue_file, tmp_path, capsys):
    np.save(tmp_path / "a.npy", tissue[1] // 2)
    line = f"evaluate prediction={tmp_path}/a.npy truth={tissue_file}:labels"
    run(line, output=tmp_path / "scores.json")
    scores = json.loads((tmp_path / "scores.json").read_text())
    assert json.loads(capsys.readouterr().out) == scores
    assert scores["adapted_rand_error"] == pytest.approx(rand_error(tissue[1] // 2, tissue[1]))
    assert scores["voi_split"] == 0 < scores["voi_merge"]
    assert scores["conventions"]["rand"] == "skimage"
    assert "overwrite=true" in refusal(line, output=tmp_path / "scores.json")

    run(f"{line} conventions.rand=isbi conventions.border_nm=25")
    assert json.loads(capsys.readouterr().out)["conventions"]["border_nm"] == 25


def test_a_region_is_scored_where_it_lies(tissue, tissue_file, tmp_path, capsys):
    np.save(tmp_path / "a.npy", tissue[1][2:5, 30:, 10:70])
    line = f"evaluate prediction={tmp_path}/a.npy truth={tissue_file}:labels"
    assert "@offset=z,y,x" in refusal(line)
    run(f"{line} start=[2,30,10]")
    assert json.loads(capsys.readouterr().out)["voi"] == 0


def test_an_image_given_as_the_prediction_is_pointed_out(tissue_file, caplog):
    run(f"evaluate prediction={tissue_file}:raw truth={tissue_file}:labels")
    assert "raw looks like an image" in caplog.text


def test_an_empty_truth_is_no_perfect_score(tmp_path):
    np.save(path := tmp_path / "a.npy", np.zeros((2, 3, 4), int))
    assert "No voxel" in refusal("evaluate", prediction=path, truth=path)


@pytest.mark.parametrize("name", ["a.h5", "a.zarr", "a.tif"])
def test_a_stored_start_places_a_region(name, tissue, tissue_file, tmp_path, capsys):
    write_volume(tmp_path / name, tissue[1][2:5, 30:], attributes={"start": [2, 30, 0]})
    (tmp_path / "a.swc").write_text("# unit: voxel\n1 0 5 90 4 1 -1\n2 0 6 90 4 1 1\n")
    run(
        f"evaluate truth={tissue_file}:labels skeletons={tmp_path}/a.swc",
        prediction=tmp_path / name,
    )
    scores = json.loads(capsys.readouterr().out)
    assert (scores["voi"], scores["edges"]) == (0, 1)
