"""One factor of a formula, such as ``np.log(x)``: find its names, and evaluate it."""

import ast
import builtins
import copy
import inspect
import itertools
import re
from collections.abc import (
    Callable,
    Hashable,
    Iterable,
    Iterator,
    Mapping,
    MutableSequence,
    MutableSet,
)
from dataclasses import dataclass, field, fields
from functools import cached_property, partial
from types import CodeType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from lavareg._data.formula.parser import hint_for_name, is_bare, quote
from lavareg._data.formula.patsy_parts import AllLevels, is_contrast, transform_class
from lavareg._data.formula.runtime_checks import (
    AS_GIVEN,
    RuntimeChecks,
    called_name,
    calls,
    compile_with_checks,
    free_names,
    handles_missing,
    is_quote,
    names_in,
    names_with_lags,
    option_node_ids,
    options_of,
    own_names,
    replaced,
    resolve,
)
from lavareg._data.formula.transforms import Call, poly
from lavareg._data.tables.columns import narrow_type
from lavareg._data.tables.foreign import has_labels, library_of
from lavareg._data.tables.table import Table
from lavareg._data.tables.text import check_disguised_numbers

BUILT_IN: dict[str, Any] = {
    **vars(builtins),
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    "AllLevels": AllLevels,
    "np": np,
    "poly": poly,
}
_TRANSFORMS = [name for name, value in BUILT_IN.items() if transform_class(value)]
_ELEMENTWISE = [BUILT_IN[name] for name in ("C", "I", *_TRANSFORMS)]
_QUOTED = re.compile(r"""Q\(('[^']*'|"[^"]*"|-?\d+)\)""")
_UNKNOWN_ON_DASK = "__UNKNOWN_CATEGORIES__"
_ROW_TYPES = (np.ndarray, pd.Series, pd.DataFrame, pd.Categorical, pd.Index)


@dataclass(frozen=True)
class Unavailable:
    """Placeholder for a formula's function or object that could not be saved or loaded."""

    description: str
    stored: dict[str, Any]


class NeedsState(Exception):  # noqa: N818
    """Stops an evaluation at an untrained stateful transform, and carries its `Call`."""

    def __init__(self, call: Call) -> None:
        self.call = call


