"""Reading the arguments that say which rows may be correlated."""

from typing import Any, NamedTuple

import numpy as np

from lavareg._checks import whole
from lavareg._data.times import read_times
from lavareg._model.base.core import Core
from lavareg._numerics.effects.covariance import Covariance
from lavareg._numerics.effects.dependence import Dependence
from lavareg._numerics.rows.in_memory import Rows
from lavareg._numerics.rows.source import Source
from lavareg._warnings import warn


class ErrorOptions(NamedTuple):
    """The arguments that say which standard errors are wanted."""

    cov_type: str | None
    time: Any
    maxlags: Any


def read_dependence(
    core: Core, source: Source, covariance: Covariance, options: ErrorOptions
) -> tuple[Dependence, dict[str, Any]]:
    """Say which rows may be correlated, for the numerics and for the record."""
    schema, sample = core.schema, core.state.sample
    if covariance.units == "periods":
        return _serial(core, source, options)
    if options.time is not None or options.maxlags is not None:
        raise ValueError("time and maxlags have no effect unless cov_type='HAC'.")
    if covariance.units == "clusters" and schema.groups is None:
        raise ValueError(
            f"cov_type={options.cov_type!r} needs clusters. Pass groups= when you build "
            "the model, or use 'HC1' or 'HC3'."
        )
    if covariance.units == "rows" or schema.groups is None:
        return Dependence.one_way(source, clustered=False), {"clusters": {}}
    core.check_clusters(both=True)
    described = {"clusters": schema.clusterings()}
    if sample is None or sample.clusters is None or sample.second_clusters is None:
        return Dependence.one_way(source, clustered=True), described
    assert isinstance(source, Rows)
    return Dependence.two_way(
        source, sample.clusters, sample.second_clusters
    ), described


def _serial(
    core: Core, source: Source, options: ErrorOptions
) -> tuple[Dependence, dict[str, Any]]:
    if not isinstance(source, Rows) or core.state.sample is None:
        raise ValueError(
            "cov_type='HAC' needs the rows in memory. Cluster by long blocks of time with "
            "groups=, or select the columns that the model uses and call .compute()."
        )
    if options.time is None:
        raise ValueError(
            "cov_type='HAC' needs time=, a column name or a time for each row. For rows "
            "that are consecutive periods, pass time=numpy.arange(len(data))."
        )
    times = read_times(options.time, core.schema, core.state.sample, core.data)
    gaps = np.diff(np.unique(times))
    if not len(gaps):
        raise ValueError("time has only one value. Use cov_type='HC1' or 'HC3'.")
    maxlags = int(4 * ((len(gaps) + 1) / 100) ** (2 / 9))
    if options.maxlags is not None:
        maxlags = whole("maxlags", options.maxlags, 0)
    if 0 < maxlags <= gaps.min() - 1:
        warn(
            f"No two times are within maxlags={maxlags} of each other: the nearest are "
            f"{gaps.min():g} apart. Give maxlags in the units of time."
        )
    if maxlags > gaps.sum() / 2:
        warn(
            f"maxlags={maxlags} is over half the span of time ({gaps.sum():g}). HAC errors "
            "then shrink towards zero, and cannot be trusted. Use fewer lags."
        )
    described = {"clusters": {}, "periods": len(gaps) + 1, "maxlags": maxlags}
    return Dependence.serial(source, times, maxlags), described


def for_selection(core: Core, source: Source) -> Source:
    """Select under the coarser of two clusterings, so that their order does not matter."""
    sample, counts = core.state.sample, core.schema.clusterings()
    if sample is None or sample.second_clusters is None or not isinstance(source, Rows):
        return source
    first = min(counts, key=lambda name: (counts[name], name)) == core.schema.groups
    return source if first else source.regrouped(sample.second_clusters)
