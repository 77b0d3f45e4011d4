"""What each model offers beyond the common ground."""

import numpy as np
import pandas as pd
import pytest

import mlinc
from tests.support import codes, congruence, distances, figure, gappy, noisy, outer, outside

generator = np.random.default_rng(4)
draw = generator.standard_normal
POINTS, WEIGHTS = draw((9, 2)), 0.2 + generator.random((6, 2))
DISTANCES = distances(POINTS * np.sqrt(WEIGHTS)[:, None])
X, Y = draw((9, 3)), draw((9, 2))
TWO = {"one": {"constraints": {"column": {"design": X}}}, "two": {"constraints": {"column": {"design": Y}}}}


def matrix(result, name, skip=1):
    return result.tables[name].to_pandas().iloc[:, skip:].to_numpy(float)


def test_cp_rank_may_exceed_a_short_mode():
    factors = draw((200, 4)), draw((200, 4)), draw((3, 4))
    result = mlinc.fit(noisy(outer(*factors), 0.05), "cp", 4)
    assert congruence(result.loadings["mode1"], factors[0]) > 0.99
    assert not result.warnings


def test_diverging_components_are_told():
    a, b = np.eye(2)
    border = sum(np.einsum("i,j,k", *vectors) for vectors in ((a, a, b), (a, b, a), (b, a, a)))  # has no best rank 2
    result = mlinc.fit(border, "cp", 2)
    assert result.degenerate
    assert any("diverging components" in notice.message for notice in result.warnings)


def test_lone_optimum_is_told():
    results = [
        mlinc.fit(np.random.default_rng(seed).standard_normal((12, 12, 12)), "tucker", [2, 2, 2], solver={"starts": 3})
        for seed in range(6)
    ]
    lone = [figure(result, "starts_at_best") == 1 for result in results]
    assert any(lone)
    assert lone == ["single_start" in codes(result) for result in results]


@pytest.mark.parametrize(
    "data",
    [DISTANCES, gappy(DISTANCES, 0.15, symmetric=True), np.where(np.tri(9, k=-1), DISTANCES, np.nan)],
    ids=["whole", "pairs missing", "triangle"],
)
def test_lincinds_recovers_points_from_distances(data):
    result = mlinc.fit(data, "lincinds", 2)
    assert result.fit_percent == pytest.approx(100, abs=1e-12)
    assert congruence(result.loadings["mode2"], POINTS - POINTS.mean(axis=0)) > 1 - 1e-12


def test_similarities_are_distances_from_the_greatest():
    result = mlinc.fit(20 - DISTANCES, "lincinds", 2, options={"input": "similarities"})
    np.testing.assert_allclose(result.fitted(), mlinc.fit(DISTANCES, "lincinds", 2).fitted(), atol=1e-9)


def test_normalize_gives_each_subject_a_sum_of_squares_of_one():
    np.testing.assert_allclose(mlinc.fit(DISTANCES, "lincinds", 1).tables["fit_mode1"]["ss_total"], 1)


@pytest.mark.parametrize("design", ["stimuli", "both"])
def test_rapid_approximation(design):
    options = {"approximate": True, "internal_design": design, "input": "scalar_products", "normalize": False}
    exact = outer(WEIGHTS, POINTS, POINTS)
    assert mlinc.fit(exact, "lincinds", 2, options=options).fit_percent == pytest.approx(100, abs=1e-10)
    data = noisy(exact, 0.4, symmetric=True)
    rapid, full = (
        mlinc.fit(data, "lincinds", 2, options=o) for o in (options, {"input": "scalar_products", "normalize": False})
    )
    assert outside(np.linalg.eigh(data.mean(axis=0)).eigenvectors[:, -2:], rapid.loadings["mode2"]) < 1e-12
    assert full.fit_percent - 2 < rapid.fit_percent < full.fit_percent


def test_profile_distances_are_euclidean():
    ratings = draw((7, 4, 9))  # people, scales, stimuli
    step = {"profile_distances": {"between": "stimulus", "over": "person"}}
    result = mlinc.fit(ratings, "lincinds", 2, modes=["person", "scale", "stimulus"], preprocess=[step])
    direct = mlinc.fit(distances(ratings.transpose(1, 2, 0)), "lincinds", 2)
    np.testing.assert_allclose(result.loadings["stimulus"], direct.loadings["mode2"], atol=1e-7)


