"""Coverage of the population's average effect, in linear models."""

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.common import in_parallel, sized, table
from lavareg import lava

DRAWS = sized(500, 1)
METHODS = ["bias-aware", "adaptive", "unpenalized"]


class Design(NamedTuple):
    name: str
    heterogeneity: str
    among: str | None = None
    n: int = 300
    p: int = 20
    selection: float = 1.0


DESIGNS = [
    Design(name, kind, among)
    for name, among in [("ATE", None), ("ATT", "t == 1")]
    for kind in ["sparse", "dense", "mixed"]
] + [
    Design("ATE, poor overlap", "mixed", selection=3.0),
    Design("ATE, more columns than rows", "mixed", n=100, p=60),
    Design("ATE in a subgroup", "mixed", "x0 > 0"),
    Design("ATT, staggered, 60 clusters", "by cohort and time", "t == 1"),
]


def coefficients(kind, p):
    """Two large coefficients, small ones whose squares sum to a half, or both."""
    theta = np.full(p, np.sqrt(0.5 / p) * (kind != "sparse"))
    theta[:2] += np.array([1, -0.5]) * (kind != "dense")
    return theta


def cross_section(design, rng, n):
    x, mixed = rng.normal(size=(n, design.p)), coefficients("mixed", design.p)
    data = pd.DataFrame(x).add_prefix("x")
    data["t"] = 1 * (rng.random(n) < expit(design.selection * x @ mixed / 2))
    effect = 1 + x @ coefficients(design.heterogeneity, design.p)
    data["y"] = x @ mixed + data.t * effect + rng.normal(size=n)
    return data, pd.Series(effect)


def panel(rng, units):
    """Eight years, with errors that are correlated within a unit."""
    unit, year = np.divmod(np.arange(units * 8), 8)
    cohort = rng.choice([3, 4, 6, 99], units)[unit]
    t, effect = 1 * (year >= cohort), (1 + year - cohort) * (7 - cohort) / 6
    errors = rng.normal(size=(units, 8)).cumsum(axis=1).ravel() / 2 + rng.normal(
        size=len(t)
    )
    y = t * effect + (cohort < 99) + year / 4 + errors
    return pd.DataFrame(
        {"y": y, "t": t, "unit": unit, "year": year, "cohort": cohort}
    ), pd.Series(effect)


def draw(design, rng, scale=1):
    if "staggered" in design.name:
        return panel(rng, 60 * scale)
    return cross_section(design, rng, design.n * scale)


@cache
def truth(design):
    data, effect = draw(design, np.random.default_rng(0), sized(3000, 10))
    return (
        effect.mean()
        if design.among is None
        else effect[data.eval(design.among)].mean()
    )


def intervals(case):
    design, seed = case
    data = draw(design, np.random.default_rng([seed, DESIGNS.index(design), 1]))[0]
    if "staggered" in design.name:
        model = lava("y ~ t + t:C(cohort):C(year) | unit + year", data, groups="unit")
    else:
        model = lava("y ~ t * (. - t)", data)
    return [interval(model, design.among, method) for method in METHODS]


def interval(model, among, method):
    try:
        found = model.fit_average_effects("t", among=among, method=method)
    except (
        ValueError
    ):  # The effect is not identified by this method, or rows are too few.
        return [np.nan, np.nan]
    return found.conf_int().loc["t"].tolist()


def cell(ends, target):
    refused = np.isnan(ends[:, 0])
    if refused.all():
        return "always refused"
    low, high = ends[~refused].T
    covers, error = np.mean((low < target) & (target < high)), (low + high) / 2 - target
    rmse, width = np.sqrt(np.mean(error**2)), np.median(high - low)
    note = f" ({refused.mean():.1%} refused)" * int(refused.any())
    return f"**{covers:.1%}** / {rmse:.2f} / {width:.2f}{note}"


def main():
    designs = sized(DESIGNS, DESIGNS[::9])
    found = in_parallel(intervals, list(product(designs, range(DRAWS))))
    by_design = np.reshape(found, (len(designs), DRAWS, len(METHODS), 2))
    rows = [
        [
            design.name,
            design.heterogeneity,
            *(cell(each, truth(design)) for each in ends.swapaxes(0, 1)),
        ]
        for design, ends in zip(designs, by_design, strict=True)
    ]
    table(["Estimand", "Heterogeneity", *METHODS], rows)
