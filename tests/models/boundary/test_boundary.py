import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import tifffile
import torch
from rig import rand_error, refusal, run
from scipy import ndimage

from neuropil.artifacts.checkpoints import load_model, read_checkpoint
from neuropil.artifacts.fine_tuning import build_on
from neuropil.artifacts.run_folder import read_metrics
from neuropil.datamodules.preprocessing import Preprocessing
from neuropil.datamodules.public import SNEMI3D
from neuropil.datamodules.stacks import Patch
from neuropil.models.boundary.examples import output_patch, thin_borders
from neuropil.models.boundary.module import (
    BoundaryArchitecture,
    BoundaryNet,
    BoundaryRecipe,
    BoundarySettings,
)
from neuropil.volumes import Box, VoxelSize, open_volume

pytestmark = pytest.mark.slow

TINY = "data.shape=[5,32,32] data.stacks=1 logger=csv trainer.max_steps=2 trainer.precision=32"
TINY += " model.recipe.patch=[1,8,8] model.recipe.batch_size=1"
STAGED = f"train model=vd2d3d {TINY} model.earlier.recipe.patch=[1,8,8]"


def best(folder):
    return folder / "checkpoints/best.ckpt"


def weights(folder, prefix="network."):
    stored = read_checkpoint(best(folder))["state_dict"]
    return {k.removeprefix(prefix): v for k, v in stored.items() if k.startswith(prefix)}


def same(a, b):
    return a.keys() == b.keys() and all(torch.equal(a[name], b[name]) for name in a)


def boundaries(checkpoint, image, box=None, **settings):
    model = load_model(checkpoint)
    model.precision, model.settings = 32, replace(model.settings, **settings)
    return model.segment(image, box, ["boundaries"]).maps["boundaries"]


@pytest.fixture(scope="module")
def staged(tmp_path_factory):
    """Both stages, from one command. The second hardly moves from its first weights."""
    folder = tmp_path_factory.mktemp("vd2d3d")
    run(f"{STAGED} model.recipe.learning_rate=1e-7 earlier_steps=3", run_dir=folder)
    return folder


def test_one_command_trains_both_stages_into_one_checkpoint(staged):
    first, second = weights(staged / "earlier"), weights(staged)
    assert same(weights(staged, "earlier.network."), first)
    assert [read_checkpoint(best(f))["global_step"] for f in (staged / "earlier", staged)] == [3, 2]
    alike = {
        name.split(".")[-2]
        for name in first
        if name in second
        and first[name].shape == second[name].shape
        and torch.allclose(first[name], second[name], atol=1e-5)
    }
    assert alike == {"conv1a", "conv1b", "conv1c", "conv2a", "conv2b", "conv3a", "conv3b"}


def test_the_report_shows_the_line_search_and_the_features_of_both_stages(staged):
    page = (staged / "report.html").read_text()
    assert all(text in page for text in ("VD2D conv2a", "VD2D3D conv3b", "Rand precision"))


def test_inference_runs_both_stages(staged, tissue, tmp_path):
    image, checkpoint = tissue[0][:2, :24, :24], read_checkpoint(best(staged))
    checkpoint["state_dict"]["earlier.network.output.bias"][0] += 5
    torch.save(checkpoint, tmp_path / "changed.ckpt")
    change = boundaries(best(staged), image) - boundaries(tmp_path / "changed.ckpt", image)
    assert np.abs(change).max() > 0.01


def test_tiles_and_regions_give_the_map_of_the_whole(staged, tissue):
    image, box = tissue[0][:4, :40, :30], Box((1, 7, 0), (3, 28, 19))
    whole = boundaries(best(staged), image)
    assert not np.allclose(whole[..., 1:], whole[..., :-1], atol=1e-3)  # so a shift would show
    assert np.allclose(boundaries(best(staged), image, tile=(2, 20, 30)), whole, atol=1e-4)
    assert np.allclose(boundaries(best(staged), image, box), whole[box.slices], atol=1e-4)


def test_smoothing_blurs_the_map_of_a_region_as_that_of_the_whole(staged, tissue):
    checkpoint, image, box = best(staged / "earlier"), tissue[0][:1], Box((0, 0, 70), (1, 20, 90))
    sharp = boundaries(checkpoint, image)
    expected = ndimage.gaussian_filter(sharp, 1, radius=3, axes=(1, 2))
    assert not np.allclose(sharp[box.slices], expected[box.slices], atol=1e-3)
    assert np.allclose(
        boundaries(checkpoint, image, box, smoothing=1), expected[box.slices], atol=1e-4
    )


