import json
import os
import shlex
import shutil
import subprocess
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import pmfi
from pmfi.cli import main

DATA = Path(__file__).parents[1] / "data"
EXPECTED = json.loads((DATA / "expected.json").read_text())
COLUMNS = "--treatment A --outcome Y --confounders x1,x2,x3"
GAUSSIAN = f"gaussian_1000.csv {COLUMNS}"
BINARY = "binary_800.csv --treatment A --outcome Y --confounders x1,x2"
NHANES = "--treatment smoking --outcome lead --confounders age,male,education,race,income"
QUICK_MI = "--imputations 10 --sampler laplace --seed 1"


class Run(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))

    @property
    def effects(self):
        assert self.status == 0, self.err
        return pd.DataFrame(self.json["effects"]).set_index("estimator")


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run a command line in a folder that holds the two test tables."""
    monkeypatch.chdir(tmp_path)
    for table in DATA.glob("*.csv"):
        shutil.copy(table, tmp_path)

    def run(line):
        with pytest.raises(SystemExit) as ended:
            main(shlex.split(line))
        return Run(ended.value.code, *capsys.readouterr())

    return run


@pytest.fixture
def gaussian():
    return pd.read_csv(DATA / "gaussian_1000.csv")


def assert_expected(effects, file="gaussian_1000.csv", entry="fi"):
    assert list(effects.index) == list(EXPECTED[file][entry])
    for estimator, expected in EXPECTED[file][entry].items():
        found = effects.loc[estimator]
        assert found["estimate"] == pytest.approx(expected["estimate"], abs=0.02 * expected["se"])
        assert found["se"] == pytest.approx(expected["se"], rel=0.01)


def test_json_has_the_promised_keys_and_numbers(run):
    result = run(f"estimate {GAUSSIAN} --format json")
    assert_expected(effects := result.effects)
    assert set(effects["method"]) == {"fi"} and set(effects["estimand"]) == {"ate"}
    np.testing.assert_allclose(effects["upper"] - effects["lower"], 3.919928 * effects["se"])
    assert (result.json["warnings"], result.json["converged"]) == ([], True)


def test_the_table_shows_estimates_and_the_seed(run):
    lines = [line.split() for line in run(f"estimate {GAUSSIAN} --seed 7").out.splitlines()]
    assert ["aipw", "1.8601", "0.0759"] in [line[:3] for line in lines]
    assert ["Seed", "7"] in lines


@pytest.mark.parametrize(
    ("line", "file", "entry"),
    [
        (f"{GAUSSIAN} --method complete_case", "gaussian_1000.csv", "complete_case"),
        (f"{BINARY} --weights weight --cluster psu", "binary_800.csv", "fi_weighted_clustered"),
        (
            "gaussian_1000.csv --treatment-formula 'A ~ x1 + x2 + x3' --family x2=gaussian "
            "--outcome-formula 'Y ~ A * (x1 + x2 + x3)' --incomplete-formula 'x2 ~ x1 + x3'",
            "gaussian_1000.csv",
            "fi",
        ),
    ],
)
def test_models_methods_and_designs(run, line, file, entry):
    assert_expected(run(f"estimate {line} --format json").effects, file, entry)


def test_effect_flags_reach_the_library(run, gaussian):
    flags = "--estimand att --by x3 --clip 0.3,0.6 --level 0.8 --variance bootstrap --replicates 20"
    found = run(f"estimate {GAUSSIAN} {flags} --estimator hajek,ipw --seed 3 --format json").effects
    fit = pmfi.fit(pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"]), gaussian, seed=3)
    options = {"by": "x3", "clip": (0.3, 0.6), "level": 0.8, "variance": pmfi.Bootstrap(20)}
    wanted = fit.effect(["hajek", "ipw"], estimand="att", **options)
    assert found["group"].tolist() == [0, 0, 1, 1]
    np.testing.assert_allclose(found["lower"], wanted["lower"].values.ravel())


def test_treated_and_event_choose_the_levels(run):
    table = pd.read_csv("binary_800.csv")
    table.assign(A=table["A"] + 1, Y=table["Y"].map({0: "alive", 1: "dead"})).to_csv(
        "binary_800.csv"
    )
    assert "--treated" in run(f"estimate {BINARY}").err
    aipw = EXPECTED["binary_800.csv"]["fi"]["aipw"]
    for treated, event, sign in ((2, "dead", 1), (1, "dead", -1), (2, "alive", -1)):
        effects = run(
            f"estimate {BINARY} --treated {treated} --event {event} --format json"
        ).effects
        found = sign * effects.loc["aipw", "estimate"]
        assert found == pytest.approx(aipw["estimate"], abs=0.02 * aipw["se"])


def test_names_with_commas_spaces_and_equals_signs(run, gaussian):
    names = {"x1": "age, years", "x2": "a=b", "x3": "né", "A": "on drug", "Y": "y ~ 1"}
    gaussian.rename(columns=names).to_csv("odd.csv", index=False)
    start = "estimate odd.csv --treatment 'on drug' --outcome 'y ~ 1' --format json"
    quoted = """--confounders '"age, years", a=b,né' --family a=b=gaussian"""
    for flags in (quoted, "--confounders 'age, years' --confounders a=b,ne\u0301"):
        assert_expected(run(f"{start} {flags}").effects)


def test_reader_flags(run, gaussian):
    table = gaussian.assign(x2=gaussian["x2"].fillna(-99).astype(object), ž=-99)
    table.loc[table.index[table["x2"] == -99][::2], "x2"] = "refused"
    text = table.to_csv(sep="^", index=False).replace(".", ",")
    Path("odd.txt").write_text(text, encoding="cp1250")
    flags = "--separator ^ --decimal , --encoding cp1250 --na x2=-99 --na refused"
    result = run(f"estimate odd.txt {COLUMNS} {flags} --format json")
    assert_expected(result.effects)
    assert result.json["warnings"] == []


def test_numeric_codes_as_categories_equal_their_labels(run, gaussian):
    codes = pd.Series(np.array([1, 2, 10])[np.arange(1000) % 3]).mask(np.arange(1000) % 10 == 0)
    labels = codes.map({1: "low", 2: "mid, or so", 10: "high"})
    gaussian.assign(code=codes, label=labels).to_csv("coded.csv", index=False)

    def fitted(flags):
        result = run(f"estimate coded.csv --treatment A --outcome Y {flags} --format json")
        families = [family for _, family in result.json["fit"]["submodels"].values()]
        return result.effects["estimate"], families[0]

    ordered = """--ordinal 'label=low,"mid, or so",high'"""
    for family, numbers, text in (
        ("categorical", "--categorical", ""),
        ("ordinal", "--ordinal", ordered),
    ):
        by_code = fitted(f"--confounders x1,code {numbers} code")
        by_label = fitted(f"--confounders x1,label {text}")
        assert by_code[1] == by_label[1] == family
        np.testing.assert_allclose(by_code[0], by_label[0], atol=1e-4)
    start = "estimate coded.csv --treatment A --outcome Y --confounders label --ordinal"
    assert "order pmfi does not guess" in run(f"{start} label").err
    assert "does not list 'mid, or so'" in run(f"{start} label=low,high").err


def test_a_model_file_runs_as_a_module_and_keeps_stdout_clean(run):
    Path("mine.py").write_text(
        "import pmfi\nprint('chatter')\n"
        "model = pmfi.Model.from_columns('A', 'Y', ['x1', 'x2', 'x3'])\n"
        "if __name__ == '__main__':\n    raise SystemExit(9)\n"
    )
    result = run("estimate gaussian_1000.csv --model mine.py --format json")
    assert_expected(result.effects)
    assert "chatter" in result.err


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("x = 1\ny = 1 / 0\n", "mine.py, line 2: ZeroDivisionError"),
        ("x = 1\n\ndef (\n", "mine.py, line 3: SyntaxError"),
        ("import pmfi\npmfi.Model.from_formulas('A', 'Y')\n", "mine.py, line 2: ModelError"),
        ("raise SystemExit(0)\n", "mine.py, line 1: SystemExit"),
        ("x = 1\n", "has no `model`"),
        ("model = 1\n", "is a builtins.int"),
    ],
)
def test_a_faulty_model_file(run, source, message):
    Path("mine.py").write_text(source)
    result = run("estimate gaussian_1000.csv --model mine.py")
    assert (result.status, result.out) == (2, "")
    assert message in result.err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"absent.csv {COLUMNS}", "Cannot read absent.csv"),
        ("gaussian_1000.csv --treatment A --outcome Y", "Missing --confounders"),
        ("gaussian_1000.csv --treatment A --outcome Y --confounders ''", "is empty"),
        ("gaussian_1000.csv --treatment A --outcome Y --confounders x11", "Did you mean 'x1'"),
        ("gaussian_1000.csv --treatment-formula A~x1", "Missing --outcome-formula"),
        ("gaussian_1000.csv --model m.py --treated 1", "--treated cannot go with"),
        (f"{GAUSSIAN} --incomplete-formula x2~x1", "in one way"),
        (f"{GAUSSIAN} --family gamma", "COLUMN=NAME"),
        (f"{GAUSSIAN} --family x2=gama", "Did you mean 'gamma'"),
        (f"{GAUSSIAN} --categorical x1", "x1"),
        (f"{GAUSSIAN} --imputations 5", "--imputations is an option of mi"),
        (f"{GAUSSIAN} --replicates 5", "--variance"),
        (f"{GAUSSIAN} --clip 0,01", "--clip takes"),
        (f"{GAUSSIAN} --level 95", "between 0 and 1"),
        (f"{GAUSSIAN} --seed -1", "seed must be"),
        (f"{GAUSSIAN} --limit-points 10", "--limit-points"),
        (f"{GAUSSIAN} --sheet one", "Only Excel"),
        (f"{GAUSSIAN} --strata s", "no column 's'"),
    ],
)
def test_bad_input_exits_with_2_and_names_the_cause(run, line, message):
    result = run(f"estimate {line}")
    assert (result.status, result.out) == (2, "")
    assert message in result.err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--export-imputed ./gaussian_1000.csv", "would overwrite"),
        ("--export-effects link.csv", "would overwrite"),
        ("--export-effects a.csv --export-imputed a.csv", "would overwrite"),
        ("--save absent/fit.nc", "does not exist"),
        ("--report binary_800.csv", "ends in .html"),
        ("--export-effects a.dta", "must end in"),
        ("--export-mice a.csv", "--method mi"),
        ("--by x33", "Did you mean 'x3'"),
        ("--estimand atx", "Unknown --estimand"),
    ],
)
def test_outputs_and_options_are_checked_before_the_fit(run, monkeypatch, flags, message):
    monkeypatch.setattr(
        "pmfi.fitting.pipeline.fit", lambda *_, **__: pytest.fail("It began to fit.")
    )
    Path("link.csv").hardlink_to("gaussian_1000.csv")
    result = run(f"estimate {GAUSSIAN} {flags}")
    assert result.status == 2
    assert message in result.err


def test_a_fit_that_does_not_converge_is_loud_even_when_shown_later(run):
    first = run(f"estimate {GAUSSIAN} --max-iterations 1 --format json --save fit.nc")
    assert (first.status, first.json["converged"]) == (3, False)
    later = run("show fit.nc")
    assert later.status == 3
    assert all("DID NOT CONVERGE" in text for text in (first.err, later.err, later.out))


@pytest.mark.slow
def test_a_readers_warning_is_said_once_and_kept(run):
    Path("noted.csv").write_text(Path("gaussian_1000.csv").read_text() + "\nSource: a survey\n")
    result = run(f"estimate noted.csv {COLUMNS} --save fit.nc --report out.html")
    assert result.err.count("Source: a survey") == 1
    assert "Source: a survey" not in result.out and "1 warning" in result.out
    assert "Source: a survey" in Path("out.html").read_text(encoding="utf-8")
    shown = run("show fit.nc --format json")
    assert_expected(shown.effects)
    assert shown.err.count("Source: a survey") == len(shown.json["warnings"]) == 1


def test_exports(run, gaussian):
    run(f"estimate {GAUSSIAN} --export-effects effects.csv --export-imputed long.csv")
    assert_expected(pd.read_csv("effects.csv", index_col="estimator"))
    long = pd.read_csv("long.csv")
    np.testing.assert_allclose(long.groupby("unit")["weight"].sum(), np.ones(1000))
    np.testing.assert_allclose(long["Y"], gaussian["Y"][long["unit"]])
    assert long.notna().all(axis=None)


def test_the_mice_export_marks_missing_text_as_r_does_and_holds_no_formula(run, gaussian):
    labels = gaussian["x3"].map({0: "=1+1", 1: "plain"}).mask(np.arange(1000) % 10 == 0)
    gaussian.assign(x3=labels).to_csv("text.csv", index=False)
    assert (
        run(f"estimate text.csv {COLUMNS} --method mi {QUICK_MI} --export-mice m.csv").status == 0
    )
    long = pd.read_csv("m.csv", keep_default_na=False, dtype={"x2": str})
    assert long[".imp"].tolist() == np.repeat(range(11), 1000).tolist()
    assert ((long["x3"] == "NA") == np.r_[labels.isna(), [False] * 10_000]).all()
    assert set(long["x3"]) == {"'=1+1", "plain", "NA"}
    assert 'labels = c("=1+1", "plain")' in Path("m.csv.R").read_text()


def test_the_mice_export_in_r_format(run, gaussian):
    gaussian.assign(A=gaussian["A"].map({0: "-ve", 1: "+ve"})).to_csv("text.csv", index=False)
    line = f"estimate text.csv {COLUMNS} --treated +ve --method mi {QUICK_MI} --export-mice m.rds"
    assert run(line).status == 0
    assert list(pmfi.read_table("m.rds")["A"].cat.categories) == ["-ve", "+ve"]


GRAPH = """
import pandas as pd, pmfi, pymc as pm
data = pd.read_csv("gaussian_1000.csv")
with pm.Model(coords=dict(row=data.index, column=["x1", "x3"])) as graph:
    x1, b = {x1}, pm.Normal("b", [0, 0, 0, 0], 10)
    A = pm.Bernoulli("A", logit_p=b[0] * x1)
    pm.Normal("Y", b[1] + b[2] * x1 + b[3] * A, 2)
