"""python -m benchmarks.plans RUN [CELLS]: the plan against the lists, for docs/results.md.

RUN is a finished run folder. Its table goes to the block `plans-NAME` of that page, where NAME is
the folder's. With CELLS, variants of a plan of that size go to `variants-NAME`. The run's own plan
and verification are left as they are.
"""

import sys
from collections.abc import Iterator

from analog_gsa.experiment.schema import VerifySection
from analog_gsa.hardware.device import DeviceKeys
from analog_gsa.programming import statistics
from analog_gsa.programming.chip import Process
from analog_gsa.programming.planning.planner import Planner
from analog_gsa.programming.rankings import RANKINGS, Evidence
from analog_gsa.programming.trial import Outcome, Recipe, Trial, planned, precise_list
from analog_gsa.programming.verify import BUDGETS
from analog_gsa.results.folder import RunFolder
from analog_gsa.study.current import results_of
from analog_gsa.study.resuming import reopen
from analog_gsa.subject.streams import Stream
from analog_gsa.subject.subject import Subject
from analog_gsa.subject.supplied import Supplied

from .publish import publish, table

READ_NOISES = (0, 0.1, 0.5, 1, 2)
RIVALS = ("sobol", "curvature")
"""The two that come near; `verify` shows magnitude and random as well."""


class Comparison:
    """Of a study's first metric: on the mean if it has a better way, and else on the spread."""

    def __init__(self, subject: Subject) -> None:
        self.subject, self.better = subject, subject.metrics[0].better
        self.budgets = [round(share * len(subject.targets)) for share in BUDGETS]
        self.planner = Planner(subject, 0, None, shown=True)

    def settings(self, **keys: float) -> VerifySection:
        return self.subject.experiment.verify.model_copy(update=keys)

    def measure(self, recipes: list[Recipe], settings: VerifySection) -> list[Outcome]:
        trial = Trial(Process(self.subject, settings), 0, shown=False)
        return trial.measure(recipes, Stream.VERIFY, [self.subject.examples])

    def shown(self, outcome: Outcome) -> str:
        spread = statistics.spread(outcome.main)
        if self.better:
            return f"{spread.mean:.1%} ± {100 * (spread.mean_interval[1] - spread.mean):.1f}"
        return f"{spread.std:.4f} ± {(spread.std_interval[1] - spread.std_interval[0]) / 2:.4f}"

    def against_lists(self, evidence: Evidence) -> Iterator[list[str]]:
        lists = {}
        for name in RIVALS:
            order = RANKINGS[name](evidence)
            recipes = [precise_list(order[:budget]) for budget in self.budgets]
            lists[name] = self.measure(recipes, self.settings())
            yield [f"`{name}` list", *map(self.shown, lists[name])]
        for noise in READ_NOISES:
            settings = self.settings(read_noise=noise)
            plan = self.planner.plan(settings, self.budgets[-1])
            recipes = [planned(plan, plan.length_within(size), noise) for size in self.budgets]
            row = [f"Plan, read noise {noise:g} σ"]
            for k, outcome in enumerate(self.measure(recipes, settings)):
                losses = [
                    f" **behind `{name}` on the {statistic}**"
                    for name, rivals in lists.items()
                    for statistic in statistics.wins(rivals[k].main, outcome.main, self.better)
                ]
                row.append(self.shown(outcome) + "".join(losses))
            yield row

    def variant(self, label: str, cells: int, by: str = "cell", **keys: float) -> list[str]:
        settings = self.settings(**keys)
        plan = self.planner.plan(settings, cells, by=by)
        length = plan.summary.cells
        (outcome,) = self.measure([planned(plan, length, settings.read_noise)], settings)
        counts = [f"{count:,.0f}" for count in (outcome.writes, outcome.reads)]
        return [
            label,
            f"{length:,}",
            self.shown(outcome),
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
            [one.overridden(by_column) for one in self.subject.devices]
        )
        del self.planner  # its blocks are large
        yield Comparison(scaled).variant("With `scaling: column`", cells)


if __name__ == "__main__":
    folder = RunFolder.open(sys.argv[1])
    results, subject, name = (
        results_of(folder),
        reopen(folder, {}, Supplied()).subject,
        folder.path.name,
    )
    comparison = Comparison(subject)
    rows = comparison.against_lists(Evidence(folder, results, results.output_name(None), subject))
    headings = ["Cells", *(f"{budget:,}" for budget in comparison.budgets)]
    publish("results.md", f"plans-{name}", table(headings, rows))
    if len(sys.argv) > 2:
        headings = ["Plan", "Cells", "Mean", "Standard deviation", "Further writes", "Reads"]
        rows = comparison.variants(int(sys.argv[2]))
        publish("results.md", f"variants-{name}", table(headings, rows))
