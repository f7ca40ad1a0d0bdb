"""Build the design of new data as in training, and compute predictions from it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from lavareg._data.auxiliary import (
    ColumnLabel,
    Offset,
    labels_from_arrays,
    labels_from_table,
    one_column,
    read_labels,
)
from lavareg._data.formula.design import Design
from lavareg._data.formula.variables import Levels, evaluate_all, missing_rows
from lavareg._data.from_arrays import named_columns, read_matrix
from lavareg._data.from_formula import build_design, encode_levels
from lavareg._data.sample import FixedEffect, Schema
from lavareg._data.tables.columns import row_label
from lavareg._data.tables.foreign import row_labels, to_pandas
from lavareg._data.tables.limits import missing_in_rows, require_finite
from lavareg._data.tables.table import Table
from lavareg._types import Floats, Ints, Mask
from lavareg._warnings import counted, listing, warn

# A value is far outside the training range if it is this many ranges beyond it.
_FAR = 3.0

# How to name a categorical variable, its new values, and their training codes.
_Categorical = tuple[str, Levels, Ints]
# Turns a linear predictor into the mean of the outcome.
Mean: TypeAlias = Callable[[Floats], Floats]


@dataclass(frozen=True)
class NewRows:
    """New data, ready for prediction.

    Attributes
    ----------
    index, labelled
        The labels of all rows, and whether the result should be a pandas object.
    usable
        Flags the rows that can be predicted. The fields below cover only those.
    exog, fixed_effects, offset
        Their design, their level codes for each fixed effect, and their offset.
    averaged
        Flags the rows with a level not seen in training (code -2), which gets the mean effect.
    """

    index: pd.Index
    labelled: bool
    usable: Mask
    exog: Floats
    fixed_effects: list[Ints]
    averaged: Mask
    offset: Floats | float


def read_new_rows(
    schema: Schema, data: Any, absorb: Any, unseen: str, offsets: Mapping[str, Any]
) -> NewRows:
    """Build the design, fixed-effect codes and offset of new data, as in training.

    Columns are matched by name if both the model and the data have names, else by position.
    Rows with a missing value are marked unusable. For a level not seen in training,
    ``unseen`` raises ("raise"), marks the row unusable ("nan") or keeps it ("mean").
    """
    if not_row_wise := schema.terms_not_row_wise():
        warn(
            f"{listing(not_row_wise)} depends on other rows than its own, and is computed "
            "afresh on the new data. Use center() or standardize(), which remember the "
            "training data, or compute it as a column first."
        )
    by_label = row_labels(data) is not None
    data = data if sparse.issparse(data) else to_pandas(data)
    named = isinstance(data, Mapping | pd.Series | pd.DataFrame)
    by_name = named and schema.named_columns and not _is_lone_regressor(schema, data)
    categorical: list[_Categorical] = []
    if schema.design is not None:
        table = Table.of(data, one_row_allowed=True)
        codes, usable, categorical = _evaluate(schema.design, table)
    else:
        if by_name:
            table = Table.of(data, one_row_allowed=True)
            exog = named_columns(table, schema.names)
        else:
            exog = _by_position(schema, data)
            index = row_labels(data)
            if index is None or len(index) != exog.shape[0]:
                index = pd.RangeIndex(exog.shape[0])
                by_label = False
            table = Table(pd.DataFrame(index=index))
        usable = ~missing_in_rows(exog)

    columns = {}
    for argument, value in offsets.items():
        if isinstance(value, str | ColumnLabel) and by_name:
            columns[argument] = table.raw(getattr(value, "label", value))
        else:
            value = np.full(len(table), value) if isinstance(value, Real) else value
            columns[argument] = one_column(value, table.index, argument, by_label)
    offset = Offset.of(columns)
    if offset is not None:
        usable &= ~np.isnan(offset.values)
    fixed_effects = []
    new_levels = _effect_levels(schema.fixed_effects, table, absorb, by_label)
    for effect, levels in zip(schema.fixed_effects, new_levels, strict=True):
        fixed_effects.append(levels.codes_in(effect.levels))
        usable &= ~missing_rows(levels)
        if unseen != "mean":
            usable &= levels.codes_in(effect.alone) < 0
        categorical.append(
            (f"The fixed effect {effect.name}", levels, fixed_effects[-1])
        )
    new = np.zeros(len(usable), bool)
    for subject, levels, coded in categorical:
        new |= _unseen_rows(subject, levels, usable & (coded == -2), unseen)
    if unseen != "mean":
        usable &= ~new
    elif new.any():
        _require_shares(schema)
    usable &= ~_unconnected(schema.fixed_effects, fixed_effects, usable & ~new, unseen)

    rows = np.flatnonzero(usable)
    if offset is not None:
        offset.take(rows).require_finite(table.index[rows])
    if schema.design is None:
        exog = exog if usable.all() else exog[rows]
    elif len(rows):
        exog = build_design(schema.design, codes, rows, (len(rows), len(schema.names)))
    else:
        exog = np.zeros((0, len(schema.names)))
    ranges = require_finite(exog, schema.names, table.index[rows])
    _warn_of_extrapolation(schema, *ranges)
    fixed_effects = [coded[rows] for coded in fixed_effects]
    offset_values = 0.0 if offset is None else offset.values[rows]
    return NewRows(
        table.index, named, usable, exog, fixed_effects, new[rows], offset_values
    )


def check_unseen_option(unseen: object) -> None:
    """Raise ValueError unless ``unseen`` is "raise", "nan" or "mean"."""
    if unseen not in ("raise", "nan", "mean"):
        raise ValueError(
            f"unseen must be 'raise', 'nan' or 'mean', but got {unseen!r}."
        )


def _is_lone_regressor(schema: Schema, data: Any) -> bool:
    """Return True if a Series is the column of a one-regressor model, and not one row."""
    single = isinstance(data, pd.Series) and len(schema.names) == 1
    return single and schema.names[0] not in data.index


def _by_position(schema: Schema, data: Any) -> Floats:
    """Read new data as a matrix with the model's number of columns. 1-D data may be one row."""
    matrix, width = read_matrix(data)[0], len(schema.names)
    if isinstance(matrix, np.ndarray) and np.ndim(data) == 1 and width > 1:
        matrix = matrix.reshape(-1, len(matrix) or width)
    if matrix.shape[1] != width:
        lacks_constant = schema.intercept is not None and matrix.shape[1] == width - 1
        raise ValueError(
            f"exog has {counted(matrix.shape[1], 'column')}, but the model has {width}. "
            f"Pass the same columns{', the constant too' if lacks_constant else ''}."
        )
    return matrix


