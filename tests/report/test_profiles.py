"""The profiles of a mode that shifts."""

import numpy as np

from mlinc.report.drawing.shapes import Line
from tests.models.test_parafac2 import MODES, planted
from tests.report.drawn import draw, shapes


def test_each_slice_has_its_own_curve_over_its_own_rows(here):
    array, c, b, a = planted(5, rank=1)
    array[0, -3:] = np.nan
    data = here.wide("data.csv", array, MODES, ["vwxyz", range(0, 140, 10), "abcdef"])
    _, pictures = draw(model="parafac2", data=data, rank=1)
    figure = pictures["profiles_time"].figure
    assert "loadings_time" not in pictures
    assert list(figure.legend) == list("vwxyz")
    for line, rows, expected in zip(shapes(figure.panels[0], Line), [11, 14, 14, 14, 14], b[..., 0] * c, strict=True):
        x, y = line.points[np.isfinite(line.points[:, 0])].T
        np.testing.assert_array_equal(x, 10 * np.arange(rows))
        np.testing.assert_allclose(y, expected[:rows] * np.linalg.norm(a), atol=1e-8)
