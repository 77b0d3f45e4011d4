"""Ticks, layout and labels, and that an SVG and a PNG show the same."""

import io
from itertools import combinations
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image as Pillow

from mlinc.report.drawing.axis import Axis, date_ticks
from mlinc.report.drawing.colours import RED, Shading
from mlinc.report.drawing.figure import Figure
from mlinc.report.drawing.lettering import short, text_width
from mlinc.report.drawing.painting import painted
from mlinc.report.drawing.panel import Panel
from mlinc.report.drawing.shapes import Dots, Image, Line, Text, at, pairs
from mlinc.report.drawing.svg import svg_element
from mlinc.report.drawing.tags import tags_for


def laid_out(*panels):
    return Figure(panels).laid_out()


def box(text):
    (x, y), width = text.points[0], text_width(text.text, text.size)
    start = {"start": 0, "middle": width / 2, "end": width}[text.anchor]
    if text.upright:
        return np.array([x - text.size / 2, y + start - width, x + text.size / 2, y + start])
    return np.array([x - start, y - text.size / 2, x - start + width, y + text.size / 2])


@given(st.floats(-1e3, 1e3), st.sampled_from([0, 1e-12, 1e-4, 0.37, 1, 2345]), st.integers(-100, 100))
def test_ticks_say_where_they_are(low, length, power):
    span = Axis().span(np.array([round(low, 6), round(low, 6) + length]) * 10.0**power)
    ticks = Axis().ticks(span, 200)
    assert 2 <= len(set(ticks.values())) == len(ticks) <= 9
    for place, text in ticks.items():
        assert float(text.replace("−", "-")) == pytest.approx(place, abs=1e-3 * np.ptp(span), rel=0)


def test_dates_fall_on_the_calendar():
    assert date_ticks(-10, 800, 4) == {0: "1970", 365: "1971", 730: "1972"}
    assert date_ticks(19720, 19790, 4) == {19723: "2024-01", 19754: "2024-02", 19783: "2024-03"}
    assert list(date_ticks(0.9, 1.6, 3).values()) == ["1970-01-02", "06:00", "12:00"]


def test_a_point_lies_level_with_its_ticks_and_equal_axes_have_one_scale():
    sheet = laid_out(Panel(Axis(), Axis(), shapes=[Dots(at((0, 100), (20, 100), (0, 120)), RED)], equal=True))
    (origin, right, up), places = sheet.shapes[0].points, {s.text: s.points[0] for s in sheet.shapes[2:]}
    assert right[0] - origin[0] == pytest.approx(origin[1] - up[1])
    assert (places["20"][0], places["120"][1]) == pytest.approx((right[0], up[1]))


@given(st.integers(0, 100), st.integers(2, 80), st.integers(1, 30))
def test_texts_stay_on_the_sheet_and_off_each_other(seed, count, letters):
    points = np.random.default_rng(seed).standard_normal((count, 2)) * 10.0 ** (seed % 9 - 4)
    panel = Panel(Axis("across"), Axis("up"), "title", [Dots(points, RED)], tags_for(points, ["W" * letters] * count))
    sheet = laid_out(panel, Panel(Axis(names=dict.fromkeys(range(9), "w" * letters), limits=(-1, 9)), Axis()))
    boxes = [box(shape) for shape in sheet.shapes if isinstance(shape, Text)]
    assert np.min(boxes) >= 0
    assert (np.max(boxes, axis=0)[2:] <= [sheet.width, sheet.height]).all()
    for one, other in combinations(boxes, 2):
        assert (np.minimum(one[2:], other[2:]) - np.maximum(one[:2], other[:2])).min() <= 0


@given(st.text(max_size=40))
def test_any_label_stays_text(label):
    svg = ElementTree.fromstring(svg_element(laid_out(Panel(Axis(names={0.5: short(label)}), Axis(names={})))))
    assert [text.text or "" for text in svg.findall("{*}text")] == [short(label)]


def test_a_long_curve_keeps_its_spike():
    heights = np.where(np.arange(100_000) == 54_321, 1.0, 0)
    sheet = laid_out(Panel(Axis(), Axis(), shapes=[Line(pairs(np.arange(100_000), heights))]))
    x, y = sheet.shapes[0].points[54_321]
    assert f"{x:.1f} {y:.1f}" in svg_element(sheet)
    assert len(svg_element(sheet)) < 60_000


def test_a_png_has_each_shape_where_the_layout_put_it():
    image = Image(at((2, 4), (4, 2)), Shading(0, 1).pixels(np.array([[1.0], [0.0]])))
    sheet = laid_out(Panel(Axis(), Axis(), shapes=[Dots(at((1, 1)), RED, "triangle"), image]))
    png = Pillow.open(io.BytesIO(painted(sheet, "png")))
    places = [sheet.shapes[0].points[0], *(sheet.shapes[1].points + np.array([[3, 3], [-3, -3]]))]
    colours = [bytes(png.getpixel(tuple(place * png.width / sheet.width))[:3]).hex() for place in places]
    assert colours == ["d55e00", "fde725", "440154"]
