"""A stranger's graph or edits are only data, and no command loses a user's edits."""

import json
import os
import shutil
import subprocess
import sys
from http.client import HTTPConnection
from urllib.parse import urlsplit

import h5py
import neuroglancer
import numpy as np
import pytest
import zarr
from rig import refusal, run

from neuropil.errors import UserError
from neuropil.graphs import open_graph
from neuropil.graphs.stored import check_new_graph
from neuropil.proofreading import serving
from neuropil.proofreading.fragments import Fragments
from neuropil.proofreading.stored_image import open_stored_image
from neuropil.proofreading.workspace import GraphWorkspace, Workspace
from neuropil.publishing.origins import start_neuroglancer
from neuropil.volumes import limits, open_volume, write_volume

MERGE = '{"action":"merge","pairs":[[9,11]],"moved":[11,12],"segment":8}\n'


@pytest.fixture
def merging(monkeypatch):
    """In place of the page, a user merges 8 and 9."""
    monkeypatch.setattr(serving, "serve", lambda job, dataset, editor, _: editor.merge([8, 9]))


@pytest.fixture
def labels(rods):
    """The options of the rods' segmentation, whose usual edit folder has its supervoxels."""
    ids = open_volume(f"{rods}:segmentation").read_ids()
    edges = np.array([[1, 2], [1, 3], [2, 3]])
    pieces = (ids - 6).astype(np.uint32), np.array([0, 7, 8, 9], np.uint64), edges
    fragments = Fragments(*pieces, *np.ones((2, 3)))
    Workspace(rods.parent / "rods.h5.edits", ids).create(lambda: fragments, "snemi3d-unet")
    return f"image={rods}:raw segmentation={rods}:segmentation"


def test_an_image_on_a_server_is_not_fetched_unasked(store_rods, tmp_path, monkeypatch):
    monkeypatch.setattr("socket.socket.connect", lambda *_: pytest.fail("It connected."))
    for number, name in enumerate(["http://127.0.0.1/a b.zarr", "//127.0.0.1/share/a b.h5"]):
        message = refusal(f"view graph={store_rods(f'g{number}', input=name)}")
        assert message.endswith(f"not opened unasked. If you trust it, add 'image={name}'")


def test_an_image_may_have_any_name_without_control_characters(rods, store_rods, tmp_path):
    image = shutil.copy(rods, tmp_path / "試料\u30001.h5")
    assert open_stored_image(open_graph(store_rods(input=f"{image}:raw"))).shape == (6, 120, 120)
    assert r"\x1b[2J" in refusal("view", graph=store_rods("other", input="\x1b[2J"))


@pytest.mark.parametrize("name", ["linked.h5", "external.h5", "virtual.h5", "a.nhdr", "pipe"])
def test_an_image_that_leads_to_other_files_needs_the_user_s_word(name, rods, store_rods, tmp_path):
    shape, secret = (6, 120, 120), tmp_path / "secret"
    secret.write_bytes(b"x" * 86400)
    with h5py.File(tmp_path / "linked.h5", "w") as file:
        file["raw"] = h5py.ExternalLink(rods, "raw")
    with h5py.File(tmp_path / "external.h5", "w") as file:
        file.create_dataset("raw", shape, np.uint8, external=[(secret, 0, 86400)])
    with h5py.File(tmp_path / "virtual.h5", "w") as file:
        (layout := h5py.VirtualLayout(shape, np.uint8))[:] = h5py.VirtualSource(rods, "raw", shape)
        file.create_virtual_dataset("raw", layout)
    header = "NRRD0004\ntype: uint8\ndimension: 3\nsizes: 120 120 6\nencoding: raw\n"
    (tmp_path / "a.nhdr").write_text(f"{header}data file: {secret}\n")
    os.mkfifo(tmp_path / "pipe")
    image = f"{tmp_path / name}{':raw' * name.endswith('.h5')}"
    line = f"proofread graph={store_rods(input=image)} export={tmp_path}/out voxel_size=[4,1,1]"
    assert "not opened unasked" in refusal(line)
    if name != "pipe":
        run(line, image=image)
        assert open_volume(f"{tmp_path}/out/corrected.h5:raw").read().any()


