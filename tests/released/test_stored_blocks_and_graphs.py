"""A release's graph means the same, and its unfinished block-wise runs end as they would have."""

import re
from pathlib import Path

import numpy as np
import pytest
from distributed import LocalCluster
from released.releases import AGREEMENT, V1, V2, agreement, each
from rig import run, same_partition

from neuropil.graphs import open_graph
from neuropil.volumes import open_volume

pytestmark = pytest.mark.slow

BLOCKS = {  # how many each run still has to segment, and how many it has segmented
    "unfinished_blocks": (3, 5),
    "unfinished_merging": (3, 5),
    "unfinished_segmenting": (3, 5),
    "unfinished_numbering": (0, 4),
    "unfinished_writing": (0, 4),
    "unfinished_overlapping": (0, 4),
}


@pytest.fixture(scope="module")
def engine():
    """Its worker is a thread, since a new process would import torch again."""
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    options |= {"processes": False, "protocol": "tcp"}
    with LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster:
        yield f"engine=dask engine.address={cluster.scheduler_address}"


def assert_is_the_graph_of(path, labels, released):
    """Another processor may give a few supervoxels, links and merges more or fewer."""
    graph = open_graph(path)
    supervoxels = graph.supervoxels.read()
    assert agreement(supervoxels, released["supervoxels"]) >= AGREEMENT
    assert np.array_equal(np.insert(graph.read("nodes")["segment"], 0, 0)[supervoxels], labels)
    for table in ("edges", "merges", "candidates"):
        scores, then = graph.read(table)["score"], released[f"{table}.score"]
        assert len(then) > 10
        assert len(scores) == pytest.approx(len(then), rel=0.02, abs=2)
        assert scores.mean() == pytest.approx(then.mean(), abs=0.01)


@each({release: [name for name in BLOCKS if name in release.facts] for release in (V1, V2)})
def test_an_unfinished_blockwise_run_is_finished_from_its_blocks(release, name, engine, capsys):
    """Version 1 joined the blocks of learned merging by agreement, and so must whoever goes on."""
    facts, released = release.facts[name], release.arrays(name)
    options = dict(word.split("=") for word in facts["command"].split()[1:])
    release.unpack(Path(options["checkpoint"]).stem, options["checkpoint"])
    run(f"{facts['command']} {engine}")
    counts = re.search(r"Segmenting: (\d+) to do, (\d+) done before", capsys.readouterr().err)
    assert tuple(map(int, counts.groups())) == BLOCKS[name]
    labels = open_volume(options["output"]).read()
    assert agreement(labels, release.labels(name)) >= AGREEMENT
    assert not Path(facts["folder"]).exists()
    if "graph" in options:
        assert_is_the_graph_of(options["graph"], labels, released)
    if "boundaries" in options:
        assert released["boundaries"].std() > 0.1
        boundaries = open_volume(options["boundaries"]).read()
        np.testing.assert_allclose(boundaries, released["boundaries"], atol=1e-3)  # kept as float16


@pytest.mark.usefixtures("v2")
def test_a_graph_has_its_supervoxels_its_tables_and_its_place():
    graph, released = open_graph("graph"), V2.arrays("graph")
    assert np.array_equal(graph.supervoxels.read(), released["supervoxels"])
    assert (graph.supervoxels.voxel_size, graph.supervoxels.start) == ((30, 12, 12), (1, 8, 0))
    columns = [key.split(".") for key in released if "." in key]
    assert {table for table, _ in columns} == {"nodes", "edges", "merges", "candidates"}
    for table, name in columns:
        then = released[f"{table}.{name}"]
        assert len(then) > 10
        np.testing.assert_array_equal(graph.read(table)[name], then, strict=True)


@pytest.mark.usefixtures("v2")
def test_a_graph_gives_the_same_segments_at_its_threshold_and_at_another():
    own, other = V2.labels("graph"), V2.arrays("graph")["cut"]
    assert len(np.unique(own)) < len(np.unique(other)) < open_graph("graph").header.supervoxels
    run("agglomerate graph=graph output=own.h5")
    run(f"{V2.facts['graph']['command']} output=other.h5")
    assert same_partition(open_volume("own.h5").read(), own)
    assert same_partition(open_volume("other.h5").read(), other)
