"""The hints that transpose, flip and shift a volume."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from neuropil.errors import UserError
from neuropil.volumes import Box, Volume, open_volume
from neuropil.volumes.reorienting import Reorientation

ARRAY = np.arange(1, 1 + 5 * 6 * 7).reshape(5, 6, 7)
reorientations = st.builds(
    Reorientation,
    st.permutations("zyx").map("".join),
    st.sampled_from(["", "z", "y", "x", "zy", "zx", "yx", "zyx"]),
    st.tuples(*[st.integers(-2, 2)] * 3),
)


@given(reorientations, st.tuples(*[st.integers(0, 4)] * 3))
def test_any_box_is_as_numpy_turns_it(how, start):
    turned = np.flip(np.einsum(f"zyx->{how.transpose}", ARRAY), ["zyx".index(a) for a in how.flip])
    expected, view = ndimage.shift(turned, how.shift, order=0), how.apply(Volume(ARRAY))
    box = Box.of((2, 3, 4), start) & view.box
    assert np.array_equal(view.read(box), expected[box.slices])


@given(reorientations, reorientations)
def test_two_in_a_row_are_one(first, second):
    stepwise = second.apply(first.apply(Volume(ARRAY))).read()
    at_once = first.then(second).apply(Volume(ARRAY)).read()
    assert stepwise.any()
    assert np.array_equal(at_once[stepwise > 0], stepwise[stepwise > 0])


def test_the_hints_act_in_one_order_however_they_are_typed(tmp_path):
    np.save(path := tmp_path / "a.npy", ARRAY)
    ids = open_volume(f"{path}@shift=-1,0,0@flip=y@transpose=zxy").read_ids()
    assert np.array_equal(ids[:-1], np.rot90(ARRAY, axes=(1, 2))[1:])
    assert not ids[-1].any()


@pytest.mark.parametrize("hint", ["@flip=up", "@transpose=zyy", "@shift=1,2"])
def test_a_wrong_hint_is_named(hint, tmp_path):
    np.save(path := tmp_path / "a.npy", ARRAY)
    with pytest.raises(UserError, match=hint):
        open_volume(f"{path}{hint}")
