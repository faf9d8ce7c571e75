"""Checks that a user's graph is a model of independent rows that the table can fit."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pandas as pd
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors

from pmfi.arrays import Array, take_rows
from pmfi.data.coding import Column, first_rows
from pmfi.errors import DataError, ModelError, PmfiError, listing
from pmfi.graph.autodiff.rows import Rows
from pmfi.graph.compat import pm
from pmfi.graph.compile.translate import is_float, translate
from pmfi.graph.extract import Roles
from pmfi.graph.joint import Joint
from pmfi.graph.mean.integral import Integral
from pmfi.model.prepared import PreparedModel, hot_deck
from pmfi.model.pymc.roles import read_array
from pmfi.model.terms.vectors import observed_matrix

POTENTIAL_REMEDY = (
    "A pm.Potential can only be a prior: pmfi needs each column's own density, to impute it and to "
    "predict it. Write a likelihood as pm.CustomDist(column_name, *arguments, logp=function)."
)

_FEW = 30  # Fewer values than this can agree by chance, and are more likely parameters than rows.
_MOSTLY_TIED = 0.5  # Such a column holds codes, which a recoding may put in any order.
# A correlation that two separate samples would not have: moderate, and five standard errors.
_RELATED, _RELATED_ERRORS = 0.3, 5
_SINGLE_PRECISION = 1e-6  # Numbers this close may differ only by having been stored as float32.
_LONG_ARRAY = 12  # A round length. A message names longer arrays as likely to belong to rows.
# Round numbers of rows. A fault of structure shows in a few, but a rare level needs many.
_ARM_ROWS, _JITTER_ROWS, _SHUFFLED_ROWS, _INFORMATION_ROWS = 50, 200, 500, 200_000
_JITTERS = 10.0 ** -np.arange(1, 12)  # Tried in turn, since a column's units can be of any size.
_MILD_CHANGE = 5  # A jitter may double a row's negative log-density and add this round amount.
_SAME_RELATIVE, _SAME_ABSOLUTE = 1e-11, 1e-12  # Room for rounding from the order of sums.
_FLAT = 1e-13  # An eigenvalue of a correlation matrix that is zero but for rounding.
_NO_SCORE = 1e-140  # Just above the root of the floor on a variance, which marks a zero one.
_MOVED = 1e-4  # A smaller share of a flat direction may be the eigenvectors' own error.


def require_plain_variables(graph: pm.Model, roles: Roles, rows: int) -> None:
    """Raise unless columns are univariate, and parameters are continuous and free of columns."""
    known = {*roles.parameters, *roles.reads}
    for name, variable in roles.random.items():
        if variable.ndim > 1 or getattr(variable.owner.op, "ndim_supp", 0):
            raise ModelError(
                f"{name!r} has a multivariate distribution, so its rows are not independent. "
                "Give each column a univariate distribution, given the columns before it."
            )
        length = variable.type.shape[0] if variable.ndim else 1
        dims = graph.named_vars_to_dims.get(variable.name) or [None]
        length = length or len(graph.coords.get(dims[0]) or ())
        fixed = known.isdisjoint(ancestors(variable.owner.inputs)) and variable in graph.free_RVs
        if fixed and name != roles.treatment and (length or rows) < min(rows, _FEW):
            raise ModelError(
                f"{name!r} looks like a parameter, but is named like a column of the table. Rename "
                "it. If it is that column, with a known distribution, give it shape=len(data)."
            )
    for variable in roles.parameters:
        if not is_float(variable):
            raise ModelError(
                f"{variable.name!r} is discrete and is not a column of the table, so it would be a "
                "parameter. Check its name, or sum it out with pm.Mixture."
            )
    for variable in roles.parameters:
        if used := {roles.reads[item] for item in ancestors([variable]) if item in roles.reads}:
            raise ModelError(
                f"The parameter {variable.name!r} depends on the column {listing(used)}, so the "
                "rows are not independent given the parameters. If it is a column, check its "
                "name, and name each column of a pm.MvNormal by a pm.Deterministic. Write priors "
                "with plain numbers."
            )
    for variable in graph.potentials:
        # A likelihood may also hold its data as a plain array, with an entry for each row.
        lengths = {len(read_array(x)) for x in _arrays(variable)}
        by_row = rows >= _FEW and rows in lengths
        if by_row or not roles.reads.keys().isdisjoint(ancestors([variable])):
            raise ModelError(
                f"The potential {variable.name!r} depends on the table's rows. {POTENTIAL_REMEDY}"
            )


def _arrays(variable: Variable) -> list[Variable]:
    leaves = (item for item in ancestors([variable]) if isinstance(item, SharedVariable | Constant))
    return [item for item in leaves if getattr(item, "ndim", 0)]


def require_same_coding(
    graph: pm.Model, variable: Variable, column: Column, index: pd.Index
) -> None:
    """Raise if a variable cannot hold its column, or was built on a recoding of it."""
    values = column.values
    if isinstance(variable, SharedVariable):
        stored, source = variable.get_value(), f"pm.Data({column.name!r})"
        if stored.ndim != 1:
            raise ModelError(f"{source} must be a vector, like the column it names.")
        if not is_float(variable) and (fraction := values % 1 > 0).any():
            raise DataError(
                f"{source} holds integers, and the column has a fraction in "
                f"{first_rows(index, fraction)}. Build the graph with floats."
            )
    elif variable in graph.observed_RVs:
        [stored] = translate([graph.rvs_to_values[variable]], {})({})
        source, values = f"The observed= of {column.name!r}", column.observed
    else:
        return
    _refuse_recoding(source, stored, values, variable in graph.observed_RVs)


def require_same_matrix(graph: pm.Model, variable: Variable, columns: Sequence[Column]) -> None:
    """The same for each column of a matrix that was given `observed=`."""
    if variable.name in graph.named_vars and variable.ndim == 2:
        stored = observed_matrix(graph, variable.name)
        for column, line in zip(columns, () if stored is None else stored.T, strict=False):
            source = f"The observed= of {variable.name!r}, for {column.name!r},"
            _refuse_recoding(source, line[~np.isnan(line)], column.observed, True)


def _refuse_recoding(source: str, stored: Array, values: Array, observed: bool) -> None:
    if np.shape(stored) != values.shape or len(values) < _FEW or np.array_equal(stored, values):
        return
    order = np.argsort(values)
    steps, ties = np.diff(stored[order].astype(float)), np.diff(values[order]) == 0
    monotone = (steps >= 0).all() or (steps <= 0).all()
    recoded = steps.any() and not steps[ties].any() and (monotone or ties.mean() > _MOSTLY_TIED)
    if steps.any() and not ties.all() and observed:
        # Another sample would be unrelated row by row. A change score, say, is not.
        related = max(_RELATED, _RELATED_ERRORS / np.sqrt(len(values)))
        recoded |= abs(np.corrcoef(stored, values)[0, 1]) > related
    if recoded and not np.allclose(stored, values, rtol=_SINGLE_PRECISION, atol=0):
        raise ModelError(
            f"{source} holds a recoding of the column, and pmfi would replace it by the column "
            "itself. Put the recoded values in the table, or transform inside the graph; for "
            "another sample, leave out observed=. Text is coded 0, 1, … alphabetically, and "
            "categories in their own order."
        )


def require_causal_order(joint: Joint) -> None:
    """Raise unless confounders come first, then the treatment, then the outcome."""
    factors, treatment, outcome = joint.factors, joint.treatment, joint.outcome
    if treatment not in factors[outcome].parents:
        raise ModelError(f"The distribution of {outcome!r} must depend on {treatment!r}. Add it.")
    if (mean := joint.outcome_mean) is not None:
        read = {*mean.predictors.inputs, *mean.head.inputs}
        if outcome in read:
            raise ModelError(
                f"outcome_mean must be computed from the parents of {outcome!r} alone."
            )
    if mediators := factors[outcome].parents & joint.descendants(treatment) - {treatment}:
        raise ModelError(
            f"{listing(sorted(mediators))} lies between {treatment!r} and {outcome!r}, so it is a "
            "mediator, and adjusting for it would not give the total effect. Leave it out."
        )


def require_whole_treatment(prepared: PreparedModel) -> None:
    """Raise unless the probabilities of the arms add up to one."""
    joint, name = prepared.joint, prepared.joint.treatment
    if joint.has_dose:
        return
    rows = take_rows(hot_deck(prepared.columns), slice(_ARM_ROWS))
    arms = [rows | {name: np.full(len(rows[name]), arm)} for arm in np.arange(joint.arms) * 1.0]
    total = sum(np.exp(joint.only([name]).log_density(arm, prepared.start)) for arm in arms)
    if np.any(np.abs(total - 1) > _SINGLE_PRECISION):
        if joint.arms == 2:
            raise ModelError(f"The treatment {name!r} must be 0 or 1. Make it a pm.Bernoulli.")
        raise ModelError(f"{name!r} has {joint.arms} arms. Make it a pm.Categorical of as many.")


class _DependentRows(Exception):
    """Some rows' log-density changes with the other rows."""


