"""Parquet and Feather files, and folders of Parquet files, as pandas and PyArrow write them."""

import json
import math
from abc import abstractmethod
from collections.abc import Callable, Iterator

import numpy as np
import pyarrow as pa
from pyarrow import compute, parquet, types

from ..errors import InputError
from .source import Block, TableSource

_BATCH_ROWS, _MOST_BYTES = 2**10, 2**24
_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
_LISTS = (pa.ListType, pa.LargeListType, pa.FixedSizeListType, pa.ListViewType)
_NUMERIC = (types.is_integer, types.is_floating, types.is_boolean, types.is_decimal, types.is_null)

Leaf = tuple[str, np.ndarray | list[str]]
"""A name, and text or numbers with a row per sample. Lists give the numbers further axes."""


class ArrowSource(TableSource):
    """A list or a struct gives a column for each of its elements, and a duration gives seconds."""

    @abstractmethod
    def _schema(self) -> pa.Schema: ...

    @abstractmethod
    def _batches(self) -> Iterator[pa.RecordBatch]: ...

    def _open(self, admit: Callable[[int], None]) -> None:
        schema = self._schema()
        self.names = schema.names  # until lists are spread out, for `block_rows`
        self._lengths: dict[tuple[str, int], int] = {}
        """The length of each column's lists, by the column's name and their depth."""
        self._range: range | None = None
        leaves = self._leaves(next(self._tables(), schema.empty_table()), 0)
        admit(sum(math.prod(_shape_of_row(values)) for _, values in leaves))
        self.names = [
            f"{name}[{','.join(map(str, place))}]" if place else name
            for name, values in leaves
            for place in np.ndindex(_shape_of_row(values))
        ]
        self._find_index(json.loads((schema.metadata or {}).get(b"pandas", "{}")))
        if timed := sorted(self.units):
            self.notes.append(f"Read as seconds: {', '.join(timed)}.")

    def _find_index(self, pandas: dict) -> None:
        """Find pandas' index. A named range, stored only by its ends, becomes a column."""
        for level in pandas.get("index_columns", ()):
            if isinstance(level, str):
                self.index |= {level}
            elif level["name"] is not None and str(level["name"]) not in self.names:
                steps = range(level["start"], level["stop"], level["step"])
                if len(steps) == self._rows():  # PyArrow keeps the ends when it filters rows
                    self._range = steps
                    self.names.append(str(level["name"]))
                    self.index |= {self.names[-1]}

    def _rows(self) -> int:
        return sum(map(len, self._batches()))

    def _tables(self) -> Iterator[pa.Table]:
        """Yield tables. Small batches are joined, since a file is judged by its first block."""
        waiting, rows, size = [], 0, 0
        for batch in self._batches():
            for start in range(0, len(batch), self.block_rows):
                waiting.append(batch.slice(start, self.block_rows))
                rows, size = rows + len(waiting[-1]), size + waiting[-1].nbytes
                if rows >= self.block_rows or size >= _MOST_BYTES:
                    yield pa.Table.from_batches(waiting)
                    waiting, rows, size = [], 0, 0
        if waiting:
            yield pa.Table.from_batches(waiting)

    def blocks(self) -> Iterator[Block]:
        start = 0
        for table in self._tables():
            rows, k = start + np.arange(len(table)), 0
            block = Block(np.zeros((len(rows), len(self.names))), rows)
            for _, values in self._leaves(table, start):
                width = math.prod(_shape_of_row(values))
                if isinstance(values, list):
                    block.words[k] = values
                else:
                    block.numbers[:, k : k + width] = values.reshape(len(rows), width)
                k += width
            if self._range:
                block.numbers[:, -1] = self._range.start + self._range.step * rows
            start += len(rows)
            yield block

    def _leaves(self, table: pa.Table, start: int) -> list[Leaf]:
        leaves: list[Leaf] = []
        for field, column in zip(table.schema, table.columns, strict=True):
            kind = (field.metadata or {}).get(b"ARROW:extension:name", b"").decode()
            array = pa.concat_arrays([_decoded(part) for part in column.chunks] or [pa.nulls(0)])
            if getattr(field.type, "extension_name", kind).startswith("pandas."):
                leaves.append((field.name, _words(array)))  # an interval or a period is a category
            elif types.is_nested(array.type) and self.ignores(field.name):
                leaves.append((field.name, [""] * len(array)))
            else:
                leaves += self._flattened(field.name, array, start)
        return leaves

    def _flattened(self, name: str, array: pa.Array, start: int) -> list[Leaf]:
        if types.is_struct(array.type):
            fields = zip(array.type, array.flatten(), strict=True)
            return [
                leaf
                for field, values in fields
                for leaf in self._flattened(f"{name}[{field.name}]", _decoded(values), start)
            ]
        if types.is_nested(array.type) or _is_numeric(array.type):
            return [(name, self._numbers(name, array, start + np.arange(len(array))))]
        return [(name, _words(array))]

    def _numbers(self, name: str, array: pa.Array, rows: np.ndarray, depth: int = 0) -> np.ndarray:
        """Convert `array` to numbers. `rows` has the file's row for each of its entries."""
        if types.is_duration(array.type):
            self.units[name] = "s"
            return self._numbers(name, array.cast(pa.int64()), rows) / _PER_SECOND[array.type.unit]
        if _is_numeric(array.type):
            return array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        advice = f"or leave it out with --ignore {name.partition('[')[0]}"
        if not isinstance(array.type, _LISTS) or types.is_map(array.type):
            raise InputError(
                f"{self.path}: column '{name}' holds {'lists of ' * depth}{array.type} values. "
                f"Give each value a column of its own, {advice}."
            )
        present = array.is_valid().to_numpy(zero_copy_only=False)
        array, rows = array.drop_null(), rows[present]
        lengths = compute.list_value_length(array).to_numpy(zero_copy_only=False)
        length = self._lengths.setdefault((name, depth), int(lengths[0]) if len(lengths) else 0)
        for k in np.flatnonzero(lengths != length)[:1]:
            raise InputError(
                f"{self.place(rows[k])}: column '{name}' holds a list of {lengths[k]} values, "
                f"after lists of {length}. Give them all one length, {advice}."
            )
        inner = self._numbers(name, _decoded(array.flatten()), rows.repeat(length), depth + 1)
        numbers = np.full((len(present), length, *inner.shape[1:]), np.nan)
        numbers[present] = inner.reshape(len(array), *numbers.shape[1:])
        return numbers


