"""The whole workflow from Python, on models and data that have no file."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from analog_gsa import InputError, check_experiment, list_studies, load_run, run_experiment
from analog_gsa.api.settings import resolve
from analog_gsa.study.study import prepare

torch = pytest.importorskip("torch")
nn = torch.nn
QUIET = {"progress": False}
SETTINGS = {
    "device": {"model": "state-independent", "alpha": 0.04},
    "simulator": "builtin",
    "method": "gradient",
    "samples": 60,
    "gradient": {"check_samples": 20},
    "screen": {"top": 20},
}


def convolutional():
    torch.manual_seed(0)
    layers = [nn.Conv2d(2, 4, 3), nn.BatchNorm2d(4), nn.ReLU(), nn.Dropout(), nn.Flatten()]
    return nn.Sequential(*layers, nn.Linear(64, 3))


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed, self.head = nn.Embedding(11, 6), nn.Linear(5, 3)
        self.lstm, self.gru = nn.LSTM(6, 4, batch_first=True), nn.GRU(4, 5, batch_first=True)

    def forward(self, tokens):
        return self.head(self.gru(self.lstm(self.embed(tokens))[0])[0][:, -1])


class Transformer(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed, self.head = nn.Embedding(11, 8), nn.Linear(8, 3)
        self.block = nn.TransformerEncoderLayer(8, 2, 12, batch_first=True)

    def forward(self, tokens):
        return {"logits": self.head(self.block(self.embed(tokens)).mean(dim=1))}


@pytest.fixture
def images(rng):
    return rng.normal(size=(60, 2, 6, 6)).astype("f4"), rng.integers(3, size=60)


def margin(outputs, labels):
    return outputs[:, 1] - outputs[:, 0]


def test_a_shuffling_loader_resumes_and_changes_are_refused(images, tmp_path):
    def loader(x=images[0]):
        examples = torch.utils.data.TensorDataset(torch.tensor(x), torch.tensor(images[1]))
        return torch.utils.data.DataLoader(examples, batch_size=16, shuffle=True)

    def run(out, samples=60, **given):
        given = {"model": net, "data": loader(), "metric": margin} | given
        return run_experiment(SETTINGS, out=tmp_path / out, samples=samples, **given, **QUIET)

    net = convolutional()
    run("a", 30)
    assert_allclose(run("a").first_order(), run("b", data=images).first_order(), atol=1e-7)
    assert net.training and list(load_run(tmp_path / "a").summary["outputs"]) == ["margin"]

    def doubled(outputs, labels):
        return 2 * margin(outputs, labels)

    doubled.__name__, other = "margin", convolutional()
    other[0].bias.data += 1
    changes = {
        "the model has other": {"model": other},
        "the data set has other": {"data": loader(images[0] + 1)},
        "metric's code has changed": {"metric": doubled},
    }
    for message, given in changes.items():
        with pytest.raises(InputError, match=message):
            run("a", 70, **given)

    for given, argument in (({}, "model"), ({"model": net}, "data")):
        with pytest.raises(InputError, match=rf"load_run\(FOLDER, {argument}="):
            load_run(tmp_path / "a", **given).verify()
    later = load_run(tmp_path / "a", model=net, data=loader(), metric=margin)
    none, every, *_ = later.verify(samples=10, **QUIET)
    assert every["std"] < none["std"] / 5
    assert "weights" in later._repr_html_() and "With the list of" in later._repr_html_()


@pytest.mark.parametrize("method", ["gradient", "binned"])
@pytest.mark.parametrize("kind", [Recurrent, Transformer])
def test_exports_use_pytorchs_names_and_axes(kind, method, rng, tmp_path):
    torch.manual_seed(0)
    net, data = kind(), (rng.integers(11, size=(30, 5)), rng.integers(3, size=30))
    settings = SETTINGS | {"method": method, "metrics": "cross_entropy", "samples": 30}
    settings["device"] = SETTINGS["device"] | {"scaling": "column"}
    run_experiment(settings, model=net, data=data, out=tmp_path / "run", **QUIET)
    run, state = load_run(tmp_path / "run", model=net, data=data), net.state_dict()
    run.export(tmp_path / "all.csv", fraction=1)
    assert (tmp_path / "all.csv").read_bytes() == (run.folder / "indices.csv").read_bytes()
    every = pd.read_csv(tmp_path / "all.csv")
    assert not every.duplicated(["layer", "row", "column"]).any()
    assert run.summary["digital"]["layers"] == ["embed"]
    run.export(tmp_path / "masks.npz", top=25)
    with np.load(tmp_path / "masks.npz") as masks:
        marked = np.concatenate([state[name].numpy()[masks[name]] for name in masks])
    assert_allclose(np.sort(marked), np.sort(every.weight[:25]), rtol=1e-6)
    for name, rows in every.groupby("layer_name"):
        places = tuple(rows.kernel_index.str.split(":", expand=True).astype(int).to_numpy().T)
        assert_allclose(rows.weight, state[name].numpy()[places], rtol=1e-6)
    head = every[every.layer_name == "head.weight"].sort_values(["column", "row"])
    assert_allclose(run.first_order()[-len(head) :], head.first_order)
    if method == "gradient":
        plan = run.plan(10, **QUIET)
        assert len(plan.retarget(every)["row"]) == 10


def test_a_keras_model_with_a_lambda_and_a_dataset(images, tmp_path):
    from analog_gsa.networks.keras.backend import keras, tf

    keras.utils.set_random_seed(0)
    layers = [keras.layers.Lambda(lambda v: v * v), keras.layers.Flatten(), keras.layers.Dense(3)]
    model = keras.Sequential([keras.Input((2, 6, 6)), *layers])
    data = tf.data.Dataset.from_tensor_slices(images).shuffle(60).batch(7)
    metrics = ["accuracy", {"function": lambda outputs, labels: outputs[:, 0], "name": "first"}]
    settings = SETTINGS | {"metrics": metrics}
    expected = model.predict(images[0], verbose=0)[:, 0].mean()
    exact = {"device.cell_bits": 0}
    found = check_experiment(settings, model=model, data=data, overrides=exact)
    assert found["nominal"]["first"] == pytest.approx(expected, abs=1e-5)
    for samples in (30, 60):
        run = run_experiment(settings, model=model, data=data, samples=samples, out=tmp_path / "a")
    assert run.summary["samples"] == 60 and run.first_order("first").max() > 0


def test_a_pytorch_study_from_yaml_loads_no_tensorflow(images, tmp_path):
    net = convolutional()
    torch.save({"epoch": 3, "state_dict": nn.DataParallel(net).state_dict()}, tmp_path / "net.pth")
    np.savez(tmp_path / "data.npz", x=images[0], y=images[1])
    (tmp_path / "net.py").write_text(
        "from torch import nn\n\ndef build():\n    return nn.Sequential(nn.Conv2d(2, 4, 3), "
        "nn.BatchNorm2d(4), nn.ReLU(), nn.Dropout(), nn.Flatten(), nn.Linear(64, 3))\n"
    )
    (tmp_path / "e.yaml").write_text(
        'network: {model: "net.py:build", weights: net.pth}\ndata: {source: data.npz}\n'
        "metrics: cross_entropy\nmethod: gradient\nsamples: 30\ngradient: {check_samples: 20}\n"
    )
    code = (
        "import sys, analog_gsa\n"
        "analog_gsa.run_experiment('e.yaml', out='run').verify(samples=5)\n"
        "assert not {'tensorflow', 'keras'} & sys.modules.keys()"
    )
    ended = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert ended.returncode == 0, ended.stderr
    expected = nn.functional.cross_entropy(
        net.eval()(torch.tensor(images[0])), torch.tensor(images[1])
    )
    nominal = load_run(tmp_path / "run").summary["outputs"]["cross_entropy"]["nominal"]
    assert nominal == pytest.approx(expected.item(), abs=0.01)  # the weights have 8 bits


class Tagger(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed, self.body, self.head = nn.Embedding(11, 6), nn.Linear(6, 5), nn.Linear(5, 3)

    def forward(self, input_ids, attention_mask):
        hidden = self.body(self.embed(input_ids)).tanh()
        context = (hidden * attention_mask[..., None]).sum(1, keepdim=True)
        return {"hidden": hidden, "logits": self.head(hidden + context)}


def test_a_tagger_on_batches_of_different_lengths_scores_as_in_pytorch(tmp_path):
    def collate(rows):
        ids = nn.utils.rnn.pad_sequence(rows, batch_first=True)
        labels = torch.where(ids > 1, ids % 3, -100)
        return {"input_ids": ids, "attention_mask": (ids > 0).long(), "labels": labels}

    torch.manual_seed(0)
    net, rows = Tagger(), [torch.randint(1, 11, (4 + k % 23 // 4,)) for k in range(45)]
    loader = torch.utils.data.DataLoader(rows, 4, collate_fn=collate)
    settings = SETTINGS | {"metrics": ["cross_entropy", "accuracy"], "samples": 30}
    settings |= {
        "data": {"count": 30, "subset": 8},
        "device": SETTINGS["device"] | {"cell_bits": 0},
    }
    run = run_experiment(settings, model=net, data=loader, out=tmp_path / "run", **QUIET)
    batch = collate(rows[:30])
    labels = batch.pop("labels")
    logits = net(**batch)["logits"].detach()
    expected = {
        "cross_entropy": nn.functional.cross_entropy(logits.transpose(1, 2), labels),
        "accuracy": (logits.argmax(2) == labels)[labels >= 0].double().mean(),
    }
    for name, value in expected.items():
        assert run.summary["outputs"][name]["nominal"] == pytest.approx(value.item(), rel=1e-5)
    assert run.plan(10, calibration=[collate(rows[31:36])], **QUIET).summary["cells"] == 10


def test_mistakes(images, satellite_run, tmp_path):
    cases = [
        ({"model": "net.pth", "data": images}, "Give a keras.Model"),
        ({"model": convolutional()}, "data: this key is required"),
        (
            {"model": convolutional(), "data": images, "overrides": {"inference": "tensorflow"}},
            "'torch'",
        ),
    ]
    for given, message in cases:
        with pytest.raises(InputError, match=message):
            run_experiment(SETTINGS, out=tmp_path / "run", **given)
    with pytest.raises(InputError, match="Leave model= out"):
        load_run(satellite_run.folder, model=convolutional())
    with pytest.raises(InputError, match=r"net\.py:build"):
        check_experiment({"network": {"model": "net.pth"}, "data": {"source": "cifar10"}})
    assert "satellite" in [study["name"] for study in list_studies()]


@pytest.mark.crosssim
@pytest.mark.parametrize("kind", [Recurrent, Transformer])
def test_crosssims_layers_give_the_exact_products(kind, rng):
    torch.manual_seed(0)
    given = {"model": kind(), "data": rng.integers(11, size=(8, 5))}
    device = SETTINGS["device"] | {"scaling": "column", "rows_max": 6}
    outputs = []
    for inference in ("crosssim", "torch"):
        settings = {"device": device, "inference": inference, "metrics": "mean_output"}
        outputs.append(prepare(*resolve(settings, {}, None, **given)).realize(range(3)).records.y)
    assert np.ptp(outputs[1]) > 1e-3
    assert_allclose(*outputs, atol=1e-5)
