"""A segmentation as supervoxels and their contacts. Edits only ever regroup these."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import bioimage_cpp as bic
import h5py
import numpy as np
from scipy import ndimage, sparse

from neuropil.errors import UserError
from neuropil.proofreading.stored_image import leaves_file
from neuropil.volumes import Box, Shape
from neuropil.volumes.formats import hdf5
from neuropil.volumes.geometry import as_shape
from neuropil.volumes.volume import reading

if TYPE_CHECKING:
    from neuropil.decoding.affinities import Affinities

_TYPES = (np.uint32, np.uint64, np.int64, np.float64, np.float64)  # of the fields
_BEST_DEFLATE = 1100  # the ratio that gzip cannot reach


@dataclass(frozen=True)
class Fragments:
    """A segmentation cut into supervoxels, with their region adjacency graph."""

    supervoxels: np.ndarray
    """uint32 (z, y, x) ids from 1, with 0 where the segmentation is 0."""
    segments: np.ndarray
    """Each supervoxel's id in the segmentation."""
    edges: np.ndarray
    """(edge, 2) supervoxels that touch, or would if they grew into 0. Sorted."""
    contact: np.ndarray
    """The number of touching pairs of voxels."""
    total: np.ndarray
    """The sum of their affinities."""

    @classmethod
    def of(
        cls, segmentation: np.ndarray, basins: np.ndarray, affinities: "Affinities"
    ) -> "Fragments":
        """Cut (z, y, x) segments along the `basins` of a watershed, which are numbered from 1."""
        from neuropil.decoding.affinities import NEAREST  # late: a stored graph needs no PyTorch
        from neuropil.decoding.filling import grow_segments
        from neuropil.metrics.overlaps import count_overlaps

        pieces = count_overlaps(basins, segmentation, segmentation != 0)
        ids, stride = np.unique(pieces[:, 0]), int(basins.max()) + 1

        def keys(segments: np.ndarray, within: np.ndarray) -> np.ndarray:
            return np.searchsorted(ids, segments) * stride + within.astype(np.int64)

        known, supervoxels = keys(*pieces.T[:2]), np.zeros(basins.shape, np.uint32)
        for out, labels, section in zip(supervoxels, segmentation, basins, strict=True):
            out[:] = (np.searchsorted(known, keys(labels, section)) + 1) * (labels != 0)
        grown = supervoxels
        if not supervoxels.all():
            by_section = not affinities.voxel_size.is_isotropic
            grown = grow_segments(supervoxels, affinities.boundaries(), by_section)
        graph = bic.graph.region_adjacency_graph(grown)
        features = bic.graph.features.affinity_features(
            graph, grown, affinities.values[:3], NEAREST
        )
        edges = graph.uv_ids().astype(np.int64)
        mean, contact = features[edges[:, 0] != 0].T
        segments = np.insert(pieces[:, 0], 0, 0)
        return cls(supervoxels, segments, edges[edges[:, 0] != 0], contact, mean * contact)

    @classmethod
    def load(cls, path: Path, shape: Shape) -> "Fragments":
        """Read the HDF5 file that `save` wrote for labels of this shape, and refuse any other."""
        with reading(str(path)), h5py.File(path, "r") as file:
            if leaves_file(file):
                raise UserError(f"{path} takes its data from other files, so it is not read.")
            datasets = [file[field.name] for field in fields(cls)]
            if _is_laid_out(datasets, shape, stored=path.stat().st_size):
                fragments = cls(
                    *(
                        each[:].astype(kind, copy=False)
                        for each, kind in zip(datasets, _TYPES, strict=True)
                    )
                )
                if fragments._is_sound():
                    return fragments
        raise UserError(f"{path} is damaged. Copy it again, or give a new folder as edits=.")

    def _is_sound(self) -> bool:
        count, (u, v) = len(self.segments), self.edges.T
        return bool(
            self.supervoxels.max() < count
            and ((u > 0) & (u < v) & (v < count)).all()
            and (np.diff(u * count + v) > 0).all()
            and (self.contact > 0).all()
            and np.isfinite([self.contact, self.total]).all()
        )

    def save(self, path: Path) -> None:
        """Write an HDF5 file with one dataset for each field."""
        with hdf5.editing(path) as file:
            for field in fields(self):
                file.create_dataset(field.name, data=getattr(self, field.name), compression="gzip")

    @cached_property
    def sizes(self) -> np.ndarray:
        """The number of voxels of each supervoxel, indexed by its id."""
        return np.bincount(self.supervoxels.ravel(), minlength=len(self.segments))

    @property
    def box(self) -> Box:
        """All voxels of the supervoxels' volume."""
        return Box.of(self.supervoxels.shape)

    @cached_property
    def corners(self) -> np.ndarray:
        """(supervoxel, 2, 3): the (z, y, x) start and stop of each one's bounding box."""
        boxes = ndimage.find_objects(self.supervoxels, len(self.segments) - 1)
        nowhere = [(0, 0)] * 3
        spans = [[(span.start, span.stop) for span in box] if box else nowhere for box in boxes]
        return np.array([nowhere, *spans]).transpose(0, 2, 1)

    @cached_property
    def _incidence(self) -> sparse.csr_array:
        """The (supervoxel, edge) matrix of each edge's two ends."""
        ends, shape = self.edges.size, (len(self.segments), len(self.edges))
        starts = np.arange(0, ends + 1, 2, dtype=np.int32 if ends < 2**31 else np.int64)
        return sparse.csc_array((np.ones(ends, bool), self.edges.ravel(), starts), shape).tocsr()

    def edges_at(self, members: np.ndarray) -> np.ndarray:
        """Return the sorted indices of the edges that have an end among these supervoxels."""
        found = np.zeros(len(self.edges), bool)  # many times faster than np.unique
        found[self._incidence[members].indices] = True
        return np.flatnonzero(found)

    def bounds(self, members: np.ndarray) -> Box:
        """Return the bounding box of some supervoxels."""
        drawn = members[self.sizes[members] > 0]
        corners = self.corners[drawn if len(drawn) else members]
        return Box(as_shape(corners[:, 0].min(axis=0)), as_shape(corners[:, 1].max(axis=0)))

    def mask(self, members: np.ndarray) -> tuple[np.ndarray, Box]:
        """Return the boolean (z, y, x) mask of some supervoxels, and the bounding box it covers."""
        box = self.bounds(members)
        chosen = np.zeros(len(self.segments), bool)
        chosen[members] = True
        return chosen[self.supervoxels[box.slices]], box

    def place(self, edge: int) -> Shape:
        """Return a (z, y, x) voxel where the two supervoxels of an edge meet."""
        small, large = (
            np.argwhere(mask) + box.start
            for end in sorted(self.edges[edge], key=self.sizes.__getitem__)
            for mask, box in [self.mask(np.array([end]))]
        )
        point = small.mean(axis=0)
        for voxels in (large, small):
            point = voxels[np.square(voxels - point).sum(axis=1).argmin()]
        return as_shape(point)


def _is_laid_out(datasets: Sequence[h5py.Dataset], shape: Shape, stored: int) -> bool:
    """Tell whether the fields are numbers of the right shapes, which `stored` bytes can hold."""
    count, edges = (len(each) for each in datasets[1:3])
    shapes = [shape, (count,), (edges, 2), (edges,), (edges,)]
    return (
        edges <= 3 * math.prod(shape)
        and count <= math.prod(shape) + 1
        and all(
            each.shape == expected
            and each.dtype.kind in "uif"
            and max(each.nbytes, math.prod(each.chunks or ())) <= 2**20 + _BEST_DEFLATE * stored
            and each.id.get_create_plist().get_nfilters() == (each.compression == "gzip")
            for each, expected in zip(datasets, shapes, strict=True)
        )
    )
