"""The look of every figure."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

BLUE, ORANGE, GREEN, PURPLE, GREY = "#0072b2", "#d55e00", "#009e73", "#aa5aa0", "#80868e"

_STYLE: Any = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "axes.formatter.limits": (-3, 6),
    "axes.prop_cycle": cycler(color=[BLUE, ORANGE, GREEN, PURPLE, GREY]),
    "font.size": 9,
    "legend.frameon": False,
}


@contextmanager
def styled() -> Iterator[None]:
    """Figures are both made and saved within this."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the page's tables have the names
        yield


def new_figure(width: float = 5.0, height: float = 3.1) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.set_dpi(130)
    FigureCanvasAgg(figure).print_png(buffer, metadata={"Software": None})  # `savefig` draws twice
    return buffer.getvalue()


def literal(text: str, longest: int = 28) -> str:
    """A user's name for something, shortened, and safe from being typeset as mathematics."""
    short = text if len(text) <= longest else f"…{text[1 - longest :]}"
    return " ".join(short.split()).replace("$", r"\$")
