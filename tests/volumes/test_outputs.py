"""An output destroys only what it was told to, whatever else happens meanwhile."""

import json
import os
import resource
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np
import psutil
import pytest
from rig import refusal, run

from neuropil.artifacts.receipts import save_array
from neuropil.errors import UserError
from neuropil.volumes import atomic, open_volume, write_volume, writing
from neuropil.volumes.location import Location
from neuropil.volumes.outputs import check_apart, replacing, reserving
from neuropil.volumes.writing import check_output, write_checked

LABELS = np.arange(3 * 5 * 7, dtype=np.uint64).reshape(3, 5, 7)
NAMES = ["a.h5:x", "a.tif", "a.nrrd", "a.nii.gz", "a.zarr", "a.zarr:deep/x"]


class Lazy:
    """Labels that call `on_read` whenever they are read."""

    def __init__(self, values, on_read):
        self.values, self.on_read = values, on_read
        self.shape, self.dtype = values.shape, values.dtype

    def __getitem__(self, index):
        self.on_read()
        return self.values[index]


def hidden(folder):
    return list(folder.rglob(".partial*"))


def read(name):
    return open_volume(name).read_ids()


@pytest.mark.parametrize("store", ["all.h5", "all.zarr"])
def test_all_who_add_to_one_store_at_once_land(store, tmp_path):
    def add(n):
        write_volume(f"{tmp_path}/{store}:key{n}", Lazy(LABELS + n, lambda: time.sleep(0.02)))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(add, range(4)))
    assert all(np.array_equal(read(f"{tmp_path}/{store}:key{n}"), LABELS + n) for n in range(4))
    assert os.listdir(tmp_path) == [store]


def test_labels_added_to_one_image_at_once_are_all_listed(tmp_path):
    write_volume(image := tmp_path / "image.zarr", LABELS.astype(np.uint8))
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda name: write_volume(image / "labels" / name, LABELS), "abcd"))
    assert sorted(json.loads((image / "labels/.zattrs").read_text())["labels"]) == list("abcd")


@pytest.mark.parametrize("name", NAMES)
def test_a_result_whose_name_was_taken_meanwhile_is_kept_under_another(name, tmp_path):
    location = check_output(f"{tmp_path}/{name}", overwrite=False)
    write_volume(f"{tmp_path}/{name}", LABELS)
    with pytest.raises(UserError, match=r"exists.* is kept as .*a-2\.") as error:
        write_checked(location, LABELS + 1, None, overwrite=False)
    assert np.array_equal(read(f"{tmp_path}/{name}"), LABELS)
    assert np.array_equal(read(str(error.value).split("kept as ")[1].rstrip(".")), LABELS + 1)
    assert not hidden(tmp_path)


def test_a_group_that_appeared_in_a_volumes_place_outlives_an_overwrite(tmp_path):
    location = check_output(tmp_path / "late.zarr", overwrite=True)
    write_volume(f"{tmp_path}/late.zarr:mine", LABELS)
    with pytest.raises(UserError, match="other data"):
        write_checked(location, LABELS + 1, None, overwrite=True)
    assert np.array_equal(read(f"{tmp_path}/late.zarr:mine"), LABELS)


@pytest.mark.parametrize("shard", [None, (32, 128, 128)])
def test_a_users_files_in_a_zarr_outlive_an_overwrite_and_old_chunks_do_not(shard, tmp_path):
    write_volume(store := tmp_path / "a.zarr", np.ones((40, 5, 200), np.uint64), shard=shard)
    mine = ["notes.txt", "2024", "0/why.md", ".git/HEAD"]
    for name in mine:
        (store / name).parent.mkdir(exist_ok=True)
        (store / name).write_text(name)
    write_volume(fresh := tmp_path / "fresh.zarr", LABELS)
    for _ in range(2):
        write_volume(store, LABELS, overwrite=True)

    def files(top):
        return {str(path.relative_to(top)) for path in top.rglob("*") if path.is_file()}

    assert files(store) == files(fresh) | set(mine)
    assert [(store / name).read_text() for name in mine] == mine
    assert np.array_equal(read(store), LABELS)


def test_a_users_file_is_never_replaced_by_one_of_the_same_name(tmp_path):
    (site := tmp_path / "site").mkdir()
    (site / "index").write_text("mine")

    def write():
        with replacing(site, overwrite=True, owns=lambda name: False) as draft:
            draft.mkdir()
            (draft / "index").write_text("new")

    with pytest.raises(UserError, match="not neuropil's"):
        write()
    assert (site / "index").read_text() == "mine"


def test_a_link_is_followed_for_an_output_but_not_for_a_jobs_own_file(tmp_path):
    write_volume(real := tmp_path / "real.tif", LABELS)
    (link := tmp_path / "link.tif").symlink_to(real)
    write_volume(link, LABELS + 1, overwrite=True)
    atomic.write_text(link, "own")
    assert np.array_equal(read(real), LABELS + 1)
    assert link.read_text() == "own"


