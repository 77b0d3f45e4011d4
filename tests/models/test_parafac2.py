"""PARAFAC2's optima, against planted solutions, TensorLy, MatCoupLy and direct minimisation."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import isotonic_regression, minimize

import mlinc
from mlinc.solvers.parafac2_bounds import Cone
from mlinc.solvers.shapes import Shape
from tests.support import codes, congruence, figure, gappy, noisy, outside

MODES = ["run", "time", "channel"]


def planted(slices=6, rows=14, columns=6, rank=2, seed=0):
    """Peaks that are moved as a whole by up to three rows, so that their cross-products are exactly equal."""
    generator = np.random.default_rng(seed)
    peaks = np.exp(-0.5 * ((np.arange(rows - 3)[:, None] - np.linspace(0.3, 0.6, rank) * (rows - 3)) / 1.6) ** 2)
    b = np.array([np.pad(peaks, [(k % 4, 3 - k % 4), (0, 0)]) for k in range(slices)])
    c, a = generator.uniform(0.2, 2, (slices, rank)), generator.random((columns, rank)) ** 2
    return b * c[:, None] @ a.T, c, b, a


def fit(array, rank=2, starts=3, **keys):
    return mlinc.fit(array, "parafac2", rank, modes=MODES, solver={"starts": starts, **keys.pop("solver", {})}, **keys)


def parts(result, array):
    """C with the core in it, the Bₖ and A."""
    c, rows, a = (result.loadings[mode] for mode in MODES)
    b = np.zeros((*array.shape[:2], c.shape[1]))
    b[~np.isnan(array).all(axis=2)] = rows
    return c * result.tables["core"]["value"], b, a


def require_model(result, array, weights=1):
    """The loadings are a PARAFAC2 model, and have the loss that is reported."""
    c, b, a = parts(result, array)
    assert result.converged
    assert c.min() >= 0
    np.testing.assert_allclose(np.einsum("kjr,kjr->kr", b, b), 1, atol=1e-6)
    assert np.ptp(b.mT @ b, axis=0).max() < 1e-6
    loss = np.nansum(weights * (array - b * c[:, None] @ a.T) ** 2)
    assert loss == pytest.approx(figure(result, "ss_residual"), rel=1e-8, abs=1e-18)


@pytest.mark.parametrize("gaps", [0, 0.1])
@pytest.mark.parametrize("rank", [1, 2, 3])
def test_planted_solution_is_recovered_with_each_slice_s_signs(rank, gaps):
    array, *truth = planted(8, 18, 8, rank)
    result = fit(observed := gappy(array, gaps), rank)
    require_model(result, observed)
    np.testing.assert_allclose(result.fitted(), array, atol=1e-7)
    for found, true in zip(parts(result, observed), truth):
        assert congruence(found.reshape(-1, rank), true.reshape(-1, rank)) > 1 - 1e-9
        assert found.min() > -1e-5


def test_a_component_may_be_absent_from_slices():
    _, c, b, a = planted(8)
    c[0, 0] = c[3, 1] = 0
    result = fit(array := b * c[:, None] @ a.T)
    require_model(result, array)
    assert result.fit_percent > 100 - 1e-9
    assert congruence(result.loadings["run"], c) > 1 - 1e-8


def test_a_surplus_component_is_named():
    assert "surplus" in codes(fit(planted(rank=1)[0]))


def test_tensorly_agrees_on_slices_of_unequal_length():
    from tensorly.decomposition import parafac2
    from tensorly.parafac2_tensor import parafac2_to_slices

    array = noisy(planted()[0], 0.1)
    array[0, -3:] = array[3, :2] = np.nan
    slices = [each[~np.isnan(each[:, 0])] for each in array]
    theirs = parafac2(slices, 2, init="svd", tol=1e-12, random_state=0)
    result = fit(array)
    require_model(result, array)
    loss = sum(((each - model) ** 2).sum() for each, model in zip(slices, parafac2_to_slices(theirs)))
    assert figure(result, "ss_residual") == pytest.approx(loss, rel=1e-6)
    assert congruence(result.loadings["channel"], theirs.factors[2]) > 1 - 1e-6
    assert (figure(result, "missing_cells"), figure(result, "degrees_of_freedom")) == (0, (6 * 14 - 5) * 6)


def test_matcouply_agrees_on_the_nonnegative_fit():
    from matcouply.decomposition import parafac2_aoadmm

    array = noisy(planted(4, 10, 5)[0], 0.1)
    theirs = parafac2_aoadmm(list(array), 2, non_negative=True, random_state=0, n_iter_max=400, tol=1e-9)
    result = fit(array, nonnegative=True)
    require_model(result, array)
    assert min(part.min() for part in parts(result, array)) == 0
    assert figure(result, "ss_residual") == pytest.approx(((array - theirs.to_tensor()) ** 2).sum(), rel=1e-3)
    assert congruence(result.loadings["channel"], theirs[1][2]) > 0.9999


TRUTH = [
    np.array([[0.2, 1.2], [1.2, 1], [1.3, 2.5], [3, 2.4]]),
    np.array([np.roll([[1, 0], [0.6, 0.1], [0.1, 0.7], [0, 1], [0, 0]], k, axis=0) for k in range(4)]),
    np.array([[1, 0], [0.7, 0.3], [0.2, 0.6], [0, 1]]),
]
SMALL = noisy(TRUTH[1] * TRUTH[0][:, None] @ TRUTH[2].T, 0.1)
WEIGHTS = np.random.default_rng(1).uniform(0.1, 5, SMALL.shape)
ON_SLICES, ON_SHARED = np.column_stack([TRUTH[0], np.arange(4)]), np.column_stack([TRUTH[2], np.ones(4)])


def rising(matrix):
    return np.diff(matrix, axis=-2)


# The job's keys, and the same as inequalities on C, the Bₖ and A.
CONSTRAINED = {
    "free": ({}, None),
    "weights": ({"weights": WEIGHTS}, None),
    "ridge": ({"ridge": 0.05}, None),
    "designs": ({"constraints": {"run": {"design": ON_SLICES}, "channel": {"design": ON_SHARED}}}, None),
    "profiles": ({"constraints": {"time": {"nonnegative": True}}}, lambda c, b, a: [b]),
    "growth": ({"constraints": {"run": {"monotone": "increasing"}}}, lambda c, b, a: [rising(c)]),
    "all at once": (
        {"nonnegative": True, "weights": WEIGHTS, "ridge": 0.05, "constraints": {"channel": {"design": ON_SHARED}}},
        lambda c, b, a: [b, a],
    ),
}


@pytest.mark.parametrize(("keys", "bounds"), CONSTRAINED.values(), ids=CONSTRAINED)
def test_direct_minimisation_from_the_truth_does_no_better(keys, bounds):
    array = gappy(SMALL, 0.05) if "weights" in keys else SMALL
    weights, constraints = keys.get("weights", 1), keys.get("constraints", {})
    left, right = (constraints.get(mode, {}).get("design", np.eye(4)) for mode in ("run", "channel"))
    first = [np.linalg.lstsq(left, TRUTH[0])[0], TRUTH[1], np.linalg.lstsq(right, TRUTH[2])[0]]

    def split(point):
        c, b, a = np.split(point, np.cumsum([part.size for part in first[:2]]))
        return left @ c.reshape(-1, 2), b.reshape(4, 5, 2), right @ a.reshape(-1, 2)

    def loss(c, b, a):
        sizes = (c**2).sum(axis=0) * (b[0] ** 2).sum(axis=0) * (a**2).sum(axis=0)
        return np.nansum(weights * (array - b * c[:, None] @ a.T) ** 2) + keys.get("ridge", 0) * sizes.sum()

    def inequalities(c, b, a):
        return np.concatenate([part.ravel() for part in [c, *(bounds(c, b, a) if bounds else ())]])

    def ties(_, b, __):
        return np.diff(b.mT @ b, axis=0).reshape(3, 4)[:, [0, 1, 3]].ravel()

    rules = [
        {"type": "eq", "fun": lambda x: ties(*split(x))},
        {"type": "ineq", "fun": lambda x: inequalities(*split(x))},
    ]
    start = np.concatenate([part.ravel() for part in first])
    direct = minimize(lambda x: loss(*split(x)), start, method="SLSQP", constraints=rules, tol=1e-9)
    result = fit(array, **keys)
    require_model(result, array, weights)
    c, b, a = parts(result, array)
    assert inequalities(c, b, a).min() > -1e-12
    assert max(outside(left, c), outside(right, a)) < 1e-10
    assert direct.fun * (1 - 1e-3) < loss(c, b, a) < direct.fun * (1 + 1e-6)


def test_weights_of_0_and_1_are_missing_cells():
    gaps = gappy(SMALL, 0.1)
    one, other = fit(gaps), fit(np.nan_to_num(gaps, nan=99), weights=1.0 * ~np.isnan(gaps))
    np.testing.assert_allclose(one.loadings["time"], other.loadings["time"], atol=1e-9)


def test_unimodal_profiles_are_nearer_to_the_planted_peaks():
    array, _, b, _ = planted(8, columns=12)
    array = noisy(array, 0.1)
    array[0, -2:] = b[0, -2:] = np.nan
    result = fit(array, starts=2, nonnegative=True, constraints={"time": {"unimodal": True}})
    require_model(result, array)
    for profile in parts(result, array)[1].mT.reshape(-1, 14):
        assert (np.diff(profile[: profile.argmax() + 1]) >= 0).all()
        assert (np.diff(profile[profile.argmax() :]) <= 0).all()
    truth = b[~np.isnan(b[:, :, 0])]
    assert congruence(result.loadings["time"], truth) > congruence(fit(array).loadings["time"], truth) > 0.9


def test_monotone_profiles_end_where_their_slice_does():
    """At rank 1 the profiles are free but for their shape, so each is the isotonic regression of its slice's scores."""
    array = noisy(np.linspace(1, 3, 9)[:, None] * np.arange(1, 4.0) * np.ones((4, 1, 1)), 0.2)
    array[2, 6:] = np.nan
    result = fit(array, 1, constraints={"time": {"monotone": "increasing"}})
    c, b, a = parts(result, array)
    for amount, profile, scores in zip(c, b, array @ a):
        rows = ~np.isnan(scores[:, 0])
        np.testing.assert_allclose(amount * profile[rows, 0], isotonic_regression(scores[rows, 0]).x, rtol=1e-6)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from(["increasing", "decreasing", "unimodal"]), st.booleans())
