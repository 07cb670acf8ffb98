"""Small volumes in each format, as the bytes of their files, for parsers.py to damage."""

import json
import struct

import nibabel
import numpy as np

VOXELS = bytes(range(24))
_N5_BLOCK = struct.pack(">HH3I", 0, 3, 4, 3, 2) + VOXELS


def _json(*documents):
    return [json.dumps(each).encode() for each in documents]


_ZARRAY = {"zarr_format": 2, "shape": [2, 3, 4], "chunks": [2, 3, 4], "dtype": "|u1", "order": "C"}
_ZARRAY |= {"compressor": None, "filters": None, "fill_value": 0, "dimension_separator": "."}
_ZARR3 = {
    "zarr_format": 3,
    "node_type": "array",
    "shape": [2, 3, 4],
    "data_type": "uint8",
    "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": [2, 3, 4]}},
    "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
    "fill_value": 0,
    "codecs": [{"name": "bytes"}],
    "dimension_names": ["z", "y", "x"],
}
_PYRAMID = {
    "axes": [{"name": axis, "type": "space", "unit": "nanometer"} for axis in "zyx"],
    "datasets": [
        {
            "path": "0",
            "coordinateTransformations": [
                {"type": "scale", "scale": [40, 4, 4]},
                {"type": "translation", "translation": [80, 8, 8]},
            ],
        }
    ],
}
_ATTRIBUTES = [
    {"resolution": [40, 4, 4], "offset": [80, 8, 8], "units": ["nm"] * 3, "axes": "zyx"},
    {"neuropil_format": 1, "start": [1, 2, 3], "image_shape": [9, 9, 9], "voxel_offset": [1, 2, 3]},
    {"transform": {"axes": ["z", "y", "x"], "scale": [40, 4, 4], "translate": [0, 4, 4]}},
    {"pixelWidth": 4, "pixelHeight": 4, "pixelDepth": 40, "xOrigin": 2, "pixelUnit": "nm"},
    {"dimension_units": ["40 nm", "4 nm", "4 nm"]},
]
_N5 = {"dimensions": [4, 3, 2], "blockSize": [4, 3, 2], "dataType": "uint8"}
_N5 |= {"compression": {"type": "raw"}, "downsamplingFactors": [2, 2, 1]}
_N5 |= {"pixelResolution": {"unit": "nm", "dimensions": [4, 4, 40]}}
_SCALE = {"key": "s", "size": [4, 3, 2], "chunk_sizes": [[4, 3, 2]], "encoding": "raw"}
_SCALE |= {"resolution": [4, 4, 40], "voxel_offset": [0, 0, 0]}
_LAYER = {"name": "em", "dataFormat": "zarr"}
_LAYER |= {"boundingBox": {"topLeft": [0, 1, 0], "width": 2, "height": 2, "depth": 4}}
_LAYER |= {"mags": [{"mag": [1, 1, 1], "axisOrder": {"x": 0, "y": 1, "z": 2}}]}
_BIGDATAVIEWER = (
    b'<SpimData><SequenceDescription><ImageLoader format="bdv.n5"><n5>a.n5</n5></ImageLoader>'
    b"<ViewSetup><id>0</id><voxelSize><unit>nm</unit><size>4 4 40</size></voxelSize></ViewSetup>"
    b'</SequenceDescription><ViewRegistration timepoint="0" setup="0"><ViewTransform><affine>'
    b"4 0 0 8 0 4 0 8 0 0 40 80</affine></ViewTransform></ViewRegistration></SpimData>"
)
_NRRD = b"NRRD0004\ntype: uchar\ndimension: 3\nsizes: 4 3 2\nencoding: raw\n%b\n\n" + VOXELS
_NRRD_FIELDS = [
    b"space: LPS\nspace directions: (4,0,0) (0,4,0) (0,0,40)\nspace origin: (8,8,80)\n"
    b'space units: "nm" "nm" "nm"\nkinds: domain domain domain',
    b'spacings: 4 4 40\naxis mins: 8 8 80\nunits: "nm" "nm" "nm"\nlabels: "x" "y" "z"\n'
    b"line skip: 0\nbyte skip: -1",
    b'spacings: 1 1 1\nneuropil:={"neuropil_format": 1, "start": [0, 0, 0], "shape": [2, 3, 4]}',
]


def _nifti(kind, form):
    image = kind(np.frombuffer(VOXELS, np.uint8).reshape(2, 3, 4).T, None)
    getattr(image, form)(np.diag([4, 4, 40, 1]), 1)
    return image.to_bytes()


def _zarr(folder):
    return {f"{folder}/.zarray": _json(_ZARRAY)[0], f"{folder}/0.0.0": VOXELS}


VOLUMES = {
    "zarr2": ("a", "a/.zarray", _json(_ZARRAY), {"a/0.0.0": VOXELS}),
    "zarr3": ("a", "a/zarr.json", _json(_ZARR3), {"a/c/0/0/0": VOXELS}),
    "attributes": ("a", "a/.zattrs", _json(*_ATTRIBUTES), _zarr("a")),
    "ome-zarr": (
        "a",
        "a/.zattrs",
        _json({"multiscales": [_PYRAMID]}),
        {"a/.zgroup": b'{"zarr_format": 2}', **_zarr("a/0")},
    ),
    "n5": ("a.n5", "a.n5/attributes.json", _json(_N5), {"a.n5/0/0/0": _N5_BLOCK}),
    "precomputed": (
        "a",
        "a/info",
        _json({"data_type": "uint8", "num_channels": 1, "scales": [_SCALE]}),
        {"a/s/0-4_0-3_0-2": VOXELS},
    ),
    "webknossos": (
        "a/em",
        "a/datasource-properties.json",
        _json({"scale": {"factor": [4, 4, 40], "unit": "nm"}, "dataLayers": [_LAYER]}),
        _zarr("a/em/1"),
    ),
    "bigdataviewer": (
        "a.xml",
        "a.xml",
        [_BIGDATAVIEWER],
        {
            "a.n5/setup0/timepoint0/s0/attributes.json": _json(_N5)[0],
            "a.n5/setup0/timepoint0/s0/0/0/0": _N5_BLOCK,
        },
    ),
    "nrrd": ("a.nrrd", "a.nrrd", [_NRRD % fields for fields in _NRRD_FIELDS], {}),
    "nifti": (
        "a.nii",
        "a.nii",
        [_nifti(nibabel.Nifti1Image, "set_sform"), _nifti(nibabel.Nifti2Image, "set_qform")],
        {},
    ),
}
"""The name to open, the file with the metadata, its samples, and the other files."""

TIFF_DESCRIPTIONS = [
    b"ImageJ=1.54\nimages=2\nslices=2\nunit=nm\nspacing=40\nxorigin=2\n",
    b'{"shape": [2, 3, 4], "axes": "ZYX", "resolution": [40, 4, 4], "offset": [0, 4, 4]}',
    b'<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"><Image>'
    b'<Pixels DimensionOrder="XYZCT" Type="uint8" SizeX="4" SizeY="3" SizeZ="2" SizeC="1" '
    b'SizeT="1" PhysicalSizeX="0.004" PhysicalSizeY="0.004" PhysicalSizeZ="0.04"><TiffData/>'
    b'<Plane PositionX="8" PositionXUnit="nm"/></Pixels></Image></OME>',
]
