"""The supervoxels of a stored graph: its tables in memory, and its voxels read on demand."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from neuropil.errors import UserError
from neuropil.graphs import StoredGraph
from neuropil.graphs.tables import corners_of
from neuropil.proofreading.chunk_cache import ChunkCache
from neuropil.proofreading.fragments import Fragments
from neuropil.volumes.limits import check_memory

_CACHE_BYTES = 3 * 2**28
_BYTES_EACH = 1000  # of a supervoxel with its edges, while the likely errors are first ranked
_BYTES_AN_EDGE = 100  # of those


@dataclass(frozen=True)
class GraphFragments(Fragments):
    """`Fragments` whose `supervoxels` are a `ChunkCache`, with what the decoder made of them.

    The `edges` are not sorted. Those that touch are followed by one for each of the decoder's
    merges and candidates, as a contact of one pair of voxels whose affinity is the score.
    """

    merges: range
    """The edges that are the merges of the graph's run, each after those that made its sides."""
    candidates: range
    """The edges that are pairs of segments which learned merging left apart."""
    learned: bool
    """Whether the scores of these are probabilities, and not affinities."""

    @classmethod
    def open(cls, graph: StoredGraph) -> "GraphFragments":
        """Read the tables of a graph, and none of its voxels."""
        header = graph.header
        check_size(graph)
        nodes = graph.read("nodes")
        if not nodes["voxels"].any():
            raise UserError(f"{graph.folder} holds no segment.")

        ends, contacts, totals, lengths = [], [], [], []
        for table, extra in [("edges", ["contact"]), ("merges", ["level"]), ("candidates", [])]:
            for part in graph.parts(table, "u", "v", "score", *extra):  # type: ignore[arg-type]
                kept = part["level"] > header.threshold if table == "merges" else slice(None)
                pairs = np.column_stack([part["u"][kept], part["v"][kept]])
                contact = part.get("contact", np.ones(len(pairs))).astype(np.float32)
                ends.append(pairs.astype(np.int32))
                contacts.append(contact)
                totals.append(contact * part["score"][kept].clip(0, 1).astype(np.float32))
            lengths.append(sum(map(len, ends)))

        fragments = cls(
            cast(np.ndarray, ChunkCache(graph.supervoxels, most_bytes=_CACHE_BYTES)),
            np.insert(nodes["segment"], 0, 0),
            np.concatenate([np.zeros((0, 2), np.int32), *ends]),
            np.concatenate([np.zeros(0, np.float32), *contacts]),
            np.concatenate([np.zeros(0, np.float32), *totals]),
            range(*lengths[:2]),
            range(*lengths[1:]),
            header.scores == "probability",
        )
        corners = corners_of(nodes)
        vars(fragments).update(  # so that these cached properties never read the voxels
            sizes=np.insert(nodes["voxels"], 0, 0), corners=np.insert(corners, 0, 0, axis=0)
        )
        return fragments


def check_size(graph: StoredGraph) -> None:
    """Refuse a graph whose tables would not fit in memory."""
    job, remedy = f"Opening {graph.folder}", "Store a graph of a smaller region."
    check_memory(job, needed=graph.header.supervoxels * _BYTES_EACH, remedy=remedy)
    edges = graph.rows("edges") + graph.rows("merges") + graph.rows("candidates")
    check_memory(job, needed=edges * _BYTES_AN_EDGE, remedy=remedy)
    if graph.header.supervoxels >= 2**31:
        raise UserError(f"{graph.folder} has more supervoxels than the page can number. {remedy}")
