"""Nothing passes through padding, however thin it is and however long an offset."""

from typing import get_args

import numpy as np
import pytest
from scipy import ndimage

from neuropil import api
from neuropil.decoding.affinities import NEAREST, Affinities
from neuropil.decoding.decoders import Decoder, Decoding
from neuropil.decoding.exclusion import blocked_edges, split_at_padding
from neuropil.decoding.filling import finer_outlines
from neuropil.decoding.outlines import centres, weighted_outlines
from neuropil.volumes import Box, Volume, VoxelSize
from neuropil.volumes.geometry import paired_slices

OFFSETS = (*NEAREST, (-2, 0, 0), (0, -9, 0), (0, 0, -9), (0, -4, 4), (-1, -3, -3))


def walls(shape):
    """Each leaves no way around, for voxels that are linked by their faces."""
    z, y, x = np.indices(shape)
    return {
        "x": x == shape[2] // 2 + 1,
        "z": z == shape[0] // 2,
        "diagonal": x == y + 3,
        "antidiagonal": x + y + z == shape[2],
        "pocket": np.maximum(abs(x - 9), abs(y - 9)) == 2,
    }


def ids_on_both_sides(labels, wall):
    sides, count = ndimage.label(~wall)
    assert count > 1
    pairs = np.unique(labels[~wall].astype(np.int64) * (count + 1) + sides[~wall]) // (count + 1)
    return {int(each) for each in pairs[1:][np.diff(pairs) == 0]} - {0}


def test_an_edge_that_is_not_blocked_has_a_way_through_tissue():
    rng = np.random.default_rng(0)
    for _ in range(40):
        padding, offset = rng.random((5, 9, 9)) < 0.55, tuple(rng.integers(-3, 4, 3).tolist())
        sides, (here, there) = ndimage.label(~padding)[0], paired_slices(offset)
        free = ~blocked_edges(padding, offset)[here]
        assert (sides[here][free] == sides[there][free]).all()
        assert sides[here][free].all()


def test_only_the_edges_that_meet_a_wall_are_blocked():
    padding = np.zeros((1, 3, 20), bool)
    padding[0, 1, 8] = True
    assert np.argwhere(blocked_edges(padding, (0, 0, -4)))[:, 1:].tolist() == [
        [1, x] for x in range(8, 13)
    ]


@pytest.mark.parametrize("size", [(30, 10, 10), (10, 10, 10)])
@pytest.mark.parametrize("decoder", get_args(Decoder))
def test_no_decoder_passes_a_wall_of_one_voxel(decoder, size):
    values = np.random.default_rng(0).uniform(0.9, 1, (len(OFFSETS), 5, 24, 24)).astype(np.float32)
    values[..., 8:11, 8:11] = 0.05  # the pocket has no seed of its own
    affinities = Affinities(values, OFFSETS, VoxelSize(*size))
    for wall in walls(values.shape[1:]).values():
        assert ids_on_both_sides(Decoding(affinities).labels(decoder, 0.01), wall)
        for seeding in ("distance", "threshold"):
            decoding = Decoding(affinities.without(wall), seeding=seeding)
            for threshold in (0.005, 0.5):
                labels = decoding.labels(decoder, threshold)
                assert not ids_on_both_sides(labels, wall)
                assert labels[~wall].all()


def test_the_mutex_watershed_goes_around_a_small_obstacle():
    obstacle = np.zeros((1, 40, 40), bool)
    obstacle[0, 14:26, 20] = True
    affinities = Affinities(np.ones((8, 1, 40, 40), np.float32), OFFSETS, VoxelSize(30, 10, 10))
    assert len(set(Decoding(affinities.without(obstacle)).labels("mutex", 0.5)[~obstacle])) == 1


def test_parts_that_are_cut_off_get_new_ids_or_none_if_the_object_has_a_seed():
    labels = np.array([[[7, 7, 7, 7, 7, 7, 3, 0, 3], [0] * 9]], np.uint64)
    padding, seeds = np.zeros((2, *labels.shape), bool)
    padding[0, 0, 2] = seeds[0, 0, 0] = (
        True  # there is a way around, which the object does not take
    )
    assert split_at_padding(labels, padding)[0, 0].tolist() == [8, 8, 0, 7, 7, 7, 3, 0, 3]
    found = split_at_padding(labels, padding, seeds=seeds)
    assert found[0, 0].tolist() == [7, 7, 0, 0, 0, 0, 3, 0, 3]
    assert np.array_equal(split_at_padding(labels, padding, may_have_gaps=True), labels * ~padding)


@pytest.mark.parametrize("factor", [2, 4])
def test_finer_outlines_stay_on_their_side(factor):
    rng, shape = np.random.default_rng(0), (1, 24 * factor, 24 * factor)
    for name, wall in walls(shape).items():
        if name in ("z", "pocket"):
            continue
        coarse = wall.reshape(1, 24, factor, 24, factor).any(axis=(2, 4))
        labels = ndimage.label(~coarse)[0].astype(np.uint64)
        ridges = np.maximum(rng.random(coarse.shape, np.float32), coarse)
        places = centres(Box.of(shape), np.array([1, factor, factor]), (0, 0, 0))
        for fine in (
            weighted_outlines(labels, ridges, *places, walled=True),
            finer_outlines(labels, ridges, factor, walled=True),
        ):
            assert not ids_on_both_sides(fine, wall)
            assert np.array_equal(fine != 0, ~coarse.repeat(factor, 1).repeat(factor, 2))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("general", {}),
        ("snemi3d-best", {}),
        ("snemi3d-3c", {}),
        ("snemi3d-3c", {"mode": "stream"}),
        ("snemi3d-ffn", {}),
    ],
)
def test_no_shipped_model_passes_a_thin_wall(name, options, tissue):
    image = Volume(
        tissue[0][:5, :48, :48].repeat(2, 1).repeat(2, 2), voxel_size=VoxelSize(30, 6, 6)
    )
    model, found = api.load(name), walls(image.shape)
    wall = found["x"] | found["z"] | found["diagonal"]
    assert ids_on_both_sides(api.segment(model, image, check=False, **options), wall)
    labels = api.segment(model, image, exclude=wall, check=False, **options)
    assert not ids_on_both_sides(labels, wall)
    assert not labels[wall].any()
    assert (labels[~wall] != 0).mean() > 0.9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("snemi3d-ffn", {}),
        ("snemi3d-3c", {}),
        ("snemi3d-cconvlstm", {"mode": "follow", "new_objects": False}),
    ],
)
def test_a_users_seed_is_followed_up_to_a_wall(name, options, tissue, tmp_path):
    greys, truth = (each[:5, :48, :48].repeat(2, 1).repeat(2, 2) for each in tissue)
    image, wall = Volume(greys, voxel_size=VoxelSize(30, 6, 6)), walls(greys.shape)["z"]
    largest = truth == np.bincount(truth[truth != 0].astype(int)).argmax()
    np.save(seeds := tmp_path / "seeds.npy", largest[:1] * np.uint32(77))
    deepest = np.unravel_index(ndimage.distance_transform_edt(largest[0]).argmax(), (96, 96))
    options = options | {"seeds": [[0, *map(int, deepest)]] if "ffn" in name else str(seeds)}
    model = api.load(name)
    assert api.segment(model, image, check=False, **options)[3:].any()
    labels = api.segment(model, image, exclude=wall, check=False, **options)
    assert labels[0, *deepest] == (1 if "ffn" in name else 77)
    assert labels[1].any()
    assert not labels[2:].any()
