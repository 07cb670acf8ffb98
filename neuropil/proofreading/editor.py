"""Which segment each supervoxel is in, as edits are made, undone and redone."""

import itertools
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from neuropil.errors import UserError
from neuropil.proofreading.edit_log import Edit
from neuropil.proofreading.fragments import Fragments
from neuropil.volumes import Box

Pair = tuple[int, int]


class Editor:
    """Merges and splits segments, with undo and redo. `labels` holds each supervoxel's segment.

    It starts by replaying `history`. Each new edit is given to `record` before it is made.
    """

    def __init__(
        self,
        fragments: Fragments,
        history: Iterable[Edit] = (),
        record: Callable[[Edit], None] = lambda _: None,
    ) -> None:
        self.fragments, self.labels, self._record = fragments, fragments.segments.copy(), record
        self.done: list[Edit] = []
        self._replaced: list[np.ndarray] = []
        self._undone: list[Edit] = []
        for edit in history:
            self._apply(edit)

    @property
    def settled(self) -> set[Pair]:
        """The pairs of supervoxels on which the user has decided, by a merge, split or keep."""
        return {pair for edit in self.done for pair in edit.pairs}

    def members(self, segment: int) -> np.ndarray:
        """Return the sorted ids of a segment's supervoxels."""
        members = np.flatnonzero(self.labels == segment)
        if not segment or not len(members):
            raise UserError(f"There is no segment {segment}.")
        return members

    def largest(self, supervoxels: np.ndarray) -> int:
        """Return the one of these supervoxels that has the most voxels."""
        return int(supervoxels[self.fragments.sizes[supervoxels].argmax()])

    def volume(self, box: Box | None = None) -> np.ndarray:
        """Return the segmentation as it now is, or a box of it, as (z, y, x) ids."""
        return self.labels[self.fragments.supervoxels[(box or self.fragments.box).slices]]

    def checked(self) -> np.ndarray:
        """Tell for each supervoxel whether the user has merged, split or kept its segment."""
        return np.isin(self.labels, self.labels[[end for pair in self.settled for end in pair]])

    def merge(self, segments: Iterable[int]) -> int:
        """Merge two or more segments into the largest of them, and return its id."""
        groups = list(map(self.members, set(segments)))
        if len(groups) < 2:
            raise UserError("Select two segments or more to merge, by double-clicking them.")
        kept, *others = sorted(groups, key=lambda group: -self.fragments.sizes[group].sum())
        pairs = tuple((self.largest(kept), self.largest(group)) for group in others)
        segment = int(self.labels[kept[0]])
        self._make(Edit("merge", pairs, tuple(np.concatenate(others).tolist()), segment))
        return segment

    def split(self, sides: Sequence[np.ndarray]) -> int:
        """Split a segment into two `sides` of supervoxels, and return the smaller one's new id."""
        if not all(map(len, sides)):
            raise UserError("Both sides of a split need a supervoxel. Put a point on each.")
        moved, kept = sorted(sides, key=lambda side: self.fragments.sizes[side].sum())
        given, made = self.fragments.segments, {edit.segment for edit in self.done}
        if (segment := max({int(given.max()), *made}) + 1) == 2**64:
            used = {*given.tolist(), *made}
            segment = next(n for n in itertools.count(1) if n not in used)
        pair = self.largest(kept), self.largest(moved)
        self._make(Edit("split", (pair,), tuple(moved.tolist()), segment))
        return segment

    def keep(self, pair: Pair) -> None:
        """Say that two supervoxels are rightly together, or rightly apart."""
        self._make(Edit("keep", (pair,)))

    def undo(self) -> Edit:
        """Revert the last edit, and return it."""
        self._make(Edit("undo"))
        return self._undone[-1]

    def redo(self) -> Edit:
        """Make the last undone edit again, and return it."""
        self._make(Edit("redo"))
        return self.done[-1]

    def _make(self, edit: Edit) -> None:
        if not {"undo": self.done, "redo": self._undone}.get(edit.action, True):
            raise UserError(f"There is nothing to {edit.action}.")
        self._record(edit)
        self._apply(edit)

    def _apply(self, edit: Edit) -> None:
        if edit.action == "undo":
            self._undone.append(edit := self.done.pop())
            self.labels[list(edit.moved)] = self._replaced.pop()
            return
        if edit.action == "redo":
            edit = self._undone.pop()
        else:
            self._undone.clear()
        self.done.append(edit)
        self._replaced.append(self.labels[list(edit.moved)])
        self.labels[list(edit.moved)] = edit.segment