model = pmfi.Model.from_pymc(graph, "A", "Y")
"""


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        (f"{COLUMNS} --categorical other --na other=9", "x1 x2 x3 A Y"),
        (f"{COLUMNS} --weights w --cluster psu --by x3", "x1 x2 x3 A Y w psu"),
        (f"{COLUMNS} --time w", "x1 x2 x3 A Y w"),
        (f"{COLUMNS} --bounds x2=,w", "x1 x2 x3 A Y w"),
        ("--treatment A --outcome Y --confounders x2 --skipped 'x2=0 if x3 == 0'", "x2 x3 A Y"),
        ("--treatment-formula 'A ~ log(w)' --outcome-formula 'Y ~ A + x1'", "x1 A Y w"),
        ("--treatment-formula 'A ~ .' --outcome-formula 'Y ~ A'", "x1 x2 x3 A Y w psu other"),
        ("--treatment-formula 'A ~ .' --outcome-formula 'Y ~ A' --columns x3,x1", "x1 x3 A Y"),
        ("--model named.py", "x1 A Y"),
        ("--model matrix.py", "x1 x2 x3 A Y w psu other"),
        ("--model matrix.py --columns x1,x3", "x1 x3 A Y"),
        ("--model labelled.py", "x1 x3 A Y"),
        ("--model unnamed.py", "x1 x2 x3 A Y w psu other"),
        ("--model unnamed.py --columns x1", "x1 A Y"),
    ],
)
def test_only_the_columns_that_a_run_uses_are_read(run, gaussian, monkeypatch, flags, expected):
    def fit(model, data, *_, **__):
        raise pmfi.DataError(f"Read {' '.join(data)}.")

    table = gaussian[["x1", "x2", "x3", "A", "Y"]].assign(w=2, psu=1, other=1)
    table.to_csv("wide.csv", index=False)
    Path("named.py").write_text(GRAPH.format(x1='pm.Data("x1", data["x1"])'))
    Path("unnamed.py").write_text(GRAPH.format(x1='data["x1"].to_numpy()'))
    matrix = 'pm.MvNormal("X", [0, 0], [[1, 0], [0, 1]], observed=data[["x1", "x3"]].values)[:, 0]'
    Path("matrix.py").write_text(GRAPH.format(x1=matrix))
    labelled = 'pm.MvNormal("X", [0, 0], [[1, 0], [0, 1]], dims=("row", "column"))[:, 0]'
    Path("labelled.py").write_text(GRAPH.format(x1=labelled))
    monkeypatch.setattr(pmfi, "fit", fit)
    assert run(f"estimate wide.csv {flags}").err == f"Error: Read {expected}.\n"


def test_an_unused_column_neither_changes_nor_stops_an_analysis(run, gaussian):
    awkward = gaussian.assign(race=["1", "1,2"] * 500, town="Москва", code=["042", "42"] * 500)
    awkward.to_csv("awkward.csv.gz", index=False, encoding="cp1251")
    result = run(f"estimate awkward.csv.gz {COLUMNS} --format json")
    assert_expected(result.effects)
    assert result.json["warnings"] == []
    assert (
        "limit of 1e-05 GB"
        in run(f"estimate awkward.csv.gz {COLUMNS} --unpacked-gigabytes 1e-5").err
    )


def test_codes_kept_as_text_are_distinct_levels(run, gaussian):
    gaussian.assign(x3=gaussian["x3"].map({0: "1.1", 1: "1.10"})).to_csv("codes.csv", index=False)
    assert_expected(run(f"estimate codes.csv {COLUMNS} --text x3 --format json").effects)


def test_a_code_that_matches_nothing_is_among_the_warnings(run, gaussian):
    gaussian.fillna(-999).to_csv("coded.csv", index=False)
    warned = run(f"estimate coded.csv {COLUMNS} --na x2=999 --format json").json["warnings"]
    assert "declares 999 missing in 'x2', and no value there matches" in warned[0]


def test_running_out_of_memory_is_a_plain_message(run, monkeypatch):
    monkeypatch.setattr(pmfi, "fit", lambda *_, **__: np.empty(2**58))
    result = run(f"estimate {GAUSSIAN}")
    assert result.status == 2 and result.err.startswith("Error: There is not enough memory.")


def test_compare(run):
    result = run(f"compare {GAUSSIAN} {QUICK_MI} --format json --plot f.png --export-effects e.csv")
    effects = result.effects
    assert list(effects["method"].unique()) == ["fi", "mi", "complete_case", "mean"]
    for method in ("fi", "complete_case"):
        assert_expected(effects[effects["method"] == method], entry=method)
    assert Path("f.png").read_bytes().startswith(b"\x89PNG")
    np.testing.assert_allclose(pd.read_csv("e.csv")["estimate"], effects["estimate"])
    table = run(f"compare {GAUSSIAN} --methods fi,complete_case --estimator aipw").out
    assert "1.8601" in table and "1.7324" in table and "hajek" not in table


def test_compare_is_loud_if_one_method_does_not_converge(run):
    result = run(f"compare {GAUSSIAN} --methods fi,mean --max-iterations 1 --format json")
    assert (result.status, result.json["converged"]) == (3, False)


def test_the_example_is_near_the_textbooks_answer(run):
    effects = run("example --format json").effects
    # Hernán and Robins, without income and cholesterol: 3.4 by weighting, 3.5 by standardisation.
    assert effects.loc["hajek", "estimate"] == pytest.approx(3.4, abs=0.1)
    assert effects.loc["regression", "estimate"] == pytest.approx(3.5, abs=0.1)


@pytest.mark.slow
def test_files_are_written_although_nobody_reads_the_output(run):
    reader, writer = os.pipe()
    os.close(reader)
    line = f"-m pmfi estimate {GAUSSIAN} --export-effects effects.csv"
    status = subprocess.call([sys.executable, *line.split()], stdout=writer)
    os.close(writer)
    assert status == 0
    assert_expected(pd.read_csv("effects.csv", index_col="estimator"))


def imported(baseline, *lines):
    """What command lines print in a new process, and the modules they add to a baseline's."""
    script = (
        f"import contextlib, shlex, sys, {baseline}\nbefore = set(sys.modules)\n"
        "from pmfi.cli import main\nfor line in sys.argv[1:]:\n"
        "    with contextlib.suppress(SystemExit): main(shlex.split(line))\n"
        "print(*set(sys.modules) - before, file=sys.stderr)"
    )
    done = subprocess.run([sys.executable, "-c", script, *lines], capture_output=True, cwd=DATA)
    return done.stdout, set(done.stderr.decode().split())


