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
from lavareg._data.tables.columns import UNKNOWN_CODE, row_label
from lavareg._data.tables.foreign import row_labels, to_pandas
from lavareg._data.tables.limits import missing_in_rows, require_finite
from lavareg._data.tables.table import Table
from lavareg._types import Floats, Ints, Mask
from lavareg._warnings import counted, listing, warn

# A value is far outside the training range if it is this many ranges beyond it.
_FAR = 3.0
# The rounding error of x'b, as a share of |x|'|b|.
_ROUNDING = 1e-13
# A prediction is clipped only if it passes the training range by this share of that range.
_CLIP_TOLERANCE = 1e-7
# For a null vector v of the design, x'v is zero if it is under this share of 1 + |x|'|v|.
_NULL_TOLERANCE = 1e-6

# Turns a linear predictor into the mean of the outcome.
Mean: TypeAlias = Callable[[Floats], Floats]


class _Categorical(NamedTuple):
    """A categorical variable's ``name`` in messages, new ``values``, and training ``codes``."""

    name: str
    values: Levels
    codes: Ints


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
    ``absorb`` has the fixed effects that were given as arrays, and ``offsets`` the offset and
    exposure. Rows with a missing value are marked unusable. For a level not seen in training,
    ``unseen`` raises ("raise"), marks the row unusable ("nan") or keeps it ("mean").
    """
    not_row_wise = schema.terms_not_row_wise()
    if not_row_wise:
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

    offset = _read_offset(offsets, table, by_name, by_label)
    if offset is not None:
        usable &= ~np.isnan(offset.values)

    fixed_effects = []
    new_levels = _effect_levels(schema.fixed_effects, table, absorb, by_label)
    for effect, levels in zip(schema.fixed_effects, new_levels, strict=True):
        coded = levels.codes_in(effect.levels)
        fixed_effects.append(coded)
        categorical.append(
            _Categorical(f"The fixed effect {effect.name}", levels, coded)
        )
        usable &= ~missing_rows(levels)
        if unseen != "mean":  # A level that was dropped in training has no estimate.
            usable &= levels.codes_in(effect.alone) < 0

    has_new_level = _rows_with_new_levels(categorical, usable, unseen)
    if unseen != "mean":
        usable &= ~has_new_level
    elif has_new_level.any():
        _require_shares(schema)
    all_known = usable & ~has_new_level
    usable &= ~_unconnected(schema.fixed_effects, fixed_effects, all_known, unseen)

    rows = np.flatnonzero(usable)
    if offset is not None:
        offset.take(rows).require_finite(table.index[rows])
    if schema.design is None:
        exog = exog if usable.all() else exog[rows]
    elif len(rows):
        exog = build_design(schema.design, codes, rows, (len(rows), len(schema.names)))
    else:
        exog = np.zeros((0, len(schema.names)))
    low, high = require_finite(exog, schema.names, table.index[rows])
    _warn_of_extrapolation(schema, low, high)
    return NewRows(
        index=table.index,
        labelled=named,
        usable=usable,
        exog=exog,
        fixed_effects=[coded[rows] for coded in fixed_effects],
        averaged=has_new_level[rows],
        offset=0.0 if offset is None else offset.values[rows],
    )


def _read_offset(
    offsets: Mapping[str, Any], table: Table, by_name: bool, by_label: bool
) -> Offset | None:
    """Return the new rows' offset from the arguments "offset" and "exposure", or None.

    Each is a number, a value for each row or, if ``by_name``, the name of a column of
    ``table``. A Series is matched to the rows by its index if ``by_label``.
    """
    columns = {}
    for argument, value in offsets.items():
        if by_name and isinstance(value, ColumnLabel):
            columns[argument] = table.raw(value.label)
        elif by_name and isinstance(value, str):
            columns[argument] = table.raw(value)
        else:
            if isinstance(value, Real):
                value = np.full(len(table), value)
            columns[argument] = one_column(value, table.index, argument, by_label)
    return Offset.of(columns)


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
    matrix, _ = read_matrix(data)
    width = len(schema.names)
    if isinstance(matrix, np.ndarray) and np.ndim(data) == 1 and width > 1:
        # It was read as one column. Make it one row, or none if it is empty.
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
    usable = np.ones(len(table), bool)
    categorical = []
    for variable, value, coded in zip(variables, values, codes, strict=True):
        usable &= ~missing_rows(value)
        if isinstance(value, Levels) and variable.seen is not None:
            # A level that the dtype declared, but no training row had, is new too.
            was_empty = (coded >= 0) & ~variable.seen[np.maximum(coded, 0)]
            coded[was_empty] = UNKNOWN_CODE
            categorical.append(_Categorical(variable.expression.code, value, coded))
        elif len(coded) != variable.width and usable.any():
            raise ValueError(
                f"{variable.expression.code} has {counted(len(coded), 'column')} in the "
                f"new data, but had {variable.width} in training. Pass the same columns."
            )
    return codes, usable, categorical


def _effect_levels(
    fixed_effects: list[FixedEffect], table: Table, absorb: Any, by_label: bool
) -> list[Levels]:
    """Return the new rows' labels for each fixed effect, from the table or from ``absorb``.

    Effects that the model was given as arrays come from ``absorb``, or else from columns of
    their names. A Series is matched to the rows by its index if ``by_label``.
    """
    expected = [effect for effect in fixed_effects if not effect.parts]
    if absorb is not None:
        passed = labels_from_arrays(absorb, table.index, by_label)
        names = [each.name for each in passed]
        # They are matched by name if the names agree, and else by order.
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
    levels = []
    for effect in fixed_effects:
        labels = (
            labels_from_table(effect.parts, table) if effect.parts else next(remaining)
        )
        levels.append(labels.values)
    return levels


def _rows_with_new_levels(
    categorical: list[_Categorical], usable: Mask, unseen: str
) -> Mask:
    """Flag the ``usable`` rows in which any variable has a level not seen in training.

    With unseen="raise", such a row raises ValueError instead.
    """
    has_new_level = np.zeros(len(usable), bool)
    for name, values, codes in categorical:
        is_new = usable & (codes == UNKNOWN_CODE)
        if unseen == "raise" and is_new.any():
            new = [
                repr(values.distinct[code]) for code in np.unique(values.codes[is_new])
            ]
            raise ValueError(
                f"{name} has {counted(len(new), 'level')} not seen in training: "
                f"{listing(new)}. Pass unseen='nan' to get NaN for those rows, or "
                "'mean' to give them the mean effect."
            )
        has_new_level |= is_new
    return has_new_level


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

    The sum of such effects is not identified. ``codes`` has the rows' levels of each effect,
    and only ``usable`` rows are checked. Raises ValueError for one, unless unseen="nan".
    """
    unconnected = np.zeros(len(usable), bool)
    rows = np.flatnonzero(usable)
    for effect, own_codes in zip(fixed_effects, codes, strict=True):
        # An effect has a link to each earlier one, and so the zip stops at itself.
        links = zip(fixed_effects, codes, effect.links, strict=False)
        for earlier, earlier_codes, link in links:
            # A link has the component of each earlier level, and then of each own level.
            earlier_components = link[: len(earlier.levels)]
            own_components = link[len(earlier.levels) :]
            differ = (
                earlier_components[earlier_codes[rows]]
                != own_components[own_codes[rows]]
            )
            apart = rows[differ]
            if len(apart) and unseen != "nan":
                first = apart[0]
                pair = (
                    earlier.levels[earlier_codes[first]],
                    effect.levels[own_codes[first]],
                )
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
    is_far = (low < schema.low - margin) | (high > schema.high + margin)
    # An empty cell of an interaction was zero throughout and has coefficient zero.
    was_zero = (schema.low == 0) & (schema.high == 0)
    far = np.flatnonzero(is_far & ~was_zero)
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
        total = exog @ self.params
        for effects, code in zip(self.fixed_effects, codes, strict=True):
            total = total + effects[code]
        return np.asarray(total)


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