def test_designs_of_appendix_a_and_their_parts():
    levels = pd.DataFrame({"f": np.repeat([1, 2, 3], 3), "g": [1, 2, 3] * 3})
    corners = np.outer([1, 0, -1], [1, 0, -1]).reshape(9, 1)
    additive = np.column_stack([np.kron(np.eye(3), np.ones((3, 1))), np.kron(np.ones((3, 1)), np.eye(3))])
    for formula, design in (
        ("C(f) + C(g)", additive),
        ("C(f) + C(g) + center(f):center(g)", np.hstack([additive, corners])),
    ):
        result = mlinc.fit(
            DISTANCES, "lincinds", 2, modes="sab", constraints={"a": {"attributes": levels, "formula": formula}}
        )
        direct = mlinc.fit(DISTANCES, "lincinds", 2, modes="sab", constraints={"a": {"design": design}})
        assert result.fit_percent == pytest.approx(direct.fit_percent, abs=1e-8)
    parts = result.tables["parts_a"].to_pandas()
    np.testing.assert_allclose(parts.groupby("a", sort=False)[["dim1", "dim2"]].sum(), result.loadings["a"], atol=1e-12)
    assert outside(corners, parts[parts.term == "center(f):center(g)"][["dim1", "dim2"]].to_numpy()) < 1e-12


def test_dedicom_splits_relations_and_fit():
    data = draw((9, 9)) + 2
    result = mlinc.fit(data, "dedicom", 3)
    np.testing.assert_allclose(matrix(result, "relations"), result.core)
    np.testing.assert_allclose(matrix(result, "relations_symmetric"), (result.core + result.core.T) / 2)
    np.testing.assert_allclose(matrix(result, "relations_skew"), (result.core - result.core.T) / 2)
    residual = data - result.fitted()
    for part, sign in ("symmetric", 1), ("skew", -1):
        share = ((residual + sign * residual.T) ** 2).sum() / ((data + sign * data.T) ** 2).sum()
        assert figure(result, f"fit_percent_{part}") == pytest.approx(100 * (1 - share))


def test_joint_bias_is_split_evenly_and_fits_as_either_alone():
    data = noisy(np.exp(0.3 * draw((9, 1))) * (np.abs(POINTS) @ [[1, 0.5], [0, 1]] @ np.abs(POINTS).T), 0.05)
    row, column, both = (mlinc.fit(data, "dedicom", 2, options={"bias": bias}) for bias in ("row", "column", "both"))
    np.testing.assert_allclose(both.fitted(), row.fitted(), atol=1e-6)
    assert column.fit_percent == pytest.approx(row.fit_percent, abs=1e-8)
    np.testing.assert_allclose(matrix(both, "bias").prod(axis=1), 1)


def test_weighted_slices_are_written_as_d_r_d():
    data = POINTS @ (WEIGHTS[:, :, None] * [[1, 0.6], [-0.3, 1]] * WEIGHTS[:, None]) @ POINTS.T
    result = mlinc.fit(data, "dedicom", 2, options={"slices": "weighted"})
    weights = matrix(result, "slice_weights")
    np.testing.assert_allclose(
        weights[:, :, None] * matrix(result, "relations") * weights[:, None], result.core, atol=1e-10
    )
    assert congruence(weights, WEIGHTS) > 1 - 1e-10


def test_long_dedicom_is_screened_and_finds_the_planted_space():
    types = draw((400, 3))
    result = mlinc.fit(types @ draw((3, 3)) @ types.T + 50 * np.eye(400), "dedicom", 3, options={"diagonal": "ignore"})
    assert result.fit_percent == pytest.approx(100, abs=1e-10)
    assert outside(types, result.loadings["row"]) < 1e-8


def test_tucker_shares_average_and_joint_plot():
    data = draw((6, 5, 7))
    result = mlinc.fit(data, "tuckals3", [2, 3, 2], modes="abc")
    model, components = result.fitted(), result.tables["components"].to_pandas()
    assert sum(result.tables["core_shares"]["share_percent"]) == pytest.approx(result.fit_percent)
    np.testing.assert_allclose(components.groupby("mode").share_percent.sum(), result.fit_percent)
    np.testing.assert_allclose(matrix(result, "average"), model.mean(axis=2), atol=1e-12)
    for plane, points in result.tables["joint_plot"].to_pandas().groupby("plane"):
        rows, columns = (points[points["mode"] == mode][["axis1", "axis2"]].to_numpy() for mode in "ab")
        np.testing.assert_allclose(rows @ columns.T, model @ result.loadings["c"][:, int(plane[-1]) - 1], atol=1e-12)
        assert (rows**2).mean() == pytest.approx((columns**2).mean())


