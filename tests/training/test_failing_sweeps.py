"""A sweep goes on after a run fails, and ends on a signal."""

import json
import os
import signal
import subprocess
import sys

import pytest
import yaml
from pytorch_lightning import Callback
from rig import REPOSITORY, TINY_PHANTOM, arguments, refusal, run

from neuropil import api

pytestmark = pytest.mark.slow

OPTIONS = f"{TINY_PHANTOM} data.shape=[5,32,32] trainer.max_steps=2 tune=false"
LINE = f"train -m {OPTIONS}"
FAILS = f"callbacks.it._target_={__name__}.Fails callbacks.it.how"


class Fails(Callback):
    def __init__(self, how):
        self.how = how

    def on_train_batch_start(self, *_):
        if self.how.startswith("SIG"):
            os.kill(os.getpid(), signal.Signals[self.how])
        if self.how == "exit":
            sys.exit(3)
        if self.how == "bug":
            raise ZeroDivisionError("in my code")


def score(folder):
    return json.loads((folder / "scores.json").read_text())["cremi_score"]


@pytest.mark.long
def test_a_grid_goes_on_and_when_repeated_keeps_what_is_finished(tmp_path, capsys):
    line = f"{LINE} {FAILS}=bug,exit,well model.recipe.learning_rate=1e30,0.001"
    message = refusal(line, run_dir=tmp_path)
    assert "5 of the 6 runs" in message
    assert "run 1 (callbacks.it.how=bug model.recipe.learning_rate=0.001): ZeroDivision" in message
    assert "sys.exit(3)" in message
    assert "learning_rate=1e+30): The loss is nan" in message
    best = f"{tmp_path / '5'}, with cremi_score {score(tmp_path / '5'):.4f}: callbacks.it.how=well"
    assert best in capsys.readouterr().err
    written = (tmp_path / "5/scores.json").stat().st_mtime_ns
    assert refusal(line, run_dir=tmp_path) == message
    assert best in capsys.readouterr().err
    assert (tmp_path / "5/scores.json").stat().st_mtime_ns == written
    assert "holds a finished run" in refusal(f"{line} seed=1", run_dir=tmp_path)


def test_optuna_goes_on_and_names_no_failure_as_the_best(tmp_path):
    line = f"{LINE} sweep=optuna hydra.sweeper.n_trials=2 model.recipe.learning_rate=0.001"
    message = refusal(f"{line} callbacks=typo,none", run_dir=tmp_path)
    assert "1 of the 2 runs" in message
    assert "There is no callbacks=typo" in message
    found = yaml.safe_load((tmp_path / "optimization_results.yaml").read_text())
    (finished,) = tmp_path.glob("*/scores.json")
    assert found["best_params"] == {"callbacks": "none"}
    assert found["best_value"] == score(finished.parent)
    assert "2 of the 2" in refusal(f"{line} {FAILS}=bug,exit", run_dir=tmp_path / "none")
    assert not (tmp_path / "none/optimization_results.yaml").exists()


@pytest.mark.parametrize(("name", "code"), [("SIGTERM", 143), ("SIGINT", 130)])
def test_a_signal_ends_the_sweep(name, code, tmp_path, capsys):
    with pytest.raises(SystemExit) as end:
        run(f"{LINE} {FAILS}={name},well", run_dir=tmp_path)
    assert end.value.code == code
    assert not (tmp_path / "1").exists()
    assert f"with run_dir={tmp_path} and" in capsys.readouterr().err


def test_python_gives_the_best_run(tmp_path):
    """Each run gets other tissue, since such small models all give one segment."""
    scores = api.train("-m", arguments(OPTIONS), "data.tissue=1,2", run_dir=tmp_path / "${seed}")
    best, worst = sorted((tmp_path / "${seed}" / n for n in "01"), key=score)
    assert score(best) < score(worst)
    assert scores["cremi_score"] == score(best)
    assert scores["checkpoint"] == str(best / "checkpoints/best.ckpt")


@pytest.mark.parametrize("name", ["multirun.yaml", "0"])
def test_a_sweep_follows_no_link(name, tmp_path):
    (tmp_path / name).symlink_to(tmp_path / "mine")
    assert "is a link" in refusal(f"{LINE} seed=1,2", run_dir=tmp_path)
    assert not (tmp_path / "mine").exists()


@pytest.mark.long
@pytest.mark.parametrize("launcher", ["basic", "submitit_local"])
def test_a_sweep_outlives_a_run_that_is_killed(launcher, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(map(str, [REPOSITORY, REPOSITORY / "tests"])))
    words = arguments(f"{LINE} hydra/launcher={launcher} {FAILS}=SIGKILL,well", run_dir=tmp_path)
    ended = subprocess.run(
        [sys.executable, "-m", "neuropil", *words], capture_output=True, text=True, timeout=300
    )
    assert ended.returncode == 1
    assert f"The best run is {tmp_path / '1'}" in ended.stderr
    assert "run 0 (callbacks.it.how=SIGKILL): " in ended.stderr.partition("1 of the 2 runs")[2]
