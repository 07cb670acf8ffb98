"""Text files as editors and spreadsheets save them."""

import codecs
from pathlib import Path

from neuropil.errors import UserError


def read_bytes(path: Path) -> bytes:
    """Read a whole file, or raise a UserError that says why it cannot be read."""
    try:
        return path.expanduser().read_bytes()
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror}. Check the path.") from error


def read_text(path: Path) -> str:
    """Read a whole text file, in any encoding that `decode` knows."""
    return decode(read_bytes(path))


def decode(data: bytes) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, and take anything else as Windows-1252.

    Excel and Fiji write that on Windows, and the µ of a unit must not be lost.
    """
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32", errors="replace")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace")
    for encoding, high, low in [("utf-16-le", 1, 0), ("utf-16-be", 0, 1)]:
        if len(data) >= 8 and not any(data[high:8:2]) and all(data[low:8:2]):
            return data.decode(encoding, errors="replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
