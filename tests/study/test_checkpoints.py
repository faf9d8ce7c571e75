"""A checkpoint extends its own study and refuses any other."""

import inspect
import sqlite3
import warnings
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import typer
import xarray as xr
from typer.testing import CliRunner

import pmfi
from pmfi.cli import study as commands
from pmfi.study import Study, read_checkpoint, summarise
from pmfi.study.arguments import chosen_options

MODEL = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])


def generator(covariance):
    return lambda rng, n: pmfi.datasets.simulate(n, seed=rng, covariance=covariance)


STUDY = Study(generator(-0.5), MODEL, {"FI": "fi"}, settings={"n": [300, 400]})


@pytest.fixture
def checkpoint(tmp_path):
    STUDY.run(1, workers=1, checkpoint=tmp_path / "study.sqlite")
    return tmp_path / "study.sqlite"


def alter(path, statement):
    with closing(sqlite3.connect(path)) as database, database:
        database.execute(statement)


@pytest.mark.slow
def test_more_replicates_extend_a_study_and_fewer_select_from_it(checkpoint):
    first = STUDY.run(1, workers=1, checkpoint=checkpoint)
    extended = replace(STUDY, generate=generator(-0.5)).run(3, workers=1, checkpoint=checkpoint)
    fresh = STUDY.run(3, workers=1)
    xr.testing.assert_identical(extended.drop_vars("seconds"), fresh.drop_vars("seconds"))
    xr.testing.assert_identical(extended.isel(replicate=[0]), first)
    xr.testing.assert_identical(
        STUDY.run(2, checkpoint=checkpoint), extended.isel(replicate=[0, 1])
    )


@pytest.mark.parametrize(
    ("change", "part", "detail"),
    [
        ({"seed": 1}, "seed", "It has 0 for seed, not 1."),
        ({"generate": generator(0.5)}, "samples", "another first sample"),
        (
            {"models": pmfi.Model.from_columns("A", "Y", ["x1", "x2"])},
            "models",
            "'A ~ x1 + x2 + x3'",
        ),
        (
            {"methods": {"FI": pmfi.FI(draws=50)}},
            "methods",
            "'fi' for methods['FI'], not FI(draws=50)",
        ),
        ({"estimators": ["ipw"]}, "estimators", "'aipw', not 'ipw'"),
        ({"settings": {"n": [400, 300]}}, "settings", "[300, 400] for"),
        ({"level": 0.9}, "options", "the default for level, not 0.9"),
        ({"design": pmfi.Design(weights="x3")}, "options", "Design(weights='x3')"),
    ],
)
def test_another_studys_checkpoint_is_refused_and_left_alone(checkpoint, change, part, detail):
    before = checkpoint.read_bytes()
    with pytest.raises(
        pmfi.DataError, match=f"different study, which differs in its {part}"
    ) as refusal:
        replace(STUDY, **change).run(2, workers=1, checkpoint=checkpoint)
    assert detail in str(refusal.value) and "delete" not in str(refusal.value)
    assert checkpoint.read_bytes() == before


def test_spelling_out_a_default_or_the_number_of_workers_changes_no_study(tmp_path):
    def run(method, variance):
        study = replace(STUDY, methods={"FI": method}, variance=variance)
        return study.run(1, workers=1, checkpoint=tmp_path / "study.sqlite")["seconds"]

    first = run(pmfi.FI(), pmfi.Jackknife(3))
    again = run(pmfi.FI(max_points=np.int64(1024)), pmfi.Jackknife(3, workers=1))
    xr.testing.assert_identical(again, first)


# A new argument of a constructor needs a value here, and a line in `model_options`.
OTHER_ARGUMENTS = {
    "families": {"x2": "gamma"},
    "priors": {"Y: A": (0, 1)},
    "treated": 0,
    "event": 0,
    "flexible": True,
    "incomplete": ["x2 ~ 1"],
    "outcome_mean": "b",
    "time": "x3",
    "reference": 1,
    "bounds": {"x2": ("low", "high")},
    "skipped": {"x2": "0 if x1 == 0"},
    "dose": True,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in dir(pmfi.Model) if name.startswith("from_")])