def _evaluate(
    design: Design, table: Table
) -> tuple[list[Floats | Ints], Mask, list[_Categorical]]:
    """Evaluate the design's factors on new data.

    Returns each factor's numbers or level codes (-2 for a level not seen in training), a
    mask of the rows without missing values, and (name, values, codes) of each categorical.
    """
    variables = design.variables
    expressions = [variable.expression for variable in variables]
    values = evaluate_all(expressions, table, [variable.kind for variable in variables])
    codes = encode_levels(variables, values)
    usable, categorical = np.ones(len(table), bool), []
    for variable, value, coded in zip(variables, values, codes, strict=True):
        usable &= ~missing_rows(value)
        if isinstance(value, Levels) and variable.seen is not None:
            coded[(coded >= 0) & ~variable.seen[np.maximum(coded, 0)]] = -2
            categorical.append((variable.expression.code, value, coded))
        elif len(coded) != variable.width and usable.any():
            raise ValueError(
                f"{variable.expression.code} has {counted(len(coded), 'column')} in the "
                f"new data, but had {variable.width} in training. Pass the same columns."
            )
    return codes, usable, categorical


def _effect_levels(
    fixed_effects: list[FixedEffect], table: Table, absorb: Any, by_label: bool
) -> list[Levels]:
    """Return the new rows' labels for each fixed effect, from the table or from ``absorb``."""
    expected = [effect for effect in fixed_effects if not effect.parts]
    if absorb is not None:
        passed = labels_from_arrays(absorb, table.index, by_label)
        names = [each.name for each in passed]
        if sorted(names) == sorted(effect.name for effect in expected):
            passed = [passed[names.index(effect.name)] for effect in expected]
    elif all(
        e.by_name and (e.name in table or table.in_index(e.name)) for e in expected
    ):
        passed = [read_labels(table.raw(e.name), e.name) for e in expected]
    else:
        passed = []
    if len(passed) != len(expected):
        raise ValueError(
            f"The model was given {counted(len(expected), 'fixed effect')} as arrays, "
            f"and predict got {len(passed)}. Pass the new rows' levels as absorb=, in "
            "the form used for fitting."
        )
    remaining = iter(passed)
    return [
        labels_from_table(effect.parts, table).values
        if effect.parts
        else next(remaining).values
        for effect in fixed_effects
    ]


