"""Following every object of a volume, with a network that holds a few in a small window."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from tqdm import tqdm

from neuropil.metrics.overlaps import count_overlaps

Corner = tuple[int, int]
Follow = Callable[[Sequence[int], Sequence[Corner], np.ndarray], np.ndarray]
"""From a clip's sections, its windows' corners and their masks (window, slot, y, x) in the first
section to probabilities (window, slot, section, y, x)."""

_BATCH = 2**18  # pixels of masks in one call
_MINOR = 0.25  # of a profile's largest share of a cell; less is left to the windows around


@dataclass(frozen=True)
class Windows:
    """Each is centred on one cell of a grid, and is twice as wide, so that they overlap."""

    width: int
    slots: int

    def pad(self, array: np.ndarray, reflect: bool = False) -> np.ndarray:
        """(..., y, x), so that the windows cover it."""
        cell, margin = self.width // 2, self.width // 4
        ends = [(margin, margin + -length % cell) for length in array.shape[-2:]]
        widths = [(0, 0)] * (array.ndim - 2) + ends
        return np.pad(array, widths, "symmetric") if reflect else np.pad(array, widths)

    def unpad(self, array: np.ndarray, shape: Sequence[int]) -> np.ndarray:
        return array[..., self.width // 4 :, self.width // 4 :][..., : shape[-2], : shape[-1]]

    def cut(self, array: np.ndarray, corner: Corner) -> np.ndarray:
        return array[..., corner[0] :, corner[1] :][..., : self.width, : self.width]

    def groups(self, seeds: np.ndarray) -> Iterator[tuple[list[Corner], np.ndarray]]:
        """Batches of corners, and of the ids (window, slot) in a padded section that each follows.

        A large profile is in several windows, and a crowded window comes several times.
        """
        cell, margin = self.width // 2, self.width // 4
        y, x = (np.indices(seeds.shape) - margin) // cell
        columns = seeds.shape[1] // cell
        rows = count_overlaps(seeds, y * columns + x, seeds != 0).astype(np.int64)
        largest = np.zeros(seeds.max() + 1, np.int64)
        np.maximum.at(largest, rows[:, 1], rows[:, 2])
        places = defaultdict(list)
        for place, seed, _ in rows[rows[:, 2] >= _MINOR * largest[rows[:, 1]]].tolist():
            places[place // columns * cell, place % columns * cell].append(seed)
        by_size = defaultdict(list)  # an empty slot changes none before it, so it need not run
        for corner, ids in places.items():
            for first in range(0, len(ids), self.slots):
                group = ids[first : first + self.slots]
                by_size[len(group)].append((corner, group))
        for size, groups in by_size.items():
            count = max(1, _BATCH // (size * self.width**2))
            for first in range(0, len(groups), count):
                corners, members = zip(*groups[first : first + count], strict=True)
                yield list(corners), np.array(members)


@dataclass(frozen=True)
class Tracks:
    """What the masks that were started from each region say of the others."""

    regions: np.ndarray
    """(z, y, x): the 2D watershed, with ids from 1."""
    claimants: np.ndarray
    """(z, y, x): the region whose mask is surest of each voxel, or its own if none is sure."""
    favour: sparse.csr_array
    """(source, target): the votes for their being one object."""
    votes: sparse.csr_array
    """(source, target): all votes, for and against."""


def track(
    regions: np.ndarray,
    seeds: np.ndarray,
    follow: Follow,
    windows: Windows,
    clip: int,
    given: int | None = None,
) -> Tracks:
    """Sweep down the sections, and then up. `seeds` are the regions without their membranes.

    A clip starts from each region that no running clip will carry on: a new object, a branch that
    was missed, or one whose clip or mask ends there. So do all those in the `given` section.
    """
    tally, depth = _Tally(windows, windows.pad(seeds), int(regions.max()) + 1), len(regions)
    for order in (range(depth), range(depth)[::-1]):
        tally.carried[:] = False
        for index, z in enumerate(tqdm(order[:-1], "Sections", leave=False, disable=None)):
            sections, section = order[index : index + clip], tally.seeds[z]
            carried = np.bincount(section.ravel(), tally.carried[z].ravel() & (z != given))
            is_free = 2 * carried < np.bincount(section.ravel())
            for corners, ids in windows.groups(section * is_free[section]):
                seen = np.stack([windows.cut(section, corner) for corner in corners])
                masks = follow(sections, corners, seen[:, None] == ids[..., None, None])
                for each in zip(corners, ids, masks, strict=True):
                    tally.vote(sections, *each)
                    tally.paint(sections, *each)
    claimants = windows.unpad(tally.claimants, regions.shape)
    claimants = np.where(claimants != 0, claimants, regions)
    if given is not None:
        claimants[given] = regions[given]
    return Tracks(regions, claimants, *tally.matrices())


class _Tally:
    """Takes one window's masks (slot, section, y, x) at a time, with the ids of their seeds."""

    def __init__(self, windows: Windows, seeds: np.ndarray, count: int) -> None:
        self.cut, self.seeds, self.count = windows.cut, seeds, count
        self.carried = np.zeros(seeds.shape, bool)
        self.claimants = np.zeros_like(seeds)
        self.certainty = np.full(seeds.shape, 0.5, np.float32)
        self.rows = [np.zeros((4, 0))]

    def vote(self, clip: Sequence[int], corner: Corner, ids: np.ndarray, masks: np.ndarray) -> None:
        """A mask has a vote where it is or was a section ago, and is for what it covers."""
        seen = self.cut(self.seeds, corner)[list(clip)].ravel()
        targets, index, areas = np.unique(seen, return_inverse=True, return_counts=True)
        members = sparse.csr_array(
            (np.ones(len(seen), np.float32), index, np.arange(len(seen) + 1))
        )
        reach = np.maximum(masks, np.concatenate([masks[:, :1], masks[:, :-1]], axis=1))
        shares = masks.reshape(len(ids), -1) @ members / areas
        votes = reach.reshape(len(ids), -1) @ members
        cast = np.nonzero((votes >= 1) & (targets != 0) & (targets != ids[:, None]))
        self.rows.append(
            np.stack([ids[cast[0]], targets[cast[1]], (votes * shares)[cast], votes[cast]])
        )

    def paint(
        self, clip: Sequence[int], corner: Corner, ids: np.ndarray, masks: np.ndarray
    ) -> None:
        """Where masks overlap, the surest has the voxel."""
        sure = masks > 0.5
        for step, z in enumerate(clip[1:], start=1):
            certainty, best = self.cut(self.certainty[z], corner), masks[:, step].max(axis=0)
            owners = ids[masks[:, step].argmax(axis=0)]
            np.copyto(self.cut(self.claimants[z], corner), owners, where=best > certainty)
            np.maximum(certainty, best, out=certainty)
            lasting = sure[:, step + 1 : step + 2].any(axis=(1, 2, 3))
            self.cut(self.carried[z], corner)[:] |= sure[lasting, step].any(axis=0)

    def matrices(self) -> list[sparse.csr_array]:
        source, target, *columns = np.concatenate(self.rows, axis=1)
        pairs = (source.astype(np.int64), target.astype(np.int64))
        return [sparse.csr_array((each, pairs), (self.count, self.count)) for each in columns]
