"""Volumes meet where their files say, and every output keeps its place."""

import json

import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from ome_zarr_models import v04, v05
from pydantic_zarr import v2, v3
from rig import refusal, run
from saving import hdf5, ome_zarr, precomputed

from neuropil import api
from neuropil.datamodules.own_stacks import open_stack
from neuropil.errors import UserError
from neuropil.volumes import Box, Volume, VoxelSize, open_volume, write_volume
from neuropil.volumes.placing import box_in_mask, overlapping, place_attributes, place_of

pytestmark = pytest.mark.slow

SIZE = VoxelSize(30, 12, 12)
FAR = np.array([100, -2048, 1024])
FIRST, SECOND = Box((0, 0, 0), (8, 64, 64)), Box((2, 24, 32), (10, 88, 96))


def save(kind, folder, voxels, box, far=FAR):
    """The part of `voxels` in a box, with its position as that format states it."""
    part, corner = voxels[box.slices], np.add(far, box.start)
    folder.mkdir(exist_ok=True)
    if kind == "ome":
        scale = np.divide(SIZE, 1000)
        return ome_zarr(
            folder / "a.zarr", [part], scale.tolist(), (corner * scale).tolist(), unit="micrometer"
        )
    if kind == "precomputed":
        return precomputed(folder, part, SIZE[::-1], corner[::-1].tolist())
    return hdf5(folder / "a.h5", part, {"resolution": SIZE, "offset": corner * SIZE})


@pytest.mark.parametrize(
    ("one", "other"), [("ome", "precomputed"), ("precomputed", "hdf5"), ("ome", "ome")]
)
def test_volumes_are_scored_and_trained_on_their_overlap(one, other, tissue, tmp_path):
    image, labels = tissue
    truth = save(other, tmp_path / "truth", labels, SECOND)
    assert api.score(save(one, tmp_path / "a", labels, FIRST), truth)["voi"] == 0
    stack = open_stack(str(save(one, tmp_path / "b", image, FIRST)), str(truth))
    assert np.array_equal(stack.image.read(), image[(FIRST & SECOND).slices])
    assert np.array_equal(stack.labels.read_ids(), labels[(FIRST & SECOND).slices])


corners = st.tuples(*[st.integers(-3, 3)] * 3)
shapes = st.tuples(*[st.integers(7, 9)] * 3)


@given(corners, shapes, corners, shapes)
def test_the_overlap_is_the_same_tissue_whichever_is_the_reference(a, a_shape, b, b_shape):
    space = np.arange(16**3).reshape(16, 16, 16)
    first, second = (
        Volume(space[Box.of(shape, np.add(corner, 3)).slices], offset=corner)
        for corner, shape in [(a, a_shape), (b, b_shape)]
    )
    one, (other,) = overlapping(first, second)
    assert np.array_equal(one.read(), other.read())
    assert np.array_equal(overlapping(second, first)[0].read(), one.read())


def test_volumes_that_do_not_meet_are_refused_and_a_hint_overrules_the_file(tissue, tmp_path):
    near, far = (save("ome", tmp_path / str(n), tissue[1], FIRST, n) for n in (5, 500))
    with pytest.raises(UserError, match=r"No voxel is in all volumes.*@offset"):
        api.score(near, far)
    assert api.score(near, f"{far}@offset=0,0,0")["voi"] == 0
    np.save(tmp_path / "moved.npy", tissue[1][SECOND.slices])
    assert api.score(near, f"{tmp_path}/moved.npy@offset=2,24,32")["voi"] == 0
    assert api.score(f"{tmp_path}/moved.npy", f"{near}@offset=-2,-24,-32")["voi"] == 0


def test_a_place_that_is_only_assumed_is_pointed_out(tissue, tmp_path, caplog):
    whole = ome_zarr(tmp_path / "a.zarr", [tissue[1]], SIZE)
    assert api.score(ome_zarr(tmp_path / "b.zarr", [tissue[1][:4]], SIZE), whole)["voi"] == 0
    assert "first corner" in caplog.text
    assert (
        api.score(save("ome", tmp_path / "c", tissue[1], SECOND, 0), tissue[1][SECOND.slices])[
            "voi"
        ]
        == 0
    )
    assert "@offset=2,24,32" in caplog.text


