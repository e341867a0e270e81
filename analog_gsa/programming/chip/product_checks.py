"""Whether a layer's products can be those of the cells that were written. See docs/rounds.md."""

from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from ...hardware.mapped_layer import MappedLayer
from .session import ChipSession

_SURE = 6
"""Standard errors beyond which a difference is not put down to chance."""
_USUAL_GAINS = (0.2, 5)
_LEAST_AGED_GAIN = 0.02
"""Drift may leave so little. Another unit leaves less."""
_USUAL_DRIFT = 0.55
"""A gain below this may as well come from products that were not divided by the read voltage."""
_WORTH_A_WARNING = 0.1
_MOST_NAMED = 5


@dataclass(frozen=True, eq=False)
class Expectation:
    """What one layer's products should be. Arrays are (k, columns), in shares of Gmax."""

    mean: np.ndarray
    deviation: np.ndarray
    """From programming errors and noise together."""
    reach: np.ndarray
    """(k,): the size of a product with every cell at the end of its range."""
    adc_range: float
    repeats: float = 1.0
    """How many of a column's products tell about as much as one independent one."""


@dataclass(frozen=True, eq=False)
class CheckedProducts:
    gain: float
    """What all products have in common. It is 1 unless they clearly show another."""
    usable: np.ndarray
    """(k, columns)."""


def checked_products(
    session: ChipSession,
    products: np.ndarray,
    expected: Expectation,
    mapped: MappedLayer,
    aged: bool = False,
) -> CheckedProducts:
    """Products that cannot be this layer's raise `InputError`, and the session is told of doubts.

    The products of an `aged` chip may have fallen and scattered.
    """
    for probe, column in np.argwhere(~np.isfinite(products))[:1]:
        raise InputError(
            f"{mapped.title}: the product of input {probe} in column "
            f"{mapped.first_column + column} is missing or infinite. Take it again."
        )
    possible = np.abs(products) <= 2 * expected.reach[:, None] + _SURE * expected.deviation
    if possible.mean() < 0.5:
        raise _not_this_layers(mapped, "most are larger than its cells can give")
    saturated = _saturated(products, expected, possible, aged)
    usable = possible & ~saturated
    dead, inverted = _faulty_columns(products, expected, usable, aged)
    if (dead | inverted).mean() > 0.5:
        fault = "have the wrong sign" if inverted.sum() > dead.sum() else "are close to 0"
        raise _not_this_layers(mapped, f"in most columns they {fault}")
    usable &= ~(dead | inverted)
    lost = _lost_probes(products, expected, usable)
    usable &= ~lost[:, None]
    gain = _common_gain(products, expected, usable, mapped, aged)
    faults = {
        "larger than its cells can give, like an overflow value": ~possible.all(axis=0),
        "at the end of the converter's range, which is saturated. Widen that range, or give it "
        "as adc_range": saturated.any(axis=0),
        "close to 0, as on a dead line": dead,
        "of the wrong sign, as if their devices were swapped": inverted,
    }
    warnings = [
        f"{mapped.title}: products of {_columns(mapped, where)} are {fault}. They are not acted on."
        for fault, where in faults.items()
        if where.any()
    ]
    if lost.any():
        warnings.append(
            f"{mapped.title}: the products of {_named('input', np.flatnonzero(lost))} are all 0, "
            "as if the instrument had dropped them. They are not acted on."
        )
    session.warn(*warnings)
    if aged:
        session.warn_if_real(*_doubts_after_drift(products, expected, usable, gain, mapped))
    else:
        session.warn(*_doubts(products / gain, expected, usable, gain, mapped))
    session.warn_if_real(*_one_sided(products, expected, usable, mapped))
    return CheckedProducts(gain, usable)


def _not_this_layers(mapped: MappedLayer, sign: str) -> InputError:
    return InputError(
        f"The products of {mapped.title} do not follow the targets that were written: {sign}. "
        "Check that they are this layer's, in siemens and with the columns in order, and that "
        "every write reached the chip. Nothing has been done with them."
    )


