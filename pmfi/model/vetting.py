"""Checks that a user's graph is a model of independent rows that the table can fit."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.traversal import ancestors

from pmfi.arrays import Array, Columns
from pmfi.data.coding import Column, first_rows
from pmfi.errors import DataError, ModelError, PmfiError, listing
from pmfi.graph.extract import Roles
from pmfi.graph.joint import Domain, Factor, Joint
from pmfi.graph.rows import Rows
from pmfi.graph.translate import is_float
from pmfi.model.bound import Bound, hot_deck, require_within

_REACH = 40  # How far beyond the observed counts to look for the end of their support.


def require_plain_variables(
    graph: Any, random: Mapping[str, Any], reads: Mapping[Any, Any], parameters: Sequence[Any]
) -> None:
    """Raise unless columns are univariate, and parameters are continuous and free of columns."""
    for name, variable in random.items():
        if variable.ndim > 1 or getattr(variable.owner.op, "ndim_supp", 0):
            raise ModelError(
                f"{name!r} has a multivariate distribution, so its rows are not independent. "
                "Give each column a univariate distribution, given the columns before it."
            )
    modelled = {variable for variable, name in reads.items() if name in random}
    for variable in parameters:
        if not is_float(variable):
            raise ModelError(
                f"{variable.name!r} is discrete and is not a column of the table, so it would be a "
                "parameter. Check its name, or sum it out with pm.Mixture."
            )
    for variable in (*parameters, *graph.potentials):
        if used := {reads[item] for item in ancestors([variable]) if item in reads}:
            kind = "potential" if variable in graph.potentials else "parameter"
            if (
                kind == "potential"
                or variable.ndim
                or not modelled.isdisjoint(ancestors([variable]))
            ):
                raise ModelError(
                    f"The {kind} {variable.name!r} depends on the column {listing(used)}, so the "
                    "rows are not independent given the parameters. If it is a column, check its "
                    "name; write a likelihood as a pm.CustomDist, and priors with plain numbers."
                )
            raise ModelError(
                f"The prior of {variable.name!r} is computed from the column {listing(used)}. "
                "Write it with plain numbers."
            )


def require_same_coding(variable: Any, column: Column, index: pd.Index) -> None:
    """Raise if a `pm.Data` cannot hold its column, or was built on a recoding of it."""
    stored, values = variable.get_value(), column.values
    if stored.ndim != 1:
        raise ModelError(f"pm.Data({column.name!r}) must be a vector, like the column it names.")
    if not is_float(variable) and (fraction := values % 1 > 0).any():
        raise DataError(
            f"pm.Data({column.name!r}) holds integers, and the column has a fraction in "
            f"{first_rows(index, fraction)}. Build the graph with floats."
        )
    if len(stored) != len(values) or len(values) < 30 or np.allclose(stored, values, rtol=1e-6):
        return
    order = np.argsort(values)
    steps, ties = np.diff(stored[order].astype(float)), np.diff(values[order]) == 0
    monotone = (steps >= 0).all() or (steps <= 0).all()
    relabelled = column.levels is not None and ties.mean() > 0.5
    if steps.any() and not steps[ties].any() and (monotone or relabelled):
        raise ModelError(
            f"pm.Data({column.name!r}) holds a recoding of the column, and pmfi would replace it "
            "by the column itself. Put the recoded values in the table, or transform inside the "
            "graph. Text is coded 0, 1, … alphabetically, and categories in their own order."
        )


def require_causal_order(joint: Joint) -> None:
    """Raise unless confounders come first, then the treatment, then the outcome."""
    factors, treatment, outcome = joint.factors, joint.treatment, joint.outcome
    if treatment not in factors[outcome].parents:
        raise ModelError(f"The distribution of {outcome!r} must depend on {treatment!r}. Add it.")
    if (domain := factors[treatment].domain) is None or not domain.discrete:
        raise ModelError(f"The treatment {treatment!r} must be binary. Make it a pm.Bernoulli.")
    later = {treatment}
    for name, factor in factors.items():
        if not later.isdisjoint(factor.parents):
            later.add(name)
    if mediators := factors[outcome].parents & later - {treatment}:
        raise ModelError(
            f"{listing(sorted(mediators))} lies between {treatment!r} and {outcome!r}, so it is a "
            "mediator, and adjusting for it would not give the total effect. Leave it out."
        )


class _DependentRows(Exception):
    """Some rows' log-density changes with the other rows."""