@dataclass
class Expression:
    """The Python code of one factor, with all that is needed to evaluate it on new data.

    Attributes
    ----------
    columns
        The data columns that it reads.
    outside
        The caller's functions, modules and constants that it names. A part of the
        code that is constant, such as ``train.x.mean()``, is kept under its text.
    states
        What each stateful transform learnt, in the order of the calls.
    as_given
        Whether 32-bit columns are compared in 32 bits. Files of version 1 were not.
    categories
        The training categories of each column whose codes or order the code uses, and
        whether they are ordered.
    """

    code: str
    columns: list[Hashable]
    outside: dict[str, Any] = field(default_factory=dict)
    states: list[dict[str, Any]] = field(default_factory=list)
    as_given: bool = True
    categories: dict[Hashable, tuple[list[Any], bool]] = field(default_factory=dict)

    @classmethod
    def bind(
        cls, code: str, table: Table, namespace: Mapping[str, Any], labels: bool = False
    ) -> "Expression":
        """Make an expression, looking up each name in the table and then in the namespace.

        If ``labels``, as for a fixed effect, a name may also be a level of the table's
        index. A variable of the namespace with a value for each row is added to ``table``.
        An unknown name raises ValueError.
        """
        if code in table and code.isidentifier():
            return cls(code, [code])
        if code.startswith("Q(") and not _QUOTED.fullmatch(code):
            # '.' and absorb= also quote labels, such as dates, that are no Python literals.
            for name in table.names:
                if quote(name) == code:
                    return cls(code, [name])
        if code.isidentifier() and not is_bare(code):
            raise table.unknown(code)
        expression = cls(code, [])
        tree = ast.parse(code, mode="eval")
        tree = expression._fold_constants(tree, table, namespace)
        lookups = _lookup_tables(tree, table)
        for node, called in free_names(tree):
            theirs = namespace.get(node.id)
            may_be_level = labels and not called and table.in_index(node.id)
            # The caller's own array of labels comes before an index level of its name.
            if may_be_level and not isinstance(theirs, (list, *_ROW_TYPES)):
                expression.columns.append(node.id)
            elif node in lookups and isinstance(theirs, pd.Series):
                expression.outside[node.id] = _own_copy(theirs)
            else:
                expression._bind_name(node.id, called, table, namespace)
        for call in filter(is_quote, calls(tree)):
            name = expression._quoted(call)
            if name not in table and not (labels and table.in_index(name)):
                raise table.unknown(name)
            expression.columns.append(name)
        expression.columns = list(dict.fromkeys(expression.columns))
        if not expression.columns:  # Such as C(id), which finds Python's own id.
            names = [node.id for node, called in free_names(tree) if not called]
            is_built_in = bool(names) and hasattr(builtins, names[0])
            if isinstance(tree.body, ast.Name) or is_built_in:
                raise table.unknown(names[0])
        expression._remember_categories(table)
        return expression

    def _remember_categories(self, table: Table) -> None:
        """Store the categories of columns that the code uses with ``.cat.``, ``<`` or ``>``."""
        uses_codes = ".cat." in self.code
        uses_order = "<" in self.code or ">" in self.code
        if not (uses_codes or uses_order):
            return
        for name in self.columns:
            dtype = table.dtype(name)
            if isinstance(dtype, pd.CategoricalDtype) and (uses_codes or dtype.ordered):
                categories = dtype.categories.tolist()
                if categories != [_UNKNOWN_ON_DASK]:
                    self.categories[name] = categories, bool(dtype.ordered)

    def _with_training_categories(self, name: Hashable, column: pd.Series) -> pd.Series:
        """Recode a column to its training categories, and raise ValueError for a new one."""
        categories, ordered = self.categories[name]
        new = column[column.notna() & ~column.isin(categories)]
        if len(new):
            raise ValueError(
                f"The term {self.code} uses the order of the categories of {name!r}, and "
                f"{new.iloc[0]!r} was not among them in training. Drop or recode such rows."
            )
        codes = pd.Index(categories).get_indexer(column.astype(object))
        values = pd.Categorical.from_codes(codes, categories, ordered)
        return pd.Series(values, column.index, name=column.name)

    def _fold_constants(
        self, tree: ast.Expression, table: Table, namespace: Mapping[str, Any]
    ) -> ast.Expression:
        """Evaluate the parts that read no column, such as ``train.x.mean()``, into ``outside``.

        Returns the tree with None in their place, so that their names are not looked up.
        """
        local_names = own_names(list(ast.walk(tree)))
        lookups = _lookup_tables(tree, table)

        def varies(name: str, called: bool) -> bool:
            """Return True for a column, ``Q``, or a name that the code itself defines."""
            return name in local_names or name == "Q" or (name in table and not called)

        def fold(node: ast.expr) -> ast.expr | None:
            """Return a node to put in this one's place, or None to try its children."""
            if is_quote(node):
                return node
            if not isinstance(node, ast.Call | ast.Attribute | ast.Subscript):
                return None
            used = [(each.id, called) for each, called in free_names(node)]
            if any(varies(name, called) for name, called in used):
                return None
            callers = {name: namespace[name] for name, _ in used if name in namespace}
            # What needs only modules and built-ins can be computed again on new data.
            if all(
                isinstance(value, ModuleType) or value is BUILT_IN.get(name)
                for name, value in callers.items()
            ):
                return None
            try:
                value = eval(ast.unparse(node), BUILT_IN | callers)
            except Exception:
                return None  # Evaluating the whole term will explain.
            if _has_rows_of(table, value) and node not in lookups:
                has_variable = any(_has_rows_of(table, v) for v in callers.values())
                if table.has_labels or has_variable or not has_labels(value):
                    return node  # It has a value for each row, so it is no constant.
                # A Series from a dict, say, which pandas would match by its own index.
                value = value.set_axis(table.index)
            elif node is tree.body or not _is_constant(value):
                return None
            self.outside[ast.unparse(node)] = _own_copy(value)
            return ast.Constant(None)

        return replaced(tree, fold)

    def _bind_name(
        self, name: str, called: bool, table: Table, namespace: Mapping[str, Any]
    ) -> None:
        """Add a name to ``columns`` or ``outside``, or raise ValueError if it is undefined.

        ``called`` is True if the code calls it as a function. A variable of the caller's
        ``namespace`` with a value for each row is added to the table as a column.
        """
        if name in table and not called:
            self.columns.append(name)
        elif name in namespace and (callable(namespace[name]) or not called):
            value = namespace[name]
            row_like = isinstance(value, _ROW_TYPES) or name == self.code
            if row_like and np.shape(value)[:1] == (len(table),):
                table.add_variable(name, value)
                self.columns.append(name)
            elif value is not BUILT_IN.get(name):
                self.outside[name] = _own_copy(value)
        elif called and name not in BUILT_IN:
            hint = hint_for_name(name, called)
            raise ValueError(
                f"The formula calls {name}(), which is not defined where the model is "
                f"built. Define or import it there, or pass eval_env.{hint}"
            )
        elif name not in BUILT_IN:
            raise ValueError(f"{table.unknown(name)}{hint_for_name(name)}")

    def __getstate__(self) -> dict[str, Any]:
        """Leave out patsy's contrasts, which cannot be pickled, and what is cached."""
        outside = {k: None if is_contrast(v) else v for k, v in self.outside.items()}
        state = {each.name: getattr(self, each.name) for each in fields(self)}
        return state | {"outside": outside}

    def _quoted(self, call: ast.Call) -> Hashable:
        """Return the column label that the syntax node ``Q(...)`` names."""
        code = compile(ast.Expression(call.args[0]), "<formula>", "eval")
        return eval(code, dict(self.outside))

    @property
    def is_column(self) -> bool:
        """Whether the code is just a column's name, as in ``x`` or ``Q("x")``."""
        if len(self.columns) != 1:
            return False
        spellings = self.columns[0], quote(self.columns[0])
        return self.code in spellings or bool(_QUOTED.fullmatch(self.code))

    @property
    def _scope(self) -> dict[str, Any]:
        """The namespace for evaluation, without the columns: built-ins and ``outside``."""
        constants = {
            f"_constant_{at}": self.outside[text]
            for at, text in enumerate(self._folded)
        }
        return BUILT_IN | self.outside | constants

    @property
    def _folded(self) -> list[str]:
        """The text of the code's constant parts, whose values are kept in ``outside``."""
        return [text for text in self.outside if not text.isidentifier()]

    def _alias(self, column: Hashable) -> str:
        """Return the identifier that stands for a column in the compiled code."""
        return f"_column_{self.columns.index(column)}"

    def _tree(self) -> ast.Expression:
        """Parse the code, with aliases in place of its columns and folded parts."""
        tree = ast.parse(self.code, mode="eval")
        folded = self._folded

        def swap(node: ast.expr) -> ast.expr | None:
            if folded and ast.unparse(node) in folded:
                at = folded.index(ast.unparse(node))
                return ast.Name(f"_constant_{at}", ast.Load())
            if is_quote(node):
                return ast.Name(self._alias(self._quoted(node)), ast.Load())
            return None

        if folded or "Q" in self.code:
            tree = replaced(tree, swap)
        for node, called in free_names(tree):
            if not called and node.id in self.columns:
                node.id = self._alias(node.id)
        for call in calls(tree):
            _pass_data_by_position(call, self._scope)
        return tree

    @cached_property
    def _compiled(self) -> dict[tuple[str, ...], CodeType]:
        """A cache of compiled code, keyed by the columns that have under 64 bits."""
        return {}

    def evaluate(
        self,
        table: Table,
        checks: RuntimeChecks,
        learn: Callable[[Call], dict[str, Any]] | None = None,
    ) -> Any:
        """Run the code on a table and return its raw result. Failures raise ValueError.

        ``checks`` records what happens to missing values. ``learn`` is called for the
        state of each stateful transform that has none yet.
        """
        if self.is_column:
            return table.clean(self.columns[0])
        for name, value in self.outside.items():
            if isinstance(value, Unavailable):
                raise ValueError(
                    f"The term {self.code} needs {name!r}, {value.description}. Keep "
                    "functions in an importable module, or compute the term as a "
                    "column before fitting."
                )
        data = self._read_columns(table)
        narrow = self._narrow_types(table)
        for alias, dtype in narrow.items():
            data[alias + AS_GIVEN] = data[alias].astype(dtype)
        call_numbers = itertools.count()

        def transform(kind: type, /, *args: Any, **kwargs: Any) -> Any:
            """Apply a stateful transform with the state that belongs to this call."""
            at = next(call_numbers)
            call = Call.of(kind, args, kwargs, len(table))
            if at == len(self.states) and learn is not None:
                self.states.append(learn(call))
            return call.apply(self.states[at], table.index)

        scope = self._scope
        key = tuple(narrow)
        if key not in self._compiled:
            self._compiled[key] = compile_with_checks(self._tree(), scope, narrow)
        for name in (*_TRANSFORMS, *self.outside):
            kind = transform_class(scope[name])
            if kind is not None:
                data[name] = partial(transform, kind)
        try:
            with np.errstate(all="ignore", invalid="call", call=checks.note_invalid):
                return eval(self._compiled[key], scope | data | {"_checks": checks})
        except NeedsState:
            raise
        except Exception as error:
            raise self._failure(table, error) from error

    def _read_columns(self, table: Table) -> dict[str, Any]:
        """Return the columns that the code reads, under their aliases, in standard dtypes."""
        are_labels = self.code.startswith("C(")
        data = {
            self._alias(name): table.clean(name, exact_labels=are_labels)
            for name in self.columns
        }
        for name in self.categories:
            alias = self._alias(name)
            data[alias] = self._with_training_categories(name, data[alias])
        if not self.is_elementwise:  # A function might write to its argument.
            data = {alias: column.copy() for alias, column in data.items()}
        return data

    def _narrow_types(self, table: Table) -> dict[str, np.dtype[Any]]:
        """Map the aliases of columns that are compared in under 64 bits to their dtypes."""
        if not self.as_given:
            return {}
        narrow = {}
        for name in self.columns:
            dtype = narrow_type(table.dtype(name))
            if dtype is not None:
                narrow[self._alias(name)] = dtype
        return narrow

    def _failure(self, table: Table, error: Exception) -> ValueError:
        """Return a ValueError that explains why the code failed, or raise for numeric text."""
        for name in self.columns:
            column = table.clean(name)
            if isinstance(column, pd.Series) and column.dtype == object:
                counts = column.value_counts(sort=False)
                check_disguised_numbers(counts, f"Column {name!r}")
        if isinstance(error, NotImplementedError) and "knots" in str(error):
            return ValueError(
                f"The spline {self.code} is not defined outside the range that it was "
                "fitted on. Drop those rows, or refit with lower_bound= and "
                "upper_bound= wide enough for them."
            )
        return ValueError(
            f"Cannot evaluate the term {self.code}: {type(error).__name__}: {error}"
        )

    def transform_classes(self) -> list[Any]:
        """List the class of each stateful transform that the code calls."""
        if self.is_column:
            return []
        scope = self._scope
        names = (getattr(call.func, "id", "") for call in calls(self._tree()))
        classes = (transform_class(scope.get(name)) for name in names)
        return [kind for kind in classes if kind is not None]

    def _columns_in(self, nodes: Iterable[ast.AST]) -> list[Hashable]:
        """List the data columns that some nodes of the syntax tree read."""
        used = {name for node in nodes for name in names_in(node)}
        return [name for name in self.columns if self._alias(name) in used]

    def columns_with_lags(self) -> set[tuple[Hashable, str]]:
        """Return the (column, lag) pairs read, as ("x", "shift(1)") or ("x", "")."""
        if self.is_column:
            return {(self.columns[0], "")}
        column_of = {self._alias(name): name for name in self.columns}
        lagged = names_with_lags(self._tree())
        return {(column_of[alias], lag) for alias, lag in lagged if alias in column_of}

    def filled_columns(self) -> list[Hashable]:
        """List the columns whose missing values the code tests for or fills explicitly."""
        all_calls = calls(self._tree())
        scope = self._scope
        return self._columns_in(c for c in all_calls if handles_missing(c, scope))

    def options_read_rows(self) -> bool:
        """Return True if an option reads the data, as in ``bs(x, df=x.nunique())``."""
        return bool(self._columns_in(options_of(self._tree(), self._scope)))

    @cached_property
    def is_elementwise(self) -> bool:
        """Whether its syntax alone shows it to be row-wise, so that no test is needed.

        That is so if it has only operators, NumPy ufuncs, ``C``, ``I`` and built-in
        transforms.
        """
        if self.is_column:
            return True
        tree = self._tree()
        scope = self._scope
        options = option_node_ids(tree, scope)
        for node in ast.walk(tree):
            if id(node) in options:  # Such as the knots of a spline, which are no data.
                continue
            if isinstance(node, ast.Call):
                function = resolve(node.func, scope)
                ufunc = isinstance(function, np.ufunc) and function.signature is None
                if not (ufunc or any(function is each for each in _ELEMENTWISE)):
                    return False
            elif isinstance(node, ast.Attribute):
                if resolve(node, scope) is None:  # Such as x.values, but not np.pi.
                    return False
            elif isinstance(node, ast.Subscript | ast.MatMult | ast.comprehension):
                return False
        return True


