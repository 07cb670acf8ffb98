"""What a run reads: inputs that change, that are too large, or that are not finite."""

import gc
import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
import zarr
from rig import TINY_RUN, refusal, run

from neuropil import api
from neuropil.artifacts.checkpoints import read_checkpoint
from neuropil.datamodules.own_stacks import open_stack
from neuropil.errors import UserError
from neuropil.training.callbacks import LastCheckpoint
from neuropil.volumes import Box, VoxelSize

pytestmark = pytest.mark.slow

VOLUMES = [f"{a}{b}" for a in ("", "validation_") for b in ("image", "labels", "mask")]
CUSTOM = f"train {TINY_RUN} data=custom data.voxel_size=[30,12,12] tune=false run_dir=run"
LINE = " ".join(
    [
        f"{CUSTOM} checkpoint_every=1 trainer.max_steps=2 init=init.ckpt skeletons=a.swc",
        "skeleton_unit=voxel",
        *(f"data.{name}=a.h5:{name}" for name in VOLUMES),
    ]
)


def stop_after_a_step(line):
    def stop(self, trainer, save=LastCheckpoint._save):
        save(self, trainer)
        raise SystemExit("stopped")

    with pytest.MonkeyPatch.context() as patched:
        patched.setattr(LastCheckpoint, "_save", stop)
        assert refusal(line) == "stopped"


@pytest.fixture(scope="module")
def begun(tissue, tmp_path_factory):
    folder = tmp_path_factory.mktemp("begun")
    with pytest.MonkeyPatch.context() as patched:
        patched.chdir(folder)
        with h5py.File("a.h5", "w") as file:
            for prefix, part in {
                "": np.s_[:5, :32, :32],
                "validation_": np.s_[7:, :32, :32],
            }.items():
                file[f"{prefix}image"], file[f"{prefix}labels"] = (each[part] for each in tissue)
                file[f"{prefix}mask"] = np.ones((5, 32, 32), np.uint8)
        Path("a.swc").write_text("1 0 5 5 1 1 -1\n2 0 9 9 2 1 1\n")
        stop_after_a_step(f"{LINE} init=null run_dir=first")
        shutil.copy("first/checkpoints/last.ckpt", "init.ckpt")
        stop_after_a_step(LINE)
    return folder


@pytest.fixture
def here(begun, tmp_path, monkeypatch):
    """The working folder holds a run that has taken one of two steps, and its inputs."""
    monkeypatch.chdir(shutil.copytree(begun, tmp_path / "copy"))


def change_last_voxel(name):
    gc.collect()  # closes the file, which a run in this process has read
    with h5py.File("a.h5", "a") as file:
        file[name][-1, -1, -1] ^= 1


@pytest.mark.parametrize("name", VOLUMES)
def test_one_changed_voxel_is_noticed(name, here):
    change_last_voxel(name)
    message = refusal(LINE)
    split = "validation" if "validation" in name else "training"
    assert f"the {name.split('_')[-1]} of {split} stack 1" in message


def test_changed_skeletons_and_first_weights_are_noticed(here):
    checkpoint = torch.load("init.ckpt")
    checkpoint["state_dict"]["network.head.bias"][0] += 1
    torch.save(checkpoint, "init.ckpt")
    assert "the checkpoint init, init.ckpt" in refusal(LINE)
    Path("a.swc").write_text("1 0 5 5 1 1 -1\n2 0 9 8 2 1 1\n")
    assert "the skeletons" in refusal(LINE)


def test_files_that_changed_but_for_their_content_still_resume(here, capsys):
    with h5py.File("a.h5", "a") as file:
        file["result"] = [1]
    torch.save(torch.load("init.ckpt"), "again.ckpt")
    os.replace("again.ckpt", "init.ckpt")
    run(LINE)
    assert "Resuming at step 1" in capsys.readouterr().err
    change_last_voxel("image")
    assert "has changed" in refusal(f"{LINE} resume=true trainer.max_steps=3")


