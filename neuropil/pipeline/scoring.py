"""Scoring a model on labelled stacks, and tuning it on them."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np

from neuropil.datamodules.stacks import Stack
from neuropil.metrics import Conventions
from neuropil.metrics.scorer import Scorer
from neuropil.models.segmenter import Segmenter
from neuropil.volumes import Volume

SCORES_FORMAT = 1

Criterion = Literal["cremi_score", "adapted_rand_error", "voi", "pixel_error"]


def error_of(scores: Mapping[str, float], criterion: Criterion) -> float:
    """Lower is better, and an undefined score is the worst."""
    return math.inf if math.isnan(scores[criterion]) else scores[criterion]


def score_stacks(
    stacks: Sequence[Stack], labels: Sequence[np.ndarray], pixel_error: bool = True
) -> dict[str, float]:
    """Scores pooled over the stacks, in this process alone."""
    scorer = Scorer(pixel_error=pixel_error, sync_on_compute=False)
    for number, (stack, predicted) in enumerate(zip(stacks, labels, strict=True)):
        scorer.add(Volume(predicted), stack.labels, stack.mask, number)
    return scorer.compute()


def tune(model: Segmenter, stacks: Sequence[Stack], criterion: Criterion) -> None:
    """Let the model choose its settings. It sees the images, and of the labels only a score."""

    def judge(labels: Sequence[np.ndarray]) -> float:
        boxes = [stack.image.box for stack in stacks]
        restored = list(map(model.preprocessing.restore, labels, boxes))
        return error_of(score_stacks(stacks, restored, criterion == "pixel_error"), criterion)

    with model.predicting():
        model.tune([model.read_block(stack.image, stack.image.box) for stack in stacks], judge)


def summarise(scores: Mapping[str, float]) -> str:
    return (
        "adapted Rand error {adapted_rand_error:.4f}, "
        "VI {voi:.3f} (split {voi_split:.3f}, merge {voi_merge:.3f})"
    ).format_map(scores)


def as_json(scores: Mapping[str, Any], conventions: Conventions) -> str:
    """The text of a scores file. JSON has no NaN, so an undefined score is null."""
    document = {**scores, "conventions": conventions.describe(), "format": SCORES_FORMAT}
    defined = json.loads(json.dumps(document), parse_constant=lambda _: None)
    return json.dumps(defined, indent=2) + "\n"
