import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from skimage.metrics import adapted_rand_error, variation_of_information

from neuropil.metrics import (
    AdaptedRandError,
    Conventions,
    CremiScore,
    PixelError,
    SegmentationScores,
    VariationOfInformation,
)

pytestmark = pytest.mark.slow

TRUTH = np.array([1, 1, 1, 1, 2, 2, 2, 2, 0, 0])
PREDICTION = np.array([1, 1, 1, 2, 2, 2, 0, 0, 2, 0])


def scores(metric, *blocks):
    for block in blocks:
        metric.update(*block)
    return [float(value) for value in metric.compute().values()]


def random_pair(seed):
    prediction, truth = np.random.default_rng(seed).integers(0, 5, (2, 4, 6, 3))
    return prediction.repeat(2, axis=2), truth.repeat(2, axis=2)


@pytest.mark.parametrize(
    ("variant", "expected"),
    [
        ("snemi3d", [0.434263, 0.780220, 0.443750]),
        ("isbi", [0.384615, 0.8, 0.5]),
        ("lee", [0.333333, 0.818182, 0.5625]),
        ("skimage", [0.473684, 0.714286, 0.416667]),
    ],
)
def test_rand_variants_match_the_worked_example(variant, expected):
    metric = AdaptedRandError(Conventions(rand=variant))
    assert scores(metric, (PREDICTION, TRUTH)) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("conventions", "expected"),
    [
        (Conventions(), [0.905639, 0.344361]),
        (Conventions(ignore_truth_zero=False), [0.924511, 0.875489]),
        (Conventions(predicted_zero="ignored"), [0.540852, 0.459148]),
        (Conventions(predicted_zero="singletons"), [1.155639, 0.344361]),
    ],
)
def test_vi_variants_match_the_worked_example(conventions, expected):
    metric = VariationOfInformation(conventions)
    assert scores(metric, (PREDICTION, TRUTH))[1:] == pytest.approx(expected, abs=1e-6)


def test_cremi_score_matches_the_worked_example():
    metric = CremiScore(Conventions(rand="snemi3d"))
    assert float(metric(PREDICTION, TRUTH)) == pytest.approx(0.736769, abs=1e-6)


@given(st.integers(0, 10**6))
def test_defaults_agree_with_skimage(seed):
    prediction, truth = random_pair(seed)
    error, recall, precision = adapted_rand_error(truth, prediction)  # it swaps the last two
    split, merge = variation_of_information(truth, prediction, ignore_labels=[0])
    expected = [error, precision, recall, split + merge, split, merge]
    assert scores(SegmentationScores(), (prediction, truth))[:6] == pytest.approx(expected)


@given(st.integers(0, 10**6), st.sampled_from(["skimage", "snemi3d"]))
def test_batches_sum_to_the_whole(seed, variant):
    prediction, truth = map(torch.from_numpy, random_pair(seed))
    metric, whole = (SegmentationScores(Conventions(rand=variant)) for _ in range(2))
    for batch in zip(prediction, truth, strict=True):
        metric(*batch)
    assert scores(metric) == pytest.approx(scores(whole, (prediction, truth)))


def test_ids_that_differ_only_in_high_or_only_in_low_bits_stay_apart():
    prediction, truth = random_pair(0)
    ids = np.array([0, 2**32, 2**33, 2**64 - 1, 2**64 - 2], np.uint64)
    expected = scores(SegmentationScores(), (prediction, truth))
    assert scores(SegmentationScores(), (ids[prediction], ids[truth])) == pytest.approx(expected)


def test_equal_ids_in_different_volumes_are_different_objects():
    ones = np.ones(4, int)
    blocks = [(ones, ones, None, 0), (ones, 2 * ones, None, 1)]
    assert scores(VariationOfInformation(), *blocks) == [0, 0, 0]


def test_nothing_to_count_is_nan_and_not_a_perfect_score():
    assert np.isnan(scores(SegmentationScores(), (PREDICTION, 0 * TRUTH))).all()


def _rank(rank, folder):
    torch.distributed.init_process_group("gloo", f"file://{folder}/meet", rank=rank, world_size=3)
    segments, pixels = SegmentationScores(), PixelError()
    samples = SegmentationScores(independent_samples=True)
    prediction, truth = (
        array[[slice(0, 1), slice(1, 4), slice(0)][rank]] for array in random_pair(1)
    )
    if truth.size:
        segments.update(prediction + 2**40, truth)
        pixels.update(prediction > 1, truth > 1)
        samples.update(prediction, truth)
    torch.save(
        [*scores(segments), float(pixels.compute()), *scores(samples)], folder / f"{rank}.pt"
    )
    torch.distributed.destroy_process_group()


@pytest.mark.long
def test_ranks_sum_to_the_whole_even_if_one_saw_nothing(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    # Fresh processes: a fork would hang on the thread pools that earlier tests have started.
    ranks = [subprocess.Popen([sys.executable, __file__, str(n), tmp_path]) for n in range(3)]
    try:
        assert [process.wait(120) for process in ranks] == [0, 0, 0]
    finally:
        for process in ranks:
            process.kill()
    prediction, truth = random_pair(1)
    expected = scores(SegmentationScores(), (prediction + 1, truth))
    expected.append(np.mean((prediction > 1) != (truth > 1)))
    apart = [(prediction[:1], truth[:1], None, 0), (prediction[1:4], truth[1:4], None, 1)]
    expected += scores(SegmentationScores(), *apart)
    for rank in range(3):
        assert torch.load(tmp_path / f"{rank}.pt") == pytest.approx(expected)


if __name__ == "__main__":
    _rank(int(sys.argv[1]), Path(sys.argv[2]))
