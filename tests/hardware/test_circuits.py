"""Bare layers on CrossSim's circuits, against exact products."""

import copy
import json
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from analog_gsa import InputError
from analog_gsa.crossbar import Crossbar
from analog_gsa.hardware.device import Device
from analog_gsa.hardware.simulators import make_sampler, resolve_simulator

pytestmark = pytest.mark.crosssim
SEED, OTHER_SEED = np.random.SeedSequence(1), np.random.SeedSequence(2)
NOISY = {"model": "state-independent", "alpha": 0.03}
SLICED_DAC = {"model": "SignMagnitudeDAC", "bits": 8, "input_bitslicing": True}


class KerasLayer:
    def __init__(self, kind, arguments, shape):
        import keras

        keras.utils.set_random_seed(0)
        self.bare = getattr(keras.layers, kind)(**arguments, use_bias=False)
        self.bare.build(shape)
        (kernel,) = self.bare.get_weights()
        self._shape, groups = kernel.shape, arguments.get("groups", 1)
        if kind.startswith("Depthwise"):
            groups, kernel = kernel.shape[-2], kernel.reshape(*kernel.shape[:-2], 1, -1)
        self.crossbar = Crossbar(0, "bare", kernel.reshape(-1, *kernel.shape[-2:]), groups)
        self.tensor = keras.ops.convert_to_tensor

    def exact(self, weights, x):
        self.bare.set_weights([weights.reshape(self._shape)])
        return np.asarray(self.bare(x))


class TorchLayer:
    def __init__(self, kind, arguments):
        self._torch = torch = pytest.importorskip("torch")
        torch.manual_seed(0)
        self.bare = getattr(torch.nn, kind)(*arguments.pop("sizes"), **arguments)
        kernel = torch.cat(self._matrices(self.bare), dim=1).detach().numpy()
        weights = kernel.reshape(*kernel.shape[:2], -1).T.copy()
        self.crossbar = Crossbar(0, "bare", weights, arguments.get("groups", 1), kind == "GRUCell")
        self.tensor = torch.from_numpy

    @staticmethod
    def _matrices(module):
        return [array for name, array in module.named_parameters() if name.startswith("weight")]

    def exact(self, weights, x, *state):
        twin = copy.deepcopy(self.bare).requires_grad_(False)
        kernel = self.tensor(weights.reshape(self.crossbar.weights.shape).T.copy())
        matrices = self._matrices(twin)
        parts = kernel.split([matrix.shape[1] for matrix in matrices], dim=1)
        for matrix, part in zip(matrices, parts, strict=True):
            matrix.copy_(part.reshape(matrix.shape))
        return as_array(twin(self.tensor(x), *state))


def as_array(outputs):
    return np.stack(outputs) if isinstance(outputs, tuple) else np.asarray(outputs)


class CircuitLayer:
    """One layer, converted and calibrated on `x`."""

    def __init__(self, layer, x, *state, **device):
        from analog_gsa.hardware.crosssim.circuits import Circuits

        self._layer, self._x, self._state = layer, x, state
        devices = [Device(**device)]
        simulator = resolve_simulator("crosssim", "crosssim", devices)
        self.sampler = make_sampler(simulator, [layer.crossbar], devices)
        self.gains = self.sampler.layout.mapped[0].gains()
        self.circuits = Circuits(self.sampler, self._ranges)
        self._analog = self.circuits.convert(0, layer.bare)
        self.circuits.calibrate(self._forward)

    def _ranges(self):
        x, y = self._x, self._exact(self._layer.crossbar.weights)
        peaks = {"peak_input": float(abs(x).max()), "peak_output": float(abs(y).max())}
        return [SimpleNamespace(least_input=min(float(x.min()), 0), **peaks)]

    def _exact(self, weights):
        return self._layer.exact(weights, self._x, *self._state)

    def _forward(self):
        return as_array(self._analog(self._layer.tensor(self._x), *self._state))

    def run(self, seed=SEED, conductances=None):
        with self.circuits.holding(seed, conductances):
            return self._forward()

    def error(self, conductances=None):
        """The largest error beside the exact product, as a share of the largest output."""
        targets = self.sampler.targets
        drawn = self.sampler.draw([SEED])[0]
        effective = drawn if conductances is None else targets.effective_of(conductances)
        outputs, exact = self.run(SEED, conductances), self._exact(effective * self.gains)
        assert outputs.dtype == np.float32 and outputs.shape == exact.shape
        return abs(outputs - exact).max() / abs(exact).max()


