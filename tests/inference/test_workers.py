"""How many workers a computer gets, against cores and GPUs that are faked."""

from dataclasses import replace
from pathlib import Path

import filelock
import pytest
import torch

from neuropil.artifacts.checkpoints import load_model
from neuropil.cli.options import read_options
from neuropil.errors import UserError
from neuropil.inference.blockwise import driver, workers
from neuropil.inference.blockwise.engine import Engine, bytes_to_segment
from neuropil.inference.blockwise.tasks import claim_gpu
from neuropil.inference.blockwise.workers import Workers, fitted, local_workers, slurm_options
from neuropil.inference.run import infer
from neuropil.options import parse
from neuropil.volumes import Box
from neuropil.volumes.location import Location


def engine(line=""):
    options = read_options("infer", ["input=a", "output=b", *line.split()], [])
    return parse(Engine, options["engine"])


@pytest.mark.parametrize(
    ("device", "free", "expected"),
    [
        ("cpu", 80e9, Workers(64)),
        ("cuda", 80e9, Workers(64, 4)),
        ("cuda", 16e9, Workers(20, 4)),
        ("cuda", 1e9, Workers(4, 4)),
        ("cuda:1", 16e9, Workers(5, 1)),
    ],
)
def test_four_gpus_share_64_cores_as_their_memory_allows(device, free, expected, monkeypatch):
    monkeypatch.setattr(workers, "usable_cores", lambda: 64)
    monkeypatch.setattr(workers, "usable_gpus", lambda: 4)
    monkeypatch.setattr(workers, "memory_limit", lambda **_: 512e9)
    monkeypatch.setattr(workers, "free_memory", lambda _: free)
    monkeypatch.setattr(workers, "choose_device", torch.device)
    assert local_workers(engine(), device) == expected
    assert local_workers(engine("engine.workers=3"), device).count == 3


def test_more_workers_than_gpus_spread_evenly(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    claims = [claim_gpu.__wrapped__(2) for _ in range(6)]
    assert [index for index, _ in claims] == [0, 1, 0, 1, 0, 1]


def test_slurm_jobs_ask_for_a_gpu_if_the_device_is_one():
    plain = engine("engine=slurm engine.slurm.memory=16GB")
    assert "job_extra_directives" not in slurm_options(plain, "auto")
    options = slurm_options(plain, "cuda")
    assert options["job_extra_directives"] == ["--gpus-per-node=1"]
    assert (options["processes"], options["cores"], options["job_cpu"]) == (4, 4, 4)
    own = engine("engine=slurm engine.slurm.job_extra_directives=['--gres=gpu:a100:1']")
    assert slurm_options(own, "cuda")["job_extra_directives"] == ["--gres=gpu:a100:1"]


def test_an_image_that_would_not_fit_on_the_gpu_is_cut_unless_the_model_tiles_it():
    region, ffn = Box.of((100, 200, 200)), load_model("fibsem-ffn")
    assert engine().cuts(ffn, region, False, gpu_bytes=22 * 4_000_000)
    assert not engine().cuts(ffn, region, False, gpu_bytes=10**9)
    assert not engine().cuts(load_model("snemi3d-fast"), region, False, gpu_bytes=10**6)


@pytest.fixture
def _with_8_gb(monkeypatch):
    for module in ("volumes.limits", "inference.blockwise.workers", "inference.blockwise.engine"):
        monkeypatch.setattr(f"neuropil.{module}.memory_limit", lambda **_: 8e9)


@pytest.mark.usefixtures("_with_8_gb")
def test_the_decoder_and_the_maps_count_for_what_fits_in_memory():
    model, region = load_model("snemi3d-fast"), Box.of((120, 1024, 1024))
    zarrs = {name: Location(Path(f"{name}.zarr")) for name in ("segmentation", "affinities")}
    assert not engine().cuts(model, region, False)
    assert engine().cuts(model, region, False, outputs=zarrs)
    model.settings = replace(model.settings, decoder="mutex")
    assert engine().cuts(model, region, False)
    assert bytes_to_segment(model, region) > 229 * 120 * 512 * 512  # as was measured


@pytest.mark.usefixtures("_with_8_gb")
@pytest.mark.parametrize("name", ["snemi3d-fast", "snemi3d-3c"])
@pytest.mark.parametrize(("line", "output"), [("engine=memory", "a.zarr"), ("", "a.h5")])
def test_what_must_run_in_memory_and_cannot_is_refused(name, line, output):
    model, outputs = load_model(name), {"segmentation": Location(Path(output))}
    if "3c" in name:
        model.settings = replace(model.settings, mode="stream")
        assert not engine(line).cuts(model, Box.of((10**6, 1000, 1000)), False, outputs=outputs)
    with pytest.raises(UserError, match=r"more than the memory.*\.zarr"):
        engine(line).cuts(model, Box.of((10**4,) * 3), False, outputs=outputs)


@pytest.mark.usefixtures("_with_8_gb")
def test_large_blocks_get_fewer_workers_or_are_refused(monkeypatch):
    monkeypatch.setattr(workers, "usable_cores", lambda: 64)
    assert [fitted(engine(), "cpu", size, blocks=99).workers for size in (1e9, 5e9)] == [2, 1]
    assert fitted(engine("engine.workers=4"), "cpu", 3e9, blocks=2).workers == 4
    on_slurm = "engine=slurm engine.slurm.memory=16GB"
    assert fitted(engine(on_slurm), "cuda", 7e9, blocks=99).slurm["processes"] == 2
    for line, size, remedy in [
        ("engine.workers=4", 3e9, "fewer engine.workers"),
        ("", 9e9, "smaller engine.block"),
        (on_slurm, 20e9, "Raise engine.slurm.memory"),
    ]:
        with pytest.raises(UserError, match=remedy):
            fitted(engine(line), "cpu", size, blocks=99)


def test_the_folder_of_a_finished_run_is_moved_only_when_unlocked(
    tissue_file, tmp_path, monkeypatch
):
    """Windows refuses to rename a folder in which a file is open."""
    moved, rename = [], Path.rename

    def as_on_windows(folder, target):
        with filelock.FileLock(folder / ".lock", blocking=False):
            moved.append(folder.name)
        return rename(folder, target)

    monkeypatch.setattr(Path, "rename", as_on_windows)
    monkeypatch.setattr(driver, "_run", lambda stages, *_: list(stages))
    line = f"checkpoint=snemi3d-fast input={tissue_file}:raw output={tmp_path}/a.zarr engine=local"
    infer(read_options("infer", [*line.split(), "check=false"], []))
    assert moved == ["a.zarr.partial"]
