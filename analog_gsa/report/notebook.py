"""The report's summary, as a notebook shows it."""

from ..results.folder import PAGE
from . import wording
from .explanation import explanation_lines
from .findings import Findings
from .templates import template
from .verification import verdict


def render_summary(findings: Findings) -> str:
    summary = findings.results.summary
    lines = {}
    for name in findings.reported_outputs:
        plan, explanation = findings.plan_for(name), findings.explanation_for(name)
        lines[name] = [
            *(explanation_lines(explanation) if explanation else ()),
            *(wording.plan_lines(plan) if plan else ()),
            *verdict(findings.verified(name)),
        ]
    return template("notebook.html").render(
        summary=summary,
        answer=wording.answer,
        lines=lines,
        provenance=wording.provenance(summary),
        notes=wording.notes(summary),
        cautions=wording.cautions(findings),
        page=findings.folder.path / PAGE,
    )
