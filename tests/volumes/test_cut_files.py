"""Wherever a file or a chunk is cut, reading gives an error or the right voxels."""

import gzip
import json
import shutil
import struct
import tracemalloc
import zipfile
from functools import partial

import h5py
import hdf5plugin
import imagecodecs
import mrcfile
import nibabel
import nrrd
import numcodecs
import numpy as np
import pytest
import tensorstore
import zarr
from imagecodecs.numcodecs import Blosc, Blosc2, Jpeg, Png, register_codecs
from PIL import Image
from saving import hdf5, tiff
from zarr.codecs import BloscCodec, BytesCodec, GzipCodec, ShardingCodec, ZstdCodec

from neuropil.errors import UserError
from neuropil.volumes import Box, open_volume, write_volume

pytestmark = pytest.mark.filterwarnings("ignore:Numcodecs codecs are not in the Zarr")

# Smooth enough to be compressed, and with no 0, which is what a lost voxel would read as.
IMAGE = np.random.default_rng(0).integers(64, 192, (4, 8, 8), np.uint8).repeat(4, 1).repeat(4, 2)
NOISE = np.random.default_rng(1).integers(1, 256, IMAGE.shape, np.uint8)  # which Blosc just copies
BOXES = [None, Box((2, 16, 16), (4, 32, 32))]  # a shard is read whole, or by its index


def lengths_below(size):
    """Both ends, where headers and indices lie, and a seeded sample of the rest."""
    ends = [0, 1, 16, *(size - n for n in (1, 2, 8, 16))]
    return sorted({n for n in [*ends, *np.random.default_rng(size).integers(0, size, 5)] if n >= 0})


def assert_cuts_are_noticed(source, content, store):
    """`store` puts a version of the `content` where reading the `source` finds it."""
    right, refusals = [open_volume(source).read(box) for box in BOXES], 0
    assert right[0].all()
    for length in lengths_below(len(content)):
        store(content[:length])
        for box, voxels in zip(BOXES, right, strict=True):
            try:
                found = open_volume(source).read(box)
            except UserError:
                refusals += 1
            else:
                assert np.array_equal(found, voxels), f"cut to {length} of {len(content)} bytes"
    assert refusals > 5


def zarr_array(path, version, data=IMAGE, chunks=(2, 32, 32), **options):
    register_codecs(verbose=False)
    zarr.create_array(path, data=data, chunks=chunks, zarr_format=version, **options)


def shards(path, codecs, index_location="end", checksum=True, data=IMAGE):
    index = {} if checksum else {"index_codecs": [BytesCodec()]}
    codec = ShardingCodec(
        chunk_shape=(2, 16, 16),
        codecs=[BytesCodec(), *codecs],
        index_location=index_location,
        **index,
    )
    zarr_array(path, 3, data, data.shape, serializer=codec, compressors=None)


def by_tensorstore(path, data, **spec):
    spec |= {"kvstore": f"file://{path}/", "context": {"file_io_sync": False}}
    tensorstore.open(spec, create=True, dtype=data.dtype).result()[...] = data


def n5(path, method, encode, data=IMAGE):
    (path / "0/0").mkdir(parents=True)
    size = data.shape[::-1]
    stated = {"dimensions": size, "blockSize": size, "dataType": "uint8"}
    (path / "attributes.json").write_text(json.dumps(stated | {"compression": {"type": method}}))
    (path / "0/0/0").write_bytes(struct.pack(">HH3I", 0, 3, *size) + encode(data.tobytes()))


def precomputed(path, encoding, sharded=None):
    data = IMAGE.astype(np.uint32) if encoding == "compressed_segmentation" else IMAGE
    scale = {"size": data.shape[::-1], "chunk_size": [16, 16, 2], "encoding": encoding}
    if sharded:
        scale["sharding"] = {"@type": "neuroglancer_uint64_sharded_v1", "data_encoding": sharded}
        scale["sharding"] |= {"hash": "identity", "preshift_bits": 0}
        scale["sharding"] |= {"minishard_bits": 1, "shard_bits": 2}
    layout = {"scale_metadata": scale, "multiscale_metadata": {"type": "image", "num_channels": 1}}
    by_tensorstore(path, data.T[..., None], driver="neuroglancer_precomputed", **layout)


