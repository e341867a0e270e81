"""How a chip's products are taken: its converters, its noise, and what its inputs can be."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ...errors import InputError
from ...experiment.schema import MOST_REPEATS, VerifySection
from ...hardware.converters import Converters, Currents
from ...hardware.mapped_layer import MappedLayer
from .session import ChipSession

_USUAL_BITS = 8


@dataclass(frozen=True)
class Readout:
    """The keys of `verify` that describe products, with their defaults. 0 bits is no converter."""

    adc_bits: int
    dac_bits: int
    unsigned: bool
    corrections: Literal["gain", "offset", "none"]
    read_noise: float
    """Of each device in each product, as a multiple of its programming error."""
    repeats: int
    converters: Converters | Currents | None = None
    """One layer's. Those of circuits take the place of the keys."""
    full_scale_current: float | None = None
    """With `Currents`: the range of each ADC, in shares of Gmax."""

    @classmethod
    def of(cls, keys: VerifySection, converters: Converters | Currents | None = None) -> "Readout":
        full_scale_current = None
        if isinstance(converters, Currents):
            unsigned = bool(keys.unsigned_inputs)
            full_scale_current = keys.adc_range or converters.fitted_range(unsigned)
        elif converters:
            _require_agreement(keys, converters)
            of_circuits = {
                "adc_bits": converters.adc_bits,
                "dac_bits": converters.dac_bits,
                "unsigned_inputs": converters.unsigned,
                "read_noise": converters.read_noise,
            }
            keys = keys.model_copy(update=of_circuits)
        return cls(
            adc_bits=_USUAL_BITS if keys.adc_bits is None else keys.adc_bits,
            dac_bits=_USUAL_BITS if keys.dac_bits is None else keys.dac_bits,
            unsigned=bool(keys.unsigned_inputs),
            corrections=keys.corrections or "gain",
            read_noise=keys.read_noise,
            repeats=keys.repeats or min(keys.repeats_needed, MOST_REPEATS),
            converters=converters,
            full_scale_current=full_scale_current,
        )

    def product_range(self, adc_range: float) -> float:
        """The range of one ADC for a whole product, which would round it as the real ones do.

        Without `Currents` that is `adc_range`, from the keys or the plan.
        """
        if isinstance(self.converters, Currents) and self.full_scale_current:
            return self.converters.rounding_gain * self.full_scale_current
        return adc_range

    def on_dac(self, inputs: np.ndarray) -> np.ndarray:
        """The nearest inputs that the chip can apply. A DAC with no sign spends no bit on it."""
        return _rounded(inputs, 1.0, self.dac_bits and self.dac_bits + self.unsigned)

    def through_adc(self, products: np.ndarray, adc_range: float) -> np.ndarray:
        return _rounded(products, adc_range, self.adc_bits) if self.adc_bits else products

    def parts(self, inputs: np.ndarray) -> list[np.ndarray]:
        """What is applied for `inputs`: they, or their positive and then their negative part."""
        if self.unsigned and (inputs < 0).any():
            return [inputs.clip(0), (-inputs).clip(0)]
        return [inputs]

    def count(self, inputs: np.ndarray) -> int:
        """How many products `measure` takes for them."""
        return len(inputs) * len(self.parts(inputs)) * self.repeats

    def rounding_variance(self, inputs: np.ndarray, mapped: MappedLayer, adc_range: float) -> float:
        """What the ADC adds to each result of `measure`. Repeats may not lower it."""
        step = self.product_range(adc_range) / _levels(self.adc_bits) if self.adc_bits else 0.0
        return len(self.parts(inputs)) * len(mapped.tiles) * step**2 / 12

    def noise_variance(self, error_variance: np.ndarray) -> np.ndarray:
        """What read noise adds to a result that has this variance from programming errors."""
        return error_variance * (self.read_noise**2 / self.repeats)


def measure(
    session: ChipSession, readouts: Sequence[Readout], inputs: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """As `ChipSession.multiply`, but for signed inputs on any chip, averaged over the repeats."""
    layers = [(one.parts(own), one.repeats) for one, own in zip(readouts, inputs, strict=True)]
    answers = session.multiply([np.concatenate(parts * repeats) for parts, repeats in layers])
    products = []
    for (parts, repeats), answer in zip(layers, answers, strict=True):
        by_repeat = answer.reshape(repeats, len(parts), len(parts[0]), answer.shape[1])
        first, *negative = by_repeat.mean(axis=0)
        products.append(first - negative[0] if negative else first)
    return products


def _require_agreement(keys: VerifySection, circuits: Converters) -> None:
    """`verify.read_noise` is left alone, since it also describes reads of single devices."""
    full_scale_current = float(circuits.limits.max()) if circuits.limits.size else None
    settings = [
        ("adc_bits", circuits.adc_bits, "device.adc_bits"),
        ("dac_bits", circuits.dac_bits, "device.dac_bits"),
        ("adc_range", full_scale_current, "xbar.adc in device.crosssim_json"),
        ("unsigned_inputs", circuits.unsigned, "xbar.dac in device.crosssim_json"),
    ]
    for key, own, home in settings:
        if getattr(keys, key) not in (None, own):
            raise InputError(
                f"verify.{key} is {getattr(keys, key)}, but with 'inference: crosssim' the "
                f"products come from the circuits, where a layer has {own or 'none'}. Leave it "
                f"out, or change {home} and start again."
            )


def require_circuits_noise(keys: VerifySection, circuits: Converters | Currents) -> None:
    """Refuse a `verify.read_noise` that contradicts the circuits, in a plan of rounds.

    Such a plan reads no single device, except under write-verify, so the key could only be meant
    for its probes.
    """
    if isinstance(circuits, Currents):
        return
    is_given = keys.read_noise != VerifySection.model_fields["read_noise"].default
    agrees = math.isclose(keys.read_noise, circuits.read_noise, rel_tol=0.2)
    if is_given and keys.tolerance is None and not agrees:
        raise InputError(
            f"verify.read_noise is {keys.read_noise:g}, but with 'inference: crosssim' the probes "
            f"have the circuits' read noise, which is {circuits.read_noise:.2g} times a layer's "
            "programming error. Leave it out, or change device.read_noise and start again."
        )


def _levels(bits: int) -> int:
    """On each side of zero."""
    return 2 ** (bits - 1) - 1


def _rounded(values: np.ndarray, limit: float, bits: int) -> np.ndarray:
    values = values.clip(-limit, limit)
    return np.rint(values * (_levels(bits) / limit)) / _levels(bits) * limit if bits else values
