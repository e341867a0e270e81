"""What users' models do: each gives the model's own outputs, or a refusal that names the cause."""

import copy
import warnings
from collections import namedtuple
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from analog_gsa.data.examples import Examples
from analog_gsa.errors import InputError

torch = pytest.importorskip("torch")
nn, F = torch.nn, torch.nn.functional

X = np.random.default_rng(0).normal(size=(6, 4)).astype(np.float32)
PICTURES = np.random.default_rng(0).normal(size=(6, 2, 6, 6)).astype(np.float32)
TOKENS = np.random.default_rng(0).integers(9, size=(6, 5))


def mlp():
    return nn.Sequential(nn.Linear(4, 5), nn.ReLU(inplace=True), nn.Dropout(), nn.Linear(5, 3))


def ones(outputs):
    return np.ones((1, *outputs.joined.shape), np.float32)


def close(ours, theirs):
    assert_allclose(ours, theirs, atol=1e-5)


def test_the_model_and_pytorchs_settings_are_left_as_they_were(case, trained):
    model = trained(nn.Sequential(nn.ReLU(inplace=True), nn.Linear(4, 5), nn.BatchNorm1d(5)))
    model[1].eval()
    state, x = copy.deepcopy(model.state_dict()), X.copy()
    generator, threads = torch.get_rng_state(), torch.get_num_threads()
    with torch.inference_mode(), torch.autocast("cpu"):
        made = case(model, x)
        outputs = made.network.gradients(made.weights, made.images, ones).outputs.joined
        made.network.signal_ranges(made.images)
    assert [module.training for module in model] == [True, False, True]
    assert all(torch.equal(value, state[key]) for key, value in model.state_dict().items())
    assert all(array.grad is None and array.requires_grad for array in model.parameters())
    assert torch.equal(generator, torch.get_rng_state()) and threads == torch.get_num_threads()
    assert_array_equal(x, X)
    close(outputs, made.theirs())


@pytest.mark.parametrize(
    "layer, norm, x",
    [
        (lambda: nn.Conv2d(2, 4, 3, groups=2), lambda: nn.BatchNorm2d(4), PICTURES),
        (lambda: nn.ConvTranspose2d(2, 4, 2, groups=2), lambda: nn.BatchNorm2d(4), PICTURES),
        (lambda: nn.Linear(4, 4, bias=False), lambda: nn.BatchNorm1d(4, affine=False), X),
    ],
)
def test_batch_normalization_is_folded_unless_told_otherwise(case, trained, layer, norm, x):
    model = trained(nn.Sequential(layer(), norm(), nn.Tanh()))
    folded, apart = case(model, x), case(model, x, fold_batch_norm=False)
    assert [note.note for note in folded.network.notes] == ["with 1 folded in"]
    assert "fold_batch_norm" in apart.notes["1"].note
    scale = (model[1].weight if model[1].affine else 1) / (model[1].running_var + 1e-5).sqrt()
    expected = apart.network.layers[0].weights * scale.detach().numpy()
    close(folded.network.layers[0].weights, expected)
    for made in (folded, apart):
        close(made.ours(), made.theirs())
        close(made.network.converted(lambda _, bare: bare)(made.images).joined, made.theirs())


@pytest.mark.parametrize(
    "forward",
    [
        lambda s, x: s.norm(y := s.fc(x)) + y,
        lambda s, x: s.norm(s.fc(x).relu_()),
        lambda s, x: s.norm(s.fc(x)) + s.fc(-x),
        lambda s, x: s.norm(s.fc(x[:, None].expand(-1, 4, -1))),
    ],
)
def test_batch_normalization_stays_where_folding_is_not_exact(case, net, trained, forward):
    made = case(trained(net(forward, fc=nn.Linear(4, 4), norm=nn.BatchNorm1d(4))), X)
    assert made.notes["norm"].note == "folding it would not be exact"
    close(made.ours(made.noisy()), made.theirs(made.noisy()))


