"""How far does the imputation model's misfit move the effect? The check of plain FI and of MI.

It is the correction of robust FI, to first order and on the fit's own imputation model. So it asks
about the one thing that matters, and ignores departures from the model that leave the effect alone.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pmfi.arrays import Array, Columns
from pmfi.diagnostics.findings import Doubt, Evidence, Finding, Measurement
from pmfi.effects.caps import apply_caps, least_chances
from pmfi.effects.influence import Influence, sweep
from pmfi.effects.joint_rows import JointRows, stack_lines
from pmfi.effects.nuisance import predict
from pmfi.effects.signed_rows import read_for_analysis
from pmfi.errors import listing
from pmfi.imputation.allotment import least_factor
from pmfi.imputation.completed import Completed
from pmfi.imputation.likelihood import in_blocks
from pmfi.imputation.placement import Resolution
from pmfi.imputation.probes import hidden_resolution, points_of_block, probe
from pmfi.imputation.response import ResponseModel, predict_odds
from pmfi.methods.contract import FitContext, FittedImputer

MATERIAL = 0.5  # A bias of this many standard errors takes a 95% interval's coverage to 92%.
BEYOND_CHANCE = 3.0  # Standard errors of the shift itself: one false alarm in 370.
# A shift within so many of those of being immaterial is tried on so many times the probes.
_DOUBT, CONFIRMING = 2.0, 4.0
# Extreme imputed rows also bend the fitted models, so their direct effect understates the harm.
# Under a right model it is below a tenth of a standard error. They are also at fault if they have
# some effect, and the standard error is so many times that of a complete table.
_EXTREME, _PRESENT, _INFLATED = 0.25, 0.1, 1.5
_EXTREME_POINTS = 4000  # Of more, the heaviest so many are taken, and a sample of the rest.
_ONE_ROW = 5.0  # In a small table, so many of one row's standard deviations are still chance.
# Two probes for each missing value add little noise to the check, and little time to the fit.
_PROBES_EACH, _FEWEST_PROBES = 2.0, 300
# A large table gets this many probes, or one for each so many of the fit's own rows and points.
_AMPLE_PROBES, _ROWS_PER_PROBE = 2500, 40
_POINTS_PER_PROBE = 16  # Probes that have more are fewer in proportion.
_COUNTED_ROWS = 200_000  # A round sample size: the budget need only be met roughly.


class Misfit(NamedTuple):
    """What correcting would add to the effect, by block of columns, and the sum's standard error.

    `extreme` is what holding imputed rows to the observed ranges and weights would add.
    """

    shifts: dict[tuple[str, ...], float]
    se: float
    extreme: float
    extreme_columns: list[str]
    complete_se: float

    @property
    def shift(self) -> float:
        """The sum over the blocks."""
        return sum(self.shifts.values())


def measure_misfit(
    context: FitContext,
    imputed: FittedImputer,
    completed: Completed,
    once: Columns,
    responses: Sequence[ResponseModel],
    se: float,
) -> Misfit | None:
    """Hide seen values and impute them again. None where pmfi cannot place points itself.

    An alarm that the probes' own noise could have raised is tried again on more of them. `se` is
    the effect's standard error.
    """
    rng = context.rng("probes")
    found = _measure_once(context, imputed, completed, once, responses, 1.0, rng)
    if found and _is_alarming(found, se) and abs(found.shift) < MATERIAL * se + _DOUBT * found.se:
        return _measure_once(context, imputed, completed, once, responses, CONFIRMING, rng)
    return found


def _is_alarming(found: Misfit, se: float) -> bool:
    return abs(found.shift) > max(MATERIAL * se, BEYOND_CHANCE * found.se)


def _measure_once(
    context: FitContext,
    imputed: FittedImputer,
    completed: Completed,
    once: Columns,
    responses: Sequence[ResponseModel],
    effort: float,
    rng: np.random.Generator,
) -> Misfit | None:
    influence = imputed.influence
    if influence is None or influence.function is None or not can_probe(imputed, responses):
        return None
    floors = _floors(completed)
    influence = replace(
        influence, function=apply_caps(influence.function, completed.treatment, floors)
    )
    by_block, errors = corrections(context, imputed, influence, once, responses, effort, rng)
    shifts = {item.block: float(x) for item, x in zip(responses, by_block[:, 0], strict=True)}
    extremes = _extremes(imputed, influence, completed, floors)
    complete_se = _complete_se(context, imputed, influence, once)
    return Misfit(shifts, float(errors[0]), *extremes, complete_se)


def can_probe(imputed: FittedImputer, responses: Sequence[ResponseModel]) -> bool:
    """Whether seen values can stand for the missing ones, and pmfi can place points for them."""
    problem = imputed.likelihood.problem
    return bool(responses) and all(problem.joint.factors[x].domain for x in problem.missing)


def corrections(
    context: FitContext,
    imputed: FittedImputer,
    influence: Influence,
    once: Columns,
    responses: Sequence[ResponseModel],
    effort: float,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """What correcting would add, indexed (block, quantity), and the standard error of each sum.

    That is Σ odds × (φ − φ̄) over the probes, where φ is a row's `influence` with its seen values,
    and φ̄ is its mean once those are hidden and imputed again.
    """
    likelihood, solution, sampling = imputed.likelihood, imputed.solution, context.sampling
    problem = likelihood.problem
    resolution = imputed.resolution or Resolution()
    probes = probe(
        likelihood,
        solution.parameters,
        imputed.weights,
        resolution,
        responses,
        effort * _efforts(imputed, hidden_resolution(resolution), once, responses),
        rng,
        paired=False,
    )
    stands_for = probes.shares(imputed.weights) * probes.odds(responses)
    weights = stands_for * sampling.weights[probes.units]
    hidden = probes.hidden.under(replace(probes.hidden.problem, weights=weights))
    read = hidden
    if imputed.models.joint.layout is not problem.joint.layout or not (
        imputed.models.joint.factors.keys() <= problem.joint.factors.keys()
    ):
        shares = hidden.fractional_weights(solution.parameters)
        read = read_for_analysis(hidden, imputed.models).hold_weights(shares)
    away = sweep(influence, read, hidden, solution.parameters)
    terms = influence.by_unit(read_for_analysis(probes.seen, imputed.models)) - away.sums
    # The model was fitted to the same seen values, which takes most of the noise out of the sum.
    size = len(sampling.weights)
    contributions = np.array([np.bincount(probes.units, line * stands_for, size) for line in terms])
    assert imputed.scores is not None
    contributions -= imputed.scores.along(away.slope @ solution.root @ solution.root.T)
    by_block = np.array([terms[:, block] @ weights[block] for block in probes.blocks])
    return by_block, np.sqrt(np.diag(sampling.covariance(contributions)))


def _efforts(
    imputed: FittedImputer,
    resolution: Resolution,
    once: Columns,
    responses: Sequence[ResponseModel],
) -> Array:
    """Probes in proportion to the rows that they stand for, indexed (block, unit)."""
    problem, support = imputed.likelihood.problem, imputed.likelihood.support
    demands = predict_odds(responses, once) * problem.weights * [item.donors for item in responses]
    space = resolution.space(problem, imputed.solution.parameters)
    costs = np.array([points_of_block(space, item.block, resolution.smooth) for item in responses])
    gaps = sum(int(item.lacking.sum()) for item in responses)
    ample = max(_AMPLE_PROBES, (len(problem.weights) + len(imputed.weights)) / _ROWS_PER_PROBE)
    most_probes = np.clip(_PROBES_EACH * gaps, _FEWEST_PROBES, ample)
    rows, stride = np.ones(len(problem.weights)), -(-demands.size // _COUNTED_ROWS)
    rows[support.units] = support.counts

    def is_enough(rate: float) -> bool:
        counts = stride * np.minimum(rate * demands[:, ::stride], rows[::stride]).sum(axis=1)
        return bool(counts.sum() > most_probes or counts @ costs > ample * _POINTS_PER_PROBE)

    return least_factor(is_enough) * demands


def _floors(completed: Completed) -> Array:
    """The floors of `caps`, from the propensities that the completed data already hold."""
    table, arms = completed.table, completed.arms
    own = np.select(arms.rows(completed.column(arms.column)), [*completed.propensities()])
    chances = np.bincount(completed.units, own * completed.weights, len(table))
    return least_chances(chances, arms.rows(table[arms.column].values), completed.sampling_weights)


def _extremes(
    imputed: FittedImputer, bounded: Influence, completed: Completed, floors: Array
) -> tuple[float, list[str]]:
    """What holding imputed rows to the observed ranges and weights adds, and in which columns."""
    assert imputed.influence is not None
    table, support, places = completed.table, completed.support, completed.points
    ranges = {name: table[name].limits for name in support.values}
    outside = {
        name: (x < ranges[name][0]) | (x > ranges[name][1]) for name, x in support.values.items()
    }
    arms = completed.column(completed.treatment)[places].astype(np.intp)
    propensities = completed.propensities(places)
    heavy = propensities[arms, np.arange(len(arms))] < floors[arms]
    weights = completed.fractional_weights * completed.sampling_weights[completed.units[places]]
    points = np.flatnonzero(np.any([heavy, *outside.values()], axis=0) & (weights > 0))
    if not len(points):
        return 0.0, []
    if len(points) > _EXTREME_POINTS:
        merit = (weights / propensities.prod(axis=0).clip(1e-12))[points]
        chances = np.minimum(_EXTREME_POINTS * weights[points] / weights[points].sum(), 1.0)
        chances[np.argsort(-merit)[:_EXTREME_POINTS]] = 1.0
        kept = np.diff(np.floor(np.cumsum(chances)), prepend=0) > 0
        weights[points[kept]] /= chances[kept]
        points = points[kept]
    units = completed.units[places[points]]
    rows = {name: values[units] for name, values in table.values.items()}
    rows |= {name: values[points] for name, values in support.values.items()}
    held = rows | {name: rows[name].clip(*limits) for name, limits in ranges.items()}
    before, after = (
        influence.of_rows(imputed.models, columns)[0]
        for influence, columns in ((imputed.influence, rows), (bounded, held))
    )
    moves = weights[points] * (after - before)
    worst = np.argmax(np.abs(moves))
    lacked = [name for name in ranges if np.isnan(table[name].values[units[worst]])]
    return float(moves.sum()), [name for name in lacked if outside[name][points[worst]]] or lacked


def _complete_se(
    context: FitContext, imputed: FittedImputer, bounded: Influence, once: Columns
) -> float:
    """The standard error of a complete table, which wild imputations cannot inflate."""
    table, joint = context.model_frame.table, imputed.models.joint
    columns = once | {name: once[name].clip(*table[name].limits) for name in table.incomplete}

    def values(rows: Columns) -> Array:
        assert bounded.function is not None
        predictions = predict(bounded.nuisance, JointRows(joint, bounded.parameters, rows))
        found = bounded.function(rows, predictions)
        return bounded.jacobian @ stack_lines(found, len(rows[joint.treatment]), None)

    return float(np.sqrt(context.sampling.covariance(in_blocks(values, columns))[0, 0]))


def _describe_misfit(found: Misfit, se: float, rows: int, remedy: str) -> list[str]:
    """A warning if the misfit is both material and beyond chance. `se` is that of the effect."""
    moved, inflation = abs(found.extreme) / min(se, found.complete_se), se / found.complete_se
    least = max(_EXTREME, _ONE_ROW / np.sqrt(rows))
    if not moved <= least or (moved > _PRESENT and inflation > _INFLATED):
        also = f", whose standard error is {inflation:.1f} times a complete table's"
        also = also if inflation > _INFLATED else ""
        return [
            f"The imputation model gives {listing(found.extreme_columns)} values beyond any that "
            "were observed, or at which a row gets more inverse weight than any real row. These "
            f"alone add about {-found.extreme:+.3g} to the effect{also}. "
            f"{remedy}"
        ]
    if not _is_alarming(found, se):
        return []
    ranked = sorted(found.shifts, key=lambda block: -found.shifts[block] / found.shift)
    main = [ranked[0], *(x for x in ranked[1:] if found.shifts[x] / found.shift > 0.25)]
    names = dict.fromkeys(name for block in main for name in block)
    return [
        f"The imputation model does not reproduce the observed values of {listing(names)}. That "
        f"moves the effect by about {-found.shift:+.3g}, or {abs(found.shift) / se:.1f} standard "
        f"errors, from what the full table would give. {remedy} See "
        "fit.diagnostics.overimputation()."
    ]


def check_misfit(evidence: Evidence) -> Iterator[Finding]:
    """Look for misfit that moves the effect. Of several arms, the first in doubt speaks for all."""
    context, imputed, completed = evidence.context, evidence.result.imputed, evidence.completed
    if imputed is None or imputed.influence is None:
        return
    remedy = "Use method='robust' (--method robust), which corrects for this."
    if context.missingness is not None:
        remedy = "Choose families and terms that fit the data better."
    elif not evidence.record.about.settings["options"].get("outcome", True):
        remedy = "Use MI(outcome=True), or method='robust' (--method robust)."
    for k, se in enumerate(evidence.standard_errors):
        one = replace(imputed, influence=imputed.influence.only([k]))
        found = measure_misfit(context, one, completed, evidence.columns, evidence.responses, se)
        if found is not None:
            yield Measurement("misfit", -(found.shift + found.extreme))
            yield Measurement("misfit_se", found.se)
            if messages := _describe_misfit(found, se, len(completed.table), remedy):
                yield from map(Doubt, messages)
                return
