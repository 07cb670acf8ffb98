"""Padding counts in neither normalisation, training nor seeding, and gets id 0."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rig import in_canvas, refusal, run

from neuropil import api
from neuropil.datamodules.custom import Custom
from neuropil.datamodules.preprocessing import Preprocessing
from neuropil.errors import UserError
from neuropil.volumes import Box, Volume, VoxelSize, open_volume

pytestmark = pytest.mark.slow

SIZE = VoxelSize(30, 12, 12)


@pytest.fixture(scope="module")
def padded(tissue):
    """A stack in a white canvas, and where its tissue is."""
    return in_canvas(tissue[0][:4].clip(1, 254), 255, 5)


@pytest.fixture
def saved(padded, tissue, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("image.npy", padded[0])
    np.save("labels.npy", tissue[1][:4])


def test_each_section_is_standardised_by_its_tissue_alone(padded):
    image, inside = padded
    for got, greys, own in zip(Preprocessing(SIZE).image(Volume(image)), *padded, strict=True):
        assert np.allclose(got[own], (greys[own] - greys[own].mean()) / greys[own].std(), atol=1e-4)
    for scale in Preprocessing(SIZE, 2), Preprocessing(SIZE, mean=128, std=40):
        assert np.array_equal(scale.image(Volume(image)), scale.image(Volume(image * inside)))


def test_a_large_section_is_standardised_though_its_tissue_is_small(tissue):
    image = np.pad(np.tile(tissue[0][:1], (1, 3, 3)), [(0, 0), (280, 1532), (280, 1532)])
    got = Preprocessing(SIZE).image(Volume(image), Box.of((1, 288, 288), (0, 280, 280)))
    assert np.allclose([got.mean(), got.std()], [0, 1], atol=0.1)


@given(st.integers(1, 3), st.tuples(st.integers(0, 3), st.integers(0, 99), st.integers(0, 99)))
def test_the_filling_does_not_depend_on_the_box(padded, downscale, start):
    image = np.pad(padded[0], [(0, 0), (0, 90), (90, 0)], constant_values=255)
    scale, whole = Preprocessing(SIZE, downscale), Box.of(image.shape)
    box = scale.model_box(Box.of((1, 40, 40), start) & whole)
    assert np.array_equal(scale.image(Volume(image), box), scale.image(Volume(image))[box.slices])


def test_an_image_without_padding_is_read_no_more_often(tissue):
    class Counted:
        shape, dtype, reads = tissue[0].shape, tissue[0].dtype, 0

        def __getitem__(self, index):
            self.reads += 1
            return tissue[0][index]

    arrays = {"auto": Counted(), "none": Counted()}
    images = [Preprocessing(SIZE, padding=key).image(Volume(a)) for key, a in arrays.items()]
    assert np.array_equal(*images)
    assert arrays["auto"].reads == arrays["none"].reads


@pytest.mark.parametrize("padding", ["auto", "none"])
def test_training_knows_no_label_in_the_padding(padding, saved, padded):
    data = Custom(image="image.npy", labels="labels.npy", voxel_size=SIZE, padding=padding)
    (stack,) = data.splits.train
    inside = padded[1][Box.of(stack.image.shape, stack.origin).slices]
    assert np.array_equal(stack.load(data.preprocessing).mask, inside | (padding == "none"))


@pytest.mark.parametrize("name", ["fast", "best", "3c", "cconvlstm"])
def test_just_the_padding_gets_id_0(name, padded):
    image, inside = (each[:3] for each in padded)
    settings = {"tta": False} if name == "best" else {}
    labels = api.segment(api.load(f"snemi3d-{name}"), image, **settings)
    assert np.array_equal(labels > 0, inside)


def test_no_flood_starts_in_the_padding(padded):
    model, volume = api.load("fibsem-ffn"), Volume(padded[0])
    with model.predicting():
        block = model.read_block(volume, volume.box)
        inside, anywhere = (
            [padded[1][*np.subtract(seed, context.core.start)] for seed in seeds]
            for context, seeds in map(model.flood_context, [block, replace(block, padding=None)])
        )
    assert 0 < len(inside) == sum(inside) == sum(anywhere) < len(anywhere)


@pytest.mark.parametrize(
    "line",
    [
        "checkpoint=snemi3d-3c mode=stream",
        "checkpoint=snemi3d-fast engine=local engine.workers=1 engine.block=[2,48,48]",
        "model=hypergraph cues=snemi3d-fast",
    ],
)
def test_a_region_has_the_same_padding_however_it_is_segmented(line, saved, padded):
    run(f"infer {line} input=image.npy output=a.zarr start=[1,3,5]")
    assert np.array_equal(open_volume("a.zarr").read() > 0, padded[1][1:, 3:, 5:])


def test_padding_is_reported_and_can_be_turned_off(saved, padded, capsys):
    run("inspect image=image.npy")
    assert "grey value 255, in 4 of 4 sections" in capsys.readouterr().out
    line = "infer checkpoint=snemi3d-fast input=image.npy output=a.h5"
    assert "padding" in refusal(f"{line} padding=false")
    run(f"{line} padding=none")
    assert open_volume("a.h5").read().all()
    with pytest.raises(UserError, match="auto, none or a grey value"):
        api.segment(api.load("snemi3d-fast"), padded[0], padding="black")


def test_padding_costs_little_on_real_tissue(shared):
    box, model = Box.of((10, 512, 512), (85, 300, 300)), api.load("snemi3d-fast")
    image, truth = (
        open_volume(f"{shared}/snemi3d/train-{name}.tif").read(box) for name in ("input", "labels")
    )
    framed, inside = (
        np.pad(each, [(0, 0), (32, 32), (32, 32)])
        for each in in_canvas(image[:, 32:-32, 32:-32], 0, 3)
    )
    real, found, ignored = (
        api.score(api.segment(model, each, padding=padding), truth * inside)["voi"]
        for each, padding in [(image, "auto"), (framed, "auto"), (framed, "none")]
    )
    assert found < real + 0.15 < ignored
