"""What the keys and clicks do, and what the banner says of that.

The page shows one of three things: the points of a split, a question, or else the selection. A key
acts on that alone, and whatever ends one of them leaves nothing selected.
"""

import logging
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from neuropil.errors import UserError
from neuropil.proofreading.contact import find_contact, place_of_edit, strongest_edge
from neuropil.proofreading.edit_log import Edit
from neuropil.proofreading.likely_errors import ErrorFinder, LikelyError
from neuropil.proofreading.page import Page
from neuropil.proofreading.splitting import Splitter
from neuropil.volumes import Shape

log = logging.getLogger(__name__)

Action = Callable[[Any], str]
"""It takes Neuroglancer's state at the moment of an event, and returns a status message."""

_VIEWING = (
    "[n] next likely error [p] previous [double-click] select [c] hide or show red and blue"
    " [3] uncertainty [h] help"
)
_POINTS = "[ctrl+click] red point [shift+click] blue point"
_ANY_TIME = "[ctrl+z] undo [ctrl+y] redo [e] export, with the selected as shapes"
_QUESTION = "Are red and blue one object?"
_FINISH = "First finish this split with [s], or cancel it with [esc]."


@dataclass(frozen=True)
class _Question:
    """A likely error as it is shown: its segments, the supervoxels of red and blue, the ring."""

    likely: LikelyError
    segments: list[int]
    sides: tuple[np.ndarray, np.ndarray]
    contact: tuple[Shape, Shape]


@dataclass(frozen=True)
class _Split:
    """A split that the user is placing points for. It may correct the one that a question shows."""

    segment: int
    splitter: Splitter
    corrects: _Question | None
    points: Mapping[Shape, int] = field(default_factory=dict)

    @property
    def has_two_sides(self) -> bool:
        return len(set(self.splitter.marks.values())) == 2


