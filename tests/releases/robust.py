"""Record saved robust fits, which hold checks that version 0.1.0 lacked.

python tests/releases/robust.py FOLDER
"""

import json
import runpy
import sys
import warnings
from pathlib import Path

import pandas as pd

import pmfi

RECORD = runpy.run_path(str(Path(__file__).with_name("record.py")))
METHODS = {"robust": "robust", "robust_mi": pmfi.MI(3, sampler="laplace", robust=True)}
QUESTIONS = [{}, {"estimand": "atc"}, {"by": "x3", "clip": 0.2}]


def answers(fit):
    """What a fit says, whether it is new or loaded."""
    found = {
        f"effect {options}": RECORD["numbers"](fit.effect(fit.info["estimators"], **options))
        for options in QUESTIONS
    }
    checks = {name: getattr(fit.diagnostics, name)() for name in ("overimputation", "overlap")}
    found |= {name: RECORD["numbers"](item) for name, item in checks.items()}
    return found | {"printed": {"lines": repr(fit).splitlines()}}


if __name__ == "__main__":
    warnings.simplefilter("ignore", pmfi.PmfiWarning)
    table = pd.read_csv(RECORD["DATA"] / "gaussian_1000.csv")[:200]
    for name, method in METHODS.items():
        if not (path := Path(sys.argv[1]) / f"{name}.nc").exists():
            fit = pmfi.fit(
                pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"]), table, method, seed=1
            )
            path.with_suffix(".json").write_text(json.dumps(answers(fit)) + "\n")
            fit.save(path)
