import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from neuropil.models.segmenter import Block
from neuropil.models.unet.module import AffinityUNet
from neuropil.networks.tiling import predict_tiled
from neuropil.volumes import Box


@given(st.tuples(*[st.integers(1, 30)] * 3), st.tuples(*[st.integers(1, 20)] * 3))
def test_tiles_leave_no_trace_on_a_filter_that_fits_the_margin(shape, tile):
    def blur(image):
        return ndimage.uniform_filter(image, 3, mode="constant")[None]

    image = np.random.default_rng(0).random(shape, np.float32)
    assert np.allclose(predict_tiled(blur, image, tile, (2, 2, 3)), blur(image), atol=1e-5)


@given(st.tuples(*[st.integers(1, 40)] * 3))
def test_all_tiles_pool_on_one_grid(shape):
    def phase(image):
        assert not np.mod(image.shape, (1, 4, 8)).any()
        return (np.indices(image.shape)[2:] % 8).astype(np.float32)

    result = predict_tiled(phase, np.zeros(shape, np.float32), (9, 20, 20), (1, 3, 3), (1, 4, 8))
    assert np.allclose(result, np.indices(shape)[2:] % 8, atol=1e-5)


def test_tiles_are_halved_until_they_fit_in_memory(caplog):
    def blur(image):
        if image.size > limit:
            raise torch.OutOfMemoryError
        return ndimage.uniform_filter(image, 3, mode="constant")[None]

    image, limit = np.random.default_rng(0).random((12, 60, 60), np.float32), 5000
    result = predict_tiled(blur, image, (32, 320, 320), (2, 2, 2))
    assert np.allclose(result, ndimage.uniform_filter(image, 3, mode="constant"), atol=1e-5)
    assert "Going on in tiles of [12, 30, 60]" in caplog.text
    limit = 10
    with pytest.raises(torch.OutOfMemoryError):
        predict_tiled(blur, image, (32, 320, 320), (2, 2, 2))


def test_a_unet_takes_smaller_tiles_where_little_memory_is_free(monkeypatch):
    model, seen = AffinityUNet.create((30, 12, 12), widths=(2,)), []
    model.network.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0].numel()))
    block = Block(np.zeros((4, 200, 200), np.float32), Box.of((4, 200, 200)))
    for free in (10**10, 3 * 10**7):
        monkeypatch.setattr("neuropil.models.unet.module.free_memory", lambda _, free=free: free)
        with model.predicting():
            model.predict(block)
    assert seen[0] == block.image.size > max(seen[1:])
