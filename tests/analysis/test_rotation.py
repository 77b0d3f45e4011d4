import numpy as np
import pandas as pd
import pytest
from scipy.linalg import orthogonal_procrustes
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation

import mlinc
from tests.planted import CASES
from tests.support import congruence, figure, noisy, outer

generator = np.random.default_rng(6)
draw = generator.standard_normal
FREE = {name: case for name, case in CASES.items() if not case.unique}
TABLE = noisy(outer(draw((30, 3)), draw((10, 3))), 0.2)
SIMPLE = np.kron(np.eye(3), np.ones((4, 1))) * (1 + generator.random((12, 1)))


@pytest.mark.parametrize("case", FREE.values(), ids=FREE)
@pytest.mark.parametrize("method", ["varimax", "oblimin", "promax", "target", "oblique target"])
def test_fit_never_changes_and_coefficients_follow(case, method, here):
    array, rotate = noisy(case.array, 0.2, symmetric=case.symmetric), {"method": method.split()[-1], "modes": "a"}
    if "target" in method:
        rotate |= {"target": here.wide("target.csv", case.truth, ["a", "t"])["path"], "oblique": method != "target"}
    plain, turned = (
        here.run("plain", **case.job(here, array)),
        here.run("turned", **case.job(here, array, rotate=rotate)),
    )
    np.testing.assert_allclose(
        turned.rebuilt(case.modes, case.paired), plain.rebuilt(case.modes, case.paired), atol=1e-10
    )
    assert turned.fit.fit_percent == plain.fit.fit_percent
    assert np.abs(turned.matrix("loadings_a") - plain.matrix("loadings_a")).max() > 1e-3
    np.testing.assert_allclose(case.design @ turned.matrix("coefficients_a"), turned.matrix("loadings_a"), atol=1e-12)
    if method == "oblique target":
        assert congruence(turned.matrix("loadings_a"), case.truth) > 0.99


@pytest.mark.parametrize("name", sorted(set(CASES) - set(FREE)))
def test_rotation_is_refused_where_it_is_not_free(name):
    with pytest.raises(mlinc.InputError, match=r"rotate is not free .*(change the fit|very axes)"):
        CASES[name].fit(rotate="varimax")


def test_varimax_is_the_best_of_all_rotations():
    def criterion(matrix):
        return (matrix**2).var(axis=0).sum()

    plain, turned = (mlinc.fit(TABLE, "cp", 3, rotate=method).loadings["column"] for method in (None, "varimax"))
    fits = [
        minimize(lambda v: -1e3 * criterion(plain @ Rotation.from_rotvec(v).as_matrix()), draw(3)) for _ in range(10)
    ]
    assert criterion(turned) == pytest.approx(-min(fit.fun for fit in fits) / 1e3, rel=1e-8)


@pytest.mark.parametrize(
    "rotate",
    ["oblimin", {"method": "oblimin", "normalize": True}, {"target": np.where(SIMPLE, np.nan, 0), "oblique": True}],
)
def test_oblique_rotation_finds_correlated_clusters(rotate):
    data = SIMPLE @ (0.5 + 0.5 * np.eye(3)) @ SIMPLE.T
    result = mlinc.fit(data, "dcdd", 3, options={"input": "scalar_products"}, rotate=rotate)
    assert congruence(result.loadings["row"], SIMPLE) > 1 - 1e-10
    np.testing.assert_allclose(result.fitted(), data, atol=1e-10)


def test_target_rotation_is_procrustes():
    target, plain = draw((10, 3)), mlinc.fit(TABLE, "cp", 3).loadings["column"]
    turned = mlinc.fit(TABLE, "cp", 3, rotate={"target": target, "mode": "column"}).loadings["column"]
    np.testing.assert_allclose(turned, plain @ orthogonal_procrustes(plain, target)[0], atol=1e-12)


def test_dimension_turns_only_within_itself():
    design = draw((10, 5))
    dimensions = {
        "wide": {"rank": 2, "constraints": {"column": {"design": design}}},
        "one": {"constraints": {"column": {"design": draw((10, 2))}}},
    }
    plain, turned = (mlinc.fit(TABLE, "dcdd", dimensions=dimensions, rotate=method) for method in (None, "varimax"))
    np.testing.assert_allclose(turned.loadings["column"][:, 2], plain.loadings["column"][:, 2], atol=1e-12)
    np.testing.assert_allclose(turned.fitted(), plain.fitted(), atol=1e-10)
    assert not np.allclose(turned.loadings["column"], plain.loadings["column"])


@pytest.mark.parametrize("oblique", [False, True])
def test_core_planes_become_diagonal_where_they_can(oblique):
    rows, columns = (draw((size, 3)) if oblique else np.linalg.qr(draw((size, 3))).Q for size in (8, 7))
    data = outer(rows, columns, draw((6, 3)))
    result = mlinc.fit(data, "tucker2", {"mode1": 3, "mode2": 3}, rotate={"method": "diagonal", "oblique": oblique})
    assert figure(result, "diagonality_percent") == pytest.approx(100, abs=1e-9)
    assert congruence(result.loadings["mode1"], rows) > 1 - 1e-10
    np.testing.assert_allclose(result.fitted(), data, atol=1e-10)


