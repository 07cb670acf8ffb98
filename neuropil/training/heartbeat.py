"""Ending a rank when another has died, even while it waits for a GPU that will never answer."""

import logging
import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

import torch
from torch import distributed

from neuropil.errors import UserError

log = logging.getLogger(__name__)

_BEAT = 0.5  # seconds
_GRACE = 15.0  # seconds in which a rank may still end in good order
_LOST = "Another rank has ended; its output says why. Repeat the command to resume the run."


class _Heartbeat(threading.Thread):
    """Counts the ranks that are done, again and again, on a gloo group of its own.

    The system closes a dead process's sockets, which makes the count fail at once. A rank that is
    only busy delays it, for however long, and is never taken for dead.
    """

    def __init__(self) -> None:
        super().__init__(daemon=True)
        self.group = distributed.new_group(timeout=timedelta(days=30), backend="gloo")
        self.done, self.failed, self.lost = threading.Event(), threading.Event(), threading.Event()

    def run(self) -> None:
        try:
            while not self.failed.is_set() and self._count() < distributed.get_world_size():
                self.done.wait(_BEAT)
            return
        except RuntimeError:
            self.lost.set()
        distributed.destroy_process_group(self.group)  # passes the news on to the other ranks
        del self.group
        if not self.failed.wait(_GRACE):
            log.error(_LOST)
            os._exit(1)

    def _count(self) -> int:
        count = torch.tensor(int(self.done.is_set()))
        work = distributed.all_reduce(count, group=self.group, async_op=True)
        while not work.is_completed():  # a thread that waited in C++ would crash the process's exit
            if self.failed.wait(0.05):
                return 0
        work.wait()
        return int(count)


@contextmanager
def watching_other_ranks() -> Iterator[None]:
    """End this process soon after any other rank ends early. All ranks leave this together."""
    (heartbeat := _Heartbeat()).start()
    try:
        yield
        heartbeat.done.set()
        while heartbeat.is_alive():
            if heartbeat.lost.is_set():
                raise UserError(_LOST)
            time.sleep(0.05)
    except RuntimeError as error:
        if heartbeat.lost.wait(4 * _BEAT):  # then this is only the broken connection
            raise UserError(_LOST) from error
        raise
    finally:
        heartbeat.failed.set()
        heartbeat.join()