class Controls:
    """Binds the page's keys and clicks to the editor.

    `next_export` names a new folder for an export. Without it, the page is read-only.
    """

    def __init__(self, page: Page, next_export: Callable[[], Path] | None) -> None:
        self.page, self.editor, self._finder = page, page.editor, ErrorFinder(page.editor)
        self._shown: _Question | _Split | None = None
        self._skipped = 0
        self._worker = ThreadPoolExecutor(1)  # in order, while the server goes on serving
        self._edits, self._status = next_export is not None, ""
        self._bind(
            {"keyn": partial(self._step, 1), "keyp": partial(self._step, -1), "keyc": self._blink}
        )
        self._bind({"escape": self._cancel})
        if next_export:
            self._bind(
                {
                    "keym": self._if_seen(self._merge),
                    "at:control+mousedown0": partial(self._mark, 0),
                    "at:shift+mousedown0": partial(self._mark, 1),
                    "keys": self._if_seen(self._split),
                    "keyk": self._if_seen(self._keep),
                    "control+keyz": self._undo,
                    "control+keyy": self._redo,
                    "keye": self._if_seen(partial(self._export, next_export)),
                }
            )
        page.say(viewing=_VIEWING, status="Ranking the likely errors...")
        self._announce()
        page.on_selection(lambda: self._worker.submit(self._announce))
        self._worker.submit(self._act, self._start, None)  # the first view need not wait for this

    def _bind(self, actions: dict[str, Action]) -> None:
        viewer = self.page.viewer
        for event, action in actions.items():
            viewer.actions.add(
                event, lambda state, act=action: self._worker.submit(self._act, act, state)
            )
        with viewer.config_state.txn() as config:
            for event in actions:
                config.input_event_bindings.data_view[event] = event
                if "mouse" in event:
                    config.input_event_bindings.slice_view[event] = event
                else:
                    config.input_event_bindings.viewer[event] = event

    def _if_seen(self, action: Action) -> Action:
        """Make an action refuse a key that was pressed before the page showed what it acts on."""

        def guarded(state: Any) -> str:
            if not self.page.is_up_to_date(state.viewer_state):
                raise UserError("The page had not caught up. Look again, and then press the key.")
            return action(state)

        return guarded

    def _act(self, action: Action, state: Any) -> None:
        try:
            with self.page.at_once():
                message = self._status = action(state)
        except UserError as error:
            message = str(error)
        except Exception as error:
            log.exception("An action failed")
            message = f"That failed ({error}). The terminal has the details."
        self._announce(status=message)

    def _announce(self, **messages: str) -> None:
        """Say what the keys would now do."""
        shown, question, answers = self._shown, "", ""
        editing = f"[m] merge the selected {_POINTS} {_ANY_TIME}"
        if isinstance(shown, _Split):
            question, answers = (
                f"Split {shown.segment} into red and blue?",
                "[s] split [esc] cancel",
            )
            if not shown.has_two_sides:
                question, answers = f"Where does {shown.segment} split?", f"{_POINTS} [esc] cancel"
            editing = f"{_POINTS} [ctrl+z] take back the last point"
        elif shown:
            question, ids = _QUESTION, _listed(shown.segments)
            answers = f"[m] yes, merge {ids} [s] no, keep them apart [n] skip"
            if shown.likely.remedy == "split":
                answers = f"[m] yes, keep {ids} whole [s] no, split it [n] skip"
            answers = answers if self._edits else "[n] next [esc] close"
            editing = f"[k] keep as it is [esc] close the question {_POINTS} {_ANY_TIME}"
        elif selected := self._selected(self.page.viewer.state):
            question, answers = f"Selected: {_listed(selected)}", "[esc] clear"
            if self._edits and len(selected) > 1:
                question, answers = f"Merge {_listed(selected)}?", "[m] merge [esc] clear"
        self.page.say(
            question=question, answers=answers, editing=editing if self._edits else "", **messages
        )

    def _start(self, _: Any) -> str:
        self._refresh()
        return self._progress()

    def _progress(self) -> str:
        return f"Edits so far: {len(self.editor.done)}. Press [n] for the next likely error."

    def _refresh(self) -> None:
        self.page.refresh(self._finder.probabilities())

    def _show(self, shown: _Question | _Split | None) -> None:
        """Draw what the keys act on from now on. Nothing else changes that."""
        if isinstance(shown, _Split):
            self.page.show_split(shown.splitter.sides(), shown.points)
        elif shown:
            self.page.show_split(shown.sides, {}, shown.contact)
        else:
            self.page.show_split([], {})
        self._shown = shown

    def _edited(self, message: str) -> str:
        self._show(None)
        self._refresh()
        return f"{message} {self._progress()}"

    def _cancel(self, _: Any) -> str:
        self._show(None)
        return f"Nothing is selected. {self._progress()}"

    def _step(self, direction: int, _: Any) -> str:
        asked = self._shown.corrects if isinstance(self._shown, _Split) else self._shown
        if asked or direction < 0:  # after a decision, the next has moved up to this place
            self._skipped = max(self._skipped + direction, 0)
        if not (ranked := self._finder.ranked(self._skipped + 1)):
            return "No likely error is left."
        self._skipped, likely = len(ranked) - 1, ranked[-1]
        a, b = self.editor.labels[list(likely.pair)].tolist()
        fragments = self.editor.fragments
        if likely.remedy == "split":
            sides, state = self._finder.splitter(likely).sides(), f"They are now one segment, {a}."
            edge = strongest_edge(fragments, sides)
        else:
            sides, edge = (self.editor.members(a), self.editor.members(b)), likely.edge
            state = f"They are now two segments, {a} and {b}."
            if fragments.sizes[sides[0]].sum() < fragments.sizes[sides[1]].sum():
                sides = sides[1], sides[0]  # as in a split, blue is the smaller
        contact = find_contact(fragments, edge, self.page.dataset.voxel_size)
        self._show(_Question(likely, sorted({a, b}), sides, contact))
        chance = f"The chance that this is wrong is {likely.probability:.0%}."
        low, high = sorted(voxel[0] + self.page.dataset.origin[0] for voxel in contact)
        where = f"in section {low}" if low == high else f"between sections {low} and {high}"
        return f"Likely error {self._skipped + 1}, at the yellow ring {where}. {state} {chance}"

    def _blink(self, _: Any) -> str:
        if not self._shown:
            raise UserError("Nothing is shown in red and blue. Press [n] for a likely error.")
        self.page.toggle_sides()
        return self._status

    def _selected(self, view: Any) -> list[int]:
        chosen = self.page.selection(view)
        return [segment for segment in chosen if (self.editor.labels == segment).any()]

    def _merge(self, state: Any) -> str:
        if isinstance(shown := self._shown, _Split):
            raise UserError(_FINISH)
        if shown and shown.likely.remedy == "split":
            return self._keep(state)  # red and blue are one object, as they were
        segments = shown.segments if shown else self._selected(state.viewer_state)
        return self._edited(f"Merged into {self.editor.merge(segments)}.")

    def _mark(self, side: int, state: Any) -> str:
        voxel = self.page.voxel_at(state.mouse_voxel_coordinates)
        if not (voxel and (supervoxel := int(self.editor.fragments.supervoxels[voxel]))):
            raise UserError("There is no segment at that point.")
        segment = int(self.editor.labels[supervoxel])
        if not isinstance(split := self._shown, _Split):
            splitter = Splitter(self.editor.fragments, self.editor.members(segment))
            corrects = split if split and split.segments == [segment] else None
            split = _Split(segment, splitter, corrects)
        elif segment != split.segment:
            raise UserError(f"That point is in another segment. {_FINISH}")
        earlier = {place: each for place, each in split.points.items() if place != voxel}
        self._place(split, points := earlier | {voxel: side})
        return f"Point {len(points)} in {segment}. Add more until the colours are right."

    def _place(self, split: _Split, points: Mapping[Shape, int]) -> None:
        supervoxels = self.editor.fragments.supervoxels
        marks = {int(supervoxels[voxel]): side for voxel, side in points.items()}
        proposed = split.corrects.likely.pair if split.corrects else ()
        split.splitter.marks = {end: side for side, end in enumerate(proposed)} | marks
        self._show(_Split(split.segment, split.splitter, split.corrects, points))

    def _split(self, state: Any) -> str:
        if isinstance(shown := self._shown, _Question):
            if shown.likely.remedy == "merge":
                return self._keep(state)  # red and blue are two objects, as they were
            old, sides = shown.segments[0], shown.sides
        elif shown and shown.has_two_sides:
            old, sides = shown.segment, shown.splitter.sides()
        else:
            raise UserError("First ctrl+click one side and shift+click the other, a little apart.")
        return self._edited(f"Split {self.editor.split(sides)} from {old}.")

    def _keep(self, _: Any) -> str:
        if not isinstance(shown := self._shown, _Question):
            raise UserError(
                _FINISH if shown else "No likely error is shown. Press [n] for the next."
            )
        self.editor.keep(shown.likely.pair)
        how = "whole" if len(shown.segments) == 1 else "apart"
        return self._edited(f"Kept {_listed(shown.segments)} {how}.")

    def _undo(self, _: Any) -> str:
        if not isinstance(split := self._shown, _Split):
            return self._retrace("Undid", self.editor.undo)
        if points := dict(list(split.points.items())[:-1]):
            self._place(split, points)
        else:
            self._show(split.corrects)
        return f"Took back point {len(split.points)}."

    def _redo(self, _: Any) -> str:
        if isinstance(self._shown, _Split):
            raise UserError(_FINISH)
        return self._retrace("Redid", self.editor.redo)

    def _retrace(self, verb: str, step: Callable[[], Edit]) -> str:
        """Undo or redo an edit, go to its place, and name its segments."""
        before, edit = self.editor.labels.copy(), step()
        ends = [end for pair in edit.pairs for end in pair]
        ids = _listed({*before[ends].tolist(), *self.editor.labels[ends].tolist()})
        with suppress(UserError):  # the edit is made, even if its voxels cannot be read
            self.page.go_to(place_of_edit(self.editor, edit, self.page.dataset.voxel_size))
        what = "an answer on" if edit.action == "keep" else f"a {edit.action} of"
        return self._edited(f"{verb} {what} {ids}.")

    def _export(self, next_export: Callable[[], Path], state: Any) -> str:
        if isinstance(self._shown, _Split):
            raise UserError(_FINISH)
        self.page.say(status="Exporting...")
        selected = self._selected(state.viewer_state)
        self.page.dataset.export(self.editor, selected, folder := next_export())
        return f"Wrote {folder}" + (f", with shapes of {_listed(selected)}." if selected else ".")


def _listed(segments: Iterable[int]) -> str:
    """Name some ids as in "3, 5 and 8"."""
    return " and ".join(", ".join(map(str, sorted(segments))).rsplit(", ", 1))
