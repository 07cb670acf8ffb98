"""The parsers that neuropil wrote itself, each with valid samples to damage.

Whatever bytes a parser gets, it must give a sound result or raise a UserError.
test_parsers.py checks that briefly, and benchmarks/fuzz.py at length.
"""

import contextlib
import io
import json
import re
import struct
import warnings
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import google_crc32c
import numpy as np
import tifffile
import torch
from metadata_samples import TIFF_DESCRIPTIONS, VOLUMES

from neuropil.annotations.points import read_points
from neuropil.annotations.skeletons import read_skeletons
from neuropil.annotations.synapses import read_terminals
from neuropil.artifacts.building import build_model
from neuropil.artifacts.checkpoints import load_model, save_model
from neuropil.artifacts.headers import stored_settings
from neuropil.datamodules.preprocessing import Preprocessing
from neuropil.errors import UserError
from neuropil.models.ffn.google.request import read_request
from neuropil.models.ffn.google.weights import read_network
from neuropil.volumes import Box, VoxelSize, open_volume
from neuropil.volumes.placing import place_attributes, place_of

SIZE, BOX = VoxelSize(40, 8, 8), Box.of((50, 500, 500))

WORDS = [
    *b'0 -1 nan inf 1e999 1e308 1e-320 99999999999999999999 1,200 null true [] {} "" \''.split(),
    *[b"\0", b"\n", b"\r", b"\xff" * 9 + b"\x01", b"\xff\xff\xff\x7f", "µ²٣".encode()],
]
"""What parsers tend to stumble over."""

_NAMES_FILES = re.compile(rb"multiscales|scales|dataLayers|SpimData|data ?file")
_LEAVES_FOLDER = re.compile(rb'\.\.|["> ]/[^>]|\\')
_WORD = re.compile(rb'[\w.-]+|"[^"]*"|\[[^\[\]]*\]')


def damaged(data, rng):
    """With one to three changes: of a number or word, of any bytes, or a stretch repeated."""
    for _ in range(rng.choice([1, 1, 2, 3])):
        start, other = (rng.randint(0, len(data)) for _ in range(2))
        stop = start + rng.choice([0, 1, 5])
        new = rng.choice([b"", rng.randbytes(1), rng.choice(WORDS), data[other : other + 12]])
        if (kind := rng.random()) < 0.6 and (words := list(_WORD.finditer(data))):
            start, stop = rng.choice(words).span()
            new = rng.choice([*WORDS, *(word[0] for word in words[:30])])
        elif kind > 0.97:
            new = data[start : stop + 1] * 500
        data = data[:start] + new + data[stop:]
    return data


@dataclass(frozen=True)
class Parser:
    read: Callable[[bytes, Path], None]
    """Saves the bytes in a folder, reads them as a command would, and checks the result."""
    samples: list[bytes]

    def accepts(self, data: bytes, folder: Path) -> bool:
        """Anything but a result or a UserError is raised, and so is NumPy's word of an overflow."""
        with warnings.catch_warnings(action="error", category=RuntimeWarning):
            try:
                self.read(data, folder)
            except UserError:
                return False
        return True


def _saved(path, data):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data)
    return path


def _points(data, folder):
    points = read_points(_saved(folder / "a.csv", data), SIZE, BOX)
    assert points.shape == (max(len(points), 1), 3)


def _synapses(data, folder):
    terminals = read_terminals(_saved(folder / "a.csv", data), BOX, SIZE)
    assert len(terminals)
    assert all(voxel in BOX for voxel in terminals)


def _skeletons(data, folder):
    name = "a.nml" if data.startswith(b"<") else "a.swc"
    skeletons = read_skeletons(_saved(folder / name, data), SIZE, box=BOX)
    assert np.isfinite(skeletons.lengths).all()
    assert all(voxel in BOX for voxel in skeletons.voxels)


def _request(data, folder):
    assert read_request(_saved(folder / "a.pbtxt", data))


def _header(target, architecture, settings, **more):
    sections = {"architecture": architecture, "recipe": {"batch_size": 1}, "settings": settings}
    scale = {"voxel_size": [*SIZE], "downscale": 2, "resampling": [1, 1, 1], "mean": 9, "std": 3}
    model = {"_target_": f"neuropil.models.{target}", **sections, **more}
    return {"format": 2, "model": model, "preprocessing": scale}


