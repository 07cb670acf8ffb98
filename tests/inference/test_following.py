"""Seeds, block by block."""

import numpy as np
import pytest
from rig import refusal, run
from scipy import ndimage

from neuropil.datamodules.phantom import generate_tissue
from neuropil.inference.blockwise import tasks
from neuropil.models.cross_classification.module import CrossClassification
from neuropil.models.ffn.flood_filler import FloodFiller
from neuropil.models.seeds import given_points, given_seeds
from neuropil.models.segmenter import Segmentation
from neuropil.volumes import VoxelSize, open_volume, write_volume

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("without_dask")]


def tubes():
    """A U that leaves its first block and comes back to it, a bar, and a bar without a seed."""
    ids = np.zeros((12, 96, 192), np.uint8)
    ids[1:3, 8:16, 8:120] = ids[1:3, 32:40, 8:120] = ids[1:10, 8:40, 112:120] = 1
    ids[:, 60:70, 20:30], ids[8:, 80:90, 160:] = 2, 3
    return ids


def bright_objects(block):
    return ndimage.label(block.image[block.core.slices] > 1)[0].astype(np.uint64)


def from_points(model, block):
    objects, points = bright_objects(block), given_points(None, block, None) - block.core.start
    return Segmentation(objects * np.isin(objects, objects[*points.T]))


def from_a_section(model, block):
    settings, objects = model.settings, bright_objects(block)
    z, seeds = given_seeds(settings.seeds, settings.seed_section, block, len(objects), 2)
    names = np.zeros(int(objects.max()) + 1, np.uint64)
    np.maximum.at(names, objects[z], seeds)
    return Segmentation(names[objects] * (objects != 0))


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_volume("raw.h5", 100 + (tubes() != 0) * np.uint8(100), VoxelSize(30, 6, 6))
    blocks = "engine.block=[4,48,48] engine.overlap=[1,8,8]"
    return f"infer input=raw.h5 output=a.zarr padding=none check=false {blocks}"


def test_floods_go_from_block_to_block_and_visit_no_others(command, monkeypatch):
    """The network is replaced by a threshold, so that the right result is known."""
    monkeypatch.setattr(FloodFiller, "segment_block", from_points)
    visited, read = set(), tasks._read
    monkeypatch.setattr(tasks, "_read", lambda plan, n: visited.add(n) or read(plan, n))
    run(f"{command} checkpoint=snemi3d-ffn seeds=[[1,10,10],[11,64,24],[9,20,116]]")
    assert (open_volume("a.zarr").read() == tubes() * (tubes() < 3)).all()
    assert len(visited) == 8


def test_a_section_is_tracked_up_down_and_sideways_with_its_ids(command, monkeypatch):
    monkeypatch.setattr(CrossClassification, "segment_block", from_a_section)
    names = np.array([0, 2**40, 7, 0], np.uint64)
    np.save("seeds.npy", names[tubes()[5]])
    run(f"{command} checkpoint=snemi3d-3c seeds=seeds.npy seed_section=5")
    assert (open_volume("a.zarr").read() == names[tubes()]).all()


def test_changed_seeds_are_noticed_and_followed_anew(command, monkeypatch):
    monkeypatch.setattr(CrossClassification, "segment_block", from_a_section)
    line = f"{command} checkpoint=snemi3d-3c seeds=seeds.npy seed_section=5"
    np.save("seeds.npy", tubes()[5])
    with monkeypatch.context() as patch:
        patch.setattr(tasks, "write", lambda *_, **__: 1 / 0)
        assert "division" in refusal(line)
    np.save("seeds.npy", (names := np.array([0, 0, 9, 0]))[tubes()[5]])
    assert "seeds have changed" in refusal(line)
    run(line, overwrite=True)
    assert (open_volume("a.zarr").read() == names[tubes()]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [("seeds=[[12,0,0]]", "outside the region"), ("seeds=[[1,9,9]] fill=true", "fill=false")],
)
def test_what_cannot_be_followed_is_refused(options, message, command, tmp_path):
    assert message in refusal(f"{command} checkpoint=snemi3d-ffn {options}")
    assert not (tmp_path / "a.zarr.partial").exists()


@pytest.mark.long
@pytest.mark.parametrize(
    "model",
    [
        "model=hypergraph",
        "checkpoint=snemi3d-3c",
        "checkpoint=snemi3d-cconvlstm mode=follow new_objects=false",
    ],
)
def test_real_models_follow_a_section_about_as_they_do_in_memory(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    image, truth = generate_tissue((4, 96, 96), size := VoxelSize(30, 6, 6), 1)
    write_volume("raw.h5", image, size)
    np.save("seeds.npy", truth[0] * (truth[0] % 3 == 0))
    line = f"infer {model} input=raw.h5 seeds=seeds.npy check=false"
    run(line, output="whole.h5")
    run(f"{line} engine.block=[2,96,96] engine.overlap=[1,8,8]", output="blocks.zarr")
    whole, blocks = (open_volume(name).read()[2:] for name in ("whole.h5", "blocks.zarr"))
    assert len(np.unique(whole)) > 3
    assert (whole == blocks)[(whole != 0) | (blocks != 0)].mean() > 0.7