def _linear_values(predictor: LinearPredictor, schema: Schema, rows: NewRows) -> Floats:
    """Return a linear predictor in the usable rows, without their offset.

    A new level of a fixed effect gets the mean effect, weighted by the levels' shares.
    """
    with_means = []
    for effect, values in zip(
        schema.fixed_effects, predictor.fixed_effects, strict=True
    ):
        if effect.shares is not None:
            # A new level's code is -2, so its mean effect is second from the end.
            values = np.append(values, [effect.shares @ values, 0])
        with_means.append(values)
    extended = LinearPredictor(predictor.params, with_means)
    return extended.at(rows.exog, rows.fixed_effects)


def _excess(clip_range: ClipRange | None, schema: Schema, rows: NewRows) -> Floats:
    """Return how far the interactions' part of each prediction is beyond its training range.

    It is negative below the range, and zero within it and in rows that are not usable.
    """
    excess = np.zeros(len(rows.index))
    if clip_range is None or clip_range.part is None:
        return excess
    part = _linear_values(clip_range.part, schema, rows)
    beyond = part - np.clip(part, clip_range.low, clip_range.high)
    # The extreme training rows must not be moved by rounding error.
    rounding = _ROUNDING * abs(rows.exog) @ np.abs(clip_range.part.params)
    slack = _CLIP_TOLERANCE * (clip_range.high - clip_range.low) + rounding
    excess[rows.usable] = np.where(np.abs(beyond) > slack, beyond, 0.0)
    return excess


