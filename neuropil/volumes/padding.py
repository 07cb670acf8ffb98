"""Which voxels of an image are the canvas that its sections were aligned in.

Each section is judged as its file holds it, so every box and region of it gets the same answer.
"""

import itertools
import math
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Annotated, Literal
from weakref import WeakKeyDictionary

import numpy as np
from pydantic import Field

from neuropil.volumes import canvas
from neuropil.volumes.geometry import Box
from neuropil.volumes.volume import Volume

PaddingValue = Literal["auto", "none"] | Annotated[float, Field(strict=True, allow_inf_nan=False)]
"""Whether to detect padding, to take it all for tissue, or which grey value it has."""

_WHOLE_SECTION = 2**24  # pixels. Of larger sections, only windows are judged
_WINDOW = 512
_SLAB = 32  # sections
_LONGEST_WALK = 64  # sections, in the search for one that is not blank
_CORNERS = list(itertools.product((1, -1), repeat=2))  # as steps that bring each to [0, 0]
_KNOWN: WeakKeyDictionary[Volume, dict[PaddingValue, "Padding"]] = WeakKeyDictionary()


def padding_of(image: Volume, value: PaddingValue = "auto") -> "Padding":
    """Give the padding of an image. What it has found out is kept while the image lives."""
    known = _KNOWN.setdefault(image, {})
    if value not in known:
        known[value] = Padding(image, value)
    return known[value]


@dataclass(frozen=True)
class _Section:
    value: float | None = None
    """Of its canvas, if it has one."""
    packed: bytes | None = None
    """The canvas's compressed mask. Without it, all plain areas of the value are canvas."""
    blank: bool = False
    """It shows no tissue, and so cannot tell where its tissue would be."""


