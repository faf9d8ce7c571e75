"""Would a curve or an interaction that the models lack move the effect?

AIPW moves by a product: the term's coefficient in the outcome model, times the imbalance that
weighting leaves in it. Both are read from residuals, so nothing is refitted. For a dose, the effect
is that between the default pair.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from pmfi.arrays import Array, Columns, take_rows, thinning
from pmfi.data.table import Table
from pmfi.data.treatment import CONTROL, Treatment
from pmfi.diagnostics.findings import Doubt, Evidence, is_sound_by_row
from pmfi.diagnostics.misfit import MATERIAL
from pmfi.effects.arm_means import ArmMeans
from pmfi.effects.doses.curve import DoseCurve
from pmfi.effects.joint_rows import JointRows
from pmfi.effects.nuisance import JointNuisance
from pmfi.graph.autodiff.jet import value_of
from pmfi.imputation.response import ResponseModel, predict_odds
from pmfi.model.formula.derived import Derived, computable, with_derived
from pmfi.model.prepared import PreparedModel
from pmfi.model.syntax.pieces import quote_name

_FALSE_ALARMS = 0.01  # The chance that noise alone makes any term seem to predict the outcome.
_EXAMINED = 12  # Pairs that are looked at closely, after a rough ranking of them all.
_MOST_ROWS = 50_000  # A longer table is thinned, which bounds the check's time and memory.
_FEWEST_IN_ARM = 30  # With fewer rows, the score test's chi-square is a poor approximation.
_SPLINE_DISCOUNT = 0.3  # A square or a product is named unless a spline moves the effect more.


class Omitted(NamedTuple):
    """A term as a formula would have it, and what adding it would add to an arm's effect."""

    term: str
    shift: float
    arm: int


class _ArmModel(NamedTuple):
    """An arm's outcome model in every row. `slope` is the mean's in its linear predictor."""

    design: Array
    slope: Array
    weights: Array
    residuals: Array
    imbalance: Array


def find_strongest_term(
    prepared: PreparedModel,
    target: ArmMeans,
    parameters: Array,
    columns: Columns,
    weights: Array,
    responses: Sequence[ResponseModel],
    derived: Sequence[Derived],
) -> Omitted | None:
    """The term that would move AIPW most, among those that clearly predict the outcome.

    `columns` are completed. Imputed values follow the model and would hide what it lacks, so a
    term is judged on the rows that have its columns, weighted up to stand for the rest.
    """
    joint, table = prepared.joint, prepared.table
    read = joint.factors[joint.treatment].parents | joint.factors[joint.outcome].parents
    names = [name for name in table.columns if name in read and name != joint.treatment]
    derived, sources = computable(derived, names), {name: {name} for name in names}
    for item in derived:
        sources[item.column.name] = {x for name in item.sources for x in sources[name]}
    computed = {item.column.name: item.column for item in derived}
    table, names = replace(table, columns={**table.columns, **computed}), list(sources)
    some = thinning(len(weights), _MOST_ROWS)
    columns, weights = take_rows(columns, some), weights[some]
    columns = with_derived(columns, derived)
    members = Treatment.of(table[joint.treatment]).rows(columns[joint.treatment])
    enough = min(np.count_nonzero(weights[rows]) for rows in members) >= _FEWEST_IN_ARM
    if joint.outcome_mean is None or not names or not enough:
        return None
    if isinstance(target, DoseCurve):
        columns, arm = _stack_doses(prepared, target, parameters, columns, weights / weights.sum())
        arms = [arm]
    else:
        arms = list(_arms(prepared, parameters, columns, weights / weights.sum()))
    labels, terms, uses, count = _candidates(table, names, columns, arms)
    if not labels:
        return None
    seen, blocks = np.ones(terms.shape), [item.block for item in responses]
    odds = dict(zip(blocks, predict_odds(responses, columns), strict=True))
    for line, used in zip(seen, uses, strict=True):
        stored = {source for name in used for source in sources[name]}
        for name in stored:
            line *= np.resize(~np.isnan(table[name].values[some]), len(line))
        line *= 1 + sum(each for block, each in odds.items() if not stored.isdisjoint(block))
    moves, evidence = np.zeros((len(arms), len(labels))), np.zeros(len(labels))
    for arm, move in zip(arms, moves, strict=True):
        precision = arm.weights * arm.slope
        weighted = arm.design * precision
        gram = weighted @ arm.design.T
        scale = np.sqrt(np.diag(gram)).clip(1e-150)
        gram = gram / scale / scale[:, None] + 1e-10 * np.eye(len(gram))
        fitted = np.linalg.solve(gram, weighted @ terms.T / scale[:, None]) / scale[:, None]
        left = terms - fitted.T @ arm.design
        counted = left * seen
        scores, information = counted @ arm.residuals, (counted * left) @ precision
        # A term that the model has already leaves nothing.
        new = information > 1e-6 * np.square(terms) @ precision
        evidence += np.where(new, scores**2 / (np.square(counted) @ arm.residuals**2), 0.0)
        move[:] = np.where(new, scores / information, 0.0) * (counted @ arm.imbalance)
    # The reference's imbalance has its sign already.
    effects = moves[1:] + moves[CONTROL] if len(arms) > 1 else moves
    moved = np.abs(effects).argmax(axis=0)
    shifts = effects[moved, np.arange(len(labels))]
    clear = chdtrc(len(arms), evidence) < _FALSE_ALARMS / count
    if not clear.any():
        return None
    discounts = [1 - _SPLINE_DISCOUNT if x.startswith("ns(") else 1 for x in labels]
    best = int(np.argmax(np.where(clear, np.abs(shifts), 0) * discounts))
    term = labels[best]
    name, formula = quote_name(uses[best][0]), prepared.submodels[joint.outcome][0]
    if term.startswith("ns(") and f"s({name}," in formula:
        term = f"ns({name}, df=10)"
    return Omitted(term, float(shifts[best] * prepared.outcome_units[1]), 1 + int(moved[best]))