@pytest.mark.parametrize("name", ["edits.jsonl", ".lock", ""])
def test_a_link_in_an_edit_folder_is_not_followed(name, store_rods, tmp_path, merging):
    GraphWorkspace(folder := tmp_path / "graph.edits", open_graph(graph := store_rods())).start()
    (own := tmp_path / "own").write_text("") if name else (own := tmp_path / "own").mkdir()
    (folder / name).unlink(missing_ok=True) if name else shutil.rmtree(folder)
    (folder / name).symlink_to(own)
    assert "is a link" in refusal(f"proofread graph={graph}")
    assert not (own.read_text() if name else list(own.iterdir()))


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("edges", [[1, 2], [1, 3], [2, 9]]),
        ("edges", [[-1, 2], [1, 3], [2, 3]]),
        ("edges", [[1, 2], [1, 2], [2, 3]]),
        ("contact", [1.0, 0.0, 1.0]),
        ("total", [1.0]),
        ("segments", [0, 7, 8]),
        ("segments", [0, 7, 9, 8]),
        ("segments", {"shape": (10**12,), "dtype": "u8", "chunks": (9,)}),
        ("supervoxels", {"shape": (6, 120, 120), "dtype": "u4"}),
        ("total", {"shape": (3,), "dtype": "f8", "external": [("rods.h5", 0, 24)]}),
        ("total", h5py.ExternalLink("rods.h5", "raw")),
    ],
)
def test_stored_supervoxels_are_checked(name, values, labels, tmp_path):
    with h5py.File(tmp_path / "rods.h5.edits/supervoxels.h5", "r+") as file:
        del file[name]
        file.create_dataset(name, **values) if isinstance(values, dict) else file.update(
            {name: values}
        )
    message = refusal(f"proofread {labels} export={tmp_path}/out")
    assert "supervoxels.h5 is damaged" in message or "from other files" in message


@pytest.mark.parametrize(
    "line",
    [
        MERGE.replace("12]", "13]"),
        MERGE.replace(":8", f":{2**64}"),
        MERGE.replace(":8", ":0"),
        MERGE.replace("moved", "mover"),
        '{"action":"keep"}\n',
        '{"action":"redo"}\n',
        "\0" * 9 + MERGE,
        "what no crash leaves",
    ],
)
def test_a_damaged_line_of_the_log_is_named(line, store_rods, tmp_path):
    (workspace := GraphWorkspace(tmp_path / "edits", open_graph(store_rods()))).start()
    workspace.log.write_text(MERGE + line)
    with pytest.raises(UserError, match=r"Line 2 of .*edits\.jsonl"):
        workspace.read()


def test_a_line_that_was_cut_short_is_reported(store_rods, tmp_path, caplog):
    (workspace := GraphWorkspace(tmp_path / "edits", open_graph(store_rods()))).start()
    workspace.log.write_text(MERGE + MERGE[:20])
    assert len(workspace.read().done) == 1
    assert "cut short" in caplog.text


@pytest.mark.parametrize("edits", ["graph.edits", "far/away", "renamed"])
def test_a_graph_that_has_edits_is_not_replaced(edits, store_rods, tmp_path, merging):
    named = f"edits={tmp_path / edits}" * (edits == "far/away")
    run(f"proofread graph={(graph := store_rods())} {named}")
    if edits == "renamed":
        (tmp_path / "graph.edits").rename(tmp_path / edits)
    with pytest.raises(UserError, match=f"The edits in {tmp_path / edits} could not"):
        check_new_graph(graph, overwrite=True)
    shutil.rmtree(tmp_path / edits)
    assert check_new_graph(graph, overwrite=True) == graph


def test_a_graph_is_kept_while_it_is_open_and_may_then_be_replaced(store_rods, tmp_path, merging):
    graph = store_rods()
    (workspace := GraphWorkspace(tmp_path / "graph.edits", open_graph(graph))).start()
    with workspace.editing():
        assert "another process" in refusal(f"proofread graph={graph}")
        with pytest.raises(UserError, match="open for proofreading"):
            check_new_graph(graph, overwrite=True)
    shutil.rmtree(check_new_graph(graph, overwrite=True))
    (own := workspace.path / "notes.txt").write_text("mine")
    run(f"proofread graph={store_rods(id='new')}")
    assert json.loads((workspace.path / "about.json").read_text())["graph"] == "new"
    assert (own.read_text(), workspace.log.read_text()) == ("mine", MERGE)


