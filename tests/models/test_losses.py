"""Each loss against its direct minimisation with SciPy."""

import numpy as np
import pytest
from scipy.linalg import null_space, sqrtm

import mlinc
from tests.support import distances, figure, gappy, least_loss, noisy, outer, outside

generator = np.random.default_rng(11)
draw = generator.standard_normal
X, Y, Z = draw((7, 4)), draw((7, 3)), draw((5, 3))
A, B, C = X @ draw((4, 2)), Z @ draw((3, 2)), draw((4, 2))
POSITIVE = np.column_stack([np.ones(7), generator.random((7, 3))])
CUBE = noisy(outer(A, B, C), 0.3)
WEIGHTS = generator.random((5, 2)) * [[1, 0], [0, 1], [1, 1], [1, 1], [1, 1]]
STACK = noisy(outer(WEIGHTS, A, A), 0.3, symmetric=True)
TYPES = POSITIVE @ np.array([[0.6, 0.5], [1, -0.3], [-0.4, 1], [0.3, 0.2]])
FLOWS = noisy(np.exp(0.2 * draw((7, 1))) * (TYPES @ [[1, 0.7], [-0.2, 1]] @ TYPES.T), 0.02)
TABLE = noisy(outer(np.column_stack([X @ draw(4), Y @ draw(3)]), B), 0.3)
J = np.eye(7) - 1 / 7

with_and_without_gaps = pytest.mark.parametrize("gaps", [0, 0.1])


def agrees(result, least):
    assert result.converged
    assert figure(result, "ss_residual") == pytest.approx(least, rel=1e-6)


def two(first, second):
    return {"one": {"constraints": first}, "two": {"constraints": second}}


def side_by_side(first, t, second, u):
    return np.column_stack([first @ t, second @ u])


@with_and_without_gaps
def test_candelinc(gaps):
    data = gappy(CUBE, gaps)
    result = mlinc.fit(data, "cp", 2, modes="abc", constraints={"a": {"design": X}, "b": {"design": Z}})
    agrees(result, least_loss(lambda t, u, c: data - outer(X @ t, Z @ u, c), (4, 2), (3, 2), (4, 2)))


@with_and_without_gaps
def test_candelinc_with_dimensions(gaps):
    data = gappy(CUBE, gaps)
    result = mlinc.fit(
        data, "cp", modes="abc", dimensions=two({"a": {"design": X}}, {"a": {"design": Y}, "b": {"design": Z}})
    )

    def residuals(t, u, b, v, c):
        return data - outer(side_by_side(X, t, Y, u), np.column_stack([b, Z @ v]), c)

    agrees(result, least_loss(residuals, (4,), (3,), (5,), (3,), (4, 2)))
    assert outside(Y, result.loadings["a"][:, 1]) < 1e-12


@with_and_without_gaps
def test_nonnegative_beside_a_design(gaps):
    data = gappy(noisy(outer(A, WEIGHTS - 0.05, C), 0.3), gaps)
    result = mlinc.fit(data, "cp", 2, modes="abc", constraints={"a": {"design": X}, "b": {"nonnegative": True}})
    agrees(result, least_loss(lambda t, b, c: data - outer(X @ t, b, c), (4, 2), (5, 2), (4, 2), nonnegative=1))
    assert result.loadings["b"].min() == 0


@with_and_without_gaps
def test_nonnegative_within_a_design(gaps):
    data, line = gappy(CUBE, gaps), np.column_stack([np.ones(7), np.arange(7.0)])
    edges = np.column_stack([np.arange(7.0), np.arange(7.0)[::-1]])  # every non-negative line mixes these two
    result = mlinc.fit(data, "cp", 1, modes="abc", constraints={"a": {"design": line, "nonnegative": True}})
    agrees(result, least_loss(lambda t, b, c: data - outer(edges @ t**2, b, c), (2, 1), (5, 1), (4, 1)))
    assert result.loadings["a"].min() >= 0
    assert outside(line, result.loadings["a"]) < 1e-10


