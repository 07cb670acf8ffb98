"""From the links between blocks to global ids, without holding all of the links at once."""

from collections.abc import Iterator

import numpy as np

from neuropil.inference.blockwise.joining import Arrays, Joining
from neuropil.inference.blockwise.plan import Grid, Plan
from neuropil.volumes import Box
from neuropil.volumes.geometry import as_shape
from neuropil.volumes.graph import components


class Gathering:
    """Resolves the links between blocks into global ids, by halving the grid recursively.

    Its boxes count blocks, not voxels.
    """

    def __init__(self, plan: Plan, joining: Joining) -> None:
        self.plan, self.joining = plan, joining
        self.blocks = Grid(Box.of(plan.grid.counts), (1, 1, 1))
        counts = (int(plan.load("segment", n).get("count", 0)) for n in range(len(plan.grid)))
        self.offsets = np.cumsum([0, *counts])
        """What is added to each block's ids, to tell them from those of the others."""
        self._pairs = [np.zeros((0, 2), int)]

    def ids(self) -> np.ndarray:
        """Return the uint64 table from a block's id plus its offset to the global id. 0 stays 0."""
        self._join(self.blocks.box)
        return components(self.offsets[-1] + 1, np.concatenate(self._pairs)).astype(np.uint64)

    def _join(self, group: Box) -> list[Arrays]:
        """The links within a group that depend on what lies beyond it."""
        axis = int(np.argmax(group.shape))
        if group.shape[axis] == 1:
            (number,) = self.blocks.touching(group)
            block = self.plan.load("segment", number)
            inner = self.joining.within(block) if block else []
            return [self._shifted(each, number, number) for each in inner]
        first, middle, last = (group.start[axis] + group.shape[axis] * n // 2 for n in range(3))
        links = self._join(_along(group, axis, first, middle))
        links += self._join(_along(group, axis, middle, last))
        links += self._across(group, axis, middle)
        if links:
            pairs, links = self.joining.join(links, self._unfinished(group))
            self._pairs.append(pairs)
        return links

    def _unfinished(self, group: Box) -> np.ndarray:
        ids = [np.zeros(0, int)]
        for axis in range(3):
            ids += [each["edges"][:, 1] for each in self._across(group, axis, group.start[axis])]
            ids += [each["edges"][:, 0] for each in self._across(group, axis, group.stop[axis])]
        return np.concatenate(ids)

    def _across(self, group: Box, axis: int, layer: int) -> Iterator[Arrays]:
        """The links from a layer of blocks to the one before, as far as the group is wide."""
        if 0 < layer < self.blocks.counts[axis]:
            for number in self.blocks.touching(_along(group, axis, layer, layer + 1)):
                stored = self.plan.load("link", number)
                if links := {key[1:]: stored[key] for key in stored if key[0] == str(axis)}:
                    yield self._shifted(links, dict(self.blocks.before(number))[axis], number)

    def _shifted(self, links: Arrays, first: int, second: int) -> Arrays:
        return {**links, "edges": links["edges"] + self.offsets[[first, second]]}


def _along(box: Box, axis: int, start: int, stop: int) -> Box:
    low, high = list(box.start), list(box.stop)
    low[axis], high[axis] = start, stop
    return Box(as_shape(low), as_shape(high))
