"""Reading the arguments that say which rows may be correlated."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from lavareg._checks import choice, whole
from lavareg._data.times import read_times
from lavareg._model.model_data import FEW_CLUSTERS, ModelData
from lavareg._numerics.effects.covariance import COVARIANCES, Covariance, Dependence
from lavareg._numerics.rows.fixed_effects import is_nested
from lavareg._numerics.rows.in_memory import Rows
from lavareg._numerics.rows.source import Source
from lavareg._types import Floats, Ints
from lavareg._warnings import counted


class ErrorOptions(NamedTuple):
    """The arguments that say which standard errors are wanted."""

    cov_type: str | None
    time: Any
    maxlags: Any


def read_cov_type(given: Any, default_labels: Sequence[str]) -> str | None:
    """Read the name of a covariance, or the label under which results report it."""
    if isinstance(given, str):
        # Labels end with the name, as in "cluster (CRV3)", or start with it, as for HAC.
        for name, covariance in COVARIANCES.items():
            if given in covariance.labels and name in given:
                return name
        if given in default_labels:
            return None
    return choice("cov_type", given, [None, *COVARIANCES])


def read_dependence(
    model_data: ModelData, source: Source, covariance: Covariance, options: ErrorOptions
) -> tuple[Dependence, dict[str, Any]]:
    """Say which rows may be correlated, for the numerics and for the record."""
    schema, sample = model_data.schema, model_data.state.sample
    if covariance.units == "periods":
        return _serial(model_data, source, options)
    if options.time is not None or options.maxlags is not None:
        raise ValueError("time and maxlags have no effect unless cov_type='HAC'.")
    label = str(options.cov_type).partition(" ")[0]
    if label == "robust" and covariance.units == "either" and schema.groups is not None:
        raise ValueError(
            f"cov_type={options.cov_type!r} is not clustered, but the model has groups. "
            "Leave cov_type out to cluster, or use 'HC1' or 'HC3'."
        )
    if (label == "cluster" or covariance.units == "clusters") and schema.groups is None:
        raise ValueError(
            f"cov_type={options.cov_type!r} needs clusters. Pass groups= when you build "
            "the model, or use 'HC1' or 'HC3'."
        )
    if covariance.units == "rows" or schema.groups is None:
        return Dependence.one_way(source, clustered=False), {"clusters": {}}
    model_data.check_clusters(both=True)
    described = {"clusters": schema.clusterings()}
    if sample is None or sample.clusters is None or sample.second_clusters is None:
        return Dependence.one_way(source, clustered=True), described
    assert isinstance(source, Rows)
    return Dependence.two_way(
        source, sample.clusters, sample.second_clusters
    ), described


def _serial(
    model_data: ModelData, source: Source, options: ErrorOptions
) -> tuple[Dependence, dict[str, Any]]:
    if not isinstance(source, Rows) or model_data.state.sample is None:
        raise ValueError(
            "cov_type='HAC' needs the rows in memory. Cluster by long blocks of time with "
            "groups=, or select the columns that the model uses and call .compute()."
        )
    if options.time is None:
        raise ValueError(
            "cov_type='HAC' needs time=, a column name or a time for each row. For rows "
            "that are consecutive periods, pass time=numpy.arange(len(data))."
        )
    times, step = read_times(
        options.time, model_data.schema, model_data.state.sample, model_data.data
    )
    periods, codes = np.unique(times, return_inverse=True)
    maxlags = int(4 * (len(periods) / 100) ** (2 / 9))
    if options.maxlags is not None:
        maxlags = whole("maxlags", options.maxlags, 0)
    warnings = _about_lags(periods, np.bincount(codes), maxlags, step)
    sample = model_data.state.sample
    clusterings = sample.clusters, sample.second_clusters
    if ignored := [
        name
        for name, clusters in zip(
            model_data.schema.clusterings(), clusterings, strict=False
        )
        if clusters is not None and not is_nested(clusters, codes)
    ]:
        warnings.append(
            f"HAC errors are not clustered by {' and '.join(ignored)}: rows of a cluster "
            f"that are over {counted(maxlags, 'period')} apart count as independent. To "
            "cluster, leave out cov_type, time and maxlags."
        )
    return Dependence.serial(source, times, maxlags), {
        "clusters": {},
        "periods": len(periods),
        "maxlags": maxlags,
        "time_step": step,
        "warnings": warnings,
    }


def _about_lags(periods: Floats, rows: Ints, maxlags: int, step: str) -> list[str]:
    """List what makes HAC errors unreliable, given the sorted times and the rows at each."""
    found, count = [], len(periods)
    spacings, span = np.diff(periods), float(np.ptp(periods))
    pairs = np.searchsorted(periods, periods + maxlags, "right") - np.arange(count) - 1
    # Evenly spaced periods would have this many pairs within maxlags.
    lags = min(int(maxlags / spacings.min()), count - 1)
    expected = lags * count - lags * (lags + 1) / 2
    if 0 < maxlags <= spacings.min() - 1:
        found.append(
            f"No two times are within maxlags={maxlags} of each other: the nearest are "
            f"{spacings.min():g} apart. Give maxlags in the units of time."
        )
    elif pairs.sum() < expected / 3:
        found.append(
            f"The times are unevenly spaced, and {counted(maxlags, 'lag')} of {step} pair "
            f"only {pairs.sum():,} periods, where evenly spaced ones would give "
            f"{expected:,.0f} pairs. Number the periods yourself, as with .dt.to_period('M'), "
            "or raise maxlags."
        )
    elif maxlags and rows[1:] @ rows[:-1] < rows @ rows / 3 and count >= FEW_CLUSTERS:
        found.append(
            f"Most rows lie in a few of the periods, as when fiscal years end in different "
            f"months, so {counted(maxlags, 'lag')} of {step} may be too few. Number the "
            "periods yourself, as with .dt.year, or raise maxlags."
        )
    if maxlags > span / 2:
        found.append(
            f"maxlags={maxlags} is over half the span of time ({span:g}). HAC errors "
            "then shrink towards zero, and cannot be trusted. Use fewer lags."
        )
    if count < FEW_CLUSTERS:
        found.append(
            f"time has only {count} periods. With so few, HAC errors are unreliable. In a "
            "panel with many units, cluster by unit instead."
        )
    return found


def for_selection(model_data: ModelData, source: Source) -> Source:
    """Select under the coarser of two clusterings, so that their order does not matter."""
    sample, counts = model_data.state.sample, model_data.schema.clusterings()
    if sample is None or sample.second_clusters is None or not isinstance(source, Rows):
        return source
    first = (
        min(counts, key=lambda name: (counts[name], name)) == model_data.schema.groups
    )
    return source if first else source.regrouped(sample.second_clusters)
