"""List the combinations of each unit's discrete missing values.

A combination fixes the discrete values, and leaves the continuous ones open for integration.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pmfi.arrays import Array, Columns
from pmfi.data.bounds import Bounds, bounds_in, guess_within_bounds, squeeze_between
from pmfi.errors import ModelError
from pmfi.graph.autodiff.repeated import repeat_columns
from pmfi.graph.autodiff.runs import Runs
from pmfi.graph.joint import Domain
from pmfi.imputation.likelihood import BLOCK_ROWS, Problem

# A logarithm would squeeze the upper tail of these, and skew them the other way.
_LIGHT_TAILED = ("Gamma", "Exponential", "HalfNormal", "TruncatedNormal", "Truncated", "Censored")
_KNEE_DIVISOR = 3  # They are logged only below about a third of their mean, a round choice.
# Combinations for each unit at the coarsest level. Powers of two, since each level doubles them.
_ENUMERATED, _SPARSE_DRAWS = 64, 8
WORTH_ENUMERATING = 1.5  # Up to so many combinations for each draw cost no more than drawing.
# Counts are imputed beyond the observed ones by so many, and by this share of their range. These
# are round first guesses, which refinement extends.
_REACH, _REACH_SHARE = 8, 0.5
_BOUNDED_COUNTS = 256  # A bounded count with fewer values is still cheap to enumerate exactly.


def most_cells(level: int) -> int:
    """A unit's discrete values are enumerated up to this many combinations, and sampled beyond."""
    return _ENUMERATED << level


class Axis(NamedTuple):
    """An incomplete column. Each option is a value, a run of `widths` counts, or NaN for open.

    An open value is placed on the real line, standardised by `centre` and `spread`. Some units'
    values may have `bounds`.
    """

    name: str
    domain: Domain
    options: Array
    widths: Array
    centre: float
    spread: float
    typical: float
    bounds: Bounds | None = None

    @property
    def is_listed(self) -> bool:
        """Whether the options are every value that can be imputed."""
        domain = self.domain
        if domain.values or not domain.discrete:
            return bool(domain.values)
        return domain.upper - domain.lower < len({*self.options.tolist(), *domain.absent})

    def place_points(self, line: Array, units: Array) -> tuple[Array, Array]:
        """The values at standardised points, indexed (unit, point), and the log Jacobian."""
        stretch = np.full(line.shape, np.log(self.spread))
        if self.bounds is not None:
            rows = self.bounds.rows[units]
            limits = np.array([part[units[rows], None] for part in self.bounds[:2]])
            with np.errstate(divide="ignore"):
                ends = self.domain.to_line(limits.clip(self.domain.lower, self.domain.upper))
            line = line.copy()
            line[rows], extra = squeeze_between(line[rows], *(ends - self.centre) / self.spread)
            stretch[rows] += extra
        values, extra = self.domain.from_line(self.centre + self.spread * line)
        if self.bounds is not None:
            values[rows] = values[rows].clip(*limits)
        return values, stretch + extra


class Combinations(NamedTuple):
    """Combinations in the order of their units.

    `values` and `widths` are indexed (axis, combination). `halves` are as in `Support`.
    """

    units: Array
    values: Array
    widths: Array
    log_base: Array
    halves: Array

    def take(self, picks: Array) -> "Combinations":
        """These combinations."""
        return Combinations(*(part[..., picks] for part in self))

    def runs(self) -> tuple[Array, Array]:
        """Each unit's first combination and its number of combinations."""
        starts = np.flatnonzero(np.diff(self.units, prepend=-1))
        return starts, np.diff(starts, append=len(self.units))


