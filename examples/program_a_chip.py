"""python examples/program_a_chip.py [FOLDER]: program a chip in rounds, and run a network on it.

`Instrument` stands in for a laboratory's equipment, and is all that is simulated here. To use a
real chip, put its own calls at the two places in `Driver` that are marked YOUR CALL.
"""

import copy
import sys
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import nn

from analog_gsa import Plan, make_plan
from analog_gsa.api.plan import PlanLayer
from analog_gsa.corrections import Correction, Corrections

G_MAX, G_MIN, ALPHA = 100e-6, 1e-6, 0.08  # siemens, and a write's error as a share of G_MAX
READ_VOLTS = 0.2
SETTINGS = {
    "device": {"model": "state-independent", "alpha": ALPHA, "Rmin": 1 / G_MAX, "Rmax": 1 / G_MIN},
    "metrics": "accuracy",
}


class Instrument:
    """One array of device pairs, with 8-bit converters. It knows only volts and amperes."""

    def __init__(self, rows: int, columns: int, full_scale_amperes: float, seed: int) -> None:
        self._siemens = np.full((2, rows, columns), G_MIN)
        self._full_scale, self._rng = full_scale_amperes, np.random.default_rng(seed)

    def set_conductances(
        self, side: int, rows: np.ndarray, columns: np.ndarray, siemens: np.ndarray, verify: bool
    ) -> None:
        error = self._rng.normal(0, ALPHA * G_MAX / (10 if verify else 1), len(siemens))
        self._siemens[side, rows, columns] = (siemens + error).clip(G_MIN, G_MAX)

    def currents(self, volts: np.ndarray) -> np.ndarray:
        """Each column's current in amperes, for each row of `volts` (k, rows)."""
        volts = _eight_bits(volts, READ_VOLTS)
        amperes = volts @ (self._siemens[0] - self._siemens[1])
        noise = 0.1 * ALPHA * G_MAX * np.sqrt(2 * (volts**2).sum(axis=1, keepdims=True))
        return _eight_bits(self._rng.normal(amperes, noise), self._full_scale)

    def let_drift(self, share: float) -> None:
        """Every device loses about this share of its conductance."""
        self._siemens *= 1 - share * self._rng.normal(1, 0.1, self._siemens.shape)


def _eight_bits(values: np.ndarray, limit: float) -> np.ndarray:
    return np.rint(values.clip(-limit, limit) / limit * 127) / 127 * limit


class Driver:
    """An `analog_gsa.Chip`: it turns the plan's requests into the instrument's calls."""

    def __init__(self, plan: Plan) -> None:
        # The plan's probes are made for this range of the ADC, so the instrument is set to it.
        self.arrays = {}
        for seed, layer in enumerate(plan.layers):
            assert layer.adc_range  # a plan of rounds always has one
            full_scale = layer.adc_range * READ_VOLTS
            self.arrays[layer.number] = Instrument(layer.rows, layer.columns, full_scale, seed)

    def write(
        self, layer: int, rows: np.ndarray, columns: np.ndarray, targets: np.ndarray, precise: bool
    ) -> None:
        for side, siemens in enumerate(targets):  # g_plus, and then g_minus
            self.arrays[layer].set_conductances(side, rows, columns, siemens, precise)  # YOUR CALL

    def multiply(self, layer: int, inputs: np.ndarray) -> np.ndarray:
        amperes = self.arrays[layer].currents(inputs * READ_VOLTS)  # YOUR CALL
        return amperes / READ_VOLTS


class LinearOnChip(nn.Module):
    """Computes `gain * ((x * input_gain) @ G) + offset + bias`, with the product on the chip."""

    def __init__(
        self, chip: Driver, layer: PlanLayer, correction: Correction, bias: torch.Tensor
    ) -> None:
        super().__init__()
        self.chip, self.layer, self.correction, self.bias = chip, layer, correction, bias.detach()

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        correction, full_scale = self.correction, self.layer.input_range
        inputs = (x.numpy() * correction.input_gain / full_scale).clip(-1, 1)
        products = self.chip.multiply(self.layer.number, inputs) * full_scale
        return torch.tensor(correction.gain * products + correction.offset).float() + self.bias


def on_chip(model: nn.Module, plan: Plan, chip: Driver, corrections: Corrections) -> nn.Module:
    """A copy of `model` whose analog layers run on the chip."""
    twin = copy.deepcopy(model)
    for layer in plan.layers:
        name = layer.name.removesuffix(".weight")
        bias = model.get_parameter(f"{name}.bias")
        setattr(twin, name, LinearOnChip(chip, layer, corrections[layer.number], bias))
    return twin


def trained_model() -> tuple[nn.Module, torch.Tensor, torch.Tensor]:
    """A small classifier of points in ten clusters, and 4,000 points that it has not seen."""
    torch.manual_seed(0)
    labels = torch.randint(10, (6000,))
    x = (torch.randn(10, 6)[labels] + 0.4 * torch.randn(6000, 6)) @ torch.randn(6, 32) / 3
    model = nn.Sequential(nn.Linear(32, 48), nn.ReLU(), nn.Linear(48, 10))
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    for _ in range(100):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x[:2000]), labels[:2000]).backward()
        optimizer.step()
    return model.eval().requires_grad_(False), x[2000:], labels[2000:]


def main(folder: Path) -> dict[str, float]:
    """Returns the error of the outputs at each stage, as a share of their spread."""
    model, x, labels = trained_model()
    calibration, x, labels = x[:2000], x[2000:], labels[2000:]
    errors = {}

    def report(stage: str, network: nn.Module) -> None:
        outputs, exact = network(x), model(x)
        errors[stage] = float((outputs - exact).square().mean().sqrt() / exact.std())
        accuracy = (outputs.argmax(dim=1) == labels).float().mean()
        print(f"{stage:<28} accuracy {accuracy:.1%}, outputs off by {errors[stage]:.1%}")

    planned = partial(make_plan, SETTINGS, model=model, calibration=calibration, progress=False)

    report("Digital", model)

    plain = planned(out=folder / "one-round", rounds=1, corrections="none")
    chip = Driver(plain)
    report("Written with no product", on_chip(model, plain, chip, plain.program(chip)))

    plan = planned(out=folder / "three-rounds", rounds=3, probes=16)
    chip = Driver(plan)
    # For a real chip, add folder="chips/a7", so that the call can go on even in a new process.
    corrections = plan.program(chip)
    report("Written in three rounds", on_chip(model, plan, chip, corrections))

    for array in chip.arrays.values():
        array.let_drift(0.25)
    report("After drift", on_chip(model, plan, chip, corrections))
    report("Calibrated again", on_chip(model, plan, chip, plan.calibrate(chip)))
    return errors


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "runs/example-chip"))
