"""Telling the canvas around aligned sections from tissue."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rig import in_canvas
from scipy import ndimage

from neuropil.volumes import Box, Volume, open_volume, padding
from neuropil.volumes.padding import padding_of
from neuropil.volumes.survey import image_flaws

Y, X = np.indices((96, 96))


def mask_of(image, value="auto"):
    volume = Volume(image)
    return padding_of(volume, value).mask(volume.box)


def assert_finds(image, inside, value="auto"):
    """A pixel of tissue at the edge may have the canvas's value by chance."""
    mask = mask_of(image, value)
    assert mask[~inside].all()
    assert mask[inside].mean() < 0.002


@pytest.mark.parametrize(
    ("dtype", "value"),
    [
        ("uint8", 0),
        ("uint8", 255),
        ("uint8", 128),
        ("uint16", 65535),
        ("int16", -32768),
        ("float32", 0.1),
        ("float32", np.nan),
        ("float64", -np.inf),
    ],
)
@pytest.mark.parametrize("angle", [0, 20])
def test_a_canvas_of_any_value_is_found(dtype, value, angle, tissue):
    assert_finds(*in_canvas(tissue[0].astype(dtype), value, angle))


@pytest.mark.parametrize(
    "canvas",
    [X < 1, X + Y < 30, (X > 60) & (Y > 50), 12 + 3 * np.sin(X / 9) > Y],
    ids=["one column", "one corner", "a missing tile", "a warped edge"],
)
def test_a_canvas_need_not_surround_the_tissue(canvas, tissue):
    inside = np.broadcast_to(~canvas, tissue[0].shape)
    assert_finds(tissue[0] * inside, inside)


@pytest.mark.parametrize("value", [0, 255])
@pytest.mark.parametrize("centre", [(48, 48), (0, 48), (0, 0), (8, 90)])
@pytest.mark.parametrize("hole", [0, 18], ids=["vessel", "myelin"])
def test_saturated_tissue_is_no_padding(value, centre, hole, tissue):
    radius = np.hypot(Y - centre[0], X - centre[1])
    assert mask_of(np.where((hole <= radius) & (radius < 30), np.uint8(value), tissue[0])) is None


def test_myelin_that_touches_a_black_canvas_stays_tissue(tissue):
    inside = np.broadcast_to((X >= 10) & (Y >= 10), tissue[0].shape)
    mask = mask_of(tissue[0] * inside * (abs(Y - 50) > 6))
    assert mask[~inside].all()
    assert not mask[:, 16:, 16:].any()


def test_a_drawing_without_noise_has_no_padding(tissue):
    assert mask_of(np.where(tissue[1] > 0, 200, 40)) is None
    assert mask_of(np.zeros((3, 64, 64))) is None


@pytest.mark.parametrize("z", [0, 5, 11])
def test_a_blank_section_has_only_the_padding_of_its_neighbours(z, tissue):
    image = tissue[0].copy()
    image[z] = 0
    assert mask_of(image) is None
    image, inside = in_canvas(tissue[0], 255)
    image[z], inside[z] = 255, inside[[n for n in (z - 1, z + 1) if 0 <= n < 12]].any(axis=0)
    assert_finds(image, inside)


def test_blank_sections_before_the_tissue_are_padding(tissue):
    mask = mask_of(np.pad(tissue[0], [(3, 0), (0, 0), (0, 0)]))
    assert mask.mean(axis=(1, 2)).tolist() == [1] * 3 + [0] * 12


def test_the_value_can_be_stated_or_padding_turned_off(tissue):
    inside = np.broadcast_to((abs(Y - 48) > 20) | (abs(X - 48) > 20), tissue[0].shape)
    assert mask_of(tissue[0] * inside) is None
    assert_finds(tissue[0] * inside, inside, 0)
    assert mask_of(in_canvas(tissue[0], 0)[0], "none") is None
    assert mask_of(in_canvas(tissue[0], 0)[0], 256) is None


@pytest.mark.parametrize("whole_section", [2**24, 100])
@given(start=st.tuples(st.integers(0, 2), st.integers(0, 90), st.integers(0, 90)))
def test_every_region_gets_the_same_answer(whole_section, tissue, start):
    image, inside = in_canvas(tissue[0][:3], 0, 15)
    box = Box.of((2, 40, 40), start) & Box.of(image.shape)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(padding, "_WHOLE_SECTION", whole_section)
        patch.setattr(padding, "_WINDOW", 48)
        assert_finds(image, inside)
        part = padding_of(region := Volume(image).crop(box)).mask(region.box)
        expected = mask_of(image)[box.slices]
    assert np.array_equal(part, expected) if expected.any() else part is None


def test_a_wide_white_canvas_is_no_flaw(tissue):
    image = np.pad(tissue[0], [(0, 0), (140, 140), (140, 140)], constant_values=255)
    assert image_flaws(Volume(image), 8) == []


@pytest.mark.parametrize(
    "source", ["small/fibsem_small.h5:raw", "other-tissue/cremi-2d.h5:raw", "ac3/ac3_test.h5:raw"]
)
def test_real_tissue_has_padding_only_once_it_is_rotated(source, shared):
    image = open_volume(f"{shared}/{source}").read()
    assert mask_of(image) is None
    image = image[:2, :100, :100]
    rotated, share = (
        ndimage.rotate(each, 10, (1, 2), order=1, mode="grid-constant")
        for each in (image, np.ones(image.shape))
    )
    assert np.mean(mask_of(rotated) == (share == 0)) > 0.99


def test_a_run_of_large_blank_sections_is_read_a_slab_at_a_time(monkeypatch):
    class Counted:
        reads, shape, dtype = 0, (150, 64, 64), np.dtype(np.uint8)

        def __getitem__(self, index):
            self.reads += 1
            return image[index]

    image = np.zeros(Counted.shape, np.uint8)
    image[[0, 100, 149]] = np.random.default_rng(0).integers(1, 256, (3, 64, 64))
    monkeypatch.setattr(padding, "_WHOLE_SECTION", 100)
    found = padding.padding_of(Volume(array := Counted()))
    assert found.mask(Box.of((1, 64, 64), (50, 0, 0))) is None  # it has the canvas of 0 and 100
    assert array.reads < 100 * 85 / 5  # each of 100 sections has 85 windows
    assert found.mask(Box.of((1, 64, 64), (10, 0, 0))).all()  # no tissue is in reach above it
