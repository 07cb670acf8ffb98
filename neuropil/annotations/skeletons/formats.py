"""The text of .nml and .swc files. Both raise ValueError for what they cannot read."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from xml.etree import ElementTree

import numpy as np

from neuropil.annotations.numerals import DoubtfulNumber, Numerals
from neuropil.volumes.geometry import VoxelSize

_SWC_UNIT = re.compile(
    r"^#.*?\bunits?\W+(?:(\d[\d.]*) *)?(nm|[uµμ]m|nanometer|micrometer|micron|voxel)",
    re.IGNORECASE | re.MULTILINE,
)


@dataclass(frozen=True)
class Tracing:
    """The skeletons of one file, in the file's own unit."""

    nodes: np.ndarray
    """(node, 3) positions, as (z, y, x), counted from 0."""
    edges: np.ndarray
    """(edge, 2) indices of nodes."""
    owners: np.ndarray
    """(node,) the number of each node's skeleton."""
    unit: VoxelSize | None
    """The unit's nanometres along each axis, or None for voxels of unstated size."""
    on_grid: bool
    """Whether that unit is the voxel of the traced volume."""

    def __post_init__(self) -> None:
        if self.unit and max(self.unit) > 1e12:
            raise ValueError(f"its unit of {self.unit} cannot be right")


def parse_nml(text: str) -> Tracing:
    """Parse a tracing of KNOSSOS or webKnossos, in which each `thing` is a skeleton.

    The (node, 3) positions are in voxels of the size that the file states as its `scale`.
    """
    if "<!ENTITY" in text:  # no tracing has any, and they can be made to expand without end
        raise ValueError("it defines XML entities")
    try:
        root = ElementTree.fromstring(text.lstrip())
        things = list(enumerate(root.iter("thing")))
        if any(thing.find(".//thing") is not None for _, thing in things):
            raise ValueError("one skeleton lies inside another")
        nodes = [(number, node) for number, thing in things for node in thing.iter("node")]
        positions = [[float(node.attrib[axis]) for axis in "zyx"] for _, node in nodes]
        names = [(number, node.attrib["id"]) for number, node in nodes]
        links = [
            ((number, edge.attrib["source"]), (number, edge.attrib["target"]))
            for number, thing in things
            for edge in thing.iter("edge")
        ]
    except ElementTree.ParseError as error:
        raise ValueError(f"its XML is broken ({error})") from error
    except KeyError as error:
        raise ValueError(f"a node or an edge lacks {error}") from error
    stated = {element.tag: element.attrib for element in root.iterfind("parameters/*")}
    scale = stated.get("scale", {})
    sizes = [float(scale.get(axis, 0)) for axis in "zyx"]
    unit = VoxelSize.from_metadata(sizes, [scale.get("unit", "nm")] * 3)
    from_one = bool({"createdin", "lastsavedin"} & set(stated)) and "nodes_0_based" not in stated
    owners = np.array([number for number, _ in nodes], int)
    return Tracing(_finite(positions) - from_one, _edges(names, links), owners, unit, True)


def parse_swc(text: str) -> Tracing:
    """Parse an SWC file, which holds one neuron.

    The (node, 3) positions are in micrometres, unless a comment names another unit.
    """
    names: list[tuple[int, str]] = []
    positions, links = [], []
    lines = [line.partition("#")[0].replace('"', "") for line in text.splitlines()]
    rows = [re.findall(r"[^;\s]+" if re.search("[;\t]", x) else r"[^,\s]+", x) for x in lines]
    read = Numerals(chain(*rows), semicolons=any(";" in line for line in lines))
    for number, cells in enumerate(rows, start=1):
        if cells and (names or re.fullmatch(r"[\d.,]*\d", cells[0])):  # not a title or a header
            try:
                name, _, x, y, z, _, parent = map(read, cells[:7])
            except DoubtfulNumber as error:
                raise ValueError(f"in line {number}, {error}") from None
            except ValueError:
                raise ValueError(f"line {number} is not seven numbers") from None
            names.append((0, f"{name:.0f}"))
            positions.append([z, y, x])
            links.append((names[-1], (0, f"{parent:.0f}")))
    roots = {(0, "-1"), (0, "0")} - set(names)
    edges = _edges(names, [link for link in links if link[1] not in roots])
    stated = _SWC_UNIT.search(text)
    size, unit_name = stated.groups(1) if stated else (1, "um")
    unit = VoxelSize.from_metadata([float(size)] * 3, [str(unit_name)] * 3)
    return Tracing(_finite(positions), edges, np.zeros(len(names), int), unit, unit is None)


def _finite(positions: list[list[float]]) -> np.ndarray:
    if not (np.abs(positions) < 2**62).all():
        raise ValueError("a position is not finite, or far too large")
    return np.array(positions, float).reshape(-1, 3)


def _edges(names: Sequence[tuple[int, str]], links: Sequence[tuple]) -> np.ndarray:
    index = {name: row for row, name in enumerate(names)}
    if len(index) < len(names):
        raise ValueError("two nodes of one skeleton have the same id")
    try:
        edges = np.array([sorted(index[end] for end in link) for link in links], int).reshape(-1, 2)
    except KeyError as error:
        raise ValueError(f"an edge leads to node {error.args[0][1]}, which is missing") from error
    return np.unique(edges[edges[:, 0] != edges[:, 1]], axis=0)