def test_planes_of_unequal_sides_are_made_more_diagonal():
    data = draw((6, 7, 8))
    plain, turned = (
        mlinc.fit(data, "tucker", [3, 2, 3], rotate=r)
        for r in (None, {"method": "diagonal", "modes": ["mode2", "mode3"]})
    )
    np.testing.assert_allclose(turned.fitted(), plain.fitted(), atol=1e-10)
    assert (np.diagonal(turned.core, 0, 1, 2) ** 2).sum() > (np.diagonal(plain.core, 0, 1, 2) ** 2).sum()


@pytest.mark.parametrize("weight", [0, 1])
def test_joint_simplicity_finds_a_simple_core_with_simple_loadings(weight):
    core = np.zeros((3, 3, 3))
    core[[0, 1, 2, 0], [0, 1, 2, 1], [0, 1, 2, 2]] = 4, 3, 2, 1.5
    data = np.einsum("pqr,ip,jq,kr->ijk", core, SIMPLE, SIMPLE[::2], SIMPLE[1::2])
    result = mlinc.fit(data, "tucker", [3, 3, 3], rotate={"method": "simplicity", "weight": weight})
    assert (np.abs(result.core) > 1e-8).sum() == 4
    assert congruence(result.loadings["mode1"], SIMPLE) > 1 - 1e-10


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_align_to_restores_an_earlier_order_signs_and_rotation(case, here):
    array, flipped = noisy(case.array, 0.1, symmetric=case.symmetric), -case.truth[:, ::-1]
    rotate = None if case.unique else {"target": here.wide("t.csv", flipped, ["a", "t"])["path"], "mode": "a"}
    earlier = here.run("earlier", **case.job(here, array, rotate=rotate))
    later = here.run("later", **case.job(here, noisy(array, 0.02, 1, case.symmetric), align_to="results/earlier"))
    np.testing.assert_allclose(later.matrix("loadings_a"), earlier.matrix("loadings_a"), atol=0.03)
    assert later["alignment"].congruence.between(0.99, 1 - 1e-12).all()


def test_align_to_swaps_components_on_the_shared_labels(here):
    factors = [draw((size, 2)) for size in (9, 8, 7)]
    factors = [factor / np.linalg.norm(factor, axis=0) for factor in factors]
    labels = [[f"{mode}{n}" for n in range(size)] for mode, size in zip("abc", (9, 8, 7))]
    here.run(
        "earlier", model="cp", rank=2, data=here.wide("1.csv", outer(factors[0] * [2, 1], *factors[1:]), "abc", labels)
    )
    data = here.wide("2.csv", outer(factors[0] * [1, 2], *factors[1:])[:1:-1], "abc", [labels[0][:1:-1], *labels[1:]])
    later = here.run("later", model="cp", rank=2, data=data, align_to="results/earlier")
    pd.testing.assert_series_equal(later["alignment"].congruence, pd.Series([1.0] * 6, name="congruence"))
    assert later["core"].value.is_monotonic_increasing


def tucker(rotate):
    array = np.random.default_rng(3).standard_normal((9, 8, 7))
    return mlinc.fit(array, "tuckals3", [3, 3, 2], modes=list("abc"), rotate=rotate, solver={"starts": 3})


@pytest.mark.parametrize("last", [{"method": "promax", "mode": "c"}, {"method": "simplicity", "mode": "c"}])
def test_a_list_rotates_each_mode_as_if_it_were_alone(last):
    target = -np.random.default_rng(4).random((9, 3))
    steps = [{"target": target, "mode": "a"}, {"method": "varimax", "mode": "b"}, last]
    result = tucker(steps)
    np.testing.assert_allclose(result.fitted(), tucker(None).fitted(), atol=1e-10)
    for step in steps[: 3 if last["method"] == "promax" else 2]:
        np.testing.assert_allclose(result.loadings[step["mode"]], tucker(step).loadings[step["mode"]], atol=1e-8)


def test_an_orthogonal_turn_of_the_third_mode_leaves_the_planes_as_diagonal():
    alone, both = tucker("diagonal"), tucker(["diagonal", {"method": "varimax", "mode": "c"}])
    assert both.tables["fit"]["diagonality_percent"][0] == pytest.approx(alone.tables["fit"]["diagonality_percent"][0])


@pytest.mark.parametrize(
    ("steps", "fault"),
    [
        (["varimax", {"method": "promax", "mode": "b"}], "would undo rotate.*both turn 'b'"),
        ([{"method": "simplicity", "mode": "a"}, {"method": "varimax", "mode": "b"}], "Put simplicity last"),
        (["diagonal", {"method": "oblimin", "mode": "c"}], "Put diagonal last"),
        (["varimax", "varymax"], "rotate.1.*'varymax', which is not offered"),
        ([], "is an empty list"),
    ],
)
def test_lists_that_cannot_be_followed_are_refused(steps, fault):
    with pytest.raises(mlinc.InputError, match=fault):
        tucker(steps)


def test_both_sides_of_a_matrix_cannot_be_turned():
    steps = [{"method": "varimax", "mode": mode} for mode in ("row", "column")]
    with pytest.raises(mlinc.InputError, match="the other follows"):
        mlinc.fit(np.random.default_rng(0).random((6, 5)), "cp", 2, rotate=steps)
