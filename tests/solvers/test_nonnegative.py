"""Non-negative cores, Poisson's loss and the ridge, against direct minimisation and the peers."""

import numpy as np
import pytest

from tests.direct import deviance_residuals, drawn
from tests.support import codes, figure

CORES = ["tuckals3", "tuckals2", "dedicom", "dedicom-weighted"]
ALL = ["cp", "matrix", *CORES]


def touching_zero(name):
    """Data whose free fit has negative parts, so that the bounds bind."""
    family, parts, array = drawn(name, 0.05)
    return family, parts, array - 0.6 * array.mean()


def assert_nonnegative(result):
    assert min(part.min() for part in (result.core, *result.loadings.values())) >= 0
    assert result.converged


@pytest.mark.parametrize("name", CORES)
@pytest.mark.parametrize("gaps", [False, True])
def test_nonnegative_fit_is_no_worse_than_direct_minimisation(name, gaps):
    family, parts, array = touching_zero(name)
    seen = np.random.default_rng(1).random(array.shape) >= (0.1 if gaps else 0)
    result = family.fit(np.where(seen, array, np.nan), nonnegative=True)
    assert_nonnegative(result)
    loss = (seen * (array - result.fitted()) ** 2).sum()
    assert figure(result, "ss_residual") == pytest.approx(loss)
    assert loss <= family.least(lambda model, _: [seen * (array - model)], parts, nonnegative=True) * (1 + 1e-6)
    assert loss > figure(family.fit(np.where(seen, array, np.nan)), "ss_residual") * 1.001


def test_nonnegative_dedicom_with_designs_and_an_ignored_diagonal():
    family, parts, array = touching_zero("dedicom")
    groups, days = np.eye(4)[[0, 0, 1, 2, 3, 3]], np.eye(2)[[0, 1, 1]]
    constraints = {"a": {"design": groups}, "s": {"design": days}}
    result = family.fit(array, nonnegative=True, constraints=constraints, options={"diagonal": "ignore"})
    assert_nonnegative(result)
    assert result.loadings["a"][0] == pytest.approx(result.loadings["a"][1])

    def residuals(_, p):
        a, relations = groups @ p[0][:4], p[1][[0, 1, 1]]
        return [(1 - np.eye(6)) * (array - a @ relations @ a.T)]

    assert figure(result, "ss_residual") == pytest.approx(family.least(residuals, parts, nonnegative=True), rel=1e-5)


def test_one_nonnegative_mode_leaves_the_others_orthonormal():
    family, _, array = touching_zero("tuckals3")
    result = family.fit(array, constraints={"a": {"nonnegative": True}}, rotate={"method": "varimax"})
    assert result.loadings["a"].min() >= 0
    assert result.loadings["b"].T @ result.loadings["b"] == pytest.approx(np.eye(2))
    assert family.fit(array, nonnegative=True).fit_percent <= result.fit_percent <= family.fit(array).fit_percent + 1e-8


def test_nonnegative_tucker_matches_or_beats_tensorly():
    from tensorly import tucker_to_tensor
    from tensorly.decomposition import non_negative_tucker_hals

    family, _, array = drawn("tuckals3", 0.1)
    peer = tucker_to_tensor(non_negative_tucker_hals(array.clip(0), [2, 2, 2], n_iter_max=150, random_state=0))
    loss = ((array.clip(0) - peer) ** 2).sum()
    assert 0.9 * loss < figure(family.fit(array.clip(0), nonnegative=True), "ss_residual") <= loss * (1 + 1e-9)


