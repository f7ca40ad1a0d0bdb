"""Running many small steps on one BLAS thread, and independent jobs in parallel."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from lavareg._types import Item

_Result = TypeVar("_Result")
_lock = threading.Lock()


@cache
def _pools() -> ThreadpoolController:
    """Return the controller of the BLAS thread pools that are loaded."""
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit BLAS to one thread, unless it is limited already.

    NumPy and SciPy each bring a pool of threads that spin while idle. Steps that
    alternate between the two ran three times slower on two threads than on one.
    Only the thread that set a limit lifts it, as threadpoolctl lets no other.
    """
    limit = ExitStack()
    try:
        with _lock:
            if any(pool.num_threads != 1 for pool in _pools().lib_controllers):
                limit.enter_context(_pools().limit(limits=1))
        yield
    finally:
        with _lock:
            limit.close()


def _allowed() -> int:
    """Return the most threads that any BLAS library may use now."""
    return max((pool.num_threads for pool in _pools().lib_controllers), default=1)


def parallel_map(
    function: Callable[[Item], _Result], items: Sequence[Item]
) -> list[_Result]:
    """Apply a function to each item, on as many threads as BLAS may use, with BLAS on one."""
    workers = min(len(items), _allowed())
    if workers < 2:
        return [function(item) for item in items]
    # Where BLAS is built on OpenMP, a limit holds only in the thread that set it.
    limited = one_thread()(function)
    with one_thread(), ThreadPoolExecutor(workers) as pool:
        return list(pool.map(limited, items))
