"""A metric that the user wrote."""

import runpy
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ...errors import InputError, suggest
from ..network import MetricFunction, Network
from ..outputs import Outputs
from .metric import Labels, Metric


@contextmanager
def _users_code(where: str, name: str, fix: str = "") -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{where}: {name} raised {type(error).__name__}: {error}{fix}") from error


def load_function(function: str, where: str) -> MetricFunction:
    """Run the file in "FILE.py:NAME", and return its function of that name."""
    path, _, name = function.rpartition(":")
    with _users_code(where, function):
        defined = runpy.run_path(path)
    if not callable(defined.get(name)):
        hint = suggest(name, [key for key, value in defined.items() if callable(value)])
        raise InputError(f"{where}: {path} defines no function '{name}'. {hint}")
    return defined[name]


class UserMetric(Metric):
    """`function(outputs, labels)` returns a number, or one per example.

    The network calls it, as only its framework can differentiate it.
    """

    def __init__(self, where: str, network: Network, function: MetricFunction, name: str) -> None:
        super().__init__(where, network.head)
        self._network, self._function, self._name = network, function, name

    def check(self, outputs: Outputs, labels: Labels) -> None:
        shape = self.values(outputs, labels).shape
        if shape not in ((), (len(outputs),)):
            raise InputError(
                f"{self.where}: {self._name} returned shape {shape}. Return one number, or one "
                "per example."
            )
        self.per_example = bool(shape)
        if len(outputs.shapes) > 1:
            self.notes = [f"{self.where} gets {outputs.listing()}, flattened and joined."]

    def values(self, outputs: Outputs, labels: Labels) -> np.ndarray:
        raw = outputs.joined
        returned = self._outputs(raw).astype(np.float32)
        with _users_code(self.where, self._name):
            return np.asarray(self._network.metric_values(self._function, returned, labels), float)

    def slopes(self, outputs: Outputs, labels: Labels, temperature: float) -> np.ndarray:
        raw = outputs.joined
        returned = self._outputs(raw).astype(np.float32)
        fix = "\nFor a gradient it must work on tensors. Mend that, or use 'method: binned'."
        with _users_code(self.where, self._name, fix):
            by_output = self._network.metric_slopes(self._function, returned, labels)
        return self._back_through_head(raw, by_output)
