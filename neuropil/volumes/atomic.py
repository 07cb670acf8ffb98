"""Files that appear whole or not at all, whatever kills the process or fills the disk.

These are for a job's own files. What a user named as an output goes through `outputs.py`.
"""

import errno
import os
import re
import secrets
import shutil
import sys
import threading
import zlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from neuropil.errors import UserError

SCRATCH_PREFIX = ".partial-"
FULL_DISK = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)

_REPLACED = ".replaced"  # in a scratch folder: the old folder, while the new one takes its name
_waited_for: set[tuple[int, int, Path]] = set()  # by process and thread


class Busy(UserError):
    """Another process holds a lock."""


def check_writable(path: Path) -> None:
    """Fail now if `path` could not be created later."""
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise UserError(f"Cannot write {path}: {folder} is no writable folder. Choose another.")


def check_no_links(folder: Path) -> None:
    """Refuse a folder with a link that leads out of it, or with a device or a pipe."""
    top = folder.resolve()
    for parent, folders, files in os.walk(top):
        for path in (Path(parent, name) for name in [*folders, *files]):
            if path.is_symlink():
                if not Path(os.path.realpath(path)).is_relative_to(top):
                    raise UserError(
                        f"{path} is a link to {path.readlink()}, outside {folder}. Delete the "
                        "link, or put a copy in its place."
                    )
            elif path.is_fifo() or path.is_char_device() or path.is_block_device():
                raise UserError(f"{path} is no ordinary file. Delete it.")


def write_error(path: object, error: OSError) -> UserError:
    """Explain why `path` could not be written. A draft is called by the name that it would get."""
    path = re.sub(rf"{re.escape(SCRATCH_PREFIX)}\w{{8}}-\w{{8}}[/\\]", "", str(path))
    if error.errno in FULL_DISK:
        return UserError(
            f"Cannot write {path}: the disk or your quota is full ({os.strerror(error.errno)}). "
            "Make room, and repeat the command."
        )
    return UserError(f"Cannot write {path}: {error}.")


@contextmanager
def writing(path: object) -> Iterator[None]:
    """Turn the system's errors in writing `path` into a UserError."""
    try:
        yield
    except OSError as error:
        raise write_error(path, error) from error


@contextmanager
def locked(path: Path, *, wait: bool = False, name: object = None) -> Iterator[None]:
    """Hold the lock file `path`, which exists only meanwhile. A kill frees the lock.

    Args:
        path: the lock file. Its folder is made if need be.
        wait: whether to wait for another holder, and not raise `Busy`. Such locks may be nested.
        name: what the lock guards, for messages. By default it is the lock's folder.
    """
    import filelock  # late, since it is slow to import

    holder, name = (os.getpid(), threading.get_ident(), path), name or path.parent
    if wait and holder in _waited_for:
        yield
        return
    with writing(name):
        try:
            (lock := filelock.FileLock(path)).acquire(blocking=wait)
        except filelock.Timeout:
            raise Busy(f"Another process is working on {name}. Wait for it, or end it.") from None
    try:
        if wait:
            _waited_for.add(holder)
        yield
    finally:
        _waited_for.discard(holder)
        with suppress(OSError):  # filelock tries again if the file that it locked is gone
            path.unlink()
        lock.release()


def hidden_name(name: str) -> str:
    """Give a short name for the scratch folders and locks of a file or folder of this `name`."""
    return f"{SCRATCH_PREFIX}{zlib.crc32(os.fsencode(name)):08x}"


@contextmanager
def scratch_beside(path: Path) -> Iterator[Path]:
    """Yield a temporary folder on the disk that will hold `path`.

    Those that killed processes left for the same path are deleted first.
    """
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        sweep(path)
        scratch = path.with_name(f"{hidden_name(path.name)}-{secrets.token_hex(4)}")
        with locked(scratch.with_suffix(".lock"), name=path):
            try:
                scratch.mkdir()
                yield scratch
            except BaseException:
                _wait_for_zarr()
                raise
            finally:
                _clear(scratch, path)


def _wait_for_zarr() -> None:
    """Wait for the chunks that zarr goes on writing after a call has failed.

    It does so in a thread of its own, and would make the folders of a deleted draft again.
    """
    if zarr_sync := sys.modules.get("zarr.core.sync"):
        import asyncio

        async def wait() -> None:
            if others := asyncio.all_tasks() - {asyncio.current_task()}:
                await asyncio.wait(others, timeout=20)

        zarr_sync.sync(wait())


def sweep(path: Path) -> None:
    """Delete the scratch folders for `path` whose processes have died."""
    for lock in path.parent.glob(f"{hidden_name(path.name)}-*.lock"):
        with suppress(UserError, OSError), locked(lock):
            _clear(lock.with_suffix(""), path)


def _clear(scratch: Path, path: Path) -> None:
    if scratch.is_symlink():
        return
    if (scratch / _REPLACED).exists() and not os.path.lexists(path):
        (scratch / _REPLACED).rename(path)
    shutil.rmtree(scratch, ignore_errors=True)


def flush(path: Path) -> None:
    """Wait until a file, or a folder with all that it holds, would survive a power cut."""
    if not path.is_dir():
        sync(path)
        return
    with ThreadPoolExecutor(8) as pool:  # a disk commits the requests that wait together at once
        for parent, _, files in os.walk(path):
            list(pool.map(sync, [Path(parent), *(Path(parent, name) for name in files)]))


def sync(path: Path) -> None:
    """Do as `flush` for one file, or for just the names in a folder."""
    if path.is_symlink():
        return
    try:
        descriptor = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
    except PermissionError:  # Windows opens no folder
        return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS):  # some shares cannot
            raise
    finally:
        os.close(descriptor)


def rename_over(draft: Path, path: Path) -> None:
    """Give `draft` the name `path`, on the same disk. What had that name is deleted only then."""
    with ExitStack() as stack:
        if draft.is_dir() and os.path.lexists(path):  # a rename cannot replace a folder
            path.rename(stack.enter_context(scratch_beside(path)) / _REPLACED)
        draft.replace(path)
        sync(path.parent.resolve())


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a draft path. The file or folder made there replaces `path` if all goes well.

    If `path` is a link, the link is replaced, and what it leads to is left alone.
    """
    with scratch_beside(path) as scratch:
        yield (draft := scratch / path.name)
        flush(draft)
        rename_over(draft, path)


def write_text(path: Path, text: str) -> None:
    """Write a UTF-8 file that appears whole or not at all."""
    with atomic(path) as draft:
        draft.write_text(text, encoding="utf-8")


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
