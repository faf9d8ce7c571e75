"""Are the event's hazards proportional? The score test of Grambsch and Therneau, term by term."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from scipy.special import chdtrc

from pmfi.arrays import Array, Columns
from pmfi.data.follow_up import EVENT, UNKNOWN, at_risk
from pmfi.data.table import Table
from pmfi.model.prepared import PreparedModel

NOT_TIMED = "This fit has no proportional hazards to check."
_FALSE_ALARMS = 0.005  # For the treatment, and for all the confounders together.


def _terms(table: Table, names: list[str], columns: Columns) -> Iterator[tuple[str, str, Array]]:
    for name in names:
        levels, values = table[name].levels, columns[name]
        if levels is None or levels == (0, 1):
            yield name, name, (values - values.mean()) / (values.std() or 1.0)
        else:
            yield from (
                (f"{name} = {x}", name, 1.0 * (values == k)) for k, x in enumerate(levels) if k
            )


@np.errstate(all="ignore")
def proportionality(
    prepared: PreparedModel, parameters: Array, columns: Columns, weights: Array
) -> xr.Dataset:
    """Each term's test against a log hazard ratio that is linear in the rank of time."""
    joint, follow_up, table = prepared.joint, prepared.follow_up, prepared.table
    assert follow_up is not None
    count, arms = len(follow_up.times), columns[joint.treatment].astype(np.intp)
    places = np.searchsorted(follow_up.times, columns[follow_up.time])
    cells, shape = places + count * arms * follow_up.stratified, (joint.arms, count)
    relative = weights * np.exp(joint.hazards[EVENT](joint.inputs(columns), parameters, len(arms)))
    relative[follow_up.kinds(columns) == UNKNOWN] = 0.0
    events = np.flatnonzero((follow_up.kinds(columns) == EVENT) & (weights > 0))
    ranks = np.searchsorted(np.sort(places[events]), places[events]) / len(events)

    def exposed(values: Array) -> Array:
        leaving = np.bincount(cells, relative * values, np.prod(shape)).reshape(shape)
        return at_risk(leaving).ravel()[cells[events]]

    read = joint.factors[joint.outcome].parents - {follow_up.time}
    read -= {joint.treatment} if follow_up.stratified else set()
    names = sorted((x for x in table.columns if x in read), key=lambda x: x != joint.treatment)
    total, found, own = exposed(np.ones(len(arms))), [], weights[events]
    for label, name, values in _terms(table, names, columns):
        mean = exposed(values) / total
        variance = exposed(values**2) / total - mean**2
        late = ranks - ranks @ (own * variance) / (own @ variance)
        score = (own * late) @ (values[events] - mean)
        found.append((label, name, score / np.sqrt(np.square(own * late) @ variance)))
    labels, owners = ([item[k] for item in found] for k in range(2))
    scores = np.array([item[2] for item in found], float)
    return xr.Dataset(
        {
            "trend": ("term", scores),
            "p_value": ("term", chdtrc(1, np.square(scores))),
        },
        {"term": np.array(labels, str), "column": ("term", np.array(owners, str))},
    )


def findings(tests: xr.Dataset, prepared: PreparedModel) -> tuple[list[str], list[str]]:
    """A warning if the treatment's hazards are not proportional, and a note if a confounder's."""
    joint, messages, notes = prepared.joint, list[str](), list[str]()
    treatment = tests["column"].values == joint.treatment
    family = prepared.submodels[joint.outcome][1]
    for rows, said in ((treatment, messages), (~treatment, notes)):
        some = tests.isel(term=rows).sortby("p_value")
        if not rows.any() or not (p := some["p_value"].values[0]) < _FALSE_ALARMS / rows.sum():
            continue
        way = "rises" if some["trend"].values[0] > 0 else "falls"
        text = f"The hazard ratio of {str(some['term'].values[0])!r} {way} with time (p = {p:.1g})."
        if said is notes:
            said.append(f"{text} AIPW tolerates that better than the regression estimator does.")
        else:
            said.append(
                f"{text} The regression estimator takes it as constant, and one hazard ratio "
                f"hides the change. Give each arm its own baseline with families="
                f"{{{joint.outcome!r}: 'stratified_{family}'}} (--family), and compare risks or "
                "restricted means."
            )
    return messages, notes