def test_control_flow_follows_the_examples(case, net, trained):
    def forward(s, x):
        x = s.block(x)
        return torch.cat([s.path(s, row[None]) for row in x])

    def path(s, x):
        if x[0, 0] > 50:
            return s.rare(x) + s.fc(x)
        return s.norm(s.fc(x))

    block = nn.Sequential(nn.Linear(4, 4), nn.BatchNorm1d(4))
    layers = {"rare": nn.Linear(4, 3), "fc": nn.Linear(4, 3), "norm": nn.BatchNorm1d(3)}
    x = np.concatenate([X, 1000 * X])
    made = case(trained(net(forward, block=block, path=path, **layers)), x)
    assert made.names == ["block.0", "rare", "fc"]
    assert made.notes["block.0"].note == "with block.1 folded in"
    assert "every path" in made.notes["norm"].note
    assert_allclose(made.ours(), made.theirs(), rtol=1e-4, atol=1e-5)
    gradient = made.network.gradients(made.weights, made.images, ones).by_weight[0]
    assert gradient[16:28].any()
    assert not made.network.gradients(made.weights, made.images[:6], ones).by_weight[0, 16:28].any()
    forward = made.network.converted(lambda _, bare: bare)
    assert_allclose(forward(made.images).joined, made.theirs(), rtol=1e-4, atol=1e-5)


def test_a_path_round_a_folded_normalization_is_refused(case, net, trained):
    block = trained(nn.Sequential(nn.Linear(4, 4), nn.BatchNorm1d(4)))
    model = net(lambda s, x: s.block[0](x) if x.max() > 50 else s.block(x), block=block)
    made = case(model, X)
    with pytest.raises(InputError, match=r"'block\.0' without the batch norm.*fold_batch_norm"):
        made.network.outputs(made.weights[None], Examples(100 * X))


def test_layers_that_do_not_count_are_digital_and_say_why(case, net):
    def forward(s, x):
        s.auxiliary(x).relu_()
        out = torch.zeros(len(x), 6)
        out[:, :3].add_(s.used(x))
        return out + F.linear(x, s.rounded.weight.round(decimals=1))

    layers = {name: nn.Linear(4, 3) for name in ("used", "idle", "auxiliary")}
    made = case(net(forward, rounded=nn.Linear(4, 6), **layers), X)
    assert made.names == ["used"]
    assert made.notes["idle"].note == "never runs"
    assert made.notes["auxiliary"].note == "does not reach the outputs"
    assert "(round)" in made.notes["rounded"].note
    close(made.ours(made.noisy()), made.theirs(made.noisy()))


def test_weights_used_without_their_module_carry_their_errors(case, net):
    def forward(s, x):
        code = F.linear(s.encode(x), s.bare.to(x.dtype)).tanh()
        return code @ s.encode.weight + x @ s.only.weight.T

    bare = nn.Parameter(torch.randn(3, 3))
    made = case(net(forward, encode=nn.Linear(4, 3), only=nn.Linear(4, 4), bare=bare), X)
    assert made.names == ["encode", "bare", "only"]
    assert "matmul" in made.notes["encode"].note
    close(made.ours(made.noisy()), made.theirs(made.noisy()))
    with pytest.raises(InputError, match=r"'encode'.*network\.digital"):
        made.network.converted(lambda _, bare: bare)


def test_tied_layers_share_a_crossbar(case):
    model = nn.Sequential(nn.Linear(4, 4), nn.Tanh(), nn.Linear(4, 4))
    model[2].weight = model[0].weight
    made = case(model, X)
    assert made.names == ["0"] and made.network.find("2.weight", "layers").number == 0
    close(made.ours(made.noisy()), made.theirs(made.noisy()))
    close(made.network.converted(lambda _, bare: bare)(made.images).joined, made.theirs())


def test_an_embedding_stays_exact_when_its_tied_decoder_has_errors(case):
    model = nn.Sequential(nn.Embedding(9, 4), nn.Linear(4, 9))
    model[1].weight = model[0].weight
    made = case(model, TOKENS)
    assert made.network.layers[0].parameters[0].name == "1.weight"
    decoder = torch.from_numpy(made.noisy().reshape(4, 9))
    expected = model[0](torch.tensor(TOKENS)) @ decoder + model[1].bias
    close(made.ours(made.noisy()), expected.detach().flatten(1))
    assert "embedding" in made.notes["1"].note


