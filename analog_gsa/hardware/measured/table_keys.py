"""The keys under `device.table`, which say how to read a laboratory's own file."""

from typing import Annotated, Self

from pydantic import Field, StrictInt, StrictStr, field_validator, model_validator

from ..._support._durations import SECONDS_IN
from ..._support._settings import Number, Section

SIEMENS_IN = {"S": 1.0, "siemens": 1.0, "mS": 1e-3, "uS": 1e-6, "nS": 1e-9}
OHMS_IN = {"ohm": 1.0, "kohm": 1e3, "Mohm": 1e6}

Title = Annotated[StrictInt, Field(ge=1)] | StrictStr
"""A column's name, or its position from 1."""


def plain_unit(unit: str) -> str:
    """A unit of conductance or resistance as it is spelled here, such as "uS" for "[µS]"."""
    unit = unit.strip("[]() ")
    for typed, ours in (("µ", "u"), ("μ", "u"), ("Ω", "ohm"), ("\u2126", "ohm"), ("Ohm", "ohm")):
        unit = unit.replace(typed, ours)
    unit = unit.replace("ohms", "ohm")
    return "S" if unit.lower() in ("s", "siemens") else unit


class TableColumns(Section):
    target: Title = "target"
    programmed: Title = "programmed"
    cell: Title | None = None
    time: Title | None = None

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        titles = list(self.model_dump(exclude_none=True).values())
        if twice := [title for title in titles if titles.count(title) > 1]:
            raise ValueError(f"column {twice[0]!r} is named twice. Give each its own")
        return self


class TableUnits(Section):
    target: str | None = None
    programmed: str | None = None
    time: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _one_for_both(cls, given: object) -> object:
        return {"target": given, "programmed": given} if isinstance(given, str) else given

    @field_validator("target", "programmed")
    @classmethod
    def _of_conductance(cls, unit: str | None) -> str | None:
        if unit is not None and plain_unit(unit) not in SIEMENS_IN | OHMS_IN:
            raise ValueError(f"'{unit}' is unknown. Use S, mS, uS, nS, ohm, kohm or Mohm")
        return unit and plain_unit(unit)

    @field_validator("time")
    @classmethod
    def _of_time(cls, unit: str | None) -> str | None:
        if unit is not None and unit not in SECONDS_IN:
            raise ValueError(f"'{unit}' is unknown. Use us, ms, s, min, h or d")
        return unit


class TargetLevels(Section):
    """For a target column that numbers levels: level n is `first + n * step`, in its unit."""

    first: Number = Field(ge=0)
    step: Number


class TableKeys(Section):
    columns: TableColumns = Field(default_factory=lambda: TableColumns.model_validate({}))
    header: bool | None = None
    units: TableUnits = Field(default_factory=lambda: TableUnits.model_validate({}))
    levels: TargetLevels | None = None
    highest_target: Number | None = Field(None, gt=0, le=0.05)
    """Siemens. Rows with a higher target are left out."""

    @model_validator(mode="after")
    def _numbered_without_header(self) -> Self:
        titles = self.columns.model_dump(exclude_none=True).values()
        if self.header is False and any(isinstance(title, str) for title in titles):
            raise ValueError(
                "without a header, give the columns by position from 1, as in "
                "'columns: {target: 1, programmed: 2}'"
            )
        return self