def as_jpeg(data):
    return imagecodecs.jpeg8_encode(np.frombuffer(data, np.uint8).reshape(-1, 32))


V2_CODECS = {
    "raw": None,
    "blosc": numcodecs.Blosc(),
    **{
        name: numcodecs.get_codec({"id": name})
        for name in ["zstd", "gzip", "zlib", "bz2", "lzma", "lz4"]
    },
    "imagecodecs-blosc": Blosc(),
    "imagecodecs-blosc2": Blosc2(),
}
N5_CODECS = {
    "raw": bytes,
    "gzip": gzip.compress,
    "jpeg": as_jpeg,
    **{name: getattr(imagecodecs, f"{name}_encode") for name in ("blosc", "zstd", "lz4")},
    "xz": imagecodecs.lzma_encode,
    "bzip2": imagecodecs.bz2_encode,
}
STORES = {
    **{f"zarr2-{k}": partial(zarr_array, version=2, compressors=c) for k, c in V2_CODECS.items()},
    "zarr2-blosc-noise": partial(zarr_array, version=2, data=NOISE, compressors=numcodecs.Blosc()),
    "zarr2-blosc-filter": partial(
        zarr_array, version=2, data=NOISE, filters=[numcodecs.Blosc()], compressors=None
    ),
    **{
        f"zarr2-{codec.codec_id}": partial(
            zarr_array, version=2, data=IMAGE[..., None], chunks=(1, 32, 32, 1), compressors=codec
        )
        for codec in (Jpeg(), Png())
    },
    "zarr3-raw": partial(zarr_array, version=3, compressors=None),
    "zarr3-blosc": partial(zarr_array, version=3, data=NOISE, compressors=BloscCodec()),
    "zarr3-numcodecs-blosc": partial(
        zarr_array,
        version=3,
        data=NOISE,
        compressors={"name": "numcodecs.blosc", "configuration": {}},
    ),
    "zarr3-zstd": partial(zarr_array, version=3, compressors=ZstdCodec()),
    "zarr3-gzip": partial(zarr_array, version=3, compressors=GzipCodec()),
    "shards-zstd": partial(shards, codecs=[ZstdCodec()]),
    "shards-index-first-raw": partial(shards, codecs=[], index_location="start"),
    "shards-index-first-blosc": partial(
        shards, codecs=[BloscCodec()], index_location="start", data=NOISE
    ),
    "shards-no-checksum": partial(shards, codecs=[], checksum=False),
    **{f"n5-{k}": partial(n5, method=k, encode=encode) for k, encode in N5_CODECS.items()},
    "n5-blosc-noise": partial(n5, method="blosc", encode=imagecodecs.blosc_encode, data=NOISE),
    **{
        f"precomputed-{encoding}": partial(precomputed, encoding=encoding)
        for encoding in ("raw", "jpeg", "png", "compressed_segmentation")
    },
    "precomputed-shards-raw": partial(precomputed, encoding="raw", sharded="raw"),
    "precomputed-shards-gzip": partial(precomputed, encoding="jpeg", sharded="gzip"),
}


def last_chunk(store):
    files = (path for path in store.rglob("[!.]*") if path.is_file())
    return max(path for path in files if path.suffix != ".json" and path.name != "info")


@pytest.mark.parametrize("kind", STORES)
def test_a_chunk_that_is_cut(kind, tmp_path):
    STORES[kind](store := tmp_path / "store")
    chunk = last_chunk(store)
    assert_cuts_are_noticed(store, chunk.read_bytes(), chunk.write_bytes)


