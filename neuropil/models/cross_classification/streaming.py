"""The two modes that go section by section, and never revise one (sections 3.2 and 3.3)."""

from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np

from neuropil.metrics.overlaps import count_overlaps
from neuropil.models.cross_classification.transfer import Transfer

_MAJORITY = 0.5


class Forecast:
    """What the last W sections say of the next one."""

    def __init__(self, transfer: Transfer) -> None:
        self.transfer, self.transfers = transfer, deque[np.ndarray]()
        self.present: np.ndarray = np.zeros(0, np.uint64)

    def add(self, sections: np.ndarray, ids: np.ndarray) -> None:
        """The ids in the middle one of `sections` are final."""
        self.transfers.appendleft(self.transfer(sections, ids, 1)[0])
        if len(self.transfers) > len(sections) // 2:
            self.transfers.pop()
        self.present = np.unique(ids)

    def next_ids(self) -> np.ndarray:
        """Older sections speak only for objects that have since been lost, as in a damaged one."""
        ids = self.transfers[0][0].copy()
        for age, moved in enumerate(list(self.transfers)[1:], start=1):
            lost = (moved[age] != 0) & ~np.isin(moved[age], self.present)
            ids[lost] = moved[age][lost]
        return ids


def track(
    windows: Iterable[np.ndarray], ids: np.ndarray, transfer: Transfer
) -> Iterator[np.ndarray]:
    """The given objects in the section after each window's middle one. They are in the first's."""
    forecast = Forecast(transfer)
    for sections in windows:
        forecast.add(sections, ids)
        yield (ids := forecast.next_ids())


class Extension:
    """Gives ids to 3D seeds: that of the object which is carried onto one, or else a new one."""

    def __init__(self, transfer: Transfer) -> None:
        self.forecast, self.count = Forecast(transfer), 0

    def slab(
        self, sections: np.ndarray, regions: np.ndarray, seeds: np.ndarray, cores: np.ndarray
    ) -> Iterator[np.ndarray]:
        """Ids for each section of `regions`. Those that lie on one of the 3D `cores` share one.

        `sections` has W more at each end.
        """
        size, count = len(sections) - len(regions) + 1, int(regions.max()) + 1
        core = _majority(seeds, cores, count, 0).astype(np.int64)
        group = np.where(core != 0, core + count, np.arange(count))
        group = np.unique(group, return_inverse=True)[1]
        ids = np.zeros(count, np.uint64)  # of each group
        for z, section in enumerate(regions):
            groups = group[seeds[z]]
            if self.forecast.transfers:
                carried = _majority(groups, self.forecast.next_ids(), count, _MAJORITY)
                ids = np.where(ids != 0, ids, carried)
            new = np.unique(group[section])
            new = new[ids[new] == 0]
            ids[new] = self.count + 1 + np.arange(len(new))
            self.count += len(new)
            yield ids[group[section]]
            self.forecast.add(sections[z : z + size], ids[groups])


def _majority(pieces: np.ndarray, ids: np.ndarray, count: int, share: float) -> np.ndarray:
    """For each piece, the non-zero id that covers most of it, if that is more than `share`."""
    rows = count_overlaps(ids, pieces)
    piece, other, pixels = rows[np.argsort(rows[:, 2], kind="stable")].T
    piece = piece.astype(np.int64)
    valid = (piece != 0) & (other != 0) & (pixels > share * np.bincount(piece, pixels)[piece])
    winners = np.zeros(count, np.uint64)
    winners[piece[valid]] = other[valid]  # the largest comes last
    return winners
