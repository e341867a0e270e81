"""Whether reads can be this chip's, from a file, a driver or a simulation. See docs/readback.md."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from ...errors import InputError
from .expected import ExpectedReads
from .gain import CommonGain, common_gain
from .lines import LineFault, line_faults
from .retarget import Retargeter

GainError = Literal["reader", "chip"]
"""Which of the two is off, if all reads have a common gain."""

_UNITS = {"millisiemens": 1e3, "microsiemens": 1e6, "nanosiemens": 1e9}
_OVERFLOW = 1e15  # times Gmax; no choice of unit gives such a number
_WILDEST = 30  # times Gmax; no gain that passes as siemens gives such a read
_LARGE_GAIN_ERROR = 0.3
_MOST_NAMED = 5
_FEW_STUCK = 3
_SAY_WHICH = "Say which is off with gain_error (--gain-error): 'reader' or 'chip'."


@dataclass(frozen=True)
class CheckedReads:
    conductances: np.ndarray
    """(devices, m), as shares of Gmax, for `Retargeter.new_targets`.

    A reader's gain is removed, and a column whose reads are of no use holds the expected ones.
    Sound reads are as they were given.
    """
    warnings: list[str]


def checked_reads(
    retargeter: Retargeter,
    conductances: np.ndarray,
    name: str,
    place: Callable[[int], str] | None = None,
    gain_error: GainError | None = None,
) -> CheckedReads:
    """Check the `conductances` (devices, m) of `retargeter.cells_to_read`, as shares of Gmax.

    Messages call the reads `name`, and the k-th cell's line in a file `place(k)`. Reads that
    cannot be the chip's raise InputError.
    """
    if gain_error not in (None, *get_args(GainError)):
        raise InputError(f"gain_error is {gain_error!r}. Give 'reader', 'chip' or None.")
    if not len(retargeter.cells_to_read):
        return CheckedReads(conductances, [])
    expected = retargeter.expected_reads
    if conductances.shape != expected.mean.shape:
        raise InputError(
            f"{name} has shape {conductances.shape}. Give {expected.mean.shape}: a row for each of "
            f"{', '.join(expected.device_names)}, and a column for each cell that is read."
        )
    given = _GivenReads(expected, conductances, name, place or (lambda _: name))
    given.require_numbers()

    reads = np.ascontiguousarray(conductances, np.float32)
    gain, columns = _gain_and_columns(expected, reads, always=gain_error == "reader")
    levelled = reads / np.float32(gain.value)
    warnings = given.beyond_range(reads if gain_error == "chip" else levelled)
    unusable = [fault for fault in columns if fault.is_unusable]
    _require_this_network(expected, levelled, unusable, name)
    if gain.is_clear and gain_error is None:
        warnings.append(_unexplained_gain(gain, name))
        gain_error = "chip" if gain.undoes_bias else "reader"

    if gain.value != 1 and gain_error != "chip":
        conductances = conductances / gain.value
    if unusable:
        conductances = np.where(_outside(expected, unusable), conductances, expected.mean)
        warnings.append(
            f"{name}: {_listed(unusable)}. The plan's cells in {len(unusable):,} such column(s) "
            "answer none of the errors that were read. Check the wiring, and read again."
        )
    sound = _outside(expected, columns)
    others = np.where(sound, levelled, expected.mean) if columns else levelled
    doubtful = [fault for fault in columns if not fault.is_unusable]
    if doubtful := doubtful + line_faults(expected, expected.rows, others):
        warnings.append(
            f"{name}: {_listed(doubtful)}. The new targets answer those reads, which is right "
            "only if the cells hold them. If the reader may be at fault, read them again."
        )
    warnings += _unusual_errors(retargeter, others, sound)
    return CheckedReads(conductances, warnings)


@dataclass(frozen=True)
class _GivenReads:
    """The checks of single reads, whose messages quote a read as it was given."""

    expected: ExpectedReads
    conductances: np.ndarray
    name: str
    place: Callable[[int], str]

    def require_numbers(self) -> None:
        """Refuse what is missing, is in another unit, or is no conductance at all."""
        reads = self.conductances
        lowest, highest = reads.min(), reads.max()
        if not (np.isfinite(lowest) and np.isfinite(highest)):
            k = int(np.isfinite(reads).all(axis=0).argmin())
            raise InputError(
                f"{self.place(k)}: a conductance of {self.expected.cell_name(k)} is missing or "
                "infinite. Read that cell again."
            )
        self._require_siemens()
        if lowest < -_WILDEST or highest > _WILDEST:
            raise InputError(
                f"{self._first(np.abs(reads) > _WILDEST)} No device holds that: it looks like an "
                "instrument's overflow value, or a code for a failed read. Read again."
            )

    def beyond_range(self, reads: np.ndarray) -> list[str]:
        """Refuse what no device holds, and warn of what only a broken one does."""
        deviation = self.expected.widest_deviation
        too_low, too_high = -0.02 - 6 * deviation, 1.25 + 6 * deviation
        if not ((reads < too_low).any() or (reads > too_high).any()):
            return []
        if (negative := reads < too_low - 0.1).any():
            raise InputError(
                f"{self._first(negative)} A conductance cannot be negative, and that is more than "
                "noise. Read again, and give each device's own conductance."
            )
        if (too_large := reads > too_high + 2).any():
            raise InputError(
                f"{self._first(too_large)} That is far beyond the device's range. Read again; if "
                "it is a short circuit, no target can cancel it."
            )
        return [
            f"{self._first((reads < too_low) | (reads > too_high))} That is outside the device's "
            "range. The new targets answer it, so read again unless the cell is known to hold it."
        ]

    def _first(self, faulty: np.ndarray) -> str:
        """A sentence on the first read that the mask `faulty` (devices, m) marks."""
        k = int(faulty.any(axis=0).argmax())
        device, count = int(faulty[:, k].argmax()), int(faulty.sum())
        g_max = float(self.expected.g_max[k])
        siemens = float(self.conductances[device, k]) * g_max
        more = f" It is the first of {count:,} such reads." if count > 1 else ""
        return (
            f"{self.place(k)}: {self.expected.device_names[device]} of "
            f"{self.expected.cell_name(k)} reads {siemens:.4g} S, and Gmax is {g_max:.3g} S.{more}"
        )

    def _require_siemens(self) -> None:
        expected, some = self.expected, self.expected.sample
        usual = (expected.targets[:, some] + expected.deviation[:, some]).sum(axis=0)
        reads = self.conductances[:, some].clip(-_OVERFLOW, _OVERFLOW)
        telling = usual >= np.median(usual)  # a cell that is off may read as anything small
        telling &= (reads.sum(axis=0) > -1) & (reads.max(axis=0) < _OVERFLOW)  # and is no code
        if not telling.any():
            return
        ratio = float(np.median(np.abs(reads).sum(axis=0)[telling] / usual[telling]))
        has_dead_lines = ratio <= 0.1 and np.mean(reads.sum(axis=0) > 0.5 * usual) > 0.1
        if 0.1 < ratio < 10 or has_dead_lines:
            return
        units = _UNITS | {"shares of Gmax": 1 / float(np.median(expected.g_max[some]))}
        unit = min(units, key=lambda unit: abs(np.log(max(ratio, 1e-300) / units[unit])))
        fits = 0.3 < ratio / units[unit] < 3
        cause = (
            f"They look like {unit}" if fits else "Check that they are not resistances or currents"
        )
        raise InputError(
            f"{self.name}: the conductances are about {ratio:.2g} times their targets. {cause}; "
            "give siemens, as in plan-reads.csv."
        )


def _outside(expected: ExpectedReads, faults: Sequence[LineFault]) -> np.ndarray:
    """A mask (m,) of the cells that lie on none of these lines."""
    outside = np.ones(len(expected.signal), bool)
    for fault in faults:
        outside[fault.cells] = False
    return outside


def _gain_and_columns(
    expected: ExpectedReads, reads: np.ndarray, always: bool
) -> tuple[CommonGain, list[LineFault]]:
    """The common gain, which is 1 unless it is clear or `always` wanted, and the faulty columns.

    Each disturbs the search for the other, so a second pass fits the gain to the sound columns.
    """
    columns: list[LineFault] = []
    for _ in range(2):
        gain = common_gain(expected, reads, _outside(expected, columns), always)
        columns = line_faults(expected, expected.columns, reads / np.float32(gain.value))
        if not columns:
            break
    return gain, columns


def _unexplained_gain(gain: CommonGain, name: str) -> str:
    finding = f"{name}: the reads are {gain.value:.3g} times what their targets should give."
    if gain.undoes_bias:
        return (
            f"{finding} They lie on their targets, so this chip is taken to lack the device's "
            f"bias, and they are used as read. {_SAY_WHICH}"
        )
    if abs(gain.value - 1) > _LARGE_GAIN_ERROR:
        raise InputError(f"{finding} Check the read voltage and the unit. {_SAY_WHICH}")
    return (
        f"{finding} That gain is taken to be the reader's, and is removed, since answering an "
        f"error that the chip does not have would do harm. {_SAY_WHICH}"
    )


def _listed(faults: Sequence[LineFault]) -> str:
    more = f"; and {len(faults) - _MOST_NAMED:,} more" if len(faults) > _MOST_NAMED else ""
    return "; ".join(map(str, faults[:_MOST_NAMED])) + more


def _require_this_network(
    expected: ExpectedReads, reads: np.ndarray, unusable: Sequence[LineFault], name: str
) -> None:
    """In each layer most columns must be usable, and follow their targets at a slope near 1."""
    by_layer, layers = expected.by_layer, {layer.number: layer for layer in expected.layers}
    wanted = (expected.signal + expected.constant) * _outside(expected, unusable)
    pulls = (expected.signal_of(reads) - expected.signal) * wanted
    sizes, tilts = (by_layer.sums(term.take(by_layer.cells)) for term in (wanted**2, pulls))
    for k, number in enumerate(by_layer.layer):
        layer, cells, size, tilt = layers[number], by_layer.cells_of(k), sizes[k], tilts[k]
        lost = [fault for fault in unusable if fault.layer == number]
        columns = np.count_nonzero(expected.columns.lines.layer == number)
        if len(lost) > max(1, columns / 2) or len(lost) == len(expected.columns.counts):
            finding = f"Of the {columns:,} column(s) read, {len(lost):,} fail: {lost[0]}."
        elif abs(tilt) > 0.3 * size:
            chance = 5 * np.linalg.norm(expected.noise[cells] * wanted[cells])
            few = min(_FEW_STUCK, len(cells) // 4)
            without_few = np.sort(pulls[cells] * np.sign(tilt))[: len(cells) - few].sum()
            if abs(tilt) <= 0.3 * size + chance or without_few < 0.15 * size:
                continue  # chance, or a few stuck cells, may account for it
            finding = f"Its reads follow its targets at a slope of {1 + tilt / size:.2f}, not 1."
        else:
            continue
        raise InputError(
            f"{name}: layer {layer.number} ({layer.name}) does not hold this network's weights. "
            f"{finding} Check whether this is another network's read-back, or whether its devices "
            "are swapped, and that rows are input lines and columns are output lines."
        )


def _unusual_errors(retargeter: Retargeter, reads: np.ndarray, sound: np.ndarray) -> list[str]:
    """A warning if the chip's errors are far from those that the plan was chosen for."""
    expected = retargeter.expected_reads
    variance = retargeter.error_variance.astype(np.float32) * sound
    total = float(variance.sum())
    if not total:
        return []
    signal = expected.signal_of(reads)
    squares = (signal - expected.signal) ** 2
    ratio = np.sqrt(squares.sum() / total / (1 + retargeter.read_noise**2))
    if 0.5 < ratio < 2:
        return []
    count = 1 / np.square(variance / total).sum()  # of equal cells that would tell as much
    # A few stuck cells can double the root mean square, and a heavy tail's absence can halve it.
    is_shared = squares.sum() > 30 * squares.max()
    is_large = ratio > 2 and (is_shared or expected.excess_noise(signal) > 2)
    is_small = ratio < (0.5 if count >= 1000 else 0.15)
    if count < 30 or not (is_large or is_small):
        return []
    return [
        f"The errors that were read are {ratio:.2g} times those of the run's device and read "
        "noise. The new targets answer them, but the plan's cells and figures are for that device."
    ]
