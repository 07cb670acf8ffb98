"""Files as people really have them give the clean one's voxels, or say what is wrong."""

import itertools
import json

import hdf5plugin
import imagecodecs
import mrcfile
import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image
from rig import same_partition
from saving import hdf5, tiff

from neuropil.errors import UserError
from neuropil.volumes import Box, open_volume

RNG = np.random.default_rng(0)
IMAGE = RNG.integers(0, 256, (12, 20, 30), np.uint8)
RGB = np.stack([IMAGE] * 3, axis=-1)
SHUFFLE = RNG.permutation(256).astype(np.uint8)
PALETTED = np.argsort(SHUFFLE).astype(np.uint8)[IMAGE]
SIZE = (40, 4, 5)


def pngs(folder, sections, numbers=None):
    folder.mkdir(exist_ok=True)
    for number, section in zip(numbers or itertools.count(1), sections, strict=False):
        (folder / f"{number}.png").write_bytes(imagecodecs.png_encode(section))
    return folder


def assert_holds(source, expected=IMAGE):
    volume = open_volume(source)
    assert np.array_equal(volume.read(), expected)
    assert np.array_equal(volume.read(Box((0, 2, 3), (1, 9, 11))), expected[:1, 2:9, 3:11])
    return volume


TIFFS = {
    "imagej": (IMAGE, {"imagej": True}),
    "frames": (IMAGE, {"imagej": True, "metadata": {"axes": "TYX"}}),
    "hyperstack": (IMAGE[None, :, None], {"imagej": True, "metadata": {"axes": "TZCYX"}}),
    "one page listed": (IMAGE, {"imagej": True, "truncate": True}),
    "ome": (IMAGE, {"ome": True}),
    "big": (IMAGE, {"bigtiff": True}),
    "big-endian": (IMAGE.astype(np.uint16), {"byteorder": ">"}),
    "bare": (IMAGE, {"metadata": None}),
    "tiled": (IMAGE, {"tile": (16, 16)}),
    "rgb": (RGB, {"photometric": "rgb"}),
    "rgba": (np.concatenate([RGB, RGB[..., :1] * 0], -1), {"photometric": "rgb"}),
    "planar": (np.moveaxis(RGB, 3, 1), {"photometric": "rgb", "planarconfig": "separate"}),
    "palette": (PALETTED, {"colormap": np.stack([SHUFFLE * np.uint16(257)] * 3)}),
    "white is zero": (~IMAGE, {"photometric": "miniswhite"}),
    "channel": (IMAGE[..., None], {"photometric": "minisblack"}),
    "float": (IMAGE.astype(np.float32), {}),
}


@pytest.mark.parametrize("compression", [None, "lzw"])
@pytest.mark.parametrize("kind", TIFFS)
def test_tiffs(kind, compression, tmp_path):
    data, options = TIFFS[kind]
    compression = None if "truncate" in options else compression
    assert_holds(tiff(tmp_path / "a.TiF", data, compression=compression, **options))


def test_a_folder_with_stray_files_and_sections_saved_in_several_ways(tmp_path):
    pngs(tmp_path, IMAGE)
    for name in ("Thumbs.db", "._1.png", ".DS_Store", "notes.txt"):
        (tmp_path / name).write_text("stray")
    (tmp_path / "10.png").rename(tmp_path / "10.PNG")
    (tmp_path / "3.png").unlink()
    tifffile.imwrite(tmp_path / "3.Tif", IMAGE[2])
    Image.fromarray(RGB[3]).convert("RGBA").save(tmp_path / "4.png")
    (paletted := Image.fromarray(PALETTED[4])).putpalette(SHUFFLE.repeat(3))
    paletted.save(tmp_path / "5.png")
    assert np.array_equal(assert_holds(tmp_path).read_ids(), IMAGE)


def test_a_gap_is_named_and_can_be_settled(tmp_path):
    pngs(tmp_path, IMAGE[:4], [10, 20, 40, 50])
    with pytest.raises(UserError, match=r"20\.png to 40\.png.*@gaps=blank"):
        open_volume(tmp_path)
    assert_holds(f"{tmp_path}@gaps=close", IMAGE[:4])
    assert_holds(f"{tmp_path}@gaps=blank", np.insert(IMAGE[:4], 2, 0, axis=0))


@pytest.mark.parametrize(
    ("name", "section", "cause"),
    [
        ("1.png", IMAGE[0, :5], r"1\.png is \(5, 30\)"),
        ("7.png", IMAGE[0].astype(np.uint16), r"7\.png is .* uint16"),
        ("07.png", IMAGE[0], "the same number"),
        ("overview.png", IMAGE[0], r"overview\.png is not named like"),
    ],
)
def test_an_odd_section_is_named_before_any_is_read(name, section, cause, tmp_path):
    (pngs(tmp_path, IMAGE) / name).write_bytes(imagecodecs.png_encode(section))
    with pytest.raises(UserError, match=cause):
        open_volume(tmp_path)


