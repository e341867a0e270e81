"""One simulated chip that a procedure programs, and that is then left to age."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, runtime_checkable

import numpy as np

from ..._support import _threads
from ...corrections import Correction, Corrections
from ...errors import InputError
from ...hardware.layout import ChipSection
from ...subject.inference import Programmed
from ..chip.circuit_chip import blank_chip
from ..chip.model import ChipModel
from ..chip.session import ChipSession
from ..chip.simulated import OperationCounts, SectionRealization, SimulatedChip
from ..chip.simulated_sessions import JoinedSession, SimulatedSession
from ..procedures.layer_gain import LayerGain
from ..procedures.plans import ReadAndRetarget
from ..procedures.procedure import Procedure


@runtime_checkable
class Renewal(Protocol):
    """A way to find new corrections for a chip that holds the network already."""

    @property
    def adc_ranges(self) -> Sequence[float]: ...

    def calibrate(self, session: ChipSession) -> Corrections: ...


def renewal_of(chip_model: ChipModel, procedure: Procedure) -> Renewal:
    """The procedure's own calibration, or else the usual one."""
    return procedure if isinstance(procedure, Renewal) else chip_model.calibration


def is_calibrated_at_age(chip_model: ChipModel, procedure: Procedure) -> bool:
    """Whether a drifting chip always gets new corrections when the network runs.

    That is so for one gain per layer, and on a device that is always calibrated.
    """
    subject = chip_model.subject
    return subject.sampler.drifts and bool(subject.calibrator or isinstance(procedure, LayerGain))


@dataclass(frozen=True)
class Finish:
    """What a procedure or a calibration ends with, on a chip or on one of its sections."""

    corrections: Corrections
    spent: OperationCounts
    warnings: list[str]

    @classmethod
    def joined(cls, finishes: Sequence["Finish"], parts: Sequence[ChipSection | None]) -> "Finish":
        spent, blocks = OperationCounts(), dict[int, list[Correction]]()
        for finish, part in zip(finishes, parts, strict=True):
            # One product gives all of a layer's columns.
            is_later_block = part and part.mapped.first_column
            spent.add(replace(finish.spent, products=0) if is_later_block else finish.spent)
            for number, correction in finish.corrections.items():
                blocks.setdefault(number, []).append(correction)
        corrections = {number: layer[0].joined(layer) for number, layer in blocks.items()}
        warnings = [warning for finish in finishes for warning in finish.warnings]
        return cls(corrections, spent, list(dict.fromkeys(warnings)))


@dataclass(frozen=True)
class AgedChip:
    seed: np.random.SeedSequence
    held: np.ndarray
    """As in `Programmed`."""
    as_programmed: Finish
    calibrated_again: Finish | InputError | None
    """Its `spent` is that of calibrating again. A chip may be too far gone for that."""

    def with_corrections(self, finish: Finish) -> Programmed:
        return Programmed(self.seed, self.held, finish.corrections)


class ChipRealization:
    """One chip's realizations. A small chip keeps them, as every procedure starts from the same."""

    def __init__(self, chip_model: ChipModel, seed: np.random.SeedSequence) -> None:
        self.chip_model, self.seed = chip_model, seed
        self._kept: dict[ChipSection | None, SectionRealization] = {}

    def of_part(self, part: ChipSection | None) -> SectionRealization:
        realization = self._kept.get(part) or SectionRealization(
            self.chip_model.of_part(part), self.seed
        )
        if self.chip_model.layout.is_small:
            self._kept[part] = realization
        return realization


class ProgrammedChip:
    """It is programmed and aged a section at a time.

    A large chip's sections are let go, and programmed again from their seeds for each age.
    """

    def __init__(self, realization: ChipRealization, procedure: Procedure) -> None:
        self._realization, self._procedure = realization, procedure
        self._chip_model = realization.chip_model
        self._parts = self._chip_model.subject.sampler.parts
        self._kept: dict[ChipSection | None, tuple[SimulatedChip, Finish]] = {}
        if needs_whole_chip(procedure) and self._parts != [None]:
            self._program_together()

    def at_age(
        self, days: float | None, renewal: Renewal | None, advance: Callable[[int], None]
    ) -> AgedChip:
        """The chip after `days`, and with a `renewal` also as calibrated again then.

        Without `days` it has the age in its settings, and any corrections that are always set then.
        `advance` hears of each section that is done.
        """
        chip_model, parts = self._chip_model, self._parts
        held = chip_model.subject.blank_held()
        firsts: dict[int, Finish] = {}
        agains: dict[int, Finish] = {}
        refusals: list[InputError] = []

        def age(k: int) -> None:
            chip, first = self._programmed(parts[k])
            running = chip.running(days)
            chip_model.subject.hold(held, chip.layout, running)
            if days is None and is_calibrated_at_age(chip_model, self._procedure):
                due = _calibrated(chip, running, days, renewal_of(chip_model, self._procedure))
                spent = replace(first.spent, products=first.spent.products + due.spent.products)
                first = Finish(due.corrections, spent, first.warnings + due.warnings)
            firsts[k] = first
            if renewal and not refusals:
                try:
                    agains[k] = _calibrated(chip, running, days, renewal)
                except InputError as error:
                    refusals.append(error)
            advance(1)

        def joined(finishes: dict[int, Finish]) -> Finish:
            return Finish.joined([finishes[k] for k in range(len(parts))], parts)

        _threads.each(age, len(parts))
        again = refusals[0] if refusals else joined(agains) if renewal else None
        return AgedChip(self._realization.seed, held, joined(firsts), again)

    def _blank(self, part: ChipSection | None) -> SimulatedSession:
        realization, procedure = self._realization.of_part(part), self._procedure
        order = realization.model.layout.local(procedure.cells)
        return SimulatedSession(blank_chip(realization, order, procedure.adc_ranges))

    def _programmed(self, part: ChipSection | None) -> tuple[SimulatedChip, Finish]:
        if part in self._kept:
            return self._kept[part]
        session = self._blank(part)
        corrections = self._procedure.program(session)
        programmed = session.chip, Finish(corrections, session.chip.spent, session.warnings)
        if self._chip_model.layout.is_small or part is None:
            self._kept[part] = programmed
        return programmed

    def _program_together(self) -> None:
        layout, sessions = self._chip_model.layout, list(map(self._blank, self._parts))
        joined = JoinedSession(sessions, layout)
        corrections = self._procedure.program(joined)
        for section, session in zip(layout.sections, sessions, strict=True):
            number, columns = section.mapped.layer.number, section.mapped.columns
            of_section = {number: corrections[number].of_columns(columns)}
            finish = Finish(of_section, session.chip.spent, joined.warnings)
            self._kept[section] = session.chip, finish


def needs_whole_chip(procedure: Procedure) -> bool:
    """A plan that reads single devices checks the reads of all layers together."""
    return isinstance(getattr(procedure, "first", procedure), ReadAndRetarget)


def _calibrated(
    chip: SimulatedChip, running: np.ndarray, days: float | None, renewal: Renewal
) -> Finish:
    session = SimulatedSession(chip.later(running, days, renewal.adc_ranges))
    return Finish(renewal.calibrate(session), session.chip.spent, session.warnings)
