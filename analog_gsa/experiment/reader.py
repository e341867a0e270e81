"""Finding, reading and checking experiment files."""

import os
import re
import typing
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from .._support._bundled_files import bundled
from .._support._settings import Section
from .._support._text import read_text
from ..errors import InputError, suggest
from .limits import absurd_values
from .schema import Experiment, Settings
from .yaml_file import Lines, parse

S = typing.TypeVar("S", bound=Section)

_RIVALS = {
    "screen.fdr": ("sigmas",),
    "screen.sigmas": ("fdr",),
    "verify.factor": ("tolerance", "tries"),
    "verify.tolerance": ("factor",),
    "verify.read_time": ("read_cost",),
    "verify.read_cost": ("read_time",),
}
"""Setting one of these keys afterwards takes back what the file says of its rivals."""


@dataclass(frozen=True)
class Source:
    """Where an experiment's keys were typed."""

    name: str
    lines: Lines
    overridden: tuple[str, ...] = ()
    """The keys that were set afterwards, by `--set` or `overrides`."""

    def place(self, key: str) -> str:
        if any(f"{key}.".startswith(f"{other}.") for other in self.overridden):
            return f"{self.name}, as set on the command line"
        while key and key not in self.lines:
            key = key.rpartition(".")[0]
        return f"{self.name}, line {self.lines[key]}" if key else self.name

    @contextmanager
    def locating(self) -> Iterator[None]:
        """Put the file, and the line of the key that it names first, before an `InputError`."""
        try:
            yield
        except InputError as error:
            sections = "|".join(Experiment.model_fields)
            key = re.search(rf"(?<![\w/.-])({sections})((\.\w+)+|(?=:))", str(error))
            place = self.place(key[0]) if key else self.name
            raise InputError(f"{place}: {error}") from error.__cause__


def bundled_studies() -> dict[str, Path]:
    return dict(sorted((path.stem, path) for path in bundled("experiments").glob("*.yaml")))


def find(name: str | os.PathLike) -> Path:
    """The file that a path, or a bundled study's name, stands for."""
    path, studies = Path(name).expanduser(), bundled_studies()
    if path.is_file():
        return path
    if str(name) in studies:
        return studies[str(name)]
    raise InputError(f"'{name}' is neither a file nor a bundled study. {suggest(name, studies)}")


def parse_overrides(pairs: Iterable[str]) -> Settings:
    """Values by dotted key, from KEY=VALUE texts."""
    overrides = {}
    for pair in pairs:
        key, equals, text = pair.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set {pair}: write KEY=VALUE, as in --set estimator.bins=100.")
        overrides[key.strip()] = parse(text, f"--set {key}")[0]
    return overrides


def override(settings: Settings, key: str, value: object) -> None:
    """Set a dotted key, in place."""
    *path, last = key.split(".")
    if path[:1] == ["layers"] and len(path) > 2:  # a layer's name may hold dots
        split = len(path) - (path[-1] in ("read_noise", "parasitics"))
        path = ["layers", ".".join(path[1:split]), *path[split:]]
    holder: Any = settings  # a dict or a list, if the key is right; else an error follows
    try:
        for part in path:
            if isinstance(holder, dict) and holder.get(part) is None:
                holder[part] = {}
            holder = holder[int(part) if isinstance(holder, list) else part]
        holder[int(last) if isinstance(holder, list) else last] = value
    except (TypeError, ValueError, IndexError):
        raise InputError(f"--set {key}: '{'.'.join(path)}' has no part '{last}'.") from None
    for rival in _RIVALS.get(key, ()) if value is not None else ():
        holder.pop(rival, None)


def _without_blanks(value: object) -> object:
    """A key with nothing after it counts as unsaid."""
    if isinstance(value, dict):
        return {k: _without_blanks(v) for k, v in value.items() if v is not None}
    return [_without_blanks(item) for item in value] if isinstance(value, list) else value


