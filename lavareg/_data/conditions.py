"""A condition on rows, written as for `DataFrame.query`: what it reads and what it selects.

pandas evaluates it, so the rows are those of `query`. Its syntax tree gives the columns
that it reads, whether it pools rows, and the rows in which a missing value decides it.
"""

import ast
import copy
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lavareg._data.formula.runtime_checks import (
    called_name,
    free_names,
    handles_missing,
    names_in,
)
from lavareg._data.tables.columns import narrow_type, plain
from lavareg._data.tables.foreign import align
from lavareg._data.tables.table import Table
from lavareg._types import Mask

# What `query` reads otherwise than Python does. Strings are matched so as to skip them.
_SPECIAL_TOKEN = re.compile(
    r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`(?:``|[^`])*`|[&|@]"""
)
_LOGICAL = {"&": " and ", "|": " or "}
_KNOWN_TO_QUERY = "inf", "Inf", "Timestamp", "datetime", "list", "tuple"
_ACCESSORS = "dt", "str"
# A condition calls no function of the user's, so these lists can say what is row-wise.
_ROW_WISE_METHODS = frozenset(
    {"isna", "notna", "isnull", "notnull", "fillna", "where", "mask", "clip", "between"}
    | {"isin", "map", "replace", "astype", "abs", "round", "to_numpy"}
    | {"eq", "ne", "lt", "le", "gt", "ge"}
    | {"add", "sub", "mul", "div", "truediv", "floordiv", "mod", "pow"}
    | {"radd", "rsub", "rmul", "rdiv", "rtruediv", "rfloordiv", "rmod", "rpow"}
)
_LOOKUP_METHODS = "isin", "map", "replace"
_POOLING_FUNCTIONS = "sum", "prod", "min", "max", "list", "tuple"
_POOLING_IN_ACCESSORS = "cat", "get_dummies", "extractall", "freq"
_POOLING_KEYWORDS = "method", "limit", "expand"


class Selected(NamedTuple):
    """The ``rows`` that a condition selects, and all those that a missing value decided."""

    rows: Mask
    by_missing: Mask


@dataclass(frozen=True)
class Condition:
    """The argument ``among`` as the user wrote it, and as a syntax tree.

    ``columns`` maps the tree's names to the table's columns or index levels. Any other of
    its ``names`` stands for the index.
    """

    text: str
    tree: ast.expr
    columns: dict[str, Hashable]
    names: frozenset[str]

    @classmethod
    def parse(cls, text: str, table: Table) -> "Condition":
        """Parse a condition and look up its names, or raise ValueError."""
        try:
            code, backticked = _as_python(text)
            tree = ast.parse(code.strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError) as error:
            raise _refusal(text, f"{type(error).__name__}: {error}") from error
        label_of = {str(label): label for label in table.names}
        columns: dict[str, Hashable] = {}
        names = set()
        variables = [node.id for node, called in free_names(tree) if not called]
        for name in variables:
            written = backticked.get(name, name)
            if written in table or table.in_index(written):
                columns[name] = written
            elif written in label_of:
                columns[name] = label_of[written]
            elif name in _KNOWN_TO_QUERY:
                continue
            elif name not in _index_names(table.index):
                raise _refusal(text, str(table.unknown(written)))
            names.add(name)
        return cls(text, tree, columns, frozenset(names))

    @property
    def reads(self) -> tuple[Hashable, ...]:
        """The columns and named index levels that it reads."""
        return tuple(dict.fromkeys(self.columns.values()))

    def pools_rows(self) -> bool:
        """Return True unless its syntax shows that each row's value depends on that row alone.

        Trying a few rows, as for a formula's terms, would miss ``id.duplicated()``.
        """
        waiting = [self.tree]
        for node in waiting:  # The list grows as the loop runs.
            if self.names.isdisjoint(names_in(node)):  # It reads no column.
                continue
            operands = _operands(node, self.names)
            if operands is None:
                return True
            waiting += operands
        return False

    def select(self, table: Table) -> Selected:
        """Evaluate it on all rows of a table, or raise ValueError."""
        try:
            evaluation = _Evaluation(self._variables(table), table.index)
            tree = evaluation.with_rounded_lists(self.tree)
            column = evaluation.column(tree)
            if column is not None and is_true_or_false(column):
                rows = _is_true(column)
                return Selected(rows, evaluation.missing(tree))
        except MemoryError:
            raise
        except Exception as error:  # pandas raises many kinds.
            raise _refusal(self.text, f"{type(error).__name__}: {error}") from error
        raise not_true_or_false()

    def _variables(self, table: Table) -> dict[str, Any]:
        """Return the value of each of its names."""
        variables = {name: table.raw(label) for name, label in self.columns.items()}
        index = table.index
        for name in self.names.difference(variables):
            level = _index_names(index)[name]
            if level is None:
                variables[name] = index
            else:
                variables[name] = pd.Series(index.get_level_values(level), index)
        return {name: _widened(value) for name, value in variables.items()}


def is_true_or_false(column: pd.Series) -> bool:
    """Return True if a column has only booleans, or zeros and ones, or missing values."""
    return column.dtype.kind == "b" or bool(column.dropna().isin([0, 1]).all())


def not_true_or_false() -> ValueError:
    """Return the error for an ``among`` that is no mask."""
    return ValueError(
        "among must be true or false in each row. Pass a mask, or a condition such as "
        "'treated == 1'."
    )


def _refusal(text: str, cause: str) -> ValueError:
    """Return the error for a condition, ``text``, that cannot be evaluated for this cause."""
    return ValueError(
        f"Cannot evaluate among={text!r}: {cause.rstrip('.')}. Write it as for "
        "DataFrame.query, such as 'treated == 1 and age < 30', or pass a mask, as you must "
        "for a variable of your own."
    )


def _as_python(text: str) -> tuple[str, dict[str, str]]:
    """Rewrite a condition as Python, with identifiers in place of names in backticks.

    Returns the code, and the name that each such identifier stands for. As in `query`, ``&``
    and ``|`` become ``and`` and ``or``, which bind less tightly.
    """
    backticked: dict[str, str] = {}

    def rewritten(match: re.Match[str]) -> str:
        token = match[0]
        if token == "@":
            raise ValueError("@ cannot reach your variables here")
        if not token.startswith("`"):
            return _LOGICAL.get(token, token)
        name = f"_backticked_{len(backticked)}_"
        backticked[name] = token[1:-1].replace("``", "`")
        return f" {name} "

    return _SPECIAL_TOKEN.sub(rewritten, text), backticked