def test_help_imports_nothing_numerical():
    printed, modules = imported("os", "--help", "estimate --help", "compare --help", "paper --help")
    assert b"pmfi estimate study.csv" in printed
    assert "typer" in modules and not modules & {"pymc", "pandas", "numpy"}


@pytest.mark.slow
def test_an_estimate_imports_nothing_heavy_beyond_pymc():
    printed, modules = imported("pymc", f"estimate {GAUSSIAN}")
    assert b"1.8601" in printed and "pmfi.fitting" in modules
    heavy = {"matplotlib", "arviz", "h5py", "nutpie", "joblib", "openpyxl", "pooch"}
    assert not modules & heavy


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet", "dta", "sav", "xpt"])
def test_nhanes_in_every_format(run, shared, suffix):
    import pyreadstat

    table, path = pd.read_csv(shared / "nhanes_lead.csv"), f"nhanes.{suffix}"
    {
        "csv": lambda: shutil.copy(shared / "nhanes_lead.csv", path),
        "xlsx": lambda: table.to_excel(path, index=False),
        "parquet": lambda: table.to_parquet(path),
        "dta": lambda: table.to_stata(path, write_index=False),
        "sav": lambda: pyreadstat.write_sav(table, path),
        "xpt": lambda: pyreadstat.write_xport(table, path),
    }[suffix]()
    result = run(f"estimate {path} {NHANES} --seed 1 --format json")
    for estimator, expected in EXPECTED["nhanes_lead.csv"]["fi"].items():
        found = result.effects.loc[estimator]
        assert found["estimate"] == pytest.approx(expected["estimate"], abs=0.004)
        assert found["se"] == pytest.approx(expected["se"], rel=0.02)
    (warning,) = [text for text in result.json["warnings"] if "'unknown'" in text]
    assert result.err.count(warning) == 1


