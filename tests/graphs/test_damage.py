"""A graph that is damaged, or that a stranger has made, is refused with one message."""

import json
import shutil
from dataclasses import replace
from tempfile import TemporaryDirectory

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyarrow import parquet
from rig import refusal, run

from neuropil.errors import UserError
from neuropil.graphs import GraphHeader, open_graph, stored
from neuropil.graphs.tables import SCHEMAS, part_path
from neuropil.volumes import open_volume, write_volume

IDS = np.zeros((2, 260, 260), np.uint32)
IDS[:, :130, :100], IDS[:, 129:, 100:110], IDS[:, 200:, :3] = 1, 2, 3
IDS[0, 0, 259] = 3  # whose box covers chunks that are all 0


def store(path, ids=IDS, shard=None, **header):
    voxels = [np.argwhere(ids == n) for n in (1, 2, 3)]
    rows = {
        "nodes": [(n, len(v), *v.min(0), *v.max(0) + 1, n) for n, v in enumerate(voxels, 1)],
        "edges": [(1, 2, 5, 0.5, 0, 0, 0, 0.3), (2, 3, 5, 0.5, 0, 0, 0, 0.1)],
        "merges": [(1, 2, 0.3, 0.3)],
    }
    tables = {
        name: dict(zip(SCHEMAS[name], np.transpose(rows[name]), strict=True)) for name in rows
    }
    stated = {"id": "a", "input": "raw.h5", "decoder": "mean", "scores": "affinity"}
    stated |= {"threshold": 0.5, "lowest_threshold": 0.1, "supervoxels": 3} | header
    stored.write_graph(path, GraphHeader(**stated), ids, tables, shard=shard)
    return path


def as_released(graph):
    """The first release had no file for a chunk that is all 0, and no mark that it is complete."""
    import zarr

    old = zarr.open_array(graph / "supervoxels.zarr/0")
    layout = {"chunks": old.chunks, "shards": old.shards, "zarr_format": old.metadata.zarr_format}
    multiscales = dict(zarr.open_group(graph / "supervoxels.zarr").attrs)
    zarr.create_group(
        graph / "new",
        zarr_format=layout["zarr_format"],
        attributes={key: multiscales[key] for key in {"multiscales", "ome"} & set(multiscales)},
    ).create_array("0", data=old[:], chunks=old.chunks, shards=old.shards)
    shutil.rmtree(graph / "supervoxels.zarr")
    (graph / "new").rename(graph / "supervoxels.zarr")
    return graph


def chunk_files(graph):
    return sorted(each for each in graph.glob("*.zarr/0/**/[0-9]*") if each.is_file())


