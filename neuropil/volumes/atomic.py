"""Outputs that appear whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from neuropil.errors import UserError


def check_writable(path: Path) -> None:
    """Fail now if `path` could not be created later."""
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise UserError(f"Cannot write {path}: {folder} is no writable folder. Choose another.")


def check_new_file(path: Path, overwrite: bool) -> None:
    """Fail now if a file could not or should not be written to `path` later."""
    check_writable(path)
    if path.is_dir():
        raise UserError(f"{path} is a folder. Give a file name.")
    if path.exists() and not overwrite:
        raise UserError(f"{path} exists. Choose another name, or add overwrite=true.")


def new_file(name: str, overwrite: bool, *suffixes: str) -> Path:
    """Give the path of an output, if it has one of the `suffixes` and passes `check_new_file`."""
    if (path := Path(name).expanduser()).suffix.lower() not in suffixes:
        raise UserError(f"Cannot write {path}. End its name in {' or '.join(suffixes)}.")
    check_new_file(path, overwrite)
    return path


@contextmanager
def scratch_beside(path: Path) -> Iterator[Path]:
    """Yield a temporary folder on the disk that will hold `path`."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=".partial-", dir=path.parent))
        try:
            yield scratch
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
    except OSError as error:
        raise UserError(f"Cannot write {path}: {error}.") from error


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a draft path. The file or folder made there replaces `path` if all goes well."""
    path = path.resolve()
    with scratch_beside(path) as scratch:
        yield (draft := scratch / path.name)
        if draft.is_dir() and path.exists():
            path.rename(scratch / f"{path.name}.old")  # a rename cannot replace a folder
        draft.replace(path)


def write_text(path: Path, text: str) -> None:
    """Write a UTF-8 file that appears whole or not at all."""
    with atomic(path) as draft:
        draft.write_text(text, encoding="utf-8")
