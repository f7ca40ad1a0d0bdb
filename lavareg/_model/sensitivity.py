"""Sensitivity of an effect to an omitted confounder: reading the arguments, and the results."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from lavareg import _checks
from lavareg._data.sample import Schema
from lavareg._data.targets import factors_of, term_numbers
from lavareg._model.model_data import ModelData
from lavareg._numerics.columns import Recoding
from lavareg._numerics.effects import sensitivity
from lavareg._numerics.effects.estimation import EFFECT_METHODS
from lavareg._numerics.effects.inference import coefficient_table
from lavareg._numerics.effects.products import are_products
from lavareg._numerics.rows.source import Source
from lavareg._progress import tracker
from lavareg._records import AverageEffectRecord, EffectRecord
from lavareg._reports.effect_summary import nearly_determined
from lavareg._reports.sensitivity import contour_plot, summarize_sensitivity
from lavareg._types import Floats, Ints, Mask
from lavareg._warnings import listing, warn

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# An R-squared above this is 1, but for rounding error.
_ALL = 1 - 1e-9


def analyse_sensitivity(
    model_data: ModelData,
    record: EffectRecord,
    at: int,
    label: Hashable,
    benchmark: Any,
    multiples: Any,
    interactions: bool,
) -> SensitivityResults:
    """Compute the sensitivity of the estimate at one position of a record."""
    interactions = _checks.flag("interactions", interactions)
    listed = list(multiples) if pd.api.types.is_list_like(multiples) else [multiples]
    if not listed or not all(
        isinstance(k, Real) and 0 < float(k) < np.inf for k in listed
    ):
        raise ValueError(f"multiples must be positive numbers, but got {multiples!r}.")
    if benchmark is None and (interactions or listed != [1, 2, 3]):
        raise ValueError(
            f"{'interactions' if interactions else 'multiples'} has no effect without a "
            "benchmark. Pass both or neither."
        )
    k = np.array(listed, float)
    schema = model_data.schema
    scale = record.controls[at].confounding_scale
    estimate, low, high = coefficient_table(record.estimates, 0.05)[at, [0, 4, 5]]
    name = None
    r2 = (k[:0], k[:0])
    notes: list[str] = []
    if benchmark is not None:
        name, observed, notes = _read_benchmark(
            model_data, record, at, benchmark, interactions
        )
        r2 = sensitivity.multiples_of_benchmark(*observed, k)
        if np.isnan(r2[0]).any():
            largest = (1 - observed[0]) / observed[0]
            notes.append(
                f"No confounder can be over {largest:.3g} times as strong as {name}: it would "
                "explain all of the treatment. Larger multiples give NaN."
            )
            warn(notes[-1])
        if (r2[1] == 1).any():
            notes.append(
                f"At {k[r2[1] == 1].min():g} times the strength of {name}, a confounder would "
                "explain all that is left of the outcome, so r2_outcome stops at 1."
            )
            warn(notes[-1])
    if isinstance(record, AverageEffectRecord):
        notes.append(
            "For an average effect, the R-squared with the treatment is the share of the "
            "squared implied weights that the confounder accounts for (Chernozhukov, Cinelli, "
            "Newey, Sharma and Syrgkanis 2022). It can be far above a regression's partial one."
        )
    shift = np.copysign(sensitivity.confounding_bias(scale, *r2), estimate)
    frame = pd.DataFrame(
        np.column_stack([*r2, estimate - shift, low - shift, high - shift]),
        pd.Index(k[: len(shift)], name="multiple"),
        ["r2_treatment", "r2_outcome", "coef", "ci_lower", "ci_upper"],
    )
    names = str(label), schema.outcome, name
    return SensitivityResults(
        names, np.array([estimate, low, high]), scale, frame, notes
    )


def _read_benchmark(
    model_data: ModelData,
    record: EffectRecord,
    at: int,
    benchmark: Any,
    interactions: bool,
) -> tuple[str, tuple[float, float], list[str]]:
    """Return a benchmark's name, its two partial R-squared, and any notes about it."""
    schema = model_data.schema
    target = int(record.targets[at])
    columns = schema.positions(benchmark, "benchmark")
    terms = term_numbers(schema)
    roles = EFFECT_METHODS[record.method].roles(model_data.column_roles())
    averages = record.averages if isinstance(record, AverageEffectRecord) else []
    if averages:
        average = averages[at]
        target = average.column
        roles = roles.with_unpenalized(average.unpenalized)
        roles = replace(roles, recoding=Recoding(target, average.contrast))
    if not len(columns) or target in columns or schema.intercept in columns:
        raise ValueError(
            "benchmark must name one or more controls, and neither the target nor the "
            f"intercept, but got {benchmark!r}."
        )
    name = (
        benchmark
        if isinstance(benchmark, str)
        else listing([schema.names[j] for j in columns])
    )
    if _spans_constant(schema, columns):
        raise ValueError(
            f"The benchmark {name} stands in for the intercept, so its strength would include "
            "that of a constant. Write the formula with an intercept."
        )
    own_term = np.flatnonzero(terms == terms[target])
    products = np.setdiff1d(_other_terms_of(schema, columns), own_term).astype(int)
    source = model_data.rows().source(tracker(None))
    stats = source.whole().stats
    if averages:
        always = _is_product_with(schema, source, products, target, columns)
        columns = np.append(columns, products[always])
        products = products[~always]
    notes = []
    if len(products) and interactions:
        name = f"{name} and its interactions"
        columns = np.union1d(columns, products)
    elif len(products):
        notes.append(
            f"{name} also enters through interactions or transforms, which are held fixed, so "
            "it is a weaker benchmark than the whole variable. To include them, pass "
            "interactions=True."
        )
    roles = roles.with_unpenalized(own_term)
    observed = sensitivity.benchmark_r2(
        stats, roles, target, columns, record.controls[at].thin
    )
    if observed is None:
        raise ValueError(
            f"The benchmark {name} is constant, or collinear with the other controls and fixed "
            "effects, so it explains nothing beyond them. Choose another, or "
            + ("pass interactions=True." if notes else "name all of them.")
        )
    if np.isnan(observed[0]) or (averages and observed[0] > _ALL):
        raise ValueError(
            "A benchmark's strength is measured by least squares, which does not identify "
            "this effect, as when a category has rows in only one arm. Use a formula with "
            "fewer interactions, or leave out benchmark: the robustness values need none."
        )
    if max(observed) > _ALL:
        raise ValueError(
            f"The benchmark {name} explains all that is left of the target or the outcome, so "
            "no confounder can be as strong. Choose fewer controls."
        )
    if averages and nearly_determined(record, schema.nobs, averages)[at]:
        notes.append(
            f"The estimate extrapolates, so the strength of {name} may rest on a few rows, "
            "and be far too small or too large. Use a formula with fewer interactions."
        )
        warn(notes[-1])
    return name, observed, notes


