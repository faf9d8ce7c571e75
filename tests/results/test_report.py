import base64
import json
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pmfi
from pmfi.results.report.methods import paragraph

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
        estimate, se = map(float, page.texts[page.texts.index(estimator) + 1 :][:2])
        assert (estimate, se) == pytest.approx((expected["estimate"], expected["se"]), abs=2e-4)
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
    assert name in page.texts and label in page.texts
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
            ["Corder", "maximum likelihood", "NUTS"],
        ),
        (
            {"method": "complete_case", "design": pmfi.Design("weight", "psu")},
            {"variance": pmfi.Jackknife(5)},
            ["complete-case", "weights (weight)", "clusters (psu)", "jackknife", "4 degrees"],
            ["imputation", "sandwich", "at random", "strata", "from 800"],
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
    text = paragraph(fit._record, fit.summary(**request_))
    assert [phrase for phrase in [*true, f"pmfi {pmfi.__version__}"] if phrase not in text] == []
    assert [phrase for phrase in false if phrase in text] == []
