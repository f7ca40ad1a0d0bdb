"""Reading a factor's Python code."""

import ast
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

# Only the name tells x.fillna(1) from np.where(x, 1, 0): on 0 and 1 they act alike.
# A way of mending that is missing here costs a warning, never a wrong number.
_FINDS_GAPS = re.compile("(is|not)(na|null|nan|finite)")
_FILLS_GAPS = re.compile(
    ".*fill.*|nan_to_num|na|na_value|dummy_na|combine_first|interpolate|fmax|fmin"
)
NAMES_A_GAP = re.compile(r"\b(nan|NaN|NA|None)\b")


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
        waiting += [
            (each, own, each is function) for each in ast.iter_child_nodes(node)
        ]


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


def _words(call: ast.Call, scope: Mapping[str, Any]) -> set[str]:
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
            "fill" for old in olds if old and NAMES_A_GAP.search(ast.unparse(old))
        )
    return words


def finds_gaps(call: ast.Call) -> bool:
    """Say whether a call is a test for gaps."""
    return bool(_FINDS_GAPS.fullmatch(called_name(call)))


def handles_gaps(call: ast.Call, scope: Mapping[str, Any]) -> bool:
    """Say whether a call, or a function of the user's in it, tests for gaps or fills them."""
    words = _words(call, scope)
    return any(_FINDS_GAPS.fullmatch(w) or _FILLS_GAPS.fullmatch(w) for w in words)
