"""Promised numbers on both sides of each size at which another algorithm takes over."""

from functools import partial

import dask.dataframe as dd
import numpy as np
import pandas as pd
from scipy import sparse

from lavareg import LavaGLM, LavaIV, LavaRegression, lava, lava_glm, lava_iv
from tests.release.calls import STATISTICS
from tests.release.inference_calls import of_effects, of_iv, quietly


def simulated(n, p, small=0.5):
    rng = np.random.default_rng([n, p])
    x = rng.normal(size=(n, p + 1))
    x += 0.3 * rng.normal(size=(n, 1))
    x[:, 0] = 1.0
    theta = np.append([1.0, 2.0, -1.0], small / np.sqrt(p) * rng.normal(size=p - 2))
    return x @ theta + rng.normal(size=n), x


def of_large_fit(results):
    params = np.asarray(results.params)
    return {
        "params": [*params[:6], params @ params, len(results.active)],
        **{name: getattr(results, name) for name in STATISTICS.split()},
    }


def fit(n, p, clusters=0, small=0.5, **options):
    groups = np.arange(n) % clusters if clusters else None
    model = LavaRegression(*simulated(n, p, small), groups=groups)
    return of_large_fit(model.fit(**options))


def nearly_collinear(distance):
    y, x = simulated(200, 6)
    x[:, 6] = x[:, 5] + distance * x[:, 6]
    return of_large_fit(LavaRegression(y, x).fit())


def effect(n, p, clusters=0, levels=(), **options):
    rng = np.random.default_rng(n)
    model = LavaRegression(
        *simulated(n, p),
        groups=np.arange(n) % clusters if clusters else None,
        absorb=[rng.permutation(n) % count for count in levels] or None,
    )
    return of_effects(model.fit_effects([1, 3], method="adaptive", **options))


def interval(n):
    y, x = simulated(n, 2)
    results = LavaRegression(y, x).fit(lambda1=0.01, lambda2=1.0, sigma=1.0)
    return {"interval": results.get_prediction(x[:1]).conf_int(True)}


def instrumented(n, instruments, controls, clusters=0, **options):
    d, x = simulated(n, instruments + controls)
    y = d + x[:, -1] + np.random.default_rng(n).normal(size=n)
    z, w = x[:, 1 : instruments + 1], np.delete(x, np.s_[1 : instruments + 1], axis=1)
    groups = np.arange(n) % clusters if clusters else None
    return of_iv(LavaIV(y, w, d, z, groups=groups).fit(**options))


def logit(n, p):
    y, x = simulated(n, p)
    results = LavaGLM(y > 1, x, family="binomial").fit()
    return {"params": results.params[:6], "fit": [results.df, results.deviance]}


def from_table(n, clusters, partitions=0):
    y, x = simulated(n, 4)
    df = pd.DataFrame(x[:, 1:]).add_prefix("x").assign(y=y, g=np.arange(n) % clusters)
    table = dd.from_pandas(df, npartitions=partitions) if partitions else df
    return of_effects(lava("y ~ .", table, groups="g").fit_effects("x0"))


def cells(n):
    """Rows in 100 cells. A design of their dummies stays sparse from 2**22 entries."""
    rng = np.random.default_rng(n)
    df = pd.DataFrame({"cell": np.arange(n) % 100, "x": rng.normal(size=n)})
    df["g"], df["year"] = rng.integers(30, size=n), rng.integers(5, size=n)
    level, u = rng.normal(0, 0.3, 100)[df.cell], rng.normal(size=n)
    df["d"] = 1 * (level + df.x / 2 + u > 0)
    df["y"] = df.d * (1 + df.x / 2) + level + u / 2 + rng.normal(size=n)
    df["count"] = rng.poisson(np.exp(0.3 * df.d + level))
    return df


