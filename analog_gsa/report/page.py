"""report.html: one page that needs no other file."""

import base64
from dataclasses import dataclass

import numpy as np
import yaml
from markupsafe import Markup
from matplotlib.figure import Figure

from ..programming.procedures.registry import PROCEDURES
from ..results.explanation import Explanation
from ..results.lists import leading
from ..results.results import Histogram, OutputArrays, Results
from ..results.summary import OutputSummary
from ..results.tables import Table, index_table
from ..results.verification import Measurement
from . import figures, wording
from .decision import Decision, decision_for, recalibrated_first, whole_columns
from .explanation import remarks, remedy
from .export import as_rows
from .findings import Findings
from .style import png, styled
from .templates import template
from .verification import verdict
from .verification_figures import verification_figures
from .where import Listing, where_lines, where_listings

MOST_ILLUSTRATED = 5
"""Outputs beyond these get tables but no figures, which keeps the page small."""

_MOST_OF_EACH_PART = 6


@dataclass(frozen=True)
class _Section:
    """One output's part of the page."""

    name: str
    entry: OutputSummary | None
    """None where a plan was made without a study."""
    answers: list[str]
    """The first is the headline."""
    where: list[Listing]
    whole_columns: str | None
    decision: Decision | None
    top: list[dict[str, object]]
    pictures: dict[str, str]
    maps: int
    explanation: Explanation | None
    why: list[str]
    plan: list[str]
    verified: list[Measurement]
    verdict: list[str]


def _embedded(figure: Figure) -> str:
    return Markup(f"data:image/png;base64,{base64.b64encode(png(figure)).decode()}")


def _histogram(results: Results, arrays: OutputArrays) -> Histogram:
    """Return the output's histogram.

    Small subsets would show mostly their own noise, so a run on subsets takes the self-check's
    realizations, which have far more examples.
    """
    if arrays.check and results.experiment.data.subset:
        return Histogram(*np.histogram(arrays.check.actual, "auto"))
    return arrays.histogram


def _index_figures(
    findings: Findings, name: str, top: np.ndarray, table: Table
) -> dict[str, Figure]:
    results = findings.results
    entry, arrays = results.summary.outputs[name], results.arrays(name)
    index = arrays.columns.first_order
    if results.layers:
        cells = zip(table["layer"], table["row"], table["column"], strict=True)
        labels = [f"layer {layer} ({row}, {column})" for layer, row, column in cells]
    else:
        labels = list(table["input"])
    effects = {
        i: label for i, label in zip(top.tolist(), labels, strict=True) if i in arrays.effects
    }
    quantity = "(G+ − G−) / Gmax" if results.layers else "value"
    drawn = {
        "distribution": figures.distribution(
            name, entry, _histogram(results, arrays), results.digital(name)
        ),
        "indices": figures.index_histogram(entry, index),
        "top": figures.top_indices(table, labels),
        "cumulative": figures.cumulative(entry, arrays),
        "effects": figures.main_effects(name, arrays, effects, quantity),
    }
    if entry.history:
        drawn["history"] = figures.history(entry, entry.sigma_source != "standard errors")
    if results.layers:
        drawn["layers"] = figures.by_layer(entry)
    if entry.grain and entry.grain.blocks:
        drawn["blocks"] = figures.by_block(entry.grain)
    if figures.mapped_layers(entry):
        drawn["maps"] = figures.heat_maps(entry, index, results.layers)
    if arrays.check:
        drawn["check"] = figures.self_check(name, arrays.check)
    return drawn


def _section(findings: Findings, name: str, illustrated: bool) -> _Section:
    results, verified, plan = findings.results, findings.verified(name), findings.plan_for(name)
    entry, explanation = results.summary.outputs.get(name), findings.explanation_for(name)
    top = leading(results.arrays(name).columns.first_order, 10) if entry else np.arange(0)
    table, pictures = index_table(results, name, top), {}
    if illustrated and (entry is None or entry.std):
        with styled():
            drawn = _index_figures(findings, name, top, table) if entry else {}
            drawn |= verification_figures(name, verified)
            drawn |= {"why": figures.layer_indices(explanation)} if explanation else {}
            pictures = {key: _embedded(figure) for key, figure in drawn.items()}
    grain = entry.grain if entry else None
    return _Section(
        name=name,
        entry=entry,
        answers=[*where_lines(results.summary, name), wording.answer(results.summary, name)],
        where=where_listings(grain, _MOST_OF_EACH_PART),
        whole_columns=whole_columns(findings, name) if grain else None,
        decision=decision_for(findings, name),
        top=as_rows(table),
        pictures=pictures,
        maps=len(figures.mapped_layers(entry)) if entry else 0,
        explanation=explanation,
        why=[remedy(explanation), *remarks(explanation)] if explanation else [],
        plan=wording.plan_lines(plan) if plan else [],
        verified=recalibrated_first(verified),
        verdict=verdict(verified),
    )


def render(findings: Findings) -> str:
    summary = findings.results.summary
    names, measured = enumerate(findings.reported_outputs), findings.results.measured
    with styled():
        devices = {"measured": _embedded(figures.measured_devices(measured))} if measured else {}
    return template("page.html").render(
        summary=summary,
        sections=[_section(findings, name, k < MOST_ILLUSTRATED) for k, name in names],
        devices={"pictures": devices},
        no_interactions=wording.NO_INTERACTIONS,
        provenance=wording.provenance(summary),
        notes=wording.notes(summary),
        cautions=wording.cautions(findings),
        headlined=[name for name, procedure in PROCEDURES.items() if procedure.title],
        rule_name=wording.rule_name,
        check_outcome=wording.check_outcome,
        settings=yaml.safe_dump(summary.settings, sort_keys=False, allow_unicode=True),
    )
