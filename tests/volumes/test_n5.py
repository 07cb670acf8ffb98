"""N5 as tensorstore, Java, Paintera, COSEM and BigDataViewer write it."""

import gzip
import json
import struct
from functools import partial

import h5py
import imagecodecs
import numpy as np
import pytest
import tensorstore

from neuropil.errors import UserError
from neuropil.volumes import Box, VoxelSize, open_volume

VOXELS = np.arange(4 * 5 * 6, dtype=np.uint16).reshape(4, 5, 6)


def create(driver, path, voxels, **spec):
    spec |= {"driver": driver, "kvstore": f"file://{path}/"}
    opening = tensorstore.open(spec, create=True, dtype=voxels.dtype)
    opening.result()[...] = voxels


def n5(path, **attributes):
    layout = {"dimensions": [6, 5, 4], "blockSize": [4, 4, 2], "compression": {"type": "gzip"}}
    create("n5", path, VOXELS.T, metadata=layout | attributes)


def test_precomputed_is_read_from_its_offset_in_zyx(tmp_path):
    scale = {"size": [6, 5, 4], "voxel_offset": [100, 7, 2], "resolution": [4, 5, 40]}
    volume = {"type": "image", "num_channels": 1}
    options = {"scale_metadata": scale, "multiscale_metadata": volume}
    create("neuroglancer_precomputed", tmp_path, VOXELS.T[..., None], **options)
    assert (open_volume(tmp_path).read(Box((1, 2, 3), (3, 5, 6))) == VOXELS[1:3, 2:, 3:]).all()
    assert open_volume(tmp_path).voxel_size == VoxelSize(40, 5, 4)


def test_n5_datasets_and_pyramids_are_named_by_key(tmp_path):
    n5(tmp_path / "a.n5/volumes/raw/s0", pixelResolution={"dimensions": [4, 5, 40], "unit": "nm"})
    assert open_volume(tmp_path / "a.n5").voxel_size == VoxelSize(40, 5, 4)
    n5(tmp_path / "a.n5/labels", resolution=[8, 8, 30])
    for name in ("a.n5:volumes/raw", "a.n5/volumes/raw/s0", "a.n5:labels"):
        assert (open_volume(tmp_path / name).read() == VOXELS).all()
    with pytest.raises(UserError, match=r"2 datasets \(labels, volumes/raw\)"):
        open_volume(tmp_path / "a.n5")


def write_json(path, **content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(content))


def write_blocks(path, voxels, encode, varying=False, **attributes):
    """By N5's specification, with the blocks at the edges cut short as Java writes them."""
    layout = {
        "dimensions": voxels.shape[::-1],
        "blockSize": [4, 4, 2],
        "dataType": voxels.dtype.name,
    }
    write_json(path / "attributes.json", **layout | attributes)
    for box in Box.of(voxels.shape).blocks((2, 4, 4)):
        file = path.joinpath(*(str(n) for n in np.divide(box.start, (2, 4, 4)).astype(int)[::-1]))
        file.parent.mkdir(parents=True, exist_ok=True)
        body = encode(voxels[box.slices])
        count = struct.pack(">I", len(body)) * varying
        file.write_bytes(struct.pack(">HH3I", varying, 3, *box.shape[::-1]) + count + body)


@pytest.mark.parametrize("dtype", ["u1", "i2", "u8", "f4"])
@pytest.mark.parametrize(
    "compression",
    [
        *({"type": name} for name in ("raw", "gzip", "bzip2", "xz", "zstd")),
        {"type": "gzip", "useZlib": True},
        {"type": "blosc", "cname": "lz4", "clevel": 5, "shuffle": 1},
    ],
)
def test_n5_gives_what_tensorstore_wrote(compression, dtype, tmp_path):
    layout = {"dimensions": [6, 5, 4], "blockSize": [4, 4, 3], "compression": compression}
    create("n5", tmp_path, VOXELS.T.astype(dtype), metadata=layout)
    assert np.array_equal(open_volume(tmp_path).read(), VOXELS)
    assert np.array_equal(
        open_volume(tmp_path).read(Box((2, 3, 1), (4, 5, 5))), VOXELS[2:, 3:, 1:5]
    )


def java_lz4(data):
    def block(method, body, length):
        return b"LZ4Block" + struct.pack("<Biii", method, len(body), length, 0) + body

    packed = imagecodecs.lz4_encode(data[2:])
    return block(0x16, data[:2], 2) + block(0x26, packed, len(data) - 2) + block(0x16, b"", 0)


