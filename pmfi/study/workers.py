"""Where replicates run: in this process, in local processes, or on Dask."""

import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, as_completed
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from functools import lru_cache
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from typing import TYPE_CHECKING, TypeAlias

import cloudpickle
from joblib import cpu_count
from joblib.externals.loky import ProcessPoolExecutor

import pmfi
from pmfi.errors import OptionError, PmfiError
from pmfi.pickling import pack
from pmfi.study.replicate import CheckedStudy, Position, Replicate, run_replicate

if TYPE_CHECKING:
    from distributed import Client, Future

Scheduler: TypeAlias = "Client | str"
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
    try:
        import distributed
    except ImportError as error:
        raise OptionError("scheduler= needs Dask. Run: pip install distributed") from error
    with ExitStack() as stack:
        if isinstance(scheduler, str):
            try:
                client = stack.enter_context(distributed.Client(scheduler, set_as_default=False))
            except (OSError, ValueError) as error:
                raise OptionError(
                    f"No Dask scheduler answers at {scheduler!r} ({error}). Start one with "
                    "'dask scheduler', and give the address that it prints."
                ) from error
        elif isinstance(scheduler, distributed.Client):
            client = scheduler
        else:
            raise OptionError(
                f"scheduler must be a Dask client or an address, not {type(scheduler).__name__}."
            )
        try:
            # Unlike scattered data, a task's result is made again if the worker that holds it dies.
            shared = client.submit(bytes, pickled, pure=False)
            futures = client.map(
                _run_on_dask,
                [position.cell for position in positions],
                [position.replicate for position in positions],
                pickled=shared,
                version=pmfi.__version__,
                pure=False,
            )
        except Exception as error:  # Older Dask has no class for this error.
            if client.status == "running":
                raise
            raise PmfiError(_CLUSTER_LOST) from error
        stack.callback(_cancel, client, [shared, *futures])
        yield _as_they_finish(client, futures)


def _as_they_finish(client: "Client", futures: list["Future"]) -> Finished:
    from distributed import KilledWorker, as_completed

    # Each result is fetched as soon as it exists, since a restart empties the workers' memory.
    arrivals = as_completed(futures, loop=client.loop, with_results=True, raise_errors=False)
    cancellation = None
    for _, result in arrivals:
        if isinstance(result, BaseException):
            cancellation = result  # Results that were fetched in time may still be in the queue.
        elif isinstance(result[0], Position):
            yield result
        else:
            _, error, traceback = result
            if isinstance(error, KilledWorker):
                raise PmfiError(_WORKER_DIED) from error
            raise error.with_traceback(traceback)
    if cancellation is not None:
        raise PmfiError(_CLUSTER_LOST) from cancellation


def _cancel(client: "Client", futures: list["Future"]) -> None:
    if client.status == "running":
        with suppress(OSError):  # A cluster that has gone has no work to cancel.
            client.cancel([future for future in futures if not future.cancelled()])


def _run_on_dask(
    cell: int, replicate: int, pickled: bytes, version: str
) -> tuple[Position, Replicate]:
    if version != pmfi.__version__:
        raise OptionError(f"A worker has pmfi {pmfi.__version__}. Install {version} on every one.")
    return _run_in_process(pickled, Position(cell, replicate))
