"""Each kind of layer, against the model itself and against CrossSim."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from analog_gsa.errors import InputError

torch = pytest.importorskip("torch")
nn = torch.nn


class Calling(nn.Module):
    def __init__(self, layer, call):
        super().__init__()
        self.layer, self.call = layer, call

    def forward(self, x):
        return self.call(self.layer, x)


class InputsFirst(nn.Module):
    """A dense layer as GPT-2 writes it."""

    def __init__(self, inputs, outputs):
        super().__init__()
        self.weight = nn.Parameter(torch.randn(inputs, outputs))
        self.bias = nn.Parameter(torch.randn(outputs))

    def forward(self, x):
        return torch.addmm(self.bias, x.view(-1, x.shape[-1]), self.weight).view(*x.shape[:-1], -1)


def recurrent(kind, **options):
    def call(layer, x):
        output, state = layer(x)
        last = state[1] if kind is nn.LSTM else state
        return torch.cat([output.flatten(1), last.transpose(0, 1).flatten(1)], 1)

    return Calling(kind(3, 4, batch_first=True, **options), call)


def packed(layer, x):
    lengths = 1 + (x[:, 1:, 0] > 0).sum(1)
    given = nn.utils.rnn.pack_padded_sequence(x, lengths, batch_first=True, enforce_sorted=False)
    return nn.utils.rnn.pad_packed_sequence(layer(given)[0], batch_first=True, total_length=5)[0]


def stepped(cell, x):
    state = None
    for step in x.unbind(1):
        state = cell(step, state)
    return state[0] if isinstance(state, tuple) else state


def attention(call, **options):
    layer = nn.MultiheadAttention(4, 2, batch_first=True, **options)
    for bias in (layer.in_proj_bias, layer.out_proj.bias):
        nn.init.normal_(bias)
    return Calling(layer, lambda layer, x: call(layer, x)[0])


def transformer():
    block = nn.TransformerEncoderLayer(4, 2, 8, batch_first=True)
    return nn.Sequential(nn.TransformerEncoder(block, 2), nn.Flatten(), nn.Linear(20, 3))


# The model, one example's shape, and each crossbar's (rows, columns).
KINDS = {
    "linear": (lambda: nn.Linear(4, 3), (4,), [(4, 3)]),
    "linear on steps": (lambda: nn.Linear(4, 3, bias=False), (5, 4), [(4, 3)]),
    "addmm": (lambda: InputsFirst(4, 3), (5, 4), [(4, 3)]),
    "conv1d": (lambda: nn.Conv1d(2, 3, 3, 2, 1), (2, 9), [(6, 3)]),
    "conv2d": (lambda: nn.Conv2d(2, 3, (3, 2), (2, 1), (1, 0)), (2, 6, 5), [(12, 3)]),
    "conv3d": (lambda: nn.Conv3d(2, 3, (2, 3, 2)), (2, 4, 4, 3), [(24, 3)]),
    "same": (lambda: nn.Conv2d(2, 3, 3, padding="same"), (2, 5, 5), [(18, 3)]),
    "reflect": (lambda: nn.Conv2d(2, 3, 3, 1, 1, padding_mode="reflect"), (2, 5, 5), [(18, 3)]),
    "dilated": (lambda: nn.Conv2d(2, 3, 2, dilation=2), (2, 5, 5), [(8, 3)]),
    "grouped": (lambda: nn.Conv2d(4, 6, 3, groups=2), (4, 5, 5), [(36, 6)]),
    "depthwise": (lambda: nn.Conv2d(3, 3, 3, groups=3), (3, 5, 5), [(27, 3)]),
    "transposed1d": (lambda: nn.ConvTranspose1d(2, 3, 3, 2, dilation=2), (2, 4), [(6, 3)]),
    "transposed2d": (
        lambda: nn.ConvTranspose2d(4, 6, (3, 2), (2, 3), (1, 0), (1, 2), groups=2),
        (4, 3, 4),
        [(24, 6)],
    ),
    "transposed3d": (lambda: nn.ConvTranspose3d(2, 3, 2, 2), (2, 2, 3, 2), [(16, 3)]),
    "rnn": (lambda: recurrent(nn.RNN, nonlinearity="relu"), (5, 3), [(7, 4)]),
    "lstm": (lambda: recurrent(nn.LSTM, num_layers=2), (5, 3), [(7, 16), (8, 16)]),
    "gru": (lambda: recurrent(nn.GRU, num_layers=2), (5, 3), [(7, 16), (8, 16)]),
    "both ways": (
        lambda: recurrent(nn.GRU, num_layers=2, bidirectional=True, bias=False),
        (5, 3),
        [(7, 16), (7, 16), (12, 16), (12, 16)],
    ),
    "projected": (lambda: recurrent(nn.LSTM, proj_size=2), (5, 3), [(5, 16), (4, 2)]),
    "packed": (
        lambda: Calling(nn.LSTM(3, 4, bidirectional=True), packed),
        (5, 3),
        [(7, 16), (7, 16)],
    ),
    "rnn cell": (lambda: Calling(nn.RNNCell(3, 4), stepped), (5, 3), [(7, 4)]),
    "lstm cell": (lambda: Calling(nn.LSTMCell(3, 4), stepped), (5, 3), [(7, 16)]),
    "gru cell": (lambda: Calling(nn.GRUCell(3, 4), stepped), (5, 3), [(7, 16)]),
    "attention": (lambda: attention(lambda layer, x: layer(x, x, x)), (5, 4), [(4, 4)] * 4),
    "cross attention": (
        lambda: attention(
            lambda layer, x: layer(x[:, :2], x[..., :3], x[..., 2:]),
            kdim=3,
            vdim=2,
            add_bias_kv=True,
        ),
        (5, 4),
        [(4, 4), (3, 4), (2, 4), (4, 4)],
    ),
    "transformer": (transformer, (5, 4), ([(4, 4)] * 4 + [(4, 8), (8, 4)]) * 2 + [(20, 3)]),
}

pytestmark = pytest.mark.filterwarnings("ignore:LSTM with projections")


@pytest.fixture
def kind(request, case, rng):
    build, shape, _ = KINDS[request.param]
    return case(build(), rng.normal(size=(6, *shape)).astype(np.float32), kernels=False)


@pytest.mark.parametrize("kind, name", [(k, k) for k in KINDS], indirect=["kind"], ids=KINDS)
def test_a_layer_computes_what_the_model_does_with_those_weights(kind, name, rng):
    assert [layer.shape for layer in kind.network.layers] == KINDS[name][2]
    assert_allclose(kind.ours(), kind.theirs(), atol=1e-5)
    noisy = kind.noisy()
    assert_allclose(kind.ours(noisy), kind.theirs(noisy), atol=1e-5)

    probes = rng.normal(size=(2, *kind.ours().shape)).astype(np.float32)
    found = kind.network.gradients(noisy, kind.images, lambda _: probes)
    assert_allclose(found.outputs.joined, kind.theirs(noisy), atol=1e-5)
    for probe, gradient in zip(probes, found.by_weight, strict=True):
        model = kind.holding(noisy)
        kind.run(model).backward(torch.from_numpy(probe))
        for key, places, span in kind.places():
            theirs = model.get_parameter(key).grad.flatten()[places]
            assert_allclose(gradient[span], theirs, atol=1e-4)

    forward = kind.network.converted(lambda _, bare: bare)
    assert_allclose(forward(kind.images).joined, kind.theirs(), atol=1e-5)


@pytest.mark.parametrize("kind", KINDS, indirect=True)
def test_a_layer_gives_its_signals_and_takes_offsets(kind):
    kind.check_signals()
    kind.check_offsets()


@pytest.mark.crosssim
@pytest.mark.parametrize("kind", sorted(KINDS.keys() - {"dilated", "transposed1d"}), indirect=True)
def test_crosssim_holds_the_same_matrix_and_gives_the_same_outputs(kind):
    from simulator import CrossSimParameters
    from simulator.algorithms.dnn.torch import from_torch

    def convert(index, bare):
        analog = from_torch(bare, CrossSimParameters()).eval()
        assert_array_equal(analog.form_matrix().detach(), kind.network.layers[index].matrix())
        return analog

    assert_allclose(kind.network.converted(convert)(kind.images).joined, kind.theirs(), atol=1e-5)


@pytest.mark.crosssim
@pytest.mark.parametrize("kind", ["conv2d", "grouped", "lstm", "gru", "transformer"], indirect=True)
def test_exported_rows_and_columns_are_those_of_crosssims_own_conversion(kind):
    from simulator import CrossSimParameters
    from simulator.algorithms.dnn.torch import analog_modules, from_torch

    theirs = from_torch(kind.model, CrossSimParameters())
    state, checked = kind.model.state_dict(), 0
    for layer in kind.network.layers:
        key = layer.parameters[0].name
        module = theirs.get_submodule(key.rpartition(".")[0])
        if module is not theirs and module not in analog_modules(theirs):
            continue  # attention, which CrossSim leaves digital
        matrix = module.form_matrix()
        matrix = matrix[int(key[-1])] if isinstance(matrix, list | tuple) else matrix
        values = torch.cat([state[p.name].flatten()[p.places()] for p in layer.parameters])
        row, column = layer.cells()
        assert matrix.shape == layer.shape[::-1]
        assert_array_equal(matrix.detach().numpy()[column, row], values)
        checked += 1
    assert checked == sum("_proj" not in name for name in kind.names)


def test_part_of_an_attention_layer_may_stay_digital(case, rng):
    x = rng.normal(size=(6, 5, 4)).astype(np.float32)
    model = attention(lambda layer, x: layer(x, x, x))
    part = case(model, x, digital=["layer.k_proj", "layer.out_proj"])
    assert part.names == ["layer.q_proj", "layer.v_proj"]
    assert [layer.number for layer in part.network.layers] == [0, 2]
    assert_allclose(part.ours(part.noisy()), part.theirs(part.noisy()), atol=1e-5)
    forward = part.network.converted(lambda _, bare: bare)
    assert_allclose(forward(part.images).joined, part.theirs(), atol=1e-5)
    part.check_signals()
    part.check_offsets()
    with pytest.raises(InputError, match=r"several crossbars.*layer\.q_proj, layer\.k_proj"):
        part.network.find("layer.in_proj_weight", "layers")
    whole = case(transformer(), x, digital=["0.layers.0.self_attn"])
    assert whole.names[:3] == [
        f"0.layers.{n}" for n in ("0.linear1", "0.linear2", "1.self_attn.q_proj")
    ]


def test_addmm_layers_are_numbered_after_the_others(case, net, rng):
    def forward(s, x):
        return s.head(s.left(x) + s.right(s.second(s.first(x))))

    linear = {name: nn.Linear(4, 4) for name in ("left", "right", "head", "idle")}
    model = net(forward, first=InputsFirst(4, 4), second=InputsFirst(4, 4), **linear)
    x = rng.normal(size=(6, 4)).astype(np.float32)
    numbers = {layer.name: layer.number for layer in case(model, x).network.layers}
    assert numbers == {"left": 0, "right": 1, "head": 2, "first": 4, "second": 5}
    stored = case(model, x, only=["left", "right", "head"])
    assert [layer.number for layer in stored.network.layers] == [0, 1, 2]
    assert stored.notes["first"].note == "digital in the stored run"
    assert_allclose(stored.ours(stored.noisy()), stored.theirs(stored.noisy()), atol=1e-5)


def test_addmm_takes_a_folded_normalization(case, net, trained, rng):
    def forward(s, x):
        return s.norm(torch.addmm(input=s.fc.bias, mat1=x, mat2=s.fc.weight))

    model = trained(net(forward, fc=InputsFirst(4, 3), norm=nn.BatchNorm1d(3)))
    made = case(model, rng.normal(size=(6, 4)).astype(np.float32))
    assert made.notes["fc"].note == "with norm folded in"
    forward = made.network.converted(lambda _, bare: bare)
    assert_allclose(forward(made.images).joined, made.theirs(), atol=1e-5)
    assert_allclose(made.ours(), made.theirs(), atol=1e-5)
    made.check_signals()


@pytest.mark.parametrize(
    "call",
    [
        lambda layer, x: torch.addmm(layer.bias, x, layer.weight, alpha=2),
        lambda layer, x: x @ torch.addmm(layer.bias, torch.eye(4), layer.weight),
    ],
)
def test_addmm_that_is_no_dense_layer_stays_digital(case, rng, call):
    model = nn.Sequential(Calling(InputsFirst(4, 3), call), nn.Linear(3, 2))
    assert case(model, rng.normal(size=(6, 4)).astype(np.float32)).names == ["1"]


def test_signal_ranges_are_those_at_the_crossbar(case, rng):
    x = rng.normal(size=(6, 3)).astype(np.float32)
    model = nn.Sequential(nn.Linear(3, 4), nn.ReLU(), nn.GRUCell(4, 2))
    first, cell = case(model, x).network.signal_ranges(case(model, x).images)
    hidden = model[:2](torch.tensor(x)).detach().numpy()
    weights = [array.detach().numpy() for array in (model[0].weight, model[2].weight_ih)]
    for seen, given, weight in zip((first, cell), (x, hidden), weights, strict=True):
        expected = (min(given.min(), 0), np.abs(given).max(), np.abs(given @ weight.T).max())
        assert (seen.least_input, seen.peak_input, seen.peak_output) == pytest.approx(expected)
