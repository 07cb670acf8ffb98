"""Names as other tools spell them, what else headers state, and the true causes of errors."""

import subprocess
import sys

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
from saving import hdf5, tiff

from neuropil.errors import UserError
from neuropil.volumes import open_volume, write_volume

IMAGE = np.random.default_rng(0).integers(0, 2**16, (6, 32, 40), np.uint16)


@pytest.mark.parametrize("name", ["a.h5/any/name", "a.h5:/any/name", "a.h5:any", "a.mat/any/name"])
def test_a_dataset_may_follow_a_slash(name, tmp_path):
    hdf5(tmp_path / "a.h5", IMAGE), hdf5(tmp_path / "a.mat", IMAGE)
    assert np.array_equal(open_volume(f"{tmp_path}/{name}").read(), IMAGE)


@pytest.mark.parametrize("name", ["a.ome.btf", "a.tf8", "stack", "a.map", "a.mrc.gz", "a.tomo"])
def test_a_format_is_known_by_its_content(name, tmp_path):
    if name in ("a.map", "a.mrc.gz", "a.tomo"):
        mrcfile.write(tmp_path / name, IMAGE)
    else:
        tiff(tmp_path / name, IMAGE, bigtiff=True)
    assert np.array_equal(open_volume(tmp_path / name).read(), IMAGE)


def test_mrc_states_its_axes_and_its_origin(tmp_path):
    with mrcfile.new(path := tmp_path / "a.mrc", IMAGE.T.copy()) as file:
        file.header.mapc, file.header.maps = 3, 1
        file.voxel_size, file.header.origin = (40, 50, 400), (80, 0, 1200)
    volume = open_volume(path)
    assert (volume.voxel_size, volume.offset) == ((40, 5, 4), (3, 0, 2))
    assert np.array_equal(volume.read(), IMAGE)
    path.write_bytes((content := path.read_bytes())[:152] + b"IMOD" + content[156:])
    assert open_volume(path).offset == (-3, 0, -2)


def test_tiffs_state_their_place(tmp_path):
    imagej = {"axes": "ZYX", "spacing": 40, "unit": "nm", "xorigin": -2, "zorigin": -3}
    ome = {"axes": "ZYX", "PhysicalSizeZ": 0.04, "PhysicalSizeY": 0.005, "PhysicalSizeX": 0.004}
    ome["Plane"] = {"PositionX": [8] * 6, "PositionZ": [120] * 6}
    ome["Plane"] |= {"PositionXUnit": ["nm"] * 6, "PositionZUnit": ["nm"] * 6}
    for path in [
        tiff(tmp_path / "a.tif", IMAGE, imagej=True, resolution=(0.25, 0.2), metadata=imagej),
        tiff(tmp_path / "b.tif", IMAGE, ome=True, metadata=ome),
    ]:
        assert (open_volume(path).voxel_size, open_volume(path).offset) == ((40, 5, 4), (3, 0, 2))


FEI = b"[User]\r\nUser=x\r\n[Scan]\r\nPixelWidth=4e-009\r\nPixelHeight=5e-009\r\n"
SECTIONS = {
    "ImageJ": {"imagej": True, "resolution": (250, 200), "metadata": {"unit": "micron"}},
    "plain": {"resolution": (2.5e6, 2e6), "resolutionunit": "centimeter"},
    "FEI": {"extratags": [(34682, "s", 0, FEI, True)]},
}


@pytest.mark.parametrize("kind", SECTIONS)
def test_a_folder_of_sections_states_its_pixel_size(kind, tmp_path, caplog):
    for z, section in enumerate(IMAGE):
        tiff(tmp_path / f"{z}.tif", section, **SECTIONS[kind])
    assert (open_volume(tmp_path).voxel_size, open_volume(tmp_path).pixel_size) == (None, (5, 4))
    assert "voxel_size=[THICKNESS,5,4]" in caplog.text


def test_hdf5_levels_take_their_size_from_their_group(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["em/s0"], file["em/s1"] = IMAGE, IMAGE[:, ::2, ::2]
        file["em"].attrs["resolution"] = [40, 5, 4]
    assert open_volume(tmp_path / "a.h5").voxel_size == (40, 5, 4)
    assert open_volume(tmp_path / "a.h5:em/s1").voxel_size == (40, 10, 8)


PREVIEWS = {
    "colour": (np.zeros((32, 40, 3), np.uint8), {}),
    "small": (np.zeros((8, 10), np.uint8), {}),
    "marked": (np.zeros((30, 30), np.uint16), {"subfiletype": 1}),
}


@pytest.mark.parametrize("kind", PREVIEWS)
@pytest.mark.parametrize("order", ["PD", "DP", "PDDD", "DDDP", "DPDPDP"])
def test_a_preview_is_no_section(kind, order, tmp_path):
    (preview, options), sections = PREVIEWS[kind], iter(IMAGE)
    with tifffile.TiffWriter(path := tmp_path / "1.tif") as file:
        for page in order:
            data, own = (preview, options) if page == "P" else (next(sections), {})
            file.write(data, metadata=None, **own)
    assert np.array_equal(open_volume(path).read(), IMAGE[: order.count("D")])
    if order.count("D") == 1:
        (tmp_path / "2.tif").write_bytes(path.read_bytes())
        assert np.array_equal(open_volume(tmp_path).read(), IMAGE[[0, 0]])


def test_a_file_that_another_program_holds_open(tmp_path):
    path = hdf5(tmp_path / "a.h5", IMAGE)
    code = "import h5py, sys; f = h5py.File(sys.argv[1], 'a'); print(flush=True); sys.stdin.read()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, path], **pipes) as holder:
        holder.stdout.readline()
        with pytest.raises(UserError, match="another program has it open"):
            open_volume(path)
        with pytest.raises(UserError, match="another program has it open"):
            write_volume(f"{path}:more", IMAGE)
    assert np.array_equal(open_volume(path).read(), IMAGE)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:0", "git lfs pull"),
        (b"\n<!DOCTYPE html><title>Sign in</title>", "web page"),
    ],
)
def test_a_file_that_only_stands_in_for_the_volume(content, cause, tmp_path):
    (tmp_path / "a.h5").write_bytes(content)
    with pytest.raises(UserError, match=cause):
        open_volume(tmp_path / "a.h5")


def test_hdf5_whose_voxels_are_in_a_missing_file_is_no_zeros(tmp_path):
    part = hdf5(tmp_path / "part.h5", IMAGE)
    layout = h5py.VirtualLayout(IMAGE.shape, IMAGE.dtype)
    layout[:] = h5py.VirtualSource("part.h5", "any/name", IMAGE.shape)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_virtual_dataset("virtual", layout)
        file["linked"] = h5py.ExternalLink("part.h5", "any/name")
    for key in ("virtual", "linked"):
        assert np.array_equal(open_volume(f"{tmp_path}/a.h5:{key}").read(), IMAGE)
    part.unlink()
    for key in ("virtual", "linked"):
        with pytest.raises(UserError, match=r"part\.h5, which is missing"):
            open_volume(f"{tmp_path}/a.h5:{key}")


def test_a_single_number_is_neither_a_thickness_nor_a_position(tmp_path):
    volume = open_volume(hdf5(tmp_path / "a.h5", IMAGE, {"resolution": 4.0, "offset": 128}))
    assert (volume.voxel_size, volume.pixel_size, volume.offset) == (None, (4, 4), None)
    volume = open_volume(hdf5(tmp_path / "b.h5", IMAGE, {"pixelResolution": [4, 5, 40]}))
    assert volume.voxel_size == (40, 5, 4)
