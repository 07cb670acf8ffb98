import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from neuropil.networks.tiling import predict_tiled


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
