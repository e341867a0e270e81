"""Plans whose calibration examples do not cover the network, judged on data that does."""

import copy

import numpy as np
import pytest

from analog_gsa import InputError, make_plan
from analog_gsa.data.contents import without_repeats
from analog_gsa.data.examples import Examples

torch = pytest.importorskip("torch")
nn = torch.nn

ALPHA, CHIPS = 0.02, 20
DEVICE = {"model": "state-independent", "alpha": ALPHA, "cell_bits": 0}
FITTED = {"scaling": "fitted", "row_scaling": True}


def examples(count, seed):
    mixing, rng = np.random.default_rng(0).normal(0, 1 / 3, (10, 48)), np.random.default_rng(seed)
    return (rng.normal(size=(count, 10)) @ mixing + rng.normal(0, 0.1, (count, 48))).astype("f4")


def perceptron():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(48, 64), nn.ReLU(), nn.Linear(64, 6)).eval()
    model[0].weight.data *= 3
    model[2].weight.data *= 3
    return model


class Experts(nn.Module):
    def __init__(self):
        super().__init__()
        self.used, self.idle = perceptron(), perceptron()

    def forward(self, x):
        return torch.where(x[:, :1] > 0, self.used(x), self.idle(x))


class Chip:
    def __init__(self, plan, seed):
        self.rng, self.g_max = np.random.default_rng(seed), plan.layers[0].g_max
        self.g = [np.zeros((2, layer.rows, layer.columns)) for layer in plan.layers]

    def write(self, layer, rows, columns, targets, precise):
        errors = self.rng.normal(0, ALPHA * self.g_max / (10 if precise else 1), targets.shape)
        self.g[layer][:, rows, columns] = (targets + errors).clip(0, self.g_max)

    def read(self, layer, rows, columns):
        return self.g[layer][:, rows, columns]

    def multiply(self, layer, inputs):
        return inputs @ (self.g[layer][0] - self.g[layer][1])


@torch.no_grad()
def divergence(model, other):
    x = torch.tensor(examples(500, seed=1))
    p, q = model(x).log_softmax(-1), other(x).log_softmax(-1)
    return (p.exp() * (p - q)).sum(-1).mean().item()


def loss_with(plan, model):
    losses = []
    for seed in range(CHIPS):
        chip, other = Chip(plan, seed), copy.deepcopy(model)
        for number, steps in plan.program(chip).items():
            linear = other.get_submodule(plan.layers[number].name.removesuffix(".weight"))
            held = steps.gain * chip.multiply(number, np.diag(steps.input_gain))
            linear.weight.data = torch.tensor(held.T).float()
            linear.bias.data += torch.tensor(steps.offset).float()
        losses.append(divergence(model, other))
    return np.mean(losses)


def loss_without(model):
    losses, rng = [], np.random.default_rng(0)
    for _ in range(CHIPS):
        other = copy.deepcopy(model)
        for linear in (module for module in other.modules() if isinstance(module, nn.Linear)):
            weights = linear.weight.data.numpy()
            pair, largest = np.array([weights, -weights]).clip(0), np.abs(weights).max()
            pair = (pair + rng.normal(0, ALPHA * largest, pair.shape)).clip(0, largest)
            weights[:] = pair[0] - pair[1]
        losses.append(divergence(model, other))
    return np.mean(losses)


def planned(folder, model, calibration, device=None, **keys):
    settings = {"simulator": "builtin", "metrics": "divergence", "device": DEVICE | (device or {})}
    keys = keys or {"rounds": 3}
    return make_plan(
        settings, model=model, calibration=calibration, out=folder, progress=False, **keys
    )


def assert_helps_as_predicted(plan, model, words):
    loss = loss_with(plan, model)
    assert loss < loss_without(model)
    assert loss < 1.5 * plan.summary["loss_with"]  # 80 held-back examples leave about 20%
    assert words in " ".join(plan.summary["warnings"])


@pytest.mark.parametrize("keys", [{"rounds": 3}, {"cells": 400}], ids=["rounds", "reads"])
@pytest.mark.parametrize(("rows", "value"), [(8, 0), (8, 3), (24, 0.01), (24, 1)])
def test_inputs_that_never_vary(tmp_path, keys, rows, value):
    model, calibration = perceptron(), examples(400, seed=2)
    calibration[:, :rows] = value
    plan = planned(tmp_path, model, calibration, FITTED, **keys)
    assert_helps_as_predicted(plan, model, "layer 0 (0)")


@pytest.mark.parametrize("keys", [{"rounds": 3}, {"cells": 400}], ids=["rounds", "reads"])
def test_an_expert_that_no_example_reaches(tmp_path, keys):
    model, calibration = Experts().eval(), examples(800, seed=2)
    plan = planned(tmp_path, model, calibration[calibration[:, 0] > 0], FITTED, **keys)
    assert_helps_as_predicted(plan, model, "layer 2 (idle.0) is hardly reached")
    assert "used" not in " ".join(plan.summary["warnings"])


@pytest.mark.parametrize(("dead", "is_named"), [(6, False), (40, True)])
def test_only_an_unusual_share_of_dead_relus_is_named(tmp_path, dead, is_named):
    model = perceptron()
    model[0].bias.data[:dead] = -100
    warnings = planned(tmp_path, model, examples(400, seed=2)).summary["warnings"]
    assert ("layer 1 (2) has 40 of 64 input rows" in " ".join(warnings)) == is_named
    assert bool(warnings) == is_named


@pytest.mark.parametrize("keys", [{"rounds": 3}, {"cells": 50}], ids=["rounds", "reads"])
@pytest.mark.parametrize("are_woken", [False, True])
def test_relus_that_the_real_data_leave_dead_too_are_no_gap(tmp_path, keys, are_woken):
    model, data = perceptron(), examples(300, seed=3)
    model[0].bias.data[:40] = -100
    data *= 200 if are_woken else 1
    plan = planned(tmp_path, model, examples(400, seed=2), FITTED, data=data, **keys)
    assert ("do not cover" in " ".join(plan.summary["warnings"])) == are_woken


def test_repeated_examples_count_once(tmp_path):
    model, few = perceptron(), examples(20, seed=2)
    plan = planned(tmp_path / "a", model, np.tile(few, (15, 1)))
    assert "Only 20 of the 300" in plan.summary["warnings"][0]
    assert plan.summary["prediction_images"] == 4 and plan.summary["damping"] > 0.02
    assert loss_with(plan, model) < loss_without(model)
    with pytest.raises(InputError, match="two calibration examples that differ"):
        planned(tmp_path / "b", model, np.tile(few[:1], (50, 1)))


def test_near_copies_are_found_among_values_and_tokens(rng):
    values = np.tile(examples(20, seed=2), (15, 1)) + rng.normal(0, 0.02, (300, 48))
    tokens = np.tile(rng.integers(50_000, size=(20, 128)), (15, 1))
    tokens[np.arange(300), rng.integers(128, size=300)] = 7
    for x in (values, tokens):
        np.testing.assert_array_equal(without_repeats(Examples(x)).x, x[:20])


@pytest.mark.parametrize("features", [1, 2, 6, 1000])
def test_unrelated_examples_are_kept(rng, features):
    x = rng.normal(size=(1000, features)) * rng.lognormal(0, 3, features)
    assert len(without_repeats(Examples(x))) >= 980  # at most 1% go by chance, give or take 0.3%
