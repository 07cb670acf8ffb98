"""What a block-wise run makes of changed inputs, of damage to its folder, and of its outputs."""

import errno
import json
import os
import shutil
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from inference.cells import cells, varied
from rig import refusal, run

from neuropil.artifacts.checkpoints import load_model, save_model
from neuropil.graphs import open_graph
from neuropil.inference.blockwise import drafts, tasks
from neuropil.inference.blockwise.plan import Plan
from neuropil.volumes import VoxelSize, open_volume, write_volume

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("without_dask")]

SIZE, IMAGE = VoxelSize(30, 6, 6), cells((2, 32, 288))
PLAIN = (
    "infer checkpoint=snemi3d-fast input=raw.h5:raw output=a.zarr check=false precision=32 "
    "engine.block=[2,32,96] engine.overlap=[1,4,4]"
)
LINE = f"{PLAIN} graph=g boundaries=map.zarr mask=mask.npy exclude=exclude.npy"
FOLDER = Path("a.zarr.partial")


class Killed(BaseException):
    pass


@contextmanager
def killed_in(owner, name, when=lambda *_, **__: True):
    def dying(*arguments, **options):
        if when(*arguments, **options):
            raise Killed
        return usual(*arguments, **options)

    usual = getattr(owner, name)
    with mock.patch.object(owner, name, dying), pytest.raises(Killed):
        yield


def stop_at(line, *task):
    with killed_in(Plan, "save", lambda _, *at: at[:2] == task):
        run(line)


def outputs():
    volumes = {name: open_volume(name).read() for name in ("a.zarr", "map.zarr")}
    graph = open_graph("g")
    varied(volumes["a.zarr"])
    return volumes, graph.supervoxels.read(), graph.read("nodes"), graph.read("edges")


@pytest.fixture(autouse=True)
def _inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_volume("raw.h5:raw", IMAGE, SIZE)
    np.save("mask.npy", np.ones((1, 1, 3)))
    np.save("exclude.npy", (np.arange(288) == 20)[None, None])


@pytest.fixture
def segmented(monkeypatch):
    """The blocks on which the model has run."""
    numbers, segment = [], tasks.segment
    monkeypatch.setattr(tasks, "segment", lambda plan, n: numbers.append(n) or segment(plan, n))
    return numbers


@pytest.fixture
def expected(_known={}):  # noqa: B006, since all tests have the same inputs
    if not _known:
        run(LINE)
        _known["outputs"] = outputs()
        for name in ("a.zarr", "map.zarr", "g"):
            shutil.rmtree(name)
    return _known["outputs"]


def change_image(*index):
    image = IMAGE.copy()
    image[index] //= 2
    write_volume("raw.h5:raw", image, SIZE, overwrite=True)


@pytest.mark.parametrize(
    "change",
    [
        lambda: change_image(0, 3, 5),
        lambda: change_image(1, slice(None), slice(270, None)),  # which the grey values depend on
        lambda: np.save("mask.npy", [[[0, 1, 1]]]),
        lambda: np.save("exclude.npy", (np.arange(288) == 40)[None, None]),
    ],
)
def test_a_changed_input_is_refused_with_its_place_and_redone_on_request(change, expected):
    stop_at(LINE, "segment", 1)
    change()
    assert "changed since the block at start=[0, 0, 0] size=[2, 32, 96]" in refusal(LINE)
    run(LINE, overwrite=True)
    resumed = outputs()
    run(LINE, overwrite=True)
    np.testing.assert_equal(resumed, outputs())
    assert not np.array_equal(resumed[0]["a.zarr"], expected[0]["a.zarr"])


def test_only_the_changed_blocks_are_redone_but_all_that_follows_them(expected, segmented):
    with killed_in(drafts, "land_copy"):
        run(LINE)
    np.save("mask.npy", [[[1, 1, 0]]])
    segmented.clear()
    run(LINE, overwrite=True)
    assert segmented == [2]
    resumed = outputs()
    run(LINE, overwrite=True)
    np.testing.assert_equal(resumed, outputs())


def test_a_changed_remote_image_is_noticed(server):
    folder, address = server
    write_volume(folder / "raw.zarr", IMAGE, SIZE)
    stop_at(line := f"{PLAIN} input={address}/raw.zarr", "segment", 1)
    write_volume(folder / "raw.zarr", IMAGE[::-1], SIZE, overwrite=True)
    assert "have changed" in refusal(line)


