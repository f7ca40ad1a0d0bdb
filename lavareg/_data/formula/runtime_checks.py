"""Inspect a factor's syntax tree, and compile it with runtime checks.

The checks keep a missing value missing through comparisons, avoid integer overflow,
compare 32-bit columns in 32 bits, and catch operators that R uses differently.
"""

import ast
import contextlib
import copy
import operator
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeGuard

import numpy as np
import pandas as pd

from lavareg._data.formula.patsy_parts import transform_class
from lavareg._types import Floats, Mask
from lavareg._warnings import warn

# Only the name tells x.fillna(1) from np.where(x, 1, 0): on 0 and 1 they act alike.
# A way of filling that is not listed here costs a warning, never a wrong number.
_TESTS_FOR_MISSING = re.compile("(is|not)(na|null|nan|finite)")
_FILLS_MISSING = re.compile(
    ".*fill.*|nan_to_num|na|na_value|dummy_na|combine_first|interpolate|fmax|fmin"
)
NAMES_MISSING = re.compile(r"\b(nan|NaN|NA|None)\b")
# The suffix that names the copy of a column in its own precision of under 64 bits.
AS_GIVEN = "_as_given"
_OPERATORS = {
    ast.Add: "add",
    ast.Mult: "mul",
    ast.Pow: "pow",
    ast.BitAnd: "and_",
    ast.BitOr: "or_",
    ast.BitXor: "xor",
}
# These turn a missing value into a number or text. Such rows stay missing.
_RECODES = ("astype", "digitize")
# From this size on, every 32-bit float is a whole number.
_ALL_WHOLE_IN_32_BITS = 2**23
# The least size that a 64-bit integer cannot hold.
_INTEGER_OVERFLOW = 2.0**63


def free_names(tree: ast.AST) -> Iterator[tuple[ast.Name, bool]]:
    """Yield the names that the code does not define itself, and whether each is called."""
    # Each entry has a node, the names defined around it, and whether it is being called.
    waiting: list[tuple[ast.AST, set[str], bool]] = [(tree, set(), False)]
    for node, defined, called in waiting:  # The list grows as the loop runs.
        if isinstance(node, ast.Name):
            if node.id not in defined and isinstance(node.ctx, ast.Load):
                yield node, called
            continue
        is_comprehension = hasattr(node, "generators")
        if node is tree or isinstance(node, ast.Lambda) or is_comprehension:
            defined = defined | _defined_by(node)
        function = node.func if isinstance(node, ast.Call) else None
        for child in ast.iter_child_nodes(node):
            waiting.append((child, defined, child is function))


def _defined_by(node: ast.AST) -> set[str]:
    """Return the names bound by a lambda's arguments, a comprehension's targets or ``:=``."""
    if isinstance(node, ast.Lambda):
        return own_names(list(ast.walk(node.args)))
    binders = getattr(node, "generators", None)  # The for clauses of a comprehension.
    if not binders:
        binders = [each for each in ast.walk(node) if isinstance(each, ast.NamedExpr)]
    return own_names([part for each in binders for part in ast.walk(each.target)])


def own_names(nodes: list[ast.AST]) -> set[str]:
    """Return the names that are parameters or assignment targets among the nodes."""
    own = {node.arg for node in nodes if isinstance(node, ast.arg)}
    names = (node for node in nodes if isinstance(node, ast.Name))
    return own | {node.id for node in names if isinstance(node.ctx, ast.Store)}


def names_in(tree: ast.AST) -> set[str]:
    """Return the variables that code reads, without functions that it calls or its locals."""
    return {node.id for node, called in free_names(tree) if not called}


def names_with_lags(node: ast.AST, lag: str = "") -> Iterator[tuple[str, str]]:
    """Yield (name, lag) for each name: ``x.shift(2)`` gives "shift(2)", and ``x`` gives "".

    ``lag`` has the shifts of the calls that enclose the node.
    """
    if isinstance(node, ast.Name):
        yield node.id, lag
    if isinstance(node, ast.Call) and getattr(node.func, "attr", "") == "shift":
        by_keyword = [each.value for each in node.keywords if each.arg == "periods"]
        arguments = node.args + by_keyword
        periods = ast.unparse(arguments[0]) if arguments else "1"
        if periods != "0":
            lag += f"shift({periods})"
    for child in ast.iter_child_nodes(node):
        yield from names_with_lags(child, lag)