_TREES = {"trees": 1, "depth": 1}
_EDGES = _header("hypergraph.edges.BoostedEdges", _TREES | {"scales": [1.0]}, {"tile": [1, 8, 8]})
_NETWORK = {"_target_": "neuropil.networks.convolution.Conv3d", "kernel_size": 1, "padding": 0}
_HEADERS = [
    _header("ffn.module.FFN", {"depth": 1, "width": 2, "fov": [3, 9, 9]}, {"seeds": "a.csv"}),
    _header("merging.module.LearnedMerging", _TREES, {"threshold": 0.5}, earlier=_EDGES["model"]),
    _header(
        "unet.module.AffinityUNet",
        {"network": _NETWORK, "multiple": [1, 1, 1], "long_offsets": [[0, -3, 0]]},
        {"thresholds": {"mean": 0.5}, "zlateski": {"dust": 10}},
    ),
]


@cache
def _weights():
    models = (build_model(each["model"], Preprocessing(SIZE)) for each in _HEADERS)
    return {type(model).__name__: model.state_dict() for model in models}


def _model(path):
    stored_settings(path)
    model = load_model(path)
    assert not isinstance(getattr(model.settings, "seeds", None), str)
    assert all(
        type(each).__module__.startswith(("neuropil.", "torch.")) for each in model.modules()
    )
    save_model(model, path, {})


def _model_header(data, folder):
    """The header of a neuropil checkpoint as JSON, in which a change is seldom one of syntax."""
    try:
        header = json.loads(data)
    except (ValueError, RecursionError) as error:
        raise UserError("no JSON") from error
    weights = next((v for k, v in _weights().items() if k.encode() in data), {})
    with contextlib.suppress(RecursionError):
        torch.save({"neuropil": header, "state_dict": weights}, _saved(folder / "a.ckpt", b""))
    _model(folder / "a.ckpt")


def _records():
    weights = {f"forest.{name}": torch.ones(1, 2) for name in ("splits", "levels", "leaves")}
    checkpoint = {"neuropil": _EDGES, "state_dict": weights | {"forest.bias": torch.zeros(1)}}
    torch.save(checkpoint | {"callbacks": [{1}, b"1", torch.Size([1])]}, file := io.BytesIO())
    with zipfile.ZipFile(file) as archive:
        return file.getvalue(), {name: archive.read(name) for name in archive.namelist()}


_ARCHIVE, _RECORDS = _records()


def _model_file(data, folder):
    """A whole neuropil checkpoint, or else its pickle, which then gets a right checksum."""
    path = _saved(folder / "a.ckpt", data)
    if not data.startswith(b"PK"):
        with zipfile.ZipFile(path, "w") as archive:
            for name, record in (_RECORDS | {"archive/data.pkl": data}).items():
                archive.writestr(name, record)
    _model(path)


def _varint(value):
    return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + _varint(value >> 7)


def _checksum(data):
    crc = google_crc32c.value(data)
    return struct.pack("<I", ((crc >> 15 | crc << 17) + 0xA282EAD8) % 2**32)


def _entry(key, value):
    return b"\0" + _varint(len(key)) + _varint(len(value)) + key + value


def _index(block):
    """A LevelDB table around one block. Its checksums are right, or no damage would get past."""
    top = _entry(b"~", b"\0" + _varint(len(block))) + struct.pack("<II", 0, 1)
    footer = b"\0\0" + _varint(len(block) + 5) + _varint(len(top))
    blocks = (each + b"\0" + _checksum(each + b"\0") for each in (block, top))
    return b"".join(blocks) + footer.ljust(40, b"\0") + bytes.fromhex("57fb808b247547db")


def _variables():
    """The block of an FFN of depth 1 and width 1, whose weights are all 0."""
    block = _entry(b"", b"\x08\x01")
    for layer, kernel in {"0_a": (3, 3, 3, 2), "0_b": (3, 3, 3, 1), "_lom": (1, 1, 1, 1)}.items():
        for kind, shape in {"biases": (1,), "weights": (*kernel, 1)}.items():
            size, axes = 4 * int(np.prod(shape)), b"".join(b"\x12\x02\x08%c" % n for n in shape)
            entry = b"\x08\x01\x12%c%b\x20\x04\x28%b" % (len(axes), axes, _varint(size))
            name = f"seed_update/conv{layer}/{kind}".encode()
            block += _entry(name, entry + b"\x35" + _checksum(bytes(size)))
    return block + struct.pack("<II", 0, 1)


def _checkpoint(data, folder):
    _saved(folder / "a.data-00000-of-00001", bytes(1024))
    _saved(folder / "a.index", data if data.endswith(b"\x47\xdb") else _index(data))
    assert read_network(str(folder / "a")).head.out_channels == 1


