"""Where replicates run: in this process, in local processes, or on Dask."""

import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, as_completed
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from functools import lru_cache
from multiprocessing import Pipe
from typing import Any

import cloudpickle
from joblib import cpu_count
from joblib.externals.loky import ProcessPoolExecutor

import pmfi
from pmfi.errors import OptionError, PmfiError
from pmfi.parcels import pack
from pmfi.study.replicate import Place, Plan, Record, run_replicate

Finished = Iterator[tuple[Place, Record]]

_THREAD_VARIABLES = [
    *(f"{library}_NUM_THREADS" for library in ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA")),
    "VECLIB_MAXIMUM_THREADS",
]
_LOST = (
    "A worker died, perhaps for lack of memory. Use fewer workers; a checkpoint holds the "
    "replicates that had finished."
)


def execute(
    plan: Plan, places: list[Place], workers: int | None, scheduler: Any
) -> AbstractContextManager[Finished]:
    """The replicates as they finish. Leaving the block ends the work that remains."""
    if scheduler is not None:
        return _on_dask(_pack(plan), places, scheduler)
    if (workers := min(workers or cpu_count(), len(places))) > 1:
        return _on_processes(_pack(plan), places, workers)
    return nullcontext((place, run_replicate(plan, place)) for place in places)


def _pack(plan: Plan) -> bytes:
    try:
        return pack(plan)
    except Exception as error:
        raise OptionError(
            f"The study cannot be sent to workers ({error}). Keep open files and locks out of its "
            "functions, or run with workers=1."
        ) from error


@lru_cache(maxsize=4)
def _unpack(parcel: bytes) -> Plan:
    try:
        return cloudpickle.loads(parcel)
    except Exception as error:
        raise OptionError(
            f"A worker cannot load the study ({type(error).__name__}: {error}). Install the same "
            "packages on the workers, and send a module of your own with "
            "cloudpickle.register_pickle_by_value."
        ) from error


@contextmanager
def _on_processes(parcel: bytes, places: list[Place], workers: int) -> Iterator[Finished]:
    lifeline, held = Pipe(duplex=False)
    pool = ProcessPoolExecutor(
        workers,
        initializer=_start_process,
        initargs=(lifeline,),
        env=dict.fromkeys(_THREAD_VARIABLES, "1"),
    )
    try:
        # As an argument of the initializer, a large parcel would make the workers start in turn.
        futures = [pool.submit(_run_in_process, parcel, place) for place in places]
        yield (future.result() for future in as_completed(futures))
    except BrokenExecutor as error:
        raise PmfiError(_LOST) from error
    finally:
        with held, lifeline:
            pool.shutdown(kill_workers=True)


def _start_process(lifeline: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle.
    threading.Thread(target=_exit_with_parent, args=[lifeline], daemon=True).start()


def _exit_with_parent(lifeline: Any) -> None:
    """The system closes the parent's end of the pipe however the parent ends."""
    with suppress(EOFError, OSError):
        lifeline.recv_bytes()
    os._exit(1)


def _run_in_process(parcel: bytes, place: Place) -> tuple[Place, Record]:
    return place, run_replicate(_unpack(parcel), place)


@contextmanager
def _on_dask(parcel: bytes, places: list[Place], scheduler: Any) -> Iterator[Finished]:
    try:
        import distributed
    except ImportError as error:
        raise OptionError("scheduler= needs Dask. Run: pip install distributed") from error
    with ExitStack() as stack:
        client = scheduler
        if isinstance(scheduler, str):
            try:
                client = stack.enter_context(distributed.Client(scheduler, set_as_default=False))
            except (OSError, ValueError) as error:
                raise OptionError(
                    f"No Dask scheduler answers at {scheduler!r} ({error}). Start one with "
                    "'dask scheduler', and give the address that it prints."
                ) from error
        elif not isinstance(scheduler, distributed.Client):
            raise OptionError(
                f"scheduler must be a Dask client or an address, not {type(scheduler).__name__}."
            )
        # Unlike scattered data, a task's result is made again if the worker that holds it dies.
        shared = client.submit(bytes, parcel, pure=False)
        futures = client.map(
            _run_on_dask,
            [place.cell for place in places],
            [place.replicate for place in places],
            parcel=shared,
            version=pmfi.__version__,
            pure=False,
        )
        stack.callback(client.cancel, [shared, *futures])
        try:
            yield (
                future.result() for future in distributed.as_completed(futures, loop=client.loop)
            )
        except distributed.KilledWorker as error:
            raise PmfiError(_LOST) from error


def _run_on_dask(cell: int, replicate: int, parcel: bytes, version: str) -> tuple[Place, Record]:
    if version != pmfi.__version__:
        raise OptionError(f"A worker has pmfi {pmfi.__version__}. Install {version} on every one.")
    return _run_in_process(parcel, Place(cell, replicate))
