"""Each layer's inputs and slopes, and the offsets on its columns, however the model calls it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from analog_gsa.networks.signals import NoSignals

torch = pytest.importorskip("torch")
nn, functional = torch.nn, torch.nn.functional


def sorted_batch(self, x):
    order = x[:, 0, 0].argsort()
    return self.a(x[order])[order.argsort()]


def experts(self, x):
    result, chosen = torch.zeros_like(x), x[..., 0] > 0.5
    result[chosen], result[~chosen] = self.a(x[chosen]), self.b(x[~chosen])
    return result


def overwriting(self, x):
    x = self.a(x).relu_() + x
    return self.b(x).tanh_()


def time_major(self, x):
    return self.a(x.transpose(0, 1).reshape(-1, 4)).view(6, -1, 4).transpose(0, 1)


# Forward passes over (examples, 6, 4), and whether one pass can serve a whole batch.
CALLS = {
    "tokens flattened": (lambda s, x: s.a(x.view(-1, 4)).view(len(x), -1), True),
    "time first": (lambda s, x: s.a(x.transpose(0, 1)).transpose(0, 1), True),
    "time first, flattened": (time_major, True),
    "two views": (lambda s, x: sum(s.a(torch.cat([x, x.sin()])).tanh().chunk(2)), True),
    "twice": (lambda s, x: s.a(s.a(x).tanh()[:, :2]), True),
    "in place": (overwriting, True),
    "matmul": (lambda s, x: s.a(x).tanh() @ s.a.weight.T @ s.b.weight.t().contiguous(), True),
    "from the left": (lambda s, x: torch.matmul(s.a.weight, x.mT), True),
    "einsum": (lambda s, x: torch.einsum("oi,...ti->...ot", s.a.weight, x), True),
    "addmm": (lambda s, x: torch.addmm(s.a.bias, x[:, 0], s.a.weight.permute(1, 0)), True),
    "shared by all": (lambda s, x: s.a(x * s.b(torch.ones(6, 4))), False),
    "one by one": (lambda s, x: torch.stack([s.a(row) for row in x]), False),
    "sorted": (sorted_batch, False),
    "experts": (experts, False),
    "not at all": (lambda s, x: s.a(x) if x.isfinite().all() else s.b(x), False),
}


@pytest.fixture
def calling(case, net, rng):
    def make(forward):
        model = net(forward, a=nn.Linear(4, 4), b=nn.Linear(4, 4))
        return case(model, rng.normal(size=(6, 6, 4)).astype(np.float32))

    return make


@pytest.mark.parametrize("name", CALLS)
def test_products_are_given_to_their_examples(calling, name):
    forward, in_one_pass = CALLS[name]
    sizes = []
    one = calling(lambda self, x: sizes.append(len(x)) or forward(self, x))
    one.check_signals()
    one.check_offsets()
    sizes.clear()
    one.network.signals(one.weights, one.images)
    assert (sizes == [6]) == in_one_pass


def test_signals_follow_the_length_of_the_sequences(calling):
    one = calling(lambda s, x: s.a(x.transpose(0, 1)).transpose(0, 1))
    one.check_signals()
    one.images = type(one.images)(one.images.x[:, :3])
    one.check_signals()


@pytest.mark.parametrize("kernels", [False, True])
def test_an_offset_acts_as_the_folded_bias_does(case, trained, rng, kernels):
    layers = [nn.Conv2d(2, 3, 3, 2, 1), nn.BatchNorm2d(3), nn.ReLU(inplace=True), nn.Flatten()]
    model = trained(nn.Sequential(*layers, nn.Linear(27, 2), nn.BatchNorm1d(2)))
    one = case(model, rng.normal(size=(16, 2, 5, 5)).astype(np.float32), kernels=kernels)
    one.check_signals()
    one.check_offsets()
    offsets = rng.normal(size=5).astype(np.float32)
    (ours,) = one.network.outputs(one.weights[None], one.images, offsets[None])
    model[1].bias.data += torch.from_numpy(offsets[:3])
    model[5].bias.data += torch.from_numpy(offsets[3:])
    assert_allclose(ours.joined, one.theirs(), atol=1e-5)


@pytest.mark.parametrize(
    "backwards",
    [
        lambda x, weight: x @ weight,
        lambda x, weight: x @ functional.linear(weight, weight),
        lambda x, weight: functional.linear(x, weight.t()),
        lambda x, weight: torch.einsum("bto,oi->bti", x, weight),
        lambda x, weight: x @ weight.T.tanh(),
    ],
)
def test_a_use_that_is_no_product_of_the_crossbar_is_refused_by_name(calling, backwards):
    one = calling(lambda self, x: backwards(self.a(x), self.a.weight))
    with pytest.raises(NoSignals, match=r"layer 'a'.*network\.digital"):
        one.network.signals(one.weights, one.images)
    with pytest.raises(NoSignals, match="layer 'a'"):
        one.network.outputs(one.weights[None], one.images, np.zeros((1, 4), np.float32))


def test_inputs_need_no_gradients_but_slopes_do(calling):
    one = calling(lambda self, x: self.b(self.a(x).detach()))
    assert_allclose(one.network.signals(one.weights, one.images).layers[0].inputs, one.images.x)
    with pytest.raises(ValueError, match="no gradient with respect to layer 'a'"):
        one.network.signals(one.weights, one.images, lambda outputs: outputs.joined[None])
