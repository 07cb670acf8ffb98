"""The scores as torchmetrics metrics in a module that knows nothing else of neuropil."""

import warnings

import numpy as np
import pytest
import torch
from pytorch_lightning import LightningModule, Trainer
from skimage.metrics import adapted_rand_error, variation_of_information
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics import MetricCollection

from neuropil.metrics import (
    AdaptedRandError,
    CremiScore,
    PixelError,
    SegmentationScores,
    VariationOfInformation,
)

TRUTH, NOISE = torch.randint(1, 4, (2, 5, 2, 6, 6), generator=torch.Generator().manual_seed(0))
# Each sample names its segments differently, which is an error only if ids are shared.
PREDICTION = (torch.where(NOISE == 1, 1, TRUTH) + torch.arange(5).view(-1, 1, 1, 1)) % 3 + 1


def expected(volumes):
    """By scikit-image, after giving each volume its own range of ids."""
    shift = 10 * np.reshape(volumes, (-1, 1, 1, 1))
    truth, prediction = (each.numpy()[: len(shift)] + shift for each in (TRUTH, PREDICTION))
    error = adapted_rand_error(truth, prediction)[0]
    voi = variation_of_information(truth, prediction).sum()
    return {"adapted_rand_error": error, "voi": voi, "cremi_score": np.sqrt(error * voi)}


class Foreign(LightningModule):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.ones(1))
        self.rand = AdaptedRandError(score="adapted_rand_error", independent_samples=True)
        self.pixels = PixelError()
        self.all = SegmentationScores(independent_samples=True)
        self.together = MetricCollection(
            {
                "voi": VariationOfInformation(score="voi", independent_samples=True),
                "cremi_score": CremiScore(independent_samples=True),
                "shared": CremiScore(independent_samples=False),
            }
        )

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)

    def training_step(self, batch):
        return self.weight.sum()

    def validation_step(self, batch):
        self.rand(*batch)
        self.pixels(*(each == 1 for each in batch))
        self.all.update(*batch)
        self.together.update(*batch)
        self.log("adapted_rand_error", self.rand)
        self.log("pixel_error", self.pixels)
        self.log_dict(self.together)

    def on_validation_epoch_end(self):
        self.log_dict({f"all/{name}": value for name, value in self.all.compute().items()})
        self.all.reset()


def test_a_stock_trainer_logs_the_scores_of_the_whole_epoch(tmp_path):
    loader = DataLoader(TensorDataset(PREDICTION, TRUTH), batch_size=2)
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    trainer = Trainer(max_epochs=2, accelerator="cpu", default_root_dir=tmp_path, **quiet)
    trainer.fit(Foreign(), loader, loader)
    logged = {name: float(value) for name, value in trainer.callback_metrics.items()}
    for name, value in expected(range(5)).items():
        assert logged[name] == logged[f"all/{name}"] == pytest.approx(value)
    assert logged["shared"] == pytest.approx(expected([0] * 5)["cremi_score"])
    assert logged["shared"] > logged["cremi_score"] + 0.1
    assert logged["pixel_error"] == pytest.approx(
        ((PREDICTION == 1) != (TRUTH == 1)).float().mean()
    )


@pytest.mark.parametrize("dtype", [torch.uint8, torch.int32, torch.int64, torch.uint64])
def test_a_call_scores_its_batch_and_adds_to_the_total(dtype):
    metric = CremiScore(independent_samples=True)
    prediction, truth = PREDICTION.to(dtype), TRUTH.to(dtype)
    assert metric(prediction[:2], truth[:2]) == pytest.approx(expected(range(2))["cremi_score"])
    metric(prediction[2], truth[2])  # one volume
    metric(prediction[3:, None], truth[3:, None])  # with a channel axis
    assert metric.compute() == pytest.approx(expected(range(5))["cremi_score"])


def test_a_collection_of_all_classes_gives_each_score_by_name():
    kinds = (AdaptedRandError, VariationOfInformation, CremiScore)
    metrics = MetricCollection([kind(independent_samples=True) for kind in kinds])
    metrics.update(PREDICTION[:1], TRUTH[:1])
    metrics(PREDICTION[1:3], TRUTH[1:3])
    metrics.update(PREDICTION[3:], TRUTH[3:])
    found = metrics.compute()
    found["cremi_score"] = found["CremiScore"]
    for name, value in expected(range(5)).items():
        assert found[name] == pytest.approx(value)


def test_each_sample_may_name_its_volume():
    metric, volumes = VariationOfInformation(score="voi"), torch.tensor([0, 1, 0, 2, 1])
    for part in (slice(2), slice(2, 5)):
        metric.update(PREDICTION[part], TRUTH[part], TRUTH[part] > 0, volume=volumes[part])
    assert metric.compute() == pytest.approx(expected(volumes.tolist())["voi"])
    with pytest.raises(ValueError, match="each of the 5 samples"):
        metric.update(PREDICTION, TRUTH, volume=[0, 1])
    with pytest.raises(ValueError, match="not both"):
        CremiScore(independent_samples=True).update(PREDICTION, TRUTH, volume=volumes)


def test_a_batch_shares_its_ids_by_default_but_not_silently():
    with pytest.warns(UserWarning, match="independent_samples"):
        found = SegmentationScores()(PREDICTION, TRUTH)
    assert found["voi"] == pytest.approx(expected([0] * 5)["voi"])
    with warnings.catch_warnings(action="error"):
        SegmentationScores()(PREDICTION[0], TRUTH[0])
        SegmentationScores(independent_samples=False)(PREDICTION, TRUTH)


def test_a_chosen_score_must_exist_and_knows_its_direction():
    assert AdaptedRandError(score="rand_recall").higher_is_better
    assert not AdaptedRandError(score="adapted_rand_error").higher_is_better
    with pytest.raises(ValueError, match="voi_split"):
        VariationOfInformation(score="rand_recall")


def test_pixel_error_takes_half_precision_maps_and_batches_of_ids():
    borders = torch.tensor([0.9, 0.2, 0.7, 0.1], dtype=torch.bfloat16)
    assert PixelError()(borders, torch.tensor([1, 1, 0, 0])) == 0.5
    truth = torch.tensor([1, 1, 1, 2, 2, 2, 2, 2]).expand(2, 1, 3, 8)  # borders at 2 and 3
    prediction = torch.tensor([7, 7, 7, 7, 9, 9, 9, 9]).expand(2, 1, 3, 8)  # at 3 and 4
    assert PixelError(from_labels=True)(prediction, truth) == 2 / 8