def test_labels_that_have_edits_are_not_replaced(rods, labels, merging):
    run(f"proofread {labels}")
    zeros = np.zeros((6, 120, 120), np.uint8)
    write_volume(f"{rods}:boundaries", zeros, overwrite=True)
    with pytest.raises(UserError, match=r"The edits in .*rods\.h5\.edits"):
        write_volume(rods, zeros, overwrite=True)


@pytest.mark.parametrize("name", ["rods.h5", "graph", "graph/nodes/out", "graph.edits", "."])
def test_an_export_replaces_nothing(name, store_rods, tmp_path):
    message = refusal(f"proofread graph={store_rods()} export={tmp_path / name}")
    assert "Choose another name" in message


def test_an_export_is_no_warning_and_fails_if_chunks_are_lost(store_rods, tmp_path, caplog):
    run(f"proofread graph={(graph := store_rods())} export={tmp_path}/out")
    assert [each.levelname for each in caplog.records if "Wrote" in each.message] == ["INFO"]
    (graph / "supervoxels.zarr/0/0/0/0").unlink()
    assert "missing" in refusal(f"proofread graph={graph} export={tmp_path}/again")
    assert "missing" in refusal(f"view graph={graph}")


@pytest.mark.slow
def test_a_full_disk_loses_no_edit_and_leaves_no_export(store_rods, tmp_path):
    (workspace := GraphWorkspace(tmp_path / "graph.edits", open_graph(store_rods()))).start()
    workspace.log.write_text(MERGE)
    code = f"""
import resource
from pathlib import Path
from neuropil.cli.main import main
from neuropil.proofreading.edit_log import Edit, UserError, append_edit
resource.setrlimit(resource.RLIMIT_FSIZE, ({len(MERGE) + 5},) * 2)
try:
    append_edit(Path("graph.edits/edits.jsonl"), Edit("undo"))
except UserError as error:
    print(error)
main(["proofread", "graph=graph", "export=out"])
"""
    before = set(tmp_path.rglob("*"))
    ended = subprocess.run(
        [sys.executable, "-B", "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert "The edit was not made" in ended.stdout
    assert (ended.returncode, "is full" in ended.stderr) == (1, True)
    assert (set(tmp_path.rglob("*")), workspace.log.read_text()) == (before, MERGE)


@pytest.mark.parametrize("command", ["view", "proofread"])
@pytest.mark.parametrize("shape", [(1000, 1000, 1000), (10**4,) * 3])
def test_labels_too_large_for_memory_are_refused_unread(command, shape, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "memory_limit", lambda **_: 64 * 10**9)
    path = tmp_path / "a.zarr"
    zarr.create_array(path, shape=shape, dtype="u1", chunks=(64, 64, 64))[0, 0, 0] = 1
    message = refusal(f"{command} image={path} segmentation={path} voxel_size=[8,8,8]")
    assert "more than the memory" in message
    assert "size=[z,y,x]" in message
    assert list(tmp_path.iterdir()) == [path]


def test_the_server_answers_its_own_page_and_no_other():
    start_neuroglancer("127.0.0.1", 0)
    viewer = neuroglancer.Viewer(allow_credentials=False)
    own = urlsplit(viewer.get_viewer_url()).netloc

    def status(**headers):
        body = json.dumps({"action": "keym", "state": {}})
        (connection := HTTPConnection(own)).request(
            "POST", f"/action/{viewer.token}", body, headers
        )
        with connection.getresponse() as response:
            connection.close()
            return response.status

    assert status() == status(Origin=f"http://{own}") == 200
    assert status(Host="localhost:9", Origin="http://localhost:9") == 200  # through a tunnel
    assert status(Origin="http://other.test") == status(Origin="http://127.0.0.1:9") == 403
    assert status(Origin="null") == status(Host="other.test", Origin="http://other.test") == 403
