"""Plots show the numbers of their datasets, keep text plain, and leave no trace in pyplot."""

import subprocess
import sys
import warnings
from io import BytesIO

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from matplotlib.text import Text
from numpy.testing import assert_allclose

import pmfi
from pmfi.plot import fonts
from pmfi.results.diagnostics import KINDS

# As mathematics, each of these fails to parse.
NUMBER, FACTOR, LEVEL, OUTCOME = r"$\cost$", r"$\band$", r"$\low$", r"$\y$"
MODEL = pmfi.Model.from_columns("A", OUTCOME, ["x1", NUMBER, FACTOR])
DATA = pmfi.datasets.simulate(300, seed=0).rename(columns={"x2": NUMBER, "Y": OUTCOME})
DATA[FACTOR] = DATA["x3"].map({0: "high", 1: LEVEL}).mask(DATA.index % 9 == 0)
METHODS = {
    "fi": "fi",
    "draws": pmfi.FI(draws=200),
    "mi": pmfi.MI(imputations=20, sampler="laplace"),
    "complete_case": "complete_case",
    "mean": "mean",
}


@pytest.fixture(scope="module")
def checks():
    return pmfi.fit(MODEL, DATA, seed=1).diagnostics


def words(figure):
    """The figure's text, once it has been drawn."""
    figure.savefig(BytesIO(), format="png", dpi=30)
    return " ".join(item.get_text().replace("\n", " ") for item in figure.findobj(Text))


def line(figure, label):
    (found,) = (item for item in figure.axes[0].lines if item.get_label().startswith(label))
    return found


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_every_plot_draws_for_every_method(method):
    checks, before = (
        pmfi.fit(MODEL, DATA, METHODS[method], seed=1).diagnostics,
        pyplot.get_fignums(),
    )
    # The other plots are drawn alike whatever the method.
    kinds = KINDS if method == "fi" else ("weights", "imputations", "stability")
    texts = {kind: words(checks.plot(kind)) for kind in kinds}
    assert pyplot.get_fignums() == before
    assert all(NUMBER in texts[kind] for kind in ("missingness", "balance") if kind in kinds)
    assert ("Nothing is imputed" if method == "complete_case" else LEVEL) in texts["imputations"]
    assert ("Pareto k" in texts["weights"]) == (method == "draws")


@pytest.mark.parametrize("kind", ["missingness", "weights", "imputations", "stability"])
def test_a_complete_table_gets_a_message(kind):
    assert "No value is missing" in words(pmfi.fit(MODEL, DATA.dropna()).diagnostics.plot(kind))


def test_the_love_plot_puts_each_difference_by_its_label(checks):
    figure, smd = checks.plot("balance", estimand="att"), checks.balance("att")["smd"]
    labels = [x.get_text().removesuffix(" (incomplete)") for x in figure.axes[0].get_yticklabels()]
    assert_allclose(line(figure, "Before").get_xdata(), smd.sel(weighting="before", term=labels))
    assert_allclose(line(figure, "Weighted").get_xdata(), smd.sel(weighting="after", term=labels))


def test_drawing_on_given_axes(checks):
    figure = Figure()
    ax = figure.subfigures(1, 2)[0].add_subplot()
    assert checks.plot("imputations", ax, column=NUMBER) is figure
    assert ax.get_xlabel() == NUMBER
    with pytest.raises(pmfi.OptionError, match="Choose column="):
        checks.plot("imputations", ax)


def test_a_notebook_can_show_a_figure(checks):
    assert checks.plot("overlap")._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "balanse"}, "Did you mean 'balance'"),
        ({"kind": "balance", "estimnd": "att"}, "Did you mean 'estimand'"),
        ({"kind": "overlap", "estimand": "all"}, "Unknown estimand"),
        ({"kind": "weights", "bins": 3}, "takes none"),
        ({"kind": "weights", "ax": 3}, "Matplotlib Axes"),
        ({"kind": "imputations", "column": "x1"}, "Unknown imputed column"),
        ({"kind": "stability", "estimator": ["ipw"]}, "one estimator"),
    ],
)
def test_bad_options(checks, options, message):
    with pytest.raises(pmfi.OptionError, match=message):
        checks.plot(**options)