@contextmanager
def rowwise(roles: Roles, unbound: Sequence[Variable]) -> Iterator[None]:
    """Explain the shape errors of a graph that cannot be evaluated on just any rows."""
    try:
        yield
    except PmfiError:
        raise
    except _DependentRows as error:
        raise ModelError(
            f"The distribution of {error} in one row depends on other rows, through a mean, a lag "
            "or an array tied to row positions. FI needs rows that are independent given the "
            "parameters: compute such quantities beforehand, as numbers or as columns."
        ) from None
    except (ValueError, TypeError, IndexError, AssertionError, NotImplementedError) as error:
        arrays = [(item.name, item.type.shape) for item in roles.parameters]
        arrays += [(x.name or "an unnamed array", np.shape(read_array(x))) for x in unbound]
        long = [
            f"{name} ({shape[0]} values)"
            for name, shape in arrays
            if (shape or [0])[0] is not None and (shape or [0])[0] > _LONG_ARRAY
        ]
        cause = f"It is tied to the rows through {', '.join(long)}. " if long else ""
        raise ModelError(
            f"The graph cannot be evaluated on rows taken apart ({error}). {cause}Rows must be "
            "independent given the parameters: no parameter may belong to a row, each covariate "
            "must be a pm.Data named like its column, and a column may need shape=len(data)."
        ) from error


