import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from rig import TINY_PHANTOM, rand_error, run

from neuropil.artifacts.checkpoints import load_model, read_checkpoint
from neuropil.decoding.affinities import NEAREST
from neuropil.losses.affinity import affinity_targets
from neuropil.networks.tta import average_over_views
from neuropil.volumes import Box

pytestmark = pytest.mark.slow


def affinities(checkpoint, image, box=None, **settings):
    model = load_model(checkpoint)
    model.precision, model.settings = 32, replace(model.settings, **settings)
    return model.segment(image, box, ["affinities"]).maps["affinities"]


def test_training_improves_the_score_on_unseen_tissue(unet, tissue, tmp_path):
    image, truth = tissue
    run(f"train {TINY_PHANTOM}", run_dir=tmp_path)
    assert (
        rand_error(load_model(tmp_path / "checkpoints/best.ckpt").segment(image).labels, truth)
        > 0.5
    )
    assert rand_error(load_model(unet).segment(image).labels, truth) < 0.2


def test_tiles_show_no_seams(unet, tissue):
    whole, tiled = (affinities(unet, tissue[0], tile=tile) for tile in [None, (10, 72, 72)])
    assert 0 < np.abs(whole - tiled).max() < 0.05


def test_a_region_is_predicted_with_the_real_tissue_around_it(unet, tissue):
    box = Box((4, 34, 40), (8, 60, 61))
    whole = affinities(unet, tissue[0])[:, *box.slices]
    assert np.abs(affinities(unet, tissue[0], box) - whole).max() < 0.02
    assert np.abs(affinities(unet, tissue[0][box.slices]) - whole).max() > 0.2


@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 50, 33), (3, 5, 7)])
def test_volumes_smaller_than_a_patch_work(unet, tissue, shape):
    labels = load_model(unet).segment(tissue[0][Box.of(shape).slices]).labels
    assert (labels.shape, labels.dtype, labels.min()) == (shape, np.uint64, 1)


def test_averaging_views_leaves_perfect_affinities_perfect():
    labels = np.random.default_rng(0).integers(1, 3, (4, 6, 7))
    offsets = (*NEAREST, (0, -3, 0), (0, 0, -3), (-1, 2, 0))

    def perfect(view):
        return affinity_targets(view, view > 0, offsets)[0].astype(np.float32)

    assert np.array_equal(average_over_views(perfect, labels, offsets, True), perfect(labels))


def test_with_test_time_augmentation_a_transposed_image_gives_transposed_affinities(unet, tissue):
    image = tissue[0][:4, :32, :32]
    straight, turned = (affinities(unet, i, tta=True) for i in (image, image.transpose(0, 2, 1)))
    assert np.allclose(straight[1], turned[2].transpose(0, 2, 1), atol=1e-4)
    straight, turned = (affinities(unet, i, tta=False) for i in (image, image.transpose(0, 2, 1)))
    assert not np.allclose(straight[1], turned[2].transpose(0, 2, 1), atol=1e-2)


def test_cubic_voxels_are_pooled_along_z_too(tmp_path):
    run(f"train {TINY_PHANTOM} data.voxel_size=[8,8,8]", run_dir=tmp_path)
    assert load_model(tmp_path / "checkpoints/best.ckpt").network.multiple == (2, 2, 2)


@pytest.mark.parametrize("malis", ["plain", "constrained"])
def test_malis_alone_moves_the_nearest_affinities_and_no_others(malis, tmp_path):
    line = f"train {TINY_PHANTOM} model.recipe.weight_decay=0 model.recipe.malis_weight=1"
    run(f"{line} model.recipe.malis={malis}", run_dir=tmp_path)
    state = read_checkpoint(tmp_path / "checkpoints/last.ckpt")["optimizer_states"][0]["state"]
    head_bias = state[max(state)]["exp_avg"]
    assert (head_bias != 0).tolist() == [True] * 3 + [False] * 5


@pytest.mark.parametrize(("name", "voi"), [("unet", 0.647), ("fast", 0.5)])
def test_shipped_weights_keep_their_scores_on_a_corner_of_the_test_volume(
    name, voi, shared, tmp_path, capsys
):
    ac3, output = shared / "ac3/ac3_test.h5", tmp_path / "seg.h5"
    line = f"infer checkpoint=snemi3d-{name} precision=32 size=[30,256,256]"
    run(line, input=f"{ac3}:raw", output=output)
    run("evaluate", prediction=output, truth=f"{ac3}:labels")
    assert json.loads(capsys.readouterr().out)["voi"] == pytest.approx(voi, abs=0.03)


def test_folding_the_batch_norms_changes_no_output():
    network, image = load_model("snemi3d-fast").network, torch.randn(1, 1, 3, 16, 24)
    with torch.no_grad():
        assert torch.allclose(network.fused()(image), network(image), atol=1e-4)
