"""How a chip's products are taken: through which periphery, how often, and for what corrections."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ...errors import InputError
from ...experiment.schema import MOST_REPEATS, VerifySection
from ...hardware.periphery import Periphery
from ...mapping.ranges import Currents
from ...results.plan import RealInputs
from .session import ChipSession

_USUAL_BITS = 8


@dataclass(frozen=True)
class Readout:
    periphery: Periphery
    corrections: Literal["gain", "offset", "none"]
    repeats: int
    on_circuits: bool
    """Whether the periphery is that of CrossSim's circuits, in place of the keys of `verify`."""

    @classmethod
    def of(cls, keys: VerifySection, inputs: RealInputs | None = None) -> "Readout":
        """For the layer with these `inputs`. Without them, it is what all layers have in common."""
        stored = inputs.converters if inputs else None
        adc_range = keys.adc_range or (inputs.adc_range if inputs else None)
        if isinstance(stored, Periphery):
            _require_agreement(keys, stored)
            periphery = replace(stored, adc_range=adc_range)
        else:
            periphery = _described_by(keys, inputs.peak if inputs else 1.0, adc_range, stored)
        needed = keys.model_copy(update={"read_noise": periphery.read_noise}).repeats_needed
        repeats = keys.repeats or min(needed, MOST_REPEATS)
        return cls(periphery, keys.corrections or "gain", repeats, isinstance(stored, Periphery))

    @property
    def adc_range(self) -> float:
        """The periphery's, which is known for any one layer."""
        assert self.periphery.adc_range
        return self.periphery.adc_range

    def count(self, inputs: np.ndarray) -> int:
        """How many products `measure` takes for them."""
        return len(inputs) * len(self.periphery.parts(inputs)) * self.repeats

    def noise_variance(self, error_variance: np.ndarray) -> np.ndarray:
        """What read noise adds to a result that has this variance from programming errors."""
        return error_variance * (self.periphery.read_noise**2 / self.repeats)


def _described_by(
    keys: VerifySection, full_scale: float, adc_range: float | None, currents: Currents | None
) -> Periphery:
    """The ADCs span the `currents`, unless the keys fix their range. Earlier plans have none."""
    unsigned, mixes, limits = bool(keys.unsigned_inputs), np.empty(0), np.empty(0)
    if currents:
        limit = keys.adc_range or currents.fitted_range(unsigned)
        mixes, adc_range = currents.mixes, currents.rounding_gain * limit
        limits = np.full(len(mixes), limit, mixes.dtype)
    dac_bits, adc_bits = (
        _USUAL_BITS if bits is None else bits for bits in (keys.dac_bits, keys.adc_bits)
    )
    return Periphery(
        full_scale, unsigned, dac_bits, adc_bits, mixes, limits, adc_range, keys.read_noise
    )


def measure(
    session: ChipSession, readouts: Sequence[Readout], inputs: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """As `ChipSession.multiply`, but for signed inputs on any chip, averaged over the repeats."""
    layers = [
        (readout.periphery.parts(vectors), readout.repeats)
        for readout, vectors in zip(readouts, inputs, strict=True)
    ]
    answers = session.multiply([np.concatenate(parts * repeats) for parts, repeats in layers])
    products = []
    for (parts, repeats), answer in zip(layers, answers, strict=True):
        by_repeat = answer.reshape(repeats, len(parts), len(parts[0]), answer.shape[1])
        first, *negative = by_repeat.mean(axis=0)
        products.append(first - negative[0] if negative else first)
    return products


def _require_agreement(keys: VerifySection, circuits: Periphery) -> None:
    """`verify.read_noise` is left alone, since it also describes reads of single devices."""
    full_scale_current = float(circuits.limits.max()) if circuits.limits.size else None
    settings = [
        ("adc_bits", circuits.adc_bits, "device.adc_bits"),
        ("dac_bits", circuits.dac_bits, "device.dac_bits"),
        ("adc_range", full_scale_current, "xbar.adc in device.crosssim_json"),
        ("unsigned_inputs", circuits.unsigned, "xbar.dac in device.crosssim_json"),
    ]
    for key, of_circuits, home in settings:
        if getattr(keys, key) not in (None, of_circuits):
            raise InputError(
                f"verify.{key} is {getattr(keys, key)}, but with 'inference: crosssim' the "
                f"products come from the circuits, where a layer has {of_circuits or 'none'}. "
                f"Leave it out, or change {home} and start again."
            )


def require_circuits_noise(keys: VerifySection, circuits: Periphery | Currents) -> None:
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