def _check_volume(name):
    with np.errstate(all="ignore"):  # or an overflow would pass for a refusal
        volume = open_volume(name)
    corner = volume.box & Box.of((2, 3, 4))
    assert volume.read(corner).shape == corner.shape
    assert volume.voxel_size is None or volume.voxel_size.is_valid
    json.dumps(place_attributes(volume.crop(corner), volume.voxel_size), allow_nan=False)
    assert place_of(volume.crop(corner), volume) == corner


def _metadata(name, file, others, data, folder):
    if _NAMES_FILES.search(data) and _LEAVES_FOLDER.search(data):
        raise UserError("Metadata may name other files, and none outside the folder is ours.")
    for other, content in others.items():
        if not (folder / other).exists():
            _saved(folder / other, content)
    _saved(folder / file, data)
    _check_volume(folder / name)


def _tiff(data, folder):
    if b"FileName" in data:
        raise UserError("OME's metadata may name other files, and none of them is ours.")
    path, voxels = _saved(folder / "a.tif", b""), np.zeros((2, 3, 4), np.uint8)
    tifffile.imwrite(path, voxels, photometric="minisblack", metadata=None, description=data)
    _check_volume(path)


def _hints(data, folder):
    if not (folder / "a.npy").exists():
        np.save(_saved(folder / "a.npy", b""), np.arange(48).reshape(2, 2, 3, 4) % 2)
    if b".." in data:
        raise UserError("This may name a file outside the folder.")
    _check_volume(f"{folder}/a.npy{data.decode(errors='surrogateescape')}")


PARSERS = {
    "points": Parser(
        _points,
        [
            b"2,30,41\n3,33,50\n",
            b"# units: 2 nm\n# seeds (x, y, z)\n4.1e+01 30 2  # soma\n",
            b'sep=;\r\nSeeds;;\r\nX (um);Y [nm];z_px;note\r\n1,5;1.200,5;3;"a;b"\r\n',
            b" ,Label,X,Y,Slice\n1,a,41.5,30.2,3\n2,Mean,41,30,3\n",
            b"index,axis-0,axis-1,axis-2,axis-3\n0,0,2,30,41\n",
            b",0,1,2\n0,2,30,41\n1,3,33,50\n",
            b"x\ty\tz\tunit\nnm\tnm\tnm\t\n1\t2\t3\tnm\n",
        ],
    ),
    "synapses": Parser(
        _synapses,
        [
            b"0 2 30 41 3 33 50\n1 2 30 41 3 33 50\n",
            b"# pre_x (nm),preY (nm),z_pre (nm),post_x (um),post_y (um),post_z (um)\n8,8,8,1,1,1\n",
            b",pre,,,post,,\n,X,Y,Slice,X,Y,Slice\n0,41,30,3,50,33,4\n",
            b"x y z x y z\na 1 2 3 4 5 6\n",
        ],
    ),
    "skeletons": Parser(
        _skeletons,
        [
            b'<?xml version="1.0" encoding="UTF-8"?><things><parameters><createdin/>'
            b'<scale x="4" y="4" z="40" unit="nm"/></parameters><thing>'
            b'<node id="1" x="1" y="2" z="3"/><node id="2" x="4" y="5" z="6"/>'
            b'<edge source="1" target="2"/></thing></things>',
            b"# units: 8.0 nm\n1 0 1 2 3 1 -1\n2 0 4 5 6 1 1\n3 0 7 8 9 1 2\n",
            b"n;type;x;y;z;r;parent\r\n1;0;1,5;2;1;1;-1\r\n2;0;0,5;1;1;1;1\r\n",
        ],
    ),
    "request": Parser(
        _request,
        [
            b'image_mean: 128 # grey\nseed_policy: "PolicyPeaks" masks < a: [1, 2] >\n'
            b'model_args: "{\\"fov_size\\": [33, 33, 17], " \'"deltas": [8, 8, 4]}\'\n'
            b"inference_options { min_boundary_dist { x: 1 } disco_seed_threshold: 0.5 }"
        ],
    ),
    "checkpoint": Parser(_checkpoint, [_variables(), _index(_variables())]),
    "model_header": Parser(_model_header, [json.dumps(each).encode() for each in _HEADERS]),
    "model_file": Parser(_model_file, [_RECORDS["archive/data.pkl"], _ARCHIVE]),
    "hints": Parser(
        _hints,
        [
            b"@axes=cxyz@channel=1@invert=true@offset=[1,-2,3]@gaps=blank",
            b"@channel=0@transpose=zxy@flip=zy@shift=0,-1,1@objects=nonzero@unlabelled=255",
        ],
    ),
    "tiff": Parser(_tiff, TIFF_DESCRIPTIONS),
}
PARSERS |= {
    kind: Parser(partial(_metadata, name, file, others), samples)
    for kind, (name, file, samples, others) in VOLUMES.items()
}