def _shape_of_row(values: np.ndarray | list[str]) -> tuple[int, ...]:
    return () if isinstance(values, list) else values.shape[1:]


def _is_numeric(kind: pa.DataType) -> bool:
    return types.is_duration(kind) or any(test(kind) for test in _NUMERIC)


def _decoded(array: pa.Array) -> pa.Array:
    if isinstance(array, pa.ExtensionArray):
        return array.storage
    return array.dictionary_decode() if isinstance(array, pa.DictionaryArray) else array


def _words(array: pa.Array) -> list[str]:
    values = (array.cast(pa.string()) if types.is_temporal(array.type) else array).to_pylist()
    texts = (v.decode(errors="backslashreplace") if isinstance(v, bytes) else v for v in values)
    return ["" if text is None else str(text) for text in texts]


class Parquet(ArrowSource):
    def _schema(self) -> pa.Schema:
        return parquet.read_schema(self.path)

    def _rows(self) -> int:
        return parquet.read_metadata(self.path).num_rows

    def _batches(self) -> Iterator[pa.RecordBatch]:
        with parquet.ParquetFile(self.path, buffer_size=2**14, pre_buffer=False) as file:
            yield from file.iter_batches(min(self.block_rows, _BATCH_ROWS))


class Feather(ArrowSource):
    def _schema(self) -> pa.Schema:
        with pa.OSFile(str(self.path)) as file:
            return pa.ipc.open_file(file).schema

    def _batches(self) -> Iterator[pa.RecordBatch]:
        with pa.OSFile(str(self.path)) as file:
            reader = pa.ipc.open_file(file)
            yield from map(reader.get_batch, range(reader.num_record_batches))


class ParquetFolder(ArrowSource):
    """A subfolder such as `wafer=3` gives its files' rows a column `wafer`."""

    def _schema(self) -> pa.Schema:
        from pyarrow import dataset  # it loads pandas

        if not any(self.path.rglob("*.parq*")) and not any(self.path.rglob("*.pq")):
            raise InputError(f"{self.path} is a folder with no Parquet file. Name its files.")
        self._dataset = dataset.dataset(self.path, format="parquet", partitioning="hive")
        parts = list(self._dataset.get_fragments())
        for part in parts:
            if {*part.physical_schema.names} != {*parts[0].physical_schema.names}:
                raise InputError(
                    f"{part.path} has other columns than {parts[0].path}. Keep only the parts of "
                    "one table in the folder."
                )
        return self._dataset.schema

    def _batches(self) -> Iterator[pa.RecordBatch]:
        return self._dataset.to_batches(
            batch_size=_BATCH_ROWS, use_threads=False, batch_readahead=0
        )
