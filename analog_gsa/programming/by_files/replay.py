"""Running a procedure on stored answers, and then on a driver's or until one is lacking."""

import hashlib
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Literal, cast

import numpy as np

from ...corrections import Corrections
from ...errors import InputError
from ...hardware.layout import ChipLayout
from ...hardware.mapped_layer import MappedLayer
from ...results.chip_record import PROGRAMMING, Answers, ChipRecord, ChipStep, Job, WorkOrder
from ...results.driver_log import DriverLog, LoggedAnswer, LoggedWrite
from ..chip.chip import Chip
from ..chip.session import ChipSession

InterruptedWrite = Literal["repeat", "skip"] | int
"""What to do about a write that never returned; or how many of its cells reached the chip."""

_SAMPLED = 1024
"""The log keeps about so many targets of each write."""
_UNMOVED = 1e-3
"""A target or an input that differs by less than this share of its range is the same."""
_SHARE_MOVED = 0.02
"""Another machine may round so many of them to the next level."""


class _Unanswered(Exception):
    """The procedure cannot go on until the laboratory has answered."""


class ReplaySession(ChipSession):
    """It answers from a job's steps, and does nothing again that they or the log have done.

    Beyond those it drives `chip`. With no chip, it gathers what is to be done into one more step.
    `review` gets each step's answers and the warnings that they gave, before anything follows from
    them, and may raise.
    """

    def __init__(
        self,
        chip: Chip | None,
        layout: ChipLayout,
        record: ChipRecord,
        job: Job,
        log: DriverLog,
        review: Callable[[ChipStep, list[str]], None],
        interrupted_write: InterruptedWrite | None,
    ) -> None:
        super().__init__(cast(Chip, chip), layout)
        self.steps = list(job.steps)
        self._record, self._job, self._log, self._review = record, job, log, review
        self._has_driver, self._interrupted_write = chip is not None, interrupted_write
        self._position = 0
        """The place in `steps` of the step that the next write belongs to."""
        self._writes: list[WorkOrder] = []
        self._writes_by_layer: Counter[tuple[int, int]] = Counter()
        self._under_review: ChipStep | None = None
        self._reviewed_warnings = 0

    def replay(self, procedure: Callable[[ChipSession], Corrections]) -> Corrections | None:
        """Return its corrections, or None if it asks something that nobody has answered.

        It is refused if it asks for anything else than has been handed out already.
        """
        try:
            corrections = procedure(self)
        except _Unanswered:
            return None
        except InputError as error:
            if not (self._under_review and (answers := self._under_review.answers)):
                raise
            if answers.file:
                raise InputError(f"{answers.file}: {error}") from None
            raise InputError(f"{error} The same call goes on from here.") from None
        self._finish_review()
        if len((order := self._order()).cells):
            self._hand_out(order)
        return corrections

    def require(self, *methods: str) -> None:
        """Files can ask a laboratory for any operation."""
        if self._has_driver:
            super().require(*methods)

    def warn_if_real(self, *sentences: str) -> None:
        self.warn(*sentences)

    def write_layer(
        self, mapped: MappedLayer, which: np.ndarray, conductances: np.ndarray, precise: bool
    ) -> None:
        self._finish_review()
        if not len(which):
            return

        def order_of(part: slice) -> WorkOrder:
            cells = mapped.span.start + which[part]
            return WorkOrder(cells, conductances[:, part].copy(), np.full(len(cells), precise))

        step, layer = self._position + 1, mapped.layer.number
        self._writes_by_layer[step, layer] += 1
        name = f"write-{step}-layer-{layer}-part-{self._writes_by_layer[step, layer]}"
        sample = order_of(slice(None, None, max(1, len(which) // _SAMPLED)))
        write = self._log.get(LoggedWrite, name) or LoggedWrite(len(which), sample)
        if write.cells != len(which) or not _same_writes(write.sample, sample, self.layout):
            raise self._astray()
        if write.under_way:
            reached = write.reached + self._reached(mapped, which[write.reached :])
            self._log.put(name, write := replace(write, reached=reached, under_way=False))
        if write.reached == write.cells:
            return
        rest = slice(write.reached, None)
        if self._has_driver and self._position == len(self.steps):
            self._log.put(name, replace(write, under_way=True))
            super().write_layer(mapped, which[rest], conductances[:, rest], precise)
            self._log.put(name, replace(write, reached=write.cells))
        else:
            self._writes.append(order_of(rest))

    def _reached(self, mapped: MappedLayer, which: np.ndarray) -> int:
        """How many cells of an interrupted write are on the chip, which only the user can say.

        Products cannot tell for sure, since a small target looks like a blank cell.
        """
        said = self._interrupted_write
        if isinstance(said, str):
            return 0 if said == "repeat" else len(which)
        if said is not None and said <= len(which):
            return said
        rows, columns = mapped.layer.cells(which)
        raise InputError(
            f"A write of {len(which):,} cells in {mapped.title} was interrupted, so it is not "
            f"known whether they reached the chip. They lie in {len(np.unique(rows)):,} row(s), "
            f"and the driver got them from row {rows[0]}, column {columns[0]} to row {rows[-1]}, "
            f"column {columns[-1]}. Nothing else is lost. Go on with --interrupted-write set to "
            "'repeat' to write them all, 'skip' if they are all written, or the number of them "
            "that were, counted from the first."
        )

    def read(self, cells: np.ndarray) -> np.ndarray:
        if not len(cells):
            # Earlier releases handed out a step that asks for no read.
            if any(step.order.reads is not None for step in self.steps[self._position :]):
                self._hand_out(self._order(reads=cells))
            return np.zeros((self.layout.devices, 0), np.float32)
        _, siemens = self._ask(self._order(reads=cells), lambda: self.read_siemens(cells))
        return self.as_shares(siemens, cells)

    def multiply(self, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
        layers = self.layout.mapped
        if not any(map(len, inputs)):
            return [np.zeros((0, mapped.layer.shape[1])) for mapped in layers]
        handed_out, (siemens,) = self._ask(
            self._order(probes=list(inputs)),
            lambda: np.concatenate(self.multiply_siemens(inputs), axis=None)[None],
        )
        assert handed_out.probes is not None
        products = []
        for mapped, wanted, applied in zip(layers, inputs, handed_out.probes, strict=True):
            shape = len(wanted), mapped.layer.shape[1]
            here, siemens = np.split(siemens, [shape[0] * shape[1]])
            products.append(here.reshape(shape) / mapped.g_max)
            if not np.array_equal(wanted, applied):
                # This machine rounds a probe differently, and the targets make up the difference.
                matrix = mapped.layer.spread_out(mapped.targets().effective)
                products[-1] += (wanted - applied) @ matrix
        return products

    def answer(
        self, method: str, mapped: MappedLayer, asked: Sequence[np.ndarray], shape: tuple[int, int]
    ) -> np.ndarray:
        """A calibration is of one moment, so it alone never goes on with earlier answers."""
        if self._job.name != PROGRAMMING:
            return super().answer(method, mapped, asked, shape)
        name = f"answer-{self._position}-layer-{mapped.layer.number}"
        digest = hashlib.sha256(b"".join(part.tobytes() for part in asked)).hexdigest()
        logged = self._log.get(LoggedAnswer, name)
        if logged is None or logged.asked != digest:
            logged = LoggedAnswer(digest, super().answer(method, mapped, asked, shape))
            self._log.put(name, logged)
        return logged.siemens

    def _finish_review(self) -> None:
        step, self._under_review = self._under_review, None
        if step:
            self._review(step, self.warnings[self._reviewed_warnings :])
            self._reviewed_warnings = len(self.warnings)

    def _order(
        self, probes: list[np.ndarray] | None = None, reads: np.ndarray | None = None
    ) -> WorkOrder:
        """The writes since the last question, with the next question."""
        no_targets = np.zeros((self.layout.devices, 0), np.float32)
        none = WorkOrder(np.arange(0), no_targets, np.zeros(0, bool))
        writes, self._writes = [none, *self._writes], []
        return WorkOrder(
            np.concatenate([write.cells for write in writes]),
            np.concatenate([write.targets for write in writes], axis=1),
            np.concatenate([write.precise for write in writes]),
            probes,
            reads,
        )

    def _ask(
        self, order: WorkOrder, from_driver: Callable[[], np.ndarray]
    ) -> tuple[WorkOrder, np.ndarray]:
        """The order as it was handed out, and its answers."""
        self._finish_review()
        step = self._hand_out(order)
        if step.answers is None and self._has_driver:
            as_asked = replace(step.order, probes=order.probes)
            step = replace(step, order=as_asked, answers=Answers(from_driver(), "", ""))
            self.steps[-1] = step
            self._log.forget("answer")  # so that they are taken again if the checks refuse them
        if step.answers is None:
            raise _Unanswered
        self._under_review = step
        return step.order, step.answers.siemens

    def _hand_out(self, order: WorkOrder) -> ChipStep:
        """The step that holds it, which may be new."""
        name, settings = self._job.step_name(self._position), self._job.settings
        if self._position == len(self.steps):
            self.steps.append(ChipStep(name, self._record.ticket_for(name), order))
        else:
            step = self.steps[self._position]
            is_same = _same_question(step.order, order)
            may_change = step.answers is None and step.settings not in (None, settings)
            if not (_same_writes(step.order, order, self.layout) and (is_same or may_change)):
                raise self._astray()
            if may_change:
                step = replace(step, settings=None, doubtful=None)
            if not is_same:  # a new ticket keeps out the products of the earlier probes
                ticket = self._record.ticket_for(f"{name} after {step.ticket}")
                step = replace(step, ticket=ticket, order=replace(step.order, probes=order.probes))
            self.steps[self._position] = step
        self._position += 1
        return self.steps[self._position - 1]

    def _astray(self) -> InputError:
        return InputError(
            "The plan no longer leads to what was handed out for "
            f"{self._job.step_name(self._position)}, beyond what rounding explains. Go on with the "
            "version of analog-gsa and the options that began it. Nothing has been changed."
        )


def _same_writes(stored: WorkOrder, order: WorkOrder, layout: ChipLayout) -> bool:
    cells, formats = stored.cells, layout.cell_formats
    if not (np.array_equal(cells, order.cells) and np.array_equal(stored.precise, order.precise)):
        return False
    then, now = (formats.effective_of(writes.targets, cells) for writes in (stored, order))
    bits = formats.cell_bits[cells].astype(float)
    level = np.where(bits > 0, 2 / np.maximum(2**bits - 2, 1), 0)
    return _only_rounded_apart(now - then, level)


def _same_question(stored: WorkOrder, order: WorkOrder) -> bool:
    if stored.probes is None or order.probes is None:
        no_probes = stored.probes is None and order.probes is None
        return no_probes and np.array_equal(np.asarray(stored.reads), np.asarray(order.reads))
    return all(
        then.shape == now.shape and _only_rounded_apart(now - then, _least_size(then))
        for then, now in zip(stored.probes, order.probes, strict=True)
    )


def _least_size(probes: np.ndarray) -> float:
    """Return the smallest input that is not 0, which is at least one step of the DAC."""
    return float(np.abs(probes[probes != 0]).min(initial=1))


def _only_rounded_apart(differences: np.ndarray, level: np.ndarray | float) -> bool:
    sizes = np.abs(differences)
    few_moved = np.count_nonzero(sizes > _UNMOVED) <= max(2, _SHARE_MOVED * sizes.size)
    return bool(few_moved and (sizes <= level + _UNMOVED).all())