def reparametrized(how):
    from torch.nn.utils import parametrizations, prune

    model = mlp()
    with warnings.catch_warnings(action="ignore"):
        {
            "pruned": lambda layer: prune.l1_unstructured(layer, "weight", 0.5),
            "weight norm": parametrizations.weight_norm,
            "spectral norm": parametrizations.spectral_norm,
            "old weight norm": nn.utils.weight_norm,
            "old spectral norm": nn.utils.spectral_norm,
        }[how](model[0])
    return model


@pytest.mark.parametrize(
    "how, key",
    [
        ("pruned", "0.weight_orig"),
        ("weight norm", "0.parametrizations.weight.original1"),
        ("spectral norm", "0.parametrizations.weight.original"),
        ("old weight norm", "0.weight_v"),
        ("old spectral norm", "0.weight_orig"),
    ],
)
def test_computed_weights_are_programmed_as_their_values(case, how, key):
    from analog_gsa.networks.torch.models import pack, unpack

    model = reparametrized(how)
    keys = list(model.state_dict())
    made = case(model, X)
    assert case(unpack(pack(model)), X).network.digest == made.network.digest
    close(made.ours(), made.theirs())
    close(made.network.layers[0].weights[0].T, model[0].weight.detach())
    assert made.network.layers[0].parameters[0].name == key
    assert list(model.state_dict()) == keys


@pytest.mark.parametrize("wrap, prefix", [("parallel", "module"), ("compiled", "_orig_mod")])
def test_wrappers_keep_their_state_dict_keys(case, wrap, prefix):
    inner = mlp()
    model = nn.DataParallel(inner) if wrap == "parallel" else torch.compile(inner)
    made = case(model, X)
    assert [key for key, _, _ in made.places()] == [f"{prefix}.0.weight", f"{prefix}.3.weight"]
    assert made.network.find("3.weight", "layers").name == f"{prefix}.3"
    close(made.ours(), case(inner, X).theirs())


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_other_precisions_run_in_float32(case, net, dtype):
    model = net(lambda s, x: s.inner(x.to(dtype)), inner=mlp()).to(dtype)
    made = case(model, X)
    assert next(model.parameters()).dtype == dtype
    close(made.ours(), model.inner.float().eval()(torch.tensor(X).to(dtype).float()).detach())


def test_a_lambda_that_holds_the_model_uses_our_weights(case, net):
    model = net(lambda s, x: s.step(x), fc=nn.Linear(4, 3))
    model.step = lambda x: model.fc(x)
    made = case(model, X)
    close(made.ours(0 * made.weights), model.fc.bias.detach().expand(6, 3))


def test_nested_outputs_are_joined_by_example(case, net):
    def forward(s, x):
        output, (hidden, _) = s.lstm(x[:, None])
        return {"a": (output, None), "b": hidden, "c": output.squeeze()}

    made = case(net(forward, lstm=nn.LSTM(4, 3, 2, batch_first=True)), X)
    output, (hidden, _) = made.model.lstm(torch.tensor(X[:, None]))
    expected = torch.cat([output[:, 0], hidden[0], hidden[1], output[:, 0]], 1).detach()
    close(made.ours(), expected)
    (alone,) = made.network.outputs(made.weights[None], made.images[:1])
    close(alone.joined, expected[:1])
    assert alone.shapes == {"a.0": (1, 3), "b": (2, 3), "c": (3,)}


Pair = namedtuple("Pair", "logits features")


@dataclass
class Returned:
    logits: object
    cache: object
    hidden_states: object


