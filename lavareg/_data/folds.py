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
    if not isinstance(cv, list | tuple) or not cv:
        return False
    first = cv[0]
    is_pair = isinstance(first, list | tuple) and len(first) == 2
    return is_pair and np.ndim(first[0]) == 1


def _run_splitter(splitter: Any, sample: Sample) -> list[Any]:
    """Call a scikit-learn splitter, and return its splits as positions in the original data."""
    kind = type(splitter)
    # scikit-learn's other splitters ignore groups, and warn of that.
    ignores = kind.__module__.startswith("sklearn.") and "Group" not in kind.__name__
    groups = None if ignores else sample.clusters
    splits = list(splitter.split(sample.exog, sample.endog, groups))
    # PredefinedSplit ignores its arguments. If its labels are not for the sample's rows,
    # they are for the original data's, and so are its splits.
    if hasattr(splitter, "test_fold") and len(splitter.test_fold) != len(sample.endog):
        return splits
    return [tuple(sample.positions[rows] for rows in pair) for pair in splits]


def _from_splits(splits: Any, sample: Sample) -> Ints | list[tuple[Ints, Ints]]:
    """Convert (training, held-out) positions in the original data to those in the sample.

    If each row is held out once and trained on otherwise, return a fold number for each row
    instead of the pairs. Empty or overlapping splits raise ValueError.
    """
    nobs = len(sample.endog)
    # Each original row's position in the sample, or -1 if it was dropped.
    kept_at = np.full(len(sample.source_index), -1)
    kept_at[sample.positions] = np.arange(nobs)
    try:
        renumbered = [[kept_at[np.asarray(rows)] for rows in pair] for pair in splits]
    except IndexError as error:
        raise ValueError(
            f"The splits given as cv must hold positions among the {len(kept_at):,} rows of "
            "the data. Make them from the same rows."
        ) from error
    pairs = [
        (np.sort(train[train >= 0]), np.sort(test[test >= 0]))
        for train, test in renumbered
    ]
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
    trains_on_rest = all(len(train) + len(test) == nobs for train, test in pairs)
    each_held_out_once = np.array_equal(np.sort(held_out), np.arange(nobs))
    if not (trains_on_rest and each_held_out_once):
        return pairs
    labels = np.empty(nobs, int)
    for fold, (_, test) in enumerate(pairs):
        labels[test] = fold
    return labels
