"""A subclass's own methods are used or refused, in blocks and with a graph."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from inference.cells import cells, varied
from rig import refusal, run

from neuropil.artifacts.checkpoints import load_model, save_model
from neuropil.models.merging.module import LearnedMerging
from neuropil.models.unet.module import AffinityUNet
from neuropil.volumes import VoxelSize, open_volume, write_volume

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("without_dask")]

BLOCKS = "engine.block=[2,48,64]"


class WithoutTheTop:
    def segment_block(self, block):
        result = super().segment_block(block)
        result.labels[:, :4] = 0
        return result


class Dense(WithoutTheTop, AffinityUNet):
    pass


class Learned(WithoutTheTop, LearnedMerging):
    pass


class Outlined(AffinityUNet):
    def restore_labels(self, result, box):
        labels = super().restore_labels(result, box).copy()
        labels[:, :8] = 0
        return labels


class WithInterior(AffinityUNet):
    maps = (*AffinityUNet.maps, "interior")

    def segment_block(self, block):
        result = super().segment_block(block)
        return replace(result, maps={**result.maps, "interior": 1 - result.maps["boundaries"]})


class Whole(AffinityUNet):
    def segment(self, image, box=None, maps=()):
        return super().segment(image, box, maps)


def command(kind, weights="snemi3d-fast"):
    (model := load_model(weights)).__class__ = kind
    model.settings = replace(model.settings, tta=False, threshold=0.7)
    save_model(model, Path("own.ckpt"), {})
    return "infer checkpoint=own.ckpt trust=true input=raw.h5 output=a.zarr check=false"


@pytest.fixture(autouse=True)
def _image(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_volume("raw.h5", cells((2, 48, 128)), VoxelSize(30, 6, 6))


@pytest.mark.parametrize(
    ("kind", "weights"),
    [(Dense, "snemi3d-fast"), (Learned, "snemi3d-best"), (Outlined, "snemi3d-unet")],
)
def test_blocks_use_it(kind, weights):
    run(f"{command(kind, weights)} {BLOCKS}")
    labels = varied(open_volume("a.zarr").read())
    assert not labels[:, :6].any()
    assert labels[:, 10:].all()


@pytest.mark.parametrize(
    ("kind", "weights", "blocks"),
    [(Dense, "snemi3d-fast", ""), (Dense, "snemi3d-fast", BLOCKS), (Learned, "snemi3d-best", "")],
)
def test_a_graph_is_refused_if_it_would_give_other_segments(kind, weights, blocks):
    assert "its own segment_block" in refusal(f"{command(kind, weights)} {blocks} graph=g")
    run(f"{command(kind, weights)} {blocks}")


@pytest.mark.parametrize("blocks", ["", BLOCKS])
def test_a_map_that_it_adds_is_written_beside_the_graph(blocks):
    run(f"{command(WithInterior)} {blocks} graph=g interior=interior.zarr boundaries=map.zarr")
    interior, boundaries = (open_volume(f"{name}.zarr").read() for name in ("interior", "map"))
    assert boundaries.std() > 0.1
    np.testing.assert_allclose(interior + boundaries, 1, atol=1e-3)


@pytest.mark.parametrize("way", [BLOCKS, "graph=g"])
def test_a_method_that_cannot_be_used_is_refused(way):
    assert "Whole overrides segment," in refusal(f"{command(Whole)} {way}")
