"""All that a run folder knows, as the page and the terminal take it."""

from dataclasses import dataclass

from ..results.explanation import Explanation
from ..results.folder import RunFolder
from ..results.plan import PlanSummary
from ..results.results import Results
from ..results.verification import Measurement


@dataclass(frozen=True)
class Findings:
    folder: RunFolder
    results: Results
    verification: list[Measurement]
    plan: PlanSummary | None
    explanation: Explanation | None

    @classmethod
    def of(cls, folder: RunFolder, results: Results) -> "Findings":
        return cls(
            folder, results, folder.verification(), folder.plan_summary(), folder.explanation()
        )

    @property
    def reported_outputs(self) -> list[str]:
        """The outputs to show. Without a study, those that have a plan or a verification."""
        names = self.results.output_names
        if self.results.has_indices:
            return names
        return [name for name in names if self.plan_for(name) or self.verified(name)]

    def verified(self, output: str) -> list[Measurement]:
        return [row for row in self.verification if row.output == output]

    def plan_for(self, output: str) -> PlanSummary | None:
        return self.plan if self.plan and self.plan.output == output else None

    def explanation_for(self, output: str) -> Explanation | None:
        return self.explanation if self.explanation and self.explanation.output == output else None
