"""python -m benchmarks.plans RUN: a plan that reads devices against the lists, and its variants.

RUN is the folder of `cifar10-gradient`, whose own plan and verification are left as they are. The
tables go to docs/results.md.
"""

import sys
from collections.abc import Iterator

from analog_gsa.experiment.schema import VerifySection
from analog_gsa.hardware.device import DeviceKeys
from analog_gsa.programming.chip.model import ChipModel
from analog_gsa.programming.planning.design import Request
from analog_gsa.programming.procedures.plans import family_of
from analog_gsa.programming.procedures.procedure import BudgetFamily, RunContext
from analog_gsa.programming.procedures.registry import PROCEDURES
from analog_gsa.programming.verify import statistics
from analog_gsa.programming.verify.trial import Outcome, Trial
from analog_gsa.programming.verify.verification import BUDGETS
from analog_gsa.results.folder import RunFolder
from analog_gsa.study.current import results_of
from analog_gsa.study.resuming import reopen
from analog_gsa.subject.streams import Stream
from analog_gsa.subject.subject import Subject
from analog_gsa.subject.supplied import Supplied

from .chips import Chips, accuracy
from .publish import publish, table

PAGE, CELLS = "results.md", 1000
READ_NOISES = (0.1, 0.5, 2)
RIVALS = ("sobol", "curvature")
"""The two that come near; `verify` shows magnitude and random as well."""


class Comparison:
    """Of accuracies, on the same chips."""

    def __init__(self, subject: Subject) -> None:
        self.subject = subject
        self.budgets = [round(share * subject.layout.size) for share in BUDGETS[::2]]

    def settings(self, **keys: float) -> VerifySection:
        return self.subject.experiment.verify.model_copy(update=keys)

    def measure(
        self, family: BudgetFamily, budgets: list[int], settings: VerifySection
    ) -> list[Outcome]:
        chip_model = ChipModel(self.subject, settings)
        lists = [family.order[: family.length_within(budget)] for budget in budgets]
        procedures = [family.procedure(chip_model, cells) for cells in lists]
        return Trial(chip_model, 0, shown=False).measure(
            procedures, Stream.VERIFY, [self.subject.examples]
        )

    def against_lists(self, context: RunContext) -> Iterator[list[str]]:
        lists = {}
        for name in RIVALS:
            lists[name] = self.measure(
                PROCEDURES[name].family(context), self.budgets, self.settings()
            )
            yield [f"`{name}` list", *map(accuracy, lists[name])]
        for noise in READ_NOISES:
            settings = self.settings(read_noise=noise)
            plan = Chips(ChipModel(self.subject, settings)).plan(Request(self.budgets[1]))
            row = [f"Plan, read noise {noise:g} σ"]
            for k, outcome in enumerate(self.measure(family_of(plan), self.budgets, settings)):
                losses = [
                    f" **behind `{name}` on the {statistic}**"
                    for name, rivals in lists.items()
                    for statistic in statistics.wins(rivals[k].main, outcome.main, better=1)
                ]
                row.append(accuracy(outcome) + "".join(losses))
            yield row

    def variant(self, label: str, cells: int, by: str = "cell", **keys: float) -> list[str]:
        settings = self.settings(**keys)
        plan = Chips(ChipModel(self.subject, settings)).plan(Request(cells, by=by))
        length = plan.summary.cells
        (outcome,) = self.measure(family_of(plan), [length], settings)
        counts = [f"{count:,.0f}" for count in (outcome.spent.writes, outcome.spent.reads)]
        return [
            label,
            f"{length:,}",
            accuracy(outcome),
            f"{outcome.main.std(ddof=1):.3f}",
            *counts,
        ]

    def variants(self, cells: int) -> Iterator[list[str]]:
        yield self.variant("By cell", cells)
        yield self.variant("`--by row`", cells, by="row")
        yield self.variant("`--factor 1`: no cell more precise than the rest", cells, factor=1)
        yield self.variant("`--tolerance 0.01`: write-verify to 1% of Gmax", cells, tolerance=0.01)
        by_column = DeviceKeys.model_validate({"scaling": "column"})
        scaled = self.subject.with_devices(
            [device.overridden(by_column) for device in self.subject.devices]
        )
        yield Comparison(scaled).variant("With `scaling: column`", cells)


if __name__ == "__main__":
    folder = RunFolder.open(sys.argv[1])
    results, subject = results_of(folder), reopen(folder, {}, Supplied())
    comparison = Comparison(subject)
    chip_model = ChipModel(subject, subject.experiment.verify)
    rows = comparison.against_lists(
        RunContext(folder, results, results.output_name(None), chip_model)
    )
    headings = ["Precise cells", *(f"{budget:,}" for budget in comparison.budgets)]
    publish(PAGE, "plan-read-noise", table(headings, rows))
    headings = ["Plan", "Cells", "Mean", "Standard deviation", "Further writes", "Reads"]
    publish(PAGE, "plan-variants", table(headings, comparison.variants(CELLS)))
