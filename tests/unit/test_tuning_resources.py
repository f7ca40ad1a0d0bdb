"""Progress bars, interrupts and memory while penalties are chosen."""

import sys
import weakref

import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

from lavareg import LavaRegression
from lavareg import _progress as progress
from lavareg._numerics.tuning import methods, prediction_error
from tests.helpers import assert_same_fit, simulate


@pytest.mark.parametrize(
    ("forced", "terminal", "delay", "shown"),
    [
        (True, False, 60, True),
        (False, True, 0, False),
        (None, False, 0, False),
        (None, True, 60, False),
        (None, True, 0, True),
    ],
)
def test_progress_bar(forced, terminal, delay, shown, capsys, monkeypatch):
    monkeypatch.setattr(progress, "_DELAY_SECONDS", delay)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    LavaRegression(*simulate(40, 5)).fit("cv", progress=forced)
    assert ("Cross-validating" in capsys.readouterr().err) == shown


def test_an_interrupt_leaves_the_model_and_the_threads_as_they_were(monkeypatch):
    y, x = simulate(50, 10)
    model = LavaRegression(y, x)

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, threadpool_limits(2):
        threads = threadpool_info()
        patch.setattr(prediction_error.ProfiledLava, "refit_batch", interrupt)
        with pytest.raises(KeyboardInterrupt):
            model.fit("cv", progress=True)
        assert threadpool_info() == threads
    assert_same_fit(model.fit("cv"), LavaRegression(y, x).fit("cv"), tol=0)


@pytest.mark.parametrize("method", ["cv", "cv-1se"])
@pytest.mark.parametrize("options", [{}, {"score": "robust"}, {"sigma": "lasso"}])
def test_a_large_problem_frees_memory_for_the_folds_and_fits_the_same(
    method, options, monkeypatch
):
    y, x = simulate(40, 90)
    kept = LavaRegression(y, x).fit(method, **options)
    reduce_sample, map_paths = methods.reduce_sample, prediction_error.map_paths
    wholes, alive = [], []

    def remembered(*arguments):
        wholes.append(weakref.ref((problem := reduce_sample(*arguments)).Rt))
        return problem

    def watched(*arguments):
        alive.append(any(whole() is not None for whole in wholes))
        return map_paths(*arguments)

    monkeypatch.setattr(methods, "_MOST_KEPT_CELLS", 0)
    monkeypatch.setattr(methods, "reduce_sample", remembered)
    monkeypatch.setattr(prediction_error, "map_paths", watched)
    rebuilt = LavaRegression(y, x).fit(method, **options)
    assert alive == [False] * 5
    assert_array_equal(rebuilt.params, kept.params)
    assert rebuilt.lambda1_plugin == pytest.approx(kept.lambda1_plugin, rel=1e-12)
    pd.testing.assert_frame_equal(rebuilt.tuning, kept.tuning)
