"""What matching did: the balance after it, and who was left out, averaged over the tables."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import xarray as xr

from pmfi.arrays import Array, Columns
from pmfi.data.treatment import CONTROL, TREATED
from pmfi.diagnostics.balance import BALANCED, label_balance
from pmfi.diagnostics.weighted_sums import log_odds, sum_weighted_rows
from pmfi.effects.matching.options import SEEKING
from pmfi.imputation.completed import Completed
from pmfi.imputation.support import Support
from pmfi.methods.matching import MatchedImputation

_LOST_SHARE = 0.05  # A round share of the population, beyond which the estimand is another one.
_FEW_MATCHES = 20.0  # Effective units. With fewer, a normal interval covers under about 93%.


class Tally:
    """Gathers the matched tables, which together are completed data with weights."""

    def __init__(self, completed: Completed) -> None:
        self.completed, self.count = completed, 0
        self.incomplete = np.searchsorted(np.flatnonzero(completed.used), completed.support.units)
        # Of each used row: its weight, its propensity, and whether it is in the matched sample.
        self.sums = np.zeros((3, int(completed.used.sum())))
        self.points, self.imputed = list[Array](), list[Columns]()
        self.unmatched, self.gap = np.zeros(2), 0.0

    def add(self, table: MatchedImputation) -> None:
        """Count one table."""
        matches, weights = table.matches, table.matches.weights
        lines = np.array([weights, matches.propensity, weights > 0])
        self.sums += lines
        self.points.append(lines[:, self.incomplete])
        names = self.completed.support.values.keys() & table.columns
        self.imputed.append({name: table.columns[name][self.incomplete] for name in names})
        logs = log_odds(matches.propensity)
        control, treated = (
            np.average(logs, weights=weights * (matches.arms == arm)) for arm in (CONTROL, TREATED)
        )
        self.gap += (treated - control) / max(logs.std(), np.sqrt(np.spacing(1.0)))
        self.unmatched += matches.unmatched
        self.count += 1

    @cached_property
    def matched(self) -> Completed:
        """The tables as one, in which each incomplete unit has a point for each."""
        units, count = self.completed.support.units, self.count
        values = {x: np.ravel([item[x] for item in self.imputed], "F") for x in self.imputed[0]}
        size = len(units) * count
        support = Support(units, np.full(len(units), count), values, np.zeros(size))
        found = replace(
            self.completed, support=support, fractional_weights=np.full(size, 1 / count)
        )
        lines = np.repeat(self.sums / count, found.counts[found.used], axis=1)
        lines[:, found.points] = np.stack(self.points, axis=-1).reshape(len(lines), -1)
        return replace(found, matching_weights=lines[0], propensity=lines[1])

    @property
    def included(self) -> Array:
        """The share of the tables in whose matched sample each of the input's rows is."""
        found = np.zeros(len(self.completed.used))
        found[self.completed.used] = self.sums[2] / self.count
        return found

    def balance(self, estimand: str) -> xr.Dataset:
        """The dataset of `Diagnostics.balance`, with what else is known of the matches."""
        sums = sum_weighted_rows(self.matched, estimand, self.completed.confounders)
        return label_balance(self.completed, sums, estimand).assign(
            rows=("arm", sums.totals[0]),
            unmatched=("arm", self.unmatched / self.count),
            effective_size=(("weighting", "arm"), sums.effective_size),
            propensity_smd=self.gap / self.count,
        )


def match_warnings(balance: xr.Dataset, members: list[str]) -> Iterator[str]:
    """Reasons to doubt a matched effect. `members` name each arm's units."""
    seeking = [*SEEKING[balance.attrs["estimand"]]]
    lost, rows = (balance[name].values[seeking].sum() for name in ("unmatched", "rows"))
    if lost > _LOST_SHARE * rows:
        yield (
            f"{lost:,.0f} of {rows:,.0f} units ({lost / rows:.0%}) have no match and are left out, "
            "so the effect is that among the others. Say so, widen the caliper, or match exactly "
            "on fewer columns."
        )
    if abs(gap := balance["propensity_smd"].item()) > BALANCED:
        yield (
            f"Matches are far apart: the arms' log odds of treatment differ by {abs(gap):.2f} "
            "standard deviations, so the matched effect is confounded. Set a caliper, or lower the "
            "ratio."
        )
    sizes: Array = balance["effective_size"].values[1]
    if sizes.min() < _FEW_MATCHES:
        yield (
            f"After matching, the {members[sizes.argmin()]} count as only {sizes.min():.0f} units, "
            "which is too few for the interval to hold. Raise the ratio, or use estimand='ato' "
            "with another estimator."
        )
