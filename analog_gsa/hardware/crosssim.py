"""Realizations from CrossSim's own balanced cores. Importing this module imports CrossSim."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from simulator import AnalogCore

from ..errors import InputError
from .crosssim_settings import error_free, parameters
from .device import Device
from .layout import Crossbar, spans
from .sampler import Sampler, Targets

_GLOBAL_GENERATOR = threading.RLock()


@contextmanager
def seeded(seed: np.random.SeedSequence) -> Iterator[None]:
    """Seed NumPy's global generator, which CrossSim draws from, and then put it back as it was."""
    with _GLOBAL_GENERATOR:
        state = np.random.get_state(legacy=False)
        np.random.seed(seed.generate_state(4))
        try:
            yield
        finally:
            np.random.set_state(state)


def _tiles(core: Any) -> Iterator[tuple[Any, tuple[slice, slice]]]:
    """The balanced cores that a matrix is split over, with the part that each holds."""
    if core.Ncores == 1:
        yield core.cores[0][0], (slice(None), slice(None))
        return
    for i, top, bottom in core.row_partition_bounds:
        for j, left, right in core.col_partition_bounds:
            yield core.cores[i][j], (slice(top, bottom), slice(left, right))


def _devices(core: Any) -> np.ndarray:
    """The conductances of the positive and negative devices, (2, columns, rows)."""
    g = np.empty((2, *core.shape), np.float32)
    for tile, part in _tiles(core):
        g[0][part], g[1][part] = tile.core_pos.matrix, tile.core_neg.matrix
    return g


class CrossSimSampler(Sampler):
    """`cores` may be replaced by those of CrossSim's analog layers, to program these instead."""

    name = "crosssim"

    def __init__(self, crossbars: list[Crossbar], devices: list[Device]) -> None:
        self.params = [parameters(device) for device in devices]
        self._matrices = [crossbar.matrix() for crossbar in crossbars]
        self._cells = [crossbar.cells()[::-1] for crossbar in crossbars]
        self._spans = spans(crossbars)
        self.cores, self._ideal, layers = [], [], []
        for k, (matrix, params) in enumerate(zip(self._matrices, self.params, strict=True)):
            try:
                with seeded(np.random.SeedSequence(0)):
                    self.cores.append(AnalogCore(matrix, params))
                    ideal = AnalogCore(matrix, error_free(params))
            except (ValueError, TypeError, IndexError, NotImplementedError) as error:
                drift = " Few devices model drift." if params.xbar.device.time else ""
                raise InputError(
                    f"CrossSim refuses the device settings of layer '{crossbars[k].name}': "
                    f"{str(error).rstrip('.')}.{drift} Change them under 'device'."
                ) from None
            self._ideal.append(_devices(ideal))
            plus, minus = (g[self._cells[k]] for g in self._ideal[k])
            cell = params.xbar.device
            layers.append((plus, minus, 1 / cell.Rmin, ideal.max / cell.Grange_norm))
        self.targets = Targets.join(layers)

    def draw(self, seeds: Sequence[np.random.SeedSequence]) -> np.ndarray:
        out = np.empty((len(seeds), len(self.targets.gain)), np.float32)
        for row, seed in zip(out, seeds, strict=True):
            with self.programmed(seed) as conductances:
                row[:] = conductances
        return out

    @contextmanager
    def programmed(self, seed: np.random.SeedSequence) -> Iterator[np.ndarray]:
        """Program the cores. Within the block, read noise follows from `seed` too."""
        with seeded(seed):
            weights = []
            for core, matrix, cells in zip(self.cores, self._matrices, self._cells, strict=True):
                core.set_matrix(matrix)
                weights.append(core.get_matrix()[cells])
            yield np.concatenate(weights, dtype=np.float32) / self.targets.gain

    def shrink_errors(self, share: np.ndarray) -> None:
        """Multiply each programmed weight's error by its `share`.

        CrossSim also programs the cells between a grouped convolution's blocks. They hold no
        weight, so they lose their error altogether.
        """
        for core, ideal, cells, span in zip(
            self.cores, self._ideal, self._cells, self._spans, strict=True
        ):
            kept = np.zeros(core.shape, np.float32)
            kept[cells] = share[span]
            if (kept == 1).all():
                continue
            plus, minus = ideal + kept * (_devices(core) - ideal)
            for tile, part in _tiles(core):
                tile.core_pos.matrix, tile.core_neg.matrix = plus[part], minus[part]
                tile.W_balanced = plus[part] - minus[part]
