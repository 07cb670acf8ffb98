"""The four tables of a stored graph, each a folder of numbered Parquet files."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import numpy as np

from neuropil.errors import UserError
from neuropil.volumes.atomic import atomic
from neuropil.volumes.volume import reading

Table = Literal["nodes", "edges", "merges", "candidates"]
Columns = Mapping[str, np.ndarray]

START = ("start_z", "start_y", "start_x")
STOP = ("stop_z", "stop_y", "stop_x")
PLACE = ("z", "y", "x")

_PAIR = {"u": "<u8", "v": "<u8"}
SCHEMAS: dict[Table, dict[str, str]] = {
    "nodes": {"id": "<u8", "voxels": "<i8", **dict.fromkeys(START + STOP, "<i4"), "segment": "<u8"},
    "edges": {
        **_PAIR,
        "contact": "<i8",
        "score": "<f8",
        **dict.fromkeys(PLACE, "<i4"),
        "level": "<f8",
    },
    "merges": {**_PAIR, "score": "<f8", "level": "<f8"},
    "candidates": {**_PAIR, "score": "<f8"},
}
"""The columns of each table, with their types."""


def damaged(path: Path, cause: str) -> UserError:
    """Make the error for a graph, or a part of one, that is not as it was written."""
    return UserError(f"{path} is damaged: {cause}. Copy the graph again, or store it anew.")


def corners_of(nodes: Columns) -> np.ndarray:
    """Give the (node, 2, 3) start and stop of each node's box."""
    return np.column_stack([nodes[name] for name in START + STOP]).reshape(-1, 2, 3)


def part_path(folder: Path, table: Table, number: int) -> Path:
    """Give the path of one part of a table. The paths sort as their numbers do."""
    return folder / table / f"{number // 1000:06d}" / f"{number:09d}.parquet"


def no_rows(table: Table) -> dict[str, np.ndarray]:
    """Give the columns of an empty table."""
    return {name: np.zeros(0, kind) for name, kind in SCHEMAS[table].items()}


def write_part(folder: Path, table: Table, number: int, columns: Columns) -> None:
    """Write one part of a table into a graph's folder. It appears whole or not at all."""
    import pyarrow as pa  # late, since only some commands need it
    from pyarrow import parquet

    typed = {name: np.asarray(columns[name], kind) for name, kind in SCHEMAS[table].items()}
    with atomic(part_path(folder, table, number)) as draft:
        parquet.write_table(
            pa.table(typed),
            draft,
            compression="zstd",
            use_dictionary=False,
            write_page_checksum=True,
        )


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    from pyarrow import parquet

    with reading(str(path)), path.open("rb") as file:  # pyarrow would take a path for an address
        yield parquet.ParquetFile(file, page_checksum_verification=True)


def stated_rows(folder: Path, table: Table, number: int) -> int:
    """Give the number of rows in one part of a table, from its footer alone.

    It refuses a part unless each column is that many plain numbers.
    """
    from pyarrow import types

    with _opened(path := part_path(folder, table, number)) as file:
        for name, kind in SCHEMAS[table].items():
            stored = file.schema_arrow.field(name).type
            if not (types.is_integer(stored) or (types.is_floating(stored) and "f" in kind)):
                raise damaged(path, f"its column {name} has the wrong type")
        rows = 0
        for group in map(file.metadata.row_group, range(file.metadata.num_row_groups)):
            counts = {group.column(n).num_values for n in range(group.num_columns)}
            if counts != {group.num_rows} or group.num_rows < 0:
                raise damaged(path, "its columns differ in length")
            rows += group.num_rows
    return rows


def read_part(
    folder: Path, table: Table, number: int, names: Sequence[str] | None = None
) -> dict[str, np.ndarray]:
    """Read the columns of these `names`, or all, from one part of a table. Nothing is checked."""
    path, names = part_path(folder, table, number), list(names or SCHEMAS[table])
    with _opened(path) as file:
        part = file.read(names, use_threads=False)
        if any(part[name].null_count for name in names):
            raise damaged(path, "it has empty cells")
        return {name: np.asarray(part[name].to_numpy(), SCHEMAS[table][name]) for name in names}
