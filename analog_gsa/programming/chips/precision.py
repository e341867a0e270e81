"""Two models of programming a cell precisely, and what each costs."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.optimize import brentq
from scipy.special import gammainc

from ...hardware.sampler import Sampler
from ...subject.streams import branch
from ..device_errors import DeviceErrors


@dataclass(frozen=True)
class Written:
    conductances: np.ndarray
    """(devices, n), as shares of Gmax."""
    writes: np.ndarray
    """Per weight (n,), over all its devices, and counting the first of each."""
    reads: np.ndarray

    def of(self, which: np.ndarray) -> "Written":
        return Written(self.conductances[:, which], self.writes[which], self.reads[which])


class Precision(Protocol):
    def write(
        self, seed: np.random.SeedSequence, targets: np.ndarray, cells: np.ndarray | None
    ) -> Written:
        """Program precisely. The arguments, and the first attempt, are `Sampler.write`'s."""


@dataclass(frozen=True)
class Factor:
    """The error is divided by `factor`. That is charged as the write-verify that would match it."""

    sampler: Sampler
    factor: float

    def write(
        self, seed: np.random.SeedSequence, targets: np.ndarray, cells: np.ndarray | None
    ) -> Written:
        conductances = self.sampler.write(seed, targets, cells, self.factor)
        devices, count = targets.shape
        writes = np.broadcast_to(devices * self._tries, count)
        return Written(conductances, writes, writes if self.factor > 1 else np.zeros(count))

    @cached_property
    def _tries(self) -> float:
        """The mean number of writes until a normal error is within the matching tolerance."""

        # Of a unit normal z: P(|z| < t), and E[z² if |z| < t], are incomplete gamma functions.
        def chance(tolerance: float) -> float:
            return gammainc(0.5, tolerance**2 / 2)

        def excess_variance(tolerance: float) -> float:
            return gammainc(1.5, tolerance**2 / 2) / chance(tolerance) - self.factor**-2

        return 1 / chance(brentq(excess_variance, 1 / self.factor, 40))


@dataclass(frozen=True)
class WriteVerify:
    """Each device is written and read until it reads within `tolerance`, or `tries` run out."""

    sampler: Sampler
    errors: DeviceErrors
    tolerance: float
    """A share of Gmax."""
    tries: int
    read_noise: float
    """A multiple of the standard deviation of the device's programming error."""

    def write(
        self, seed: np.random.SeedSequence, targets: np.ndarray, cells: np.ndarray | None
    ) -> Written:
        conductances = self.sampler.write(seed, targets, cells)
        cells = np.arange(targets.shape[1]) if cells is None else cells
        noise = self.read_noise * np.sqrt(self.errors.of_devices(targets, cells)[1])
        retries = branch(seed, _RETRIES)
        rng = np.random.default_rng(retries)
        writes = np.ones(targets.shape, np.int32)
        device, weight = np.indices(targets.shape).reshape(2, -1)  # those still to be verified
        for attempt in range(1, self.tries):
            read = conductances[device, weight] + rng.normal(0, noise[device, weight])
            outside = np.abs(read - targets[device, weight]) > self.tolerance
            device, weight = device[outside], weight[outside]
            if not len(weight):
                break
            again = self.sampler.write(branch(retries, attempt), targets[:, weight], cells[weight])
            conductances[device, weight] = again[device, np.arange(len(weight))]
            writes[device, weight] += 1
        reads = np.minimum(writes, self.tries - 1)  # nothing is gained by reading the last try
        return Written(conductances, writes.sum(axis=0), reads.sum(axis=0))


_RETRIES = 100
"""A branch of a realization's seed, apart from those in simulated.py."""
