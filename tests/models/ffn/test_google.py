import shutil

import numpy as np
import pytest
import torch
from rig import refusal, run
from scipy import ndimage
from scipy.special import logit

from neuropil.artifacts.checkpoints import load_model
from neuropil.errors import UserError
from neuropil.models.ffn.flood import Flood
from neuropil.models.ffn.google.request import read_request
from neuropil.models.ffn.int8 import Int8Stack, has_int8, recording_ranges
from neuropil.volumes import Box, open_volume

pytestmark = pytest.mark.slow

CENTRES = [(16, 18, 109), (71, 34, 95), (126, 39, 88), (178, 41, 46)]
REQUEST = """\ufeff# for SNEMI3D\r
image { hdf5: "a#b.h5:raw" }\r
image_mean: 131 image_stddev: 62.0
model_name: 'convstack_3d.ConvStack3DFFNModel'
model_args: "{\\"depth\\": 9, \\"fov_size\\": [33, 33, 17], "
            "\\"deltas\\": [8, 8, 4]}"
inference_options: {
  pad_value: 0.5  # as advised
  move_threshold: 0.6;
  min_boundary_dist { x: 2 y: 3 z: 1}
  min_segment_size: 500
  disco_seed_threshold: -1
}
"""


@pytest.fixture(scope="module")
def fib25(shared, tmp_path_factory):
    path = tmp_path_factory.mktemp("google") / "ffn.ckpt"
    run("import-ffn", checkpoint=shared / "ffn/fib25/model.ckpt-27465036", output=path)
    return path


@pytest.fixture(scope="module")
def source(shared):
    return shared / "fibsem/training_sample2/grayscale_maps.h5"


@pytest.fixture(scope="module")
def image(source):
    return (open_volume(source).read().astype(np.float32) - 128) / 33


def first_step(network, field):
    mask = torch.full((1, 33, 33, 33), logit(0.05))
    mask[0, 16, 16, 16] = logit(0.95)
    with torch.no_grad():
        return network(torch.tensor(field, dtype=torch.float32)[None], mask)[0]


def fields(image):
    return [image[tuple(slice(c - 16, c + 17) for c in centre)] for centre in CENTRES]


def test_one_step_gives_the_reference_logits(fib25, image):
    network, grey = load_model(fib25).network, np.full((33, 33, 33), 160)
    grey[:, :, 22:24] = grey[:, 6:8] = 60
    logits = first_step(network, (grey - 128) / 33)
    found = [
        logits[16, 16, 16],
        logits[16, 16, 8],
        logits[16, 2, 16],
        logits[0, 0, 0],
        logits.mean(),
    ]
    assert found == pytest.approx([5.975, 3.378, 2.972, 2.982, 2.634], abs=2e-3)
    found = [first_step(network, field)[16, 16, 16] for field in fields(image)]
    assert found == pytest.approx([5.495, 5.237, 5.861, 5.565], abs=2e-3)


def test_seeds_are_googles(fib25, source):
    model, volume = load_model(fib25), open_volume(source)
    model.precision = 32
    _, seeds = model.flood_context(model.read_block(volume, volume.box))
    assert (len(seeds), seeds[:3]) == (12_464, [(16, 18, 109), (16, 19, 228), (16, 22, 140)])


@pytest.mark.long
def test_objects_of_the_corner_grow_as_googles_do(fib25, shared, source):
    """Each among Google's earlier ones. benchmarks/ffn_speed.py floods the whole corner."""
    theirs = open_volume(f"{shared}/ffn/fib25/corner-96.npz:segmentation").read()
    model = load_model(fib25)
    model.precision = 32
    with model.predicting():
        context, seeds = model.flood_context(
            model.read_block(open_volume(source), Box.of(theirs.shape))
        )
        for label in (3, 4, 8, 9, 10, 11):
            free = (theirs == 0) | (theirs >= label)
            clear = ndimage.minimum_filter(free, 3) & (theirs == label)
            for seed in filter(clear.__getitem__, seeds):
                flood = Flood(context, seed, free.__getitem__)
                while flood.next_position():
                    context.advance([flood])
                if flood.holds_seed:
                    break
            ours = (flood.canvas.read(context.core) >= logit(0.6)) & free
            assert (ours != (theirs == label)).sum() <= 0.002 * ours.sum()