@pytest.mark.parametrize(
    ("pack", "stated"),
    [
        (java_lz4, {"compression": {"type": "lz4", "blockSize": 65536}}),
        (imagecodecs.lz4_encode, {"compression": {"type": "lz4"}}),
        (gzip.compress, {"compressionType": "gzip"}),
        (imagecodecs.blosc_encode, {"compression": {"type": "blosc", "nthreads": 1}}),
    ],
)
def test_n5_as_java_and_z5_write_it(pack, stated, tmp_path):
    write_blocks(tmp_path, VOXELS, lambda block: pack(block.astype(">u2").tobytes()), **stated)
    assert np.array_equal(open_volume(tmp_path).read(), VOXELS)
    (tmp_path / "1/1/1").write_bytes((tmp_path / "1/1/1").read_bytes()[:20])
    with pytest.raises(UserError, match="damaged"):
        open_volume(tmp_path).read()


def multisets(block, with_ids):
    """Each voxel has its own id three times, and a smaller one once."""
    ids, inverse = np.unique(block, return_inverse=True)
    lists = b"".join(struct.pack("<iQiQi", 2, 0, 1, each, 3) for each in ids.tolist())
    front = block.astype(">u8").tobytes() * with_ids
    return (
        struct.pack(">i", block.size * with_ids)
        + front
        + (inverse * 28).astype(">i4").tobytes()
        + lists
    )


@pytest.mark.parametrize("with_ids", [True, False])
def test_painteras_labels_are_its_segments(with_ids, tmp_path):
    fragments = VOXELS.astype(np.uint64) + 1
    fragments[0, 0, 0] = 2**64 - 2  # never painted
    group, stated = tmp_path / "a.n5/labels", {"isLabelMultiset": True, "dataType": "uint8"}
    write_json(group / "attributes.json", painteraData={"type": "label"})
    write_json(
        group / "data/attributes.json", multiScale=True, resolution=[4, 5, 40], offset=[8, 0, 120]
    )
    write_blocks(
        group / "data/s0", fragments, partial(multisets, with_ids=with_ids), True, **stated
    )
    n5(group / "unique-labels/s0")
    table = np.array([[9, 500], [3, 500]], np.uint64)
    create(
        "n5",
        group / "fragment-segment-assignment",
        table,
        metadata={"dimensions": [2, 2], "compression": {"type": "raw"}},
    )

    volume, known = open_volume(tmp_path / "a.n5"), VOXELS > 0
    assert (volume.voxel_size, volume.offset) == ((40, 5, 4), (3, 0, 2))
    assert np.array_equal(volume.read_known(), known)
    assert np.array_equal(
        volume.read_ids(), np.where(np.isin(fragments, [3, 9]), 500, fragments) * known
    )
    assert np.array_equal(open_volume(group / "data").read_ids(), fragments * known)


SIZE, COARSE = {"dimensions": [4, 5, 40], "unit": "nm"}, {"downsamplingFactors": [2, 2, 1]}
COSEM = {"axes": ["z", "y", "x"], "units": ["um"] * 3, "translate": [0, 0, 0]}
PYRAMIDS = {
    "N5 Viewer": ({}, {"pixelResolution": SIZE}, {"pixelResolution": SIZE, **COARSE}),
    "older N5 Viewer": ({"pixelResolution": SIZE, "scales": [[1, 1, 1], [2, 2, 1]]}, {}, {}),
    "Paintera": ({"resolution": [4, 5, 40], "multiScale": True}, {}, COARSE),
    "no factors": ({"resolution": [0.004, 0.005, 0.04], "units": ["um"] * 3}, {}, {}),
    "funlib": ({}, {"resolution": [4, 5, 40]}, {"resolution": [8, 10, 40]}),
    "scaled already": ({}, {"resolution": [4, 5, 40]}, {"resolution": [8, 10, 40], **COARSE}),
    "COSEM": (
        {"pixelResolution": SIZE},
        {"transform": COSEM | {"scale": [0.04, 0.005, 0.004]}},
        {"transform": COSEM | {"scale": [0.04, 0.01, 0.008]}},
    ),
    "COSEM's group": (
        {
            "multiscales": [
                {
                    "datasets": [
                        {
                            "path": f"s{n - 1}",
                            "transform": COSEM | {"scale": [0.04, 0.005 * n, 0.004 * n]},
                        }
                        for n in (1, 2)
                    ]
                }
            ]
        },
        {},
        {},
    ),
    "Fiji": ({}, {"pixelWidth": 4, "pixelHeight": 5, "pixelDepth": 40, "unit": "nm"}, COARSE),
}


