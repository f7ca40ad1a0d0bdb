"""Offsets and exposures: terms of the linear predictor whose coefficient is one."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lavareg._data.tables.columns import as_floats
from lavareg._data.tables.foreign import row_label
from lavareg._types import Floats, Ints


@dataclass(frozen=True)
class ColumnLabel:
    """Names a column of new rows, where a bare number would be a value for all of them."""

    label: Hashable


@dataclass(frozen=True)
class Offset:
    """The offset plus the log of the exposure. ``names`` maps each argument to its name."""

    names: dict[str, str]
    values: Floats

    @classmethod
    def of(cls, columns: Mapping[str, pd.Series]) -> "Offset | None":
        """Add up a column for each argument that was given. Gaps stay in."""
        if not columns:
            return None
        names = {k: k if c.name is None else str(c.name) for k, c in columns.items()}
        return cls(names, np.sum([_term(*pair) for pair in columns.items()], axis=0))

    @property
    def label(self) -> str:
        """Its name in a count of gaps."""
        return " or ".join(
            f"{argument} ({name})" for argument, name in self.names.items()
        )

    def require_finite(self, index: pd.Index) -> None:
        """Refuse rows, labelled by an index, that are in use but have no finite term."""
        if (wrong := np.isinf(self.values)).any():
            needs = {
                "offset": "offset must be finite",
                "exposure": "exposure must be finite and positive",
            }
            raise ValueError(
                f"{' and '.join(needs[each] for each in self.names)}, but row "
                f"{row_label(index, int(wrong.argmax()))} breaks that. Mend or drop it."
            )

    def take(self, rows: Ints) -> "Offset":
        """Select rows by position."""
        return Offset(self.names, self.values[rows])


def _term(argument: str, column: pd.Series) -> Floats:
    """Return what a column adds, and infinity where that is not defined."""
    values = as_floats(column, argument, "Convert it to numbers.")
    if argument == "exposure":
        with np.errstate(divide="ignore"):
            values = np.log(np.maximum(values, 0.0))
    return np.where(np.isinf(values), np.inf, values)
