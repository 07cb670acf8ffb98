"""An array as its file holds it, and what the file says about it."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from neuropil.volumes.geometry import Shape, as_shape, nanometres
from neuropil.volumes.hints import Unlabelled
from neuropil.volumes.volume import ArrayLike, Frame, OffsetSource

_AXES = ("axes", "axis_names", "axisorder", "_ARRAY_DIMENSIONS", "DIMENSION_LABELS")
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"

# Attributes that state a voxel size, and their unit if that is fixed. CREMI, funlib and Paintera
# write the first two; Fiji and ilastik write `element_size_um`.
_SIZES = {"resolution": None, "voxel_size": None, "voxel_size_nm_zyx": "nm"}
_SIZES |= {"element_size_um": "um"}
CALIBRATIONS = (*_SIZES, "pixelResolution", "transform", "dimension_units", "pixelWidth")
"""The attributes that may state a voxel size."""


@dataclass(frozen=True)
class Stored:
    """What each format's reader returns. `arranging.arrange` makes a `Volume` of it.

    `sizes`, `offset` and `shift` have three entries, for the axes of space in the array's order.
    If the array has no z, that comes first.
    """

    array: ArrayLike
    axes: str | None = None
    """A letter for each: z, y, x, c for channels, s for red, green and blue, or any other."""
    sizes: Sequence[float] | None = None
    """The edges of a voxel in nanometres. The one along z is 0 if it is not stated."""
    offset: Sequence[float] | None = None
    """The position of the first voxel in nanometres."""
    start: Shape | None = None
    """The (z, y, x) voxel of the input at which one of our outputs starts."""
    greys: np.ndarray | None = None
    """The grey in which each value is shown."""
    shift: Sequence[float] | None = None
    """The position of the first voxel in voxels. It counts before `offset`."""
    source: OffsetSource = "transform"
    """How the file states that position."""
    image_shape: Shape | None = None
    """The (z, y, x) shape of the input from whose corner `start` counts."""
    unlabelled: Unlabelled = "auto"
    """Which values the format reserves for voxels without a label."""
    frame: Frame | None = None
    """With its steps in the order of `sizes`."""

    @classmethod
    def described(cls, array: ArrayLike, attributes: Mapping[str, Any]) -> "Stored":
        """Describe an array by its attributes, whose lists are in the order of its axes."""
        ours, rank = "neuropil_format" in attributes, len(array.shape)
        axes = "czyx"[-rank:] if ours else _axes(attributes, rank)
        start, image_shape = (
            as_shape(attributes[name]) if ours and name in attributes else None
            for name in ("start", "image_shape")
        )
        sizes, offset = _cosem(attributes, axes) or _imagej(attributes, axes) or (None, None)
        source: OffsetSource = "transform" if offset else "attribute"
        if offset is None and np.ndim(stated := attributes.get("offset", 0)):  # one is of greys
            offset = lengths(stated, _units(attributes, axes), axes)
        return cls(
            array,
            axes,
            sizes or _sizes(attributes, axes),
            offset,
            start,
            shift=spatial(attributes.get("voxel_offset"), axes) if ours else None,
            source=source,
            image_shape=image_shape,
        )


def letters(names: Any) -> str | None:
    """Give a letter for each axis that is named in a string or a list, if y and x are there."""
    names = [_text(name).lower() for name in (_text(names) if isinstance(names, bytes) else names)]
    found = "".join(
        name if name in ("z", "y", "x") else "c" if name[:1] == "c" else "t" for name in names
    )
    return found if found.count("y") == found.count("x") == 1 >= found.count("z") else None


def spatial(values: Any, axes: str | None, missing: Any = 0) -> list[Any] | None:
    """Pick the three entries for space from a list that has one for each axis, or for space alone.

    One value stands for all three. Two are those of a section, and z gets `missing`.
    """
    if isinstance(values, str | bytes):
        values = [float(number) for number in re.findall(_NUMBER, _text(values))]
    if values is None or isinstance(values, Mapping):
        return None
    values = list(values) if np.iterable(values) else [values]
    if axes and len(values) == len(axes):
        values = [value for value, axis in zip(values, axes, strict=True) if axis in "zyx"]
    if len(values) == 2:
        order = [axis for axis in axes or "" if axis in "zyx"]
        values.insert(order.index("z") if "z" in order else 0, missing)
    return (values * 3 if len(values) == 1 else values[-3:]) or None


def lengths(values: Any, units: Sequence[str], axes: str | None) -> list[float] | None:
    """The `spatial` entries in nanometres, or None if they are no lengths. `units` has three."""
    return nanometres(spatial(values, axes) or (), units)


def in_array_order(by_axis: Mapping[str, Any], axes: str | None, missing: Any = 0) -> list[Any]:
    """The three entries for z, y and x, in the order in which the array has those axes."""
    order = [axis for axis in axes or "zyx" if axis in "zyx"]
    return [by_axis.get(axis, missing) for axis in (order if "z" in order else ["z", *order])]


def _axes(attributes: Mapping[str, Any], rank: int) -> str | None:
    if "axistags" in attributes:  # ilastik's
        return letters(axis["key"] for axis in json.loads(attributes["axistags"])["axes"])
    stated = (attributes[name] for name in _AXES if name in attributes)
    found = (letters(each) for each in stated if np.iterable(each))
    return next((axes for axes in found if axes and len(axes) == rank), None)


def _cosem(attributes: Mapping[str, Any], axes: str | None) -> tuple[Any, Any] | None:
    """The sizes and the offset in COSEM's `transform`, whose entries name their axes."""
    transform = attributes.get("transform")
    if not (isinstance(transform, Mapping) and {"axes", "scale"} <= set(transform)):
        return None

    def ordered(name: str, missing: Any) -> list[Any]:
        by_axis = dict(zip(transform["axes"], transform.get(name, ()), strict=False))
        return in_array_order(by_axis, axes, missing)

    units = ordered("units", "nm")
    offset = nanometres(ordered("translate", 0), units) if "translate" in transform else None
    return nanometres(ordered("scale", 0), units), offset


