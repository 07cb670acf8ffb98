"""What commands print, and how they end."""

import errno
import logging
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from neuropil.errors import UserError


class _AboveProgressBars(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm  # late, since a command may end without a word

        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        tqdm.write(prefix + self.format(record), sys.stderr)


_HANDLER = _AboveProgressBars()
_CLEARING_SECONDS = 5.0


class Stopped(SystemExit):
    """A signal asked the process to end. Its `code` is the exit status that shells expect."""


@contextmanager
def _stopping_cleanly() -> Iterator[None]:
    """Raise `Stopped` on SIGTERM and SIGHUP, so that drafts and locks are cleared away."""
    last = -_CLEARING_SECONDS

    def stop(number: int, _: object) -> None:
        nonlocal last
        if time.monotonic() - last > _CLEARING_SECONDS:  # `timeout` sends its signal twice
            last = time.monotonic()
            raise Stopped(128 + number)

    names = ["SIGTERM", "SIGHUP"] if threading.current_thread() is threading.main_thread() else []
    known = [getattr(signal, name) for name in names if hasattr(signal, name)]
    numbers = [number for number in known if signal.getsignal(number) == signal.SIG_DFL]
    for number in numbers:
        signal.signal(number, stop)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


def show_messages() -> None:
    """Print what neuropil logs."""
    log = logging.getLogger("neuropil")
    log.setLevel(logging.INFO)
    log.addHandler(_HANDLER)


def _ignore_unfinished_reads() -> None:
    """At exit, asyncio would print a page for each chunk that zarr has yet to read."""
    logging.getLogger("asyncio").setLevel(logging.CRITICAL)
    warnings.filterwarnings("ignore", "coroutine .* was never awaited")


@contextmanager
def reporting() -> Iterator[None]:
    """Show neuropil's messages, and exit without a trace on a user's mistake or a signal."""
    show_messages()
    try:
        with _stopping_cleanly():
            yield
    except UserError as error:
        raise SystemExit(f"Error: {error}") from None
    except KeyboardInterrupt:
        _ignore_unfinished_reads()
        raise SystemExit(130) from None
    except Stopped:
        _ignore_unfinished_reads()
        with suppress(OSError):  # after SIGHUP there may be no terminal
            print("Stopped by a signal. Repeat the command to finish its work.", file=sys.stderr)
        raise
    except MemoryError:
        raise SystemExit(
            "Error: The memory ran out. Take a smaller region, or give the job more memory."
        ) from None
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        from neuropil.volumes.atomic import write_error  # late, since it brings in NumPy

        raise SystemExit(f"Error: {write_error(error.filename or 'a file', error)}") from None