def test_a_chunk_that_is_cut_on_a_server(server):
    folder, url = server
    STORES["zarr2-blosc-noise"](folder / "a.zarr")
    chunk = last_chunk(folder)
    assert_cuts_are_noticed(f"{url}/a.zarr", chunk.read_bytes(), chunk.write_bytes)


@pytest.mark.parametrize("kind", ["zarr2-blosc-noise", "shards-index-first-blosc"])
def test_a_zip_file_or_a_chunk_in_it_that_is_cut(kind, tmp_path):
    STORES[kind](store := tmp_path / "store")
    chunk, archive = last_chunk(store), tmp_path / "a.zip"

    def pack(content):
        chunk.write_bytes(content)
        with zipfile.ZipFile(archive, "w") as file:
            for path in filter(lambda path: path.is_file(), store.rglob("*")):
                file.write(path, path.relative_to(store))

    pack(content := chunk.read_bytes())
    assert_cuts_are_noticed(archive, content, pack)
    pack(content)
    assert_cuts_are_noticed(archive, archive.read_bytes(), archive.write_bytes)


FILTERS = {
    "gzip": {"compression": "gzip"},
    "lzf": {"compression": "lzf"},
    **{name: getattr(hdf5plugin, name)() for name in ("Blosc", "Blosc2", "Zstd", "LZ4", "BZip2")},
    "Bitshuffle": hdf5plugin.Bitshuffle(),
}


@pytest.mark.parametrize("name", FILTERS)
def test_a_chunk_that_is_cut_within_an_hdf5_file(name, tmp_path):
    path = hdf5(tmp_path / "a.h5", IMAGE, chunks=(2, 32, 32), **FILTERS[name])
    with h5py.File(path) as file:
        mask, content = file["any/name"].id.read_direct_chunk((2, 0, 0))

    def store(part):
        path.unlink()
        hdf5(path, IMAGE, chunks=(2, 32, 32), **FILTERS[name])
        with h5py.File(path, "r+") as file:
            file["any/name"].id.write_direct_chunk((2, 0, 0), part or content[:1], mask)

    assert_cuts_are_noticed(path, content, store)


def by_pillow(path, **options):
    first, *others = map(Image.fromarray, IMAGE)
    first.save(path, save_all=True, append_images=others, **options)


FILES = {
    "plain.tif": lambda path: tiff(path, IMAGE, photometric="minisblack"),
    "tiled.tif": lambda path: tiff(
        path, IMAGE, photometric="minisblack", tile=(16, 16), compression="zstd"
    ),
    "imagej.tif": lambda path: tiff(path, IMAGE, imagej=True, metadata={"axes": "ZYX"}),
    "pillow.tif": by_pillow,
    "libtiff.tif": partial(by_pillow, compression="tiff_lzw"),
    "own.tif": lambda path: write_volume(path, IMAGE),
    "own.h5": lambda path: write_volume(path, IMAGE),
    "blosc.h5": lambda path: hdf5(path, NOISE, **hdf5plugin.Blosc()),
    "a.mrc": lambda path: mrcfile.write(path, IMAGE),
    "a.mrc.gz": lambda path: mrcfile.write(path, IMAGE),
    "a.npy": lambda path: np.save(path, IMAGE),
    "a.npz": lambda path: np.savez_compressed(path, IMAGE),
    "a.nii": lambda path: nibabel.save(nibabel.Nifti1Image(IMAGE.T, np.eye(4)), path),
    "own.nii.gz": lambda path: write_volume(path, IMAGE),
    **{
        f"{encoding}.nrrd": lambda path, encoding=encoding: nrrd.write(
            str(path), IMAGE.T, {"encoding": encoding}
        )
        for encoding in ("raw", "gzip", "bzip2")
    },
}


