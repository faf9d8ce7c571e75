"""A censored outcome in a user's graph: its limits, its reading as a time, and late entry."""

from functools import partial

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.shape import Shape, Shape_i

from pmfi.arrays import Array, Columns
from pmfi.data.follow_up import FollowUp
from pmfi.errors import ModelError, listing
from pmfi.graph import compat
from pmfi.graph.extract import Roles
from pmfi.graph.joint import Joint
from pmfi.model.prepared import PreparedModel

_REMEDY = "Measure each time from entry, and adjust for the time of entry as a confounder."


def _columns_read(roles: Roles, variables: list[Variable]) -> set[str]:
    """The columns whose values, and not just whose lengths, these variables depend on."""
    lengths = [
        x for x in ancestors(variables) if x.owner and isinstance(x.owner.op, Shape | Shape_i)
    ]
    sources = ancestors(variables, [*roles.reads, *lengths])
    held = [roles.reads[item] for item in sources if item in roles.reads]
    names = (name for item in held for name in (item if isinstance(item, tuple) else [item]))
    return {name for name in names if isinstance(name, str)}


def censored_parts(roles: Roles) -> list[Variable]:
    """The distribution that is censored and its two limits, if the outcome is censored."""
    outcome = roles.random[roles.outcome]
    if compat.distribution_name(outcome) != "Censored":
        return []
    return [item for item in outcome.owner.inputs if hasattr(item, "ndim")][:3]


def censoring_limits(roles: Roles) -> set[str]:
    """The columns that say where the outcome is censored, and bear on nothing else."""
    if not (parts := censored_parts(roles)):
        return set()
    others = [item for name, item in roles.random.items() if name != roles.outcome]
    sources = [parts[0], *(source for item in others for source in item.owner.inputs)]
    return _columns_read(roles, parts[1:]) - _columns_read(roles, sources) - {*roles.random}


def _entries(roles: Roles, distribution: Variable) -> set[str]:
    """The columns below which a distribution is truncated."""
    others = [item for item in roles.reads if item is not distribution]
    parts = set(ancestors([distribution], others)).difference(others)
    limits = [limit for item in parts if (limit := compat.find_lower_truncation(item)) is not None]
    return _columns_read(roles, limits)


def refuse_late_entry(roles: Roles) -> None:
    """Raise if a censored outcome is truncated from below at a column, as with late entry."""
    if (parts := censored_parts(roles)) and (entries := _entries(roles, parts[0])):
        raise ModelError(
            f"{roles.outcome!r} is truncated below {listing(sorted(entries))}, and late entry is "
            f"not offered: the estimators would count the time before entry as lived. {_REMEDY}"
        )


def truncation_warnings(roles: Roles) -> list[str]:
    """A warning if an outcome that is not censored is so truncated. It need not be a time."""
    if not (entries := _entries(roles, roles.random[roles.outcome])):
        return []
    return [
        f"{roles.outcome!r} is truncated below {listing(sorted(entries))}, and the effect is on "
        f"its values as they are recorded. That is wrong for a time with late entry. {_REMEDY}"
    ]


def _kinds(joint: Joint, columns: Columns) -> Array:
    assert joint.censored is not None and joint.censored.limits is not None
    return 1.0 * (columns[joint.outcome] < joint.censored.limits(joint.inputs(columns))[1])


def read_follow_up(prepared: PreparedModel) -> FollowUp | None:
    """How to read a censored outcome as a time to an event, if it can be one."""
    joint, table = prepared.joint, prepared.table
    if joint.censored is None or (limits := joint.censored.limits) is None:
        return None
    times = table[joint.outcome].values
    if (
        not {joint.outcome, *limits.inputs}.isdisjoint(table.incomplete)
        or joint.treatment in limits.inputs
    ):
        return None
    if times.min() < 0 or (times <= limits(joint.inputs(table.values))[0]).any():
        return None
    return FollowUp(joint.outcome, partial(_kinds, joint), (0, 1), np.unique(times), False)