def _variables_by_column(schema: Schema) -> list[set[Hashable]]:
    """Return, for each column of the design, the variables of the data that it reads."""
    if schema.design is None:
        return [{name} for name in schema.names]
    return [
        {
            name
            for variable, _, _ in uses
            for name in variable.expression.columns_with_lags()
        }
        for uses in schema.design.uses()
    ]


def _other_terms_of(schema: Schema, columns: Ints) -> list[int]:
    """List the columns of other terms that read all the variables of one of these columns."""
    reads = _variables_by_column(schema)
    terms = term_numbers(schema)
    own = {frozenset(reads[at]) for at in columns if reads[at]}
    others = np.flatnonzero(~np.isin(terms, terms[columns])).tolist()
    return [j for j in others if any(each <= reads[j] for each in own)]


def _is_product_with(
    schema: Schema, source: Source, others: Ints, target: int, columns: Ints
) -> Mask:
    """Flag the ``others`` that are the benchmark's ``columns`` times the target's variable.

    Without them, a control would be a benchmark in one arm of an average effect only. A product
    that is not written as one, such as ``I(d*x)`` or ``d:center(x)``, takes a pass.
    """
    reads = _variables_by_column(schema)
    factors = factors_of(schema, np.arange(len(schema.names)))
    flags = np.zeros(len(others), bool)
    is_possible = np.zeros(len(others), bool)
    both = reads[target].union(*(reads[at] for at in columns))
    for position, j in enumerate(others):
        flags[position] = any(
            factors[at] < factors[j] and reads[j] == reads[at] | reads[target]
            for at in columns
        )
        is_possible[position] = reads[target] < reads[j] <= both
    if (unclear := is_possible & ~flags).any():
        own = np.flatnonzero([each == reads[target] for each in reads])
        centres = (schema.low + schema.high) / 2
        flags[unclear] = are_products(source, centres, own, columns, others[unclear])
    return flags