@pytest.mark.parametrize("dimensions", [TWO, {"all": {"rank": 2}}])
def test_covariances_fit_as_the_table_behind_them(dimensions):
    table = draw((30, 9)) @ draw((9, 9))
    direct = mlinc.fit(table, "dcdd", dimensions=dimensions)
    result = mlinc.fit(
        table.T @ table, "dcdd", modes=["column", "other"], dimensions=dimensions, options={"input": "covariances"}
    )
    assert result.fit_percent == pytest.approx(direct.fit_percent, abs=1e-8)
    assert congruence(result.loadings["column"], direct.loadings["column"]) > 1 - 1e-9
    np.testing.assert_allclose(result.fitted(), direct.fitted().T @ direct.fitted(), rtol=1e-4, atol=1e-3)
    np.testing.assert_allclose(
        result.tables["fit_column"]["ss_residual"], direct.tables["fit_column"]["ss_residual"], rtol=1e-4
    )


@pytest.mark.parametrize("rows", [False, True])
def test_shortcut_for_many_rows_is_exact(rows, monkeypatch):
    table, dimensions = draw((300, 9)) @ draw((9, 9)), dict(TWO)
    if rows:
        dimensions["three"] = {"constraints": {"row": {"design": table[:, :2] + draw((300, 2))}}}
    short = mlinc.fit(table, "dcdd", dimensions=dimensions)
    monkeypatch.setattr("mlinc.solvers.dcdd._shortened", lambda tensor, spaces: (tensor, spaces, None))
    assert short.fit_percent == pytest.approx(mlinc.fit(table, "dcdd", dimensions=dimensions).fit_percent, abs=1e-7)
    assert ((table - short.fitted()) ** 2).sum() == pytest.approx(figure(short, "ss_residual"))


def test_closed_forms_of_section_2_1():
    table, basis = draw((12, 9)), np.linalg.qr(draw((9, 5))).Q
    apart = {
        name: {"constraints": {"column": {"design": part}}}
        for name, part in (("one", basis[:, :3]), ("two", basis[:, 3:]))
    }
    result = mlinc.fit(table, "dcdd", dimensions=apart)
    np.testing.assert_allclose(
        np.diag(result.core), [np.linalg.svdvals(table @ b)[0] for b in (basis[:, :3], basis[:, 3:])]
    )
    full = mlinc.fit(table, "dcdd", dimensions={name: {**spec, "rank": "full"} for name, spec in TWO.items()})
    np.testing.assert_allclose(full.fitted(), table @ np.hstack([X, Y]) @ np.linalg.pinv(np.hstack([X, Y])), atol=1e-11)
    assert figure(result, "iterations") == figure(full, "iterations") == 0


def test_uniqueness_and_correlated_constraints_are_reported():
    table = draw((12, 9))
    apart = mlinc.fit(table, "dcdd", dimensions=TWO)
    assert figure(apart, "unique")
    assert figure(apart, "parameters") == 2 * 12 + 3 + 2 - 2
    assert not apart.warnings
    nested = mlinc.fit(table, "dcdd", dimensions={**TWO, "two": {"constraints": {"column": {"design": X[:, :2]}}}})
    assert list(nested.tables["uniqueness"]["unique"]) == [False, True]
    assert figure(nested, "parameters") == 2 * 12 + 3 + 2 - 3
    assert {"not_unique", "correlated_constraints"} <= set(codes(nested))


@pytest.mark.parametrize(
    "form", ["dimension,term,c\none,x2,1\ntwo,x1,-2\n", "coefficient,c\none:x2,1\ntwo:x1,-2\n", "0\n1\n0\n-2\n0\n"]
)
def test_across_as_a_matrix_on_the_coefficients(form, here):
    here.write("c.csv", form)
    result = mlinc.fit(draw((12, 9)), "dcdd", dimensions=TWO, across={"mode": "column", "matrix": "c.csv"})
    one, two = (np.linalg.lstsq(design, column)[0] for design, column in zip((X, Y), result.loadings["column"].T))
    assert one[1] == pytest.approx(2 * two[0])
    assert abs(one[1]) > 1e-3


