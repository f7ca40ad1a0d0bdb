"""Sharing work among threads, folds and fits changes no result."""

import subprocess
import sys
import threading
from unittest import mock

import numpy as np
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info, threadpool_limits

from lavareg import LavaRegression, lava
from lavareg._numerics import reduction, threads
from lavareg._numerics.tuning import search
from tests.helpers import assert_same_fit, panel, simulate


def test_any_number_of_threads_gives_one_answer(monkeypatch):
    monkeypatch.setattr(search, "_WORTH_THREADS", 0)
    (y, x), found = simulate(40, 800), []
    for count in 1, 2:
        with threadpool_limits(count):
            model = lava("y ~ d + x * z + w | firm", panel(), groups="state")
            effects = model.fit_effects(["d", "x", "w"]).cov_params()
            found.append((LavaRegression(y, x).fit("cv", cv=3).tuning, effects))
    for one, other in zip(*found, strict=True):
        assert_allclose(one, other, 1e-9)


def test_a_warm_start_gives_the_same_path():
    y, x = simulate(40, 1500)
    model, grid = LavaRegression(y, x), [300.0, 100.0, 60.0]
    together = model.fit("sure", lambda2=grid).tuning
    alone = np.vstack([model.fit("sure", lambda2=each).tuning for each in grid])
    assert_allclose(together, alone, 1e-8)


def test_a_second_fit_reuses_the_decomposition():
    y, x = simulate(30, 60)
    model = LavaRegression(y, x)
    first = model.fit()
    with mock.patch.object(reduction, "left_singular") as decompose:
        second = model.fit()
    assert not decompose.called
    assert_same_fit(first, second)


def test_workers_are_limited_where_limits_are_per_thread(monkeypatch):
    class OpenMP(threading.local):
        num_threads = 4

        @property
        def lib_controllers(self):
            return [self]

        def limit(self, limits):
            return mock.patch.object(self, "num_threads", limits)

    blas = OpenMP()
    monkeypatch.setattr(threads, "_pools", lambda: blas)
    assert threads.parallel_map(lambda _: blas.num_threads, "abc") == [1, 1, 1]
    assert blas.num_threads == 4


def test_parallel_jobs_overlap_and_restore_the_thread_limits(monkeypatch):
    monkeypatch.setattr(threads, "_allowed", lambda: 2)
    both_started, before = threading.Barrier(2, timeout=60), threadpool_info()

    def job(item):
        both_started.wait()
        return item

    assert threads.parallel_map(job, "ab") == ["a", "b"]
    assert threadpool_info() == before


def test_the_warning_filters_are_never_changed():
    """catch_warnings is not thread-safe, and can leave a filter behind for good."""
    script = """if True:
        import sys, threading, types, warnings
        import numpy as np, lavareg
        x = np.random.default_rng(0).normal(size=(100, 4))
        sys.modules["ipykernel"] = types.ModuleType("ipykernel")
        before = list(warnings.filters)
        fit = lavareg.LavaRegression(x[:, 0], x[:, 1:]).fit
        threads = [threading.Thread(target=fit) for _ in range(4)]
        [each.start() for each in threads], [each.join() for each in threads]
        assert warnings.filters == before
    """
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
