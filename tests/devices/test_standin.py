"""Every family on a second device. It is registered for good, so it gets a process of its own."""

import json
import math
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from rig import REPOSITORY

from neuropil.doctor.families import FAMILIES

PINNED = re.search(r"^torch==(.*)", (REPOSITORY / "constraints.txt").read_text(), re.MULTILINE)[1]
STEPS = 2
NAMES = [*FAMILIES, "malis"]

pytestmark = [
    pytest.mark.long,
    pytest.mark.skipif(
        torch.__version__.partition("+")[0] != PINNED,
        reason="the stand-in device uses an experimental part of the pinned PyTorch",
    ),
]


@pytest.fixture(scope="module")
def reports():
    script = Path(__file__).with_name("on_standin.py")
    lines = subprocess.check_output([sys.executable, script], text=True).splitlines()
    return list(map(json.loads, lines))


def runs_of(family, reports):
    runs = [each for each in reports if each["family"] == family]
    assert not (errors := [each["error"] for each in runs if "error" in each]), errors[0]
    return {each["precision"]: each for each in runs}


def test_the_device_refuses_what_cuda_refuses(reports):
    assert reports[0]["refused"] == [True, True, False]


@pytest.mark.parametrize("family", FAMILIES)
def test_it_gives_the_labels_of_the_cpu(family, reports):
    runs = runs_of(family, reports)
    assert runs[32]["segments"] > 1
    assert runs[32]["voi"] == pytest.approx(0, abs=1e-9)
    assert max(run["voi"] for run in runs.values()) < 0.3
    assert "torch.float16" in runs[16]["segmenting"]["formats"]


@pytest.mark.parametrize("family", [name for name in NAMES if name != "hypergraph"])
def test_it_trains_as_the_cpu_does(family, reports):
    runs = runs_of(family, reports)
    assert runs[32]["losses"] == pytest.approx(runs[32]["cpu_losses"], rel=0.02)
    for run in runs.values():  # a gradient scaler may skip the first updates
        assert run["losses"][0] == pytest.approx(run["cpu_losses"][0], rel=0.05)
        assert sum(map(math.isfinite, run["losses"])) == STEPS


@pytest.mark.parametrize(
    ("family", "module"),
    [("malis", "losses.malis"), ("ffn", "models.ffn"), ("cconvlstm", "losses.soft_iou")],
)
def test_a_training_step_copies_once_in_each_direction(family, module, reports):
    counts = runs_of(family, reports)[32]["training"]
    for kind in ("uploads", "syncs"):
        assert sum(n for place, n in counts[kind].items() if module in place) == STEPS