def _jitter(prepared: PreparedModel) -> Array:
    """Parameters near the start, but off the zeros that would hide how they enter."""
    rng, columns = np.random.default_rng(0), hot_deck(prepared.columns)
    sample = take_rows(columns, slice(_JITTER_ROWS))
    before = prepared.joint.log_density(sample, prepared.start)
    noise = rng.normal(size=len(prepared.start)) * prepared.free
    for size in _JITTERS:
        after = prepared.joint.log_density(sample, prepared.start + size * noise)
        usable = np.isfinite(before)
        change = np.abs(after[usable] - before[usable])
        if (change < _MILD_CHANGE - before[usable]).all():
            break
    return prepared.start + size * noise


def require_independent_rows(prepared: PreparedModel) -> None:
    """Compare rows' log-densities in the table with the same rows' in a shuffled part of it."""
    joint, parameters = prepared.joint, _jitter(prepared)
    whole = take_rows(hot_deck(prepared.columns), slice(_SHUFFLED_ROWS))
    size = len(whole[joint.treatment])
    rows = np.random.default_rng(0).permutation(size)[: size // 2 + 1]
    part = take_rows(whole, rows)
    expressions = [(name, factor.density) for name, factor in joint.factors.items()]
    if joint.outcome_mean is not None and not isinstance(joint.outcome_mean.head, Integral):
        expressions.append(("outcome_mean", joint.outcome_mean))
    for name, expression in expressions:
        among_all = expression(joint.inputs(whole), parameters, size)[rows]
        alone = expression(joint.inputs(part), parameters, len(rows))
        if not np.allclose(
            among_all, alone, rtol=_SAME_RELATIVE, atol=_SAME_ABSOLUTE, equal_nan=True
        ):
            raise _DependentRows(repr(name))


def _sum_information(prepared: PreparedModel, parameters: Array) -> Array:
    """The outer products of the scores of a roughly filled table."""
    joint, filled = prepared.joint, hot_deck(prepared.columns)
    information = np.zeros((len(parameters),) * 2)
    for name, factor in joint.factors.items():
        keep = np.flatnonzero(~np.isnan(prepared.columns[name]))[:_INFORMATION_ROWS]
        rows = Rows([factor.density], joint.inputs(take_rows(filled, keep)), len(keep))
        with np.errstate(all="ignore"):
            scores = rows.row_scores(rows.evaluate(parameters, 1)[0])
        scores = scores[:, np.isfinite(scores).all(axis=0)]
        information += scores @ scores.T
    return information


def drop_unread(prepared: PreparedModel, whole: Joint) -> Joint:
    """Some factors of a `whole` model, less the entries of shared vectors that only others read."""
    joint = prepared.joint
    is_shared = whole.only(whole.factors.keys() - joint.factors.keys()).in_use & joint.in_use
    if not is_shared.any():
        return joint
    unread = is_shared & (np.diag(_sum_information(prepared, _jitter(prepared))) == 0)
    factors = {
        name: replace(factor, parameters=factor.parameters[~unread[factor.parameters]])
        for name, factor in joint.factors.items()
    }
    return replace(joint, factors=factors)


def find_unidentified(prepared: PreparedModel) -> list[str]:
    """The parameters that can move together without changing any row's complete-data density."""
    joint, parameters, free = prepared.joint, _jitter(prepared), prepared.free
    information = _sum_information(prepared, parameters)
    scale = np.sqrt(np.maximum(np.diag(information)[free], 1e-300))
    values, vectors = np.linalg.eigh(information[np.ix_(free, free)] / np.outer(scale, scale))
    flat = vectors[:, values < _FLAT]
    if not flat.size:
        return []
    jacobian = joint.reported(parameters)[1][:, free] / np.where(scale > _NO_SCORE, scale, 1.0)
    moved = np.abs(jacobian @ flat).max(axis=1) > _MOVED * np.linalg.norm(jacobian, axis=1)
    return [label for label, flag in zip(prepared.labels, moved, strict=True) if flag]
