"""Scoring and comparing with volumes that are too large, and with a stranger's files."""

import json
import logging

import numpy as np
import pytest
import zarr
from rig import refusal, run

from neuropil.metrics import Conventions, blocks
from neuropil.volumes import open_volume, write_volume

POINT = {"rand_f": 0.9, "precision": 0.9, "recall": 0.9}
SEARCH = {"pixel_error": 0.1, "decoders": {"mean": POINT | {"curve": [POINT]}}}
SCORES = {"adapted_rand_error": 0.1, "voi": 1.0, "sections": SEARCH}
CONFIG = "init: null\nmodel: {}\ntrainer: {accumulate_grad_batches: 1}\n"


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def teravoxel():
    shape, chunks = (4, 500_000, 500_000), (4, 128, 128)
    zarr.create_array("a.zarr", shape=shape, chunks=chunks, dtype="u4")[0, 0, 0] = 1
    return "a.zarr"


@pytest.mark.parametrize(
    "option",
    ["report=a.html", "budget=true", "skeletons=truth", "line_search=true", "profiles=true"],
)
def test_what_reads_all_voxels_at_once_is_refused(option, teravoxel):
    message = refusal(f"evaluate prediction={teravoxel} truth={teravoxel} {option}")
    assert "more than the memory" in message
    assert f"Leave out {option.partition('=')[0]}=" in message


def test_plain_scores_go_in_blocks_that_fit_and_say_how_many(teravoxel, monkeypatch, caplog):
    caplog.set_level(logging.INFO, "neuropil")
    monkeypatch.setattr(blocks, "memory_limit", lambda: 2e8)
    volume = open_volume(teravoxel)
    assert next(blocks.scored_blocks(volume, volume, None, Conventions())).true.shape == (
        4,
        256,
        256,
    )
    assert "1,000,000,000,000 voxels in 3,818,116 blocks" in caplog.text


def test_an_output_never_replaces_an_input(tmp_path):
    write_volume("a.h5", np.arange(4, dtype=np.uint32).repeat(64).reshape(1, 16, 16))
    (tmp_path / "a.json").symlink_to("a.h5")
    line = "evaluate prediction=a.h5 truth=a.h5 output=a.json overwrite=true"
    assert "would write into the prediction" in refusal(line)
    assert open_volume("a.h5").read().max() == 3


def run_folder(path, config=CONFIG, scores=SCORES):
    path.mkdir()
    (path / "config.yaml").write_text(config)
    (path / "scores.json").write_text(json.dumps(scores))


@pytest.mark.parametrize(
    "scores",
    [
        [],
        {"adapted_rand_error": "a", "sections": "a"},
        {"adapted_rand_error": 0.1, "voi": [], "sections": SEARCH | {"decoders": {}}},
        {"adapted_rand_error": {}, "sections": SEARCH | {"decoders": {"$\\x": POINT}}},
    ],
)
@pytest.mark.parametrize("command", ["compare", "curves"])
def test_scores_of_the_wrong_kind_get_a_message(command, scores, tmp_path):
    run_folder(tmp_path / "theirs", scores=scores)
    assert "theirs" in refusal(f"{command} runs=[theirs] output=a.png")
    assert not (tmp_path / "a.png").exists()


@pytest.mark.slow
def test_a_strangers_text_stays_text(tmp_path, capsys):
    run_folder(tmp_path / "a", CONFIG + 'seed: "\\e[2J\\n<b>${oc.env:HOME}"')
    run_folder(tmp_path / "b", CONFIG + "seed: 1")
    run("compare runs=[a,b] output=a.svg")
    assert r"\x1b[2J\n\<b>${oc.env:HOME}" in capsys.readouterr().out
    run("curves runs=[a,b] output=a.svg overwrite=true")
    assert "F = 0.900" in (tmp_path / "a.svg").read_text()
