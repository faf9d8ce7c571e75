"""Are the event's hazards proportional? The score test of Grambsch and Therneau, term by term."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from scipy.special import chdtrc

from pmfi.arrays import Array, Columns
from pmfi.data.follow_up import EVENT, UNKNOWN, at_risk
from pmfi.data.table import Table
from pmfi.diagnostics.findings import Doubt, Evidence, Finding, Measurement, Note, is_sound_by_row
from pmfi.model.prepared import PreparedModel

NOT_TIMED = "This fit has no proportional hazards to check."
_FALSE_ALARMS = 0.005  # For the treatment, and for all the confounders together.


def _terms(table: Table, names: list[str], columns: Columns) -> Iterator[tuple[str, str, Array]]:
    for name in names:
        levels = table[name].levels
        labels = [name] if not levels or levels == (0, 1) else [f"{name} = {x}" for x in levels[1:]]
        for label, line in zip(labels, table[name].as_regressors(columns[name]), strict=True):
            yield label, name, line


@np.errstate(all="ignore")
def proportionality(
    prepared: PreparedModel, parameters: Array, columns: Columns, weights: Array
) -> xr.Dataset:
    """Each term's test against a log hazard ratio that is linear in the rank of time."""
    joint, follow_up, table = prepared.joint, prepared.follow_up, prepared.table
    assert follow_up is not None
    count, arms = len(follow_up.times), columns[joint.treatment].astype(np.intp)
    places = np.searchsorted(follow_up.times, columns[follow_up.time])
    strata = follow_up.strata
    baselines: Array = strata.find(columns) + (arms * len(strata) if follow_up.by_arm else 0)
    cells, shape = places + count * baselines, (joint.arms * len(strata), count)
    relative = weights * np.exp(joint.hazards[EVENT](joint.inputs(columns), parameters, len(arms)))
    relative[follow_up.kinds(columns) == UNKNOWN] = 0.0
    events = np.flatnonzero((follow_up.kinds(columns) == EVENT) & (weights > 0))
    ranks = np.searchsorted(np.sort(places[events]), places[events]) / len(events)

    def exposed(values: Array) -> Array:
        leaving = np.bincount(cells, relative * values, np.prod(shape)).reshape(shape)
        return at_risk(leaving).ravel()[cells[events]]

    read = joint.factors[joint.outcome].parents - {follow_up.time, *strata.columns}
    read -= {joint.treatment} if follow_up.by_arm else set()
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
    tests = {"trend": ("term", scores), "p_value": ("term", chdtrc(1, np.square(scores)))}
    coords = {"term": np.array(labels, str), "column": ("term", np.array(owners, str))}
    return xr.Dataset(tests, coords)


def has_hazards(evidence: Evidence) -> bool:
    """Whether the fit has relative hazards that can be judged."""
    return is_sound_by_row(evidence) and bool(evidence.result.prepared.joint.hazards)


def check_hazards(evidence: Evidence) -> Iterator[Finding]:
    """A warning if the treatment's hazards are not proportional, and a note if a confounder's."""
    prepared, parameters = evidence.result.prepared, evidence.result.solution.parameters
    tests = proportionality(prepared, parameters, evidence.columns, evidence.weights)
    yield Measurement("hazards", tests)
    outcome, of_treatment = prepared.joint.outcome, tests["column"] == prepared.joint.treatment
    if trend := _describe_trend(tests.isel(term=of_treatment.values)):
        yield Doubt(
            f"{trend} The regression estimator takes it as constant, and one hazard ratio hides "
            f"the change. Give each arm its own baseline with families={{{outcome!r}: "
            f"'stratified_{prepared.submodels[outcome][1]}'}} (--family), and compare risks or "
            "restricted means."
        )
    if trend := _describe_trend(tests.isel(term=~of_treatment.values)):
        yield Note(f"{trend} AIPW tolerates that better than the regression estimator does.")


def _describe_trend(tests: xr.Dataset) -> str | None:
    """The clearest of these terms' trends, if it is beyond chance."""
    if not (count := tests.sizes["term"]):
        return None
    first = tests.sortby("p_value").isel(term=0)
    if not (p := first["p_value"].item()) < _FALSE_ALARMS / count:
        return None
    way = "rises" if first["trend"] > 0 else "falls"
    return f"The hazard ratio of {first['term'].item()!r} {way} with time (p = {p:.1g})."