def test_the_published_nhanes_file_opens_as_it_is(run, shared):
    # It has the mean in place of each missing income, and a full set of dummies for each factor.
    path = shared / "nhnes_data.txt"
    names = [name.strip('"') for name in path.read_text().splitlines()[0].split()]
    confounders = ",".join(name for name in names[3:] if name != "income.mis")
    flags = f"--treatment smoking --outcome lead --confounders {confounders} --format json"
    effects = run(f"estimate {shlex.quote(str(path))} {flags}").effects
    for estimator, expected in EXPECTED["nhanes_lead.csv"]["mean"].items():
        assert effects.loc[estimator, "estimate"] == pytest.approx(expected["estimate"], abs=0.004)


@pytest.mark.slow
def test_the_robust_and_flexible_flags_reach_the_fit(tmp_path):
    table, saved = DATA / "gaussian_1000.csv", tmp_path / "fit.nc"
    command = ["estimate", str(table), "--treatment", "A", "--outcome", "Y", "--save", str(saved)]
    command += ["--confounders", "x1,x2,x3", "--seed", "1"]
    model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"], flexible=True)
    imputing = ["--method", "mi", "--robust", "--imputations", "3", "--sampler", "laplace"]
    for flags, method in (
        (["--method", "robust"], "robust"),
        (imputing, pmfi.MI(3, sampler="laplace", robust=True)),
    ):
        with pytest.raises(SystemExit, match="0"):
            main([*command, "--flexible", *flags])
        with warnings.catch_warnings(action="ignore"):
            wanted = pmfi.fit(model, pmfi.read_table(table), method, seed=1).summary()
            assert pmfi.load(saved).summary().equals(wanted)
    with pytest.raises(SystemExit, match="2"):
        main([*command, "--robust"])


