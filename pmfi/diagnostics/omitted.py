"""Would a curve or an interaction that the models lack move the effect?

AIPW moves by a product: the term's coefficient in the outcome model, times the imbalance that
weighting leaves in it. Both are read from residuals, so nothing is refitted.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from pmfi.arrays import Array, Columns
from pmfi.data.table import Table
from pmfi.diagnostics.misfit import MATERIAL
from pmfi.effects.totals import log_propensity
from pmfi.graph.rows import Rows
from pmfi.model.bound import Bound
from pmfi.model.equations import quoted

_FALSE_ALARMS = 0.01  # The chance that noise alone makes any term seem to predict the outcome.
_IMBALANCED = 2.0  # Standard errors. With less, the propensity already allows for the term.
_EXAMINED = 12  # Pairs that are looked at closely, after a rough ranking of them all.
_MOST_ROWS = 50_000
_FEWEST_IN_ARM = 30


class Omitted(NamedTuple):
    """A term as a formula would have it, and what adding it would add to the effect."""

    term: str
    shift: float


class _Arm(NamedTuple):
    """An arm's outcome model in every row. `slope` is the mean's in its linear predictor.

    `surprise` is the row's being in the arm, less its chance of that.
    """

    design: Array
    slope: Array
    weights: Array
    residuals: Array
    imbalance: Array
    surprise: Array


def strongest(
    bound: Bound, parameters: Array, columns: Columns, weights: Array, table: Table
) -> Omitted | None:
    """The term that would move AIPW most, among those whose move is beyond chance."""
    joint = bound.joint
    names = joint.factors[joint.treatment].parents | joint.factors[joint.outcome].parents
    names = [name for name in table.columns if name in names - {joint.treatment}]  # type: ignore[assignment]
    stride = -(-len(weights) // _MOST_ROWS)
    columns, weights = {k: x[::stride] for k, x in columns.items()}, weights[::stride]
    treated = np.count_nonzero(columns[joint.treatment] * weights)
    enough = min(treated, np.count_nonzero(weights) - treated) >= _FEWEST_IN_ARM
    if joint.outcome_mean is None or not names or not enough:
        return None
    arms = list(_arms(bound, parameters, columns, weights / weights.sum()))
    labels, terms, count = _candidates(table, list(names), columns, arms)
    if not labels:
        return None
    moves, evidence, curved = np.zeros(terms.shape), np.zeros(len(labels)), np.zeros(terms.shape)
    for arm in arms:
        weighted = arm.design * (arm.weights * arm.slope)
        gram = weighted @ arm.design.T
        scale = np.sqrt(np.diag(gram)).clip(1e-150)
        gram = gram / scale / scale[:, None] + 1e-10 * np.eye(len(gram))
        fitted = np.linalg.solve(gram, weighted @ terms.T / scale[:, None]) / scale[:, None]
        left = terms - fitted.T @ arm.design
        curved += left * arms[1].surprise
        squares, scores = np.square(left), left @ arm.residuals
        information = squares @ (arm.weights * arm.slope)
        # A term that the model has already leaves nothing.
        new = information > 1e-6 * np.square(terms) @ (arm.weights * arm.slope)
        evidence += np.where(new, scores**2 / (squares @ arm.residuals**2), 0.0)
        moves += np.where(new, scores / information, 0.0)[:, None] * left * arm.imbalance
    shifts = moves.sum(axis=1)
    clear = chdtrc(2, evidence) < _FALSE_ALARMS / count
    # The term must predict the treatment too. The propensity's own score is the sharper test.
    strengths = [np.abs(x.sum(axis=1)) / np.linalg.norm(x, axis=1) for x in (moves, curved)]
    clear &= np.fmax(*strengths) > _IMBALANCED
    if not clear.any():
        return None
    # A plain square or product is named unless a spline would move the effect clearly more.
    sizes = np.where(clear, np.abs(shifts), 0) * [1 - 0.3 * x.startswith("ns(") for x in labels]
    best = int(np.argmax(sizes))
    return Omitted(labels[best], float(shifts[best] * bound.outcome_units[1]))


def _arms(bound: Bound, parameters: Array, columns: Columns, weights: Array) -> Iterator[_Arm]:
    joint, size = bound.joint, len(weights)
    assert joint.outcome_mean is not None
    logs = log_propensity(joint, columns, parameters)
    for code, chance in enumerate((-np.expm1(logs), np.exp(logs))):
        inputs = joint.inputs(columns | {joint.treatment: np.full(size, float(code))})
        rows = Rows([joint.outcome_mean], inputs, size)
        [mean] = rows.evaluate(parameters, 1)
        inside, slope, design = columns[joint.treatment] == code, np.ones(size), rows.matrix
        if len(mean.first) == 1:
            slope = np.abs(slope * next(iter(mean.first.values())))
        else:
            design = rows.line_scores(mean)
        residuals = inside * weights * (columns[joint.outcome] - mean.value)
        imbalance = (2 * code - 1) * weights * slope * (1 - inside / chance.clip(1e-12))
        yield _Arm(
            design, slope, inside * weights, residuals, imbalance, weights * (inside - chance)
        )


def _candidates(
    table: Table, names: list[str], columns: Columns, arms: list[_Arm]
) -> tuple[list[str], Array, int]:
    """The terms worth a close look with their values, and the number that was considered."""
    lines, owners, labels, terms = [], [], [], []
    for name in names:
        values, levels = columns[name], table[name].levels
        if levels is None:
            score = (values - values.mean()) / (values.std() or 1.0)
            square = score * score
            labels += [f"I({quoted(name)}**2)", *[f"ns({quoted(name)}, df=4)"] * 2]
            terms += [square, np.abs(score - np.median(score)), square * score]
            found = [score]
        else:
            found = [(values == code) - 0.0 for code in range(len(levels) == 2, len(levels))]
            found = [line - line.mean() for line in found]
        lines += found
        owners += [name] * len(found)
    matrix, place = np.array(lines), np.array([names.index(name) for name in owners])
    first, second = np.nonzero(place[:, None] < place)
    count = len(labels) + len(first)
    if len(first) > _EXAMINED:
        merit, squares = np.ones(len(first)), np.square(matrix)
        for part in (sum(arm.residuals for arm in arms), sum(arm.imbalance for arm in arms)):
            noise = np.sqrt((squares * np.square(part)) @ squares.T).clip(1e-300)
            merit *= np.abs((matrix * part) @ matrix.T / noise)[first, second]
        kept = np.argsort(-merit)[:_EXAMINED]
        first, second = first[kept], second[kept]
    labels += [
        f"{quoted(owners[j])}:{quoted(owners[k])}" for j, k in zip(first, second, strict=True)
    ]
    return labels, np.vstack([*terms, matrix[first] * matrix[second]]), count


def warnings(found: Omitted | None, se: float) -> list[str]:
    """A warning if the term's move is material. `se` is that of the effect."""
    if found is None or not abs(found.shift) > MATERIAL * se:
        return []
    return [
        f"The treatment and outcome models both lack the term {found.term}, which would move the "
        f"effect by about {found.shift:+.3g}, or {abs(found.shift) / se:.1f} standard errors. Add "
        "it to both, or use Model.from_columns(..., flexible=True) (--flexible)."
    ]
