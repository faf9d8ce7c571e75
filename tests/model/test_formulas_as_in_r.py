"""Formulas span the columns of R's `model.matrix`. tests/r/formulas.R wrote the references."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pmfi
from pmfi.limits import Limits
from pmfi.model.specification import read

R = json.loads((Path(__file__).parents[1] / "r" / "formulas.json").read_text("utf-8"))
DATA = pd.DataFrame(R["data"])


def model_matrix(side):
    """The outcome's design with its intercept, and its offset."""
    frame = read(pmfi.Model.from_formulas("A ~ 1", f"Y ~ {side}"), DATA, Limits())
    builder = frame.plan.build()
    settings = dict(frame.table.values)
    for recipe in builder.recipes:
        settings[recipe.key] = np.asarray(recipe.summary(np.array(recipe.source(settings))))
    outcome = builder.regressions[-1]
    constant = [np.ones(len(DATA))] * outcome.equation.intercept
    offset = sum(outcome.offsets.values(settings)) if outcome.offsets else 0.0
    return np.array([*constant, *outcome.design(settings)]).T, offset


@pytest.mark.parametrize("side", R["cases"])
def test_the_column_space_is_rs(side):
    design, offset = model_matrix(side)
    expected, response = R["cases"][side], DATA.Y.to_numpy()
    slopes, _, rank, _ = np.linalg.lstsq(design, response - offset, rcond=1e-9)
    fitted = design @ slopes + offset
    assert rank == expected["rank"]
    np.testing.assert_allclose(fitted[: len(expected["fitted"])], expected["fitted"], atol=1e-6)
    assert np.square(response - fitted).sum() == pytest.approx(expected["squares"], rel=1e-7)


@pytest.mark.parametrize(
    "side",
    ["x + old + old:A", "A:ns(heaped, 4)", "A + bs(change, 7)", "A + rcs(x, 4)", ". - z - g"],
)
def test_a_fit_leaves_rs_residuals(side):
    fit = pmfi.fit(pmfi.Model.from_formulas("A ~ x", f"Y ~ {side}"), DATA)
    sigma = float(fit.parameters.estimate.sel(parameter="Y: sigma"))
    assert sigma**2 * len(DATA) == pytest.approx(R["cases"][side]["squares"], rel=1e-5)
