"""From the arguments of `plan`, `verify` and `evaluate` to what `programming` takes."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated

from pydantic import Field

from .._support._durations import Days
from .._support._settings import Section, Whole
from ..errors import InputError
from ..experiment.reader import Source, validate
from ..experiment.schema import Experiment, Listed, PlanSection, VerifySection
from ..results.records import plain
from .settings import as_typed

if TYPE_CHECKING:
    from ..programming.planning.design import Request

_USUAL_ROUNDS, _USUAL_PROBES = 3, 16
_USUAL_CHIPS = 10


class _Handling(Section):
    verify: VerifySection


class _Planning(Section):
    plan: PlanSection


class _Evaluating(Section):
    chips: Whole = Field(ge=1, le=10**6)
    ages: Annotated[list[Annotated[Days, Field(ge=0)]], Listed] = Field(max_length=50)


def under(section: str, keys: Mapping[str, object]) -> dict[str, object]:
    """Keyword arguments as overrides of one section's keys."""
    return {f"{section}.{key}": plain(value) for key, value in keys.items() if value is not None}


def chip_settings(usual: VerifySection, keys: Mapping[str, object], name: str) -> VerifySection:
    """`usual` with `keys` on top. Errors say that they were set for `name`."""
    overrides = under("verify", keys)
    for key, rival in (("factor", "tolerance"), ("read_cost", "read_time")):
        if {f"verify.{key}", f"verify.{rival}"} <= overrides.keys():
            raise InputError(f"Give --{key} or --{rival}, not both.".replace("_", "-"))
    settings = {"verify": usual.model_dump(exclude_none=True)}
    source = Source(name, {}, tuple(overrides))
    return validate(settings, overrides, source, None, _Handling, stored=True).verify


def chips_and_ages(
    usual: VerifySection, chips: object, ages: object, name: str
) -> tuple[int, list[float]]:
    """What `evaluate` measures. Unlike `verify`, it takes one chip, and ages in any order."""
    if isinstance(ages, str):
        ages = [] if ages.strip().lower() == "none" else ages.split(",")
    settings = {
        "chips": usual.samples if "samples" in usual.model_fields_set else _USUAL_CHIPS,
        "ages": usual.ages or [],
    }
    flags = {"chips": chips, "ages": ages}
    given = {key: as_typed(flag) for key, flag in flags.items() if flag is not None}
    checked = validate(settings, given, Source(name, {}, tuple(given)), None, _Evaluating)
    return checked.chips, checked.ages


def plan_section(experiment: Experiment, overrides: Mapping[str, object], name: str) -> PlanSection:
    """Return a stored experiment's `plan` keys, with `overrides` on top.

    This needs no network, so a bad key is refused before the network is loaded.
    """
    settings = {"plan": experiment.plan.model_dump(include={"rounds", "probes"}, exclude_none=True)}
    given = {key: overrides[key] for key in ("plan.rounds", "plan.probes") if key in overrides}
    return validate(settings, given, Source(name, {}, tuple(given)), None, _Planning).plan


def request_for(
    section: PlanSection, cells: int | None, target: str | float | None, by: str
) -> "Request":
    """Giving either `rounds` or `probes` asks for a plan of rounds."""
    from ..programming.planning.design import Request
    from ..programming.verify.search import Target

    goal = None if target is None else Target.parse(target)
    rounds = section.rounds or (_USUAL_ROUNDS if section.probes else None)
    return Request(cells, goal, by, rounds, section.probes or _USUAL_PROBES)
