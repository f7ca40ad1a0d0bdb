"""Inspect a factor's syntax tree, and compile it with runtime checks.

The checks keep a missing value missing through comparisons, avoid integer overflow,
compare 32-bit columns in 32 bits, and catch operators that R uses differently.
"""

import ast
import contextlib
import copy
import operator
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from types import FunctionType
from typing import Any

import numpy as np
import pandas as pd

from lavareg._data.formula.patsy_parts import transform_class
from lavareg._types import Mask
from lavareg._warnings import warn

# Only the name tells x.fillna(1) from np.where(x, 1, 0): on 0 and 1 they act alike.
# A way of filling that is not listed here costs a warning, never a wrong number.
_TESTS_FOR_MISSING = re.compile("(is|not)(na|null|nan|finite)")
_FILLS_MISSING = re.compile(
    ".*fill.*|nan_to_num|na|na_value|dummy_na|combine_first|interpolate|fmax|fmin"
)
NAMES_MISSING = re.compile(r"\b(nan|NaN|NA|None)\b")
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


def free_names(tree: ast.AST) -> Iterator[tuple[ast.Name, bool]]:
    """Yield the names that the code does not define itself, and whether each is called."""
    waiting: list[tuple[ast.AST, set[str], bool]] = [(tree, set(), False)]
    for node, own, called in waiting:
        if isinstance(node, ast.Name):
            if node.id not in own and isinstance(node.ctx, ast.Load):
                yield node, called
            continue
        if node is tree or isinstance(node, ast.Lambda) or hasattr(node, "generators"):
            own = own | _defined_by(node)
        function = node.func if isinstance(node, ast.Call) else None
        waiting += [(n, own, n is function) for n in ast.iter_child_nodes(node)]


def _defined_by(node: ast.AST) -> set[str]:
    """Return the names bound by a lambda's arguments, a comprehension's targets or ``:=``."""
    if isinstance(node, ast.Lambda):
        return own_names(list(ast.walk(node.args)))
    binders = getattr(node, "generators", None) or [
        n for n in ast.walk(node) if isinstance(n, ast.NamedExpr)
    ]
    return own_names([n for each in binders for n in ast.walk(each.target)])


def own_names(nodes: list[ast.AST]) -> set[str]:
    """Return the names that are parameters or assignment targets among the nodes."""
    own = {node.arg for node in nodes if isinstance(node, ast.arg)}
    names = (node for node in nodes if isinstance(node, ast.Name))
    return own | {node.id for node in names if isinstance(node.ctx, ast.Store)}


def names_in(tree: ast.AST) -> set[str]:
    """Return the variables that code reads, without functions that it calls or its locals."""
    return {node.id for node, called in free_names(tree) if not called}


def names_with_lags(node: ast.AST, lag: str = "") -> Iterator[tuple[str, str]]:
    """Yield (name, lag) for each name: ``x.shift(2)`` gives "shift(2)", and ``x`` gives ""."""
    if isinstance(node, ast.Name):
        yield node.id, lag
    if isinstance(node, ast.Call) and getattr(node.func, "attr", "") == "shift":
        by = [*node.args, *(k.value for k in node.keywords if k.arg == "periods")]
        periods = ast.unparse(by[0]) if by else "1"
        lag += f"shift({periods})" * (periods != "0")
    for child in ast.iter_child_nodes(node):
        yield from names_with_lags(child, lag)


def calls(tree: ast.AST) -> list[ast.Call]:
    """List all call nodes in a syntax tree."""
    return [node for node in ast.walk(tree) if isinstance(node, ast.Call)]


def called_name(call: ast.Call) -> str:
    """Return the name of the function or method called."""
    return getattr(call.func, "attr", getattr(call.func, "id", ""))


def is_quote(node: ast.AST) -> bool:
    """Return True if a node is ``Q(name)``."""
    if not isinstance(node, ast.Call):
        return False
    return len(node.args) == 1 and getattr(node.func, "id", "") == "Q"


def resolve(node: ast.AST, scope: Mapping[str, Any]) -> Any:
    """Return the object that a node such as ``f`` or ``np.log`` names in ``scope``, or None."""
    if isinstance(node, ast.Attribute):
        owner = resolve(node.value, scope)
        return getattr(owner, node.attr, None) if isinstance(owner, type(ast)) else None
    return scope.get(node.id) if isinstance(node, ast.Name) else None


