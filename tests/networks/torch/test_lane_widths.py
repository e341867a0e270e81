"""Both passes at both widths, on any machine, against PyTorch in float64."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from analog_gsa._support import _simd
from analog_gsa.crossbar import Crossbar
from analog_gsa.networks.lanes.builder import Builder, Weights

torch = pytest.importorskip("torch")
F = torch.nn.functional


class Twins:
    """Builds one network twice. A value is a pair: the kernels' and PyTorch's."""

    def __init__(self, shape, images, rng, with_offsets=False):
        self.with_offsets = with_offsets
        self.rng, self.builder, self.analog = rng, Builder(shape, channels_first=True), []
        self.biases = []
        self.images = rng.normal(size=(images, *shape)).astype(np.float32)
        self.input = self.builder.input, torch.tensor(self.images, dtype=torch.float64)

    def _weights(self, shape, analog):
        values = (self.rng.normal(size=shape) / np.sqrt(shape[0] * shape[1])).astype(np.float32)
        bias = self.rng.normal(size=shape[2]).astype(np.float32)
        leaf = torch.tensor(values, dtype=torch.float64, requires_grad=analog)
        start = sum(one.numel() for one in self.analog) if analog else None
        column = sum(map(len, self.biases)) if analog else None
        own_bias = torch.tensor(bias, dtype=torch.float64, requires_grad=analog)
        self.analog += [leaf] * analog
        self.biases += [own_bias] * analog
        if analog and self.with_offsets:  # the kernels then get this bias as offsets
            bias = None
        return Weights(values, bias, start, column), leaf, own_bias

    def conv(self, x, outputs, side=3, stride=1, padding=1, analog=True, again=False):
        if not again:
            self.last = self._weights((side**2, x[1].shape[1], outputs), analog)
        weights, leaf, bias = self.last
        kernel = leaf.reshape(side, side, -1, outputs).permute(3, 2, 0, 1)
        ours = self.builder.convolution(x[0], weights, (side,) * 2, (stride,) * 2, (padding,) * 4)
        return ours, F.conv2d(x[1], kernel, bias, stride, padding)

    def dense(self, x, outputs):
        weights, leaf, bias = self._weights((1, x[1][0].numel(), outputs), True)
        ours = self.builder.dense(self.builder.flatten(x[0]), weights)
        return ours, x[1].flatten(1) @ leaf[0] + bias

    def relu(self, x):
        return self.builder.relu(x[0]), x[1].relu()

    def add(self, x, y):
        return self.builder.add(x[0], y[0]), x[1] + y[1]

    def pool(self, x, kind, side, stride):
        ours = self.builder.pool(x[0], kind, (side,) * 2, (stride,) * 2)
        return ours, (F.max_pool2d if kind == "max" else F.avg_pool2d)(x[1], side, stride)

    def finish(self, outputs, width):
        self.weights = np.concatenate([one.detach().numpy().ravel() for one in self.analog])
        self.offsets = torch.cat(self.biases).detach().numpy() if self.with_offsets else None
        self.expected = torch.cat([theirs.flatten(1) for _, theirs in outputs], 1)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(_simd, "native_width", lambda: width)
            kernels = self.builder.finish([ours for ours, _ in outputs], len(self.weights))
        assert kernels.width == width
        return kernels

    def check(self, outputs, width):
        kernels = self.finish(outputs, width)
        probes = self.rng.normal(size=(2, *self.expected.shape))
        rows = None if self.offsets is None else self.offsets[None]
        for _ in range(2):  # the second time, memory holds what the first left
            (plain,) = kernels(self.weights[None], self.images, rows)
            found, by_weight, by_offset = kernels.gradients(
                self.weights, self.images, lambda _: probes, self.offsets
            )
            assert_array_equal(found, plain)
            assert_allclose(found, self.expected.detach(), atol=2e-4)
            assert (by_offset is not None) == self.with_offsets
            for k, probe in enumerate(probes):
                self.check_gradient(by_weight[k], self.analog, probe)
                if self.with_offsets:
                    self.check_gradient(by_offset[k], self.biases, probe)

    def check_gradient(self, found, leaves, probe):
        parts = torch.autograd.grad(
            self.expected, leaves, torch.tensor(probe), retain_graph=True, materialize_grads=True
        )
        wanted = np.concatenate([part.numpy().ravel() for part in parts])
        assert_allclose(found, wanted, atol=5e-5 * abs(wanted).max())

    def check_signals(self, outputs, width):
        kernels, count = self.finish(outputs, width), len(self.images)
        probes = self.rng.normal(size=(2, *self.expected.shape))
        _, forward = kernels.signals(self.weights, self.images)
        found, layers = kernels.signals(self.weights, self.images, lambda _: probes)
        assert_array_equal(found, kernels(self.weights[None], self.images)[0])
        for start, layer in layers.items():
            assert_array_equal(forward[start].inputs, layer.inputs)
            assert forward[start].slopes.shape == (0, *layer.slopes.shape[1:])
            assert layer.inputs.swapaxes(1, 2).flags.c_contiguous  # as BLAS takes them
            assert layer.slopes.flags.c_contiguous
        for k, n in [(0, 0), (1, count // 2), (0, count - 1)]:
            parts = [
                (layer.inputs[n].T @ layer.slopes[k, n])[
                    Crossbar(0, "", leaf.detach().numpy()).cells()
                ]
                for layer, leaf in zip(layers.values(), self.analog, strict=True)
            ]
            alone = probes[k] * (np.arange(count) == n)[:, None]
            self.check_gradient(np.concatenate(parts), self.analog, alone)


def residual(net):
    x = net.relu(net.conv(net.input, 16))
    x = net.relu(net.add(net.conv(net.relu(net.conv(x, 16)), 16), x))
    shortcut = net.conv(x, 24, side=1, stride=2, padding=0)
    x = net.relu(net.add(net.conv(net.relu(net.conv(x, 24, stride=2)), 24), shortcut))
    return [net.dense(net.pool(net.conv(x, 40), "mean", 4, 4), 10)]


def odd_tiles(net):
    """Three tiles, and a number of inputs that fills no strip."""
    x = net.relu(net.conv(net.conv(net.input, 19), 16))
    return [net.conv(net.relu(net.add(net.conv(net.conv(x, 16), 16), x)), 3)]


def pooled(net):
    x = net.pool(net.relu(net.conv(net.input, 5, padding=0)), "max", 3, 2)
    return [net.dense(net.relu(net.dense(x, 9)), 3), x]


def tied(net):
    """Each layer runs twice."""
    x = net.add(net.conv(net.input, 16), net.conv(net.relu(net.input), 16, again=True))
    return [net.conv(net.relu(net.conv(x, 16)), 16, again=True)]


def partly_digital(net):
    x = net.relu(net.conv(net.input, 16, analog=False))
    y = net.conv(net.conv(x, 16), 16, analog=False)
    return [net.conv(net.add(y, y), 2, side=2, analog=False), net.conv(net.input, 2)]


@pytest.mark.parametrize("width", [8, 16])
@pytest.mark.parametrize("images", [7, 19, 37])
@pytest.mark.parametrize(
    ("build", "shape"),
    [
        (residual, (3, 8, 8)),
        (odd_tiles, (2, 4, 12)),
        (pooled, (1, 10, 9)),
        (tied, (2, 4, 8)),
        (partly_digital, (2, 4, 8)),
    ],
)
class TestAgainstPyTorch:
    @pytest.mark.parametrize("with_offsets", [False, True])
    def test_outputs_and_gradients(self, build, shape, images, width, with_offsets, rng):
        net = Twins(shape, images, rng, with_offsets)
        net.check(build(net), width)

    def test_signals(self, build, shape, images, width, rng):
        net = Twins(shape, images, rng)
        net.check_signals(build(net), width)


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.data())
def test_any_wiring_of_convolutions_keeps_what_it_still_needs(data):
    """Tensors share memory, so this looks for one that is overwritten, or has stale margins."""
    net = Twins((2, 4, data.draw(st.sampled_from([4, 8]))), 9, np.random.default_rng(0))
    values = [net.input]
    for _ in range(data.draw(st.integers(1, 7))):
        source, side = (
            data.draw(st.sampled_from(values[-3:])),
            data.draw(st.sampled_from([1, 3, 5])),
        )
        x = net.conv(source, data.draw(st.sampled_from([2, 16])), side, padding=side // 2)
        alike = [one for one in values if one[1].shape == x[1].shape]
        if alike and data.draw(st.booleans()):
            x = net.add(x, data.draw(st.sampled_from(alike)))
        values.append(x)
    read = values[-1:] + [one for one in values[1:-1] if data.draw(st.booleans())]
    net.check(read, data.draw(st.sampled_from([8, 16])))


@pytest.mark.parametrize("width", [8, 16])
@pytest.mark.parametrize("build", [residual, tied, partly_digital])
def test_realizations_that_share_their_first_layers_equal_single_ones(build, width, rng):
    net = Twins((3, 8, 8), 21, rng)
    kernels = net.finish(build(net), width)
    ends = np.cumsum([one.numel() for one in net.analog])
    weights = np.tile(net.weights, (2 * len(ends) + 3, 1))  # the last two are the first again
    for k, end in enumerate(ends):
        weights[1 + k, end - 1] += 1
        weights[1 + len(ends) + k, end:] *= 1.1
    single = np.concatenate([kernels(row[None], net.images) for row in weights])
    assert len(np.unique(single, axis=0)) > len(ends)
    assert_array_equal(kernels(weights, net.images), single)


@pytest.mark.parametrize("width", [8, 16])
@pytest.mark.parametrize("build", [residual, tied, partly_digital])
def test_realizations_that_differ_only_in_their_offsets_equal_single_ones(build, width, rng):
    net = Twins((3, 8, 8), 21, rng, with_offsets=True)
    kernels = net.finish(build(net), width)
    ends = np.cumsum([len(one) for one in net.biases])
    offsets = np.tile(net.offsets, (len(ends) + 2, 1))  # the last is the first again
    offsets[1 + np.arange(len(ends)), ends - 1] += 1
    weights = np.tile(net.weights, (len(offsets), 1))
    single = np.concatenate([kernels(weights[:1], net.images, row[None]) for row in offsets])
    assert len(np.unique(single, axis=0)) > len(ends)
    assert_array_equal(kernels(weights, net.images, offsets), single)
    weights[1:, 0] += 1  # now they share no layer
    single[1:] = [kernels(weights[1:2], net.images, row[None])[0] for row in offsets[1:]]
    assert_array_equal(kernels(weights, net.images, offsets), single)


def test_both_widths_give_the_same_outputs_to_the_bit():
    found = []
    for width in (8, 16):
        net = Twins((3, 8, 8), 21, np.random.default_rng(0))
        found.append(net.finish(residual(net), width)(net.weights[None], net.images))
    assert_array_equal(*found)


def test_an_overflow_leaves_nothing_behind_for_the_next_call(rng):
    net = Twins((3, 8, 8), 16, rng)
    kernels = net.finish(residual(net), 16)
    probes = np.ones((1, 7, 10))
    before = kernels.gradients(net.weights, net.images[:7], lambda _: probes)
    ruined, *_ = kernels.gradients(
        1e30 * net.weights, net.images, lambda raw: np.ones_like(raw)[None]
    )
    assert not np.isfinite(ruined).any()
    after = kernels.gradients(net.weights, net.images[:7], lambda _: probes)
    assert_array_equal(after[0], before[0])
    assert_array_equal(after[1], before[1])


@pytest.mark.parametrize(("features", "width"), [("+avx2,-avx512f", 8), ("+avx2,+avx512f", 16)])
def test_the_width_follows_the_processor(features, width, monkeypatch):
    monkeypatch.setattr(_simd.config, "CPU_FEATURES", features)
    assert _simd.native_width.__wrapped__() == width
