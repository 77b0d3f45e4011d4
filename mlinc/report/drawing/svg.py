"""A laid-out figure as SVG, in which every label is text."""

import base64
import io
from html import escape

import numpy as np
from PIL.Image import fromarray

from mlinc.algebra.products import Array
from mlinc.report.drawing.figure import Sheet
from mlinc.report.drawing.shapes import MARKERS, Area, Dots, Image, Line, Shape, Text, runs

FONTS = "Arial, Helvetica, 'Liberation Sans', 'DejaVu Sans', sans-serif"
DECLARATION = '<?xml version="1.0" encoding="utf-8"?>\n'
NAMESPACES = 'xmlns="http://www.w3.org/2000/svg" xmlns:xlink="http://www.w3.org/1999/xlink"'
MOST_CORNERS = 4000  # of a run; a longer one keeps the extremes of each stretch, which is all that shows
MOST_DOTS = 4000  # of a shape; of more, one is kept per square point of the page
LAYERS = 6  # translucent dots of one path do not darken each other, so they are dealt among several


def svg_element(sheet: Sheet) -> str:
    width, height = f"{sheet.width:.0f}", f"{sheet.height:.0f}"
    start = (
        f'<svg {NAMESPACES} width="{width}pt" height="{height}pt" viewBox="0 0 {width} {height}" '
        f'font-family="{FONTS}" stroke-linejoin="round">'
    )
    return "\n".join([start, *map(_element, sheet.shapes), "</svg>"])


def _element(shape: Shape) -> str:
    match shape:
        case Line():
            dash = f' stroke-dasharray="{" ".join(map(str, shape.dash))}"' if shape.dash else ""
            pen = f'fill="none" stroke="{shape.colour}" stroke-width="{shape.width:.2g}"{dash}'
            return _path(_moves(shape.points), pen, shape.opacity)
        case Area():
            return _path(_moves(shape.points), f'fill="{shape.colour}"', shape.opacity)
        case Dots():
            return _dots(shape)
        case Text():
            return _text(shape)
        case Image():
            return _image(shape)


def _path(moves: str, pen: str, opacity: float) -> str:
    return f'<path d="{moves}" {pen} opacity="{opacity}"/>' if opacity < 1 else f'<path d="{moves}" {pen}/>'


def _numbers(points: Array) -> list[str]:
    """To a tenth of a point, which is finer than print."""
    return [f"{x:.1f} {y:.1f}" for x, y in points.tolist()]


def _moves(points: Array) -> str:
    return "".join("M" + " ".join(_numbers(_extremes(run))) for run in runs(points))


def _extremes(run: Array) -> Array:
    if len(run) <= MOST_CORNERS:
        return run
    length = 1 + 4 * len(run) // MOST_CORNERS
    starts = np.arange(0, len(run) - length + 1, length)
    stretches = run[: len(starts) * length].reshape(-1, length, 2)
    kept = starts[:, None] + np.hstack([stretches.argmin(axis=1), stretches.argmax(axis=1)])
    return np.asarray(run[np.unique([0, *kept.ravel(), *range(len(starts) * length - 1, len(run))])])


def _dots(dots: Dots) -> str:
    points = dots.points[np.isfinite(dots.points).all(axis=1)]
    if len(points) > MOST_DOTS:
        points = points[np.sort(np.unique(points.round() @ [1, 1j], return_index=True)[1])]
    if MARKERS[dots.marker]:
        corners = np.diff(np.array(MARKERS[dots.marker]) * dots.size / 2, axis=0, prepend=0)
        glyph, pen = f"m{' '.join(_numbers(corners))}z", f'fill="{dots.colour}"'
    else:  # a line of next to no length, with round ends
        glyph, pen = "h.01", f'stroke="{dots.colour}" stroke-width="{dots.size}" stroke-linecap="round"'
    moves, layers = [f"M{place}{glyph}" for place in _numbers(points)], LAYERS if dots.opacity < 1 else 1
    return "".join(_path("".join(moves[layer::layers]), pen, dots.opacity) for layer in range(layers))


def _text(text: Text) -> str:
    x, y = (f"{value:.1f}" for value in text.baseline)
    style = f'font-size="{text.size:.3g}" fill="{text.colour}" text-anchor="{text.anchor}"'
    if text.upright:
        style += f' transform="rotate(-90 {x} {y})"'
    if text.bold:
        style += ' font-weight="bold"'
    if text.halo:
        style += ' stroke="#fff" stroke-width="2" stroke-opacity="0.8" paint-order="stroke"'
    return f'<text x="{x}" y="{y}" {style}>{escape(text.text)}</text>'


def _image(image: Image) -> str:
    (left, top), (right, bottom), png = *image.points, io.BytesIO()
    fromarray(image.pixels).save(png, "png")
    return (
        f'<image x="{left:.1f}" y="{top:.1f}" width="{right - left:.1f}" height="{bottom - top:.1f}" '
        'preserveAspectRatio="none" style="image-rendering:pixelated" '
        f'xlink:href="data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"/>'
    )
