"""The append-only log of edits. docs/formats.md has the layout."""

import itertools
import logging
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field, PositiveInt, TypeAdapter, ValidationError

from neuropil.errors import UserError
from neuropil.volumes.volume import reading

log = logging.getLogger(__name__)

_START = b'{"action":"'  # of every line


@dataclass(frozen=True)
class Edit:
    """One action of the proofreader, as one line of the log."""

    action: Literal["merge", "split", "keep", "undo", "redo"]
    pairs: tuple[tuple[PositiveInt, PositiveInt], ...] = ()
    """Supervoxels of which the user has now said whether they belong together."""
    moved: tuple[PositiveInt, ...] = ()
    segment: Annotated[int, Field(ge=0, lt=2**64)] = 0
    """The id that the `moved` supervoxels get."""

    def __post_init__(self) -> None:
        moves, judges = self.action in ("merge", "split"), self.action not in ("undo", "redo")
        if (bool(self.moved), bool(self.segment), bool(self.pairs)) != (moves, moves, judges):
            raise ValueError(f"these are not the fields of a {self.action}")


_EDIT = TypeAdapter(Edit)


def read_edits(path: Path, supervoxels: int) -> list[Edit]:
    """Read the log of a segmentation that has so many `supervoxels`, and refuse a damaged one.

    A last line that a crash cut short was never shown as done, and is left out.
    """
    with reading(str(path)):
        whole = _whole_lines(text := path.read_bytes())
    edits, done, undone = [], 0, 0
    for number, line in enumerate(whole.splitlines(), start=1):
        if not line.strip():
            continue
        try:
            edits.append(edit := _EDIT.validate_json(line, extra="forbid"))
        except ValidationError as error:
            raise _damaged(path, number, "is damaged") from error
        if max([0, *edit.moved, *itertools.chain(*edit.pairs)]) > supervoxels:
            raise _damaged(path, number, "names a supervoxel that is not there")
        done += -1 if edit.action == "undo" else 1
        undone = {"undo": undone + 1, "redo": undone - 1}.get(edit.action, 0)
        if min(done, undone) < 0:
            raise _damaged(path, number, f"has nothing to {edit.action}")
    if text[len(whole) :].strip():
        log.warning("The last line of %s was cut short, so that edit is left out.", path)
    return edits


def _damaged(path: Path, line: int, flaw: str) -> UserError:
    return UserError(f"Line {line} of {path} {flaw}. Mend it, or delete it and all later ones.")


def append_edit(path: Path, edit: Edit) -> None:
    """Append an edit to the log, and return only when it is on the disk."""
    line = _EDIT.dump_json(edit, exclude_defaults=True) + b"\n"
    try:
        whole = _whole_lines(path.read_bytes())
        os.truncate(path, len(whole))
        try:
            with path.open("ab") as file:
                file.write(line if whole.endswith(b"\n") or not whole else b"\n" + line)
                file.flush()
                os.fsync(file.fileno())
        except OSError:
            os.truncate(path, len(whole))  # or a restart might make the edit after all
            raise
    except OSError as error:
        remedy = "Make room on its disk, or mend that, and make the edit again."
        cause = f"cannot write {path}: {error.strerror or error}"
        raise UserError(f"The edit was not made: {cause}. {remedy}") from error


def _whole_lines(text: bytes) -> bytes:
    """Leave out what a crash can leave of a last line: its start, or zeros after a power cut."""
    last = text[(end := text.rfind(b"\n") + 1) :].rstrip(b"\0")
    if b"}" in last:
        return text[:end] + last
    return text[:end] if _START.startswith(last[: len(_START)]) else text
