"""Zarr as older versions, Java, funlib, COSEM and webKnossos write it."""

import json
import shutil

import numpy as np
import pytest
import tensorstore
import zarr
from saving import ome_zarr

from neuropil.errors import UserError
from neuropil.volumes import Box, open_volume

IMAGE = np.random.default_rng(0).integers(1, 256, (6, 20, 24), np.uint8)


def edit(path, **changes):
    """None removes an entry."""
    content = json.loads(path.read_text()) | changes
    path.write_text(json.dumps({k: v for k, v in content.items() if changes.get(k, 0) is not None}))


def version_2(path, separator=".", **options):
    keys = {"name": "v2", "separator": separator}
    zarr.create_array(
        path, data=IMAGE, chunks=(4, 8, 8), zarr_format=2, chunk_key_encoding=keys, **options
    )
    return path


@pytest.mark.parametrize(("real", "stated"), [("/", None), ("/", "."), (".", "/"), (".", None)])
def test_chunks_are_found_whichever_separator_is_stated(real, stated, tmp_path):
    edit(version_2(tmp_path, real) / ".zarray", dimension_separator=stated)
    assert np.array_equal(open_volume(tmp_path).read(), IMAGE)


@pytest.mark.parametrize(
    "changes",
    [
        {"dtype": "<u1"},
        {"dtype": ">u1", "fill_value": "0", "filters": []},
        {"zarr_format": "2", "fill_value": 0.0},
        {"compressor": {"id": "blosc", "cname": "lz4", "clevel": 5, "shuffle": 1, "nthreads": 1}},
    ],
)
def test_metadata_that_strays_from_the_specification(changes, tmp_path):
    edit(version_2(tmp_path, compressors={"id": "blosc"}) / ".zarray", **changes)
    assert np.array_equal(open_volume(tmp_path).read(), IMAGE)


def test_chunks_that_cannot_be_read_are_no_zeros(tmp_path):
    for chunk in version_2(tmp_path / "a").glob("[0-9]*"):
        chunk.rename(f"{chunk}.bak")
    with pytest.raises(UserError, match="chunks of other names"):
        open_volume(tmp_path / "a")
    (version_2(tmp_path / "b") / "0.0.0").write_bytes(b"")
    with pytest.raises(UserError, match="empty file"):
        open_volume(tmp_path / "b").read()
    (link := tmp_path / "b/0.0.0").unlink()
    link.symlink_to("not fetched")
    with pytest.raises(UserError, match="link to a file that is missing"):
        open_volume(tmp_path / "b").read()


def test_a_chunk_that_was_never_written_is_blank_and_none_at_all_is_pointed_out(tmp_path, caplog):
    (version_2(tmp_path) / "0.0.0").unlink()
    assert not open_volume(tmp_path).read(Box.of((4, 8, 8))).any()
    assert not caplog.text
    for chunk in tmp_path.glob("[0-9]*"):
        chunk.unlink()
    open_volume(tmp_path).read()
    assert "has no chunk" in caplog.text


@pytest.mark.parametrize("version", [2, 3])
def test_funlibs_store_without_groups(version, tmp_path):
    stated = {"voxel_size": [40, 5, 4], "offset": [80, -5, 0], "units": ["", "", ""]}
    stated |= {"axis_names": ["c^", "z", "y", "x"]}
    zarr.create_array(
        tmp_path / "a.zarr/volumes/raw", data=IMAGE[None], attributes=stated, zarr_format=version
    )
    for name in ("a.zarr", "a.zarr:volumes/raw", "a.zarr:volumes", "a.zarr/volumes/raw"):
        volume = open_volume(tmp_path / name)
        assert (volume.voxel_size, volume.offset) == ((40, 5, 4), (2, -1, 0))
        assert np.array_equal(volume.read(), IMAGE)
    with pytest.raises(UserError, match="Did you mean volumes/raw"):
        open_volume(tmp_path / "a.zarr:volume/raw")


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("axes", ["zyx", "tczyx", "cxyz"])
def test_each_ome_level_has_its_size_and_place(axes, version, tmp_path):
    def turned(image):
        return image.T[None] if axes == "cxyz" else image[(None,) * (len(axes) - 3)]

    scale = [{"z": 0.04, "y": 0.005, "x": 0.004}.get(axis, 1) for axis in axes]
    shift = [{"z": 0.08, "y": -0.02, "x": 0.024}.get(axis, 0) for axis in axes]
    levels = [turned(IMAGE), turned(IMAGE[:, ::2, ::2])]
    ome_zarr(tmp_path / "a.zarr", levels, scale, shift, axes, "micrometer", version)
    volume = open_volume(tmp_path / "a.zarr")
    assert (volume.voxel_size, volume.offset) == ((40, 5, 4), (2, -4, 6))
    for name in ("a.zarr:s1", "a.zarr/s1"):
        volume = open_volume(tmp_path / name)
        assert (volume.voxel_size, volume.offset) == ((40, 10, 8), (2, -2, 3))
        assert np.array_equal(volume.read(), IMAGE[:, ::2, ::2])


