"""The folder beside an output in which a long job keeps its progress, so that it can resume."""

import filecmp
import json
import logging
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Protocol

from neuropil.artifacts.run_folder import first_change, leaves
from neuropil.errors import UserError
from neuropil.volumes.atomic import (
    SCRATCH_PREFIX,
    check_no_links,
    flush,
    locked,
    scratch_beside,
    write_text,
)

log = logging.getLogger(__name__)

_LANDING = "landing"
_LARGEST_RECORD = 2**28  # bytes


def read_facts(record: Path) -> dict[str, Any]:
    """Read the facts with which a job was begun. There are none if it has not been begun."""
    if record.parent.is_symlink():
        raise UserError(f"{record.parent} is a link. Delete it, or put the folder in its place.")
    if not os.path.lexists(record):
        return {}
    try:
        if record.is_symlink() or not record.is_file() or record.stat().st_size > _LARGEST_RECORD:
            raise ValueError("it is a link, or no record of a job")
        facts = dict(json.loads(record.read_bytes()))
        dict(leaves(facts))  # fails now, if it is nested too deeply
        if not isinstance(facts.get("format", 0), int):
            raise ValueError("it is no record of a job")
    except (OSError, ValueError, TypeError, RecursionError) as error:
        raise UserError(
            f"Cannot read {record}: {error}. Choose another output, or delete {record.parent}."
        ) from error
    return facts


def write_facts(record: Path, facts: Mapping[str, Any]) -> None:
    """Store the facts that decide a job's output."""
    write_text(record, json.dumps(facts, indent=2))


@contextmanager
def claimed(
    record: Path, facts: Mapping[str, Any], implied: Mapping[str, Any] | None = None
) -> Iterator[str | None]:
    """Lock a job's folder, and make it if need be.

    Args:
        record: the file in that folder that holds the facts.
        facts: all that decides the output of this job, as JSON can hold it.
        implied: the values of the facts that an earlier release did not record.

    Yields:
        The first fact that differs from those with which the folder was begun, in words, or None.
    """
    folder = record.parent
    if not read_facts(record) and (folder.is_file() or any(folder.glob("[!.]*"))):
        raise UserError(f"{folder} holds other files. Choose another output.")
    if record.exists():
        log.info("Resuming from %s", folder)
    check_no_links(folder)
    with locked(folder / ".lock"):
        if not record.exists():
            write_facts(record, facts)
        before, now = {**(implied or {}), **read_facts(record)}, json.loads(json.dumps(facts))
        yield first_change(dict(leaves(before)), dict(leaves(now)))


@contextmanager
def resumable(folder: Path, resumed: bool) -> Iterator[None]:
    """Say where the work is kept, if a job fails or is stopped.

    The results in a folder from which it has `resumed` may be whole files that make no sense.
    """
    try:
        yield
    except (UserError, OSError) as error:
        raise UserError(f"{error}\nWhat is done is kept in {folder}.") from error
    except (LookupError, ValueError, TypeError) as error:
        if not resumed:
            raise
        raise UserError(f"{folder} seems damaged ({error!r}). Delete it to start anew.") from error
    except (KeyboardInterrupt, SystemExit):
        log.info("What is done is kept in %s. The same command resumes from there.", folder)
        raise


class _Land(Protocol):
    def __call__(self, draft: Path, /, *, overwrite: bool) -> None: ...


def land_copy(draft: Path, output: Path, land: _Land, overwrite: bool) -> None:
    """Give `land` a copy of a finished draft, which itself stays until its job is over.

    The copy is made of hard links, where the disk has them. An output that is the same as the draft
    has been landed by a job that was then stopped, and so it needs no `overwrite`.
    """
    write_text(draft.with_name(_LANDING), "")
    with scratch_beside(draft) as scratch:
        for name in _files_in(draft):
            (copy := scratch / draft.name / name).parent.mkdir(parents=True, exist_ok=True)
            try:
                os.link(draft / name, copy)
            except (OSError, NotImplementedError):
                shutil.copy(draft / name, copy)
        flush(scratch)
        land(scratch / draft.name, overwrite=overwrite or _are_same(draft, output))


def _files_in(folder: Path) -> Iterator[Path]:
    """Yield the relative paths of the files, but for what killed writers have left."""
    for parent, folders, files in os.walk(folder):
        folders[:] = [name for name in folders if not name.startswith(SCRATCH_PREFIX)]
        for name in files:
            if not name.startswith(SCRATCH_PREFIX) and not name.endswith(".partial"):  # Zarr's
                yield Path(parent, name).relative_to(folder)


def _are_same(first: Path, second: Path) -> bool:
    def is_in_both(name: Path) -> bool:
        pair = first / name, second / name
        return all(map(Path.is_file, pair)) and (
            os.path.samefile(*pair) or filecmp.cmp(*pair, shallow=False)
        )

    return all(is_in_both(name) for folder in (first, second) for name in _files_in(folder))


def is_landing(folder: Path) -> bool:
    """Tell whether a job was stopped while it moved its outputs into place, so that some exist."""
    return (folder / _LANDING).exists()


def discard(folder: Path) -> None:
    """Delete a folder in one step, so that no job resumes from half of it.

    It must not be locked, since Windows cannot rename a folder in which a file is open.
    """
    with scratch_beside(folder) as scratch:
        folder.rename(scratch / "discarded")