def test_one_regression_for_all_profiles_equals_one_for_each(seed, kind, nonnegative):
    generator = np.random.default_rng(seed)
    present, shape = generator.random((3, 7)) < 0.8, Shape(kind, generator.permutation(7))
    present[:, 0] = True
    cone, matrices = Cone.along(nonnegative, shape, present), generator.standard_normal((2, 21, 2))
    found = cone.nearest(matrices, cone.rises(matrices))
    for start, k, r in np.ndindex(2, 3, 2):
        rows = 7 * k + shape.order[present[k, shape.order]]
        own = Shape(kind, np.arange(len(rows)))
        expected = own.nearest(matrices[start, rows, r], np.ones(len(rows)), nonnegative=nonnegative)
        np.testing.assert_allclose(found[start, rows, r], expected.clip(0) if nonnegative else expected, atol=1e-12)


@settings(max_examples=5)
@given(st.integers(0, 10**6), st.sampled_from([1e-12, 1e12]))
def test_fit_depends_on_neither_the_unit_nor_the_order_of_a_slice_s_rows(seed, unit):
    array, generator = noisy(planted()[0], 0.05), np.random.default_rng(seed)
    one, other = fit(array), fit(unit * np.array([each[generator.permutation(14)] for each in array]))
    assert one.fit_percent == pytest.approx(other.fit_percent, abs=1e-8)
    np.testing.assert_allclose(one.loadings["run"], other.loadings["run"], atol=1e-5)


