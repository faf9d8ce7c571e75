"""Does the model of the dose fit? Its density is the denominator of every weight.

Each dose has a normal score: the standard normal quantile of its rank within its row's own fitted
distribution (Dunn and Smyth, 1996). Under a right model the scores are standard normal, whatever
the family, and in every kind of unit. The ranks come from summing the density over narrow cells.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import ndtri

from pmfi.arrays import Array, Columns, count_rows, take_rows, thinning
from pmfi.data.treatment import MOST_ARMS
from pmfi.diagnostics.doses.groups import list_kinds
from pmfi.diagnostics.findings import Doubt, Evidence
from pmfi.diagnostics.weighted_sums import EXTREME_ODDS
from pmfi.effects.doses.summary import DoseSummary
from pmfi.graph.autodiff.program import reassign
from pmfi.graph.joint import Domain, Joint

NOT_A_DOSE = "This check is for a treatment that is a dose."
MISFIT = "The dose's model does not fit:"
_ROWS = 3000  # They give a skewness to 0.05, which is a tenth of what matters.
_CELLS = 40  # Evenly spaced ones, and as many again with equal numbers of rows.
_FURTHEST = 5.0  # A score is held within this, so that no one row decides the moments.
_PROBABILITIES = (0.002, 0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99, 0.998)
# Round bounds on the scores' skewness and excess kurtosis, and on a ratio of standard deviations.
# At each, some weights are wrong by a factor of two or more within two standard deviations.
_SKEWED, _HEAVY, _LIGHT, _UNEQUAL = 0.5, 1.5, -0.8, 1.3
_FALSE_ALARMS = 0.001  # For each of those four.
_FEWEST = 30  # Rows of a kind. Fewer give no standard deviation to speak of.
_HEAP = 0.1  # A share of the rows at the least or greatest dose that no rounding explains.


class _DoseCells(NamedTuple):
    """The `edges` of cells on the dose's line, with each one's central dose and its log width."""

    edges: Array
    doses: Array
    log_widths: Array


def _lay_cells(doses: Array, domain: Domain) -> _DoseCells:
    """Cells that cover these doses, none of which is a heap, and half their range to each side."""
    line = doses if domain.discrete else domain.to_line(doses)
    reach = np.ptp(line) / 2 or 1.0
    even = np.linspace(line.min() - reach, line.max() + reach, _CELLS)
    edges = np.unique(np.r_[even, np.quantile(line, np.linspace(0, 1, _CELLS))])
    if domain.discrete:
        edges = np.unique(np.r_[np.floor(edges) - 0.5, np.floor(edges) + 0.5])
        return _DoseCells(edges, np.round((edges[:-1] + edges[1:]) / 2), np.log(np.diff(edges)))
    centres, stretch = domain.from_line((edges[:-1] + edges[1:]) / 2)
    return _DoseCells(edges, centres, np.log(np.diff(edges)) + stretch)


def _evaluate(joint: Joint, parameters: Array, columns: Columns, doses: Array) -> Array:
    """The log-density of each of some doses in each row, indexed (dose, row)."""
    inputs, size, name = joint.inputs(columns), count_rows(columns), joint.treatment
    found = np.empty((len(doses), size))
    for line, dose in zip(found, doses, strict=True):
        inputs = reassign(inputs, name, np.full(size, dose))
        line[:] = joint.factors[name].density(inputs, parameters, size)
    return np.where(np.isfinite(found), found, -np.inf)


def _find_scores(
    doses: Array, domain: Domain, cells: _DoseCells, masses: Array, rng: np.random.Generator
) -> Array:
    """The doses' normal scores. `masses` are the lower heap's, each cell's and the upper heap's.

    A discrete dose, and one in a heap, takes a random rank among its ties.
    """
    ranks = np.vstack([np.zeros(len(doses)), np.cumsum(masses, axis=0)]) / masses.sum(axis=0)
    ties, last = rng.random(len(doses)), len(cells.edges)
    line = doses + ties - 0.5 if domain.discrete else domain.to_line(doses)
    places = np.interp(line, cells.edges, np.arange(1, last + 1))
    for limit, first in ((domain.lower, 0), (domain.upper, last)):
        places = np.where((doses == limit) & (limit in domain.atoms), first + ties, places)
    below, rows = places.astype(np.intp), np.arange(len(doses))
    rank = ranks[below, rows] + (places - below) * (ranks[below + 1, rows] - ranks[below, rows])
    return np.nan_to_num(ndtri(rank.clip(0, 1))).clip(-_FURTHEST, _FURTHEST)


def _find_moments(scores: Array, weights: Array) -> tuple[float, float, float]:
    """The standard deviation, the skewness and the excess kurtosis."""
    centred = scores - np.average(scores, weights=weights)
    second, third, fourth = (np.average(centred**k, weights=weights) for k in (2, 3, 4))
    return second**0.5, third / second**1.5, fourth / second**2 - 3


def _measure_spreads(
    evidence: Evidence, columns: Columns, fitted: Array, scores: Array, weights: Array
) -> xr.Dataset:
    """The scores' standard deviation in each kind of unit, and at each end of the `fitted` dose."""
    low, high = np.quantile(fitted, [0.2, 0.8])
    kinds = [("", "low expected doses", fitted < low), ("", "high expected doses", fitted > high)]
    for name in evidence.completed.confounders:
        column = evidence.completed.table[name]
        kinds += [(name, *kind) for kind in list_kinds(column, columns[name])]
    kinds = [kind for kind in kinds if kind[2].sum() >= _FEWEST]
    spreads = [_find_moments(scores[rows], weights[rows])[0] for _, _, rows in kinds]
    sizes = [weights[rows].sum() ** 2 / np.square(weights[rows]).sum() for _, _, rows in kinds]
    names, labels = (np.array([kind[k] for kind in kinds], dtype=str) for k in (0, 1))
    return xr.Dataset(
        {"spread": ("kind", np.array(spreads)), "rows": ("kind", np.array(sizes))},
        {"kind": labels, "column": ("kind", names)},
    )