@pytest.mark.long
def test_a_further_stage_builds_on_a_given_one_and_can_learn_affinities_by_malis(
    staged, tissue, tmp_path
):
    line = f"{STAGED} model.architecture.output=affinities model.recipe.malis=constrained"
    line += " model.recipe.stride=1 model.recipe.patch=[2,8,8]"
    run(line, earlier=best(staged), run_dir=tmp_path)
    assert not (tmp_path / "earlier").exists()
    assert same(weights(tmp_path, "earlier.network."), weights(staged))
    assert same(weights(tmp_path, "earlier.earlier.network."), weights(staged / "earlier"))
    result = load_model(best(tmp_path)).segment(tissue[0][:2, :9, :8], maps=["affinities"])
    assert result.maps["affinities"].shape == (3, 2, 9, 8)


def test_averaged_views_leave_no_seam_in_affinities(tissue):
    architecture = BoundaryArchitecture("vd2d3d", "affinities")
    settings = BoundarySettings(tta=True, tile=(1, 2, 4))
    preprocessing = Preprocessing(VoxelSize(30, 6, 6))
    model = BoundaryNet(preprocessing, architecture, BoundaryRecipe(), settings)
    model._logits = lambda x: torch.zeros(1, 3, *np.subtract(x.shape[2:], (4, 84, 84)))
    result = model.segment(tissue[0], Box((1, 1, 1), (3, 5, 9)), ["affinities"])
    assert np.allclose(result.maps["affinities"], 0.5)


def test_a_stage_for_other_voxels_is_pointed_out_and_acts_as_it_will_when_loaded(staged, caplog):
    model, other = load_model(best(staged)), Preprocessing(VoxelSize(5, 5, 5))
    model.preprocessing = other
    build_on(model, best(staged), trust=False)
    assert model.earlier.preprocessing == model.earlier.earlier.preprocessing == other
    assert "Expect more errors" in caplog.text


def test_a_run_killed_in_its_second_stage_keeps_its_first(staged, tmp_path):
    folder = shutil.copytree(staged, tmp_path / "run")
    shutil.rmtree(folder / "checkpoints")
    for name in ("scores.json", "report.html"):
        (folder / name).unlink()
    written = best(folder / "earlier").stat().st_mtime_ns
    line = f"{STAGED} model.recipe.learning_rate=1e-7 resume=true"
    assert "earlier_steps=3" in refusal(f"{line} earlier_steps=4", run_dir=staged)
    run(f"{line} earlier_steps=3", run_dir=folder)
    assert best(folder / "earlier").stat().st_mtime_ns == written
    assert same(weights(folder), weights(staged))


@pytest.mark.long
def test_the_papers_recipe_runs_on_stacks_laid_out_as_piriform(tissue, server, tmp_path):
    (tmp_path / "piriform").mkdir()
    for number in (1, 2, 3):
        for part, array in zip(["image", "label"], tissue, strict=True):
            crop = array[:6, number * 24 :][:, :24, :24]
            tifffile.imwrite(tmp_path / f"piriform/stack{number}-{part}.tif", crop)
    line = "train experiment=piriform/vd2d3d trainer.max_steps=1 earlier_steps=1 logger=csv"
    run(f"{line} test=true", data__root=tmp_path, data__mirror=server[1], run_dir=tmp_path / "run")
    model = load_model(best(tmp_path / "run"))
    recipes = [(m.recipe.optimizer, m.recipe.patch) for m in (model.earlier, model)]
    assert recipes == [("sgd", (1, 150, 150)), ("sgd", (1, 100, 100))]
    assert read_metrics(tmp_path / "run/metrics.csv")[0]["train/learning_rate"] == 0.01
    assert "voi" in json.loads((tmp_path / "run/scores.json").read_text())["test"]


@pytest.mark.long
def test_n4_learns_membranes_and_gives_objects_sections_or_the_map(tissue, tissue_file, tmp_path):
    line = "train model=n4 data.shape=[6,96,96] data.stacks=1 logger=csv trainer.max_steps=80"
    run(f"{line} model.recipe.patch=[1,64,64] model.recipe.stride=4", run_dir=tmp_path)
    line, truth = f"infer checkpoint={best(tmp_path)} input={tissue_file}:raw", tissue[1][:4]
    line += " size=[4,96,96]"
    run(line, output=tmp_path / "objects.h5", boundaries=tmp_path / "map.tif")
    run(line, output=tmp_path / "sections.h5", sections="true", decoder="zlateski")
    objects, sections, membranes = (
        open_volume(tmp_path / name).read() for name in ("objects.h5", "sections.h5", "map.tif")
    )
    edge = np.diff(truth, axis=2, append=0) != 0
    assert membranes[edge].mean() > membranes[~edge].mean() + 0.08
    assert np.intersect1d(objects[0], objects[1]).size
    assert sum(len(np.unique(each)) for each in sections) == len(np.unique(sections))
    assert "far affinities" in refusal(f"{line} decoder=mutex", output=tmp_path / "a.h5")