def _index_names(index: pd.Index) -> dict[str, int | None]:
    """Map `query`'s names for unnamed levels to their positions. None is a whole MultiIndex."""
    names: dict[str, int | None] = {
        f"ilevel_{at}": at for at, name in enumerate(index.names) if name is None
    }
    return names | {"index": None if isinstance(index, pd.MultiIndex) else 0}


def _widened(column: pd.Series | pd.Index) -> pd.Series | pd.Index:
    """Convert small integers, which would overflow, and objects that are numbers or booleans.

    Other dtypes stay, as `query`'s answer depends on them: NaN differs from 1, but NA may not.
    """
    if not isinstance(column, pd.Series):
        return column
    if isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    if column.dtype == object and column.notna().any():
        return plain(column)
    if (
        isinstance(column.dtype, pd.ArrowDtype)
        and narrow_type(column.dtype) == np.float32
    ):
        return column.astype("Float32")  # Arrow would compare it in 64 bits.
    if column.dtype.kind not in "iu" or (column > np.iinfo(np.int64).max).any():
        return column
    if isinstance(column.dtype, pd.ArrowDtype):
        return column.astype("int64[pyarrow]")
    return column.astype(np.int64 if isinstance(column.dtype, np.dtype) else "Int64")


def _is_true(column: pd.Series) -> Mask:
    """Flag the rows that are neither false nor missing."""
    values = column.astype("Float64").to_numpy(float, na_value=np.nan)
    return np.nan_to_num(values) != 0


def _operands(node: ast.expr, names: frozenset[str]) -> list[ast.expr] | None:
    """Return the operands of an operation that works row by row, and None for any other.

    ``names`` are those of the columns.
    """
    if isinstance(node, ast.Compare):
        # 'x in z' looks for each x among all rows of z, but "'a' in z" means z == 'a'.
        is_text = isinstance(node.left, ast.Constant) and isinstance(
            node.left.value, str
        )
        for operator, right in zip(node.ops, node.comparators, strict=True):
            is_lookup = isinstance(operator, ast.In | ast.NotIn)
            if is_lookup and not is_text and names & names_in(right):
                return None
    if isinstance(node, ast.Name | ast.Compare | ast.BoolOp | ast.BinOp | ast.UnaryOp):
        return [
            each for each in ast.iter_child_nodes(node) if isinstance(each, ast.expr)
        ]
    if isinstance(node, ast.Subscript | ast.Attribute):
        return _accessed_column(node)
    if isinstance(node, ast.Call):
        return _call_operands(node, names)
    return None


def _call_operands(call: ast.Call, names: frozenset[str]) -> list[ast.expr] | None:
    """Return the object and arguments of a call that works row by row, and None otherwise.

    ``names`` are those of the columns.
    """
    name = called_name(call)
    arguments = [*call.args, *(each.value for each in call.keywords)]
    if any(each.arg in _POOLING_KEYWORDS for each in call.keywords):
        return None
    if not isinstance(call.func, ast.Attribute):  # A function, and not a method.
        return None if name in _POOLING_FUNCTIONS else arguments
    # x.isin(z) looks for each x among all rows of z.
    if name in _LOOKUP_METHODS and any(names & names_in(each) for each in arguments):
        return None
    accessed = _accessed_column(call.func)
    if accessed is not None:
        return accessed + arguments
    if name in _ROW_WISE_METHODS:
        return [call.func.value, *arguments]
    return None


