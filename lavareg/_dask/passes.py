"""One pass over the partitions: a task for each, and a tree that merges their results."""

import functools
import uuid
from collections.abc import Callable, Iterator
from typing import Any

import dask
from dask.base import get_scheduler
from dask.callbacks import Callback

from lavareg._numerics.threads import one_thread
from lavareg._progress import Tracker

_FAN_IN = 4
_PROGRESS_STEPS = 64


def merge_results(first: Any, second: Any) -> Any:
    """Merge by kind: dicts by key, tuples by position, records by their ``merge``."""
    if first is None or second is None:
        return second if first is None else first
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
    """Hides a job from Dask, which would otherwise search and hash all that it holds."""

    def __init__(self, job: Callable[..., Any]) -> None:
        self._job, self._token = job, uuid.uuid4().hex

    def __dask_tokenize__(self) -> str:
        return self._token

    @one_thread()
    def __call__(self, *args: Any) -> Any:
        """Run the job."""
        return self._job(*args)


@one_thread()
def _merge(*results: Any) -> Any:
    return functools.reduce(merge_results, results)


def _merge_round(nodes: list[Any]) -> list[Any]:
    merge = dask.delayed(_merge, pure=False)
    return [merge(*nodes[at : at + _FAN_IN]) for at in range(0, len(nodes), _FAN_IN)]


def run(frame: Any, job: Callable[[Any, int], Any], label: str, track: Tracker) -> Any:
    """Apply ``job(partition, number)`` everywhere, and merge in the partitions' order."""
    task = dask.delayed(Task(job), name="lavareg", pure=False)
    nodes = [task(part, number) for number, part in enumerate(frame.to_delayed())]
    while len(nodes) > _PROGRESS_STEPS:
        nodes = _merge_round(nodes)
    steps = nodes
    while len(nodes) > 1:
        nodes = _merge_round(nodes)

    client = getattr(get_scheduler(), "__self__", None)
    if not hasattr(client, "gather"):
        ticks = iter(track(range(len(steps)), len(steps), label))
        with one_thread(), _Ticker({step.key for step in steps}, ticks):
            return nodes[0].compute(optimize_graph=False)
    return _on_cluster(client, nodes[0], steps, label, track)


def _on_cluster(
    client: Any, root: Any, steps: list[Any], label: str, track: Tracker
) -> Any:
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
    """Advances a progress bar as the local scheduler finishes some tasks."""

    def __init__(self, keys: set[Any], ticks: Iterator[int]) -> None:
        super().__init__()
        self._keys, self._ticks = keys, ticks
        next(ticks)

    def _posttask(self, key: Any, *_: Any) -> None:
        if key in self._keys:
            next(self._ticks, None)
