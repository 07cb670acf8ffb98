"""What commands print."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from neuropil.errors import UserError


class _AboveProgressBars(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm  # late, since a command may end without a word

        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        tqdm.write(prefix + self.format(record), sys.stderr)


_HANDLER = _AboveProgressBars()


@contextmanager
def reporting() -> Iterator[None]:
    """Show neuropil's messages, and exit without a trace on a user's mistake."""
    log = logging.getLogger("neuropil")
    log.setLevel(logging.INFO)
    log.addHandler(_HANDLER)
    try:
        yield
    except UserError as error:
        raise SystemExit(f"Error: {error}") from None
    except KeyboardInterrupt:
        raise SystemExit(130) from None
