"""What all figures share: colours, sizes, and the way they are saved."""

import io
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from math import ceil
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from mlinc.algebra.products import Array

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999"]
MARKERS = "os^DvPX*"
DASHES = ["-", "--", ":", "-."]
INK, FAINT = "#222222", "#bbbbbb"
WIDTH = 9.0  # inches
MOST_VECTOR_POINTS = 1500  # above this, points are drawn as an image

_SETTINGS: Any = {
    "font.size": 10,
    "font.family": "sans-serif",
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
    "text.parse_math": False,
    "svg.fonttype": "none",
    "pdf.fonttype": 42,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#666666",
    "axes.titlesize": 11,
    "axes.formatter.useoffset": False,
    "xtick.labelsize": 9,
    "ytick.labelsize": 9,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "savefig.dpi": 150,
}
_METADATA: dict[str, dict[str, Any]] = {
    "svg": dict.fromkeys(["Date", "Creator", "Format", "Type"]),
    "pdf": {"CreationDate": None},
    "png": {},
}


@dataclass(frozen=True)
class Picture:
    name: str
    title: str
    caption: str
    figure: Figure

    def saved(self, kind: str) -> bytes:
        buffer = io.BytesIO()
        with mpl.rc_context({"svg.hashsalt": self.name}):
            self.figure.savefig(buffer, format=kind, metadata=_METADATA[kind])
        return buffer.getvalue()

    def inline(self) -> str:
        """As an SVG element, without the ids that would repeat from figure to figure."""
        svg = self.saved("svg").decode()
        return re.sub(r'<g id="[^"]*"', "<g", svg[svg.index("<svg") :])


@contextmanager
def house_style() -> Iterator[None]:
    """Our settings, whatever the user's matplotlibrc says."""
    with mpl.rc_context():
        mpl.rcdefaults()
        mpl.rcParams.update(_SETTINGS)
        yield


def panels(count: int, columns: int, height: float, width: float = WIDTH) -> tuple[Figure, list[Axes]]:
    """A figure with `count` panels, each `height` inches high."""
    columns = min(count, columns)
    rows = ceil(count / columns)
    figure = Figure(figsize=(width, rows * height), layout="constrained")
    FigureCanvasAgg(figure)
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def short(label: object, most: int = 28) -> str:
    text = "".join(char if char.isprintable() else " " for char in str(label))
    return text if len(text) <= most else f"{text[: most - 1]}…"


def zero_lines(axes: Axes, *, vertical: bool = True) -> None:
    axes.axhline(0, color="#dddddd", linewidth=0.8, zorder=0)
    if vertical:
        axes.axvline(0, color="#dddddd", linewidth=0.8, zorder=0)


def legend(figure: Figure, handles: Sequence[Any], labels: Sequence[str]) -> None:
    columns = max(1, min(len(labels), int(figure.get_figwidth() * 11 / (max(map(len, labels)) + 7))))
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, columnspacing=1.2, handletextpad=0.4)


def heat_map(axes: Axes, matrix: Array, rows: Sequence[str], columns: Sequence[str], limit: float) -> None:
    """Blue for negative and red for positive, with the numbers written in if there is room."""
    axes.pcolormesh(matrix, cmap="RdBu_r", vmin=-limit, vmax=limit, edgecolors="white", rasterized=matrix.size > 400)
    axes.set(aspect="equal", ylim=(len(rows), 0))
    step = ceil(max(matrix.shape) / 12)
    axes.set_xticks(
        np.arange(len(columns))[::step] + 0.5, map(short, columns[::step]), rotation=90 * (len(columns) > 4)
    )
    axes.set_yticks(np.arange(len(rows))[::step] + 0.5, map(short, rows[::step]))
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    digits = max(0, 2 - int(np.floor(np.log10(limit))))
    for (row, column), value in np.ndenumerate(matrix) if max(matrix.shape) <= 6 else ():
        text = f"{round(value, digits) + 0.0:.{digits}f}" if 1e-2 <= limit < 1e5 else f"{value:.1e}"
        colour = "white" if abs(value) > 0.6 * limit else INK
        axes.text(
            column + 0.5,
            row + 0.5,
            text.replace("-", "−"),
            ha="center",
            va="center",
            color=colour,
            size=9 if len(columns) < 5 else 7,
        )