def _section_in(annotation: object) -> type[Section] | None:
    if isinstance(annotation, type) and issubclass(annotation, Section):
        return annotation
    return next(filter(None, map(_section_in, typing.get_args(annotation))), None)


def _unknown_key(location: tuple[int | str, ...], root: type[Section]) -> str:
    section, key = root, location[-1]
    for part in location[:-1]:
        if isinstance(part, str) and part in section.model_fields:
            section = _section_in(section.model_fields[part].annotation) or section
    if section is not root and key in root.model_fields:
        return "unknown key here. It belongs at the top level, without indentation."
    for name, field in root.model_fields.items() if section is root else ():
        if (inner := _section_in(field.annotation)) and key in inner.model_fields:
            return f"unknown key here. Did you mean to put it under '{name}'?"
    return f"unknown key. {suggest(key, section.model_fields)}"


def _explain(problem: ErrorDetails, root: type[Section]) -> str:
    kind, given = problem["type"], problem["input"]
    if kind == "extra_forbidden":
        return _unknown_key(problem["loc"], root)
    if kind == "missing":
        return "this key is required. Add it; `analog-gsa init` writes an example."
    if kind == "literal_error":
        choices = re.findall(r"'([^']*)'", problem["ctx"]["expected"])
        return f"{given!r} is not a choice. {suggest(given, choices)}"
    if kind == "value_error":
        return problem["msg"].removeprefix("Value error, ").rstrip(".") + "."
    if kind in ("model_type", "dict_type"):
        return f"got {given!r}, where 'key: value' lines belong, indented below it."
    wanted = problem["msg"].removeprefix("Input ").split(",")[0].replace("a valid", "a")
    wanted = wanted.replace("a integer", "a whole number").replace("a boolean", "true or false")
    plain = " Write digits alone, as in 50000, 5e4 or 0.025." if kind.endswith("_parsing") else ""
    return f"got {given!r}, but it {wanted}.{'' if kind == 'bool_parsing' else plain}"


def validate(
    settings: Settings,
    overrides: Mapping[str, object],
    source: Source,
    folder: Path | None,
    kind: type[S],
    stored: bool = False,
) -> S:
    """Check `settings` with `overrides` on top. With a `folder`, paths are found from there.

    Settings that were `stored` have been used before, so only `overrides` are held to the limits.
    """
    for key, value in overrides.items():
        override(settings, key, value)
    try:
        context = {"folder": folder} if folder else None
        checked = kind.model_validate(_without_blanks(settings), context=context)
    except ValidationError as error:
        faults = [(".".join(map(str, p["loc"])), _explain(p, kind)) for p in error.errors()]
    else:
        faults = [fault for fault in absurd_values(checked) if not stored or fault[0] in overrides]
    if faults:
        messages = [f"{source.place(key)}: {key}: {reason}" for key, reason in faults]
        raise InputError("\n".join(messages).replace("?.", "?"))
    return checked


def read_settings(name: str | os.PathLike) -> tuple[Settings, Lines, Path]:
    """A file's or a bundled study's keys, unchecked; their lines; and the file."""
    path = find(name)
    settings, lines = parse(read_text(path), str(path))
    if not isinstance(settings, dict):
        raise InputError(
            f"{path} holds no 'key: value' lines. `analog-gsa init` writes an example."
        )
    settings.setdefault("name", path.stem)
    return settings, lines, path


def load_experiment(
    name: str | os.PathLike, overrides: Mapping[str, object] | None = None
) -> tuple[Experiment, Source]:
    settings, lines, path = read_settings(name)
    source = Source(str(path), lines, tuple(overrides or ()))
    return validate(settings, overrides or {}, source, path.parent, Experiment), source


def write_example(path: Path, template: str | None) -> None:
    """Copy a bundled study, or the example for a network of one's own, to a new file."""
    example = find(template) if template else bundled("experiments") / "templates/own-network.yaml"
    text = re.sub(r"(?m)^name: .*\n", "", read_text(example))  # the file's name serves instead
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(f"{path} exists already. Give another name.") from None