def calls(tree: ast.AST) -> list[ast.Call]:
    """List all call nodes in a syntax tree."""
    return [node for node in ast.walk(tree) if isinstance(node, ast.Call)]


def called_name(call: ast.Call) -> str:
    """Return the name of the function or method called."""
    return getattr(call.func, "attr", getattr(call.func, "id", ""))


def is_quote(node: ast.AST) -> TypeGuard[ast.Call]:
    """Return True if a node is ``Q(name)``."""
    if not isinstance(node, ast.Call):
        return False
    return len(node.args) == 1 and getattr(node.func, "id", "") == "Q"


def resolve(node: ast.AST, scope: Mapping[str, Any]) -> Any:
    """Return the object that a node such as ``f`` or ``np.log`` names in ``scope``, or None."""
    if isinstance(node, ast.Attribute):
        owner = resolve(node.value, scope)
        return (
            getattr(owner, node.attr, None) if isinstance(owner, ModuleType) else None
        )
    return scope.get(node.id) if isinstance(node, ast.Name) else None


def replaced(node: Any, swap: Callable[[ast.expr], ast.expr | None]) -> Any:
    """Rewrite a syntax tree in place, and return it.

    Where ``swap`` returns a node, that replaces the expression. Where it returns None, the
    expression's children are tried.
    """
    if isinstance(node, ast.expr):
        replacement = swap(node)
        if replacement is not None:
            return replacement
    for name, value in ast.iter_fields(node):
        if isinstance(value, list):
            value[:] = [
                replaced(v, swap) if isinstance(v, ast.AST) else v for v in value
            ]
        elif isinstance(value, ast.AST):
            setattr(node, name, replaced(value, swap))
    return node


def _identifiers_in(call: ast.Call, scope: Mapping[str, Any]) -> set[str]:
    """Return a call's name and keywords, and the names used by the functions in it.

    "fill" is added for a ``replace`` of NaN.
    """
    words = {called_name(call), *(keyword.arg or "" for keyword in call.keywords)}
    for node in call.func, *call.args:
        words.add(getattr(node, "attr", ""))
        code = getattr(resolve(node, scope), "__code__", None)
        if isinstance(node, ast.Lambda):
            words.update(map(called_name, calls(node)))
        elif isinstance(node, ast.Name) and code is not None:
            words.update(code.co_names)
    if "replace" in words and call.args:
        # The values to replace are the keys of a dict, or else the first argument.
        old_values = getattr(call.args[0], "keys", call.args[:1])
        if any(old and NAMES_MISSING.search(ast.unparse(old)) for old in old_values):
            words.add("fill")
    return words


def tests_for_missing(call: ast.Call) -> bool:
    """Return True for a call named like ``isna``, ``notnull``, ``isnan`` or ``isfinite``."""
    return bool(_TESTS_FOR_MISSING.fullmatch(called_name(call)))


def handles_missing(call: ast.Call, scope: Mapping[str, Any]) -> bool:
    """Return True if a call, or a user's function in it, tests for or fills missing values.

    This is judged by names such as ``isna`` and ``fillna``.
    """
    words = _identifiers_in(call, scope)
    return any(
        _TESTS_FOR_MISSING.fullmatch(w) or _FILLS_MISSING.fullmatch(w) for w in words
    )


