"""Do the weights alone give what the doubly robust estimator does?

If the dose's model is right they differ only by chance, whatever the outcome's model. So a clear
gap shows a fault in the weights that matters to this very result, as in Hausman's test.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from pmfi.effects.arm_means import LabelledMeans
from pmfi.effects.contrasts import Quantities

# In standard errors of the gap. It is high since heavy weights give that a long tail.
_CLEAR = 4.0
_MATERIAL = 1.0  # In standard errors of the weighted estimate, whose 95% interval then covers 83%.


def judge_agreement(found: LabelledMeans, estimators: Sequence[str], is_shift: bool) -> list[str]:
    """A warning if `hajek`, or `ipw` if it is among the `estimators`, is clearly off."""
    if "aipw" not in found.labels["estimator"] or [*estimators] == ["regression"]:
        return []
    if gaps := [*_list_gaps(found, "hajek", is_shift)]:
        spline = "" if is_shift else ", unless the curve has a kink that a spline cannot follow"
        return [
            f"The weights do not fit: 'hajek' and 'aipw' differ by up to {max(gaps):.3g}, which "
            f"chance does not explain. So the dose's model is wrong{spline}, and 'aipw' rests on "
            "the outcome's model alone. Give the dose the terms or the family that it lacks; see "
            "fit.diagnostics.density()."
        ]
    if is_shift and "ipw" in estimators and (gaps := [*_list_gaps(found, "ipw", is_shift)]):
        return [
            f"The shift's weights do not average 1, so 'ipw' is off by about {max(gaps):.3g}. Use "
            "'hajek' or 'aipw'."
        ]
    return []


def _list_gaps(found: LabelledMeans, name: str, is_shift: bool) -> Iterator[float]:
    """The clear and material gaps between this estimator and AIPW, by subgroup and dose."""
    for places in found.places([name, "aipw"]):
        means, size = Quantities.at(found.estimates, places), places.shape[-1]
        # A shift's result is its second mean less its first.
        results = np.array([[-1.0, 1.0]]) if is_shift else np.eye(size)
        own = means.combine(np.kron([1, 0], results)).pool(np.inf)
        gap = means.combine(np.kron([1, -1], results)).pool(np.inf)
        bounds = np.maximum(_CLEAR * gap.se, _MATERIAL * own.se)
        yield from np.abs(gap.estimate)[np.abs(gap.estimate) > bounds].tolist()
