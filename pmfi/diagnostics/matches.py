"""What matching did: the balance after it, and who was left out, averaged over the tables."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from pmfi.arrays import Array
from pmfi.data.treatment import CONTROL, TREATED
from pmfi.diagnostics.balance import BALANCED, label_balance
from pmfi.diagnostics.weighted_sums import WeightedSums, codes_of, levels_of, log_odds, origin
from pmfi.effects.matching.options import SEEKING
from pmfi.imputation.completed import Completed
from pmfi.methods.matching import MatchedImputation

_LOST_SHARE = 0.05  # A round share of the population, beyond which the estimand is another one.
_FEW_MATCHES = 20.0  # Effective units. With fewer, a normal interval covers under about 93%.


class Tally:
    """Sums over matched tables, indexed as in `WeightedSums`."""

    def __init__(self, completed: Completed) -> None:
        self.completed, self.count = completed, 0
        self.levels = {name: levels_of(completed, name) for name in completed.confounders}
        self.sums = {name: np.zeros((2, 2, len(x or range(4)))) for name, x in self.levels.items()}
        self.weights = np.zeros((2, 2, int(completed.used.sum())))
        self.unmatched, self.gap = np.zeros(2), 0.0

    def add(self, table: MatchedImputation) -> None:
        """Count one table."""
        matches = table.matches
        before = np.array([matches.arms == CONTROL, matches.arms == TREATED], dtype=float)
        weights = np.array([before, before * matches.weights])
        for name, levels in self.levels.items():
            column, values = self.completed.table[name], table.columns[name]
            if levels:
                lines = codes_of(column, levels, values)[:, None] == np.arange(len(levels))
            else:
                lines = np.cumprod([values - origin(column)] * 4, axis=0).T
            self.sums[name] += weights @ lines
        logs = log_odds(matches.propensity)
        means = weights[1] @ logs / weights[1].sum(axis=1)
        self.gap += (means[TREATED] - means[CONTROL]) / max(logs.std(), np.sqrt(np.spacing(1.0)))
        self.weights += weights
        self.unmatched += matches.unmatched
        self.count += 1

    def balance(self, estimand: str) -> xr.Dataset:
        """The dataset of `Diagnostics.balance`, with what else is known of the matches."""
        weights, count = self.weights / self.count, self.count
        sums = WeightedSums(
            weights.sum(axis=-1),
            np.square(weights).sum(axis=-1),
            weights.max(axis=-1),
            0.0,
            {name: item / count for name, item in self.sums.items()},
        )
        return label_balance(self.completed, sums, estimand).assign(
            rows=("arm", sums.totals[0]),
            unmatched=("arm", self.unmatched / count),
            effective_size=(("weighting", "arm"), sums.effective_size),
            propensity_smd=self.gap / count,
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
