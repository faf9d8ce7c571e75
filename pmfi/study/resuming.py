"""Resume from a checkpoint, once it is known to belong to this study.

What the user stated is compared as text. Code is run again, and must repeat what is stored.
"""

from collections.abc import Mapping
from enum import Enum
from itertools import groupby

import numpy as np

from pmfi.arrays import Array
from pmfi.environment import list_versions
from pmfi.errors import DataError, warn
from pmfi.methods.options import MI, Method, resolve_method
from pmfi.methods.refine.integration import FEW_COLUMNS
from pmfi.study import format1, identity
from pmfi.study.checkpoint import Checkpoint, Description
from pmfi.study.digests import digest_environment
from pmfi.study.replicate import (
    COLUMNS,
    FULL_DATA,
    CheckedStudy,
    Position,
    Replicate,
    one_thread,
    run_replicate,
)
from pmfi.study.results import study_labels

_SAMPLES_REDRAWN = 20  # In each cell. A sample is cheap beside a fit, but some take seconds.
_ATTRIBUTE_TOLERANCE = 1e-6  # Relative. Processors differ only in the last digits.
# In standard errors, how far a result may move. Under the same versions it repeats. Others may
# place quadrature points anew, or draw other points within FI's budget of a tenth each time.
_REPEATED, _REPLACED, _REDRAWN = 1e-6, 0.02, 0.5
# The mean of m imputations errs by under 1 / √m standard errors. This allows for two such means.
_REIMPUTED = 4.0
_WAY_OUT = "name another file for this study. pmfi.study.read_checkpoint reads this one as it is."


class Agreement(Enum):
    """How a replicate that was run again agrees with the stored one."""

    CLOSE = "it repeats"
    REDRAWN = "other versions or another machine wrote it, and drew other random numbers"
    UNSEEDED = "that code gives other results in each run. Seed its random numbers"
    NONE = "it differs"


def describe(study: CheckedStudy, samples: list[str]) -> Description:
    """What a checkpoint keeps about its study."""
    return Description(identity.identify(study, samples), list_versions(), study_labels(study))


def resume(
    checkpoint: Checkpoint, study: CheckedStudy, current: Description
) -> dict[Position, Replicate]:
    """Read the checkpoint's replicates. That of another study is refused, and left as it is."""
    stored = checkpoint.description()
    if stored is None:
        samples = list(current.identity["samples"].values())
        differences = format1.compare(checkpoint.format1_digests(), study, samples)
    else:
        differences = identity.compare(stored.identity, current.identity)
    refusal = f"The checkpoint {checkpoint.path} belongs to a different study, which differs in its"
    if differences.stated:
        details = "".join(f"{text} " for text in differences.stated.values() if text)
        raise DataError(
            f"{refusal} {', '.join(differences.stated)}. {details}Undo the change to resume, or "
            f"{_WAY_OUT}"
        )
    replicates, unknown = checkpoint.replicates(), differences.unknown
    if "generator" in unknown and not _repeats_samples(study, replicates):
        raise DataError(
            f"{refusal} generator. Run again, it gives other results. Undo the change to resume, "
            f"or {_WAY_OUT}"
        )
    found = {_rerun(study, at, replicates[at]) for at in _choose_reruns(replicates, unknown)}
    if Agreement.NONE in found:
        raise DataError(
            f"{refusal} {' or '.join(unknown)}. Run again, it gives other results. Resume with the "
            f"code and the versions that wrote it, or {_WAY_OUT}"
        )
    for doubt in found - {Agreement.CLOSE}:
        warn(
            f"The checkpoint's {' and '.join(unknown)} can be compared only roughly, since "
            f"{doubt.value}. The study resumes. If you have changed those, use a new checkpoint."
        )
    if stored != current:
        checkpoint.describe(current)
    return replicates


def _repeats_samples(study: CheckedStudy, replicates: Mapping[Position, Replicate]) -> bool:
    for position, stored in replicates.items():
        if position.replicate >= _SAMPLES_REDRAWN or not stored.attributes:
            continue
        try:
            with one_thread():
                drawn = study.attributes(frame := study.sample(position))
        except Exception:  # The generator that wrote the checkpoint drew this sample.
            return False
        if stored.sample and stored.sample != study.digest(frame, drawn):
            return False
        if drawn.keys() != stored.attributes.keys() or not all(
            np.shape(value) == np.shape(drawn[name])
            and np.allclose(value, drawn[name], rtol=_ATTRIBUTE_TOLERANCE, atol=0, equal_nan=True)
            for name, value in stored.attributes.items()
        ):
            return False
    return True


def _choose_reruns(replicates: Mapping[Position, Replicate], code: list[str]) -> list[Position]:
    """In each cell, the replicate that shows most of the parts with `code`."""
    here = digest_environment()

    def drawbacks(at: Position) -> tuple[int, bool]:
        failures = int(np.isnan(replicates[at].estimates()).sum())
        return failures, replicates[at].environment != here

    cells = groupby(sorted(replicates), key=lambda at: at.cell)
    best = [min(positions, key=drawbacks) for _, positions in cells]
    if code == ["generator"]:
        # The samples have shown all but its full data, and another version may mend a method.
        return [at for at in best[:1] if replicates[at].environment == here]
    return best if code else []


def _rerun(study: CheckedStudy, position: Position, stored: Replicate) -> Agreement:
    """Run a stored replicate again, and compare."""
    again, is_here = run_replicate(study, position), stored.environment == digest_environment()
    if stored.estimates().shape != again.estimates().shape:
        return Agreement.NONE
    moves, tolerance = _measure_moves(stored, again), _REPEATED if is_here else _REPLACED
    if (moves <= tolerance).all():
        return Agreement.CLOSE
    columns = int(study.sample(position).isna().any().sum())
    allowed = [_allow_moves(x, columns) for _ in study.models for x in study.methods.values()]
    is_explained = moves <= (tolerance if is_here else np.array(allowed)[:, None])
    if is_explained.all():
        return Agreement.REDRAWN
    is_random = _measure_moves(again, run_replicate(study, position)) > _REPEATED
    return Agreement.UNSEEDED if (is_explained | is_random).all() else Agreement.NONE


def _measure_moves(before: Replicate, after: Replicate) -> Array:
    """In standard errors, indexed (fit, estimator, column). It is NaN where just one failed."""
    then, now = before.estimates(), after.estimates()
    moves = np.abs(now - then) / then[..., [COLUMNS.index("se")]].clip(np.finfo(float).tiny)
    return np.where(np.isnan(then) & np.isnan(now), 0.0, moves)


def _allow_moves(method: Method, incomplete_columns: int) -> list[float]:
    """How far other versions may move a method's estimate, its standard error and its limits."""
    options = None if method == FULL_DATA else resolve_method(method)[1]
    if isinstance(options, MI):
        # Its limits also move with its degrees of freedom, which few imputations leave wild.
        return [_REIMPUTED / np.sqrt(options.imputations)] * 2 + [np.inf] * 2
    if options and (options.robust or options.draws or incomplete_columns > FEW_COLUMNS):
        return [_REDRAWN] * 4
    return [_REPLACED] * 4
