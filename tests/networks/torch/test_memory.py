"""The model is held once, is never written to, and stays on its device."""

import copy
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from analog_gsa import InputError
from analog_gsa.data.examples import Examples

torch = pytest.importorskip("torch")
nn, F = torch.nn, torch.nn.functional

WIDE = 256
"""A square layer of this width is large enough to be borrowed."""
X = np.random.default_rng(0).normal(size=(6, WIDE)).astype("f4")


def ones(outputs):
    return np.ones((1, *outputs.joined.shape), "f4")


def wide_layers():
    return {"a": nn.Linear(WIDE, WIDE), "b": nn.Linear(WIDE, WIDE)}


def test_large_weights_are_read_in_place_and_may_not_change(case):
    model = nn.Sequential(nn.Linear(WIDE, WIDE), nn.Tanh(), nn.Linear(WIDE, 3))
    made = case(model, X)
    large, small = (layer.weights for layer in made.network.layers)
    assert np.shares_memory(large, model[0].weight.detach().numpy()) and not large.flags.writeable
    assert not np.shares_memory(small, model[2].weight.detach().numpy())
    assert_allclose(made.ours(made.noisy()), made.theirs(made.noisy()), atol=1e-5)
    made.check_signals()
    with torch.no_grad():
        model[0].weight += 1
    with pytest.raises(InputError, match="weights were changed while it was in use"):
        made.ours()


@pytest.mark.parametrize(
    "write",
    [
        lambda weight: weight.data.clamp_(-0.01, 0.01),
        lambda weight: weight.T[0].zero_(),
        lambda weight: weight.detach().numpy().fill(0.5),
        lambda weight: torch.addmm(torch.ones(1), *[torch.eye(WIDE)] * 2, out=weight),
        lambda weight: F.embedding(torch.arange(9), weight, max_norm=0.1),
    ],
)
@pytest.mark.parametrize("when", ["always", "on a path that was not traced", "in eval"])
def test_a_model_that_writes_to_its_weights_does_not_reach_the_users(case, net, write, when):
    def forward(self, x):
        if when == "always" or (when != "in eval" and x.max() > 100):
            write(self.b.weight)
        return self.b(self.a(x))

    model = net(forward, **wide_layers())
    if when == "in eval":
        type(model).train = lambda self, mode: write(self.b.weight)
    before = copy.deepcopy(model.state_dict())
    network = case(model, X).network
    network.outputs(None, Examples(1000 * X))
    assert all(torch.equal(value, before[key]) for key, value in model.state_dict().items())


@pytest.mark.parametrize("body", ["w", "w.t().clamp_(0, 1)", "w.clamp_(0, 1)"])
def test_compiled_code_is_refused_before_it_changes_a_weight(case, net, body):
    with warnings.catch_warnings(action="ignore"):
        unit = torch.jit.CompilationUnit(f"def f(x, w):\n    return x @ {body}\n")
    model = net(lambda self, x: unit.f(self.b(self.a(x)), self.b.weight), **wide_layers())
    before = model.b.weight.detach().clone()
    with pytest.raises(InputError, match="layer 'b' go to TorchScript"):
        case(model, X)
    assert torch.equal(model.b.weight, before)


@pytest.mark.parametrize("kernels", [False, True])
def test_no_weights_stand_for_the_folded_ones_and_layers_can_be_chosen(case, trained, kernels):
    layers = [nn.Conv2d(2, 4, 3), nn.BatchNorm2d(4), nn.ReLU(), nn.Conv2d(4, 3, 1), nn.Flatten()]
    model = trained(nn.Sequential(*layers, nn.Linear(27, 2)))
    made = case(model, X[:, :50].reshape(6, 2, 5, 5), kernels=kernels)
    network, examples, weights = made.network, made.images, made.weights
    assert network.engine == ("kernels" if kernels else "torch")
    assert_allclose(network.running(None)(examples).joined, made.theirs(), atol=1e-5)
    offsets = np.linspace(-1, 1, 9, dtype="f4")
    (shifted,) = network.outputs(made.noisy()[None], examples, offsets[None])
    assert_array_equal(network.running(made.noisy(), offsets)(examples).joined, shifted.joined)
    found, expected = (network.gradients(w, examples, ones).by_weight for w in (None, weights))
    assert_allclose(found, expected, atol=1e-4)
    every = network.signals(weights, examples, ones).layers
    for k, chosen in zip([2, 1], network.signals(None, examples, ones, [2, 1]).layers, strict=True):
        assert_allclose(chosen.inputs, every[k].inputs, atol=1e-5)
        assert_allclose(chosen.slopes, every[k].slopes, atol=1e-5)


@pytest.mark.parametrize("takes_tokens", [False, True])
def test_a_chip_goes_to_the_models_device_once(case, monkeypatch, takes_tokens):
    """A model on `meta` has no values to check, so it is opened on the CPU and then moved."""
    if takes_tokens:
        transformers = pytest.importorskip("transformers")
        sizes = {"n_embd": 8, "n_layer": 1, "n_head": 2, "vocab_size": 20}
        model = transformers.GPT2LMHeadModel(transformers.GPT2Config(**sizes))
        made = case(model, Examples(np.arange(20).reshape(4, 5), names=("input_ids",)))
    else:
        model = nn.Sequential(nn.Conv1d(4, 2, 3), nn.Flatten(), nn.Linear(124, 3))
        made = case(model, X.reshape(6, 4, -1))
    network, meta, shape = made.network, torch.device("meta"), made.ours().shape
    for array in (*network._model.parameters(), *network._model.buffers()):
        array.__dict__.clear()
        torch.utils.swap_tensors(array, type(array)(array.to(meta)).requires_grad_(False))
    network._device = network._passes._device = meta
    fetched, loads, of = [], [], network._passes._arrays.of

    def fetch(tensor):
        fetched.append(tensor.device)
        return torch.zeros(tensor.shape)

    monkeypatch.setattr(torch.Tensor, "cpu", fetch)
    monkeypatch.setattr(network._passes._arrays, "of", lambda w: loads.append(of(w)) or loads[-1])
    forward = network.running(made.noisy())
    assert [forward(made.images).joined.shape for _ in range(3)] == [shape] * 3
    assert len(loads) == 1 and {array.device for array in loads[0].values()} == {meta}
    assert fetched.count(meta) == 3
    signals = network.signals(None, made.images[:1], ones, [1]).layers
    assert signals[0].slopes.shape[-1] == network.layers[1].shape[1]
    fetched.clear()
    assert network.matmul(X, X.T).shape == (6, 6) and fetched == [meta]


def test_a_trial_does_not_let_a_model_rescale_the_users_weights():
    transformers = pytest.importorskip("transformers")
    from analog_gsa.networks.torch.trials import ModelTrial

    sizes = {"vocab_size": 20, "hidden_size": 8, "num_hidden_layers": 3, "rescale_every": 1}
    model = transformers.RwkvForCausalLM(transformers.RwkvConfig(**sizes))
    before = copy.deepcopy(model.state_dict())
    assert ModelTrial(model).outputs({"input_ids": np.arange(5)[None]})
    assert all(torch.equal(value, before[key]) for key, value in model.state_dict().items())
