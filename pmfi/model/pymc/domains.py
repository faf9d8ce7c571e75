"""Find the values that the columns of a user's graph can take, by evaluating their densities."""

from dataclasses import replace

import numpy as np

from pmfi.arrays import Array, Columns
from pmfi.data.coding import first_rows
from pmfi.errors import DataError, ModelError
from pmfi.graph.joint import Domain, Factor, Joint
from pmfi.model.prepared import PreparedModel, hot_deck, require_reachable, require_within

_REACH = 40  # How far beyond the observed counts to look for the end of their support.
_FAR_COUNT = 4 * _REACH  # One more trial, well beyond those, in case the support has a gap.
_TRIAL_ROWS = 100  # A round number of rows in which to try each value.
_STEPS_OUTSIDE = (1e-9, 1e-3, 1.0)  # A true limit has no density just past it, nor further on.
_FAR_TAIL = (1e3, 1e4)  # In spreads of the data: so far out that any proper density is falling.
# Round conventions that tell a point mass from rounding. Its ties exceed so many rows, this share
# of the values, and this multiple of the usual number of ties.
_HEAP_ROWS, _HEAP_SHARE, _HEAP_RATIO = 20, 0.1, 10


def with_domains(prepared: PreparedModel) -> PreparedModel:
    """Check each column's values against its distribution, and find where to impute it."""
    joint, filled = prepared.joint, hot_deck(prepared.columns)
    factors, warnings = dict(joint.factors), list(prepared.warnings)
    for name, factor in joint.factors.items():
        values, index = prepared.columns[name], prepared.table.index
        missing = np.isnan(values)
        if factor.domain is not None:
            # Whether a limit itself can occur is for the density to say, below.
            closed = replace(factor.domain, atoms=(factor.domain.lower, factor.domain.upper))
            require_within(name, values, index, closed, factor.distribution)
            if name in prepared.table.columns:
                require_reachable(prepared.table[name], index, factor.domain, factor.distribution)
        known = ~np.any([missing, *(np.isnan(prepared.columns[p]) for p in factor.parents)], axis=0)
        wrong = known & ~np.isfinite(joint.only([name]).log_density(filled, prepared.start))
        if wrong.any():
            raise DataError(
                f"The {factor.distribution} distribution of {name!r} gives no density to the value "
                f"{values[wrong][0]:g} ({first_rows(index, wrong)}) at the graph's initial point. "
                "Correct the values (categories count from 0), or give the parameters an initval."
            )
        if factor.domain is None or not missing.any():
            continue
        rows = {key: column[missing][:_TRIAL_ROWS] for key, column in filled.items()}
        seen = prepared.table[name].observed
        seen = np.round(seen) if factor.domain.discrete else seen
        domain = _probe_domain(joint, factor, factor.domain, rows, seen, prepared.start)
        if name in prepared.table.columns and prepared.table[name].levels:
            domain = replace(domain, absent=_absent_levels(values[~missing], domain))
        factors[name] = replace(factor, domain=domain)
        if name in factor.rough and not missing.all() and not domain.discrete and not domain.atoms:
            tied, counts = np.unique(values[~missing], return_counts=True)
            usual = max(_HEAP_ROWS, _HEAP_SHARE * counts.sum(), _HEAP_RATIO * np.median(counts))
            if counts.max() > usual:
                warnings.append(
                    f"{name!r} is imputed as continuous, yet {counts.max()} of its values equal "
                    f"{tied[counts.argmax()]:g}. If its distribution has a point mass there, write "
                    "it with pm.Censored or a hurdle distribution, or give FI a proposal."
                )
    return replace(prepared, joint=replace(joint, factors=factors), warnings=warnings)


def _absent_levels(seen: Array, domain: Domain) -> tuple[float, ...]:
    return tuple(np.setdiff1d(np.arange(min(domain.upper, seen.max() + _REACH) + 1), seen).tolist())


def _probe_domain(
    joint: Joint, factor: Factor, domain: Domain, rows: Columns, seen: Array, parameters: Array
) -> Domain:
    """Narrow a domain that PyMC does not declare, by looking where the density vanishes."""
    name, size, alone = factor.column, len(rows[factor.column]), joint.only([factor.column])

    def at(points: Array) -> Array:
        trial = {key: np.tile(values, len(points)) for key, values in rows.items()}
        found = alone.log_density(trial | {name: np.repeat(points, size)}, parameters)
        return found.reshape(len(points), size)

    if domain.discrete:
        limits = []
        for edge, side in ((seen.min(), -1), (seen.max(), 1)):
            beyond = edge + side * np.r_[np.arange(_REACH + 1.0), _FAR_COUNT + abs(edge)]
            possible = np.flatnonzero((at(beyond) > -np.inf).any(axis=1))
            last = possible.max(initial=0)
            limits.append(side * np.inf if last >= _REACH else beyond[last])
        if np.isinf(limits[0]) and seen.min() >= 0 and (at(np.array([-1.0])) == -np.inf).all():
            limits[0] = 0.0
        domain = replace(domain, lower=limits[0], upper=limits[1])
    elif domain == Domain():
        steps = np.array(_STEPS_OUTSIDE)
        if seen.min() > 0 and (at(-steps * seen.mean()) == -np.inf).all():
            unit = seen.max() < 1 and (at(1 + steps) == -np.inf).all()
            domain = Domain(lower=0.0, upper=1.0 if unit else np.inf)
    spread = np.ptp(seen) + np.abs(seen).max() + 1
    for limit, side in ((domain.lower, -1), (domain.upper, 1)):
        near, far = at(np.round(side * spread * np.array(_FAR_TAIL)))
        if np.isinf(limit) and ((far >= near) & (far > -np.inf)).any():
            raise ModelError(
                f"The density of {name!r} does not fall off towards {limit}, so it cannot be "
                "imputed. Make its logp return -inf outside its support, with pt.switch."
            )
    return domain
