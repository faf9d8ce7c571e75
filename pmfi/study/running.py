"""Run a study: check its generator, resume from its checkpoint, and gather the rest."""

import sys
from contextlib import ExitStack, closing
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmfi import __version__
from pmfi.errors import DataError, OptionError, PmfiError, warn
from pmfi.progress import progress_bar
from pmfi.study.checkpoint import Checkpoint
from pmfi.study.collection import RESERVED, collect
from pmfi.study.fingerprint import fingerprint
from pmfi.study.replicate import FULL_DATA, Place, Plan, Record, one_thread
from pmfi.study.workers import execute


def run(
    plan: Plan,
    replicates: int,
    workers: int | None,
    scheduler: Any,
    path: str | PathLike[str] | None,
    progress: bool,
) -> xr.Dataset:
    """See `Study.run`."""
    cells = range(len(plan.cells))
    with one_thread():
        samples = [_first_sample(plan, cell) for cell in cells]
    places = [Place(cell, replicate) for replicate in range(replicates) for cell in cells]
    records: dict[Place, Record] = {}
    with ExitStack() as stack:
        checkpoint = None
        if path is not None:
            checkpoint = stack.enter_context(closing(Checkpoint(path, _identity(plan, samples))))
            records = checkpoint.read(replicates)
        report = stack.enter_context(progress_bar(progress))
        if pending := [place for place in places if place not in records]:
            for place, record in stack.enter_context(execute(plan, pending, workers, scheduler)):
                if checkpoint is not None:
                    checkpoint.add(place, record)
                records[place] = record
                report("Replicates", len(records), len(places))
    results = collect(plan, replicates, records)
    if (failed := results["failed"].values).any():
        warn(
            f"{failed.sum():,} of {failed.size:,} estimates failed, and a summary describes only "
            "the rest. The variable 'failure' has each reason. The first is "
            f"{results['failure'].values[failed][0]}"
        )
    return results


def _first_sample(plan: Plan, cell: int) -> str:
    """Find a faulty generator before any work is done, and return a digest of what it drew."""
    place = Place(cell, 0)
    try:
        frame, again = plan.sample(place), plan.sample(place)
        if FULL_DATA in plan.methods.values():
            plan.full_sample(place, frame)
    except PmfiError:
        raise
    except Exception as error:
        full = (
            ", and take full=True for the full data" if FULL_DATA in plan.methods.values() else ""
        )
        raise OptionError(
            f"generate failed on its first sample with the settings {plan.cells[cell]} "
            f"({type(error).__name__}: {error}). It must work as generate(rng, **settings){full}."
        ) from error
    facts = plan.facts(frame)
    if not frame.equals(again) or repr(facts) != repr(plan.facts(again)):
        raise DataError(
            "generate gave two different samples for one seed, so the study could not be repeated. "
            "Draw every random number from its argument rng."
        )
    if taken := sorted(facts.keys() & RESERVED):
        raise DataError(f"attrs[{taken[0]!r}] has the name of one of the results. Rename it.")
    if plan.truth in plan.grid:
        raise OptionError(f"{plan.truth!r} names both a setting and the truth. Rename one.")
    # Single precision forgives the last digits, in which processors differ.
    rounded = frame.astype(dict.fromkeys(frame.select_dtypes("float").columns, np.float32))
    rows = pd.util.hash_pandas_object(rounded).to_numpy()
    return fingerprint([rows, [f"{x:.6g}" for x in np.ravel(facts[plan.truth])]])


def _identity(plan: Plan, samples: list[str]) -> dict[str, str]:
    """What decides a study's results, in parts that a refusal can name."""
    parts = {
        "seed": plan.seed,
        "generator": plan.generate,
        "settings": plan.grid,
        "models": plan.models,
        "methods": plan.methods,
        "estimators": plan.estimators,
        "options": [plan.fit_options, plan.effect_options, plan.truth],
        "samples": samples,
        "version of pmfi or Python": [__version__, *sys.version_info[:2]],
    }
    return {name: fingerprint(part) for name, part in parts.items()}
