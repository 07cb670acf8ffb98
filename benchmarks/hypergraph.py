"""Hypergraph tracing on SNEMI3D's validation sections, from the true labels of one of them.

python benchmarks/hypergraph.py DATA_ROOT [CUES ...]

CUES are checkpoints, or `ridges` for the untrained ones. The first, by default snemi3d-unet, gets
the whole ablation, and the others a few rows. Times leave out the cues.
"""

import sys
import time
from typing import Any

import numpy as np
from hypergraph_trials import DEFAULTS, Tissue, Trial
from sklearn.metrics import roc_auc_score

from neuropil.models.hypergraph.settings import TracingSettings
from neuropil.models.hypergraph.tracing import Tracer

MAIN: dict[str, dict[str, Any] | None] = {
    "the default": {},
    "pairwise graph": {"variant": "bigraph3d"},
    "no graph": None,
    "the plain TracingSettings()": vars(TracingSettings()),
}
ABLATION: dict[str, dict[str, Any] | None] = {
    "no nearest-neighbour hyperedges": {"neighbours": 0},
    "no paths": {"cue_weight": 0},
    "paths of one step": {"chain": 1},
    "paths that skip no section": {"skip": 0},
    "paths at one level": {"levels": ()},
    "paths of one step, without skips, at one level": {"chain": 1, "skip": 0, "levels": ()},
    "exact solve": {"candidates": None},
    "propagate": {"variant": "propagate"},
}
SLOW: dict[str, dict[str, Any]] = {
    "graph cut": {"variant": "graph_cut"},
    "refined": {"refine": 3},
    "SLIC superpixels": {"superpixels": "slic"},
}


def print_separation(trial: Trial) -> None:
    """Print how well each kind of weight tells whether two neighbours lie in one object."""
    tracer, truth = trial.base, trial.small_truth
    true = tracer.superpixels.shares(truth, truth.max() + 1).argmax(axis=1)
    pairs = tracer.appearance.neighbours
    pairs = pairs[true[pairs].all(axis=1)]
    same = np.equal(*true[pairs.T])
    weights = {"appearance": tracer.appearance.weights(pairs), "affinity": tracer.pairs[*pairs.T]}
    print("AUC:", {name: round(roc_auc_score(same, each), 3) for name, each in weights.items()})


def print_times(trial: Trial) -> None:
    """Print the seconds to build the hypergraph and trace 10 targets, and all."""
    first, base = trial.small_truth[0], trial.base
    for seeds in (first * np.isin(first, np.unique(first)[1:11]), first):
        began = time.perf_counter()
        Tracer(base.image, base.cues, DEFAULTS).trace({0: seeds})
        print(f"{len(np.unique(seeds)) - 1} targets: {time.perf_counter() - began:.2f} s")


def print_ablation(tissue: Tissue, damaged: Tissue) -> None:
    """Print the mean F of each row, and its difference from the default's over all runs."""
    groups = [
        [Trial(tissue, first, 6) for first in (0, 7, 14)],
        [Trial(damaged, first, 6) for first in (0, 6, 13)],
        [Trial(tissue, 0, 20)],
    ]
    print(
        "| | section 80 | five sections | 80, blank | beyond a blank | 19 sections | runs worse |"
    )
    default = None
    for name, changes in (MAIN | ABLATION).items():
        clean, blank, long = (
            [scores.mean() for trial in group for scores in trial.scores(changes)]
            for group in groups
        )
        runs = np.array([*clean, *blank, *long])
        default = runs if default is None else default
        means = clean[0], np.mean(clean), blank[0], np.mean(blank), np.mean(long)
        cells = [*(f"{each:.3f}" for each in means), f"{(runs < default).sum()} of {len(runs)}"]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    trial = groups[0][0]
    for name, changes in SLOW.items():
        tracer, began = trial.tracer(**changes), time.perf_counter()
        traced, _ = tracer.trace({0: trial.small_truth[0]})
        seconds = time.perf_counter() - began
        print(f"{name}, section 80: {trial.f_measures(traced, 0).mean():.3f} in {seconds:.1f} s")
    print_separation(trial)
    print_times(trial)


def main(root: str, first: str = "snemi3d-unet", *others: str) -> None:
    print_ablation(Tissue(root, first), Tissue(root, first, blank=(3, 9, 16)))
    for cues in others:
        trial = Trial(Tissue(root, cues), 0, 6)
        for name, changes in MAIN.items():
            print(f"{cues}, {name}, section 80: {trial.scores(changes)[0].mean():.3f}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