def of_dummies(n, job):
    df, terms = cells(n), "d + x + C(cell)"
    if job in ("lava", "2sls"):
        results = lava_iv("y ~ x | d ~ C(cell)", df).fit(job)
        return {"table": results.summary_frame(), "F": results.first_stage_f}
    if job == "poisson":
        model = lava_glm(f"count ~ {terms}", df, family="poisson")
        return of_effects(model.fit_effects("d", method="unpenalized"))
    if job == "average":
        return of_effects(lava(f"y ~ {terms} + d:x", df).fit_average_effects("d"))
    if job == "matrix":
        dummies = sparse.csr_array((np.ones(n), (np.arange(n), df.cell)))
        exog = sparse.hstack([df[["d", "x"]].to_numpy(), dummies], format="csr")
        return of_large_fit(LavaRegression(df.y.to_numpy(), exog).fit("cv"))
    model = lava(f"y ~ {terms} | year", df, groups="g")
    effect = model.fit_effects("d", method="bias-aware")
    return of_large_fit(model.fit()) | of_effects(effect)


SHORT_GRIDS = {"lambda1": [1.5, 1.0], "lambda2": [np.inf, 1000.0], "sigma": 1.0}
# Each switch has a call below it, and one above.
SWITCHES = {
    "rows kept as they are, or a triangle": [partial(fit, n, 30) for n in (31, 32)],
    "Cholesky or QR": [partial(nearly_collinear, each) for each in (1e-2, 1e-5)],
    "folds reduced apart, or merged": [
        partial(fit, n, 19, method="cv") for n in (40, 41)
    ],
    "all columns at once, or screened": [
        partial(fit, 60, p, method="sure", lambda2=[np.inf, 30]) for p in (250, 700)
    ],
    "active set factored anew, or updated": [
        partial(fit, 300, 200, small=3, lambda1=each, lambda2=np.inf)
        for each in (0.4, 0.02)
    ],
    "one thread and full products, or halves and bounds": [
        partial(fit, n, 9000, method="sure", lambda2=[np.inf, 1e3, 1e2], draws=50)
        for n in (100, 130)
    ],
    "scores computed or remembered": [partial(fit, 40, p) for p in (3999, 4001)],
    "draws in one thread or several": [
        partial(fit, 20, p, lambda2=[np.inf, 1e3]) for p in (20_000, 22_000)
    ],
    "whole sample kept during the folds, or reduced again": [
        partial(fit, n, 70_000, method="cv", cv=2, draws=20, **SHORT_GRIDS)
        for n in (30, 250)
    ],
    "average by leave-one-out or GCV": [
        partial(fit, n, 8, method="average") for n in (2000, 2001)
    ],
    "average by clusters left out, or in folds": [
        partial(fit, n, 8, 50, method="average") for n in (2000, 2001)
    ],
    "scores row by row, or by one matrix": [partial(effect, n, 20) for n in (88, 89)],
    "cluster jackknife solved, or as a series": [
        partial(effect, 3000, 5, each) for each in (12, 600)
    ],
    "clusters smaller or larger than the hat matrix's rank": [
        partial(effect, 120, 40, each) for each in (40, 2)
    ],
    "second fixed effect direct and exact, or iterative": [
        partial(effect, 5000, 4, levels=(1100, each)) for each in (1000, 1001)
    ],
    "interval from exact or rounded residuals": [
        partial(interval, n) for n in (1_000_000, 1_000_001)
    ],
    "first stage by leave-one-out or to first order": [
        partial(instrumented, n, 10, 3) for n in (2000, 2001)
    ],
    "clustered first stage by leave-one-out or to first order": [
        partial(instrumented, n, 10, 3, 100) for n in (2000, 2001)
    ],
    "one instrument with few or many controls": [
        partial(instrumented, 80, 1, each) for each in (40, 41)
    ],
    "fewer or more instruments than rows": [
        partial(instrumented, 80, each, 2) for each in (40, 120)
    ],
    "tall or wide logit": [partial(logit, 80, p) for p in (40, 120)],
    "columns read in bulk or singly": [
        partial(from_table, n, 50) for n in (5000, 5001)
    ],
    "Dask clusters shuffled or compressed": [
        partial(from_table, 33_000, each, 2) for each in (4, 3)
    ],
}
for job in "formula", "matrix", "average", "poisson", "lava", "2sls":
    SWITCHES[f"dummies dense or sparse, {job}"] = [
        partial(of_dummies, n, job) for n in (40_000, 42_000)
    ]
CALLS = {
    f"{switch}: {side}": partial(quietly, call)
    for switch, calls in SWITCHES.items()
    for side, call in zip(["first", "second"], calls, strict=True)
}
