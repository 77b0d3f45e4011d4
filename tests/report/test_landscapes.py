"""The figures of fluorescence work, on simulated spectra."""

import numpy as np
import pytest

from mlinc.report.drawing.shapes import Area, Dots, Image, Line, runs
from tests.report.drawn import draw, shapes
from tests.support import Workspace, noisy, outer

EMISSION, EXCITATION = np.arange(300, 501, 10), np.arange(250, 351, 10)
PEAKS = [(270, 350), (320, 440)]
AMOUNTS = np.array([[9, 1], [8, 5], [2, 3], [7, 0.5], [5, 2], [10, 4], [3, 1], [6, 3]])


def bells(positions, centres):
    return np.exp(-(((positions[:, None] - np.array(centres)) / 25) ** 2))


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    here = Workspace(tmp_path_factory.mktemp("spectra"))
    cells = noisy(outer(AMOUNTS, bells(EMISSION, [350, 440]), bells(EXCITATION, [270, 320])), 0.005)
    cells[4, -1, 0] += 0.5
    labels = [[f"s{n}" for n in range(8)], EMISSION[::-1].tolist(), EXCITATION.tolist()]
    here.wide("eem.csv", cells[:, ::-1], ["sample", "em", "ex"], labels)
    known = here.write("known.csv", "sample,dye\n" + "".join(f"s{n},{3 * a}\n" for n, a in enumerate(AMOUNTS[:7, 0])))
    return draw(
        model="cp",
        data={"path": str(here.path / "eem.csv"), "modes": ["sample", "em", "ex"]},
        preprocess=[{"mask": "em < ex + 5"}],
        rank=2,
        nonnegative=True,
        analysis={"split_half": {"mode": "sample", "splits": 2}, "calibrate": {"mode": "sample", "known": str(known)}},
    )


def test_each_contour_map_peaks_where_its_substance_does(study):
    panels = study[1]["contours"].figure.panels
    assert [(panel.x.label, panel.y.label) for panel in panels] == [("ex", "em")] * 2
    summits = [np.nanmean(shapes(panel, Area)[-1].points, axis=0) for panel in panels]
    assert np.array(summits) == pytest.approx(np.array(PEAKS), abs=2)
    curves = [shapes(panel, Line) for panel in study[1]["spectra"].figure.panels]
    assert [tuple(line.points[line.points[:, 1].argmax(), 0] for line in lines) for lines in curves] == PEAKS


def test_the_worst_sample_comes_first_with_its_masked_cells_blank(study):
    panels = study[1]["worst_slices"].figure.panels
    assert [panel.title for panel in panels[:3]] == ["s4: data", "s4: fit", "s4: residual"]
    for panel in panels:
        (image,) = shapes(panel, Image)
        assert (image.pixels[-1, -1, 3], image.pixels[-1, 0, 3], image.pixels[0, -1, 3]) == (0, 255, 255)
    assert shapes(panels[2], Image)[0].pixels[0, 0, :3].tobytes().hex() == "67001f"  # the spike, at the top left


def test_every_half_is_drawn_along_the_true_spectrum(study):
    lines = shapes(study[1]["split_half_em"].figure.panels[0], Line)
    curves, truth = [run for line in lines for run in runs(line.points)], bells(EMISSION, [350])[:, 0]
    assert len({curve.tobytes() for curve in curves}) == 4
    for curve in curves:
        assert curve == pytest.approx(np.column_stack([EMISSION, truth / np.linalg.norm(truth)]), abs=0.02)


def test_calibration_has_the_standards_the_line_and_the_unknown(study):
    (panel,) = study[1]["calibration"].figure.panels
    standards, unknown = shapes(panel, Dots)
    assert standards.points == pytest.approx(AMOUNTS[:7, :1] * [3, 1], rel=0.02)
    assert unknown.points[0] == pytest.approx([18, 6], rel=0.02)
    line, interval = shapes(panel, Line)
    assert line.points == pytest.approx(np.array([[6, 2], [30, 10]]), rel=0.02)
    assert interval.points[0, 0] < unknown.points[0, 0] < interval.points[1, 0]


def test_amounts_are_bars(study):
    bars = shapes(study[1]["amounts_sample"].figure.panels[1], Area)
    assert [bar.points[:, 0].max() for bar in bars] == pytest.approx(AMOUNTS[:, 1], rel=0.03)
