"""Digital corrections around CrossSim's circuits, and those circuits as a chip."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from analog_gsa.api.settings import resolve
from analog_gsa.corrections import Correction
from analog_gsa.programming.chip.circuit_chip import blank_chip
from analog_gsa.programming.chip.model import ChipModel
from analog_gsa.programming.chip.session import ChipSession
from analog_gsa.programming.chip.simulated import SectionRealization
from analog_gsa.subject.inference import ExactInference, Programmed
from analog_gsa.subject.subject import Subject

pytestmark = pytest.mark.crosssim
torch = pytest.importorskip("torch")
SEED = np.random.SeedSequence(1)
NOISY = {"model": "state-independent", "alpha": 0.03, "Rmin": 1e4, "Rmax": 1e6}
CONVERTERS = {"adc_bits": 8, "dac_bits": 8}
MAPPINGS = [
    {},
    {"scaling": "column", "rows_max": 8},
    {"scaling": "fitted", "row_scaling": True},
    {"core": "offset", "cell_bits": 4},
    {"core": "bit-sliced", "slices": 2, "weight_bits": 7},
]
UNIT_COLUMN = {"core": "offset", "offset": "unit-column"}
WIRES = {"parasitics": {"Rp_row": 20, "Rp_col": 20}}


def chip_model_of(model, x, **device):
    settings = {"device": NOISY | device, "inference": "crosssim", "metrics": "mean_squared_error"}
    with torch.no_grad():
        data = (x, model(torch.from_numpy(x)).numpy())
    experiment, _, supplied = resolve(settings, {}, None, model=model, data=data, metric=None)
    return ChipModel(Subject(experiment, supplied), experiment.verify)


@pytest.fixture
def cnn(rng):
    torch.manual_seed(0)
    nn = torch.nn
    layers = nn.Conv2d(2, 4, 3, padding=1, groups=2), nn.ReLU(), nn.Flatten(), nn.Linear(36, 3)
    return nn.Sequential(*layers).eval(), rng.normal(size=(20, 2, 3, 3)).astype("f4")


@pytest.fixture
def dense(rng):
    torch.manual_seed(0)
    return torch.nn.Linear(20, 5, bias=False), rng.random((40, 20), dtype="f4")


def outputs(inference, subject, *chip):
    (result,) = inference.programmed([Programmed(SEED, *chip)], subject.examples)
    return result.joined


def written_chip(chip_model):
    chip = blank_chip(SectionRealization(chip_model.of_part(None), SEED), np.arange(0), ())
    ChipSession(chip, chip_model.layout).write_all_but(np.arange(0))
    return chip


@pytest.mark.parametrize("mapping", MAPPINGS)
def test_corrections_act_as_on_exact_products(cnn, mapping, rng):
    chip_model = chip_model_of(*cnn, **mapping)
    subject, held = chip_model.subject, chip_model.subject.sampler.sampler(None).draw_devices(SEED)
    corrections = {
        number: Correction(
            usual.gain * rng.uniform(0.5, 2, len(usual.gain)),
            rng.normal(size=len(usual.gain)),
            rng.uniform(0.5, 1, len(usual.input_gain)),
        )
        for number, usual in chip_model.layout.uncorrected().items()
    }
    exact, effective = subject.exact_products, subject.layout.targets.effective_of(held)
    for given in (corrections, None):  # the second chip keeps nothing of the first
        found = outputs(subject.inference, subject, held, given)
        assert_allclose(found, outputs(exact, subject, effective, given), atol=2e-5)


@pytest.mark.parametrize("mapping", MAPPINGS)
def test_the_mappings_own_corrections_change_nothing(cnn, mapping):
    chip_model = chip_model_of(*cnn, **mapping, **CONVERTERS)
    subject, held = chip_model.subject, chip_model.subject.sampler.sampler(None).draw_devices(SEED)
    corrected = outputs(subject.inference, subject, held, chip_model.layout.uncorrected())
    assert_array_equal(corrected, outputs(subject.inference, subject, held))


@pytest.mark.parametrize("mapping", MAPPINGS)
def test_products_are_in_siemens(cnn, mapping, rng):
    chip_model = chip_model_of(*cnn, **mapping)
    chip = written_chip(chip_model)
    effective = chip_model.subject.layout.targets.effective_of(chip.running())
    for mapped in chip_model.layout.mapped:
        inputs = rng.uniform(-1, 1, (6, mapped.layer.shape[0]))
        wanted = inputs @ mapped.layer.spread_out(effective[mapped.span]) / 1e4
        assert_allclose(chip.multiply(mapped.layer.number, inputs), wanted, atol=1e-9)
    assert chip.spent.products == 12


@pytest.mark.parametrize("device", [*MAPPINGS, UNIT_COLUMN, WIRES])
def test_the_chip_multiplies_as_the_network_then_runs(dense, device):
    chip_model = chip_model_of(*dense, **device, **CONVERTERS)
    subject, (mapped,), chip = (
        chip_model.subject,
        chip_model.layout.mapped,
        written_chip(chip_model),
    )
    (periphery,), usual = subject.inference.peripheries, mapped.correction()
    subject.exact_outputs(subject.examples)  # another chip uses the circuits in between
    products = chip.multiply(
        mapped.layer.number, dense[1] * usual.input_gain / periphery.full_scale
    )
    running = outputs(subject.inference, subject, chip.running())
    assert_allclose(products * periphery.full_scale * usual.gain, running, atol=1e-5)


def test_blank_cells_are_at_gmin(dense):
    chip_model = chip_model_of(*dense, core="offset", cell_bits=0)
    chip = blank_chip(SectionRealization(chip_model.of_part(None), SEED), np.arange(0), ())
    products = chip.multiply(chip_model.layout.layers[0].number, np.eye(20))
    assert_allclose(products, -(1e-4 - 1e-6), rtol=1e-5)


def test_the_converters_are_those_that_the_products_show(dense, rng):
    chip_model = chip_model_of(*dense, adc_bits=6, dac_bits=4)
    (periphery,), chip = chip_model.subject.inference.peripheries, written_chip(chip_model)
    assert (periphery.unsigned, periphery.dac_bits, periphery.adc_bits) == (True, 4, 6)
    assert periphery.full_scale == pytest.approx(dense[1].max())
    is_positive = dense[0].weight.detach().numpy() > 0
    inputs = np.concatenate([is_positive, rng.random((50, 20))])
    steps = (
        chip.multiply(chip_model.layout.layers[0].number, inputs) * 1e4 / periphery.adc_range * 31
    )
    assert_allclose(steps, np.rint(steps), atol=1e-3)
    assert steps.max() == pytest.approx(31, abs=1e-3)


def test_read_noise_is_fresh_in_each_product_and_as_large_as_stated(dense):
    noise = {"model": "state-independent", "alpha": 0.015}
    # With Gmin so high, no conductance is cut off at 0.
    chip_model = chip_model_of(*dense, read_noise=noise, clip_conductance=False, Rmax=5e4)
    (periphery,), chip = chip_model.subject.inference.peripheries, written_chip(chip_model)
    assert periphery.read_noise == pytest.approx(0.5, rel=0.04)  # 5 standard errors
    number = chip_model.layout.layers[0].number
    first, second = (chip.multiply(number, np.ones((400, 20))) * 1e4 for _ in range(2))
    # 40 devices in each of two products. 2,000 differences give their deviation to 1.6%.
    assert np.std(first - second) == pytest.approx(0.015 * 80**0.5, rel=0.08)


def test_converters_are_fitted_to_the_inputs_after_their_rows_gains(dense):
    model, x = dense
    model.weight.data[:, 0] /= 1000
    x[:, 0] *= 30
    chip_model = chip_model_of(model, x, row_scaling=True, **CONVERTERS)
    subject, row_gain = chip_model.subject, chip_model.layout.mapped[0].row_gain
    (periphery,) = subject.inference.peripheries
    assert periphery.full_scale == pytest.approx((x * row_gain).max())
    assert periphery.full_scale < x.max() / 10
    drawn = subject.sampler.draw([SEED])
    (found,), (exact,) = (
        inference.drawn([SEED], drawn, subject.examples)
        for inference in (subject.inference, ExactInference(subject.network, subject.layout))
    )
    assert np.median(abs(found.joined - exact.joined)) < abs(exact.joined).max() / 127
