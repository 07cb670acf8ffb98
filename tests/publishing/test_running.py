"""Workers, resuming, and what is refused."""

import errno
import os
import subprocess
import sys
import time

import filelock
import numpy as np
import pytest
import zarr
from rig import arguments, refusal, run, start

from neuropil import api
from neuropil.errors import UserError
from neuropil.publishing import tasks
from neuropil.publishing.plan import Plan
from neuropil.publishing.site import Site
from neuropil.volumes import VoxelSize, open_volume, write_volume

pytestmark = pytest.mark.slow


def contents(folder):
    files = filter(lambda path: path.is_file(), folder.rglob("*"))
    return {path.relative_to(folder): path.read_bytes() for path in files}


@pytest.fixture
def line(shapes_file, tmp_path, monkeypatch):
    """The command that made `site`."""
    monkeypatch.chdir(tmp_path)
    volumes = f"segmentation={shapes_file}:labels image={shapes_file}:raw"
    return f"publish {volumes} engine=memory engine.block=[10,34,64] output=site"


def test_a_failed_run_leaves_no_site_and_resumes_to_the_same_bytes(
    line, site, tmp_path, monkeypatch
):
    traced, trace = [], tasks.trace

    def fail_once(plan, number):
        traced.append(number)
        if len(traced) == 8:
            raise OSError("No space left on device")
        trace(plan, number)

    monkeypatch.setattr(tasks, "trace", fail_once)
    assert "No space left on device\nWhat is done is kept in" in refusal(line)
    assert not (tmp_path / "site").exists()
    assert "started with min_voxels=100, not 5" in refusal(line, min_voxels=5)
    with filelock.FileLock(tmp_path / "site.partial" / ".lock"):
        assert "Another process" in refusal(line)
    run(line)
    assert traced == [*range(8), *range(7, 30)]
    assert contents(tmp_path / "site") == contents(site)
    assert [path.name for path in tmp_path.iterdir()] == ["site"]


def test_changed_voxels_are_not_resumed_from(tmp_path, monkeypatch):
    def publish(value, **options):
        ids = np.full((4, 8, 8), value)
        return api.publish(ids, tmp_path / "site", voxel_size=[8, 8, 8], **options)

    with monkeypatch.context() as patch:
        patch.setattr(tasks, "tabulate", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            publish(1)
    with pytest.raises(UserError, match="started with segmentation"):
        publish(2)
    assert (publish(2, overwrite=True) / "segments.csv").read_text().split()[1].startswith("2,256,")


def test_a_dask_cluster_writes_the_same_bytes(line, site, tmp_path):
    from distributed import LocalCluster

    here = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **here) as cluster:
        run(line, engine="dask", engine__address=cluster.scheduler_address)
    assert contents(tmp_path / "site") == contents(site)


@pytest.mark.long
def test_a_killed_run_resumes_on_local_workers_to_the_same_bytes(line, site, tmp_path):
    with start(line) as process:
        while not any(tmp_path.glob("site.partial/results/trace/0/*.npy")):
            assert process.poll() is None
            time.sleep(0.005)
        process.kill()
    assert not (tmp_path / "site").exists()
    assert start(line, engine="local", engine__workers=2).wait() == 0
    assert contents(tmp_path / "site") == contents(site)


@pytest.mark.long
def test_publishing_imports_no_pytorch(line):
    code = "import sys, neuropil.cli.main as m; m.main(); assert 'torch' not in sys.modules"
    subprocess.run(
        [sys.executable, "-c", code, *arguments(line, engine="local", engine__workers=1)],
        check=True,
    )


def test_mistakes_are_refused_before_anything_is_written(line, shapes_file, tmp_path):
    write_volume("bare.h5", ones := np.ones((2, 8, 8), np.uint16))
    write_volume("far.h5", ones, VoxelSize(30, 10, 10), attributes={"offset": [9000, 0, 0]})
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "notes.txt").write_text("Keep me.")
    before = contents(tmp_path)
    for change, message in {
        "segmentation=typo.h5": "typo.h5 does not exist",
        f"segmentation={shapes_file}:raw": "looks like an image",
        "segmentation=bare.h5 image=null": "states no voxel size",
        "segmentation=far.h5": "outside of",
        "segmentation=far.h5 image=far.h5 jpeg=true": "JPEG only uint8",
        "output=mine overwrite=true": "holds other files, such as notes.txt",
        "output=bare.h5 overwrite=true": "is a file",
        "output=.": "working directory",
        "min_voxel=3": "Did you mean min_voxels?",
        "mesh_error=-1": "mesh_error:",
        "engine.overlap=[1,1,1]": "no engine.overlap",
        "url=example": "must start with",
    }.items():
        assert message in refusal(f"{line} {change}")
    assert contents(tmp_path) == before


