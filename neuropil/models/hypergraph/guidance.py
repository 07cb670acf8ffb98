"""Where one more seed would help most."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from neuropil.decoding.ranking import best_in_groups
from neuropil.models.hypergraph.hypergraph import Hypergraph
from neuropil.models.hypergraph.superpixels import SectionPartition

_SURE = 0.85  # a seed is expected to spread along affinities above this


@dataclass(frozen=True)
class SeedGain:
    """How much a seed in each superpixel is expected to correct, in no particular unit.

    The highest entropy is mostly that of a speck between two objects, where a seed changes nothing
    else. So the entropy is summed over each piece that a seed would relabel: the superpixels of one
    target that the cues surely join. Each counts by its width, the root of its area.
    """

    values: np.ndarray
    """(superpixel,): its piece's sum for the one that adds most to it, and less for the others."""
    ranking: np.ndarray
    """That one superpixel of each piece, with the highest gain first. None has gain 0."""

    @classmethod
    def of(
        cls, graph: Hypergraph, labels: np.ndarray, entropy: np.ndarray, seeded: np.ndarray
    ) -> "SeedGain":
        """Estimate the gains from each superpixel's label, its entropy and whether it is seeded."""
        areas, pieces = graph.superpixels.areas, np.arange(len(labels))
        if graph.cues is not None:
            areas, segments = graph.contacts.interiors, graph.contacts.joined(pieces + 1, _SURE)
            pieces = np.unique(labels * (len(labels) + 1) + segments, return_inverse=True)[1]
        doubts = np.where(seeded, 0, entropy) * np.sqrt(areas)
        best, sums = best_in_groups(pieces, doubts), np.bincount(pieces, doubts)
        values = sums[pieces] * doubts / np.maximum(doubts[best][pieces], 1e-300)
        ranking = best[np.argsort(-sums, kind="stable")]
        return cls(values, ranking[values[ranking] > 0])

    def points(self, superpixels: SectionPartition, count: int) -> np.ndarray:
        """Return the innermost voxels of the best `count` superpixels, as (point, 3)."""
        points = []
        for node in self.ranking[:count]:
            z = np.searchsorted(superpixels.starts, node, side="right") - 1
            mask = superpixels.ids[z] == node
            (box,) = ndimage.find_objects(mask.view(np.uint8))
            depth = ndimage.distance_transform_edt(np.pad(mask[box], 1))[1:-1, 1:-1]
            y, x = np.unravel_index(depth.argmax(), depth.shape)
            points.append((z, box[0].start + y, box[1].start + x))
        return np.array(points, np.int64).reshape(-1, 3)
