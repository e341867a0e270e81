"""Inputs in one file and outputs in another, as one source."""

from collections.abc import Callable, Iterator

import numpy as np

from .._support import _memory
from ..errors import InputError
from .formats import reading
from .names import CHIP_LABEL, ROW_LABEL, UNNAMED, folded, listed, matching
from .numbers import to_number
from .source import Block, TableSource

Key = tuple[float | str, ...]


def _blocks(source: TableSource) -> Iterator[Block]:
    with reading(source.path):
        yield from source.blocks()


def _plain(value: float | str) -> float | str:
    """Normalize an id, so that 7, "7" and "007" are equal. A missing id becomes ""."""
    if isinstance(value, str):
        number = to_number(value, ".") if value.strip().isdigit() and len(value) < 16 else None
        return folded(value) if number is None else number
    return float(value) if value == value else ""


def _keys(block: Block, columns: list[int]) -> list[Key]:
    return list(zip(*(map(_plain, block.column(k)) for k in columns), strict=True))


def _take(block: Block, rows: np.ndarray) -> Block:
    words = {k: [column[row] for row in rows] for k, column in block.words.items()}
    return Block(block.numbers[rows], block.places[rows], words)


def _whole(source: TableSource, columns: list[int]) -> Block:
    """All rows of some columns."""
    numbers, places, size = [], [], 0
    words: dict[int, list[str]] = {}
    for block in _blocks(source):
        numbers.append(block.numbers[:, columns])
        places.append(block.places)
        for j, k in enumerate(columns):
            if k in block.words:
                words.setdefault(j, []).extend(block.words[k])
        size += 2 * numbers[-1].nbytes
        _memory.require(size, f"Holding {source.path}", "Put inputs and outputs in one file")
    return Block(np.concatenate(numbers), np.concatenate(places), words)


