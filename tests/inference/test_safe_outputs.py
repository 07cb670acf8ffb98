"""What `infer`, `agglomerate` and `export` must not destroy, and jobs that are too large."""

import os
import shutil
import signal
import sys

import numpy as np
import pytest
import zarr
from rig import refusal, run

from neuropil.inference import run as inference
from neuropil.volumes import open_volume, write_volume
from neuropil.weights import SHIPPED

pytestmark = pytest.mark.slow

INFER = "infer checkpoint=snemi3d-fast size=[4,64,64] check=false overwrite=true"


@pytest.fixture
def folder(tissue_file, tmp_path, monkeypatch):
    shutil.copy(tissue_file, tmp_path / "a.h5")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_no_input_of_any_option_is_replaced(folder):
    run(f"{INFER} input=a.h5:raw output=seg.h5 graph=g")
    shutil.copy(SHIPPED / "snemi3d-fast.ckpt", "weights.onnx")
    before = (folder / "a.h5").read_bytes()
    lines = {
        f"{INFER} input=a.h5:raw output=a.h5:raw": "input",
        f"{INFER} input=a.h5:raw output=b.h5 boundaries=a.h5:raw": "input",
        f"{INFER} input=a.h5:raw exclude=a.h5:labels output=a.h5:labels": "exclude",
        f"{INFER} checkpoint=snemi3d-3c input=a.h5:raw seeds=seg.h5 output=seg.h5": "seeds",
        f"{INFER} input=seg.h5 output=seg.h5:more": "input",
        "agglomerate graph=g output=a.h5:raw overwrite=true": "graph's image",
        "agglomerate graph=g output=g/supervoxels.zarr overwrite=true": "graph",
        "export checkpoint=weights.onnx output=weights.onnx overwrite=true": "checkpoint",
    }
    for line, harmed in lines.items():
        assert f"would write into the {harmed}." in refusal(line)
    assert (folder / "a.h5").read_bytes() == before
    for _ in range(2):
        run("agglomerate graph=g output=a.h5:cut overwrite=true")
    assert np.array_equal(open_volume("a.h5:cut").read(), labels := open_volume("seg.h5").read())
    assert len(np.unique(labels)) > 3


def test_a_folder_may_have_the_name_of_shipped_weights(folder):
    run(f"{INFER} input=a.h5:raw output=snemi3d-fast/seg.h5")
    assert open_volume("snemi3d-fast/seg.h5").shape == (4, 64, 64)


def test_a_map_whose_name_is_taken_during_the_run_costs_no_result(folder, monkeypatch):
    def take_the_name(*_):
        write_volume("map.tif", np.ones((1, 2, 2), np.uint8))

    monkeypatch.setattr(inference, "warn_of_flaws", take_the_name)
    message = refusal(f"{INFER} input=a.h5:raw output=seg.h5 boundaries=map.tif overwrite=false")
    assert message.endswith("map-2.tif.")
    shapes = [open_volume(name).shape for name in ("map.tif", "map-2.tif", "seg.h5")]
    assert shapes == [(1, 2, 2), (4, 64, 64), (4, 64, 64)]


@pytest.mark.parametrize("checkpoint", ["snemi3d-fast", "snemi3d-3c", "fibsem-ffn"])
@pytest.mark.parametrize("how", ["output=o.h5", "output=o.zarr engine=memory"])
def test_a_teravoxel_is_not_segmented_in_one_piece(checkpoint, how, folder):
    array = zarr.create_array("huge.zarr", shape=[10**4] * 3, chunks=[64] * 3, dtype="u1")
    array[:1, :1, :1] = 9
    message = refusal(f"infer checkpoint={checkpoint} input=huge.zarr {how}")
    assert "more than the memory" in message
    assert "block by block" in message
    assert sorted(os.listdir()) == ["a.h5", "huge.zarr"]


def test_importing_dask_jobqueue_does_not_turn_an_interrupt_into_success(folder, monkeypatch):
    for name in ("dask_jobqueue", "dask_jobqueue.slurm", "dask_jobqueue.runner"):
        monkeypatch.delitem(sys.modules, name, raising=False)
    monkeypatch.setenv("PATH", str(folder))
    assert "needs sbatch" in refusal(f"{INFER} input=a.h5:raw output=a.zarr engine=slurm")
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
