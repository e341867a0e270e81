"""What both samplers do alike: the models that CrossSim lacks, stuck devices, and precision."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np

from .._support._durations import DAY, in_words
from ..crossbar import spans
from ..errors import InputError
from .device import Device
from .layout import ChipLayout, ChipSection
from .mapped_layer import MappedLayer
from .measured.resampled import Resampled
from .models import Chance, LastWrite, OwnModel
from .pcm import PhaseChange
from .programming import DeviceGroups, with_precision
from .stuck import Stuck, stuck_at_random
from .targets import Cells


class CommonSampler(ABC):
    """Most of a `Sampler`, which documents the methods. A simulator adds its own devices."""

    def __init__(self, layout: ChipLayout, devices: Sequence[Device]) -> None:
        self.layout, self.targets = layout, layout.targets
        self._groups = DeviceGroups(layout.layers, devices)
        self._placed = list(zip(devices, spans(layout.layers), strict=True))
        self._models = {
            device: _own_model(device, mapped.g_max, mapped.mapping.floor, bool(layout.section))
            for device, mapped in dict(zip(devices, layout.mapped, strict=True)).items()
            if device.has_own_model
        }
        self._is_all_own = all(device.has_own_model for device in devices)
        self._has_paths = any(device.real_cells for device in devices)
        self._stuck_shares = [(each.stuck_on or 0.0, each.stuck_off or 0.0) for each in devices]
        has_stuck = layout.defects or any(map(any, self._stuck_shares))
        self._has_own_effects = bool(self._models or has_stuck)

    @abstractmethod
    def _simulate_draws(self, seeds: Sequence[np.random.SeedSequence]) -> np.ndarray: ...

    @abstractmethod
    def _simulate_devices(self, seed: np.random.SeedSequence) -> np.ndarray: ...

    @abstractmethod
    def _simulate_write(
        self, seed: np.random.SeedSequence, targets: np.ndarray, cells: np.ndarray | None
    ) -> np.ndarray: ...

    def _simulate_age(
        self, seed: np.random.SeedSequence, written: np.ndarray, days: float | None
    ) -> np.ndarray:
        return written

    @abstractmethod
    def _why_ageless(self, device: Device, days: float, cautions: list[str]) -> str | None:
        """Why one of the simulator's own devices does not change with age; None if it does."""

    @property
    def drifts(self) -> bool:
        return any(model.drifts for model in self._models.values())

    @property
    def has_own_models(self) -> bool:
        return bool(self._models)

    def draw(self, seeds: Sequence[np.random.SeedSequence]) -> np.ndarray:
        if not self._has_own_effects:
            return self._simulate_draws(seeds)
        effective = np.empty((len(seeds), len(self.targets)), np.float32)
        for row, seed in zip(effective, seeds, strict=True):
            row[:] = self.targets.effective_of(self.draw_devices(seed))
        return effective

    def draw_devices(self, seed: np.random.SeedSequence) -> np.ndarray:
        targets = self.targets.conductances
        held = np.empty_like(targets) if self._is_all_own else self._simulate_devices(seed)
        for group, device, model, places in self._own_groups(None):
            wanted = targets[:, places]
            written = model.write(seed, group, wanted)
            if model.drifts:
                last = LastWrite(wanted, np.asarray(model.paths(seed, group, wanted)))
                written = model.age(seed, group, written, last, device.drift_days or 0)
            held[:, places] = written
        return self.stuck(seed).over(held)

    def write(
        self,
        seed: np.random.SeedSequence,
        targets: np.ndarray,
        cells: np.ndarray | None = None,
        precision: np.ndarray | float = 1.0,
    ) -> np.ndarray:
        targets = np.asarray(targets, np.float32)
        written = (
            np.empty_like(targets)
            if self._is_all_own
            else self._simulate_write(seed, targets, cells)
        )
        for group, _, model, places in self._own_groups(cells):
            written[:, places] = model.write(seed, group, targets[:, places])
        return with_precision(written, targets, precision)

    def paths(
        self, seed: np.random.SeedSequence, targets: np.ndarray, cells: np.ndarray | None = None
    ) -> np.ndarray | None:
        if not self._has_paths:
            return None
        targets, paths = np.asarray(targets, np.float32), np.zeros(targets.shape, np.int32)
        for group, _, model, places in self._own_groups(cells):
            paths[:, places] = model.paths(seed, group, targets[:, places])
        return paths

    def stuck(self, seed: np.random.SeedSequence) -> Stuck:
        if not any(map(any, self._stuck_shares)):
            return self.layout.defects
        rng = Chance.STUCK.generator(seed)
        at_random = [
            stuck_at_random(rng, self.targets, span, on, off)
            for (_, span), (on, off) in zip(self._placed, self._stuck_shares, strict=True)
            if on or off
        ]
        return Stuck.joined(self.targets.conductances.shape, [*at_random, self.layout.defects])

    def age(
        self,
        seed: np.random.SeedSequence,
        written: np.ndarray,
        last: LastWrite | None = None,
        days: float | None = None,
    ) -> np.ndarray:
        aged = self._simulate_age(seed, written, days)
        aged = aged.copy() if self._models else aged
        last = last or LastWrite(self.targets.conductances)
        for group, device, model, places in self._own_groups(None):
            own_days = device.drift_days or 0 if days is None else days
            if model.refusal(0) is None:
                aged[:, places] = model.age(
                    seed, group, written[:, places], last.of(places), own_days
                )
        return aged

    def written_and_aged(
        self, seed: np.random.SeedSequence, drift_seed: np.random.SeedSequence
    ) -> np.ndarray:
        targets = self.targets.conductances
        held = self.write(seed, targets)
        if self.drifts:
            held = self.age(drift_seed, held, LastWrite(targets, self.paths(seed, targets)))
        return self.stuck(seed).over(held)

    def why_ageless(self, ages: Sequence[float], cautions: list[str]) -> list[str | None]:
        ageless = []
        for device in dict(self._placed):
            model = self._models.get(device)
            why = model.refusal(0) if model else self._why_ageless(device, max(ages), cautions)
            ageless.append(why)
            for days in ages if model and not why else ():
                if model and (refusal := model.refusal(days)):
                    raise InputError(f"ages: one is {in_words(days * DAY)}, but {refusal}.")
        return ageless

    def _own_groups(
        self, cells: np.ndarray | None
    ) -> Iterator[tuple[int, Device, OwnModel, Cells]]:
        """As `DeviceGroups.split`, for the devices that have one of our models, with its number."""
        numbers = {device: group for group, device in enumerate(self._models)}
        for device, places in self._groups.split(cells) if self._models else ():
            if device in numbers:
                yield numbers[device], device, self._models[device], places


