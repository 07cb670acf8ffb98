from pathlib import Path
from tempfile import TemporaryDirectory
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rig import same_partition

from neuropil.decoding.affinities import NEAREST, Affinities
from neuropil.decoding.agglomeration import agglomerate, settle
from neuropil.decoding.region_graph import RegionGraph
from neuropil.inference.blockwise import joining, tasks
from neuropil.inference.blockwise.gathering import Gathering
from neuropil.inference.blockwise.plan import Grid, Plan
from neuropil.models.dense import DenseSettings
from neuropil.models.segmenter import Block
from neuropil.volumes import Box, VoxelSize

SHAPE = (6, 7, 8)
VOXELS = np.arange(1, np.prod(SHAPE) + 1).reshape(SHAPE)


def random_affinities(seed):
    values = np.random.default_rng(seed).random((3, *SHAPE), np.float32)
    return Affinities(values, NEAREST, VoxelSize(1, 1, 1))


def in_blocks(affinities, block, threshold, folder):
    """With each voxel as a supervoxel, so that no face cuts one."""
    grid = Grid(Box.of(SHAPE), block)
    plan = Plan(folder, "", None, grid.box, grid, (1, 1, 1), "cpu", 32, 1, False, "")
    settings = DenseSettings("mean", threshold)
    way = joining.ByRegionGraph(SimpleNamespace(settings=settings, affinities=lambda _: affinities))
    with (
        mock.patch.object(joining, "supervoxels", return_value=VOXELS),
        mock.patch.multiple(tasks, _model=lambda _: None, joining_for=lambda *_: way),
    ):
        for number in range(len(grid)):
            tasks._save(plan, "segment", number, way.segment(Block(VOXELS, grid.box), grid[number]))
            tasks.link(plan, number)
    gathering, labels = Gathering(plan, way), np.zeros(SHAPE, np.uint64)
    ids = gathering.ids()
    for number, offset in enumerate(gathering.offsets[:-1]):
        labels[grid[number].slices] = ids[plan.load("segment", number)["labels"] + offset]
    return labels


@given(st.integers(0, 999), st.tuples(*[st.integers(3, 8)] * 3), st.sampled_from([0.4, 0.5, 0.7]))
def test_any_blocks_agglomerate_exactly_as_the_whole_does(seed, block, threshold):
    affinities = random_affinities(seed)
    whole = agglomerate(RegionGraph.of(VOXELS, affinities)).cut(threshold)[VOXELS]
    with TemporaryDirectory() as folder:
        labels = in_blocks(affinities, block, threshold, Path(folder))
    assert labels.all()
    assert same_partition(labels, whole)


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
