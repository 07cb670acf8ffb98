"""Block-wise inference, with real worker processes on loopback."""

import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import dask
import numpy as np
import psutil
import pytest
import zarr
from distributed import WorkerPlugin
from hypothesis import given
from hypothesis import strategies as st
from inference.cells import cells, varied
from rig import arguments, rand_error, refusal, run, same_partition, start

from neuropil.artifacts.building import parse
from neuropil.artifacts.checkpoints import load_model
from neuropil.cli.main import main
from neuropil.cli.options import read_options
from neuropil.errors import UserError
from neuropil.graphs import open_graph
from neuropil.inference.blockwise.cluster import TaskFailed, _slurm, connect, run_all
from neuropil.inference.blockwise.engine import Engine
from neuropil.inference.blockwise.plan import Plan
from neuropil.inference.blockwise.tasks import claim_gpu
from neuropil.volumes import Box, VoxelSize, open_volume, write_volume
from neuropil.volumes.blocks import Grid
from neuropil.weights import find_checkpoint

pytestmark = pytest.mark.slow

BLOCKS = "engine.block=[6,48,48]"


@pytest.fixture(scope="module")
def client():
    with (
        dask.config.set({"distributed.admin.low-level-log-length": 10**5}),  # holds a whole run
        connect(engine("engine=local engine.workers=2"), "cpu") as client,
    ):
        yield client


@pytest.fixture
def joined(client):
    return f"engine=dask engine.address={client.scheduler.address}"


@pytest.fixture(scope="module")
def weights():
    return find_checkpoint("snemi3d-unet")


@pytest.fixture(scope="module")
def command(weights, tmp_path_factory):
    path = tmp_path_factory.mktemp("image") / "raw.h5"
    write_volume(path, cells((12, 96, 96)), VoxelSize(30, 6, 6))
    return f"infer checkpoint={weights} input={path} check=false precision=32"


def labels_of(line, output):
    run(line, output=output)
    return open_volume(output).read()


def finished(output):
    return {path: path.stat().st_mtime_ns for path in output.parent.glob("*/segment/*/[0-9]*.npz")}


def wait_for_blocks(driver, output, count):
    while len(finished(output)) < count:
        assert driver.poll() is None
        time.sleep(0.005)


@given(st.lists(st.integers(1, 7), min_size=9, max_size=9))
def test_a_grid_covers_its_box_once_and_knows_its_neighbours(numbers):
    grid = Grid(Box.of(numbers[:3], numbers[3:6]), tuple(numbers[6:]))
    assert [grid[n] for n in range(len(grid))] == list(grid.box.blocks(grid.block))
    assert list(grid.touching(grid.box)) == list(range(len(grid)))
    for axis, other in grid.before(last := len(grid) - 1):
        assert grid[other].stop[axis] == grid[last].start[axis]
        assert np.count_nonzero(np.subtract(grid[other].start, grid[last].start)) == 1


@pytest.mark.parametrize("decoder", ["quantile", "mean", "multicut", "mutex"])
def test_eight_blocks_give_about_the_labels_of_one(decoder, unet, tissue_file, joined, tmp_path):
    line = f"infer checkpoint={unet} input={tissue_file}:raw check=false decoder={decoder}"
    whole = varied(labels_of(line, tmp_path / "whole.h5"))
    assert rand_error(labels_of(f"{line} {joined} {BLOCKS}", tmp_path / "a.zarr"), whole) < 0.1
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.zarr", "whole.h5"]


@pytest.mark.parametrize("decoder", ["mean", "components"])
def test_one_block_is_exact_in_an_odd_region(decoder, joined, tmp_path):
    """The shipped U-Net works at half resolution."""
    write_volume(tmp_path / "raw.h5", cells((4, 70, 70)))
    line = f"infer checkpoint=snemi3d-unet input={tmp_path}/raw.h5 start=[1,3,5] size=[3,64,61]"
    whole = labels_of(f"{line} decoder={decoder}", tmp_path / "whole.h5")
    one = labels_of(f"{line} decoder={decoder} {joined}", tmp_path / "a.zarr:deep/labels")
    assert same_partition(one, varied(whole))
    assert open_volume(f"{tmp_path}/a.zarr:deep/labels").start == (1, 3, 5)


