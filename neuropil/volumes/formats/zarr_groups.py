"""The groups that hold an output in a Zarr store, among them an OME-Zarr image's `labels`."""

import json
import re
import warnings
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import Any

from neuropil.volumes.atomic import write_text
from neuropil.volumes.folders import LocalFolder
from neuropil.volumes.formats.multiscales import levels_of
from neuropil.volumes.formats.nodes import Node

LABELS = "labels"


def _node(path: Path) -> Node:
    return Node.load(LocalFolder(path))


def is_zarr(path: Path) -> bool:
    """Whether a folder has the metadata of a Zarr array or group."""
    return any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


def is_one_volume(path: Path) -> bool:
    """Whether `path` is an array or an OME-Zarr image with nothing else inside."""
    if not is_zarr(path):
        return False
    node = _node(path)
    levels = {level.path.split("/")[0] for level in levels_of(node)}
    return bool(node.array) or (bool(levels) and set(node.folder.subfolders()) <= levels)


def own_files(path: Path) -> Callable[[PurePosixPath], bool]:
    """Make the test of whether a relative path is the metadata or a chunk of the volume there."""
    paths = [PurePosixPath(level.path) for level in levels_of(_node(path))]
    levels = [re.escape(f"{level}/") for level in paths]
    groups = ["", *(re.escape(f"{group}/") for level in paths for group in level.parents)]
    chunks = rf"({'|'.join(levels)})(c[./])?\d+([./]\d+)*"
    metadata = rf"({'|'.join([*groups, *levels])})(\.z(array|attrs|group|metadata)|zarr\.json)"
    return lambda name: bool(re.fullmatch(f"{chunks}|{metadata}", str(name)))


def is_group(path: Path) -> bool:
    """Whether a folder may take another volume. funlib leaves its groups without a file."""
    if is_zarr(path):
        return not (_node(path).array or levels_of(_node(path)))
    if not path.is_dir():
        return False
    children = [child for child in path.iterdir() if not child.name.startswith(".")]
    return not children or any(is_zarr(child) or _holds_arrays(child) for child in children)


def _holds_arrays(path: Path) -> bool:
    return _version_below(path, 3) is not None


def image_of(target: Path) -> Node | None:
    """The OME-Zarr image in whose `labels` group a path lies, if it does."""
    image = target.parent.parent
    if target.parent.name == LABELS and is_zarr(image) and levels_of(node := _node(image)):
        return node
    return None


def version_of(path: Path) -> int:
    """The Zarr version of a store, or 2 for a new one."""
    return _version_below(path, 4) or 2


def _version_below(path: Path, depth: int) -> int | None:
    if is_zarr(path):
        return 3 if (path / "zarr.json").is_file() else 2
    children = LocalFolder(path).subfolders() if depth else ()
    return next(filter(None, (_version_below(path / name, depth - 1) for name in children)), None)


def create_groups(path: Path, key: str, version: int | None = None) -> int:
    """Make the groups that will hold `key`, and return the store's Zarr version."""
    import zarr  # late, since it is slow to import

    version = version or version_of(path)
    for parent in reversed(PurePosixPath(key).parents):
        if not is_zarr(path / parent):
            zarr.create_group(path / parent, zarr_format=3 if version == 3 else 2)
    return version


def announce(path: Path, key: str) -> None:
    """List a new volume where readers look: in its `labels` group, and in consolidated metadata."""
    import zarr

    if image_of(target := path / key):
        _list_label(target.parent, target.name)
    for group in (path / parent for parent in PurePosixPath(key).parents):
        stated = LocalFolder(group).json("zarr.json") or {}
        if stated.get("consolidated_metadata") or (group / ".zmetadata").is_file():
            with warnings.catch_warnings(action="ignore"):  # that it is no part of version 3 yet
                zarr.consolidate_metadata(group)


def _list_label(group: Path, name: str) -> None:
    file = "zarr.json" if version_of(group) == 3 else ".zattrs"
    content: dict[str, Any] = LocalFolder(group).json(file) or {}
    ome = content
    if file == "zarr.json":
        ome = content.setdefault("attributes", {}).setdefault("ome", {"version": "0.5"})
    ome[LABELS] = list(dict.fromkeys([*ome.get(LABELS, ()), name]))
    write_text(group / file, json.dumps(content, indent=2))
