from pathlib import Path
from tempfile import TemporaryDirectory
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rig import same_partition

from neuropil.decoding import decoders
from neuropil.decoding.affinities import NEAREST, Affinities
from neuropil.decoding.agglomeration import agglomerate, settle
from neuropil.decoding.region_graph import RegionGraph
from neuropil.inference.blockwise import joining, region_joining
from neuropil.inference.blockwise.gathering import Gathering
from neuropil.inference.blockwise.plan import Plan
from neuropil.inference.blockwise.tree import JoinTree
from neuropil.models.dense import DenseSettings
from neuropil.models.segmenter import Block
from neuropil.volumes import Box, VoxelSize
from neuropil.volumes.blocks import Grid

SHAPE = (6, 7, 8)
VOXELS = np.arange(1, np.prod(SHAPE) + 1).reshape(SHAPE)


def random_affinities(seed):
    values = np.random.default_rng(seed).random((3, *SHAPE), np.float32)
    return Affinities(values, NEAREST, VoxelSize(1, 1, 1))


class Unflushed(Plan):
    def save(self, stage, number, arrays):
        """These tests store thousands of results, which need not survive a power cut."""
        self.result(stage, number).parent.mkdir(parents=True, exist_ok=True)
        np.savez(self.result(stage, number), **arrays)


def in_blocks(affinities, block, threshold, folder, decoder="mean"):
    """With each voxel as a supervoxel, so that no face cuts one."""
    shape = affinities.values.shape[1:]
    grid, voxels = Grid(Box.of(shape), block), np.arange(1, np.prod(shape) + 1).reshape(shape)
    plan = Unflushed(folder, "", None, grid.box, grid, (1, 1, 1), "cpu", 32, 1, "")
    model = SimpleNamespace(
        settings=DenseSettings(decoder, threshold), affinities=lambda _: affinities
    )
    gathering = Gathering(plan, way := region_joining.ByRegionGraph(model))
    with mock.patch.object(decoders, "supervoxels", return_value=voxels):
        for number in range(len(grid)):
            plan.save("segment", number, way.segment(Block(voxels, grid.box), grid[number])[0])
    groups = [(k, n) for k, level in enumerate(gathering.tree.levels) for n in range(len(level))]
    for group in groups:
        gathering.join(*group)
    for level, number in groups[::-1]:
        plan.save(f"number{level}", number, gathering.number(level, number))
    labels = np.zeros(shape, np.uint64)
    for number in range(len(grid)):
        names = plan.load("number0", number)["segments"]
        labels[grid[number].slices] = names[plan.load("segment", number)["labels"] - 1]
    return labels


@given(st.tuples(*[st.integers(1, 9)] * 3))
def test_the_tree_joins_each_pair_of_neighbours_once_and_at_its_seam(counts):
    tree = JoinTree(counts)
    blocks = tree.levels[0]
    assert blocks.block == (1, 1, 1)
    assert len(tree.levels[-1]) == 1
    for axis, other in blocks.before(last := len(blocks) - 1):
        level = tree.meeting(last, NEAREST[axis])
        group = next(tree.levels[level].touching(blocks[last]))
        assert {last, other} <= set(tree.at_seam(level, group))
        assert [tree.parent(level - 1, half) for half in tree.children(level, group)] == [group] * 2


@given(st.integers(0, 999), st.tuples(*[st.integers(3, 8)] * 3), st.sampled_from([0.5, 0.6, 0.7]))
def test_any_blocks_agglomerate_exactly_as_the_whole_does(seed, block, threshold):
    affinities = random_affinities(seed)
    whole = agglomerate(RegionGraph.of(VOXELS, affinities)).cut(threshold)[VOXELS]
    assert len(np.unique(whole)) > 1
    with TemporaryDirectory() as folder:
        labels = in_blocks(affinities, block, threshold, Path(folder))
    assert np.unique(labels).tolist() == list(range(1, len(np.unique(whole)) + 1))
    assert same_partition(labels, whole)


@pytest.mark.parametrize("decoder", ["mean", "multicut"])
def test_what_a_long_object_holds_up_does_not_grow_with_its_length(decoder, tmp_path, monkeypatch):
    """A dendrite along x has a spine in every other section, which joins it more weakly."""
    values = np.full((3, 1, 2, 256), 0.1, np.float32)
    values[2, 0, 0], values[1, 0, 1, ::2] = np.linspace(0.9, 0.99, 256), 0.7
    affinities, sizes = Affinities(values, NEAREST, VoxelSize(1, 1, 1)), []
    decide = region_joining.ByRegionGraph.decide

    def counting(self, graph, unfinished):
        sizes.append(graph.nodes)
        return decide(self, graph, unfinished)

    monkeypatch.setattr(region_joining.ByRegionGraph, "decide", counting)
    monkeypatch.setattr(region_joining, "MOST_EXACT_EDGES", 0)
    labels = in_blocks(affinities, (1, 2, 8), 0.5, tmp_path, decoder)
    assert (labels == labels[0, 0, 0]).sum() == 256 + 128
    assert max(sizes) <= 4 * 16


def test_a_part_passes_on_only_what_its_unfinished_nodes_hold_up():
    graph = RegionGraph.of(VOXELS, random_affinities(0))
    clusters, rest = settle(graph, VOXELS[0, 0], 0.6)
    assert (np.bincount(clusters)[clusters[VOXELS[0, 0]]] == 1).all()
    assert 0 < len(rest.edges) < len(graph.edges) / 4


@pytest.mark.parametrize(("containment", "joined"), [(0.5, [1, 2, 3]), (0.8, [1, 2]), (1, [1])])
def test_a_match_joins_and_so_does_what_lies_far_enough_inside(containment, joined):
    before = np.repeat([1, 0], [160, 20]).reshape(1, 10, 18)
    after = np.repeat([1, 2, 3], [100, 30, 50]).reshape(1, 10, 18)
    way = joining.ByAgreement(SimpleNamespace(containment=containment), (1, 1, 1))
    edges = way.link({"stop0": before}, {"start0": after}, 0)["edges"]
    assert edges.tolist() == [[1, each] for each in joined]
