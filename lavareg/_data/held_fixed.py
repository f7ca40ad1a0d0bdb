"""Find columns that are held fixed as a variable changes, though they must change with it."""

import numpy as np
import pandas as pd

from lavareg._data.counterfactual_checks import probe_rows
from lavareg._data.formula.variables import levels_of
from lavareg._data.sample import Schema
from lavareg._data.tables.columns import is_numeric, plain
from lavareg._numerics.linalg import column_basis, project_out, spans
from lavareg._numerics.sparse_rows import as_dense
from lavareg._types import Floats, Ints, Mask, Matrix

# A pattern in fewer rows can arise by chance.
_LEAST_ROWS = 10
# A column is in a span if its residual is under this share of it. That allows for 32 bits.
_IN_SPAN = 1e-5
# What is left of a column is rounding error if it is under this share of it.
_ROUNDING = 1e-10
# Products are sought with each level's dummy, if a variable has no more levels than this.
_MOST_LEVELS = 10
# Two dummies are exclusive by design if chance would make them so less often than this.
_CHANCE = 1e-6
# Columns are compared row by row only if their weighted sums agree to this ratio.
_SAME_SUM = 1e-7
# Two columns are the same if each row's values agree to this ratio.
_SAME_VALUE = 1e-6
# A column is a function of x if under this share of its variance is left.
_UNEXPLAINED = 1e-8


def functions_of_it(
    schema: Schema, column: pd.Series, exog: Matrix, moved: Ints
) -> list[str]:
    """Name the columns of ``exog``, besides the ``moved``, that plainly depend on a variable.

    They are a polynomial or log in it, or its product, or its square's, with another
    column. Either part of a product may have been centred or rescaled.
    """
    codings = _as_numbers(column)
    if not len(codings):
        return []
    known = np.flatnonzero(np.isfinite(codings[0]))
    probe = known[probe_rows(len(known))]
    others = np.setdiff1d(np.flatnonzero(schema.low < schema.high), moved)
    values = as_dense(exog[probe])[:, others]
    found = np.zeros(len(others), bool)
    if len(codings) == 1:
        found |= _is_plain_product(codings[0, probe], values)
        found |= _is_curve(codings[0, probe], values)
    found &= np.count_nonzero(values, axis=0) >= min(_LEAST_ROWS, len(probe) / 4)
    names = {at: str(schema.names[others[at]]) for at in np.flatnonzero(found).tolist()}
    pairs = {pair for x in codings[:, probe] for pair in _shifted_products(x, values)}
    for product, other in sorted(pairs):
        if found[product] or found[other]:
            continue
        name = str(schema.names[others[product]])
        if (other, product) not in pairs:
            names[product] = name
        elif (
            other < product
        ):  # With a centred dummy, each is the other's product with it.
            names[product] = f"{schema.names[others[other]]} or {name}"
    return [names[at] for at in sorted(names)]


def _as_numbers(column: pd.Series) -> Floats:
    """Return a variable as numbers (1, n), or as the dummies (levels, n) of a few levels.

    Missing values are NaN.
    """
    column = plain(column)
    if is_numeric(column):
        return column.to_numpy(float, na_value=np.nan)[None]
    levels = levels_of(column)
    if len(levels.distinct) > _MOST_LEVELS:
        return np.zeros((0, len(column)))
    codes = levels.codes_in([v for v in levels.ordered() if v in levels.distinct])
    dummies = np.where(codes < 0, np.nan, codes == np.arange(codes.max() + 1)[:, None])
    return dummies[1:] if len(dummies) == 2 else dummies


def _is_plain_product(x: Floats, values: Floats) -> Mask:
    """Flag the columns of ``values`` (n, p) that are x, or its square, times 1 or another."""
    # Equal columns have equal sums under arbitrary weights, and others almost never do.
    weights = 2 + np.cos(np.arange(len(x)))
    sums = weights @ values
    found = np.zeros(values.shape[1], bool)
    for power in 1, 2:
        products = (weights * x**power) @ values
        products = np.append(products[products != sums], (weights * x**power).sum())
        products = np.sort(products)
        at = np.searchsorted(products, sums - _SAME_SUM * np.abs(sums)).clip(
            0, len(products) - 1
        )
        for j in np.flatnonzero(
            np.isclose(products[at], sums, _SAME_SUM, 0) & (sums != 0)
        ):
            candidates = np.column_stack([np.delete(values, j, 1), np.ones(len(x))])
            same = np.isclose(
                candidates * x[:, None] ** power, values[:, [j]], _SAME_VALUE, 0
            )
            found[j] |= same.all(axis=0).any()
    return found


