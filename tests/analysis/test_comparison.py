"""What the constraints cost."""

import numpy as np
import pytest

import mlinc
from tests.planted import CASES
from tests.support import frame, noisy, outer

every_model = pytest.mark.parametrize("case", CASES.values(), ids=CASES)
draw = np.random.default_rng(8).standard_normal
CUBE = noisy(outer(draw((20, 3)), draw((10, 3)), draw((9, 3))), 0.2)


@every_model
def test_comparison_and_permutations(case):
    array = noisy(case.array, 0.1, symmetric=case.symmetric)
    result, free = case.fit(array, analysis={"compare": True, "permutations": 19}), case.fit(array, False)
    table = frame(result, "comparison").set_index("solution")
    assert table.fit_percent.tolist() == pytest.approx([result.fit_percent, free.fit_percent])
    assert table.parameters["unconstrained"] - table.parameters["constrained"] == (12 - 5) * 2
    assert table.p_value["constrained"] == 0.05
    assert frame(result, "comparison_components").congruence.min() > 0.97


@pytest.mark.parametrize("model", ["dcdd", "cp"])
def test_dimensions_are_compared_with_the_pooled_solution(model):
    data, designs = CUBE[:, :, 0] if model == "dcdd" else CUBE, [draw((20, 3)), draw((20, 4))]
    modes = list("abc")[: data.ndim]
    dimensions = {name: {"constraints": {"a": {"design": design}}} for name, design in zip("xy", designs)}
    table = frame(mlinc.fit(data, model, modes=modes, dimensions=dimensions, analysis={"compare": True}), "comparison")
    assert list(table.solution) == ["constrained", "pooled", "unconstrained"]
    assert table.fit_percent[1] == pytest.approx(
        mlinc.fit(data, model, 2, modes=modes, constraints={"a": {"design": np.hstack(designs)}}).fit_percent
    )


def test_design_that_spans_everything_has_p_of_one():
    result = mlinc.fit(CUBE, "cp", 2, constraints={"mode3": {"design": draw((9, 9))}}, analysis={"permutations": 9})
    assert result.tables["comparison"]["p_value"] == [1]