def test_only_links_that_lead_out_of_a_folder_are_refused(tmp_path):
    (inner := tmp_path / "run" / "inner").mkdir(parents=True)
    (inner / "back").symlink_to("..")
    atomic.check_no_links(inner.parent)
    (inner / "out").symlink_to("../../missing")
    with pytest.raises(UserError, match="out is a link"):
        atomic.check_no_links(inner.parent)


@pytest.mark.parametrize(
    ("output", "source", "harms"),
    [
        ("a.h5:raw", "a.h5:raw", True),
        ("a.h5:raw", "a.h5/raw@invert=true", True),
        ("a.h5:raw", "a.h5", True),
        ("link.h5:raw", "a.h5:raw", True),
        ("a.h5:new", "a.h5", False),
        ("a.h5:raw2", "a.h5:raw", False),
        ("b.zarr", "b.zarr/0", True),
        ("b.zarr:labels/old", "b.zarr", False),
        ("b.zarr:labels/old", "b.zarr/labels/old", True),
        ("sections/new.tif", "sections", True),
        ("sections/new.h5", "sections", True),
    ],
)
def test_an_output_that_would_harm_an_input_is_refused(output, source, harms, tmp_path):
    for name in ["a.h5:raw", "b.zarr", "b.zarr:labels/old", "sections/0.tif"]:
        write_volume(f"{tmp_path}/{name}", LABELS)
    (tmp_path / "link.h5").symlink_to("a.h5")
    location = Location.parse(f"{tmp_path}/{output}")
    if location.suffix == ".h5":
        location = check_output(str(location), overwrite=True)
    try:
        check_apart({"output": location}, {"image": f"{tmp_path}/{source}"})
    except UserError as error:
        assert harms
        assert "into the image" in str(error)  # noqa: PT017
    else:
        assert not harms


def test_a_second_command_for_the_same_output_is_refused_at_its_start(tmp_path):
    with reserving({"output": Location(path := tmp_path / "new" / "a.h5", "raw")}):
        assert "Another process" in refusal("phantom shape=[2,16,16] overwrite=true", output=path)
        with reserving({"output": Location(path, "other")}):
            pass
    assert not os.listdir(tmp_path)


def test_a_phantom_keeps_the_other_datasets_of_its_file(tmp_path):
    write_volume(f"{tmp_path}/a.h5:mine", LABELS)
    run("phantom shape=[2,32,32] overwrite=true", output=tmp_path / "a.h5")
    assert np.array_equal(read(f"{tmp_path}/a.h5:mine"), LABELS)
    assert open_volume(f"{tmp_path}/a.h5:labels").shape == (2, 32, 32)


def test_a_file_that_we_read_takes_an_output_where_open_files_cannot_be_replaced(
    tmp_path, monkeypatch
):
    def replace_as_on_windows(draft, path):
        if str(path) in [file.path for file in psutil.Process().open_files()]:
            raise PermissionError(13, "in use")
        os.replace(draft, path)

    for name in ["a.h5:raw", "other.h5:raw"]:
        write_volume(f"{tmp_path}/{name}", LABELS)
    _image, other = open_volume(f"{tmp_path}/a.h5:raw"), open_volume(f"{tmp_path}/other.h5:raw")
    monkeypatch.setattr(Path, "replace", replace_as_on_windows)
    with pytest.raises(UserError, match=r"in use.* kept as"):
        write_volume(f"{tmp_path}/a.h5:seg", LABELS + 1)
    monkeypatch.setattr(writing, "_CANNOT_REPLACE_OPEN_FILES", True)
    write_volume(f"{tmp_path}/a.h5:seg", LABELS + 1)
    assert np.array_equal(read(f"{tmp_path}/a.h5:seg"), LABELS + 1)
    assert np.array_equal(other.read(), LABELS)


@contextmanager
def files_of_at_most(size):
    """The system then refuses a write as it does on a full disk."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("size", [200, 4096, 8200])
def test_the_array_of_a_task_is_never_cut_short_in_silence(size, tmp_path):
    with (
        pytest.raises(UserError, match="is full"),
        files_of_at_most(size),
        atomic.atomic(tmp_path / "map.npy") as draft,
        draft.open("wb") as file,
    ):
        save_array(file, np.zeros(size - 100, np.uint8))
    assert not list(tmp_path.iterdir())


def test_a_replaced_folder_keeps_its_empty_folders_and_stays_private(tmp_path):
    site = tmp_path / "site"
    (site / ".git/refs/tags").mkdir(parents=True)
    (site / "old").mkdir()
    (site / "old/chunk").touch()
    site.chmod(0o710)
    (site / ".git").chmod(0o700)
    with replacing(site, overwrite=True, owns=lambda name: name.name == "chunk") as draft:
        draft.mkdir()
        (draft / "chunk").touch()
    assert {path.name for path in site.rglob("*")} == {".git", "refs", "tags", "chunk"}
    assert [path.stat().st_mode & 0o777 for path in (site, site / ".git")] == [0o710, 0o700]


@pytest.mark.parametrize("size", [100, 3000, 9000, 60_000])
@pytest.mark.parametrize("name", NAMES)
def test_a_full_disk_is_named_and_costs_nothing(name, size, tmp_path):
    write_volume(f"{tmp_path}/{name}", LABELS)
    noise = np.random.default_rng(0).integers(0, 2**31, (20, 64, 64), np.uint64)
    with pytest.raises(UserError, match="is full"), files_of_at_most(size):
        write_volume(f"{tmp_path}/{name}", noise, overwrite=True)
    assert np.array_equal(read(f"{tmp_path}/{name}"), LABELS)
    assert not hidden(tmp_path)


_STALLING = """
import sys, time, numpy as np
from neuropil.cli.console import reporting
from neuropil.volumes.outputs import reserving
from neuropil.volumes.writing import check_output, write_volume

