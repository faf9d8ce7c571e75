"""Ordinary tables that break other packages, and changes that must not change the answer."""

import re

import numpy as np
import pandas as pd
import polars as pl
import pytest

import pmfi

NAMES = ["x1", "x2", "x3", "g"]


@pytest.fixture
def data(gaussian):
    rng = np.random.default_rng(0)
    labels = pd.Series(rng.choice(["east", "north", "west"], len(gaussian)), dtype=object)
    return gaussian.assign(
        g=labels.mask(rng.random(len(gaussian)) < 0.1), Y=gaussian.Y + (labels == "east")
    )


def fit(data, confounders=NAMES, method="fi", treatment="A", outcome="Y", **options):
    model = pmfi.Model.from_columns(treatment, outcome, confounders, **options)
    return pmfi.fit(model, data, method, seed=1)


def assert_same(one, other, factor=1.0):
    ours, theirs = (item.summary()[["estimate", "se"]] for item in (one, other))
    np.testing.assert_allclose(
        ours, theirs * [factor, abs(factor)], rtol=0, atol=1e-4 * abs(factor)
    )


@pytest.mark.parametrize(
    "names",
    [
        ["age in years", "income.total", 'a "quoted" `one`', "région/zone", "it's", "lead (µg/dL)"],
        ["weight", "unit", "C", "lambda", "I", "np"],
        ["1", "x::y", "__import__('os')", "A_slopes", "A", "A_centre"],
    ],
)
def test_column_names(data, names):
    renamed = data.rename(columns=dict(zip([*NAMES, "A", "Y"], names, strict=True)))
    result = fit(renamed, names[:4], treatment=names[4], outcome=names[5])
    assert_same(result, fit(data))
    long = result.imputed()
    assert set(names) < set(long)
    assert long.iloc[:, -1].sum() == pytest.approx(len(data))


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.astype({"g": "category", "x3": "category", "A": "category"}),
        lambda d: d.astype({"g": "string", "x3": bool, "A": bool}),
        lambda d: d.astype({"x2": "Float64", "x3": "Int64", "A": "boolean"}),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.astype(object),
        lambda d: d.assign(x2=d.x2.astype(object).fillna("n/a").map(str), g=d.g.fillna(" NA ")),
        lambda d: d.assign(A=d.A.map({0: "No", 1: "Yes"})),
        lambda d: d.assign(x3=d.x3 + 1),
        lambda d: d.assign(unused=np.nan),
        lambda d: d.assign(x1=d.x1 * 1e6 + 1e8, x2=d.x2 * 1e-6),
        lambda d: d.assign(x1=d.x1 * 1e-6, x2=-1e6 * d.x2 + 1e9),
        lambda d: d.assign(g=d.g.map({"east": "z", "north": "a", "west": "m"})),
        lambda d: d.sample(frac=1, random_state=1),
        lambda d: d.iloc[:, ::-1],
        pl.from_pandas,
        lambda d: {name: column.to_numpy() for name, column in d.items()},
    ],
)
def test_changes_of_form_leave_the_answer(data, change):
    assert_same(fit(change(data)), fit(data))


@pytest.mark.parametrize("factor", [1e6, -1e-6])
def test_the_effect_has_the_outcomes_units(data, factor):
    assert_same(fit(data.assign(Y=factor * data.Y)), fit(data), factor)


def test_a_two_valued_outcome_keeps_its_units_and_labels_need_an_event(binary):
    plain, names = fit(binary, ["x1", "x2"]), ["x1", "x2"]
    assert_same(fit(binary.assign(Y=100 * binary.Y), names), plain, 100)
    labelled = binary.assign(Y=binary.Y.map({0: "well", 1: "ill"}))
    assert_same(fit(labelled, names, event="ill"), plain)
    with pytest.raises(pmfi.DataError, match="event="):
        fit(labelled, names)


@pytest.mark.parametrize(
    "index",
    [
        lambda n: np.arange(n)[::-1],
        lambda n: np.arange(n) // 3,
        lambda n: [f"p{k}" for k in range(n)],
    ],
)
def test_exported_rows_map_back_and_the_input_is_untouched(data, index):
    indexed = data.set_axis(index(len(data)))
    before = indexed.copy(deep=True)
    result = fit(indexed)
    assert_same(result, fit(data))
    pd.testing.assert_frame_equal(indexed, before)
    long = result.imputed()
    source = indexed.iloc[long.unit]
    assert long.index.equals(source.index)
    np.testing.assert_array_equal(long.x2.values[source.x2.notna()], source.x2.dropna())
    np.testing.assert_allclose(long.groupby("unit").weight.sum(), 1)


