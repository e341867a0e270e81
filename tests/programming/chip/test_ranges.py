"""The converters' ranges that a plan hands to a laboratory, and the probes that must fit them."""

import numpy as np
import pytest

from analog_gsa import load_run, make_plan

torch = pytest.importorskip("torch")

CORES = {
    "balanced": {},
    "offset": {"core": "offset"},
    "sliced": {"core": "bit-sliced", "slices": 4, "weight_bits": 8},
    "sliced-offset": {"core": "bit-sliced", "slices": 2, "weight_bits": 8, "slice_style": "offset"},
}
ROWS, COLUMNS = 64, 6


def planned(folder, examples, device=None, **keys):
    torch.manual_seed(0)
    model = torch.nn.Sequential(torch.nn.Linear(ROWS, COLUMNS, bias=False))
    device = {"model": "state-independent", "alpha": 0.025} | (device or {})
    settings = {"simulator": "builtin", "device": device, "metrics": "divergence"}
    keys = {"rounds": 3, "probes": 4, "progress": False} | keys
    return make_plan(
        settings, model=model, calibration=examples, out=folder / "plan", **keys
    ), model


def examples_with_an_outlier(least=0.0):
    examples = np.random.default_rng(0).uniform(least, 1, (600, ROWS)).astype("f")
    examples[400] *= 1.5
    return examples


class MeteredChip:
    """It notes its inputs, and the largest current at any ADC, in siemens."""

    def __init__(self, plan, error=0.025):
        self.targets, self.g_max = plan._plan.layout.targets, plan.layers[0].g_max
        self.held = np.zeros((len(self.targets.conductances), ROWS, COLUMNS))
        self.error, self.rng = error * self.g_max, np.random.default_rng(1)
        self.inputs, self.largest = [], 0.0

    def write(self, layer, rows, columns, targets, precise):
        self.held[:, rows, columns] = self.rng.normal(targets, self.error).clip(0, self.g_max)

    def multiply(self, layer, inputs):
        has_pairs = self.targets.core.device_names[0].startswith("g_plus")
        seen = self.held[0::2] - self.held[1::2] if has_pairs else self.held
        self.largest = max(self.largest, np.abs(inputs @ seen).max())
        self.inputs.append(inputs)
        effective = self.targets.effective_of(self.held.reshape(len(self.held), -1) / self.g_max)
        return inputs @ effective.reshape(ROWS, COLUMNS) * self.g_max


def stated_range(plan):
    return plan.layers[0].adc_range


@pytest.mark.parametrize("unsigned", [False, True])
@pytest.mark.parametrize("core", CORES)
def test_the_ranges_are_those_of_all_examples_and_hold_the_probes(core, unsigned, tmp_path):
    examples = examples_with_an_outlier(least=-1)
    plan, _ = planned(tmp_path, examples, CORES[core], unsigned_inputs=unsigned)
    assert plan.layers[0].input_range == pytest.approx(np.abs(examples).max())
    exact, inputs = MeteredChip(plan), examples / plan.layers[0].input_range
    exact.held = exact.targets.conductances.reshape(exact.held.shape) * exact.g_max
    for part in (inputs.clip(0), (-inputs).clip(0)) if unsigned else (inputs,):
        exact.multiply(0, part)
    assert stated_range(plan) == pytest.approx(exact.largest, rel=1e-4)
    plan.program(chip := MeteredChip(plan))
    assert 0.3 * stated_range(plan) < chip.largest < stated_range(plan)


@pytest.mark.parametrize("core", CORES)
def test_probes_fit_a_range_that_the_user_has_fixed(core, tmp_path):
    plan, _ = planned(tmp_path, examples_with_an_outlier(), CORES[core])
    plan.program(chip := MeteredChip(plan), adc_range=2)
    assert 0.6 < chip.largest / chip.g_max < 2


def test_an_unsigned_dac_has_twice_the_levels(tmp_path):
    plan, _ = planned(tmp_path, examples_with_an_outlier(), dac_bits=4, unsigned_inputs=True)
    plan.program(chip := MeteredChip(plan))
    levels = np.concatenate(chip.inputs) * 15
    assert np.abs(levels - np.rint(levels)).max() < 1e-4
    assert (np.rint(levels) % 2).any() and levels.min() >= 0


@pytest.mark.crosssim
@pytest.mark.parametrize("core", CORES)
def test_the_range_is_the_largest_current_at_crosssims_adcs(core, tmp_path):
    from simulator import AnalogCore, CrossSimParameters

    examples, keys = examples_with_an_outlier(), CORES[core]
    plan, model = planned(tmp_path, examples, keys)
    params = CrossSimParameters()
    params.core.style = {"balanced": "BALANCED", "offset": "OFFSET"}.get(core, "BITSLICED")
    device = params.xbar.device
    device.Rmin, device.Rmax, device.cell_bits = 62500, 6.25e11, 7
    if "slices" in keys:
        params.core.weight_bits, device.cell_bits = 8, 8 // keys["slices"]
        params.core.bit_sliced.num_slices = keys["slices"]
        params.core.bit_sliced.style = keys.get("slice_style", "balanced").upper()
    params.xbar.dac.mvm.model = "QuantizerDAC"
    params.xbar.dac.mvm.update({"bits": 12, "signed": False})
    inputs = {"percentile": None, "min": 0.0, "max": plan.layers[0].input_range}
    params.core.mapping.inputs.mvm.update(inputs)
    circuit, seen = AnalogCore(model[0].weight.detach().numpy(), params), []

    def meter(currents):
        seen.append(np.abs(currents).max())
        return currents

    tile = circuit.cores[0][0]
    for adc in tile.adcs if "slices" in keys else [tile.adc]:
        adc.mvm.convert = meter
    circuit @ examples.T
    assert stated_range(plan) / plan.layers[0].g_max == pytest.approx(max(seen), rel=0.01)


def test_a_fixed_range_is_that_of_the_currents_on_simulated_chips_too(tmp_path, capsys):
    examples = examples_with_an_outlier()[:250]
    plan, model = planned(tmp_path, examples, CORES["offset"])
    run = load_run(plan.folder, model=model, data=examples[:100] * 0.99)
    needed = stated_range(plan) / plan.layers[0].g_max

    def calibrated(**keys):
        rows = run.verify(ranking="calibration", samples=5, progress=False, **keys)
        return next(row for row in rows if row["ranking"] == "calibration")["mean"]

    assert calibrated(adc_range=needed) == pytest.approx(calibrated(), rel=0.3)
    # This is far beyond any product, but the offset's current alone exceeds it.
    run.verify(ranking="calibration", samples=5, progress=False, adc_range=needed / 4)
    assert "do not follow the targets" in capsys.readouterr().err
