"""A graph's folder: its header, its supervoxels and its tables.

A graph may come from anyone. This module checks all that is read from one, for every reader.
"""

import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any, Literal, cast

import numpy as np
from pydantic import FiniteFloat, NonNegativeInt
from typing_extensions import TypedDict

from neuropil.errors import UserError
from neuropil.graphs.supervoxels import SupervoxelArray, open_supervoxels
from neuropil.graphs.tables import (
    SCHEMAS,
    START,
    STOP,
    Columns,
    Table,
    damaged,
    no_rows,
    part_path,
    read_part,
    stated_rows,
    write_part,
)
from neuropil.options import parse, plain
from neuropil.volumes import Shape, Volume, VoxelSize, write_volume
from neuropil.volumes.atomic import check_no_links, check_writable, flush, write_text
from neuropil.volumes.edit_folders import check_unedited
from neuropil.volumes.formats.zarr_groups import own_files
from neuropil.volumes.limits import check_memory
from neuropil.volumes.location import Location
from neuropil.volumes.outputs import drafting, land, landing
from neuropil.volumes.volume import reading

GRAPH_FORMAT = 1
HEADER = "graph.json"
SUPERVOXELS = "supervoxels.zarr"

_ROWS = 2**20  # of a part, where the writer is free to choose
_FEW_ROWS, _ROWS_A_BYTE = 2**20, 4  # a real table takes several bytes for each row
_OWN_FILE = re.compile(rf"graph\.json|({'|'.join(SCHEMAS)})/\d+/\d+\.parquet")


class _Place(TypedDict, total=False):
    """The attributes that are taken from a header. Others could mean anything in an output."""

    start: list[int]
    image_shape: list[int]
    offset: list[FiniteFloat]
    voxel_offset: list[FiniteFloat]
    space_steps: list[list[FiniteFloat]]
    space_unit: FiniteFloat
    voxel_size_assumed: bool


@dataclass(frozen=True, kw_only=True)
class GraphHeader:
    """What graph.json says about a stored graph."""

    format: int = GRAPH_FORMAT
    id: str
    """A digest that tells this graph from others, so that edits can be tied to it."""
    input: str
    """The image that was segmented."""
    decoder: str
    scores: Literal["affinity", "probability"]
    """What the merges and the candidates are scored by. An edge's score is always an affinity."""
    threshold: FiniteFloat
    """The threshold of the run, at which the nodes have their `segment`."""
    lowest_threshold: FiniteFloat
    """All merges above this are stored."""
    supervoxels: NonNegativeInt
    """The number of supervoxels. Their ids run from 1 to this."""
    voxel_size: VoxelSize | None = None
    attributes: dict[str, Any] = field(default_factory=dict)
    """The place of the volume, as `write_volume` takes it."""
    parts: dict[Table, NonNegativeInt] = field(default_factory=dict)
    """The number of files of each table."""

    def write(self, folder: Path) -> None:
        """Write it into a graph's folder."""
        write_text(folder / HEADER, json.dumps(plain(self), indent=2))


