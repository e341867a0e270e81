"""Putting measured tables and figures into docs/."""

import platform
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from analog_gsa._support import _threads
from analog_gsa.report.style import png

DOCS = Path(__file__).parents[1] / "docs"


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def aligned(text: str) -> str:
    """A `table` with its columns lined up, for a terminal. Other text stays as it is."""
    if not text.startswith("|"):
        return text
    headings, _, *rows = (line[2:-2].split(" | ") for line in text.splitlines())
    widths = [max(map(len, column)) for column in zip(headings, *rows, strict=True)]
    lines = [headings, ["-" * width for width in widths], *rows]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def publish(page: str, name: str, text: str) -> None:
    """Print `text`, and write it into the page."""
    print(f"\n{text}\n", flush=True)
    write_block(page, name, text)


def write_block(page: str, name: str, text: str) -> None:
    """Put `text` between the page's `<!-- name -->` and `<!-- /name -->`."""
    path = DOCS / page
    block = re.compile(rf"(?<=<!-- {name} -->\n).*?(?=<!-- /{name} -->)", re.DOTALL)
    updated, found = block.subn(lambda _: f"{text}\n", path.read_text(encoding="utf-8"))
    if found != 1:
        raise SystemExit(f"{path} needs exactly one block called {name}.")
    path.write_text(updated, encoding="utf-8")


def save_figure(name: str, figure: Figure) -> None:
    (DOCS / "figures" / f"{name}.png").write_bytes(png(figure))


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    text = info.read_text() if info.exists() else ""
    model = re.search(r"model name\s*: (.*)", text)
    vectors = " (AVX-512)" if "avx512f" in text else " (AVX2)" if "avx2" in text else ""
    return f"{_threads.count()} cores of {model[1] if model else platform.machine()}{vectors}"
