"""Reading the `multiscales` attribute of OME-Zarr, from version 0.1 on, and COSEM's."""

import logging
import math
import posixpath
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from neuropil.volumes.formats.nodes import Node
from neuropil.volumes.formats.stored import Stored, letters, spatial
from neuropil.volumes.geometry import nanometres

log = logging.getLogger(__name__)

_NOTES = ("neuropil_format", "offset", "units")  # a group's attributes that count for its levels
_IN_FINEST_VOXELS = ("start", "image_shape", "voxel_offset")


@dataclass(frozen=True)
class Level:
    """One entry of a pyramid's `datasets`. Its lists have an item for each of the array's axes."""

    path: str
    axes: list[dict[str, Any]]
    """The `name` of each, and perhaps its `type` and `unit`. Empty before version 0.3."""
    scale: list[float] | None
    translation: list[float] | None
    """In the axes' units, as is the scale."""
    attributes: dict[str, Any]
    """What else the entry or its pyramid states, such as COSEM's `transform`."""

    @property
    def letters(self) -> str | None:
        """A letter for each axis, as in `Stored.axes`."""
        return letters(axis["name"] for axis in self.axes)

    def in_nanometres(self, values: list[float] | None) -> list[float] | None:
        """The entries for space in `scale` or `translation`, or None if they have no unit."""
        units = spatial([axis.get("unit") or "" for axis in self.axes], self.letters, "nm") or []
        edges = spatial(values, self.letters) or []
        if units.count("") == 1 and len(edges) == 3:  # then the thickness is not known
            edges[units.index("")], units[units.index("")] = 0, "nm"
        return nanometres(edges, units)

    def describe(self, stored: Stored) -> Stored:
        """Add what this entry states to what the array's own attributes do."""
        rank = len(stored.array.shape)
        axes = self.letters if len(self.axes) == rank else None
        if not self.axes and rank == 5:
            axes = "tczyx"  # fixed in versions 0.1 and 0.2
        sizes = self.in_nanometres(self.scale)
        stored = replace(stored, axes=axes or stored.axes, sizes=sizes or stored.sizes)
        if not (self.scale and all(self.scale)):
            return stored
        shift = spatial(np.divide(self.translation or 0, self.scale).tolist(), self.letters)
        assert shift is not None
        if stored.start and not (stored.offset or stored.shift):
            # One of our outputs, whose input had no place. Its translation only repeats its start.
            start = dict(zip("zyx", stored.start, strict=True))
            order = [axis for axis in stored.axes or "zyx" if axis in start]
            if not any(shift) or np.allclose(shift[-len(order) :], [start[a] for a in order]):
                return stored
        if self.translation and (any(shift) or not any(stored.offset or ())):
            return replace(stored, shift=shift, source="attribute" if stored.start else "transform")
        if stored.offset or stored.shift or "neuropil_format" in self.attributes:
            return stored
        return replace(stored, shift=shift, source="default")


def levels_of(group: Node) -> list[Level]:
    """The levels of a group's first pyramid, the finest first. Empty if it has none."""
    pyramids = group.ome.get("multiscales") or [{}]
    pyramid = pyramids if isinstance(pyramids, Mapping) else pyramids[0]
    named = pyramid.get("axes") or (pyramid.get("coordinateSystems") or [{}])[0].get("axes", [])
    axes = [each if isinstance(each, dict) else {"name": each} for each in named]
    # Java writes the axes of an N5 pyramid in N5's order.
    step = -1 if group.layout == "n5" and axes and axes[0]["name"] == "x" else 1
    levels: list[Level] = []
    for entry in pyramid.get("datasets", ()):
        scale, translation = _composed([*_transforms(entry), *_transforms(pyramid)], group)
        others = {"transform": entry["transform"]} if "transform" in entry else {}
        notes = _NOTES if levels else _NOTES + _IN_FINEST_VOXELS
        others |= {key: group.attributes[key] for key in notes if key in group.attributes}
        scale, translation = (each and each[::step] for each in (scale, translation))
        levels.append(
            Level(posixpath.normpath(entry["path"]), axes[::step], scale, translation, others)
        )
    if all(level.scale for level in levels):  # webKnossos lists them as they were added
        levels.sort(key=lambda level: math.prod(level.scale or ()))
    return levels


def _transforms(holder: Mapping[str, Any]) -> Iterator[Mapping[str, Any]]:
    for each in holder.get("coordinateTransformations") or holder.get("transformations") or ():
        yield from _transforms(each) if each.get("type") == "sequence" else [each]


def _composed(transforms: list[Mapping[str, Any]], group: Node) -> tuple[Any, Any]:
    """The scale and the translation that do what these do in turn. Each is None if none has it."""
    scale = translation = None
    for each in transforms:
        if "scale" in each:
            factors = np.array(each["scale"], float)
            scale = factors if scale is None else scale * factors
            translation = None if translation is None else translation * factors
        elif "translation" in each:
            step = np.array(each["translation"], float)
            translation = step if translation is None else translation + step
        elif each.get("type") != "identity":
            log.warning(
                "%s states a transform (%s) that is not applied.", group.folder, each.get("type")
            )
    return (
        scale if scale is None else scale.tolist(),
        translation if translation is None else translation.tolist(),
    )
