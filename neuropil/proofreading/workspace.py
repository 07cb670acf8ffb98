"""The folder that holds one segmentation's supervoxels and edits."""

import hashlib
import json
import logging
import os
import shlex
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import count
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from neuropil.errors import UserError
from neuropil.graphs import StoredGraph
from neuropil.proofreading.edit_log import Edit, append_edit, read_edits
from neuropil.proofreading.editor import Editor
from neuropil.proofreading.fragments import Fragments
from neuropil.proofreading.graph_fragments import GraphFragments
from neuropil.volumes.atomic import Busy, check_no_links, check_writable, locked
from neuropil.volumes.edit_folders import ABOUT, LOCK, LOG, has_edits, usual_folder
from neuropil.volumes.geometry import as_shape
from neuropil.volumes.location import Location
from neuropil.volumes.outputs import replacing, reserving
from neuropil.volumes.volume import reading

log = logging.getLogger(__name__)

EDITS_FORMAT = 2
"""The latest version. A stored graph's edits need it, and a segmentation's still use version 1."""

_SUPERVOXELS = "supervoxels.h5"


def edits_folder(named: str | None, source: Location) -> Path:
    """Give the folder that the user has `named`, or else the usual one of a graph or of labels."""
    if named:
        return Path(named).expanduser()
    if (folder := usual_folder(source)).is_symlink():  # it may have come with a stranger's graph
        option = shlex.quote(f"edits={os.path.realpath(folder)}")
        raise UserError(f"{folder} is a link. To keep the edits where it leads, add {option}")
    return folder


class Workspace:
    """The folder that holds the supervoxels and the edit log of a (z, y, x) segmentation.

    The supervoxels are stored, so that the log means the same on any machine and release.
    """

    _subject = "segmentation or region"

    def __init__(self, path: Path, segmentation: np.ndarray) -> None:
        self.path, self.log = path, path / LOG
        self._about: dict[str, Any] = {
            "shape": list(segmentation.shape),
            "sha256": _digest(segmentation),
        }

    def create(self, fragments: Callable[[], Fragments], cues: str, renew: bool = False) -> None:
        """Create the folder unless it exists. `cues` names the source of the boundaries.

        With `renew`, one that was made for earlier labels and has no edit is made anew.
        """

        def fill(draft: Path) -> None:
            fragments().save(draft / _SUPERVOXELS)

        self._create({"format": 1, "cues": cues}, fill, renew)
        if (before := self._stated().get("cues")) != cues:
            log.warning(
                "%s keeps the supervoxels that %r gave. For those of %s, give a new edits=.",
                *(self.path, before, cues),
            )

    def _create(self, about: dict[str, Any], fill: Callable[[Path], None], renew: bool) -> None:
        if not self._is_wanted(renew):
            return
        check_writable(self.log)
        with reserving(outputs={"edits": self.path}), ExitStack() as stack:
            if exists := self._exists():
                stack.enter_context(self._locked())
            if not self._is_wanted(renew):  # another process has just made it
                return
            with replacing(self.path, overwrite=exists, owns=_is_own) as draft:
                draft.mkdir()
                fill(draft)
                (draft / LOG).touch()
                (draft / ABOUT).write_text(json.dumps(about | self._about))

    def _is_wanted(self, renew: bool) -> bool:
        if not self._exists():
            return True
        about = self._read_about()
        is_unused = not has_edits(self.path) and about.get("shape") == self._about.get("shape")
        return renew and is_unused and about | self._about != about

    def read(self) -> Editor:
        """Return an editor with the logged edits applied. Its further edits are not stored."""
        return self._editor()

    @contextmanager
    def editing(self) -> Iterator[Editor]:
        """Lock the folder, and yield an editor that appends each edit to the log."""
        self._stated()
        check_writable(self.log)
        with self._locked():
            yield self._editor(partial(append_edit, self.log))

    @contextmanager
    def _locked(self) -> Iterator[None]:
        with ExitStack() as stack:
            try:
                stack.enter_context(locked(self.path / LOCK))
            except Busy:
                raise Busy(f"{self.path} is open in another process. Close that first.") from None
            yield

    def _editor(self, record: Callable[[Edit], None] = lambda _: None) -> Editor:
        self._stated()
        fragments = self._fragments()
        return Editor(fragments, read_edits(self.log, len(fragments.segments) - 1), record)

    def next_export(self) -> Path:
        """Return the first path `export-N` in the folder that does not exist yet."""
        folders = (self.path / f"export-{number}" for number in count(1))
        return next(folder for folder in folders if not os.path.lexists(folder))

    def _exists(self) -> bool:
        return self.path.exists() and (self.path.is_file() or any(self.path.iterdir()))

    def _fragments(self) -> Fragments:
        fragments = Fragments.load(path := self.path / _SUPERVOXELS, as_shape(self._about["shape"]))
        sections = (fragments.segments[section] for section in fragments.supervoxels)
        if _digest(sections) != self._about["sha256"]:
            raise UserError(
                f"{path} is damaged: its supervoxels do not make up the segmentation. Copy it "
                "again, or give a new folder as edits=."
            )
        return fragments

    def _read_about(self) -> dict[str, Any]:
        if not (path := self.path / ABOUT).is_file():
            raise UserError(f"{self.path} is no folder of edits. Give another as edits=.")
        check_no_links(self.path)
        if not self.log.is_file():
            raise UserError(f"{self.log} is missing. Copy it too, or give a new folder as edits=.")
        with reading(str(path)):
            about = json.loads(path.read_bytes())
            if about["format"] > EDITS_FORMAT:
                raise UserError(f"{self.path} has format {about['format']}. Upgrade neuropil.")
        return about

    def _stated(self) -> dict[str, Any]:
        """Read about.json, and refuse a folder that belongs to another segmentation."""
        if (about := self._read_about()) | self._about != about:
            raise UserError(
                f"{self.path} holds edits of another {self._subject}. Open that one, or give a new "
                "folder as edits=."
            )
        return about


class GraphWorkspace(Workspace):
    """The folder that holds the edit log of a stored graph. The supervoxels stay in the graph."""

    _subject = "graph or segmentation"

    def __init__(self, path: Path, graph: StoredGraph) -> None:
        self.path, self.log, self.graph = path, path / LOG, graph
        self._about = {"graph": graph.header.id}

    def start(self, renew: bool = False) -> None:
        """Create the folder unless it exists. `renew` is as for `create`."""
        if self.path.resolve().is_relative_to(self.graph.folder.resolve()):
            raise UserError(
                f"{self.path} lies in the graph, and would go with it. Give another as edits=."
            )
        self._create({"format": EDITS_FORMAT}, lambda _: None, renew)

    def _fragments(self) -> Fragments:
        return GraphFragments.open(self.graph)


def _digest(sections: Iterable[np.ndarray]) -> str:
    digest = hashlib.sha256()
    for section in sections:
        digest.update(np.ascontiguousarray(section, "<u8").data)
    return digest.hexdigest()


def _is_own(name: PurePosixPath) -> bool:
    return str(name) in (ABOUT, LOG, LOCK, _SUPERVOXELS)