@pytest.mark.parametrize("name", FILES)
def test_a_file_that_is_cut(name, tmp_path):
    FILES[name](path := tmp_path / name)

    def store(content):
        path.unlink()  # since an earlier version may still be open
        path.write_bytes(content)

    assert_cuts_are_noticed(path, path.read_bytes(), store)


def test_a_text_file_that_is_cut_in_its_last_number_gets_a_warning(tmp_path, caplog):
    nrrd.write(str(path := tmp_path / "a.nrrd"), IMAGE.T, {"encoding": "ascii"})
    assert np.array_equal(open_volume(path).read(), IMAGE)
    assert not caplog.text
    path.write_bytes(path.read_bytes()[:-2])
    open_volume(path)
    assert "may be cut" in caplog.text


@pytest.mark.parametrize("suffix", ["png", "jpg", "bmp", "tif"])
def test_a_section_that_is_cut(suffix, tmp_path):
    for z, section in enumerate(IMAGE):
        Image.fromarray(section).save(path := tmp_path / f"{z}.{suffix}")
    assert_cuts_are_noticed(tmp_path, path.read_bytes(), path.write_bytes)


@pytest.mark.parametrize("kind", ["zarr2-blosc", "zarr2-zstd", "zarr3-blosc", "zarr3-zstd"])
def test_a_chunk_cannot_unpack_to_far_more_than_its_shape(kind, tmp_path):
    STORES[kind](tmp_path)
    packed = numcodecs.get_codec({"id": kind.partition("-")[2]}).encode(np.zeros(2**25, np.uint8))
    last_chunk(tmp_path).write_bytes(packed)
    volume = open_volume(tmp_path)
    tracemalloc.start()
    with pytest.raises(UserError, match="Cannot read"):
        volume.read()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**22


@pytest.mark.parametrize("shard", [None, (32, 128, 256)])
@pytest.mark.parametrize("channels", [(), (2,)])
def test_a_missing_chunk_of_our_own_zarr_is_an_error(channels, shard, tmp_path):
    labels = np.zeros((*channels, 2, 130, 300), np.uint32)
    labels[..., :5, :5] = 7
    write_volume(path := tmp_path / "a.zarr", labels, shard=shard)
    name = f"{path}@channel=0" if channels else str(path)
    assert np.array_equal(open_volume(name).read(), labels[(0,) * len(channels)])
    files = [each for each in (path / "0").rglob("[0-9]") if each.is_file()]
    assert len(files) == (4 if shard else 6) * sum(channels or [1])
    for file in sorted(files)[: 4 if shard else 6]:
        shutil.move(file, tmp_path / "aside")
        with pytest.raises(UserError, match=rf"{file.relative_to(path)} is missing.*@gaps=blank"):
            open_volume(name).read()
        shutil.move(tmp_path / "aside", file)


def test_what_was_painted_blank_with_zarr_is_read_with_a_hint(tmp_path):
    write_volume(path := tmp_path / "a.zarr", np.ones((2, 128, 256), np.uint32))
    zarr.open_array(path / "0", mode="r+")[..., 128:] = 0
    assert open_volume(path).read(Box.of((2, 128, 128))).all()
    with pytest.raises(UserError, match="@gaps=blank"):
        open_volume(path).read()
    assert open_volume(f"{path}@gaps=blank").read().mean() == 0.5


def test_a_missing_shard_is_an_error_only_in_a_precomputed_volume_that_is_complete(tmp_path):
    precomputed(tmp_path, "raw", sharded="raw")
    last_chunk(tmp_path).unlink()
    lost = open_volume(tmp_path).read() == 0
    assert lost.mean() == 1 / 4
    info = json.loads((tmp_path / "info").read_text())
    (tmp_path / "info").write_text(json.dumps(info | {"neuropil_complete": True}))
    with pytest.raises(UserError, match=r"3\.shard is missing"):
        open_volume(tmp_path).read()
    assert np.array_equal(open_volume(f"{tmp_path}@gaps=blank").read(), IMAGE * ~lost)
