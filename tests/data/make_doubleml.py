"""Writes doubleml.json: DoubleML's estimates on the table of ../r/tmle.json, with given folds.

Run it where doubleml is installed. The tests import it for its learners alone.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer, StandardScaler

HERE = Path(__file__).parent
TABLE = pd.DataFrame(json.loads((HERE.parent / "r" / "tmle.json").read_text())["table"])
FOLDS = np.arange(len(TABLE)) % 4
# By name: the outcome, and the learners of the treatment and of the outcome. None is random.
CASES = {
    "splines": (
        "number",
        make_pipeline(SplineTransformer(), LogisticRegression(tol=1e-10, max_iter=1000)),
        make_pipeline(SplineTransformer(), Ridge()),
    ),
    "neighbours": (
        "number",
        make_pipeline(StandardScaler(), KNeighborsClassifier(40)),
        KNeighborsRegressor(8),
    ),
    "binary": ("binary", KNeighborsClassifier(40), KNeighborsClassifier(20)),
}


def estimate(name, score):
    import doubleml

    outcome, classifier, regressor = CASES[name]
    data = doubleml.DoubleMLData(TABLE, outcome, "A", ["x", "z"])
    model = doubleml.DoubleMLIRM(data, regressor, classifier, score=score)
    splits = [(np.flatnonzero(FOLDS != k), np.flatnonzero(FOLDS == k)) for k in range(4)]  # noqa: SIM300
    model.set_sample_splitting(splits).fit()
    return [float(model.coef[0]), float(model.se[0])]


if __name__ == "__main__":
    from importlib.metadata import version

    found = {x: {"ate": estimate(x, "ATE"), "att": estimate(x, "ATTE")} for x in CASES}
    text = json.dumps({"version": version("doubleml"), **found}, indent=1)
    (HERE / "doubleml.json").write_text(text + "\n")
