import numpy as np
import pytest

from neuropil.metrics import Conventions
from neuropil.metrics.borders import border_pixels, near_borders
from neuropil.metrics.scorer import Scorer
from neuropil.volumes import Volume, VoxelSize, open_volume
from neuropil.volumes.derived import map_ids


def score(prediction, truth, *, mask=None, **options):
    scorer = Scorer(**options)
    truth = Volume(truth, voxel_size=VoxelSize(30, 12, 12))
    scorer.add(Volume(prediction), truth, None if mask is None else Volume(mask))
    return scorer.compute()


@pytest.mark.parametrize("border_nm", [0, 25])
def test_scores_do_not_depend_on_the_block(tissue, border_nm):
    truth, conventions = tissue[1], Conventions(border_nm=border_nm)
    prediction = np.roll(truth, 3, axis=2) // 2
    whole = score(prediction, truth, conventions=conventions)
    assert score(prediction, truth, conventions=conventions, block=(5, 31, 40)) == pytest.approx(
        whole
    )


def test_mistakes_outside_the_mask_do_not_count(tissue):
    truth = tissue[1]
    prediction, mask = truth.copy(), np.ones(truth.shape, np.uint8)
    prediction[:4], mask[:4] = 1, 0
    assert score(prediction, truth)["voi"] > 0.5
    scores = score(prediction, truth, mask=mask)
    assert scores["voi"] == scores["adapted_rand_error"] == scores["pixel_error"] == 0


def test_pixel_error_counts_the_border_that_a_merger_loses():
    truth = np.array([[[1, 1, 1, 2, 2, 2, 2, 2]]])
    assert border_pixels(truth).ravel().tolist() == [0, 0, 1, 1, 0, 0, 0, 0]
    assert score(np.ones_like(truth), truth)["pixel_error"] == 2 / 8


def test_cremi_border_mask_matches_the_worked_example():
    labels = np.array([[[1] * 6 + [2] * 6], [[1] * 12]])
    near = near_borders(labels, 8, VoxelSize(40, 4, 4))
    assert near[0].ravel().tolist() == [0] * 3 + [1] * 6 + [0] * 3
    assert not near[1].any()


def test_googles_segmentation_gets_its_known_scores(shared):
    path = shared / "fibsem/training_sample2/groundtruth.h5"
    scorer = Scorer(Conventions(rand="snemi3d"), pixel_error=False)
    scorer.add(
        open_volume(f"{shared}/ffn/fib25/sample-training2.npz:segmentation"),
        map_ids(open_volume(f"{path}:stack"), open_volume(f"{path}:transforms")),
    )
    expected = [0.0973, 0.9725, 0.8423, 1.817, 0.899, 0.918]
    assert list(scorer.compute().values())[:6] == pytest.approx(expected, abs=1e-3)
