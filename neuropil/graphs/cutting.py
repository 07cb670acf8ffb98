"""The segments of a stored graph at any threshold, from its merges alone.

It needs only NumPy, since a command that does nothing else should start at once.
"""

from pathlib import Path

import numpy as np

from neuropil.errors import UserError
from neuropil.graphs.stored import StoredGraph

_IDS = 2**22  # so many ids are worked on at a time


def cut(graph: StoredGraph, threshold: float | None, scratch: Path | None = None) -> np.ndarray:
    """Give the uint64 table from each supervoxel's id to its segment's. 0 stays 0.

    Args:
        graph: the stored graph.
        threshold: the merges above this are made. By default, that of the graph's own run.
        scratch: a folder. With it, a large table is mapped from a file there.
    """
    header = graph.header
    segments = _table(graph.rows("nodes") + 1, scratch and scratch / "segments")
    if threshold is None or threshold == header.threshold:
        for part in graph.parts("nodes", "id", "segment"):
            segments[part["id"].astype(np.int64)] = part["segment"]
        return segments.view(np.uint64)
    if threshold < header.lowest_threshold:
        raise UserError(
            f"{graph.folder} holds the merges down to {header.lowest_threshold:g}. Give a "
            f"threshold of at least that, or store it anew with lowest_threshold={threshold:g}."
        )
    parents = _table(len(segments), scratch and scratch / "parents")
    slabs = [slice(n, min(n + _IDS, len(parents))) for n in range(0, len(parents), _IDS)]
    for slab in slabs:
        parents[slab] = np.arange(slab.start, slab.stop)
    for part in graph.parts("merges", "u", "v", "level"):
        made = part["level"] > threshold
        _unite(parents, part["u"][made].astype(np.int64), part["v"][made].astype(np.int64))
    used = 0
    for slab in slabs:  # a root is the first of its segment, so it has been numbered by then
        roots = _roots(parents, ids := np.arange(slab.start, slab.stop))
        firsts = ids[roots == ids]
        segments[firsts] = np.arange(used, used := used + len(firsts))
        segments[slab] = segments[roots]
    return segments.view(np.uint64)


def _table(length: int, path: Path | None) -> np.ndarray:
    if path and length > _IDS:
        with path.open("wb") as file:  # on a full disk, a sparse file would kill the process later
            for first in range(0, length, _IDS):
                file.write(bytes(8 * min(_IDS, length - first)))
        return np.memmap(path, np.int64, "r+", shape=length)
    return np.zeros(length, np.int64)


def _roots(parents: np.ndarray, ids: np.ndarray) -> np.ndarray:
    """Find the roots in a union-find forest, and point the `ids` straight at them."""
    roots = parents[ids]
    while ((above := parents[roots]) != roots).any():
        parents[ids] = roots = above
    return roots


def _unite(parents: np.ndarray, u: np.ndarray, v: np.ndarray) -> None:
    """Join the trees of all pairs. The smallest id of a tree is its root."""
    while len(u):
        u, v = _roots(parents, u), _roots(parents, v)
        u, v = np.minimum(u, v)[u != v], np.maximum(u, v)[u != v]
        np.minimum.at(parents, v, u)
        _roots(parents, v)  # which halves the new chains at each step
