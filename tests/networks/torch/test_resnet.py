"""Convolutional networks on the lane kernels, and ResNet-14 against the Keras path."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from analog_gsa.data.examples import Examples

torch = pytest.importorskip("torch")
nn, F = torch.nn, torch.nn.functional

MODELS = Path(__file__).parents[3] / "benchmarks" / "torch_models.py"


def test_resnet14_has_the_cells_and_gradients_of_the_keras_path(case, trained, rng):
    from analog_gsa.networks.keras.models import build_resnet14
    from analog_gsa.networks.keras.network import KerasNetwork

    model = trained(runpy.run_path(str(MODELS))["resnet14"]())
    x = rng.normal(size=(3, 3, 32, 32)).astype(np.float32)
    made, last = case(model, x), Examples(np.ascontiguousarray(x.transpose(0, 2, 3, 1)))
    state = {key: value.numpy() for key, value in model.state_dict().items()}
    keras = KerasNetwork(build_resnet14(state), "resnet14", last)
    assert made.network.engine == "kernels"
    for ours, theirs in zip(made.network.layers, keras.layers, strict=True):
        assert (ours.number, ours.name, ours.shape) == (theirs.number, theirs.name, theirs.shape)
        assert_array_equal(ours.weights, theirs.weights)
    assert_allclose(made.ours(), made.theirs(), atol=1e-4 * np.abs(made.theirs()).max())
    probe = rng.normal(size=(1, 3, 10)).astype(np.float32)
    ours = made.network.gradients(made.weights, made.images, lambda _: probe).by_weight
    theirs = keras.gradients(made.weights, last, lambda _: probe).by_weight
    assert np.linalg.norm(ours - theirs) < 1e-3 * np.linalg.norm(theirs)


def overwritten_through_a_view(s, x):
    y = s.conv(x)
    flat = y.flatten(1)
    y.relu_()
    return flat


def residual(s, x):
    y = s.conv(x)
    y += s.same(y).relu()
    return s.small(y.mean((2, 3))).softmax(1)


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@pytest.mark.parametrize(
    "forward, engine",
    [
        (lambda s, x: s.fc(F.max_pool2d(s.conv(x), 2).view(len(x), -1)), "kernels"),
        (lambda s, x: F.avg_pool2d(s.norm(s.conv(F.pad(x, (1, 0, 0, 2)))), (3, 2), 1), "kernels"),
        (lambda s, x: F.adaptive_max_pool2d(F.relu(s.conv(x), inplace=True), 1), "kernels"),
        (residual, "kernels"),
        (lambda s, x: F.max_pool2d(s.conv(x), 3, 2, 1), "torch"),
        (lambda s, x: F.avg_pool2d(s.conv(x), 3, ceil_mode=True), "torch"),
        (lambda s, x: torch.add(y := s.conv(x), y, alpha=2), "torch"),
        (lambda s, x: s.conv(x).mean((1, 2)), "torch"),
        (lambda s, x: s.conv(F.pad(x, (1, 1, 1, 1), value=1.0)), "torch"),
        (overwritten_through_a_view, "torch"),
    ],
)
def test_the_kernels_stand_in_only_where_they_agree(case, net, trained, rng, forward, engine):
    layers = {
        "conv": nn.Conv2d(2, 5, (3, 2), (1, 2), (0, 1)),
        "same": nn.Conv2d(5, 5, (2, 3), padding="same"),
        "norm": nn.BatchNorm2d(5),
        "fc": nn.Linear(30, 3),
        "small": nn.Linear(5, 3),
    }
    model, x = trained(net(forward, **layers)), rng.normal(size=(9, 2, 8, 7)).astype(np.float32)
    fast, plain = (
        case(model, x, digital=["small"]),
        case(model, x, digital=["small"], kernels=False),
    )
    assert (fast.network.engine, plain.network.engine) == (engine, "torch")
    assert_allclose(fast.ours(fast.noisy()), plain.ours(fast.noisy()), atol=1e-5)
    fast.check_signals()
    offsets = rng.normal(size=(1, sum(layer.shape[1] for layer in fast.network.layers)))
    found = [
        made.network.gradients(made.weights, made.images, lambda _: fast.probes(), offsets[0])
        for made in (fast, plain)
    ]
    (shifted,) = fast.network.outputs(fast.weights[None], fast.images, offsets)
    assert_allclose(shifted.joined, found[1].outputs.joined, atol=1e-5)
    assert_allclose(found[0].by_offset, found[1].by_offset, atol=1e-4)
