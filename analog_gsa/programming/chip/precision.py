"""Two models of programming a cell precisely, and what each costs."""

from dataclasses import dataclass
from functools import cache
from typing import Protocol

import numpy as np
from scipy.optimize import brentq
from scipy.special import gammainc

from ...hardware.sampler import Sampler
from ...hardware.stuck import Stuck
from ...subject.streams import branch
from .device_errors import DeviceErrors


@dataclass(frozen=True)
class Written:
    conductances: np.ndarray
    """(devices, n), as shares of Gmax."""
    writes: np.ndarray
    """Per weight (n,), over all its devices, and counting the first of each."""
    reads: np.ndarray
    failures: np.ndarray
    """Per weight: its devices that write-verify left outside the tolerance."""
    paths: np.ndarray | None
    """As `Sampler.paths`, for the write that each device kept."""

    def of(self, which: np.ndarray) -> "Written":
        counts = self.writes[which], self.reads[which], self.failures[which]
        paths = None if self.paths is None else self.paths[:, which]
        return Written(self.conductances[:, which], *counts, paths)


class Precision(Protocol):
    def write(
        self,
        seed: np.random.SeedSequence,
        targets: np.ndarray,
        cells: np.ndarray | None,
        stuck: Stuck | None = None,
    ) -> Written:
        """Program precisely. The arguments, and the first attempt, are `Sampler.write`'s.

        `stuck` are the chip's stuck devices; by default those of a chip that has this `seed`.
        """


@dataclass(frozen=True)
class Factor:
    """The error is divided by `factor`. That is charged as the write-verify that would match it."""

    sampler: Sampler
    factor: float

    def write(
        self,
        seed: np.random.SeedSequence,
        targets: np.ndarray,
        cells: np.ndarray | None,
        stuck: Stuck | None = None,
    ) -> Written:
        conductances = self.sampler.write(seed, targets, cells, self.factor)
        conductances = _chips_stuck(self.sampler, seed, stuck).over(conductances, cells)
        devices, count = targets.shape
        writes = np.broadcast_to(devices * matching_tries(self.factor), count)
        none = np.broadcast_to(0, count)
        paths = self.sampler.paths(seed, targets, cells)
        return Written(conductances, writes, writes if self.factor > 1 else none, none, paths)


@cache
def matching_tries(factor: float) -> float:
    """The mean number of writes with which write-verify divides a normal error by `factor`."""

    # Of a unit normal z: P(|z| < t), and E[z² if |z| < t], are incomplete gamma functions.
    def chance(tolerance: float) -> float:
        return gammainc(0.5, tolerance**2 / 2)

    def excess_variance(tolerance: float) -> float:
        return gammainc(1.5, tolerance**2 / 2) / chance(tolerance) - factor**-2

    return 1 / chance(brentq(excess_variance, 1 / factor, 40))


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
        self,
        seed: np.random.SeedSequence,
        targets: np.ndarray,
        cells: np.ndarray | None,
        stuck: Stuck | None = None,
    ) -> Written:
        sampler, stuck = self.sampler, _chips_stuck(self.sampler, seed, stuck)
        conductances = stuck.over(sampler.write(seed, targets, cells), cells)
        paths = sampler.paths(seed, targets, cells)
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
            retry = branch(retries, attempt), targets[:, weight], cells[weight]
            places = device, np.arange(len(weight))
            conductances[device, weight] = stuck.over(sampler.write(*retry), cells[weight])[places]
            if paths is not None and (new_paths := sampler.paths(*retry)) is not None:
                paths[device, weight] = new_paths[places]
            writes[device, weight] += 1
        reads = np.minimum(writes, self.tries - 1)  # nothing is gained by reading the last try
        failed = (writes == self.tries) & (np.abs(conductances - targets) > self.tolerance)
        counts = writes.sum(axis=0), reads.sum(axis=0), failed.sum(axis=0)
        return Written(conductances, *counts, paths)


def _chips_stuck(sampler: Sampler, seed: np.random.SeedSequence, given: Stuck | None) -> Stuck:
    return sampler.stuck(seed) if given is None else given


_RETRIES = 100
"""A branch of a realization's seed, apart from those in simulated.py."""
