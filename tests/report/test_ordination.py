"""Biplots, attribute arrows and colours."""

import numpy as np
import pandas as pd
import pytest

from mlinc.report.drawing.colours import FAINT
from mlinc.report.drawing.shapes import Dots, Line
from tests.report.drawn import DUNE, SITES, VEGAN, draw, shapes, signs_toward, tagged
from tests.support import SAMPLES

PCA = {"model": "cp", "preprocess": [{"center": "site"}], "attributes": {"site": SITES}, **DUNE}


def assert_proportional(own, vegan, signs):
    own, vegan = np.array(own) * signs, np.array(vegan)
    assert own / np.linalg.norm(own) == pytest.approx(vegan / np.linalg.norm(vegan), abs=1e-7)


def test_biplot_is_that_of_vegans_rda():
    _, pictures = draw(**PCA, constraints={"site": {"formula": "management + soil_depth + moisture"}})
    (panel,) = pictures["biplot"].figure.panels
    species, sites = (dots.points for dots in shapes(panel, Dots)[:2])
    rows, tags = list(VEGAN["rda_constraints"].values()), tagged(panel)
    signs = signs_toward(sites, rows)
    centroids = [tags[name.replace("management", "management ")] for name in VEGAN["rda_centroids"]]
    assert_proportional([*sites, *centroids], [*rows, *VEGAN["rda_centroids"].values()], signs)
    assert_proportional(species, list(VEGAN["rda_species"].values()), signs)
    numeric = ["soil_depth", "moisture"]
    assert_proportional([tags[name] for name in numeric], [VEGAN["rda_biplot"][name] for name in numeric], signs)
    assert len(shapes(panel, Line, arrow=True)) == 2


def test_biplot_of_distances_gives_shares_of_inertia_and_places_the_species():
    steps = [{"profile_distances": {"between": "site", "over": "species", "metric": "bray_curtis"}}]
    design = {"site": {"attributes": SITES, "formula": "management + moisture"}}
    _, pictures = draw(model="dcdd", **DUNE, preprocess=steps, options={"input": "dissimilarities"}, constraints=design)
    (panel,) = pictures["biplot"].figure.panels
    # vegan's dbrda has the eigenvalues 1.44381 and 0.76898, of 4.29902.
    assert (panel.x.label, panel.y.label) == ("dim1 (33.6% of inertia)", "dim2 (17.9% of inertia)")
    cover = pd.read_csv(SAMPLES / "dune.csv", index_col=0)["Agrostol"]
    assert tagged(panel)["Agrostol"] == pytest.approx(np.average(shapes(panel, Dots)[1].points, 0, cover))


def test_attribute_arrows_are_those_of_envfit():
    _, pictures = draw(**PCA)
    tips = {text.split()[0]: tip for text, tip in tagged(pictures["attributes_site"].figure.panels[0]).items()}
    vegan = VEGAN["envfit_pca"]
    arrows = [np.sqrt(vegan["r_squared"][name]) * arrow for name, arrow in vegan["arrows"].items()]
    own = [tips[name] for name in vegan["arrows"]]
    assert_proportional(own, arrows, signs_toward(own, arrows))
    assert "biplot" not in pictures


def test_a_category_colours_its_own_levels():
    result, pictures = draw(**PCA, output={"colour": {"site": "management"}})
    figure, management = pictures["loadings_site"].figure, pd.read_csv(SITES).management
    assert list(figure.legend) == ["BF", "HF", "NM", "SF"]
    for category, key in figure.legend.items():
        (dots,) = shapes(figure.panels[0], Dots, colour=key.colour, marker=key.marker)
        assert dots.points == pytest.approx(result.loadings["site"][management == category])
    medians = [line.points[0, 0] for line in shapes(pictures["groups_site"].figure.panels[0], Line, width=2)]
    assert medians == pytest.approx(list(pd.Series(result.loadings["site"][:, 0]).groupby(management).median()))


def test_a_number_gets_a_colour_bar():
    result, pictures = draw(**PCA, output={"colour": {"site": "soil_depth"}})
    (panel,), depth = pictures["loadings_site"].figure.panels, pd.read_csv(SITES).soil_depth
    assert (panel.bar.shading.low, panel.bar.shading.high) == (depth.min(), depth.max())
    (deepest,) = shapes(panel, Dots, colour="#fde725")
    assert deepest.points == pytest.approx(result.loadings["site"][depth == depth.max()])


def test_blanks_are_grey_and_rare_categories_are_pooled(here):
    rows = [f"site{n:02},{'' if n == 1 else 'abcdefghijkl'[min(n // 2, n - 9) % 12]}" for n in range(1, 21)]
    here.write("sites.csv", "\n".join(["site,kind", *rows]))
    _, pictures = draw(**PCA | {"attributes": {"site": "sites.csv"}}, output={"colour": {"site": "kind"}})
    figure = pictures["loadings_site"].figure
    assert list(figure.legend)[-2:] == ["5 others", "not known"]
    assert len(shapes(figure.panels[0], Dots, colour=FAINT)[0].points) == 1
    assert sum(len(dots.points) for dots in shapes(figure.panels[0], Dots)) == 20


def test_a_column_that_colours_is_no_measurement(here):
    here.write("data.csv", "item,batch,a,b,c\np,1,1,2,4\nq,1,3,1,0\nr,2,2,7,1\ns,2,5,1,1\n")
    data = {"path": "data.csv", "modes": ["item", "test"]}
    result, pictures = draw(model="cp", data=data, rank=2, output={"colour": {"item": "batch"}})
    assert result.labels["test"] == ["a", "b", "c"]
    assert list(pictures["loadings_item"].figure.legend) == ["batch 1", "batch 2"]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"output": {"colour": {"site": "moistur"}}}, "Did you mean 'moisture'"),
        ({"output": {"colour": {"plot": "use"}}}, "output.colour.plot names 'plot', which is not a mode"),
        ({"output": {"colour": {"site": "use"}}, "model": "tuckals1", "rank": {"species": 2}}, "no points to colour"),
    ],
)
def test_a_wrong_colour_is_refused(here, change, words):
    assert words in here.refusal(**PCA | change)


def test_a_mode_that_shifts_has_no_points_to_colour(here):
    data = here.wide("data.csv", np.random.default_rng(0).random((3, 5, 4)), ["run", "time", "channel"])
    job = {"model": "parafac2", "data": data, "rank": 1, "output": {"colour": {"time": "time"}}}
    assert "no points to colour. Name one of 'run', 'channel'." in here.refusal(**job)


def test_biplot_of_distances_has_only_the_kept_species_in_a_colour_of_their_own():
    steps = [{"drop": {"species": ["Agrostol"]}}, {"profile_distances": {"between": "site", "over": "species"}}]
    job = PCA | {"model": "dcdd", "preprocess": steps, "options": {"input": "dissimilarities"}}
    design = {"site": {"formula": "management + moisture"}}
    figure = draw(**job, constraints=design, output={"colour": {"site": "management"}})[1]["biplot"].figure
    assert len(figure.legend["species"].points) == 29
    assert "Agrostol" not in tagged(figure.panels[0])
    assert len({figure.legend[name].colour for name in ("BF", "HF", "NM", "SF", "species")}) == 5