@dataclass(frozen=True)
class StoredGraph:
    """A graph on disk, of which nothing is read until it is asked for."""

    folder: Path
    header: GraphHeader

    @cached_property
    def supervoxels(self) -> Volume:
        """The (z, y, x) ids, at the image's resolution and with their place. 0 is no tissue."""
        array = cast(SupervoxelArray, self._volume.array)
        array.check_complete(self.parts("nodes", "id", "voxels", *START, *STOP))
        return self._volume

    @cached_property
    def _volume(self) -> Volume:
        return open_supervoxels(self.folder / SUPERVOXELS, self.header.supervoxels, self._check_id)

    def _check_id(self) -> None:
        if _stated_id(self.folder) != self.header.id:
            raise UserError(f"{self.folder} was replaced or deleted while it was open.")

    def rows(self, table: Table) -> int:
        """Count the rows of a table without reading them."""
        numbers = range(self.header.parts.get(table, 0))
        rows = sum(stated_rows(self.folder, table, number) for number in numbers)
        stored = sum(part_path(self.folder, table, number).stat().st_size for number in numbers)
        if rows > _FEW_ROWS + _ROWS_A_BYTE * stored:
            raise damaged(self.folder / table, f"it claims {rows:,} rows in {stored:,} bytes")
        if table == "nodes" and rows != self.header.supervoxels:
            raise damaged(self.folder, f"its nodes are not those of {HEADER}")
        return rows

    def parts(self, table: Table, *names: str) -> Iterator[dict[str, np.ndarray]]:
        """Yield the columns of these `names`, or all, for one part of a table after another."""
        rows, first = self.rows(table), 1
        for number in range(self.header.parts.get(table, 0)):
            part = read_part(self.folder, table, number, names)
            if flaw := self._flaw(table, part, first):
                raise damaged(part_path(self.folder, table, number), flaw)
            first += len(next(iter(part.values())))
            yield part
        self._check_id()
        if first - 1 != rows:
            raise damaged(self.folder / table, "some of its rows are missing")

    def _flaw(self, table: Table, part: Columns, first: int) -> str | None:
        """Say what is wrong with some columns of a part, whose rows count from `first`."""
        for name, values in part.items():
            if not len(values):
                return None
            if name == "id" and not np.array_equal(values, np.arange(first, first + len(values))):
                return "its nodes are not in the order of their ids"
            if (
                name in ("u", "v")
                and not 0 < values.min() <= values.max() <= self.header.supervoxels
            ):
                return "it names unknown supervoxels"
            if (
                (name == "voxels" and values.min() < 0)
                or (name == "contact" and values.min() < 1)
                or (name == "score" and not np.isfinite(values).all())
                or (name == "level" and table == "merges" and np.isnan(values).any())
            ):
                return f"its column {name} holds impossible values"
        if table == "edges" and {"u", "v"} <= set(part) and (part["u"] >= part["v"]).any():
            return "an edge does not lead to a higher id"
        for axis, names in enumerate(zip(START, STOP, strict=True)):
            if set(names) <= set(part):
                start, stop = (part[name] for name in names)
                least = part["voxels"] > 0 if "voxels" in part else 0
                if ((start < 0) | (stop > self._volume.shape[axis]) | (stop - least < start)).any():
                    return f"the box of a node is empty, or does not lie in {SUPERVOXELS}"
        return None

    def read(self, table: Table, *names: str) -> dict[str, np.ndarray]:
        """Read the columns of these `names`, or all, of a whole table."""
        wanted: Sequence[str] = names or list(SCHEMAS[table])
        check_memory(
            f"Reading all {table} of {self.folder}",
            needed=8 * (len(wanted) + 3) * self.rows(table),
            remedy="Store a graph of a smaller region.",
        )
        parts = [no_rows(table), *self.parts(table, *names)]
        columns = {name: np.concatenate([part.pop(name) for part in parts]) for name in wanted}
        if table == "edges" and {"u", "v"} <= set(columns):
            order = np.lexsort((columns["v"], columns["u"]))
            if not (np.diff(columns["u"][order]) | np.diff(columns["v"][order])).all():
                raise damaged(self.folder / table, "it lists a pair twice")
        return columns


def is_graph(path: "str | os.PathLike[str]") -> bool:
    """Tell whether a path is the folder of a stored graph."""
    return os.path.isfile(Path(path).expanduser() / HEADER)


def open_graph(path: "str | os.PathLike[str]") -> StoredGraph:
    """Open the folder that `neuropil infer graph=...` wrote."""
    folder = Path(path).expanduser()
    if not is_graph(folder):
        cause = f"has no {HEADER}" if folder.exists() else "does not exist"
        raise UserError(f"{folder} {cause}. Give a folder that neuropil infer graph=... wrote.")
    check_no_links(folder)
    with reading(str(folder / HEADER)):
        stated = json.loads((folder / HEADER).read_bytes())
        if stated["format"] > GRAPH_FORMAT:
            raise UserError(f"{folder} is a graph of version {stated['format']}. Update neuropil.")
    header = parse(GraphHeader, stated, str(folder / HEADER))
    place = {
        name: each for name, each in header.attributes.items() if name in _Place.__annotations__
    }
    header = replace(header, attributes=dict(parse(_Place, place, str(folder / HEADER))))
    for table in SCHEMAS:
        for number in range(count := header.parts.get(table, 0)):
            if not (part := part_path(folder, table, number)).is_file():
                raise damaged(folder, f"{part} is missing")
        if part_path(folder, table, count).exists():
            raise damaged(folder, f"{HEADER} does not list all parts of its {table}")
    return StoredGraph(folder, header)


