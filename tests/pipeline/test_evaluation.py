import json

import numpy as np
import pytest
from rig import rand_error, refusal, run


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
    assert "start=[z,y,x]" in refusal(line)
    run(f"{line} start=[2,30,10]")
    assert json.loads(capsys.readouterr().out)["voi"] == 0


def test_an_empty_truth_is_no_perfect_score(tmp_path):
    np.save(path := tmp_path / "a.npy", np.zeros((2, 3, 4), int))
    assert "No voxel" in refusal("evaluate", prediction=path, truth=path)
