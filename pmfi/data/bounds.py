"""Missing values that are known to lie in an interval, such as those below a detection limit."""

import re
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from pmfi.arrays import Array, Columns

_LIMIT = re.compile(r"(<=|=<|>=|=>|[<>≤≥])\s*([-+−]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)", re.I)
_FITTED_ROWS = 5000  # A round number. The marginal fit only gives first guesses.
_LOG_ROOT_TWO_PI = np.log(2 * np.pi) / 2


class Bounds(NamedTuple):
    """For each row, closed limits on a missing value, which are infinite where there is none.

    `guess` is a plausible value between them. It serves for scales and starting values only.
    """

    lower: Array
    upper: Array
    guess: Array

    @classmethod
    def of(cls, values: Array, lower: Array, upper: Array) -> "Bounds | None":
        """The limits that apply, being those of the missing `values`."""
        lower = np.where(np.isnan(values) & ~np.isnan(lower), lower, -np.inf)
        upper = np.where(np.isnan(values) & ~np.isnan(upper), upper, np.inf)
        bounds = cls(lower, upper, np.zeros(len(values)))
        if not bounds.rows.any():
            return None
        bounds.guess[bounds.rows] = _guesses(values, bounds)
        return bounds

    @property
    def rows(self) -> Array:
        """Which rows have a limit."""
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    def take(self, rows: Array) -> "Bounds | None":
        """The limits of these rows."""
        some = Bounds(*(part[rows] for part in self))
        return some if some.rows.any() else None

    def as_columns(self, name: str) -> Columns:
        """The limits as further columns, so that they follow their rows wherever those go."""
        return dict(zip(_keys(name), self, strict=True))


def _keys(name: str) -> list[str]:
    return [f"\0{part} {name}" for part in Bounds._fields]


def bounds_in(columns: Columns, name: str) -> Bounds | None:
    """A column's limits, from among the columns that `Bounds.as_columns` has joined."""
    keys = _keys(name)
    return Bounds(*(columns[key] for key in keys)) if keys[0] in columns else None


def guess_within_bounds(columns: Columns, name: str) -> Array:
    """A column with a guess in place of each value that has a limit."""
    bounds = bounds_in(columns, name)
    return columns[name] if bounds is None else np.where(bounds.rows, bounds.guess, columns[name])


def hide_column(columns: Columns, name: str, rows: Array | slice) -> Columns:
    """The columns with nothing known of one of them in these rows."""
    changed = {}
    for key, blank in zip([name, *_keys(name)], (np.nan, -np.inf, np.inf, 0.0), strict=True):
        if key in columns:
            changed[key] = np.array(columns[key])
            changed[key][rows] = blank
    return columns | changed


def read_limit(text: str) -> tuple[float, float] | None:
    """The interval that text such as "<0.8" or ">= 400" states."""
    if not (match := _LIMIT.fullmatch(text)):
        return None
    limit, side = float(match[2].replace("−", "-")), -1 if {"<", "≤"} & {*match[1]} else 1
    if match[1] in ("<", ">"):
        limit = float(np.nextafter(limit, side * np.inf))
    return (-np.inf, limit) if side < 0 else (limit, np.inf)


def log_chance(lower: Array, upper: Array) -> Array:
    """The log probability that a standard normal lies between these limits."""
    flipped = lower > -upper
    low, high = np.where(flipped, -upper, lower), np.where(flipped, -lower, upper)
    with np.errstate(divide="ignore", invalid="ignore"):
        return log_ndtr(high) + np.log(-np.expm1(log_ndtr(low) - log_ndtr(high)))


