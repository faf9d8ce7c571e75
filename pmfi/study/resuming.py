"""Resume from a checkpoint, once it is known to belong to this study.

What the user stated is compared as text. Code is run again, and must repeat what is stored.
"""

import platform
from collections.abc import Mapping
from dataclasses import replace
from importlib.metadata import version

import numpy as np

from pmfi import __version__
from pmfi.errors import DataError, warn
from pmfi.methods.options import MI, Method, resolve_method
from pmfi.methods.refine.integration import FEW_COLUMNS
from pmfi.study import format1, identity
from pmfi.study.checkpoint import Checkpoint, Description
from pmfi.study.markdown import name_processor
from pmfi.study.replicate import (
    FULL_DATA,
    CheckedStudy,
    Position,
    Replicate,
    one_thread,
    run_replicate,
)
from pmfi.study.results import study_labels

_LIBRARIES = ("numpy", "pandas", "pymc", "pytensor", "scipy")
_SAMPLES_REDRAWN = 20  # In each cell. A sample is cheap beside a fit, but some take seconds.
_ATTRIBUTE_TOLERANCE = 1e-6  # Relative. Processors differ only in the last digits.
# In standard errors, how far a result may move. Under the same versions it repeats. Others may
# place quadrature points anew, or draw other points within FI's budget of a tenth each time.
_REPEATED, _REPLACED, _REDRAWN = 1e-6, 0.02, 0.5
# The mean of m imputations errs by under 1 / √m standard errors. This allows for two such means.
_REIMPUTED = 4.0
_WAY_OUT = "name another file for this study. pmfi.study.read_checkpoint reads this one as it is."


def describe(study: CheckedStudy, samples: list[str]) -> Description:
    """What a checkpoint keeps about its study."""
    versions = {"python": platform.python_version(), "processor": name_processor()}
    versions |= {name: version(name) for name in _LIBRARIES}
    return Description(identity.identify(study, samples), versions, study_labels(study))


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
    replicates, libraries = checkpoint.replicates(), stored.libraries if stored else {}
    if "generator" in differences.unknown and not _repeats_samples(study, replicates):
        raise DataError(
            f"{refusal} generator. Run again, it gives other results. Undo the change to resume, "
            f"or {_WAY_OUT}"
        )
    if differences.unknown and replicates:
        is_upgraded = libraries != current.libraries
        if not _confirm_estimates(study, replicates, differences.unknown, is_upgraded):
            raise DataError(
                f"{refusal} {' or '.join(differences.unknown)}. Run again, it gives other "
                f"results. Resume with the code and the versions that wrote it, or {_WAY_OUT}"
            )
    # The versions stay those of the first replicates, which are the ones that are run again.
    if stored != (updated := replace(current, libraries=libraries)):
        checkpoint.describe(updated)
    return replicates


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


def _confirm_estimates(
    study: CheckedStudy,
    replicates: Mapping[Position, Replicate],
    code: list[str],
    is_upgraded: bool,
) -> bool:
    """Run a stored replicate again, and say whether the parts with `code` can be the same."""
    # A failure shows little of the code, so take the replicate with the fewest.
    position = min(sorted(replicates), key=lambda at: np.isnan(replicates[at].estimates()).sum())
    is_upgraded = is_upgraded or replicates[position].pmfi_version != __version__
    if is_upgraded and code == ["generator"]:
        return True  # Its samples have shown that, and a new version may have mended a method.
    then, now = replicates[position].estimates(), run_replicate(study, position).estimates()
    if then.shape != now.shape:
        return False
    # Both are indexed (fit, estimator, column), and the second column is the standard error.
    moves = np.abs(now - then) / then[..., [1]].clip(np.finfo(float).tiny)
    moves[np.isnan(then) & np.isnan(now)] = 0.0
    if not is_upgraded:
        return bool(moves.max() <= _REPEATED)
    if moves.max() <= _REPLACED:
        return True
    columns = int(study.sample(position).isna().any().sum())
    allowed = [_allow_moves(x, columns) for _ in study.models for x in study.methods.values()]
    if not (moves <= np.array(allowed)[:, None]).all():
        return False
    warn(
        "The checkpoint was written with other versions or on another machine, so its study's "
        f"{' and '.join(code)} can be compared only roughly. A replicate agrees with it within its "
        "Monte Carlo error, so the study resumes. If you have changed those, use a new checkpoint."
    )
    return True


def _allow_moves(method: Method, incomplete_columns: int) -> list[float]:
    """How far other versions may move a method's estimate, its standard error and its limits."""
    options = None if method == FULL_DATA else resolve_method(method)[1]
    if isinstance(options, MI):
        # Its limits also move with its degrees of freedom, which few imputations leave wild.
        return [_REIMPUTED / np.sqrt(options.imputations)] * 2 + [np.inf] * 2
    if options and (options.robust or options.draws or incomplete_columns > FEW_COLUMNS):
        return [_REDRAWN] * 4
    return [_REPLACED] * 4
