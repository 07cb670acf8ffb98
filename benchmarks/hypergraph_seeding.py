"""Hypergraph tracing with a simulated user's seeds, and with none, on validation sections.

python benchmarks/hypergraph_seeding.py DATA_ROOT [CUES]
"""

import sys
from collections.abc import Callable
from functools import partial

import numpy as np
from hypergraph_trials import DEFAULTS, Tissue, Trial, by_overlap

from neuropil import api
from neuropil.models.hypergraph.corrections import corrected, tempered
from neuropil.models.hypergraph.guidance import SeedGain
from neuropil.models.hypergraph.seeding import profile_seeds
from neuropil.models.hypergraph.tracing import Seeds, Tracer
from neuropil.volumes import Box

ROUNDS, CLICKS, RANDOM_USERS = 4, 10, 5

User = Callable[[Tracer, np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""Chooses superpixels, from their labels, their entropy and whether they have a seed."""


def guided(tracer: Tracer, labels: np.ndarray, bits: np.ndarray, seeded: np.ndarray) -> np.ndarray:
    return SeedGain.of(tracer, labels, bits, seeded).ranking[:CLICKS]


def by_entropy(_: Tracer, labels: np.ndarray, bits: np.ndarray, seeded: np.ndarray) -> np.ndarray:
    return np.argsort(-bits * ~seeded)[:CLICKS]


def at_random(
    rng: np.random.Generator, _: Tracer, labels: np.ndarray, bits: np.ndarray, seeded: np.ndarray
) -> np.ndarray:
    return rng.choice(np.flatnonzero(~seeded), CLICKS, replace=False)


def gain(trial: Trial, start: int, user: User) -> float:
    """Return the rise in mean F after the user has named the true object of each superpixel chosen.

    An object that is no target is named as background.
    """
    tracer, truth, nodes = trial.base, trial.small_truth, trial.base.superpixels
    answers = nodes.shares(truth, truth.max() + 1).argmax(axis=1)
    answers *= np.isin(answers, truth[start])
    voxel_of = np.zeros(len(nodes), np.int64)
    voxel_of[nodes.ids.ravel()] = np.arange(truth.size)
    seeds: Seeds = {start: truth[start]}
    scores = []
    for done in range(ROUNDS + 1):
        known = tempered(tracer, {start: truth[start]}, seeds)
        labels, bits = tracer.label_nodes(known)
        if done in (0, ROUNDS):
            scores.append(trial.f_measures(tracer.paint(labels, seeds), start).mean())
        chosen = user(tracer, labels, bits, known.sum(axis=1) > 0)
        points = np.stack(np.unravel_index(voxel_of[chosen], truth.shape), axis=1)
        seeds = corrected(seeds, nodes, points, answers[chosen])
    return float(scores[1] - scores[0])


def print_users(trial: Trial) -> None:
    rng = np.random.default_rng(0)
    users: dict[str, list[User]] = {
        "seed_gain": [guided],
        "entropy": [by_entropy],
        "random": [partial(at_random, rng)] * RANDOM_USERS,
    }
    for name, group in users.items():
        gains = np.array([[gain(trial, z, user) for z in trial.ends] for user in group])
        print(f"{name}: mean F gains {gains.mean():.4f}; down and up {gains.mean(0).round(4)}")


def print_image_alone(tissue: Tissue, trial: Trial) -> None:
    tracer, nodes = trial.base, trial.base.superpixels
    _, seeds = profile_seeds(tracer)
    pairwise, overlapping = trial.tracer(variant="bigraph3d"), np.zeros(len(nodes), np.int64)
    overlapping[nodes.ids] = by_overlap(tracer, dict(seeds))
    ways = {
        "hypergraph": tracer.label_nodes(tracer.node_seeds(seeds))[0],
        "pairwise graph": pairwise.label_nodes(pairwise.node_seeds(seeds))[0],
        "overlap": overlapping,
        "no tracing": np.arange(len(nodes)) + 1,
    }
    for name, labels in ways.items():
        joined = tracer.contacts.joined(labels, DEFAULTS.join_threshold(tissue.threshold))
        apart, together = (
            api.score(tissue.scale.restore(each[nodes.ids], Box.of(trial.truth.shape)), trial.truth)
            for each in (labels, joined)
        )
        print(f"{name}: VI {apart['voi']:.3f}, and {together['voi']:.3f} after joining", flush=True)


def main(root: str, cues: str = "snemi3d-unet") -> None:
    trial = Trial(tissue := Tissue(root, cues), 0, 20)
    print_users(trial)
    print_image_alone(tissue, trial)


if __name__ == "__main__":
    main(*sys.argv[1:])
