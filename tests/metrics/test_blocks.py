import numpy as np
import pytest

from neuropil.metrics import Conventions
from neuropil.metrics.blocks import score_volume
from neuropil.metrics.scorer import Scorer
from neuropil.volumes import Volume, VoxelSize


@pytest.mark.parametrize("conventions", [Conventions(), Conventions(rand="snemi3d", border_nm=25)])
def test_scores_without_torch_are_those_of_the_metrics(conventions, tissue):
    truth = Volume(tissue[1], voxel_size=VoxelSize(30, 12, 12))
    prediction, mask = Volume(np.roll(tissue[1], 3, axis=2) // 2), Volume(tissue[0] > 90)
    (scorer := Scorer(conventions)).add(prediction, truth, mask)
    scores = score_volume(prediction, truth, mask, conventions, block=(5, 40, 50))
    assert scores == pytest.approx(scorer.compute())
    assert min(scores.values()) > 0
