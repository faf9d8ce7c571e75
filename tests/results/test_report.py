import ast
import base64
import json
import re
import warnings
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pmfi
from pmfi.effects.estimators import abbreviate
from pmfi.results.report.methods import write_paragraphs
from pmfi.results.report.references import list_cited
from pmfi.results.tables import as_frame

DATA = Path(__file__).parents[1] / "data"
EXPECTED = json.loads((DATA / "expected.json").read_text())
MODEL = pmfi.Model.from_columns("A", "Y", ["x1", "x2"])


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(path.read_text(encoding="utf-8"))
        self.text = " ".join(self.texts)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture(scope="module")
def data():
    return pd.read_csv(DATA / "binary_800.csv")


@pytest.mark.slow
def test_the_page_is_complete_and_self_contained(data, tmp_path):
    pmfi.fit(MODEL, data, seed=1).save(tmp_path / "fit.nc")
    pmfi.load(tmp_path / "fit.nc").report(tmp_path / "out.html")
    page = Page(tmp_path / "out.html")
    assert {"Warnings", "Estimates", "Missing values", "Balance", "Overlap"} <= set(page.texts)
    for estimator, expected in EXPECTED["binary_800.csv"]["fi"].items():
        estimate, _, se = page.texts[page.texts.index(abbreviate(estimator)) + 1 :][:3]
        assert (estimate, se) == (f"{expected['estimate']:.3f}", f"{expected['se']:.3f}")
    missing = data["x2"].isna()[data["A"] == 1]
    assert f"{missing.sum()} ({missing.mean():.1%})" in page.texts
    assert "doi:10.1515/jci-2019-0024" in page.text
    sources = [attrs[key] for _, attrs in page.tags for key in ("src", "href") if key in attrs]
    assert len(sources) == [tag for tag, _ in page.tags].count("figcaption") == 6
    assert "The estimated effect of A" in page.text.partition("Warnings")[0]
    for source in sources:
        assert base64.b64decode(source.removeprefix("data:image/png;base64,"))[:4] == b"\x89PNG"


@pytest.mark.slow
def test_users_text_stays_text_and_warnings_show(data, tmp_path):
    name, label = '</title><script>$\\frac$ & "収入"', "<img src=x onerror=f()>"
    group = np.where(np.arange(len(data)) < 8, label, "other")
    frame = data.assign(**{name: group}).rename(columns={"A": "<b>A", "x2": "<i>$x^$"})
    model = pmfi.Model.from_columns("<b>A", "Y", ["x1", "<i>$x^$", name])
    with pytest.warns(pmfi.PmfiWarning) as caught:
        pmfi.fit(model, frame, seed=1).report(tmp_path / "out.html", by=name)
    page = Page(tmp_path / "out.html")
    assert f"{name} = {label}" in page.texts
    assert not {tag for tag, _ in page.tags} & {"script", "b", "i"}
    assert not any("onerror" in attrs for _, attrs in page.tags)
    given = {str(x.message) for x in caught if x.category is pmfi.PmfiWarning}
    assert any("subgroup" in message for message in given)
    assert all(page.text.count(message) == 1 for message in given)


def test_a_report_with_nothing_missing_and_no_confounders(data, tmp_path):
    pmfi.fit(pmfi.Model.from_columns("A", "Y", []), data).report(tmp_path / "out.html")
    text = Page(tmp_path / "out.html").text
    assert "none were imputed" in text and "adjusted for no confounders" in text
    assert "Corder" not in text


def test_non_convergence_comes_before_the_estimates(data, tmp_path):
    with pytest.warns(pmfi.PmfiWarning, match="did not converge"):
        fit = pmfi.fit(MODEL, data, pmfi.FI(max_iterations=1))
    fit.report(tmp_path / "out.html")
    text = Page(tmp_path / "out.html").text
    assert text.index("DID NOT CONVERGE") < text.index("Estimates")
    assert "THE FIT DID NOT CONVERGE" in text