def measure_density(evidence: Evidence, summary: DoseSummary) -> xr.Dataset:
    """The result of `Diagnostics.density`, on one completion of a sample of the rows."""
    joint, parameters = evidence.result.prepared.joint, evidence.result.solution.parameters
    name, domain = joint.treatment, joint.factors[joint.treatment].domain or Domain()
    rows = np.flatnonzero(evidence.weights > 0)
    rows = rows[np.argsort(evidence.columns[name][rows], kind="stable")]
    rows = rows[thinning(len(rows), _ROWS)]
    columns, weights = take_rows(evidence.columns, rows), evidence.weights[rows]
    doses = columns[name]
    inside = domain.discrete | ((domain.lower < doses) & (doses < domain.upper))
    cells = _lay_cells(np.r_[doses[inside], summary.knots[1:-1]], domain)
    ends = [x if x in domain.atoms else np.nan for x in (domain.lower, domain.upper)]
    trials = np.r_[ends[0], cells.doses, ends[1]]
    logs = _evaluate(joint, parameters, columns, trials)
    logs[np.isnan(trials)] = -np.inf
    masses = logs + np.r_[0.0, cells.log_widths, 0.0][:, None]
    masses = np.exp(masses - masses.max(axis=0))
    scores = _find_scores(doses, domain, cells, masses, evidence.context.rng("checks"))
    fitted = np.arange(len(trials)) @ masses / masses.sum(axis=0)

    assert joint.marginal is not None
    seen = np.flatnonzero((trials >= summary.low) & (trials <= summary.high))
    ratios = logs[seen] - joint.marginal(trials[seen])[:, None]
    unlikely = np.average(~(ratios > -np.log(EXTREME_ODDS)), axis=1, weights=weights)
    _, skewness, kurtosis = _find_moments(scores, weights)
    quantiles = np.quantile(scores, _PROBABILITIES, weights=weights, method="inverted_cdf")
    found = xr.Dataset(
        {
            "skewness": skewness,
            "excess_kurtosis": kurtosis,
            "effective_size": weights.sum() ** 2 / np.square(weights).sum(),
            "score": ("probability", quantiles),
            "unlikely_share": ("dose", unlikely),
        },
        {"probability": np.array(_PROBABILITIES), "dose": trials[seen]},
        {"treatment": name},
    )
    return found.merge(_measure_spreads(evidence, columns, fitted, scores, weights))


def _judge_shape(found: xr.Dataset, clustering: float) -> str | None:
    size = found["effective_size"].item() / clustering
    skewness, kurtosis = found["skewness"].item(), found["excess_kurtosis"].item()
    noise = -ndtri(_FALSE_ALARMS / 2) * np.sqrt(6 / size)
    if abs(skewness) > max(_SKEWED, noise):
        return f"are skewed to the {'right' if skewness > 0 else 'left'} ({skewness:.1f})"
    # The kurtosis has twice the skewness' standard error, and a long right tail.
    if kurtosis > max(_HEAVY, 3 * noise):
        return f"have heavy tails (excess kurtosis {kurtosis:.1f})"
    if kurtosis < min(_LIGHT, -2 * noise):
        return f"have light tails or two peaks (excess kurtosis {kurtosis:.1f})"
    return None


