"""Confounding by group, which a random effect in the outcome's model shows and weights ignore."""

from collections.abc import Iterator

import numpy as np
from scipy.special import stdtrit

from pmfi.diagnostics.findings import Doubt, Evidence, Finding, Note, is_sound
from pmfi.diagnostics.misfit import MATERIAL
from pmfi.effects.options import EffectRequest
from pmfi.effects.pooling import pool

_FALSE_ALARMS = 0.005  # The chance that noise alone sets the two estimators so far apart.


def has_groups(evidence: Evidence) -> bool:
    """Whether the fit has random effects that can be judged."""
    return is_sound(evidence) and bool(evidence.result.prepared.joint.effects)


def check_confounding_by_group(evidence: Evidence) -> Iterator[Finding]:
    """A warning if Hájek's effect differs from AIPW's by more than chance, as in Hausman's test.

    Their difference is the imbalance that weighting leaves in the outcome model's predictions.
    Those have each group's effect, which the propensity need not balance.
    """
    yield Note("The checks for misfit and omitted terms do not run with random effects.")
    prepared, means = evidence.result.prepared, evidence.record.means[EffectRequest()]
    joint, estimates = prepared.joint, means.estimates
    if joint.outcome not in joint.varying_factors or "aipw" not in means.labels["estimator"]:
        return
    # Any gap has another cause if the propensity lacks a confounder, or no group has two arms.
    columns = [prepared.table[name].values for name in (str(joint.group), joint.treatment)]
    pairs = np.unique(columns, axis=1)
    groups = pairs[0, ~np.isnan(pairs[1])]
    is_adjusted = joint.factors[joint.treatment].parents.issuperset(evidence.completed.confounders)
    if not is_adjusted or len(np.unique(groups)) == len(groups):
        return
    places = means.places(["hajek", "aipw"])[0, :, -1]
    weighted, augmented = np.eye(estimates.values.shape[1])[places]
    effects = weighted[1:] - weighted[0]
    found = []
    for lines in (effects, effects - (augmented[1:] - augmented[0])):
        variances = np.einsum("ij,mjk,ik->mi", lines, estimates.covariance, lines)
        found.append(pool(estimates.values @ lines.T, variances, np.inf))
    hajek, gap = found
    errors = stdtrit(estimates.degrees_of_freedom, 1 - _FALSE_ALARMS / 2 / len(effects))
    sizes = np.abs(gap.estimate)
    biased = (sizes > errors * gap.se) & (sizes > MATERIAL * hajek.se)
    if not biased.any():
        return
    remedy = "Report aipw or regression."
    if f"group_mean({joint.treatment})" not in prepared.submodels[joint.outcome][0]:
        remedy = (
            f"The others keep part of that bias. Add group_mean({joint.treatment}) to the "
            "outcome's formula, and report aipw or regression."
        )
    yield Doubt(
        f"There is confounding by {joint.group!r}: after weighting, the arms still differ in their "
        f"groups' effects, which moves ipw and hajek by about "
        f"{gap.estimate[np.argmax(sizes * biased)]:+.3g}. {remedy}"
    )
