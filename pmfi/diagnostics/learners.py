"""What a fit says of its learners."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from pmfi.diagnostics.balance import BALANCED, measure_balance
from pmfi.diagnostics.findings import Doubt, Evidence, Finding, Note
from pmfi.diagnostics.weighted_sums import sum_weighted_rows

NOT_LEARNED = "This fit has no learners. Pass learners=pmfi.Learners() (--learners)."
# Times the loss of a simple model. A learner that is merely no better stays within a few percent.
_WORSE = 1.1


def has_learners(evidence: Evidence) -> bool:
    """Whether the treatment and the outcome are learned."""
    return evidence.result.learning is not None


def check_learners(evidence: Evidence) -> Iterator[Finding]:
    """Warn of a learner that predicts badly, and say what was bounded or left unbalanced."""
    learning, completed = evidence.result.learning, evidence.record.completed
    assert learning is not None
    for role in learning["model"].values:
        own, *simple = learning["loss"].sel(model=role).values
        if own > _WORSE * min(simple) > 0:
            rival = "a linear model" if simple[0] <= simple[1] else "ignoring the confounders"
            remedy = "Regularise or tune the learner, or use the default"
            if getattr(evidence.context.learners, role) is None:
                remedy = "Use fewer confounders, or a more regularised learner of your own"
            yield Doubt(
                f"The {role}'s learner predicts worse than {rival} does: its loss out of fold is "
                f"{own:.3g} against {min(simple):.3g}. The effect may be biased, and is less "
                f"precise than it could be. {remedy}; see fit.diagnostics.learners()."
            )
    if bounded := describe_bounded(learning):
        yield Note(bounded)
    sums = sum_weighted_rows(completed, "ate", completed.confounders, None)
    found = measure_balance(completed, sums, "ate", None)
    if (sizes := np.nan_to_num(np.abs(found.smd[1]))).max() > BALANCED:
        yield Note(
            f"The learned weights alone leave a standardised difference of {sizes.max():.2f} in "
            f"{found.labels[sizes.argmax()]!r}. Only the outcome's learner can adjust for that."
        )


def describe_bounded(learning: xr.Dataset) -> str | None:
    """A sentence that counts the propensities which were raised, unless that rounds to none."""
    if not (rows := round(float(learning["bounded"].sum()), 2)):
        return None
    floors = " or ".join(dict.fromkeys(f"{x:.2g}" for x in learning["floor"].values))
    shares = ", counting imputed rows by their weights" if rows % 1 else ""
    return (
        f"The learned chance of the treatment received was raised to {floors} in {rows:,g} of "
        f"{learning.sizes['row']:,} rows{shares}."
    )
