"""Finding and reading a laboratory's answers to one step."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...results.chip_record import Answers
from ...tables.columns import Columns, read_columns
from .sheets import TICKET, Question

_KEPT_DIGITS = 1e-5
"""Answers that agree to this share of the largest are the same, saved with fewer digits."""


@dataclass(frozen=True)
class AnswerReader:
    folder: Path
    tickets: Mapping[int, str]
    """The name of each of this chip's steps."""
    encoding: str | None = None
    decimal: str | None = None

    def latest(self, question: Question, accepted: Answers | None) -> Answers | None:
        """Return any new answers in the folder, or else those that were `accepted` before."""
        files = {path: _sha256(path) for path in self._filled_in(question)}
        if accepted:
            files = {path: sha256 for path, sha256 in files.items() if sha256 != accepted.sha256}
        if len(files) > 1:
            raise InputError(
                f"{self.folder} has several answers to one step: "
                f"{', '.join(path.name for path in files)}. Keep one, and move the others away."
            )
        for path, sha256 in files.items():
            return Answers(self.read(path, question), path.name, sha256)
        return accepted

    def require_unchanged(self, question: Question, accepted: Answers) -> None:
        """Refuse an edit to answers from which later targets have been worked out."""
        found = self.latest(question, accepted)
        assert found is not None
        tolerance = _KEPT_DIGITS * (np.abs(accepted.siemens) + np.median(np.abs(accepted.siemens)))
        changed = (np.abs(found.siemens - accepted.siemens) > tolerance).any(axis=0)
        for line in np.flatnonzero(changed)[:1]:
            raise InputError(
                f"{self.folder / found.file} has changed since later targets were worked out from "
                f"it, first at {question.place(line)}. Those may be on the chip already. Put the "
                "earlier file back, or move this one away: the earlier answers are stored."
            )

    def _filled_in(self, question: Question) -> list[Path]:
        paths = sorted(self.folder.glob(f"{question.stem}.*"))
        return [path for path in paths if path.is_file() and not _is_blank(path, question)]

    def read(self, path: Path, question: Question) -> np.ndarray:
        """As `Answers.siemens`. The lines may be in any order."""
        names = (TICKET, *question.places, *question.values)
        table = read_columns(path, names, encoding=self.encoding, decimal=self.decimal)
        numbers = {name: _numbers(table, name) for name in names}
        for row in np.flatnonzero(numbers[TICKET] != question.ticket)[:1]:
            owner = self.tickets.get(numbers[TICKET][row], "another plan or another chip")
            raise InputError(
                f"{table.place(row)}: ticket {numbers[TICKET][row]:g} is that of {owner}. Give the "
                f"answers to {self.tickets[question.ticket]}, whose ticket is {question.ticket}."
            )
        for name in question.values:
            if table.units.get(name, "S").strip("[]() ").lower() not in ("s", "siemens", ""):
                raise InputError(f"{path}: '{name}' is in {table.units[name]}. Give it in siemens.")
        rows = _rows_for(question, np.array([numbers[name] for name in question.places]), table)
        for line in np.flatnonzero(rows < 0)[:1]:
            raise InputError(
                f"{path} lacks {np.count_nonzero(rows < 0):,} of the {len(question):,} answers; "
                f"the first is for {question.place(line)}. Add them."
            )
        return np.array([numbers[name][rows] for name in question.values])


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _is_blank(path: Path, question: Question) -> bool:
    """Whether it is the template, with nothing filled in."""
    if path.suffix != ".csv":
        return False
    start, ending = f"{question.ticket},".encode(), b"," * len(question.values)
    lines = path.read_bytes().splitlines()[1:]
    return bool(lines) and all(line.startswith(start) and line.endswith(ending) for line in lines)


def _numbers(table: Columns, name: str) -> np.ndarray:
    column = table[name]
    if isinstance(column, list):
        numbers = np.empty(len(column))
        for row, text in enumerate(column):
            try:
                numbers[row] = float(text or "nan")
            except ValueError:
                raise InputError(
                    f"{table.place(row)}: '{name}' is '{text}'. Give a plain number, with "
                    "products and conductances in siemens."
                ) from None
        column = numbers
    for row in np.flatnonzero(~np.isfinite(column))[:1]:
        raise InputError(f"{table.place(row)}: '{name}' is missing or infinite. Fill it in.")
    return column


def _rows_for(question: Question, places: np.ndarray, table: Columns) -> np.ndarray:
    """For each line of the question, the table's row, or -1. `places` is (3, rows)."""
    asked = np.array(list(question.places.values()))
    sizes = asked.max(axis=1) + 1
    is_possible = ((places == np.floor(places)) & (places >= 0) & (places < sizes[:, None])).all(0)
    keys = np.ravel_multi_index(tuple(np.where(is_possible, places, 0).astype(int)), sizes)
    asked_keys = np.ravel_multi_index(tuple(asked), sizes)
    by_key = np.argsort(asked_keys)
    lines = by_key[np.searchsorted(asked_keys, keys, sorter=by_key).clip(max=len(question) - 1)]
    for row in np.flatnonzero(~is_possible | (asked_keys[lines] != keys))[:1]:
        pairs = zip(question.places, places[:, row], strict=True)
        place = ", ".join(f"{name} {number:g}" for name, number in pairs)
        raise InputError(
            f"{table.place(row)}: nothing was asked for {place}. Keep the template's numbers, "
            "which count from 0."
        )
    rows = np.full(len(question), -1)
    answered, first_rows = np.unique(lines, return_index=True)
    rows[answered] = first_rows
    for row in np.flatnonzero(rows[lines] != np.arange(len(lines)))[:1]:
        raise InputError(
            f"{table.place(row)}: {question.place(lines[row])} is repeated, after "
            f"{table.place(rows[lines[row]])}. Keep one answer, or their mean."
        )
    return rows
