"""Running many small steps on one BLAS thread, and independent jobs side by side."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache, partial
from typing import Any

from scipy import linalg
from threadpoolctl import ThreadpoolController

from lavareg._types import Floats, Item

_lock = threading.Lock()
_worker = threading.local()


@cache
def _pools() -> ThreadpoolController:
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


@one_thread()
def solve_triangular(upper: Floats, right: Floats, trans: str = "N") -> Floats:
    """Call SciPy without waking its threads, which would slow NumPy's for a while."""
    return linalg.solve_triangular(upper, right, trans)


def _allowed() -> int:
    return max((pool.num_threads for pool in _pools().lib_controllers), default=1)


def parallel_map(jobs: Sequence[Callable[[Any], Item]], argument: Any) -> list[Item]:
    """Give each job the argument, on as many threads as BLAS may use, and BLAS on one."""
    if len(jobs) < 2 or _allowed() < 2:
        return [job(argument) for job in jobs]
    join = partial(setattr, _worker, "turn", threading.Lock())
    workers = min(len(jobs), _allowed())
    with ThreadPoolExecutor(workers, initializer=join) as pool, one_thread():
        return list(pool.map(lambda job: job(argument), jobs))


def solver_lock() -> AbstractContextManager[Any]:
    """Wait until no other job that runs side by side with this one is in such a block.

    Two threads of many small NumPy calls spend more time handing over the interpreter than
    they gain. One such thread beside one of large products does gain.
    """
    return getattr(_worker, "turn", nullcontext())


def parallel_sum(
    items: Iterator[Any], count: int, job: Callable[[Any], Floats]
) -> Floats:
    """Add up a job over so many items, in order, where making them in turn is slow too."""
    making, adding = threading.Lock(), threading.Lock()
    waiting: dict[int, Floats] = {}
    total: Any = 0.0
    added = 0

    def take(numbered: Iterator[tuple[int, Any]]) -> None:
        nonlocal total, added
        with making:
            number, item = next(numbered)
        result = job(item)
        with adding:
            waiting[number] = result
            while added in waiting:
                total += waiting.pop(added)
                added += 1

    parallel_map([take] * count, enumerate(items))
    return total
