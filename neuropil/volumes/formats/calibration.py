"""The axes, voxel size and position of a Zarr or N5 array, which its groups may state for it."""

import posixpath
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from neuropil.volumes.folders import LocalFolder
from neuropil.volumes.formats import bigdataviewer, webknossos
from neuropil.volumes.formats.levels import at_level, level_number, shape_ratios, stated_factors
from neuropil.volumes.formats.multiscales import Level, levels_of
from neuropil.volumes.formats.nodes import Node
from neuropil.volumes.formats.stored import CALIBRATIONS, Stored
from neuropil.volumes.volume import ArrayLike

_BY_AXIS = (
    "resolution",
    "voxel_size",
    "offset",
    "voxel_offset",
    "units",
    "axes",
    "axis_names",
    "_ARRAY_DIMENSIONS",
    "dimension_units",
)
_FROM_JAVA = ("painteraData", "multiScale")  # N5's API writes x first, in a Zarr store too


def describe(node: Node, array: ArrayLike, xml: Path | None = None) -> Stored:
    """Collect all that a hierarchy states of one array. `xml` is BigDataViewer's, if named."""
    groups, number = node.ancestors, level_number(node.folder.name)
    level, first = _entry_of(node)
    factors = stated_factors(node.attributes, [each.attributes for each in groups[:2]], number)
    inherited = level.attributes if level else {}
    stored = _by_attributes(node, array, inherited)
    if not (level and level.scale) and "transform" not in {**inherited, **node.attributes}:
        finest = None
        if groups and (first or number is not None):
            first = first or groups[0].child("s0")
            outline = np.broadcast_to(np.uint8(0), first.shape) if first.array else array
            finest = _by_attributes(first if first.array else node, outline, _shared(groups))
        stored = at_level(stored, finest, factors)
        stored = _from_bigdataviewer(stored, node, factors, finest, xml)
    if level:
        stored = level.describe(stored)
    if _reserves_ids(node):
        stored = replace(stored, unlabelled="cremi")
    return webknossos.as_layer(stored, node.folder)


def _entry_of(node: Node) -> tuple[Level | None, Node | None]:
    """The array's entry in a group's `multiscales`, and the finest level there."""
    path = node.folder.name
    for group in node.ancestors:
        levels = levels_of(group)
        if level := next((each for each in levels if each.path == path), None):
            return level, node if level is levels[0] else group.child(levels[0].path)
        path = posixpath.join(group.folder.name, path)
    return None, None


def _by_attributes(node: Node, array: ArrayLike, inherited: Mapping[str, Any]) -> Stored:
    attributes = {**inherited, **node.attributes}
    from_java = any(key in each.attributes for each in node.ancestors[:2] for key in _FROM_JAVA)
    if node.layout == "n5" or from_java:
        lists = [key for key in _BY_AXIS if isinstance(attributes.get(key), list)]
        attributes |= {key: attributes[key][::-1] for key in lists}
    if node.layout == "n5":
        stored = Stored.described(array, attributes)
        return replace(stored, axes=stored.axes or "tczyx"[-len(array.shape) :])
    usual = {"axes": (node.array or {}).get("dimension_names")}
    if isinstance(transform := attributes.get("transform"), Mapping):  # COSEM's
        usual["axis_names"] = transform.get("axes", [])[
            :: -1 if transform.get("order") == "F" else 1
        ]
    return Stored.described(array, usual | attributes)


def _shared(groups: list[Node]) -> dict[str, Any]:
    """The calibration that a pyramid's group states for its levels. Paintera's may be higher up."""
    holders = groups[1::-1] if groups[0].folder.name == "data" else groups[:1]
    wanted = (*CALIBRATIONS, *_BY_AXIS, "unit")
    return {key: n.attributes[key] for n in holders for key in wanted if key in n.attributes}


def _from_bigdataviewer(
    stored: Stored, node: Node, factors: list[float] | None, finest: Stored | None, xml: Path | None
) -> Stored:
    groups = node.ancestors
    key = bigdataviewer.N5_KEY.fullmatch("/".join(n.folder.name for n in [*groups[1::-1], node]))
    if not (key and finest and len(groups) > 2 and isinstance(groups[2].folder, LocalFolder)):
        return stored
    factors = factors or shape_ratios(finest.array.shape, stored)[::-1]
    return bigdataviewer.calibrated(stored, groups[2].folder.path, key, factors, xml)


def _reserves_ids(node: Node) -> bool:
    """Whether the three highest ids mean no label, as in Paintera's and CREMI's volumes."""
    kinds = [(n.attributes.get("painteraData") or {}).get("type") for n in node.ancestors[:2]]
    names = [each.folder.name for each in [node, *node.ancestors[:1]]]
    return bool(node.attributes.get("isLabelMultiset")) or "label" in kinds or "neuron_ids" in names