@pytest.mark.parametrize("kernels", [True, False])
@pytest.mark.parametrize(
    "wrap, names",
    [
        (lambda y, h: (y, h), ["0", "1"]),
        (lambda y, h: [None, y, {"h": h}], ["1", "2.h"]),
        (Pair, ["logits", "features"]),
        (lambda y, h: Returned(y, object(), (h,)), ["logits", "hidden_states.0"]),
    ],
)
def test_outputs_have_their_own_names_and_shapes(case, net, wrap, names, kernels):
    def forward(s, x):
        features = s.conv(x)
        return wrap(s.fc(features.flatten(1)), features)

    model, x = net(forward, conv=nn.Conv2d(2, 3, 3), fc=nn.Linear(48, 2)), PICTURES.repeat(3, 0)
    made = case(model, x, kernels=kernels)
    network, seen = made.network, []
    assert network.engine == ("kernels" if kernels else "torch")
    seen += network.outputs(made.weights[None], made.images)
    seen.append(network.converted(lambda _, bare: bare)(made.images))
    for method in (network.gradients, network.signals):
        found = method(made.weights, made.images, lambda given: seen.append(given) or ones(given))
        seen.append(found.outputs)
    for outputs in seen:
        assert list(outputs.shapes.items()) == list(zip(names, [(2,), (3, 4, 4)], strict=True))
        close(outputs[names[1]], model.conv(torch.tensor(x)).detach())


@pytest.mark.parametrize("length", [5, 3, 1])
def test_shapes_follow_the_length_of_the_sequences(case, net, length):
    def forward(s, tokens):
        y = s.fc(s.table(tokens))
        return {"time first": y.transpose(0, 1), "flat": y.view(-1, 9), "score": y.sum((1, 2))}

    made = case(net(forward, table=nn.Embedding(9, 4), fc=nn.Linear(4, 9)), TOKENS)
    for tokens in (TOKENS[:, :length], TOKENS[:1, :length]):
        (outputs,) = made.network.outputs(made.weights[None], Examples(tokens))
        assert outputs.shapes == {"time first": (length, 9), "flat": (length, 9), "score": ()}
        close(outputs["time first"], outputs["flat"])


def test_named_inputs_may_come_in_any_order(case, net):
    layers = {"table": nn.Embedding(9, 4), "fc": nn.Linear(4, 3)}
    model = net(lambda s, tokens, shift: s.fc(s.table(tokens).sum(1) + shift), **layers)
    made = case(model, Examples(TOKENS, None, (X,), ("tokens", "shift")))
    turned = made.network.conform(Examples(X, None, (TOKENS,), ("shift", "tokens")), "x.npz")
    assert turned.names == ("tokens", "shift")
    close(made.network.outputs(made.weights[None], turned)[0].joined, made.theirs())
    with pytest.raises(InputError, match=r"x\.npz are scale.*takes tokens.*shift"):
        made.network.conform(Examples(X, None, (TOKENS,), ("scale", "tokens")), "x.npz")


def test_a_module_under_digital_stands_for_all_crossbars_inside_it(case, net):
    layers = {"block": nn.Sequential(nn.Linear(4, 4), mlp()), "block2": nn.Linear(3, 3)}
    model = net(lambda s, x: s.block2(s.block(x)), **layers)
    assert case(model, X, digital=["block"]).names == ["block2"]
    assert case(model, X, digital=["block.1"]).names == ["block.0", "block2"]
    assert case(nn.DataParallel(model), X, digital=["block"]).names == ["module.block2"]
    numbered = nn.Sequential(mlp(), nn.Linear(3, 3))
    assert case(numbered, X, digital=["0"]).names == ["0.3", "1"]  # a layer's number comes first
    assert case(numbered, X, digital=["0.*"]).names == ["1"]
    with pytest.raises(InputError, match=r"no dense.*'bloc'"):
        case(model, X, digital=["bloc"])


@pytest.mark.parametrize("names", [(), ("tokens", "padding")])
def test_several_inputs_keep_their_types(case, net, names):
    encoder = nn.TransformerEncoder(nn.TransformerEncoderLayer(4, 2, 8, batch_first=True), 1)
    model = net(
        lambda s, tokens, padding: s.encoder(s.table(tokens), src_key_padding_mask=padding),
        table=nn.Embedding(9, 4),
        encoder=encoder,
    )
    padding = np.arange(5) > np.arange(6)[:, None]
    made = case(model, Examples(TOKENS, None, (padding,), names))
    close(made.ours(made.noisy()), made.theirs(made.noisy()))
    assert (made.notes["table"].in_matrices, made.notes["table"].analog) == (36, False)