@dataclass(frozen=True)
class MissingValues:
    """The missing values of a problem at a level of refinement, with their density.

    If `sparse`, all of a unit's discrete values are sampled at once, and each draw gets few points.
    Each of the problem's units then has its own number of `draws`, if those are given.
    A column's observed values set its scale. They are taken from `reference`, if that is given.
    """

    problem: Problem
    parameters: Array
    level: int
    reference: Columns | None = None
    sparse: bool = False
    draws: Array | None = None

    @cached_property
    def axes(self) -> list[Axis]:
        """The incomplete columns, parents first."""
        return [
            self._axis(name)._replace(bounds=bounds_in(self.problem.columns, name))
            for name in self.problem.joint.factors
            if name in self.problem.missing
        ]

    def _axis(self, name: str) -> Axis:
        factor = self.problem.joint.factors[name]
        domain = factor.domain
        if domain is None:
            raise ModelError(
                f"pmfi cannot place points for {name!r}, whose point masses or censoring limits "
                "are not fixed numbers. Supply them with method=pmfi.FI(draws=200, proposal=...)."
            )
        seen = guess_within_bounds(self.reference or self.problem.columns, name)
        seen = seen[~np.isnan(seen)]
        if domain.values:
            options = np.array(domain.values)
            typical = options[np.abs(options - np.median(seen)).argmin()]
            return Axis(name, domain, options, np.ones(len(options)), 0, 1, typical)
        if domain.discrete:
            edges = _count_edges(np.round(seen), domain, self.level)
            options, widths = edges[:-1], np.diff(edges)
            kept = ~np.isin(options, domain.absent) | (widths > 1)
            return Axis(name, domain, options[kept], widths[kept], 0, 1, np.floor(np.median(seen)))
        seen = seen[(domain.lower < seen) & (seen < domain.upper)]
        if factor.skip is not None:
            seen = seen[seen != factor.skip.value]
        limits = [limit for limit in (domain.lower, domain.upper) if np.isfinite(limit)]
        if len(limits) == 1 and len(seen) and factor.distribution in _LIGHT_TAILED:
            domain = replace(domain, knee=np.abs(seen - limits[0]).mean() / _KNEE_DIVISOR)
        line = domain.to_line(seen)
        centre, spread = (line.mean(), line.std() or 1.0) if len(line) else (0.0, 1.0)
        options = np.array([np.nan, *domain.atoms])
        typical = float(domain.from_line(np.array(centre))[0])
        return Axis(name, domain, options, np.ones(len(options)), centre, spread, typical)

    def log_density(self, units: Array, values: Array) -> Array:
        """The joint log-density of units with these values, indexed (axis, point), filled in."""
        found = np.empty(len(units))
        for start in range(0, len(units), BLOCK_ROWS):
            part = slice(start, start + BLOCK_ROWS)
            columns = self.fill(self.problem.columns, units[part], values[:, part])
            found[part] = self.problem.joint.log_density(columns, self.parameters)
        return found

    def fill(self, names: Iterable[str], units: Array, values: Array) -> dict[str, Any]:
        """These columns in rows of `units`, which have `values` indexed (axis, row).

        A column that none of them lacks is kept by unit.
        """
        runs = Runs.of(units)
        distinct, lines = units[runs.starts], dict(zip(self.axis_names, values, strict=True))
        by_unit = {name: self.problem.columns[name][distinct] for name in names}
        lacked = {x: lines[x] for x in by_unit if x in lines and np.isnan(by_unit[x]).any()}
        return repeat_columns(by_unit, runs) | lacked

    @cached_property
    def axis_names(self) -> list[str]:
        """The names of the `axes`."""
        return [axis.name for axis in self.axes]

    def extent(self, units: Array) -> tuple[Array, Array]:
        """Each unit's numbers of combinations, before sampling, and of continuous gaps."""
        combinations, dimensions = np.ones(len(units)), np.zeros(len(units), dtype=np.intp)
        for axis in self.axes:
            missing = self.problem.missing[axis.name][units]
            combinations[missing] *= len(axis.options)
            dimensions += missing & (not axis.domain.discrete)
        return combinations, dimensions

    @property
    def finite(self) -> bool:
        """Whether each column's options are every value that the model allows, at any level."""
        return all(axis.is_listed for axis in self.axes)

    def enumerates(self, units: Array) -> bool:
        """Whether these units' combinations are every value that the model allows."""
        return self.finite and not self.sampled(units).any()

    @property
    def most(self) -> int:
        """A unit's discrete values are sampled down to so many combinations."""
        return _SPARSE_DRAWS << self.level if self.sparse else most_cells(self.level)

    def draws_of(self, units: Array) -> Array:
        """Each unit's number of draws in a sparse support, were it sampled. It is even."""
        if self.draws is not None:
            return self.draws[units]
        return np.where(self.extent(units)[1], self.most, 2 * self.most)

    def sampled(self, units: Array) -> Array:
        """Which units have more combinations of discrete values than are kept."""
        combinations, dimensions = self.extent(units)
        if not self.sparse:
            return combinations > self.most
        if self.draws is not None:
            return combinations > WORTH_ENUMERATING * self.draws[units]
        # Sampling costs a pass over each column's options, so one column is just enumerated.
        widths = [self.problem.missing[x.name][units] * len(x.options) for x in self.axes]
        widest = np.max(widths, axis=0)
        return combinations > np.where(dimensions, self.most, np.maximum(2 * self.most, widest))


def _count_edges(seen: Array, domain: Domain, level: int) -> Array:
    """Edges of runs of integers that reach beyond the observed ones, and further each level."""
    low, high = seen.min(), seen.max()
    reach = np.ceil((_REACH + _REACH_SHARE * (high - low)) * (1 + level))
    low, high = max(domain.lower, low - reach), min(domain.upper, high + reach)
    if high - low < most_cells(level) or (high == domain.upper and high - low < _BOUNDED_COUNTS):
        return np.arange(low, high + 2)
    count = most_cells(level) // 3  # For each of the three spacings below.
    spikes = np.array([seen.min(), seen.max()])  # Where inflation or censoring puts extra mass.
    edges = np.r_[
        spikes,
        spikes + 1,
        np.quantile(seen, np.linspace(0, 1, count)),
        np.linspace(low, high + 1, count),
        low - 1 + np.geomspace(1, high - low + 2, count),
    ]
    return np.unique(np.round(edges))
