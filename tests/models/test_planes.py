"""The two modes of TUCKALS's planes, joint plots and average."""

import numpy as np
import pytest

import mlinc

ARRAY = np.random.default_rng(0).random((3, 5, 5))
KEYS = {"modes": ["country", "origin", "destination"], "solver": {"starts": 2}}


@pytest.mark.parametrize("rotate", [None, "diagonal"])
def test_average_and_joint_plot_are_of_the_named_modes(rotate):
    result = mlinc.fit(
        ARRAY, "tuckals3", [2, 2, 2], options={"planes": ["origin", "destination"]}, rotate=rotate, **KEYS
    )
    average = result.tables["average"].to_pandas().set_index("origin")
    assert average.to_numpy() == pytest.approx(result.fitted().mean(axis=0))
    plot = result.tables["joint_plot"].to_pandas().query("plane == 'dim1'").set_index("mode")[["axis1", "axis2"]]
    plane = result.loadings["origin"] @ result.core[0] @ result.loadings["destination"].T
    assert plot.loc["origin"].to_numpy() @ plot.loc["destination"].to_numpy().T == pytest.approx(plane)


def test_without_the_option_they_are_of_the_first_two_modes():
    assert set(mlinc.fit(ARRAY, "tuckals3", [2, 2, 2], **KEYS).tables["joint_plot"]["mode"]) == {"country", "origin"}


@pytest.mark.parametrize("planes", [["origin", "origin"], ["country", "origin"]])
def test_modes_that_span_no_plane_are_refused(planes):
    with pytest.raises(mlinc.InputError, match="two different modes that each have a rank"):
        mlinc.fit(ARRAY, "tuckals2", {"origin": 2, "destination": 2}, options={"planes": planes}, **KEYS)


@pytest.mark.parametrize("model", ["tuckals3", "tuckals2"])
def test_a_sweep_keeps_the_planes(model):
    ranks = {"origin": "1..2", "destination": "1..2"} | ({"country": 2} if model == "tuckals3" else {})
    result = mlinc.fit(ARRAY, model, ranks, options={"planes": ["origin", "destination"]}, **KEYS)
    assert set(result.tables["joint_plot"]["mode"]) == {"origin", "destination"}
