"""The three modes, with a classifier that is shown the true labels in place of the image."""

import numpy as np
import pytest
from rig import same_partition

from neuropil.models.cross_classification.examples import transfer_targets
from neuropil.models.cross_classification.linking import Links
from neuropil.models.cross_classification.settings import CrossSettings
from neuropil.models.cross_classification.streaming import Extension, track
from neuropil.models.cross_classification.transfer import CrossClassifier

DEPTH, WINDOW = 7, 2


def oracle(sections, colourings, sides):
    truth = sections[:, 0].astype(int)
    others = np.stack([truth[WINDOW + 1 :], truth[:WINDOW][::-1]])[:sides]
    palettes = np.zeros((len(colourings), truth.max() + 1), int)
    for palette, colours in zip(palettes, colourings, strict=True):
        np.maximum.at(palette, truth[WINDOW], colours)
    palettes[:, 0] = 0
    return np.moveaxis(np.eye(5, dtype=np.float32)[palettes[:, others]], -1, 1)


def transfer(**settings):
    return CrossClassifier(oracle, 4, CrossSettings(**settings))


@pytest.fixture
def truth():
    """40 squares that sway by their own width, so that overlap would link them wrongly."""
    section = np.arange(1, 41).reshape(5, 8).repeat(6, axis=0).repeat(6, axis=1)
    return np.stack([np.pad(section, [(0, 0), (z % 2 * 6, 6 - z % 2 * 6)]) for z in range(DEPTH)])


def padded(truth):
    return np.pad(truth, [(WINDOW, WINDOW), (0, 0), (0, 0)])[:, None].repeat(2, axis=1)


def profiles(truth):
    numbered = (truth + 100 * np.arange(len(truth))[:, None, None]) * (truth != 0)
    return np.unique(numbered, return_inverse=True)[1]


@pytest.mark.parametrize(
    "settings", [{}, {"decoding": "argmax"}, {"distance": 3}, {"tile": 16}, {"reach": None}]
)
def test_all_ids_are_carried_at_once_however_large(truth, settings):
    ids = (truth.astype(np.uint64) + np.uint64(2**64 - 50)) * (truth != 0)
    moved = transfer(**settings)(padded(truth)[3:8], ids[3], 2)
    assert np.array_equal(moved, ids[[[4, 5], [2, 1]]])


@pytest.mark.parametrize("linkage", ["mean", "single"])
def test_agglomeration_finds_the_objects_across_a_lost_section(truth, linkage):
    truth[3] = 0
    seeds = profiles(truth)
    links = Links.of(padded(truth), seeds, seeds, transfer())
    assert same_partition(links.labels(linkage, 0.1, 0), truth)


def test_an_orphan_joins_along_its_best_link_however_weak(truth):
    seeds = profiles(truth)
    links = Links.of(padded(truth), seeds, seeds, transfer())
    assert same_partition(links.labels("mean", 1.0, 0), seeds)
    joined = links.labels("mean", 1.0, 37)
    assert np.bincount(joined.ravel().astype(int)).min() >= 72
    assert same_partition(joined, joined * 100 + truth.astype(np.uint64))


@pytest.mark.parametrize("slab", [1, 3, DEPTH])
def test_streaming_keeps_ids_between_slabs_and_starts_new_objects(truth, slab):
    truth[:3][truth[:3] == 9] = 0
    extension, sections, seeds, found = Extension(transfer()), padded(truth), profiles(truth), []
    for z in range(0, DEPTH, slab):
        part, around = seeds[z : z + slab], sections[z : z + slab + 2 * WINDOW]
        found.extend(extension.slab(around, part, part, np.zeros_like(part)))
    assert same_partition(np.stack(found)[truth != 0], truth[truth != 0])


def test_tracking_follows_only_the_given_objects_also_past_a_gap(truth):
    truth[3][truth[3] == 12] = 0
    wanted = truth * np.isin(truth, [12, 30])
    windows = (padded(truth)[z : z + 5] for z in range(DEPTH - 1))
    assert np.array_equal(list(track(windows, wanted[0], transfer())), wanted[1:])


def test_a_split_object_is_carried_from_its_nearest_seed():
    seeds, source = np.array([[1, 1, 0, 0, 2, 2, 3]]), np.array([[5, 5, 5, 5, 5, 5, 6]])
    targets = np.array([[[5, 6, 5, 5, 7, 5, 0]]])
    assert transfer_targets(seeds, source, targets).tolist() == [[[1, 3, 1, 2, 0, 2, 0]]]
