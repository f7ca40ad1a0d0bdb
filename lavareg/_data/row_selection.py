"""Outcomes that are events or counts."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lavareg._data.auxiliary import AuxiliaryColumns, one_column
from lavareg._data.formula.variables import Levels, missing_rows, sort_levels
from lavareg._data.sample import FixedEffect, Sample, Schema
from lavareg._data.tables.columns import row_label
from lavareg._data.tables.foreign import has_labels, to_pandas
from lavareg._data.tables.limits import require_finite
from lavareg._data.tables.text import warn_of_untidy_labels
from lavareg._numerics.glm.irls import FAMILIES
from lavareg._numerics.rows.fixed_effects import components
from lavareg._types import Floats, Ints, Mask
from lavareg._warnings import counted, listing, warn

MISSING = "missing values"
ZERO_WEIGHT = "zero weight"
SINGLETON = "alone in a fixed effect"
UNIFORM = "no variation of the outcome in a fixed effect"


def is_binary(family: str | None) -> bool:
    """Say whether the outcome is an event."""
    return family is not None and FAMILIES[family].binary


def two_levels(
    observed: Iterable[Any], declared: list[Any] | None, name: str
) -> list[Any]:
    """Order an outcome's levels, so that the second is the event, as in "no" and "Yes"."""
    present = set(observed)
    if declared is None and all(isinstance(level, str) for level in present):
        declared = sorted(present, key=lambda text: (text.casefold(), text))
    levels = [level for level in declared or sort_levels(present) if level in present]
    if len(levels) != 2:
        raise ValueError(
            f"A binary outcome needs two values, but {name} has {len(levels):,}: "
            f"{listing([repr(level) for level in levels])}. Use rows with both outcomes, and "
            f"name the event if there are more, as in I({name} == 'yes')."
        )
    return levels


def as_events(values: Levels, levels: list[Any]) -> Floats:
    """Code the second level as one and others as zero. A third is in dropped rows only."""
    return np.where(values.codes < 0, np.nan, values.codes_in(levels) == 1)


def levels_in(values: Levels, rows: Mask) -> list[Any]:
    """List the levels of the complete ``rows``, if all rows together have over two."""
    if len(values.distinct) <= 2:
        return values.distinct
    return [
        values.distinct[code] for code in np.unique(values.codes[rows]) if code >= 0
    ]


def require_in_range(
    endog: Floats, family: str | None, name: str, index: pd.Index
) -> None:
    """Refuse values that the family cannot have."""
    if family is None:
        return
    wrong = (endog != 0) & (endog != 1) if is_binary(family) else endog < 0
    if not wrong.any():
        return
    at = int(wrong.argmax())
    first = f"{name} is {endog[at]:g} in row {row_label(index, at)}"
    if is_binary(family):
        raise ValueError(
            f"A binary outcome must be 0 or 1, true or false, or two text levels, but {first}. "
            + (
                "Shares are not supported: use family='poisson' or the linear model."
                if 0 < endog[at] < 1
                else f"Recode it by naming the event, as in I({name} == {endog.max():g})."
            )
        )
    raise ValueError(
        f"A Poisson outcome cannot be negative, but {first}. Correct or drop such rows, or "
        "use the linear model."
    )


def boundary_masks(endog: Floats, family: str | None) -> list[Mask]:
    """Flag the rows at each value that only an infinite coefficient can fit."""
    if family is None:
        return []
    return [endog == 0, endog == 1] if is_binary(family) else [endog == 0]


def subset_rows(subset: Any, index: pd.Index) -> Ints:
    """Turn a boolean mask or a list of index labels into positions."""
    labelled, subset = has_labels(subset), to_pandas(subset)
    subset = subset.array if isinstance(subset, pd.Series) and not labelled else subset
    if not pd.api.types.is_list_like(subset):
        raise TypeError(
            f"subset must be a boolean mask or index labels, but got {subset!r}. "
            "Write it as data['year'] > 2000, for example."
        )
    if pd.api.types.infer_dtype(subset) == "boolean":
        mask = one_column(subset, index, "subset", by_label=True)
        return np.flatnonzero(mask.astype("boolean").fillna(False).to_numpy(bool))
    rows = index.get_indexer_for(list(subset))
    if (rows < 0).any():
        absent = [label for label in subset if label not in index]
        raise ValueError(
            f"subset has labels that are not in the index: {listing(absent)}. Pass "
            "labels of the index, or a boolean mask."
        )
    if len(np.unique(rows)) < len(rows):
        raise ValueError(
            "subset is read as index labels, and would use some rows more than once. "
            "Pass a boolean mask, such as data['employed'] == 1."
        )
    return rows


