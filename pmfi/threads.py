"""Share blocks of rows among threads, and keep linear algebra to one.

The matrices here are small, so more threads for them gain nothing on an idle machine and lose much
on a busy one. Blocks are cut and summed in the same order however many threads take them, so that
a result is the same to its last digit.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_LONG_TABLE = 50_000  # Rows. A shorter table's blocks are too few and too small to share.
_MOST_BY_DEFAULT = 8  # More would wait for the interpreter's lock, each holding a block's memory.

# A new thread starts with the default, so work inside a block is never shared out again.
_WORKERS = ContextVar("workers", default=1)
_ONE_CORE = ContextVar("one_core", default=False)


@cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController()


def default_workers(rows: int) -> int:
    """The number of threads for a table of this length, where the user states none."""
    if rows < _LONG_TABLE or _ONE_CORE.get():
        return 1
    from joblib import cpu_count  # It knows the limits of a container.

    return min(cpu_count(), _MOST_BY_DEFAULT)


@contextmanager
def keep_to_one_core() -> Iterator[None]:
    """A block in which even a long table gets one thread by default."""
    token = _ONE_CORE.set(True)
    try:
        yield
    finally:
        _ONE_CORE.reset(token)


@contextmanager
def use_threads(workers: int = 1) -> Iterator[None]:
    """A block in which `map_in_order` uses so many threads, and BLAS one."""
    token = _WORKERS.set(workers)
    try:
        with _pools().limit(limits=1, user_api="blas"):
            yield
    finally:
        _WORKERS.reset(token)


def map_in_order(function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """Each item's result in turn. Only a few are computed ahead, which bounds the memory."""
    workers = min(_WORKERS.get(), len(items))
    if workers <= 1:
        yield from map(function, items)
        return
    errors = np.geterr()

    def run(item: Item) -> Result:
        with np.errstate(**errors):
            return function(item)

    pending: deque[Future[Result]] = deque()
    pool = ThreadPoolExecutor(workers, "pmfi")
    try:
        for item in items:
            pending.append(pool.submit(run, item))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
