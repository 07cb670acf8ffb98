"""Lazy views of a volume that is transposed, flipped or shifted."""

from dataclasses import dataclass, replace

import numpy as np

from neuropil.volumes.geometry import Shape, as_shape
from neuropil.volumes.hints import Hints
from neuropil.volumes.volume import ArrayLike, Volume


@dataclass(frozen=True)
class Reorientation:
    """The hints `@transpose`, `@flip` and `@shift`, which act in that order."""

    transpose: str = "zyx"
    """The axes that become z, y and x."""
    flip: str = ""
    shift: Shape = (0, 0, 0)
    """In voxels. What leaves the volume is lost, and what enters it is 0."""

    @classmethod
    def of(cls, hints: Hints) -> "Reorientation":
        """Give the one that a volume's name asks for."""
        return cls(hints.transpose, hints.flip, hints.shift)

    def then(self, other: "Reorientation") -> "Reorientation":
        """Give the one that does this and then the `other`."""
        transpose, flip, shift = "", "", []
        for axis, source, step in zip("zyx", other.order, other.shift, strict=True):
            transpose += self.transpose[source]
            flip += axis * (("zyx"[source] in self.flip) != (axis in other.flip))
            shift.append(step + self.shift[source] * (-1 if axis in other.flip else 1))
        return Reorientation(transpose, flip, as_shape(shift))

    @property
    def order(self) -> Shape:
        """`transpose`, as `np.transpose` takes it."""
        return as_shape(map("zyx".index, self.transpose))

    @property
    def hints(self) -> str:
        """The text to add to a volume's name."""
        return (
            f"@transpose={self.transpose}" * (self.transpose != "zyx")
            + f"@flip={self.flip}" * bool(self.flip)
            + "@shift={},{},{}".format(*self.shift) * any(self.shift)
        )

    def apply(self, volume: Volume) -> Volume:
        """Give a view of a whole (z, y, x) volume. It keeps its place and its voxel size."""
        if not self.hints:
            return volume
        ids = None if volume.ids is None else _Reoriented(volume.ids, self)
        return replace(volume, array=_Reoriented(volume.array, self), ids=ids)


@dataclass(frozen=True)
class _Reoriented:
    source: ArrayLike
    how: Reorientation

    @property
    def shape(self) -> Shape:
        return as_shape(self.source.shape[axis] for axis in self.how.order)

    @property
    def dtype(self) -> np.dtype:
        return self.source.dtype

    def __getitem__(self, spans: tuple[slice, ...]) -> np.ndarray:
        values = np.zeros([span.stop - span.start for span in spans], self.dtype)
        source, target = [slice(0)] * 3, []
        for axis, span in enumerate(spans):
            length, shift = self.shape[axis], self.how.shift[axis]
            start, stop = max(span.start - shift, 0), min(span.stop - shift, length)
            if start >= stop:
                return values
            target.append(slice(start + shift - span.start, stop + shift - span.start))
            if "zyx"[axis] in self.how.flip:
                start, stop = length - stop, length - start
            source[self.how.order[axis]] = slice(start, stop)
        flipped = tuple("zyx".index(axis) for axis in set(self.how.flip))
        values[*target] = np.flip(np.transpose(self.source[*source], self.how.order), flipped)
        return values