@with_and_without_gaps
def test_orthogonal_within_a_design(gaps):
    data = gappy(CUBE, gaps)
    result = mlinc.fit(data, "cp", 2, modes="abc", constraints={"a": {"design": X, "orthogonal": True}})
    agrees(result, least_loss(lambda t, b, c: data - outer(np.linalg.qr(X @ t).Q, b, c), (4, 2), (5, 2), (4, 2)))
    np.testing.assert_allclose(result.loadings["a"].T @ result.loadings["a"], np.eye(2), atol=1e-12)


def test_orthogonal_and_nonnegative_is_the_best_split_of_the_levels():
    result = mlinc.fit(CUBE, "cp", 2, modes="abc", constraints={"c": {"orthogonal": True, "nonnegative": True}})
    splits = [np.eye(2)[[0, *(code >> np.arange(3) & 1)]] for code in range(1, 8)]
    losses = [
        least_loss(lambda a, b, c, s=s: CUBE - outer(a, b, s * c**2), (7, 2), (5, 2), (4, 1), starts=3) for s in splits
    ]
    agrees(result, min(losses))


def test_tucker_with_gaps():
    data = gappy(CUBE, 0.2)
    result = mlinc.fit(data, "tucker", [2, 2, 2], modes="abc", constraints={"a": {"design": X}})

    def residuals(g, t, b, c):
        return data - np.einsum("pqr,ip,jq,kr->ijk", g, X @ t, b, c)

    agrees(result, least_loss(residuals, (2, 2, 2), (4, 2), (5, 2), (4, 2), starts=3))


PRODUCTS = {"input": "scalar_products", "normalize": False}


@with_and_without_gaps
def test_lincinds_with_weights_at_their_bound(gaps):
    data = gappy(STACK, gaps, symmetric=True)
    result = mlinc.fit(data, "indscal", 2, modes="sab", options=PRODUCTS, constraints={"a": {"design": X}})
    agrees(result, least_loss(lambda w, t: data - outer(w**2, X @ t, X @ t), (5, 2), (4, 2)))
    assert result.loadings["s"].min() == 0


def test_lincinds_with_dimensions():
    result = mlinc.fit(
        STACK, "indscal", modes="sab", options=PRODUCTS, dimensions=two({"a": {"design": X}}, {"a": {"design": Y}})
    )
    agrees(result, least_loss(lambda w, t, u: STACK - outer(w**2, *[side_by_side(X, t, Y, u)] * 2), (5, 2), (4,), (3,)))


def test_lincinds_with_constrained_subjects():
    line, edges = np.vander(np.arange(5.0), 2), np.column_stack([np.arange(5.0), np.arange(5.0)[::-1]])
    result = mlinc.fit(STACK, "indscal", 2, modes="sab", options=PRODUCTS, constraints={"s": {"design": line}})
    agrees(result, least_loss(lambda t, a: STACK - outer(edges @ t**2, a, a), (2, 2), (7, 2)))
    assert any("advise against" in notice.message for notice in result.warnings)


def test_missing_pair_of_dissimilarities_takes_the_value_that_fits_best():
    data = np.abs(noisy(distances(A * np.sqrt(WEIGHTS + 0.1)[:, None]), 0.1, symmetric=True)) * (1 - np.eye(7))
    data[0, 1, 2] = data[0, 2, 1] = data[3, 0, 6] = data[3, 6, 0] = np.nan
    result = mlinc.fit(data, "indscal", 2, options={"normalize": False})

    def residuals(w, a, fills):
        squares = data**2
        squares[np.isnan(data)] = np.repeat(fills, 2)
        return -0.5 * J @ squares @ J - outer(w**2, a, a)

    agrees(result, least_loss(residuals, (5, 2), (7, 2), (2,)))


def skewed(residual, weight):
    residual = np.nan_to_num(residual)
    return np.stack([residual + residual.mT, weight * (residual - residual.mT)]) / 2


