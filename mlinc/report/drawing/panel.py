"""One pair of axes with what is drawn in it, and its way onto the page."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from mlinc.algebra.products import Array
from mlinc.report.drawing.axis import Axis, Span
from mlinc.report.drawing.colours import FRAME, Shading
from mlinc.report.drawing.lettering import text_width
from mlinc.report.drawing.shapes import Dots, Image, Line, Shape, Text, at, pieces, rectangle, with_head
from mlinc.report.drawing.tags import Tag, placed

# In points.
TICK_SIZE, LABEL_SIZE, TITLE_SIZE = 9, 10, 11
TICK, GAP, LINE_HEIGHT, BAR_WIDTH = 3.5, 6, 16, 9


@dataclass(frozen=True)
class ColourBar:
    shading: Shading
    axis: Axis = field(default_factory=Axis)


@dataclass(eq=False)
class Panel:
    """With `equal`, both axes have one scale: their ranges widen to fill the frame, or it shrinks to their limits."""

    x: Axis
    y: Axis
    title: str = ""
    shapes: list[Shape] = field(default_factory=list)
    tags: list[Tag] = field(default_factory=list)
    equal: bool = False
    frame: Literal["open", "box", "none"] = "open"
    bar: ColourBar | None = None

    def add(self, *shapes: Shape) -> None:
        self.shapes += shapes

    def spans(self) -> tuple[Span, Span]:
        points = np.vstack([np.empty((0, 2)), *(shape.points for shape in self.shapes)])
        return self.x.span(points[:, 0]), self.y.span(points[:, 1])


def share_limits(panels: list[Panel], *, x: bool = True, y: bool = True) -> None:
    """Give the panels the ranges that hold them all, which run upward."""
    spans = np.array([panel.spans() for panel in panels])
    for panel in panels:
        if x:
            panel.x = replace(panel.x, limits=(spans[:, 0].min(), spans[:, 0].max()))
        if y:
            panel.y = replace(panel.y, limits=(spans[:, 1].min(), spans[:, 1].max()))


@dataclass(frozen=True, eq=False)
class Framed:
    """A panel in its `box` (left, top, right, bottom) on the page. `spans` is 2 × 2: from and to, for x and for y."""

    panel: Panel
    box: Array
    spans: Array

    @classmethod
    def of(cls, panel: Panel, box: Array) -> "Framed":
        spans, size = np.array(panel.spans()), box[2:] - box[:2]
        if panel.equal:
            ranges = spans[:, 1] - spans[:, 0]
            fitting = np.abs(ranges) * (size / np.abs(ranges)).min()
            if panel.frame == "open":
                spans = spans.mean(axis=1, keepdims=True) + np.outer(ranges * size / fitting, [-0.5, 0.5])
            else:
                box = box + np.concatenate([size - fitting, fitting - size]) / 2
        return cls(panel, box, spans)

    def on_page(self, points: Array) -> Array:
        shares = (points - self.spans[:, 0]) / (self.spans[:, 1] - self.spans[:, 0])
        shares = np.where(np.isinf(shares), shares > 0, shares)
        return np.asarray(self.box[[0, 3]] + shares * (self.box[[2, 1]] - self.box[[0, 3]]))

    @cached_property
    def x_ticks(self) -> Mapping[float, str]:
        """Fewer, if their texts would touch."""
        for share in 1, 0.6, 0.4:
            ticks = self.panel.x.ticks(tuple(self.spans[0]), share * (self.box[2] - self.box[0]))
            if not self._crowded(ticks):
                return ticks
        return ticks if self.panel.x.names is not None else dict(list(ticks.items())[::2])

    @cached_property
    def y_ticks(self) -> Mapping[float, str]:
        return self.panel.y.ticks(tuple(self.spans[1]), self.box[3] - self.box[1])

    @property
    def bar_ticks(self) -> Mapping[float, str]:
        bar = self.panel.bar
        return bar.axis.ticks((bar.shading.low, bar.shading.high), self.box[3] - self.box[1]) if bar else {}

    def _crowded(self, ticks: Mapping[float, str]) -> bool:
        spacing = min(np.diff(sorted(ticks)), default=np.inf) / np.ptp(self.spans[0]) * (self.box[2] - self.box[0])
        return bool(_widest(ticks) + 3 > spacing)

    def margins(self) -> Array:
        """The room that the texts need beyond the box: left, top, right, bottom."""
        panel, upright = self.panel, self._crowded(self.x_ticks)
        left = GAP + _widest(self.y_ticks) + (LINE_HEIGHT if panel.y.label else 0)
        bottom = GAP + (_widest(self.x_ticks) if upright else TICK_SIZE) + (LINE_HEIGHT if panel.x.label else 0)
        right = 0 if upright else _widest(self.x_ticks) / 3  # the last tick is seldom at the very end
        if panel.bar:
            right = 2 * GAP + BAR_WIDTH + _widest(self.bar_ticks) + (LINE_HEIGHT if panel.bar.axis.label else 0)
        return np.asarray(np.add([left, LINE_HEIGHT + 2 if panel.title else 2, right, bottom], GAP))

    def shapes(self) -> Iterator[Shape]:
        drawn = [replace(shape, points=self.on_page(shape.points)) for shape in self.panel.shapes]
        for shape in drawn:
            yield from with_head(shape) if isinstance(shape, Line) and shape.arrow else [shape]
        yield from self._frame()
        yield from self._texts()
        yield from self._bar()
        if self.panel.tags:
            tags = [replace(tag, point=self.on_page(tag.point)) for tag in self.panel.tags]
            yield from placed(tags, _obstacles(drawn), self.box)

    def _frame(self) -> Iterator[Shape]:
        (left, top, right, bottom), style = self.box, self.panel.frame
        if style == "none":
            return
        lines = [at((left, top), (left, bottom), (right, bottom))]
        if style == "box":
            lines = [rectangle(left, right, top, bottom)]
        lines += [at((x, bottom), (x, bottom + TICK)) for x in self._places(self.x_ticks, 0)]
        lines += [at((left, y), (left - TICK, y)) for y in self._places(self.y_ticks, 1)]
        yield Line(pieces(lines), FRAME, 0.8)

    def _places(self, ticks: Mapping[float, str], axis: int) -> Array:
        return self.on_page(np.outer(list(ticks), [1, 1]))[:, axis]

    def _texts(self) -> Iterator[Text]:
        (left, top, right, bottom), panel, margins = self.box, self.panel, self.margins() - GAP
        upright = self._crowded(self.x_ticks)
        for x, text in zip(self._places(self.x_ticks, 0), self.x_ticks.values()):
            if upright:
                yield Text(at((x, bottom + GAP)), text, TICK_SIZE, anchor="end", upright=True)
            else:
                yield Text(at((x, bottom + GAP + TICK_SIZE / 2)), text, TICK_SIZE)
        for y, text in zip(self._places(self.y_ticks, 1), self.y_ticks.values()):
            yield Text(at((left - GAP, y)), text, TICK_SIZE, anchor="end")
        centre, middle = (left + right) / 2, (top + bottom) / 2
        if panel.x.label:
            yield Text(at((centre, bottom + margins[3] - LABEL_SIZE / 2)), panel.x.label, LABEL_SIZE)
        if panel.y.label:
            yield Text(at((left - margins[0] + LABEL_SIZE / 2, middle)), panel.y.label, LABEL_SIZE, upright=True)
        if panel.title:
            size = min(TITLE_SIZE, (right - left + 4 * GAP) / text_width(panel.title, 1))
            yield Text(at((centre, top - TITLE_SIZE)), panel.title, size)

    def _bar(self) -> Iterator[Shape]:
        if (bar := self.panel.bar) is None:
            return
        (_, top, right, bottom), shading = self.box, bar.shading
        left, right = right + GAP, right + GAP + BAR_WIDTH
        shades = shading.pixels(np.linspace(shading.high, shading.low, 128)[:, None])
        yield Image(at((left, top), (right, bottom)), shades)
        heights = np.interp(list(self.bar_ticks), (shading.low, shading.high), (bottom, top))
        ticks = [at((right, y), (right + TICK, y)) for y in heights]
        yield Line(pieces([rectangle(left, right, top, bottom), *ticks]), FRAME, 0.6)
        for y, text in zip(heights, self.bar_ticks.values()):
            yield Text(at((right + GAP, y)), text, TICK_SIZE, anchor="start")
        if bar.axis.label:
            x = right + GAP + _widest(self.bar_ticks) + LINE_HEIGHT - LABEL_SIZE / 2
            yield Text(at((x, (top + bottom) / 2)), bar.axis.label, LABEL_SIZE, upright=True)


def _obstacles(shapes: list[Shape]) -> Array:
    """The points that no label may cover: dots, and the course of each arrow."""
    dots = [shape.points for shape in shapes if isinstance(shape, Dots)]
    arrows = [shape.points for shape in shapes if isinstance(shape, Line) and shape.arrow]
    return np.vstack([np.empty((0, 2)), *dots, *(np.linspace(arrow[0], arrow[-1], 30) for arrow in arrows)])


def _widest(ticks: Mapping[float, str]) -> float:
    return max((text_width(text, TICK_SIZE) for text in ticks.values()), default=0)
