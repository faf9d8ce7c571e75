"""Run the paper's studies or a ready-made design into a folder, with tables and figures."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import xarray as xr

from pmfi.effects.resampling import Jackknife
from pmfi.files.atomic import atomic_path
from pmfi.methods.options import FI, MI, Method
from pmfi.study import published
from pmfi.study.designs import READY_MADE, design
from pmfi.study.markdown import (
    MCSE_NOTE,
    failures_and_warnings,
    number,
    run_conditions,
    summary_table,
    table,
    with_mcse,
)
from pmfi.study.plots import plot
from pmfi.study.specification import Study
from pmfi.study.summary import STATISTICS, summarise

_COMPARED = ("mean_absolute_error", "mse", "mean_se", "coverage")
_IMPUTERS = ("FI", "MI1", "MI2")
_FIGURE_DPI = 130  # Sharp at the width of a Markdown page.


@dataclass(frozen=True)
class ReportRunner:
    """Where and how the studies of one report are run."""

    folder: Path
    imputations: int
    seed: int
    workers: int | None
    scheduler: str | None
    progress: bool

    def design(self, name: str) -> Study:
        """A ready-made study with this run's seed and imputations."""
        return design(name, imputations=self.imputations, seed=self.seed)

    def results(self, name: str, study: Study, replicates: int) -> xr.Dataset:
        """Run or resume a study, and save its replicates."""
        results = study.run(
            replicates,
            workers=self.workers,
            scheduler=self.scheduler,
            checkpoint=self.folder / f"{name}.sqlite",
            progress=self.progress,
        )
        with atomic_path(self.folder / f"{name}.nc") as path:
            results.to_netcdf(path, engine="h5netcdf")
        return results

    def figure(
        self,
        name: str,
        caption: str,
        summary: xr.Dataset,
        statistics: Sequence[str],
        x: str | None = None,
    ) -> str:
        """Save a plot, and return the Markdown that shows it."""
        figure = plot(summary, statistics, x=x)
        with atomic_path(self.folder / f"{name}.png") as path:
            figure.savefig(path, dpi=_FIGURE_DPI)
        return f"![{caption}]({name}.png)"

    def page(self, name: str, blocks: Sequence[str]) -> str:
        """Save a Markdown page, and return it."""
        text = "\n\n".join(blocks) + "\n"
        with atomic_path(self.folder / f"{name}.md") as path:
            path.write_text(text, encoding="utf-8")
        return text


def design_report(run: ReportRunner, name: str, replicates: int) -> str:
    """One ready-made design."""
    results = run.results(name, run.design(name), replicates)
    summary = summarise(results)
    blocks = [
        f"## {name.replace('_', ' ').capitalize()}",
        READY_MADE[name].description,
        run_conditions(results, run.imputations, run.scheduler is not None),
        f"Scored against the population effect. {MCSE_NOTE}",
        summary_table(summary),
        failures_and_warnings(results),
        run.figure(name, "Each method's results", summary, ("bias", "mse", "width", "coverage")),
    ]
    return run.page(name, blocks)


def paper_report(
    run: ReportRunner, replicates: int, jackknife: int, appendix: int, sizes: Sequence[int]
) -> str:
    """The paper's tables and figure. The smaller studies use the main study's first samples."""
    study = run.design("paper")
    results = run.results("paper", study, replicates)
    blocks = [
        "# The simulation of Corder and Yang",
        run_conditions(results, run.imputations, run.scheduler is not None),
        "MI1 imputes given the outcome, and MI2 without it. The paper has 2,000 replicates, 200 "
        "draws or imputations, MI from R's `mi` package and a leave-10-out jackknife. Each column "
        f"headed Paper gives its figure for the column before. {MCSE_NOTE}",
        *_missingness(results),
        *_accuracy(results),
    ]
    if jackknife:
        blocks += _jackknife(run, study, results.isel(replicate=slice(jackknife)))
    if appendix:
        blocks += _appendix(run, study, appendix, sizes)
    return run.page("paper", blocks)


def _missingness(results: xr.Dataset) -> list[str]:
    rows = []
    for kind, label in (("complete", "Complete"), ("missing", "Missing x2")):
        shares = {name: results[name].values for name in (f"{kind}_control", f"{kind}_treated")}
        shares[kind] = np.sum(list(shares.values()), axis=0)
        row = [label]
        for name, share in shares.items():
            error = share.std(ddof=1) / len(share) ** 0.5 if len(share) > 1 else np.nan
            row += [f"{share.mean():.4f} ({number(name, error)})", f"{published.MISSINGNESS[name]}"]
        rows.append(row)
    header = ["Share of rows", "Control", "Paper", "Treated", "Paper", "Total", "Paper"]
    return ["## Missingness", table(header, rows)]