@pytest.mark.parametrize("writer", PYRAMIDS)
def test_each_level_has_its_own_voxel_size(writer, tmp_path):
    group, first, second = PYRAMIDS[writer]
    write_json(tmp_path / "a.n5/em/attributes.json", **group)
    for name, voxels, stated in [("s0", VOXELS, first), ("s1", VOXELS[:, ::2, ::2], second)]:
        write_blocks(
            tmp_path / "a.n5/em" / name, voxels, lambda b: b.astype(">u2").tobytes(), **stated
        )
    for name in ("a.n5", "a.n5:em", "a.n5/em/s0"):
        assert open_volume(tmp_path / name).voxel_size == (40, 5, 4)
    for name in ("a.n5:em/s1", "a.n5/em/s1"):
        assert open_volume(tmp_path / name).voxel_size == (40, 10, 8)


def test_n5_obeys_its_axes(tmp_path):
    n5(tmp_path, axes=["z", "y", "x"], resolution=[40, 5, 4], offset=[80, 0, 4])
    volume = open_volume(tmp_path)
    assert np.array_equal(volume.read(), VOXELS.T)
    assert (volume.voxel_size, volume.offset) == ((40, 5, 4), (2, 0, 1))


XML = """<?xml version="1.0"?><SpimData version="0.2"><BasePath type="relative">.</BasePath>
<SequenceDescription><ImageLoader format="bdv.{0}"><{0} type="relative">{1}</{0}></ImageLoader>
<ViewSetups><ViewSetup><id>0</id><voxelSize><unit>micrometer</unit><size>0.004 0.005 0.04</size>
</voxelSize></ViewSetup></ViewSetups></SequenceDescription>
<ViewRegistrations><ViewRegistration timepoint="0" setup="0">
<ViewTransform type="affine"><affine>1 0 0 0.032 0 1 0 0 0 0 1 0.12</affine></ViewTransform>
<ViewTransform type="affine"><affine>0.004 0 0 0 0 0.005 0 0 0 0 0.04 0</affine></ViewTransform>
</ViewRegistration></ViewRegistrations></SpimData>"""


@pytest.mark.parametrize("kind", ["hdf5", "n5"])
def test_bigdataviewer_and_mobie(kind, tmp_path):
    voxels = VOXELS * np.uint16(500)
    levels, data = [voxels, voxels[:, ::2, ::2]], "a.h5" if kind == "hdf5" else "a.n5"
    if kind == "hdf5":
        with h5py.File(tmp_path / data, "w") as file:
            file["s00/resolutions"] = file["s00/subdivisions"] = [[1.0, 1, 1], [2, 2, 1]]
            for number, level in enumerate(levels):
                file[f"t00000/s00/{number}/cells"] = level.view(np.int16)
    else:
        setup = tmp_path / data / "setup0"
        write_json(
            setup / "attributes.json", downsamplingFactors=[[1, 1, 1], [2, 2, 1]], dataType="uint16"
        )
        write_json(setup / "timepoint0/attributes.json", resolution=[0.004, 0.005, 0.04])
        for number, level in enumerate(levels):
            write_blocks(
                setup / f"timepoint0/s{number}", level, lambda b: b.astype(">u2").tobytes()
            )
    (tmp_path / "em.xml").write_text(XML.format(kind, data))
    source = {"image": {"imageData": {f"bdv.{kind}": {"relativePath": "em.xml"}}}}
    write_json(tmp_path / "dataset.json", sources={"em": source})

    for name in (tmp_path / "em.xml", tmp_path / data, f"{tmp_path}:em"):
        volume = open_volume(name)
        assert (volume.voxel_size, volume.offset) == ((40, 5, 4), (3, 0, 8))
        assert np.array_equal(volume.read(), voxels)
    coarse = open_volume(
        tmp_path / data / ("t00000/s00/1/cells" if kind == "hdf5" else "setup0/timepoint0/s1")
    )
    assert (coarse.voxel_size, coarse.offset) == ((40, 10, 8), (3, 0, 4))
