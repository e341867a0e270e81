"""The checks of reads, on chips that need no network: each column has one cell in the plan."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from analog_gsa import InputError
from analog_gsa.hardware import builtin
from analog_gsa.hardware.chip_sampler import ChipSampler
from analog_gsa.hardware.cores.registry import core_named
from analog_gsa.hardware.device import Device
from analog_gsa.hardware.measured.curve import MeasuredCurve
from analog_gsa.networks.layers import AnalogLayer, Parameter
from analog_gsa.programming.chip.device_errors import DeviceErrors, tabulate
from analog_gsa.programming.readback.checks import checked_reads
from analog_gsa.programming.readback.reader import load_readback
from analog_gsa.programming.readback.retarget import Retargeter
from analog_gsa.results.plan import Factors

NOISY = {"model": "state-independent", "alpha": 0.025}
DEVICES = {
    "balanced": NOISY,
    "two-sided": NOISY,
    "offset": NOISY | {"core": "offset"},
    "sliced": NOISY | {"core": "bit-sliced"},
    "sliced offset": NOISY | {"core": "bit-sliced", "slice_style": "offset"},
    "SONOS": {},
    "proportional": {"model": "proportional", "alpha": 0.1, "Rmin": 1e4, "Rmax": 1e5},
}
every_device = pytest.mark.parametrize("kind", DEVICES)


class RandomChip:
    """Layers of random weights on one kind of device. A column's first cell answers the others."""

    def __init__(self, kind, shapes=((64, 40), (40, 4)), read_noise=0.3, layers=None, device=None):
        rng = np.random.default_rng(0)
        layers = layers or [
            AnalogLayer(
                k,
                f"dense{k}",
                rng.normal(size=(1, *shape)).astype("f4"),
                parameters=(Parameter.in_order(f"dense{k}.weight", shape),),
            )
            for k, shape in enumerate(shapes)
        ]
        devices = [device or Device(**DEVICES[kind])] * len(layers)
        with pytest.MonkeyPatch.context() as patch:
            if kind == "two-sided":  # only a CrossSim file asks for this core
                patch.setattr(builtin, "common_core", lambda *_: core_named(kind))
            self.sampler = builtin.BuiltinSampler(layers, devices)
        assert kind != "two-sided" or self.sampler.targets.core.name == kind
        widths = [layer.weights.shape[2] for layer in layers]
        starts = np.cumsum([0] + [layer.size for layer in layers])
        first = np.concatenate([starts[k] + np.arange(width) for k, width in enumerate(widths)])
        depth = np.repeat([layer.size // layer.weights.shape[2] for layer in layers], widths)
        values = np.concatenate([np.r_[1, np.full(rows - 1, 0.1)] for rows in depth])
        plan = SimpleNamespace(
            order=first,
            factors=Factors(first, np.repeat(widths, widths), depth, values),
            layers=layers,
            defects=None,
            layout=self.sampler.layout,
            errors=tabulate(ChipSampler("builtin", layers, devices), np.random.SeedSequence(0)),
        )
        self.retargeter = Retargeter(plan, len(first), read_noise)
        self.cells = self.retargeter.cells_to_read
        self.targets = self.sampler.targets.conductances[:, self.cells]
        self.table = self.retargeter.table_of_reads()
        errors = DeviceErrors(plan.errors, plan.layout)
        self.read_deviation = read_noise * np.sqrt(errors.of_devices(self.targets, self.cells)[1])

    def reads(self, seed=0, stuck=0.0):
        """`stuck` is the share of devices that sit at one end of the range, or at the other."""
        rng = np.random.default_rng(seed)
        held = self.sampler.write(np.random.SeedSequence(seed + 1), self.targets, self.cells)
        if stuck:
            held = np.where(rng.random(held.shape) < stuck, rng.integers(0, 2, held.shape), held)
        return held + self.read_deviation * rng.normal(size=held.shape)

    def line(self, layer, kind, number):
        return np.flatnonzero((self.table["layer"] == layer) & (self.table[kind] == number))

    def check(self, reads, **keys):
        return checked_reads(self.retargeter, reads, "chip", lambda k: f"line {k}", **keys)

    def shifts(self, reads):
        """How far the plan's cells move, in effective conductance."""
        targets, cells = self.sampler.targets, self.retargeter.cells
        new, _ = self.retargeter.new_targets(reads)
        return targets.effective_of(new, cells) - targets.effective[cells]


@every_device
def test_sound_reads_pass_untouched(kind):
    for shapes in ([(9, 3)], [(64, 40), (40, 4)]):
        chip = RandomChip(kind, shapes)
        for seed in range(25):
            reads = chip.reads(seed)
            checked = chip.check(reads)
            assert checked.conductances is reads and not checked.warnings


@every_device
def test_stuck_cells_are_answered_and_blame_no_line(kind):
    chip = RandomChip(kind)
    for seed in range(10):
        reads = chip.reads(seed, stuck=0.01)
        checked = chip.check(reads)
        assert checked.conductances is reads
        assert all("times those of the run's device" in said for said in checked.warnings)
    reads = chip.reads()
    reads[0, 70] = 1 - reads[0, 70].round()
    assert not chip.check(reads).warnings


FAULTS = {
    "dead": (lambda reads: 0 * reads, "next to nothing"),
    "misaligned": (lambda reads: np.roll(reads, 1, axis=1), "misaligned"),
    "swapped": (lambda reads: reads[np.arange(len(reads)) ^ 1], "devices are swapped"),
}


@every_device
@pytest.mark.parametrize(("layer", "column"), [(0, 17), (1, 2)])
def test_a_faulty_column_is_named_and_moves_no_target(kind, layer, column):
    chip = RandomChip(kind)
    cells, step = chip.line(layer, "column", column), 40 * layer + column
    sound = chip.shifts(chip.reads())
    for name, (fault, cause) in FAULTS.items():
        if name == "swapped" and "offset" in kind:
            continue
        reads = chip.reads()
        reads[:, cells] = fault(reads[:, cells])
        checked = chip.check(reads)
        (said,) = checked.warnings
        assert f"chip: layer {layer}, column {column} " in said and cause in said
        shifts = chip.shifts(checked.conductances)
        assert_allclose(np.delete(shifts, step), np.delete(sound, step), atol=1e-6)
        assert shifts[step] == pytest.approx(chip.shifts(chip.retargeter.expected_reads.mean)[step])


def test_one_dead_line_of_a_pair_is_named():
    chip = RandomChip("balanced")
    reads = chip.reads()
    reads[1, chip.line(0, "column", 5)] = 0
    (said,) = chip.check(reads).warnings
    assert "layer 0, column 5 reads next to nothing in g_minus," in said


def test_a_dead_row_and_a_raised_column_are_named_and_answered():
    chip = RandomChip("balanced")
    reads = chip.reads()
    reads[:, chip.line(0, "row", 7)] = 0
    reads[0, chip.line(1, "column", 1)] += 0.15
    checked = chip.check(reads)
    (said,) = checked.warnings
    assert (
        "layer 0, row 7 reads next to nothing" in said
        and "layer 1, column 1 reads too high" in said
    )
    assert checked.conductances is reads


def test_a_column_with_its_own_gain_or_noise_is_named():
    chip = RandomChip("offset")
    reads = chip.reads()
    reads[:, chip.line(0, "column", 3)] *= 0.93
    reads[:, chip.line(0, "column", 8)] += 0.06 * (-1) ** np.arange(63)
    (said,) = chip.check(reads).warnings
    assert "column 3 reads too low" in said and "column 8 has errors 2." in said


@every_device
def test_a_layer_of_other_weights_is_refused(kind, rng):
    chip = RandomChip(kind)
    reads, cells = chip.reads(), np.flatnonzero(chip.table["layer"] == 1)
    for gain_error in (None, "reader", "chip"):
        with pytest.raises(InputError, match="another network's read-back"):
            chip.check(rng.permutation(reads, axis=1), gain_error=gain_error)
    reads[:, cells] = reads[:, rng.permutation(cells)]
    with pytest.raises(InputError, match=r"layer 1 \(dense1\) does not hold"):
        chip.check(reads)


@every_device
def test_an_impossible_read_is_refused_by_its_cell(kind):
    chip = RandomChip(kind)
    codes = [(siemens / 16e-6, "overflow value") for siemens in (9.91e37, -9.9e37, -1, -999, 9999)]
    for value, cause in [*codes, (-3, "negative"), (5, "far beyond"), (np.nan, "missing")]:
        reads = chip.reads()
        reads[-1, 70] = value
        with pytest.raises(InputError, match=f"line 70: .*layer 0, row 8, column 1 .*{cause}"):
            chip.check(reads)
    reads[-1, 70] = 2.5
    assert "row 8, column 1" in chip.check(reads).warnings[0]
    for code, cause in ((-1 / 16e-6, "overflow value"), (1e43, "overflow value")):
        with pytest.raises(InputError, match=f"first of {reads.size:,} such reads.*{cause}"):
            chip.check(np.full_like(reads, code))


@every_device
@pytest.mark.parametrize("gain", [0.93, 1.07])
def test_a_common_gain_is_the_readers_unless_it_is_said_to_be_the_chips(kind, gain):
    chip = RandomChip(kind)
    held = chip.reads()
    default = chip.check(gain * held)
    (said,) = default.warnings
    found = float(said.split("the reads are ")[1].split()[0])
    assert found == pytest.approx(gain, abs=0.02) and "--gain-error" in said
    reader, chip = (chip.check(gain * held, gain_error=word) for word in ("reader", "chip"))
    assert_allclose(default.conductances, held, rtol=0.015)
    assert_allclose(reader.conductances, default.conductances)
    assert_allclose(chip.conductances, gain * held)
    assert not reader.warnings and not chip.warnings


def test_by_default_a_gain_does_no_harm_on_an_offset_core():
    chip = RandomChip("offset", read_noise=0)
    sound = chip.reads()

    def loss(held, gain_error):
        """The squared error that the columns are left with, if they read 7% less than `sound`."""
        answer = chip.shifts(chip.check(0.93 * sound, gain_error=gain_error).conductances)
        errors = 0.1 * chip.retargeter.read_errors(held)
        needed = -np.add.reduceat(errors, chip.retargeter.expected_reads.columns.lines.starts)
        return ((needed - answer) ** 2).sum() / (needed**2).sum()  # 1 with no plan

    assert loss(sound, None) < 0.2 and loss(sound, "chip") > 10  # the reader is off
    assert loss(0.93 * sound, "chip") < 0.2 and loss(0.93 * sound, None) < 1.05  # the chip is


def test_devices_that_rest_on_their_targets_are_no_gain(rng):
    chip = RandomChip("sliced")  # the model clips their errors at 0, which gives them a bias
    reads = chip.targets + 0.025 * rng.normal(size=chip.targets.shape)
    assert chip.check(reads).conductances is reads


def test_a_chip_without_the_devices_bias_is_taken_as_read(rng):
    curve = MeasuredCurve("t.csv", [0, 16e-6], [0, -0.8e-6], [0.2e-6] * 2, [99, 99])
    device = Device(model="measured", measurements="t.csv", Rmin=62_500, Rmax=1e9, core="offset")
    chip = RandomChip("measured", device=device.model_copy(update={"curve": curve}))
    assert not chip.check(chip.reads()).warnings
    reads = chip.targets + 0.0125 * rng.normal(size=chip.targets.shape)
    checked = chip.check(reads)
    assert checked.conductances is reads and "lack the device's bias" in checked.warnings[0]
    removed = chip.check(reads, gain_error="reader").conductances
    assert_allclose(removed, 0.95 * reads, rtol=0.005)


def test_a_large_gain_needs_the_users_word():
    chip = RandomChip("balanced")
    for gain in (0.5, 4):
        with pytest.raises(InputError, match=r"the reads are .* times.*gain_error"):
            chip.check(gain * chip.reads())
        checked = chip.check(gain * chip.reads(), gain_error="reader")
        assert_allclose(checked.conductances, chip.reads(), rtol=0.015)
    with pytest.raises(InputError, match="gain_error is 'adc'"):
        chip.check(chip.reads(), gain_error="adc")


def test_reads_of_another_shape_are_refused():
    chip = RandomChip("balanced", [(9, 3)])
    with pytest.raises(InputError, match=r"chip has shape \(1, 24\)\. Give \(2, 24\)"):
        chip.check(chip.reads()[:1])


def test_a_gain_and_a_dead_column_are_told_apart():
    chip = RandomChip("offset", [(200, 3)])
    reads = 0.93 * chip.reads()
    reads[:, chip.line(0, "column", 1)] = 0
    gain, column = chip.check(reads).warnings
    assert "are 0.93" in gain or "are 0.92" in gain
    assert "column 1 reads next to nothing" in column and "1 such column" in column


def test_a_read_back_names_its_own_lines_in_any_spelling(tmp_path):
    pd = pytest.importorskip("pandas")
    chip = RandomChip("balanced")
    reads = chip.reads()
    table = pd.DataFrame(chip.retargeter.table(chip.cells, reads))[::-1]
    for titles in (("G Plus", "G Minus"), ("G+", "G-"), ("gPlus (S)", "g-minus [S]")):
        spelled = table.set_axis(["Layer", "ROW", "Column", *titles], axis=1)
        (tmp_path / "r.csv").write_text("a,b,c,d,e\n" + spelled.to_csv(index=False))
        for source in (spelled, spelled.to_dict("list"), tmp_path / "r.csv"):
            assert_allclose(load_readback(chip.retargeter, source).conductances, reads)
    table.iloc[3, 4] = 9.91e37
    table.to_csv(tmp_path / "r.csv", index=False)
    with pytest.raises(InputError, match=r"r\.csv, line 5: g_minus of layer 1, row 36, column 3"):
        load_readback(chip.retargeter, tmp_path / "r.csv")
    with pytest.raises(InputError, match=r"plan-reads\.csv lists them all"):
        load_readback(chip.retargeter, table[1:])
    with pytest.raises(InputError, match=r"analog-gsa export RUN --reads --top 44 -o reads\.csv"):
        load_readback(chip.retargeter, table[1:], top=44)


def test_layers_that_share_an_array_are_told_apart(rng, tmp_path):
    pd = pytest.importorskip("pandas")
    layers = [
        AnalogLayer(
            k,
            f"attention.{part}",
            rng.normal(size=(1, 6, 4)).astype("f4"),
            parameters=(Parameter("in_proj_weight", (12, 6), (4, 6, 1), (2, 1, 0), 24 * k),),
        )
        for k, part in enumerate("qkv")
    ]
    chip = RandomChip("balanced", layers=layers)
    reads = chip.reads()
    table = pd.DataFrame(chip.retargeter.table(chip.cells, reads))
    by_name = table.assign(layer=[layers[k].name for k in table.layer])
    index = [f"{4 * cell.layer + cell.column}:{cell.row}" for cell in table.itertuples()]
    by_array = table.assign(layer="in_proj_weight", kernel_index=index)
    by_array.to_csv(tmp_path / "r.csv", index=False)
    for source in (by_name, by_array, tmp_path / "r.csv"):
        assert_allclose(load_readback(chip.retargeter, source).conductances, reads)
    with pytest.raises(InputError, match=r"several layers: 0 \(attention\.q\), 1 "):
        load_readback(chip.retargeter, by_array.drop(columns="kernel_index"))
