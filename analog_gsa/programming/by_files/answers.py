"""Finding and reading a laboratory's answers to one step."""

import hashlib
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...results.chip_record import Answers, ChipStep
from ...tables.columns import Columns, read_columns
from .sheets import TICKET, Question

_KEPT_DIGITS = 1e-5
"""Answers that agree to this share of the largest are the same, saved with fewer digits."""
_BLANK_LINE = re.compile(rb'(?:"?\d+"?(?:[,;\t] *"?\d+"?){3})?[,;"\s]*')
"""A ticket and a place, with no value after them."""


@dataclass(frozen=True)
class AnswerReader:
    folder: Path
    tickets: Mapping[int, str]
    """The name of each of this chip's steps."""
    encoding: str | None = None
    decimal: str | None = None

    def files_for(self, step: ChipStep) -> list[Path]:
        """The files that are named after a step's template, and have anything filled in."""
        named = [path for path in sorted(self.folder.iterdir()) if is_named_for(path, step)]
        return [path for path in named if path.is_file() and not _is_blank(path)]

    def latest(self, step: ChipStep, question: Question) -> Answers | None:
        """Return any new answers in the folder, or else those that were accepted before."""
        files = {_sha256(path): path for path in self.files_for(step)}
        accepted, names = step.answers, ", ".join(path.name for path in files.values())
        still_there = accepted is not None and files.pop(accepted.sha256, None) is not None
        several = InputError(
            f"{self.folder} has several answers to one step: {names}. Keep one, and move the "
            "others away."
        )
        if len(files) > 1:
            raise several
        for sha256, path in files.items():
            found = Answers(self.read(path, question), path.name, sha256)
            if not (accepted and still_there):
                return found
            if first_change(accepted, found) is not None:
                raise several
        return accepted

    def require_unchanged(self, step: ChipStep, question: Question) -> None:
        """Refuse an edit to answers from which later targets have been worked out."""
        assert step.answers
        for path in self.files_for(step):
            if (sha256 := _sha256(path)) == step.answers.sha256:
                continue
            line = first_change(step.answers, Answers(self.read(path, question), path.name, sha256))
            if line is not None:
                raise InputError(
                    f"{path} has changed since later targets were worked out from it, first at "
                    f"{question.place(line)}. Those may be on the chip already. Put the earlier "
                    "file back, or move this one away: the earlier answers are stored."
                )

    def read(self, path: Path, question: Question) -> np.ndarray:
        """Read a file of answers, as `Answers.siemens`. Its lines may be in any order."""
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


def is_named_for(path: Path, step: ChipStep) -> bool:
    """Case, punctuation and additions such as " (1)" are ignored, and so are editors' locks."""
    name, stem = (re.sub(r"[\W_]", "", text.lower()) for text in (path.name, step.answers_stem))
    return stem in name and not path.name.startswith((".", "~"))


def first_change(before: Answers, now: Answers) -> int | None:
    """The first line of the template whose answer differs by more than its last digits."""
    sizes = np.abs(before.siemens)
    changed = np.abs(now.siemens - before.siemens) > _KEPT_DIGITS * (sizes + np.median(sizes))
    return int(changed.any(axis=0).argmax()) if changed.any() else None


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _is_blank(path: Path) -> bool:
    """Whether it is a template with nothing filled in, even if it has been saved again."""
    header, *lines = path.read_bytes().splitlines() or [b""]
    return TICKET.encode() in header and bool(lines) and all(map(_BLANK_LINE.fullmatch, lines))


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
