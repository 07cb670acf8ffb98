"""The append-only log of edits. docs/formats.md has the layout."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from pydantic import NonNegativeInt, PositiveInt, TypeAdapter, ValidationError

from neuropil.errors import UserError


@dataclass(frozen=True)
class Edit:
    """One action of the proofreader, as one line of the log."""

    action: Literal["merge", "split", "keep", "undo", "redo"]
    pairs: tuple[tuple[PositiveInt, PositiveInt], ...] = ()
    """Supervoxels of which the user has now said whether they belong together."""
    moved: tuple[PositiveInt, ...] = ()
    segment: NonNegativeInt = 0
    """The id that the `moved` supervoxels get."""


_EDIT = TypeAdapter(Edit)


def read_edits(path: Path) -> list[Edit]:
    """Read a log. A last line that a crash cut short was never shown as done, and is left out."""
    edits = []
    for number, line in enumerate(_whole_lines(path).splitlines(), start=1):
        try:
            edits += [_EDIT.validate_json(line)] if line.strip() else []
        except ValidationError as error:
            raise UserError(
                f"Line {number} of {path} is damaged. Mend it, or delete it and all later ones."
            ) from error
    return edits


def append_edit(path: Path, edit: Edit) -> None:
    """Append an edit to the log, and return only when it is on the disk."""
    line = _EDIT.dump_json(edit, exclude_defaults=True) + b"\n"
    try:
        whole = _whole_lines(path)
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
        raise UserError(f"The edit was not made: cannot write {path}: {error}.") from error


def _whole_lines(path: Path) -> bytes:
    text = path.read_bytes()
    return text if text.rstrip().endswith(b"}") else text[: text.rfind(b"\n") + 1]