@pytest.mark.parametrize("kind", ["ome", "precomputed"])
@pytest.mark.parametrize("far", [FAR, (1, 2, 3)])
@pytest.mark.parametrize("box", [SECOND, Box.of((12, 96, 96))])
def test_an_output_of_the_first_release_counts_from_its_inputs_corner(
    kind, far, box, tissue, tmp_path
):
    """That release stored only the start, and no translation."""
    truth = save(kind, tmp_path / "truth", tissue[1], Box.of(tissue[1].shape), far)
    old = ome_zarr(tmp_path / "old.zarr", [tissue[1][box.slices]], SIZE)
    zarr.open_group(old).attrs.update(neuropil_format=1, start=box.start)
    assert place_of(open_volume(old), open_volume(truth)) == box
    assert api.score(old, truth)["voi"] == 0


@pytest.mark.parametrize("name", ["a.h5", "a.tif", "a.zarr", "a.zarr/in/group", "a.h5/in/group"])
@pytest.mark.parametrize("size", [SIZE, None])
def test_every_format_keeps_a_regions_place(name, size, tissue, tmp_path):
    image = open_volume(
        save("ome", tmp_path / "image", tissue[0], Box((1, 4, 4), (12, 96, 96)), FAR + 0.25)
    )
    notes = place_attributes(image.crop(Box.of(SECOND.shape, (1, 20, 28))), size)
    write_volume(f"{tmp_path}/{name}", tissue[1][SECOND.slices], size, attributes=notes)
    output = open_volume(f"{tmp_path}/{name}")
    assert output.offset == tuple(FAR + SECOND.start)
    assert output.placement.remainder == (0.25, 0.25, 0.25)
    assert (
        api.score(f"{tmp_path}/{name}", save("precomputed", tmp_path / "b", tissue[1], FIRST))[
            "voi"
        ]
        == 0
    )


def validated(kind, path):
    """The OME attributes of a group, if ome-zarr-models finds it valid."""
    group = zarr.open_group(path, mode="r")
    models, specs = (v04, v2) if group.metadata.zarr_format == 2 else (v05, v3)
    for name in ("Image", "Labels", "ImageLabel"):  # a recent pydantic leaves them unfinished
        getattr(models, name).model_rebuild(_types_namespace=vars(specs))
    attributes = getattr(models, kind).from_zarr(group).attributes
    return getattr(attributes, "ome", attributes)


def transforms(path):
    attributes = zarr.open_group(path, mode="r").attrs.asdict()
    (pyramid,) = attributes.get("ome", attributes)["multiscales"]
    return [
        {step["type"]: step[step["type"]] for step in each["coordinateTransformations"]}
        for each in pyramid["datasets"]
    ]


def test_the_output_of_a_region_lies_on_its_image(tissue, tmp_path):
    image = save("ome", tmp_path, tissue[0], FIRST)
    run(f"infer checkpoint=snemi3d-fast input={image} start=[2,24,32] output={tmp_path}/b.zarr")
    assert transforms(tmp_path / "b.zarr") == [
        {"scale": list(SIZE), "translation": pytest.approx((FAR + SECOND.start) * SIZE)}
    ]
    assert validated("ImageLabel", tmp_path / "b.zarr").image_label
    assert "labels/b" in refusal(f"infer checkpoint=snemi3d-fast input={image} output={image}:b")


