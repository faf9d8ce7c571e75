"""Reasons to doubt a user's regression: terms that the imputations lack, or that few rows carry."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
from scipy.special import stdtrit

from pmfi.arrays import Array
from pmfi.diagnostics import misfit
from pmfi.diagnostics.probing import Prober
from pmfi.effects.influence import Influence
from pmfi.effects.regression.basis import triangle
from pmfi.effects.regression.matrix import ModelMatrix, term_text
from pmfi.effects.regression.statement import Statement
from pmfi.effects.regression.target import RegressionTarget
from pmfi.effects.signed_rows import read_for_analysis
from pmfi.effects.totals import FittedRows
from pmfi.errors import listing
from pmfi.imputation.probes import complete_once
from pmfi.imputation.response import fit_responses
from pmfi.methods.contract import FitContext, FittedImputer
from pmfi.model.formula.plans import Plan
from pmfi.model.syntax.equations import Equation, main_effects

# A term that the imputations lack is diluted by about the share of its rows that are imputed.
_IMPUTED_SHARE = 0.05
_SPANNED = 0.01  # Of a line's variance. With less left over, the imputation model nearly has it.
# Fitted odds level off in a tail, so rows beyond these are in truth seen far less often.
RARELY_SEEN = 4.0
# In simulations, such rows biased a slope by a standard error with a quarter of its weight. They
# are extreme if that is several times their share of the rows.
_UNSEEN_SHARE, _EXTREME = 0.15, 5.0
_NAMED = 3  # Coefficients in one message.
_FEW_ROWS = 5.0  # With fewer, a 95% interval from a sandwich covers under about 85%.


@np.errstate(all="ignore")
def measure_dilution(
    context: FitContext, imputed: FittedImputer, target: RegressionTarget, errors: Array
) -> list[str] | None:
    """A warning if the imputations move coefficients with these standard `errors`.

    As in the fit's own check, seen values are hidden and imputed again. None where that cannot be.
    """
    if imputed.influence is None:
        return None
    weights, table = context.sampling.weights, context.model_frame.table
    once = complete_once(imputed.likelihood, imputed.weights, context.rng("checks"))
    responses = fit_responses(table, [once], weights, context.roles, False)
    prober = Prober(imputed, once, responses, context.sampling)
    if not prober.is_possible:
        return None
    parameters = imputed.influence.parameters
    rows = read_for_analysis(imputed.likelihood, imputed.models).hold_weights(imputed.weights)
    totals = FittedRows(rows, context.nuisance, parameters).total
    function, finish, _ = target.prepare(totals)
    jacobian = finish(totals(function))[1][:-1]
    through = np.zeros((len(errors), len(parameters)))
    influence = Influence(context.nuisance, function, parameters, jacobian, through)
    df, rng = context.sampling.degrees_of_freedom, context.rng("probes")
    beyond_chance = stdtrit(df, 1 - misfit.FALSE_ALARMS / len(errors))
    for effort in (1.0, misfit.CONFIRMING):
        found, noise = prober.measure(influence, effort, rng)
        moves, least = -found.sum(axis=0), misfit.MATERIAL * errors
        moved = np.abs(moves) > np.maximum(least, beyond_chance * noise)
        if not moved.any() or (np.abs(moves) > least + beyond_chance * noise).any():
            break
    if not moved.any():
        return []
    labels = target.labels.tolist()
    sizes = np.abs(moves) / errors * moved
    parts = [
        f"{labels[k]!r} by about {moves[k]:+.2g} ({sizes[k]:.1f} standard errors)"
        for k in np.argsort(-sizes)[: min(_NAMED, moved.sum())]
    ]
    return [
        "The model that imputed does not reproduce what this regression asks of the observed "
        f"values. From what the full table would give, that moves {', '.join(parts)}. Add the "
        "regression's terms to the model, or fit with method='robust'."
    ]


def find_missing_terms(statement: Statement, matrix: ModelMatrix, plan: Plan) -> Iterator[str]:
    """A warning if the imputations were drawn as if some of the regression's terms were absent.

    It goes by the formulas alone, and is for the fits in which dilution cannot be measured.
    """
    coding, response = statement.coding, statement.response_columns[0]
    own = {x.response: x for x, _ in plan.modelled if {*x.columns} <= {*coding.names}}
    imputing = own.get(response) or main_effects(response, [])
    if response != plan.outcome:
        # Whatever follows the response in the model is tied to it by a term of its own formula.
        tied = [x for x in statement.equation.columns if response != plan.treatment or x in own]
        terms = *imputing.terms, *main_effects(response, tied).terms
        imputing = replace(imputing, terms=(*dict.fromkeys(terms),))
    if coding.missing(statement.columns).mean() < _IMPUTED_SHARE:
        return
    left = _left_over(statement, matrix, imputing)
    lacking = [
        term_text(x) for x, share in zip(matrix.terms, left, strict=True) if share > _SPANNED
    ]
    if lacking:
        yield (
            f"The model that imputed has no term like {listing(dict.fromkeys(lacking))} for "
            f"{response!r}, so the imputed rows pull such a coefficient towards what that model "
            "implies, usually zero. Add the term to the model."
        )


def _left_over(statement: Statement, matrix: ModelMatrix, imputing: Equation) -> Array:
    """The share of each line's variance that an equation's design does not explain."""
    other = ModelMatrix.of(replace(imputing.with_free_offsets(), intercept=True), statement.coding)
    products = triangle(
        (np.vstack([other(x.columns)[0], matrix(x.columns)[0]]), x.weights)
        for x in statement.blocks()
    )
    given, lines = np.hsplit(products, [len(other.labels)])
    given = given / np.linalg.norm(given, axis=0).clip(np.finfo(float).tiny)
    left = lines - given @ np.linalg.lstsq(given, lines)[0]
    # The first line is the constant, so the triangle's other rows hold the variances.
    variances = np.square(lines[1:]).sum(axis=0)
    varies = variances > np.finfo(float).eps * np.square(lines).sum(axis=0)
    return np.square(left).sum(axis=0) / np.where(varies, variances, np.inf)


def _square_parts(statement: Statement, target: RegressionTarget) -> Iterator[tuple[Array, Array]]:
    """For each block: its units, and their squared parts in each least-squares coefficient."""
    basis = target.basis
    for rows, columns, weights in statement.blocks():
        with np.errstate(all="ignore"):
            parts = basis.rotation.T @ basis(target.matrix(columns)[0]) * weights
        parts[:, weights <= 0] = 0.0
        yield rows.units, np.add.reduceat(parts, np.cumsum(rows.counts) - rows.counts, axis=1) ** 2


def unseen_terms(
    statement: Statement, target: RegressionTarget, lone: Mapping[str, Array]
) -> Iterator[str]:
    """A warning if a coefficient leans on rows that robust FI's correction cannot reach.

    `lone` has, by column, the rows that lack it at odds above `RARELY_SEEN`. They may be
    few, but they tend to be the extreme ones, which weigh most in a slope.
    """
    lone = {name: rows for name, rows in lone.items() if name in statement.columns and rows.any()}
    if not lone:
        return
    is_lone, sums = np.any([*lone.values()], axis=0), np.zeros((2, target.basis.kept.sum()))
    for units, squares in _square_parts(statement, target):
        sums += squares @ is_lone[units], squares.sum(axis=1)
    shares = (sums[0] / sums[1])[target.first :]
    least = max(_UNSEEN_SHARE, _EXTREME * is_lone.mean())
    if leaning := target.labels[shares > least].tolist():
        yield (
            f"The coefficient of {listing(leaning)} takes up to {shares.max():.0%} of its weight "
            f"from {is_lone.sum():,} extreme rows that lack {listing(lone)}, as nearly all such "
            "rows do. Robust FI has too few seen values there to correct it, so it may be biased. "
            "Transform a skewed column, or keep to rows of kinds in which the value is seen."
        )


def thin_terms(statement: Statement, target: RegressionTarget) -> Iterator[str]:
    """A warning if a coefficient rests on so few units that their residuals cannot give its error.

    The count is Satterthwaite's, from each unit's part in a least-squares coefficient.
    """
    sums = np.zeros((2, target.basis.kept.sum()))
    for _, squares in _square_parts(statement, target):
        sums += squares.sum(axis=1), np.square(squares).sum(axis=1)
    few = sums[0] ** 2 < _FEW_ROWS * sums[1]
    if thin := target.labels[few[target.first :]].tolist():
        yield (
            f"The coefficient of {listing(thin)} rests on fewer than {_FEW_ROWS:g} rows, so its "
            "standard error is too small. Merge rare levels, or transform a column with outliers."
        )