def _pass_data_by_position(call: ast.Call, scope: Mapping[str, Any]) -> None:
    """Rewrite ``bs(x=a)`` as ``bs(a)``, so that data and options are told apart alike."""
    if call.args or not call.keywords:
        return
    function = resolve(call.func, scope)
    kind = transform_class(function)
    if kind is not None:
        # The data is the first parameter after self.
        data_names = list(inspect.signature(kind.transform).parameters)[1:2]
    elif function is BUILT_IN["C"]:
        data_names = ["data"]
    else:
        return
    call.args = [each.value for each in call.keywords if each.arg in data_names]
    call.keywords = [each for each in call.keywords if each.arg not in data_names]


def _lookup_tables(tree: ast.AST, table: Table) -> list[ast.expr]:
    """List the nodes in which a column's values are looked up, as ``s`` in ``x.map(s)``.

    The index of such a Series holds keys, so it is never matched to the rows.
    """

    def is_key(node: ast.expr) -> bool:
        """Return True for a column that is not boolean, as that would be a mask."""
        if not isinstance(node, ast.Name) or node.id not in table:
            return False
        return not pd.api.types.is_bool_dtype(table.dtype(node.id))

    found: list[ast.expr] = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and called_name(node) in ("map", "replace"):
            found += node.args[:1]  # The s of x.map(s).
        elif isinstance(node, ast.Call) and called_name(node) == "reindex":
            found.append(getattr(node.func, "value", node.func))  # Of s.reindex(x).
        elif isinstance(node, ast.Subscript) and is_key(node.slice):
            owner = node.value  # Of s[x] or s.loc[x].
            if isinstance(owner, ast.Attribute) and owner.attr == "loc":
                owner = owner.value
            found.append(owner)
    return [node for node in found if not any(name in table for name in names_in(node))]


def _has_rows_of(table: Table, value: object) -> bool:
    """Return True for an array or pandas object with as many rows as the table."""
    return isinstance(value, _ROW_TYPES) and np.shape(value)[:1] == (len(table),)


def _is_constant(value: object) -> bool:
    """Return True for a finished value, and False for a method, iterator or groupby."""
    if library_of(value) == "pandas":
        return pd.api.types.is_scalar(value) or hasattr(type(value), "shape")
    return not callable(value) and not isinstance(value, Iterator)


def _own_copy(value: Any) -> Any:
    """Return a shallow copy of a mutable container or array, and anything else as it is."""
    editable = isinstance(value, (dict, MutableSequence, MutableSet, *_ROW_TYPES))
    return copy.copy(value) if editable else value