def test_vd2d3d_learns_membranes_and_links_where_a_constant_map_fails(tmp_path):
    """Cells end at every other section, where only the learned links can part them."""
    rng, (z, y, x) = np.random.default_rng(0), np.indices((10, 48, 48))
    labels = (1 + z // 2 * 16 + y // 12 * 4 + x // 12) * (y % 12 > 1) * (x % 12 > 1)
    image = np.where(labels, 140 + 80 * (z // 2 % 2), 40) + rng.normal(0, 5, labels.shape)
    for name, array in {"image": image, "labels": labels}.items():
        np.save(tmp_path / f"{name}.npy", array)
    line = "train model=vd2d3d data=custom data.voxel_size=[30,12,12] data.mean=150 data.std=60"
    line += " logger=csv model.earlier=null model.architecture.recursive=false"
    line += " model.recipe.patch=[2,16,16] model.recipe.dense_share=0 trainer.max_steps=80"
    line += " tune=true"  # though the validation sections are next to the others
    line += " data.validation_share=0.4 data.augmentation={warp:0,misalign:0,missing:0,blur:0}"
    files = {f"data__{name}": tmp_path / f"{name}.npy" for name in ("image", "labels")}
    run(line, run_dir=tmp_path / "run", **files)
    model = load_model(best(tmp_path / "run"))
    assert rand_error(model.segment(image[6:]).labels, labels[6:]) < 0.2
    torch.nn.init.zeros_(model.network.output.weight)
    assert rand_error(model.segment(image[6:]).labels, labels[6:]) > 0.6


def test_a_thin_border_is_taken_from_the_larger_profile():
    labels = np.array([[[1, 1, 1, 1, 2, 0, 3]] * 2], np.uint64)
    assert thin_borders(labels)[0, 0].tolist() == [0, 0, 0, 1, 0, 1, 0]


def test_the_last_steps_supervise_every_pixel(tmp_path, monkeypatch):
    seen, loss_of = [], BoundaryNet.loss_of

    def noting(model, logits, *rest):
        seen.append(logits.shape[-1])
        return loss_of(model, logits, *rest)

    monkeypatch.setattr(BoundaryNet, "loss_of", noting)
    run(f"train model=n4 {TINY} model.recipe.dense_share=0.5", run_dir=tmp_path)
    assert seen == [2, 8]


def test_shipped_weights_segment_real_tissue(shared, server):
    (stack,) = SNEMI3D(root=str(shared), mirror=server[1]).splits.validation
    stack = stack.crop(Box.of((6, 320, 320), (6, 300, 300)))
    labels = load_model("snemi3d-vd2d3d").segment(stack.image).labels
    assert rand_error(labels, stack.labels.read()) < 0.15


def test_the_output_patch_is_the_middle_and_parts_objects_that_touch():
    labels = np.ones((3, 8, 10), np.uint64)
    labels[..., 5:] = 2
    patch = Patch(np.zeros(labels.shape, np.float32), labels, labels > 0)
    example = output_patch(patch, (1, 3, 2), stride=1, affinities=False)
    assert example["targets"].astype(int).tolist() == [[[[1, 1, 0, 0, 1, 1]] * 2]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("model=n4 +model.architecture.output=affinities", "Only model=vd2d3d"),
        ("model=vd2d3d model.recipe.malis=plain", "MALIS needs"),
        ("model=vd2d3d earlier=snemi3d-unet", "data.downscale=2"),
        ("model=vd2d3d earlier=fibsem-ffn", "cannot be an earlier stage"),
        ("model=n4 init=snemi3d-vd2d3d", "model= that fits"),
        ("model=vd2d3d earlier=nowhere.ckpt", "There is no checkpoint"),
        ("model=vd2d3d model.earlier.recipe.stride=3", "model.earlier.recipe.stride"),
        ("model=vd2d model.settings.decoder=mutex", "far affinities"),
    ],
)
def test_a_mistake_is_explained_before_any_work(options, message, tmp_path):
    assert message in refusal(f"train {TINY} {options}", run_dir=tmp_path / "run")
    assert not (tmp_path / "run").exists()