def test_every_argument_of_a_model_is_part_of_a_studys_identity(name, tmp_path):
    constructor = getattr(pmfi.Model, name)
    required = {
        "from_columns": ("A", "Y", ["x1", "x2"]),
        "from_formulas": ("A ~ x1 + x2", "Y ~ A + x2"),
        "from_pymc": (small_graph(), "A", "Y"),
    }[name]
    plain, path = constructor(*required), tmp_path / "study.sqlite"
    with warnings.catch_warnings(action="ignore", category=pmfi.PmfiWarning):
        replace(STUDY, models=plain).run(1, workers=1, checkpoint=path)
    for argument in list(inspect.signature(constructor).parameters)[len(required) :]:
        if argument == "censored":  # It needs a time, and has the next test.
            continue
        changed = constructor(*required, **{argument: OTHER_ARGUMENTS[argument]})
        with pytest.raises(pmfi.DataError, match="differs in its models"):
            replace(STUDY, models=changed).run(1, workers=1, checkpoint=path)


def assert_each_is_another_study(models, path):
    with warnings.catch_warnings(action="ignore", category=pmfi.PmfiWarning):
        for k, model in enumerate(models[:-1]):
            replace(STUDY, models=model).run(1, workers=1, checkpoint=path / f"{k}.sqlite")
            for other in models[k + 1 :]:
                with pytest.raises(pmfi.DataError, match="differs in its models"):
                    replace(STUDY, models=other).run(1, workers=1, checkpoint=path / f"{k}.sqlite")


def test_the_censored_level_is_part_of_a_studys_identity(tmp_path):
    formulas = "A ~ x", "Surv(t, d) ~ A + x"
    models = [pmfi.Model.from_formulas(*formulas, event=1, censored=k) for k in (0, 2)]
    models += [pmfi.Model.from_columns("A", "d", ["x"], time="t", censored=k) for k in (0, 2)]
    assert_each_is_another_study(models, tmp_path)


def test_the_values_of_bounds_are_part_of_a_studys_identity(tmp_path):
    models = [pmfi.Model.from_columns("A", "Y", "x2", bounds={"x2": (None, k)}) for k in (8, 9)]
    assert_each_is_another_study(models, tmp_path)


def test_results_that_mix_versions_say_so(checkpoint):
    alter(checkpoint, "UPDATE replicates SET pmfi_version = '0.1.5'")
    assert STUDY.run(1, checkpoint=checkpoint).attrs["pmfi"] == "0.1.5"
    message = rf"versions of pmfi \(2 by 0.1.5, 4 by {pmfi.__version__}\)"
    with pytest.warns(pmfi.PmfiWarning, match=message):
        results = STUDY.run(3, workers=1, checkpoint=checkpoint)
    assert results["pmfi_version"].values.tolist() == [["0.1.5", *[pmfi.__version__] * 2]] * 2
    assert summarise(results).attrs["pmfi"] == f"0.1.5, {pmfi.__version__}"
    with pytest.warns(pmfi.PmfiWarning, match=message):
        read_checkpoint(checkpoint)


def test_an_unfinished_checkpoint_reads_whole_without_its_study(checkpoint):
    results = STUDY.run(3, workers=1, checkpoint=checkpoint)
    xr.testing.assert_identical(read_checkpoint(checkpoint), results)
    alter(checkpoint, "DELETE FROM replicates WHERE replicate = 1 OR (replicate = 2 AND cell = 0)")
    found = read_checkpoint(checkpoint)
    xr.testing.assert_identical(found.sel(n=400), results.sel(n=400, replicate=[0, 2]))
    assert found["failure"].sel(n=300).values.ravel().tolist() == ["", "Not finished."]
    assert summarise(found)["failed"].values.ravel().tolist() == [1, 0]


def test_reading_creates_no_file(tmp_path):
    with pytest.raises(pmfi.DataError, match="no checkpoint at"):
        read_checkpoint(tmp_path / "absent.sqlite")
    assert not list(tmp_path.iterdir())


