"""The grid of voxels in space, as NRRD and NIfTI state it: a step for each axis, and an origin.

Space has NIfTI's signs (right, anterior, superior). An axis that runs backwards in it is read as
it is stored, since ITK turns x and y around in every NIfTI file and nibabel does not.
"""

import itertools
import json
import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from neuropil.volumes.formats.stored import Stored
from neuropil.volumes.geometry import VoxelSize, nanometres
from neuropil.volumes.volume import ArrayLike, Frame

log = logging.getLogger(__name__)

_ZYX = np.eye(3)[::-1]
_UNITS = {"nm": 1.0, "um": 1e3, "mm": 1e6}
_FINEST = 0.5  # nm. A pixel of EM lies between this and a thousand times as much


def unit_length(unit: str) -> float:
    """Give the nanometres in a unit, or 0 if it is no unit of length."""
    return (nanometres([1] * 3, [unit] * 3) or [0.0])[0]


@dataclass(frozen=True)
class Grid:
    """Where the voxels of an array lie."""

    steps: np.ndarray
    """(axis, xyz) from one voxel to the next, for the two or three axes of space in C order."""
    origin: np.ndarray
    """(xyz,) the centre of the first voxel."""
    unit: float
    """The nanometres in the unit of both, or 0 if it is not stated."""
    oriented: bool = True
    """Whether the directions mean anything beyond the order of the axes."""

    @classmethod
    def of_output(cls, notes: Mapping[str, Any]) -> "Grid":
        """Give the grid of an output from its attributes. It lies on its input in any viewer."""
        size = notes.get("resolution")
        if size and np.shape(notes.get("offset", ())) == (3,):
            position = np.divide(notes["offset"], size)
        else:
            position = np.array(notes.get("voxel_offset", notes.get("start", (0, 0, 0))), float)
        steps, unit = np.array(notes.get("space_steps", ()), float), notes.get("space_unit", 0)
        if not (oriented := bool(steps.size)):
            unit = (unit or 1.0) if size else 0.0
            steps = _ZYX * np.reshape(size, (3, 1)) / unit if size else _ZYX
        return cls(steps, position @ steps + 0.0, unit, oriented)

    def in_unit(self, unit: float) -> "Grid":
        """Give the same grid in another unit, of so many nanometres."""
        scale = self.unit / unit
        return replace(self, steps=self.steps * scale, origin=self.origin * scale, unit=unit)

    def matches(self, other: "Grid") -> bool:
        """Tell whether two grids agree as closely as 32-bit floats can."""
        a, b = (np.vstack([g.steps, g.origin]) * (g.unit or 1) for g in (self, other))
        return a.shape == b.shape and np.allclose(a, b, rtol=1e-6, atol=0)


def notes_text(notes: Mapping[str, Any], array: ArrayLike, voxel_size: VoxelSize | None) -> str:
    """Give the attributes of an output, with its voxel size and its shape, as one line of JSON."""
    own = {"resolution": voxel_size} if voxel_size else {}
    shape = (1, *array.shape)[-max(len(array.shape), 3) :]
    return json.dumps({**notes, **own, "shape": shape}, default=lambda value: value.tolist())


def describe(path: Path, array: ArrayLike, axes: str, grid: Grid | None, text: str = "") -> Stored:
    """Describe an array by its grid, or by the attributes that we wrote, if they still hold.

    Args:
        axes: a letter for each axis in C order, with ? for those of space that the grid is to name.
        text: what `notes_text` gave. Other programs keep it when they crop or move a volume.
    """
    count = sum(axis in "?zyx" for axis in axes)
    if grid is None or not _is_regular(grid):
        if grid:
            log.warning("%s states a grid that cannot be right, so it has no voxel size.", path)
        return Stored(array, _named(axes, "zyx"[-count:]))
    steps = grid.steps
    if count == 2:
        normal = np.cross(steps[1], steps[0])
        steps = np.vstack([normal / np.linalg.norm(normal) * np.linalg.norm(steps[0]), steps])
    frame = Frame(tuple(map(tuple, steps.tolist())) if grid.oriented else (), grid.unit)
    notes = json.loads(text) if text else {}
    if notes.get("shape") == list(array.shape) and Grid.of_output(notes).matches(grid):
        frame = frame if notes.get("space_steps") else Frame((), notes.get("space_unit", 0))
        return replace(Stored.described(array, notes), frame=frame)

    edges = np.linalg.norm(steps, axis=1)
    position = np.linalg.solve(steps.T, grid.origin)
    whole = np.isclose(position, position.round(), rtol=3e-7, atol=1e-4)  # NIfTI has 32 bits
    axes = _named(axes, _order(steps / edges[:, None]) if count == 3 else "yx")
    sizes = _sizes(path, edges[-count:], grid.unit)
    return Stored(
        array,
        axes,
        sizes and [0.0, *sizes][-3:],
        shift=np.where(whole, position.round(), position).tolist(),
        source="transform" if position.any() else "default",
        frame=frame,
    )


def _is_regular(grid: Grid) -> bool:
    """Whether the steps are finite and span a plane or a space."""
    if not (np.abs(np.vstack([grid.steps, grid.origin])) < 1e30).all():
        return False
    edges = np.linalg.norm(grid.steps, axis=1, keepdims=True)
    return bool((edges > 1e-30).all() and np.linalg.svd(grid.steps / edges)[1].min() > 1e-3)


def _named(axes: str, names: str) -> str:
    return axes.replace("?", "{}").format(*names)


def _order(directions: np.ndarray) -> str:
    """Each axis is named for the one of space that it runs along most nearly."""
    along = np.abs(directions[:, ::-1])
    best = max(itertools.permutations(range(3)), key=lambda order: along[range(3), order].sum())
    return "".join("zyx"[index] for index in best)


def _sizes(path: Path, edges: np.ndarray, unit: float) -> list[float] | None:
    if np.allclose(edges, 1):  # what writers put where they know nothing
        return None
    shown = " x ".join(f"{edge:g}" for edge in edges)
    if not unit:
        likely = [n for n, size in _UNITS.items() if 1 <= edges.min() * size / _FINEST < 1000]
        taken = f"It is taken as {likely[0]}. If not, give" if likely else "Give"
        log.warning("%s states voxels of %s without a unit. %s voxel_size=.", path, shown, taken)
        if not likely:
            return None
        unit = _UNITS[likely[0]]
    elif unit == _UNITS["mm"] and edges.min() >= 1e-3:
        log.warning(
            "%s states voxels of %s mm. ITK and Slicer write mm whatever is meant, so check that, "
            "or give voxel_size=.",
            *(path, shown),
        )
    return [float(f"{edge * unit:.6g}") for edge in edges]
