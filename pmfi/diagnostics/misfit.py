"""How far does the imputation model's misfit move the effect? The check of plain FI and of MI.

It is the correction of robust FI, to first order and on the fit's own imputation model. So it asks
about the one thing that matters, and ignores departures from the model that leave the effect alone.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from pmfi.arrays import Array, Columns, take_rows
from pmfi.data.table import Table
from pmfi.diagnostics.findings import Doubt, Evidence, Finding, Measurement
from pmfi.diagnostics.probing import Prober
from pmfi.effects.caps import apply_caps, least_chances
from pmfi.effects.influence import Influence
from pmfi.effects.joint_rows import JointRows, stack_lines
from pmfi.effects.nuisance import predict
from pmfi.errors import listing
from pmfi.imputation.completed import Completed
from pmfi.imputation.likelihood import Problem, in_blocks

MATERIAL = 0.5  # A bias of this many standard errors takes a 95% interval's coverage to 92%.
FALSE_ALARMS = 0.00135  # In each direction. With many clusters, that is three standard errors.
# A shift within so many of those of being immaterial is tried on so many times the probes.
_DOUBT, CONFIRMING = 2.0, 4.0
# Extreme imputed rows also bend the fitted models, so their direct effect understates the harm.
# Under a right model it is below a tenth of a standard error. They are also at fault if they have
# some effect, and the standard error is so many times that of a complete table.
_EXTREME, _PRESENT, _INFLATED = 0.25, 0.1, 1.5
_EXTREME_POINTS = 4000  # Of more, the heaviest so many are taken, and a sample of the rest.
_ONE_ROW = 5.0  # In a small table, so many of one row's standard deviations are still chance.


class Misfit(NamedTuple):
    """What correcting would add to the effect, by block of columns, and the sum's standard error.

    That error has the design's `df`. `extreme` is what holding imputed rows to the observed
    ranges and weights would add.
    """

    shifts: dict[tuple[str, ...], float]
    se: float
    df: float
    extreme: float
    extreme_columns: list[str]
    complete_se: float

    @property
    def shift(self) -> float:
        """The sum over the blocks."""
        return sum(self.shifts.values())


def _measure_misfit(evidence: Evidence, prober: Prober, influence: Influence, se: float) -> Misfit:
    """Hide seen values and impute them again. `se` is the effect's standard error.

    An alarm that the probes' own noise could have raised is tried again on more of them.
    """
    completed, rng = evidence.completed, evidence.context.rng("probes")
    floors, df = _floors(completed), prober.sampling.degrees_of_freedom
    assert influence.function is not None
    capped = replace(
        influence, function=apply_caps(influence.function, completed.treatment, floors)
    )
    extremes = _extremes(prober.imputed.models, influence, capped, completed, floors)
    complete_se = _complete_se(prober, capped, completed.table)
    for effort in (1.0, CONFIRMING):
        by_block, errors = prober.measure(capped, effort, rng)
        shifts = {
            x.block: float(line[0]) for x, line in zip(prober.responses, by_block, strict=True)
        }
        found = Misfit(shifts, float(errors[0]), df, *extremes, complete_se)
        if not _is_alarming(found, se) or abs(found.shift) >= MATERIAL * se + _DOUBT * found.se:
            break
    return found


def _is_alarming(found: Misfit, se: float) -> bool:
    return abs(found.shift) > max(MATERIAL * se, stdtrit(found.df, 1 - FALSE_ALARMS) * found.se)


def _floors(completed: Completed) -> Array:
    """The floors of `caps`, from the propensities that the completed data already hold."""
    table, arms = completed.table, completed.arms
    own = np.select(arms.rows(completed.column(arms.column)), [*completed.propensities()])
    chances = np.bincount(completed.units, own * completed.weights, len(table))
    return least_chances(chances, arms.rows(table[arms.column].values), completed.sampling_weights)


def _extremes(
    models: Problem, plain: Influence, bounded: Influence, completed: Completed, floors: Array
) -> tuple[float, list[str]]:
    """What holding imputed rows to the observed ranges and weights adds, and in which columns."""
    table, support, places = completed.table, completed.support, completed.points
    ranges = {name: table[name].limits for name in support.values}
    outside = {
        name: (x < ranges[name][0]) | (x > ranges[name][1]) for name, x in support.values.items()
    }
    arms = completed.arms.find_arms(completed.column(completed.treatment)[places])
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
    rows = take_rows(table.values, units)
    rows |= take_rows(support.values, points)
    held = rows | {name: rows[name].clip(*limits) for name, limits in ranges.items()}
    moves = weights[points] * (bounded.of_rows(models, held) - plain.of_rows(models, rows))[0]
    worst = np.argmax(np.abs(moves))
    lacked = [name for name in ranges if np.isnan(table[name].values[units[worst]])]
    return float(moves.sum()), [name for name in lacked if outside[name][points[worst]]] or lacked


def _complete_se(prober: Prober, bounded: Influence, table: Table) -> float:
    """The standard error of a complete table, which wild imputations cannot inflate."""
    once, joint = prober.once, prober.imputed.models.joint
    columns = once | {name: once[name].clip(*table[name].limits) for name in table.incomplete}

    def values(rows: Columns) -> Array:
        assert bounded.function is not None
        predictions = predict(bounded.nuisance, JointRows(joint, bounded.parameters, rows))
        found = bounded.function(rows, predictions)
        return bounded.jacobian @ stack_lines(found, len(rows[joint.treatment]), None)

    return float(np.sqrt(prober.sampling.covariance(in_blocks(values, columns))[0, 0]))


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
    prober = Prober(imputed, evidence.columns, evidence.responses, context.sampling)
    if not prober.is_possible:
        return
    remedy = "Use method='robust' (--method robust), which corrects for this."
    if context.missingness is not None:
        remedy = "Choose families and terms that fit the data better."
    elif not evidence.record.about.settings["options"].get("outcome", True):
        remedy = "Use MI(outcome=True), or method='robust' (--method robust)."
    for k, se in enumerate(evidence.standard_errors):
        found = _measure_misfit(evidence, prober, imputed.influence.only([k]), se)
        yield Measurement("misfit", -(found.shift + found.extreme))
        yield Measurement("misfit_se", found.se)
        if messages := _describe_misfit(found, se, len(completed.table), remedy):
            yield from map(Doubt, messages)
            return