def _arms(
    prepared: PreparedModel, parameters: Array, columns: Columns, weights: Array
) -> Iterator[_ArmModel]:
    joint = prepared.joint
    model = JointRows(joint, parameters, columns)
    for code, chance in enumerate(map(value_of, JointNuisance().predict_propensities(model))):
        inside, (design, slope, mean) = columns[joint.treatment] == code, _linearise(model, code)
        residuals = inside * weights * (columns[joint.outcome] - mean)
        sign = -1 if code == CONTROL else 1
        imbalance = sign * weights * slope * (1 - inside / chance.clip(1e-12))
        yield _ArmModel(design, slope, inside * weights, residuals, imbalance)


def _stack_doses(
    prepared: PreparedModel, target: DoseCurve, parameters: Array, columns: Columns, weights: Array
) -> tuple[Columns, _ArmModel]:
    """The rows at their own doses and then at each of the pair, with the model of them all."""
    joint, doses = prepared.joint, columns[prepared.joint.treatment]
    [propensity] = JointNuisance().predict_propensities(JointRows(joint, parameters, columns))
    basis, (low, high) = target.curve.basis(doses), target.curve.basis(np.array(target.doses)).T
    weighted = basis * (weights / value_of(propensity).clip(1e-12))
    # What each row's residual adds to AIPW's contrast.
    shares = np.linalg.lstsq(weighted @ basis.T, high - low)[0] @ weighted
    stacked = {name: np.tile(values, 3) for name, values in columns.items()}
    stacked[joint.treatment] = np.r_[doses, np.repeat(target.doses, len(doses))]
    design, slope, mean = _linearise(JointRows(joint, parameters, stacked), None)
    own = np.r_[weights, np.zeros(2 * len(doses))]
    residuals, imbalance = own * (stacked[joint.outcome] - mean), np.r_[-shares, -weights, weights]
    return stacked, _ArmModel(design, slope, own, residuals, slope * imbalance)


def _linearise(model: JointRows, arm: int | None) -> tuple[Array, Array, Array]:
    """The outcome model's design, the mean's slope in its linear predictor, and that mean."""
    assert model.joint.outcome_mean is not None
    (rows, mean), slope = model.differentiate(model.joint.outcome_mean, arm), np.ones(model.size)
    if len(mean.first) == 1:
        return rows.regressors(), np.abs(slope * next(iter(mean.first.values()))), mean.value
    return rows.row_scores(mean), slope, mean.value


def _candidates(
    table: Table, names: list[str], columns: Columns, arms: list[_ArmModel]
) -> tuple[list[str], Array, list[tuple[str, ...]], int]:
    """The terms worth a close look with their values and columns, and how many there were."""
    lines, owners, labels, terms = [], [], [], []
    uses: list[tuple[str, ...]] = []
    for name in names:
        values, levels = columns[name], table[name].levels
        if levels is None:
            score = (values - values.mean()) / (values.std() or 1.0)
            square = score * score
            labels += [f"I({quote_name(name)}**2)", *[f"ns({quote_name(name)}, df=4)"] * 2]
            terms += [square, np.abs(score - np.median(score)), square * score]
            uses += [(name,)] * 3
            found = [score]
        else:
            codes = [1] if len(levels) == 2 else range(len(levels))
            found = [1.0 * (values == code) for code in codes]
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
        f"{quote_name(owners[j])}:{quote_name(owners[k])}"
        for j, k in zip(first, second, strict=True)
    ]
    uses += [(owners[j], owners[k]) for j, k in zip(first, second, strict=True)]
    return labels, np.vstack([*terms, matrix[first] * matrix[second]]), uses, count


def lacks_flexible_terms(evidence: Evidence) -> bool:
    """Whether the estimates rest on the joint model's own terms, with none added."""
    is_flexible = evidence.result.prepared.joint.shrunk or evidence.context.nuisance.models
    return is_sound_by_row(evidence) and not is_flexible


def check_omitted_terms(evidence: Evidence) -> Iterator[Doubt]:
    """Warn of the strongest term, if its move is material."""
    result, derived = evidence.result, evidence.context.model_frame.derived
    rows = evidence.columns, evidence.weights, evidence.responses
    fitted = result.prepared, result.target, result.solution.parameters
    found = find_strongest_term(*fitted, *rows, derived)
    if found is None:
        return
    if abs(found.shift) > MATERIAL * (se := evidence.standard_errors[found.arm - 1]):
        effect = "the effect"
        learners = (
            ", or let method='robust' with learners=pmfi.Learners() (--learners) find such terms"
        )
        if result.prepared.joint.has_dose:
            effect, learners = "the effect between the default doses", ""
        yield Doubt(
            f"The models lack the term {found.term}, which predicts the outcome and is unbalanced "
            f"after weighting. It would move {effect} by about {found.shift:+.3g}, or "
            f"{abs(found.shift) / se:.1f} standard errors. Add it to the treatment and outcome "
            "models, or use Model.from_columns(..., flexible=True) (--flexible)"
            f"{learners}."
        )
