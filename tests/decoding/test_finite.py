"""NaN and infinity reach no decoder, and the message names their cause."""

import numpy as np
import pytest
import torch

from neuropil import api
from neuropil.decoding.affinities import NEAREST, Affinities
from neuropil.decoding.boundaries import BoundaryAffinities
from neuropil.decoding.decoders import Decoding
from neuropil.decoding.filling import grow_segments
from neuropil.decoding.finite import NotFinite
from neuropil.decoding.region_graph import BINS, RegionGraph
from neuropil.decoding.threshold_watershed import threshold_watershed
from neuropil.decoding.watershed import seeded_watershed
from neuropil.decoding.zlateski import basins, connected_components
from neuropil.errors import UserError
from neuropil.models.segmenter import Block
from neuropil.models.unet.module import AffinityUNet
from neuropil.volumes import Box, VoxelSize

SIZE = VoxelSize(30, 12, 12)
IDS = np.arange(1, 33, dtype=np.uint64).reshape(2, 4, 4)
DECODERS = {
    "affinities": lambda values: Affinities(values, NEAREST, SIZE),
    "boundaries": lambda values: BoundaryAffinities.of(values[0], SIZE),
    "across": lambda values: BoundaryAffinities.with_z_affinities(values[1], values[0], SIZE),
    "graph": lambda values: RegionGraph.of_pairs(34, IDS, IDS + 1, values[0]),
    "seeded": lambda values: seeded_watershed(values[0], 0.5),
    "threshold": lambda values: threshold_watershed(values[0], 0.5),
    "basins": lambda values: basins(values, 0.1, 0.9),
    "components": lambda values: connected_components(values, 0.5),
    "growing": lambda values: grow_segments(IDS, values[0], by_section=False),
}


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("name", DECODERS)
def test_a_decoder_refuses_one_value_that_is_not_finite(name, value):
    DECODERS[name](values := np.random.default_rng(0).random((3, *IDS.shape), np.float32))
    values[0, 1, 2, 2] = value
    with pytest.raises(NotFinite):
        DECODERS[name](values)


def test_an_edge_that_leads_out_of_the_volume_may_have_any_value():
    values = np.ones((3, *IDS.shape), np.float32)
    values[0, 0] = values[1, :, 0] = values[2, :, :, 0] = np.nan
    assert (Decoding(Affinities(values, NEAREST, SIZE)).labels("mean", 0.5) == 1).all()


def test_values_beyond_0_and_1_land_in_the_outermost_bins():
    values = np.array([[[-1e38, -0.5, 2, 1e38]]], np.float32)
    graph = RegionGraph.of_pairs(6, IDS[:1, :1], IDS[:1, :1] + 1, values)
    assert np.argwhere(graph.histogram).tolist() == [[0, 0], [1, 0], [2, BINS - 1], [3, BINS - 1]]


@pytest.mark.parametrize(
    ("weight", "grey", "precision", "cause"),
    [
        (np.nan, 1, 32, "weights hold NaN"),
        (np.inf, 1, 32, "diverged, to inf"),
        (1e30, 1, 32, "diverged, to 1e\\+30"),
        (1e3, 1, 16, "precision=32"),
        (1, 3e38, 32, "grey values"),
    ],
)
def test_the_cause_is_named(weight, grey, precision, cause):
    torch.manual_seed(0)
    model = AffinityUNet.create(SIZE, widths=(2, 2))
    model.precision = precision
    for each in model.parameters():
        if each.ndim > 1:
            each.data.copy_(each.sign() * weight)
    image = np.random.default_rng(0).uniform(-grey, grey, (2, 8, 8)).astype(np.float32)
    with pytest.raises(UserError, match=cause), model.predicting():
        model.segment_block(Block(image, Box.of(image.shape)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["snemi3d-3c", "snemi3d-cconvlstm", "snemi3d-ffn", "snemi3d-vd2d3d", "snemi3d-best"]
)
def test_each_family_notices_what_its_own_stage_gives(name, tissue):
    model = api.load(name)
    for key, values in model.state_dict().items():
        if values.is_floating_point() and values.ndim > 1 and not key.startswith("earlier."):
            values.fill_(np.inf)
    with pytest.raises(UserError, match="diverged"):
        model.segment(tissue[0][:3, :64, :64])