def change_json(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def change_column(graph, table, name, values):
    part = parquet.read_table(path := part_path(graph, table, 0))
    parquet.write_table(part.set_column(part.column_names.index(name), name, [values]), path)


@pytest.mark.parametrize("shard", [None, (32, 128, 256)])
def test_any_lost_chunk_is_told_from_one_that_is_blank(shard, tmp_path):
    graph = as_released(store(tmp_path / "g", shard=shard))
    files = chunk_files(graph)
    assert 2 < len(files) < (6 if shard else 9)
    assert np.array_equal(open_graph(graph).supervoxels.read(), IDS)
    for file in files:
        file.rename(tmp_path / "away")
        with pytest.raises(UserError, match="missing"):
            _ = open_graph(graph).supervoxels
        with pytest.raises(UserError, match="missing"):
            stored.check_if_supervoxels(f"{graph}/supervoxels.zarr:0")
        (tmp_path / "away").rename(file)


@pytest.mark.parametrize("how", ["deleted", "cut"])
@pytest.mark.parametrize("released", [False, True])
def test_a_damaged_chunk_gives_no_segmentation(how, released, tmp_path):
    graph = store(tmp_path / "g")
    file = chunk_files(as_released(graph) if released else graph)[0]
    file.unlink() if how == "deleted" else file.write_bytes(file.read_bytes()[:-9])
    assert "supervoxels.zarr" in refusal(f"agglomerate graph={graph} output={tmp_path}/a.h5")
    assert list(tmp_path.iterdir()) == [graph]


def test_a_graph_that_changes_while_it_is_open_is_not_read(tmp_path):
    volume = open_graph(graph := as_released(store(tmp_path / "g"))).supervoxels
    chunk_files(graph)[0].unlink()
    with pytest.raises(UserError, match="is missing"):
        volume.read()
    shutil.rmtree(graph)
    store(graph, id="b")
    with pytest.raises(UserError, match="replaced"):
        volume.read()


def test_a_damaged_graph_can_be_stored_anew_around_a_user_s_files(tmp_path):
    graph = open_graph(store(tmp_path / "g"))
    (graph.folder / "supervoxels.zarr/.zattrs").unlink()
    (note := graph.folder / "nodes/notes.txt").write_text("mine")
    tables = {table: graph.read(table, *SCHEMAS[table]) for table in ["edges", "merges"]}
    stored.write_graph(graph.folder, graph.header, IDS[:, :9, :9], tables, overwrite=True)
    assert (note.read_text(), len(chunk_files(graph.folder))) == ("mine", 1)


@pytest.mark.parametrize(
    ("table", "name", "values", "message"),
    [
        ("nodes", "id", [1, 1, 3], "order of their ids"),
        ("nodes", "segment", ["a", "b", "c"], "wrong type"),
        ("nodes", "segment", [1, None, 3], "empty cells"),
        ("nodes", "voxels", [1, -2, 3], "impossible"),
        ("nodes", "start_y", [0, -1, 0], "box of a node"),
        ("nodes", "stop_x", [9, 2**30, 9], "box of a node"),
        ("edges", "u", [1, -1], "unknown supervoxels"),
        ("edges", "v", [2, 4], "unknown supervoxels"),
        ("edges", "v", [2, 2], "higher id"),
        ("edges", "contact", [0, 0], "impossible"),
        ("edges", "score", [0.5, np.nan], "impossible"),
        ("merges", "u", [0], "unknown supervoxels"),
        ("merges", "u", [[1, 2]], "wrong type"),
    ],
)
def test_a_table_is_checked_as_it_is_read(table, name, values, message, tmp_path):
    change_column(graph := store(tmp_path / "g"), table, name, values)
    with pytest.raises(UserError, match=message):
        open_graph(graph).read(table)


def test_an_edge_that_is_listed_twice_does_not_reach_the_multicut(tmp_path):
    change_column(graph := store(tmp_path / "g", decoder="multicut"), "edges", "u", [1, 1])
    change_column(graph, "edges", "v", [2, 2])
    assert "pair twice" in refusal(
        f"agglomerate graph={graph} threshold=0.2 output={tmp_path}/a.h5"
    )


def test_a_small_part_cannot_claim_millions_of_rows(tmp_path):
    graph, ones = store(tmp_path / "g"), pa.array(np.ones(2**21, np.uint8))
    bomb = pa.table(dict.fromkeys(SCHEMAS["merges"], ones))
    parquet.write_table(bomb, part_path(graph, "merges", 0), compression="zstd")
    assert "claims 2,097,152 rows" in refusal(
        f"agglomerate graph={graph} threshold=0.2 output={tmp_path}/a.h5"
    )


@pytest.mark.parametrize(
    ("file", "changes", "message"),
    [
        ("graph.json", {"supervoxels": 10**13}, "nodes are not those"),
        ("graph.json", {"supervoxels": -5}, "greater than or equal to 0"),
        ("graph.json", {"parts": {"nodes": 10**15}}, "parquet is missing"),
        ("graph.json", {"parts": {"nodes": 1}}, "does not list all parts"),
        ("graph.json", {"threshold": float("nan")}, "finite"),
        ("graph.json", {"attributes": {"start": "0\ndata file: a"}}, "start"),
        (".zattrs", {"multiscales": [{"datasets": [{"path": "../../own.zarr/0"}]}]}, "another"),
        ("0/.zarray", {"filters": [{"id": "json2"}]}, "not encoded as"),
        ("0/.zarray", {"fill_value": 1}, "not encoded as"),
        ("0/.zarray", {"chunks": [300, 300, 300]}, "supervoxels.zarr"),
        ("0/.zarray", {"dtype": "<i4"}, "no volume of ids"),
    ],
)
def test_a_stranger_s_metadata_is_refused(file, changes, message, tmp_path):
    write_volume(tmp_path / "own.zarr", IDS)
    graph = store(tmp_path / "g")
    change_json(graph / ("" if file == "graph.json" else "supervoxels.zarr") / file, **changes)
    assert message in refusal(f"agglomerate graph={graph} threshold=0.2 output={tmp_path}/a.h5")


def test_a_link_out_of_a_graph_is_refused_and_so_is_an_id_without_a_node(tmp_path):
    graph = store(tmp_path / "g", np.where(IDS, IDS, 4))
    assert "no node" in refusal(line := f"agglomerate graph={graph} output={tmp_path}/a.h5")
    (graph / "nodes").rename(tmp_path / "elsewhere")
    (graph / "nodes").symlink_to(tmp_path / "elsewhere")
    assert "is a link" in refusal(line)


def test_only_the_place_among_a_graph_s_attributes_reaches_an_output(tmp_path):
    graph = store(tmp_path / "g")
    elsewhere = {"multiscales": [{"datasets": [{"path": "../own.zarr/0"}]}]}
    change_json(graph / "graph.json", attributes={"start": [1, 2, 3], "ome": elsewhere})
    run(f"agglomerate graph={graph} output={tmp_path}/a.zarr")
    labels = open_volume(tmp_path / "a.zarr")
    assert labels.start == (1, 2, 3)
    assert np.array_equal(labels.read(), IDS)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return store(tmp_path_factory.mktemp("whole") / "g")


@settings(max_examples=40, derandomize=True, deadline=None)
@given(table=st.sampled_from(["nodes", "edges"]), at=st.integers(0, 999), bit=st.integers(0, 7))
def test_a_flipped_bit_in_a_table_is_an_error_or_changes_nothing(table, at, bit, whole):
    with TemporaryDirectory() as folder:
        graph = open_graph(shutil.copytree(whole, f"{folder}/g"))
        data = bytearray((path := part_path(graph.folder, table, 0)).read_bytes())
        data[at * len(data) // 1000] ^= 1 << bit
        path.write_bytes(data)
        try:
            columns = graph.read(table)
        except UserError:
            return
    np.testing.assert_equal(columns, open_graph(whole).read(table))


def test_a_graph_without_tissue_lacks_nothing(tmp_path):
    header = replace(open_graph(store(tmp_path / "g")).header, supervoxels=0)
    stored.write_graph(tmp_path / "empty", header, IDS * 0, {})
    assert not open_graph(as_released(tmp_path / "empty")).supervoxels.read().any()