@pytest.mark.parametrize("method", ["fi", "mean", pmfi.MI(5, sampler="laplace")])
def test_nothing_missing_gives_the_complete_data_estimate(data, method):
    assert_same(fit(data.dropna(), method=method), fit(data, method="complete_case"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "extra",
    [
        lambda d: {"copy": d.x1},
        lambda d: {"constant": 7.0},
        lambda d: {"label": "same"},
        lambda d: {"constant": d.x2 * 0 + 7},
        lambda d: {"copy": 3 * d.x2 - d.x1},
        lambda d: {"copy": d.g.str.upper()},
        lambda d: {"not_x3": 1 - d.x3},
    ],
)
def test_redundant_confounders_are_aliased(data, extra):
    [name] = columns = extra(data)
    result = fit(data.assign(**columns), [*NAMES, name])
    assert_same(result, fit(data))
    assert name in re.split(r"\n(?:Aliased|Fit) ", repr(result), maxsplit=1)[1]


def test_a_full_set_of_incomplete_dummies(data):
    dummies = pd.get_dummies(data.g, dtype=float).mask(data.g.isna(), axis=0)
    result = fit(data.join(dummies), ["x1", "x2", "x3", *dummies])
    assert any("levels of 'north'" in text for text in result.info["details"]["remarks"])
    assert "A: west" in result.info["aliased"]
    # Two logistic models stand in for one multinomial, so the answer is close and not equal.
    assert abs(result.effect().estimate - fit(data).effect().estimate) < 0.02 * result.effect().se


def test_a_declared_category_that_never_occurs_is_never_imputed(data):
    declared = data.assign(g=pd.Categorical(data.g, ["nowhere", "east", "north", "south", "west"]))
    result = fit(declared)
    assert_same(result, fit(data))
    assert set(result.imputed().g) == {"east", "north", "west"}


@pytest.mark.parametrize("level", ["abroad", "zoo"])
@pytest.mark.parametrize("arm", [0, 1])
@pytest.mark.parametrize("complete", [True, False])
def test_a_rare_level_in_one_arm(data, level, arm, complete):
    data["g"] = data.g.fillna("west") if complete else data.g
    data.loc[data.dropna().query("A == @arm").index[:3], "g"] = level
    with pytest.warns(pmfi.PmfiWarning) as caught:
        result = fit(data)
    assert f"level '{level}' of 'g'" in str(caught[0].message)
    assert result.converged
    assert np.isfinite(result.summary().iloc[:, :4]).all(axis=None)


def test_a_level_seen_only_where_another_confounder_is_missing(data):
    data["g"] = data.g.fillna("west").mask(data.x2.isna() & (data.index < 100), "zoo")
    with pytest.warns(pmfi.PmfiWarning, match=r"value of 'x2' cannot identify .*g\[zoo\]"):
        fit(data)


@pytest.mark.parametrize(
    "method", ["fi", "complete_case", pmfi.FI(priors=True), pmfi.MI(5, sampler="laplace")]
)
@pytest.mark.parametrize("rule", [lambda d: d.x1 > -0.5, lambda d: d.x3 == 1])
def test_a_perfectly_predicted_treatment(data, rule, method):
    with pytest.warns(pmfi.PmfiWarning) as caught:
        result = fit(data.assign(A=rule(data)), method=method)
    messages = [str(item.message).lower() for item in caught]
    assert any("overlap" in text and ("x1" in text or "x3" in text) for text in messages)
    assert "WARNING" in repr(result)


def test_separation_on_which_the_effect_depends_is_a_warning_with_counts(binary):
    binary["site"] = np.where(binary.index < 200, "far", "near")
    # Two treated rows decide the risk under treatment for a quarter of the table.
    binary.loc[binary.site == "far", "A"] = 0
    binary.loc[[0, 1], ["A", "Y"]] = 1, 0
    with pytest.warns(pmfi.PmfiWarning) as caught:
        fit(binary, ["x1", "x2", "site"])
    assert any("0 in all 2 treated rows with 'site' = far" in str(x.message) for x in caught)


def test_priors_tame_separation(binary):
    binary["rare"] = (binary.index < 30) & (binary.Y == 1)
    counts = f"'Y' is 1 in all {binary.rare.sum()} rows with 'rare' = True"
    assert any(counts in note for note in fit(binary, ["x1", "x2", "rare"]).info["notes"])
    tamed = fit(binary, ["x1", "x2", "rare"], pmfi.FI(priors=True))
    assert 1 < tamed.parameters.estimate.sel(parameter="Y: rare") < 6


@pytest.mark.slow
@pytest.mark.parametrize("labels", [("A", "B"), (1, 2)])
def test_the_treated_level_is_never_guessed(data, labels):
    coded = data.assign(A=np.array(labels)[data.A])
    with pytest.raises(pmfi.DataError, match="treated="):
        fit(coded)
    assert_same(fit(coded, treated=labels[1]), fit(data))
    assert_same(fit(coded, treated=str(labels[0])), fit(data), -1)


def test_missing_only_among_controls(data):
    data["x1"] = data.x1.mask((data.A == 0) & (data.index % 3 == 0))
    assert "0.0% of treated, 3" in " ".join(repr(fit(data)).split())


def test_no_complete_case():
    full = pmfi.datasets.simulate(1500, seed=0, full=True)
    data = full.assign(
        **{name: full[name].mask(full.index % 3 == k) for k, name in enumerate(NAMES[:3])}
    )
    effect = fit(data, NAMES[:3]).effect()
    assert abs(effect.estimate - 1.85) < 4 * effect.se
    with pytest.raises(pmfi.DataError, match="0 rows are complete"):
        fit(data, NAMES[:3], "complete_case")


def at(column, value):
    return lambda d: d.assign(
        **{column: d[column].astype(object).mask(d.index.isin([4, 9]), value)}
    )


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.assign(A=1), {}, "exactly two values, and has 1: 1"),
        (at("A", 2), {}, "has 3 values: 0, 1, 2.*reference="),
        (lambda d: d.assign(x2=np.nan), {}, "'x2' is missing in every row"),
        (lambda d: d[:0], {}, "no rows"),
        (lambda d: d.dropna()[:9], {}, "parameters, but only 9 rows"),
        (at("x1", np.inf), {}, "'x1' is infinite in 2 rows, first 4, 9"),
        (lambda d: at("x3", 0.5)(d), {"families": {"x3": "bernoulli"}}, "bernoulli takes two"),
        (
            lambda d: at("x2", 0.5)(d.assign(x2=d.x2.abs().round())),
            {"families": {"x2": "poisson"}},
            r"'x2' .* whole numbers .*0.5 \(2 rows, first 4, 9",
        ),
        (
            lambda d: at("Y", -1)(d.assign(Y=d.Y.abs())),
            {"families": {"Y": "gamma"}},
            r"'Y' .* above 0.*first 4, 9",
        ),
        (
            at("x2", "about 0.5"),
            {},
            "'x2' looks numeric but holds the text 'about 0.5' in 2 rows, first 4, 9",
        ),
        (lambda d: d.assign(x1=d.x1.map("{:.2f}%".format)), {}, "'x1' looks numeric"),
        (at("g", "eaST"), {}, "differ only in letter case"),
        (lambda d: d.assign(g=[f"p{k}" for k in d.index]), {}, "'g' .* identifier"),
        (lambda d: d.assign(x1=d.index + 7), {}, "'x1' .* identifier"),
        (lambda d: d.assign(g=[f"p{k // 4}" for k in d.index]), {}, "'g' has 250 levels"),
        (lambda d: d.assign(x1=pd.date_range("2020", periods=len(d))), {}, "'x1' holds dates"),
        (lambda d: d.assign(g=np.where(d.x3, "2020-01-05", "2021-03-01")), {}, "'g' holds dates"),
        (lambda d: d.rename(columns={"x2": "X_2"}), {}, "no column 'x2'. Did you mean 'X_2'"),
        (lambda d: pd.concat([d, d.x1], axis=1), {}, "2 columns named 'x1'"),
        (lambda d: d.assign(Y=d.g), {}, "must be a number or have two levels"),
        (lambda d: d.assign(Y=3.0), {}, "one value"),
        (lambda d: "data.csv", {}, "read_table"),
    ],
)
def test_bad_tables_get_an_error_with_the_cause(data, change, options, message):
    with pytest.raises(pmfi.DataError, match=message):
        fit(change(data), **options)


