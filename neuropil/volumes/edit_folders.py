"""Finding the edit folders that depend on a graph or on labels, so that no output replaces those.

An edit folder opens only with what it was made for. It lies beside that, or a hidden note there
says where it is.
"""

import glob
import json
import os
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from neuropil.errors import UserError
from neuropil.volumes.atomic import Busy, locked, write_text
from neuropil.volumes.location import Location

ABOUT, LOG, LOCK = "about.json", "edits.jsonl", ".lock"


def usual_folder(source: Location) -> Path:
    """Give the folder that holds the edits of a graph or of labels, unless another is named."""
    key = None if source.key == "segmentation" else source.key  # seg.h5:segmentation is seg.h5
    return Location(source.path, key).beside("edits")


def note_folder(source: Location, folder: Path) -> None:
    """Leave a note beside a graph or labels, if their edits are kept in another `folder`."""
    usual, name = usual_folder(source), os.fsdecode(folder.resolve())
    if not source.url and folder.resolve() != usual:
        note = usual.with_name(f".{usual.name}-{zlib.crc32(os.fsencode(name)):08x}")
        names = [name]
        with suppress(ValueError):  # there is none to another drive
            names.append(os.path.relpath(name, usual.parent))  # in case both are moved together
        with suppress(UserError):  # what lies in a read-only folder cannot be replaced either
            write_text(note, json.dumps(names))


def has_edits(folder: Path) -> bool:
    """Tell whether a folder's log has anything in it."""
    return os.path.isfile(folder / LOG) and os.path.getsize(folder / LOG) > 0


def check_unedited(output: Location, graph_id: str | None = None) -> None:
    """Refuse to replace labels, or the graph of this id, that have edits or are being edited."""
    for folder in _folders(output, graph_id):
        if has_edits(folder):
            raise UserError(
                f"The edits in {folder} could not be opened again if {output} were replaced. "
                "Choose another name, or delete that folder if you no longer need the edits."
            )
        if os.path.isfile(folder / LOCK) and not (folder / LOCK).is_symlink():
            try:
                with locked(folder / LOCK):
                    pass
            except Busy:
                raise UserError(
                    f"{output} is open for proofreading, with its edits in {folder}. End that "
                    "command, or choose another name."
                ) from None


def _folders(output: Location, graph_id: str | None) -> Iterator[Path]:
    for usual in map(usual_folder, _names(output)):
        named = [usual]
        for note in filter(os.path.isfile, usual.parent.glob(f".{glob.escape(usual.name)}-*")):
            with suppress(OSError, ValueError, TypeError):
                named += [usual.parent / name for name in json.loads(note.read_bytes())]
        if graph_id is None:
            yield from named
            continue
        yield from (folder for folder in named if _graph_of(folder) in (graph_id, None))
        # A graph may have been renamed, and the first releases left no note.
        for folder in usual.parent.iterdir():
            of_a_copy = folder.suffix == ".edits" and os.path.isdir(folder.with_suffix(""))
            if not of_a_copy and _graph_of(folder) == graph_id:
                yield folder


def _names(output: Location) -> Iterator[Location]:
    """Yield the ways in which a proofreader may have named a volume."""
    from neuropil.volumes.opening import open_volume  # late, since it imports every format

    yield output
    if output.key:
        if output.path.is_dir():
            yield Location(output.path / output.key)
        with suppress(UserError):
            open_volume(output.path)  # which needs no key if the file holds one volume
            yield Location(output.path)


def _graph_of(folder: Path) -> str | None:
    with suppress(OSError, ValueError, TypeError, KeyError, RecursionError):
        if (folder / LOG).is_file() and (folder / ABOUT).is_file():
            return str(json.loads((folder / ABOUT).read_bytes())["graph"])
    return None
