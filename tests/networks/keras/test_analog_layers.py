import numpy as np
import pytest
from numpy.testing import assert_allclose

from analog_gsa import InputError
from analog_gsa.experiment.reader import load_experiment
from analog_gsa.networks.keras.backend import keras
from analog_gsa.study.study import prepare
from analog_gsa.subject.inference import Programmed
from analog_gsa.subject.streams import Stream

pytestmark = pytest.mark.crosssim
SEEDS = Stream.STUDY.seeds(0, range(2))


@pytest.fixture
def study_of(build, tmp_path):
    def make(name, **overrides):
        if not (tmp_path / "m.keras").exists():
            model, x = build(name)
            model.save(tmp_path / "m.keras")
            np.save(tmp_path / "x.npy", x)
        text = "network: {model: m.keras}\ndata: {source: x.npy}\nmetrics: mean_output"
        (tmp_path / "e.yaml").write_text(text)
        return prepare(*load_experiment(tmp_path / "e.yaml", overrides), None)

    return make


def outputs(study, share=None, sampler=None):
    """With each weight's error multiplied by its `share`, on the chips of any study's `sampler`."""
    subject = study.subject
    sampler = sampler or subject.sampler
    if share is None:
        found = subject.inference.drawn(SEEDS, sampler.draw(SEEDS), subject.examples)
    else:
        whole = sampler.sampler(None)
        chips = [Programmed(seed, subject.blank_held()) for seed in SEEDS]
        for chip in chips:
            written = whole.write(chip.seed, whole.targets.conductances, None, 1 / share)
            subject.hold(chip.held, whole.layout, written)
        found = subject.inference.programmed(chips, subject.examples)
    return np.array([one.joined for one in found])


@pytest.mark.parametrize("name", ["residual", "nested", "strided", "grouped", "sequence", "shared"])
def test_crosssim_inference_equals_tensorflow(name, study_of, rng):
    device = {"model": "state-independent", "alpha": 0.03}
    theirs, ours = (study_of(name, inference=i, device=device) for i in ("crosssim", "tensorflow"))
    share = rng.choice(np.float32([0.1, 1]), ours.subject.layout.size)
    plain, precise = outputs(ours), outputs(ours, share, theirs.subject.sampler)
    scale = abs(plain).max()
    assert abs(plain - precise).max() > 1e-3 * scale
    assert_allclose(outputs(theirs), plain, atol=1e-5 * scale)
    assert_allclose(outputs(theirs, share), precise, atol=1e-5 * scale)


@pytest.mark.parametrize(
    "setting",
    [
        {"adc_bits": 7},
        {"dac_bits": 7},
        {"adc_bits": 8, "dac_bits": 8},
        {"read_noise": {"model": "SONOS"}},
        {"parasitics": {"Rp_row": 20, "Rp_col": 20}},
    ],
)
def test_circuit_effects_count_and_repeat(setting, study_of):
    plain = outputs(study_of("nested"))
    study = study_of("nested", inference="crosssim", device=setting)
    assert 1e-4 < abs(outputs(study) - plain).max() / abs(plain).max() < 0.1
    assert (outputs(study) == outputs(study)).all()


def test_a_layer_that_crosssim_lacks_is_named(study_of):
    with pytest.raises(InputError, match=r"cannot run layer 'conv2d.*network\.digital"):
        study_of("dilated", inference="crosssim")


@pytest.mark.parametrize("name", ["residual", "grouped", "sequence"])
def test_rows_and_columns_are_crosssims(name, study_of):
    """CrossSim lays the kernel out by itself here, and each input line is driven in turn."""
    from simulator import CrossSimParameters
    from simulator.algorithms.dnn.keras import from_keras

    study = study_of(name, network={"model": "m.keras", "fold_batch_norm": False})
    model = keras.saving.load_model(study.experiment.network.model)
    for crossbar in study.subject.layers:
        layer = model.get_layer(crossbar.name)
        core = from_keras(layer, CrossSimParameters()).core.core
        kernel = np.asarray(layer.kernel)
        currents = np.array([core.matvec(line) for line in np.eye(crossbar.shape[0], dtype="f4")])
        assert_allclose(currents[crossbar.cells()], kernel.ravel(), atol=1e-5)
        assert crossbar.size == kernel.size