class Joined(TableSource):
    """Two files whose rows are matched by the columns that both have, or else by their order.

    One file is streamed, and the other's columns are held: the outputs, unless their ids repeat.
    """

    def __init__(self, inputs: TableSource, outputs: TableSource) -> None:
        self._inputs, self._outputs = inputs, outputs
        super().__init__(inputs.path, inputs.options, lambda columns: None)

    def _open(self, admit: Callable[[int], None]) -> None:
        inputs, outputs = self._inputs, self._outputs
        wanted = [n for name in self.options.outputs for n in matching(name, outputs.names)]
        wanted = list(dict.fromkeys(wanted))
        input_ids, output_ids = self._shared_columns()
        self.names, self.index = inputs.names + wanted, inputs.index
        used = {*wanted, *(outputs.names[k] for k in output_ids)}
        self.unused = [name for name in outputs.names if name not in used]
        """The other columns of the file of outputs."""
        self.notes += inputs.notes + outputs.notes
        self.unmatched, self.first_unmatched = 0, ""
        self._output_columns = [outputs.names.index(name) for name in wanted]
        self._streamed = inputs
        if input_ids:
            how = self._match_by_id(input_ids, output_ids)
        else:
            how = self._match_by_order(sum(len(block.places) for block in _blocks(inputs)))
        self.notes.append(
            f"The inputs in {inputs.path.name} and the outputs in {outputs.path.name} were "
            f"matched by {how}."
        )
        if told := [n for n in self.unused if not (self.ignores(n) or UNNAMED.fullmatch(n))]:
            self.notes.append(f"Not used from {outputs.path.name}: {listed(told)}.")

    def _shared_columns(self) -> tuple[list[int], list[int]]:
        """Where each file has the columns to match by. Labels go before other shared columns."""
        mine, theirs = (self._filled_columns(source) for source in (self._inputs, self._outputs))
        shared = [name for name in mine if name in theirs and not name.isdigit()]
        names = {name: self._inputs.names[mine[name]] for name in shared}
        named = [name for name in shared if not UNNAMED.fullmatch(names[name])]
        labels = [n for n in named if any(p.fullmatch(names[n]) for p in (ROW_LABEL, CHIP_LABEL))]
        labels += [n for n in named if names[n] in self._inputs.index and n not in labels]
        self._shared = [mine[n] for n in named or shared], [theirs[n] for n in named or shared]
        chosen = labels or named or shared
        return [mine[name] for name in chosen], [theirs[name] for name in chosen]

    @staticmethod
    def _filled_columns(source: TableSource) -> dict[str, int]:
        empty = next(_blocks(source)).empty_columns()
        return {folded(name): k for k, name in enumerate(source.names) if k not in empty}

    def _match_by_order(self, rows: int) -> str:
        self._held = _whole(self._outputs, self._output_columns)
        if rows != len(self._held.places):
            raise InputError(
                f"{self._inputs.path} has {rows:,} rows of inputs, and {self._outputs.path} has "
                f"{len(self._held.places):,} of outputs. Give them the same rows in the same "
                "order, or an id column of the same name in both."
            )
        self._partners = np.arange(rows)
        return "the order of their rows"

    def _match_by_id(self, input_ids: list[int], output_ids: list[int]) -> str:
        mine = [key for block in _blocks(self._inputs) for key in _keys(block, input_ids)]
        theirs = [key for block in _blocks(self._outputs) for key in _keys(block, output_ids)]
        by = listed([f"'{self._inputs.names[k]}'" for k in input_ids])
        if len(set(theirs)) == len(theirs):
            streamed, held = mine, theirs
            self._held = _whole(self._outputs, self._output_columns)
        elif len(set(mine)) == len(mine):
            streamed, held, self._streamed = theirs, mine, self._outputs
            self._held = _whole(self._inputs, list(range(len(self._inputs.names))))
        elif input_ids != self._shared[0]:
            return self._match_by_id(*self._shared)
        elif mine == theirs:
            return f"{self._match_by_order(len(mine))}, which agree in {by}"
        else:
            raise InputError(
                f"{self._inputs.path} and {self._outputs.path} cannot be matched by {by}: values "
                "repeat in both, and in another order. Give both a column with an id for each row."
            )
        row_of = {key: row for row, key in enumerate(held) if "" not in key}
        self._partners = np.array([row_of.get(key, -1) for key in streamed])
        self._check_partners(by)
        return by

    def _check_partners(self, by: str) -> None:
        alone = np.flatnonzero(self._partners < 0)
        spare = np.setdiff1d(np.arange(len(self._held.places)), self._partners)
        self.unmatched = len(alone) + len(spare)
        if len(alone):
            self.first_unmatched = self.place(_whole(self._streamed, []).places[alone[0]])
        elif len(spare):
            held = self._outputs if self._streamed is self._inputs else self._inputs
            self.first_unmatched = held.place(self._held.places[spare[0]])
        if self.unmatched and (not self.options.drop_missing or len(alone) == len(self._partners)):
            raise InputError(
                f"{self.unmatched:,} row(s) have no partner with the same {by} in the other file; "
                f"the first is {self.first_unmatched}. Mend the ids, or pass --drop-missing."
            )

    def blocks(self) -> Iterator[Block]:
        start = 0
        for block in _blocks(self._streamed):
            partners = self._partners[start : start + len(block.places)]
            start += len(partners)
            matched = np.flatnonzero(partners >= 0)
            if not len(matched):
                continue
            streamed, other = _take(block, matched), _take(self._held, partners[matched])
            if self._streamed is self._inputs:
                x, y, columns = streamed, other, list(range(len(self._output_columns)))
            else:
                x, y, columns = other, streamed, self._output_columns
            width = x.numbers.shape[1]
            words = {width + j: y.words[k] for j, k in enumerate(columns) if k in y.words}
            yield Block(
                np.hstack([x.numbers, y.numbers[:, columns]]), streamed.places, x.words | words
            )

    def place(self, number: int) -> str:
        other = self._outputs if self._streamed is self._inputs else self._inputs
        return f"{self._streamed.place(number)} (with its partner in {other.path.name})"