def test_overwriting_replaces_only_a_site_and_never_its_own_input(tmp_path):
    def publish(source, **options):
        return api.publish(source, tmp_path / "site", voxel_size=[8, 8, 8], **options)

    site = publish(ones := np.ones((4, 8, 8), int), image=ones)
    with pytest.raises(UserError, match="add overwrite=true"):
        publish(ones)
    with pytest.raises(UserError, match="would write into the segmentation"):
        publish(site / "segmentation", overwrite=True)
    assert not (publish(ones, overwrite=True) / "image").exists()
    names = ["index.html", "segmentation/meshes/notes.txt", "segmentation/mine/0.shard"]
    for name in names:
        (site / name).parent.mkdir(exist_ok=True)
        (site / name).write_text("Keep me.")
    publish(ones, meshes=False, overwrite=True)
    assert [(site / name).read_text() for name in names] == ["Keep me."] * 3
    assert [path.name for path in site.glob("segmentation/meshes/*")] == ["notes.txt"]


def stop_before_landing(line, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(Site, "land", full)
        assert "Make room" in refusal(line)


@pytest.fixture
def small(shapes, tmp_path, monkeypatch):
    """A command whose work is all done, but which could not move its site into place."""
    monkeypatch.chdir(tmp_path)
    for key, array in {"labels": shapes[:, :, :80], "raw": np.uint8(shapes[:, :, :80] > 0)}.items():
        write_volume(f"a.h5:{key}", array, VoxelSize(30, 10, 10))
    line = "publish segmentation=a.h5:labels image=a.h5:raw engine=memory engine.block=[20,100,40]"
    stop_before_landing(line := f"{line} output=site", monkeypatch)
    return line


@pytest.mark.parametrize(("key", "layer"), [("labels", "segmentation"), ("raw", "image")])
def test_one_changed_voxel_is_refused_and_redone_on_request(key, layer, small):
    voxels = open_volume(f"a.h5:{key}").read()
    voxels[0, 0, 0] = 5
    write_volume(f"a.h5:{key}", voxels, VoxelSize(30, 10, 10), overwrite=True)
    assert f"{layer} voxels that have changed since, within start=[0, 0, 0]" in refusal(small)
    run(small, overwrite=True)
    assert np.array_equal(open_volume(f"site/{layer}").read(), voxels)


def test_a_file_that_was_given_another_dataset_resumes_without_any_task(small, monkeypatch):
    write_volume("a.h5:more", np.ones((2, 2, 2), np.uint8))
    monkeypatch.setattr(Plan, "save", lambda *_, **__: pytest.fail("A task was redone."))
    run(small)
    assert open_volume("site/segmentation").read().any()


@pytest.mark.parametrize(
    "name",
    [
        "results/measure/0/0.npy",
        "results/trace/0/1.pieces",
        "site/segmentation/10_10_30/0.shard",
        "site/segmentation/meshes/0.shard",
        "site/segments.csv",
    ],
)
def test_a_file_that_a_power_cut_has_cut_is_made_again(name, small, tmp_path, caplog):
    expected = contents(tmp_path / "site.partial/site")
    os.truncate(path := tmp_path / "site.partial" / name, path.stat().st_size // 2)
    run(small)
    assert "damaged" in caplog.text
    assert contents(tmp_path / "site") == expected


def test_a_job_that_was_stopped_after_landing_only_clears_up(small, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("neuropil.publishing.run.discard", lambda _: None)
        run(small)
    run(small)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.h5", "site"]


def test_a_teravoxel_gets_to_work_unless_its_blocks_are_too_large(tmp_path, monkeypatch):
    def stop(*_):
        raise OSError("The first task has begun.")

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tasks, "copy", stop)
    zarr.create_array("a.zarr", shape=(10**4,) * 3, chunks=(32, 128, 128), dtype="u8")[0, 0, 0] = 1
    line = "publish segmentation=a.zarr output=site voxel_size=[8,8,8] engine=memory"
    assert "smaller engine.block" in refusal(line, engine__block=[10**4] * 3)
    assert "first task" in refusal(line)
