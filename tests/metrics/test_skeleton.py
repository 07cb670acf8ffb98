import json

import numpy as np
import pytest
from rig import TINY_PHANTOM, refusal, run

from neuropil.annotations.skeletons import Skeletons
from neuropil.artifacts.run_folder import read_metrics
from neuropil.evaluation.scoring import error_of
from neuropil.metrics import SkeletonScores
from neuropil.volumes import VoxelSize

pytestmark = pytest.mark.slow

EXAMPLE = [[1, 1, 1, 0, 1, 2, 2, 0], [3, 3, 3], [3, 4, 4, 4]]


def chains(rows):
    owners = np.repeat(np.arange(len(rows)), list(map(len, rows)))
    nodes = np.arange(len(owners))[:, None] * [0, 0, 1]
    edges = np.flatnonzero(np.diff(owners) == 0)[:, None] + [0, 1]
    return np.concatenate(rows).astype(np.uint64), Skeletons(
        nodes, edges, owners, VoxelSize(1, 1, 1)
    )


def score(*volumes):
    metric = SkeletonScores()
    for rows in volumes:
        metric.update(*chains(rows))
    return {name: float(value) for name, value in metric.compute().items()}


def test_scores_match_the_worked_example():
    assert score(EXAMPLE) == pytest.approx(
        {
            "edges": 12,
            "edge_accuracy": 8 / 12,
            "edge_accuracy_raw": 5 / 12,
            "edges_split": 2 / 12,
            "edges_merged": 2 / 12,
            "edges_omitted": 0,
            "edges_omitted_raw": 3 / 12,
            "expected_run_length": 0.75,
            "max_run_length": 62 / 12,
            "segem_splits_k1": 2,
            "segem_mergers_k1": 1,
            "segem_splits_k2": 1,
            "segem_mergers_k2": 0,
        }
    )


@pytest.mark.parametrize(
    ("row", "unforgiven"),
    [([1, 1, 0, 0, 1, 1], 0), ([1, 1, 0, 0, 2, 2], 3), ([1, 1, 0, 0, 0], 2), ([0, 0, 0, 0], 1)],
)
def test_a_gap_is_forgiven_only_within_a_segment_or_at_a_leaf(row, unforgiven):
    assert score([row])["edges_omitted"] == pytest.approx(unforgiven / (len(row) - 1))


def test_volumes_pool_their_edges_but_not_their_ids():
    assert score([[1, 1, 1]], [[1, 1, 2]]) == score([[1, 1, 1], [2, 2, 3]])


def test_one_segment_over_everything_has_no_run_length():
    scores = score([[2**63] * 3] * 4)
    assert (scores["segem_mergers_k2"], scores["edges_merged"], scores["expected_run_length"]) == (
        3,
        1,
        0,
    )


def test_evaluate_scores_a_region_against_a_tracing_alone(tmp_path, capsys):
    np.save(tmp_path / "a.npy", np.array([[[5, 5, 5, 6]]]))
    rows = (f"{x} 0 {x} 0 2 1 {x - 1 or -1}" for x in range(1, 9))
    (tmp_path / "a.swc").write_text("\n".join(rows))
    line = f"evaluate prediction={tmp_path}/a.npy skeletons={tmp_path}/a.swc start=[2,0,3]"
    assert "voxel_size" in refusal(line)
    run(f"{line} voxel_size=[30,6,6] skeleton_unit=voxel")
    printed = capsys.readouterr()
    scores = json.loads(printed.out)
    assert (scores["edges"], scores["expected_run_length"]) == (3, 12**2 / 18)
    assert "4 of 7 edges leave the volume" in printed.err
    assert "nanometres" in scores["conventions"]["expected_run_length"]


def test_the_truth_is_perfect_against_its_own_skeletons(tissue_file, tmp_path, capsys):
    labels = f"{tissue_file}:labels"
    run("evaluate skeletons=truth", prediction=labels, truth=labels, report=tmp_path / "a.html")
    scores = json.loads(capsys.readouterr().out)
    assert (scores["edge_accuracy_raw"], scores["voi"]) == (1, 0)
    assert scores["expected_run_length"] == pytest.approx(scores["max_run_length"])
    assert "Expected run length" in (tmp_path / "a.html").read_text()


def test_a_skeleton_score_can_choose_the_checkpoint(tmp_path):
    run(
        f"train {TINY_PHANTOM} data.shape=[12,64,64] criterion=expected_run_length test=true",
        run_dir=tmp_path,
    )
    assert any("validation/edge_accuracy" in row for row in read_metrics(tmp_path / "metrics.csv"))
    assert json.loads((tmp_path / "scores.json").read_text())["test"]["edges"] > 0
    assert error_of({"edge_accuracy": 0.9}, "edge_accuracy") < error_of(
        {"edge_accuracy": 0.1}, "edge_accuracy"
    )


def test_training_validates_against_a_given_tracing(tmp_path):
    (tmp_path / "a.swc").write_text("# units: voxel\n1 0 5 5 1 1 -1\n2 0 9 5 2 1 1\n")
    run(f"train {TINY_PHANTOM}", skeletons=tmp_path / "a.swc", run_dir=tmp_path / "run")
    assert json.loads((tmp_path / "run/scores.json").read_text())["edges"] == 1