def _accessed_column(node: ast.Subscript | ast.Attribute) -> list[ast.expr] | None:
    """Return [x] for a row-wise ``x.dt.year``, ``x.str[0]`` or ``x.values``, and else None."""
    name = getattr(node, "attr", "")
    owner = node.value
    if name == "values":
        return [owner]
    if isinstance(owner, ast.Attribute) and owner.attr in _ACCESSORS:
        return None if name in _POOLING_IN_ACCESSORS else [owner.value]
    return None


def _list_lookup(node: ast.AST) -> tuple[ast.expr, ast.expr] | None:
    """Return x and the list for ``x in [...]``, ``x == [...]`` or ``x.isin([...])``."""
    if isinstance(node, ast.Compare):
        sought = node.left
        listed = node.comparators[0]
    elif isinstance(node, ast.Call) and called_name(node) == "isin" and node.args:
        sought = getattr(node.func, "value", node.func)
        listed = node.args[0]
    else:
        return None
    return (sought, listed) if isinstance(listed, ast.List | ast.Tuple) else None


class _Evaluation:
    """Evaluates the parts of a condition, given the values of its names."""

    def __init__(self, variables: Mapping[str, Any], index: pd.Index) -> None:
        self._variables = variables
        self._names = frozenset(variables)
        self._index = index

    def _value(self, node: ast.expr) -> Any:
        """Return the value of a part of the condition, as pandas computes it."""
        if isinstance(node, ast.Name) and node.id in self._variables:
            return self._variables[node.id]
        with np.errstate(all="ignore"):
            return pd.eval(
                ast.unparse(node),
                engine="python",
                resolvers=[self._variables],
                local_dict={},
                global_dict={},
            )

    def with_rounded_lists(self, tree: ast.expr) -> ast.expr:
        """Return a copy in which a 32-bit column is looked up among 32-bit numbers.

        pandas finds 0.1 in such a column by ``x == 0.1``, but not by ``x in [0.1]``.
        """
        tree = copy.deepcopy(tree)
        for sought, listed in filter(None, map(_list_lookup, ast.walk(tree))):
            floats = [
                each
                for each in ast.walk(listed)
                if isinstance(each, ast.Constant) and type(each.value) is float
            ]
            if not floats:
                continue
            narrow = narrow_type(getattr(self._value(sought), "dtype", None))
            if narrow is not None:
                for constant in floats:
                    constant.value = float(narrow.type(constant.value))
        return tree

    def column(self, node: ast.expr) -> pd.Series | None:
        """Return a part's value in each row, or None if it is, say, a mean or a list."""
        value = self._value(node)
        if getattr(value, "shape", None) != self._index.shape:
            return None
        if isinstance(value, pd.Series) and not value.index.equals(self._index):
            is_reordered = self._index.isin(value.index).all()
            if not is_reordered:
                return None
        return plain(align(value, self._index, "the condition"))

    def missing(self, node: ast.expr) -> Mask:
        """Flag the rows in which a part is missing, or made from a value that is.

        As in three-valued logic, true or missing is true, and false and missing is false.
        """
        if isinstance(node, ast.Compare) and len(node.ops) > 1:
            # a < b < c means a < b and b < c.
            pairs = pairwise([node.left, *node.comparators])
            links: list[ast.expr] = [
                ast.Compare(left, [operator], [right])
                for operator, (left, right) in zip(node.ops, pairs, strict=True)
            ]
            node = ast.BoolOp(ast.And(), links)
        missing = np.zeros(len(self._index), bool)
        if self._names.isdisjoint(names_in(node)):  # It reads no column.
            return missing
        column = self.column(node)
        if column is None:
            return missing
        if isinstance(node, ast.BoolOp):
            return self._undecided(node)
        missing |= column.isna().to_numpy()
        for operand in self._carriers_of_missing(node):
            missing |= self.missing(operand)
        return missing

    def _undecided(self, node: ast.BoolOp) -> Mask:
        """Flag the rows where an operand of and/or is missing, and no other settles it."""
        some_missing = np.zeros(len(self._index), bool)
        settled = np.zeros(len(self._index), bool)
        settling_value = isinstance(
            node.op, ast.Or
        )  # True settles or; false settles and.
        for operand in node.values:
            missing = self.missing(operand)
            column = self.column(operand)
            is_true = bool(self._value(operand)) if column is None else _is_true(column)
            some_missing |= missing
            settled |= ~missing & (is_true == settling_value)
        return some_missing & ~settled

    def _carriers_of_missing(self, node: ast.expr) -> list[ast.expr]:
        """Return the operands whose missing values leave a part's own value in doubt."""
        if isinstance(node, ast.Compare):
            is_lookup = isinstance(node.ops[0], ast.In | ast.NotIn)
            if is_lookup and self._names & names_in(node.left):
                return [node.left]
        if isinstance(node, ast.Call):
            if handles_missing(node, {}):
                return []
            if called_name(node) in ("where", "mask"):
                return node.args[:1]
            if called_name(node) == "isin" and isinstance(node.func, ast.Attribute):
                return [node.func.value]
        return _operands(node, self._names) or []
