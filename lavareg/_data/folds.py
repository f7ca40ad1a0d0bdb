"""Read cross-validation folds that the user gives as labels, splits or a splitter."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from lavareg._data.auxiliary import for_kept_rows
from lavareg._data.sample import Sample
from lavareg._data.tables.columns import level_codes
from lavareg._numerics.rows.fixed_effects import is_nested
from lavareg._types import Ints
from lavareg._warnings import warn


def read_folds(cv: Any, sample: Sample) -> Ints | list[tuple[Ints, Ints]]:
    """Convert the ``cv`` argument into a fold number for each row of the sample.

    Splits that do not partition the sample, as for time series, are returned as a list of
    (training, held-out) row positions instead. Warns if the folds split a cluster.
    """
    if hasattr(cv, "split") and not isinstance(cv, str | bytes | pd.Series):
        folds = _from_splits(_run_splitter(cv, sample), sample)
    elif pd.api.types.is_list_like(cv):
        cv = list(cv) if isinstance(cv, Iterator) else cv
        folds = _from_splits(cv, sample) if are_splits(cv) else _from_labels(cv, sample)
    else:
        raise ValueError(
            "cv must be a number of folds, a fold label for each row, or a "
            f"scikit-learn splitter or its splits, but got {cv!r}."
        )
    if sample.clusters is None or not isinstance(folds, np.ndarray):
        return folds
    if not is_nested(sample.clusters, folds):
        warn_of_split_groups()
    return folds


def warn_of_split_groups() -> None:
    """Warn that the user's folds put rows of one cluster into different folds."""
    warn(
        "The folds given as cv split some groups, so cross-validation may be too "
        "optimistic. Pass a number of folds to keep groups whole."
    )


def check_fold_labels(count: int, has_missing: bool) -> None:
    """Raise ValueError if a fold label is missing, or there are fewer than two folds."""
    if has_missing:
        raise ValueError("cv has a missing label. Give every row of the sample a fold.")
    if count < 2:
        raise ValueError("cv has only one distinct label. Use at least two folds.")


def _from_labels(cv: Any, sample: Sample) -> Ints:
    """Return the user's fold label for each row of the sample, coded from zero."""
    column = for_kept_rows(cv, sample, "cv")
    codes, levels = level_codes(column)
    check_fold_labels(len(levels), bool((codes < 0).any()))
    return codes


def are_splits(cv: Any) -> bool:
    """Return True if ``cv`` is a list of (training, held-out) pairs rather than labels."""
    first = cv[0] if isinstance(cv, list | tuple) and cv else None
    return (
        isinstance(first, list | tuple) and len(first) == 2 and np.ndim(first[0]) == 1
    )


def _run_splitter(splitter: Any, sample: Sample) -> list[Any]:
    """Call a scikit-learn splitter, and return its splits as positions in the original data."""
    kind = type(splitter)
    # scikit-learn's other splitters ignore groups, and warn of that.
    ignores = kind.__module__.startswith("sklearn.") and "Group" not in kind.__name__
    groups = None if ignores else sample.clusters
    splits = list(splitter.split(sample.exog, sample.endog, groups))
    # A splitter of fixed folds ignores its arguments, and counts the rows passed in.
    if len(getattr(splitter, "test_fold", sample.endog)) != len(sample.endog):
        return splits
    return [tuple(sample.positions[rows] for rows in pair) for pair in splits]


def _from_splits(splits: Any, sample: Sample) -> Ints | list[tuple[Ints, Ints]]:
    """Convert (training, held-out) positions in the original data to those in the sample.

    If each row is held out once and trained on otherwise, return a fold number for each row
    instead of the pairs. Empty or overlapping splits raise ValueError.
    """
    nobs = len(sample.endog)
    every, kept_at = np.arange(nobs), np.full(len(sample.source_index), -1)
    kept_at[sample.positions] = every
    try:
        renumbered = [[kept_at[np.asarray(rows)] for rows in pair] for pair in splits]
    except IndexError as error:
        raise ValueError(
            f"The splits given as cv must hold positions among the {len(kept_at):,} rows of "
            "the data. Make them from the same rows."
        ) from error
    pairs = [(np.sort(a[a >= 0]), np.sort(b[b >= 0])) for a, b in renumbered]
    if not pairs or not all(len(train) and len(test) for train, test in pairs):
        raise ValueError(
            "The splitter given as cv made no folds, or an empty one. Use fewer splits."
        )
    if any(np.isin(test, train).any() for train, test in pairs):
        raise ValueError(
            "The splitter given as cv trains on rows that it also holds out. Use one "
            "that keeps them apart."
        )
    held_out = np.concatenate([test for _, test in pairs])
    complements = all(len(train) + len(test) == nobs for train, test in pairs)
    if not complements or not np.array_equal(np.sort(held_out), every):
        return pairs
    labels = np.empty(nobs, int)
    for fold, (_, test) in enumerate(pairs):
        labels[test] = fold
    return labels
