"""Likely errors: segments that may be one, and parts of a segment that may be another."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from neuropil.decoding.agglomeration import agglomerate
from neuropil.decoding.ranking import best_in_groups
from neuropil.decoding.region_graph import RegionGraph
from neuropil.proofreading.editor import Editor, Pair
from neuropil.proofreading.splitting import Splitter

# Pairs of voxels at affinity 0 that are added to a contact, so that a tiny one says little.
_PRIOR_COUNT = 20


@dataclass(frozen=True)
class LikelyError:
    """A suspected split or merge error, and the edit that would mend it."""

    remedy: Literal["merge", "split"]
    pair: Pair
    """The largest supervoxel of each side."""
    edge: int
    """The index of the edge at which the two sides meet."""
    probability: float
    """The estimated probability that it is an error."""
    gain: float
    """The fall in VI if it is an error and is mended, in bits times the volume's voxels."""


class ErrorFinder:
    """Finds the likely errors in an editor's segmentation, as that changes.

    Only the segments that have changed are searched again for weak links.
    """

    def __init__(self, editor: Editor) -> None:
        self.editor, self.fragments = editor, editor.fragments
        self._labels, self._settled = np.zeros_like(editor.labels), set[Pair]()
        self._splits: dict[int, tuple[LikelyError, list[list[int]]]] = {}

    def ranked(self) -> list[LikelyError]:
        """List the likely errors that the user has not decided, by falling expected gain in VI."""
        self._update_splits()
        errors = [*self._merges(), *(error for error, _ in self._splits.values())]
        return sorted(errors, key=lambda error: -error.probability * error.gain)

    def splitter(self, doubt: LikelyError) -> Splitter:
        """Return a splitter for a proposed split, with the supervoxels of each side marked."""
        segment = int(self.editor.labels[doubt.pair[0]])
        splitter = Splitter(self.fragments, self.editor.members(segment))
        parts = enumerate(self._splits[segment][1])
        splitter.marks = {supervoxel: side for side, part in parts for supervoxel in part}
        return splitter

    def _merges(self) -> Iterator[LikelyError]:
        fragments = self.fragments
        ids, owner = np.unique(self.editor.labels, return_inverse=True)
        sizes, largest = np.bincount(owner, fragments.sizes), best_in_groups(owner, fragments.sizes)

        def keys(pairs: np.ndarray) -> np.ndarray:
            a, b = owner[pairs.T]
            return np.minimum(a, b) * len(ids) + np.maximum(a, b)

        settled = keys(np.array(list(self.editor.settled), int).reshape(-1, 2))
        between = np.flatnonzero(np.not_equal(*owner[fragments.edges.T]))
        between = between[~np.isin(keys(fragments.edges[between]), settled)]
        pairs, group = np.unique(keys(fragments.edges[between]), return_inverse=True)
        strengths = fragments.total[between] / (fragments.contact[between] + _PRIOR_COUNT)
        best, (a, b) = best_in_groups(group, strengths), np.divmod(pairs, len(ids))
        probabilities = _wrongly_apart(
            strengths[best], np.minimum(sizes[a], sizes[b]), np.bincount(group)
        )
        columns = largest[a], largest[b], between[best], probabilities
        for u, v, edge, probability, gain in zip(
            *(each.tolist() for each in (*columns, _gain(sizes[a], sizes[b]))), strict=True
        ):
            yield LikelyError("merge", (u, v), edge, probability, gain)

    def _update_splits(self) -> None:
        labels, settled = self.editor.labels, self.editor.settled
        changed = labels != self._labels
        changed[[end for pair in settled ^ self._settled for end in pair]] = True
        stale = np.union1d(labels[changed], self._labels[changed])
        for segment in stale.tolist():
            self._splits.pop(segment, None)
        self._find_splits(np.isin(labels, stale), settled)
        self._labels, self._settled = labels.copy(), settled

    def _find_splits(self, chosen: np.ndarray, settled: set[Pair]) -> None:
        """Agglomerate each segment's supervoxels afresh, and keep its most likely wrong merge."""
        fragments, labels = self.fragments, self.editor.labels
        a, b = fragments.edges.T
        inner = np.flatnonzero(chosen[a] & (labels[a] == labels[b]))
        if not len(inner):
            return
        statistics = (each[inner] for each in (fragments.edges, fragments.contact, fragments.total))
        tree = agglomerate(RegionGraph(len(labels), *statistics, np.zeros(0)))  # type: ignore
        edges = np.searchsorted(a * len(labels) + b, tree.pairs @ (len(labels), 1))

        root, sizes = list(range(len(labels))), fragments.sizes.tolist()
        members = {node: [node] for node in np.flatnonzero(chosen).tolist()}
        pairs, best = defaultdict(list), defaultdict[int, float](float)
        for pair in settled:
            pairs[int(labels[pair[0]])].append(pair)
        probabilities = _wrongly_together(tree.scores).tolist()
        merges = zip(tree.pairs.tolist(), edges.tolist(), probabilities, strict=True)
        for (u, v), edge, probability in merges:
            small, large = sorted([root[u], root[v]], key=lambda each: len(members[each]))
            segment, gain = int(labels[u]), float(_gain(sizes[small], sizes[large]))
            if probability * gain > best[segment] and not any(
                {root[p], root[q]} == {small, large} for p, q in pairs[segment]
            ):
                parts = [members[large].copy(), members[small].copy()]
                first, second = (self.editor.largest(np.array(part)) for part in parts)
                best[segment] = probability * gain
                self._splits[segment] = (
                    LikelyError("split", (first, second), edge, probability, gain),
                    parts,
                )
            for node in members[small]:
                root[node] = large
            members[large] += members.pop(small)
            sizes[large] += sizes[small]


# Both are logistic fits to the errors of snemi3d-unet on its validation sections.
def _wrongly_apart(strongest: np.ndarray, voxels: np.ndarray, contacts: np.ndarray) -> np.ndarray:
    """Estimate how likely a false split is: less for large segments with many contacts."""
    evidence = 2.1 * special.logit(strongest.clip(0.01, 0.99))
    return special.expit(5 + evidence - 0.65 * np.log(voxels) - np.log(contacts))


def _wrongly_together(mean: np.ndarray) -> np.ndarray:
    return special.expit(-1.8 - 2.3 * special.logit(mean.clip(0.01, 0.99)))


def _gain(a: np.ndarray | int, b: np.ndarray | int) -> np.ndarray:
    return a * np.log2(1 + b / a) + b * np.log2(1 + a / b)
