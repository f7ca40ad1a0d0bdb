"""Parsing formulas of any width: patsy's grammar, with ``.`` and ``|`` added."""

import ast
import keyword
import re
import unicodedata
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from patsy import EvalFactor

from lavareg._data.formula import habits
from lavareg._data.formula.terms import Term, Terms, warn_if_idle

MAX_DEPTH = 100

_TOKEN = re.compile(
    r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"""
    r"|\w+|\*\*|//|\S"
)
_NUMERAL = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_BINARY: dict[str, tuple[int, Callable[[Terms, Terms], Terms]]] = {
    "+": (1, Terms.plus),
    "-": (1, Terms.minus),
    "*": (2, Terms.cross),
    "/": (2, Terms.nest),
    ":": (3, Terms.interact),
    "**": (4, Terms.power),
}
_SEPARATORS = frozenset((*_BINARY, "~", ")"))

# Whether a token is an operand, and its text.
_Token = tuple[bool, str]
# Is shown each binary operator with its operands.
Observer = Callable[[str, Terms, Terms], None]


@dataclass(frozen=True)
class Formula:
    """A formula cut at ``~`` and ``|``. Its regressors wait for the meaning of ``.``."""

    outcome: str
    absorbed: list[Term]
    _right: list[_Token]
    treatment: Term | None = None
    _instruments: Sequence[_Token] = ()

    def mentioned(self) -> list[str]:
        """List the factors written on the right, those that are subtracted too."""
        return _factors([*self._right, *self._instruments])

    def beside_dot(self) -> list[Term]:
        """List the controls if ``.`` stands for the instruments, and the other way round."""
        if self.dot_is_for_controls:
            return self.instruments(list)
        return [(code,) for code in _factors(self._right)]

    @property
    def dot_is_for_controls(self) -> bool:
        """Whether ``.`` stands right after the first ``~``."""
        return (True, ".") in self._right

    def regressors(self, dot: Callable[[], list[str]], seen: Observer) -> list[Term]:
        """Expand the right-hand side; the intercept, if any, is an empty first term."""
        terms = _evaluate(
            self._right, dot, None if (True, ".") in self._right else seen
        )
        return [()] * (terms.intercept is not False) + list(terms.members.values())

    def instruments(self, dot: Callable[[], list[str]]) -> list[Term]:
        """Expand the instruments, if any."""
        if (True, ".") in self._right and (True, ".") in self._instruments:
            raise ValueError(
                "'.' can stand for the controls or for the instruments, but not for both. "
                "Write one of them out."
            )
        tokens = list(self._instruments)
        return list(_evaluate(tokens, dot).members.values()) if tokens else []


def _factors(tokens: Sequence[_Token]) -> list[str]:
    operands = (_operand(text, list) for is_operand, text in tokens if is_operand)
    return [term[0] for terms in operands for term in terms.members.values()]


def is_bare(name: Hashable) -> bool:
    """Say whether Python reads this column name back as itself."""
    return (
        isinstance(name, str)
        and name.isidentifier()
        and not keyword.iskeyword(name)
        and (name.isascii() or unicodedata.is_normalized("NFKC", name))
    )


def quote(name: Hashable) -> str:
    """Write a column name as a formula would."""
    if isinstance(name, np.generic) and name.dtype.kind not in "mM":
        name = name.item()
    return str(name) if is_bare(name) else f"Q({name!r})"


def parse(formula: str, instrumented: bool = False) -> Formula:
    """Split a formula into its outcome, regressors, fixed effects and instruments."""
    if not isinstance(formula, str):
        raise TypeError(
            f"formula must be text such as 'y ~ x1 + x2', not {type(formula).__name__}."
            " For arrays, use LavaRegression(endog, exog)."
        )
    parts: list[list[_Token]] = [[]]
    cuts = ""
    for token in _tokens(formula):
        if token in ((False, "~"), (False, "|")):
            cuts += token[1]
            parts.append([])
        else:
            parts[-1].append(token)
    if (  # R's lfe writes "| (d ~ z)".
        cuts.endswith("|~")
        and _open_brackets(parts[-2]) == 1
        and [parts[-2][0], *parts[-1][-1:]] == [(False, "("), (False, ")")]
    ):
        parts[-2:] = parts[-2][1:], parts[-1][:-1]
    if any(map(_open_brackets, parts)):
        raise ValueError(
            f"The formula has ~ inside brackets: {formula[:80]!r}. Write 'y ~ x1 + x2', or "
            "for lava_iv 'y ~ controls | d ~ instruments', and pass clusters as groups=."
        )
    treatment, instruments = None, []
    if instrumented:
        treatment, instruments = _treatment(formula, cuts, parts), parts[-1]
        parts, cuts = parts[:-2], cuts[:-2]
    if cuts not in ("~", "~|") or not all(parts):
        raise ValueError(
            "A formula has the form 'y ~ x1 + x2', or 'y ~ x1 + x2 | firm + year' with "
            f"fixed effects, but got {formula[:80]!r}."
            + " For instruments, use lava_iv." * (len(cuts) > 2 or cuts == "~~")
            + " Pass clusters as groups=." * cuts.endswith("||")
        )
    left = _evaluate(parts[0], _no_dot, warn_if_idle)
    outcomes = list(left.members.values())
    if len(outcomes) != 1 or len(outcomes[0]) != 1 or left.intercept:
        raise ValueError(
            f"A formula needs exactly one outcome before ~, but got "
            f"{formula.partition('~')[0].strip()[:80]!r}. Fit one model for each "
            "outcome, or put arithmetic inside I()."
        )
    absorbed = _evaluate(parts[2], _no_dot).members.values() if len(parts) > 2 else ()
    return Formula(outcomes[0][0], list(absorbed), parts[1], treatment, instruments)


def _open_brackets(tokens: list[_Token]) -> int:
    return tokens.count((False, "(")) - tokens.count((False, ")"))


def _treatment(formula: str, cuts: str, parts: list[list[_Token]]) -> Term:
    """Return the endogenous regressor of a formula in fixest's notation."""
    if cuts not in ("~|~", "~||~") or not all(parts):
        raise ValueError(
            "lava_iv takes 'y ~ controls | d ~ instruments', or with fixed effects 'y ~ "
            f"controls | firm + year | d ~ instruments', but got {formula[:80]!r}. For no "
            "controls, write 1."
        )
    terms = list(_evaluate(parts[-2], _no_dot).members.values())
    if len(terms) != 1:
        raise ValueError(
            f"One endogenous regressor is supported, but the formula has {len(terms)}. "
            "Instrument one, or use linearmodels or pyfixest."
        )
    return terms[0]


def parse_terms(text: str) -> list[frozenset[str]]:
    """Return the factors of each term however it is spaced; none if it cannot be read."""
    try:
        return list(_evaluate(list(_tokens(text)), _no_dot).members)
    except ValueError:
        return []


def _no_dot() -> list[str]:
    raise ValueError("In a formula, '.' can only stand among the regressors.")


def _tokens(formula: str) -> Iterator[_Token]:
    """Yield operators, and the stretches of Python between them."""
    grouping = inside = 0
    start = end = None
    for match in _TOKEN.finditer(formula):
        text = match.group()
        if text == "#":
            raise ValueError(
                "A formula cannot hold #. Remove the comment, or write Stata's a#b as a:b "
                "and a##b as a*b."
            )
        ends_operand = text in _SEPARATORS or (text == "|" and not grouping)
        if not inside and (ends_operand or (text == "(" and start is None)):
            if start is not None:
                yield True, formula[start:end]
                start = None
            grouping += (text == "(") - (text == ")")
            yield False, text
        else:
            start, end = match.start() if start is None else start, match.end()
            inside += (text in "([{") - (text in ")]}")
        if grouping + inside > MAX_DEPTH:
            raise ValueError(
                f"The formula nests brackets more than {MAX_DEPTH} levels deep. "
                "Flatten it, or compute part of it as a column first."
            )
        if grouping < 0 or inside < 0:
            raise ValueError(f"The formula closes a bracket {text!r} that is not open.")
    if grouping or inside:
        raise ValueError("The formula leaves a bracket open.")
    if start is not None:
        yield True, formula[start:end]


def _operand(text: str, dot: Callable[[], list[str]]) -> Terms:
    if text.isidentifier():
        return Terms({frozenset((text,)): (text,)})
    if text == ".":
        return Terms.of(dot())
    if _NUMERAL.fullmatch(text):
        return Terms.numeral(text)
    text = text.replace("\n", " ")
    try:
        if isinstance(ast.parse(text, mode="eval").body, ast.Tuple):
            raise SyntaxError("it has a comma")
    except (SyntaxError, RecursionError) as error:
        raise ValueError(
            f"Cannot read {text[:80]!r} in the formula: {error.args[0]}. Join terms "
            "with +, and write a name with spaces or symbols as Q('the name')."
            + habits.instead_of_text(text)
        ) from None
    return Terms.of([EvalFactor(text).code])


def _evaluate(
    tokens: list[_Token], dot: Callable[[], list[str]], seen: Observer | None = None
) -> Terms:
    """Apply operators by precedence, with stacks where patsy recurses."""
    values: list[Terms] = []
    waiting: list[tuple[int, str]] = []

    def apply_down_to(precedence: int) -> None:
        while waiting and waiting[-1][0] >= precedence:
            operator, right = waiting.pop()[1], values.pop()
            if operator in _BINARY:
                right = right if operator == "**" else right.checked()
                if seen is not None and operator != "+":
                    seen(operator, values[-1], right)
                values.append(_BINARY[operator][1](values.pop().checked(), right))
            elif operator == "unary +":
                values.append(Terms(right.checked().members, right.intercept))
            elif right.number in ("0", "1"):
                values.append(Terms(intercept=right.number == "0"))
            else:
                raise ValueError("In a formula, a leading - can only apply to 1 or 0.")

    wants_operand = True
    for is_operand, text in tokens:
        if wants_operand and is_operand:
            values.append(_operand(text, dot))
            wants_operand = False
        elif wants_operand and text in ("(", "+", "-"):
            waiting.append((0, text) if text == "(" else (1, f"unary {text}"))
        elif not wants_operand and text == ")":
            apply_down_to(1)
            waiting.pop()
        elif not wants_operand and text in _BINARY:
            apply_down_to(_BINARY[text][0])
            waiting.append((_BINARY[text][0], text))
            wants_operand = True
        else:
            expected = "a term" if wants_operand else "an operator such as +"
            raise ValueError(
                f"The formula has {text!r} where it needs {expected}."
                + habits.instead_of_text(text)
            )
    if wants_operand:
        raise ValueError("The formula ends where it needs a term.")
    apply_down_to(1)
    return values[0].checked()
