"""What each key does to what is shown, at the level of the page's state."""

import re

import numpy as np
import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

from neuropil.graphs import open_graph
from neuropil.proofreading.controls import Controls
from neuropil.proofreading.dataset import Dataset
from neuropil.proofreading.editor import Editor
from neuropil.proofreading.graph_fragments import GraphFragments
from neuropil.proofreading.page import Page
from neuropil.volumes import Box, VoxelSize, open_volume

EVENTS = {"esc": "escape", "undo": "control+keyz", "redo": "control+keyy"}
EVENTS |= {"red": "at:control+mousedown0", "blue": "at:shift+mousedown0"}


class User:
    """Segment 7 is supervoxels 1 to 8, 8 is 9 and 10, and 9 is 11 and 12.

    The first question is whether 7 is one object, and the second whether 8 and 9 are.
    """

    def __init__(self, rods, graph):
        self.editor = Editor(GraphFragments.open(open_graph(graph)))
        self.page = Page(Dataset(open_volume(f"{rods}:raw"), VoxelSize(40, 12, 12)), self.editor)
        self.viewer = self.page.viewer
        self.controls = Controls(self.page, lambda: rods.parent / "export")
        self.wait()

    def wait(self):
        for _ in range(2):  # an action may change the selection, which is announced after it
            self.controls._worker.submit(int).result()

    def does(self, steps, view=None):
        """A number double-clicks a segment, `red:N` clicks a supervoxel, and the rest are keys."""
        for step in steps.split():
            name, _, at = step.partition(":")
            if name.isdigit():
                with self.viewer.txn() as state:
                    layer = state.layers["segments"]
                    layer.segments = set(layer.segments) ^ {int(name)}
            else:
                x, y = divmod(int(at or 1) - 1, 4)
                event = {"viewerState": view or self.viewer.state.to_json()}
                event["mousePosition"] = [x * 40 + 20, y * 30 + 15, 3]
                self.viewer.actions.invoke(EVENTS.get(name, f"key{name}"), event)
            self.wait()
            assert "failed" not in self.reads("status")
        return self

    def reads(self, *names):
        messages = self.viewer.config_state.state.status_messages
        return " ".join(messages[name].partition(": ")[2] for name in names).strip()

    @property
    def banner(self):
        return self.reads("question", "answers")

    @property
    def selected(self):
        return set(self.viewer.state.layers["segments"].segments) - {0}

    @property
    def segments(self):
        return self.editor.labels[[1, 5, 9, 11]].tolist()

    @property
    def actions(self):
        return [edit.action for edit in self.editor.done]


@pytest.fixture
def user(rods, store_rods):
    return User(rods, store_rods())


@pytest.mark.parametrize(
    ("steps", "actions", "segments"),
    [
        ("n s 8 9 m 7 10 m", ["split", "merge", "merge"], [10, 10, 8, 8]),
        ("n s 10 8 m", ["split", "merge"], [10, 7, 10, 9]),
        ("n 8 m", ["keep"], [7, 7, 8, 9]),
        ("n n 7 m", ["merge"], [7, 7, 8, 8]),
        ("n n 7 s 8 m", ["keep"], [7, 7, 8, 9]),
        ("n esc 8 9 m", ["merge"], [7, 7, 8, 8]),
        ("7 esc 8 9 m", ["merge"], [7, 7, 8, 8]),
        ("8 9 m undo 7 m", [], [7, 7, 8, 9]),
        ("n red:9 k", [], [7, 7, 8, 9]),
        ("n red:2 k m redo", [], [7, 7, 8, 9]),
        ("n n red:9 s m k", [], [7, 7, 8, 9]),
        ("red:1 blue:5 8 m", [], [7, 7, 8, 9]),
        ("8 9 m red:1 blue:5 undo undo", ["merge"], [7, 7, 8, 8]),
        ("8 9 m undo red:1 redo", [], [7, 7, 8, 9]),
        ("red:1 blue:5 undo s", [], [7, 7, 8, 9]),
        ("red:1 blue:2 undo blue:5 s", ["split"], [10, 7, 8, 9]),
        ("n red:2 undo k", ["keep"], [7, 7, 8, 9]),
    ],
)
def test_a_key_acts_on_what_is_shown_and_on_nothing_else(steps, actions, segments, user):
    assert user.does(steps).actions == actions
    pairs = np.equal.outer(user.segments, user.segments)
    assert np.array_equal(pairs, np.equal.outer(segments, segments))


def test_the_banner_names_the_ids(user):
    assert user.does("9").banner == "Selected: 9 [esc] clear"
    assert user.does("8 7").banner == "Merge 7, 8 and 9? [m] merge [esc] clear"
    assert user.does("esc").banner == ""
    assert "[m] yes, keep 7 whole" in user.does("n 9").banner
    assert "[m] yes, merge 8 and 9 [s]" in user.does("n 7").banner
    assert "[s]" not in user.does("red:1").banner
    assert user.does("blue:5").banner.startswith("Split 7 into red and blue? [s]")


def test_an_undo_names_the_segments_and_goes_to_where_they_meet(user):
    user.does("8 9 m undo")
    assert user.reads("status").startswith("Undid a merge of 8 and 9.")
    x, y, _ = user.viewer.state.position
    assert (x, y) == pytest.approx((100, 60), abs=1)
    assert user.does("redo").reads("status").startswith("Redid a merge of 8 and 9.")


def test_a_key_that_was_pressed_before_the_page_changed_does_nothing(user):
    before = user.does("8 9").viewer.state.to_json()
    for key in "msk":
        assert "caught up" in user.does("n").does(key, view=before).reads("status")
    assert not user.actions


STEPS = [*["n", "p", "m", "s", "k", "c", "7", "8", "9", "10"], *EVENTS, "red:9", "blue:5"]


@pytest.mark.slow
@settings(
    suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=25, derandomize=True
)
@given(steps=st.lists(st.sampled_from([*STEPS, *"mm789"]), min_size=10, max_size=16))
@example(steps=["8", "9", "m", "undo", "n", "n", "7", "m", "7", "8", "m"])
def test_m_merges_the_ids_in_the_banner_and_no_edit_leaves_a_selection(steps, rods, store_rods):
    user = User(rods, graph if (graph := rods.parent / "graph").exists() else store_rods())
    for step in steps:
        offer = re.search(r"[Mm]erge (\d[\d, and]*)", user.banner)
        before, done = user.editor.labels.copy(), len(user.actions)
        user.does(step)
        if step == "m":
            named = set(map(int, re.findall(r"\d+", offer[1]))) if offer else set()
            changed = before != user.editor.labels
            assert {*before[changed], *user.editor.labels[changed]} == named
        if step == "esc" or len(user.actions) != done:
            assert (user.selected, user.banner) == (set(), "")
            assert not user.viewer.state.layers["sides"].visible


def test_the_page_says_why_a_chunk_is_missing(user, rods):
    (chunk,) = rods.parent.glob("graph/supervoxels.zarr/0/0/0/0")
    chunk.unlink()
    with pytest.raises(ValueError, match=r"supervoxels\.zarr"):
        user.page._segments.data.read(Box.of((1, 9, 9)))
    assert "supervoxels.zarr" in user.reads("damage")
    assert not user.does("n m s k").actions  # a question that was not drawn has no answer