@contextmanager
def rowwise(roles: Roles, unbound: Sequence[Any]) -> Iterator[None]:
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
        arrays += [
            (
                item.name or "an unnamed array",
                np.shape(item.data if hasattr(item, "data") else item.get_value()),
            )
            for item in unbound
        ]
        long = [
            f"{name} ({shape[0]} values)"
            for name, shape in arrays
            if (shape or [0])[0] is not None and (shape or [0])[0] > 12
        ]
        cause = f"It is tied to the rows through {', '.join(long)}. " if long else ""
        raise ModelError(
            f"The graph cannot be evaluated on rows taken apart ({error}). {cause}Rows must be "
            "independent given the parameters: no parameter may belong to a row, each covariate "
            "must be a pm.Data named like its column, and a column used in indexing needs shape=."
        ) from error


def _jittered(bound: Bound) -> Array:
    """Parameters near the start, but off the zeros that would hide how they enter."""
    rng, columns = np.random.default_rng(0), hot_deck(bound.columns)
    sample = {name: values[:200] for name, values in columns.items()}
    before = bound.joint.log_density(sample, bound.start)
    noise = rng.normal(size=len(bound.start)) * bound.free
    for size in 10.0 ** -np.arange(1, 12):
        after = bound.joint.log_density(sample, bound.start + size * noise)
        usable = np.isfinite(before)
        if not usable.any() or (np.abs(after[usable] - before[usable]) < 5 - before[usable]).all():
            break
    return bound.start + size * noise


def _density(joint: Joint, factor: Factor, columns: Columns, parameters: Array) -> Array:
    return factor.density(joint.inputs(columns), parameters, len(columns[factor.column]))


