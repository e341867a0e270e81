"""Plans and calibration on chips whose products come from CrossSim's circuits."""

import numpy as np
import pytest

from analog_gsa import InputError, make_plan
from analog_gsa.api.settings import resolve
from analog_gsa.programming.chip.model import ChipModel
from analog_gsa.programming.procedures.calibration import Calibrated
from analog_gsa.programming.procedures.lists import PreciseList
from analog_gsa.programming.procedures.plans import PlanProcedures
from analog_gsa.programming.verify.trial import Trial
from analog_gsa.results.folder import RunFolder
from analog_gsa.subject.streams import Stream
from analog_gsa.subject.subject import Subject

pytestmark = pytest.mark.crosssim
torch = pytest.importorskip("torch")
DEVICE = {"model": "state-independent", "alpha": 0.05, "Rmin": 1e4, "Rmax": 1e6}
CONVERTERS = {"adc_bits": 10, "dac_bits": 8}


@pytest.fixture
def planned(tmp_path, rng):
    """A plan of rounds for a layer with signed inputs and one with unsigned inputs."""
    torch.manual_seed(0)
    nn = torch.nn
    model = nn.Sequential(nn.Linear(40, 30), nn.ReLU(), nn.Linear(30, 6))
    x = (rng.normal(size=(400, 3)) @ rng.normal(size=(3, 40))).astype("f4")
    given = {"model": model, "data": (x, model(torch.from_numpy(x)).detach().numpy())}

    def plan(device, **keys):
        settings = {"device": DEVICE | device, "inference": "crosssim"}
        settings |= {"metrics": "mean_squared_error", "verify": {"samples": 5}}
        make_plan(settings, **given, rounds=3, probes=8, out=tmp_path, progress=False, **keys)
        experiment, _, supplied = resolve(settings, {}, None, **given, metric=None)
        chip_model = ChipModel(Subject(experiment, supplied), experiment.verify)
        return RunFolder.open(tmp_path).require_plan(), chip_model

    return plan


@pytest.mark.parametrize(
    "device",
    [
        {},
        {"read_noise": {"model": "state-independent", "alpha": 0.005}, "rows_max": 16},
        {"scaling": "fitted", "row_scaling": True},
        {"core": "offset"},
        {"core": "offset", "offset": "unit-column"},
        {"core": "bit-sliced", "slices": 2, "weight_bits": 7},
    ],
)
def test_rounds_beat_calibration_which_beats_nothing(planned, device):
    plan, chip_model = planned(CONVERTERS | device)
    nothing = PreciseList(np.arange(0))
    rounds = PlanProcedures(plan, chip_model.settings).of_length(0)
    procedures = [nothing, Calibrated(nothing, chip_model.calibration), rounds]
    outcomes = Trial(chip_model, 0, False).measure(
        procedures, Stream.VERIFY, [chip_model.subject.examples]
    )
    assert [outcome.refusal for outcome in outcomes] == [None] * 3
    assert not any("saturated" in text for chip in outcomes[2].warnings for text in chip)
    errors = [outcome.main.mean() for outcome in outcomes]
    assert errors[2] < errors[1] < errors[0]
    assert outcomes[2].spent.products == pytest.approx(plan.summary.products)


def test_probes_lie_on_each_layers_own_dac(planned):
    plan, chip_model = planned({"adc_bits": 8, "dac_bits": 4})
    signed, unsigned = PlanProcedures(plan, chip_model.settings).of_length(0).steps
    assert (signed.readout.periphery.unsigned, unsigned.readout.periphery.unsigned) == (False, True)
    for steps, levels in ((signed, 7), (unsigned, 15)):
        scaled = np.concatenate(steps.probes) * levels
        assert scaled.any() and np.allclose(scaled, np.rint(scaled), atol=1e-5)


@pytest.mark.parametrize(
    "keys",
    [{"adc_bits": 6}, {"dac_bits": 0}, {"unsigned_inputs": True}, {"read_noise": 0.5}],
)
def test_keys_that_contradict_the_circuits_are_refused(planned, keys):
    with pytest.raises(InputError, match=rf"verify\.{next(iter(keys))} is .* the circuits"):
        planned(CONVERTERS, **keys)


def test_keys_may_repeat_the_circuits(planned):
    plan, _ = planned(CONVERTERS, **CONVERTERS)
    assert plan.inputs[0].converters.adc_bits == plan.summary.precision.adc_bits == 10