def test_a_file_that_was_touched_or_given_another_dataset_resumes(expected, segmented, caplog):
    stop_at(LINE, "segment", 2)
    write_volume("raw.h5:more", IMAGE[:1])
    for name in ("mask.npy", "exclude.npy"):
        os.utime(name, (2**31, 2**31))
    segmented.clear()
    run(LINE)
    assert segmented == [2]
    assert "changed" not in caplog.text
    np.testing.assert_equal(outputs(), expected)


def test_a_setting_that_only_one_of_the_runs_states_is_a_change():
    stop_at(PLAIN, "segment", 1)
    facts = json.loads((FOLDER / "run.json").read_text())
    del facts["model"]["settings"]["half_views"]  # as if an upgrade had brought it
    (FOLDER / "run.json").write_text(json.dumps(facts))
    assert "half_views=False, not True" in refusal(f"{PLAIN} half_views=true")


def test_results_without_receipts_resume_with_a_warning_if_the_input_is_newer(segmented, caplog):
    stop_at(PLAIN, "segment", 1)
    facts = json.loads((FOLDER / "run.json").read_text())
    del facts["receipts"]
    (FOLDER / "run.json").write_text(json.dumps(facts))
    rewrite("segment/0/0.npz", lambda arrays: arrays.pop("receipt"))
    stop_at(PLAIN, "segment", 1)
    assert "may have changed" not in caplog.text
    os.utime("raw.h5", (2**31, 2**31))
    run(PLAIN)
    assert "raw.h5:raw may have changed" in caplog.text
    assert segmented.count(0) == 1