@pytest.mark.skipif(not has_int8(), reason="needs a processor with VNNI")
def test_int8_keeps_the_mask_of_tissue_that_it_was_not_calibrated_on(fib25, image):
    network, (*seen, unseen) = load_model(fib25).network, fields(image)
    with recording_ranges(network) as ranges:
        for field in seen:
            first_step(network, field)
    exact, rounded = (first_step(each, unseen) for each in (network, Int8Stack(network, ranges)))
    assert 0 < (exact - rounded).abs().mean() < 0.05
    assert ((exact > 0) == (rounded > 0)).float().mean() > 0.998


def test_another_depth_imports_with_its_request_and_options_win(shared, tmp_path):
    (tmp_path / "a.pbtxt").write_text(REQUEST)
    line = f"import-ffn pbtxt={tmp_path}/a.pbtxt std=60 voxel_size=[30,6,6] pad=true"
    run(line, checkpoint=shared / "ffn/snemi3d", output=tmp_path / "a.ckpt")
    model = load_model(tmp_path / "a.ckpt")
    assert (model.architecture.depth, model.view.size, model.view.deltas) == (
        9,
        (17, 33, 33),
        (4, 8, 8),
    )
    assert (model.preprocessing.mean, model.preprocessing.std, model.pad_value) == (131, 60, 0.5)
    assert (model.settings.min_voxels, model.settings.pad) == (500, True)


def test_fine_tuning_keeps_the_imported_normalisation(shared, tmp_path):
    line = "import-ffn fov=[5,9,9] deltas=[1,2,2] mean=131 std=62"
    run(
        line, checkpoint=shared / "ffn/snemi3d/model.ckpt-7000000.index", output=tmp_path / "a.ckpt"
    )
    line = "train model=ffn logger=csv data.shape=[5,16,16] trainer.max_steps=1"
    run(line, init=tmp_path / "a.ckpt", run_dir=tmp_path / "run")
    assert load_model(tmp_path / "run/checkpoints/best.ckpt").preprocessing.mean == 131


@pytest.mark.parametrize("cut", [False, True])
@pytest.mark.parametrize("suffix", ["index", "data-00000-of-00001"])
def test_a_damaged_checkpoint_is_refused(shared, suffix, cut, tmp_path):
    for path in (shared / "ffn/snemi3d").glob("model*"):
        shutil.copyfile(path, tmp_path / path.name)
    data = (path := tmp_path / f"model.ckpt-7000000.{suffix}").read_bytes()
    path.write_bytes(data[:900] if cut else data[:900] + bytes([data[900] ^ 1]) + data[901:])
    assert "Copy all its files" in refusal(
        "import-ffn", checkpoint=tmp_path, output=tmp_path / "a.ckpt"
    )
    assert not (tmp_path / "a.ckpt").exists()


def test_a_request_is_read_in_our_names_and_axis_order(tmp_path):
    (tmp_path / "a.pbtxt").write_text(REQUEST)
    assert read_request(tmp_path / "a.pbtxt") == {
        **{"mean": 131, "std": 62, "fov": [17, 33, 33], "deltas": [4, 8, 8], "pad_value": 0.5},
        **{"move_threshold": 0.6, "min_voxels": 500, "seed_clearance": [1, 3, 2]},
        **{"split_bias": False, "split_bias_share": 0},
    }


def test_what_a_request_asks_in_vain_is_pointed_out(tmp_path, caplog):
    (tmp_path / "a.pbtxt").write_text(
        REQUEST + 'seed_policy: "PolicyGrid3d" masks { invert: true }'
    )
    read_request(tmp_path / "a.pbtxt")
    assert "sets masks and seed_policy" in caplog.text


@pytest.mark.parametrize(
    "text", ["", "image_mean: grey", "inference_options { pad_value: 0.5", "{}"]
)
def test_a_broken_request_is_refused(text, tmp_path):
    (tmp_path / "a.pbtxt").write_text(text)
    with pytest.raises(UserError, match="inference request"):
        read_request(tmp_path / "a.pbtxt")