def require_independent_rows(bound: Bound) -> None:
    """Compare rows' log-densities in the table with the same rows' in a shuffled part of it."""
    joint, parameters = bound.joint, _jittered(bound)
    whole = {name: values[:500] for name, values in hot_deck(bound.columns).items()}
    size = len(whole[joint.treatment])
    rows = np.random.default_rng(0).permutation(size)[: size // 2 + 1]
    part = {name: values[rows] for name, values in whole.items()}
    for name, factor in joint.factors.items():
        among_all = _density(joint, factor, whole, parameters)[rows]
        alone = _density(joint, factor, part, parameters)
        if not np.allclose(among_all, alone, rtol=1e-11, atol=1e-12, equal_nan=True):
            raise _DependentRows(repr(name))


def with_domains(bound: Bound) -> Bound:
    """Check each column's values against its distribution, and find where to impute it."""
    joint, filled = bound.joint, hot_deck(bound.columns)
    factors, warnings = dict(joint.factors), list(bound.warnings)
    for name, factor in joint.factors.items():
        values, index = bound.columns[name], bound.table.index
        missing = np.isnan(values)
        if factor.domain is not None:
            require_within(name, values, index, factor.domain, factor.distribution)
        known = ~np.any([missing, *(np.isnan(bound.columns[p]) for p in factor.parents)], axis=0)
        wrong = known & ~np.isfinite(_density(joint, factor, filled, bound.start))
        if wrong.any():
            raise DataError(
                f"The {factor.distribution} distribution of {name!r} gives no density to the value "
                f"{values[wrong][0]:g} ({first_rows(index, wrong)}) at the graph's initial point. "
                "Correct the values (categories count from 0), or give the parameters an initval."
            )
        if factor.domain is None or not missing.any():
            continue
        rows = {key: column[missing][:100] for key, column in filled.items()}
        domain = _probed(joint, factor, factor.domain, rows, values[~missing], bound.start)
        if name in bound.table.columns and bound.table[name].levels:
            domain = replace(domain, absent=_absent_levels(values[~missing], domain))
        factors[name] = replace(factor, domain=domain)
        if name in factor.rough and not domain.discrete and not domain.atoms:
            tied, counts = np.unique(values[~missing], return_counts=True)
            if counts.max() > max(20, 0.1 * counts.sum(), 10 * np.median(counts)):
                warnings.append(
                    f"{name!r} is imputed as continuous, yet {counts.max()} of its values equal "
                    f"{tied[counts.argmax()]:g}. If its distribution has a point mass there, write "
                    "it with pm.Censored or a hurdle distribution, or give FI a proposal."
                )
    return replace(bound, joint=replace(joint, factors=factors), warnings=warnings)


def _absent_levels(seen: Array, domain: Domain) -> tuple[float, ...]:
    return tuple(np.setdiff1d(np.arange(min(domain.upper, seen.max() + _REACH) + 1), seen).tolist())


def _probed(
    joint: Joint, factor: Factor, domain: Domain, rows: Columns, seen: Array, parameters: Array
) -> Domain:
    """Narrow a domain that PyMC does not declare, by looking where the density vanishes."""
    name, size = factor.column, len(rows[factor.column])

    def at(points: Array) -> Array:
        trial = {key: np.tile(values, len(points)) for key, values in rows.items()}
        found = _density(joint, factor, trial | {name: np.repeat(points, size)}, parameters)
        return np.where(np.isnan(found), -np.inf, found).reshape(len(points), size)

    if domain.discrete:
        limits = []
        for edge, side in ((seen.min(), -1), (seen.max(), 1)):
            beyond = edge + side * np.r_[np.arange(_REACH + 1.0), 4 * _REACH + abs(edge)]
            possible = np.flatnonzero((at(beyond) > -np.inf).any(axis=1))
            last = possible.max(initial=0)
            limits.append(side * np.inf if last >= _REACH else beyond[last])
        if np.isinf(limits[0]) and seen.min() >= 0 and (at(np.array([-1.0])) == -np.inf).all():
            limits[0] = 0.0
        domain = replace(domain, lower=limits[0], upper=limits[1])
    elif domain == Domain():
        steps = np.array([1e-9, 1e-3, 1.0])
        if seen.min() > 0 and (at(-steps * seen.mean()) == -np.inf).all():
            unit = seen.max() < 1 and (at(1 + steps) == -np.inf).all()
            domain = Domain(lower=0.0, upper=1.0 if unit else np.inf)
    spread = np.ptp(seen) + np.abs(seen).max() + 1
    for limit, side in ((domain.lower, -1), (domain.upper, 1)):
        near, far = at(np.round(side * spread * np.array([1e3, 1e4])))
        if np.isinf(limit) and ((far >= near) & (far > -np.inf)).any():
            raise ModelError(
                f"The density of {name!r} does not fall off towards {limit}, so it cannot be "
                "imputed. Make its logp return -inf outside its support, with pt.switch."
            )
    return domain


def unidentified(bound: Bound) -> list[str]:
    """The parameters that can move together without changing any row's complete-data density."""
    joint, parameters, free = bound.joint, _jittered(bound), bound.free
    filled = hot_deck(bound.columns)
    information = np.zeros((len(parameters),) * 2)
    for name, factor in joint.factors.items():
        keep = np.flatnonzero(~np.isnan(bound.columns[name]))[:200_000]
        rows = Rows(
            [factor.density], joint.inputs({k: v[keep] for k, v in filled.items()}), len(keep)
        )
        with np.errstate(all="ignore"):
            scores = rows.scatter @ rows.line_scores(rows.evaluate(parameters, 1)[0])
        scores = scores[:, np.isfinite(scores).all(axis=0)]
        information += scores @ scores.T
    scale = np.sqrt(np.maximum(np.diag(information)[free], 1e-300))
    values, vectors = np.linalg.eigh(information[np.ix_(free, free)] / np.outer(scale, scale))
    flat = vectors[:, values < 1e-13]
    if not flat.size:
        return []
    jacobian = joint.reported(parameters)[1][:, free] / np.where(scale > 1e-140, scale, 1.0)
    moved = np.abs(jacobian @ flat).max(axis=1) > 1e-4 * np.linalg.norm(jacobian, axis=1)
    return [label for label, flag in zip(bound.labels, moved, strict=True) if flag]