def counts_of(name, mean=8):
    """Weighted slices have no best fit to so few counts: R diverges as their weights vanish."""
    mean = 80 if name == "dedicom-weighted" else mean
    family, parts, signal = drawn(name, 0)
    parts[0] = parts[0] * (mean / signal.mean()) ** (0.5 if "dedicom" in name else 1)
    return family, parts, np.random.default_rng(6).poisson(family.build(*parts)).astype(float)


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("weighted", [False, True])
def test_poisson_fit_is_no_worse_than_direct_minimisation(name, weighted):
    family, parts, counts = counts_of(name)
    weights = np.random.default_rng(7).choice([0, 1, 1, 1, 2, 3], counts.shape) if weighted else np.ones(counts.shape)
    result = family.fit(counts, loss="poisson", **({"weights": weights} if weighted else {}))
    assert_nonnegative(result)
    deviance = (weights * deviance_residuals(counts, result.fitted().clip(1e-300)) ** 2).sum()
    null = (weights * deviance_residuals(counts, np.average(counts, weights=weights)) ** 2).sum()
    assert figure(result, "deviance") == pytest.approx(deviance)
    assert result.fit_percent == pytest.approx(100 * (1 - deviance / null))
    least = family.least(lambda model, _: [weights**0.5 * deviance_residuals(counts, model)], parts, nonnegative=True)
    assert deviance <= least * (1 + 1e-6)


def test_poisson_of_rank_1_is_independence():
    family, _, counts = counts_of("matrix", 2)
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    assert family.fit(counts, rank=1, loss="poisson").fitted() == pytest.approx(expected, abs=1e-6)


def test_poisson_with_a_factor_is_the_fit_to_the_groups_sums():
    family, _, counts = counts_of("cp")
    result = family.fit(counts, loss="poisson", constraints={"a": {"design": np.eye(3)[[0, 0, 1, 1, 2, 2]]}})
    sums = family.fit(counts[::2] + counts[1::2], loss="poisson")
    assert 2 * result.fitted()[::2] == pytest.approx(sums.fitted(), abs=1e-3)


def test_poisson_matches_or_beats_pyttb():
    import pyttb

    family, _, counts = counts_of("cp")
    np.random.seed(0)  # noqa: NPY002  (pyttb draws its start from the global generator)
    peer = pyttb.cp_apr(pyttb.tensor(counts), 2, maxiters=300, printitn=0)[0].full().data
    deviance = (deviance_residuals(counts, peer.clip(1e-300)) ** 2).sum()
    assert 0.9 * deviance < figure(family.fit(counts, loss="poisson"), "deviance") <= deviance * (1 + 1e-9)


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("kind", ["complete", "gaps", "nonnegative", "poisson"])
def test_ridge_is_that_of_direct_minimisation(name, kind):
    family, parts, array = counts_of(name)
    seen = np.random.default_rng(1).random(array.shape) >= (0.2 if kind == "gaps" else 0)
    keys = {"nonnegative": {"nonnegative": True}, "poisson": {"loss": "poisson"}}.get(kind, {})
    rotates, ridge = not keys and name not in ("cp", "dedicom-weighted"), 0.002 if kind == "poisson" else 0.05

    def errors(model):
        return deviance_residuals(array, model.clip(1e-300)) if kind == "poisson" else seen * (array - model)

    result = family.fit(np.where(seen, array, np.nan), ridge=ridge, **keys)
    loss = (errors(result.fitted()) ** 2).sum()
    assert figure(result, "ss_residual") == pytest.approx(loss)
    least = family.least(
        lambda model, p: [errors(model), ridge**0.5 * (model if rotates else family.core(*p))], parts, bool(keys)
    )
    assert all(np.linalg.norm(matrix, axis=0) == pytest.approx(1) for matrix in result.loadings.values())
    assert loss + ridge * (result.core**2).sum() <= least * (1 + 1e-6)


def test_ridge_is_the_remedy_for_diverging_components():
    import mlinc

    generator = np.random.default_rng(0)
    x, y = generator.standard_normal((2, 3, 5))
    array = sum(np.einsum("i,j,k", *(y[n] if n == one else x[n] for n in range(3))) for one in range(3))
    free = mlinc.fit(array, "cp", 2, solver={"starts": 2, "max_iterations": 200})
    assert "ridge: 0.01" in next(notice.message for notice in free.warnings if notice.code == "degenerate")
    assert "degenerate" not in codes(mlinc.fit(array, "cp", 2, ridge=0.01))
