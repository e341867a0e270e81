import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose

from analog_gsa.networks.lanes.builder import Builder, Unsupported, Weights


@pytest.mark.parametrize("channels_first", [False, True])
def test_a_built_network_equals_numpy_in_either_order_of_axes(channels_first, rng):
    def ordered(x):
        return x.transpose(0, 3, 1, 2) if channels_first else x

    x, bias = rng.normal(size=(11, 5, 6, 3)), rng.normal(size=3)
    kernel, matrix = rng.normal(size=(6, 3, 3)), rng.normal(size=(1, 18, 4))
    builder = Builder(ordered(x).shape[1:], channels_first)
    y = builder.convolution(builder.input, Weights(kernel, bias, 0), (3, 2), padding=(2, 0, 0, 1))
    y = builder.pool(builder.relu(builder.add(y, builder.input)), "max", (2, 2), (2, 2))
    kernels = builder.finish([builder.dense(builder.flatten(y), Weights(matrix)), y], kernel.size)

    windows = sliding_window_view(np.pad(x, [(0, 0), (2, 0), (0, 1), (0, 0)]), (3, 2), (1, 2))
    z = np.einsum("nrcihw,hwio->nrco", windows, 2 * kernel.reshape(3, 2, 3, 3)) + bias
    z = np.maximum(z + x, 0)[:, :4].reshape(11, 2, 2, 3, 2, 3).max(axis=(2, 4))
    flat = ordered(z).reshape(11, -1)
    (found,) = kernels(2 * kernel.reshape(1, -1), ordered(x))
    assert_allclose(found, np.hstack([flat @ matrix[0], flat]), atol=1e-4)


@pytest.mark.parametrize(
    "call",
    [
        lambda b: b.convolution(b.input, Weights(np.ones((9, 1, 4))), (3, 3)),
        lambda b: b.dense(b.flatten(b.input), Weights(np.ones((1, 31, 4)))),
        lambda b: b.pool(b.input, "max", (5, 5)),
        lambda b: b.add(b.input, b.flatten(b.input)),
        lambda b: b.relu(b.pad(b.input, (1, 1, 1, 1))),
    ],
)
def test_shapes_that_do_not_fit_never_reach_the_kernels(call):
    with pytest.raises(Unsupported):
        call(Builder((4, 4, 2)))