def squeeze_between(line: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Map the real line between limits, and give the log of the derivative.

    A standard normal becomes a truncated one, so rules for a normal suit both.
    """
    before, after = log_ndtr(line), log_ndtr(-line)
    below = np.logaddexp(log_ndtr(lower) + after, log_ndtr(upper) + before)
    above = np.logaddexp(log_ndtr(-lower) + after, log_ndtr(-upper) + before)
    inside = np.where(below < above, 1, -1) * ndtri_exp(np.minimum(below, above))
    return inside, log_chance(lower, upper) + (inside**2 - line**2) / 2


class _Marginal(NamedTuple):
    log_likelihood: float
    mean: float
    sd: float


def _marginal(exact: Array, lower: Array, upper: Array) -> _Marginal:
    """The normal that best fits exact values and intervals."""
    from scipy.optimize import minimize

    ends = np.r_[exact, lower[np.isfinite(lower)], upper[np.isfinite(upper)]]
    centre, spread = ends.mean(), ends.std() or abs(ends.mean()) or 1.0
    stride = -(-(len(exact) + len(lower)) // _FITTED_ROWS)
    order = np.lexsort((upper, lower))[::stride]
    exact, lower, upper = (
        (part - centre) / spread for part in (np.sort(exact)[::stride], lower[order], upper[order])
    )

    def loss(point: Array) -> float:
        mean, sd = point[0], np.exp(point[1])
        within = log_chance((lower - mean) / sd, (upper - mean) / sd)
        at = np.square((exact - mean) / sd) / 2 + point[1] + _LOG_ROOT_TWO_PI
        return float(at.sum() - np.nan_to_num(within, neginf=-1e10).sum())

    best = minimize(loss, np.zeros(2), method="L-BFGS-B", bounds=[(-10, 10), (-3, 3)])
    value = -stride * (best.fun + len(exact) * np.log(spread))
    return _Marginal(value, centre + spread * best.x[0], spread * np.exp(best.x[1]))


def _fits(values: Array, bounds: Bounds) -> tuple[_Marginal, _Marginal | None]:
    """A normal for the values and, if they may all be positive, one for their logarithms."""
    exact = values[~np.isnan(values)]
    lower = bounds.lower[bounds.rows]
    upper = bounds.upper[bounds.rows]
    plain = _marginal(exact, lower, upper)
    if (exact <= 0).any() or (upper <= 0).any() or (np.isfinite(lower) & (lower < 0)).any():
        return plain, None
    with np.errstate(divide="ignore"):
        logs = _marginal(np.log(exact), np.log(lower.clip(0)), np.log(upper))
    return plain, logs._replace(log_likelihood=logs.log_likelihood - np.log(exact).sum())


def looks_lognormal(values: Array, bounds: Bounds) -> bool:
    """Whether a lognormal fits the values and their intervals better than a normal does."""
    plain, logs = _fits(values, bounds)
    return logs is not None and logs.log_likelihood > plain.log_likelihood


def _guesses(values: Array, bounds: Bounds) -> Array:
    """Quantiles of the better marginal fit, spread evenly over the rows that share an interval."""
    lower, upper = bounds.lower[bounds.rows], bounds.upper[bounds.rows]
    order = np.lexsort((upper, lower))
    fresh = np.r_[True, (lower[order][1:] != lower[order][:-1])]
    fresh[1:] |= upper[order][1:] != upper[order][:-1]
    kind, shares = np.cumsum(fresh) - 1, np.empty(len(order))
    shares[order] = (np.arange(len(order)) - np.flatnonzero(fresh)[kind] + 0.5) / np.bincount(kind)[
        kind
    ]
    fit, logs = _fits(values, bounds)
    if logs is not None:
        # Whichever family the user names must accept the guesses.
        ends = np.r_[values, lower, upper]
        lower = lower.clip(0)
        upper = upper.clip(max=1) if ends[np.isfinite(ends)].max() < 1 else upper
    limits = np.array([lower, upper])
    if logged := (logs is not None and logs.log_likelihood > fit.log_likelihood):
        with np.errstate(divide="ignore"):
            fit, limits = logs or fit, np.log(limits)
    line = (
        fit.mean
        + fit.sd * squeeze_between(ndtri_exp(np.log(shares)), *(limits - fit.mean) / fit.sd)[0]
    )
    return np.clip(np.exp(line) if logged else line, lower, upper)