@pytest.mark.parametrize("variance", [pmfi.Jackknife(groups=40), pmfi.Bootstrap(60)])
def test_a_rare_level_absent_from_a_replicate(data, variance):
    data["g"] = data.g.fillna("west")
    data.loc[data.dropna().groupby("A").head(2).index, "g"] = "zoo"
    result = fit(data)
    effect = result.effect("hajek", variance=variance)
    assert effect.attrs["failed_replicates"] == 0
    assert float(effect.se) == pytest.approx(float(result.effect("hajek").se), rel=0.35)


def test_failed_replicates_are_counted(data):
    data["g"] = data.g.fillna("west")
    data.loc[data.dropna().groupby("A").head(2).index, "g"] = "zoo"
    with pytest.warns(pmfi.PmfiWarning) as caught:
        effect = fit(data).effect(by="g", variance=pmfi.Bootstrap(60))
    assert effect.attrs["failed_replicates"] > 0
    assert any(
        f"{effect.attrs['failed_replicates']} of 60 resampling" in str(w.message) for w in caught
    )


def test_a_column_computed_from_the_treatment_is_a_warning(data):
    model = pmfi.Model.from_formulas("A ~ x1 + x2", "Y ~ A + x1 + x2 + product")
    with pytest.warns(pmfi.PmfiWarning) as caught:
        pmfi.fit(model, data.assign(product=data.A * data.x1))
    assert "'product' has one value among the controls" in str(caught[0].message)


