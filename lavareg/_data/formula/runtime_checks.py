"""Reading a factor's Python code."""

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
# A way of mending that is missing here costs a warning, never a wrong number.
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
# These turn a gap into a value that is not a truth value, and are dropped like one.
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
    if isinstance(node, ast.Lambda):
        return own_names(list(ast.walk(node.args)))
    binders = getattr(node, "generators", None) or [
        n for n in ast.walk(node) if isinstance(n, ast.NamedExpr)
    ]
    return own_names([n for each in binders for n in ast.walk(each.target)])


def own_names(nodes: list[ast.AST]) -> set[str]:
    """Return the names that lambdas and comprehensions define."""
    own = {node.arg for node in nodes if isinstance(node, ast.arg)}
    names = (node for node in nodes if isinstance(node, ast.Name))
    return own | {node.id for node in names if isinstance(node.ctx, ast.Store)}


def names_in(tree: ast.AST) -> set[str]:
    """Return the free names that are not called."""
    return {node.id for node, called in free_names(tree) if not called}


def names_with_lags(node: ast.AST, lag: str = "") -> Iterator[tuple[str, str]]:
    """Yield each name with the ``.shift()`` calls that move it to other rows, or ''."""
    if isinstance(node, ast.Name):
        yield node.id, lag
    if isinstance(node, ast.Call) and getattr(node.func, "attr", "") == "shift":
        by = [*node.args, *(k.value for k in node.keywords if k.arg == "periods")]
        periods = ast.unparse(by[0]) if by else "1"
        lag += f"shift({periods})" * (periods != "0")
    for child in ast.iter_child_nodes(node):
        yield from names_with_lags(child, lag)


def calls(tree: ast.AST) -> list[ast.Call]:
    """List the calls in some code."""
    return [node for node in ast.walk(tree) if isinstance(node, ast.Call)]


def called_name(call: ast.Call) -> str:
    """Return the name of the function or method called."""
    return getattr(call.func, "attr", getattr(call.func, "id", ""))


def is_quote(node: ast.AST) -> bool:
    """Say whether a node is ``Q(name)``."""
    if not isinstance(node, ast.Call):
        return False
    return len(node.args) == 1 and getattr(node.func, "id", "") == "Q"


def resolve(node: ast.AST, scope: Mapping[str, Any]) -> Any:
    """Return what a name or a module's attribute stands for, or None."""
    if isinstance(node, ast.Attribute):
        owner = resolve(node.value, scope)
        return getattr(owner, node.attr, None) if isinstance(owner, type(ast)) else None
    return scope.get(node.id) if isinstance(node, ast.Name) else None


def replaced(node: Any, swap: Callable[[ast.expr], ast.expr | None]) -> Any:
    """Replace, in place, each outermost expression for which ``swap`` gives another."""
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
    """Return a call's name and keywords, and the names used by its functions."""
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
    """Say whether a call is a test for gaps."""
    return bool(_TESTS_FOR_MISSING.fullmatch(called_name(call)))


def handles_missing(call: ast.Call, scope: Mapping[str, Any]) -> bool:
    """Say whether a call, or a function of the user's in it, tests for gaps or fills them."""
    words = _identifiers_in(call, scope)
    return any(
        _TESTS_FOR_MISSING.fullmatch(w) or _FILLS_MISSING.fullmatch(w) for w in words
    )


class RuntimeChecks:
    """What one evaluation passes through, and what it notices.

    Attributes
    ----------
    missing
        The rows in which a gap was turned into True or False.
    made_value_of_missing
        The rows in which the user's code, or ``np.where``, made a value of a gap.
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
        """Serve as NumPy's error callback."""
        self.invalid = True

    def _is_column(self, value: Any) -> bool:
        return getattr(value, "shape", None) == self.missing.shape

    def note_missing(self, value: Any) -> Any:
        """Note the gaps in a column that is being compared."""
        if self._is_column(value):
            self.missing |= np.asarray(pd.isna(value))
        return value

    def decided(self, value: Any) -> Any:
        """Make a comparison plain, where its gaps are noted already."""
        if self._is_column(value) and isinstance(value.dtype, pd.BooleanDtype):
            noted = self.missing[np.asarray(value.isna())].all()
            return value.fillna(False).astype(bool) if noted else value
        return value

    def call(
        self, about: tuple[str, Any, bool], function: Any, /, *args: Any, **kwargs: Any
    ) -> Any:
        """Call a function, a method or an operator.

        ``about`` has its name, a flag for its owner and each argument whose gaps
        count, and whether it only computes an option of ``C()`` or a transform.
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
        # What the user's own code makes of a gap may be meant, so it is only reported.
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
        """Apply an operator, and refuse what other languages mean by it."""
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
        """Take decisions, such as ``x == 0.1`` or a floor, in the column's precision."""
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
    kind = _kind(value)
    return kind == "b" or (kind in "iu" and {*np.unique(value)} <= {0, 1})


def _call_without_overflow(function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """Compute with integers, unless they would wrap round or cannot hold the result."""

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
    """Say whether a call is one of ``center``, ``bs`` and their like."""
    return transform_class(scope.get(getattr(call.func, "id", ""))) is not None


def options_of(tree: ast.AST, scope: Mapping[str, Any]) -> list[ast.AST]:
    """List the arguments of ``C()`` and of transforms that count only in training."""
    options: list[ast.AST] = []
    for call in calls(tree):
        marks = getattr(call.func, "id", "") == "C"
        if call.args and (marks or is_stateful(call, scope)):
            options += call.keywords
            options += [] if called_name(call) == "te" else call.args[1:]
    return options


def _check_node(name: str, *args: Any, keywords: Any = ()) -> ast.expr:
    function = ast.Attribute(ast.Name("_checks", ast.Load()), name, ast.Load())
    nodes = [arg if isinstance(arg, ast.expr) else ast.Constant(arg) for arg in args]
    return ast.Call(function, nodes, list(keywords))


def compile_with_checks(
    tree: ast.Expression, scope: Mapping[str, Any], narrow: Collection[str]
) -> Any:
    """Compile code with calls to ``_checks`` added.

    Each of the ``narrow`` columns has a twin in its own precision, with a suffix.
    """
    # Code that tests a column for gaps has its own plan for them.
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
    """Return a lambda that computes a node as pandas would, if that could differ."""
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