@pytest.mark.parametrize("axes", ["zyx", "xyz", "yxz", "czyx", "zyxc", "xyzc", "tzcyx"])
def test_axes_from_attributes_or_a_hint_also_turn_the_voxel_size(axes, tmp_path):
    data = IMAGE[None, None].transpose(
        [*map("tczyx".index, axes), *[n for n in (0, 1) if "tc"[n] not in axes]]
    )
    data = data.reshape(data.shape[: len(axes)])
    size = {"resolution": [SIZE["zyx".index(axis)] for axis in axes if axis in "zyx"]}
    tags = json.dumps({"axes": [{"key": axis} for axis in axes]})
    for stated, hint in [({"axes": axes}, ""), ({"axistags": tags}, ""), ({}, f"@axes={axes}")]:
        path = hdf5(tmp_path / "a.h5", data, size | stated, **hdf5plugin.Zstd())
        assert assert_holds(f"{path}{hint}").voxel_size == SIZE


@pytest.mark.parametrize("data", [IMAGE[None], IMAGE[..., None], IMAGE[:, None], RGB])
def test_a_spare_axis_needs_no_hint(data, tmp_path):
    assert_holds(hdf5(tmp_path / "a.hdf5", data))


@pytest.mark.parametrize("data", [IMAGE[0], IMAGE[0, ..., None], IMAGE[:1, ..., None]])
def test_a_single_image_is_one_section(data, tmp_path):
    assert_holds(hdf5(tmp_path / "a.h5", data), IMAGE[:1])


@pytest.mark.parametrize("name", ["a.png", "a.bmp", "a.tif"])
@pytest.mark.parametrize("data", [IMAGE[0], RGB[0]])
def test_a_single_picture_is_one_section(name, data, tmp_path):
    Image.fromarray(data).save(tmp_path / name)
    assert_holds(tmp_path / name, IMAGE[:1])


@pytest.mark.parametrize(
    ("data", "hint", "expected"),
    [
        (np.stack([~IMAGE, IMAGE]), "@channel=1", IMAGE),
        (np.stack([IMAGE, ~IMAGE, ~IMAGE], -1), "@channel=0", IMAGE),
        (RGB[0], "@axes=yxc", IMAGE[:1]),
    ],
)
def test_a_doubt_names_the_hint_that_settles_it(data, hint, expected, tmp_path):
    path = hdf5(tmp_path / "a@b.h5", data)
    with pytest.raises(UserError, match=hint.partition("=")[0]):
        open_volume(path).read()
    assert_holds(f"{path}:any/name{hint}", expected)


@pytest.mark.parametrize(
    ("hint", "cause"),
    [("@axis=xyz", "Did you mean axes"), ("@axes=xy", "each axis"), ("@gaps=no", "'blank'")],
)
def test_a_wrong_hint_is_explained(hint, cause, tmp_path):
    with pytest.raises(UserError, match=cause):
        open_volume(f"{hdf5(tmp_path / 'a.h5', IMAGE)}{hint}")


@pytest.mark.parametrize("white", [np.uint8(255), np.float32(255), np.float32(1)])
def test_inverting_keeps_the_range(white, tmp_path):
    np.save(tmp_path / "a.npy", (~IMAGE * (white / 255)).astype(white.dtype))
    restored = open_volume(f"{tmp_path}/a.npy@invert=true").read()
    assert np.allclose(restored, IMAGE * (white / 255), atol=1e-6)


@pytest.mark.parametrize("data", [IMAGE, IMAGE.astype(np.float32), IMAGE.astype(">i2")])
def test_mrc(data, tmp_path):
    mrcfile.write(tmp_path / "a.mrc", data, voxel_size=(50, 40, 400))
    assert assert_holds(tmp_path / "a.mrc").voxel_size == SIZE


def test_the_bytes_of_an_old_imod_file_have_no_sign(tmp_path):
    mrcfile.write(path := tmp_path / "a.rec", IMAGE.view(np.int8))
    content = path.read_bytes()
    path.write_bytes(content[:152] + b"IMOD" + content[156:])
    assert assert_holds(path).voxel_size is None


def test_voxel_sizes_come_in_any_unit(tmp_path):
    imagej = {"axes": "ZYX", "spacing": 0.04, "unit": "microns"}
    ome = {"axes": "ZYX", "PhysicalSizeZ": 0.04, "PhysicalSizeY": 0.004, "PhysicalSizeX": 50}
    zarr.create_array(
        tmp_path / "a.zarr",
        data=IMAGE.T,
        dimension_names=list("xyz"),
        attributes={"voxel_size": [0.005, 0.004, 0.04], "units": ["um"] * 3},
    )
    for source in [
        tiff(tmp_path / "a.tif", IMAGE, imagej=True, resolution=(200, 250), metadata=imagej),
        tiff(tmp_path / "b.tif", IMAGE, ome=True, metadata=ome | {"PhysicalSizeXUnit": "Å"}),
        hdf5(tmp_path / "a.h5", IMAGE, {"element_size_um": np.float32(SIZE) / 1000}),
        tmp_path / "a.zarr",
    ]:
        assert assert_holds(source).voxel_size == pytest.approx(SIZE)


