"""One pass over the partitions: a task for each, and a tree that merges their results."""

import functools
import uuid
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import dask
from dask.base import get_scheduler
from dask.callbacks import Callback

from lavareg._numerics.threads import one_thread
from lavareg._progress import Tracker

# Dask's collections and delayed tasks, which have no usable type annotations.
DaskFrame: TypeAlias = Any
DaskSeries: TypeAlias = Any
_Delayed: TypeAlias = Any

# The results that one task merges.
_FAN_IN = 4
# The most steps in a progress bar.
_PROGRESS_STEPS = 64


def merge_results(first: Any, second: Any) -> Any:
    """Combine the results of two partitions. None stands for no result.

    Dicts merge by key, tuples by position, objects by their ``merge``, and the rest by
    ``+``.
    """
    if first is None:
        return second
    if second is None:
        return first
    if isinstance(first, dict):
        merged = dict(first)
        for key, value in second.items():
            merged[key] = merge_results(merged.get(key), value)
        return merged
    if hasattr(first, "merge"):
        return first.merge(second)
    if isinstance(first, tuple):
        return tuple(map(merge_results, first, second))
    return first + second


class Task:
    """Wraps a function so that Dask does not search or hash the data that it holds."""

    def __init__(self, job: Callable[..., Any]) -> None:
        self._job = job
        self._token = uuid.uuid4().hex

    def __dask_tokenize__(self) -> str:
        return self._token

    @one_thread()
    def __call__(self, *args: Any) -> Any:
        """Call the function, with BLAS limited to one thread."""
        return self._job(*args)


@one_thread()
def _merge(*results: Any) -> Any:
    """Combine the results of any number of partitions."""
    return functools.reduce(merge_results, results)


def _merge_round(nodes: list[_Delayed]) -> list[_Delayed]:
    """Return the next level of the merge tree: one delayed merge for every few nodes."""
    merge = dask.delayed(_merge, pure=False)
    return [merge(*nodes[at : at + _FAN_IN]) for at in range(0, len(nodes), _FAN_IN)]


def run(
    frame: DaskFrame, job: Callable[[Any, int], Any], label: str, track: Tracker
) -> Any:
    """Compute ``job(partition, number)`` for all partitions, and return the merged result.

    Results are combined by `merge_results` in the partitions' order. ``label`` names the
    bar.
    """
    task = dask.delayed(Task(job), name="lavareg", pure=False)
    nodes = [task(part, number) for number, part in enumerate(frame.to_delayed())]
    while len(nodes) > _PROGRESS_STEPS:
        nodes = _merge_round(nodes)
    steps = nodes  # The bar counts this level of the tree.
    while len(nodes) > 1:
        nodes = _merge_round(nodes)
    (root,) = nodes

    # With a distributed client, the scheduler is a bound method of it.
    client = getattr(get_scheduler(), "__self__", None)
    if hasattr(client, "gather"):
        return _on_cluster(client, root, steps, label, track)
    ticks = iter(track(range(len(steps)), len(steps), label))
    with one_thread(), _Ticker({step.key for step in steps}, ticks):
        return root.compute(optimize_graph=False)


def _on_cluster(
    client: Any, root: _Delayed, steps: list[_Delayed], label: str, track: Tracker
) -> Any:
    """Compute ``root`` on a distributed client, advancing the bar as ``steps`` finish."""
    from distributed import as_completed

    # Waiting on markers, not on the steps, lets workers free each result once merged.
    markers = [dask.delayed(id, pure=False)(step) for step in steps]
    final, *futures = client.compute([root, *markers], optimize_graph=False)
    try:
        for future in track(as_completed(futures), len(futures), label):
            future.result()
        return final.result()
    finally:
        client.cancel([final, *futures])


class _Ticker(Callback):
    """Advances a progress bar whenever the local scheduler finishes one of the ``keys``."""

    def __init__(self, keys: set[Any], ticks: Iterator[int]) -> None:
        super().__init__()
        self._keys = keys
        self._ticks = ticks
        next(ticks)  # Starts the bar.

    def _posttask(self, key: Any, *_: Any) -> None:
        if key in self._keys:
            next(self._ticks, None)
