"""Segmenting from a stored graph at another threshold. It needs neither the image nor PyTorch."""

import logging
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from neuropil.graphs import StoredGraph, open_graph
from neuropil.graphs.cutting import cut
from neuropil.inference.options import Shard, shard_shape
from neuropil.progress import progress
from neuropil.volumes import Box, Shape, Volume
from neuropil.volumes.atomic import scratch_beside
from neuropil.volumes.blocks import Grid
from neuropil.volumes.formats import zarr_groups
from neuropil.volumes.formats.ome_zarr import Pyramid
from neuropil.volumes.limits import check_memory
from neuropil.volumes.location import Location
from neuropil.volumes.outputs import reserving
from neuropil.volumes.writing import OUTPUT_FORMAT, check_output, new_zarr, write_checked

log = logging.getLogger(__name__)

_PIECE = (32, 1024, 1024)  # so large that a shard or a coarse level's chunk is seldom rewritten
_SMALL_PIECE = (32, 256, 256)  # where there are neither. Its memory is used again, which is faster
_LARGE = 2**26  # voxels, above which a Zarr output gets coarser levels
_BYTES_A_VOXEL = 24  # the ids of a few sections, their labels, and a copy to compress
_BYTES_AN_EDGE = 330


@dataclass(frozen=True)
class Agglomeration:
    """The options of `neuropil agglomerate`. conf/agglomerate.yaml explains each."""

    graph: str
    output: str
    threshold: Annotated[float, Field(ge=0, le=1)] | None = None
    shard: Shard = False
    overwrite: bool = False


@dataclass(frozen=True)
class _Segments:
    """Slices like the (z, y, x) labels, which it looks up from the supervoxels."""

    supervoxels: Volume
    table: np.ndarray
    dtype = np.dtype("<u8")

    @property
    def shape(self) -> Shape:
        return self.supervoxels.shape

    def __getitem__(self, spans: Any) -> np.ndarray:
        whole = zip([*spans, slice(None), slice(None)], self.shape, strict=False)
        start, stop, _ = zip(*(span.indices(length) for span, length in whole), strict=True)
        ids = self.supervoxels.read(Box(start, stop))
        labels = np.empty(ids.shape, self.dtype)
        for section, out in zip(ids, labels, strict=True):  # whose indices stay in the cache
            self.table.take(section, out=out, mode="clip")
        return labels


def agglomerate(job: Agglomeration) -> None:
    """Write the segmentation of a stored graph at a threshold."""
    graph, output = open_graph(job.graph), check_output(job.output, job.overwrite)
    header, shard = graph.header, shard_shape(job.shard, [output])
    if output.suffix != ".zarr":
        depth, *plane = graph.supervoxels.shape
        check_memory(
            f"Writing whole sections to {output.path}",
            needed=min(depth, 8) * math.prod(plane) * _BYTES_A_VOXEL,
            remedy="End the output in .zarr, which is written box by box.",
        )
    with (
        reserving({"output": output}, {"graph": graph.folder, "graph's image": header.input}),
        scratch_beside(output.path) as scratch,
    ):
        labels = _Segments(graph.supervoxels, _segments(graph, job.threshold, scratch))
        if output.suffix == ".zarr":
            _write_zarr(graph, labels, output, shard, overwrite=job.overwrite)
        else:
            write_checked(
                output,
                labels,
                header.voxel_size,
                overwrite=job.overwrite,
                attributes=header.attributes,
            )
    log.info("Wrote %s", output)


def _segments(graph: StoredGraph, threshold: float | None, scratch: Path) -> np.ndarray:
    header = graph.header
    if header.decoder != "multicut" or threshold is None or threshold == header.threshold:
        return cut(graph, threshold, scratch)
    from neuropil.decoding.multicut import multicut  # late, since it needs numba and SciPy
    from neuropil.decoding.region_graph import RegionGraph

    check_memory(
        f"A multicut of all of {graph.folder}",
        needed=graph.rows("edges") * _BYTES_AN_EDGE,
        remedy=f"Run infer again with threshold={threshold:g}, which solves it block by block.",
    )
    u, v, contact, score = graph.read("edges", "u", "v", "contact", "score").values()
    columns = np.stack([u, v], axis=1), contact, score * contact, np.zeros((len(u), 0))
    clusters = multicut(RegionGraph(header.supervoxels + 1, *columns), threshold)
    return np.append(0, np.unique(clusters[1:], return_inverse=True)[1] + 1).astype(np.uint64)


def _write_zarr(
    graph: StoredGraph, labels: _Segments, output: Location, shard: Shape | None, overwrite: bool
) -> None:
    """Write all levels from one reading of each box."""
    header, shape = graph.header, labels.shape
    large = math.prod(shape) > _LARGE
    pyramid = (Pyramid.coarsening if large else Pyramid)(shape, header.voxel_size)
    pyramid = pyramid.on(zarr_groups.image_of(output.path / (output.key or "")), header.attributes)
    notes = {"neuropil_format": OUTPUT_FORMAT, **header.attributes}
    with new_zarr(output, bool(shard), overwrite) as (draft, version):
        levels = replace(pyramid, shard=shard).create(
            draft, labels.dtype, notes, version, labels=True, complete=True
        )
        grid = Grid(Box.of(shape), _PIECE if shard or len(levels) > 1 else _SMALL_PIECE)
        for box in progress(grid.box.blocks(grid.block), "Writing", len(grid)):
            values = labels[box.slices]
            for level, factors in zip(levels, pyramid.factors, strict=True):
                first = -(np.array(box.start) // np.negative(factors))
                taken = values[*map(slice, first * factors - box.start, [None] * 3, factors)]
                if taken.size:
                    level[Box.of(taken.shape, first).slices] = taken