class Stalling:
    shape, dtype = (3, 5, 7), np.dtype("u8")
    def __getitem__(self, index):
        print("writing", flush=True)
        time.sleep(60)

with reporting(), reserving({"output": check_output(sys.argv[1], False)}):
    write_volume(sys.argv[1], Stalling())
"""


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_write_leaves_nothing_behind_once_it_is_repeated(number, tmp_path):
    write_volume(f"{tmp_path}/a.h5:raw", LABELS)
    command = [sys.executable, "-c", _STALLING, name := f"{tmp_path}/a.h5:seg"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"writing\n"
        process.send_signal(number)
        message = process.stderr.read().decode()
    if number == signal.SIGTERM:
        assert (process.returncode, message.count("\n"), hidden(tmp_path)) == (143, 1, [])
        assert "Repeat the command" in message
    else:
        assert hidden(tmp_path)
    with reserving({"output": check_output(name, False)}):
        write_volume(name, LABELS + 1)
    assert os.listdir(tmp_path) == ["a.h5"]
    assert np.array_equal(read(f"{tmp_path}/a.h5:raw"), LABELS)


def test_the_draft_of_a_living_writer_is_not_swept(tmp_path):
    with atomic.atomic(path := tmp_path / "a.txt") as draft:
        draft.write_text("slow")
        (quick := threading.Thread(target=atomic.write_text, args=(path, "quick"))).start()
        quick.join()
        assert path.read_text() == "quick"
    assert path.read_text() == "slow"


def test_a_folder_outlives_an_interruption_between_its_two_renames(tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    write_volume(tmp_path / "a.zarr", LABELS)
    with monkeypatch.context() as patch:
        real = Path.replace
        patch.setattr(Path, "replace", lambda a, b: (interrupt if a.is_dir() else real)(a, b))
        with pytest.raises(KeyboardInterrupt):
            write_volume(tmp_path / "a.zarr", LABELS + 1, overwrite=True)
    assert np.array_equal(read(tmp_path / "a.zarr"), LABELS)


@pytest.mark.parametrize("name", ["a.h5", "a.tif", "a.zarr"])
def test_each_file_is_on_the_disk_before_it_gets_its_name(name, tmp_path, monkeypatch):
    synced = set()

    def sync(descriptor):
        if not (tmp_path / name).exists():
            synced.add(os.fstat(descriptor).st_ino)

    monkeypatch.setattr(os, "fsync", sync)
    write_volume(tmp_path / name, LABELS)
    assert {path.stat().st_ino for path in tmp_path.rglob("*")} <= synced


@pytest.mark.parametrize(("name", "passes"), [("a.h5", 1), ("a.tif", 2), ("a.nrrd", 2)])
def test_a_lazy_array_is_read_a_whole_chunk_deep(name, passes, tmp_path):
    values, reads = np.arange(70 * 4 * 4, dtype=np.uint64).reshape(70, 4, 4), []
    write_volume(tmp_path / name, Lazy(values, lambda: reads.append(1)))
    assert np.array_equal(read(tmp_path / name), values)
    assert len(reads) == 3 * passes


def test_an_output_never_goes_through_a_link_into_another_hdf5_file(tmp_path):
    write_volume(f"{tmp_path}/theirs.h5:group/raw", LABELS)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["linked"] = h5py.ExternalLink("theirs.h5", "group")
    with pytest.raises(UserError, match="another file"):
        write_volume(f"{tmp_path}/a.h5:linked/raw", LABELS + 1, overwrite=True)


@pytest.mark.parametrize("name", NAMES)
def test_labels_that_have_edits_are_not_replaced(name, tmp_path):
    write_volume(f"{tmp_path}/{name}", LABELS)
    location = check_output(f"{tmp_path}/{name}", overwrite=True)
    (edits := location.beside("edits")).mkdir()
    (edits / "edits.jsonl").write_text("{}\n")
    with pytest.raises(UserError, match="edits"):
        check_output(f"{tmp_path}/{name}", overwrite=True)
    with pytest.raises(UserError, match=r"edits.* kept as"):
        write_checked(location, LABELS + 1, None, overwrite=True)
    assert np.array_equal(read(f"{tmp_path}/{name}"), LABELS)


def test_chunks_that_are_written_after_a_failure_leave_no_litter(tmp_path):
    noise = np.random.default_rng(0).integers(0, 256, (2, 2048, 2048), np.uint8)
    with pytest.raises(UserError, match="is full"), files_of_at_most(9000):
        write_volume(tmp_path / "a.zarr", noise)
    time.sleep(0.3)
    assert not os.listdir(tmp_path)
