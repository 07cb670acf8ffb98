"""A volume that is read only where asked."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Literal, Protocol

import numpy as np

from neuropil.errors import UserError
from neuropil.volumes.causes import cause_of
from neuropil.volumes.geometry import Box, Shape, VoxelSize, as_shape
from neuropil.volumes.hints import Unlabelled
from neuropil.volumes.limits import MOST_VOXELS, check_fits

_RESERVED = 2**64 - 3  # CREMI keeps this id and those above it for voxels that have no label


class ArrayLike(Protocol):
    """Anything that slices like an array, such as an HDF5 dataset."""

    @property
    def shape(self) -> tuple[int, ...]:
        """Its length along each axis."""

    @property
    def dtype(self) -> np.dtype:
        """The type of its values."""

    def __getitem__(self, index: Any, /) -> Any: ...


OffsetSource = Literal["attribute", "transform", "default", "hint"]


@dataclass(frozen=True)
class Frame:
    """How the axes of a NRRD or NIfTI file lie in space, so that an output can lie the same way."""

    steps: tuple[tuple[float, ...], ...]
    """For each of three axes, the (x, y, z) step from one voxel to the next, with NIfTI's signs.

    It is empty if the file names no directions.
    """
    unit: float
    """The nanometres in the unit of the steps, or 0 if it is not stated."""


@dataclass(frozen=True)
class Placement:
    """The details of a volume's `start` and `offset`."""

    source: OffsetSource = "attribute"
    """How the file gives the offset.

    An `attribute`, as in CREMI's files, also counts from the corner of an image that has no
    offset. A `transform` is a position in space. The `default` is the 0 of a format that states
    no translation. With a `hint`, the start is the user's word, and there is no offset.
    """
    remainder: tuple[float, ...] = (0.0, 0.0, 0.0)
    """The fractions of a voxel (z, y, x) that were rounded off the offset."""
    image_shape: Shape | None = None
    """The shape of the image from whose corner the start counts, if that is known."""
    frame: Frame | None = None
    """With the steps along z, y and x."""