def test_a_term_lost_to_rounding_is_a_warning(data):
    with pytest.warns(pmfi.PmfiWarning, match="'A:x1' .* nearly but not exactly"):
        fit(data.assign(x1=data.x1 + 1e8))


def test_an_outcome_coded_one_and_two_needs_its_event(binary):
    survey = binary.assign(Y=2 - binary.Y)
    with pytest.raises(pmfi.DataError, match="event="):
        fit(survey, ["x1", "x2"])
    assert_same(named := fit(survey, ["x1", "x2"], event=1), fit(binary, ["x1", "x2"]))
    assert "The event is 'Y' = 1" in repr(named)


def warnings_of(call):
    with pytest.warns(pmfi.PmfiWarning) as caught:
        call()
    return " ".join(str(item.message) for item in caught)


def test_arms_too_thin_for_a_standard_error(data):
    crude = pmfi.Model.from_columns("A", "Y", [])
    few = data[(data.A == 0) | (data.index < 6)]
    assert "treated with an outcome number only" in warnings_of(lambda: pmfi.fit(crude, few))
    sites = data.assign(site=np.where(data.A == 1, 0, data.index % 20))
    design = pmfi.Design(cluster="site")
    assert "only 1 of the design's" in warnings_of(lambda: pmfi.fit(crude, sites, design=design))
    sites = data.assign(site=data.index % 5)
    result = pmfi.fit(pmfi.Model.from_columns("A", "Y", ["site"]), sites, design=design)
    assert "subgroup 0.0 of 'site'" in warnings_of(lambda: result.effect(by="site"))
    with pytest.raises(pmfi.DataError, match="None of the treated"):
        fit(data.assign(Y=data.Y.mask(data.A == 1)))


def test_subgroups_without_an_interaction_are_a_warning(data):
    result = pmfi.fit(pmfi.Model.from_formulas("A ~ x1 + x3", "Y ~ A + x1 + x3"), data)
    assert "does not interact the treatment with 'x3'" in warnings_of(
        lambda: result.effect(by="x3")
    )


@pytest.mark.slow
def test_columns_never_observed_together_are_a_warning(data):
    apart = data.assign(Y=data.Y.where(data.x2.isna()))
    assert "'Y' and 'x2' are observed together in 0" in warnings_of(
        lambda: fit(apart, ["x1", "x2"])
    )


def test_codes_imputed_as_continuous_cannot_be_compared(data):
    data["k"] = data.g.map({"east": 1, "north": 2, "west": 3})
    with pytest.raises(pmfi.ModelError, match="'k' is imputed as continuous"):
        pmfi.fit(pmfi.Model.from_formulas("A ~ 1", "Y ~ A + I(k == 2)"), data)
    threshold = pmfi.Model.from_formulas("A ~ 1", "Y ~ A + I(k >= 2)")
    assert "has few values" in warnings_of(lambda: pmfi.fit(threshold, data))