def weighted_rows(auxiliary: AuxiliaryColumns) -> Ints | None:
    """Return the positions left once zero weights go, or None if there are none."""
    if auxiliary.weights is None or auxiliary.weights.all():
        return None
    return np.flatnonzero(auxiliary.weights != 0)


def complete_rows(
    missing_masks: Iterable[tuple[str, Mask]],
    auxiliary: AuxiliaryColumns,
    index: pd.Index,
    missing: str,
) -> tuple[Mask, dict[str, int]]:
    """Flag the rows without a gap, and count the gaps of each variable with any."""
    named = list(missing_masks)
    if auxiliary.weights is not None:
        label = f"weights ({auxiliary.weights_name})"
        named.append((label, np.isnan(auxiliary.weights)))
    if auxiliary.offset is not None:
        named.append((auxiliary.offset.label, np.isnan(auxiliary.offset.values)))
    labels = [*auxiliary.fixed_effects, *auxiliary.clusterings]
    named += [(grouping.name, missing_rows(grouping.values)) for grouping in labels]

    keep, counts = np.ones(len(index), bool), {}
    for name, mask in named:
        if count := int(np.count_nonzero(mask)):
            if missing == "raise":
                raise ValueError(
                    f"{name} has a missing value (NaN) in {counted(count, 'row')}, "
                    f"first in row {row_label(index, int(mask.argmax()))}. Pass "
                    "missing='drop' to leave such rows out, or fill them in."
                )
            counts[name] = count
            keep &= ~mask
    return keep, counts


def count_dropped(
    zero_weights: int,
    candidates: int,
    complete: int,
    kept: int,
    missing_counts: dict[str, int],
    uniform: int,
) -> dict[str, int]:
    """Count the rows dropped for each reason, and refuse a sample with none left."""
    counts = candidates - complete, zero_weights, uniform, complete - kept - uniform
    reasons = zip((MISSING, ZERO_WEIGHT, UNIFORM, SINGLETON), counts, strict=True)
    dropped = {why: count for why, count in reasons if count}
    if not kept:
        raise _no_rows_error(candidates, missing_counts, dropped)
    if kept < candidates / 2:
        lost = [f"{dropped[why]:,} ({why})" for why in dropped if why != ZERO_WEIGHT]
        warn(
            f"Only {kept:,} of {candidates:,} rows are left. Dropped: {', '.join(lost)}."
            + f" The most missing values are in {_most_missing(missing_counts)}."
            * bool(missing_counts)
        )
    return dropped


def _most_missing(missing_counts: dict[str, int]) -> str:
    worst = sorted(missing_counts, key=lambda name: -missing_counts[name])
    return listing([f"{name} ({missing_counts[name]:,})" for name in worst])


def _no_rows_error(
    total: int, counts: dict[str, int], dropped: dict[str, int]
) -> ValueError:
    """Explain why nothing is left to fit."""
    if total and dropped.get(MISSING) == total:
        return ValueError(
            f"No complete row is left of {total:,}. The most missing values are in "
            f"{_most_missing(counts)}. Leave those variables out, or fill them in."
        )
    reasons = ", ".join(f"{why}: {count:,}" for why, count in dropped.items())
    return ValueError(
        f"The sample has no rows{f' left (dropped for {reasons})' if reasons else ''}. "
        "Check the data, subset, weights and fixed effects."
    )


def drop_uninformative(
    keep: Mask, fixed_effects: Sequence[Ints], limits: Sequence[Mask]
) -> tuple[Mask, int]:
    """Drop, again and again, the levels whose rows their effect fits exactly.

    Those have one row, or all their outcomes at one of the ``limits``. The rows of that
    second kind are counted.
    """
    if not fixed_effects:
        return keep, 0
    rows, count = np.flatnonzero(keep), 0
    while len(rows):
        alone, uniform = np.zeros((2, len(rows)), bool)
        for codes in (e if len(rows) == len(keep) else e[rows] for e in fixed_effects):
            sizes = np.bincount(codes)
            alone |= (sizes == 1)[codes]
            for limit in limits:
                uniform |= (np.bincount(codes, limit[rows]) == sizes)[codes]
        if not (gone := alone | uniform).any():
            break
        rows, count = rows[~gone], count + int(uniform.sum())
    kept = np.zeros_like(keep)
    kept[rows] = True
    return kept, count