class RuntimeChecks:
    """The hooks that a compiled factor calls while it runs, and what they record.

    Attributes
    ----------
    missing
        The rows in which a missing value became True or False, or was cast or binned.
        The factor is set to missing there.
    made_value_of_missing
        The rows in which the user's function, or ``np.where``, gave a value for a missing one.
    summarised
        Whether a column was reduced to one value, as by ``x.mean()``.
    invalid
        Whether NumPy met an invalid argument, as in the log of a negative number.
    """

    def __init__(self, nobs: int) -> None:
        self.missing: Mask = np.zeros(nobs, bool)
        self.made_value_of_missing: Mask = np.zeros(nobs, bool)
        self.summarised = self.invalid = False

    def note_invalid(self, *_: Any) -> None:
        """Set ``invalid``. NumPy calls this on an invalid floating-point operation."""
        self.invalid = True

    def _is_column(self, value: object) -> bool:
        """Return True for an array or Series with one value for each row."""
        return getattr(value, "shape", None) == self.missing.shape

    def note_missing(self, value: Any) -> Any:
        """Add the missing rows of a comparison's operand to ``missing``, and return it."""
        if self._is_column(value):
            self.missing |= np.asarray(pd.isna(value))
        return value

    def decided(self, value: Any) -> Any:
        """Convert a nullable comparison result to bool, if its NA rows are in ``missing``."""
        if not self._is_column(value) or not isinstance(value.dtype, pd.BooleanDtype):
            return value
        is_na = np.asarray(value.isna())
        if self.missing[is_na].all():
            return value.fillna(False).astype(bool)
        return value

    def call(
        self,
        about: tuple[str, tuple[bool, ...], bool],
        function: Callable[..., Any],
        /,
        *args: Any,
        **kwargs: Any,
    ) -> Any:
        """Return ``function(*args, **kwargs)``, and record the missing values that it loses.

        ``about`` has three items: the function's name; for the object whose method it is and
        then each argument, whether its missing values count; and whether the call only
        computes an option of ``C()`` or of a transform, such as the number of knots.
        """
        name, watched, is_option = about
        operands = getattr(function, "__self__", None), *args
        columns = [each for each in operands if self._is_column(each)]
        if not columns:
            return function(*args, **kwargs)
        value = _call_without_overflow(function, args, kwargs)
        if pd.api.types.is_scalar(value) and name != "len" and not is_option:
            self.summarised = True
        if not self._is_column(value):
            return value
        pairs = zip(operands, watched, strict=False)
        watched_columns = [
            operand for operand, counts in pairs if counts and self._is_column(operand)
        ]
        runs_users_code = any(map(callable, args)) or _is_users(function)
        is_boolean = _kind(value) == "b"
        if name in _RECODES or (is_boolean and not runs_users_code):
            for column in watched_columns:
                self.missing |= _filled_rows(column, value)
        elif runs_users_code or function is np.where:
            # What the user's own code makes of a missing value may be meant, so only warn.
            first_is_watched = (
                bool(watched_columns) and watched_columns[0] is columns[0]
            )
            if first_is_watched:
                self.made_value_of_missing |= _filled_rows(columns[0], value)
        return value

    def operate(
        self, name: str, watched: tuple[bool, bool], bare: bool, left: Any, right: Any
    ) -> Any:
        """Apply ``operator.<name>`` through `call`, but raise for R's ``x^2`` or ``1|g``.

        ``watched`` flags the operands whose missing values count. ``bare`` is True if the
        operation is the whole factor or has a constant on its left.
        """
        if name == "xor" and _kind(left) != "b":
            raise ValueError(
                "^ is a logical operator in Python. Write a power as I(x**2), and an "
                "interaction as a:b"
            )
        if name == "or_" and bare and not (_is_logical(left) and _is_logical(right)):
            raise ValueError(
                "^ and | are logical operators in Python, and lavareg has no random "
                "effects. Write fixed effects as 'y ~ x | a + b', and a slope for each "
                "level as x:C(a). To join comparisons, bracket each: (k == 1) | (k == 2)"
            )
        if name == "add" and _kind(left) == _kind(right) == "b":
            warn(
                "The formula adds two true/false values, which in Python means 'or'. To "
                "count them, write I(1 * a + b); for 'or', write I(a | b)."
            )
        # Only & and | hide a missing value. The first flag is for a method's object.
        flags = (False, *watched) if name in ("and_", "or_") else ()
        is_option = False
        return self.call((name, flags, is_option), getattr(operator, name), left, right)

    def as_given(self, value: Any, narrow: Callable[[], Any]) -> Any:
        """Correct a comparison or rounding of a 32-bit column to its result in 32 bits.

        ``value`` was computed in 64 bits, where ``x == 0.1`` fails, and ``narrow()``
        computes it in the column's own precision. That wins where both are whole numbers
        and differ.
        """
        if not self._is_column(value) or _kind(value) not in "biuf":
            return value
        in_64_bits = _floats(value)
        is_whole = in_64_bits == np.rint(in_64_bits)
        is_whole &= np.abs(in_64_bits) < _ALL_WHOLE_IN_32_BITS
        if not is_whole.any():
            return value
        narrow_value = narrow()
        in_32_bits = _floats(narrow_value)
        both_whole = is_whole & (in_32_bits == np.rint(in_32_bits))
        differs = both_whole & (in_32_bits != in_64_bits)
        if not differs.any():
            return value
        value = value.copy()
        value[differs] = np.asarray(narrow_value[differs], dtype=value.dtype.type)
        return value


def _is_users(function: object) -> bool:
    """Return True for a Python function that is not from NumPy or pandas."""
    library = str(getattr(function, "__module__", "")).partition(".")[0]
    return isinstance(function, FunctionType) and library not in ("numpy", "pandas")


