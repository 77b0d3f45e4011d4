"""Curves, maps and their uncertainty; and that any job can be drawn."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from mlinc.report.drawing.shapes import Area, Dots, Line
from mlinc.report.ordering import ordering_of
from tests.report.drawn import draw, shapes, tagged
from tests.support import frame, noisy, outer

DATES = [f"2024-{month:02}-15" for month in (3, 1, 2, 7, 11, 5)]


def planted(*sizes, rank=2, noise=0.1):
    generator = np.random.default_rng(0)
    return noisy(outer(*(generator.standard_normal((size, rank)) for size in sizes)), noise)


@pytest.mark.parametrize(
    ("mode", "labels", "ordered"),
    [
        ("row", DATES, True),
        ("row", [0, 0.1, 0.9, 6], True),
        ("row", [4, 7, 21, 60], True),
        ("row", range(1950, 2020), True),
        ("day", range(1, 9), True),
        ("day", [4, 7, 21, "Infancy"], True),
        ("row", range(1, 21), False),
        ("sample", [4, 7, 21, 60], False),
        ("row", [512120, 513122, 514123, 515126], False),
        ("row", "abcd", False),
    ],
)
def test_measures_are_told_from_identifiers(mode, labels, ordered):
    loadings = np.random.default_rng(0).standard_normal((len(labels), 3))
    assert (ordering_of(mode, list(map(str, labels)), loadings, in_formula=False) is not None) == ordered


def test_numbered_levels_with_smooth_loadings_are_a_curve():
    assert ordering_of("row", list(map(str, range(60))), np.sin(np.arange(60)[:, None] / 9), in_formula=False)


def test_curves_run_over_dates_with_the_bands_of_the_bootstraps_table(here):
    data = here.wide("data.csv", planted(7, 5, 6), ["a", "b", "when"], [list("pqrstuv"), list("abcde"), DATES])
    result, pictures = draw(model="cp", data=data, rank=2, analysis={"bootstrap": {"mode": "a", "samples": 8}})
    (panel,) = pictures["loadings_when"].figure.panels
    table = frame(result, "bootstrap_when").query("component == 'dim1'").sort_values("when")
    days = np.array(sorted(DATES), dtype="datetime64[D]").astype(float)
    assert shapes(panel, Line)[0].points == pytest.approx(np.column_stack([days, table.estimate]))
    assert shapes(panel, Area)[0].points[:, 1] == pytest.approx([*table.lower, *table.upper[::-1]])
    assert ">2024-05<" in pictures["loadings_when"].svg
    outline = shapes(pictures["loadings_b"].figure.panels[0], Area)[0].points - result.loadings["b"][0]
    bootstrap = result._findings.bootstrap
    lengths = np.vecdot(outline, outline @ np.linalg.inv(bootstrap.covariances[1][0])) ** 0.5
    assert lengths == pytest.approx(bootstrap.radii(1)[0])


def test_of_hundreds_of_levels_the_few_that_matter_are_named(here):
    generator = np.random.default_rng(0)
    taxa = generator.standard_normal((300, 2))
    taxa[[16, 249]] = [12, 0], [0, -12]
    cells = noisy(outer(generator.standard_normal((5, 2)), generator.standard_normal((4, 2)), taxa), 0.01)
    _, pictures = draw(model="cp", data=here.wide("data.csv", cells, ["a", "b", "taxon"]), rank=2)
    (panel,) = pictures["loadings_taxon"].figure.panels
    assert len(shapes(panel, Dots)[0].points) == 300
    assert len(tagged(panel)) < 25
    for name in "loadings_taxon", "leading_taxon", "components":
        assert ">taxon17<" in pictures[name].svg
        assert ">taxon250<" in pictures[name].svg


def test_a_sweep_shows_each_gain_beside_that_of_noise(here):
    result, pictures = draw(model="cp", data=here.wide("data.csv", planted(9, 8, 7), "abc"), rank="1..3")
    table, (fits, gains) = frame(result, "selection"), pictures["selection"].figure.panels
    assert shapes(fits, Dots, size=13)[0].points[0] == pytest.approx([44, result.fit_percent])
    noise, own = (10 ** line.points[:, 1] for line in shapes(gains, Line))
    assert own == pytest.approx(table.gain_percent)
    assert list(own > noise) == [True, True, False]


def test_a_spike_is_named_among_the_cells_that_were_down_weighted(here):
    cells = planted(8, 7, 6, noise=0.02)
    cells[2, 3, 4] = 9
    _, pictures = draw(model="cp", data=here.wide("data.csv", cells, "abc"), rank=2, loss="huber")
    cloud, bars = pictures["outliers"].figure.panels
    assert bars.y.names[0] == "a3, b4, c5"
    truth = planted(8, 7, 6, noise=0)[2, 3, 4]
    assert shapes(cloud, Dots)[0].points[0] == pytest.approx([truth, 9 - truth], abs=0.1)


@settings(max_examples=25, suppress_health_check=list(HealthCheck))
@given(
    st.sampled_from(["cp", "tucker", "dedicom"]),
    st.integers(1, 3),
    st.sampled_from([0, 0.3]),
    st.sampled_from([1e-60, 1, 1e60]),
    st.sampled_from([("250", "255.5", "260", "300"), ("a", "b", "c", "d")]),
)
def test_any_job_can_be_drawn(here, model, rank, noise, unit, labels):
    """Without noise, components beyond the first are 0 throughout."""
    data = here.wide("data.csv", unit * planted(3, 4, 4, rank=1, noise=noise), "abc", ["xyz", labels, labels])
    rank, solver = [rank] * 3 if model == "tucker" else rank, {"starts": 2, "max_iterations": 30}
    _, pictures = draw(model=model, data=data, rank=rank, solver=solver)
    assert {"loadings_b", "fit_per_level", "residuals"} <= set(pictures)


def test_a_close_fit_is_drawn_as_what_each_level_has_left(here):
    data = here.wide("data.csv", planted(6, 5, 4, noise=0.02), "abc")
    result, pictures = draw(model="cp", data=data, rank=2)
    panel, left = pictures["fit_per_level"].figure.panels[0], 100 - frame(result, "fit_a")["fit_percent"]
    assert [bar.points[:, 0].max() for bar in shapes(panel, Area)] == pytest.approx(list(left))
    assert panel.x.limits[1] < 2 * left.max()


def test_a_degenerate_unconstrained_solution_is_not_drawn(here):
    array = np.zeros((2, 2, 2))
    array[0, 0, 1] = array[0, 1, 0] = array[1, 0, 0] = 1  # of rank 3, and a limit of arrays of rank 2
    result, pictures = draw(model="cp", data=here.wide("data.csv", array, "abc"), rank=2, nonnegative=True)
    assert frame(result, "comparison")["degenerate"].tolist() == [False, True]
    assert len(pictures["loadings_a"].figure.panels) == 1
    assert "degenerate" in pictures["loadings_a"].caption
