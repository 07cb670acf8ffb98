import itertools
import json

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rig import refusal, run

from neuropil.metrics.nri import nri
from neuropil.volumes import VoxelSize, write_volume

SMALL = [(0, 0, 1), (1, 3, 1), (0, 0, 2)]
DEMO = [(0, 100, 15, 10, 200), (10, 1, 10, 300, 20), (5, 10, 100, 5, 10)]
SIZE = VoxelSize(40, 4, 5)


def terminals(table):
    """The predicted and the true id of each."""
    truth, prediction = np.repeat(np.indices(np.shape(table)).reshape(2, -1), np.ravel(table), 1)
    return prediction, truth


def test_the_worked_values():
    assert nri(*terminals(SMALL)) == pytest.approx(
        {"nri": 0.4, "nri_precision": 4 / 9, "nri_recall": 4 / 11}
    )
    assert list(nri(*terminals(DEMO)).values()) == pytest.approx(
        [0.642756, 0.559262, 0.755557], abs=1e-6
    )


@given(st.lists(st.tuples(*[st.sampled_from([0, 1, 2**64 - 2, 2**64 - 1])] * 2), max_size=12))
def test_it_is_the_f_score_of_pairs(ids):
    pairs = [(a == c != 0, b == d != 0) for (a, b), (c, d) in itertools.combinations(ids, 2)]
    total = sum(map(sum, pairs))
    expected = 2 * sum(map(all, pairs)) / total if total else np.nan
    found = nri(*np.array(ids, np.uint64).reshape(-1, 2).T)["nri"]
    assert found == pytest.approx(expected, nan_ok=True)


@pytest.fixture
def case(tmp_path):
    """The command for SMALL, with each terminal in a voxel of its own, and (synapse, 6)."""
    voxels = np.array([(n % 2 + 1, n, 9 - n) for n in range(8)])
    for name, ids in zip(["prediction", "truth"], terminals(SMALL), strict=True):
        volume = np.full((3, 8, 10), 7, np.uint64)
        volume[*voxels.T] = ids
        write_volume(tmp_path / f"{name}.h5", volume, SIZE)
    return f"evaluate prediction={tmp_path}/prediction.h5 truth={tmp_path}/truth.h5", voxels


def score(line, capsys, **options):
    run(line, **options)
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize(
    ("header", "order", "unit"),
    [
        ("", [0, 1, 2, 3, 4, 5], "auto"),
        ("\ufeffpre_x;pre_y;pre_z;post_x;post_y;post_z", [2, 1, 0, 5, 4, 3], "auto"),
        ("Run 4\r\nz_post (nm);Post Y;postX;presynaptic_z;y pre;PRE.X", [3, 4, 5, 0, 1, 2], "nm"),
    ],
)
def test_a_table_however_it_is_headed(case, header, order, unit, tmp_path, capsys):
    line, voxels = case
    rows = (voxels * (SIZE if unit == "nm" else 1)).reshape(-1, 6)[:, order]
    text = "\r\n".join([header, *(";".join(map(str, row)) for row in rows), "99;99;999;99;99;999"])
    (tmp_path / "a.csv").write_text(text, "utf-8")
    scores = score(line, capsys, synapses=tmp_path / "a.csv", synapse_unit=unit)
    assert (scores["nri"], scores["terminals"]) == (pytest.approx(0.4), 8)
    assert "nri" in scores["conventions"]


@pytest.mark.parametrize("padding", [0, 400])
def test_cremi_annotations(case, padding, tmp_path, capsys):
    line, voxels = case
    with h5py.File(tmp_path / "a.hdf", "w") as file:
        file["annotations/ids"] = np.arange(108, 100, -1, np.uint64)
        file["annotations/locations"] = np.float32(voxels * SIZE)
        file["annotations/presynaptic_site/partners"] = np.arange(101, 109).reshape(4, 2)
        file["volumes/labels/neuron_ids"] = np.zeros((3, 8, 10))
        for name in ["annotations", "volumes/labels/neuron_ids"] if padding else []:
            file[name].attrs["offset"] = [padding] * 3
    start = str([padding // int(edge) for edge in SIZE])
    scores = score(line, capsys, synapses=tmp_path / "a.hdf", start=start)
    assert (scores["nri"], scores["terminals"]) == (pytest.approx(0.4), 8)


def test_a_region_is_scored_where_it_lies(case, tmp_path, capsys):
    line, voxels = case
    np.savetxt(tmp_path / "a.csv", voxels.reshape(-1, 6))
    with h5py.File(tmp_path / "truth.h5") as file:
        write_volume(
            tmp_path / "b.h5", file["segmentation"][1:, 2:], attributes={"start": [1, 2, 0]}
        )
    scores = score(line, capsys, synapses=tmp_path / "a.csv", prediction=tmp_path / "b.h5")
    assert (scores["nri"], scores["terminals"]) == (1, 6)


@pytest.mark.parametrize(
    ("text", "message"),
    [("1,2,3", "Line 1"), ("1,2,3,1,2,nan", "Line 1"), ("", "no synapses"), ("50 " * 6, "unit")],
)
def test_a_bad_table_is_explained(case, text, message, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    assert message in refusal(case[0], synapses=tmp_path / "a.csv")
