import os
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rig import rand_error
from scipy import ndimage

from neuropil.datamodules.phantom import generate_tissue
from neuropil.decoding.boundaries import BoundaryAffinities
from neuropil.decoding.watershed import supervoxels
from neuropil.errors import UserError
from neuropil.metrics.borders import border_pixels
from neuropil.proofreading.editor import Editor
from neuropil.proofreading.fragments import Fragments
from neuropil.proofreading.likely_errors import ErrorFinder
from neuropil.proofreading.splitting import Splitter
from neuropil.proofreading.workspace import Workspace
from neuropil.volumes import VoxelSize

SIZE = VoxelSize(30, 12, 12)


@cache
def flawed():
    """The truth, a segmentation with one merger and one split, and its fragments."""
    truth = generate_tissue((8, 64, 64), SIZE, 7)[1].astype(np.uint64)
    a, b, c = np.argsort(-np.bincount(truth.ravel().astype(int))[1:])[:3] + 1
    if not (ndimage.binary_dilation(truth == a, iterations=3) & (truth == b)).any():
        b, c = c, b
    labels = np.where(truth == b, a, truth).astype(np.uint64)
    labels[4:][truth[4:] == c] = 2**64 - 1
    affinities = BoundaryAffinities.of(border_pixels(truth) * 0.9, SIZE)
    return truth, labels, Fragments.of(labels, supervoxels(affinities), affinities)


@pytest.fixture
def workspace(tmp_path):
    _, labels, fragments = flawed()
    (workspace := Workspace(tmp_path / "edits", labels)).create(lambda: fragments, "truth")
    return workspace


def ids(editor):
    return np.unique(editor.labels)[1:].tolist()


def test_before_any_edit_every_voxel_is_as_it_was():
    _, labels, fragments = flawed()
    assert (Editor(fragments).volume() == labels).all()


def test_the_first_two_likely_errors_are_the_two_errors():
    truth, labels, fragments = flawed()
    finder = ErrorFinder(editor := Editor(fragments))
    for _ in range(2):
        likely = finder.ranked()[0]
        assert fragments.supervoxels[fragments.place(likely.edge)] in fragments.edges[likely.edge]
        if likely.remedy == "merge":
            editor.merge(editor.labels[list(likely.pair)].tolist())
        else:
            editor.split(finder.splitter(likely).sides())
    assert rand_error(editor.volume() % 99, truth) < 0.02 < 0.2 < rand_error(labels % 99, truth)


def test_an_answer_is_not_asked_again_until_it_is_undone():
    finder = ErrorFinder(editor := Editor(flawed()[2]))
    first, asked = finder.ranked(), []
    for _ in range(10):
        editor.keep(pair := finder.ranked()[0].pair)
        asked.append(frozenset(pair))
    assert len(set(asked)) == 10
    for _ in range(10):
        editor.undo()
    assert set(finder.ranked()) == set(first)


def test_one_point_on_each_side_parts_a_merger():
    truth, labels, fragments = flawed()
    editor = Editor(fragments)
    merged = int(labels[(labels != truth) & (labels < 2**63)][0])
    splitter = Splitter(fragments, editor.members(merged))
    for side, part in enumerate([truth == merged, truth != merged]):
        splitter.mark(editor.largest(fragments.supervoxels[part & (labels == merged)]), side)
    editor.split(splitter.sides())
    assert rand_error(editor.volume()[labels == merged], truth[labels == merged]) < 0.02
    assert (editor.volume() == labels)[labels != merged].all()
    with pytest.raises(UserError, match="another segment"):
        splitter.mark(editor.members(2**64 - 1)[0], 0)


@given(st.lists(st.tuples(st.sampled_from("msur"), st.integers(0, 99)), max_size=12))
def test_undo_redo_and_replay_agree_with_a_list_of_states(steps):
    log, fragments = [], flawed()[2]
    editor, states, at = Editor(fragments, record=log.append), [fragments.segments], 0
    finder = ErrorFinder(editor)
    for action, seed in steps:
        a, b = np.random.default_rng(seed).choice(np.array(ids(editor), np.uint64), 2, False)
        if action == "u" and at:
            editor.undo()
            at -= 1
        elif action == "r" and at < len(states) - 1:
            editor.redo()
            at += 1
        elif action in "ms" and len(members := editor.members(a)) > 1:
            count = len(ids(editor))
            editor.merge([a, b]) if action == "m" else editor.split([members[::2], members[1::2]])
            assert len(ids(editor)) == count + (-1 if action == "m" else 1)
            states, at = [*states[: at + 1], editor.labels.copy()], at + 1
        assert (editor.labels == states[at]).all()
        finder.ranked()
    assert (Editor(fragments, log).labels == editor.labels).all()
    assert set(finder.ranked()) == set(ErrorFinder(editor).ranked())


@pytest.mark.parametrize("tail", [b"", b'{"action":"mer', b"\0\0\0", b"\r\n"])
def test_a_restart_carries_on_even_after_a_torn_line(tail, workspace):
    with workspace.editing() as editor:
        editor.merge(ids(editor)[-2:])
    first = workspace.log.read_bytes()
    workspace.log.write_bytes(first + tail)
    with workspace.editing() as again:
        assert (again.labels == editor.labels).all()
        again.undo()
    assert workspace.log.read_bytes().startswith(first)
    assert (workspace.read().volume() == flawed()[1]).all()


def test_a_log_of_format_1_replays(workspace):
    lines = [
        '{"action":"merge","pairs":[[1,2]],"moved":[2,3],"segment":18446744073709551614}',
        '{"action":"keep","pairs":[[4,5]]}',
        '{"action":"split","pairs":[[2,3]],"moved":[3],"segment":900}',
        '{"action":"undo"}',
        '{"action":"redo"}',
    ]
    workspace.log.write_text("\n".join(lines))
    editor = workspace.read()
    assert editor.labels[2:4].tolist() == [2**64 - 2, 900]
    assert editor.settled == {(1, 2), (4, 5), (2, 3)}


def test_an_edit_that_cannot_be_stored_is_not_made(workspace, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    with workspace.editing() as editor:
        monkeypatch.setattr(os, "fsync", full)
        with pytest.raises(UserError, match="not made"):
            editor.merge(ids(editor)[:2])
    assert (editor.volume() == flawed()[1]).all()
    assert (workspace.read().volume() == flawed()[1]).all()


def test_edits_are_refused_that_are_damaged_another_s_or_in_use(workspace):
    with (
        workspace.editing(),
        pytest.raises(UserError, match="another process"),
        workspace.editing(),
    ):
        pass
    with pytest.raises(UserError, match="another segmentation"):
        Workspace(workspace.path, flawed()[0]).read()
    workspace.log.write_text('{"action":\n{"action":"undo"}\n')
    with pytest.raises(UserError, match="Line 1"):
        workspace.read()
