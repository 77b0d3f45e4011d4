"""The test that the constraints are true."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import mlinc
from mlinc.analysis.lack_of_fit import Costs
from tests.analysis.test_terms import rate
from tests.planted import CASES
from tests.support import codes, gappy, noisy

ASKED = {"analysis": {"lack_of_fit": 19}, "solver": {"starts": 1}}
draw = np.random.default_rng(6).standard_normal


def p_value(result):
    return result.tables["comparison"]["p_lack_of_fit"][0]


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_every_model_rejects_a_design_that_lacks_a_column(case):
    array = gappy(noisy(case.array, 0.05, symmetric=case.symmetric), 0.05, symmetric=case.symmetric)
    keys = {"analysis": {"lack_of_fit": 4}, "solver": {"starts": 1}}
    false = case.fit(array, False, constraints={"a": {"design": case.design[:, :3]}}, **keys)
    assert p_value(false) == 0.2
    assert "few_permutations" in codes(false)


def test_covariate_is_no_lack_of_fit():
    def study(generator):
        (x, z, u), (a, b) = generator.standard_normal((3, 20)), generator.standard_normal((2, 8))
        constraints = {"row": {"attributes": pd.DataFrame({"x": x, "z": z}), "formula": "x + Condition(z)"}}
        values = 3 * np.outer(z, a) + 0.3 * generator.standard_normal((20, 8))
        keys = {"constraints": constraints, "analysis": {"lack_of_fit": 4}}
        return [p_value(mlinc.fit(values + np.outer(scores, b), "cp", 1, **keys)) for scores in (x, x + 0.5 * u)]

    true, false = rate(study, 25)
    assert 0.45 < true < 0.75  # 0.6 is the mean of a p value from four samples
    assert false == pytest.approx(0.2)


@pytest.mark.parametrize("loss", ["weights", "huber", "poisson"])
def test_other_losses(loss):
    def study(stray, generator):
        x, u = generator.random((2, 12))
        keys = {"constraints": {"row": {"design": np.column_stack([np.ones(12), x])}}, "solver": {"starts": 1}}
        means = np.outer(1 + x + stray * u, [10, 20, 40, 30, 15, 25])
        keys |= {"weights": 1 / means} if loss == "weights" else {"loss": loss}
        found = mlinc.fit(generator.poisson(means), "cp", 1, **keys)._findings
        costs = Costs.of(found.problem, found.solution)
        return np.log(costs.observed / costs(0))

    # The cost has ten degrees of freedom, so the mean of six such logarithms has a standard error of 0.27.
    assert abs(rate(partial(study, 0), 6)) < 0.8
    assert rate(partial(study, 3), 1) > 1.5


def test_words_claim_only_what_was_tested():
    design, scores = draw((30, 2)), draw((2, 8))
    keys = {"constraints": {"row": {"design": design}}, **ASKED}
    false = mlinc.fit(noisy((design + 0.5 * draw((30, 2))) @ scores, 0.1), "cp", 2, **keys)
    exact = mlinc.fit(design @ scores, "cp", 2, **keys)
    assert "the constraints on row cost more than noise would (p = 0.05)" in " ".join(false.summary())
    assert "There is no evidence of lack of fit for the constraints on row (p = 1)." in exact.summary()


def test_signs_are_constraints_too():
    values = noisy(np.outer(draw(15), draw(6)), 0.1)
    assert p_value(mlinc.fit(values, "cp", 1, constraints={"row": {"nonnegative": True}}, **ASKED)) == 0.05


def test_rival_that_fits_anything_leaves_no_test():
    result = mlinc.fit(draw((12, 2)), "cp", 2, constraints={"row": {"design": draw((12, 3))}}, **ASKED)
    assert p_value(result) is None
    assert "not_tested" in codes(result)


def test_refusals(here):
    values, constraints = draw((9, 6)), {"a": {"design": draw((6, 2))}}
    with pytest.raises(mlinc.InputError, match="lack_of_fit has no constraints to test"):
        mlinc.fit(values, "cp", 1, **ASKED)
    keys = {"modes": ["a", "b"], "constraints": constraints, **ASKED}
    with pytest.raises(mlinc.InputError, match="lack_of_fit needs the observations"):
        mlinc.fit(values.T @ values, "dcdd", 1, options={"input": "covariances"}, **keys)
    np.save("x.npy", draw((6, 900)))
    job = {"model": "cp", "rank": 1, "data": {"path": "x.npy", "modes": ["a", "b"]}, **ASKED}
    job |= {"constraints": {"a": {"formula": "a"}}}
    with pytest.raises(mlinc.InputError, match="lack_of_fit needs the whole array in memory"):
        mlinc.run(job | {"solver": {"memory_limit": "1KB"}}, write=False)


def test_a_design_that_centring_makes_false_is_named():
    normal = np.random.default_rng(8).standard_normal
    design = normal((30, 3))
    data = design @ normal((3, 8)) + normal((30, 8))

    def warns(columns, steps):
        keys = {"preprocess": steps, "constraints": {"row": {"design": columns}}, "analysis": {"lack_of_fit": 2}}
        return "uncentred_design" in codes(mlinc.fit(data, "cp", 2, **keys))

    centre = [{"center": "row"}]
    assert warns(design, centre)
    assert not warns(design, [])
    assert not warns(design - design.mean(axis=0), centre)
    assert not warns(np.column_stack([design, np.ones(30)]), centre)
