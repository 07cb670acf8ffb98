"""NRRD files, as 3D Slicer, ITK, Fiji and pynrrd write them. Their header lists x first."""

import io
import json
import logging
import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import nrrd
import numpy as np

from neuropil.errors import UserError
from neuropil.volumes.formats.flat import gzipped, open_flat, stored_type, write_flat
from neuropil.volumes.formats.grids import Grid, describe, notes_text, unit_length
from neuropil.volumes.formats.stored import Stored, letters
from neuropil.volumes.geometry import VoxelSize
from neuropil.volumes.volume import ArrayLike

log = logging.getLogger(__name__)

SUFFIXES = (".nrrd", ".nhdr")

_LONGEST_HEADER = 2**24  # bytes. Slicer describes each segment there
_CODECS = {"raw": None, "gzip": "gzip", "gz": "gzip", "bzip2": "bzip2", "bz2": "bzip2"}
_LPS = np.array([-1, -1, 1])
_SIGNS = {"ras": np.ones(3), "las": np.array([-1, 1, 1]), "lps": _LPS}
_UNIT_NAMES = {1.0: "nm", 1e3: "microns", 1e6: "mm", 1e9: "m"}  # as Fiji spells them


def open_nrrd(path: Path) -> Stored:
    """Open a .nrrd file, or a .nhdr header with its one data file."""
    header, start = _header(path)
    array, axes = _array(path, header, start), _axes(header)
    spatial = [n for n, axis in enumerate(axes) if axis in "?zyx"][::-1]
    return describe(path, array, axes[::-1], _grid(header, spatial), header.get("neuropil", ""))


def _header(path: Path) -> tuple[dict[str, Any], int]:
    """The fields, and the byte after them. pynrrd's own decoding would turn µm into m."""
    lines = []
    with path.open("rb") as file:
        while line := file.readline(_LONGEST_HEADER - file.tell()).strip():
            try:
                lines.append(line.decode())
            except UnicodeDecodeError:
                lines.append(line.decode("latin-1"))
            name, _, value = lines[-1].partition(": ")
            several = value.startswith("LIST") or ("%" in value and len(value.split()) > 3)
            if name in ("data file", "datafile") and several:
                raise UserError(f"{path} has several data files. Save it as one .nrrd file.")
        start = file.tell()
    header = nrrd.read_header(lines or [""])
    if missing := {"type", "sizes", "encoding", "dimension"} - set(header):
        raise ValueError(f"its header has no {min(missing)}")
    if header["dimension"] != len(header["sizes"]):
        raise ValueError("its sizes do not fit its dimension")
    return {name.replace(" ", ""): value for name, value in header.items()}, start


def _array(path: Path, header: Mapping[str, Any], start: int) -> ArrayLike:
    if "datafile" in header:
        data, start = path.parent / header["datafile"], 0
        if not data.is_file():
            raise UserError(f"{path} has its voxels in {data}, which is missing. Copy that too.")
        path = data
    with path.open("rb") as file:
        file.seek(start)
        for _ in range(header.get("lineskip", 0)):
            if not file.readline(_LONGEST_HEADER):
                raise ValueError("it is cut short")
        start = file.tell()
        shape, encoding = tuple(header["sizes"][::-1].tolist()), header["encoding"].lower()
        fields = {name: header[name].lower() for name in ("type", "endian") if name in header}
        if encoding in ("ascii", "text", "txt"):
            file.seek(-1, io.SEEK_END)
            if not file.read().isspace():
                log.warning("%s does not end with a line break. Its last number may be cut.", path)
            file.seek(start)
            fields |= {"encoding": "ascii", "dimension": len(shape), "sizes": header["sizes"]}
            return nrrd.read_data(fields, file, index_order="C")
    if encoding not in _CODECS:
        raise UserError(f"{path} has the encoding {encoding}. Save it as raw or gzip.")
    fields |= {"encoding": "raw", "dimension": 1, "sizes": np.zeros(1, int)}
    dtype, skip = nrrd.read_data(fields, io.BytesIO()).dtype, header.get("byteskip", 0)
    if skip == -1:  # the voxels end the file
        size = path.stat().st_size - start - math.prod(shape) * dtype.itemsize
        skip = 0 if _CODECS[encoding] else max(size, 0)
    return open_flat(path, shape, dtype, start, _CODECS[encoding], skip)