def replaced(node: Any, swap: Callable[[ast.expr], ast.expr | None]) -> Any:
    """Rewrite a syntax tree in place, and return it.

    Where ``swap`` returns a node, that replaces the expression. Where it returns None, the
    expression's children are tried.
    """
    if isinstance(node, ast.expr) and (other := swap(node)) is not None:
        return other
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
        olds = getattr(call.args[0], "keys", call.args[:1])
        words.update(
            "fill" for old in olds if old and NAMES_MISSING.search(ast.unparse(old))
        )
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

    def _is_column(self, value: Any) -> bool:
        return getattr(value, "shape", None) == self.missing.shape

    def note_missing(self, value: Any) -> Any:
        """Add the missing rows of a comparison's operand to ``missing``, and return it."""
        if self._is_column(value):
            self.missing |= np.asarray(pd.isna(value))
        return value

    def decided(self, value: Any) -> Any:
        """Convert a nullable comparison result to bool, if its NA rows are in ``missing``."""
        if self._is_column(value) and isinstance(value.dtype, pd.BooleanDtype):
            noted = self.missing[np.asarray(value.isna())].all()
            return value.fillna(False).astype(bool) if noted else value
        return value

    def call(
        self, about: tuple[str, Any, bool], function: Any, /, *args: Any, **kwargs: Any
    ) -> Any:
        """Return ``function(*args, **kwargs)``, and record the missing values that it loses.

        ``about`` has the function's name, a flag for its owner and each argument whose
        missing values count, and whether it only computes an option of ``C()`` or a
        transform.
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
        counted = [o for o, counts in pairs if counts and self._is_column(o)]
        # What the user's own code makes of a missing value may be meant, so only warn.
        own = any(map(callable, args)) or _is_users(function)
        if name in _RECODES or (_kind(value) == "b" and not own):
            for each in counted:
                self.missing |= _filled_rows(each, value)
        elif (own or function is np.where) and counted and counted[0] is columns[0]:
            self.made_value_of_missing |= _filled_rows(columns[0], value)
        return value

    def operate(
        self, name: str, watched: Any, bare: bool, left: Any, right: Any
    ) -> Any:
        """Apply ``operator.<name>`` through `call`, but raise for R's ``x^2`` or ``1|g``.

        ``watched`` flags the operands whose missing values count. ``bare`` is True if the
        operation is the whole factor or has a constant on its left.
        """
        kinds = _kind(left) + _kind(right)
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
        if name == "add" and kinds == "bb":
            warn(
                "The formula adds two true/false values, which in Python means 'or'. To "
                "count them, write I(1 * a + b); for 'or', write I(a | b)."
            )
        about = name, (False, *watched) if name in ("and_", "or_") else (), False
        return self.call(about, getattr(operator, name), left, right)

    def as_given(self, value: Any, narrow: Callable[[], Any]) -> Any:
        """Correct a comparison or rounding of a 32-bit column to its result in 32 bits.

        ``value`` was computed in 64 bits, where ``x == 0.1`` fails, and ``narrow()``
        computes it in the column's own precision. That wins where both are whole numbers
        and differ.
        """
        if not self._is_column(value) or _kind(value) not in "biuf":
            return value
        wide = _floats(value)
        whole = (wide == np.rint(wide)) & (np.abs(wide) < 2**23)
        if not whole.any():
            return value
        other = narrow()
        given = _floats(other)
        differs = whole & (given == np.rint(given)) & (given != wide)
        if not differs.any():
            return value
        value = value.copy()
        value[differs] = np.asarray(other[differs], dtype=value.dtype.type)
        return value


def _is_users(function: Any) -> bool:
    """Return True for a Python function that is not from NumPy or pandas."""
    library = str(getattr(function, "__module__", "")).partition(".")[0]
    return isinstance(function, FunctionType) and library not in ("numpy", "pandas")


def _filled_rows(argument: Any, result: Any) -> Mask:
    """Flag the rows where the argument is missing but the result is not."""
    return np.asarray(pd.isna(argument)) & ~np.asarray(pd.isna(result))


def _kind(value: Any) -> str:
    """Return the dtype's kind code, such as "b" or "f", or "?" if there is no dtype."""
    return getattr(getattr(value, "dtype", None), "kind", "?")


def _floats(value: Any) -> Any:
    return pd.Series(value).to_numpy(dtype=float, na_value=np.nan)


def _is_logical(value: Any) -> bool:
    """Return True for an array of booleans, or of integers that are all 0 or 1."""
    kind = _kind(value)
    return kind == "b" or (kind in "iu" and {*np.unique(value)} <= {0, 1})