def test_the_output_is_a_pyramid_and_a_coarse_mask_skips_blocks(weights, tissue, joined, tmp_path):
    write_volume(tmp_path / "raw.h5", np.tile(tissue[0][:2, :32], 7), VoxelSize(30, 12, 12))
    np.save(tmp_path / "mask.npy", [[[1, 0, 0, 0, 0, 0, 1]]])
    line = f"infer checkpoint={weights} input={tmp_path}/raw.h5 mask={tmp_path}/mask.npy {joined}"
    labels = labels_of(f"{line} engine.block=[2,32,96]", tmp_path / "a.zarr")
    assert labels[..., :96].all()
    assert labels[..., -96:].all()
    assert not labels[..., 96:-96].any()
    assert not np.intersect1d(labels[..., :96], labels[..., -96:]).size
    group = zarr.open_group(tmp_path / "a.zarr")
    levels = group.attrs["multiscales"][0]["datasets"]
    scales = [level["coordinateTransformations"][0]["scale"] for level in levels]
    assert scales == [[30, 12, 12], [30, 24, 24], [60, 48, 48]]
    assert (group["2"][:] == labels[::2, ::4, ::4]).all()


@pytest.mark.long
def test_kills_of_a_worker_and_of_the_driver_change_no_label(command, client, joined, tmp_path):
    line = f"{command} engine.block=[4,48,32]"
    expected = varied(labels_of(f"{line} {joined}", tmp_path / "expected.zarr"))
    output = tmp_path / "a.zarr"

    with start(f"{line} engine=local engine.workers=1", output=output) as driver:
        wait_for_blocks(driver, output, 2)
        family = [psutil.Process(driver.pid), *psutil.Process(driver.pid).children(recursive=True)]
        sockets = [each for process in family for each in process.net_connections()]
        assert {each.laddr.ip for each in sockets} == {"127.0.0.1"}
        (worker,) = [each for each in family[1:] if each.net_connections()]
        worker.kill()
        wait_for_blocks(driver, output, len(finished(output)) + 3)
        family = psutil.Process(driver.pid).children(recursive=True)
        driver.kill()
    _, alive = psutil.wait_procs(family, 5, lambda _: None)
    assert all(each.status() == "zombie" for each in alive)
    assert not output.exists()

    before = finished(output)
    assert 5 <= len(before) < 18
    assert "threshold=None, not 0.3" in refusal(f"{line} {joined} threshold=0.3", output=output)
    assert "engine.block" in refusal(f"{line} {joined} {BLOCKS}", output=output)
    started = time.time()
    assert (labels_of(f"{line} {joined}", output) == expected).all()
    keys = [key for key, *_ in client.run_on_scheduler(submitted_since, started)]
    assert len({key for key in keys if str(key).startswith("segment")}) == 18 - len(before)


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="needs forked workers, which start at once")
def test_a_worker_and_the_driver_are_killed_in_every_stage(tmp_path):
    """A task that is about to store its result kills its worker, and at the next try the driver."""
    stages = ("segment", "join0", "join2", "number1", "write-labels-0", "write-supervoxels-0")
    write_volume(tmp_path / "raw.h5", cells((4, 64, 128)))

    class Killer(WorkerPlugin):
        def setup(self, worker):
            save = Plan.save

            def killing(plan, stage, number, arrays):
                for victim in ("worker", "driver") if stage in stages else ():
                    if not (note := tmp_path / f"killed-{victim}-{stage}").exists():
                        note.touch()
                        pid = os.getpid() if victim == "worker" else (tmp_path / "pid").read_text()
                        os.kill(int(pid), signal.SIGKILL)
                        raise RuntimeError("The cluster has gone down with its driver.")
                save(plan, stage, number, arrays)

            Plan.save = killing

    with connect(engine("engine=local engine.workers=1"), "cpu") as client:
        line = (
            f"infer checkpoint=snemi3d-best tta=false check=false input={tmp_path}/raw.h5 "
            f"engine=dask engine.address={client.scheduler.address} engine.block=[2,64,64]"
        )
        expected = labels_of(f"{line} graph={tmp_path}/expected", tmp_path / "expected.zarr")
        varied(expected)
        client.register_plugin(Killer())
        words, codes = arguments(line, graph=tmp_path / "g", output=tmp_path / "a.zarr"), []
        for _ in range(len(stages) + 1):
            driver = multiprocessing.get_context("forkserver").Process(target=main, args=[words])
            driver.start()
            (tmp_path / "pid").write_text(str(driver.pid))
            driver.join()
            codes.append(driver.exitcode)
    assert codes == [-signal.SIGKILL] * len(stages) + [0]
    assert (open_volume(tmp_path / "a.zarr").read() == expected).all()
    for table in ("nodes", "edges", "merges", "candidates"):
        found, wanted = (open_graph(tmp_path / name).read(table) for name in ("g", "expected"))
        np.testing.assert_equal(found, wanted)


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="signals a process group")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_to_all_ends_the_run_quietly_and_leaves_no_process(number, tmp_path):
    """The volume has 10^12 voxels, so this also shows that such a run gets to work."""
    raw = zarr.create_array(tmp_path / "raw.zarr", shape=(10**4,) * 3, dtype="u1")
    raw[:2, :64, :64] = cells((2, 64, 64))
    line = f"infer checkpoint=snemi3d-fast input={tmp_path}/raw.zarr voxel_size=[30,6,6]"
    line += " check=false padding=none engine=local engine.workers=1 engine.block=[2,64,64]"
    words = [sys.executable, "-m", "neuropil", *arguments(line, output=tmp_path / "a.zarr")]
    with subprocess.Popen(words, stderr=subprocess.PIPE, text=True, process_group=0) as driver:
        wait_for_blocks(driver, tmp_path / "a.zarr", 1)
        family = psutil.Process(driver.pid).children(recursive=True)
        os.killpg(driver.pid, number)
        printed = driver.stderr.read()
    assert driver.returncode == 128 + number
    assert "Traceback" not in printed
    assert "The same command resumes" in printed
    assert all(each.status() == "zombie" for each in psutil.wait_procs(family, 5)[1])


