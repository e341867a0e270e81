"""Changes to the mapping that need no precise cell, tried on the same realizations."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from pydantic import ValidationError

from ...crossbar import spans
from ...errors import InputError
from ...hardware.device import DeviceKeys
from ...networks.layers import AnalogLayer
from ...results.explanation import NO_CHANGE, LayerEffect
from ...study.streams import Stream
from ...study.study import Study
from .layers import conductances_of

_PERCENTILES = (99.9, 99, 95)
_MOST_DIGITAL = 3


@dataclass(frozen=True)
class Variant:
    """A study with one change. `digital` are layers that keep their unquantized weights."""

    study: Study
    digital: Sequence[AnalogLayer] = ()

    def metrics(self, index: int | None) -> np.ndarray:
        """On all images, for this realization; or with None, without errors."""
        study = self.study
        seeds = Stream.EXPLAIN.seeds(study.experiment.seed, [index or 0])
        exact = study.targets.conductances
        conductances = exact if index is None else conductances_of(study, seeds[0])
        if not self.digital:
            (raw,) = study.inference.programmed(seeds, [conductances], study.images)
            return study.score(raw, study.images)
        weights = study.targets.effective_of(conductances) * study.targets.gain
        for layer, span in zip(study.layers, spans(study.layers), strict=True):
            if layer in self.digital:
                weights[span] = layer.weights.ravel()
        return study.score(study.network.outputs(weights[None], study.images)[0], study.images)


@dataclass(frozen=True)
class Change:
    name: str
    """As it would be typed into the experiment."""
    make: Callable[[], Variant]
    """It raises `InputError` if the device cannot take this change."""
    digital_weights: int = 0


def changes_for(study: Study, effects: Sequence[LayerEffect]) -> Iterator[Change]:
    """No change; per-column scaling; clipping; and the leading layers made digital."""
    yield Change(NO_CHANGE, lambda: Variant(study))
    if any(device.scaling != "column" for device in study.devices):
        yield Change("scaling: column", partial(_with_keys, study, {"scaling": "column"}))
    for percentile in _PERCENTILES:
        keys = {"weight_percentile": percentile}
        yield Change(f"weight_percentile: {percentile:g}", partial(_with_keys, study, keys))
    leading = [study.layers[k] for k in np.argsort([-effect.total for effect in effects])]
    for count in range(1, min(_MOST_DIGITAL, len(leading) - 1) + 1):
        layers = leading[:count]
        name = f"digital: [{', '.join(layer.name for layer in layers)}]"
        size = sum(layer.size for layer in layers)
        yield Change(name, partial(_with_digital, study, layers), size)


def _with_keys(study: Study, keys: Mapping[str, object]) -> Variant:
    own = DeviceKeys.model_validate(keys)
    try:
        devices = [device.overridden(own) for device in study.devices]
    except ValidationError as error:
        raise InputError(error.errors()[0]["msg"].removeprefix("Value error, ") + ".") from None
    return Variant(study.with_devices(devices))


def _with_digital(study: Study, layers: Sequence[AnalogLayer]) -> Variant:
    if study.experiment.inference != "crosssim":
        return Variant(study, layers)
    # These layers lose their converters too, which takes another network. Its errors are others.
    experiment = study.experiment
    digital = [*experiment.network.digital, *(layer.name for layer in layers)]
    numbers = {layer.number for layer in layers}
    changed = {
        "network": experiment.network.model_copy(update={"digital": digital}),
        "layers": {
            key: keys
            for key, keys in experiment.layers.items()
            if study.network.find(key, "layers").number not in numbers
        },
    }
    return Variant(Study(experiment.model_copy(update=changed), study.supplied))
