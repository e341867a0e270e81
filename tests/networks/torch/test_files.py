"""Models from a Python file and a checkpoint, and models sent to another process."""

import argparse
import os
import pickle
import subprocess
import sys

import numpy as np
import pytest

from analog_gsa.errors import InputError

torch = pytest.importorskip("torch")

from analog_gsa.networks.torch.models import load_model, pack  # noqa: E402

PARTS = """
from torch import nn

class Net(nn.Module):
    def __init__(self, width):
        super().__init__()
        self.fc, self.norm = nn.Linear(4, width), nn.BatchNorm1d(width)

    def forward(self, x):
        return self.norm(self.fc(x)) if x.max() < 50 else x[:, :3]
"""

TRAINING = {"criterion.weight": torch.ones(3), "val_acc.total": torch.ones(())}


@pytest.fixture
def builder(tmp_path):
    (tmp_path / "parts.py").write_text(PARTS)
    (tmp_path / "net.py").write_text("from parts import Net\n\ndef build():\n    return Net(3)\n")
    return f"{tmp_path / 'net.py'}:build"


@pytest.fixture
def state(builder):
    return {key: value + 1 for key, value in load_model(builder, None).state_dict().items()}


def prefixed(prefix, state):
    return {prefix + key: value for key, value in state.items()}


def same(model, state):
    return all(torch.equal(value, state[key]) for key, value in model.state_dict().items())


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


@pytest.mark.parametrize(
    "contents",
    [
        lambda state: state,
        lambda state: prefixed("module._orig_mod.", state),
        lambda state: {"epoch": 3, "model": state, "ema": {k: 0 * v for k, v in state.items()}},
        lambda state: {"state_dict": prefixed("net.", state), "optimizer": {"step": torch.ones(1)}},
        lambda state: {"args": argparse.Namespace(lr=1), "best": np.float64(1), "g": state},
        lambda state: {"state_dict": prefixed("model.", state) | TRAINING},
        lambda state: {"state_dict": state | TRAINING},
        lambda state: prefixed("model.net.", state) | prefixed("ema.module.", state),
    ],
)
def test_weights_are_found_inside_a_checkpoint(builder, state, tmp_path, contents):
    torch.save(contents(state), tmp_path / "w.pth")
    assert same(load_model(builder, str(tmp_path / "w.pth")), state)


def test_keys_beside_the_network_are_named(builder, state, tmp_path):
    stored = prefixed("model.", state) | TRAINING | {"pixel_mean": torch.ones(4)}
    torch.save({"state_dict": stored}, tmp_path / "w.ckpt")
    with pytest.warns(UserWarning, match=r"w\.ckpt.*Not loaded: pixel_mean\. "):
        assert same(load_model(builder, str(tmp_path / "w.ckpt")), state)


def test_safetensors_and_the_old_format_are_read(builder, state, tmp_path):
    pytest.importorskip("safetensors.torch").save_file(state, tmp_path / "w.safetensors")
    torch.save(state, tmp_path / "w.pt", _use_new_zipfile_serialization=False)
    for name in ("w.safetensors", "w.pt"):
        assert same(load_model(builder, str(tmp_path / name)), state)


def test_no_code_runs_from_a_checkpoint(builder, state, tmp_path):
    torch.save({"model": state, "extra": Trap(tmp_path / "ran")}, tmp_path / "w.pth")
    assert same(load_model(builder, str(tmp_path / "w.pth")), state)
    (tmp_path / "w.pth").write_bytes(pickle.dumps(Trap(tmp_path / "ran")))
    with pytest.raises(InputError, match="not a PyTorch checkpoint"):
        load_model(builder, str(tmp_path / "w.pth"))
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    "contents, cause",
    [
        (lambda s: {k.replace("fc.b", "out.b"): v for k, v in s.items()}, "fc.bias.*out.bias"),
        (lambda s: s | {"fc.weight": torch.ones(2, 4)}, r"fc.weight is \(2, 4\).*\(3, 4\)"),
        (lambda s: {"student": s, "teacher": s}, "several.*student, teacher"),
        (
            lambda s: prefixed("model.", s) | {f"ema.model.{k}": v + 1 for k, v in s.items()},
            r"several.*model\.\*, ema\.model\.\*",
        ),
        (lambda s: prefixed("model.", s | {"out.bias": s["fc.bias"]}), "Not in.*model.out.bias"),
        (lambda s: prefixed("net.body.", s) | {"net.out.bias": s["fc.bias"]}, "net.out.bias"),
        (lambda s: s | {"norm2.bias": s["fc.bias"]}, "Not in the model: norm2.bias"),
        (lambda _: torch.nn.Linear(4, 3), r"whole model.*state_dict\(\)"),
        (lambda _: [1, 2], "no state dict"),
    ],
)
def test_a_checkpoint_that_does_not_fit_is_explained(builder, state, tmp_path, contents, cause):
    torch.save(contents(state), tmp_path / "w.pth")
    with pytest.raises(InputError, match=f"^network.weights: .*w.pth.*{cause}"):
        load_model(builder, str(tmp_path / "w.pth"))


@pytest.mark.parametrize(
    "code, cause",
    [
        ("def built(): pass", "no function 'build'. Did you mean 'built'"),
        ("def build(): return 3", "returned int"),
        ("def build(depth): pass", "TypeError.*depth"),
        ("import absent_module", "absent_module"),
        ("raise SystemExit(2)", "__main__"),
    ],
)
def test_a_faulty_builder_is_explained(tmp_path, code, cause):
    (tmp_path / "net.py").write_text(code)
    with pytest.raises(InputError, match=f"^network.model: .*{cause}"):
        load_model(f"{tmp_path / 'net.py'}:build", None)


def test_a_builder_gives_one_model_and_sees_its_own_neighbours(builder, tmp_path):
    first, generator = load_model(builder, None), torch.get_rng_state()
    assert same(load_model(builder, None), first.state_dict())
    assert torch.equal(generator, torch.get_rng_state())
    (tmp_path / "parts.py").write_text(PARTS.replace("Linear(4,", "Linear(40,"))
    assert load_model(builder, None).fc.in_features == 40


def test_another_process_gets_the_same_digest_without_tensorflow(builder, case, tmp_path):
    model = load_model(builder, None)
    (tmp_path / "packed").write_bytes(pack(model))
    (tmp_path / "parts.py").unlink()
    script = f"""
import sys, numpy
from analog_gsa.data.examples import Examples
from analog_gsa.networks.torch import models, network
model = models.unpack(open({str(tmp_path / "packed")!r}, "rb").read())
print(network.TorchNetwork(model, "net", Examples(numpy.eye(4, dtype="f4"))).digest)
assert not {{"tensorflow", "keras"}} & sys.modules.keys()
"""
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert printed.returncode == 0, printed.stderr
    assert printed.stdout.strip() == case(model, np.eye(4, dtype="f4")).network.digest


def test_a_missing_pytorch_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    monkeypatch.delitem(sys.modules, "analog_gsa.networks.torch.backend")
    with pytest.raises(InputError, match=r"'torch' extra"):
        __import__("analog_gsa.networks.torch.backend")