def _slope(
    products: np.ndarray, expected: Expectation, counted: np.ndarray, axis: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Of the products against their expected means, with its standard error."""
    weighted = counted * expected.mean / expected.deviation**2
    information = np.maximum((weighted * expected.mean).sum(axis), 1e-30)
    slope = (weighted * np.where(counted, products, 0)).sum(axis) / information
    return slope, np.sqrt(expected.repeats / information)


def _saturated(
    products: np.ndarray, expected: Expectation, possible: np.ndarray, aged: bool
) -> np.ndarray:
    sizes = np.where(possible, np.abs(products), 0)
    at_top = sizes > 0.97 * sizes.max()
    slope, error = _slope(products, expected, possible & ~at_top)
    usual_gain = min(float(slope), 1.0) if aged else 1.0  # drift needs no proof
    gain = slope if abs(slope - 1) > _SURE * error else usual_gain
    cut_short = at_top & (gain * np.abs(expected.mean) - sizes > _SURE * expected.deviation)
    piled_up = at_top.sum() >= max(10, at_top.size / 4) and at_top.sum() > 2 * np.sum(
        np.abs(expected.mean) > 0.8 * np.abs(expected.mean).max()
    )
    if (cut_short.sum() >= 2 or piled_up) and sizes.max() > 0:
        return at_top
    return np.isclose(sizes, expected.adc_range, rtol=1e-6, atol=0)


def _faulty_columns(
    products: np.ndarray, expected: Expectation, usable: np.ndarray, aged: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Those that are dead, and those whose sign is wrong."""
    slopes, errors = _slope(products, expected, usable, axis=0)
    found, wanted = (
        np.linalg.norm(np.where(usable, values, 0) / expected.deviation, axis=0)
        for values in (products, expected.mean)
    )
    is_off = 1 - slopes > _SURE * errors
    # What drift has left of the other columns is the measure.
    left = np.clip(np.median(found / (wanted + 1e-30)), _LEAST_AGED_GAIN, 1) if aged else 1.0
    slopes, found = slopes / left, found / left
    return is_off & (found < 0.15 * wanted), is_off & (slopes < -0.7) & (found < 1.4 * wanted)


def _lost_probes(products: np.ndarray, expected: Expectation, usable: np.ndarray) -> np.ndarray:
    """Those (k,) whose products are all 0, where the other probes' gain says they cannot be."""
    is_zero = np.count_nonzero(np.where(usable, products, 0), axis=1) == 0
    gain, _ = _slope(products, expected, usable & ~is_zero[:, None])
    signal = np.linalg.norm(usable * expected.mean / expected.deviation, axis=1)
    return is_zero & (min(abs(gain), 1) * signal > _SURE)


def _common_gain(
    products: np.ndarray, expected: Expectation, usable: np.ndarray, mapped: MappedLayer, aged: bool
) -> float:
    slope, error = map(float, _slope(products, expected, usable))
    if not usable.any():
        return 1.0
    signal = np.mean((slope * expected.mean / expected.deviation)[usable] ** 2)
    misfit = ((products - slope * expected.mean) / expected.deviation)[usable] ** 2
    # Errors that are larger than foreseen make the slope less certain.
    error *= max(1.0, float(np.sqrt(misfit.mean())))
    if np.median(misfit) > 9 and signal < np.median(misfit) / 2:
        raise _not_this_layers(mapped, "they have next to nothing in common with them")
    if abs(slope - 1) < max(_SURE * error, 0.02):
        return 1.0
    if not (_LEAST_AGED_GAIN if aged else _USUAL_GAINS[0]) < slope < _USUAL_GAINS[1]:
        raise _not_this_layers(mapped, f"they are {slope:.2g} times what is expected")
    return slope


def _doubts(
    products: np.ndarray,
    expected: Expectation,
    usable: np.ndarray,
    gain: float,
    mapped: MappedLayer,
) -> list[str]:
    """Return warnings about products that are unexpected, but are still acted on."""
    doubts = []
    if abs(gain - 1) > _WORTH_A_WARNING:
        doubts.append(
            f"{mapped.title}: all products are {gain:.2f} times what is expected. That is taken "
            "to be the chip's own gain, which only the columns' digital gains can make up for."
        )
    misfit = np.where(usable, (products - expected.mean) / expected.deviation, 0) ** 2
    by_column = misfit.sum(axis=0) / np.maximum(usable.sum(axis=0), 1)
    typical = float(np.median(by_column))
    if typical > 4 + 6 * expected.repeats / len(products):
        doubts.append(
            f"{mapped.title}: its errors are {typical**0.5:.1f} times those of the plan's device. "
            "They are answered, but the plan's figures are for that device."
        )
    if (far_off := by_column > 36 * max(typical, 1)).any():
        doubts.append(
            f"{mapped.title}: the products of {_columns(mapped, far_off)} are far from their "
            "targets, as with a stuck cell or a misplaced line. They are answered as errors of "
            "the cells."
        )
    return doubts


def _doubts_after_drift(
    products: np.ndarray,
    expected: Expectation,
    usable: np.ndarray,
    gain: float,
    mapped: MappedLayer,
) -> list[str]:
    """Return warnings about what drift does not explain.

    Drift gives each column a gain somewhat below 1, and adds scatter that all columns share. So
    the misfit is taken at the best such gain, and is held against the signal and the other columns.
    """
    doubts = []
    if not _USUAL_DRIFT < gain < 1 + _WORTH_A_WARNING:
        doubts.append(
            f"{mapped.title}: all products are {gain:.2f} times what is expected. That is taken "
            "to be drift, and is made up for. Check that they are in siemens, which is the "
            "current divided by the read voltage."
        )
    slopes, errors = _slope(products, expected, usable, axis=0)
    drifted = slopes.clip(0.7 * gain, 1.4 * gain)
    counts = np.maximum(usable.sum(axis=0), 1)
    misfit, signal = (
        (np.where(usable, values / expected.deviation, 0) ** 2).sum(axis=0) / counts
        for values in (products - drifted * expected.mean, gain * expected.mean)
    )
    typical, least = float(np.median(misfit)), min(gain, 1) ** 2
    if typical > max(2 * least, 0.15 * float(np.median(signal))):
        doubts.append(
            f"{mapped.title}: its products scatter about their targets by "
            f"{(typical / max(np.median(signal), 1e-30)) ** 0.5:.0%} of their size, which is much "
            "for drift. Check the order of the inputs and of the columns."
        )
    scatter = max(typical, least)
    beyond_drift = np.abs(slopes - drifted) / errors
    if (far_off := (misfit > 16 * scatter) | (beyond_drift > _SURE * scatter**0.5)).any():
        doubts.append(
            f"{mapped.title}: the products of {_columns(mapped, far_off)} are far from their "
            "targets, as with a stuck cell or a misplaced line. The corrections follow them."
        )
    return doubts


def _one_sided(
    products: np.ndarray, expected: Expectation, usable: np.ndarray, mapped: MappedLayer
) -> list[str]:
    """Return a warning if the products of one sign are cut off, as by a unipolar converter."""
    is_clear = usable & (np.abs(expected.mean) > 2 * expected.deviation)
    for sign, word in ((-1, "negative"), (1, "positive")):
        wanted = is_clear & (sign * expected.mean > 0)
        if wanted.sum() >= _SURE and not (sign * products[usable] > 0).any():
            return [
                f"{mapped.title}: no product is {word}, although {wanted.sum():,} clearly should "
                "be. Check that the converter takes both signs."
            ]
    return []


def _columns(mapped: MappedLayer, where: np.ndarray) -> str:
    """Name columns by their numbers in the whole layer, of which `mapped` may be a block."""
    return _named("column", mapped.first_column + np.flatnonzero(where))


def _named(line: str, numbers: np.ndarray) -> str:
    more = f" and {len(numbers) - _MOST_NAMED:,} more" if len(numbers) > _MOST_NAMED else ""
    return f"{line}{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:_MOST_NAMED]))}{more}"
