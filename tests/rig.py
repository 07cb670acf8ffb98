"""Running commands and comparing labels, for all tests."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage, stats
from skimage.metrics import adapted_rand_error

from neuropil.cli.main import main

REPOSITORY = Path(__file__).parent.parent
SHARED = REPOSITORY.parent / "shared" / "data"

SMALL_UNET = (
    "data.shape=[12,96,96] model.architecture.widths=[16,16] model.recipe.patch=[4,32,32] "
    "model.recipe.learning_rate=0.01"
)
TINY_RUN = (
    "model.architecture.widths=[4,4] model.recipe.patch=[4,16,16] logger=csv "
    "trainer.max_steps=4 trainer.val_check_interval=2 trainer.log_every_n_steps=1"
)
TINY_PHANTOM = f"{TINY_RUN} data.shape=[6,40,40] data.stacks=1"


def arguments(line, **options):
    """Later options replace earlier ones. Keywords may hold spaces, and write a.b as a__b."""
    words = line.split() + [f"{key.replace('__', '.')}={value}" for key, value in options.items()]
    return list({word.partition("=")[0]: word for word in words}.values())


def run(line, **options):
    main(arguments(line, **options))


def refusal(line, **options):
    """The message with which a command exits."""
    with pytest.raises(SystemExit) as exit_:
        run(line, **options)
    assert isinstance(exit_.value.code, str)
    return exit_.value.code


def start(line, **options):
    """The command as a process of its own."""
    command = [sys.executable, "-m", "neuropil", *arguments(line, **options)]
    return subprocess.Popen(command, stdin=subprocess.DEVNULL)


def same_partition(a, b):
    pairs = np.unique(np.stack([a.ravel().astype(np.uint64), b.ravel().astype(np.uint64)]), axis=1)
    return pairs.shape[1] == len(np.unique(a)) == len(np.unique(b))


def rand_error(prediction, truth):
    """By scikit-image, so that tests of models do not lean on our own metrics."""
    return adapted_rand_error(truth.astype(np.int64), prediction.astype(np.int64))[0]


def chance_of_no_gain(labels, control, truth, first):
    """Wilcoxon's p that `labels` get no more voxels of the objects in `first` right than `control`.

    Each object is one sample, so the bound on it is a level of significance and not a fitted score.
    """
    ids = np.intersect1d(first[first != 0], truth)
    gains = ndimage.sum_labels((labels == truth) * 1 - (control == truth), truth, ids)
    return stats.wilcoxon(gains, alternative="greater").pvalue if gains.any() else 1.0


def forget(network):
    """Shuffle each tensor of weights, which keeps their sizes and loses all that was learned."""
    rng = np.random.default_rng(0)
    for weights in network.parameters():
        weights.data = weights.data.flatten()[rng.permutation(weights.numel())].view(weights.shape)


def in_canvas(image, value, angle=0):
    """The image with other margins in each section, turned by up to `angle`; and what is left."""
    rng, inside = np.random.default_rng(0), np.zeros(image.shape, bool)
    half = np.divide(image.shape[1:], 2)
    y, x = np.indices(image.shape[1:]) - half[:, None, None]
    for section in inside:
        turn = np.radians(rng.uniform(-angle, angle))
        u, v = y * np.cos(turn) + x * np.sin(turn), x * np.cos(turn) - y * np.sin(turn)
        top, bottom, left, right = half.repeat(2) - rng.integers(6, 16, 4)
        section[:] = (-top <= u) & (u < bottom) & (-left <= v) & (v < right)
    return np.where(inside, image, image.dtype.type(value)), inside