def _accuracy(results: xr.Dataset) -> list[str]:
    blocks = []
    own, population = summarise(results, "sample_effect"), summarise(results, "population_effect")
    header = ["Method", *(text for name in _COMPARED for text in (STATISTICS[name], "Paper"))]
    for estimator, figures in published.ACCURACY.items():
        rows = [
            [method, *_beside(own.sel({"method": method, "estimator": estimator}), theirs)]
            for method, theirs in figures.items()
        ]
        blocks += [
            f"## {estimator.upper()}",
            "Against each sample's own mean of Y(1) − Y(0), as in the paper:",
            table(header, rows),
            "Against the population effect, 1.85, which is what the intervals are for. The time is "
            "for one fit and both estimators.",
            summary_table(population.sel(estimator=estimator)),
        ]
    return [*blocks, failures_and_warnings(results)]


def _beside(cell: xr.Dataset, theirs: Sequence[float]) -> list[str]:
    pairs = zip(_COMPARED, theirs, strict=True)
    return [text for name, value in pairs for text in (with_mcse(cell, name), number(name, value))]


def _jackknife(run: ReportRunner, study: Study, sandwich: xr.Dataset) -> list[str]:
    count = sandwich.sizes["replicate"]
    resampled = replace(study, methods={"FI": "fi"}, variance=Jackknife(leave_out=10))
    results = run.results("jackknife", resampled, count)
    rows = []
    for estimator, figures in published.ACCURACY.items():
        for label, source in (("Jackknife", results), ("Sandwich", sandwich)):
            part = source.sel({"method": "FI", "estimator": estimator})
            own, population = summarise(part, "sample_effect"), summarise(part)
            ours = [with_mcse(own, name) for name in ("mean_se", "empirical_se", "coverage")]
            rest = with_mcse(population, "coverage"), with_mcse(own, "seconds"), int(own["failed"])
            rows.append([estimator.upper(), label, *ours, *rest])
        se, coverage = figures["FI"][2:]
        theirs = number("mean_se", se), "", number("coverage", coverage), "", "", ""
        rows.append([estimator.upper(), "Paper's jackknife", *theirs])
    header = ["Estimator", "Variance", "Mean SE", "Empirical SE", "Coverage of the sample's effect"]
    return [
        "## The leave-10-out jackknife",
        f"FI on the first {count:,} samples.",
        table([*header, "Coverage of 1.85", "CPU seconds", "Failed"], rows, 2),
        failures_and_warnings(results),
    ]


def _appendix(run: ReportRunner, study: Study, replicates: int, sizes: Sequence[int]) -> list[str]:
    methods: dict[str, Method] = {}
    for size in sizes:
        methods[f"FI {size}"] = FI(draws=size)
        methods[f"MI1 {size}"] = MI(size, sampler="laplace")
        methods[f"MI2 {size}"] = MI(size, outcome=False, sampler="laplace")
    results = run.results("appendix", replace(study, methods=methods), replicates)
    flat = summarise(results, "sample_effect")
    parts = [
        flat.sel({"method": [f"{name} {size}" for name in _IMPUTERS]})
        .assign_coords(method=list(_IMPUTERS))
        .expand_dims(M=[size])
        for size in sizes
    ]
    summary = xr.concat(parts, "M")
    blocks = [
        "## The number of imputations",
        f"The first {replicates:,} samples (paper: 500), each scored against its own effect. Here "
        "FI takes M draws from the paper's t(4) proposal. The paper heads its mean absolute error "
        '"Bias".',
    ]
    header = ["M", "Method", "Bias", "Mean absolute error", "Paper", "Coverage", "Paper", "Mean SE"]
    for k, estimator in enumerate(("ipw", "aipw")):
        rows = []
        for size in sizes:
            for method in _IMPUTERS:
                cell = summary.sel({"M": size, "method": method, "estimator": estimator})
                theirs = published.BY_SIZE.get(size, {}).get(method, (np.nan,) * 4)[2 * k :]
                row = [size, method, with_mcse(cell, "bias", 3)]
                for name, value in zip(("mean_absolute_error", "coverage"), theirs, strict=False):
                    row += [with_mcse(cell, name, 3), number(name, value, 3)]
                counts = int(cell["failed"]), int(cell["warned"])
                rows.append([*row, with_mcse(cell, "mean_se"), *counts])
        blocks += [f"### {estimator.upper()}", table([*header, "Failed", "Warned"], rows, 2)]
    shown = "bias", "mean_absolute_error", "coverage"
    figure = run.figure("appendix", "Error and coverage by M", summary, shown, x="M")
    return [*blocks, failures_and_warnings(results), figure]