@pytest.fixture
def conv():
    return KerasLayer("Conv2D", {"filters": 5, "kernel_size": 3}, (None, 6, 6, 4))


@pytest.fixture
def images(rng):
    return rng.random((7, 6, 6, 4), dtype="f4")


@pytest.fixture
def file(tmp_path):
    def write(core=None, adc=None, dac=None, **xbar):
        xbar |= {"adc": {"mvm": adc or {}}, "dac": {"mvm": dac or {}}}
        (tmp_path / "p.json").write_text(json.dumps({"core": core or {}, "xbar": xbar}))
        return str(tmp_path / "p.json")

    return write


def assert_exact(circuit):
    assert circuit.error() < 1e-5
    precise = circuit.sampler.write(OTHER_SEED, circuit.sampler.targets.conductances, precision=3)
    assert circuit.error(precise) < 1e-5
    assert abs(circuit.run() - circuit.run(SEED, precise)).max() > 1e-3


@pytest.mark.parametrize(
    ("kind", "arguments", "shape"),
    [
        ("Dense", {"units": 3}, (4, 5, 6)),
        ("Conv1D", {"filters": 3, "kernel_size": 3, "padding": "causal"}, (4, 7, 2)),
        ("Conv2D", {"filters": 4, "kernel_size": 3, "strides": 2, "padding": "same"}, (4, 6, 7, 3)),
        ("Conv2D", {"filters": 6, "kernel_size": (2, 3), "groups": 2}, (4, 5, 5, 4)),
        ("Conv3D", {"filters": 3, "kernel_size": 2}, (2, 4, 3, 5, 2)),
        ("DepthwiseConv2D", {"kernel_size": 3, "depth_multiplier": 2}, (4, 5, 5, 3)),
    ],
)
def test_keras_layers_hold_the_draw_or_what_is_given(kind, arguments, shape, rng):
    x = rng.normal(size=shape).astype("f4")
    assert_exact(CircuitLayer(KerasLayer(kind, arguments, shape), x, **NOISY))


@pytest.mark.parametrize(
    ("kind", "arguments", "shape"),
    [
        ("Linear", {"sizes": (6, 3)}, (4, 5, 6)),
        ("Conv1d", {"sizes": (2, 3, 3), "padding": "same"}, (4, 2, 7)),
        ("Conv2d", {"sizes": (4, 6, 3), "groups": 2, "stride": 2, "padding": 1}, (4, 4, 6, 7)),
        ("Conv2d", {"sizes": (2, 3, 3), "padding": 1, "padding_mode": "reflect"}, (2, 5, 5)),
        ("Conv3d", {"sizes": (2, 3, 2)}, (2, 2, 4, 3, 5)),
    ],
)
def test_torch_layers_hold_the_draw_or_what_is_given(kind, arguments, shape, rng):
    layer = TorchLayer(kind, arguments | {"bias": False})
    assert_exact(CircuitLayer(layer, rng.normal(size=shape).astype("f4"), **NOISY))


@pytest.mark.parametrize("kind", ["RNNCell", "LSTMCell", "GRUCell"])
def test_recurrent_cells_keep_their_biases_digital(kind, rng):
    layer = TorchLayer(kind, {"sizes": (5, 4)})
    x = rng.normal(size=(6, 5)).astype("f4")
    hidden = layer.tensor(rng.uniform(-1, 1, (6, 4)).astype("f4"))
    state = (hidden, hidden / 2) if kind == "LSTMCell" else hidden
    assert_exact(CircuitLayer(layer, x, state, **NOISY))
    circuit = CircuitLayer(layer, x, state, adc_bits=16)
    assert 0 < circuit.error(circuit.sampler.targets.conductances) < 1e-3


def test_layers_that_crosssim_lacks_are_named(images):
    sizes = {"filters": 2, "kernel_size": 2}
    layers = [
        KerasLayer("Conv2D", sizes | {"dilation_rate": 2}, images.shape),
        KerasLayer("Conv2DTranspose", sizes, images.shape),
        TorchLayer("ConvTranspose2d", {"sizes": (6, 2, 2)}),
    ]
    for layer, cause in zip(layers, ["dilated", "Conv2DTranspose", "ConvTranspose2d"], strict=True):
        with pytest.raises(
            InputError, match=rf"cannot run layer 'bare'.*{cause}.*network\.digital"
        ):
            CircuitLayer(layer, images)


