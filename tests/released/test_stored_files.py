"""What a release stored still opens, and means the same.

make_v1.py and make_v2.py wrote the files in v1/ and v2/ with those releases, and recorded what each
made of them.
"""

import csv
import hashlib
import json
import re
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import onnx
import pytest
from released.releases import AGREEMENT, V1, V2, agreement, assert_holds, each
from rig import REPOSITORY, refusal, run

from neuropil.volumes import open_volume

pytestmark = pytest.mark.slow

UNET = "runs/unet/checkpoints/best.ckpt"


@pytest.fixture
def own_parts(monkeypatch, tmp_path):
    """Puts the user's module on the path, and forgets it afterwards."""
    monkeypatch.syspath_prepend(tmp_path)
    yield
    sys.modules.pop("own_parts", None)


def agreement_of_checkpoint(release, name, path):
    run(f"infer {release.facts[name]['options']} precision=32 output=out.h5", checkpoint=path)
    return agreement(open_volume("out.h5").read(), release.labels(name))


def column(path, name):
    """Each step's value in a metrics file."""
    rows = csv.DictReader(Path(path).read_text().splitlines())
    return [(int(row["step"]), float(row[name])) for row in rows if row[name]]


def test_agreement_ignores_names_but_not_merges_or_splits():
    labels = np.array([1, 1, 2, 2])
    assert agreement(labels, 9 - labels) == 1
    assert agreement(labels, np.ones(4)) == agreement(np.ones(4), labels) == 0.5


@each({V1: V1.families, V2: V2.families})
@pytest.mark.usefixtures("own_parts")
def test_a_checkpoint_of_each_family_gives_its_labels(release, name):
    assert agreement_of_checkpoint(release, name, release.unpack(name, "old.ckpt")) >= AGREEMENT
    assert ("own_parts" in sys.modules) == (name == "own_network")  # a loss is not imported


@pytest.mark.usefixtures("v2", "own_parts")
def test_a_checkpoint_with_an_own_network_still_needs_trust():
    line = "infer input=tissue.h5:raw output=out.h5"
    assert "trust=true" in refusal(line, checkpoint=V2.unpack("own_network", "old.ckpt"))
    assert "own_parts" not in sys.modules


def released_weights(release, name):
    """Better weights may take a shipped name, and then only git has the released ones."""
    path, digest = f"neuropil/weights/{name}.ckpt", release.facts[name]["sha256"]
    content = (REPOSITORY / path).read_bytes()
    if hashlib.sha256(content).hexdigest() != digest:
        try:
            command = ["git", "show", f"{release.commit}:{path}"]
            content = subprocess.run(
                command, cwd=REPOSITORY, capture_output=True, check=True
            ).stdout
        except (OSError, subprocess.CalledProcessError):
            pytest.skip(f"{name} has been replaced, and git's history here lacks {release.commit}")
    assert hashlib.sha256(content).hexdigest() == digest
    return content


@each({V1: V1.shipped, V2: V2.shipped})
def test_released_weights_given_as_a_file_give_their_labels(release, name):
    Path("old.ckpt").write_bytes(released_weights(release, name))
    assert agreement_of_checkpoint(release, name, "old.ckpt") >= AGREEMENT


@each({V1: ["unfinished_run"], V2: ["unfinished_run"]})
def test_an_unfinished_run_goes_on_as_it_would_have(release, name):
    """It saved at step 8 of 12, and logged step 9 before it died."""
    metrics, released = "runs/unfinished/metrics.csv", release.folder / "expected/resumed.csv"
    before = column(metrics, "train/seconds_per_batch")
    run(release.facts[name]["command"])
    assert column(metrics, "train/seconds_per_batch")[:8] == before[:8]  # so it did not start anew
    assert [step for step, _ in column(metrics, "validation/voi")] == [6, 12]
    for key in ("train/learning_rate", "train/loss"):  # the later losses need Adam's moments
        np.testing.assert_allclose(column(metrics, key), column(released, key), rtol=2e-4)
    assert json.loads(Path("runs/unfinished/scores.json").read_text())["step"] in (6, 12)
    run("infer checkpoint=runs/unfinished/checkpoints/best.ckpt input=tissue.h5:raw output=a.h5")
    assert open_volume("a.h5").read().any()


@each({V1: ["edits"], V2: ["edits", "graph_edits"]})
def test_an_edit_folder_gives_the_same_corrected_ids(release, name):
    """Its log has a split, merges, a kept pair, an undo that was redone and one that was not."""
    facts, released = release.facts[name], release.arrays(name)
    log = (path := Path(facts.get("folder", "edits"), "edits.jsonl")).read_bytes()
    run(f"{facts['command']} export=corrected")
    labels = open_volume("corrected/corrected.h5:labels").read()
    assert np.array_equal(labels, release.labels(name))
    assert not np.array_equal(labels, released.get("before", V1.labels("outputs")))
    if release is not V1:
        assert 0 < released["checked"].mean() < 1
        checked = open_volume("corrected/corrected.h5:checked").read()
        assert np.array_equal(checked, released["checked"])
    assert path.read_bytes() == log


@pytest.mark.parametrize("suffix", ["h5", "zarr", "tif"])
@pytest.mark.usefixtures("v1")
def test_an_output_keeps_its_labels_its_place_and_its_scores(suffix):
    volume = open_volume(path := f"outputs/labels.{suffix}")
    assert np.array_equal(volume.read(), V1.labels("outputs"))
    assert (tuple(volume.voxel_size), tuple(volume.start)) == ((30, 12, 12), (2, 8, 16))
    run(f"evaluate prediction={path} truth=tissue.h5:labels output=now.json")
    files = "now.json", "outputs/scores.json"
    assert_holds(*(json.loads(Path(name).read_text()) for name in files))


@pytest.mark.usefixtures("v1")
def test_a_new_output_has_all_that_readers_of_an_old_one_expect():
    line = "infer input=tissue.h5:raw start=[2,8,16] size=[6,64,56] precision=32 output=now.h5"
    run(line, checkpoint=V1.unpack("unet", UNET))
    with h5py.File("now.h5") as now, h5py.File("outputs/labels.h5") as released:
        now, released = now["segmentation"], released["segmentation"]
        assert now.dtype == released.dtype
        assert_holds(dict(now.attrs), dict(released.attrs))
        assert agreement(now[:], released[:]) >= AGREEMENT


@pytest.mark.usefixtures("v1")
def test_the_scores_and_metrics_of_a_finished_run_are_compared(capsys):
    scores = json.loads(Path("runs/unet/scores.json").read_text())
    run("compare runs/unet output=compare.png")
    *_, row = capsys.readouterr().out.splitlines()
    steps, seconds = np.transpose(column("runs/unet/metrics.csv", "train/seconds_per_batch"))
    wanted = [f"{scores[name]:.4f}" for name in ("adapted_rand_error", "voi")]
    wanted.append(f"{np.diff(steps, prepend=0) @ seconds:.0f}")
    assert set(wanted) <= set(re.findall(r"[\d.]+", row))
    run("curves runs=runs/unet output=curves.png")
    assert f"{scores['sections']['pixel_error']:.4f}" in capsys.readouterr().out


@pytest.mark.usefixtures("v1")
def test_an_export_has_the_released_names_and_metadata():
    run("export output=now.onnx", checkpoint=V1.unpack("unet", UNET))
    model = onnx.load("now.onnx")
    found = {
        "metadata": {each.key: json.loads(each.value) for each in model.metadata_props},
        "inputs": [each.name for each in model.graph.input],
        "outputs": [each.name for each in model.graph.output],
    }
    assert_holds(found, V1.facts["onnx"])