def test_examples_are_brought_into_the_models_shape_and_type(case):
    model = nn.Sequential(nn.Conv2d(2, 3, 3), nn.Flatten(), nn.Linear(48, 2))
    pixels = (20 * np.abs(PICTURES)).astype(np.uint8)
    made = case(model, pixels.transpose(0, 2, 3, 1), kernels=False)
    conformed = made.network.conform(made.images, "x.npy")
    assert conformed.x.dtype == np.float32
    assert_array_equal(conformed.x, pixels)
    assert_array_equal(made.network.conform(conformed, "x.npy").x, pixels)
    with pytest.raises(InputError, match=r"data\.source.*x\.npy.*\(2, 5, 5\).*\(2, 6, 6\)"):
        made.network.conform(Examples(PICTURES[..., :5, :5]), "x.npy")
    grey = case(nn.Conv2d(1, 3, 3), PICTURES[:, 0])
    assert grey.network.conform(grey.images, "x.npy").x.shape == (6, 1, 6, 6)
    words = case(nn.Sequential(nn.Embedding(9, 4), nn.Linear(4, 2)), TOKENS.astype(np.float32))
    assert words.network.conform(words.images, "x.npy").x.dtype == np.int64


@pytest.mark.parametrize(
    "last, head",
    [
        (nn.Softmax(1), "softmax"),
        (lambda y: torch.sigmoid(y).view(-1), "sigmoid"),
        (nn.LogSoftmax(1), None),
        (lambda y: y.softmax(1)[:, :2], None),
        (lambda y: y.sigmoid().mul_(2), None),
    ],
)
def test_a_last_softmax_or_sigmoid_is_cut_off(case, net, last, head):
    made = case(net(lambda s, x: last(s.fc(x)), fc=nn.Linear(4, 3)), X)
    assert made.network.head == head
    close(made.ours(), made.model.fc(torch.tensor(X)).detach() if head else made.theirs())


def remembering(s, x):
    s.calls = getattr(s, "calls", 0) + 1
    return s.fc(x) * s.calls


@pytest.mark.parametrize(
    "forward, cause",
    [
        (lambda s, x: F.dropout(s.fc(x)), "two passes.*calls dropout"),
        (lambda s, x: s.fc(x + torch.randn_like(x)), "two passes.*random numbers"),
        (remembering, "two passes.*state"),
        (lambda s, x: s.norm(s.fc(x)), "others in its batch.*track_running_stats"),
        (lambda s, x: s.lstm(x[:, None])[0], "others in its batch.*batch_first"),
        (lambda s, x: (s.fc(x), x.sum()), r"output 1 .* shape \(\)"),
        (lambda s, x: s.fc(x[:, :3]), r"float32 \(4,\).*shapes cannot be multiplied"),
        (lambda s, x: s.fc(x) / 0, "NaN or infinite"),
        (lambda s, x: x + 1, "no dense.*'fc': never runs"),
    ],
)
def test_refusals_name_the_cause(case, net, forward, cause):
    norm = nn.BatchNorm1d(3, track_running_stats=False)
    with pytest.raises(InputError, match=f"^net: .*{cause}"):
        case(net(forward, fc=nn.Linear(4, 3), norm=norm, lstm=nn.LSTM(4, 2)), X)


@pytest.mark.filterwarnings("ignore")
def test_models_that_hide_their_weights_are_refused(case, net):
    hidden = mlp()
    models = {
        "TorchScript": torch.jit.script(mlp()),
        "quantized": torch.ao.quantization.quantize_dynamic(mlp()),
        "no weights yet": nn.LazyLinear(3),
        "original's weights": net(lambda s, x: hidden(x), inner=hidden),
    }
    for cause, model in models.items():
        with pytest.raises(InputError, match=cause):
            case(model, X)