def _undetermined(null: LinearPredictor, schema: Schema, rows: NewRows) -> Ints:
    """Return the positions of the new rows whose prediction is not identified.

    ``null`` is a random vector in the null space of the training design. A row is a
    combination of training rows only if it is orthogonal to that.
    """
    size = 1 + abs(rows.exog) @ np.abs(null.params)
    is_nonzero = np.abs(_linear_values(null, schema, rows)) > _NULL_TOLERANCE * size
    return np.flatnonzero(rows.usable)[is_nonzero & ~rows.averaged]


def predict(
    request: Request, data: Any, absorb: Any, flagged: bool = False
) -> Floats | pd.Series | pd.DataFrame:
    """Return the predicted mean of each new row, or NaN where there is none.

    ``absorb`` has the rows' levels of fixed effects that the model was given as arrays. The
    result is a Series for labelled data, else an array. If ``flagged``, it is a DataFrame with
    "mean" and "bounded", which marks the rows that were clipped to the training range.
    """
    schema = request.schema
    predictor = request.predictor
    rows = read_new_rows(schema, data, absorb, request.unseen, request.offsets)

    if request.for_intervals and rows.averaged.any():
        warn(
            f"The intervals of {counted(int(rows.averaged.sum()), 'row')} with a new level "
            "may be much too narrow: they do not allow for how that level differs from the "
            "mean. Pass unseen='nan' to leave them out."
        )

    excess = _excess(request.clip_range, schema, rows)
    values = np.full(len(rows.index), np.nan)
    values[rows.usable] = _linear_values(predictor, schema, rows) + rows.offset
    values = request.mean(values - excess)
    if predictor.null is not None:
        undetermined = _undetermined(predictor.null, schema, rows)
        if len(undetermined) and request.unseen != "nan":
            raise ValueError(
                f"The training rows do not determine a prediction for "
                f"{counted(len(undetermined), 'new row')}, first in row "
                f"{row_label(rows.index, undetermined[0])}: no training row was in that "
                "cell, or unpenalised columns or fixed effects that always moved together "
                "differ there. Pass unseen='nan' to get NaN for those rows."
            )
        values[undetermined] = np.nan
        excess[undetermined] = 0.0
    if flagged:
        return pd.DataFrame({"mean": values, "bounded": excess != 0}, rows.index)
    return pd.Series(values, rows.index) if rows.labelled else values
