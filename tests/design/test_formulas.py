"""Formulas against R's model.matrix, whose results r/formulas.R has stored."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline

from mlinc import InputError
from mlinc.data.attributes import Attribute
from mlinc.design.formula import Formula, NoValue
from mlinc.design.span import Span

FOLDER = Path(__file__).parent / "r"
LEVELS = pd.read_csv(FOLDER / "levels.csv", parse_dates=["day"])
IN_R = pd.read_csv(FOLDER / "formulas.csv", index_col=0)
KNOWN = 30


def typed(name, column):
    if name == "day":
        return Attribute(name, "date", (column - pd.Timestamp(0)).dt.days.to_numpy(float))
    if name in ("g", "h", "k", "grade"):
        categories = ("low", "mid", "high") if name == "grade" else tuple(sorted(set(column)))
        return Attribute(name, "factor", column.to_numpy(object), categories)
    return Attribute(name, "logical" if name == "wet" else "number", column.to_numpy(float))


ATTRIBUTES = {name: typed(name, column) for name, column in LEVELS.items()}
ATTRIBUTES |= dict.fromkeys(("soil depth", "a.b", "C", "in"), ATTRIBUTES["x"])


def design(text):
    return Formula(text, ("formula",), list(LEVELS)).designs(ATTRIBUTES, len(LEVELS), KNOWN)[0]


@pytest.mark.parametrize("text", IN_R.index)
def test_span_and_new_levels_are_those_of_r(text):
    matrix, (rank, *expected) = design(f"y ~ {text}").matrix, IN_R.loc[text]
    span = Span(matrix[:KNOWN])
    found = (matrix @ span.coefficients(LEVELS.y.to_numpy()[:KNOWN, None]))[:, 0]
    assert span.basis.shape[1] == rank
    np.testing.assert_allclose(found[~np.isnan(expected)], np.array(expected)[~np.isnan(expected)], atol=1e-7)


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("`soil depth` + a.b + C + in - 1", ["soil depth", "a.b", "C", "in"]),
        ("g + factor(dose)", ["Intercept", "g[T.b]", "g[T.c]", "C(dose)[T.2.5]", "C(dose)[T.10]", "C(dose)[T.50]"]),
        ("grade", ["Intercept", "grade[T.mid]", "grade[T.high]"]),
        ("relevel(g, 'b')", ["Intercept", "relevel(g, 'b')[T.a]", "relevel(g, 'b')[T.c]"]),
        ("h:x + z - 1", ["z", "h[u]:x", "h[v]:x"]),
        ("h:k", ["Intercept", "k[T.q]", "h[T.v]:k[p]", "h[T.v]:k[q]"]),
        ("wet + I(x>5)", ["Intercept", "wet[T.TRUE]", "I(x > 5)"]),
        ("0 + I( (x^2)/2. ) + np.log(x) + {x*z}", ["I(x ** 2 / 2.0)", "log(x)", "x * z"]),
        ("0 + poly(x,2)", ["poly(x, 2)[1]", "poly(x, 2)[2]"]),
        ("bs(x, degree=1, include_intercept=True)", ["Intercept", "bs(x, degree=1, include_intercept=True)[1]"]),
    ],
)
def test_columns_keep_the_user_s_names(text, columns):
    assert design(text).columns == columns


def test_poly_and_scale_have_r_s_values():
    x = LEVELS.x.to_numpy()[:KNOWN]
    columns = design("0 + scale(x) + poly(x, 3)").matrix[:KNOWN]
    orthogonal, triangle = np.linalg.qr(np.vander(x, 4, increasing=True))
    np.testing.assert_allclose(columns[:, 0], (x - x.mean()) / x.std(ddof=1))
    np.testing.assert_allclose(columns[:, 1:], (orthogonal * np.sign(np.diag(triangle)))[:, 1:], atol=1e-12)


def test_cr_interpolates_its_coefficients_at_its_knots():
    x = LEVELS.x.to_numpy()
    knots, heights = np.quantile(np.unique(x[:KNOWN]), np.linspace(0, 1, 4)), [1, -2, 0, 3]
    expected = CubicSpline(knots, heights, bc_type="natural")(x)
    np.testing.assert_allclose(design("cr(x, df=4) - 1").matrix @ heights, expected)


def test_a_long_formula_is_read():
    assert design("x" + "+z" * 900 + "-x").columns == ["Intercept", "z"]
    assert design("I(x" + "+z" * 117 + ")").matrix[0, 1] == pytest.approx(LEVELS.x[0] + 117 * LEVELS.z[0])


def test_only_terms_that_no_other_contains_are_testable():
    assert design("g * h + x + x:z + poly(z, 2)").testable == ["poly(z, 2)", "g:h", "x:z"]


@pytest.mark.parametrize(
    "text",
    [
        "I(x + len(__import__('pathlib').Path('ran').touch() or ''))",
        "I(open('ran', 'w'))",
        "{open('ran', 'w')}",
        "x.tofile('ran')",
        "I((x).to_csv('ran'))",
        "np.save('ran', x)",
        "I([open('ran', 'w') for x in x])",
        "I((lambda: open('ran', 'w'))())",
        "C(x, contrasts=open('ran', 'w'))",
        "bs(x, knots=[open('ran', 'w')])",
        """I(f"{open('ran', 'w')}")""",
    ],
)
def test_formula_runs_no_code(text, here):
    with pytest.raises(InputError, match="formula is"):
        design(text)
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("I('a' * 10000000000)", "arithmetic on the text"),
        ("poly(x, 10000000)", "whole number from 1 to 200"),
        ("poly(dose, 4)", "degree 4 in 4 distinct"),
        ("poly(g, 2)", "arithmetic on the text g"),
        ("poly(x, z, degree=2)", "Give it one variable"),
        ("I(poly(x, 2) + poly(x, 3))", "curves of different sizes"),
        ("bs(x, df=2)", "from 3 to 200"),
        ("ns(x, df=3, knots=4)", "both df and knots"),
        ("ns(x, knot=4)", "Did you mean 'knots'"),
        ("ns(dose, df=9)", "knot on its bound"),
        ("(" + "+".join(f"I(x+{n})" for n in range(30)) + ")^999999999", "too many terms"),
        ("poly(x, 20):poly(z, 20):poly(y, 20)", "more than 5000 columns"),
        ("factor(g, levels=c('a', 'b'))", "leaves 'c' out"),
        ("relevel(g, ref='d')", "the categories are 'a', 'b', 'c'"),
        ("2 * x", "inside I"),
        ("x^0.5", "write I"),
        ("x + (1 | g)", "holds '|'"),
        ("y ~ x ~ z", "formula is"),
        ("x:Condition(z)", "Add it on its own"),
        ("x + Condition()", "needs terms"),
        ("x + offset(z)", "calls 'offset'"),
        ("x +", "ends too soon"),
    ],
)
def test_refusals(text, said):
    with pytest.raises(InputError, match=said):
        design(text)


WORDS = [*"()+-*/^:,.>", "%in%", "0", "2", "x", "g", "wet", "'a'", "I(", "C(", "poly(", "ns(", "scale(", "Condition("]


@given(st.lists(st.sampled_from([*WORDS, "df=", "c(", "mean(", "relevel(", "x)", "g)"]), max_size=8))
def test_any_text_gives_finite_columns_or_one_message(words):
    try:
        built = design(" ".join(words))
    except (InputError, NoValue):
        return
    assert built is None or (built.matrix.shape == (32, len(built.columns)) and np.isfinite(built.matrix).all())