def _unseen_rows(subject: str, levels: Levels, new: Mask, unseen: str) -> Mask:
    """Return the mask ``new``, but raise ValueError if it flags rows and unseen="raise"."""
    if unseen == "raise" and new.any():
        values = [repr(levels.distinct[code]) for code in np.unique(levels.codes[new])]
        raise ValueError(
            f"{subject} has {counted(len(values), 'level')} not seen in training: "
            f"{listing(values)}. Pass unseen='nan' to get NaN for those rows, or "
            "'mean' to give them the mean effect."
        )
    return new


def _require_shares(schema: Schema) -> None:
    """Raise ValueError if the model was saved without the level shares for unseen="mean"."""
    variables = [] if schema.design is None else schema.design.variables
    shares = [each.shares for each in variables if each.levels is not None]
    shares += [effect.shares for effect in schema.fixed_effects]
    if any(each is None for each in shares):
        raise ValueError(
            "unseen='mean' needs each level's share of the rows, which files of format "
            "version 1 lack. Build the model again, or pass unseen='nan'."
        )


def _unconnected(
    fixed_effects: list[FixedEffect], codes: list[Ints], usable: Mask, unseen: str
) -> Mask:
    """Flag rows whose levels of two fixed effects lie in different connected components.

    The sum of such effects is not identified. Raises ValueError unless unseen="nan".
    """
    unconnected = np.zeros(len(usable), bool)
    for effect, own in zip(fixed_effects, codes, strict=True):
        for earlier, other, link in zip(
            fixed_effects, codes, effect.links, strict=False
        ):
            rows = np.flatnonzero(usable)
            apart = rows[link[other[rows]] != link[len(earlier.levels) + own[rows]]]
            if len(apart) and unseen != "nan":
                pair = earlier.levels[other[apart[0]]], effect.levels[own[apart[0]]]
                raise ValueError(
                    f"The fixed effects {earlier.name} and {effect.name} have levels, "
                    f"such as {pair}, that are not connected by any training rows, so "
                    "their sum is unknown. Pass unseen='nan' to get NaN for those rows."
                )
            unconnected[apart] = True
    return unconnected


def _warn_of_extrapolation(schema: Schema, low: Floats, high: Floats) -> None:
    """Warn if new columns, from ``low`` to ``high``, far exceed the training range."""
    margin = _FAR * (schema.high - schema.low)
    far = (low < schema.low - margin) | (high > schema.high + margin)
    # An empty cell of an interaction was zero throughout and has coefficient zero.
    far = np.flatnonzero(far & ((schema.low != 0) | (schema.high != 0)))
    if len(far):
        at = far[0]
        value = high[at] if high[at] > schema.high[at] + margin[at] else low[at]
        warn(
            f"Predictions extrapolate: new values lie far outside the training range "
            f"in {listing([schema.names[column] for column in far])}. "
            f"{schema.names[at]} reaches {value:.4g}, and ran from "
            f"{schema.low[at]:.4g} to {schema.high[at]:.4g} in training."
        )


def identity(linear: Floats) -> Floats:
    """Return the linear predictor as it is: the inverse link of the linear model."""
    return linear