CUBE, SQUARE = draw((6, 5, 4)), np.abs(draw((5, 5)))


@pytest.mark.parametrize(
    ("array", "model", "rank", "keys", "message"),
    [
        (CUBE, "tucker", [5, 2, 2], {}, r"rank.mode1 is 5, but 2 \(mode2\) × 2 \(mode3\) allows at most 4"),
        (CUBE, "tucker", [2, 6, 3], {}, "rank.mode2 is 6, but mode 'mode2' has 5 levels. Use 5 or fewer"),
        (CUBE, "tucker", 2, {}, "rank must name 3 mode"),
        (CUBE, "tucker2", [2, 2], {}, "rank must name 2 mode"),
        (CUBE, "cp", [2, 2, 2], {}, "rank must be one number"),
        (CUBE, "cp", 21, {}, "allows at most 20"),
        (CUBE, "dcdd", 2, {}, "dcdd cannot fit data with 3 modes"),
        (CUBE, "cp", None, {"dimensions": {"a": {"rank": "full"}}}, "only a matrix"),
        (CUBE, "tucker", None, {"dimensions": {"a": {}}}, "dimensions is offered for"),
        (
            CUBE,
            "tucker",
            [2, 2, 2],
            {"constraints": {"mode1": {"orthogonal": True}}},
            "orthogonal is offered for 'candelinc'",
        ),
        (CUBE, "cp", 2, {"across": {"mode": "mode1", "equations": [{}]}}, "across is offered for 'dcdd'"),
        (CUBE, "cp", 2, {"options": {"bias": "row"}}, "options.bias is not a known key"),
        (
            CUBE,
            "cp",
            None,
            {"dimensions": {"a": {"constraints": {"mode1": {"orthogonal": True}}}, "b": {}}},
            "must share it",
        ),
        (
            CUBE,
            "cp",
            1,
            {"preprocess": [{"center": "mode1"}], "constraints": {"mode1": {"formula": "1"}}},
            "allows only a constant",
        ),
        (CUBE, "dedicom", 2, {}, "must have the same levels"),
        (SQUARE, "dedicom", 2, {"options": {"slices": "weighted"}}, "the data are a single table"),
        (SQUARE, "dedicom", 2, {"constraints": {"column": {"formula": "column"}}}, "shares the loadings of 'row'"),
        (SQUARE + SQUARE.T, "dedicom", 2, {"options": {"skew_weight": "balanced"}}, "no skew part"),
        (
            SQUARE,
            "dcdd",
            2,
            {"options": {"input": "counts", "metrics": {"row": SQUARE}}},
            "cannot go with input: counts",
        ),
        (SQUARE, "dcdd", 2, {"options": {"metrics": {"row": SQUARE}}}, "is not symmetric"),
        (SQUARE - 0.5, "dcdd", 2, {"options": {"input": "counts"}}, "is negative, which a count cannot be"),
        (1 - np.eye(5), "dcdd", 2, {"options": {"input": "covariances"}}, "negative eigenvalue"),
        (DISTANCES, "lincinds", 2, {"options": {"internal_design": "both"}}, "rapid approximation only"),
        (DISTANCES + np.tri(9, k=-1), "lincinds", 2, {}, "mirror image .* must be symmetric"),
        (DISTANCES - 1, "lincinds", 2, {}, "cannot be negative"),
        (20 - DISTANCES, "lincinds", 2, {}, "look like similarities"),
        (DISTANCES * np.arange(6)[:, None, None], "lincinds", 2, {}, "mode1 '1' sees no difference"),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(array, model, rank, keys, message):
    with pytest.raises(mlinc.InputError, match=message):
        mlinc.fit(array, model, rank, **keys)


def test_shares_are_those_of_the_complete_array_when_cells_are_missing():
    factors = np.linalg.qr(np.random.default_rng(0).standard_normal((3, 9, 2))).Q
    array = gappy(np.einsum("r,ir,jr,kr->ijk", [4, 3], *factors), 0.4)
    np.testing.assert_allclose(mlinc.fit(array, "cp", 2).tables["components"]["share_percent"], [64, 36])
    assert sum(mlinc.fit(array, "tucker", [2, 2, 2]).tables["core_shares"]["share_percent"]) == pytest.approx(100)