@pytest.mark.slow
def test_a_manuscripts_tables_are_written(run, gaussian):
    names = ("means", "table-one", "weights", "covariance", "parameters")
    files = " ".join(f"--export-{name} {name}.csv" for name in names)
    result = run(f"estimate {GAUSSIAN} --by x3 --seed 1 --e-value --test --format json {files}")
    effects, found = result.effects, {name: pd.read_csv(f"{name}.csv") for name in names}
    assert len(result.json["e_values"]) == len(effects) == 8 and len(result.json["tests"]) == 4
    differences = found["means"]["estimate"].diff()[1::2]
    np.testing.assert_allclose(differences, effects["estimate"])
    pairs = found["covariance"]
    np.testing.assert_allclose(
        np.diag(pairs["covariance"].values.reshape(8, 8)), effects["se"] ** 2
    )
    assert len(found["weights"]) == len(gaussian)
    assert found["table-one"].filter(like="missing").values.sum() == gaussian["x2"].isna().sum()
    parameters = found["parameters"].set_index("parameter")
    np.testing.assert_allclose(np.diag(parameters[parameters.index]), parameters["se"] ** 2)
    printed = run(f"estimate {GAUSSIAN} --estimator matching --ratio 2 --e-value --report r.html")
    assert printed.status == 0 and "limit_e_value" in printed.out, printed.err