@dataclass(frozen=True, eq=False)
class Volume:
    """A lazy (z, y, x) view of `array`, or of its `region`.

    A 2D array is one section, and axes of length 1 beyond the third are dropped.
    """

    array: ArrayLike
    name: str = "the array"
    voxel_size: VoxelSize | None = None
    region: Box | None = None
    start: Shape | None = None
    """The voxel of the image at which `array` starts, as an output or a hint says."""
    offset: Shape | None = None
    """The position of `array` in the space that its file states, in its own voxels."""
    ids: ArrayLike | None = None
    """The same voxels as ids, if those are not the grey values: colours, say."""
    unlabelled: Unlabelled = "auto"
    """Which values mark voxels whose object is not known."""
    placement: Placement = Placement()
    pixel_size: tuple[float, float] | None = None
    """The (y, x) edges in nanometres, if the file states those but no thickness."""

    def __post_init__(self) -> None:
        shape = self.array.shape
        if len(shape) < 2 or 0 in shape or sum(n > 1 for n in shape) > 3:
            raise UserError(f"{self.name} has shape {shape}. Give one channel, as (z, y, x).")
        if math.prod(shape) > MOST_VOXELS:
            raise UserError(f"{self.name} claims the shape {shape}. Its header must be damaged.")
        if self.dtype.kind not in "buif":
            raise UserError(f"{self.name} holds {self.dtype}. Give a volume of numbers.")

    @property
    def _axes(self) -> list[int]:
        """The array's axes that are (z, y, x), or (y, x) if it has just two."""
        shape = self.array.shape
        spare = [axis for axis, n in enumerate(shape) if n == 1][: max(0, len(shape) - 3)]
        return [axis for axis in range(len(shape)) if axis not in spare]

    @property
    def shape(self) -> Shape:
        """Its (z, y, x) lengths in voxels."""
        if self.region:
            return self.region.shape
        return as_shape([1, *(self.array.shape[axis] for axis in self._axes)][-3:])

    @property
    def dtype(self) -> np.dtype:
        """The type of what `read` gives, in native byte order."""
        return np.dtype(self.array.dtype).newbyteorder("=")

    @property
    def box(self) -> Box:
        """All of its voxels, counted from its own corner."""
        return Box.of(self.shape)

    @property
    def origin(self) -> Shape:
        """The (z, y, x) voxel of its file at which it starts."""
        return self.region.start if self.region else (0, 0, 0)

    def crop(self, box: Box) -> "Volume":
        """Make a view of the voxels in `box`. Nothing is read."""
        if box & self.box != box:
            raise UserError(f"{self.name} has shape {self.shape}, which does not hold {box}.")
        return replace(self, region=Box.of(box.shape, np.add(box.start, self.origin)))

    def read(self, box: Box | None = None) -> np.ndarray:
        """Read the voxels in `box`, or all of them, as a (z, y, x) array of `dtype`."""
        return self._read(self.array, box)

    def read_ids(self, box: Box | None = None) -> np.ndarray:
        """Read the voxels in `box` as (z, y, x) uint64 object ids. Unlabelled ones are 0."""
        values = self._read(self.array if self.ids is None else self.ids, box)
        if (unknown := self._unknown(values)) is not None:
            values = np.where(unknown, False, values)
        if values.dtype.kind == "f":
            if (np.mod(values, 1) != 0).any():
                raise UserError(f"{self.name} holds fractions, not object ids. Is it an image?")
            if values.max() > 2.0 ** (np.finfo(values.dtype).nmant + 1):
                raise UserError(
                    f"{self.name} holds ids up to {values.max():g}, which {values.dtype} cannot "
                    "tell apart. Save the labels as integers."
                )
            values = values.astype(np.int64)
        return values.astype(np.uint64, copy=False)

    def read_known(self, box: Box | None = None) -> np.ndarray:
        """Read a (z, y, x) mask of the voxels in `box` that are labelled, if only as background."""
        values = self._read(self.array if self.ids is None else self.ids, box)
        unknown = self._unknown(values)
        return np.ones(values.shape, bool) if unknown is None else ~unknown

    def _unknown(self, values: np.ndarray) -> np.ndarray | None:
        if self.unlabelled == "cremi":
            return ~(values >= 0) | (values >= _RESERVED)
        if isinstance(self.unlabelled, int):
            return ~(values >= 0) | (values == self.unlabelled)
        if self.unlabelled == "none" or values.dtype.kind in "bu" or values.min() >= 0:
            return None
        unknown = ~(values >= 0)  # NaN too
        if self.unlabelled == "auto" and len(np.unique(values[unknown])) > 3:
            raise UserError(
                f"{self.name} holds many negative values. Is it an image? If they are ids, add "
                "@unlabelled=none to its name; if they mark what is not labelled, "
                "@unlabelled=negative."
            )
        return unknown

    def _read(self, array: ArrayLike, box: Box | None) -> np.ndarray:
        region = self.crop(box or self.box).region
        assert region is not None
        index: list[int | slice] = [0] * len(array.shape)
        for axis, span in zip(reversed(self._axes), reversed(region.slices), strict=False):
            index[axis] = span
        dtype = np.dtype(array.dtype).newbyteorder("=")
        check_fits(self.name, region.shape, dtype)
        with reading(self.name):
            return np.asarray(array[tuple(index)], dtype).reshape(region.shape)


def copy_slabs(source: ArrayLike, target: Any, depth: int) -> None:
    """Copy an array (..., z, y, x) or (y, x), with at most `depth` sections in memory."""
    axis = max(len(source.shape) - 3, 0)
    for z in range(0, source.shape[axis], depth):
        slab = source[index := (*[slice(None)] * axis, slice(z, z + depth))]
        target[index] = slab.view(slab.dtype.str)  # C has two names for int64; Zarr knows one


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Turn any error of reading `name` into a UserError. Every codec has types of its own."""
    try:
        yield
    except (UserError, MemoryError):
        raise
    except Exception as error:
        raise UserError(f"Cannot read {name}: {cause_of(error)}") from error