@pytest.mark.filterwarnings("ignore")
def test_layers_stay_analog_behind_code_that_pytorch_does_not_report(case, net):
    unit = torch.jit.CompilationUnit("def times(x, y):\n    return x @ y.t()\n")
    layers = {"a": nn.Linear(4, 4), "b": nn.Linear(4, 3)}
    table = torch.randn(4, 4)
    made = case(net(lambda s, x: s.b(unit.times(s.a(x), table)), **layers), X)
    assert made.names == ["a", "b"]
    close(made.ours(made.noisy()), made.theirs(made.noisy()))
    assert made.network.digest == case(made.model, X + 1).network.digest
    with pytest.raises(InputError, match=r"layer 'b' go to TorchScript"):
        case(net(lambda s, x: unit.times(s.a(x), s.b.weight), **layers), X)


def test_a_gradient_that_would_be_wrong_is_refused(case, net):
    from torch.utils.checkpoint import checkpoint

    forwards = {
        "layer 'a'.*detach": lambda s, x: s.b(s.a(x).detach()),
        "checkpoint": lambda s, x: checkpoint(s.b, s.a(x), use_reentrant=False),
    }
    for cause, forward in forwards.items():
        made = case(net(forward, a=nn.Linear(4, 4), b=nn.Linear(4, 3)), X)
        close(made.ours(made.noisy()), made.theirs(made.noisy()))
        with pytest.raises(InputError, match=cause):
            made.network.gradients(made.weights, made.images, ones)


def test_threads_give_the_same_numbers(case, net):
    def forward(s, x):
        s.kept = s.conv(x)
        return s.fc(s.kept.tanh().view(len(x), -1))

    made = case(net(forward, conv=nn.Conv2d(2, 3, 3), fc=nn.Linear(48, 2)), PICTURES)

    def gradient(scale):
        return made.network.gradients(scale * made.weights, made.images, ones).by_weight

    scales = np.linspace(0.5, 2, 40, dtype=np.float32)
    with ThreadPoolExecutor(2) as pool:
        assert_array_equal(list(pool.map(gradient, scales)), list(map(gradient, scales)))


def test_the_digest_follows_weights_and_behaviour_alone(case, net):
    def digest(forward, x=X, shift=0.0, variance=1.0, training=True):
        torch.manual_seed(0)
        model = net(forward, fc=nn.Linear(4, 3), norm=nn.BatchNorm1d(3)).train(training)
        model.fc.weight.data[0, 0] += shift
        model.norm.running_var[0] = variance
        return case(model, x).network.digest

    def plain(s, x):
        return F.leaky_relu(s.norm(s.fc(x)), 0.1)

    assert digest(plain) == digest(plain, x=X[::-1] + 1, training=False)
    digests = [
        digest(plain),
        digest(plain, shift=1e-6),
        digest(plain, variance=2.0),
        digest(lambda s, x: F.leaky_relu(s.norm(s.fc(x)), 0.2)),
        digest(lambda s, x: s.fc(x) if x.max() < 50 else s.fc(2 * x)),
        digest(lambda s, x: s.fc(x) if x.max() < 50 else s.fc(3 * x)),
    ]
    assert len(set(digests)) == len(digests)


def test_metrics_get_the_arrays_that_they_are_written_for(case):
    network, labels = case(mlp(), X).network, np.arange(6, dtype=np.uint8) % 4

    def loss(outputs, labels):
        return F.cross_entropy(outputs, labels, reduction="none")

    p = np.exp(X) / np.exp(X).sum(axis=1, keepdims=True)
    close(network.metric_values(loss, X, labels), -np.log(p[range(6), labels]))
    close(network.metric_slopes(loss, X, labels), p - np.eye(4)[labels])
    close(network.metric_values(lambda y, _: y.max(1)[0], X, None), X.max(1))
    close(network.metric_values(lambda y, _: y.max(1), X, None), X.max(1))
    close(network.metric_values(lambda y, _: y.std(axis=1), X, None), X.std(1))
    close(network.metric_values(lambda y, t: (y.argmax(1) == t).mean(), X, X.argmax(1)), 1)
    with pytest.raises(InputError, match="no gradient"):
        network.metric_slopes(lambda y, _: y.argmax(1), X, None)
