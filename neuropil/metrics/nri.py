"""Neural reconstruction integrity (Reilly et al. 2018): which synapses end on one neuron."""

import numpy as np


def nri(prediction: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    """Compute `nri`, `nri_precision` and `nri_recall` from the ids at synaptic terminals.

    `prediction` and `truth` are (terminal,). A terminal on predicted 0 counts as deleted, and one
    on true 0 as inserted. A score is NaN if there is no pair to count.
    """

    def pairs(counted: np.ndarray, *ids: np.ndarray) -> float:
        sizes = np.unique(np.stack(ids, axis=1)[counted], axis=0, return_counts=True)[1]
        return float((sizes * (sizes - 1) // 2).sum())

    prediction, truth = (np.asarray(each).astype(np.uint64) for each in (prediction, truth))
    predicted, true = pairs(prediction != 0, prediction), pairs(truth != 0, truth)
    both = pairs((prediction != 0) & (truth != 0), prediction, truth)
    totals = {"nri": (predicted + true) / 2, "nri_precision": predicted, "nri_recall": true}
    return {name: both / total if total else np.nan for name, total in totals.items()}
