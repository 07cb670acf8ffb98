"""Stored graphs, maps, shards and exclusion, in memory and in blocks. Shipped weights segment."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import zarr
from inference.cells import cells, varied
from rig import rand_error, refusal, run, same_partition

from neuropil.artifacts.checkpoints import load_model
from neuropil.decoding.subgraph import Decision, Verdicts, merge_greedily
from neuropil.graphs import open_graph
from neuropil.graphs.tables import PLACE, START, STOP
from neuropil.inference.blockwise import learned_joining
from neuropil.inference.blockwise.plan import Plan
from neuropil.volumes import Box, Volume, VoxelSize, open_volume, write_volume

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("without_dask")]

DENSE, LEARNED = "checkpoint=snemi3d-unet", "checkpoint=snemi3d-best tta=false"
BLOCKS = "engine.block=[3,64,64]"


@pytest.fixture(scope="module")
def command(tmp_path_factory):
    path, size = tmp_path_factory.mktemp("image") / "raw.h5", VoxelSize(30, 6, 6)
    write_volume(path, cells((6, 112, 112)), size)
    return f"infer input={path} start=[0,3,5] precision=32 check=false"


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def labels_of(line, output="a.zarr"):
    run(f"{line} overwrite=true", output=output)
    return open_volume(output).read()


def touching_pairs(ids):
    pairs = [np.stack([a[1:].ravel(), a[:-1].ravel()], 1) for a in (ids, ids.swapaxes(0, 1), ids.T)]
    return {
        (a, b) for a, b in np.unique(np.sort(np.concatenate(pairs)), axis=0).tolist() if 0 < a < b
    }


def assert_describes(graph, labels):
    """Each table is checked against the voxels."""
    ids, nodes, edges = graph.supervoxels.read(), graph.read("nodes"), graph.read("edges")
    assert graph.supervoxels.start == (0, 3, 5)
    assert nodes["id"].tolist() == list(range(1, graph.header.supervoxels + 1))
    segments = np.append(np.uint64(0), nodes["segment"])
    assert (segments[ids] == labels).all()
    assert (np.bincount(ids.ravel(), minlength=len(segments))[1:] == nodes["voxels"]).all()
    for row in np.flatnonzero(nodes["voxels"])[::17]:
        voxels = np.argwhere(ids == row + 1)
        assert [nodes[name][row] for name in START + STOP] == [*voxels.min(0), *voxels.max(0) + 1]
    listed = set(zip(edges["u"].tolist(), edges["v"].tolist(), strict=True))
    assert len(listed) == len(edges["u"])
    assert len(listed & (found := touching_pairs(ids))) > 0.85 * len(listed | found)
    there = ids[*(edges[name] for name in PLACE)]
    assert ((there == edges["u"]) | (there == edges["v"])).mean() > 0.8
    together = segments[edges["u"]] == segments[edges["v"]]
    assert (together == (edges["level"] > graph.header.threshold)).all()
    merges = graph.read("merges")
    made = merges["level"] > graph.header.threshold
    assert (segments[merges["u"][made]] == segments[merges["v"][made]]).all()
    assert made.sum() == len(nodes["id"]) - len(np.unique(nodes["segment"]))


@pytest.mark.parametrize(
    "options",
    [
        "decoder=quantile",
        f"decoder=mean {BLOCKS}",
        pytest.param(f"decoder=quantile {BLOCKS}", marks=pytest.mark.long),
        pytest.param("decoder=multicut", marks=pytest.mark.long),
    ],
)
def test_a_stored_graph_gives_the_labels_of_a_fresh_run_at_any_threshold(options, command):
    line = f"{command} {DENSE} {options}"
    labels = labels_of(f"{line} threshold=0.6 graph=g")
    assert_describes(graph := open_graph("g"), labels)
    assert (labels_of("agglomerate graph=g") == labels).all()
    lower = varied(labels_of("agglomerate graph=g threshold=0.3", "b.h5"))
    assert len(np.unique(lower)) < len(np.unique(labels))
    assert same_partition(lower, labels_of(f"{line} threshold=0.3"))
    assert open_volume("b.h5").start == (0, 3, 5)
    if "multicut" not in options:
        ids, edges = graph.supervoxels.read(), graph.read("edges")
        segments = np.zeros(graph.header.supervoxels + 1, np.uint64)
        segments[ids] = lower
        assert ((segments[edges["u"]] == segments[edges["v"]]) == (edges["level"] > 0.3)).all()
        assert "lowest_threshold=0.05" in refusal("agglomerate graph=g threshold=0.05 output=c.h5")


@pytest.mark.parametrize("blocks", ["", BLOCKS])
def test_learned_merging_stores_its_probabilities(blocks, command, monkeypatch):
    monkeypatch.setattr(learned_joining, "MOST_DEFERRED_EDGES", 500)  # so that halves decide too
    line = f"{command} {LEARNED} threshold=0.6"
    labels = labels_of(f"{line} {blocks} graph=g")
    assert_describes(graph := open_graph("g"), labels)
    segments, left = graph.read("nodes")["segment"], graph.read("candidates")
    apart = segments[left["u"] - 1] != segments[left["v"] - 1]
    assert graph.header.scores == "probability"
    assert apart.mean() > 0.9
    assert 0 < np.median(left["score"]) < 0.3
    assert (labels_of("agglomerate graph=g") == varied(labels)).all()
    for threshold in (0.9, 0.3):
        again = labels_of(f"agglomerate graph=g threshold={threshold}", "b.h5")
        fresh = varied(labels_of(f"{line} {blocks} threshold={threshold}"))
        assert rand_error(again, fresh) < 0.01


@pytest.mark.parametrize("limit", [None, 2])
def test_a_graph_that_lacks_nothing_merges_as_the_model_does(limit):
    model = load_model("snemi3d-best")
    model.architecture = replace(model.architecture, rounds=limit)
    model.settings = replace(model.settings, tta=False, threshold=0.4)
    image = Volume(cells((6, 112, 112)))
    with model.predicting():
        expected = varied(model.segment_block(block := model.read_block(image, image.box)).labels)
        supervoxels, affinities = model.oversegment(block)
        graph = model.merge_evidence(block, supervoxels, affinities)
        decision = model.decide_merges(graph, np.zeros(graph.nodes, bool), None)
    assert (decision.merges.scores < 1).sum() > 5
    assert (decision.clusters[supervoxels] == expected).all()


def test_evidence_from_blocks_adds_up_to_that_of_the_whole(command, monkeypatch):
    """Each block is given its part of one watershed and one set of affinities."""
    model, image = load_model("snemi3d-best"), open_volume(command.split()[1].partition("=")[2])
    model.settings = replace(model.settings, tta=False)
    with model.predicting():
        supervoxels, affinities = model.oversegment(whole := model.read_block(image, image.box))
    expected = model.merge_evidence(whole, supervoxels, affinities)

    def oversegment(_, block):
        part = Box.of(block.core.shape, np.add(block.origin, block.core.start)).slices
        return supervoxels[part], replace(affinities, values=affinities.values[:, *part])

    def decide(_, graph, unfinished, lowest):
        graphs.append(graph)
        rest = graph.contracted(clusters := np.arange(graph.nodes))
        return Decision(Verdicts(), clusters, rest.with_edges(rest.near < 255 * unfinished.any()))

    graphs = []
    monkeypatch.setattr(type(model), "oversegment", oversegment)
    monkeypatch.setattr(type(model), "decide_merges", decide)
    run(f"{command} {LEARNED} start=[0,0,0] {BLOCKS} output=a.zarr")
    joined = graphs[-1]
    _, clusters, _ = merge_greedily(
        joined.with_edges(joined.sums[:, 1] >= 1e6), *np.zeros((2, joined.nodes), bool), 0.99
    )
    stitched = joined.contracted(clusters)
    assert joined.nodes > stitched.nodes == pytest.approx(expected.nodes - 1, rel=0.03)
    np.testing.assert_allclose(joined.node_sums.sum(0), expected.node_sums.sum(0), rtol=0.01)
    np.testing.assert_allclose(stitched.sums.sum(0)[6:], expected.sums.sum(0)[6:], rtol=0.05)


def test_another_threshold_waits_for_no_large_library(command):
    run(f"{command} {DENSE} size=[2,32,32] graph=g output=a.h5")
    script = (
        "import sys; from neuropil.cli.main import main;"
        "main('agglomerate graph=g threshold=0.3 output=b.zarr'.split());"
        "sys.exit({'torch', 'numba', 'scipy.sparse', 'distributed'} & set(sys.modules) or 0)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
    assert "neuropil agglomerate" in refusal("infer graph=g threshold=0.3 output=c.h5")
    assert "overwrite=true" in refusal(f"{command} {DENSE} graph=g output=c.h5")


def test_maps_in_blocks_are_those_of_the_whole_and_all_outputs_take_shards(command):
    line = f"{command} {DENSE} size=[6,100,100]"
    run(f"{line} output=a.zarr:labels affinities=a.zarr:aff boundaries=a.zarr:map shard=true")
    outputs = "output=b.zarr affinities=aff.zarr boundaries=map.zarr graph=g shard=[32,256,256]"
    run(f"{line} {BLOCKS} {outputs}")
    for name in ("aff", "map"):
        whole, blocks = zarr.open_group(f"a.zarr/{name}"), zarr.open_group(f"{name}.zarr")
        assert whole["0"].shape == blocks["0"].shape
        assert whole["0"][:].std() > 0.2
        assert np.abs(whole["0"][:] - blocks["0"][:]).mean() < 0.02
        assert dict(whole.attrs) == dict(blocks.attrs)
    for name in ("a.zarr/labels", "b.zarr", "aff.zarr", "g/supervoxels.zarr"):
        assert zarr.open_array(f"{name}/0").shards[-3:] == (6, 100, 100)
    run(f"{line} output=old.zarr:labels")
    assert "Zarr 2" in refusal(f"{line} output=old.zarr:more shard=true")


def test_a_shard_holds_many_chunks(tmp_path):
    labels = np.arange(1, 2 * 300 * 300 + 1, dtype=np.uint64).reshape(2, 300, 300)
    write_volume("a.zarr", labels, shard=(32, 256, 512))
    assert (open_volume("a.zarr").read() == labels).all()
    assert sum(path.is_file() for path in (tmp_path / "a.zarr/0/c").rglob("*")) == 2


@pytest.mark.parametrize(
    "options",
    [
        DENSE,
        f"{DENSE} {BLOCKS} graph=g",
        f"{DENSE} decoder=components",
        f"{DENSE} decoder=mutex",
        LEARNED,
        f"{LEARNED} {BLOCKS}",
    ],
)
def test_a_wall_thinner_than_the_offsets_gets_no_id_and_nothing_merges_through_it(options, command):
    wall = np.zeros((1, 1, 28), np.uint8)
    wall[..., 12] = 7  # the voxels 48 to 51 of the input, which are two of the model's
    np.save("wall.npy", wall)
    line, sides = f"{command} {options} threshold=0.3 size=[3,60,100]", [48 - 5, 52 - 5]
    left, _, right = np.split(labels_of(line), sides, axis=2)
    assert np.intersect1d(left, right).size
    left, inside, right = np.split(labels_of(f"{line} exclude=wall.npy"), sides, axis=2)
    assert not inside.any()
    assert left.all()
    assert right.all()
    assert not np.intersect1d(left, right).size


def test_blocks_that_a_mask_skips_have_no_supervoxels(command, caplog):
    np.save("mask.npy", [[[1, 0, 0, 0]]])
    labels = labels_of(
        f"{command} {LEARNED} size=[6,60,100] engine.block=[6,32,32] mask=mask.npy graph=g"
    )
    assert labels[..., :31].all()
    assert not labels[..., 31:].any()
    assert_describes(open_graph("g"), labels)
    assert "marks no tissue" not in caplog.text


@pytest.mark.parametrize("model", [DENSE, LEARNED])
def test_a_region_without_tissue_gives_an_empty_graph(model, command, caplog):
    np.save("zeros.npy", [[[0]]])
    np.save("ones.npy", [[[1]]])
    for nothing in (f"mask=zeros.npy {BLOCKS}", "exclude=ones.npy"):
        assert not labels_of(f"{command} {model} size=[2,40,80] {nothing} graph=g").any()
        assert open_graph("g").header.supervoxels == 0
        assert not labels_of("agglomerate graph=g threshold=0.9").any()
    assert "zeros.npy marks no tissue" in caplog.text


def test_a_mended_image_is_read_anew_and_its_graph_gets_another_id():
    """All three runs share this process, as they would a worker of a lasting cluster."""
    image, size = cells((3, 64, 96)), VoxelSize(30, 6, 6)
    line = f"infer input=raw.h5 check=false {DENSE} {BLOCKS} graph=g"
    results = []
    for first_section in (image[0, ::-1], image[0], image[0]):
        write_volume("raw.h5", np.stack([first_section, *image[1:]]), size, overwrite=True)
        results.append((labels_of(line).tobytes(), open_graph("g").header.id))
    flawed, mended, again = results
    assert flawed[0] != mended[0]
    assert flawed[1] != mended[1]
    assert mended == again


def test_a_damaged_record_of_an_earlier_run_is_named(command, tmp_path):
    (tmp_path / "a.zarr.partial").mkdir()
    (tmp_path / "a.zarr.partial/run.json").write_text('{"format": ')
    assert "run.json" in refusal(f"{command} {DENSE} {BLOCKS} output=a.zarr")


class Killed(BaseException):
    pass


@pytest.mark.parametrize("every", [5, pytest.param(1, marks=pytest.mark.long)])
def test_a_run_that_is_stopped_again_and_again_gives_the_same_outputs(every, command, monkeypatch):
    """It stops just before a task would store its result, so all else that it wrote is there."""
    line = f"{command} {DENSE} size=[6,60,100] {BLOCKS} shard=true"
    expected = varied(labels_of(f"{line} graph=whole", "expected.zarr"))
    save, seen, stopped = Plan.save, [], set()

    def dying(plan, stage, number, arrays):
        if stage not in seen:
            seen.append(stage)
            if len(seen) % every == 0:
                stopped.add(stage)
                raise Killed
        save(plan, stage, number, arrays)

    monkeypatch.setattr(Plan, "save", dying)
    for _ in range(20):
        try:
            labels = labels_of(f"{line} graph=g")
            break
        except Killed:
            continue
    assert len(stopped) >= 12 // every
    assert (labels == expected).all()
    for table in ("nodes", "edges", "merges"):
        np.testing.assert_equal(open_graph("g").read(table), open_graph("whole").read(table))


def test_learned_merging_in_blocks_gives_about_the_labels_of_one_piece(shared):
    """On drawn cells the trees are undecided, and one merge more or less changes the score."""
    region = "start=[82,300,300] size=[8,192,192] voxel_size=[30,6,6] check=false"
    line = f"infer {LEARNED} input={shared}/snemi3d/train-input.tif {region}"
    whole = varied(labels_of(line))
    assert rand_error(labels_of(f"{line} {BLOCKS}"), whole) < 0.1
