"""Conductances from CrossSim's own cores and device models."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from simulator import AnalogCore, CrossSimParameters
from simulator.devices import Device as DeviceModel

from ...crossbar import Crossbar, spans
from ...errors import InputError
from ..builtin import BuiltinSampler
from ..common import CommonSampler, layout_with_defects, without_drift
from ..core_choice import common_core
from ..device import Device
from ..layout import ChipSection
from ..mapped_layer import LayerMapping, MappedLayer
from ..programming import measured_curves
from ..stuck import Stuck
from .arrays import CROSSSIM_ERRORS, Layout
from .cores import choice_in, core_in
from .device_models import IDEAL, is_active
from .drift import Drift
from .generator import FIXED_SEED, seeded
from .settings import parameters
from .tiles import read_devices, tiles, tiling

# CrossSim repeats this for every realization. It is said once, among the cautions.
warnings.filterwarnings("ignore", "When using BALANCED core with the TWO_SIDED style")


@dataclass(frozen=True, eq=False)
class Layer:
    """One analog layer. Use `core` and `model` only within `seeded`."""

    crossbar: Crossbar
    device: Device
    span: slice
    """Its place in the vector of all weights."""
    layout: Layout
    core: AnalogCore

    @property
    def model(self) -> DeviceModel:
        return tiles(self.core)[0].arrays[0].device

    @property
    def drifts(self) -> bool:
        cell = self.layout.params.xbar.device
        return cell.time > 0 and is_active(cell.drift_error)

    def mapped(self, is_tiled: bool) -> MappedLayer:
        layout, cell = self.layout, self.layout.params.xbar.device
        by_column = 1.0 if layout.column_gains is None else layout.column_gains.astype(float)
        mapping = LayerMapping(
            core_in(layout.params).name,
            g_max=1 / cell.Rmin,
            floor=float(cell.Gmin_norm),
            cell_bits=int(cell.cell_bits),
            column_gain=np.full(self.crossbar.shape[1], float(layout.gain)) * by_column,
            tiling=tiling(self.core) if is_tiled else None,
            conductances=layout.gather(layout.ideal).astype(np.float32),
        )
        return MappedLayer(self.crossbar, mapping)

    def program(self, targets: np.ndarray) -> np.ndarray:
        """Conductances on day 0, from the model that CrossSim would take for this layer."""
        cell = self.layout.params.xbar.device
        if cell.time > 0 or cell.programming_error.model == IDEAL:
            return self.model.drift_error(targets, 0)
        return self.model.programming_error(targets)

    def program_all(self, targets: np.ndarray) -> np.ndarray:
        """As `program`, for (devices, weights), using random numbers as `set_matrix` does."""
        on_array = self.layout.scatter(targets)
        adcs = self.layout.params.xbar.adc
        is_sliced = choice_in(self.layout.params).core == "bit-sliced"
        for tile, units in zip(tiles(self.core), self.layout.ideal_units, strict=True):
            of_tile = on_array[:, *tile.part]
            held = np.concatenate([units, of_tile], axis=1, dtype=np.float32)
            for (_, adc), arrays in zip(tile.slices, np.split(held, len(tile.slices)), strict=True):
                for array in arrays:
                    array[:] = self.program(array)
                if adcs.mvm.bits or (adcs.vmm.bits and not is_sliced):
                    # Some ADCs draw their mismatch. A slice's also serves its unit column.
                    adc.set_limits(arrays[0] if is_sliced else of_tile[0])
            of_tile[:] = held[:, tile.unit_columns :]
        return self.layout.gather(on_array)

    def has_error(self) -> bool:
        """Whether any of a spread of its targets comes out differently in 64 tries."""
        levels = np.unique(self.layout.gather(self.layout.ideal))
        spread = levels[np.linspace(0, len(levels) - 1, 32).astype(int)]
        tries = self.model.apply_write_error(np.tile(spread, (64, 1)))
        return bool(np.ptp(tries, axis=0).any())


def _build(crossbar: Crossbar, device: Device, span: slice, params: CrossSimParameters) -> Layer:
    try:
        layout = Layout.of_crossbar(crossbar, device, params)
        return Layer(crossbar, device, span, layout, AnalogCore(layout.matrix, layout.params))
    except CROSSSIM_ERRORS as error:
        raise InputError(
            f"device: CrossSim refuses the settings of layer '{crossbar.name}': "
            f"{str(error).rstrip('.')}. Change them under 'device' or 'layers'."
        ) from None


class CrossSimSampler(CommonSampler):
    """A `Sampler`. Threads take turns in it, as CrossSim's state is shared."""

    name = "crosssim"

    def __init__(
        self,
        crossbars: Sequence[Crossbar],
        devices: Sequence[Device],
        section: ChipSection | None = None,
        defects: Stuck | None = None,
    ) -> None:
        cautions = [note for curve in measured_curves(devices) for note in curve.notes]
        params = {device: parameters(device, cautions) for device in dict.fromkeys(devices)}
        with seeded(FIXED_SEED):
            self.layers = [
                _build(crossbar, device, span, params[device])
                for crossbar, device, span in zip(crossbars, devices, spans(crossbars), strict=True)
            ]
            self.errorless = [
                layer.crossbar.name
                for layer in self.layers
                if not (layer.has_error() or layer.device.varies_by_itself)
            ]
        cautions += _core_cautions(self.layers)
        common_core(crossbars, [core_in(params[device]) for device in devices], cautions)
        is_tiled = any(kind.core.rows_max or kind.core.cols_max for kind in params.values())
        mapped = [layer.mapped(is_tiled) for layer in self.layers]
        super().__init__(layout_with_defects(mapped, devices, section, defects), devices)
        if self.targets.conductances.max() > 1 + 1e-5:
            cautions.append(
                "Some weights lie beyond the limits in core.mapping.weights, and its clipping is "
                "off, so their targets exceed Gmax."
            )
        self.cautions = list(dict.fromkeys(cautions))
        self._layer_with = {layer.device: layer for layer in self.layers}

    @property
    def drifts(self) -> bool:
        return super().drifts or any(layer.drifts for layer in self.layers)

    def _simulate_draws(self, seeds: Sequence[np.random.SeedSequence]) -> np.ndarray:
        weights = np.empty((len(seeds), len(self.targets)), np.float32)
        for row, seed in zip(weights, seeds, strict=True):
            if self.targets.core.name not in ("balanced", "two-sided"):
                # `get_matrix` would mix a unit column's errors into the weights' own.
                row[:] = self.targets.effective_of(self._simulate_devices(seed))
                continue
            with seeded(seed):
                for layer in self.layers:
                    layer.core.set_matrix(layer.layout.matrix)
                    row[layer.span] = layer.core.get_matrix()[layer.layout.places]
                    row[layer.span] /= np.float32(layer.layout.gain)
        return weights

    def _simulate_devices(self, seed: np.random.SeedSequence) -> np.ndarray:
        conductances = np.empty_like(self.targets.conductances)
        with seeded(seed):
            for layer in self.layers:
                layer.core.set_matrix(layer.layout.matrix)
                conductances[:, layer.span] = layer.layout.gather(read_devices(layer.core))
        return conductances

    def _simulate_write(
        self, seed: np.random.SeedSequence, targets: np.ndarray, cells: np.ndarray | None
    ) -> np.ndarray:
        written = np.empty_like(targets)
        with seeded(seed):
            if cells is None:
                for layer in self.layers:
                    written[:, layer.span] = layer.program_all(targets[:, layer.span])
            else:
                for device, places in self._groups.split(cells):
                    written[:, places] = self._layer_with[device].program(targets[:, places])
        return written

    def _simulate_age(
        self, seed: np.random.SeedSequence, written: np.ndarray, days: float | None
    ) -> np.ndarray:
        rng = np.random.default_rng(seed)
        aged = written.astype(np.float32)
        for device, places in self._groups.split():
            if drift := _drift(device, days):
                targets = self.targets.conductances[:, places]
                aged[:, places] = drift.age(rng, aged[:, places], targets)
        return aged

    def _why_ageless(self, device: Device, days: float, cautions: list[str]) -> str | None:
        if _drifting(device, days or 1, cautions) is None:
            return without_drift(device)
        try:
            _drift(device, days)
        except CROSSSIM_ERRORS as error:
            raise InputError(
                f"ages: CrossSim cannot age this device: {str(error).rstrip('.')}. Change the "
                "device's settings, or remove ages."
            ) from None
        return None

    def normal_errors(self) -> np.ndarray:
        """Known only for the devices that the built-in sampler has too."""
        normal = np.zeros(len(self.targets), bool)
        for layer in self.layers:
            if not (layer.device.beyond_builtin() or layer.device.varies_by_itself):
                sound = layer.device.model_copy(update={"defects": None, "defect_map": None})
                twin = BuiltinSampler([layer.crossbar], [sound])
                normal[layer.span] = twin.normal_errors()
        return normal


