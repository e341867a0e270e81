"""Running a procedure on stored answers, up to the first question that has none."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from ...corrections import Corrections
from ...errors import InputError
from ...results.chip_record import ChipStep, WorkOrder
from ..chips.bench import Bench
from ..chips.chip import Chip
from ..chips.wiring import Mapped, Wiring

_UNMOVED = 1e-3
"""A target or an input that differs by less than this share of its range is the same."""
_SHARE_MOVED = 0.02
"""Another machine may round so many of them to the next level."""


@dataclass(frozen=True, eq=False)
class Replayed:
    order: WorkOrder | None
    """The next one, unless all have been handed out."""
    corrections: Corrections | None
    """Once the procedure has ended."""
    warnings: list[str]


def replay(
    procedure: Callable[[Bench], Corrections], wiring: Wiring, steps: Sequence[ChipStep]
) -> Replayed:
    """Run `procedure` on the answers in `steps`, until it asks something that has no answer.

    It is refused if it asks for anything else than those steps have handed out already.
    """
    bench = _StoredBench(wiring, steps)
    try:
        corrections = procedure(bench)
        bench.finish()
    except _Unanswered:
        corrections = None
    except InputError as error:
        if bench.answered_by is None:
            raise
        raise InputError(f"{bench.answered_by}: {error}") from None
    return Replayed(bench.new_order, corrections, bench.warnings)


class _Unanswered(Exception):
    """The procedure cannot go on until the laboratory has answered."""


class _StoredBench(Bench):
    """It gathers writes into orders, and has no chip."""

    def __init__(self, wiring: Wiring, steps: Sequence[ChipStep]) -> None:
        super().__init__(cast(Chip, None), wiring)
        self.new_order: WorkOrder | None = None
        self.answered_by: str | None = None
        """The file whose answers the procedure is working on."""
        self._steps = iter(steps)
        self._writes: list[WorkOrder] = []

    def require(self, *methods: str) -> None:
        """Refuse nothing, since files can ask a laboratory for any operation."""

    def write_layer(
        self, mapped: Mapped, which: np.ndarray, conductances: np.ndarray, precise: bool
    ) -> None:
        cells = mapped.span.start + which
        self._writes.append(WorkOrder(cells, conductances.copy(), np.full(len(cells), precise)))

    def read(self, cells: np.ndarray) -> np.ndarray:
        _, siemens = self._ask(self._order(reads=cells))
        with np.errstate(over="ignore"):  # an overflow value is named by the checks
            return (siemens / self.wiring.targets.g_max[cells].astype(float)).astype(np.float32)

    def multiply(self, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
        layers = self.wiring.mapped
        if not any(map(len, inputs)):
            return [np.zeros((0, mapped.layer.shape[1])) for mapped in layers]
        handed_out, (siemens,) = self._ask(self._order(probes=list(inputs)))
        assert handed_out.probes is not None
        products = []
        for mapped, wanted, applied in zip(layers, inputs, handed_out.probes, strict=True):
            shape = len(wanted), mapped.layer.shape[1]
            own, siemens = np.split(siemens, [shape[0] * shape[1]])
            # Where this machine rounds a probe differently, the targets make up the difference.
            matrix = mapped.layer.spread_out(self.wiring.targets.effective[mapped.span])
            products.append(own.reshape(shape) / mapped.g_max + (wanted - applied) @ matrix)
        return products

    def finish(self) -> None:
        """Hand out any writes that follow the last question."""
        order = self._order()
        if len(order.cells):
            self._hand_out(order)

    def _order(
        self, probes: list[np.ndarray] | None = None, reads: np.ndarray | None = None
    ) -> WorkOrder:
        """The writes since the last question, with the next question."""
        none = WorkOrder(np.arange(0), self.wiring.targets.conductances[:, :0], np.zeros(0, bool))
        writes, self._writes = [none, *self._writes], []
        return WorkOrder(
            np.concatenate([write.cells for write in writes]),
            np.concatenate([write.targets for write in writes], axis=1),
            np.concatenate([write.precise for write in writes]),
            probes,
            reads,
        )

    def _ask(self, order: WorkOrder) -> tuple[WorkOrder, np.ndarray]:
        """The order as it was handed out, and its answers."""
        step = self._hand_out(order)
        if step is None or step.answers is None:
            raise _Unanswered
        self.answered_by = step.answers.file
        return step.order, step.answers.siemens

    def _hand_out(self, order: WorkOrder) -> ChipStep | None:
        """The stored step that holds it; or None if it is new."""
        step, self.answered_by = next(self._steps, None), None
        if step is None:
            self.new_order = order
        elif not (
            _same_writes(step.order, order, self.wiring) and _same_question(step.order, order)
        ):
            raise InputError(
                f"The plan no longer leads to what was handed out for {step.name}, beyond what "
                "rounding explains. Go on with the version of analog-gsa and the options that "
                "wrote those files. Nothing has been changed."
            )
        return step


def _same_writes(stored: WorkOrder, order: WorkOrder, wiring: Wiring) -> bool:
    cells, targets = stored.cells, wiring.targets
    if not (np.array_equal(cells, order.cells) and np.array_equal(stored.precise, order.precise)):
        return False
    then, now = (targets.effective_of(one.targets, cells) for one in (stored, order))
    bits = targets.cell_bits[cells].astype(float)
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
    """No level of the DAC is larger."""
    return float(np.abs(probes[probes != 0]).min(initial=1))


def _only_rounded_apart(differences: np.ndarray, level: np.ndarray | float) -> bool:
    sizes = np.abs(differences)
    few_moved = np.count_nonzero(sizes > _UNMOVED) <= max(2, _SHARE_MOVED * sizes.size)
    return bool(few_moved and (sizes <= level + _UNMOVED).all())
