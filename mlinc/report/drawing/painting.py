"""A laid-out figure as PNG or PDF, painted by matplotlib."""

import io
import logging
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from mlinc.report.drawing.figure import Sheet
from mlinc.report.drawing.fonts import fonts_for
from mlinc.report.drawing.shapes import MARKERS, Area, Dots, Image, Line, Shape, Text, runs

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DOTS_PER_INCH = 300  # what journals ask of a raster figure
MOST_VECTOR_DOTS = 1500  # of more, a PDF holds an image

_SETTINGS: Any = {"text.parse_math": False, "pdf.fonttype": 42}
_ALIGNMENTS = {"start": "left", "middle": "center", "end": "right"}


def painted(sheet: Sheet, kind: str) -> bytes:
    # Without a home folder matplotlib logs advice about its cache, which cron would send as mail.
    logging.getLogger("matplotlib").setLevel(logging.ERROR)
    logging.getLogger("fontTools").setLevel(logging.ERROR)
    import matplotlib as mpl
    from matplotlib.figure import Figure

    with mpl.rc_context(), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # such as for a glyph that the font lacks
        mpl.rcdefaults()  # whatever the user's matplotlibrc says
        mpl.rcParams.update(_SETTINGS | {"font.family": fonts_for(_text_of(sheet))[0]})
        figure, buffer = Figure(figsize=(sheet.width / 72, sheet.height / 72)), io.BytesIO()
        axes = figure.add_axes((0, 0, 1, 1))
        axes.set(xlim=(0, sheet.width), ylim=(sheet.height, 0))
        axes.set_axis_off()
        for order, shape in enumerate(sheet.shapes):
            _paint(axes, shape, order)
        metadata = {"CreationDate": None} if kind == "pdf" else {}
        figure.savefig(buffer, format=kind, dpi=DOTS_PER_INCH, metadata=metadata)
    return buffer.getvalue()


def unpainted(sheet: Sheet) -> set[str]:
    """The characters that come out as boxes."""
    return fonts_for(_text_of(sheet))[1]


def _text_of(sheet: Sheet) -> str:
    return "".join(shape.text for shape in sheet.shapes if isinstance(shape, Text))


def _paint(axes: "Axes", shape: Shape, order: int) -> None:
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path

    match shape:
        case Line():
            dash = (0, [length / shape.width for length in shape.dash]) if shape.dash else "-"
            pen: dict[str, Any] = {"linewidth": shape.width, "linestyle": dash, "solid_capstyle": "butt"}
            axes.plot(*shape.points.T, color=shape.colour, alpha=shape.opacity, zorder=order, **pen)
        case Area():
            path = Path.make_compound_path(*(Path([*ring, ring[0]], closed=True) for ring in runs(shape.points)))
            axes.add_artist(PathPatch(path, facecolor=shape.colour, alpha=shape.opacity, linewidth=0, zorder=order))
        case Dots():
            _dots(axes, shape, order)
        case Text():
            style: dict[str, Any] = {"size": shape.size, "color": shape.colour, "ha": _ALIGNMENTS[shape.anchor]}
            style["weight"] = "bold" if shape.bold else "normal"
            style |= {"rotation": 90, "rotation_mode": "anchor"} if shape.upright else {}
            style |= {"bbox": {"facecolor": "white", "linewidth": 0, "alpha": 0.65, "pad": 0.3}} if shape.halo else {}
            axes.text(*shape.baseline, shape.text, zorder=order, **style)
        case Image():
            (left, top), (right, bottom) = shape.points
            extent = left, right, bottom, top
            axes.imshow(shape.pixels, extent=extent, aspect="auto", interpolation="none", zorder=order)


def _dots(axes: "Axes", dots: Dots, order: int) -> None:
    corners = np.array([*MARKERS[dots.marker], *MARKERS[dots.marker][:1]])
    # matplotlib has y upward, and scales a marker to its furthest corner.
    marker, reach = (corners * [1, -1], np.abs(corners).max()) if len(corners) else ("o", 1)
    style: dict[str, Any] = {"marker": marker, "markersize": dots.size * reach, "markeredgewidth": 0, "linestyle": ""}
    rasterized = len(dots.points) > MOST_VECTOR_DOTS
    axes.plot(*dots.points.T, color=dots.colour, alpha=dots.opacity, rasterized=rasterized, zorder=order, **style)