def test_a_changed_earlier_stage_is_noticed_also_by_a_model_without_weights(here):
    line = " ".join(word for word in LINE.split() if not word.startswith(("model.", "init=")))
    run(line := f"{line} model=hypergraph earlier=init.ckpt run_dir=later")
    shutil.copy("run/checkpoints/last.ckpt", "init.ckpt")
    assert "the checkpoint earlier" in refusal(f"{line} resume=true")


def test_a_mask_for_volumes_that_are_not_given_is_refused(here):
    line = f"{CUSTOM} data.image=a.h5:image data.labels=a.h5:labels run_dir=other"
    for split in ("validation", "test"):
        assert f"needs data.{split}_image" in refusal(f"{line} data.{split}_mask=a.h5:mask")


def test_an_image_with_undefined_values_trains_to_finite_weights(here, tissue):
    image = tissue[0][:5, :32, :32].astype(np.float32)
    image[0], image[1, :9], image[2, 9:20, 9:20], image[3, 5] = np.nan, np.inf, -np.inf, -3e38
    np.save("flawed.npy", image)
    stop_after_a_step(f"{CUSTOM} data.image=flawed.npy data.labels=a.h5:labels run_dir=other")
    checkpoint = read_checkpoint("other/checkpoints/last.ckpt")
    assert checkpoint["global_step"] == 2
    assert all(each.isfinite().all() for each in checkpoint["state_dict"].values())


def test_no_output_replaces_an_input(here):
    line = "image=a.h5:image labels=a.h5:labels voxel_size=[30,12,12] overwrite=true"
    assert "the checkpoint" in refusal(f"tune {line} checkpoint=init.ckpt output=init.ckpt")
    Path("section.png").write_bytes(b"mine")
    assert "the image" in refusal("inspect image=section.png picture=section.png overwrite=true")


@pytest.fixture
def huge(tissue, tmp_path, monkeypatch):
    """An image and labels of 10^12 voxels, with tissue in one corner."""
    monkeypatch.chdir(tmp_path)
    for name, part in zip(("image", "labels"), tissue, strict=True):
        array = zarr.create_array(
            f"{name}.zarr", shape=(10**4,) * 3, chunks=(16, 128, 128), dtype=part.dtype
        )
        array[:12, :96, :96] = part
    return "image=image.zarr labels=labels.zarr voxel_size=[30,12,12]"


def test_labels_that_would_take_hours_to_search_are_refused(huge):
    for line in [
        f"inspect {huge}",
        f"tune {huge} checkpoint=snemi3d-fast output=a.ckpt",
        f"{CUSTOM} data.image=image.zarr data.labels=labels.zarr",
        f"{CUSTOM} data.image=[image.zarr] data.labels=[labels.zarr]",
    ]:
        assert "1,000,000,000,000 voxels" in refusal(line)
    assert sorted(os.listdir()) == ["image.zarr", "labels.zarr"]
    with pytest.raises(UserError, match="more than the memory"):
        api.segment(api.load("snemi3d-fast"), "image.zarr")


def test_a_region_of_huge_labels_is_all_that_is_searched(huge, tissue):
    size, region = VoxelSize(30, 12, 12), Box.of((20, 200, 200))
    stack = open_stack("image.zarr", "labels.zarr", voxel_size=size, region=region)
    assert np.array_equal(stack.labels.read(), tissue[1])


def test_what_would_not_fit_is_refused_before_the_first_step(here, monkeypatch):
    monkeypatch.setattr("neuropil.volumes.limits._UNCHECKED", 0)
    monkeypatch.setattr("neuropil.volumes.limits.memory_limit", lambda **_: 5 * 32 * 32 * 60)
    monkeypatch.setattr("neuropil.volumes.volume.check_fits", lambda *_: None)
    line = f"{CUSTOM} data.image=a.h5:image data.labels=a.h5:labels run_dir=other"
    line += " data.validation_image=a.h5:image data.validation_labels=a.h5:labels"
    assert "Lower data.memory_gb" in refusal(line)
    line = "tune checkpoint=init.ckpt image=a.h5:image labels=a.h5:labels output=a.ckpt trust=true"
    assert "size=[z,y,x]" in refusal(line)