@pytest.mark.parametrize(
    ("version", "axes", "engine"), [(2, "tczyx", "memory"), (3, "cxyz", "dask")]
)
def test_labels_go_into_their_images_group(version, axes, engine, tissue, tmp_path, request):
    levels = [tissue[0][:4, ::step, ::step] for step in (1, 2)]
    levels = [each.T[None] if axes == "cxyz" else each[None, None] for each in levels]

    def listed(other, **values):
        return [values.get(axis, other) for axis in axes]

    scale, corner = listed(1, z=0.03, y=0.012, x=0.012), listed(0, z=3, y=-1.2, x=0.006)
    image = ome_zarr(tmp_path / "a.zarr", levels, scale, corner, axes, "micrometer", version)
    write_volume(f"{image}:labels/truth", tissue[1][:4], SIZE)
    line = f"infer checkpoint=snemi3d-fast input={image} start=[1,24,32] engine={engine}"
    if engine == "dask":
        line += f" engine.address={request.getfixturevalue('scheduler')} engine.block=[2,48,48]"
    run(line, output=image / "labels/cells")

    validated("Image", image)
    assert validated("Labels", image / "labels").labels == ["truth", "cells"]
    assert validated("ImageLabel", image / "labels/cells").image_label.source.image == "../../"
    moved = pytest.approx(listed(0, z=3.03, y=-1.2 + 24 * 0.012, x=0.006 + 32 * 0.012))
    assert transforms(image / "labels/cells") == [
        {"scale": each["scale"], "translation": moved} for each in transforms(image)
    ]

    cells = open_volume(f"{image}:labels/cells")
    assert place_of(cells, open_volume(image)) == Box((1, 24, 32), (4, 96, 96))
    assert np.array_equal(open_volume(image / "labels/cells/1").read(), cells.read()[:, ::2, ::2])
    assert np.array_equal(open_volume(image).read(), tissue[0][:4])
    assert np.array_equal(open_volume(image / "labels/truth").read(), tissue[1][:4])
    assert api.score(image / "labels/cells", image / "labels/truth")["adapted_rand_error"] < 0.5
    assert "2 datasets (labels/cells, labels/truth)" in refusal(
        f"inspect image={image}:labels picture={tmp_path}/a.png"
    )


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_store_without_groups_or_with_consolidated_metadata_takes_an_output(
    version, tissue, tmp_path
):
    zarr.create_array(tmp_path / "a.zarr/raw", data=tissue[0], zarr_format=version)
    write_volume(f"{tmp_path}/a.zarr:one", tissue[1])
    zarr.consolidate_metadata(tmp_path / "a.zarr")
    write_volume(f"{tmp_path}/a.zarr:two", tissue[1])
    assert set(zarr.open_group(tmp_path / "a.zarr", mode="r")) == {"raw", "one", "two"}


def test_proofreading_takes_the_overlap_and_exports_its_place(tissue, tmp_path):
    image = save("precomputed", tmp_path / "image", tissue[0], FIRST)
    labels = save("ome", tmp_path / "labels", tissue[1], SECOND)
    truth = save("hdf5", tmp_path / "truth", tissue[1], Box((0, 0, 0), (4, 96, 96)))
    run(f"proofread image={image} segmentation={labels} truth={truth} export={tmp_path}/out")
    export = open_volume(tmp_path / "out/corrected.h5:labels")
    assert export.offset == tuple(FAR + SECOND.start)
    assert np.array_equal(export.read(), tissue[1][(FIRST & SECOND).slices])


def test_a_coarse_mask_lies_where_it_says():
    image = Volume(np.zeros((8, 64, 64)), voxel_size=SIZE, offset=(10, 80, 0))
    mask = Volume(np.zeros((8, 4, 4)), voxel_size=VoxelSize(30, 96, 96), offset=(12, 12, 0))
    assert box_in_mask(Box((4, 16, 0), (6, 32, 9)), image, mask) == Box((2, 0, 0), (4, 2, 2))
    assert 0 in box_in_mask(Box((0, 0, 0), (8, 16, 64)), image, mask).shape
    assert box_in_mask(Box((0, 16, 0), (8, 32, 9)), image, Volume(mask.array)) == Box(
        (0, 1, 0), (8, 2, 1)
    )


def test_skeletons_of_a_placed_volume_may_be_in_its_space(tissue, tmp_path, capsys):
    prediction = save("precomputed", tmp_path / "a", tissue[1], FIRST, (100, 2048, 1024))
    for name, (x, y, z) in [("space", (1029, 2052, 103)), ("file", (5, 4, 3))]:
        (path := tmp_path / f"{name}.swc").write_text(
            f"# unit: voxel\n1 0 {x} {y} {z} 1 -1\n2 0 {x + 1} {y} {z} 1 1\n"
        )
        run(f"evaluate prediction={prediction} skeletons={path}")
        assert json.loads(capsys.readouterr().out)["edges"] == 1


def test_an_output_of_an_image_without_a_place_meets_labels_that_have_one(tissue, tmp_path, caplog):
    notes = place_attributes(Volume(tissue[0]).crop(FIRST), SIZE)
    write_volume(output := tmp_path / "a.h5", tissue[1][FIRST.slices], SIZE, attributes=notes)
    inner = Box((1, 8, 8), (12, 96, 96))
    assert api.score(output, save("ome", tmp_path / "part", tissue[1], inner, 0))["voi"] == 0
    assert not caplog.text
    whole = save("ome", tmp_path / "whole", tissue[1], Box.of(tissue[1].shape), 2)
    assert api.score(output, whole)["voi"] == 0
    assert "@offset=2,2,2" in caplog.text