def _filled_rows(argument: Any, result: Any) -> Mask:
    """Flag the rows where the argument is missing but the result is not."""
    return np.asarray(pd.isna(argument)) & ~np.asarray(pd.isna(result))


def _kind(value: object) -> str:
    """Return the dtype's kind code, such as "b" or "f", or "?" if there is no dtype."""
    return getattr(getattr(value, "dtype", None), "kind", "?")


def _floats(value: Any) -> Floats:
    """Convert a column of numbers or booleans to floats, with NaN for missing values."""
    return pd.Series(value).to_numpy(dtype=float, na_value=np.nan)


def _is_logical(value: Any) -> bool:
    """Return True for an array of booleans, or of integers that are all 0 or 1."""
    kind = _kind(value)
    return kind == "b" or (kind in "iu" and {*np.unique(value)} <= {0, 1})


def _call_without_overflow(
    function: Callable[..., Any], args: Sequence[Any], kwargs: dict[str, Any]
) -> Any:
    """Call a function, and use float arguments instead if integers overflow or raise."""
    owner = getattr(function, "__self__", None)  # The x of a method x.f().

    def widened(each: Any) -> Any:
        is_integer_array = _kind(each) in "iu" and np.ndim(each) > 0
        return each.astype(float) if is_integer_array else each

    def in_floats() -> Any:
        if _kind(owner) in "iu":
            method = getattr(widened(owner), function.__name__)
            return method(*args, **kwargs)
        float_args = [widened(each) for each in args]
        return function(*float_args, **kwargs)

    has_integers = any(_kind(each) in "iu" for each in (owner, *args))
    if not has_integers:
        return function(*args, **kwargs)
    try:
        value = function(*args, **kwargs)
    except (ValueError, OverflowError) as error:
        try:
            return in_floats()
        except Exception:
            raise error from None
    if _kind(value) in "iu":
        with contextlib.suppress(Exception):  # Indexing, for one, needs integers.
            floats = in_floats()
            if _kind(floats) == "f" and (np.abs(floats) >= _INTEGER_OVERFLOW).any(
                axis=None
            ):
                return floats
    return value


def is_stateful(call: ast.Call, scope: Mapping[str, Any]) -> bool:
    """Return True for a call of a stateful transform, such as ``center`` or ``bs``."""
    return transform_class(scope.get(getattr(call.func, "id", ""))) is not None


def options_of(tree: ast.AST, scope: Mapping[str, Any]) -> list[ast.AST]:
    """List the non-data arguments of ``C()`` and of transforms, such as ``df=4``."""
    options: list[ast.AST] = []
    for call in calls(tree):
        is_categorical = getattr(call.func, "id", "") == "C"
        if call.args and (is_categorical or is_stateful(call, scope)):
            options += call.keywords
            if called_name(call) != "te":  # All arguments of a tensor product are data.
                options += call.args[1:]
    return options


def option_node_ids(tree: ast.AST, scope: Mapping[str, Any]) -> set[int]:
    """Return the ``id`` of each node within an option of ``C()`` or of a transform."""
    return {id(node) for option in options_of(tree, scope) for node in ast.walk(option)}


def _check_node(
    name: str, *args: Any, keywords: Sequence[ast.keyword] = ()
) -> ast.expr:
    """Return the syntax node for the call ``_checks.<name>(*args, **keywords)``."""
    function = ast.Attribute(ast.Name("_checks", ast.Load()), name, ast.Load())
    nodes = [arg if isinstance(arg, ast.expr) else ast.Constant(arg) for arg in args]
    return ast.Call(function, nodes, list(keywords))


