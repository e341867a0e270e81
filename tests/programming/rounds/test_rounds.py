"""Plans of rounds, on a chip that is written here as a user would write a driver."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from analog_gsa import Chip, InputError, load_run, make_plan
from analog_gsa.programming.rounds.metric import BlockMetric
from analog_gsa.programming.rounds.on_chip import _trim

torch = pytest.importorskip("torch")
nn = torch.nn
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

G_MAX, ALPHA = 1e-4, 0.02
DEVICE = {"model": "state-independent", "alpha": ALPHA, "Rmin": 1 / G_MAX, "Rmax": 1e6}
QUIET = {"progress": False}


class PairChip:
    """Balanced pairs with normal errors that are clipped to their range."""

    def __init__(self, plan, seed=0, alpha=ALPHA):
        self.rng, self.alpha = np.random.default_rng(seed), alpha
        self.g = {one.number: np.zeros((2, one.rows, one.columns)) for one in plan.layers}
        self.writes = {number: np.zeros(g.shape[1:], int) for number, g in self.g.items()}
        self.precise, self.products = 0, 0

    def write(self, layer, rows, columns, targets, precise):
        assert targets.shape == (2, len(rows)) and isinstance(precise, bool)
        errors = self.rng.normal(0, self.alpha * G_MAX / (10 if precise else 1), targets.shape)
        self.g[layer][:, rows, columns] = (targets + errors).clip(G_MAX / 100, G_MAX)
        np.add.at(self.writes[layer], (rows, columns), 1)
        self.precise += precise * len(rows)

    def multiply(self, layer, inputs):
        assert np.abs(inputs).max() <= 1
        assert not inputs[:, ~self.writes[layer].any(axis=1)].any()
        self.products += len(inputs)
        return inputs @ self.matrix(layer)

    def matrix(self, layer):
        return self.g[layer][0] - self.g[layer][1]

    def error(self, corrections, weights, x):
        """The mean squared error of the outputs of layer 0."""
        own = corrections[0]
        found = own.gain * ((x * own.input_gain) @ self.matrix(0)) + own.offset
        return np.mean((found - x @ weights) ** 2)


@pytest.fixture(scope="module")
def dense():
    """A layer, its weights (rows, columns), and inputs that share eight strong components."""
    rng = np.random.default_rng(0)
    layer = nn.Linear(80, 24, bias=False)
    weights = rng.normal(0, 0.2, (80, 24)).astype("f4")
    layer.weight.data = torch.tensor(weights.T)
    x = 1 + rng.normal(size=(1500, 8)) @ rng.normal(size=(8, 80)) + rng.normal(0, 0.1, (1500, 80))
    return layer, weights, x.astype("f4")


def planned(dense, folder, device=None, **options):
    settings = {"device": DEVICE | (device or {}), "metrics": "mean_squared_error"}
    options = {"rounds": 3, "probes": 16} | options
    return make_plan(
        settings | {"simulator": "builtin"},
        model=dense[0],
        calibration=dense[2][:1000],
        out=folder,
        **options,
        **QUIET,
    )


@pytest.fixture(scope="module")
def plan(dense, tmp_path_factory):
    return planned(dense, tmp_path_factory.mktemp("rounds") / "plan")


def error_without_plan(weights, x):
    """Of one device's normal error, which is less than a clipped pair's."""
    return np.mean((x**2).sum(axis=1)) * (ALPHA * np.abs(weights).max()) ** 2


def mean_error(plan, dense, chips=8, **keys):
    errors = []
    for seed in range(chips):
        chip = PairChip(plan, seed)
        errors.append(chip.error(plan.program(chip, **keys), dense[1], dense[2][1000:]))
    return np.mean(errors)


def test_every_cell_is_written_once_and_read_by_products_alone(plan):
    chip = PairChip(plan)
    assert isinstance(chip, Chip)
    (correction,) = plan.program(chip).values()
    assert (chip.writes[0] == 1).all() and not chip.precise
    assert chip.products == plan.summary["products"] == 16 + 8 + 16  # 8 rows cancel 8 directions
    (layer,) = plan.layers
    assert (layer.number, layer.name, layer.rows, layer.columns) == (0, "weight", 80, 24)
    shapes = correction.gain.shape, correction.offset.shape, correction.input_gain.shape
    assert shapes == ((24,), (24,), (80,))
    rounds = pd.read_csv(plan.folder / "plan-rounds.csv")["round"]
    assert rounds.value_counts().to_dict() == {1: 48, 2: 24, 3: 8}


def test_the_loss_is_the_predicted_one_and_far_below_calibration_alone(plan, dense, tmp_path):
    found, predicted = mean_error(plan, dense, chips=20), plan.summary["loss_with"] * 2 / 24
    # The prediction leaves out the gains' fit and the rounding to levels, and rests on 200 inputs.
    assert found == pytest.approx(predicted, rel=0.2)
    # Nothing cancels the last tenth of the rows, and a pair has about 1.3 devices' variance.
    assert found < 0.2 * error_without_plan(dense[1], dense[2])
    assert found < 0.25 * mean_error(planned(dense, tmp_path / "one", rounds=1), dense)


def test_a_chip_without_errors_is_exact_to_its_levels(dense, tmp_path):
    device = {"cell_bits": 0, "clip_conductance": False, "Rmax": 1e5}
    plan = planned(dense, tmp_path / "plan", device)
    chip = PairChip(plan, alpha=0)
    assert chip.error(plan.program(chip), dense[1], dense[2]) < 1e-6


def test_targets_are_aimed_so_that_their_mean_is_the_weight(dense, tmp_path):
    plan = planned(dense, tmp_path / "plan", rounds=1, corrections="none")
    chips = [PairChip(plan, seed) for seed in range(40)]
    held = np.mean([plan.program(chip)[0].gain * chip.matrix(0) for chip in chips], axis=0)
    shrinking = np.mean((dense[1] - held) * np.sign(dense[1])) / (ALPHA * np.abs(dense[1]).max())
    assert abs(shrinking) < 0.05  # in σ; without aiming it is 0.37, and its sampling error 0.004
    assert not chips[0].products


@pytest.mark.parametrize("kind", ["offset", "none"])
def test_chips_with_fewer_digital_steps(kind, dense, tmp_path):
    plan = planned(dense, tmp_path / "plan", corrections=kind)
    (correction,) = plan.program(PairChip(plan)).values()
    assert_allclose(correction.gain, np.abs(dense[1]).max() / (0.99 * G_MAX), rtol=1e-6)
    assert correction.offset.any() == (kind == "offset")
    assert mean_error(plan, dense) < 0.25 * error_without_plan(dense[1], dense[2])


def test_unsigned_inputs_take_two_products_for_one(plan, dense):
    class Unsigned(PairChip):
        def multiply(self, layer, inputs):
            assert inputs.min() >= 0
            return super().multiply(layer, inputs)

    chip = Unsigned(plan)
    error = chip.error(plan.program(chip, unsigned_inputs=True), dense[1], dense[2][1000:])
    assert chip.products == 2 * plan.summary["products"]
    assert error < 0.2 * error_without_plan(dense[1], dense[2])


def test_precise_cells_go_where_they_gain_most(dense, plan, tmp_path):
    more = planned(dense, tmp_path / "plan", cells=8 * 24)
    chip = PairChip(more)
    more.program(chip)
    assert chip.precise == 8 * 24 and (chip.writes[0] == 1).all()
    rounds = pd.read_csv(more.folder / "plan-rounds.csv").set_index("row")["round"]
    assert (rounds[more.cells()["row"]] == 3).mean() > 0.9  # nothing cancels the last rows' errors
    assert mean_error(more, dense) < 0.4 * mean_error(plan, dense)


def test_calibrating_again_follows_a_drift_and_writes_nothing(plan, dense):
    chip = PairChip(plan)
    fresh = plan.program(chip)
    before = chip.error(fresh, dense[1], dense[2])
    chip.g[0] *= 0.6 * chip.rng.uniform(0.9, 1.1, 24)
    later = plan.calibrate(chip)
    assert (chip.writes[0] == 1).all()
    assert (
        chip.error(later, dense[1], dense[2]) < 2 * before < chip.error(fresh, dense[1], dense[2])
    )


def with_fault(plan, fault):
    class Faulty(PairChip):
        def multiply(self, layer, inputs):
            return fault(super().multiply(layer, inputs))

    return Faulty(plan)


def in_column(value):
    return lambda y: np.where(np.arange(24) == 5, value(y), y)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (in_column(lambda y: 0), r"column 5 are close to 0"),
        (in_column(lambda y: -y), r"column 5 are of the wrong sign"),
        (in_column(lambda y: 9.91e37), r"column 5 are larger than its cells can give"),
        (lambda y: y.clip(-0.6 * np.abs(y).max(), 0.6 * np.abs(y).max()), "saturated"),
        (lambda y: y.clip(-0.1 * np.abs(y).max(), 0.1 * np.abs(y).max()), "saturated"),
    ],
)
def test_products_that_do_not_fit_are_named_and_not_acted_on(fault, message, plan, dense):
    chip = with_fault(plan, fault)
    with pytest.warns(UserWarning, match=r"layer 0 \(Linear\): products of") as caught:
        corrections = plan.program(chip)
    assert any(message in str(warning.message) for warning in caught)
    assert chip.error(corrections, dense[1], dense[2]) < 2 * error_without_plan(dense[1], dense[2])


def test_a_gain_on_all_products_is_named_and_made_up_for(plan, dense):
    class Weak(PairChip):
        def matrix(self, layer):
            return 0.8 * super().matrix(layer)

    chip = Weak(plan)
    with pytest.warns(UserWarning, match=r"0\.(79|80|81) times what is expected"):
        corrections = plan.program(chip)
    assert chip.error(corrections, dense[1], dense[2]) < 0.2 * error_without_plan(
        dense[1], dense[2]
    )


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda y: np.roll(y, 1, axis=1), "do not follow the targets"),
        (lambda y: y * 1e6, "do not follow the targets"),
        (lambda y: y * 0, "do not follow the targets"),
        (lambda y: -y, "wrong sign"),
        (lambda y: y.T, r"shape \(24, 16\) for layer 0"),
        (lambda y: None, "returned nothing"),
        (in_column(lambda y: np.nan), "column 5 is missing"),
    ],
)
def test_products_of_another_layer_stop_the_plan_before_it_writes_more(fault, message, plan):
    chip = with_fault(plan, fault)
    with pytest.raises(InputError, match=message):
        plan.program(chip)
    assert chip.writes[0].sum() == 48 * 24


def test_what_a_plan_of_rounds_cannot_do_is_refused(plan, dense, tmp_path):
    with pytest.raises(InputError, match="has no method 'write'"):
        plan.program(object())
    with pytest.raises(InputError, match="reads no single cell"):
        plan.reads()
    with pytest.raises(InputError, match="by='row' is for a plan without `rounds`"):
        planned(dense, tmp_path / "plan", by="row")
    with pytest.raises(InputError, match=r"plan\.rounds"):
        planned(dense, tmp_path / "plan", rounds=0)


def verified(plan, dense, **keys):
    x = dense[2][1000:]
    run = load_run(plan.folder, model=dense[0], data=(x, x @ dense[1]))
    rows = run.verify(**{"samples": 6} | keys, **QUIET)
    own = {row["ranking"]: row for row in rows if row["weights"] == 0}
    return own["none"], own["calibration"], own["plan"]


@pytest.mark.parametrize(
    "device",
    [
        {"core": "offset"},
        {"core": "bit-sliced", "slices": 2},
        {"core": "bit-sliced", "slices": 4, "slice_style": "offset"},
        {"rows_max": 32, "cols_max": 16},
        {"scaling": "column", "model": "proportional", "alpha": 0.05},
    ],
    ids=lambda device: "-".join(map(str, device.values())),
)
def test_every_core_and_tiles(device, dense, tmp_path):
    none, calibration, ours = verified(planned(dense, tmp_path / "plan", device), dense)
    assert ours["mean"] < 0.35 * calibration["mean"] < 0.35 * none["mean"]
    assert ours["beats_calibration"] and "warnings" not in ours and "warnings" not in calibration
    assert (ours["cost"]["writes"], ours["cost"]["reads"]) == (0, 0)
    # An offset takes up most of the ADC's range, so probes are taken again, up to 16 a round.
    assert 40 <= round(ours["cost"]["products"], 4) <= (48 if "offset" in device.values() else 40)


def test_repeats_make_up_for_read_noise(dense, tmp_path):
    plan = planned(dense, tmp_path / "plan", read_noise=1)
    repeated, once = verified(plan, dense)[2], verified(plan, dense, repeats=1)[2]
    assert repeated["cost"]["products"] == pytest.approx(16 * once["cost"]["products"])
    assert repeated["mean_interval"][1] < once["mean_interval"][0]


def test_weights_that_a_fitted_scale_clips_are_made_up_for_beforehand(dense, tmp_path):
    device = {"scaling": "fitted", "alpha": 0.1, "cell_bits": 0, "clip_conductance": False}
    plan = planned(dense, tmp_path / "plan", device, rounds=1)
    _, weights, x = dense
    written = {}

    class Exact(PairChip):
        def write(self, layer, rows, columns, targets, precise):
            super().write(layer, rows, columns, targets, precise)
            written[layer] = self.matrix(layer)

    (own,) = plan.program(Exact(plan, alpha=0)).values()
    limit = own.gain * np.abs(written[0]).max()
    assert np.mean(np.abs(weights) > limit) > 0.02
    clipped, held = weights.clip(-limit, limit), own.gain * written[0]
    assert np.var(x @ (held - weights)) < 0.2 * np.var(x @ (clipped - weights))


def test_a_weight_far_beyond_its_range_is_not_made_up_for(plan):
    (mapped,) = plan._plan.layout.mapped
    clipped_far = replace(
        mapped, mapping=replace(mapped.mapping, column_gain=mapped.column_gain / 20)
    )
    assert np.abs(clipped_far.ideal()).max() > 19
    assert np.abs(clipped_far.wanted()).max() == 2
    assert_allclose(mapped.wanted(), mapped.ideal())


def test_mapped_defects_cost_next_to_nothing(dense, plan, tmp_path):
    rows, columns = np.arange(3, 80, 4), np.arange(20)
    lines = [f"0,{row},{column},g_plus,on" for row, column in zip(rows, columns, strict=True)]
    (tmp_path / "map.csv").write_text("\n".join(["layer,row,column,device,stuck", *lines]))
    mapped = planned(dense, tmp_path / "plan", {"defects": str(tmp_path / "map.csv")})

    class Defective(PairChip):
        def matrix(self, layer):
            self.g[layer][0, rows, columns] = G_MAX
            return super().matrix(layer)

    chip = Defective(mapped)
    error = chip.error(mapped.program(chip), dense[1], dense[2][1000:])
    assert error < 1.5 * mean_error(plan, dense)


def test_a_plan_for_a_coarse_adc_takes_its_best_probes_again(dense, plan, tmp_path):
    for_coarse = planned(dense, tmp_path / "plan", adc_bits=4)
    suited, unsuited = (verified(one, dense, adc_bits=4)[2] for one in (for_coarse, plan))
    assert suited["mean_interval"][1] < unsuited["mean_interval"][0]


def test_a_layer_taken_in_stretches_of_columns_gives_the_same_chip(plan, monkeypatch):
    whole, in_stretches = PairChip(plan, alpha=0), PairChip(plan, alpha=0)
    (expected,) = plan.program(whole).values()
    monkeypatch.setattr("analog_gsa.programming.rounds.on_chip._CELLS_AT_ONCE", 80 * 5)
    (found,) = plan.program(in_stretches).values()
    assert (in_stretches.writes[0] == 1).all()
    assert_allclose(in_stretches.matrix(0), whole.matrix(0), atol=G_MAX / 100)  # one level
    assert_allclose(found.gain, expected.gain, rtol=1e-3)


def test_a_gain_does_not_amplify_a_column_whose_signal_is_cancelled():
    inputs = np.array([[1.0, 1, 1], [-1, -1, 1]])  # two rows that move as one, and the offset's
    metric = BlockMetric((inputs.T @ inputs + 1e-3 * np.eye(3)).astype("f4"), has_offset=True)
    wanted = np.array([[0.1, 0.1], [0.1, 0.1]], "f4")
    held = np.array([[0.08, 0.1], [0.08, -0.5]], "f4")
    signal = (metric.centred_times(wanted) * wanted).sum(axis=0)
    trim = _trim(metric, wanted, signal, held, np.zeros((2, 2), "f4"))
    assert_allclose(trim, [1.25, 1], rtol=1e-3)


class Mixed(nn.Module):
    def __init__(self):
        super().__init__()
        self.grouped = nn.Conv1d(8, 12, 5, groups=2)
        self.recurrent = nn.GRU(12, 10, batch_first=True)
        self.head = nn.Linear(10, 3)

    def forward(self, x):
        return self.head(self.recurrent(self.grouped(x).tanh().transpose(1, 2))[0][:, -1])


def test_groups_and_recurrent_layers(tmp_path, rng):
    torch.manual_seed(0)
    net = Mixed()
    x = 0.5 + rng.normal(size=(700, 1, 1)) + rng.normal(0, 0.2, (700, 8, 7))
    settings = {"device": DEVICE, "metrics": "mean_squared_error", "simulator": "builtin"}
    plan = make_plan(
        settings, model=net, calibration=x[:500], rounds=3, out=tmp_path / "p", **QUIET
    )
    chip = PairChip(plan)
    plan.program(chip)
    assert [int(writes.sum()) for writes in chip.writes.values()] == [240, 660, 30]
    assert max(writes.max() for writes in chip.writes.values()) == 1
    run = load_run(plan.folder, model=net, data=x[500:])
    means = {r["ranking"]: r["mean"] for r in run.verify(samples=10, **QUIET) if not r["weights"]}
    assert means["plan"] < 0.7 * means["calibration"] < 0.7 * means["none"]
