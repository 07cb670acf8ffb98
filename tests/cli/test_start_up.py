"""What a command imports decides how soon it starts. Unlike a time, it is the same everywhere."""

import dataclasses
import json
import pickle
import subprocess
import sys
import typing
import zipfile

import pytest
from rig import REPOSITORY

from neuropil.artifacts.building import locate
from neuropil.artifacts.checkpoints import read_checkpoint
from neuropil.artifacts.headers import possible_options, stored_settings
from neuropil.conf.composing import read_group
from neuropil.models.segmenter import Segmenter
from neuropil.weights import SHIPPED

pytestmark = pytest.mark.slow

COMMANDS = """
import json, sys
from neuropil.cli.main import main

ends = []
for line in json.loads(sys.argv[1]):
    try:
        ends.append(main(line.split()))
    except SystemExit as end:
        ends.append(end.code)
print(json.dumps([ends, list(sys.modules)]))
"""
DEFERRED = """
import sys
from neuropil.cli.importing import importing_torch

with importing_torch():
    import neuropil.inference.run
slow = {"matplotlib", "transformers", "scipy.signal", "zarr", "torchmetrics.functional"}
assert not slow & sys.modules.keys(), slow & sys.modules.keys()

import pytorch_lightning, torch
from torchmetrics.classification import BinaryAccuracy
from torchmetrics import MeanMetric, Metric

accuracy = BinaryAccuracy()
assert accuracy(torch.tensor([1, 0, 1, 1]), torch.tensor([1, 0, 0, 1])) == 0.75
assert issubclass(MeanMetric, Metric) and pytorch_lightning.utilities.types.Metric is Metric
assert type(accuracy.plot()[0]).__name__ == "Figure"
"""


@pytest.mark.slow
def test_scores_and_mistakes_wait_for_no_large_library(tissue_file, tmp_path):
    infer = f"infer checkpoint=snemi3d-fast input={tissue_file}:raw output=a.h5"
    lines = {
        f"evaluate prediction={tissue_file}:labels truth={tissue_file}:labels": None,
        "evaluate prediction=typo.h5 truth=b.h5": "typo.h5 does not exist",
        "evaluate prediction=a.h5 thruth=b.h5": "Did you mean truth?",
        "infer checkpoint=snemi3d-fast input=typo.h5:raw output=a.h5": "typo.h5 does not exist",
        "infer checkpoint=typo input=a.h5 output=b.h5": "no checkpoint typo",
        f"{infer} treshold=0.4": "Did you mean threshold?",
        f"{infer} precision=64": "precision:",
        f"{infer[:-3]}.txt": "End its name in",
        "train data=custom data.image=typo.h5 data.labels=b.h5": "typo.h5 does not exist",
        "train init=typo.ckpt": "no checkpoint typo.ckpt",
        "train sed=1": "Did you mean seed?",
        "inspect image=typo.tif": "typo.tif does not exist",
        "tune checkpoint=snemi3d-fast image=typo.h5 labels=b output=c": "typo.h5 does not exist",
        "export checkpoint=snemi3d-fast output=a.onnx trusts=true": "Did you mean trust?",
        "view image=typo.h5 segmentation=b.h5": "typo.h5 does not exist",
    }
    command = [sys.executable, "-c", COMMANDS, json.dumps(list(lines))]
    output = subprocess.check_output(command, cwd=tmp_path, text=True)
    ends, modules = json.loads(output.splitlines()[-1])
    assert '"voi": 0.0' in output
    for end, message in zip(ends, lines.values(), strict=True):
        assert message in end if message else end is None
    assert not {"torch", "numba", "matplotlib", "zarr", "scipy.ndimage"} & set(modules)


@pytest.mark.slow
def test_inference_imports_little_of_torchmetrics_and_the_rest_still_works(monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    done = subprocess.run([sys.executable, "-c", DEFERRED], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_the_early_check_refuses_no_option_of_any_model():
    settings, maps = possible_options()
    for path in (REPOSITORY / "neuropil" / "conf" / "model").glob("*.yaml"):
        kind = locate(read_group("model", path.stem)["_target_"], Segmenter)
        fields = dataclasses.fields(typing.get_type_hints(kind.__init__)["settings"])
        assert {field.name for field in fields} <= settings
        assert set(kind.maps) <= maps


def test_settings_are_read_as_torch_reads_them():
    for path in SHIPPED.glob("*.ckpt"):
        assert stored_settings(path) == read_checkpoint(path)["neuropil"]["model"]["settings"]


def test_reading_the_settings_calls_nothing_that_a_file_names(tmp_path):
    class Touching:
        def __reduce__(self):
            return open, (str(tmp_path / "touched"), "w")

    with zipfile.ZipFile(tmp_path / "a.ckpt", "w") as archive:
        archive.writestr("a/data.pkl", pickle.dumps({"neuropil": Touching()}))
    assert stored_settings(tmp_path / "a.ckpt") is None
    assert not (tmp_path / "touched").exists()
