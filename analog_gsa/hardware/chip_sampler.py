"""Drawing a whole chip, a section at a time."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._support import _threads
from ..crossbar import Crossbar
from ..errors import InputError
from .builtin import builtin_layout
from .device import Device
from .layout import ChipSection
from .programming import measured_curves
from .sampler import Sampler
from .simulators import make_sampler, passed_over

RANDOM_STREAM = 2
"""How new runs draw their errors: by section. Stream 1 draws those of all layers together."""


def draws_by_section(random_stream: int, devices: Sequence[Device]) -> bool:
    """Where a CrossSim file maps the layers, CrossSim draws them all at once."""
    return random_stream > 1 and not any(device.crosssim_json for device in devices)


class ChipSampler:
    """Has a `Sampler` for each part of a chip, with a random stream of its own.

    The parts are the layout's sections, or without `by_section` the whole chip is one. So it is
    `with_circuits`, which hold all layers, but a study then still draws the same realizations.
    `simulator` is what `resolve_simulator` returned, and `requested` what it was given.
    """

    def __init__(
        self,
        simulator: str,
        layers: Sequence[Crossbar],
        devices: Sequence[Device],
        by_section: bool = True,
        requested: str = "auto",
        with_circuits: bool = False,
    ) -> None:
        self.name, self.devices = simulator, devices
        self._kept: dict[ChipSection | None, Sampler] = {}
        self.parts: Sequence[ChipSection | None] = [None]
        """None stands for the whole chip."""
        cautions: list[str] = []
        if by_section and not with_circuits:
            self.layout = builtin_layout(layers, devices, cautions)
            self.parts = self.layout.sections
        else:
            self._kept[None] = make_sampler(simulator, layers, devices)
            self.layout = self._kept[None].layout
        self._drawn_parts = self.layout.sections if by_section else self.parts
        self._of_device: dict[Device, Sampler] = {}
        for part in self.parts:
            for device in devices if part is None else [devices[part.whole.index]]:
                if device not in self._of_device:
                    self._of_device[device] = self.sampler(part)
        self._kinds = list(dict.fromkeys(self._of_device.values()))
        self._cautions = [*cautions, *passed_over(simulator, requested)]
        self.measured = measured_curves(devices)
        self.drifts = any(sampler.drifts for sampler in self._kinds)
        self.stuck_shares = [(each.stuck_on or 0.0, each.stuck_off or 0.0) for each in devices]

    def sampler(self, part: ChipSection | None, keep: bool = False) -> Sampler:
        """A large chip's is made anew each time, unless it is to `keep` it."""
        if part in self._kept:
            return self._kept[part]
        assert part is not None
        layer, device = part.mapped.layer, self.devices[part.whole.index]
        layer = replace(layer, weights=np.ascontiguousarray(layer.weights))
        settled: dict[str, object] = {"defects": None, "defect_map": None}
        if part.mapped is not part.whole:  # its limits were found with the other blocks'
            layer = replace(layer, column_limits=part.mapped.limits)
            settled |= {"scaling": "fitted", "weight_percentile": None}
        # CrossSim has no part in the models that are ours, but has checked the settings.
        simulator = "builtin" if device.has_own_model else self.name
        device, defects = device.model_copy(update=settled), self.layout.defects_in(part)
        sampler = make_sampler(simulator, [layer], [device], part, defects)
        if keep or self.layout.is_small:
            self._kept[part] = sampler
        return sampler

    def sampler_with(self, device: Device) -> tuple[Sampler, int]:
        """A sampler that has this kind of device, and the number of one such cell in it."""
        sampler, first = self._of_device[device], self.layout.mapped[self.devices.index(device)]
        return sampler, 0 if sampler.layout.section else first.span.start

    @property
    def cautions(self) -> list[str]:
        """Sentences on settings that are honoured but doubtful."""
        of_kinds = [caution for sampler in self._kinds for caution in sampler.cautions]
        return list(dict.fromkeys([*of_kinds, *self._cautions]))

    @property
    def errorless(self) -> list[str]:
        """The names of the layers whose conductances are the same in every realization."""
        if self.parts == [None]:
            return list(self._kinds[0].errorless)
        pairs = zip(self.layout.layers, self.devices, strict=True)
        return [layer.name for layer, device in pairs if self._of_device[device].errorless]

    def check_ages(self, ages: Sequence[float]) -> list[str]:
        """Refuse days that cannot be honoured. Returns sentences on those that are doubtful."""
        cautions: list[str] = []
        ageless = [why for kind in self._kinds for why in kind.why_ageless(ages, cautions)]
        if all(ageless):
            raise InputError(f"ages: no layer's device changes with age, as {ageless[0]}.")
        return cautions + [
            f"Some layers do not change with age, as {why}." for why in ageless if why
        ]

    def _by_weight(
        self, work: Callable[[Sampler], np.ndarray], out: np.ndarray | None = None
    ) -> np.ndarray:
        """Gather what `work` gives for each part, (..., its weights), into (..., all weights)."""
        out = np.empty(self.layout.size, np.float32) if out is None else out

        def gather(k: int) -> None:
            sampler = self.sampler(self.parts[k], keep=True)
            sampler.layout.put(out, work(sampler))

        _threads.each(gather, len(self.parts))
        return out

    def draw(self, seeds: Sequence[np.random.SeedSequence]) -> np.ndarray:
        """A study's realizations, as `Sampler.draw` gives them."""
        effective = np.empty((len(seeds), self.layout.size), np.float32)
        for part in self._drawn_parts:
            sampler = self.sampler(part, keep=True)
            sampler.layout.put(effective, sampler.draw(list(map(sampler.layout.seed, seeds))))
        return effective

    def draw_devices(self, seed: np.random.SeedSequence) -> np.ndarray:
        """The conductances (devices, weights) behind the realization that `draw` gives."""
        held = np.empty((self.layout.devices, self.layout.size), np.float32)
        for part in self._drawn_parts:
            sampler = self.sampler(part, keep=True)
            sampler.layout.put(held, sampler.draw_devices(sampler.layout.seed(seed)))
        return held

    @cached_property
    def effective(self) -> np.ndarray:
        """All effective conductances (weights,) without errors, which a study is centred on."""
        return self._by_weight(lambda part: part.targets.effective_of(part.targets.conductances))

    def normal_errors(self) -> np.ndarray:
        """Which weights (weights,) are known to have a normal error."""
        return self._by_weight(lambda part: part.normal_errors(), np.empty(self.layout.size, bool))
