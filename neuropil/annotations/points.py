"""Lists of voxels that a user gives."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from neuropil.annotations.coordinates import read_coordinates
from neuropil.annotations.tables import read_table
from neuropil.volumes.geometry import Box, Shape, VoxelSize
from neuropil.volumes.volume import Volume

_BLOCK = (16, 512, 512)


def read_points(
    source: "str | os.PathLike[str] | Sequence[Shape]",
    voxel_size: VoxelSize | None = None,
    box: Box | None = None,
) -> np.ndarray:
    """Read points from a table, or take them from a list of (z, y, x) voxels.

    Args:
        source: a table's columns are z, y and x in voxels, unless its header says otherwise.
        voxel_size: the volume's, in nanometres. Only a table in units of length needs it.
        box: the volume's voxels. It serves to warn of a doubtful axis order or unit.

    Returns:
        (point, 3) int64 voxels, as (z, y, x), in the order of the rows.
    """
    if not isinstance(source, str | os.PathLike):
        return np.array(source, np.int64).reshape(-1, 3)
    voxels = read_coordinates(Path(source), "point", 1, voxel_size, box)[:, 0]
    return voxels.round().clip(-(2**62), 2**62).astype(np.int64)


def read_columns(
    path: Path, names: Sequence[str], thing: str, spelling: Callable[[str], str] = str
) -> np.ndarray:
    """Read any named columns of a table as they stand, without regard to axes or units.

    Args:
        path: the table. Without a header, it must have just these columns, in this order.
        names: the headings, in lower case.
        thing: what a row stands for, such as "point", for messages.
        spelling: turns a lower-case heading into one of the `names`.

    Returns:
        (row, name) floats.
    """
    table = read_table(path)
    for row in sorted(table.rows + table.commented_rows):
        headings = [spelling(cell.lower()) for cell in row.cells]
        if set(names) <= set(headings) and (rows := [r for r in table.rows if r.line > row.line]):
            return table.numbers(rows, [headings.index(name) for name in names], thing)
    rows = table.rows[len(table.titles) :]
    table.check_width(rows, len(names), thing, f"Name the columns {', '.join(names)} in a header.")
    return table.numbers(rows, range(len(names)), thing)


def ids_at(labels: Volume, voxels: np.ndarray) -> np.ndarray:
    """Look up the labels at (voxel, 3) integer positions, and return (voxel,) uint64 ids.

    Only the blocks that hold one of the positions are read.
    """
    ids = np.zeros(len(voxels), np.uint64)
    _, block = np.unique(voxels // _BLOCK, axis=0, return_inverse=True)
    order = np.argsort(block)
    for group in np.split(order, np.flatnonzero(np.diff(block[order])) + 1):
        if len(group):
            low, high = voxels[group].min(axis=0), voxels[group].max(axis=0)
            ids[group] = labels.read_ids(Box.of(high - low + 1, low))[*(voxels[group] - low).T]
    return ids
