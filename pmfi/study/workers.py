"""Where replicates run: in this process, in local processes, or on Dask."""

import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, as_completed
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import lru_cache
from multiprocessing import Pipe
from multiprocessing.connection import Connection

import cloudpickle
from joblib import cpu_count
from joblib.externals.loky import ProcessPoolExecutor

from pmfi.cluster import Losses, Scheduler, run_on_dask
from pmfi.errors import OptionError, PmfiError
from pmfi.pickling import pack
from pmfi.study.replicate import CheckedStudy, Position, Replicate, run_replicate

Finished = Iterator[tuple[Position, Replicate]]

_THREAD_VARIABLES = [
    *(f"{library}_NUM_THREADS" for library in ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA")),
    "VECLIB_MAXIMUM_THREADS",
]
_WORKER_DIED = (
    "A worker died, perhaps for lack of memory. Use fewer workers; a checkpoint holds the "
    "replicates that had finished."
)
_CLUSTER_LOST = (
    "The Dask cluster was restarted or shut down, or the study's work on it was cancelled. A "
    "checkpoint holds the replicates that had finished: run the same call again, on a running "
    "cluster, to resume."
)
_CACHED_STUDIES = 4  # A Dask worker outlives a study, and may serve a few at once.


def execute(
    study: CheckedStudy,
    positions: list[Position],
    workers: int | None,
    scheduler: "Scheduler | None",
) -> AbstractContextManager[Finished]:
    """The replicates as they finish. Leaving the block ends the work that remains."""
    if scheduler is not None:
        return _on_dask(_pack(study), positions, scheduler)
    if (workers := min(workers or cpu_count(), len(positions))) > 1:
        return _on_processes(_pack(study), positions, workers)
    return nullcontext((position, run_replicate(study, position)) for position in positions)


def _pack(study: CheckedStudy) -> bytes:
    try:
        return pack(study)
    except Exception as error:
        raise OptionError(
            f"The study cannot be sent to workers ({error}). Keep open files and locks out of its "
            "functions, or run with workers=1."
        ) from error


@lru_cache(maxsize=_CACHED_STUDIES)
def _unpack(pickled: bytes) -> CheckedStudy:
    try:
        return cloudpickle.loads(pickled)
    except Exception as error:
        raise OptionError(
            f"A worker cannot load the study ({type(error).__name__}: {error}). Install the same "
            "packages on the workers, and send a module of your own with "
            "cloudpickle.register_pickle_by_value."
        ) from error


@contextmanager
def _on_processes(pickled: bytes, positions: list[Position], workers: int) -> Iterator[Finished]:
    lifeline, held = Pipe(duplex=False)
    pool = ProcessPoolExecutor(
        workers,
        initializer=_start_process,
        initargs=(lifeline,),
        env=dict.fromkeys(_THREAD_VARIABLES, "1"),
    )
    try:
        # As an argument of the initializer, a large pickle would make the workers start in turn.
        futures = [pool.submit(_run_in_process, pickled, position) for position in positions]
        yield (future.result() for future in as_completed(futures))
    except BrokenExecutor as error:
        raise PmfiError(_WORKER_DIED) from error
    finally:
        with held, lifeline:
            pool.shutdown(kill_workers=True)


def _start_process(lifeline: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle.
    threading.Thread(target=_exit_with_parent, args=[lifeline], daemon=True).start()


def _exit_with_parent(lifeline: Connection) -> None:
    """The system closes the parent's end of the pipe however the parent ends."""
    with suppress(EOFError, OSError):
        lifeline.recv_bytes()
    os._exit(1)


def _run_in_process(pickled: bytes, position: Position) -> tuple[Position, Replicate]:
    return position, run_replicate(_unpack(pickled), position)


@contextmanager
def _on_dask(pickled: bytes, positions: list[Position], scheduler: Scheduler) -> Iterator[Finished]:
    both, losses = pack((pickled, positions)), Losses(_WORKER_DIED, _CLUSTER_LOST)
    with run_on_dask(_run_numbered, both, len(positions), scheduler, losses) as arrivals:
        yield (result for _, result in arrivals)


@lru_cache(maxsize=_CACHED_STUDIES)
def _unpack_positions(both: bytes) -> tuple[bytes, list[Position]]:
    return cloudpickle.loads(both)


def _run_numbered(both: bytes, number: int) -> tuple[Position, Replicate]:
    pickled, positions = _unpack_positions(both)
    return _run_in_process(pickled, positions[number])
