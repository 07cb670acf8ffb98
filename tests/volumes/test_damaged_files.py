"""Files that are cut short, or whose headers cannot be true, are refused."""

import struct
import tracemalloc
import zipfile
import zlib

import mrcfile
import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image
from saving import hdf5, tiff

from neuropil.errors import UserError
from neuropil.volumes import open_volume

IMAGE = np.random.default_rng(0).integers(0, 256, (12, 20, 30), np.uint8)
FILES = [f"{kind}.tif" for kind in ("plain", "lzw", "imagej", "ome")]
FILES += [f"a.{suffix}" for suffix in ("h5", "mrc", "npy", "npz", "png", "jpg")]


def written(path):
    writers = {
        "plain.tif": lambda: tiff(path, IMAGE),
        "lzw.tif": lambda: tiff(path, IMAGE, compression="lzw", metadata=None),
        "imagej.tif": lambda: tiff(path, IMAGE, imagej=True, truncate=True),
        "ome.tif": lambda: tiff(path, IMAGE, ome=True, compression="zlib"),
        "a.h5": lambda: hdf5(path, IMAGE, chunks=True),
        "a.mrc": lambda: mrcfile.write(path, IMAGE),
        "a.npy": lambda: np.save(path, IMAGE),
        "a.npz": lambda: np.savez(path, IMAGE),
    }
    writers.get(path.name, lambda: Image.fromarray(np.vstack(IMAGE)).save(path))()
    return path.read_bytes()


@pytest.mark.parametrize("share", [0.2, 0.5, 0.93])
@pytest.mark.parametrize("name", FILES)
def test_a_file_that_is_cut_short_is_refused(name, share, tmp_path):
    content = written(path := tmp_path / name)
    path.write_bytes(content[: int(share * len(content))])
    with pytest.raises(UserError, match=name):
        open_volume(path).read()


def vast_png(path):
    header = b"IHDR" + struct.pack(">II", 90_000, 90_000) + (content := written(path))[24:29]
    path.write_bytes(content[:12] + header + struct.pack(">I", zlib.crc32(header)) + content[33:])


def vast_tiff(path):
    with tifffile.TiffFile(
        tiff(path, IMAGE[0], compression="lzw", metadata=None), mode="r+b"
    ) as file:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            file.pages[0].tags[tag].overwrite(60_000)


def vast_ome(path):
    text = tifffile.tiffcomment(tiff(path, IMAGE, ome=True, metadata={"axes": "ZYX"}))
    tifffile.tiffcomment(path, text.replace('SizeZ="12"', 'SizeZ="2000000000"').encode())


def entities(path):
    levels = "".join(f'<!ENTITY e{n} "{f"&e{n - 1};" * 10}">' for n in range(1, 10))
    text = f'<?xml version="1.0"?><!DOCTYPE OME [<!ENTITY e0 "a">{levels}]><OME>&e9;</OME>'
    tiff(path, IMAGE, description=text, metadata=None)


def vast_npz(path):
    with zipfile.ZipFile(path, "w") as archive, archive.open("a.npy", "w") as file:
        header = {"descr": "|u1", "fortran_order": False, "shape": (2000, 2000, 2000)}
        np.lib.format.write_array_header_1_0(file, header)


ABSURD = {
    "a.png": vast_png,
    "a.tif": vast_tiff,
    "ome.tif": vast_ome,
    "xml.tif": entities,
    "a.npz": vast_npz,
    "a.mrc": lambda path: path.write_bytes(struct.pack("<3i", *[10**5] * 3) + written(path)[12:]),
    "a.h5": lambda path: hdf5(path, None, shape=(10**5,) * 3, dtype="u1", chunks=(9, 9, 9)),
    "a.zarr": lambda path: zarr.create_array(path, shape=(10**5,) * 3, dtype="u1"),
}


@pytest.mark.parametrize("name", ABSURD)
def test_an_absurd_header_is_refused_in_little_memory(name, tmp_path):
    ABSURD[name](tmp_path / name)
    tracemalloc.start()
    with pytest.raises(UserError, match=name):
        open_volume(tmp_path / name)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e7
