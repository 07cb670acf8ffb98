"""Segmenting in memory so that the supervoxels and their graph can be stored."""

import hashlib
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from neuropil.errors import UserError
from neuropil.graphs import GraphHeader
from neuropil.graphs.tables import Columns, Table
from neuropil.inference import graph_tables
from neuropil.inference.blockwise.choosing import graph_joining
from neuropil.models.protocols import JudgesMerges, RefinesOutlines, supports
from neuropil.models.segmenter import Segmentation, Segmenter
from neuropil.volumes import Box, Volume
from neuropil.volumes.graph import components


@dataclass(frozen=True)
class Graph:
    """A segmentation with its supervoxels, at the image's resolution, and the graph's tables."""

    segmentation: Segmentation
    supervoxels: np.ndarray
    tables: dict[Table, Columns]

    @property
    def digest(self) -> str:
        """A hash of the tables, which tells this graph from others."""
        digest = hashlib.sha256()
        for column in (each for table in self.tables.values() for each in table.values()):
            digest.update(np.ascontiguousarray(column).data)
        return digest.hexdigest()[:16]


def plan_graph(model: Segmenter, lowest: float, **facts: Any) -> GraphHeader:
    """Give the graph's header without its id and counts. Refuses a model that has no graph."""
    if not (joining := graph_joining(model, lowest=lowest)):
        raise UserError(
            "graph= needs a model that merges supervoxels: learned merging, or decoder=mean, "
            "quantile or multicut without sections=true. Leave it out, or choose one of those."
        )
    hierarchical = joining.decoder != "multicut"
    return GraphHeader(
        id="",
        decoder=joining.decoder,
        scores="probability" if supports(model, JudgesMerges) else "affinity",
        threshold=joining.threshold,
        lowest_threshold=min(lowest, joining.threshold) if hierarchical else joining.threshold,
        supervoxels=0,
        **facts,
    )


def segment_with_graph(
    model: Segmenter, volume: Volume, box: Box, maps: Collection[str], lowest: float
) -> Graph:
    """Segment a box of a volume as one block, with all merges down to the threshold `lowest`."""
    joining = graph_joining(model, lowest=lowest)
    assert joining
    with model.predicting():
        block = model.read_block(volume, box)
        stored, small = joining.segment(block, Box.of(block.core.shape))
        if set(maps) - set(small):  # a subclass has maps of its own
            small = model.segment_block(block).maps
        count = int(stored["count"])
        graph = joining.within(stored, count)
        graph = replace(graph, witnesses=graph.edges, strengths=joining.strengths(graph))
        decision = joining.decide(graph, np.zeros(graph.nodes, bool))
    merges, scale = decision.merges, model.preprocessing
    segments = components(graph.nodes, merges.pairs[merges.levels > joining.threshold])
    supervoxels = restored(model, Segmentation(stored["labels"], small), volume, box)
    places = stored["touching_places"] + scale.model_box(box).start
    edges = graph_tables.edge_rows(
        stored["touching"],
        stored["touching_sums"],
        graph_tables.in_region(places, scale, box),
        graph_tables.merge_levels(graph.nodes, merges, stored["touching"]),
    )
    tables: dict[Table, Columns] = {
        "nodes": graph_tables.node_rows(1, graph_tables.extents(supervoxels, count), segments[1:]),
        "edges": edges,
        "merges": graph_tables.verdict_rows(merges),
        "candidates": graph_tables.verdict_rows(decision.candidates),
    }
    large = {name: scale.restore(small[name], box) for name in maps}
    return Graph(Segmentation(segments.astype(np.uint64)[supervoxels], large), supervoxels, tables)


def restored(model: Segmenter, result: Segmentation, volume: Volume, box: Box) -> np.ndarray:
    """Bring a block's ids to a box of the image, as uint32, with the model's own outlines."""
    if supports(model, RefinesOutlines):
        labels = model.restore_labels(replace(result, labels=result.labels.astype(np.uint64)), box)
    else:
        labels = model.preprocessing.restore(result.labels, box)
    return model.erase_outside(labels.astype(np.uint32, copy=False), volume, box)
