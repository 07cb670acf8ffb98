"""The groups and arrays of a Zarr or N5 hierarchy, read from their metadata files alone."""

import logging
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

from neuropil.volumes.folders import AccessDenied, DamagedMetadata, Folder

log = logging.getLogger(__name__)

Layout = Literal["zarr2", "zarr3", "n5"]

_ANCESTORS = 3  # that may say something about an array


@dataclass(frozen=True)
class Node:
    """An array or a group. A folder without any metadata is a group without a `layout`."""

    folder: Folder
    layout: Layout | None = None
    attributes: dict[str, Any] = field(default_factory=dict)
    array: dict[str, Any] | None = None
    """The metadata of an array, as stored."""

    @classmethod
    def load(cls, folder: Folder) -> "Node":
        """Read the metadata in a folder. Raises AccessDenied if all that it may have is refused."""
        refusals: dict[str, AccessDenied] = {}

        def read(name: str) -> dict[str, Any] | None:
            try:
                return folder.json(name)
            except AccessDenied as error:  # S3 says so of a missing file too, unless one may list
                refusals[name] = error
                return None

        if (meta := read("zarr.json")) is not None:
            array = meta if meta.get("node_type") == "array" else None
            return cls(folder, "zarr3", meta.get("attributes") or {}, array)
        array, attributes = read(".zarray"), read(".zattrs")
        if array is not None or attributes is not None or read(".zgroup") is not None:
            if ".zattrs" in refusals:
                log.warning("%s/.zattrs is refused, so what it may state is not known.", folder)
            return cls(folder, "zarr2", attributes or {}, array)
        if (meta := read("attributes.json")) is not None:
            return cls(
                folder, "n5", meta, meta if {"dimensions", "dataType"} <= set(meta) else None
            )
        if refusals:
            raise next(iter(refusals.values()))
        return cls(folder)

    def child(self, path: str) -> "Node":
        """The node at a relative path. If nothing can be read there, it has no layout."""
        with suppress(AccessDenied):
            return Node.load(self.folder / path)
        return Node(self.folder / path)

    @cached_property
    def ancestors(self) -> list["Node"]:
        """The few nearest groups above it, from its parent up."""
        nodes: list[Node] = []
        folder = self.folder
        while len(nodes) < _ANCESTORS and not _is_store(folder) and (parent := folder.parent):
            folder = parent
            try:
                nodes.append(Node.load(folder))
            except AccessDenied:
                nodes.append(Node(folder))
            except DamagedMetadata:
                if not nodes:  # further up, it may be nothing of ours
                    raise
                nodes.append(Node(folder))
        return nodes

    def children(self) -> Iterator["Node"]:
        """The nodes in a group. Where folders cannot be listed, those that its metadata names."""
        names = self.folder.subfolders() or self.ome.get("labels") or self._consolidated()
        return (self.child(name) for name in names if isinstance(name, str))

    def _consolidated(self) -> list[str]:
        if self.folder.walk() is not None:
            return []
        with suppress(AccessDenied):
            if self.layout == "zarr3":
                listed = (self.folder.json("zarr.json") or {}).get("consolidated_metadata") or {}
                return sorted(name for name in listed.get("metadata", ()) if "/" not in name)
            names = (self.folder.json(".zmetadata") or {}).get("metadata", ())
            return sorted({name.partition("/")[0] for name in names if "/" in name})
        return []

    @property
    def ome(self) -> dict[str, Any]:
        """Its OME-Zarr attributes, which 0.5 nests and 0.4 did not."""
        return self.attributes.get("ome", self.attributes)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of an array, with the axis that varies fastest last."""
        assert self.array is not None
        return tuple(self.array["dimensions"][::-1] if self.layout == "n5" else self.array["shape"])


def _is_store(folder: Folder) -> bool:
    return folder.name.lower().endswith((".zarr", ".n5"))