@lru_cache(64)  # it takes a while, and every section of a chip asks for it
def _drift(device: Device, days: float | None) -> Drift | None:
    """How `device` changes in so many days, or else by the age in its settings."""
    params = parameters(device) if days is None else _drifting(device, days, [])
    cell = params and params.xbar.device
    return Drift(cell) if cell and cell.time > 0 and is_active(cell.drift_error) else None


def _drifting(device: Device, days: float, cautions: list[str]) -> CrossSimParameters | None:
    """The parameters of `device` at another age; None if CrossSim does not change it by then."""
    at_that_age: list[str] = []
    try:
        params = parameters(device.model_copy(update={"drift_days": days}), at_that_age)
    except InputError:  # the settings held at their own age, so the model has no drift
        return None
    cautions += [
        caution.replace("device.drift_days", "The last age")
        for caution in at_that_age
        if "drift_days" in caution
    ]
    cell = params.xbar.device
    return params if cell.time > 0 and is_active(cell.drift_error) else None


def _core_cautions(layers: Sequence[Layer]) -> list[str]:
    cautions = []
    for layer in layers:
        params = layer.layout.params
        if core_in(params).name == "two-sided" and params.xbar.device.cell_bits:
            cautions.append(
                "A two-sided core has no level in the middle of its range, so with cell_bits, "
                "weights near zero are rounded away from it."
            )
        if choice_in(params).has_unit_column:
            cautions.append(
                "A unit column's errors act on the outputs, but belong to no weight. They get no "
                "index, and no list or plan reduces them. 'offset: digital' has no such column."
            )
        for key, size in zip(("rows_max", "cols_max"), _largest_tile(layer), strict=True):
            if 0 < (most := getattr(params.core, key)) < size:
                cautions.append(
                    f"{layer.device.crosssim_json}: core.{key} is {most}, but CrossSim's even "
                    f"split gives layer '{layer.crossbar.name}' a tile of {size}. Set "
                    f"device.{key} to keep within it."
                )
    return cautions


def _largest_tile(layer: Layer) -> tuple[int, int]:
    """(rows, columns)."""
    shapes = [layer.layout.matrix[tile.part].shape for tile in tiles(layer.core)]
    return max(rows for _, rows in shapes), max(columns for columns, _ in shapes)
