import json

import numpy as np
import onnxruntime
import pytest
from rig import REPOSITORY, refusal, run

from neuropil.artifacts.building import build_model
from neuropil.artifacts.checkpoints import load_model, save_model
from neuropil.conf.composing import read_group
from neuropil.datamodules.preprocessing import Preprocessing
from neuropil.models.boundary.layers import DESIGNS, STREAM, Convolution, MaxFilter
from neuropil.models.segmenter import Block
from neuropil.volumes import Box, VoxelSize

pytestmark = pytest.mark.slow


@pytest.fixture(params=["unet", "recursive"])
def checkpoint(request, tmp_path, monkeypatch):
    """The recursive net keeps one layer of each kind, as tracing all takes a minute."""
    if request.param == "unet":
        return "snemi3d-fast"
    monkeypatch.setitem(DESIGNS, "vd2d", {"conv1a": STREAM["conv1a"]})
    monkeypatch.setitem(
        DESIGNS,
        "vd2d3d",
        STREAM | {"max": MaxFilter((2, 2, 2)), "conv": Convolution((2, 3, 3), 4, "relu")},
    )
    config = read_group("model", "vd2d3d")
    config["settings"]["smoothing"] = 1
    save_model(build_model(config, Preprocessing(VoxelSize(30, 6, 6), 2)), tmp_path / "a.ckpt", {})
    return tmp_path / "a.ckpt"


def test_onnx_gives_what_pytorch_does_at_any_size(checkpoint, tmp_path):
    run(f"export checkpoint={checkpoint}", output=(path := tmp_path / "a.onnx"))
    assert str(REPOSITORY).encode() not in path.read_bytes()
    onnxruntime.disable_telemetry_events()
    session, model = onnxruntime.InferenceSession(path), load_model(checkpoint)
    facts = {k: json.loads(v) for k, v in session.get_modelmeta().custom_metadata_map.items()}
    assert facts["downscale"] == 2
    model.precision = 32
    for size in [(1, 8, 16), (2, 24, 8)]:
        core = Box.of(size, facts["margin"])
        image = np.random.default_rng(0).standard_normal(core.grow(facts["margin"]).shape, "f4")
        block = Block(image, core)
        with model.predicting():
            expected = (
                model.predict(block).values if "offsets" in facts else model.boundaries(block)
            )
        (found,) = session.run(None, {"image": image[None, None]})
        assert np.abs(np.diff(expected)).max() > 1e-3
        assert np.allclose(found[0], expected, atol=1e-4)


def test_a_model_without_a_dense_net_is_refused(tmp_path):
    assert "Give a U-Net" in refusal("export checkpoint=fibsem-ffn", output=tmp_path / "a.onnx")
