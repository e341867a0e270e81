"""report.html: one page that needs no other file."""

import base64
from typing import Any

import jinja2
import yaml
from markupsafe import Markup
from matplotlib.figure import Figure

from . import figures, wording
from .ranking import best_first
from .results import Run
from .style import png, styled
from .verification import verdict

MOST_ILLUSTRATED = 5
"""Outputs beyond these get tables but no figures, which keeps the page small."""


def _embedded(figure: Figure) -> str:
    return Markup(f"data:image/png;base64,{base64.b64encode(png(figure)).decode()}")


def _figures(run: Run, name: str, top: Any, table: dict, verified: list) -> dict[str, Figure]:
    entry, arrays, index = run.summary["outputs"][name], run._arrays[name], run.first_order(name)
    if run._crossbars:
        cells = zip(table["layer"], table["row"], table["column"], strict=True)
        labels = [f"layer {layer} ({row}, {column})" for layer, row, column in cells]
    else:
        labels = list(table["input"])
    effects = [arrays["effects"][str(i)] for i in top if str(i) in arrays["effects"]]
    quantity = "(G+ − G−) / Gmax" if run._crossbars else "value"
    drawn = {
        "distribution": figures.distribution(name, entry, arrays),
        "indices": figures.index_histogram(entry, index),
        "top": figures.top_indices(table, labels),
        "cumulative": figures.cumulative(entry, arrays),
        "effects": figures.main_effects(name, effects, labels[: len(effects)], quantity),
    }
    if "history" in entry:
        drawn["history"] = figures.history(entry, run.summary["method"] == "binned")
    if run._crossbars:
        drawn["layers"] = figures.by_layer(entry)
        drawn["maps"] = figures.heat_maps(entry, index, run._crossbars)
    if "check" in arrays:
        drawn["check"] = figures.self_check(name, arrays["check"])
    if any("target" not in row for row in verified):
        drawn["verification"] = figures.verification_curves(name, verified)
    return drawn


def _section(run: Run, name: str, illustrated: bool) -> dict[str, Any]:
    top = best_first(run.first_order(name))[:10]
    table = run._table(name, top)
    verified = [row for row in run.verification if row["output"] == name]
    with styled():
        drawn = (
            _figures(run, name, top, table, verified)
            if illustrated and run.summary["outputs"][name]["std"]
            else {}
        )
        pictures = {key: _embedded(figure) for key, figure in drawn.items()}
    return {
        "name": name,
        "entry": run.summary["outputs"][name],
        "answer": wording.answer(run, name),
        "top": [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)],
        "pictures": pictures,
        "verified": verified,
        "verdict": verdict(verified),
    }


def render(run: Run) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("analog_gsa.report", "."),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["count"] = "{:,.0f}".format
    environment.filters["number"] = lambda v, digits=3: "–" if v is None else f"{v:.{digits}g}"
    names = run.summary["outputs"]
    return environment.get_template("page.html").render(
        summary=run.summary,
        sections=[_section(run, name, k < MOST_ILLUSTRATED) for k, name in enumerate(names)],
        provenance=wording.provenance(run),
        cautions=wording.cautions(run),
        rule_name=wording.rule_name,
        most_maps=figures.MOST_MAPS,
        settings=yaml.safe_dump(run.summary["settings"], sort_keys=False, allow_unicode=True),
    )