def _axes(header: Mapping[str, Any]) -> str:
    """A letter for each axis, fastest first. ? is one of space that has no name."""
    sizes = header["sizes"].tolist()
    kinds = [kind.lower() for kind in header.get("kinds", [""] * len(sizes))]
    evidence: list[list[Any]] = [
        [np.any(np.nan_to_num(step[:3])) for step in _directions(header)],
        [kind in ("domain", "space") for kind in kinds],
        np.isfinite(header.get("spacings", [])).tolist(),
        [n > 0 for n in range(len(sizes))] if len(sizes) > 3 and sizes[0] <= 4 else [],
        [n < 3 for n in range(len(sizes))],
    ]
    spatial = next((e for e in evidence if len(e) == len(sizes) and sum(e) in (2, 3)), None)
    if spatial is None or len(kinds) != len(sizes):
        raise ValueError(f"it describes no section or volume, but the sizes {sizes}")
    if (named := letters(header.get("labels", ()))) and [a in "zyx" for a in named] == spatial:
        return named

    def letter(kind: str) -> str:
        """Slicer's layers of segments are a list, and never colours."""
        if kind.startswith("rgb") or kind in ("3-color", "4-color"):
            return "s"
        return "t" if kind in ("list", "time") else "c"

    return "".join("?" if is_in else letter(k) for is_in, k in zip(spatial, kinds, strict=True))


def _directions(header: Mapping[str, Any]) -> list[np.ndarray]:
    """(x, y, z) for each axis, with NaN for one that is not of space."""
    steps = header.get("spacedirections", [])
    return [_in_3d([np.nan] if step is None else step) for step in steps]


def _in_3d(vector: Any) -> np.ndarray:
    return np.array([*vector, 0, 0, 0][:3], float)


def _grid(header: Mapping[str, Any], spatial: list[int]) -> Grid | None:
    """`spatial` has the header's indices of the axes of space, in C order."""
    if directions := _directions(header):
        names = header.get("spaceunits", [])[: max(len(spatial), 2)]
        scales, unit = _scales([*names, *names[-1:] * 2][:3] or [""] * 3)
        steps = np.array([directions[n] for n in spatial]) * scales
        origin = _in_3d(header.get("spaceorigin", ())) * scales
        words = header.get("space", "").lower().removesuffix("-time").split("-")
        space = "".join(word[:1] for word in words) if len(words) > 1 else words[0][:3]
        plain = np.array_equal(np.sign(steps), np.eye(3)[: len(spatial)][::-1])
        if space not in _SIGNS and plain:
            return Grid(steps, origin, unit, oriented=False)
        signs = _SIGNS.get(space, _LPS)  # as ITK takes it
        return Grid(steps * signs, origin * signs, unit)
    if "spacings" not in header:
        return None
    count = header["dimension"]
    scales, unit = _scales([header.get("units", [""] * count)[n] for n in spatial])
    along = np.eye(3)[: len(spatial)][::-1] * scales[:, None]
    first = np.nan_to_num(header.get("axismins", np.zeros(count))[spatial])
    return Grid(along * header["spacings"][spatial, None], first @ along, unit, oriented=False)


def _scales(names: list[str]) -> tuple[np.ndarray, float]:
    """The factors that bring all to the first unit, and its nanometres, or 0."""
    lengths = np.array([unit_length(name) for name in names])
    return (lengths / lengths[0], lengths[0]) if lengths.all() else (np.ones(len(names)), 0)


def write_nrrd(
    path: Path, array: ArrayLike, voxel_size: VoxelSize | None, notes: Mapping[str, Any]
) -> None:
    """Write a (z, y, x) or (channel, z, y, x) array as gzipped NRRD, a few sections at a time."""
    text, dtype = notes_text(notes, array, voxel_size), stored_type(array)
    grid, sizes = Grid.of_output(own := json.loads(text)), own["shape"][::-1]
    grid = grid if not grid.unit or grid.unit in _UNIT_NAMES else grid.in_unit(1.0)
    space = "space dimension: 3"
    if grid.oriented and grid.steps[2, 0] > 0:
        space = "space: right-anterior-superior"
    elif grid.oriented:
        space = "space: left-posterior-superior"
        grid = replace(grid, steps=grid.steps * _LPS, origin=grid.origin * _LPS)
    channels, (*steps, origin) = len(sizes) - 3, np.vstack([grid.steps[::-1], grid.origin]) + 0.0
    lines = [
        "NRRD0004",
        f"type: { {'float32': 'float', 'float64': 'double'}.get(dtype.name, dtype.name) }",
        f"dimension: {len(sizes)}",
        space,
        f"sizes: {' '.join(map(str, sizes))}",
        f"space directions: {' '.join([*map(_vector, steps), *['none'] * channels])}",
        f"kinds: {' '.join(['domain'] * 3 + ['list'] * channels)}",
        "endian: little",
        "encoding: gzip",
        *(["space units:" + f' "{_UNIT_NAMES[grid.unit]}"' * 3] if grid.unit else []),
        f"space origin: {_vector(origin)}",
        f"neuropil:={text}",
    ]
    with path.open("wb") as file:
        file.write("\n".join([*lines, "", ""]).encode("ascii"))
        with gzipped(file) as stream:
            write_flat(stream, array, dtype)


def _vector(values: np.ndarray) -> str:
    return f"({','.join(f'{value:.15g}' for value in values)})"