def test_a_pixel_size_without_a_thickness_is_pointed_out(tmp_path, caplog):
    imagej = {"imagej": True, "resolution": (200, 250), "metadata": {"axes": "ZYX", "unit": "um"}}
    ome = {"axes": "ZYX", "PhysicalSizeY": 0.004, "PhysicalSizeX": 0.005}
    for number, options in enumerate([imagej, {"ome": True, "metadata": ome}], start=1):
        assert assert_holds(tiff(tmp_path / f"{number}.tif", IMAGE, **options)).voxel_size is None
        assert caplog.text.count("voxel_size=[THICKNESS,4,5]") == number


IDS = RNG.integers(0, 6, IMAGE.shape) * 70_001


def test_colours_are_ids(tmp_path):
    colours = (IDS[..., None] >> [16, 8, 0]).astype(np.uint8)
    for source in (pngs(tmp_path / "a", colours), tiff(tmp_path / "a.tif", colours)):
        assert np.array_equal(open_volume(source).read_ids(), IDS)


def test_a_table_of_colours_leaves_ids_as_they_are(tmp_path):
    path = tiff(tmp_path / "a.tif", IMAGE, colormap=RNG.integers(0, 2**16, (3, 256), np.uint16))
    assert np.array_equal(open_volume(path).read_ids(), IMAGE)


@pytest.mark.parametrize(
    ("data", "hint"),
    [(IDS.astype(np.float32), ""), (~IDS.astype(np.uint64), ""), (-IDS, "@unlabelled=none")],
)
def test_ids_of_any_type_stay_apart(data, hint, tmp_path):
    volume = open_volume(f"{hdf5(tmp_path / 'a.h5', data)}{hint}")
    assert same_partition(volume.read_ids(), IDS)
    assert volume.read_known().all()


@pytest.mark.parametrize(("mark", "hint"), [(-1, ""), (np.nan, ""), (9, "@unlabelled=9")])
def test_unlabelled_voxels(mark, hint, tmp_path):
    volume = open_volume(f"{hdf5(tmp_path / 'a.h5', np.where(IMAGE < 9, mark, IDS))}{hint}")
    assert np.array_equal(volume.read_known(), IMAGE >= 9)
    assert np.array_equal(volume.read_ids(), IDS * (IMAGE >= 9))


@pytest.mark.parametrize("parts", [2, 12])
def test_a_tiff_that_was_written_in_parts_is_whole(parts, tmp_path):
    for part in np.split(IMAGE, parts):
        tiff(tmp_path / "a.tif", part, append=True)
    assert_holds(tmp_path / "a.tif")


@pytest.mark.parametrize("rows", [18, 22])
def test_a_page_of_another_size_is_named(rows, tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        for z, section in enumerate(IMAGE):
            file.write(np.resize(section, (rows if z == 5 else 20, 30)), metadata=None)
    with pytest.raises(UserError, match="page 5"):
        open_volume(tmp_path / "a.tif")


def test_a_palette_or_white_for_zero_changes_no_id_in_a_folder(tmp_path):
    for name in ("png", "tif"):
        (tmp_path / name).mkdir()
    for z, section in enumerate(IMAGE):
        (paletted := Image.fromarray(section)).putpalette([255, 255, 255, 9, 0, 0] * 128)
        paletted.save(tmp_path / f"png/{z}.png")
        tiff(tmp_path / f"tif/{z}.tif", section, photometric="miniswhite")
    for name in ("png", "tif"):
        assert np.array_equal(open_volume(tmp_path / name).read_ids(), IMAGE)


def test_names_with_several_numbers_or_decimal_ones(tmp_path):
    assert_holds(pngs(tmp_path / "a", IMAGE, [f"z_{z / 20}" for z in range(12)]))
    for names, cause in [
        ([f"slice_{z}_z={z / 100}um" for z in (1, 2, 3, 7)], "skip from"),
        ([f"z{z}_tile{n}" for z in (1, 2) for n in (1, 2)], "one file a section"),
    ]:
        with pytest.raises(UserError, match=cause):
            open_volume(pngs(tmp_path / cause, IMAGE, names))


def test_the_channels_of_one_picture_are_no_sections(tmp_path):
    planar = {"photometric": "rgb", "planarconfig": "separate", "metadata": None}
    composite = {"imagej": True, "metadata": {"axes": "CYX", "mode": "composite"}}
    for options in (planar, composite):
        assert_holds(f"{tiff(tmp_path / 'a.tif', IMAGE[:3], **options)}@channel=1", IMAGE[1:2])


@pytest.mark.parametrize("size", [[1, 1, 1], [0.03, 0.006, 0.006]])
def test_a_voxel_size_that_cannot_be_meant_is_not_taken(size, tmp_path):
    assert open_volume(hdf5(tmp_path / "a.h5", IMAGE, {"resolution": size})).voxel_size is None
