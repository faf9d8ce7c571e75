"""Reasons to doubt a user's regression: terms that the imputations lack, or that few rows carry."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pmfi.arrays import Array
from pmfi.effects.regression.basis import triangle
from pmfi.effects.regression.matrix import ModelMatrix, term_text
from pmfi.effects.regression.statement import Statement
from pmfi.effects.regression.target import Regression
from pmfi.errors import listing
from pmfi.model.equations import Equation, main_effects
from pmfi.model.plans import Plan

# A term that the imputations lack is diluted by about the share of its rows that are imputed.
_IMPUTED_SHARE = 0.05
_SPANNED = 0.01  # Of a line's variance. With less left over, the imputation model nearly has it.
_FEW_ROWS = 5.0  # With fewer, a 95% interval from a sandwich covers under about 85%.


def uncongenial(statement: Statement, matrix: ModelMatrix, plan: Plan, wide: bool) -> Iterator[str]:
    """A warning if the imputations were drawn as if some of the regression's terms were absent.

    A `wide` or flexible model has curves and pairwise interactions of the columns in its formulas.
    """
    coding, response = statement.coding, statement.equation.response
    own = {x.response: x for x, _ in plan.modelled if {*x.columns} <= {*coding.names}}
    imputing = own.get(response) or main_effects(response, [])
    if response != plan.outcome:
        # Whatever follows the response in the model is tied to it by a term of its own formula.
        tied = [x for x in statement.equation.columns if response != plan.treatment or x in own]
        terms = *imputing.terms, *main_effects(response, tied).terms
        imputing = replace(imputing, terms=(*dict.fromkeys(terms),))
    lacking = []
    for term, left in zip(matrix.terms, _left_over(statement, matrix, imputing), strict=True):
        columns = {name for piece in term for name in piece.columns}
        widened = (wide or plan.shrunk) and len(columns) <= 2 and columns <= {*imputing.columns}
        share = coding.missing([response, *columns]).mean()
        if left > _SPANNED and share >= _IMPUTED_SHARE and not widened:
            lacking.append(term_text(term))
    if lacking:
        yield (
            f"The model that imputed has no term like {listing(dict.fromkeys(lacking))} for "
            f"{response!r}, so the imputed rows pull such a coefficient towards what that model "
            "implies, usually zero. Add the term to the model, or fit with method='robust'."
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


def thin_terms(statement: Statement, target: Regression) -> Iterator[str]:
    """A warning if a coefficient rests on so few units that their residuals cannot give its error.

    The count is Satterthwaite's, from each unit's part in a least-squares coefficient.
    """
    basis, sums = target.basis, np.zeros((2, target.basis.kept.sum()))
    for rows, columns, weights in statement.blocks():
        with np.errstate(all="ignore"):
            parts = basis.rotation.T @ basis(target.matrix(columns)[0]) * weights
        parts[:, weights <= 0] = 0.0
        squares = np.add.reduceat(parts, np.cumsum(rows.counts) - rows.counts, axis=1) ** 2
        sums += squares.sum(axis=1), np.square(squares).sum(axis=1)
    labels = np.array(target.matrix.labels)[basis.kept]
    few = sums[0] ** 2 < _FEW_ROWS * sums[1]
    if thin := labels[target.centred :][few[target.centred :]].tolist():
        yield (
            f"The coefficient of {listing(thin)} rests on fewer than {_FEW_ROWS:g} rows, so its "
            "standard error is too small. Merge rare levels, or transform a column with outliers."
        )
