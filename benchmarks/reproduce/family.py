"""The satellite study on every member of the family, and where the paper's figures lie in it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from models.train_satellite import EPOCHS, Quality, Recipe, evaluate

from ..publish import table
from .columns import Column, side_by_side, typical, written
from .members import FAMILY, learned, name_of, trained
from .noise import BinnedStudy
from .references import PAPER, papers_layer
from .runs import Finished, Runner
from .studies import Outcome, Sizes, satellite_binned, satellite_gradient

LAYER = papers_layer("satellite")
CHECKED = (9, 12)
"""The places in the family of the members that also get a binned run, to test the prediction."""

FIGURES = {
    "leading_layer": ("Leading layer", ".0f"),
    "top_ten_sum": ("Top ten: sum", ".2f"),
    "top_ten_in_layer": (f"Top ten: in layer {LAYER}", ".0f"),
    "listed": ("Weights listed", ".0f"),
    "sum_at_4": ("Their sum", ".2f"),
    "skewness": ("Skewness", "z.2f"),
    "sum_at_3": ("Sum at 3 sigma", ".2f"),
    "sum_at_5": ("Sum at 5 sigma", ".2f"),
    "threshold": ("Threshold", "e"),
}
_OF_EACH_MEMBER = list(FIGURES)[:6]


@dataclass(frozen=True)
class Member:
    recipe: Recipe
    quality: Quality
    study: Column | None
    """None if its indices cannot be told from zero, as when its output does not vary."""
    passed_check: bool


def family(
    runner: Runner,
    sizes: Sizes,
    recipes: Sequence[Recipe] = FAMILY,
    checked: Sequence[int] = CHECKED,
) -> Outcome:
    members, checks = [], []
    for place, recipe in enumerate(recipes):
        recipe = replace(recipe, epochs=EPOCHS) if sizes.full else recipe
        file = trained(recipe, runner.parent / "networks").resolve()
        network = {
            "network.model": str(file),
            "data.preprocess": [{"subtract": -recipe.background}],
        }
        gradient = satellite_gradient(runner, sizes, name_of(recipe), network)
        study, check = _predicted(gradient, sizes), gradient.output.check
        members.append(Member(recipe, evaluate(file, recipe), study, bool(check and check.passed)))
        if place in checked:
            binned = satellite_binned(runner, sizes, name_of(recipe), network)
            title = f"Background {recipe.background}, {recipe.loss}, {recipe.seed}"
            checks += [binned.measured(title, LAYER), *([study] if study else [])]
    return Outcome(
        {
            "family": _each_member(members),
            "family-range": paper_in_range(members),
            "family-check": side_by_side(checks, LAYER),
        }
    )


def _predicted(gradient: Finished, sizes: Sizes) -> Column | None:
    if not gradient.can_predict:
        return None
    return gradient.predicted("Predicted", BinnedStudy(sizes.satellite_binned), LAYER)


def _figure(study: Column, name: str) -> float:
    if name != "skewness":
        return typical(study.listings, name)
    assert study.skewness is not None
    return study.skewness


def _each_member(members: Sequence[Member]) -> str:
    rows = []
    for member in members:
        recipe, quality, study = member.recipe, member.quality, member.study
        scores = [f"{quality.detected:.1%}", f"{quality.false_alarms:.1%}"]
        figures = [
            written(_figure(study, name) if study else None, FIGURES[name][1])
            for name in _OF_EACH_MEMBER
        ]
        faults = [] if learned(quality) else ["did not learn"]
        faults += [] if member.passed_check else ["failed the self-check"]
        described = [recipe.background, recipe.loss, recipe.seed]
        amplitude = f"{quality.amplitude_rms:.3f}"
        rows.append([*described, *scores, amplitude, *figures, ", ".join(faults)])
    headings = ["Background", "Loss", "Seed", "Detected", "False alarms", "Amplitude error"]
    return table([*headings, *(FIGURES[name][0] for name in _OF_EACH_MEMBER), "Faults"], rows)


def paper_in_range(members: Sequence[Member]) -> str:
    """Each of the paper's figures against the range of the members that learned their task."""
    studies = [member.study for member in members if member.study and learned(member.quality)]
    if not studies:
        return "No member learned its task."
    rows = []
    for name, (heading, form) in FIGURES.items():
        papers = _figure(PAPER["satellite"], name)
        values = [_figure(study, name) for study in studies]
        if name == "leading_layer":
            inside = papers in values
            found = ", ".join(f"layer {k:.0f} in {values.count(k)}" for k in sorted(set(values)))
        else:
            inside = min(values) <= papers <= max(values)
            found = f"{written(min(values), form)} to {written(max(values), form)}"
        rows.append([heading, written(papers, form), found, "yes" if inside else "no"])
    return table(["", "Paper", f"The {len(studies)} that learned", "Inside"], rows)