def test_a_pyramids_own_transform_applies_after_each_levels(tmp_path):
    path = ome_zarr(tmp_path / "a.zarr", [IMAGE], [1, 1, 1], [1, 2, 3])
    (pyramid,) = json.loads((path / ".zattrs").read_text())["multiscales"]
    steps = [
        {"type": "scale", "scale": [40, 5, 4]},
        {"type": "translation", "translation": [400, 0, 0]},
    ]
    edit(path / ".zattrs", multiscales=[pyramid | {"coordinateTransformations": steps}])
    assert (open_volume(path).voxel_size, open_volume(path).offset) == ((40, 5, 4), (11, 2, 3))


@pytest.mark.parametrize(
    "stated",
    [
        {"transform": {"axes": list("xyz"), "scale": [4, 5, 40], "units": ["nm"] * 3}},
        {"axes": list("xyz"), "dimension_units": ["4 nm", "0.005 um", "40nm"]},
        {"_ARRAY_DIMENSIONS": list("xyz"), "pixelResolution": {"dimensions": [4, 5, 40]}},
    ],
)
def test_other_attributes_of_size_and_axes(stated, tmp_path):
    zarr.create_array(tmp_path, data=IMAGE.T, attributes=stated)
    assert open_volume(tmp_path).voxel_size == (40, 5, 4)
    assert np.array_equal(open_volume(tmp_path).read(), IMAGE)


@pytest.mark.parametrize("driver", ["zarr", "zarr3"])
def test_a_webknossos_layer_is_cut_to_its_bounding_box(driver, tmp_path):
    for mag, step in [("1", 1), ("2-2-1", 2)]:
        metadata = {"shape": [1, 32, 32, 32], "chunks": [1, 8, 8, 8], "order": "F"}
        if driver == "zarr3":
            shards = {"name": "sharding_indexed", "configuration": {"chunk_shape": [1, 8, 8, 8]}}
            metadata = {"shape": [1, 32, 32, 32], "codecs": [shards]}
        spec = {
            "driver": driver,
            "kvstore": f"file://{tmp_path}/color/{mag}/",
            "metadata": metadata,
        }
        array = tensorstore.open(spec, create=True, dtype=np.uint8).result()
        array[0, 4 // step : 28 // step, 2 // step : 22 // step, 3:9] = IMAGE[:, ::step, ::step].T
    (tmp_path / "color/.zgroup").write_text('{"zarr_format": "2"}')
    order = {"c": 0, "x": 1, "y": 2, "z": 3}
    layer = {"name": "color", "dataFormat": driver}
    layer["boundingBox"] = {"topLeft": [4, 2, 3], "width": 24, "height": 20, "depth": 6}
    layer["mags"] = [
        {"mag": [2, 2, 1], "axisOrder": order},
        {"mag": [1, 1, 1], "path": "./color/1"},
    ]
    scale = (
        [4, 5, 40] if driver == "zarr" else {"factor": [0.004, 0.005, 0.04], "unit": "micrometer"}
    )
    (properties := tmp_path / "datasource-properties.json").write_text(
        json.dumps({"scale": scale, "dataLayers": [layer]})
    )

    for name in (tmp_path, tmp_path / "color", f"{tmp_path}:color", tmp_path / "color/1"):
        volume = open_volume(name)
        assert (volume.voxel_size, volume.offset) == ((40, 5, 4), (3, 2, 4))
        assert np.array_equal(volume.read(), IMAGE)
    volume = open_volume(tmp_path / "color/2-2-1")
    assert (volume.voxel_size, volume.offset) == ((40, 10, 8), (3, 1, 2))
    edit(properties, dataLayers=[layer | {"dataFormat": "wkw"}])
    with pytest.raises(UserError, match="WKW"):
        open_volume(tmp_path / "color")


@pytest.mark.parametrize("top", [".", "a.zarr"])
def test_a_zipped_store(top, tmp_path):
    ome_zarr(tmp_path / "a.zarr", [IMAGE], [40, 5, 4], version=3)
    root = tmp_path / "a.zarr" if top == "." else tmp_path
    volume = open_volume(shutil.make_archive(tmp_path / "b.zarr", "zip", root, top))
    assert volume.voxel_size == (40, 5, 4)
    assert np.array_equal(volume.read(), IMAGE)


def test_a_store_that_two_versions_of_zarr_wrote_to(tmp_path):
    (version_2(tmp_path, "/") / "1/1/1").rename(tmp_path / "1.1.1")
    assert np.array_equal(open_volume(tmp_path).read(), IMAGE)