def submitted_since(moment, dask_scheduler):
    return [(each[0],) for each in dask_scheduler.transition_log if each[-1] > moment]


def test_a_block_that_keeps_failing_is_named(weights, tissue, joined, tmp_path):
    raw = zarr.create_array(tmp_path / "raw.zarr", data=tissue[0], chunks=(1, 96, 96))
    (tmp_path / "raw.zarr" / "c" / "11" / "0" / "0").write_bytes(b"rotten")
    line = f"infer checkpoint={weights} input={tmp_path}/raw.zarr engine.block=[4,96,96] {joined}"
    message = refusal(f"{line} engine.overlap=[1,1,1] size=[8,96,96]", output=tmp_path / "a.zarr")
    assert "start=[4, 0, 0] size=[4, 96, 96]: Cannot read" in message
    assert not (tmp_path / "a.zarr").exists()
    raw[11] = tissue[0][11]
    assert labels_of(f"{line} engine.overlap=[1,1,1] size=[8,96,96]", tmp_path / "a.zarr").all()


@contextmanager
def small_disk(folder):
    folder.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=8m", "tmpfs", folder]
    if not shutil.which("mount") or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("needs the right to mount a small disk")
    try:
        yield folder
    finally:
        subprocess.run(["umount", "--lazy", folder], check=True)


