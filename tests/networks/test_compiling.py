"""Through dynamo and AOT autograd. Inductor would add only its generated code, and a minute."""

import numpy as np
import pytest
import torch
from rig import refusal

from neuropil.errors import UserError
from neuropil.models.segmenter import Block
from neuropil.models.unet.module import AffinityUNet
from neuropil.networks.compiling import compile_networks, explaining_failed_compiling
from neuropil.volumes import Box

pytestmark = pytest.mark.slow


@pytest.mark.slow
def test_a_compiled_unet_learns_and_predicts_as_a_plain_one():
    def results(backend):
        torch.manual_seed(0)
        model = AffinityUNet.create((30, 12, 12), widths=(2,))
        compile_networks(model, backend)
        model(image := torch.randn(1, 1, 2, 8, 8)).square().mean().backward()
        with model.predicting():
            values = model.predict(Block(image[0, 0].numpy(), Box.of((2, 8, 8)))).values
        return list(model.state_dict()), model.network.head.weight.grad.numpy(), values

    torch.compiler.reset()
    graphs = torch._dynamo.utils.counters["stats"]["unique_graphs"]
    plain, compiled = results(False), results("aot_eager")
    assert torch._dynamo.utils.counters["stats"]["unique_graphs"] == graphs + 2  # with no break
    assert plain[0] == compiled[0]
    for expected, found in zip(plain[1:], compiled[1:], strict=True):
        assert np.allclose(expected, found, atol=1e-2)


def test_a_compiler_that_fails_is_explained():
    def broken(*_):
        raise OSError("no C++ compiler")

    with pytest.raises(UserError, match=r"(?s)C\+\+.*Leave out"), explaining_failed_compiling():
        torch.compile(lambda x: x + 1, backend=broken)(torch.ones(1))


def test_a_mistyped_backend_is_refused(tissue_file, tmp_path):
    line = f"infer checkpoint=snemi3d-fast input={tissue_file}:raw compile=inducter"
    assert "Did you mean inductor?" in refusal(line, output=tmp_path / "a.h5")
