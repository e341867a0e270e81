"""The report's summary, as a notebook shows it."""

from ..results.folder import PAGE
from . import wording
from .decision import decision_for
from .findings import Findings
from .templates import template
from .where import where_lines, where_listings

_MOST_OF_EACH_PART = 5


def render_summary(findings: Findings) -> str:
    summary = findings.results.summary
    names = findings.reported_outputs
    plans = {name: findings.plan_for(name) for name in names}
    return template("notebook.html").render(
        summary=summary,
        answers={n: [*where_lines(summary, n), wording.answer(summary, n)] for n in names},
        where={n: where_listings(e.grain, _MOST_OF_EACH_PART) for n, e in summary.outputs.items()},
        decisions={name: decision_for(findings, name) for name in names},
        plans={name: wording.plan_lines(plan) for name, plan in plans.items() if plan},
        provenance=wording.provenance(summary),
        notes=wording.notes(summary),
        cautions=wording.cautions(findings),
        page=findings.folder.path / PAGE,
    )
