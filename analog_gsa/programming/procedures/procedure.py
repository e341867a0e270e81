"""What every way of programming a chip has in common."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from typing import TYPE_CHECKING, Literal, Protocol

import numpy as np

from ...corrections import Corrections
from ...errors import InputError
from ...results.folder import RunFolder
from ...results.plan import StoredPlan, length_for, length_within
from ...results.results import Results
from ..chip.session import ChipSession

if TYPE_CHECKING:
    from ..chip.model import ChipModel

BUDGETS = (0.001, 0.003, 0.01, 0.03, 0.1)
"""The numbers of precise cells at which `verify` measures, as shares of all weights."""


class Procedure(Protocol):
    """One way to program a chip. The same code drives a simulated chip and a real one."""

    @property
    def cells(self) -> np.ndarray | range:
        """The weights that it programs precisely, best first. A `range` is all of them."""

    @property
    def adc_ranges(self) -> Sequence[float]:
        """Per layer, the ADC's range that its products are made for; empty if it takes none."""

    def program(self, session: ChipSession) -> Corrections:
        """Write every cell of a blank chip, or of one section. Threads may each program one."""


@dataclass(frozen=True)
class RunContext:
    """What is known of a run and its chips. A family is made from this."""

    folder: RunFolder
    results: Results
    output: str
    chip_model: "ChipModel | None" = None
    """The network and its devices, which `verify` has and `export` has not."""

    @cached_property
    def plan(self) -> StoredPlan | None:
        """The folder's, if it is for this output."""
        summary = self.folder.plan_summary()
        plan = self.folder.plan() if summary and summary.output == self.output else None
        if plan and self.chip_model:
            return replace(plan, layers=self.chip_model.subject.layers)  # which saves their memory
        return plan

    def require_chip_model(self, what: str) -> "ChipModel":
        if self.chip_model is None:
            raise InputError(
                f"{what} of '{self.output}' needs the network. Run "
                f"`analog-gsa verify {self.folder.path} --output {self.output}` first."
            )
        return self.chip_model


@dataclass(frozen=True)
class BudgetFamily:
    """Procedures of one kind, from few precise cells to many. Each takes a beginning of `order`."""

    order: np.ndarray
    """Weights, best first."""
    procedure: Callable[["ChipModel", np.ndarray], Procedure]
    """For a beginning of `order`."""
    advised: np.ndarray
    """The cells of the one that is advised, such as the priority list."""
    stops: np.ndarray | None = None
    """The lengths at which the order may be cut, rising from 0; by default any."""
    fitted_on: Callable[["ChipModel"], np.ndarray] | None = None
    """The `content_hashes` of any calibration examples that it learns from."""
    saw_the_study: bool = False
    """Whether it learns from the studied examples."""
    works_without_cells: bool = False
    """Whether its procedure does something with no precise cell."""

    def length_within(self, budget: int) -> int:
        """Return the most precise cells that a procedure can have within `budget`."""
        if self.stops is None:
            return min(budget, len(self.order))
        return length_within(budget, self.stops)

    def length_for(self, top: int) -> int:
        """As `length_within`, but refuse a user's `top` that this family cannot give."""
        if self.stops is None and top > len(self.order):
            raise InputError(f"--top is {top:,}, and this ranking has {len(self.order):,} cells.")
        return top if self.stops is None else length_for(top, self.stops)

    def beginning(self, length: int) -> np.ndarray:
        return self.advised if length == len(self.advised) else self.order[:length]


class Budgets(Enum):
    """At which numbers of precise cells `verify` measures a family."""

    EVERY = auto()
    FEWER = auto()
    """At the quoted budgets and the largest, and at every one only if it holds its own there."""
    OWN = auto()


class Unavailable(InputError):
    """A family does not apply to this folder, so it is left out without a word."""


@dataclass(frozen=True, kw_only=True)
class ProcedureSpec:
    """A kind of procedure, as `verify`, the exports and the report know it."""

    family: Callable[[RunContext], BudgetFamily]
    """It raises `InputError` if it lacks something."""
    noun: str
    """Such as "the curvature ranking"."""
    title: Callable[[int], str] | None = None
    """From its own length to its line in the report's opening table, if it has one there."""
    budgets: Budgets = Budgets.EVERY
    is_list: bool = False
    """Whether it does nothing but make its cells precise."""
    mark: Literal["screened_list", "whole_plan"] | None = None
    """The key of verification.json that is true at its own length, beside `quoted`."""
