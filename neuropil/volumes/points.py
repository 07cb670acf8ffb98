"""Lists of voxels that a user gives."""

import csv
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from neuropil.errors import UserError
from neuropil.volumes.geometry import Shape
from neuropil.volumes.text import read_text


def read_points(source: "str | os.PathLike[str] | Sequence[Shape]") -> np.ndarray:
    """Voxels (point, 3) from a list or a CSV file.

    The file's columns are z, y and x, unless a header names them in another order.
    """
    if not isinstance(source, str | os.PathLike):
        return np.array(source, np.int64).reshape(-1, 3)
    lines = read_text(Path(source)).splitlines()
    lines = ["" if line.lstrip().startswith("#") else line.strip(" ") for line in lines]
    last = next(filter(None, reversed(lines)), "")
    delimiter = next((mark for mark in "\t;," if mark in last), " ")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows = [(reader.line_num, [cell.strip().lower() for cell in row]) for row in reader]
    rows = [(line, row) for line, row in rows if any(row)]
    columns, named = [0, 1, 2], False
    for index, (_, row) in enumerate(rows):
        if named := {"z", "y", "x"} <= set(row):
            columns, rows = [row.index(axis) for axis in "zyx"], rows[index + 1 :]
            break
    points = []
    for line, row in rows:
        try:
            if not named and any(row[3:]):
                raise ValueError
            points.append([round(float(row[column].replace(",", "."))) for column in columns])
            np.array(points[-1], np.int64)
        except (ValueError, IndexError, OverflowError):
            raise UserError(
                f"Line {line} of {source} is no point. Give three numbers, z, y and x, or name "
                "those columns in a header."
            ) from None
    if not points:
        raise UserError(f"{source} holds no points.")
    return np.array(points, np.int64)
