"""Labels and units change the words of a result, and none of its numbers."""

from io import BytesIO

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from matplotlib.text import Text

import pmfi

MODEL = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
LABELS = {"A": "smoking", "Y": "blood lead", "x2": "income", "x1": "eGFR"}
UNITS = {"Y": "µg/dL", "x2": "$1,000"}


@pytest.fixture(scope="module")
def data():
    return pmfi.datasets.simulate(400, seed=1)


@pytest.fixture(scope="module")
def fit(data):
    return pmfi.fit(MODEL, data, labels=LABELS, units=UNITS, seed=1)


@pytest.fixture(scope="module")
def cohort():
    table = pmfi.datasets.simulate_survival(400, seed=1, full=True)
    return table.assign(died=1 * (table["status"] == 1), days=(365 * table["years"]).round())


def words(thing):
    return " ".join(str(thing).split())


def drawn(figure):
    figure.savefig(BytesIO(), format="raw", dpi=20)
    return [words(item.get_text()) for item in figure.findobj(Text)]


def test_labels_reach_the_printed_fit_and_leave_the_results_alone(fit, data):
    plain = pmfi.fit(MODEL, data, seed=1)
    assert "effect of smoking (1 vs 0) on blood lead" in words(fit)
    assert "mean difference (µg/dL)" in words(fit) and "Missing income in" in words(fit)
    pd.testing.assert_frame_equal(fit.summary(), plain.summary())
    pd.testing.assert_frame_equal(fit.table_one(), plain.table_one())
    assert repr(plain.relabel(LABELS, units=UNITS)) == repr(fit)
    assert "smoking" not in repr(plain)


def test_a_ratio_has_no_unit(data):
    positive = pmfi.fit(MODEL, data.assign(Y=data["Y"] + 20), units=UNITS, seed=1)
    assert positive.effect(scale="ratio").attrs["effect_label"] == "ratio of means"


def test_labels_reach_the_plots(fit):
    balance = drawn(fit.diagnostics.plot("balance"))
    assert {"Income ($1,000) (incomplete)", "eGFR", "x3"} <= {*balance}
    assert "Income ($1,000)" in drawn(fit.diagnostics.plot("imputations", column="x2"))
    forest = drawn(pmfi.plot.forest(fit.effect(by="x1 > 0")))
    assert {"eGFR > 0", "eGFR ≤ 0"} <= {*forest}
    assert "ATE of smoking on blood lead: mean difference (µg/dL), 95% interval" in forest


def test_labels_reach_comparisons_and_sensitivity_analyses(data):
    named = {"labels": LABELS, "units": UNITS, "seed": 1}
    compared = pmfi.compare(MODEL, data, ["fi", "mean"], **named)
    assert any("of smoking on blood lead" in x for x in drawn(pmfi.plot.forest(compared)))
    varied = pmfi.sensitivity(MODEL, data, "x2", [0], **named)
    assert varied.attrs["contrast"] == "per unit of income ($1,000)"


@pytest.mark.slow
def test_a_saved_fit_keeps_its_labels_and_they_stay_text_in_the_report(fit, tmp_path):
    marked = fit.relabel({"x1": "<script>$\\frac$", "A": "<b>&"}, units={"Y": "</td>"})
    marked.save(tmp_path / "fit.nc")
    loaded = pmfi.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(marked)
    loaded.report(tmp_path / "out.html")
    page = (tmp_path / "out.html").read_text("utf-8")
    assert (
        "&lt;script&gt;$\\frac$" in page and "&lt;b&gt;&amp;" in page and "&lt;/td&gt; (95%" in page
    )
    assert "<script" not in page and "<b>" not in page
    assert "<script" not in loaded._repr_html_() and "<b>&<" not in loaded._repr_html_()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"labels": {"x22": "income"}}, "'x22', which is not among .* Did you mean 'x2'"),
        ({"units": {"Y": " "}}, "units=.*needs some text for 'Y'"),
        ({"labels": {"Y": 3}}, "needs some text"),
        ({"labels": ["lead"]}, "takes a dictionary"),
    ],
)
def test_bad_labels_are_refused(data, options, message):
    with pytest.raises(pmfi.OptionError, match=message):
        pmfi.fit(MODEL, data, **options)


def test_a_label_may_be_of_an_unused_column_or_in_another_case(data):
    found = pmfi.fit(MODEL, data.assign(id=1), labels={"id": "person", "y": "lead"}, seed=1)
    assert found.info["labels"]["stated"] == {"Y": "lead"}


def test_columns_that_share_a_label_stay_apart(fit):
    texts = drawn(fit.relabel({"x1": "age", "x3": "Age"}).diagnostics.plot("balance"))
    assert {"Age [x1]", "Age [x3]"} <= {*texts}
    assert "X3 [x1]" in drawn(fit.relabel({"x1": "x3"}).diagnostics.plot("balance"))


