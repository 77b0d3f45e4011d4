"""The figures that a model asks for."""

import numpy as np
import pytest

from mlinc.report.drawing.shapes import Area, Dots, Line, Text
from tests.report.drawn import draw, shapes, tagged
from tests.support import SAMPLES, distances, figure, frame

MOBILITY = {"path": str(SAMPLES / "mobility.csv"), "modes": ["country", "origin", "destination"], "value": "count"}
TYPES = np.kron(np.eye(2), np.full((3, 1), 3**-0.5))


def written(panel):
    return [float(text.text.replace("−", "-")) for text in shapes(panel, Text)]


def test_planted_types_flows_and_slices(here):
    relations = np.array([[[9, 5], [1, 4]], [[9, 7], [1, 2]]])
    data = here.wide("data.csv", TYPES @ relations @ TYPES.T, ["year", "from", "to"], ["yz", "abcdef", "abcdef"])
    _, pictures = draw(model="dedicom", data=data, rank=2, rotate="varimax")
    leading = [set(list(panel.y.names.values())[:3]) for panel in pictures["leading_from"].figure.panels]
    assert leading == [set("abc"), set("def")]
    assert written(pictures["relations"].figure.panels[0]) == [9, 6, 1, 3]
    table, flows = pictures["net_flows"].figure.panels
    assert written(table) == [0, 5, -5, 0]
    (arrow,), places = shapes(flows, Line, arrow=True), {text.text: text.points for text in shapes(flows, Text)}
    assert np.linalg.norm(arrow.points[-1] - places["dim2"]) < np.linalg.norm(arrow.points[0] - places["dim2"])
    assert list(map(written, pictures["slice_differences"].figure.panels)) == [[0, -1, 0, 1], [0, 1, 0, -1]]


def test_parts_and_biases_are_those_of_the_tables():
    result, pictures = draw(model="dedicom", data=MOBILITY, rank=2, options={"bias": "row"})
    bars = shapes(pictures["parts"].figure.panels[0], Area)[1::2]
    fits = [figure(result, f"fit_percent_{part}") for part in ("symmetric", "skew")]
    assert [bar.points[:, 0].max() for bar in bars] == pytest.approx(fits)
    (panel,) = pictures["bias"].figure.panels
    drawn = dict(zip(panel.y.names.values(), 10 ** shapes(panel, Dots)[0].points[:, 0]))
    assert drawn == pytest.approx(frame(result, "bias").set_index("origin").row_bias.to_dict())


def test_a_symmetric_table_has_no_net_flows(here):
    data = here.wide("data.csv", TYPES @ [[9, 2], [2, 4]] @ TYPES.T, ["from", "to"], ["abcdef"] * 2)
    assert "net_flows" not in draw(model="dedicom", data=data, rank=2)[1]


def test_a_stack_of_square_tables_shows_its_pair():
    result, pictures = draw(model="tuckals3", data=MOBILITY, rank=[2, 2, 2])
    assert pictures["joint_plot_pair"].title == "Joint plots of origin and destination"
    assert pictures["joint_plot"].title == "Joint plots of country and origin"
    rows, columns = (dots.points for dots in shapes(pictures["joint_plot_pair"].figure.panels[0], Dots))
    assert rows @ columns.T == pytest.approx(np.tensordot(result.loadings["country"][:, 0], result.fitted(), 1))
    _, pictures = draw(model="tuckals3", data=MOBILITY, rank=[2, 2, 2], options={"planes": ["origin", "destination"]})
    assert [name for name in pictures if "joint" in name] == ["joint_plot"]


def test_each_subject_is_drawn_along_the_axis_that_it_stresses(here):
    around = np.linspace(0, 2 * np.pi, 8, endpoint=False)
    ring, turns = np.column_stack([np.cos(around), np.sin(around)]), np.radians([0, 60, 120])
    spaces = [ring @ [[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]] * [2, 1] for turn in turns]
    data = here.wide("data.csv", distances(np.array(spaces)), ["judge", "a", "b"], ["xyz", "abcdefgh", "abcdefgh"])
    _, pictures = draw(model="idioscal", data=data, rank=2)
    angles, flattening = np.array(list(tagged(pictures["directions"].figure.panels[0]).values())).T
    assert np.diff(np.sort(angles)) == pytest.approx([60, 60])
    assert flattening == pytest.approx(0.5)
    for panel in pictures["orientations"].figure.panels:
        radii = np.linalg.norm(shapes(panel, Area)[0].points, axis=1)
        assert radii.max() / radii.min() == pytest.approx(2)
