"""What a task records in its result, so that a resumed job knows whether the result still holds.

A receipt has two digests: of the voxels that the task read, and of the other files that it wrote.
It is the array `receipt` of an .npz file, or a second array at the end of an .npy file. The results
of earlier releases have none.
"""

import hashlib
import logging
import re
import zipfile
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace
from typing import Any, BinaryIO

import numpy as np

from neuropil.errors import UserError
from neuropil.volumes.atomic import sync
from neuropil.volumes.limits import check_memory
from neuropil.volumes.location import Location

log = logging.getLogger(__name__)

RECEIPT = "receipt"


class InputChanged(UserError):
    """The voxels that a finished task read are different now."""


def save_array(file: BinaryIO, array: np.ndarray) -> None:
    """Do as `np.save`, but fail on a full disk.

    NumPy writes to a real file through a buffer of its own, and may lose the end without an error.
    The receipt would then vouch for a file that is cut short.
    """
    stream: Any = SimpleNamespace(write=file.write)
    np.save(stream, array)


def make_receipt(wrote: Sequence[Path] = (), read: str = "") -> np.ndarray:
    """Wait until the files that a task `wrote` are on the disk, and give its receipt.

    That a file is absent is recorded too.
    """
    present = [path for path in wrote if path.exists()]
    for path in [*present, *{path.parent for path in present}]:
        sync(path)
    return np.array([read, _digest(wrote)])


def _digest(paths: Sequence[Path]) -> str:
    digest = hashlib.sha256()
    for number, path in enumerate(paths):
        with suppress(FileNotFoundError), path.open("rb") as file:
            digest.update(b"%d " % number + hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()[:16]


def finished_tasks(folder: Path, suffix: str) -> set[int]:
    """Give the numbers of the tasks that have a result in the folder of a stage."""
    found = (re.fullmatch(r"[0-9]{1,15}", path.stem) for path in folder.glob(f"*/*{suffix}"))
    numbers = {int(match[0]) for match in found if match}
    return {n for n in numbers if (folder / f"{n // 1000}/{n}{suffix}").exists()}


def verify(
    result: Path,
    wrote: Callable[[], Sequence[Path]] = tuple,
    read: Callable[[], str] | None = None,
    *,
    is_whole: Callable[[Path], bool] = lambda _: False,
    redo: bool = False,
) -> None:
    """Delete a task's result if it, or any other file that the task wrote, is damaged.

    Args:
        result: an .npz or .npy file.
        wrote: gives the other files.
        read: gives the digest of the task's voxels as they are now.
        is_whole: judges each of the other files, if the result has no receipt.
        redo: whether changed voxels also delete the result, rather than raise `InputChanged`.
    """
    try:
        receipt = _receipt_in(result)
        sound = receipt[1] == _digest(wrote()) if receipt else all(map(is_whole, wrote()))
    except Exception:  # zipfile and NumPy have many ways to refuse a file
        receipt, sound = [], False
    if sound and receipt and read and receipt[0] != read():
        if not redo:
            raise InputChanged("The input has changed.")
        sound = False
    if not sound:
        result.unlink(missing_ok=True)


def _receipt_in(result: Path) -> list[str]:
    """Read the receipt of a result, if it has one. Fails if the file is not whole."""
    if result.suffix == ".npz":
        with zipfile.ZipFile(result) as archive:
            check_memory(str(result), sum(each.file_size for each in archive.infolist()), "")
            if member := archive.testzip():
                raise zipfile.BadZipFile(member)
        with np.load(result) as arrays:
            return arrays[RECEIPT].tolist() if RECEIPT in arrays else []
    rows = np.load(result, mmap_mode="r")
    with result.open("rb") as file:
        end = file.seek(rows.offset + rows.nbytes)
        return np.load(file).tolist() if end < result.stat().st_size else []


def warn_of_redoing(count: int, example: object) -> None:
    """Say that `verify` has deleted so many results."""
    log.warning(
        "Results that are damaged, or whose input has changed, are made again with all that "
        "depends on them. There are %d, such as %s.",
        *(count, example),
    )


def warn_if_newer(sources: Iterable[str | None], results: Iterable[Path], folder: Path) -> None:
    """Warn of the volumes that may have changed since `results` without receipts were made."""
    oldest = min((path.stat().st_mtime_ns for path in results), default=None)
    for source in filter(None, sources):
        if oldest and (Location.parse(source).changed_at() or np.inf) > oldest:
            log.warning(
                "%s may have changed since an earlier release began %s, which kept no record of "
                "its voxels. If they have changed, delete that folder and start anew.",
                *(source, folder),
            )
