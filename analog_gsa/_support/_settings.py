"""The base of every section of an experiment file."""

from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, ValidationInfo


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


def _not_a_switch(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("expected a number, not true or false")
    return value


def _number_as_text(value: object) -> object:
    return str(value) if type(value) in (int, float) else value


def locate(value: str, info: ValidationInfo) -> str:
    """Make a path absolute, starting from the experiment file's folder in the context."""
    if not info.context:  # read back from a run folder, where it is absolute already
        return value
    folder = Path(info.context["folder"])
    path = folder / Path(value).expanduser()
    if not path.is_file():
        path = folder / value.replace("\\", "/")  # as typed on Windows
    if not path.is_file():
        raise ValueError(f"there is no file {path}. Paths are relative to the experiment file")
    return str(path.resolve())


Whole = Annotated[int, BeforeValidator(_not_a_switch)]
Number = Annotated[float, BeforeValidator(_not_a_switch)]
Text = Annotated[str, BeforeValidator(_number_as_text)]
File = Annotated[str, AfterValidator(locate)]
