"""Telling why a file cannot be read, where the library that reads it does not."""

import errno
import os
import re

_STAND_INS = {
    b"version https://git-lfs": "is only a Git LFS pointer. Fetch the file with: git lfs pull",
    b"/annex/objects/": "is only a git-annex pointer. Fetch the file with: git annex get",
    b"<!doctype html": "is a web page, as a failed download leaves. Download the file again.",
    b"<html": "is a web page, as a failed download leaves. Download the file again.",
}


def cause_of(error: Exception) -> str:
    """The cause of an error of reading, and its remedy, as sentences."""
    text, number = str(error), getattr(error, "errno", None)
    in_use = number == errno.EAGAIN or getattr(error, "winerror", None) in (32, 33)
    if in_use or re.search("unable to lock file|already open", text):
        return (
            "another program has it open for writing. Close it there, or work on a copy. If that "
            "program has crashed, run h5clear -s on the file."
        )
    if isinstance(error, PermissionError):
        return "you have no permission to read it."
    if number in (errno.EMFILE, errno.ENFILE):
        return "too many files are open. Raise the limit with ulimit -n."
    if number in (errno.EIO, errno.ESTALE, errno.ENOTCONN):
        return f"its disk or share reports an error ({os.strerror(number)}). Check that, and retry."
    return f"{text}. Check that it is complete and of the format that its name says."


def stand_in(start: bytes) -> str | None:
    """What a file is that begins with these bytes, if it only stands in for the real one."""
    if not start:
        return "is empty. Copy or write it again."
    start = start.lstrip().lower()
    return next((text for mark, text in _STAND_INS.items() if start.startswith(mark)), None)
