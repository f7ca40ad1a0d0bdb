"""Checks that a variable has an average effect: it can be changed alone."""

import ast
from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import numpy as np

from lavareg._data.formula.runtime_checks import calls, free_names, is_quote
from lavareg._data.sample import Sample, Schema
from lavareg._data.tables.columns import is_numeric, plain
from lavareg._data.tables.table import Table
from lavareg._numerics.linalg import column_basis, project_out
from lavareg._types import Ints
from lavareg._warnings import listing

# So many rows show whether a column is a function of another.
_PROBE_ROWS = 2000
# An offset is made of a variable if a line in it, or in its log, leaves under this share.
_EXACT_FIT = 1e-6


def probe_rows(nobs: int) -> Ints:
    """Return the positions of up to 2,000 rows, evenly spaced."""
    return np.unique(np.linspace(0, nobs - 1, _PROBE_ROWS).astype(int))


def require_movable(
    schema: Schema, sample: Sample | None, table: Table, name: Any
) -> None:
    """Raise ValueError unless the column ``name`` enters the model only as a regressor.

    Its terms must also be computed row by row, so that it can be changed in each row alone.
    ``sample`` is None on Dask.
    """
    assert schema.design is not None
    if not isinstance(name, Hashable) or isinstance(name, list | np.ndarray):
        raise TypeError(f"variable must name one column of the data, but got {name!r}.")
    if name not in table:
        raise table.unknown(name)
    fixed_effect_parts = [p for effect in schema.fixed_effects for p in effect.parts]
    is_used_in = {
        "the outcome": name in _columns_read(schema.outcome),
        "a fixed effect": any(name in part.columns for part in fixed_effect_parts),
        "the weights": _is_weight(schema, sample, table, name),
    }
    for role in schema.offsets:
        is_used_in[f"the {role}"] = _makes_offset(schema, sample, table, name, role)
    roles = [role for role, is_used in is_used_in.items() if is_used]
    if roles:
        raise ValueError(
            f"{name} also makes {roles[0]}, which cannot change with it, so it has no average "
            "effect. Name a variable that is only a regressor."
        )
    variables = schema.design.variables
    own_factors = {v.expression.code for v in variables if name in v.expression.columns}
    if not own_factors:
        raise ValueError(
            f"{name} is not among the formula's regressors. Add it, or name another."
        )
    # Its own factors, and those that they are interacted with.
    involved: set[str] = set()
    for term, _ in schema.design.terms:
        if own_factors.intersection(term):
            involved.update(term)
    not_row_wise = [v.expression.code for v in variables if not v.row_wise]
    pooled = [code for code in not_row_wise if code in involved]
    if pooled:
        raise ValueError(
            f"{listing(pooled)} depends on other rows than its own, so it cannot be evaluated "
            f"with {name} changed. Use center(), or compute it as a column first."
        )


def _columns_read(code: str) -> list[Hashable]:
    """List the names that an expression reads as variables, plainly or through ``Q()``."""
    tree = ast.parse(code, mode="eval")
    names: list[Hashable] = [node.id for node, called in free_names(tree) if not called]
    for call in filter(is_quote, calls(tree)):
        with suppress(ValueError):  # The label is no literal.
            names.append(ast.literal_eval(call.args[0]))
    return names


def _is_weight(
    schema: Schema, sample: Sample | None, table: Table, name: Hashable
) -> bool:
    """Return True if the weights are a column itself.

    Weights computed from a column keep its name, and are held fixed.
    """
    if schema.weights != str(name):
        return False
    if sample is None:  # Dask adds any other Series to the table under this name.
        return "<weights>" not in table
    values = plain(table.raw(name)).to_numpy()[sample.positions]
    return np.array_equal(values, np.asarray(sample.weights))


def _makes_offset(
    schema: Schema, sample: Sample | None, table: Table, name: Hashable, role: str
) -> bool:
    """Return True if the argument ``role``, "offset" or "exposure", is made of column ``name``.

    It is if it has that name, or if the offset is exactly linear in the column or in its log.
    """
    has_its_name = schema.offsets[role] == str(name)
    if sample is None or sample.offset is None or len(schema.offsets) > 1:
        return has_its_name
    # Values without a name are named after the argument, so that name shows nothing.
    if has_its_name and (name != role or role in schema.offset_columns):
        return True
    probe = probe_rows(len(sample.offset))
    column = plain(table.take(sample.positions[probe]).raw(name))
    offset = sample.offset[probe]
    if not is_numeric(column) or np.ptp(offset) == 0:
        return False
    x = column.to_numpy(float, na_value=np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        forms = [each for each in (x, np.log(x)) if np.isfinite(each).all()]
    offset = offset - offset.mean()
    for form in forms:
        resid = project_out(column_basis((form - form.mean())[:, None]), offset)
        if np.linalg.norm(resid) < _EXACT_FIT * np.linalg.norm(offset):
            return True
    return False


def require_one_instrument(
    schema: Schema, name: Hashable, moved: Ints, is_binary: bool
) -> None:
    """Raise ValueError unless a variable is binary, and makes just the instruments.

    ``moved`` has the positions of the design columns that depend on the variable ``name``.
    """
    assert schema.instruments is not None
    others = np.setdiff1d(moved, schema.instruments)
    if len(others):
        raise ValueError(
            f"{name} makes {listing([schema.names[at] for at in others])}, which is not "
            "among the instruments. Name the instrument, and write its interactions "
            "beside it, as in 'y ~ x | d ~ z + z:x'."
        )
    others = np.setdiff1d(schema.instruments, moved)
    if len(others):
        raise ValueError(
            "A local average effect has one instrument, but "
            f"{listing([schema.names[at] for at in others])} is not made from {name}. "
            "Write 'z + z:x' in place of 'z * x', and any x among the controls. For "
            "several instruments, use fit()."
        )
    if not is_binary:
        raise ValueError(
            f"A local average effect needs an instrument with two values, and {name} has more. "
            "Compare two of them with values=(a, b), or use fit()."
        )