def test_a_label_stays_off_a_column_whose_name_starts_alike(data):
    names = {"x1": "smoking", "x3": "smoking from birth"}
    model = pmfi.Model.from_columns("A", "Y", list(names.values()))
    found = pmfi.fit(model, data.rename(columns=names), labels={"smoking": "father's smoking"})
    assert {"Father's smoking", "smoking from birth"} <= {*drawn(found.diagnostics.plot("balance"))}


def test_every_column_of_a_condition_has_its_label(fit):
    assert fit.effect(by="x1 > 0 & x2 < 1").attrs["by_label"] == "eGFR > 0 & income < 1"
    assert "eGFR in (0, inf]" in " ".join(drawn(pmfi.plot.forest(fit.effect(by="cut(x1, [0])"))))


def test_a_time_from_dates_takes_no_other_unit(cohort):
    entry = pd.Timestamp("2020-01-01")
    table = cohort.assign(entry=entry, exit=entry + pd.to_timedelta(cohort["days"], "D"))
    model = pmfi.Model.from_columns("A", "died", ["x1"], time="exit - entry")
    with pytest.raises(pmfi.OptionError, match="counted in days"):
        pmfi.fit(model, table, units={"exit - entry": "years"})
    with pytest.raises(pmfi.OptionError, match="counted in days"):
        pmfi.fit(model, table).relabel(units={"exit - entry": "years"})


@pytest.mark.parametrize(
    ("write", "name"), [(pyreadstat.write_dta, "a.dta"), (pyreadstat.write_sav, "a.sav")]
)
def test_a_files_labels_are_the_default_and_are_quoted(data, tmp_path, write, name):
    labels = {"A": "Do you smoke?", "Y": "Blood lead", "x1": "x1"}
    write(data, str(tmp_path / name), column_labels=labels)
    table = pmfi.read_table(tmp_path / name)
    assert table.attrs["pmfi_labels"] == {"A": "Do you smoke?", "Y": "Blood lead"}
    found = pmfi.fit(MODEL, table.query("x1 < 5"), labels={"Y": "lead"}, seed=1)
    assert "effect of “Do you smoke?” (1 vs 0) on lead" in words(found)
    results = pmfi.study.rehearse(MODEL, table, ["fi"]).run(2, workers=1, progress=False)
    assert not results["failed"].any()


@pytest.mark.parametrize(
    ("levels", "options", "labels", "endpoint"),
    [
        ((0, 1), {}, {}, "Y"),
        (("no", "yes"), {}, {}, "Y = yes"),
        (("no", "yes"), {}, {"Y": "death"}, "death"),
        (("alive", "dead"), {"event": "dead"}, {"Y": "vital status"}, "vital status = dead"),
        (("no", "yes"), {"event": "no"}, {"Y": "survival"}, "survival = no"),
    ],
)
def test_a_binary_outcome_has_a_risk_and_names_its_event(data, levels, options, labels, endpoint):
    table = data.assign(Y=np.where(data["Y"] > 1, *levels[::-1]))
    model = pmfi.Model.from_columns("A", "Y", ["x3"], **options)
    found = pmfi.fit(model, table, labels=labels, seed=1)
    assert f" on {endpoint}, by" in words(found) and "Effect risk difference," in words(found)
    assert found.effect(scale="ratio").attrs["effect_label"] == "risk ratio"


@pytest.mark.parametrize(
    ("time", "options", "endpoint"),
    [
        ("days", {}, "the event “died” by 1,000 days"),
        ("t", {}, "the event “died” by time 1,000"),
        ("t", {"labels": {"died": "death"}, "units": {"t": "days"}}, "death by 1,000 days"),
    ],
)
def test_a_time_to_an_event_reads_well(cohort, time, options, endpoint):
    model = pmfi.Model.from_columns("A", "died", ["x1"], time=time)
    found = pmfi.fit(model, cohort.assign(t=cohort["days"]), seed=1, **options)
    assert found.effect(at=1000).attrs["endpoint"] == f"the risk of {endpoint}"
    event = options.get("labels", {}).get("died", "died")
    assert f"Events {cohort['died'].sum()} events ({event}), " in words(found)


def test_a_status_of_one_and_two_takes_its_label(cohort):
    model = pmfi.Model.from_columns("A", "died", ["x1"], time="years")
    found = pmfi.fit(model, cohort.assign(died=cohort["died"] + 1), labels={"died": "death"})
    assert found.effect(at=2).attrs["endpoint"] == "the risk of death by 2 years"
    assert "the event “died = 2”" in words(pmfi.fit(model, cohort.assign(died=cohort["died"] + 1)))


def test_a_label_does_not_name_an_event_that_is_its_opposite(cohort):
    model = pmfi.Model.from_columns("A", "alive", ["x1"], time="years", event=0, censored=1)
    found = pmfi.fit(model, cohort.assign(alive=1 - cohort["died"]), labels={"alive": "survival"})
    assert found.effect(at=1).attrs["endpoint"] == "the risk of the event “survival = 0” by 1 year"
