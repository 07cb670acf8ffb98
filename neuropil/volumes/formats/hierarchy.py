"""Finding the volume that a name means in a Zarr or N5 hierarchy."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from neuropil.errors import UserError
from neuropil.volumes.folders import AccessDenied, LocalFolder
from neuropil.volumes.formats import webknossos
from neuropil.volumes.formats.calibration import describe
from neuropil.volumes.formats.multiscales import levels_of
from neuropil.volumes.formats.n5 import open_n5_array
from neuropil.volumes.formats.nodes import Node
from neuropil.volumes.formats.paintera import Segments
from neuropil.volumes.formats.stored import Stored
from neuropil.volumes.hints import Hints
from neuropil.volumes.location import Location
from neuropil.volumes.volume import ArrayLike

METADATA_FILES = (
    "zarr.json",
    ".zarray",
    ".zattrs",
    ".zgroup",
    "attributes.json",
    "info",
    "datasource-properties.json",
    "dataset.json",
)
"""A file dialogue offers these in place of the folder that they describe."""

_DEPTH = 6  # of the groups that are searched for volumes


class NoVolume(UserError):
    """A server has no metadata of a volume at an address."""


def is_hierarchy(path: Path, has_sections: bool = False) -> bool:
    """Whether a folder is a Zarr or N5 node, or holds some as a store without group files does."""
    node = Node.load(LocalFolder(path))
    if node.layout or has_sections:
        return bool(node.layout)
    return path.suffix.lower() in (".zarr", ".n5") or bool(
        _finest(node) or any(volume_keys(node, 3))
    )


def is_n5(path: Path) -> bool:
    """Whether a folder is an N5 store, or a group or dataset in one."""
    return path.suffix.lower() == ".n5" or (path / "attributes.json").is_file()


def open_hierarchy(location: Location, xml: Path | None = None) -> Stored:
    """Open the array that a location names, or the finest level of its pyramid.

    Without a key, the hierarchy must hold one volume. `xml` is BigDataViewer's, if that was named.
    """
    root = location.folder()
    folder = root / location.key if location.key else root
    try:
        node = Node.load(folder)
    except AccessDenied:  # a group need not have a file, and S3 may deny what is missing
        if _finest(node := Node(folder)) is None:
            raise
    if (array := _finest(node)) is None:
        keys = [f"{location.key}/{key}" if location.key else key for key in volume_keys(node)]
        if not keys and root.walk() is None:
            raise NoVolume(
                f"{location} is no Zarr, N5 or precomputed volume. Check the address. A server's "
                "groups cannot be listed, so it must lead to the array or its pyramid."
            )
        key = location.choose_below(keys or list(volume_keys(Node.load(root))))
        if (array := _finest(node := Node.load(root / key))) is None:
            raise UserError(f"{node.folder} holds no array.")
    stored = describe(array, _open_array(array, Hints.parse(location.hints).gaps), xml)
    if (node.attributes.get("painteraData") or {}).get("type") == "label":
        assignment = node.child("fragment-segment-assignment")
        if assignment.array and 0 not in assignment.shape:
            stored = replace(stored, array=Segments.of(stored.array, _open_array(assignment)))
    return stored


def volume_keys(group: Node, depth: int = _DEPTH) -> Iterator[str]:
    """The paths of the arrays and pyramids below a group."""
    if layers := webknossos.layer_names(group.folder):
        yield from layers
        return
    for child in group.children() if depth and not group.array else ():
        name = child.folder.name
        if child.array or levels_of(child) or _finest(child):
            yield name
        else:
            yield from (f"{name}/{key}" for key in volume_keys(child, depth - 1))


def _finest(node: Node) -> Node | None:
    """The array that a node stands for, if it is an array or a pyramid."""
    if node.array:
        return node
    if levels := levels_of(node):
        if (first := Node.load(node.folder / levels[0].path)).array:
            return first
        others = [each.path for each in levels[1:] if node.child(each.path).array]
        remedy = f"Name one that is there: {first.folder.parent}/{others[0]}" if others else ""
        raise UserError(
            f"{node.folder} lacks its level {levels[0].path}. {remedy or 'Copy it too.'}"
        )
    if "painteraData" in node.attributes:
        return _finest(node.child("data"))
    if "bioformats2raw.layout" in node.ome and not node.child("1").layout:
        return _finest(node.child("0"))
    if (first := node.child("s0")).array:
        return first
    if node.folder.walk() is None and (first := node.child("setup0/timepoint0/s0")).array:
        return None if node.child("setup1").layout else first
    mag = webknossos.finest_mag(node.folder)
    return first if mag and (first := node.child(mag)).array else None


def _open_array(node: Node, gaps: str | None = None) -> ArrayLike:
    from neuropil.volumes.formats.zarr_arrays import open_zarr_array  # zarr is slow to import

    return open_n5_array(node) if node.layout == "n5" else open_zarr_array(node, gaps)
