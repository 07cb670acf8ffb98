"""Lists of voxels that a user gives."""

import csv
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from neuropil.annotations.numerals import DoubtfulNumber, Numerals
from neuropil.annotations.text import read_text
from neuropil.errors import UserError
from neuropil.volumes.geometry import Box, Shape
from neuropil.volumes.volume import Volume

_BLOCK = (16, 512, 512)
_COMMENT = re.compile(r"\s*#(?!N/A|NV\b|[A-Z/0]+[!?])")  # a spreadsheet's #N/A or #REF! is none


def read_points(source: "str | os.PathLike[str] | Sequence[Shape]") -> np.ndarray:
    """Voxels (point, 3) from a list or a CSV file.

    The file's columns are z, y and x, unless a header names them in another order.
    """
    if not isinstance(source, str | os.PathLike):
        return np.array(source, np.int64).reshape(-1, 3)
    return read_columns(Path(source), "zyx", "point").round().astype(np.int64)


def read_columns(
    path: Path, names: Sequence[str], thing: str, spelling: Callable[[str], str] = str
) -> np.ndarray:
    """Numbers (row, name) from a CSV file: the columns that a header names, or else all.

    `spelling` turns a lower-case heading into one of the `names`.
    """
    lines = read_text(path).splitlines()
    lines = ["" if _COMMENT.match(line) else line.strip(" ") for line in lines]
    last = next(filter(None, reversed(lines)), "")
    delimiter = next((mark for mark in "\t;," if mark in last), " ")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows = [(reader.line_num, [cell.strip().lower() for cell in row]) for row in reader]
    rows = [(line, row) for line, row in rows if any(row)]
    columns, named = list(range(len(names))), False
    for index, (_, row) in enumerate(rows):
        if named := set(names) <= set(headings := list(map(spelling, row))):
            columns, rows = [headings.index(name) for name in names], rows[index + 1 :]
            break
    while not named and len(rows) > 1 and _is_title(rows[0][1]):
        rows = rows[1:]
    cells = (row[column] for _, row in rows for column in columns if column < len(row))
    table, number = [], Numerals(cells, semicolons=delimiter == ";")
    for line, row in rows:
        try:
            table.append([number(row[column]) for column in columns])
            if (not named and any(row[len(names) :])) or not (np.abs(table[-1]) < 2**62).all():
                raise ValueError
        except DoubtfulNumber as error:
            raise UserError(f"In line {line} of {path}, {error}.") from None
        except (ValueError, IndexError):
            raise UserError(
                f"Line {line} of {path} is no {thing}. Give the numbers {', '.join(names[:-1])} "
                f"and {names[-1]}, or name those columns in a header."
            ) from None
    if not table:
        raise UserError(f"{path} holds no {thing}s.")
    return np.array(table)


def _is_title(row: list[str]) -> bool:
    """Words in the first cell alone. A row of unknown headings might mean another order."""
    return not any(row[1:]) and any(map(str.isalpha, row[0]))


def ids_at(labels: Volume, voxels: np.ndarray) -> np.ndarray:
    """The id at each of (voxel, 3). Only blocks with one in them are read."""
    ids = np.zeros(len(voxels), np.uint64)
    _, block = np.unique(voxels // _BLOCK, axis=0, return_inverse=True)
    order = np.argsort(block)
    for group in np.split(order, np.flatnonzero(np.diff(block[order])) + 1):
        if len(group):
            low, high = voxels[group].min(axis=0), voxels[group].max(axis=0)
            ids[group] = labels.read_ids(Box.of(high - low + 1, low))[*(voxels[group] - low).T]
    return ids