def test_sensitivity_agrees_with_python(run, gaussian):
    line = f"sensitivity {GAUSSIAN} --column x2 --coefficients=-0.5,0,0.5 --seed 1"
    result = run(f"{line} --format json --plot p.png --export-effects e.csv")
    model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
    expected = pmfi.sensitivity(model, gaussian, "x2", [-0.5, 0, 0.5], seed=1)["estimate"]
    np.testing.assert_allclose([row["estimate"] for row in result.json["effects"]], expected)
    np.testing.assert_allclose(pd.read_csv("e.csv")["estimate"], expected)
    assert Path("p.png").read_bytes()[:4] == b"\x89PNG"
    refused = run(line.replace("--column x2", "--column x1"))
    assert refused.status == 2 and "x1" in refused.err


def test_each_censored_level_counts(run):
    data = pmfi.datasets.simulate_survival(400, seed=0)
    words = np.array(["alive", "ill", "dead"])[data["status"]]
    data["status"] = np.where((words == "alive") & (data.index % 2 == 0), "lost", words)
    data.to_csv("t.csv", index=False)
    line = "estimate t.csv --treatment A --outcome status --time years --confounders x1,x2"
    found = run(f"{line} --event ill --censored alive --censored lost --format json --seed 1")
    assert found.json["fit"]["follow_up"]["events"][-1] == ["censored", np.sum(words == "alive")]


def test_no_repeated_flag_is_dropped_in_silence(run):
    found = run(f"estimate {GAUSSIAN} --estimand att --estimand ato --format json")
    assert found.json["request"]["estimand"] == "ato"
    assert "--estimand takes one value and is given 2 times, so only the last, 'ato'" in found.err
    for flags in ("--bounds x2=0,1 --bounds x2=0,2", "--ordinal x3=0,1 --ordinal x3=1,0"):
        found = run(f"estimate {GAUSSIAN} {flags}")
        assert found.status == 2 and "two different values" in found.err


def test_headers_in_capitals(run):
    pd.read_csv("gaussian_1000.csv").rename(columns=str.upper).to_csv("upper.csv", index=False)
    flags = "--categorical x3 --by x3 --na x1=NA --seed 1 --format json"
    found, wanted = (
        run(f"estimate upper.csv {COLUMNS} {flags}"),
        run(f"estimate {GAUSSIAN} {flags}"),
    )
    assert found.effects.equals(wanted.effects)
    assert "spells 'x1', 'x2', 'x3' as 'X1', 'X2', 'X3'" in " ".join(found.json["fit"]["notes"])