def _spans_constant(schema: Schema, columns: Ints) -> bool:
    """Return True if some columns are all the dummies that stand in for the intercept."""
    if schema.design is None or schema.intercept is not None or schema.fixed_effects:
        return False
    uses = schema.design.uses()
    full = [j for j, each in enumerate(uses) if all(is_full for _, is_full, _ in each)]
    return bool(full) and bool(np.isin(full, columns).all())


class SensitivityResults:
    """How strong an omitted confounder must be to overturn an effect.

    It is returned by `EffectResults.sensitivity`. Strength is measured by two partial
    R-squared: with the treatment, and with the outcome.

    Attributes
    ----------
    robustness_value : float
        The common value of both at which the confounder could bring the estimate to zero.
    robustness_value_ci : float
        That at which it could bring the 95% interval to zero; 0 if that includes zero.

    Examples
    --------
    >>> import lavareg
    >>> from statsmodels.datasets import grunfeld
    >>> model = lavareg.lava("invest ~ value + capital", grunfeld.load_pandas().data)
    >>> round(model.fit_effects("value").sensitivity().robustness_value, 1)
    0.7
    """

    __module__ = "lavareg"

    def __init__(
        self,
        names: tuple[str, str, str | None],
        estimate_and_ends: Floats,
        scale: float,
        frame: pd.DataFrame,
        notes: list[str],
    ) -> None:
        self._names = names
        self._estimate_and_ends = estimate_and_ends
        self._scale = scale
        self._frame = frame
        self._notes = notes
        estimate, low, high = estimate_and_ends
        self.robustness_value = sensitivity.robustness_value(abs(estimate), scale)
        self.robustness_value_ci = sensitivity.robustness_value(max(low, -high), scale)

    def summary_frame(self) -> pd.DataFrame:
        """Return the estimate under confounders that are multiples of the benchmark.

        Returns
        -------
        DataFrame
            A row for each multiple, or none without a benchmark: ``r2_treatment``,
            ``r2_outcome``, and ``coef``, ``ci_lower`` and ``ci_upper``, which are moved towards
            zero by the largest bias. The interval keeps its width.

        Examples
        --------
        >>> import lavareg
        >>> from statsmodels.datasets import grunfeld
        >>> model = lavareg.lava("invest ~ value + capital", grunfeld.load_pandas().data)
        >>> found = model.fit_effects("value").sensitivity(benchmark="capital", multiples=1)
        >>> found.summary_frame()["coef"].round(2).tolist()
        [0.06]
        """
        return self._frame.copy()

    def summary(self) -> Summary:
        """Summarise the robustness values, and the bounds from any benchmark.

        Returns
        -------
        statsmodels.iolib.summary.Summary

        Examples
        --------
        >>> import lavareg
        >>> from statsmodels.datasets import grunfeld
        >>> model = lavareg.lava("invest ~ value + capital", grunfeld.load_pandas().data)
        >>> print(model.fit_effects("value").sensitivity().summary().tables[0].title)
        Sensitivity to an Omitted Confounder
        """
        values = self.robustness_value, self.robustness_value_ci
        rows = self._frame.reset_index().to_numpy()
        return summarize_sensitivity(
            self._names, self._estimate_and_ends, values, rows, self._notes
        )

    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw contours of the estimate, less its largest bias, over both partial R-squared.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default, a new figure.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import lavareg
        >>> from statsmodels.datasets import grunfeld
        >>> model = lavareg.lava("invest ~ value + capital", grunfeld.load_pandas().data)
        >>> model.fit_effects("value").sensitivity().plot().savefig("contours.png")
        """
        rows = self._frame.reset_index().to_numpy()
        estimate = self._estimate_and_ends[0]
        return contour_plot(
            self._names, estimate, self._scale, self.robustness_value, rows, ax
        )

    def __repr__(self) -> str:
        return (
            f"<SensitivityResults for {self._names[0]}: robustness value "
            f"{self.robustness_value:.3f}; see summary()>"
        )
