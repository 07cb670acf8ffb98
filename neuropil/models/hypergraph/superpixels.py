"""The nodes: small pieces of each section, and which of them are neighbours."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from skimage.segmentation import slic

from neuropil.metrics.overlaps import count_overlaps


@dataclass(frozen=True)
class SectionPartition:
    """A partition of each section of a stack into 2D pieces, such as superpixels or profiles."""

    ids: np.ndarray
    """(z, y, x), from 0 without gaps, and rising from section to section."""

    @classmethod
    def of(cls, sections: Sequence[np.ndarray] | np.ndarray) -> "SectionPartition":
        """Renumber (y, x) sections of small, non-negative labels, so that no two share an id."""
        ids, used = np.empty((len(sections), *sections[0].shape), np.int64), 0
        for z, section in enumerate(sections):
            labels = section.astype(np.int64)
            ranks = np.cumsum(np.bincount(labels.ravel()) > 0)
            ids[z], used = ranks[labels] + used - 1, used + ranks[-1]
        return cls(ids)

    @cached_property
    def areas(self) -> np.ndarray:
        """The area of each piece, in pixels."""
        return np.bincount(self.ids.ravel())

    @cached_property
    def starts(self) -> np.ndarray:
        """The first id of each section, followed by the number of pieces."""
        return np.append(self.ids.min(axis=(1, 2)), len(self))

    def __len__(self) -> int:
        return len(self.areas)

    def span(self, first: int, last: int) -> slice:
        """Return the range of ids from section `first` to `last` inclusive, in either order."""
        return slice(self.starts[min(first, last)], self.starts[max(first, last) + 1])

    def shares(
        self, labels: np.ndarray, count: int, z: int | slice = slice(None)
    ) -> sparse.csr_array:
        """Compute the fraction of each piece that each label covers, as (piece, label).

        `labels` are below `count`, and have the shape of `ids[z]`.
        """
        piece, label, pixels = count_overlaps(labels, self.ids[z]).astype(np.int64).T
        return sparse.csr_array((pixels / self.areas[piece], (piece, label)), (len(self), count))

    def neighbours(self) -> np.ndarray:
        """List the pieces that touch in a section or overlap in adjacent ones, as (pair, 2).

        The lower id is first.
        """
        views = [np.moveaxis(self.ids, axis, 0) for axis in range(3)]
        rows = [count_overlaps(each[1:], each[:-1], each[1:] != each[:-1]) for each in views]
        low, high = np.sort(np.concatenate(rows)[:, :2].astype(np.int64), axis=1).T
        return np.stack(np.divmod(np.unique(low * len(self) + high), len(self)), axis=1)

    def centres(self, z: int) -> np.ndarray:
        """Return the (y, x) centroid in pixels of each piece in section `z`, as (piece, 2)."""
        ids = self.ids[z].ravel() - self.starts[z]
        sums = [np.bincount(ids, axis.ravel()) for axis in np.indices(self.ids[z].shape)]
        return np.stack(sums, axis=1) / self.areas[self.span(z, z), None]


def slic_section(section: np.ndarray, spacing: int) -> np.ndarray:
    """Cut a (y, x) image into SLIC superpixels about `spacing` pixels apart, with ids from 1."""
    count = max(1, section.size // spacing**2)
    return slic(section, count, compactness=0.15, max_num_iter=5, sigma=1, channel_axis=None)
