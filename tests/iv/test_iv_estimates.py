"""Instrumental-variable estimates, beside pyfixest and n x n formulas."""

import warnings

import numpy as np
import pandas as pd
import pyfixest
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import orth

from lavareg import LavaIV, lava_iv
from tests.helpers import cases

ERRORS = [
    ("HC1", None, "HC1"),
    ("CRV1", "shift", {"CRV1": "shift"}),
    ("CRV1", ["shift", "k"], {"CRV1": "shift + k"}),
]


def feols(formula, data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pyfixest.feols(formula, data, **options).tidy().loc["d"].iloc[:2]


@pytest.mark.parametrize("method", ["lava", "double-selection"])
@pytest.mark.parametrize(("cov_type", "groups", "vcov"), ERRORS)
@pytest.mark.parametrize(
    ("effects", "weights"), [("", None), ("court + year |", "pop")]
)
def test_one_instrument_is_two_stage_least_squares(
    method, cov_type, groups, vcov, effects, weights
):
    data, formula = cases(), f"y ~ x + z | {effects} d ~ s"
    model = lava_iv(
        formula, data, unpenalized=["x", "z"], groups=groups, weights=weights
    )
    ours = model.fit(method, cov_type=cov_type)
    theirs = feols(formula, data, vcov=vcov, weights=weights)
    assert_allclose([ours.params["d"], ours.bse["d"]], theirs, 1e-6)


def test_one_instrument_has_anderson_and_rubins_set():
    data = cases()
    results = lava_iv("y ~ x | d ~ s", data, unpenalized="x").fit()
    first = smf.ols("d ~ x + s", data).fit(cov_type="HC3")
    assert_allclose(results.strength, first.tvalues["s"])
    assert_allclose(results.first_stage.params["s"], first.params["s"])
    for end in results.robust_conf_set(0.1)[0]:
        test = smf.ols("e ~ x + s", data.assign(e=data.y - end * data.d)).fit(
            cov_type="HC3"
        )
        assert_allclose(test.pvalues["s"], 0.1)


def test_double_selection_is_two_stage_least_squares_on_what_it_selects():
    data = cases()
    results = lava_iv("y ~ x + z + w + k | d ~ s + C(judge) + pop", data).fit(
        "double-selection", cov_type="HC1"
    )
    columns = pd.DataFrame(results.model.exog, columns=results.model.exog_names)
    active, controls = results.first_stage.active, results.selected["d"]
    assert "s" in active
    assert "pop" not in active
    assert "x" in controls
    assert "w" not in controls
    short = {name: f"i{at}" for at, name in enumerate(active)}
    formula = f"y ~ {' + '.join(controls)} | d ~ {' + '.join(short.values())}"
    theirs = feols(formula, columns.rename(columns=short).assign(y=data.y), vcov="HC1")
    assert_allclose([results.params["d"], results.bse["d"]], theirs, 1e-6)


def plainly(y, x, d, z, stage, weights, clusters, forced):
    """Return the jackknife's moments, with the exact sum over pairs and with its stand-in."""
    n, roots = len(y), np.sqrt(weights / weights.mean())
    controls = orth(x * roots[:, None])
    m = np.eye(n) - controls @ controls.T
    z, net = m @ (z * roots[:, None]), m @ (np.column_stack([y, d]) * roots[:, None])
    free = orth(z[:, 1:2]) if forced else z[:, :0]
    scales = (
        np.sqrt(np.mean((z - free @ (free.T @ z)) ** 2, axis=0))
        + (np.arange(z.shape[1]) == 1) * forced
    )
    z /= scales
    shrunk = ~np.isin(np.arange(z.shape[1]), stage.active)
    solved = np.linalg.solve(
        z.T @ z + n * np.diag(np.where(shrunk, min(stage.lambda2, 1e14), 0)), z.T
    )
    assert_allclose(stage.params, solved @ net[:, 1] / scales, atol=1e-9)
    hat, same = z @ solved, clusters[:, None] == clusters
    values, vectors = np.linalg.eigh(m * same)
    root = (
        vectors
        * np.where(values > 1e-9, np.abs(values) + 1e-300, np.inf) ** -0.5
        @ vectors.T
    )
    a = hat - m @ root @ (hat * same) @ root @ m
    assert abs(np.trace(a)) < 1e-8
    instrument, members = a @ net[:, 1], np.unique(clusters)[:, None] == clusters
    estimate = instrument @ net[:, 0] / (instrument @ net[:, 1])
    e, v = root @ net @ [1, -estimate], root @ net[:, 1]

    def pairs(matrix, left):
        crossed = (members * v) @ (matrix * ~same) @ (members * left).T
        return (crossed * crossed.T).sum()

    first = np.square(members @ (instrument * e)).sum()
    share = (np.square(hat).sum() - np.square(root @ (hat * same)).sum()) / np.square(
        hat * ~same
    ).sum()
    size, passed = (
        instrument @ net[:, 1],
        stats.chi2.isf(0.01 / (z.shape[1] - forced), 1),
    )
    correction = (
        (len(stage.active) > forced)
        * (passed - 1)
        / np.sqrt(2 * share * np.square(hat * ~same).sum())
    )
    errors = np.sqrt(first + np.array([pairs(a, e), share * pairs(hat, e)])) / abs(size)
    plain = size / np.sqrt(2 * share * pairs(hat, v))
    return estimate, errors, max(plain - correction, plain * 4.14 / (4.14 + correction))


@pytest.mark.filterwarnings("ignore:The instruments are weak")
@pytest.mark.parametrize("clustered", [False, True, "large"])
@pytest.mark.parametrize(
    ("k", "absorbed", "forced"),
    [(10, False, False), (30, True, True), (150, True, False)],
)
def test_many_instruments_equal_the_n_by_n_formulas(k, absorbed, forced, clustered):
    rng, n = np.random.default_rng(k), 120
    x, z = (
        np.column_stack([np.ones(n), rng.normal(size=(n, 8))]),
        rng.normal(size=(n, k)),
    )
    level, v = rng.integers(5, size=n), rng.normal(size=n)
    d = 2 * z[:, 0] + z.sum(axis=1) / np.sqrt(k) + x[:, 1] + v
    y, weights = d + x[:, 2] + v + rng.normal(size=n), rng.uniform(0.5, 2, n)
    clusters = (
        rng.integers(10 if clustered == "large" else 40, size=n)
        if clustered
        else np.arange(n)
    )
    model = LavaIV(
        y,
        x,
        d,
        z,
        weights=weights,
        groups=clusters if clustered else None,
        absorb=level if absorbed else None,
        unpenalized="z2" if forced else None,
    )
    results = model.fit()
    assert not forced or 1 in results.first_stage.active
    x = np.column_stack([x, np.eye(5)[level]]) if absorbed else x
    estimate, (exact, stand_in), strength = plainly(
        y, x, d, z, results.first_stage, weights, clusters, forced
    )
    assert_allclose(
        [*results.params, *results.bse, results.strength],
        [estimate, stand_in, strength],
        1e-7,
    )
    assert results.bse[0] == pytest.approx(exact, rel=0.05)


@given(st.integers(0, 1000), st.floats(-3, 3), st.integers(-5, 5))
def test_order_units_and_shifts_change_only_what_they_should(seed, shift, power):
    data, formula = cases(120, 6, seed), "y ~ x + z | court | d ~ s + C(judge)"
    other = data.assign(y=data.y + shift * data.d + 5 * data.x, s=data.s * 10.0**power)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        one, two = (
            lava_iv(formula, each).fit()
            for each in (data, other.sample(frac=1, random_state=seed))
        )
    assert_allclose(two.params, one.params + shift, atol=1e-8)
    assert_allclose([two.bse["d"], two.strength], [one.bse["d"], one.strength], 1e-7)


@pytest.mark.filterwarnings("ignore:The instruments are weak")
@pytest.mark.parametrize("size", [1, 4])
def test_the_jackknife_covers_where_two_stage_least_squares_does_not(size):
    hits = np.zeros(2)
    for seed in range(40):
        rng, n = np.random.default_rng(seed), 240 * size
        error_estimator, cluster = (
            (np.arange(240) % 60).repeat(size),
            np.arange(n) // size,
        )
        v, w = (
            rng.normal(size=(2, 240)).repeat(size, axis=1) + rng.normal(size=(2, n)) / 3
        )
        d = 0.7 * rng.normal(size=60)[error_estimator] + v
        y, z = d + v + w / 2, np.eye(60)[error_estimator]
        results = LavaIV(
            y, np.ones(n), d, z[:, 1:], groups=cluster if size > 1 else None
        ).fit()
        fitted = z @ (d @ z / z.sum(axis=0)) - d.mean()
        hits += [
            any(low < 1 < high for low, high in results.robust_conf_set()),
            abs(fitted @ y / (fitted @ d) - 1) < 2 * results.bse[0],
        ]
    assert hits[0] >= 34  # At 95%, fewer has a chance of 0.3%.
    assert hits[1] < 25