def _is_curve(x: Floats, values: Floats) -> Mask:
    """Flag the columns of ``values`` (n, p) in the span of a cubic in x and its log."""
    distinct = len(np.unique(x))
    if distinct <= 5:
        return np.zeros(values.shape[1], bool)
    logs = [np.log(x)] if x.min() > 0 and distinct > 6 else []
    powers = np.vander((x - x.mean()) / x.std(), 4)
    basis = np.linalg.qr(np.column_stack([powers, *logs]))[0]
    centred = values - values.mean(axis=0)
    resid = np.square(centred - basis @ (basis.T @ centred)).sum(axis=0)
    return np.asarray(resid < _UNEXPLAINED * np.square(centred).sum(axis=0))


def _shifted_products(x: Floats, values: Floats) -> list[tuple[int, int]]:
    """List the pairs of columns (c, v) of ``values`` (n, p) with ``c = a + b x + e v + f x v``.

    The columns are projected on three random vectors that are orthogonal to 1 and x. There c
    lies in the plane of v and ``x v``, which a dot product tests. Pairs that pass are checked.
    """
    x = x - x.mean()
    linear = column_basis(np.column_stack([np.ones(len(x)), x]))
    random = project_out(linear, np.random.default_rng(0).normal(size=(len(x), 3)))
    centred = values - values.mean(axis=0)
    of_columns = _directions(centred.T @ random, np.linalg.norm(centred, axis=0))
    of_products = centred.T @ (x[:, None] * random)
    normals = _directions(
        np.cross(of_columns, of_products), np.linalg.norm(centred, axis=0) * x.std()
    )
    found = []
    for span in spans(len(normals), len(normals)):
        in_plane = np.abs(normals[span] @ of_columns.T) < _IN_SPAN
        for v, c in np.argwhere(in_plane) + np.array([span.start, 0]):
            if c != v and _is_shifted_product(centred[:, c], x, centred[:, v]):
                found.append((int(c), int(v)))
    return found


def _directions(vectors: Floats, sizes: Floats) -> Floats:
    """Scale vectors (p, 3) to length 1, or to NaN if they are rounding error in ``sizes``."""
    lengths = np.linalg.norm(vectors, axis=1)
    return vectors / np.where(lengths > _ROUNDING * sizes, lengths, np.nan)[:, None]


def _is_shifted_product(c: Floats, x: Floats, v: Floats) -> bool:
    """Return True if c is in the span of 1, x, v and ``x v``, and plainly needs the last."""
    additive = np.column_stack([np.ones(len(x)), x, v])
    rest, product = project_out(column_basis(additive), np.column_stack([c, x * v])).T
    if np.linalg.norm(rest) <= _IN_SPAN * np.linalg.norm(c):
        return False
    resid = project_out(column_basis(product[:, None]), rest)
    if np.linalg.norm(resid) > _IN_SPAN * np.linalg.norm(c):
        return False
    # Four parameters fit any four cells. So count the rows outside the three largest.
    _, counts = np.unique(additive, axis=0, return_counts=True)
    if len(counts) == 4 and not len(np.unique(x)) == len(np.unique(v)) == 2:
        return False
    return bool(np.sort(counts)[:-3].sum() >= _LEAST_ROWS)


def exclusive_dummies(
    schema: Schema, column: pd.Series, exog: Matrix, moved: Ints, averaged: Mask
) -> list[str]:
    """Name the dummies that are never 1 with a binary variable, but are in ``averaged`` rows.

    Setting the variable to 1 in those rows puts them in two categories at once.
    """
    codings = _as_numbers(column)
    if len(codings) != 1 or not np.isin(codings, [0, 1]).all():
        return []
    x = codings[0]
    is_candidate = (schema.low == 0) & (schema.high == 1) & _is_whole_term(schema)
    is_candidate &= (x @ exog == 0) & (averaged.astype(float) @ exog > 0)
    found = []
    for at in np.setdiff1d(np.flatnonzero(is_candidate), moved):
        dummy = as_dense(exog[:, [at]])[:, 0]
        chance = (1 - x.mean()) ** dummy.sum() * len(schema.names)
        if np.isin(dummy, [0, 1]).all() and chance < _CHANCE:
            found.append(str(schema.names[at]))
    return found


def _is_whole_term(schema: Schema) -> Mask:
    """Flag the columns that are a term of one factor, and not one of its several levels."""
    if schema.design is None:
        return np.ones(len(schema.names), bool)
    terms = schema.design.term_of_column
    return np.asarray((schema.design.orders() == 1) & (np.bincount(terms)[terms] == 1))
