"""Text files as editors and spreadsheets save them."""

import codecs
from pathlib import Path

from neuropil.errors import UserError


def read_text(path: Path) -> str:
    try:
        return decode(path.expanduser().read_bytes())
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror}. Check the path.") from error


def decode(data: bytes) -> str:
    """UTF-8, or UTF-16 with a byte-order mark. Names in other encodings lose their accents."""
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return data.decode("utf-16" if wide else "utf-8-sig", errors="replace")
