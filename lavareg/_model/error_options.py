"""Reading the arguments that say which rows may be correlated."""

from typing import Any, NamedTuple

import numpy as np

from lavareg._checks import choice, whole
from lavareg._data.times import read_times
from lavareg._model.model_data import ModelData
from lavareg._numerics.effects.covariance import Dependence
from lavareg._numerics.effects.covariance_types import COVARIANCE_TYPES
from lavareg._numerics.rows.fixed_effects import is_nested
from lavareg._numerics.rows.in_memory import Rows
from lavareg._numerics.rows.source import Source
from lavareg._records import FEW_CLUSTERS, ErrorRecord
from lavareg._types import Floats, Ints
from lavareg._warnings import counted


class ErrorOptions(NamedTuple):
    """The arguments that say which standard errors are wanted."""

    cov_type: str | None
    time: Any
    maxlags: Any

    def checked_cov_type(self, *own: str) -> str:
        """Return the ``cov_type`` in use. The first of a method's ``own`` is the default.

        A label that results show, such as ``"cluster (CRV3)"``, also names its covariance.
        """
        given = self.cov_type
        choices = [name for name, kind in COVARIANCE_TYPES.items() if kind.is_choice]
        if isinstance(given, str):
            for name in choices:
                if name in given and given in COVARIANCE_TYPES[name].labels:
                    return name
            if any(given in COVARIANCE_TYPES[name].labels for name in own):
                return own[0]
        return choice("cov_type", given, [None, *choices]) or own[0]


def read_dependence(
    model_data: ModelData, source: Source, cov_type: str, options: ErrorOptions
) -> tuple[Dependence, list[str]]:
    """Return which rows may be correlated under a ``cov_type``, and any warnings about it."""
    schema = model_data.schema
    sample = model_data.state.sample
    within = COVARIANCE_TYPES[cov_type].within
    if within == "periods":
        return _serial_dependence(model_data, source, cov_type, options)
    if options.time is not None or options.maxlags is not None:
        raise ValueError("time and maxlags have no effect unless cov_type='HAC'.")
    label = str(options.cov_type).partition(" ")[0]
    by_row = within == "rows"
    if label == "robust" and not by_row and schema.groups is not None:
        raise ValueError(
            f"cov_type={options.cov_type!r} is not clustered, but the model has groups. "
            "Leave cov_type out to cluster, or use 'HC1' or 'HC3'."
        )
    if (label == "cluster" or within == "clusters") and schema.groups is None:
        raise ValueError(
            f"cov_type={options.cov_type!r} needs clusters. Pass groups= when you build "
            "the model, or use 'HC1' or 'HC3'."
        )
    if by_row or schema.groups is None:
        return Dependence.one_way(ErrorRecord(cov_type, {}), source), []
    model_data.require_clusters(both=True)
    record = ErrorRecord(cov_type, schema.clusterings())
    if sample is None or sample.clusters is None or sample.second_clusters is None:
        return Dependence.one_way(record, source), []
    assert isinstance(source, Rows)
    return Dependence.two_way(
        record, source, sample.clusters, sample.second_clusters
    ), []


def _serial_dependence(
    model_data: ModelData, source: Source, cov_type: str, options: ErrorOptions
) -> tuple[Dependence, list[str]]:
    """Read ``time`` and ``maxlags`` for HAC errors. Also returns warnings about them."""
    schema = model_data.schema
    sample = model_data.state.sample
    if not isinstance(source, Rows) or sample is None:
        raise ValueError(
            "cov_type='HAC' needs the rows in memory. Cluster by long blocks of time with "
            "groups=, or select the columns that the model uses and call .compute()."
        )
    if options.time is None:
        raise ValueError(
            "cov_type='HAC' needs time=, a column name or a time for each row. For rows "
            "that are consecutive periods, pass time=numpy.arange(len(data))."
        )
    times, step = read_times(options.time, schema, sample, model_data.data)
    periods, codes = np.unique(times, return_inverse=True)
    maxlags = int(4 * (len(periods) / 100) ** (2 / 9))
    if options.maxlags is not None:
        maxlags = whole("maxlags", options.maxlags, 0)
    warnings = _about_lags(periods, np.bincount(codes), maxlags, step)
    named = zip(
        schema.clusterings(), (sample.clusters, sample.second_clusters), strict=False
    )
    if ignored := [
        name for name, g in named if g is not None and not is_nested(g, codes)
    ]:
        warnings.append(
            f"HAC errors are not clustered by {' and '.join(ignored)}: rows of a cluster "
            f"that are over {counted(maxlags, 'period')} apart count as independent. To "
            "cluster, leave out cov_type, time and maxlags."
        )
    record = ErrorRecord(cov_type, {}, len(periods), maxlags, step)
    return Dependence.serial(record, source, times), warnings


def _about_lags(periods: Floats, rows: Ints, maxlags: int, step: str) -> list[str]:
    """List what makes HAC errors unreliable, given the sorted times and the rows at each."""
    found = []
    count = len(periods)
    spacings = np.diff(periods)
    span = float(np.ptp(periods))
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
    """Return the rows for selecting controls, with the coarser of two clusterings."""
    sample = model_data.state.sample
    counts = model_data.schema.clusterings()
    if sample is None or sample.second_clusters is None or not isinstance(source, Rows):
        return source
    if min(counts, key=lambda name: (counts[name], name)) == model_data.schema.groups:
        return source
    return source.regrouped(sample.second_clusters)
