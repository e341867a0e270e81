"""Changes to the mapping that need no precise cell, tried on the same realizations."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from pydantic import ValidationError

from ..crossbar import spans
from ..errors import InputError
from ..hardware.device import DeviceKeys
from ..networks.layers import AnalogLayer
from ..results.explanation import NO_CHANGE, LayerEffect
from ..subject.inference import Programmed
from ..subject.streams import Stream
from ..subject.subject import Earlier, Subject
from .layers import conductances_of

_PERCENTILES = (99.9, 99, 95)
_MOST_DIGITAL = 3


@dataclass(frozen=True)
class Variant:
    """A study with one change. `digital` are layers that keep their unquantized weights."""

    subject: Subject
    digital: Sequence[AnalogLayer] = ()

    def metrics(self, index: int | None) -> np.ndarray:
        """Score realization `index` on all examples. With None, score a chip without errors."""
        subject = self.subject
        seeds = Stream.EXPLAIN.seeds(subject.experiment.seed, [index or 0])
        held = subject.exact_chip().held if index is None else conductances_of(subject, seeds[0])
        if not self.digital:
            (found,) = subject.evaluate([Programmed(seeds[0], held)], subject.examples)
            return found.scores
        weights = held * subject.exact_products.gains
        for layer, span in zip(subject.layers, spans(subject.layers), strict=True):
            if layer in self.digital:
                weights[span] = layer.weights.ravel()
        return subject.evaluate_weights(weights, subject.examples).scores


@dataclass(frozen=True)
class Change:
    name: str
    """The change, as it would be typed into the experiment."""
    make: Callable[[], Variant]
    """It raises `InputError` if the device cannot take this change."""
    digital_weights: int = 0


def changes_for(subject: Subject, effects: Sequence[LayerEffect]) -> Iterator[Change]:
    """No change; other scalings; clipping; calibration; and the leading layers made digital."""
    yield Change(NO_CHANGE, lambda: Variant(subject))
    if any(device.scaling not in ("column", "fitted") for device in subject.devices):
        yield Change("scaling: column", partial(_with_keys, subject, {"scaling": "column"}))
    for percentile in _PERCENTILES:
        keys = {"weight_percentile": percentile}
        yield Change(f"weight_percentile: {percentile:g}", partial(_with_keys, subject, keys))
    if any(device.scaling != "fitted" for device in subject.devices):
        yield Change("scaling: fitted", partial(_with_keys, subject, {"scaling": "fitted"}))
    if not all(device.scaling == "fitted" and device.row_scaling for device in subject.devices):
        both = {"scaling": "fitted", "row_scaling": True}
        yield Change("scaling: fitted, row_scaling: true", partial(_with_keys, subject, both))
    for kind in ("offset", "gain"):
        if subject.devices[0].calibration not in (kind, "gain"):
            yield Change(
                f"calibration: {kind}", partial(_with_keys, subject, {"calibration": kind})
            )
    leading = [subject.layers[k] for k in np.argsort([-effect.total for effect in effects])]
    for count in range(1, min(_MOST_DIGITAL, len(leading) - 1) + 1):
        layers = leading[:count]
        name = f"digital: [{', '.join(layer.name for layer in layers)}]"
        size = sum(layer.size for layer in layers)
        yield Change(name, partial(_with_digital, subject, layers), size)


def _with_keys(subject: Subject, keys: Mapping[str, object]) -> Variant:
    changed_keys = DeviceKeys.model_validate(keys)
    try:
        devices = [device.overridden(changed_keys) for device in subject.devices]
    except ValidationError as error:
        raise InputError(error.errors()[0]["msg"].removeprefix("Value error, ") + ".") from None
    return Variant(subject.with_devices(devices))


def _with_digital(subject: Subject, layers: Sequence[AnalogLayer]) -> Variant:
    if subject.experiment.inference != "crosssim":
        return Variant(subject, layers)
    # These layers lose their converters too, which takes another network. Its errors are others.
    experiment = subject.experiment
    digital = [*experiment.network.digital, *(layer.name for layer in layers)]
    numbers = {layer.number for layer in layers}
    changed = {
        "network": experiment.network.model_copy(update={"digital": digital}),
        "layers": {
            key: keys
            for key, keys in experiment.layers.items()
            if subject.network.find(key, "layers").number not in numbers
        },
    }
    earlier = Earlier(subject.layers, subject.calibration_section, subject.random_stream)
    return Variant(
        Subject(experiment.model_copy(update=changed), subject.supplied, earlier=earlier)
    )
