"""What all ways of stitching blocks share, and the simplest of them: by agreement."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from neuropil.decoding.subgraph import Decision, Subgraph, merge_greedily
from neuropil.errors import UserError
from neuropil.metrics.overlaps import count_overlaps
from neuropil.models.exclusion import confined
from neuropil.models.protocols import SetsContainment, supports
from neuropil.models.segmenter import Block, Segmenter
from neuropil.volumes import Box, Shape
from neuropil.volumes.graph import NEAREST, numbered

Arrays = Mapping[str, np.ndarray]
"""A block's `labels` have ids from 1 to `count`. `start0`, `stop0` and so on to `stop2` are the
labels at its faces, and hold every id that may be linked to another block's."""

FACES: tuple[Shape, ...] = (*NEAREST, (1, 0, 0), (0, 1, 0), (0, 0, 1))
"""The (z, y, x) steps to the blocks beyond a block's faces."""
SIDES = tuple(f"{side}{axis}" for side in ("start", "stop") for axis in range(3))
"""The names under which the labels at those faces are stored."""

_MATCH = 0.5  # of each of two segments in an overlap, which must lie in the other
_LEAST_SHARED = 20  # voxels


class DamagedResult(UserError):
    """The arrays that a task has stored do not fit together."""

    def __str__(self) -> str:
        return (
            "The results that are stored for it make no sense. Delete their folder to start anew."
        )


class Joining(ABC):
    """A way of stitching blocks, as a graph on the ids of all of them."""

    steps: Sequence[Shape] = NEAREST
    """The (z, y, x) steps to the earlier neighbours. A block finds its own links to those."""

    @property
    @abstractmethod
    def threshold(self) -> float:
        """The merges above this make the segments."""

    @abstractmethod
    def segment(self, block: Block, own: Box) -> tuple[Arrays, Arrays]:
        """Segment a block, and return the arrays to store for it and the maps of its own part.

        The block's core includes the overlap. `own` is the part without it, relative to the core.
        """

    @abstractmethod
    def within(self, block: Arrays, count: int) -> Subgraph:
        """Return the graph inside a stored block. Its node 0 has no edge."""

    @abstractmethod
    def across(self, before: Arrays, block: Arrays, step: Sequence[int]) -> Subgraph:
        """Return the links from the ids of the block one of the `steps` away to a block's own."""

    @abstractmethod
    def decide(self, graph: Subgraph, unfinished: np.ndarray) -> Decision:
        """Merge in a group of blocks, given the mask of the nodes that have links beyond it."""

    def at_faces(self, block: Arrays, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Give two (id, face) masks: of the ids at each face, and of those near it."""
        touches = ids_in([block[side] for side in SIDES], count)
        return touches, block["near"] if "near" in block else np.ones_like(touches)

    def strengths(self, graph: Subgraph) -> np.ndarray:
        """Give the total affinity of each edge."""
        return graph.sums[:, 0].astype(np.float32)


def cropped(array: np.ndarray, box: Box) -> np.ndarray:
    """Cut a box out of a (..., z, y, x) array."""
    return array[(slice(None),) * (array.ndim - 3) + box.slices]


def ids_in(zones: Sequence[np.ndarray], count: int) -> np.ndarray:
    """Give the (id, zone) mask of the ids up to `count` that each array of labels holds."""
    mask = np.zeros((len(zones), count + 1), bool)
    for row, zone in zip(mask, zones, strict=True):
        row[zone] = True
    return mask.T


@dataclass(frozen=True)
class ByAgreement(Joining):
    """Stitches two segments if they mostly coincide where their blocks overlap."""

    model: Segmenter
    overlap: Shape

    @property
    def threshold(self) -> float:
        return 0.5  # every link has the score 1

    def segment(self, block: Block, own: Box) -> tuple[Arrays, Arrays]:
        result = self.model.segment_block(block)
        maps = {name: cropped(values, own) for name, values in result.maps.items()}
        return self.stored(confined(self.model, block, result.labels), own), maps

    def stored(self, labels: np.ndarray, own: Box) -> Arrays:
        """Give the arrays to store for (z, y, x) labels that include the overlap."""
        ids, labels = numbered(labels)
        labels, count = labels.astype(np.uint32), len(ids) - 1
        stored = {"labels": labels[own.slices], "count": np.array(count)}
        for axis, overlap in enumerate(self.overlap):
            reach = -(-overlap // 2)  # only the inner half: a model is least sure at the far end
            for side, face in [("start", own.start[axis]), ("stop", own.stop[axis])]:
                zone = list(own.slices)
                zone[axis] = slice(max(face - reach, 0), face + reach)
                stored[f"{side}{axis}"] = labels[*zone]
        return stored

    def link(self, before: Arrays, after: Arrays, axis: int) -> Arrays:
        """Give the `edges` between the ids that agree, of two blocks that follow each other."""
        a, b = before[f"stop{axis}"], after[f"start{axis}"]
        first, second, shared = count_overlaps(b, a).astype(np.int64).T
        sizes = np.bincount(first, shared)[first], np.bincount(second, shared)[second]
        containment = self.model.containment if supports(self.model, SetsContainment) else _MATCH
        enough = np.minimum(_MATCH * np.maximum(*sizes), containment * np.minimum(*sizes))
        agree = (shared > enough) & (shared >= _LEAST_SHARED)
        return {"edges": np.stack([first, second], axis=1)[agree & (first != 0) & (second != 0)]}

    def within(self, block: Arrays, count: int) -> Subgraph:
        return Subgraph.of(np.zeros((0, 2), np.int64), np.ones((0, 2)), count + 1)

    def across(self, before: Arrays, block: Arrays, step: Sequence[int]) -> Subgraph:
        edges = self.link(before, block, list(step).index(-1))["edges"]
        return Subgraph.of(edges, np.ones(edges.shape), 0)

    def decide(self, graph: Subgraph, unfinished: np.ndarray) -> Decision:
        never = np.zeros(graph.nodes, bool)  # a link holds whatever lies beyond, so none waits
        merges, clusters, _ = merge_greedily(graph, unfinished, never, self.threshold)
        return Decision(merges, clusters, graph.contracted(clusters))