@pytest.mark.parametrize(("slices", "rank"), [(2, 2), (3, 2), (5, 1), (5, 2), (5, 3)])
def test_parameters_are_the_rank_of_the_jacobian(slices, rank):
    generator = np.random.default_rng(0)
    shapes = [(slices, 1, rank), (slices, 5, rank), (rank, rank), (rank, 4)]
    ends = np.cumsum([np.prod(shape) for shape in shapes])

    def model(point):
        c, u, f, a = (part.reshape(shape) for part, shape in zip(np.split(point, ends[:-1]), shapes))
        return np.linalg.qr(u).Q @ f * c @ a

    point = generator.standard_normal(ends[-1])
    jacobian = np.array([(model(point + step) - model(point - step)).ravel() for step in 1e-5 * np.eye(ends[-1])])
    result = fit(model(point), rank, 1, solver={"max_iterations": 2})
    assert figure(result, "parameters") == np.linalg.matrix_rank(jacobian, 1e-11)
    assert ("not_unique" in codes(result)) == (slices < 4)


def test_components_that_cancel_are_named_and_a_ridge_stops_them():
    """The array is the derivative of one component, which two approach as they grow apart."""
    generator = np.random.default_rng(0)
    (c, dc), (b, db), (a, da) = (generator.uniform(0.5, 1.5, (2, size)) - [[0], [1]] for size in (6, 7, 5))
    array = sum(np.einsum("k,j,i->kji", *each) for each in [(dc, b, a), (c, db, a), (c, b, da)])
    (notice,) = (each for each in fit(array, solver={"max_iterations": 300}).warnings if each.code == "degenerate")
    assert "ridge" in notice.message
    assert not fit(array, ridge=0.01).degenerate
