import json

import numpy as np
import pytest
from rig import rand_error, refusal, run
from scipy import ndimage
from skimage.measure import label

from neuropil.datamodules.phantom import Phantom
from neuropil.metrics.borders import border_pixels
from neuropil.metrics.sections import SectionTruth
from neuropil.volumes import VoxelSize, open_volume


def test_the_best_pixel_error_is_the_least_over_all_thresholds(tissue):
    truth, rng = tissue[1][:2], np.random.default_rng(0)
    borders = border_pixels(truth)
    noisy = (np.round(borders * 30 + rng.uniform(0, 69, truth.shape)) + 0.05) / 100
    error, threshold = SectionTruth([truth], [None]).best_pixel_error([noisy])
    assert error == min(np.mean((noisy >= level) != borders) for level in np.arange(101) / 100)
    assert error == np.mean((noisy >= threshold) != borders)


def test_an_object_that_crosses_a_section_twice_is_two_profiles():
    truth, prediction = np.array([[[1, 1, 2, 2, 1, 1]]]), np.array([[[1, 1, 2, 2, 3, 3]]])
    assert SectionTruth([truth], [None]).rand([prediction])["rand_f"] == 1
    merged = SectionTruth([truth], [None]).rand([np.ones_like(truth)])
    assert merged == pytest.approx({"rand_f": 0.5, "precision": 1 / 3, "recall": 1})


def test_the_reported_rand_f_is_what_sections_true_gives(unet_run, unet, tmp_path):
    (stack,) = Phantom(shape=(12, 96, 96), voxel_size=VoxelSize(30, 12, 12)).splits.validation
    np.save(tmp_path / "image.npy", stack.image.read())
    profiles = list(map(label, stack.labels.read()))
    found = json.loads((unet_run / "scores.json").read_text())["sections"]["decoders"]
    assert list(found) == ["components", "zlateski", "quantile"]
    for decoder, best in found.items():
        line, output = f"infer sections=true decoder={decoder}", tmp_path / f"{decoder}.h5"
        run(line, checkpoint=unet, input=tmp_path / "image.npy", output=output)
        errors = list(map(rand_error, open_volume(output).read(), profiles))
        assert best["rand_f"] == pytest.approx(1 - np.mean(errors), abs=0.005)
        assert best["rand_f"] == max(point["rand_f"] for point in best["curve"]) > 0.8


def test_a_stored_map_is_searched_and_plotted_beside_a_run(
    tissue, tissue_file, unet_run, tmp_path, capsys
):
    soft = ndimage.gaussian_filter(border_pixels(tissue[1]).astype(float), (0, 0.5, 0.5))
    np.save(tmp_path / "map.npy", (255 * soft).astype(np.uint8))
    line = f"evaluate line_search=true truth={tissue_file}:labels"
    run(line, prediction=tmp_path / "map.npy", output=tmp_path / "true $map$.json")
    found = json.loads(capsys.readouterr().out)["sections"]
    assert found["pixel_error"] == 0
    assert found["decoders"]["zlateski"]["rand_f"] > 0.95

    runs = f"[{unet_run},'{tmp_path}/true $map$.json']"
    run("curves", runs=runs, output=tmp_path / "curves.svg")
    assert "true $map$.json: pixel error 0.0000" in capsys.readouterr().out
    assert "true $map$.json" in (tmp_path / "curves.svg").read_text()
    assert "Has the run finished?" in refusal("curves", runs=tmp_path, output=tmp_path / "a.png")
    np.save(tmp_path / "ids.npy", tissue[1])
    assert "no boundary map" in refusal(line, prediction=tmp_path / "ids.npy")