@dataclass(frozen=True)
class Selection:
    """The rows kept among the candidates, which stood at ``source_rows`` in the source."""

    source_index: pd.Index
    source_rows: Ints
    rows: Ints | None
    auxiliary: AuxiliaryColumns
    dropped: dict[str, int]
    missing_in: list[str]
    singletons: AuxiliaryColumns

    @classmethod
    def make(
        cls,
        source_index: pd.Index,
        source_rows: Ints | None,
        zero_weights: int,
        missing_masks: Iterable[tuple[str, Mask]],
        auxiliary: AuxiliaryColumns,
        missing: str,
        limits: Sequence[Mask] = (),
    ) -> "Selection":
        """Find the one sample that all variables share."""
        index = source_index if source_rows is None else source_index[source_rows]
        complete, counts = complete_rows(missing_masks, auxiliary, index, missing)
        codes = [effect.values.codes for effect in auxiliary.fixed_effects]
        keep, uniform = drop_uninformative(complete, codes, limits)
        sizes = len(index), int(complete.sum()), int(keep.sum())
        dropped = count_dropped(zero_weights, *sizes, counts, uniform)
        rows = None if keep.all() else np.flatnonzero(keep)
        return cls(
            source_index,
            np.arange(len(index)) if source_rows is None else source_rows,
            rows,
            auxiliary if rows is None else auxiliary.take(rows),
            dropped,
            sorted(counts, key=lambda name: -counts[name]),
            auxiliary.take(np.flatnonzero(complete & ~keep)),
        )

    @property
    def positions(self) -> Ints:
        """Where the kept rows stood in the source."""
        return self.source_rows if self.rows is None else self.source_rows[self.rows]

    def finish(
        self,
        endog: Floats,
        exog: Floats,
        ranges: tuple[Floats, Floats] | None = None,
        not_row_wise: Sequence[str] = (),
        **described: Any,
    ) -> tuple[Schema, Sample]:
        """Check the kept rows, and package them with the rest of their schema."""
        auxiliary, clusterings, fixed_effects = self.auxiliary, [], []
        codes: list[Ints] = []
        for each in auxiliary.clusterings:
            numbered, present = pd.factorize(each.values.codes)
            labels = list(map(each.values.distinct.__getitem__, present.tolist()))
            warn_of_untidy_labels(labels, f"groups ({each.name})")
            clusterings.append(numbered)
        for each, dropped in zip(
            auxiliary.fixed_effects, self.singletons.fixed_effects, strict=True
        ):
            numbered, present = pd.factorize(each.values.codes)
            distinct = each.values.distinct
            levels = list(map(distinct.__getitem__, present.tolist()))
            lone = dropped.values.codes[~np.isin(dropped.values.codes, present)]
            alone = [distinct[at] for at in np.unique(lone)]
            links = [components(earlier, numbered)[1] for earlier in codes]
            shares = np.bincount(numbered, auxiliary.weights)
            shares = shares / shares.sum()
            row_wise = not any(part.code in not_row_wise for part in each.parts)
            warn_of_untidy_labels(levels + alone, f"The fixed effect {each.name}")
            effect = FixedEffect(each.name, levels, each.parts, links, alone, row_wise)
            fixed_effects.append(replace(effect, by_name=each.by_name, shares=shares))
            codes.append(numbered)
        sample = Sample(
            endog,
            exog,
            auxiliary.weights,
            clusterings[0] if clusterings else None,
            codes,
            self.source_index.copy(),
            self.positions,
            clusterings[1] if len(clusterings) > 1 else None,
            None if auxiliary.offset is None else auxiliary.offset.values,
        )
        counts = [int(each.max()) + 1 for each in clusterings]
        index = sample.index
        require_finite(endog[:, None], [described["outcome"]], index)
        if auxiliary.offset is not None:
            auxiliary.offset.require_finite(index)
        require_in_range(endog, described["family"], described["outcome"], index)
        low, high = require_finite(exog, described["names"], index, ranges)
        schema = Schema(
            nobs=len(endog),
            low=low,
            high=high,
            dropped=self.dropped,
            missing_in=self.missing_in,
            weights=auxiliary.weights_name,
            groups=None if auxiliary.groups is None else auxiliary.groups.name,
            group_count=counts[0] if counts else 0,
            second_groups=auxiliary.clusterings[1].name if len(counts) > 1 else None,
            second_count=counts[1] if len(counts) > 1 else 0,
            fixed_effects=fixed_effects,
            offsets={} if auxiliary.offset is None else auxiliary.offset.names,
            **described,
        )
        return schema, sample
