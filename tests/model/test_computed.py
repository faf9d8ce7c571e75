"""Each spelling of a time, a status, groups or a term gives the answer of a precomputed column."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pmfi
from pmfi.data.dates import read_days

R = json.loads((Path(__file__).parents[1] / "r" / "cohort.json").read_text("utf-8"))
GRADES = pd.CategoricalDtype(["low", "mid", "high", "top"], ordered=True)
COMPLETE = pd.DataFrame(R["data"]).astype({"grade": GRADES})
DATA = COMPLETE[:300].assign(x=lambda table: table["x"].mask(table.index % 6 == 0))
DATA["span"] = pd.to_timedelta(DATA["days"], unit="D")
DATA["entry"] = pd.Timestamp("1995-01-01") + pd.to_timedelta(17 * DATA.index, unit="D")
DATA["exit"], DATA["cnsr"] = DATA["entry"] + DATA["span"], 1 - DATA["died"]
DATA["death"] = DATA["exit"].where(DATA["died"] == 1)
DATA["seen"] = DATA["exit"] + pd.to_timedelta(40 * DATA["died"], unit="D")
DATA["how"] = np.where(DATA["died"] == 0, "alive", np.where(DATA.index % 2, "cancer", "other"))
DATA["age"] = 40.0 + DATA.index % 30
DATA["age out"] = DATA["age"] + DATA["days"] / 365.25


def fit(left, table=DATA, right="A + x + z"):
    return pmfi.fit(pmfi.Model.from_formulas("A ~ x + z", f"{left} ~ {right}"), table, seed=1)


def numbers(fitted, at=500):
    return fitted.summary(at=at)[["estimate", "se"]].to_numpy()


@cache
def wanted():
    return numbers(fit("Surv(days, died)"))


@pytest.mark.parametrize(
    ("left", "days", "unit"),
    [
        ("Surv(exit - entry, died)", 1, "days"),
        ("Surv(span, died)", 1, "days"),
        ("Surv(days / 365.25, 1 - cnsr)", 365.25, None),
        ("Surv(as.numeric(exit - entry) / 365.25, !cnsr)", 365.25, "years"),
        ("Surv(event = cnsr != 1, time = difftime(exit, entry, units = 'weeks'))", 7, "weeks"),
        ("Surv((as.Date(exit) - as.Date(entry)) / 30.44, how != 'alive')", 30.44, "months"),
        ("Surv(`age out` - age, how %in% c('cancer', 'other'))", 365.25, None),
        ("Surv(days, how == 'cancer' | how == 'other')", 1, "days"),
        ("Surv(pmin(death, seen, na.rm = TRUE) - entry, !is.na(death))", 1, "days"),
        ("Surv(ifelse(died == 1, death, seen) - entry, died)", 1, "days"),
        ("Surv(pmin(exit, as.Date('2050-12-31')) - entry, died)", 1, "days"),
    ],
)
def test_a_time_and_a_status_may_be_expressions(left, days, unit):
    found = fit(left)
    assert_allclose(numbers(found, 500 / days), wanted(), atol=2e-4)
    assert found.effect().attrs.get("time_unit") == unit
    assert (f" {unit}, by fractional" in " ".join(repr(found).split())) == (unit is not None)


@pytest.mark.slow
def test_columns_take_expressions_and_regress_and_a_saved_fit_follow(tmp_path):
    model = pmfi.Model.from_columns("A", "1 - cnsr", ["x", "z"], time="exit-entry")
    before, found = DATA.copy(), pmfi.fit(model, DATA, seed=1)
    plain = pmfi.fit(pmfi.Model.from_columns("A", "died", ["x", "z"], time="days"), DATA, seed=1)
    assert_allclose(numbers(found), numbers(plain))
    assert_allclose(
        found.regress("Surv(exit - entry, 1-cnsr) ~ A + x")["estimate"],
        plain.regress("Surv(days, died) ~ A + x")["estimate"],
    )
    found.save(tmp_path / "fit.nc")
    endpoint = pmfi.load(tmp_path / "fit.nc").effect().attrs["endpoint"]
    assert endpoint.startswith("the risk of the event by") and endpoint.endswith(" days")
    assert DATA.equals(before)


def test_a_column_of_that_very_name_is_read_as_it_is():
    table = DATA.assign(**{"days-z": DATA["days"]})
    assert_allclose(numbers(fit("Surv(`days-z`, died)", table)), wanted())


def test_a_dot_leaves_out_the_columns_of_the_follow_up():
    table = DATA[["A", "x", "z", "entry", "exit", "cnsr"]]
    model = pmfi.Model.from_formulas("A ~ .", "Surv(exit - entry, 1 - cnsr) ~ .")
    assert_allclose(numbers(pmfi.fit(model, table, seed=1)), wanted())


def test_a_blank_date_is_a_blank_follow_up():
    blank = DATA.index % 9 == 1
    table = DATA.assign(exit=DATA["exit"].mask(blank), days=DATA["days"].mask(blank))
    found, plain = fit("Surv(exit - entry, died)", table), fit("Surv(days, died)", table)
    assert_allclose(numbers(found), numbers(plain))


def written(pattern):
    return lambda dates: dates.dt.strftime(pattern)


@pytest.mark.parametrize(
    "convert",
    [
        *map(written, ["%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%m/%d/%y"]),
        *map(written, ["%d%b%Y", "%d-%b-%y", "%B %d, %Y", "%d %B %Y", "%d%b%Y:00:00:00"]),
        *map(written, ["%Y-%m-%dT%H:%M:%SZ", "%m/%d/%Y 12:00 AM", " %Y-%m-%d 00:00:00.000"]),
        lambda dates: dates.dt.strftime("%Y%m%d").astype(float),
        lambda dates: dates.dt.strftime("%Y-%m-%d").astype("category"),
        lambda dates: dates.dt.date,
        lambda dates: dates.dt.strftime("%Y%m%d").fillna("."),
        lambda dates: dates.dt.strftime("%Y%m%d").astype(float).astype("Int64").astype(object),
        lambda dates: dates.dt.strftime("%d%m%Y").astype(float),
        lambda dates: dates.dt.to_period("D"),
        lambda dates: dates.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
        lambda dates: dates.astype("date32[pyarrow]"),
    ],
)
def test_dates_are_read_however_they_are_stored(convert):
    found = read_days("death", convert(DATA["death"]))
    days = (DATA["death"] - pd.Timestamp("1970-01-01")).dt.days
    assert found.are_dates
    assert_allclose(found.values, days)


@pytest.mark.parametrize(
    "convert",
    [
        lambda x: x.astype(str),
        lambda x: x.astype(object),
        lambda x: x.astype("duration[s][pyarrow]"),
    ],
)
def test_durations_are_read_however_they_are_stored(convert):
    assert_allclose(read_days("span", convert(DATA["span"])).values, DATA["days"])


def spoilt(cell, pattern="%d/%m/%Y"):
    return {"exit": DATA["exit"].dt.strftime(pattern).mask(DATA.index == 7, cell)}


@pytest.mark.parametrize(
    ("left", "changes", "message"),
    [
        ("exit - entry", {"entry": DATA["entry"].dt.strftime("01/%m/%Y")}, "'entry' are ambiguous"),
        ("exit - entry", spoilt("12/25/2001"), "'exit' has the day first in .* month first"),
        ("exit - entry", spoilt("2001-02-03"), "'exit' has values such as .* in row 7"),
        ("exit - entry", spoilt("unknown"), "but 'unknown' or the like in row 7"),
        ("exit - entry", spoilt("31/02/2001"), "'31/02/2001', which is no real date"),
        ("exit - entry", spoilt("9999-12-31", "%Y-%m-%d"), "'9999-12-31', which is no real date"),
        ("exit - entry", {"exit": DATA["exit"].dt.tz_localize("UTC")}, "have a time zone"),
        ("exit - entry", {"exit": DATA["exit"].dt.strftime("%Y%m")}, "years with months"),
        ("exit", {}, "is a date.*exit - entry"),
        ("exit - age", {}, "is a date"),
        ("entry - exit", {}, "negative"),
        ("exit - entri", {}, "no column 'entri'.*entry"),
        ("days * how", {}, "'how' holds labels"),
        ("julian(exit) - entry", {}, "Cannot compute"),
        ("days > 3", {}, "true or false"),
    ],
)
def test_a_time_that_cannot_be_read_is_an_error_that_names_the_cause(left, changes, message):
    with pytest.raises(pmfi.PmfiError, match=message):
        fit(f"Surv({left}, died)", DATA.assign(**changes))


def test_the_unit_is_found_under_a_cap_and_not_claimed_of_a_rounding():
    capped = fit("Surv(pmin(exit - entry, 200) / 365.25, died == 1 & exit - entry <= 200)")
    assert capped.effect().attrs["time_unit"] == "years"
    rounded = fit("Surv(as.integer((exit - entry) / 30), died)")
    assert "time_unit" not in rounded.effect().attrs and "start as days" in repr(rounded)


@pytest.mark.parametrize(
    ("left", "name", "code"),
    [
        ("Surv(days / 365.25, died)", "days", 9999),
        ("Surv(days, !cnsr)", "cnsr", 9),
        ("Surv(exit - entry, died)", "exit", "2099-12-31"),
        ("Surv(exit - entry, died)", "entry", "1900-01-01"),
    ],
)
def test_a_code_behind_an_expression_warns_and_can_be_declared(left, name, code):
    rows, model = DATA.index % 15 == 2, pmfi.Model.from_formulas("A ~ z", f"{left} ~ A + z")
    stored = pd.Timestamp(code) if isinstance(code, str) else code
    table = DATA.assign(**{name: DATA[name].mask(rows, stored)})
    with pytest.warns(pmfi.PmfiWarning, match=f"'{name}' is {code} in 20 rows"):
        pmfi.fit(model, table)
    blank = pmfi.fit(model, DATA.assign(**{name: DATA[name].mask(rows)}))
    assert pmfi.fit(model, table, na={name: [code]}).summary().equals(blank.summary())


def test_a_term_may_read_the_start_of_follow_up_and_not_its_end():
    assert fit("Surv(`age out` - age, died)", right="A + x + age").converged
    for left, term in (("Surv(`age out` - age, died)", "`age out`"), ("Surv(days, !cnsr)", "cnsr")):
        with pytest.raises(pmfi.ModelError, match="is part of the outcome"):
            fit(left, right=f"A + x + {term}")
    with pytest.raises(pmfi.ModelError, match="time='exit - entry'"):
        pmfi.Model.from_columns("A", "died", ["x"], time=("entry", "exit"))


@pytest.mark.slow
def test_nested_groups_are_their_combinations():
    table = DATA.assign(ward=DATA.index % 5)
    table["unit"] = table["site"].astype(str) + "/" + table["ward"].astype(str)
    table["Y"] = np.log(table["lead"]) + np.sin(table["site"] * (1 + table["ward"]))
    found, plain = (
        pmfi.fit(pmfi.Model.from_formulas("A ~ x", f"Y ~ A + x + (1 | {group})"), table, seed=1)
        for group in ("site : ward", "unit")
    )
    assert_allclose(found.summary(), plain.summary(), rtol=1e-5, atol=1e-8)
    assert "Y: sd(Intercept | site:ward)" in found.parameters["parameter"]


def test_an_ordered_category_is_its_position_among_the_declared_levels():
    table = COMPLETE.assign(Y=np.log(COMPLETE["lead"]), place=COMPLETE["grade"].cat.codes + 1)
    listed = "as.integer(factor(grade, levels=c('low', 'mid', 'high', 'top')))"
    for term, frame in (("as.numeric(grade)", table), (listed, table.astype({"grade": str}))):
        found = pmfi.fit(pmfi.Model.from_formulas("A ~ x", f"Y ~ A + x + {term}"), frame)
        assert_allclose(found.parameters["estimate"][2:6], R["log_lead"], atol=1e-6)


def test_an_incomplete_ordered_category_is_imputed_as_a_level():
    table = COMPLETE.assign(grade=COMPLETE["grade"].mask(COMPLETE.index % 4 == 0))
    table["place"] = table["grade"].cat.codes.replace(-1, np.nan) + 1
    found, plain = (
        pmfi.fit(pmfi.Model.from_formulas("A ~ x", f"lead ~ A + x + {term}", **options), table)
        for term, options in (
            ("as.numeric(grade)", {}),
            ("as.numeric(place)", {"families": {"place": "ordinal"}}),
        )
    )
    assert_allclose(found.summary(), plain.summary(), rtol=1e-6)


def test_a_transformed_response_is_rs():
    found = pmfi.fit(pmfi.Model.from_columns("A", "lead", ["x", "grade"]), COMPLETE)
    logs = found.regress("log(lead) ~ A + x + as.numeric(grade)")
    assert_allclose(logs["estimate"], R["log_lead"], atol=1e-8)
    high = found.regress("I(lead > 2) ~ . - grade", family="logistic")
    assert_allclose(high["estimate"], R["high_lead"], atol=1e-6)
    for formula, message in (("log(x) ~ A", "not a finite"), ("poly(lead, 2) ~ A", "one number")):
        with pytest.raises(pmfi.ModelError, match=message):
            found.regress(formula)


@pytest.mark.parametrize("method", ["fi", "robust"])
def test_the_logarithm_of_a_value_under_a_detection_limit_is_that_of_a_logged_column(method):
    low = COMPLETE["lead"] < 1
    table = COMPLETE.assign(lead=COMPLETE["lead"].astype(object).mask(low, "<1"))
    table["logged"] = np.log(COMPLETE["lead"]).astype(object).mask(low, "<0")
    found = pmfi.fit(pmfi.Model.from_columns("A", "lead", ["x"]), table, method, seed=1)
    plain = pmfi.fit(pmfi.Model.from_columns("A", "logged", ["x"]), table, method, seed=1)
    first, second = found.regress("log(lead) ~ A + x"), plain.regress("logged ~ A + x")
    assert (np.abs(first["estimate"] - second["estimate"]) < 0.02 * second["se"]).all()
    assert_allclose(first["se"], second["se"], rtol=0.01)