class _CheckInserter:
    """Rewrites a factor's comparisons, operators and calls as calls of `RuntimeChecks`.

    ``scope`` has the names that are not columns, and ``narrow`` names the columns of under
    64 bits. The methods change the nodes of ``tree`` in place.
    """

    def __init__(
        self, tree: ast.Expression, scope: Mapping[str, Any], narrow: Collection[str]
    ) -> None:
        self._root = tree.body
        self._scope = scope
        self._narrow = narrow
        self._options = option_node_ids(tree, scope)
        tests = filter(tests_for_missing, calls(tree))
        self._tested_columns = {
            name for call in tests for name in names_in(call)
        } - set(scope)

    def rewrite(self, node: Any) -> Any:
        """Return a syntax node with the checks inserted throughout."""
        return replaced(node, self._with_checks)

    def _watches(self, operand: ast.AST | None) -> bool:
        """Return True if an operand's missing values must be tracked.

        They need not be if the code tests a column in it for missing values itself.
        """
        if operand is None:
            return False
        tested = self._tested_columns
        return not tested or tested.isdisjoint(names_in(operand))

    def _with_checks(self, node: ast.expr) -> ast.expr | None:
        """Return a comparison, operator or call with its checks, and None for other nodes."""
        if not isinstance(node, ast.Compare | ast.BinOp | ast.Call):
            return None
        # Of the operators, only // can turn a rounding error into another whole number.
        may_round = not isinstance(node, ast.BinOp) or isinstance(node.op, ast.FloorDiv)
        in_32_bits = None
        if may_round and self._narrow:
            in_32_bits = _in_own_precision(node, self._scope, self._narrow)

        if isinstance(node, ast.Compare):
            checked = self._comparison(node)
        elif isinstance(node, ast.BinOp):
            checked = self._operation(node)
        else:
            checked = self._call(node)
        if in_32_bits is None:
            return checked
        return _check_node("as_given", checked, in_32_bits)

    def _comparison(self, node: ast.Compare) -> ast.expr:
        """Rewrite ``a < b`` as ``decided(note_missing(a) < note_missing(b))``."""
        operands = []
        for operand in node.left, *node.comparators:
            is_watched = self._watches(operand)
            operand = self.rewrite(operand)
            if is_watched:
                operand = _check_node("note_missing", operand)
            operands.append(operand)
        node.left = operands[0]
        node.comparators = operands[1:]
        return _check_node("decided", node)

    def _operation(self, node: ast.BinOp) -> ast.expr:
        """Rewrite ``a + b`` as a call of `RuntimeChecks.operate`, if the operator needs one."""
        watched = self._watches(node.left), self._watches(node.right)
        bare = node is self._root or isinstance(node.left, ast.Constant)
        node.left = self.rewrite(node.left)
        node.right = self.rewrite(node.right)
        name = _OPERATORS.get(type(node.op))
        if name is None:
            return node
        return _check_node("operate", name, watched, bare, node.left, node.right)

    def _call(self, node: ast.Call) -> ast.expr:
        """Rewrite ``f(x)`` as a call of `RuntimeChecks.call`, unless f is patsy's own kind.

        ``C()``, ``I()`` and stateful transforms keep missing values missing themselves.
        """
        name = called_name(node)
        owner = getattr(node.func, "value", None)  # The x of a method x.f().
        watched: tuple[bool, ...] = ()
        if not handles_missing(node, self._scope):
            watched = tuple(self._watches(each) for each in (owner, *node.args))
        is_option = id(node) in self._options
        needs_no_check = is_stateful(node, self._scope) or name in ("C", "I")

        node.func = self.rewrite(node.func)
        node.args = [self.rewrite(each) for each in node.args]
        node.keywords = [self.rewrite(each) for each in node.keywords]
        if needs_no_check:
            return node
        about = name, watched, is_option
        return _check_node("call", about, node.func, *node.args, keywords=node.keywords)


def compile_with_checks(
    tree: ast.Expression, scope: Mapping[str, Any], narrow: Collection[str]
) -> CodeType:
    """Compile a factor so that its calls and operators go through `RuntimeChecks`.

    The code expects an instance named ``_checks``. For each name in ``narrow``, a column of
    under 64 bits, it also expects a copy in that precision, named with the suffix AS_GIVEN.
    """
    tree.body = _CheckInserter(tree, scope, narrow).rewrite(tree.body)
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")


def _in_own_precision(
    node: ast.expr, scope: Mapping[str, Any], narrow: Collection[str]
) -> ast.expr | None:
    """Return the node for a lambda that evaluates ``node`` on the original 32-bit columns.

    Return None if it reads none of those (``narrow``), is ``C()`` or ``I()``, or has a
    transform.
    """
    if isinstance(node, ast.Call) and called_name(node) in ("C", "I"):
        return None
    learns = any(is_stateful(call, scope) for call in calls(node))
    if learns or names_in(node).isdisjoint(narrow):
        return None
    clone: Any = ast.parse("lambda: 0", mode="eval").body
    clone.body = copy.deepcopy(node)
    for name, _ in free_names(clone.body):
        if name.id in narrow:
            name.id += AS_GIVEN
    return clone
