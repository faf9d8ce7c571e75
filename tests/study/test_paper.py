"""The command that reruns the paper, at a tiny size."""

import subprocess
import sys

import matplotlib
import pytest
import typer
import xarray as xr
from typer.testing import CliRunner

import pmfi
from pmfi.cli.study import paper

matplotlib.use("Agg")


def invoke(folder, options):
    app = typer.Typer()
    app.command()(paper)
    arguments = ["--output", str(folder), "--workers", "1", "--imputations", "2", *options.split()]
    return CliRunner().invoke(app, [*arguments, "--no-progress"], catch_exceptions=False).stdout


@pytest.mark.slow
def test_the_paper_in_one_command(tmp_path):
    options = "--replicates 2 --jackknife 1 --appendix 1 --size 5"
    printed = invoke(tmp_path, options)
    assert printed.strip() == (tmp_path / "paper.md").read_text(encoding="utf-8").strip()
    for words in ("Laplace", "sandwich", "Hardware", "Missing x2", "leave-10-out", "| 5 | MI2 |"):
        assert words in printed
    assert (tmp_path / "appendix.png").read_bytes().startswith(b"\x89PNG")

    results = xr.load_dataset(tmp_path / "paper.nc")
    assert not results["failed"].any()
    cases = results.sel({"method": "Complete cases", "estimator": "aipw"})
    own = abs(cases["estimate"] - cases["sample_effect"]).values
    row = f"| Complete cases | {own.mean():.4f} ({abs(own[0] - own[1]) / 2:.4f}) | 0.1395 |"
    assert row in printed.split("## AIPW")[1]

    jackknife = xr.load_dataset(tmp_path / "jackknife.nc")
    sandwich = results.sel({"method": ["FI"], "replicate": [0]})
    xr.testing.assert_equal(jackknife["estimate"], sandwich["estimate"])
    assert (jackknife["se"] != sandwich["se"]).all()

    assert invoke(tmp_path, options) == printed
    with pytest.raises(pmfi.DataError, match="different study"):
        invoke(tmp_path, f"{options} --seed 1")


@pytest.mark.slow
def test_a_design_by_name(tmp_path):
    printed = invoke(tmp_path, "--design uncongenial --replicates 2")
    assert "| subgroup | MI |" in printed and "No estimate failed" in printed
    assert (tmp_path / "uncongenial.png").exists()
    with pytest.raises(pmfi.OptionError, match="Did you mean 'nonlinear'"):
        invoke(tmp_path, "--design non-linear")


def test_the_command_loads_no_numerical_library():
    code = "import sys, pmfi.cli.study; print({'pymc', 'pandas'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
