"""Run a study: check its generator, resume from its checkpoint, and gather the rest."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from os import PathLike

import xarray as xr

from pmfi.cluster import Scheduler
from pmfi.errors import DataError, OptionError, PmfiError, warn
from pmfi.fitting.inputs import read_input
from pmfi.offered.analyses import describe_table
from pmfi.offered.features import Feature
from pmfi.progress import progress_bar
from pmfi.study.checkpoint import Checkpoint
from pmfi.study.replicate import FULL_DATA, CheckedStudy, Position, Replicate, one_thread
from pmfi.study.results import RESERVED, study_labels, to_dataset
from pmfi.study.resuming import describe, resume
from pmfi.study.workers import execute


def run(
    study: CheckedStudy,
    replicates: int,
    workers: int | None,
    scheduler: "Scheduler | None",
    path: str | PathLike[str] | None,
    progress: bool,
) -> xr.Dataset:
    """See `Study.run`."""
    cells = range(len(study.cells))
    with one_thread():
        samples = [_first_sample(study, cell) for cell in cells]
        seen = dict(_describe_samples(study))
    if refusals := study.list_refusals(seen):
        (_, method, estimator), error = next(iter(refusals.items()))
        warn(f"Each estimate by {method!r} with {estimator!r} will be marked as failed. {error}")
    positions = [Position(cell, number) for number in range(replicates) for cell in cells]
    finished: dict[Position, Replicate] = {}
    with ExitStack() as stack:
        checkpoint = None
        if path is not None:
            description = describe(study, samples)
            checkpoint = stack.enter_context(closing(Checkpoint(path, description)))
            stored = resume(checkpoint, study, description)
            finished = {position: stored[position] for position in positions if position in stored}
        report = stack.enter_context(progress_bar(progress))
        if pending := [position for position in positions if position not in finished]:
            arrivals = stack.enter_context(execute(study, pending, workers, scheduler))
            for position, replicate in arrivals:
                if checkpoint is not None:
                    checkpoint.add(position, replicate)
                finished[position] = replicate
                report("Replicates", len(finished), len(positions))
    results = to_dataset(study_labels(study), range(replicates), finished)
    if (failed := results["failed"].values).any():
        warn(
            f"{failed.sum():,} of {failed.size:,} estimates failed, and a summary describes only "
            "the rest. The variable 'failure' has each reason. The first is "
            f"{results['failure'].values[failed][0]}"
        )
    return results


def _first_sample(study: CheckedStudy, cell: int) -> str:
    """Find a faulty generator before any work is done, and return a digest of what it drew."""
    position, needs_full = Position(cell, 0), FULL_DATA in study.methods.values()
    try:
        frame, again = study.sample(position), study.sample(position)
        if needs_full:
            study.full_sample(position, frame)
    except PmfiError:
        raise
    except Exception as error:
        full = ", and take full=True for the full data" if needs_full else ""
        raise OptionError(
            f"generate failed on its first sample with the settings {study.cells[cell]} "
            f"({type(error).__name__}: {error}). It must work as generate(rng, **settings){full}."
        ) from error
    attributes = study.attributes(frame)
    if not frame.equals(again) or repr(attributes) != repr(study.attributes(again)):
        raise DataError(
            "generate gave two different samples for one seed, so the study could not be repeated. "
            "Draw every random number from its argument rng."
        )
    if taken := sorted(attributes.keys() & RESERVED):
        raise DataError(f"attrs[{taken[0]!r}] has the name of one of the results. Rename it.")
    if study.truth in study.settings:
        raise OptionError(f"{study.truth!r} names both a setting and the truth. Rename one.")
    return study.digest(frame, attributes)


def _describe_samples(study: CheckedStudy) -> Iterator[tuple[str, Feature]]:
    """What each model finds in the first sample of every cell. Replicates report any failure."""
    for label, model in study.models.items():
        found = ~Feature.MISSING_OUTCOME  # Later samples may have none.
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            for cell in range(len(study.cells)):
                given = read_input(model, study.sample(Position(cell, 0)))
                found &= describe_table(model, given.model_frame)
            yield label, found
