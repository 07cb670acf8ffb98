"""Showing progress: as a bar on a terminal, and as a plain line now and then in a log."""

import logging
import sys
from collections.abc import Iterable
from typing import Any

from tqdm import tqdm

log = logging.getLogger(__name__)

SECONDS_BETWEEN_LINES = 30.0


class _Lines(tqdm):
    """Logs a whole line where a bar would be redrawn, and so never writes a control character."""

    monitor_interval = 0
    last_print_t: float

    def clear(self, nolock: bool = False) -> None:
        """Do nothing, since there is no bar to make room for a message."""

    def refresh(self, nolock: bool = False, lock_args: Any = None) -> None:
        """Log a line if one is due. tqdm also calls this after each message."""
        if not self.disable and self._time() - self.last_print_t >= self.mininterval:
            self.last_print_t = self._time()  # first, since this line is such a message too
            log.info("%s", str(self))

    def display(self, msg: str | None = None, pos: int | None = None) -> bool:
        """Draw nothing."""
        return False


def progress(
    items: Iterable[Any] | None,
    title: str,
    total: int | None = None,
    *,
    initial: int = 0,
    unit: str = "it",
    leave: bool = False,
    show: bool = True,
) -> tqdm:
    """Make a tqdm that suits where the output goes.

    Args:
        items: what to iterate over, or None for a caller that uses `update`.
        title: the name of the work.
        total: the amount of work, if `items` has no length.
        initial: how much of it was done before.
        unit: what is counted.
        leave: whether a terminal keeps the bar at the end.
        show: whether to show anything at all.
    """
    shared: dict[str, Any] = {"initial": initial, "unit": unit, "disable": not show}
    if sys.stderr is not None and sys.stderr.isatty():
        return tqdm(items, title, total, leave, mininterval=0.5, **shared)
    line = "{desc}: {n_fmt} of {total_fmt} after {elapsed}, {remaining} left{postfix}"
    pause: dict[str, Any] = dict.fromkeys(["delay", "mininterval"], SECONDS_BETWEEN_LINES)
    return _Lines(items, title, total, False, bar_format=line, miniters=1, **pause, **shared)
