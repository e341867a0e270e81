"""From the files given to `analyze` to sources that each hold inputs and outputs."""

from collections import Counter
from collections.abc import Callable
from pathlib import Path

from ..errors import InputError
from .formats import open_source, reading
from .joined import Joined
from .names import folded, matching
from .source import Block, Options, TableSource


def first_block(source: TableSource) -> Block:
    with reading(source.path):
        block = next(source.blocks(), None)
    if block is None:
        raise InputError(f"{source.path} has no rows of data.")
    if twice := [name for name, n in Counter(source.names).items() if n > 1]:
        raise InputError(
            f"{source.path} has two columns called '{twice[0]}'. Rename one. If the header has "
            "several rows, join them into one."
        )
    return block


def _name_after_file(source: TableSource) -> None:
    """Let `--output y` mean all of y.npy, or of a y.csv that has no header."""
    stem, width = source.path.name.partition(".")[0], len(source.names)
    unnamed = source.names == [str(k) for k in range(width)]
    if unnamed and folded(stem) in map(folded, source.options.outputs):
        source.names = [stem] if width == 1 else [f"{stem}[{k}]" for k in range(width)]


def open_all(
    paths: list[Path], options: Options, admit: Callable[[int], None]
) -> list[TableSource]:
    """A source per file, or one for two files of which only one has the outputs."""
    if twice := [p for p, n in Counter(map(Path.resolve, paths)).items() if n > 1]:
        raise InputError(f"{twice[0]} is given twice, which would count its rows twice.")
    sources = [open_source(path, options, admit) for path in paths]
    if len(sources) != 2:
        return sources

    def outputs_in(source: TableSource) -> int:
        return sum(bool(matching(name, source.names)) for name in options.outputs)

    for source in sources:
        _name_after_file(source)
    inputs, outputs = sorted(sources, key=outputs_in)
    if outputs_in(inputs) or outputs_in(outputs) < len(options.outputs):
        return sources
    unshared = set(map(folded, inputs.names)) - set(map(folded, outputs.names))
    misnamed_output = len(unshared) <= len(options.outputs) < len(inputs.names) - len(unshared) - 1
    if not unshared or misnamed_output:  # more rows of the same table, which lack the outputs
        return sources
    for source in sources:
        first_block(source)
    return [Joined(inputs, outputs)]