def _judge_spread(found: xr.Dataset, clustering: float) -> str | None:
    """The most unequal two kinds of one column, if they differ materially and beyond chance."""
    errors = -ndtri(_FALSE_ALARMS / 2 / max(found.sizes["kind"], 1))
    variance = (max(found["excess_kurtosis"].item(), 0.0) + 2) / 4 * clustering
    spreads, sizes, worst = found["spread"].values, found["rows"].values, (_UNEQUAL, 0, 0)
    for name in dict.fromkeys(found["column"].values.tolist()):
        own = np.flatnonzero(found["column"].values == name)
        wide, narrow = own[spreads[own].argmax()], own[spreads[own].argmin()]
        noise = np.sqrt(variance * (1 / sizes[wide] + 1 / sizes[narrow]))
        if np.log(ratio := spreads[wide] / spreads[narrow]) > errors * noise:
            worst = max(worst, (ratio, wide, narrow))
    (ratio, wide, narrow), kinds = worst, found["kind"].values
    if wide == narrow:
        return None
    return f"spread {ratio:.1f} times as widely with {kinds[wide]} as with {kinds[narrow]}"


def _find_heaps(doses: Array, domain: Domain) -> dict[str, float]:
    """Any `lower` and `upper` dose that many rows have, though the family has no point masses."""
    distinct, counts = np.unique(doses, return_counts=True)
    if domain.discrete or domain.atoms:
        return {}
    return {
        side: distinct[end]
        for side, end, neighbour in (("lower", 0, 1), ("upper", -1, -2))
        if counts[end] >= max(_HEAP * len(doses), 2 * counts[neighbour])
    }


def _advise(found: xr.Dataset, doses: Array, domain: Domain, law: str, faults: list[str]) -> str:
    """A family that may fit these doses better than the present `law`, whose `faults` are known."""
    distinct = np.unique(doses)
    low, is_whole = distinct[0], not (distinct % 1).any()
    heaps = [f"{side}={dose:.12g}" for side, dose in _find_heaps(doses, domain).items()]
    families = [f"censored_gaussian({', '.join(heaps)})"] if heaps else []
    is_skewed = found["skewness"].item() > _SKEWED / 2
    if law in ("Normal", "StudentT") and is_skewed and low > 0:
        families += ["lognormal", "gamma"]
    if law in ("Normal", "StudentT", "Poisson") and is_whole and low >= 0:
        families += ["negative_binomial"] if is_skewed or law == "Poisson" else []
    families += {"LogNormal": ["gamma"], "Gamma": ["lognormal"]}.get(law, [])
    if law == "Normal" and "shape" in faults and found["excess_kurtosis"].item() > _HEAVY:
        families += [] if families else ["student_t"]
    name = found.attrs["treatment"]
    graph = f"write a density with its own {' and '.join(faults)} in Model.from_pymc"
    if len(distinct) <= MOST_ARMS:
        graph = f"compare its {len(distinct)} values as arms with reference="
    if not families:
        return f"Transform the dose, or {graph}."
    others = "".join(f" or {family!r}" for family in families[1:])
    return f"Try families={{{name!r}: {families[0]!r}}} (--family){others}, or {graph}."


def judge_density(evidence: Evidence, found: xr.Dataset) -> Iterator[Doubt]:
    """Warn if the shape or the spread that `measure_density` has found is clearly wrong."""
    prepared = evidence.result.prepared
    # Rows of one cluster may share their dose, and then count as one.
    clusters = evidence.context.sampling.degrees_of_freedom + 1
    clustering = max(found["effective_size"].item() / clusters, 1.0)
    shape, spread = _judge_shape(found, clustering), _judge_spread(found, clustering)
    name = prepared.joint.treatment
    factor, doses = prepared.joint.factors[name], prepared.table[name].observed
    domain = factor.domain or Domain()
    heaps = _find_heaps(doses, domain).values()
    if not (evidence.result.solution.converged and (shape or spread or heaps)):
        return
    facts = [f"{np.mean(doses == x):.0%} of the doses are exactly {x:g}" for x in heaps]
    if shape or spread:
        facts.append(f"the residuals of {name!r} {', and '.join(filter(None, (shape, spread)))}")
    faults = [fault for fault, seen in (("shape", shape or heaps), ("spread", spread)) if seen]
    yield Doubt(
        f"{MISFIT} {', and '.join(facts)}. So the weights are wrong, and 'aipw' rests on the "
        f"outcome's model alone. {_advise(found, doses, domain, factor.distribution, faults)} "
        "See fit.diagnostics.density()."
    )
