"""Argument checks and warnings that are reached through private names."""

import inspect
from functools import partial

import pytest

import lavareg
from lavareg import LavaWarning
from lavareg._numerics.lasso import SolverOptions
from tests.helpers import simulate
from tests.inputs.test_arguments import objects


@pytest.mark.filterwarnings("ignore:alpha is not statsmodels")
@pytest.mark.parametrize("at", range(8))
def test_no_optional_argument_takes_nonsense(at, tmp_path):
    owner = objects()[at]
    required = {"targets": "d", "r_matrix": "d", "path": tmp_path / "file"}
    unwrapped = getattr(owner, "_results", owner)
    for name, method in inspect.getmembers(type(unwrapped), inspect.isfunction):
        if name.startswith("_") or not method.__module__.startswith("lavareg"):
            continue
        parameters = list(inspect.signature(method).parameters.values())[1:]
        given = {p.name: required[p.name] for p in parameters if p.name in required}
        for each in (p.name for p in parameters if p.default is not p.empty):
            with pytest.raises((TypeError, ValueError)):
                getattr(owner, name)(**given, **{each: 0.1j})


@pytest.mark.parametrize("method", ["lava", "double-selection"])
@pytest.mark.parametrize("instrumented", [False, True])
def test_a_selection_that_did_not_converge_is_reported(
    monkeypatch, method, instrumented
):
    y, x = simulate(100, 30)
    model = lavareg.LavaRegression(y, x)
    call = partial(model.fit_effects, 5)
    if instrumented:
        call = lavareg.LavaIV(y + x[:, 3], x[:, :1], y, x[:, 1:], unpenalized=2).fit
    tol, _, exceeded = SolverOptions.__init__.__defaults__
    monkeypatch.setattr(SolverOptions.__init__, "__defaults__", (tol, 0, exceeded))
    with pytest.warns(LavaWarning, match="did not converge in selecting columns"):
        assert "did not converge" in str(call(method=method).summary())