@pytest.mark.parametrize("bias", ["none", "row", "column", "both", "adjusted_row", "adjusted_column", "adjusted_both"])
@pytest.mark.parametrize("hard", [False, True], ids=["plain", "gaps-diagonal-design-skew"])
def test_dedicom(bias, hard):
    size, own, relations = 20, np.random.default_rng(0), np.array([[1, 0.7], [-0.2, 1]])
    positive = own.random((size, 4))
    types = positive @ [[1, 0], [0.8, 0.1], [0, 1], [0.1, 0.7]]
    flows = noisy(np.exp(0.03 * own.standard_normal((size, 1))) * (types @ relations @ types.T), 0.02)
    data, design, weight = (gappy(flows, 0.05), positive, 2) if hard else (flows, np.eye(size), 1)
    options = {"bias": bias, "skew_weight": weight, "diagonal": "ignore" if hard else "fit"}
    result = mlinc.fit(data, "dedicom", 2, options=options, constraints={"row": {"design": design}} if hard else {})
    counted = np.where(np.eye(size, dtype=bool) & hard, np.nan, data)

    def residuals(t, r, rows, columns):
        sides = (rows, "row"), (columns, "column")
        rows, columns = ((logs - logs.mean()) * bias.endswith((side, "both")) for logs, side in sides)
        scales, model = np.exp(rows[:, None] + columns), design @ t @ r @ (design @ t).T
        return skewed(scales * counted - model if bias.startswith("adjusted") else counted - scales * model, weight)

    truth = np.linalg.lstsq(design, types)[0], relations, np.zeros(size), np.zeros(size)
    agrees(result, least_loss(residuals, *map(np.shape, truth), first=truth))
    if bias != "none":
        table = result.tables["bias"]
        assert np.prod(table["row_bias"]) == pytest.approx(1) == np.prod(table["column_bias"])
        scales, model = (
            np.outer(table["row_bias"], table["column_bias"]),
            result.loadings["row"] @ result.core @ result.loadings["row"].T,
        )
        rebuilt = skewed(scales * counted - model if bias.startswith("adjusted") else counted - scales * model, weight)
        assert (rebuilt**2).sum() == pytest.approx(figure(result, "ss_residual"), rel=1e-9)


@pytest.mark.parametrize("weight", [0, 0.3, "balanced"])
def test_dedicom_skew_weight(weight):
    result = mlinc.fit(FLOWS, "dedicom", 2, options={"skew_weight": weight})
    weight = np.linalg.norm(FLOWS + FLOWS.T) / np.linalg.norm(FLOWS - FLOWS.T) if weight == "balanced" else weight
    assert figure(result, "skew_weight") == pytest.approx(weight)
    agrees(result, least_loss(lambda a, r: skewed(FLOWS - a @ r @ a.T, weight), (7, 2), (2, 2)))


@with_and_without_gaps
@pytest.mark.parametrize("slices", ["free", "weighted"])
def test_three_way_dedicom(slices, gaps):
    sizes = WEIGHTS[:4] + 0.5
    data = gappy(noisy(A @ (sizes[:, :, None] * [[1, 0.7], [-0.2, 1]] * sizes[:, None]) @ A.T, 0.2), gaps)
    result = mlinc.fit(data, "dedicom", 2, options={"slices": slices, "skew_weight": 1.5})

    def residuals(a, r, d):
        return skewed(data - a @ (r if slices == "free" else d[:, :, None] * r[0] * d[:, None]) @ a.T, 1.5)

    agrees(result, least_loss(residuals, (7, 2), (4, 2, 2), (4, 2), starts=4))


DCDD = two({"row": {"design": X}}, {"row": {"design": Y}, "column": {"design": Z}})


def dcdd_model(t, u, v, w):
    return side_by_side(X, t, Y, u) @ np.column_stack([v, Z @ w]).T


