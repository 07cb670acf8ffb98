"""What the first release stored still opens, and means the same.

make_v1.py wrote the files in v1/ with that release, and recorded what it made of them.
"""

import csv
import hashlib
import json
import lzma
import re
import shutil
import subprocess
from pathlib import Path

import h5py
import numpy as np
import onnx
import pytest
from distributed import LocalCluster
from rig import REPOSITORY, run

from neuropil.volumes import open_volume

pytestmark = pytest.mark.slow

RELEASE = "b99db7f"
V1 = Path(__file__).parent / "v1"
EXPECTED = json.loads((V1 / "expected.json").read_text())
FAMILIES = sorted(path.name.removesuffix(".ckpt.xz") for path in V1.glob("checkpoints/*.xz"))
SHIPPED = [name for name, facts in EXPECTED.items() if "sha256" in facts]
UNET = "runs/unet/checkpoints/best.ckpt"
AGREEMENT = 0.995  # another processor rounds otherwise, which may move a few voxels


@pytest.fixture(autouse=True)
def _in_a_copy(tmp_path, monkeypatch):
    """The stored paths are relative to v1/."""
    shutil.copytree(V1, tmp_path / "v1", ignore=shutil.ignore_patterns("expected", "*.xz"))
    monkeypatch.chdir(tmp_path / "v1")


def unpack(name, path):
    Path(path).parent.mkdir(exist_ok=True)
    Path(path).write_bytes(lzma.decompress((V1 / f"checkpoints/{name}.ckpt.xz").read_bytes()))
    return path


def released_labels(name):
    return np.load(V1 / f"expected/{name}.npz")["labels"]


def agreement(a, b):
    """The share of voxels that agree up to renaming. Merges and splits both lower it."""
    assert a.shape == b.shape
    rows, columns = (np.unique(each, return_inverse=True)[1].ravel() for each in (a, b))
    overlaps = np.zeros((rows.max() + 1, columns.max() + 1), int)
    np.add.at(overlaps, (rows, columns), 1)
    matched = min(overlaps.max(0).sum(), overlaps.max(1).sum()) / a.size
    return min(matched, np.mean((a == 0) == (b == 0)))


def agreement_of_checkpoint(name, path):
    run(f"infer {EXPECTED[name]['options']} precision=32 output=out.h5", checkpoint=path)
    return agreement(open_volume("out.h5").read(), released_labels(name))


def column(path, name):
    """Each step's value in a metrics file."""
    rows = csv.DictReader(Path(path).read_text().splitlines())
    return [(int(row["step"]), float(row[name])) for row in rows if row[name]]


def test_agreement_ignores_names_but_not_merges_or_splits():
    labels = np.array([1, 1, 2, 2])
    assert agreement(labels, 9 - labels) == 1
    assert agreement(labels, np.ones(4)) == agreement(np.ones(4), labels) == 0.5


@pytest.mark.parametrize("name", FAMILIES + SHIPPED)
def test_the_recorded_labels_are_not_trivial(name):
    labels = released_labels(name)
    assert len(np.unique(labels)) >= 5
    assert agreement(labels, np.ones_like(labels)) < 0.8


@pytest.mark.parametrize("name", FAMILIES)
def test_a_checkpoint_of_each_family_gives_its_labels(name):
    assert agreement_of_checkpoint(name, unpack(name, "old.ckpt")) >= AGREEMENT


def released_weights(name):
    """Better weights may take a shipped name, and then only git has the released ones."""
    path = f"neuropil/weights/{name}.ckpt"
    content = (REPOSITORY / path).read_bytes()
    if hashlib.sha256(content).hexdigest() != EXPECTED[name]["sha256"]:
        try:
            command = ["git", "show", f"{RELEASE}:{path}"]
            content = subprocess.run(
                command, cwd=REPOSITORY, capture_output=True, check=True
            ).stdout
        except (OSError, subprocess.CalledProcessError):
            pytest.skip(f"{name} has been replaced, and git's history here lacks {RELEASE}")
    assert hashlib.sha256(content).hexdigest() == EXPECTED[name]["sha256"]
    return content


@pytest.mark.parametrize("name", SHIPPED)
def test_released_weights_given_as_a_file_give_their_labels(name):
    Path("old.ckpt").write_bytes(released_weights(name))
    assert agreement_of_checkpoint(name, "old.ckpt") >= AGREEMENT