def test_the_command_summarises_and_exports_a_checkpoint(checkpoint, tmp_path):
    app = typer.Typer()
    app.command()(commands.checkpoint)

    def invoke(*options):
        return CliRunner().invoke(app, [str(checkpoint), *options], catch_exceptions=False).stdout

    results = STUDY.run(2, workers=1, checkpoint=checkpoint)
    printed = invoke("--truth", "sample_effect", "--export", str(tmp_path / "replicates.csv"))
    bias = (results["estimate"] - results["sample_effect"]).sel(n=400).mean().item()
    assert "Finished replicates: 4" in printed and f"| 400 | aipw | FI | {bias:.4f}" in printed
    table = pd.read_csv(tmp_path / "replicates.csv")
    np.testing.assert_allclose(table["estimate"], results["estimate"].values.ravel())
    assert table["n"].tolist() == [300, 300, 400, 400]
    alter(checkpoint, "DELETE FROM replicates")
    assert "no finished replicate" in invoke()


def test_a_generator_that_reads_a_changed_file_is_refused(tmp_path):
    def generate(rng):
        return pmfi.datasets.simulate(int((tmp_path / "rows").read_text()), seed=rng)

    run = partial(Study(generate, MODEL).run, 1, workers=1, checkpoint=tmp_path / "study.sqlite")
    (tmp_path / "rows").write_text("300")
    run()
    (tmp_path / "rows").write_text("301")
    with pytest.raises(pmfi.DataError, match="differs in its samples"):
        run()


@pytest.mark.parametrize(
    ("pragma", "message"), [("user_version = 3", "format 3"), ("application_id = 0", "not a pmfi")]
)
def test_other_formats_are_refused(checkpoint, pragma, message):
    alter(checkpoint, f"PRAGMA {pragma}")
    with pytest.raises(pmfi.DataError, match=message):
        STUDY.run(1, checkpoint=checkpoint)


def test_a_data_file_is_never_overwritten(tmp_path):
    (table := tmp_path / "data.csv").write_text("a,b\n1,2\n")
    with pytest.raises(pmfi.DataError, match="as a checkpoint"):
        STUDY.run(1, checkpoint=table)
    assert table.read_text() == "a,b\n1,2\n"


CODE = """
def generate(rng, full=False):
    'A docstring.'
    data = pmfi.datasets.simulate(300, seed=rng, full=full)
    data.attrs["later"] = 1.0 * (rng.bit_generator.seed_seq.spawn_key[1] > 0)
    return data

def estimator(fit):
    return fit.effect("aipw", estimand="ate")
"""


def study_from(code):
    exec(code, names := {"pmfi": pmfi})
    parts = names["generate"], MODEL, ["fi", "full_data"], {"own": names["estimator"]}
    return Study(*parts, truth="population_effect")


def test_code_that_is_edited_and_does_the_same_resumes(tmp_path):
    first = study_from(CODE).run(2, workers=1, checkpoint=tmp_path / "study.sqlite")
    edited = CODE.replace("A docstring.", "Another.").replace("data.", "table.")
    edited = edited.replace("data =", "table =").replace("return data", "return table")
    edited = edited.replace(', estimand="ate"', "")
    more = study_from(edited).run(3, workers=1, checkpoint=tmp_path / "study.sqlite")
    xr.testing.assert_identical(more.isel(replicate=[0, 1]), first)


@pytest.mark.parametrize(
    ("old", "new", "part"),
    [("300", "301", "samples"), ("1.0 *", "2.0 *", "generator"), ('"ate"', '"att"', "estimators")],
)
def test_code_that_does_something_else_is_refused(old, new, part, tmp_path):
    study_from(CODE).run(2, workers=1, checkpoint=(path := tmp_path / "study.sqlite"))
    before = path.read_bytes()
    with pytest.raises(pmfi.DataError, match=f"differs in its (generator or )?{part}"):
        study_from(CODE.replace(old, new)).run(3, workers=1, checkpoint=path)
    assert path.read_bytes() == before


@pytest.mark.slow
@pytest.mark.parametrize("is_upgraded", [False, True])
def test_only_other_versions_may_impute_other_values(is_upgraded, tmp_path):
    study = replace(study_from(CODE), methods={"MI": pmfi.MI(4, sampler="laplace")})
    stored = study.run(1, workers=1, checkpoint=(path := tmp_path / "study.sqlite"))
    moved = (stored["estimate"] + 0.3 * stored["se"]).item()
    place = "$.fits[0].effects[0].values[0]"
    alter(path, f"UPDATE replicates SET record = json_set(record, '{place}', {moved})")
    if not is_upgraded:
        with pytest.raises(pmfi.DataError, match="gives other results"):
            study.run(2, workers=1, checkpoint=path)
        return
    alter(path, "UPDATE replicates SET record = json_remove(record, '$.digests')")
    with pytest.warns(pmfi.PmfiWarning, match="compared only roughly"):
        found = study.run(2, workers=1, checkpoint=path)
    assert found["estimate"].values.ravel()[0] == pytest.approx(moved)
    # The replicate that was added here must repeat exactly.
    xr.testing.assert_identical(study.run(2, workers=1, checkpoint=path), found)
    with pytest.raises(pmfi.DataError, match="gives other results"):
        replace(study, estimators={"own": lambda fit: fit.effect("hajek")}).run(2, checkpoint=path)


