"""Measure each term apart from the simpler terms within it, so that no prior depends on an origin.

The product of a treatment and a calendar year is nearly a multiple of the treatment, and the two
have vast coefficients that cancel. With the lines of a design as X, write X = Uᵀ R, where each line
of R is what its margins leave unexplained. Then βᵀ X = (U β)ᵀ R. Adding a constant to a column
changes neither R nor U β, so the default priors are of U β, and are scaled to R.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pmfi.arrays import Array
from pmfi.model.syntax.notation import Term


class Margins(NamedTuple):
    """R, indexed (line, row), and U, indexed (margin, line), whose diagonal is one."""

    residuals: Array
    coupling: Array


def _columns(term: Term) -> frozenset[str]:
    return frozenset(name for piece in term for name in piece.columns)


def _complexity(term: Term) -> tuple[int, int, int]:
    return len(_columns(term)), len(term), sum(piece.code is not None for piece in term)


def constant_lines(design: Array, terms: Sequence[Term]) -> Array:
    """The lines of the first term whose lines add up to one, as a factor's do in `0 + g`."""
    for term in dict.fromkeys(terms):
        own = np.array([item == term for item in terms])
        if np.allclose(design[own].sum(axis=0), 1.0):
            return own
    return np.zeros(len(terms), dtype=bool)


def remove_margins(design: Array, terms: Sequence[Term], kept: Array) -> Margins:
    """Regress each term on the simpler ones that read no other columns.

    `design` is indexed (line, row), and is centred if the model has an intercept. `terms` has each
    line's term, which is empty for lines that stand for the intercept. Only the `kept` lines take
    part.
    """
    residuals, coupling = design.copy(), np.eye(len(design))
    lines: dict[Term, list[int]] = {}
    for k in np.flatnonzero(kept).tolist():
        lines.setdefault(terms[k], []).append(k)
    simpler: list[tuple[frozenset[str], list[int]]] = []
    for term in sorted(lines, key=_complexity):
        columns, own = _columns(term), lines[term]
        if margins := [k for read, places in simpler if read <= columns for k in places]:
            sizes = np.linalg.norm(residuals[margins], axis=1, keepdims=True)
            basis = residuals[margins] / sizes
            slopes = np.linalg.lstsq(basis @ basis.T, basis @ design[own].T)[0]
            residuals[own] -= slopes.T @ basis
            coupling[np.ix_(margins, own)] = slopes / sizes
        simpler.append((columns, own))
    return Margins(residuals, coupling)