@dataclass(frozen=True)
class LinearPredictor:
    """The coefficients (p,), and for each fixed effect an estimate for each level.

    ``null`` is a random vector from the null space of the training design, in the same
    form. A new row on which it is not zero has no identified prediction.
    """

    params: Floats
    fixed_effects: list[Floats]
    null: "LinearPredictor | None" = None

    def at(self, exog: Floats, codes: list[Ints]) -> Floats:
        """Return ``exog @ params`` plus the fixed effects of the rows' level ``codes``."""
        pairs = zip(self.fixed_effects, codes, strict=True)
        levels = (values[code] for values, code in pairs)
        return np.asarray(sum(levels, exog @ self.params))


class ClipRange(NamedTuple):
    """The interaction terms' part of a linear predictor, or None, and its training range.

    Prediction clips that part to ``[low, high]``.
    """

    part: LinearPredictor | None
    low: float
    high: float


@dataclass(frozen=True)
class Request:
    """Everything that `predict` needs besides the new data.

    ``unseen`` is the policy for new levels, and ``for_intervals`` adds a warning about
    them. ``offsets`` has the new rows' offset and exposure, as names or values. ``mean``
    is the inverse link.
    """

    schema: Schema
    predictor: LinearPredictor
    clip_range: ClipRange | None = None
    unseen: str = "raise"
    for_intervals: bool = False
    offsets: Mapping[str, Any] = field(default_factory=dict)
    mean: Mean = identity


def predict(request: Request, data: Any, absorb: Any, flagged: bool = False) -> Any:
    """Return the predicted mean of each new row, or NaN where there is none.

    The result is a Series for labelled data, else an array. If ``flagged``, it is a
    DataFrame with "mean" and "bounded", which marks the rows that `ClipRange` changed.
    """
    schema, predictor = request.schema, request.predictor
    clip_range = request.clip_range
    rows = read_new_rows(schema, data, absorb, request.unseen, request.offsets)

    if request.for_intervals and rows.averaged.any():
        warn(
            f"The intervals of {counted(int(rows.averaged.sum()), 'row')} with a new level "
            "may be much too narrow: they do not allow for how that level differs from the "
            "mean. Pass unseen='nan' to leave them out."
        )

    def evaluate(predictor: LinearPredictor) -> Floats:
        # A new level's code is -2, so its mean effect is second from the end.
        pairs = zip(schema.fixed_effects, predictor.fixed_effects, strict=True)
        with_means = [
            values if fe.shares is None else np.append(values, [fe.shares @ values, 0])
            for fe, values in pairs
        ]
        extended = LinearPredictor(predictor.params, with_means)
        return extended.at(rows.exog, rows.fixed_effects)

    values, excess = np.full(len(rows.index), np.nan), np.zeros(len(rows.index))
    if clip_range is not None and clip_range.part is not None:
        part = evaluate(clip_range.part)
        beyond = part - np.clip(part, clip_range.low, clip_range.high)
        # The extreme training rows must not be moved by rounding error.
        rounding = 1e-13 * abs(rows.exog) @ np.abs(clip_range.part.params)
        slack = 1e-7 * (clip_range.high - clip_range.low) + rounding
        excess[rows.usable] = np.where(np.abs(beyond) > slack, beyond, 0.0)
    values[rows.usable] = evaluate(predictor) + rows.offset
    values = request.mean(values - excess)
    if predictor.null is not None:
        size = 1 + abs(rows.exog) @ np.abs(predictor.null.params)
        is_nonzero = np.abs(evaluate(predictor.null)) > 1e-6 * size
        undetermined = np.flatnonzero(rows.usable)[is_nonzero & ~rows.averaged]
        if len(undetermined) and request.unseen != "nan":
            raise ValueError(
                f"The training rows do not determine a prediction for "
                f"{counted(len(undetermined), 'new row')}, first in row "
                f"{row_label(rows.index, undetermined[0])}: no training row was in that "
                "cell, or unpenalised columns or fixed effects that always moved together "
                "differ there. Pass unseen='nan' to get NaN for those rows."
            )
        values[undetermined], excess[undetermined] = np.nan, 0.0
    if flagged:
        return pd.DataFrame({"mean": values, "bounded": excess != 0}, rows.index)
    return pd.Series(values, rows.index) if rows.labelled else values