@with_and_without_gaps
@pytest.mark.parametrize("metric", ["none", "weights", "full"])
def test_rectangular_dcdd(gaps, metric):
    data = gappy(TABLE, gaps)
    rows = {"none": np.eye(7), "weights": np.diag(POSITIVE[:, 1]), "full": np.eye(7) + 0.3 * X @ X.T}[metric]
    columns = np.eye(5) if metric == "none" else np.diag(np.arange(1.0, 6))
    metrics = {"row": np.diag(rows)[:, None] if metric == "weights" else rows, "column": np.diag(columns)[:, None]}
    result = mlinc.fit(data, "dcdd", dimensions=DCDD, options={} if metric == "none" else {"metrics": metrics})

    def residuals(t, u, v, w, fills):
        return sqrtm(rows) @ (np.where(np.isnan(data), fills, data) - dcdd_model(t, u, v, w)) @ sqrtm(columns)

    agrees(result, least_loss(residuals, (4,), (3,), (5,), (3,), (7, 5), starts=4))
    assert outside(Y, result.loadings["row"][:, 1]) < 1e-10
    np.testing.assert_allclose(np.diag(result.loadings["row"].T @ rows @ result.loadings["row"]), 1)


def test_dcdd_with_ranks_two_and_full():
    dimensions = {
        "one": {"rank": 2, "constraints": {"row": {"design": X}}},
        "two": {"rank": "full", "constraints": {"row": {"design": Y[:, :2]}, "column": {"design": Z}}},
    }
    result = mlinc.fit(TABLE, "dcdd", dimensions=dimensions)
    agrees(result, least_loss(lambda t, v, m: TABLE - X @ t @ v - Y[:, :2] @ m @ Z.T, (4, 2), (2, 5), (2, 3)))
    assert list(result.tables["loadings_row"].columns) == ["row", "one_1", "one_2", "two_1", "two_2"]


@with_and_without_gaps
def test_rectangular_across(gaps):
    data = gappy(TABLE, gaps)
    across = {"mode": "column", "equations": [{"one": {"1": 1, "2": -1}, "two": {"3": 2}}]}
    result = mlinc.fit(data, "dcdd", dimensions=DCDD, across=across)
    allowed = null_space(np.concatenate([[1, -1, 0, 0, 0], 2 * Z[2]])[None])

    def residuals(t, u, free):
        left, (v, w) = side_by_side(X, t, Y, u), np.split(allowed @ free, [5])
        return data - left / np.linalg.norm(left, axis=0) @ np.column_stack([v, Z @ w]).T

    agrees(result, least_loss(residuals, (4,), (3,), (7,), starts=12))
    columns = result.loadings["column"]
    assert columns[0, 0] - columns[1, 0] + 2 * columns[2, 1] == pytest.approx(0, abs=1e-12)
    assert figure(result, "parameters") == 3 + 2 + 7


@with_and_without_gaps
@pytest.mark.parametrize("weighted", [False, True])
def test_symmetric_dcdd_with_across(gaps, weighted):
    data, weights = gappy(STACK[2], gaps, symmetric=True), POSITIVE[:, 1:2] if weighted else np.ones((7, 1))
    options = {"input": "scalar_products"} | ({"metrics": {"row": weights}} if weighted else {})
    across = {"mode": "row", "equations": [{"one": {"1": 1}, "two": {"2": -1}}]}
    result = mlinc.fit(
        data, "dcdd", dimensions=two({"row": {"design": X}}, {"row": {"design": Y}}), options=options, across=across
    )
    allowed = null_space(np.concatenate([X[0], -Y[1]])[None])

    def residuals(free):
        points = side_by_side(X, (allowed @ free)[:4], Y, (allowed @ free)[4:])
        return np.sqrt(weights * weights.T) * (data - points @ points.T)

    agrees(result, least_loss(residuals, (6,), starts=12))
    assert result.loadings["row"][0, 0] == pytest.approx(result.loadings["row"][1, 1])
