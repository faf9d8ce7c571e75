"""Run calls on a Dask cluster."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, TypeVar

import pmfi
from pmfi.errors import OptionError, PmfiError, require_count

if TYPE_CHECKING:
    from distributed import Client, Future

Scheduler: TypeAlias = "Client | str"
Result = TypeVar("Result")


class Losses(NamedTuple):
    """What to tell the user when a `worker` dies, and when the whole `cluster` does."""

    worker: str
    cluster: str


class _Done(NamedTuple):
    """A call's result, which Dask's report of an error cannot be mistaken for."""

    number: int
    result: Any


def require_one_place(workers: int | None, scheduler: "Scheduler | None") -> None:
    """Raise unless work is sent to a number of local processes or to Dask, and not to both."""
    if workers is not None:
        require_count("workers", workers)
    if workers is not None and scheduler is not None:
        raise OptionError("Give workers for local processes or scheduler for Dask, not both.")


@contextmanager
def run_on_dask(
    function: Callable[[bytes, int], Result],
    pickled: bytes,
    count: int,
    scheduler: Scheduler,
    losses: Losses,
) -> Iterator[Iterator[tuple[int, Result]]]:
    """Each number under `count` with `function(pickled, number)`, in the order that they finish.

    Leaving the block cancels the work that remains.
    """
    with ExitStack() as stack:
        client = _connect(scheduler, stack)
        try:
            # Unlike scattered data, a task's result is made again if the worker that holds it dies.
            shared = client.submit(bytes, pickled, pure=False)
            futures = client.map(
                _call,
                range(count),
                function=function,
                pickled=shared,
                version=pmfi.__version__,
                pure=False,
            )
        except Exception as error:  # Older Dask has no class for this error.
            if client.status == "running":
                raise
            raise PmfiError(losses.cluster) from error
        stack.callback(_cancel, client, [shared, *futures])
        yield _as_they_finish(client, futures, losses)


def _connect(scheduler: Scheduler, stack: ExitStack) -> "Client":
    try:
        import distributed
    except ImportError as error:
        raise OptionError("scheduler= needs Dask. Run: pip install distributed") from error
    if isinstance(scheduler, distributed.Client):
        return scheduler
    if not isinstance(scheduler, str):
        raise OptionError(
            f"scheduler must be a Dask client or an address, not {type(scheduler).__name__}."
        )
    try:
        return stack.enter_context(distributed.Client(scheduler, set_as_default=False))
    except (OSError, ValueError) as error:
        raise OptionError(
            f"No Dask scheduler answers at {scheduler!r} ({error}). Start one with "
            "'dask scheduler', and give the address that it prints."
        ) from error


def _as_they_finish(client: "Client", futures: list["Future"], losses: Losses) -> Iterator[_Done]:
    from distributed import KilledWorker, as_completed

    # Each result is fetched as soon as it exists, since a restart empties the workers' memory.
    arrivals = as_completed(futures, loop=client.loop, with_results=True, raise_errors=False)
    cancellation = None
    for _, result in arrivals:
        if isinstance(result, BaseException):
            cancellation = result  # Results that were fetched in time may still be in the queue.
        elif isinstance(result, _Done):
            yield result
        else:
            _, error, traceback = result
            if isinstance(error, KilledWorker):
                raise PmfiError(losses.worker) from error
            raise error.with_traceback(traceback)
    if cancellation is not None:
        raise PmfiError(losses.cluster) from cancellation


def _cancel(client: "Client", futures: list["Future"]) -> None:
    if client.status == "running":
        with suppress(OSError):  # A cluster that has gone has no work to cancel.
            client.cancel([future for future in futures if not future.cancelled()])


def _call(
    number: int, function: Callable[[bytes, int], object], pickled: bytes, version: str
) -> _Done:
    if version != pmfi.__version__:
        raise OptionError(f"A worker has pmfi {pmfi.__version__}. Install {version} on every one.")
    return _Done(number, function(pickled, number))
