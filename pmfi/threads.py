"""Keep linear algebra to one thread.

The matrices here are small, so more threads gain nothing on an idle machine and lose much on a busy
one. One thread also makes sums come out the same in every process.
"""

from contextlib import AbstractContextManager
from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController()


def single_thread() -> AbstractContextManager[object]:
    """A block in which BLAS uses one thread."""
    return _pools().limit(limits=1, user_api="blas")
