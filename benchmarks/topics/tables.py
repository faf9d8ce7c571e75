"""Summarise samples, and write numbers and tables as the docs have them."""

from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from benchmarks.runs.scoring import Sample
from pmfi.study import markdown

STUDIES = {
    "pbc": "Mayo Clinic biliary cirrhosis",
    "nhefs_wide": "Quitting smoking",
    "nhanes_adults": "Physical activity",
    "rhc": "Right heart catheterisation",
    "panel": "A blood panel",
    "records": "Health records",
}


class Summary(NamedTuple):
    """One case over all samples. `sd` is that of the errors, and `se` the mean standard error."""

    samples: int
    bias: float
    sd: float
    rmse: float
    se: float
    coverage: float
    warnings: list[str]

    def share_warned(self, words: str = "") -> str:
        """The share of samples with a warning that has these words."""
        return percent(np.mean([bool(text) and words in text for text in self.warnings]))

    def in_brief(self) -> str:
        """The bias, the mean standard error and the coverage, in one cell."""
        return f"{number(self.bias)}, {number(self.se)}, {percent(self.coverage)}"

    def in_full(self, digits: int = 3) -> list[str]:
        """The cells under `FULL`."""
        bias = f"{number(self.bias, digits)} ({number(self.sd / self.samples**0.5, digits)})"
        return [bias, number(self.sd, digits), number(self.se, digits), percent(self.coverage)]


FULL = ["Bias (its error)", "Spread", "Mean SE", "Coverage"]


def summarise(samples: Sequence[Sample]) -> dict[Hashable, Summary]:
    """Each case's summary."""
    found = {}
    for case in samples[0]:
        errors, ses, covers, warnings = zip(*(sample[case] for sample in samples), strict=True)
        sizes = np.mean(errors), np.std(errors, ddof=1), np.sqrt(np.mean(np.square(errors)))
        found[case] = Summary(len(errors), *sizes, np.mean(ses), np.mean(covers), [*warnings])
    return found


def number(value: float, digits: int = 3) -> str:
    """A number with a true minus sign. A large one has no decimals."""
    return f"{value:z,.{digits if abs(value) < 100 else 0}f}".replace("-", "−")


def percent(share: float, digits: int = 1) -> str:
    """A share in per cent."""
    return f"{share:.{digits}%}"


def span(shares: Iterable[float]) -> str:
    """The least and the greatest of some shares."""
    ordered = sorted(shares)
    return f"{percent(ordered[0])} to {percent(ordered[-1])}"


def table(header: Sequence[str], rows: Iterable[Sequence[object]], labels: int = 1) -> str:
    """A table in which a label of the first column stands only in the first row that has it."""
    lines, last = [], None
    for first, *rest in rows:
        lines.append(["" if labels > 1 and first == last else first, *rest])
        last = first
    return markdown.table(header, lines, labels)


def tabulate(header: Sequence[str], found: dict[Hashable, Summary], digits: int = 3) -> str:
    """A row for each case, whose key has a label for each heading."""
    rows = ([*np.atleast_1d(case), *item.in_full(digits)] for case, item in found.items())
    return table([*header, *FULL], rows, len(header))
