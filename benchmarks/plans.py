"""python -m benchmarks.plans RUN...: the plan against the lists, for docs/results.md.

Each RUN is a finished run folder. Its table goes to the block `plans-NAME` of that page, where
NAME is the folder's. The run's own plan and verification are left as they are.
"""

import sys
from pathlib import Path

from analog_gsa.experiment.schema import VerifySection
from analog_gsa.programming import statistics
from analog_gsa.programming.chip import Process
from analog_gsa.programming.planning.planner import Planner
from analog_gsa.programming.rankings import RANKINGS, Evidence
from analog_gsa.programming.trial import Outcome, Recipe, Trial, planned, precise_list
from analog_gsa.programming.verify import BUDGETS
from analog_gsa.results.folder import RunFolder
from analog_gsa.study.current import results_of
from analog_gsa.study.loading.supplied import Supplied
from analog_gsa.study.resuming import reopen
from analog_gsa.study.streams import Stream

from .publish import publish, table

READ_NOISES = (0, 0.1, 0.5, 1, 2)


class Comparison:
    """Of a run's first metric: on the mean if it has a better way, and else on the spread."""

    def __init__(self, folder: RunFolder) -> None:
        results = results_of(folder)
        self.study = reopen(folder, {}, Supplied())
        self.evidence = Evidence(folder, results, results.output_name(None), self.study)
        self.better = self.study.metrics[0].better
        self.budgets = [round(share * len(self.study.targets)) for share in BUDGETS]

    def settings(self, **keys: float) -> VerifySection:
        return self.study.experiment.verify.model_copy(update=keys)

    def measure(self, recipes: list[Recipe], settings: VerifySection) -> list[Outcome]:
        trial = Trial(Process(self.study, settings), 0, shown=True)
        return trial.measure(recipes, Stream.VERIFY, [self.study.images])

    def shown(self, outcome: Outcome) -> str:
        spread = statistics.spread(outcome.main)
        if self.better:
            return f"{spread.mean:.1%} ± {100 * (spread.mean_interval[1] - spread.mean):.1f}"
        return f"{spread.std:.4f}"

    def rows(self) -> list[list[str]]:
        lists, rows = {}, []
        for name, ranking in RANKINGS.items():
            order = ranking(self.evidence)
            recipes = [precise_list(order[:budget]) for budget in self.budgets]
            lists[name] = self.measure(recipes, self.settings())
            rows.append([f"`{name}` list", *map(self.shown, lists[name])])
        planner = Planner(self.study, 0, None, shown=True)
        for noise in READ_NOISES:
            settings = self.settings(read_noise=noise)
            plan = planner.plan(settings, self.budgets[-1])
            recipes = [planned(plan, plan.length_within(size), noise) for size in self.budgets]
            row = [f"Plan, read noise {noise:g} σ"]
            for k, outcome in enumerate(self.measure(recipes, settings)):
                losses = [
                    f" **behind `{name}` on the {statistic}**"
                    for name, rivals in lists.items()
                    for statistic in statistics.wins(rivals[k].main, outcome.main, self.better)
                ]
                row.append(self.shown(outcome) + "".join(losses))
            rows.append(row)
            print(*row, sep=" | ", flush=True)
        return rows


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:]):
        comparison = Comparison(RunFolder.open(path))
        headings = ["Cells", *(f"{budget:,}" for budget in comparison.budgets)]
        publish("results.md", f"plans-{path.name}", table(headings, comparison.rows()))