class Padding:
    """The padding of one image. Boxes are in the image's own voxels."""

    def __init__(self, image: Volume, value: PaddingValue) -> None:
        self.file, self.origin, self.value = replace(image, region=None), image.origin, value
        self._corners: dict[tuple[int, int], float | None] = {}
        self._sections: dict[int, _Section] = {}
        self._blank_values: dict[int, float | None] = {}

    def notice(self, box: Box, greys: np.ndarray) -> None:
        """Take the corners from voxels that were read anyway, so that they are not read again."""
        if self.value != "none":
            self._notice(self._in_file(box), greys)

    def may_touch(self, box: Box) -> bool:
        """Tell whether any section of the box has padding, in the box or elsewhere."""
        if self.value == "none":
            return False
        depths = self._survey(self._in_file(box))
        return any(self._judges(z) for z in depths)

    def mask(self, box: Box) -> np.ndarray | None:
        """Give the boolean (z, y, x) padding in a box, or None if there is none."""
        if not self.may_touch(box):
            return None
        box, mask = self._in_file(box), np.zeros(box.shape, bool)
        for plane, section in zip(mask, box.blocks((1, *box.shape[1:])), strict=True):
            if judges := self._judges(section.start[0]):
                plane[:] = np.all([self._canvas(z, section) for z in judges], axis=0)
        return mask if mask.any() else None

    def erase(self, labels: np.ndarray, box: Box) -> np.ndarray:
        """Give the (z, y, x) labels of a box with 0 in the padding."""
        mask = self.mask(box)
        return labels if mask is None else labels * ~mask

    def describe(self, box: Box, sections: int) -> str | None:
        """Say in words what padding up to so many `sections` of a box have, if any."""
        if self.value == "none":
            return None
        box = self._in_file(box)
        depths = np.unique(np.linspace(box.start[0], box.stop[0] - 1, sections, dtype=int)).tolist()
        if math.prod(self.file.shape[1:]) > _WHOLE_SECTION:  # where a walk would take minutes
            depths = [z for z in depths if not self._section(z).blank]
        values = [self._section(judges[0]).value for z in depths if (judges := self._judges(z))]
        if not values:
            return None
        greys = " or ".join(sorted({f"{value:g}" for value in values})[:3])
        return f"grey value {greys}, in {len(values)} of {len(depths)} sections examined"

    def _in_file(self, box: Box) -> Box:
        return Box.of(box.shape, np.add(box.start, self.origin))

    def _corner_boxes(self, first: int, stop: int, side: int) -> Iterator[Box]:
        size = np.minimum(plane := self.file.shape[1:], side)
        for steps in _CORNERS:
            yield Box.of((stop - first, *size), (first, *(plane - size) * np.less(steps, 0)))

    def _notice(self, box: Box, greys: np.ndarray) -> None:
        corners = self._corner_boxes(box.start[0], box.stop[0], canvas.CORNER)
        for number, (corner, (dy, dx)) in enumerate(zip(corners, _CORNERS, strict=True)):
            if corner & box == corner:
                squares = greys[corner.relative_to(box).slices][:, ::dy, ::dx]
                for z, square in enumerate(squares, box.start[0]):
                    if (z, number) not in self._corners:
                        self._corners[z, number] = canvas.corner_value(square)

    def _survey(self, box: Box) -> range:
        """Read the corners of the box's sections that are not yet known, many at a time."""
        depths = range(box.start[0], box.stop[0])
        for number in range(len(_CORNERS)):
            if new := [z for z in depths if (z, number) not in self._corners]:
                corner = list(self._corner_boxes(new[0], new[-1] + 1, canvas.CORNER))[number]
                self._notice(corner, self.file.read(corner))
        return depths

    def _section(self, z: int) -> _Section:
        if z not in self._sections:
            self._survey(box := Box.of((1, *self.file.shape[1:]), (z, 0, 0)))
            self._sections[z] = self._judge(box)
        return self._sections[z]

    def _judge(self, box: Box) -> _Section:
        found = (self._corners[box.start[0], number] for number in range(len(_CORNERS)))
        values = list(dict.fromkeys(value for value in found if value is not None))
        if stated := not isinstance(self.value, str):
            values = [float(self.value)] if _can_hold(self.file.dtype, float(self.value)) else []
        if not values:
            return _Section()
        if math.prod(box.shape) > _WHOLE_SECTION:
            return self._judge_windows(box.start[0], values, stated)
        greys = self.file.read(box)[0]
        if canvas.is_plain(greys):
            return _Section(greys[0, 0].item(), blank=True)
        sample = greys[::2, ::2]
        if not stated and canvas.is_plain(sample[~canvas.equal_to(sample, values[0])]):
            return _Section(blank=True)  # a blank picture on a canvas, or a drawing in two greys
        masks = [canvas.find_canvas(greys, value, stated) for value in values]
        if not any(each.any() for each in masks):
            return _Section()
        mask = np.any(masks, axis=0)
        value = values[int(np.argmax([each.sum() for each in masks]))]
        packed = zlib.compress(np.packbits(mask).tobytes(), 1)
        return _Section(value, packed)

    def _judge_windows(self, z: int, values: list[float], stated: bool) -> _Section:
        """A section that is too large to read has a canvas if one of its corners shows any."""
        follows_blank = any(self._sections.get(n, _Section()).blank for n in (z - 1, z + 1))
        if follows_blank and (value := self._blank_value(z)) is not None:
            return _Section(value, blank=True)
        corners = [self.file.read(box)[0] for box in self._corner_boxes(z, z + 1, _WINDOW)]
        if canvas.is_plain(np.stack(corners)):
            samples = map(self.file.read, self._sample_boxes(z, z + 1))
            value = corners[0][0, 0].item()
            return _Section(value, blank=all(canvas.equal_to(s, value).all() for s in samples))
        for value, window in itertools.product(values, corners):
            if stated or canvas.find_canvas(window, value).any():
                return _Section(value)
        return _Section()

    def _sample_boxes(self, first: int, stop: int) -> Iterator[Box]:
        size = np.minimum(plane := self.file.shape[1:], canvas.REACH)
        for place in itertools.product(*np.linspace((0, 0), plane - size, 9, dtype=int).T):
            yield Box.of((stop - first, *size), (first, *place))

    def _blank_value(self, z: int) -> float | None:
        """Give the grey of a large section if all its windows have it. A slab is read at once."""
        if z not in self._blank_values:
            first = z - z % _SLAB
            stop = min(first + _SLAB, self.file.shape[0])
            greys = self.file.read(Box.of((stop - first, 1, 1), (first, 0, 0))).ravel().tolist()
            blank = dict(enumerate(greys))
            for box in [
                *self._corner_boxes(first, stop, _WINDOW),
                *self._sample_boxes(first, stop),
            ]:
                window = self.file.read(box)
                blank = {n: v for n, v in blank.items() if canvas.equal_to(window[n], v).all()}
            self._blank_values |= {n: blank.get(n - first) for n in range(first, stop)}
        return self._blank_values[z]

    def _judges(self, z: int) -> list[int]:
        """The sections whose canvas in common is the padding of this one.

        A blank section has that of its neighbours. Several at an end of the stack are all canvas.
        """
        if not (own := self._section(z)).blank:
            return [z] if own.value is not None else []
        depth = self.file.shape[0]
        walks = range(z - 1, -1, -1), range(z + 1, depth)
        ends = [
            next((n for n in walk[:_LONGEST_WALK] if not self._section(n).blank), None)
            for walk in walks
        ]
        shown = [n for n in ends if n is not None]
        if not shown and depth <= _LONGEST_WALK:
            return []
        has_blank_neighbour = any(self._section(n).blank for walk in walks for n in walk[:1])
        if len(shown) < 2 and has_blank_neighbour and own.value is not None:
            return [z]
        return shown if all(self._section(n).value is not None for n in shown) else []

    def _canvas(self, z: int, box: Box) -> np.ndarray:
        """The canvas (y, x) of section `z`, in the rows and columns of a box of the file."""
        section, (_, height, width) = self._section(z), self.file.shape
        if section.packed:
            bits = np.unpackbits(np.frombuffer(zlib.decompress(section.packed), np.uint8))
            return bits[: height * width].reshape(height, width)[box.slices[1:]].view(bool)
        assert section.value is not None
        box = Box.of(box.shape, (z, *box.start[1:]))
        wide = box.grow((0, canvas.REACH, canvas.REACH)) & self.file.box
        same = canvas.equal_to(self.file.read(wide)[0], section.value)
        return canvas.plain_areas(same)[box.relative_to(wide).slices[1:]]


def _can_hold(dtype: np.dtype, value: float) -> bool:
    if dtype.kind not in "iu":
        return True
    return value.is_integer() and np.iinfo(dtype).min <= value <= np.iinfo(dtype).max