APART = {"balanced": {"subtract_current_in_xbar": False}}


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"core": APART},
        {"core": {"rows_max": 5, "cols_max": 2}},
        {"core": {"balanced": {"style": "TWO_SIDED"}}},
        {"adc": {"adc_per_ibit": True}, "dac": SLICED_DAC},
        {"adc": {"adc_per_ibit": True}, "dac": SLICED_DAC, "core": APART},
    ],
)
@pytest.mark.parametrize("scale", [1e-3, 200])
def test_an_adcs_range_is_what_it_sees(settings, scale, file, conv, images):
    circuit = CircuitLayer(
        conv, images * scale, crosssim_json=file(**settings), adc_bits=16, dac_bits=16
    )
    # Steps of 2**-15 of a range that is some ten outputs wide, over up to eight conversions.
    assert 0 < circuit.error() < 1e-3


def test_whole_outputs_are_rounded_to_steps_of_their_peak(conv, images):
    peak = abs(conv.exact(conv.crossbar.weights, images)).max()
    steps = CircuitLayer(conv, images, adc_bits=4).run() / (peak / 7)
    assert_allclose(steps, np.rint(steps), atol=1e-4)
    assert abs(steps).max() == pytest.approx(7)


@pytest.mark.parametrize("dac", [{}, {"dac_bits": 16}])
def test_parasitics_do_not_depend_on_the_inputs_scale(dac, conv, images):
    device = {"parasitics": {"Rp_row": 1, "Rp_col": 1}, **dac}
    errors = [CircuitLayer(conv, images * scale, **device).error() for scale in (1e-4, 1, 100)]
    assert errors[0] > 1e-3
    assert_allclose(errors, errors[0], rtol=0.02)


def test_a_solver_that_had_to_slow_down_starts_afresh(conv, images):
    circuit = CircuitLayer(conv, images[:1], parasitics={"Rp_row": 200, "Rp_col": 200})
    first = circuit.run()
    circuit.run(OTHER_SEED, np.ones_like(circuit.sampler.targets.conductances))
    assert_array_equal(circuit.run(), first)


@pytest.mark.parametrize("limits", [(-0.05, 0.2), (-0.2, 0.05)])
def test_asymmetric_weight_limits_clip_and_do_not_scale(limits, file, conv, images):
    weights = {"min": limits[0], "max": limits[1], "clipping": True}
    clipped = conv.crossbar.weights.ravel().clip(*limits)
    circuit = CircuitLayer(
        conv, images, crosssim_json=file({"mapping": {"weights": weights}}), **NOISY
    )
    targets = circuit.sampler.targets
    assert_allclose(targets.effective * circuit.gains, clipped, atol=1e-6)
    assert targets.conductances.max() <= 1 + 1e-6
    assert circuit.error() < 1e-5


def test_inputs_are_clipped_where_a_file_says_so(file, conv, images):
    inputs = {"mvm": {"clipping": True, "min": -0.5, "max": 0.5}}
    outputs = CircuitLayer(conv, images, crosssim_json=file({"mapping": {"inputs": inputs}})).run()
    assert_allclose(outputs, conv.exact(conv.crossbar.weights, images.clip(max=0.5)), atol=1e-5)


@pytest.mark.parametrize("model", ["RampADC", "SarADC", "PipelineADC", "CyclicADC"])
def test_every_adc_circuit_takes_batches(model, file, conv, images):
    circuit = CircuitLayer(conv, images, crosssim_json=file(adc={"model": model, "bits": 8}))
    assert 1e-3 < circuit.error() < 2 / 2**7


def test_splitting_a_batch_changes_nothing(conv, images, monkeypatch):
    from analog_gsa.hardware.crosssim import batches

    circuit = CircuitLayer(conv, images, **NOISY)
    whole = circuit.run()
    monkeypatch.setattr(batches, "_VALUES_AT_ONCE", 200)
    assert_allclose(circuit.run(), whole, atol=1e-6)


def test_read_noise_follows_the_seed_on_any_thread(conv, images):
    circuit = CircuitLayer(conv, images, read_noise={"model": "SONOS"})
    ideal = circuit.sampler.targets.conductances
    assert 1e-3 < circuit.error(ideal) < 0.1
    assert (circuit.run(SEED, ideal) != circuit.run(OTHER_SEED, ideal)).all()
    seeds = np.random.SeedSequence(0).spawn(8)
    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(
            list(pool.map(circuit.run, seeds)), [circuit.run(seed) for seed in seeds]
        )