def test_an_unfinished_run_goes_on_as_it_would_have():
    """It saved at step 8 of 12, and logged step 9 before it died."""
    metrics, released = "runs/unfinished/metrics.csv", V1 / "expected/resumed.csv"
    before = column(metrics, "train/seconds_per_batch")
    run(EXPECTED["unfinished_run"]["command"])
    assert column(metrics, "train/seconds_per_batch")[:8] == before[:8]  # so it did not start anew
    assert [step for step, _ in column(metrics, "validation/voi")] == [6, 12]
    for name in ("train/learning_rate", "train/loss"):  # the later losses need Adam's moments
        np.testing.assert_allclose(column(metrics, name), column(released, name), rtol=2e-4)
    assert json.loads(Path("runs/unfinished/scores.json").read_text())["step"] in (6, 12)
    run("infer checkpoint=runs/unfinished/checkpoints/best.ckpt input=tissue.h5:raw output=a.h5")
    assert open_volume("a.h5").read().any()


def test_an_unfinished_blockwise_run_is_finished_from_its_blocks(capsys):
    facts = EXPECTED["unfinished_blocks"]
    record = Path(facts["folder"], "run.json")
    record.write_text(record.read_text().replace("FOLDER", Path.cwd().as_posix()))
    unpack("unet", "unet.ckpt")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    options |= {"processes": False, "protocol": "tcp"}  # a new process would import torch again
    with LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster:
        run(f"{facts['command']} engine=dask engine.address={cluster.scheduler_address}")
    assert "3 to do, 5 done before" in capsys.readouterr().err
    labels = open_volume("blocks.zarr").read()
    assert agreement(labels, released_labels("unfinished_blocks")) >= AGREEMENT
    assert not record.parent.exists()


def test_an_edit_folder_gives_the_same_corrected_ids():
    """Its log has a split, merges, a kept pair, an undo that was redone and one that was not."""
    log = Path("edits/edits.jsonl").read_bytes()
    run(f"{EXPECTED['edits']['command']} export=corrected")
    labels = open_volume("corrected/corrected.h5:labels").read()
    assert np.array_equal(labels, released_labels("edits"))
    assert not np.array_equal(labels, released_labels("outputs"))
    assert Path("edits/edits.jsonl").read_bytes() == log


def assert_holds(found, released):
    """All that was stored is still there. New entries may have come."""
    if isinstance(released, dict):
        assert released.keys() <= found.keys()
        for key in released.keys() - {"format", "neuropil_format", "version"}:
            assert_holds(found[key], released[key])
    elif isinstance(released, float):
        assert found == pytest.approx(released, rel=1e-6)
    else:
        assert np.array_equal(found, released)


@pytest.mark.parametrize("suffix", ["h5", "zarr", "tif"])
def test_an_output_keeps_its_labels_its_place_and_its_scores(suffix):
    volume = open_volume(path := f"outputs/labels.{suffix}")
    assert np.array_equal(volume.read(), released_labels("outputs"))
    assert (tuple(volume.voxel_size), tuple(volume.start)) == ((30, 12, 12), (2, 8, 16))
    run(f"evaluate prediction={path} truth=tissue.h5:labels output=now.json")
    files = "now.json", "outputs/scores.json"
    assert_holds(*(json.loads(Path(name).read_text()) for name in files))


def test_a_new_output_has_all_that_readers_of_an_old_one_expect():
    line = "infer input=tissue.h5:raw start=[2,8,16] size=[6,64,56] precision=32 output=now.h5"
    run(line, checkpoint=unpack("unet", UNET))
    with h5py.File("now.h5") as now, h5py.File("outputs/labels.h5") as released:
        now, released = now["segmentation"], released["segmentation"]
        assert now.dtype == released.dtype
        assert_holds(dict(now.attrs), dict(released.attrs))
        assert agreement(now[:], released[:]) >= AGREEMENT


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


def test_an_export_has_the_released_names_and_metadata():
    run("export output=now.onnx", checkpoint=unpack("unet", UNET))
    model = onnx.load("now.onnx")
    found = {
        "metadata": {each.key: json.loads(each.value) for each in model.metadata_props},
        "inputs": [each.name for each in model.graph.input],
        "outputs": [each.name for each in model.graph.output],
    }
    assert_holds(found, EXPECTED["onnx"])