def check_if_supervoxels(source: "str | os.PathLike[str]") -> None:
    """Refuse a volume that is the supervoxels of a graph, if any of its chunks has been lost."""
    if (location := Location.parse(source)).url:
        return
    path = (location.path / (location.key or "")).resolve()
    for store in [path, *path.parents][:3]:
        if store.name == SUPERVOXELS and is_graph(store.parent):
            _ = open_graph(store.parent).supervoxels


def _stated_id(folder: Path) -> str | None:
    try:
        return str(json.loads((folder / HEADER).read_bytes())["id"])
    except (OSError, ValueError, TypeError, KeyError, RecursionError):
        return None


def check_new_graph(path: "str | os.PathLike[str]", overwrite: bool) -> Path:
    """Give the folder to which a graph would be written. Fails if that would lose data."""
    if "://" in str(path):
        raise UserError(f"Cannot write {path}. Outputs go to a disk; upload them from there.")
    check_writable(folder := Path(path).expanduser())
    if is_graph(folder):
        own = {HEADER, SUPERVOXELS, *SCHEMAS}
        if others := sorted({each.name for each in folder.glob("[!.]*")} - own):
            raise UserError(
                f"{folder} holds other data, such as {others[0]}. Move that, or choose another "
                "name for the graph."
            )
        check_unedited(Location(folder), graph_id=_stated_id(folder))
        if not overwrite:
            raise UserError(f"{folder} exists. Choose another name, or add overwrite=true.")
    elif folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise UserError(f"{folder} holds other data. Choose another name for the graph.")
    return folder


def land_graph(draft: Path, path: "str | os.PathLike[str]", *, overwrite: bool) -> None:
    """Move a finished graph to its folder, or raise `Refused` and leave it where it is."""
    in_volume = own_files(draft / SUPERVOXELS)  # the old one's metadata may be damaged

    def owns(name: PurePosixPath) -> bool:
        if name.parts[0] == SUPERVOXELS:
            return in_volume(name.relative_to(SUPERVOXELS))
        return bool(_OWN_FILE.fullmatch(str(name)))

    with landing(Path(path).expanduser()):
        land(draft, check_new_graph(path, overwrite), overwrite=overwrite, owns=owns)


def id_type(count: int) -> np.dtype:
    """Give the type in which the ids of so many supervoxels are stored as voxels."""
    return np.dtype("<u4" if count < 2**32 else "<u8")


def write_graph(
    path: "str | os.PathLike[str]",
    header: GraphHeader,
    supervoxels: np.ndarray,
    tables: Mapping[Table, Columns],
    overwrite: bool = False,
    shard: Shape | None = None,
) -> None:
    """Write a graph that is in memory. The header's `parts` are filled in.

    If `check_new_graph` no longer allows the folder, the graph is kept under another name.

    Args:
        path: a new folder.
        header: what is known about the run.
        supervoxels: (z, y, x) ids from 1 to the header's count.
        tables: the columns that `SCHEMAS` lists. A table that is left out has no rows.
        overwrite: whether to replace a graph of that name.
        shard: the (z, y, x) voxels whose chunks share a file.
    """
    with drafting(Path(path).expanduser()) as draft:
        ids = supervoxels.astype(id_type(header.supervoxels), copy=False)
        write_volume(
            draft / SUPERVOXELS, ids, header.voxel_size, attributes=header.attributes, shard=shard
        )
        parts = {}
        for table, schema in SCHEMAS.items():
            columns = tables.get(table) or no_rows(table)
            firsts = range(0, max(len(columns[next(iter(schema))]), 1), _ROWS)
            for number, first in enumerate(firsts):
                rows = {name: columns[name][first : first + _ROWS] for name in schema}
                write_part(draft, table, number, rows)
            parts[table] = len(firsts)
        replace(header, parts=parts).write(draft)
        flush(draft)
        land_graph(draft, path, overwrite=overwrite)
