"""The defaults with the shipped U-Net's cues, on a crop of SNEMI3D's validation sections."""

from dataclasses import replace

import numpy as np
import pytest

from neuropil import api
from neuropil.models.hypergraph.corrections import corrected, tempered
from neuropil.models.hypergraph.guidance import SeedGain
from neuropil.models.hypergraph.module import HypergraphTracer
from neuropil.models.hypergraph.tracing import Tracer
from neuropil.volumes import Box, open_volume

pytestmark = pytest.mark.slow
BOX = Box.of((16, 448, 448), (84, 288, 288))


@pytest.fixture(scope="module")
def scene(shared):
    """The model, with its cues remembered, the block, and the truth at the model's scale."""
    image, truth = (open_volume(f"{shared}/snemi3d/train-{n}.tif") for n in ("input", "labels"))
    model = HypergraphTracer.create((30, 6, 6), earlier=api.load("snemi3d-unet", device="cpu"))
    model.precision = 32
    with model.predicting(), model.earlier.remembering({}):
        block = model.read_block(image, BOX)
        model.earlier.affinities(block)
        yield model, block, model.preprocessing.shrink(truth.read(BOX)).astype(np.int64)


def mean_f(traced, truth):
    scores = [
        2 * np.sum((found == n) & (true == n)) / (np.sum(found[true > 0] == n) + np.sum(true == n))
        for found, true in zip(traced[1:], truth[1:], strict=True)
        for n in np.intersect1d(truth[0], true[true > 0])
    ]
    return np.mean(scores)


def test_the_hyperedges_trace_better_than_pairs_or_appearance(scene):
    model, block, truth = scene
    tracer = model.tracer(block)

    def score(**changes):
        other = Tracer(tracer.image, tracer.cues, replace(tracer.settings, **changes))
        return mean_f(other.trace({0: truth[0]})[0], truth)

    best = score()
    assert best > 0.83
    assert best > score(variant="bigraph3d")
    assert best > score(weights="appearance") + 0.1


def test_suggested_seeds_gain_twice_as_much_as_random_ones(scene):
    model, block, truth = scene
    tracer, seeds = model.tracer(block), {0: truth[0]}
    nodes, known = tracer.superpixels, tracer.node_seeds(seeds)
    answers = nodes.shares(truth, truth.max() + 1).argmax(axis=1)
    answers *= np.isin(answers, truth[0])
    before = mean_f(tracer.trace(seeds)[0], truth)

    def gain(points):
        more = corrected(seeds, nodes, points, answers[nodes.ids[*points.T]])
        labels, _ = tracer.label_nodes(tempered(tracer, seeds, more))
        return mean_f(tracer.paint(labels, more), truth) - before

    suggested = SeedGain.of(tracer, *tracer.label_nodes(known), known.sum(axis=1) > 0)
    at_random = np.random.default_rng(0).integers((1, 0, 0), truth.shape, (4, 10, 3))
    assert gain(suggested.points(nodes, 10)) > max(0.005, 2 * np.mean([*map(gain, at_random)]))


def test_from_the_image_alone_later_branches_join(scene, monkeypatch):
    model, block, truth = scene
    joined = api.score(model.segment_block(block).labels, truth)
    monkeypatch.setattr(model, "settings", replace(model.settings, join=None))
    apart = api.score(model.segment_block(block).labels, truth)
    assert joined["voi"] < 0.6
    assert joined["voi_split"] < 0.5 * apart["voi_split"]
