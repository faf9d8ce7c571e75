"""The indicator method is the analysis of a table in which a blank is a value of its own."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import pmfi

pytestmark = pytest.mark.filterwarnings("ignore::pmfi.PmfiWarning")


def acted_on(n=800, seed=0):
    """The treatment follows x only where it was seen, and a blank itself. The effect is 1."""
    rng = np.random.default_rng(seed)
    x, z, w = rng.normal(size=(3, n))
    blank, kind = rng.random(n) < expit(1.5 * x - 0.5), rng.choice(list("abc"), n)
    A = rng.binomial(1, expit(np.where(blank, -1, x) + 0.3 * z))
    table = pd.DataFrame(dict(x=x, z=z, w=w, kind=kind, A=A, Y=A + x + z + rng.normal(size=n)))
    lost = {"x": blank, "w": rng.random(n) < 0.3, "kind": rng.random(n) < 0.2}
    return table.assign(**{name: table[name].mask(rows) for name, rows in lost.items()})


def by_hand(table):
    marks = {f"no_{name}": table[name].isna().astype(int) for name in ("x", "w")}
    return table.assign(**marks).fillna({"x": 17.0, "w": -3.0, "kind": "blank"})


@pytest.mark.parametrize(
    ("terms", "written"),
    [
        ("x + z + kind", "x + no_x + z + kind"),
        ("x * z + I(x**2)", "(x + no_x) * z + I(x**2)"),
        ("x * w", "(x + no_x) * (w + no_w)"),
    ],
)
def test_it_equals_the_analysis_by_hand_whatever_fills_the_blanks(terms, written):
    table = acted_on()
    models = (pmfi.Model.from_formulas(f"A ~ {x}", f"Y ~ A * ({x})") for x in (terms, written))
    found, wanted = (
        pmfi.fit(next(models), table, "indicator"),
        pmfi.fit(next(models), by_hand(table)),
    )
    assert_allclose(found.summary()[["estimate", "se"]], wanted.summary()[["estimate", "se"]], 1e-4)


def test_it_is_right_where_the_doctor_acted_on_the_blank_and_imputing_is_not():
    model = pmfi.Model.from_columns("A", "Y", ["x", "z"])
    found = pmfi.compare(model, acted_on(5000), ["indicator", "fi"], estimators="aipw", seed=1)
    errors = (abs(found["estimate"] - 1) / found["se"]).values.ravel()
    assert errors[0] < 3 < errors[1]


@pytest.mark.slow
def test_columns_that_are_blank_together_share_an_indicator_which_is_balanced_and_saved(tmp_path):
    table = acted_on()
    table = table.assign(
        w=table.z.shift(fill_value=0).mask(table.x.isna()), x_missing=table.index % 2
    )
    found = pmfi.fit(pmfi.Model.from_columns("A", "Y", ["x", "w", "x_missing"]), table, "indicator")
    assert found.info["submodels"]["A"][0] == "A ~ x + w + x_missing + x_missing_"
    assert "x_missing_" in found.diagnostics.balance()["term"]
    found.save(tmp_path / "fit.nc")
    loaded = pmfi.load(tmp_path / "fit.nc")
    loaded.report(tmp_path / "report.html")
    assert repr(loaded) == repr(found)
    assert "as a value of its own" in (tmp_path / "report.html").read_text("utf-8")


def test_it_serves_a_time_to_an_event():
    data = pmfi.datasets.simulate_survival(500, seed=1)
    (name,) = data.columns[data.isna().any()]
    hand = data.assign(blank=data[name].isna().astype(int)).fillna({name: data[name].mean()})
    options = {"time": "years", "event": 1}
    found = pmfi.fit(
        pmfi.Model.from_columns("A", "status", ["x1", "x2"], **options), data, "indicator"
    )
    wanted = pmfi.fit(
        pmfi.Model.from_columns("A", "status", ["x1", "x2", "blank"], **options), hand
    )
    assert_allclose(found.summary()["estimate"], wanted.summary()["estimate"], atol=1e-4)


def test_blanks_count_in_no_level_of_their_column():
    table = acted_on()
    fit = pmfi.fit(pmfi.Model.from_columns("A", "Y", ["x", "z", "kind"]), table, "indicator")
    found, arms = fit.table_one(), table.groupby("A")
    assert_allclose(found.loc["x", "mean"], arms.x.mean())
    assert_allclose(found.loc["x", "sd"], arms.x.std())
    shares = arms.kind.value_counts(normalize=True).unstack("A")
    assert_allclose(found.loc[["kind = a", "kind = b", "kind = c"], "mean"], shares)
    with pytest.raises(pmfi.OptionError, match=f"blank in {table.kind.isna().sum()} rows"):
        fit.effect(by="kind")
