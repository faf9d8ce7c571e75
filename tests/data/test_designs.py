"""Frequencies, weights of zero, and the degrees of freedom of subpopulations."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pmfi
from pmfi.cli import main

SURVEY = json.loads((Path(__file__).parents[1] / "r" / "domains.json").read_text())
MODEL = pmfi.Model.from_columns("A", "Y", ["x2"])
MI = pmfi.MI(5, sampler="laplace")
COUNTED = pmfi.Design(frequency="count")


@pytest.fixture
def cells(binary):
    return binary[["x2", "A", "Y"]].value_counts(dropna=False).rename("count").reset_index()


@pytest.mark.parametrize("method", ["fi", "robust", MI, "complete_case", "mean"])
@pytest.mark.parametrize("variance", ["sandwich", pmfi.Jackknife(5), pmfi.Bootstrap(5)])
def test_frequencies_give_the_answer_of_the_expanded_table(cells, method, variance):
    expanded = cells.loc[cells.index.repeat(cells["count"])]
    found = pmfi.fit(MODEL, cells, method, design=COUNTED, seed=1).summary(variance=variance)
    wanted = pmfi.fit(MODEL, expanded, method, seed=1).summary(variance=variance)
    pd.testing.assert_frame_equal(found, wanted, check_exact=True)


def test_frequencies_give_the_binomial_standard_error_of_a_two_by_two_table(tmp_path, capsys):
    cells = pd.DataFrame({"A": [0, 0, 1, 1, 1], "Y": [0, 1, 0, 1, 1], "count": [70, 30, 40, 60, 0]})
    model = pmfi.Model.from_columns("A", "Y", [])
    fit = pmfi.fit(model, cells, design=COUNTED)
    wanted = [0.3, np.sqrt((0.3 * 0.7 + 0.4 * 0.6) / 100 * 200 / 199)]
    assert_allclose(fit.summary().loc["hajek", ["estimate", "se"]], wanted, rtol=1e-5)
    assert "The 5 rows stand for 200" in repr(fit)
    compared = pmfi.compare(model, cells, "fi", estimators="hajek", design=COUNTED)
    assert compared["se"].item() == pytest.approx(wanted[1], rel=1e-5)
    fit.report(tmp_path / "report.html")
    assert "frequencies (count)" in (tmp_path / "report.html").read_text()


def test_the_command_line_takes_frequencies(cells, tmp_path, capsys):
    cells.to_csv(path := tmp_path / "cells.csv", index=False)
    flags = "--treatment A --outcome Y --confounders x2 --frequency count --format json"
    with pytest.raises(SystemExit) as stop:
        main(["estimate", str(path), *flags.split()])
    assert (stop.value.code, json.loads(capsys.readouterr().out)["fit"]["rows"]) == (0, 800)


@pytest.mark.parametrize("wrong", [1.5, -1, np.nan])
def test_a_frequency_is_a_whole_number(cells, wrong):
    cells["count"] = cells["count"].mask(cells.index == 2, wrong)
    with pytest.raises(pmfi.DataError, match="not a whole number from 0 in row 2"):
        pmfi.fit(MODEL, cells, design=COUNTED)


def test_frequencies_beyond_the_memory_limit_are_refused(cells):
    with pytest.raises(pmfi.OptionError, match=r"stand for 800,000,000,000 rows.*Limits"):
        pmfi.fit(MODEL, cells.assign(count=cells["count"] * 10**9), design=COUNTED)


def test_weights_that_look_like_counts_get_a_note(binary):
    def notes(weights):
        fit = pmfi.fit(MODEL, binary.assign(w=weights), design=pmfi.Design("w"))
        return " ".join(fit.info["notes"])

    assert "Design(frequency='w')" in notes(1 + binary.index % 4)
    assert "frequency" not in notes(binary["weight"]) + notes(3) + notes(binary.index % 4 > 0)


@pytest.mark.slow
def test_rows_of_weight_zero_change_nothing(gaussian):
    model, kept = pmfi.Model.from_columns("A", "Y", ["x1", "x2"]), gaussian.index < 200
    tables = (gaussian.assign(w=1.0 * kept), pmfi.Design("w")), (gaussian[kept], None)
    padded, plain = (pmfi.fit(model, table, design=x, seed=1).summary() for table, x in tables)
    assert_allclose(padded[["estimate", "se"]], plain[["estimate", "se"]], rtol=1e-4)
    method = pmfi.MI(100, sampler="laplace")
    padded, plain = (pmfi.fit(model, table, method, design=x, seed=1) for table, x in tables)
    # Each standard deviation comes from about a hundred effective draws.
    assert_allclose(padded.parameters.se.mean(), plain.parameters.se.mean(), rtol=0.15)
    assert_allclose(padded.posterior_effect().se, plain.posterior_effect().se, rtol=0.25)
    assert_allclose(padded.effect().se, plain.effect().se, rtol=0.05)
    assert padded.effect().df < 200


@pytest.fixture
def survey(binary):
    code = binary["psu"].rank(method="dense").astype(int)
    region = np.where((code % 5 < 2) & (code <= 25), "north", "south")
    return binary.assign(stratum=code % 5, region=region)


@pytest.mark.slow
def test_a_subgroup_counts_the_clusters_and_strata_that_it_touches(survey, tmp_path):
    model = pmfi.Model.from_columns("A", "Y", ["x2", "region"])
    design = pmfi.Design("weight", "psu", "stratum")
    fit, wanted = pmfi.fit(model, survey, design=design), [SURVEY["north"], SURVEY["south"]]
    assert fit.effect(by="region").df.values.tolist() == wanted
    assert fit.means(by="region").df.sel(arm="treated").values.tolist() == wanted
    fit.save(tmp_path / "fit.nc")
    assert pmfi.load(tmp_path / "fit.nc").effect(by="region").equals(fit.effect(by="region"))
    fit.report(tmp_path / "report.html", by="region")
    assert "{} to {} degrees".format(*wanted) in (tmp_path / "report.html").read_text()
    survey["weight"] *= survey["region"] == "north"
    assert pmfi.fit(MODEL, survey, design=design).effect().df == SURVEY["zero_weights_in_south"]


@pytest.mark.parametrize(("common", "rare"), [(0, 1), (1, 0), ("no", "yes")])
def test_too_few_events_in_an_arm_warn(gaussian, common, rare):
    events = [*gaussian.index[gaussian.A == 1][:2], *gaussian.index[gaussian.A == 0][:30]]
    table = gaussian.assign(Y=np.where(gaussian.index.isin(events), rare, common))
    model = pmfi.Model.from_formulas("A ~ x1", "Y ~ A + x1")
    with pytest.warns(pmfi.PmfiWarning, match=f"all but 2 of the .* treated have 'Y' = {common}"):
        pmfi.fit(model, table)