def without_drift(device: Device) -> str:
    """Says that a device does not age, and what to use instead."""
    if device.curve:
        return "a measured device ages only with 'errors: resampled' and a table that has times"
    return (
        f"the {device.model or 'given'} model has no drift. PCM, SONOS and a measured table "
        "with times have it"
    )


@lru_cache(16)  # every section of a chip asks for it
def _own_model(device: Device, g_max: float, floor: float, is_by_section: bool) -> OwnModel:
    limits = (float(np.float32(floor)), 1.0) if device.clip_conductance else (0.0, np.inf)
    if device.real_cells:
        return Resampled(device.real_cells, device.drift_days or 0, g_max, limits)
    return PhaseChange(g_max, limits, is_by_section)


def layout_with_defects(
    mapped: Sequence[MappedLayer],
    devices: Sequence[Device],
    section: ChipSection | None,
    defects: Stuck | None,
) -> ChipLayout:
    """Lay out `mapped` with these `defects`, or else with those of the devices' maps."""
    for device in devices:
        if not device.has_its_files:
            raise InputError(
                f"device: {device.defects or device.measurements} is not stored with a run, so "
                "its realizations cannot be drawn again here. Run the experiment anew."
            )
    if defects is None:
        maps = dict.fromkeys(device.defect_map for device in devices if device.defect_map)
        found = [
            table.on_chip(mapped, [device.defect_map is table for device in devices])
            for table in maps
        ]
        defects = Stuck.joined(found[0].shape, found) if found else None
    return ChipLayout(mapped, defects, section)