def _imagej(attributes: Mapping[str, Any], axes: str | None) -> tuple[Any, Any] | None:
    """Fiji's N5 export keeps ImageJ's calibration. Its origin is the pixel that lies at 0."""
    if "pixelWidth" not in attributes:
        return None
    names = {"z": "pixelDepth", "y": "pixelHeight", "x": "pixelWidth"}
    edges = {axis: attributes.get(name, 0) for axis, name in names.items()}
    corner = {axis: -attributes.get(f"{axis}Origin", 0) * edges[axis] for axis in edges}
    units = [attributes.get("pixelUnit") or attributes.get("unit", "")] * 3
    sizes, offset = (nanometres(in_array_order(each, axes), units) for each in (edges, corner))
    return sizes, offset if offset and any(offset) else None


def _sizes(attributes: Mapping[str, Any], axes: str | None) -> Sequence[float] | None:
    if (
        stated := attributes.get("pixelResolution")
    ) is not None:  # N5 Viewer's, always with x first
        if not isinstance(stated, Mapping):
            stated = {"dimensions": stated}
        edges = dict(zip("xyz", stated.get("dimensions", ()), strict=False))
        return nanometres(in_array_order(edges, axes), _units(attributes, axes))
    if isinstance(edge := attributes.get("resolution"), Real):  # EM is seldom as fine along z
        return lengths([edge, edge], _units(attributes, axes), axes)
    for name, unit in _SIZES.items():
        if name in attributes:
            return lengths(attributes[name], [unit] * 3 if unit else _units(attributes, axes), axes)
    if texts := spatial(attributes.get("dimension_units"), axes, "0 nm"):  # tensorstore's: "4 nm"
        found = [re.fullmatch(rf"({_NUMBER})?\s*(\S*)", _text(text)) for text in texts]
        pairs = [(match[1] or 1, match[2]) for match in found if match]
        return nanometres(*zip(*pairs, strict=True)) if len(pairs) == 3 else None
    if "axistags" in attributes and "axis_units" in attributes:  # ilastik's
        tags, named = (json.loads(attributes[name]) for name in ("axistags", "axis_units"))
        edges = {axis["key"]: axis.get("resolution", 0) for axis in tags["axes"]}
        return nanometres(in_array_order(edges, axes), in_array_order(named, axes, "nm"))
    return None


def _units(attributes: Mapping[str, Any], axes: str | None) -> list[str]:
    viewers = attributes.get("pixelResolution")
    if isinstance(viewers, Mapping) and "unit" in viewers:
        return [viewers["unit"]] * 3
    stated = np.atleast_1d(attributes.get("units", attributes.get("unit", "nm")))
    return [_text(unit or "nm") for unit in spatial(stated, axes, "nm") or ["nm"] * 3]


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
