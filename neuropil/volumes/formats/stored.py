"""An array as its file holds it, and what the file says about it."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from neuropil.volumes.geometry import Shape, as_shape, nanometres
from neuropil.volumes.volume import ArrayLike

# CREMI and gunpowder write `resolution`; Fiji and ilastik write `element_size_um`.
_UNITS = {"resolution": "nm", "voxel_size": "nm", "voxel_size_nm_zyx": "nm"}
_UNITS |= {"element_size_um": "um"}
_AXES = ("axes", "axis_names", "axisorder", "_ARRAY_DIMENSIONS", "DIMENSION_LABELS")


@dataclass(frozen=True)
class Stored:
    array: ArrayLike
    axes: str | None = None
    """A letter for each: z, y, x, c for channels, s for red, green and blue, or any other."""
    sizes: Sequence[float] | None = None
    """Of a voxel in nanometres, along the three axes of space in the array's order."""
    offset: Sequence[float] | None = None
    """In nanometres, in that order too."""
    start: Shape | None = None
    greys: np.ndarray | None = None
    """The grey in which each value is shown."""

    @classmethod
    def described(cls, array: ArrayLike, attributes: Mapping[str, Any]) -> "Stored":
        """By attributes, as HDF5 and Zarr keep them."""
        ours = "neuropil_format" in attributes
        axes = "czyx"[-len(array.shape) :] if ours else _axes(attributes)
        start = as_shape(attributes["start"]) if ours and "start" in attributes else None
        offset = nanometres(attributes.get("offset", ()), _units(attributes, "nm"))
        return cls(array, axes, _sizes(attributes), offset, start)


def letters(names: Any) -> str | None:
    """Of axes that are named in a string or a list, if y and x are among them."""
    names = [_text(name).lower() for name in (_text(names) if isinstance(names, bytes) else names)]
    found = "".join(
        name if name in ("z", "y", "x") else "c" if name[:1] == "c" else "t" for name in names
    )
    return found if found.count("y") == found.count("x") == 1 >= found.count("z") else None


def _axes(attributes: Mapping[str, Any]) -> str | None:
    if "axistags" in attributes:  # ilastik's
        return letters(axis["key"] for axis in json.loads(attributes["axistags"])["axes"])
    stated = (attributes[name] for name in _AXES if name in attributes)
    return next(filter(None, (letters(each) for each in stated if np.iterable(each))), None)


def _sizes(attributes: Mapping[str, Any]) -> Sequence[float] | None:
    for name, unit in _UNITS.items():
        if name in attributes:
            units = _units(attributes, unit) if name in ("resolution", "voxel_size") else [unit] * 3
            return nanometres(attributes[name], units)
    return None


def _units(attributes: Mapping[str, Any], usual: str) -> list[str]:
    stated = np.atleast_1d(attributes.get("units", attributes.get("unit", usual)))
    return [_text(unit) or usual for unit in stated] * (3 if len(stated) == 1 else 1)


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