@pytest.mark.parametrize(
    ("stop", "damaged"),
    [
        (("segment", 2), ["segment/0/0.npz", "map-boundaries/0/1.npy"]),
        (("join2", 0), ["rest1/0/0.npz"]),
        (("number0", 1), ["join1/0/0.npz"]),
        (("number0", 1), ["supervoxel-offsets.npy"]),
        (None, ["number1/0/0.npz", "graph/nodes/*/*1.parquet", "write-labels-1/0/0.npz"]),
        (None, ["volume/0/0/0/1", "volume-boundaries/0/0/0/0", "graph/super*/0/.zarray"]),
    ],
)
def test_what_a_power_cut_has_emptied_cut_or_lost_is_redone(stop, damaged, expected):
    if stop:
        stop_at(LINE, *stop)
    else:
        with killed_in(drafts, "land_copy"):
            run(LINE)
    for index, pattern in enumerate(damaged):
        (path,) = FOLDER.glob(pattern)
        if index == 1:
            path.unlink()
        else:
            os.truncate(path, path.stat().st_size // 2 * (len(damaged) % 2))
    run(LINE)
    np.testing.assert_equal(outputs(), expected)


def test_a_cut_shard_is_written_anew():
    line = f"{PLAIN} shard=true"
    run(line, output="whole.zarr")
    stop_at(line, "write-labels-0", 0)
    os.truncate(FOLDER / "volume/0/c/0/0/0", 50)
    run(line)
    assert (open_volume("a.zarr").read() == varied(open_volume("whole.zarr").read())).all()


def test_all_that_a_task_wrote_is_on_the_disk_before_its_result(monkeypatch):
    synced, fsync, save, seen = set(), os.fsync, Plan.save, set()

    def saving(plan, stage, number, arrays):
        files = [path for path in FOLDER.rglob("[!.]*") if path.is_file()]
        assert not [path for path in files if path.stat().st_ino not in synced]
        seen.update(path.suffix for path in files)
        save(plan, stage, number, arrays)

    monkeypatch.setattr(os, "fsync", lambda fd: synced.add(os.fstat(fd).st_ino) or fsync(fd))
    monkeypatch.setattr(Plan, "save", saving)
    run(LINE)
    assert seen >= {".npy", ".npz", ".parquet", ""}


def rewrite(name, change):
    arrays = dict(np.load(FOLDER / name))
    change(arrays)
    np.savez(FOLDER / name, **arrays)


@pytest.mark.parametrize(
    ("name", "forge"),
    [
        ("edges", lambda edges: edges + 10**8),
        ("edges", lambda edges: -edges),
        ("sums", lambda sums: sums[:1]),
        ("count", lambda count: np.array(2**40)),
        ("face2", lambda face: face - 10**6),
        ("face2", lambda face: face[:, :1]),
    ],
)
def test_forged_arrays_reach_no_compiled_loop(name, forge):
    stop_at(line := f"{PLAIN} graph=g", "join0", 0)
    rewrite("segment/0/1.npz", lambda arrays: arrays.update({name: forge(arrays[name])}))
    assert "Joining level 0 failed at start=[0, 0, 96]" in refusal(line)


def test_the_model_and_the_codecs_in_a_folder_are_never_used(expected):
    stop_at(LINE, "write-labels-1", 0)
    (FOLDER / "segment/0/2.npz").unlink()
    save_model(load_model("snemi3d-unet"), FOLDER / "model.ckpt", {})
    metadata = json.loads((path := FOLDER / "volume/0/.zarray").read_text())
    path.write_text(json.dumps(metadata | {"compressor": {"id": "pickle"}}))
    run(LINE)
    np.testing.assert_equal(outputs(), expected)
    assert "pickle" not in Path("a.zarr/0/.zarray").read_text()


@pytest.mark.parametrize("name", ["join0", "run.json", ""])
def test_a_link_out_of_the_folder_is_refused(name):
    stop_at(PLAIN, "segment", 1)
    Path("mine").mkdir()
    if (FOLDER / name).exists():
        (FOLDER / name).rename("moved")
    (FOLDER / name).symlink_to(Path("mine").resolve())
    assert "link" in refusal(PLAIN)
    assert not list(Path("mine").iterdir())


def test_nothing_that_a_user_names_may_lie_in_the_folder():
    assert "would write into the graph" in refusal(f"{PLAIN} graph={FOLDER}/g")


def test_a_block_that_fails_does_not_stop_the_others(segmented, monkeypatch):
    read = tasks._read
    with monkeypatch.context() as patch:
        patch.setattr(tasks, "_read", lambda plan, n: read(plan, n) if n == 2 else 1 / 0)
        assert "at start=[0, 0, 0] size=[2, 32, 96] (and 1 more): division" in refusal(PLAIN)
    run(PLAIN)
    assert segmented == [0, 1, 2, 0, 1]


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_volume_that_is_written_meanwhile_stays_and_so_does_the_result(
    overwrite, expected, segmented, monkeypatch
):
    finish = drafts.Drafts.finish
    with monkeypatch.context() as patch:
        late = lambda self: write_volume("a.zarr:mine", IMAGE) or finish(self)  # noqa: E731
        patch.setattr(drafts.Drafts, "finish", late)
        assert "What is done is kept" in refusal(LINE, overwrite=overwrite)
    assert (open_volume("a.zarr:mine").read() == IMAGE).all()
    Path("a.zarr").rename("mine.zarr")
    segmented.clear()
    run(LINE)
    assert not segmented
    np.testing.assert_equal(outputs(), expected)


def test_a_users_files_in_the_outputs_survive_overwriting():
    run(LINE)
    notes = [Path(name) for name in ("a.zarr/notes.txt", "map.zarr/0/notes.txt", "g/nodes/a.txt")]
    for path in notes:
        path.write_text("Keep me.")
    run(LINE, overwrite=True)
    assert [path.read_text() for path in notes] == ["Keep me."] * 3


def test_a_kill_or_a_full_disk_between_the_outputs_loses_nothing(expected, monkeypatch):
    with killed_in(drafts, "land_zarr"):
        run(LINE)
    assert Path("g").exists()
    monkeypatch.setattr(tasks, "write", lambda *_, **__: pytest.fail("A draft was lost."))

    def full(draft, location, overwrite):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(drafts, "land_zarr", full)
        assert "Make room" in refusal(LINE)
    run(LINE)
    np.testing.assert_equal(outputs(), expected)
    assert not [*Path().glob(".*"), *Path().glob("*.partial")]


def test_a_run_that_was_stopped_while_landing_replaces_no_other_volume():
    with killed_in(drafts, "land_zarr"):
        run(PLAIN)
    write_volume("a.zarr", IMAGE)
    assert "overwrite=true" in refusal(PLAIN)
    assert (open_volume("a.zarr").read() == IMAGE).all()
