"""What a formula drops is said, `.` is the other columns, and R's other habits get an answer."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import pmfi
from pmfi.model.syntax.equations import parse

pytestmark = pytest.mark.filterwarnings("ignore:The models lack")


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    data = pmfi.datasets.simulate(400, seed=0, full=True)[["A", "Y", "x1", "x2", "x3"]]
    return data.assign(g=rng.choice(["u", "v", "w"], 400), old=rng.random(400) < 0.5)


def fitted(data, outcome, treatment="A ~ x1", incomplete=(), **options):
    return pmfi.fit(pmfi.Model.from_formulas(treatment, outcome, incomplete, **options), data)


def labels(fit, response="Y"):
    names = fit.parameters.parameter.values.tolist()
    found = [name.partition(": ")[2] for name in names if name.startswith(f"{response}: ")]
    return [name for name in found if name not in ("Intercept", "sigma")]


@pytest.mark.parametrize(
    ("side", "remedy"),
    [
        ("x1 + x1^2", "I(x1**2)"),
        ("x1**3", "I(x1**3)"),
        ("A:x1^2", "I(x1**2)"),
        ("(x1 + x2^2)^2", "I(x2**2)"),
        ("exp(x1)^2", "I(exp(x1)**2)"),
        ("(x1:x2)^2", "I((x1 * x2)**2)"),
        ("x1 * x1", "I(x1**2)"),
        ("x1:x2:x1", "I(x1**2)"),
        ("x1 * (x1 + x2)", "I(x1**2)"),
        ("x1 - x2", "I(a - b)"),
    ],
)
def test_a_dropped_term_is_reported(data, side, remedy):
    with pytest.warns(pmfi.PmfiWarning, match=re.escape(remedy)):
        fit = fitted(data, f"Y ~ A + {side}")
    [message] = [text for text in fit.warnings if text.startswith(f"In Y ~ A + {side}, ")]
    assert remedy in message


@pytest.mark.parametrize("method", ["fi", "robust", "complete_case", pmfi.MI(sampler="laplace")])
@pytest.mark.parametrize("place", range(3))
@pytest.mark.filterwarnings("ignore::pmfi.PmfiWarning")
def test_every_method_reports_it_in_every_equation(data, method, place):
    formulas = ["A ~ x1 + x2", "Y ~ A + x1 + x2", "x2 ~ x1"]
    formulas[place] += " + x1^2"
    data.loc[:40, "x2"] = np.nan
    fit = pmfi.fit(pmfi.Model.from_formulas(*formulas), data, method, seed=1)
    assert sum("x1^2 means x1" in message for message in fit.warnings) == 1


@pytest.mark.parametrize(
    "side", ["(a + b)^2", "(a + b)^3", "(a + b) * (a + b)", "a * b - a:b", "a + a * b", "a - 1"]
)
def test_ordinary_crossing_drops_nothing(side):
    assert parse(f"Y ~ {side}").dropped == ()


def test_a_piece_keeps_the_text_and_code_by_which_checkpoints_know_it():
    formula = 'Y ~ np.log( `a b` ):C(g,reference="v") + I(x^2-z) + I((x>0)&~(z==1))'
    assert [[(x.text, x.code) for x in term] for term in parse(formula).terms] == [
        [("I(x ** 2 - z)", "I(_number(_0 ** 2) - _1)")],
        [("I((x > 0) & ~(z == 1))", "I(_compare('Gt', _0, 0) & ~_compare('Eq', _1, 1))")],
        [("np.log(`a b`)", "log(_0)"), ("C(g, reference='v')", "C(_0, reference='v')")],
    ]


@pytest.mark.parametrize(
    ("side", "expected"),
    [
        ("A * old", ["A", "old", "A:old"]),
        ("A * I(x1 > 0)", ["A", "I(x1 > 0)", "A:I(x1 > 0)"]),
        ("old + old:A", ["old", "old[False]:A", "old[True]:A"]),
        ("0 + old + g + A", ["old", "g[u]", "g[v]", "g[w]", "A"]),
        ("A + relevel(g, ref='v')", ["A", "relevel(g, ref='v')[u]", "relevel(g, ref='v')[w]"]),
        ("A + relevel(g, 3)", ["A", "relevel(g, 3)[u]", "relevel(g, 3)[v]"]),
    ],
)
def test_labels_name_a_level_only_where_there_is_a_choice(data, side, expected):
    assert labels(fitted(data, f"Y ~ {side}")) == expected


@pytest.mark.parametrize("levels", [[False, True], ["no", "yes"]])
def test_a_treatment_with_labels_is_a_factor(data, levels):
    data["A"] = np.array(levels)[data.A.astype(int)]
    fit, peer = fitted(data, "Y ~ A + A:x2"), smf.ols("Y ~ A + A:x2", data).fit()
    found = fit.parameters.estimate.sel(parameter=[f"Y: A[{level}]:x2" for level in levels])
    np.testing.assert_allclose(found, peer.params.iloc[-2:], rtol=1e-6)


def test_an_incomplete_boolean_is_the_same_factor_as_text(data):
    data["old"] = data.old.astype("boolean").mask(data.index < 80)
    text = data.assign(old=data.old.map({True: "b", False: "a"}))
    logical, named = (fitted(table, "Y ~ x1 + old + old:A").effect() for table in (data, text))
    assert float(logical.estimate) == pytest.approx(float(named.estimate), abs=1e-6)
    assert float(logical.se) == pytest.approx(float(named.se), abs=1e-6)


@pytest.mark.parametrize("treatment", ["A ~ .", "A ~ . - Y"])
def test_a_dot_is_the_other_columns_and_never_a_later_one(data, treatment):
    data = data.assign(x2=data.x2.mask(data.index < 40), x3=data.x3.mask(data.index > 360))
    data = data.drop(columns=["g", "old"])
    fit = fitted(data, "Y ~ A * .", treatment, ["x2 ~ .", "x3 ~ ."], families={"x2": "gaussian"})
    stated = fitted(data, "Y ~ A * (x1 + x2 + x3)", "A ~ x1 + x2 + x3", ["x2 ~ x1", "x3 ~ x1 + x2"])
    assert labels(fit, "A") == ["x1", "x2", "x3"]
    pd.testing.assert_frame_equal(fit.summary(), stated.summary())
    assert f"{treatment} uses 'x1', 'x2', 'x3'." in fit.info["notes"]


def test_a_column_taken_from_a_dot_is_not_read(data):
    data["day"] = pd.Timestamp("2020-01-01")
    assert labels(fitted(data, "Y ~ . - day - g")) == ["A", "x1", "x2", "x3", "old"]


def test_a_dot_needs_names(data):
    with pytest.raises(pmfi.DataError, match="named by text, not 7"):
        fitted(data.rename(columns={"g": 7}), "Y ~ .")


@pytest.mark.parametrize(
    ("side", "advice"),
    [
        (". - x11", "Did you mean 'x1'"),
        (". - A", "must contain the treatment"),
        ("s(x1)", "ns(x, df=4)"),
        ("interaction(g, old)", "a * b"),
        ("I(x1 - mean(x1))", "center(x)"),
        ("ns(x1, knots=quantile(x1, 0.5))", "knots=[1, 2]"),
        ("ns(x1, knots=1:2)", "[1, 2, 3]"),
        ("ns(x1, 3, intercept=TRUE)", "ns(x, df=4)"),
        ("scale(x1, scale=FALSE)", "center(x)"),
        ("cut(x1, 3)", "cut(x, [18.5, 25, 30])"),
        ("poly(x1, x2, degree=2)", "of one column"),
        ("rcs(x1, 2)", "at least 3"),
        ("rcs(x1, c(1, 2))", "three knots or more"),
        ("rcs(x3, 4)", "too few distinct values"),
        ("ns(x1, 3, Boundary.knots=c(90, 99))", "Widen them"),
        ("factor(g, labels=c('a', 'b', 'c'))", "C(g, reference='b')"),
        ("factor(g, levels=c('u', 'v'))", "lacks 'w'"),
        ("relevel(g, ref=7)", "ref='7'"),
        ("relevel(g, ref='z')", "'z' does not occur"),
        ("C(g, contr.sum)", "reference='level'"),
        ("C(g, Treatment('v'))", "reference='level'"),
        ("as.numeric(g)", "labels have no order"),
        ("is.na(x1)", "missingness="),
        ("strata(g)", "pmfi.Design"),
        ("data$x1", "without its table"),
        ("log(data$x1)", "without its table"),
        ("I(x1 %% 2)", "floor(x / 2)"),
        ("x1 > 0", "I(x > 2)"),
        ("g %in% c('u', 'v')", "I(g %in% c('u', 'v'))"),
        ("x1 / 10", "I(x1 / 10)"),
        ("x1^0.5", "I(x1**0.5)"),
        ("x1^-1", "I(x1**-1)"),
        ("x1 x2", "Join terms with +"),
        ("x1 +", "add a term"),
        ("x1 *", "each side of *"),
        ("log(x1", "missing ')'"),
        ("x1)", "match its ')'"),
        ("'x1'", "`body mass`"),
        ("5", "bare number"),
        ("A:offset(x1)", "cannot be crossed"),
        ("x2 - offset(x1)", "offset(-x)"),
        ("log(offset(x1))", "outermost"),
        ("offset(g)", "holds labels"),
        ("offset(ns(x1, 2))", "one number for each row"),
    ],
)
def test_an_error_gives_pmfis_spelling(data, side, advice):
    with pytest.raises(pmfi.PmfiError, match=re.escape(advice)) as caught:
        fitted(data, f"Y ~ A + {side}")
    assert not re.search(r"\b_\w|Tensor|token|positional|Syntax", str(caught.value))
