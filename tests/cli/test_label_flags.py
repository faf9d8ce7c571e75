import pyreadstat
import pytest

import pmfi

MODEL = "--treatment A --outcome Y --confounders x1,x2,x3 --seed 1"


@pytest.fixture(autouse=True)
def table(tmp_path):
    data, labels = pmfi.datasets.simulate(300, seed=1), {"A": "Smoker", "x2": "Income"}
    pyreadstat.write_dta(data, str(tmp_path / "a.dta"), column_labels=labels)


def test_flags_add_to_a_files_labels_and_show_changes_them(command):
    out = command(f"estimate a.dta {MODEL} --label 'Y=lead, in blood' --unit Y=mg --save a.nc")
    assert "“Smoker” (1 vs 0) on lead, in blood" in out and "mean difference (mg)" in out
    assert "of smoking (1 vs 0) on lead, in blood" in command("show a.nc --label A=smoking")


def test_compare_and_sensitivity_take_labels(command):
    for line in ("compare --methods fi,mean", "sensitivity --column x2 --coefficients 0"):
        assert "“Smoker” on lead" in command(f"{line} a.dta {MODEL} --label Y=lead")


@pytest.mark.parametrize(
    ("flags", "message"),
    [("--label Y", "COLUMN=TEXT"), ("--unit x4=kg", "'x4'"), ("--unit Y=g --unit Y=kg", "two")],
)
def test_bad_labels_are_refused(command, flags, message):
    assert message in command(f"estimate a.dta {MODEL} {flags}", 2)