def test_a_change_that_shows_only_in_a_later_cell_is_refused(tmp_path):
    def run(threshold):
        def estimator(fit):
            return fit.effect("aipw" if len(fit.unit_weights()) < threshold else "hajek")

        study = replace(STUDY, estimators={"own": estimator}, truth="population_effect")
        study.run(1, workers=1, checkpoint=tmp_path / "study.sqlite")

    run(1000)
    run(500)
    with pytest.raises(pmfi.DataError, match="gives other results"):
        run(350)


def test_a_change_that_shows_only_in_a_later_sample_is_refused(tmp_path):
    def run(shift):
        def generate(rng):
            data = pmfi.datasets.simulate(300, seed=rng)
            data["Y"] += shift * (rng.bit_generator.seed_seq.spawn_key[1] == 2)
            return data

        Study(generate, MODEL).run(3, workers=1, checkpoint=tmp_path / "study.sqlite")

    run(0.0)
    with pytest.raises(pmfi.DataError, match="differs in its generator"):
        run(5.0)


def test_an_estimator_without_a_seed_is_compared_where_it_repeats(tmp_path):
    def run(name):
        def estimator(fit):
            effect = fit.effect(name)
            return effect.assign(se=effect["se"] * np.random.default_rng().uniform(1, 2))

        study = replace(STUDY, estimators={"own": estimator}, truth="population_effect")
        return study.run(1, workers=1, checkpoint=tmp_path / "study.sqlite")

    first = run("aipw")
    with pytest.warns(pmfi.PmfiWarning, match="Seed its random numbers"):
        xr.testing.assert_identical(run("aipw"), first)
    with pytest.raises(pmfi.DataError, match="gives other results"):
        run("hajek")


def small_graph(link=pm.math.tanh, tail=1.0):
    with pm.Model() as graph:
        x, b = pm.Data("x1", [0.0, 1.0]), pm.Normal("b", 0, 10, shape=3)
        treatment = pm.Bernoulli("A", logit_p=b[0] * link(x))
        mean = b[1] * treatment + b[2] * x
        pm.CustomDist("Y", mean, logp=lambda y, mu: -tail * (y - mu) ** 2 - (y - mu) ** 4)
    return graph


@pytest.mark.slow
@pytest.mark.parametrize("change", [{"link": pm.math.sin}, {"tail": 50.0}])
def test_a_graph_is_known_by_its_results(change, tmp_path):
    def run(**options):
        study = replace(STUDY, models=pmfi.Model.from_pymc(small_graph(**options), "A", "Y"))
        return study.run(1, workers=1, checkpoint=tmp_path / "study.sqlite")

    first = run()
    assert not first["failed"].any()
    xr.testing.assert_identical(run(), first)
    with pytest.raises(pmfi.DataError, match="differs in its generator or models"):
        run(**change)


def test_random_terms_and_offsets_are_part_of_a_studys_identity(tmp_path):
    terms = ["", "+ (1 | g)", "+ (1 | h)", "+ (1 + x | g)", "+ (1 + x || g)", "+ offset(t)"]
    models = [pmfi.Model.from_formulas("A ~ x", f"Y ~ A + x {term}") for term in terms]
    assert_each_is_another_study(models, tmp_path)


def test_the_defaults_of_earlier_releases_still_count_as_stating_nothing():
    assert chosen_options(pmfi.FI(integration_tolerance=0.02)) == chosen_options(pmfi.FI()) == {}
    assert chosen_options(pmfi.Limits(points=50_000_000)) == chosen_options(pmfi.Limits()) == {}
    assert chosen_options(pmfi.FI(integration_tolerance=0.1)) == {"integration_tolerance": 0.1}
