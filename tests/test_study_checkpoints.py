"""A checkpoint extends its own study and refuses any other."""

import sqlite3
import sys
from contextlib import closing
from dataclasses import replace
from functools import partial
from types import ModuleType

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pmfi
from pmfi.study import Study
from pmfi.study.fingerprint import fingerprint

MODEL = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])


def generator(covariance):
    return lambda rng, n: pmfi.datasets.simulate(n, seed=rng, covariance=covariance)


STUDY = Study(generator(-0.5), MODEL, {"FI": "fi"}, settings={"n": [300, 400]})


@pytest.fixture
def checkpoint(tmp_path):
    STUDY.run(1, workers=1, checkpoint=tmp_path / "study.sqlite")
    return tmp_path / "study.sqlite"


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
    ("change", "part"),
    [
        ({"seed": 1}, "seed"),
        ({"generate": generator(0.5)}, "generator"),
        ({"generate": lambda rng, n: pmfi.datasets.simulate(n, seed=rng)}, "generator"),
        ({"models": pmfi.Model.from_columns("A", "Y", ["x1", "x2"])}, "models"),
        ({"methods": {"FI": pmfi.FI(draws=50)}}, "methods"),
        ({"estimators": ["ipw"]}, "estimators"),
        ({"settings": {"n": [400, 300]}}, "settings"),
        ({"level": 0.9}, "options"),
        ({"design": pmfi.Design(weights="x3")}, "options"),
    ],
)
def test_another_studys_checkpoint_is_refused_and_left_alone(checkpoint, change, part):
    before = checkpoint.read_bytes()
    with pytest.raises(pmfi.DataError, match=f"different study, which differs in its {part}"):
        replace(STUDY, **change).run(2, workers=1, checkpoint=checkpoint)
    assert checkpoint.read_bytes() == before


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
    ("pragma", "message"), [("user_version = 2", "format 2"), ("application_id = 0", "not a pmfi")]
)
def test_other_formats_are_refused(checkpoint, pragma, message):
    with closing(sqlite3.connect(checkpoint)) as database:
        database.execute(f"PRAGMA {pragma}")
    with pytest.raises(pmfi.DataError, match=message):
        STUDY.run(1, checkpoint=checkpoint)


def test_a_data_file_is_never_overwritten(tmp_path):
    (table := tmp_path / "data.csv").write_text("a,b\n1,2\n")
    with pytest.raises(pmfi.DataError, match="as a checkpoint"):
        STUDY.run(1, checkpoint=table)
    assert table.read_text() == "a,b\n1,2\n"


@pytest.mark.parametrize(
    "source",
    [
        "def f(): return VALUE",
        "def f(x=VALUE): return x",
        "k = VALUE\ndef g(): return [k for _ in 'ab']\ndef f(): return f, g()",
        "import functools\nf = functools.partial(max, VALUE)",
        "import functools\n@functools.cache\ndef f(): return VALUE",
        "import numpy as np\na = np.zeros(9999); a[5000] = VALUE\ndef f(): return a",
        "import pandas as pd\nt = pd.DataFrame({'a': ['x', 'VALUE']})\ndef f(): return t",
        "from scipy import stats\nd = stats.norm(VALUE)\ndef f(rng): return d.rvs(1, rng)",
        "class G:\n  @staticmethod\n  def g(): return VALUE\nf = G()",
        "import dataclasses\n@dataclasses.dataclass\nclass G:\n  k: int\nf = G(VALUE)",
        "import own\nown.k = VALUE\ndef f(): return own.k",
        "import own\nown.k = VALUE\ndef f():\n  from own import k\n  return k",
    ],
)
def test_a_fingerprint_follows_content_and_not_position(source, monkeypatch):
    monkeypatch.setitem(sys.modules, "own", ModuleType("own"))

    def digest(value, margin=""):
        names = {"__name__": "__main__"}
        exec(margin + source.replace("VALUE", value), names)
        return fingerprint(names["f"])

    first = digest("1")
    np.random.random()
    assert first == digest("1", "# A comment\n\nunrelated = 3\n")
    assert first != digest("2")


def graph_model(prior=10.0, link=pm.math.exp, tail=1.0):
    with pm.Model() as graph:
        x, b = pm.Data("x", [0.0, 1.0]), pm.Normal("b", 0, prior)
        treatment = pm.Bernoulli("A", logit_p=b * link(x))
        pm.CustomDist("Y", b * treatment, logp=lambda y, mu: -tail * abs(y - mu))
    return pmfi.Model.from_pymc(graph, "A", "Y")


def test_a_graphs_fingerprint_sees_priors_operations_and_custom_densities():
    models = graph_model(), graph_model(5.0), graph_model(link=pm.math.sin), graph_model(tail=2.0)
    assert len({fingerprint(model) for model in models}) == 4
    assert fingerprint(graph_model()) == fingerprint(models[0])