def test_a_files_ranges_are_kept_and_doubted_or_else_fitted(file, conv, images):
    path = file(
        {"mapping": {"inputs": {"mvm": {"min": -150, "max": 150}}}},
        adc={"model": "RampADC", "bits": 8, "calibrated_range": [-6, 6]},
        dac=SLICED_DAC,
    )
    as_meant = CircuitLayer(conv, images * 150, crosssim_json=path)
    assert as_meant.error() < 0.02 and as_meant.sampler.cautions == []
    inputs, currents = CircuitLayer(conv, images, crosssim_json=path).sampler.cautions
    assert "core.mapping.inputs does not suit the inputs of layer 'bare'" in inputs
    assert "calibrated_range does not suit" in currents
    for keys in ({"adc_bits": 8}, {"dac_bits": 8}):
        assert CircuitLayer(conv, images, crosssim_json=path, **keys).error() < 0.02


SLICED = {"core": "bit-sliced"}
MAPPINGS = [
    {"scaling": "column", "weight_percentile": 95},
    {"core": "offset", "cell_bits": 3, "Rmax": 5e5},
    {"core": "offset", "scaling": "column", "rows_max": 11, "cols_max": 2},
    SLICED | {"slices": 3, "weight_bits": 10, "rows_max": 20, "Rmax": 5e5},
    SLICED | {"slice_style": "offset", "slices": 4, "Rmax": 5e5},
]


@pytest.mark.parametrize("mapping", MAPPINGS)
def test_mappings_hold_the_draw_and_have_their_adcs_fitted(mapping, conv, images):
    assert_exact(CircuitLayer(conv, images, **NOISY, **mapping))
    circuit = CircuitLayer(conv, images, **NOISY, **mapping, adc_bits=18)
    assert 1e-6 < circuit.error(circuit.sampler.targets.conductances) < 1e-3


@pytest.mark.parametrize("kind", ["Linear", "GRUCell"])
def test_column_gains_follow_their_columns(kind, rng):
    layer = TorchLayer(kind, {"sizes": (5, 4), "bias": False})
    for x in rng.normal(size=(6, 5)).astype("f4"), rng.normal(size=5).astype("f4"):
        state = [layer.tensor(x[..., :4].copy())] * (kind == "GRUCell")
        assert_exact(CircuitLayer(layer, x, *state, **NOISY, scaling="column"))


@pytest.mark.parametrize("core", [{"core": "offset"}, SLICED | {"slice_style": "offset"}])
def test_a_unit_columns_errors_are_shared_by_its_rows(core):
    rows = 1000
    layer = KerasLayer("Dense", {"units": 4}, (None, rows))
    x = np.eye(rows, dtype="f4")
    keys = {"offset": "unit-column", "cols_max": 2, "cell_bits": 0}
    circuit = CircuitLayer(layer, x, **NOISY, **core, **keys)
    targets = circuit.sampler.targets
    assert circuit.error(targets.conductances) < 1e-5

    drawn = circuit.sampler.draw([SEED])[0].reshape(rows, 4)
    shared = circuit.run() / circuit.gains[0] - drawn
    assert_allclose(shared[:, 0], shared[:, 1], atol=1e-5)
    # Each cell of the column is as a weight of zero. Where that is clipped, it is a low slice.
    top_slope = 2 if core["core"] == "offset" else 16 * 15 / 127
    assert shared[:, 0].std() == pytest.approx(0.03 * top_slope, rel=4.5 / np.sqrt(2 * rows))
    of_weights = drawn - targets.effective.reshape(rows, 4)
    with_others = np.corrcoef(np.column_stack([shared[:, ::2], of_weights]).T)[0, 1:]
    assert abs(with_others).max() < 4.5 / np.sqrt(rows)


def test_a_files_ranges_are_per_slice(conv, images, file):
    core = {"style": "BITSLICED", "weight_bits": 8}
    adc = {"model": "SignMagnitudeADC", "bits": 16}
    with pytest.raises(InputError, match="one such pair per slice"):
        CircuitLayer(
            conv, images, crosssim_json=file(core, adc | {"calibrated_range": [-1, 1]}), **NOISY
        )
    path = file(core, adc | {"calibrated_range": [[-8, 8], [-2048, 2048]]})
    (caution,) = CircuitLayer(conv, images, crosssim_json=path, **NOISY).sampler.cautions
    assert "calibrated_range does not suit" in caution