def _call_without_overflow(function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """Call a function, and use float arguments instead if integers overflow or raise."""

    def widened(each: Any) -> Any:
        return each.astype(float) if _kind(each) in "iu" and np.ndim(each) else each

    def in_floats() -> Any:
        owner = getattr(function, "__self__", None)
        if _kind(owner) in "iu":
            return getattr(widened(owner), function.__name__)(*args, **kwargs)
        return function(*map(widened, args), **kwargs)

    if not any(_kind(a) in "iu" for a in (getattr(function, "__self__", None), *args)):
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
            if _kind(floats) == "f" and (np.abs(floats) >= 2.0**63).any(axis=None):
                return floats
    return value


def is_stateful(call: ast.Call, scope: Mapping[str, Any]) -> bool:
    """Return True for a call of a stateful transform, such as ``center`` or ``bs``."""
    return transform_class(scope.get(getattr(call.func, "id", ""))) is not None


def options_of(tree: ast.AST, scope: Mapping[str, Any]) -> list[ast.AST]:
    """List the non-data arguments of ``C()`` and of transforms, such as ``df=4``."""
    options: list[ast.AST] = []
    for call in calls(tree):
        marks = getattr(call.func, "id", "") == "C"
        if call.args and (marks or is_stateful(call, scope)):
            options += call.keywords
            options += [] if called_name(call) == "te" else call.args[1:]
    return options


def _check_node(name: str, *args: Any, keywords: Any = ()) -> ast.expr:
    """Return the syntax node for the call ``_checks.<name>(*args, **keywords)``."""
    function = ast.Attribute(ast.Name("_checks", ast.Load()), name, ast.Load())
    nodes = [arg if isinstance(arg, ast.expr) else ast.Constant(arg) for arg in args]
    return ast.Call(function, nodes, list(keywords))


def compile_with_checks(
    tree: ast.Expression, scope: Mapping[str, Any], narrow: Collection[str]
) -> Any:
    """Compile a factor so that its calls and operators go through `RuntimeChecks`.

    The code expects an instance named ``_checks``. For each name in ``narrow``, a column of
    under 64 bits, it also expects a copy in that precision, named with the suffix AS_GIVEN.
    """
    # Code that tests a column for missing values handles them itself.
    tests = filter(tests_for_missing, calls(tree))
    tested = {name for call in tests for name in names_in(call)} - set(scope)
    options = {id(n) for each in options_of(tree, scope) for n in ast.walk(each)}

    def watches(node: ast.AST | None) -> bool:
        return node is not None and not (tested and names_in(node) & tested)

    def inside(node: Any) -> Any:
        return replaced(node, swap)

    def rewritten(node: Any) -> ast.expr:
        if isinstance(node, ast.Compare):
            node.left, *node.comparators = (
                _check_node("note_missing", inside(each))
                if watches(each)
                else inside(each)
                for each in (node.left, *node.comparators)
            )
            return _check_node("decided", node)
        if isinstance(node, ast.BinOp):
            flags = watches(node.left), watches(node.right)
            bare = node is tree.body or isinstance(node.left, ast.Constant)
            node.left, node.right = inside(node.left), inside(node.right)
            if (name := _OPERATORS.get(type(node.op))) is None:
                return node
            return _check_node("operate", name, flags, bare, node.left, node.right)
        operands = getattr(node.func, "value", None), *node.args
        watched = () if handles_missing(node, scope) else tuple(map(watches, operands))
        about = called_name(node), watched, id(node) in options
        direct = is_stateful(node, scope) or about[0] in ("C", "I")
        node.func, *node.args = map(inside, (node.func, *node.args))
        node.keywords = list(map(inside, node.keywords))
        if direct:
            return node
        return _check_node("call", about, node.func, *node.args, keywords=node.keywords)

    def swap(node: ast.expr) -> ast.expr | None:
        if not isinstance(node, ast.Compare | ast.BinOp | ast.Call):
            return None
        rounds = not isinstance(node, ast.BinOp) or isinstance(node.op, ast.FloorDiv)
        clone = _in_own_precision(node, scope, narrow) if rounds and narrow else None
        if clone is None:
            return rewritten(node)
        return _check_node("as_given", rewritten(node), clone)

    tree.body = inside(tree.body)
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
        name.id += AS_GIVEN * (name.id in narrow)
    return clone