@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_forest(scale):
    data = DATA.assign(**{OUTCOME: DATA[OUTCOME] + 5})
    result = pmfi.compare(MODEL, data, {LEVEL: "fi", "mean": "mean"}, scale=scale, seed=1)
    result["estimate"][1] = np.nan
    figure = pmfi.plot.forest(result)
    assert all(text in words(figure) for text in (LEVEL, OUTCOME, "no estimate"))
    assert_allclose(line(figure, "ipw").get_xdata(), result["estimate"].sel(estimator="ipw"))
    limits = figure.axes[0].collections[0].get_segments()[0][:, 0]
    assert_allclose(limits, [result["lower"][0, 0], result["upper"][0, 0]])
    assert figure.axes[0].get_xscale() == ("log" if scale == "ratio" else "linear")
    assert "aipw" in words(pmfi.plot.forest(result.sel(estimator="aipw")))


def test_sensitivity_marks_the_tipping_point():
    result = pmfi.sensitivity(MODEL, DATA, NUMBER, [-0.5, 0, 0.5], seed=1)
    result["interval_tipping_point"][0] = -0.25
    figure = pmfi.plot.sensitivity(result)
    assert NUMBER in words(figure)
    assert_allclose(line(figure, "Estimate (").get_ydata(), result["estimate"])
    assert_allclose(line(figure, "Interval").get_xydata(), [[-0.25, 0]])
    with pytest.raises(pmfi.OptionError, match=r"pmfi\.compare returns"):
        pmfi.plot.forest(result)


def test_matplotlib_and_arviz_are_loaded_only_when_needed():
    code = (
        "import sys, pmfi.plot, pmfi.diagnostics.data_checks;"
        "print([name for name in ('matplotlib', 'arviz') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_a_label_in_another_script_gets_a_font_that_has_it():
    if fonts._family_with(ord("収")) is None:
        pytest.skip("needs a font with Japanese letters")
    figure = Figure()
    figure.text(0, 0, "収入")
    with warnings.catch_warnings(action="error"):
        fonts.with_fonts(figure).savefig(BytesIO())


def test_a_risk_is_drawn_in_steps_and_never_outside_0_to_1():
    table = pmfi.datasets.simulate_survival(400, seed=1, full=True)
    model = pmfi.Model.from_columns("A", "status", ["x1"], time="years", event=1)
    means = pmfi.fit(model, table).means()
    means["estimate"].values[[1, -1], 0] = -0.02, 1.1
    means["upper"].values[-1, 0] = 1.3
    axes = pmfi.plot.curves(means).axes[0]
    assert axes.lines[0].get_drawstyle() == "steps-mid" and axes.get_ylim() == (0, 1)
    assert_allclose(axes.lines[0].get_ydata(), means["estimate"][:, 0].clip(0, 1))
    assert axes.collections[0].get_paths()[0].vertices[:, 1].max() == 1
    assert "cut to 0–100%" in " ".join(axes.get_ylabel().split())
    yearly = pmfi.fit(model, table.assign(years=np.ceil(table["years"])))
    assert pmfi.plot.curves(yearly.means()).axes[0].lines[0].get_drawstyle() == "steps-post"
    times = yearly.means(measure="rmst")
    assert pmfi.plot.curves(times).axes[0].lines[0].get_drawstyle() == "default"


def test_a_forest_plot_has_a_row_for_each_subgroup():
    table = pmfi.datasets.simulate(400, seed=0)
    model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
    found = pmfi.fit(model, table, seed=1).effect(by="x1 > 0")
    axes = pmfi.plot.forest(found).axes[0]
    assert [x.get_text() for x in axes.get_yticklabels()] == ["x1 ≤ 0", "x1 > 0"]
    assert_allclose(axes.lines[0].get_xdata(), found["estimate"])
    figures = [x.get_text() for x in axes.child_axes[0].get_yticklabels()]
    assert figures[1] == "{:.2f} ({:.2f} to {:.2f})".format(
        *(found[name][1].item() for name in ("estimate", "lower", "upper"))
    )
    compared = pmfi.compare(model, table, ["fi", "mean"], by="x3", seed=1)
    axes = pmfi.plot.forest(compared.sel(estimator="aipw")).axes[0]
    assert [x.get_text() for x in axes.get_yticklabels()][1:3] == ["x3 = 0: mean", "x3 = 1: fi"]
    wanted = compared["estimate"].sel(estimator="aipw").transpose("group", "method")
    assert_allclose(axes.lines[0].get_xdata(), wanted.values.ravel())
