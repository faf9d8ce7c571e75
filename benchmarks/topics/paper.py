"""The paper's results beside pmfi's. The simulations' tables are those that `pmfi paper` prints."""

import re
import shutil

import pandas as pd

from benchmarks.runs import paper
from benchmarks.store import ROOT, Store
from benchmarks.topics.tables import number, table

# IPW and AIPW on NHANES, each with its leave-10-out standard error, from the paper.
_PUBLISHED = {
    "FI": ((1.290, 0.231), (0.932, 0.163)),
    "MI with outcome": ((1.281, 0.257), (0.929, 0.172)),
    "Complete cases": ((1.163, 0.228), (0.942, 0.184)),
    "Mean imputation": ((1.256, 0.210), (0.924, 0.155)),
}
_DESIGNS = ["Uncongenial subgroup", "Nonlinear", "60% missing", "200 rows"]
_SCORES = ["Bias", "Mean SE", "Empirical SE", "Coverage"]


def _read_tables(page: str) -> list[pd.DataFrame]:
    """Each Markdown table's cells, as text."""
    found = []
    for block in re.findall(r"(?:^\|.*\n?)+", page, re.M):
        header, _, *rows = (
            [x.strip() for x in line[1:-1].split("|")] for line in block.splitlines()
        )
        found.append(pd.DataFrame(rows, columns=header))
    return found


def _write(cells: pd.DataFrame, labels: int = 1) -> str:
    rows = cells.map(lambda text: re.sub(r"^-", "−", text)).to_numpy().tolist()
    return table(list(cells.columns), rows, labels)


def _tabulate_nhanes(store: Store) -> str:
    lines = []
    for method, published in _PUBLISHED.items():
        found = store.once(paper.analyse_nhanes, method)
        for name, (estimate, se) in zip(("ipw", "aipw"), published, strict=True):
            own = found.loc[name]
            figures = estimate, own["estimate"], se, own["jackknife"], own["se"]
            lines.append([method, name.upper(), *map(number, figures)])
    header = [
        "Method",
        "Estimator",
        "Paper",
        "pmfi",
        "Paper's SE",
        "Leave-10-out SE",
        "Sandwich SE",
    ]
    return table(header, lines, 2)


def _select_estimator(cells: pd.DataFrame) -> pd.DataFrame:
    """A design's rows of the subgroup's regression if it has one, or else of AIPW."""
    if "Estimator" not in cells:
        return cells
    return cells[
        cells["Estimator"] == ("subgroup" if "subgroup" in {*cells["Estimator"]} else "aipw")
    ]


def _tabulate_designs(tables: list[pd.DataFrame]) -> str:
    parts = []
    for name, cells in zip(_DESIGNS, tables, strict=True):
        design = name + ", " + cells["Model"] + " model" if "Model" in cells else name
        parts.append(cells.assign(Design=design).sort_values("Design", kind="stable"))
    return _write(pd.concat(parts)[["Design", "Method", *_SCORES, "CPU seconds"]], 2)


def measure_paper(store: Store) -> dict[str, str]:
    folder, is_trial = store.folder / "paper", store.most is not None
    flags = ["--quick"] if is_trial else []
    page = store.once(paper.run_command, folder, *flags, "--replicates", str(store.count(2000)))
    shares, ipw, _, aipw, population, jackknife, _, appendix = _read_tables(page)
    flags += ["--design", "all", "--replicates", str(store.count(400))]
    designs = [*map(_select_estimator, _read_tables(store.once(paper.run_command, folder, *flags)))]
    if not is_trial:
        shutil.copy(folder / "appendix.png", ROOT / "docs" / "images" / "appendix.png")
    resampled = jackknife.query("Estimator == 'AIPW' and Variance == 'Jackknife'")
    failed = sum(x["Failed"].astype(int).sum() for x in (population, resampled, appendix, *designs))
    coverages = population.set_index("Method")["Coverage"].str.partition(" ")[0]
    return {
        "shares": _write(shares),
        "ipw": _write(ipw),
        "aipw": _write(aipw),
        "population": _write(population[["Method", *_SCORES]]),
        "jackknife": _write(jackknife.iloc[:, :5], 2),
        "appendix": _write(appendix.iloc[:, :7], 2),
        "designs": _tabulate_designs(designs),
        "failed": str(failed),
        "fi_covers": coverages["FI"],
        "complete_cases_cover": coverages["Complete cases"],
        "nhanes": _tabulate_nhanes(store),
    }
