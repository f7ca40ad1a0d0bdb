"""Which of a table's 32-bit columns carry a rounding error into the design."""

from collections import Counter
from collections.abc import Hashable, Iterable

import numpy as np

from lavareg._data.formula.design import Design
from lavareg._data.formula.expression import Expression
from lavareg._data.tables.columns import are_exact, precision_of
from lavareg._data.tables.table import Table
from lavareg._types import Floats

# If a polynomial's highest power adds under this share, 32-bit errors could hide it.
_LEAST_CURVATURE = 1e-3
# Up to this many rows, the columns are read together, which is faster but copies them all.
_MOST_ROWS_IN_BULK = 5000


def rounded_columns(expressions: Iterable[Expression], table: Table) -> set[Hashable]:
    """Return the columns of under 64 bits that the expressions read, unless they are exact."""
    if not table.has_narrow_floats():
        return set()
    names = {name for each in expressions for name in each.columns}
    narrow = [name for name in names if precision_of(table.dtype(name))]
    rounded = set()
    in_bulk = table.numbers(narrow) if len(table) <= _MOST_ROWS_IN_BULK else {}
    for name in narrow:
        values = in_bulk[name] if name in in_bulk else np.asarray(table.clean(name))
        if not are_exact(values, precision_of(table.dtype(name))):
            rounded.add(name)
    return rounded


def bases_of_close_powers(design: Design, table: Table) -> set[Hashable]:
    """Return the columns of under 64 bits with nearly collinear functions, as a year's powers.

    Those factors are computed in 64 bits from the same stored values, so what tells them apart
    is exact. With an independent error in each, it would pass for rounding error.
    """
    degrees = Counter(
        variable.expression.columns[0]
        for variable in design.variables
        if variable.levels is None and len(variable.expression.columns) == 1
    )
    bases = set()
    for name, degree in degrees.items():
        if degree > 1 and precision_of(table.dtype(name)):
            spread = _relative_spread(np.asarray(table.clean(name)))
            if spread**degree < _LEAST_CURVATURE:
                bases.add(name)
    return bases


def _relative_spread(values: Floats) -> float:
    """Return half the range of the finite values, as a share of the largest in size."""
    finite = values[np.isfinite(values)]
    if not finite.any():
        return 1.0
    return float(np.ptp(finite) / 2 / np.abs(finite).max())
