"""What the keys and clicks do."""

import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from neuropil.errors import UserError
from neuropil.proofreading.edit_log import Edit
from neuropil.proofreading.likely_errors import ErrorFinder, LikelyError
from neuropil.proofreading.page import Page
from neuropil.proofreading.splitting import Splitter
from neuropil.volumes import Shape

log = logging.getLogger(__name__)

Action = Callable[[Any], str]
"""From Neuroglancer's state at the moment of an event to the message that follows."""

_VIEWING = "n, p: next, previous likely error | double-click: select | 3: uncertainty | h: help"
_EDITING = (
    "m: merge the selected | ctrl+click, shift+click: points on two sides | s: split | esc: cancel"
    " | k: no error, keep | ctrl+z, ctrl+y: undo, redo | e: export, with the selected as shapes"
)


class Controls:
    """Binds the page's keys and clicks to the editor.

    `next_export` names a new folder for an export. Without it, the page is read-only.
    """

    def __init__(self, page: Page, next_export: Callable[[], Path] | None) -> None:
        self.page, self.editor, self._finder = page, page.editor, ErrorFinder(page.editor)
        self._shown: LikelyError | None = None
        self._skipped = 0
        self._splitter: Splitter | None = None
        self._points: dict[Shape, int] = {}
        self._worker = ThreadPoolExecutor(1)  # in order, while the server goes on serving
        self._refresh()
        self._bind({"keyn": partial(self._step, 1), "keyp": partial(self._step, -1)})
        if next_export:
            self._bind(
                {
                    "keym": self._merge,
                    "at:control+mousedown0": partial(self._mark, 0),
                    "at:shift+mousedown0": partial(self._mark, 1),
                    "keys": self._split,
                    "escape": self._cancel,
                    "keyk": self._keep,
                    "control+keyz": lambda _: self._retrace("Undid", self.editor.undo()),
                    "control+keyy": lambda _: self._retrace("Redid", self.editor.redo()),
                    "keye": partial(self._export, next_export),
                }
            )
            page.say(editing=_EDITING)
        page.say(viewing=_VIEWING, status=f"Edits so far: {len(self.editor.done)}.")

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

    def _act(self, action: Action, state: Any) -> None:
        try:
            message = action(state)
        except UserError as error:
            message = str(error)
        except Exception as error:
            log.exception("An action failed")
            message = f"That failed ({error}). The terminal has the details."
        self.page.say(status=message)

    def _refresh(self) -> None:
        self._ranked, probabilities = self._finder.ranked(), np.zeros(len(self.editor.labels))
        ends = self.editor.fragments.edges[[likely.edge for likely in self._ranked]]
        np.maximum.at(
            probabilities, ends.ravel(), np.repeat([each.probability for each in self._ranked], 2)
        )
        self.page.refresh(probabilities)

    def _edited(self, message: str, *segments: int) -> str:
        self._cancel()
        self._refresh()
        self.page.select(segments)
        return f"{message} Edits so far: {len(self.editor.done)}."

    def _cancel(self, _: Any = None) -> str:
        self._shown, self._splitter, self._points = None, None, {}
        self.page.show_split([], {})
        return "Cancelled."

    def _step(self, direction: int, _: Any) -> str:
        if not self._ranked:
            return "No likely error is left."
        if self._shown or direction < 0:  # after a decision, the next has moved up to this place
            self._skipped += direction
        self._skipped = min(max(self._skipped, 0), len(self._ranked) - 1)
        self._cancel()
        self._shown = likely = self._ranked[self._skipped]
        a, b = self.editor.labels[list(likely.pair)].tolist()
        self.page.select([a, b], self.editor.fragments.place(likely.edge))
        question = f"Are {a} and {b} one object (m)"
        if likely.remedy == "split":
            self._splitter = self._finder.splitter(likely)
            self.page.show_split(self._splitter.sides(), {})
            question = f"Are red and blue in {a} two objects (s)"
        heading = f"Likely error {self._skipped + 1}, at {likely.probability:.0%}"
        return f"{heading}: {question}, or not (k)?"

    def _selected(self, state: Any) -> list[int]:
        chosen = state.viewer_state.layers["segments"].segments
        return [segment for segment in chosen if segment and (self.editor.labels == segment).any()]

    def _merge(self, state: Any) -> str:
        segment = self.editor.merge(self._selected(state))
        return self._edited(f"Merged into {segment}.", segment)

    def _mark(self, side: int, state: Any) -> str:
        voxel = self.page.voxel_at(state.mouse_voxel_coordinates)
        if not (voxel and (supervoxel := int(self.editor.fragments.supervoxels[voxel]))):
            raise UserError("There is no segment at that point.")
        segment = int(self.editor.labels[supervoxel])
        if self._splitter is None or not (self._points or supervoxel in self._splitter.members):
            self._splitter = Splitter(self.editor.fragments, self.editor.members(segment))
            self.page.select([segment])
        elif self._shown and not self._points:  # the user corrects a proposal
            self._splitter.marks = {end: side for side, end in enumerate(self._shown.pair)}
        self._splitter.mark(supervoxel, side)
        self._points[voxel] = side
        self.page.show_split(self._splitter.sides(), self._points)
        return f"Point {len(self._points)} in {segment}. Add more, or split (s)."

    def _split(self, _: Any) -> str:
        if not self._splitter or len(set(self._splitter.marks.values())) < 2:
            raise UserError("First ctrl+click one side and shift+click the other, a little apart.")
        old = int(self.editor.labels[self._splitter.members[0]])
        new = self.editor.split(self._splitter.sides())
        return self._edited(f"Split {new} from {old}.", old, new)

    def _keep(self, _: Any) -> str:
        if not self._shown:
            raise UserError("No likely error is shown. Press n for the next.")
        self.editor.keep(self._shown.pair)
        return self._edited("Kept as it is.")

    def _retrace(self, verb: str, edit: Edit) -> str:
        ends = [end for pair in edit.pairs for end in pair]
        return self._edited(f"{verb} a {edit.action}.", *self.editor.labels[ends].tolist())

    def _export(self, next_export: Callable[[], Path], state: Any) -> str:
        self.page.say(status="Exporting...")
        self.page.dataset.export(self.editor, self._selected(state), folder := next_export())
        return f"Wrote {folder}."
