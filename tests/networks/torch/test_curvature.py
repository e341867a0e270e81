import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from analog_gsa.crossbar import column_spans, spans
from analog_gsa.networks.curvature import curvature, fisher
from analog_gsa.networks.curvature.curvature import (
    MEAN_WEIGHT,
    Curvature,
    layer_groups,
    shared_values,
)
from analog_gsa.networks.metrics import standard as metrics
from analog_gsa.networks.signals import NoSignals
from analog_gsa.programming.readback.columns import column_blocks

torch = pytest.importorskip("torch")
nn = torch.nn


@pytest.fixture
def mixed(case, net, rng):
    """Has a layer of each layout, and one output, whose random sign drops out of every square."""

    def forward(self, x):
        steps = self.conv(x).tanh().flatten(2).mT
        return self.last(self.gru(steps)[1][0])

    layers = {"conv": nn.Conv2d(4, 6, 2, groups=2), "gru": nn.GRU(6, 9, batch_first=True)}
    return case(net(forward, **layers, last=nn.Linear(9, 1)), rng.normal(1, 1, (11, 4, 3, 3)))


def mean_output(made):
    metric = metrics.MeanOutput("metric", None, None)
    metric.check(made.network.outputs(made.weights[None], made.images)[0], None)
    return metric


def by_example(made, with_offsets=True):
    """Each example's gradients by weight and by offset, from passes of their own."""
    columns = sum(layer.shape[1] for layer in made.network.layers)
    offsets = np.zeros(columns, "f4") if with_offsets else None
    found = [
        made.network.gradients(made.weights, example, lambda _: np.ones((1, 1, 1)), offsets)
        for example in made.images.pieces(1)
    ]
    by_offset = np.array([f.by_offset[0] for f in found]) if with_offsets else None
    return np.array([f.by_weight[0] for f in found]), by_offset


def random_gains(layers, rng):
    return [tuple(rng.uniform(0.5, 2, side) for side in layer.shape) for layer in layers]


def close(found, expected):
    assert_allclose(found, expected, rtol=1e-3, atol=1e-5 * np.abs(expected).max())


@pytest.mark.parametrize("centred", [False, True])
def test_diagonals_are_the_examples_mean_squared_gradients(mixed, rng, centred, monkeypatch):
    monkeypatch.setattr(fisher, "_VALUES_AT_ONCE", 40)
    layers, (by_weight, by_offset) = mixed.network.layers, by_example(mixed)
    centres = [rng.normal(size=layer.shape[0]).astype("f4") for layer in layers]
    source = Curvature(mixed.network, mean_output(mixed), mixed.images, weigh_mean=False)
    found = dict(source.diagonals(centres=centres if centred else None, by_token=False))
    for k, (span, columns) in enumerate(zip(spans(layers), column_spans(layers), strict=True)):
        row, column = layers[k].cells()
        gradients = (
            by_weight[:, span] - centred * centres[k][row] * by_offset[:, columns][:, column]
        )
        close(found[k].ravel(), (gradients**2).mean(axis=0))


def test_shared_and_column_matrices_have_the_gains_and_weigh_the_mean(mixed, rng):
    layers, (by_weight, by_offset) = mixed.network.layers, by_example(mixed)
    gains, source = (
        random_gains(layers, rng),
        Curvature(mixed.network, mean_output(mixed), mixed.images),
    )
    by_cell = by_weight * np.concatenate(
        [x.per_weight(*g) for x, g in zip(layers, gains, strict=True)]
    )

    def matrices(gradients):
        """From (examples, depth, columns) to (columns, depth, depth)."""
        single, mean = np.einsum("nic,njc->cij", gradients, gradients), gradients.mean(axis=0)
        of_mean = np.einsum("ic,jc->cij", mean, mean)
        return (single / len(gradients) + MEAN_WEIGHT * of_mean) / (1 + MEAN_WEIGHT)

    for k, fishers in source.shared(gains, [0, 2]):  # the GRU's steps count as examples
        offsets = by_offset[:, column_spans(layers)[k]] * gains[k][1]
        for block, found in zip(layers[k].blocks, fishers, strict=True):
            cells = block.of(by_cell[:, spans(layers)[k]])
            expected = matrices(np.hstack([cells, offsets[:, None, block.columns]]))
            close(found.matrix, expected.sum(axis=0))
            close(found.diagonal, np.einsum("cii->ic", expected)[:-1])
    for blocks in column_blocks(source, gains, rng):
        found = blocks.scale[:, :, None] * blocks.correlation * blocks.scale[:, None]
        close(found, matrices(by_cell[:, blocks.cells.T]))


def test_a_layers_sums_do_not_depend_on_its_group(case, rng, monkeypatch):
    model = nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 8), nn.Tanh(), nn.Linear(8, 5))
    made, counts = case(model, rng.normal(size=(600, 3, 4))), []
    layers, metric = made.network.layers, metrics.CrossEntropy("metric", None, None, "last")
    gains, source = (
        random_gains(layers, rng),
        Curvature(made.network, metric, made.images, 3, counts.append),
    )
    together = dict(source.shared(gains))
    monkeypatch.setattr(curvature, "_FEWEST_VALUES", 205)
    assert layer_groups(layers, shared_values) == [[0, 1], [2]]
    assert layer_groups(layers, lambda layer: 2 * shared_values(layer), [1, 2]) == [[1], [2]]
    for wanted in (None, [1, 2]):
        for k, (found,) in source.shared(gains, wanted):
            assert_array_equal(found.matrix, together[k][0].matrix)
            assert_array_equal(found.diagonal, together[k][0].diagonal)
    assert sum(counts) == 600 + 600 + 400
    ((_, (narrow,)),) = source.shared(gains, [1], columns=slice(2, 5))
    assert_array_equal(narrow.matrix, together[1][0].matrix)
    close(narrow.diagonal, together[1][0].diagonal[:, 2:5])


def test_a_network_without_signals_has_a_diagonal_but_no_offsets(case, net, rng):
    model = net(
        lambda self, x: self.b(self.a(x).tanh() @ self.a.weight),
        a=nn.Linear(4, 3),
        b=nn.Linear(4, 1),
    )
    made = case(model, rng.normal(size=(7, 4)))
    source = Curvature(made.network, mean_output(made), made.images, weigh_mean=False)
    found = np.concatenate([table.ravel() for _, table in source.diagonals()])
    close(found, (by_example(made, with_offsets=False)[0] ** 2).mean(axis=0))
    with pytest.raises(NoSignals):
        next(source.shared(random_gains(made.network.layers, rng)))