def test_a_full_disk_ends_the_run_and_loses_nothing(command, weights, joined, tmp_path):
    line = f"{command} {joined} {BLOCKS}"
    expected = varied(labels_of(line, tmp_path / "expected.zarr"))
    with small_disk(tmp_path / "disk") as disk:
        (disk / "ballast").write_bytes(bytes(2**23 - weights.stat().st_size - 60_000))
        assert "No space left" in refusal(line, output=disk / "a.zarr")
        assert finished(disk / "a.zarr")
        assert not (disk / "a.zarr").exists()
        (disk / "ballast").unlink()
        assert (labels_of(line, disk / "a.zarr") == expected).all()


def engine(line=""):
    options = read_options("infer", ["input=a", "output=b", *line.split()], [])
    return parse(Engine, options["engine"])


def test_only_what_would_not_fit_is_cut_unasked():
    model = load_model("snemi3d-unet")
    assert not engine().cuts(model, Box.of((20, 1024, 1024)), masked=False)
    assert engine().cuts(model, Box.of((10_000, 10_000, 10_000)), masked=False)
    assert engine(BLOCKS).cuts(model, Box.of((9, 9, 9)), masked=False)


def test_slurm_gets_a_job_for_each_worker(tmp_path, stand_in_slurm):
    keep = f'cat "$1" > {tmp_path}/job.$$; echo Submitted batch job $$'
    stand_in_slurm(f'[ "$1" = --test-only ] && exit; {keep}')
    line = "engine=slurm engine.workers=2 engine.threads=4 engine.slurm.queue=short"
    with _slurm(engine(f"{line} engine.slurm.scheduler_options.host=127.0.0.1")) as cluster:
        deadline = time.monotonic() + 30
        while len(jobs := list(tmp_path.glob("job.*"))) < 2 and time.monotonic() < deadline:
            time.sleep(0.1)
        address = cluster.scheduler_address
    assert len(jobs) == 2
    for wanted in ("-p short", "--cpus-per-task=4", "--nthreads 1", address):
        assert wanted in jobs[0].read_text()


def test_a_job_that_slurm_refuses_is_not_waited_for(stand_in_slurm):
    stand_in_slurm("grep -q -e '-p nope' || exit 0; echo invalid partition >&2; exit 1")
    line = "engine=slurm engine.slurm.queue=nope engine.slurm.scheduler_options.host=127.0.0.1"
    with pytest.raises(UserError, match="invalid partition"):
        _slurm(engine(line))


def test_slurm_without_sbatch_is_refused(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(UserError, match="sbatch"):
        _slurm(engine("engine=slurm"))


def test_workers_claim_different_gpus(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    claims = [claim_gpu.__wrapped__(3) for _ in range(3)]
    assert [index for index, _ in claims] == [0, 1, 2]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("engine=local output={}/a.h5", "in .zarr"),
        ("engine=local boundaries={}/b.h5", "b.h5 in .zarr"),
        ("graph={}/a.zarr/graph", "would write into"),
        ("graph={}/g decoder=mutex", "merges supervoxels"),
        ("shard=true output={}/a.h5", "Only Zarr"),
        ("exclude={}/none.h5", "does not exist"),
        ("engine=dask", "engine.address"),
        ("engine=locl", "local"),
        ("engine.blok=[1,2,3]", "blok"),
        ("engine.block=[0,2,3]", "greater than 0"),
        ("mask={}/none.h5", "does not exist"),
    ],
)
def test_a_mistake_is_explained(line, message, command, tmp_path):
    assert message in refusal(f"{command} output={tmp_path}/a.zarr {line.format(tmp_path)}")
    assert not list(tmp_path.iterdir())


@pytest.mark.long
def test_a_block_that_always_kills_its_worker_ends_the_run():
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        connect(one := engine("engine=local engine.workers=1")) as client,
        pytest.raises(TaskFailed, match="worker died") as failed,
    ):
        list(run_all(client, os._exit, [7], one))
    assert failed.value.number == 7