@pytest.mark.parametrize(
    ("fitting", "request_", "true", "false"),
    [
        (
            {},
            {},
            ["Corder and Yang", "missing at random", "sandwich", "95%", "normal distribution"],
            ["Rubin", "clusters", "log scale", "penalised", "clipped"],
        ),
        (
            {"method": pmfi.MI(imputations=10, sampler="laplace", outcome=False)},
            {"estimand": "att", "scale": "ratio", "level": 0.9},
            ["10 completed", "without the outcome", "Laplace", "Rubin", "treated", "90%", "log s"],
            ["Corder", "fitted together", "No-U-Turn", "analysis models below"],
        ),
        (
            {"method": "complete_case", "design": pmfi.Design("weight", "psu")},
            {"variance": pmfi.Jackknife(5)},
            ["complete-case", "weights (weight)", "clusters (psu)", "jackknife", "4 degrees"],
            ["imputation", "sandwich", "at random", "strata", "analysed 800"],
        ),
        ({"method": "mean"}, {"clip": 0.3}, ["as observed", "0.3 and 0.7"], ["Corder", "left out"]),
        (
            {"method": pmfi.FI(priors=True), "missingness": pmfi.Missingness("x2", 0.5)},
            {},
            ["its own value", "fixed at 0.5", "penalised"],
            ["missing at random"],
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:The imputation model does not reproduce.*outcome=True")
def test_the_methods_paragraph_is_true_of_the_fit(data, fitting, request_, true, false):
    fit = pmfi.fit(MODEL, data, seed=1, **fitting)
    text = " ".join(write_paragraphs(fit._record, fit.summary(**request_)))
    assert [phrase for phrase in [*true, f"pmfi {pmfi.__version__}"] if phrase not in text] == []
    assert [phrase for phrase in false if phrase in text] == []


def write_methods(model, table, method="fi", **options):
    with warnings.catch_warnings(action="ignore", category=pmfi.PmfiWarning):
        fit = pmfi.fit(model, table, method, seed=1, **options)
        return " ".join(write_paragraphs(fit._record, fit.summary()))


def test_the_methods_count_complete_rows_and_name_auxiliary_and_computed_columns():
    table = pmfi.datasets.simulate(300, seed=1).assign(total=lambda x: x["x2"] + x["x3"])
    terms = "x2 + x3 + total"
    model = pmfi.Model.from_formulas(f"A ~ {terms}", f"Y ~ A + {terms}", ["x2 ~ x1"])
    text, complete = write_methods(model, table), table["x2"].notna()
    assert f"Of 300 observations, {complete.sum()} ({complete.mean():.1%}) were complete" in text
    assert "As auxiliary information, it used x1." in text
    assert "We computed total from" in text
    assert "normal linear regression for x2." in text


def test_the_methods_give_a_formulas_own_terms_and_only_its_confounders():
    table = pmfi.datasets.simulate(300, seed=1).assign(t=np.arange(300) % 5 + 1.0)
    model = pmfi.Model.from_formulas("A ~ x1", "Y ~ A * x1 + x2 + x3 + offset(log(t))")
    for method in ("fi", "indicator"):
        text = write_methods(model, table, method)
        assert re.search(r"The confounders were x\d, x\d and x\d\.", text)
        assert "on the terms x1" in text and "on the terms A * x1 + x2 + x3 + offset" in text


def test_the_methods_promise_robustness_only_as_far_as_it_goes():
    table = pmfi.datasets.simulate(300, seed=1)
    table["x1"] = table["x1"].astype(str).mask(table["x1"] < -1, "<-1")
    assert "does not cover the values with bounds" in write_methods(MODEL, table, "robust")
    bounded_only = write_methods(MODEL, table.dropna(), "robust")
    assert "fitted together" in bounded_only and "fitted apart" not in bounded_only
    stated = pmfi.Missingness("x2", 0.5)
    text = write_methods(MODEL, pmfi.datasets.simulate(300, seed=1), "robust", missingness=stated)
    assert "if the stated log odds ratio is correct, and either" in text


@pytest.mark.parametrize(
    ("dtype", "contrast"), [("Int64", "per unit of x2"), ("category", "for x2 = 10 against 0")]
)
def test_the_methods_say_what_a_coefficient_of_missingness_compares(dtype, contrast):
    table = pmfi.datasets.simulate(300, seed=1)
    is_high = table["x2"].astype("Float64") > table["x2"].median()
    table["x2"] = (10 * is_high).astype("Int64").astype(dtype)
    text = write_methods(MODEL, table, "fi", missingness=pmfi.Missingness("x2", 0.1))
    assert f"the log odds ratio {contrast} fixed at 0.1" in text


def test_the_methods_name_what_imputed_an_outcome_and_any_penalty():
    table = pmfi.datasets.simulate(300, seed=1, full=True)
    lost = table.index % 4 == 0
    text = write_methods(MODEL, table.assign(Y=table["Y"].mask(lost)), "robust")
    assert "bins of the observed values for Y." in text
    text = write_methods(MODEL, table.assign(x2=(1.0 * (table["x1"] > -0.7)).mask(lost)))
    assert "that imputed x2 were penalised" in text and "by penalised maximum likelihood" in text


def test_the_methods_tell_bounded_values_from_missing_ones():
    table = pmfi.datasets.simulate(300, seed=1, full=True)
    low = table["x1"] < -1
    table["x1"] = table["x1"].astype(str).mask(low, "<-1")
    imputed, filled = (write_methods(MODEL, table, method) for method in ("fi", "mean"))
    assert f"known only by their bounds for x1 in {low.sum()} " in imputed
    assert "missing at random" not in imputed
    assert "by its limit" in filled and "by the mean" not in filled


def test_the_methods_say_when_the_outcome_model_did_not_adjust(data):
    fit = pmfi.fit(MODEL, data, "complete_case")
    for names, is_unused in ((["matching", "hajek"], True), (["hajek", "aipw"], False)):
        text = " ".join(write_paragraphs(fit._record, as_frame(fit.effect(names))))
        assert ("The outcome model was not used." in text) == is_unused


def test_the_methods_have_random_effects_and_penalties():
    table = pmfi.datasets.simulate(300, seed=1, full=True).assign(site=np.arange(300) % 20)
    mixed = pmfi.Model.from_formulas("A ~ x1", "Y ~ A + x1 + (1 | site)")
    assert "random effects for site, they were normal" in write_methods(mixed, table)
    text = write_methods(pmfi.Model.from_columns("A", "Y", ["x1", "x3"], flexible=True), table)
    assert "penalised maximum likelihood" in text and "random effects" not in text


def test_the_methods_claim_no_pooling_where_nothing_was_imputed():
    table = pmfi.datasets.simulate(200, seed=1, full=True)
    assert "Rubin" not in write_methods(MODEL, table, pmfi.MI(3, sampler="laplace"))


def test_the_methods_claim_no_model_of_censoring_where_nobody_is_censored():
    table = pmfi.datasets.simulate_survival(300, seed=1, full=True)
    model = pmfi.Model.from_columns("A", "died", ["x1"], time="years")
    assert "gave censoring" in write_methods(model, table.assign(died=table["status"] == 1))
    table["died"] = table["years"] < table["years"].max()
    assert "gave censoring" not in write_methods(model, table)


def test_every_citation_in_the_source_has_its_reference():
    source = Path(pmfi.__file__).parent
    folders = [source / "results" / "report", source / "outcomes", source / "treatments"]
    paths = [
        path for folder in folders for path in folder.glob("*.py") if path.stem != "references"
    ]
    strings = [
        node.value
        for path in paths
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    ]
    citations = {x for text in strings for x in re.findall(r"[^(;]+?, (?:19|20)\d\d\b", text)}
    assert len(citations) > 20
    assert [citation for citation in citations if not list_cited(citation)] == []


@pytest.mark.slow
def test_table_one_and_the_complete_rows_agree_with_pandas_and_nothing_is_folded(tmp_path):
    table = pmfi.datasets.simulate(400, seed=1)
    table = table.assign(year=1980 + np.arange(400) % 15, site=(np.arange(400) % 45).astype(str))
    model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "year", "site"])
    table["site"] = "s" + table["site"]
    with warnings.catch_warnings(action="ignore", category=pmfi.PmfiWarning):
        pmfi.fit(model, table, seed=1).report(tmp_path / "out.html")
    page, controls = Page(tmp_path / "out.html"), table.query("A == 0")["year"]
    assert f"{controls.mean():.1f} ({controls.std():.1f})" in page.texts
    assert "1,98" not in page.text
    for _, rows in table.groupby(table["x2"].isna()):
        assert f"{rows['x1'].mean():.1f} ({rows['x1'].std():.1f})".replace("-", "−") in page.texts
    assert not {tag for tag, _ in page.tags} & {"details", "dl"}
