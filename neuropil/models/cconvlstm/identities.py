"""From the votes of many windows and clips to one id for each object."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse
from scipy.cluster.hierarchy import DisjointSet

from neuropil.decoding.agglomeration import agglomerate
from neuropil.decoding.filling import grow_segments
from neuropil.decoding.region_graph import RegionGraph
from neuropil.models.cconvlstm.tracking import Tracks


def with_given(
    regions: np.ndarray, borders: np.ndarray, labels: np.ndarray, first: int
) -> tuple[np.ndarray, dict[int, int]]:
    """Insert the user's objects into one section's watershed regions.

    Regions that the objects mostly cover are removed. The others stay, since the user may not have
    drawn every object.

    Args:
        regions: (y, x) watershed ids.
        borders: (y, x) boundary probabilities, along which the gaps are filled.
        labels: (y, x) ids of the user's objects, with 0 for none.
        first: the region id that the first of those objects gets.

    Returns:
        The new (y, x) regions, and a mapping from each inserted region to the user's id.
    """
    ids = np.unique(labels[labels != 0])
    covered = 2 * np.bincount(regions.ravel(), labels.ravel() != 0) > np.bincount(regions.ravel())
    markers = np.where(
        labels != 0, np.searchsorted(ids, labels) + first, regions * ~covered[regions]
    )
    grown = grow_segments(markers.astype(np.uint64), borders, by_section=False)
    return grown.astype(np.int64), dict(enumerate(ids.tolist(), start=first))


def identify(
    tracks: Tracks, threshold: float, orphan_voxels: int, given: Mapping[int, int]
) -> np.ndarray:
    """Agglomerate the tracked regions, and return a uint64 table from region id to object id.

    Objects merge while more than `threshold` of the votes between them are in favour. That joins
    branches, and settles which of two masks has a region. Objects below `orphan_voxels` then join
    along their best link. The regions in `given` keep the ids that it maps them to, and no two of
    them are merged.
    """
    sizes = np.bincount(tracks.regions.ravel(), minlength=tracks.votes.shape[0])
    objects, names = DisjointSet(range(len(sizes))), dict(given)

    def merge(a: int, b: int, smaller_than: float = np.inf) -> None:
        a, b = objects[a], objects[b]
        if a != b and not (a in names and b in names) and min(sizes[[a, b]]) < smaller_than:
            objects.merge(a, b)
            sizes[objects[a]] = sizes[a] + sizes[b]
            if name := names.pop(a, 0) or names.pop(b, 0):
                names[objects[a]] = name

    votes = sparse.triu(tracks.votes + tracks.votes.T).tocoo()
    if votes.nnz:
        edges = np.stack(votes.coords, axis=1).astype(np.int64)
        votes_for = (tracks.votes_for + tracks.votes_for.T)[votes.coords]
        tree = agglomerate(RegionGraph(len(sizes), edges, votes.data, votes_for, np.zeros(0)))
        for a, b in tree.above(threshold).tolist():
            merge(a, b)
        for a, b in edges[np.argsort(-votes_for)[: np.count_nonzero(votes_for >= 1)]].tolist():
            merge(a, b, orphan_voxels)

    roots, index = np.unique([objects[region] for region in objects], return_inverse=True)
    taken = np.array(list(given.values()), np.uint64)
    ids = np.setdiff1d(np.arange(len(roots) + len(taken), dtype=np.uint64), taken)[: len(roots)]
    for root, name in names.items():
        ids[np.searchsorted(roots, root)] = name
    return ids[index]
