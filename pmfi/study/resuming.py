"""Resume from a checkpoint, once it is known to belong to this study."""

from collections.abc import Mapping

import numpy as np

from pmfi import __version__
from pmfi.errors import DataError, warn
from pmfi.fitting import resolve_method
from pmfi.methods.integration import FEW_COLUMNS
from pmfi.study import format1, identity
from pmfi.study.checkpoint import Checkpoint, Description
from pmfi.study.replicate import (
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
_ESTIMATE_TOLERANCE = 0.02  # In standard errors: the error of integration that is cheap.
# Another version draws other points. Two estimates that each err by 0.1 seldom differ by more.
_SAMPLED_TOLERANCE = 0.5
_WAY_OUT = "name another file for this study. pmfi.study.read_checkpoint reads this one as it is."


def describe(study: CheckedStudy, samples: list[str]) -> Description:
    """What a checkpoint keeps about its study."""
    return Description(
        identity.identify(study, samples), identity.library_versions(), study_labels(study)
    )


def resume(
    checkpoint: Checkpoint, study: CheckedStudy, current: Description
) -> dict[Position, Replicate]:
    """The checkpoint's replicates. That of another study is refused, and left as it is."""
    if (stored := checkpoint.description()) is None:
        samples = list(current.identity["samples"].values())
        comparison = format1.compare(checkpoint.format1_digests(), study, samples)
    else:
        same_libraries = stored.libraries == current.libraries
        comparison = identity.compare(stored.identity, current.identity, same_libraries)
    if comparison.different:
        details = "".join(f"{text} " for text in comparison.different.values() if text)
        raise DataError(
            f"The checkpoint {checkpoint.path} belongs to a different study, which differs in its "
            f"{', '.join(comparison.different)}. {details}Undo the change to resume, or {_WAY_OUT}"
        )
    replicates = checkpoint.replicates()
    if comparison.undecided and replicates:
        _confirm_by_results(checkpoint, study, replicates, comparison.undecided)
    if stored != current:
        checkpoint.describe(current)
    return replicates


def _confirm_by_results(
    checkpoint: Checkpoint,
    study: CheckedStudy,
    replicates: Mapping[Position, Replicate],
    undecided: list[str],
) -> None:
    """Where code cannot be compared, require that it repeats what the checkpoint holds."""
    parts = ", ".join(undecided)
    cause = (
        f"The checkpoint {checkpoint.path} was written with another version of pmfi, Python or a "
        f"library, so the code in the study's {parts} cannot be compared with it."
    )
    repeats = "generator" not in undecided or _repeats_samples(study, replicates)
    if repeats and undecided != ["generator"]:
        repeats = _repeats_estimates(study, replicates)
    if not repeats:
        raise DataError(
            f"{cause} Run again, it gives other results, so this may be a different study. Resume "
            f"with the code and the versions that wrote the checkpoint, or {_WAY_OUT}"
        )
    warn(
        f"{cause} It repeats the stored results that were checked, so the study resumes. If you "
        "have changed that code, use a new checkpoint."
    )


def _repeats_samples(study: CheckedStudy, replicates: Mapping[Position, Replicate]) -> bool:
    for position, stored in replicates.items():
        if position.replicate >= _SAMPLES_REDRAWN or not stored.attributes:
            continue
        try:
            with one_thread():
                drawn = study.attributes(study.sample(position))
        except Exception:  # The generator that wrote the checkpoint drew this sample.
            return False
        if drawn.keys() != stored.attributes.keys() or not all(
            np.shape(value) == np.shape(drawn[name])
            and np.allclose(value, drawn[name], rtol=_ATTRIBUTE_TOLERANCE, atol=0, equal_nan=True)
            for name, value in stored.attributes.items()
        ):
            return False
    return True


def _repeats_estimates(study: CheckedStudy, replicates: Mapping[Position, Replicate]) -> bool:
    # A failure shows little of the code, so take the replicate with the fewest.
    position = min(sorted(replicates), key=lambda at: np.isnan(replicates[at].estimates()).sum())
    then, now = replicates[position].estimates(), run_replicate(study, position).estimates()
    if then.shape != now.shape or np.isnan(then).all():
        return False
    _, se, _, _ = np.moveaxis(then, -1, 0)
    tolerances = np.full(len(then), _ESTIMATE_TOLERANCE)
    if replicates[position].pmfi_version != __version__:
        tolerances[_draws_points(study, position)] = _SAMPLED_TOLERANCE
    close = np.abs(now - then) <= tolerances[:, None, None] * se[..., None]
    return bool((close | (np.isnan(then) & np.isnan(now))).all())


def _draws_points(study: CheckedStudy, position: Position) -> list[bool]:
    """For each model and method, whether its fit to this sample may spend FI's whole budget."""
    many = study.sample(position).isna().any().sum() > FEW_COLUMNS
    options = (resolve_method(x)[1] if x != FULL_DATA else None for x in study.methods.values())
    return [x is not None and bool(x.robust or many) for x in options] * len(study.models)
