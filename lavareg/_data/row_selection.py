"""Choose the rows of the estimation sample, and check the outcome against its family.

Rows are dropped if they are outside ``subset``, have zero weight or a missing value, or
are fitted exactly by a fixed effect.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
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

# The reasons for dropping a row, as the summary shows them.
MISSING = "missing values"
ZERO_WEIGHT = "zero weight"
SINGLETON = "alone in a fixed effect"
UNIFORM = "no variation of the outcome in a fixed effect"


def is_binary(family: str | None) -> bool:
    """Return True if the GLM family has a 0/1 outcome. None is the linear model."""
    return family is not None and FAMILIES[family].binary


def two_levels(
    observed: Iterable[Any], declared: list[Any] | None, name: str
) -> list[Any]:
    """Return a binary outcome's levels as [non-event, event], and raise unless there are two.

    The order of those ``observed`` is the ``declared`` one if any, else sorted ignoring case,
    as in "no", "Yes". ``name`` is the outcome's, for the message.
    """
    present = set(observed)
    if declared is None and all(isinstance(level, str) for level in present):
        declared = sorted(present, key=lambda text: (text.casefold(), text))
    order = declared or sort_levels(present)
    levels = [level for level in order if level in present]
    if len(levels) != 2:
        raise ValueError(
            f"A binary outcome needs two values, but {name} has {len(levels):,}: "
            f"{listing([repr(level) for level in levels])}. Use rows with both outcomes, and "
            f"name the event if there are more, as in I({name} == 'yes')."
        )
    return levels


def as_events(values: Levels, levels: list[Any]) -> Floats:
    """Return 1.0 where the outcome is ``levels[1]``, NaN where it is missing, else 0.0."""
    return np.where(values.codes < 0, np.nan, values.codes_in(levels) == 1)


def levels_in(values: Levels, rows: Mask) -> list[Any]:
    """List a binary outcome's levels. If it has over two, list only those in ``rows``.

    A third level may occur only in rows that are dropped, and is then no error.
    """
    if len(values.distinct) <= 2:
        return values.distinct
    codes = np.unique(values.codes[rows])
    return [values.distinct[code] for code in codes if code >= 0]


def require_in_range(
    endog: Floats, family: str | None, name: str, index: pd.Index
) -> None:
    """Raise ValueError if a binary outcome is not 0 or 1, or a Poisson one is negative."""
    if family is None:
        return
    wrong = (endog != 0) & (endog != 1) if is_binary(family) else endog < 0
    if not wrong.any():
        return
    at = int(wrong.argmax())
    first = f"{name} is {endog[at]:g} in row {row_label(index, at)}"
    if is_binary(family):
        if 0 < endog[at] < 1:
            remedy = (
                "Shares are not supported: use family='poisson' or the linear model."
            )
        else:
            remedy = (
                f"Recode it by naming the event, as in I({name} == {endog.max():g})."
            )
        raise ValueError(
            f"A binary outcome must be 0 or 1, true or false, or two text levels, but {first}. "
            + remedy
        )
    raise ValueError(
        f"A Poisson outcome cannot be negative, but {first}. Correct or drop such rows, or "
        "use the linear model."
    )


def boundary_masks(endog: Floats, family: str | None) -> list[Mask]:
    """Return a row mask for each outcome value that a GLM's mean reaches only in the limit.

    That is ``[y == 0, y == 1]`` if binary, ``[y == 0]`` for Poisson, and ``[]`` if linear.
    """
    if family is None:
        return []
    return [endog == 0, endog == 1] if is_binary(family) else [endog == 0]


def subset_rows(subset: Any, index: pd.Index, by_label: bool) -> Ints:
    """Turn a boolean mask or a list of index labels into positions in ``index``.

    A mask that is a Series is matched to the rows by its index if ``by_label``.
    """
    labelled = has_labels(subset)
    subset = to_pandas(subset)
    if isinstance(subset, pd.Series) and not labelled:  # The conversion made its index.
        subset = subset.array
    if not pd.api.types.is_list_like(subset):
        raise TypeError(
            f"subset must be a boolean mask or index labels, but got {subset!r}. "
            "Write it as data['year'] > 2000, for example."
        )
    if pd.api.types.infer_dtype(subset) == "boolean":
        mask = one_column(subset, index, "subset", by_label)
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
    """Return the positions of the rows whose weight is not zero, or None if that is all."""
    if auxiliary.weights is None or auxiliary.weights.all():
        return None
    return np.flatnonzero(auxiliary.weights != 0)


def complete_rows(
    missing_masks: Iterable[tuple[str, Mask]],
    auxiliary: AuxiliaryColumns,
    index: pd.Index,
    missing: str,
) -> tuple[Mask, dict[str, int]]:
    """Return a mask of the rows without missing values, and their count by variable.

    ``missing_masks`` has (name, mask) pairs, to which the auxiliary columns are added. With
    missing="raise", any missing value raises ValueError.
    """
    named = list(missing_masks)
    if auxiliary.weights is not None:
        label = f"weights ({auxiliary.weights_name})"
        named.append((label, np.isnan(auxiliary.weights)))
    if auxiliary.offset is not None:
        named.append((auxiliary.offset.label, np.isnan(auxiliary.offset.values)))
    labels = [*auxiliary.fixed_effects, *auxiliary.clusterings]
    named += [(grouping.name, missing_rows(grouping.values)) for grouping in labels]

    keep = np.ones(len(index), bool)
    counts = {}
    for name, mask in named:
        count = int(np.count_nonzero(mask))
        if count:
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
    """Return the number of rows dropped for each reason.

    ``zero_weights`` rows had zero weight. ``candidates``, ``complete`` and ``kept`` count the
    rows left after dropping those, then missing values, then uninformative fixed-effect
    levels. Of that last step, ``uniform`` rows went for a constant outcome. ``missing_counts``
    is by variable, for messages. Raises ValueError if no row is left, and warns if under half
    are.
    """
    counts = {
        MISSING: candidates - complete,
        ZERO_WEIGHT: zero_weights,
        UNIFORM: uniform,
        SINGLETON: complete - kept - uniform,
    }
    dropped = {why: count for why, count in counts.items() if count}
    if not kept:
        raise _no_rows_error(candidates, missing_counts, dropped)
    if kept < candidates / 2:
        lost = [f"{dropped[why]:,} ({why})" for why in dropped if why != ZERO_WEIGHT]
        reasons = ", ".join(lost)
        message = f"Only {kept:,} of {candidates:,} rows are left. Dropped: {reasons}."
        if missing_counts:
            message += (
                f" The most missing values are in {_most_missing(missing_counts)}."
            )
        warn(message)
    return dropped


def _most_missing(missing_counts: dict[str, int]) -> str:
    """List the variables with the most missing values, as in ``"x (12), z (3)"``."""
    worst = sorted(missing_counts, key=lambda name: -missing_counts[name])
    return listing([f"{name} ({missing_counts[name]:,})" for name in worst])


def _no_rows_error(
    total: int, counts: dict[str, int], dropped: dict[str, int]
) -> ValueError:
    """Return the error for an empty sample, which says why its ``total`` rows are gone.

    ``counts`` has each variable's missing values, and ``dropped`` the rows for each reason.
    """
    if total and dropped.get(MISSING) == total:
        return ValueError(
            f"No complete row is left of {total:,}. The most missing values are in "
            f"{_most_missing(counts)}. Leave those variables out, or fill them in."
        )
    reasons = ", ".join(f"{why}: {count:,}" for why, count in dropped.items())
    cause = f" left (dropped for {reasons})" if reasons else ""
    return ValueError(
        f"The sample has no rows{cause}. "
        "Check the data, subset, weights and fixed effects."
    )


def drop_uninformative(
    keep: Mask, fixed_effects: Sequence[Ints], limits: Sequence[Mask]
) -> tuple[Mask, int]:
    """Drop the rows that a fixed effect fits exactly, repeating until none is left.

    Those are singleton levels, and levels whose rows all lie in one of the masks ``limits``,
    such as ``y == 0`` for Poisson. ``keep`` flags the rows to start from, and ``fixed_effects``
    has each effect's level codes. Returns the new mask, and the number of rows that were
    dropped for lying in a limit.
    """
    if not fixed_effects:
        return keep, 0
    rows = np.flatnonzero(keep)
    uniform_count = 0
    while len(rows):
        alone = np.zeros(len(rows), bool)
        uniform = np.zeros(len(rows), bool)
        for codes in fixed_effects:
            if len(rows) < len(keep):
                codes = codes[rows]
            sizes = np.bincount(codes)
            alone |= (sizes == 1)[codes]
            for limit in limits:
                sizes_at_limit = np.bincount(codes, limit[rows])
                uniform |= (sizes_at_limit == sizes)[codes]
        dropped = alone | uniform
        if not dropped.any():
            break
        rows = rows[~dropped]
        uniform_count += int(uniform.sum())
    kept = np.zeros_like(keep)
    kept[rows] = True
    return kept, uniform_count


@dataclass(frozen=True)
class Selection:
    """Which rows make up the estimation sample, and why the others were dropped.

    Attributes
    ----------
    source_index, source_rows
        The labels of the original data, and the positions in it of the candidate rows:
        those in the subset with a weight other than zero.
    rows
        The positions of the kept rows among the candidates, or None for all.
    auxiliary, singletons
        The auxiliary columns of the kept rows, and of those that a fixed effect fits exactly.
    dropped, missing_in
        The count for each reason, and the variables with missing values, most first.
    """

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
        """Drop candidate rows with missing values, then those a fixed effect fits exactly.

        The candidates are at ``source_rows`` (None for all) of the data, whose labels are
        ``source_index``. ``zero_weights`` rows were dropped before. ``missing_masks`` has
        (variable, mask of missing rows), and ``missing`` is "raise" or "drop". ``limits`` flags
        the outcomes that a GLM's mean reaches only in the limit.
        """
        index = source_index if source_rows is None else source_index[source_rows]
        complete, counts = complete_rows(missing_masks, auxiliary, index, missing)
        codes = [effect.values.codes for effect in auxiliary.fixed_effects]
        keep, uniform = drop_uninformative(complete, codes, limits)
        dropped = count_dropped(
            zero_weights,
            candidates=len(index),
            complete=int(complete.sum()),
            kept=int(keep.sum()),
            missing_counts=counts,
            uniform=uniform,
        )
        rows = None if keep.all() else np.flatnonzero(keep)
        return cls(
            source_index=source_index,
            source_rows=np.arange(len(index)) if source_rows is None else source_rows,
            rows=rows,
            auxiliary=auxiliary if rows is None else auxiliary.take(rows),
            dropped=dropped,
            missing_in=sorted(counts, key=lambda name: -counts[name]),
            singletons=auxiliary.take(np.flatnonzero(complete & ~keep)),
        )

    @property
    def positions(self) -> Ints:
        """The positions of the kept rows in the original data."""
        return self.source_rows if self.rows is None else self.source_rows[self.rows]

    def _number_clusters(self) -> list[Ints]:
        """Return each clustering's codes from zero in the kept rows. Warn of untidy labels."""
        clusterings = []
        for labels in self.auxiliary.clusterings:
            codes, present = pd.factorize(labels.values.codes)
            distinct = labels.values.distinct
            levels = [distinct[code] for code in present.tolist()]
            warn_of_untidy_labels(levels, f"groups ({labels.name})")
            clusterings.append(codes)
        return clusterings

    def _number_fixed_effects(
        self, not_row_wise: Sequence[str]
    ) -> tuple[list[FixedEffect], list[Ints]]:
        """Return each fixed effect's description, and its codes from zero in the kept rows.

        ``not_row_wise`` has the code of the expressions that depend on other rows. Warns of
        untidy labels.
        """
        effects = []
        all_codes: list[Ints] = []
        pairs = zip(
            self.auxiliary.fixed_effects, self.singletons.fixed_effects, strict=True
        )
        for kept, dropped in pairs:
            codes, present = pd.factorize(kept.values.codes)
            distinct = kept.values.distinct
            levels = [distinct[code] for code in present.tolist()]
            # The levels that lost all their rows, because an effect fitted those exactly.
            lost_codes = dropped.values.codes[~np.isin(dropped.values.codes, present)]
            alone = [distinct[code] for code in np.unique(lost_codes)]
            warn_of_untidy_labels(levels + alone, f"The fixed effect {kept.name}")
            level_weights = np.bincount(codes, self.auxiliary.weights)
            effect = FixedEffect(
                name=kept.name,
                levels=levels,
                parts=kept.parts,
                links=[components(earlier, codes)[1] for earlier in all_codes],
                alone=alone,
                row_wise=not any(part.code in not_row_wise for part in kept.parts),
                by_name=kept.by_name,
                shares=level_weights / level_weights.sum(),
            )
            effects.append(effect)
            all_codes.append(codes)
        return effects, all_codes

    def finish(
        self,
        endog: Floats,
        exog: Floats,
        ranges: tuple[Floats, Floats] | None = None,
        not_row_wise: Sequence[str] = (),
        *,
        has_labels: bool,
        **described: Any,
    ) -> tuple[Schema, Sample]:
        """Return the `Schema` and `Sample` for the kept rows' outcome and design.

        Renumbers clusters and fixed-effect levels from zero, and raises ValueError for
        infinite values or an outcome outside the family's range. ``ranges`` has the
        columns' minima and maxima if known, and ``not_row_wise`` the code of the expressions
        that depend on other rows. ``has_labels`` is True if the data came with its own index.
        ``described`` has further fields of the schema.
        """
        auxiliary = self.auxiliary
        clusterings = self._number_clusters()
        fixed_effects, effect_codes = self._number_fixed_effects(not_row_wise)
        sample = Sample(
            endog=endog,
            exog=exog,
            weights=auxiliary.weights,
            clusters=clusterings[0] if clusterings else None,
            second_clusters=clusterings[1] if len(clusterings) > 1 else None,
            fixed_effects=effect_codes,
            source_index=self.source_index.copy(),
            positions=self.positions,
            offset=None if auxiliary.offset is None else auxiliary.offset.values,
            has_labels=has_labels,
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
