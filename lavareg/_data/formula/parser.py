"""Parse a formula into terms, with patsy's operators plus ``.``, ``|`` and instruments.

Errors give a hint where the syntax is that of R, Stata, fixest or linearmodels.
"""

import ast
import keyword
import re
import unicodedata
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np
from patsy import EvalFactor

from lavareg._warnings import warn

_CATEGORICAL = "Write a categorical variable as C(name)."
_SPLINE = "Write a spline as bs(x, df=4), or a natural one as cr(x, df=4)."
_CLUSTERS = "Pass clusters as groups='name'."
_EFFECTS = "Write fixed effects as 'y ~ x | firm + year'."
_LAG = "Compute lags as columns first, with data.groupby('unit').x.shift()."
_HINTS = {
    **dict.fromkeys(["factor", "i", "c"], _CATEGORICAL),
    **dict.fromkeys(["ns", "s", "rcs"], _SPLINE),
    **dict.fromkeys(["cluster", "vce"], _CLUSTERS),
    **dict.fromkeys(["EntityEffects", "TimeEffects", "fe", "absorb"], _EFFECTS),
    **dict.fromkeys(["lag", "l", "L", "lead", "D"], _LAG),
    "relevel": "Choose a base level as C(name, Treatment('level')).",
    "ifelse": "Write np.where(condition, a, b).",
    **dict.fromkeys(["TRUE", "FALSE"], "Python writes True and False."),
    "ln": "Write np.log(x).",
    "offset": "Subtract an offset from the outcome, as in I(y - x). "
    "In lava_glm, pass offset= or exposure=.",
}
_TEXT_HINTS = {
    r"^\^": "Write interactions up to order two as (a + b)**2.",
    r"%in%": "Write nesting as a/b, and membership as a.isin([...]).",
    r"\bas\.factor": _CATEGORICAL,
    r"\|\|": _EFFECTS,
    r"^\[.*~": "For instruments, write lava_iv('y ~ controls | d ~ instruments', data).",
}
# Stops a formula such as .**5 before its expansion exhausts memory.
MAX_TERMS = 200_000
# The code of each factor in an interaction; the empty term is the intercept.
Term: TypeAlias = tuple[str, ...]
# Brackets nested more deeply could overflow Python's own parser.
MAX_DEPTH = 100
_TOKEN = re.compile(
    r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"""
    r"|\w+|\*\*|//|\S"
)
_NUMERAL = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


class _Token(NamedTuple):
    """A piece of a formula: an operand, such as ``np.log(x)``, or an operator or bracket."""

    is_operand: bool
    text: str


_DOT = _Token(True, ".")
_OPENING = _Token(False, "(")
_CLOSING = _Token(False, ")")


def hint_for_name(name: str, called: bool = False) -> str:
    """Suggest our syntax for an undefined name such as R's ``factor``, or return ""."""
    if name in _HINTS:
        return f" {_HINTS[name]}"
    return f" Did you mean np.{name}?" if called and hasattr(np, name) else ""


def hint_for_text(text: str) -> str:
    """Suggest our syntax for text that is not Python, such as ``%in%``, or return ""."""
    return "".join(
        f" {hint}" for key, hint in _TEXT_HINTS.items() if re.search(key, text)
    )


def check_fixed_effect_syntax(code: str, columns: Collection[Hashable]) -> None:
    """Raise ValueError for fixest's ``a^b`` and ``a[x]``, which mean other things in Python."""
    body = ast.parse(code, mode="eval").body
    if isinstance(body, ast.BinOp) and isinstance(body.op, ast.BitXor):
        raise ValueError(f"Write the fixed effect {code} with : in place of ^.")
    if isinstance(body, ast.Subscript) and getattr(body.value, "id", None) in columns:
        raise ValueError(
            f"The fixed effect {code} asks for varying slopes, which cannot be absorbed. "
            "Write 'y ~ x + t:C(unit) | unit', and list t:C(unit) in unpenalized=."
        )


def _too_many() -> ValueError:
    """Return the error for a formula that expands to too many terms."""
    return ValueError(
        f"The formula expands to more than {MAX_TERMS:,} terms. Interact fewer "
        "variables, lower the power, or build the design yourself and pass it to "
        "LavaRegression."
    )


@dataclass
class Terms:
    """An ordered set of terms, in which ``a:b`` and ``b:a`` are the same.

    ``intercept`` is None until the formula asks for one or removes it. ``number`` is set
    while the value is still a bare numeral, as in ``- 1`` or ``**2``. Operators may
    modify their operands.
    """

    members: dict[frozenset[str], Term] = field(default_factory=dict)
    intercept: bool | None = None
    number: str | None = None

    @classmethod
    def of(cls, factors: Iterable[str]) -> "Terms":
        """Return one main-effect term for each factor."""
        return cls({frozenset((code,)): (code,) for code in factors})

    @classmethod
    def numeral(cls, text: str) -> "Terms":
        """Return the operand for a number: 1 adds the intercept, and 0 removes it."""
        return cls(intercept={"0": False, "1": True}.get(text), number=text)

    def checked(self) -> "Terms":
        """Return self, but raise ValueError for a bare number other than 0 or 1."""
        if self.number not in (None, "0", "1"):
            raise ValueError(
                f"The formula uses the number {self.number} as a term. Only 0, 1 and "
                "powers after ** are allowed; put arithmetic inside I()."
            )
        return self

    def _extend(self, other: "Terms") -> None:
        """Add the terms of ``other`` in place, and raise ValueError if there are too many."""
        for key, term in other.members.items():
            self.members.setdefault(key, term)
        if len(self.members) > MAX_TERMS:
            raise _too_many()

    def plus(self, other: "Terms") -> "Terms":
        """Return ``self + other``: the union of the terms."""
        self._extend(other)
        if other.intercept:  # "+ 1"
            return Terms(self.members, intercept=True)
        if other.number == "0":  # "+ 0"
            return Terms(self.members, intercept=False)
        return Terms(self.members, self.intercept)

    def minus(self, other: "Terms") -> "Terms":
        """Return ``self - other``: the terms that are not in ``other``."""
        for key in other.members:
            self.members.pop(key, None)
        if other.intercept:  # "- 1"
            return Terms(self.members, intercept=False)
        if other.number == "0":  # "- 0"
            return Terms(self.members, intercept=True)
        return Terms(self.members, self.intercept)

    def interact(self, other: "Terms") -> "Terms":
        """Return ``self:other``: the product of each term with each of ``other``."""
        if self.intercept or other.intercept:
            raise ValueError("The intercept (1) cannot be part of an interaction.")
        if len(self.members) * len(other.members) > 10 * MAX_TERMS:
            raise _too_many()
        product: dict[frozenset[str], Term] = {}
        for left_key, left in self.members.items():
            for right_key, right in other.members.items():
                key = left_key | right_key
                if key not in product:
                    joined = left + right
                    repeats = len(joined) > len(key)
                    product[key] = tuple(dict.fromkeys(joined)) if repeats else joined
                    if len(product) > MAX_TERMS:
                        raise _too_many()
        return Terms(product)

    def cross(self, other: "Terms") -> "Terms":
        """Return ``self * other``, which is ``self + other + self:other``."""
        product = self.interact(other)
        return Terms(self.members).plus(Terms(other.members)).plus(product)

    def nest(self, other: "Terms") -> "Terms":
        """Return ``self / other``: ``(a + b) / c`` is ``a + b + a:b:c``."""
        outer = tuple(dict.fromkeys(c for term in self.members.values() for c in term))
        product = Terms({frozenset(outer): outer}, self.intercept).interact(other)
        return Terms(self.members).plus(product)

    def power(self, other: "Terms") -> "Terms":
        """Return ``self ** k``: all interactions of up to k terms, where ``other`` is k."""
        text = other.number or ""
        if not text.isdigit() or int(text) < 1:
            raise ValueError(
                "In a formula ** needs a positive whole number and means interactions "
                "up to that order. For a power of a variable, write I(x**2)."
            )
        if self.intercept:
            raise ValueError("The intercept (1) cannot be part of an interaction.")
        highest_order = min(len(self.members), int(text))
        result = Terms(dict(self.members))
        newest = self  # The terms that the last round added.
        for _ in range(highest_order - 1):
            product = self.interact(newest).members
            new = {
                key: term for key, term in product.items() if key not in result.members
            }
            newest = Terms(new)
            result._extend(newest)
        return result


def warn_if_no_effect(operator: str, left: Terms, right: Terms) -> None:
    """Warn of an operator that changes no term, as in ``x**2`` for ``I(x**2)``."""
    if operator == "**":
        has_no_effect = len(left.members) == 1 and right.number not in (None, "1")
    elif len(right.members) != 1:
        has_no_effect = False
    elif operator == "-":  # The term to remove is not there.
        has_no_effect = left.members.keys().isdisjoint(right.members)
    else:  # A term is interacted with itself.
        has_no_effect = operator in "*:" and left.members.keys() == right.members.keys()
    if not has_no_effect:
        return
    last_term = next(reversed(left.members.values()), ("1",))
    if operator == "**":
        operand = str(right.number)
    else:
        (only_term,) = right.members.values()
        operand = ":".join(only_term)
    arithmetic = "*" if operator == ":" else operator
    meant = f"{':'.join(last_term)} {arithmetic} {operand}".replace(" ** ", "**")
    warn(
        f"In a formula, {operator} acts on terms and not on numbers, and here it has no "
        f"effect. For arithmetic, write I({meant})."
    )


# Each binary operator's precedence, where the highest binds most tightly, and its function.
_BINARY: dict[str, tuple[int, Callable[[Terms, Terms], Terms]]] = {
    "+": (1, Terms.plus),
    "-": (1, Terms.minus),
    "*": (2, Terms.cross),
    "/": (2, Terms.nest),
    ":": (3, Terms.interact),
    "**": (4, Terms.power),
}
_SEPARATORS = frozenset((*_BINARY, "~", ")"))

# A callback that gets each binary operator with its operands.
Observer = Callable[[str, Terms, Terms], None]


@dataclass(frozen=True)
class Formula:
    """A formula split at ``~`` and ``|``, into outcome, fixed effects and treatment.

    The regressors and instruments stay as tokens, since ``.`` needs the table to expand.
    """

    outcome: str
    absorbed: list[Term]
    _right: list[_Token]
    treatment: Term | None = None
    _instruments: Sequence[_Token] = ()

    def mentioned(self) -> list[str]:
        """List the factors written on the right, those that are subtracted too."""
        return _factors([*self._right, *self._instruments])

    def beside_dot(self) -> list[Term]:
        """List the terms that ``.`` must leave out.

        They are the instruments if ``.`` is among the controls, else the controls' factors.
        """
        if self.dot_is_for_controls:
            return self.instruments(_empty_dot)
        return [(code,) for code in _factors(self._right)]

    @property
    def dot_is_for_controls(self) -> bool:
        """Whether ``.`` appears among the regressors that follow the first ``~``."""
        return _DOT in self._right

    def regressors(self, dot: Callable[[], list[str]], seen: Observer) -> list[Term]:
        """Expand the right-hand side into terms. The intercept is an empty first term.

        ``dot()`` lists the factors for ``.``. Without a ``.``, ``seen`` is called for
        each operator.
        """
        observer = None if self.dot_is_for_controls else seen
        terms = _evaluate(self._right, dot, observer)
        if terms.intercept is False:
            return list(terms.members.values())
        return [(), *terms.members.values()]

    def instruments(self, dot: Callable[[], list[str]]) -> list[Term]:
        """Expand the instruments into terms, with ``dot()`` listing the factors for ``.``."""
        if _DOT in self._right and _DOT in self._instruments:
            raise ValueError(
                "'.' can stand for the controls or for the instruments, but not for both. "
                "Write one of them out."
            )
        tokens = list(self._instruments)
        return list(_evaluate(tokens, dot).members.values()) if tokens else []


def _factors(tokens: Sequence[_Token]) -> list[str]:
    """List the code of each factor among the tokens, skipping numbers and ``.``."""
    operands = (_operand(text, _empty_dot) for is_operand, text in tokens if is_operand)
    return [term[0] for terms in operands for term in terms.members.values()]


def is_bare(name: Hashable) -> bool:
    """Return True if a column name can be written in a formula without ``Q()``."""
    return (
        isinstance(name, str)
        and name.isidentifier()
        and not keyword.iskeyword(name)
        and (name.isascii() or unicodedata.is_normalized("NFKC", name))
    )


def quote(name: Hashable) -> str:
    """Write a column name for a formula: ``x`` as it is, but ``a b`` as ``Q('a b')``."""
    if isinstance(name, np.generic) and name.dtype.kind not in "mM":
        name = name.item()
    return str(name) if is_bare(name) else f"Q({name!r})"


def parse(formula: str, instrumented: bool = False) -> Formula:
    """Split a formula into its outcome, regressors, fixed effects and instruments.

    If ``instrumented``, it must end in ``| d ~ instruments``. Bad syntax raises ValueError.
    """
    if not isinstance(formula, str):
        raise TypeError(
            f"formula must be text such as 'y ~ x1 + x2', not {type(formula).__name__}."
            " For arrays, use LavaRegression(endog, exog)."
        )
    parts, cuts = _split(formula)
    if any(map(_open_brackets, parts)):
        raise ValueError(
            f"The formula has ~ inside brackets: {formula[:80]!r}. Write 'y ~ x1 + x2', or "
            "for lava_iv 'y ~ controls | d ~ instruments', and pass clusters as groups=."
        )
    treatment = None
    instruments = []
    if instrumented:
        treatment = _treatment(formula, cuts, parts)
        instruments = parts[-1]
        parts = parts[:-2]
        cuts = cuts[:-2]
    if cuts not in ("~", "~|") or not all(parts):
        message = (
            "A formula has the form 'y ~ x1 + x2', or 'y ~ x1 + x2 | firm + year' with "
            f"fixed effects, but got {formula[:80]!r}."
        )
        if len(cuts) > 2 or cuts == "~~":
            message += " For instruments, use lava_iv."
        if cuts.endswith("||"):
            message += " Pass clusters as groups=."
        raise ValueError(message)
    left = _evaluate(parts[0], _no_dot, warn_if_no_effect)
    outcomes = list(left.members.values())
    if len(outcomes) != 1 or len(outcomes[0]) != 1 or left.intercept:
        raise ValueError(
            f"A formula needs exactly one outcome before ~, but got "
            f"{formula.partition('~')[0].strip()[:80]!r}. Fit one model for each "
            "outcome, or put arithmetic inside I()."
        )
    absorbed = []
    if len(parts) > 2:
        absorbed = list(_evaluate(parts[2], _no_dot).members.values())
    (outcome,) = outcomes[0]
    return Formula(outcome, absorbed, parts[1], treatment, instruments)


def _split(formula: str) -> tuple[list[list[_Token]], str]:
    """Cut a formula's tokens at each ``~`` and ``|``.

    Returns the parts, and the symbols between them: "~|" for ``y ~ x | firm``.
    """
    parts: list[list[_Token]] = [[]]
    cuts = ""
    for token in _tokens(formula):
        if not token.is_operand and token.text in ("~", "|"):
            cuts += token.text
            parts.append([])
        else:
            parts[-1].append(token)
    if cuts.endswith("|~"):  # R's lfe writes "| (d ~ z)": remove those brackets.
        treatment, instruments = parts[-2:]
        opens = _open_brackets(treatment) == 1 and treatment[0] == _OPENING
        closes = instruments[-1:] == [_CLOSING]
        if opens and closes:
            del treatment[0]
            del instruments[-1]
    return parts, cuts


def _open_brackets(tokens: list[_Token]) -> int:
    """Count the grouping brackets that the tokens leave open."""
    return tokens.count(_OPENING) - tokens.count(_CLOSING)


def _treatment(formula: str, cuts: str, parts: list[list[_Token]]) -> Term:
    """Return the endogenous regressor of a formula in fixest's notation, or raise ValueError.

    ``parts`` has the formula's tokens, cut at the symbols ``cuts``, such as "~|~".
    """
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
    """Expand text such as ``"a*b"`` into each term's set of factors, or [] if it is invalid."""
    try:
        return list(_evaluate(list(_tokens(text)), _no_dot).members)
    except ValueError:
        return []


def _empty_dot() -> list[str]:
    """Expand a ``.`` to no factors, so as to see only what is written out."""
    return []


def _no_dot() -> list[str]:
    """Raise ValueError, as the expansion of a ``.`` where none is allowed."""
    raise ValueError("In a formula, '.' can only stand among the regressors.")


def _tokens(formula: str) -> Iterator[_Token]:
    """Yield a formula's operators, grouping brackets and operands, such as ``I(a + b)``.

    Raises ValueError for a ``#``, and for brackets that do not match or nest too deeply.
    """
    grouping = 0  # The open brackets that group terms, as in (a + b):c.
    inside = 0  # The open brackets within an operand, as in I(a + b).
    start = end = None  # Where the operand that is being read starts and ends.
    for match in _TOKEN.finditer(formula):
        text = match.group()
        if text == "#":
            raise ValueError(
                "A formula cannot hold #. Remove the comment, or write Stata's a#b as a:b "
                "and a##b as a*b."
            )
        ends_operand = text in _SEPARATORS or (text == "|" and not grouping)
        opens_group = text == "(" and start is None
        if not inside and (ends_operand or opens_group):
            if start is not None:
                yield _Token(True, formula[start:end])
                start = None
            if text == "(":
                grouping += 1
            elif text == ")":
                grouping -= 1
            yield _Token(False, text)
        else:
            if start is None:
                start = match.start()
            end = match.end()
            if text in "([{":
                inside += 1
            elif text in ")]}":
                inside -= 1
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
        yield _Token(True, formula[start:end])


def _operand(text: str, dot: Callable[[], list[str]]) -> Terms:
    """Convert one operand, a number, ``.`` or a factor's Python code, into terms.

    ``dot()`` lists the factors for ``.``. Code that is not valid raises ValueError.
    """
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
            + hint_for_text(text)
        ) from None
    return Terms.of([EvalFactor(text).code])  # patsy normalises the spacing.


def _evaluate(
    tokens: list[_Token], dot: Callable[[], list[str]], seen: Observer | None = None
) -> Terms:
    """Expand tokens into terms, applying the formula operators by precedence.

    ``dot()`` lists the factors for ``.``, and ``seen`` is called before each binary
    operator but ``+``. Stacks replace patsy's recursion, which overflows on long
    formulas.
    """
    # This is Dijkstra's shunting-yard algorithm. An open bracket waits with precedence 0.
    values: list[Terms] = []
    waiting: list[tuple[int, str]] = []  # (precedence, operator)

    def apply_down_to(precedence: int) -> None:
        """Apply the waiting operators that have at least this precedence."""
        while waiting and waiting[-1][0] >= precedence:
            _, operator = waiting.pop()
            right = values.pop()
            if operator in _BINARY:
                left = values.pop()
                if operator != "**":  # Only a power may be any number.
                    right = right.checked()
                if seen is not None and operator != "+":
                    seen(operator, left, right)
                _, function = _BINARY[operator]
                values.append(function(left.checked(), right))
            elif operator == "unary +":
                values.append(Terms(right.checked().members, right.intercept))
            elif right.number in (
                "0",
                "1",
            ):  # "-1" removes the intercept, "-0" adds it.
                values.append(Terms(intercept=right.number == "0"))
            else:
                raise ValueError("In a formula, a leading - can only apply to 1 or 0.")

    wants_operand = True
    for is_operand, text in tokens:
        if wants_operand and is_operand:
            values.append(_operand(text, dot))
            wants_operand = False
        elif wants_operand and text == "(":
            waiting.append((0, text))
        elif wants_operand and text in ("+", "-"):
            waiting.append((1, f"unary {text}"))
        elif not wants_operand and text == ")":
            apply_down_to(1)
            waiting.pop()
        elif not wants_operand and text in _BINARY:
            precedence, _ = _BINARY[text]
            apply_down_to(precedence)
            waiting.append((precedence, text))
            wants_operand = True
        else:
            expected = "a term" if wants_operand else "an operator such as +"
            raise ValueError(
                f"The formula has {text!r} where it needs {expected}."
                + hint_for_text(text)
            )
    if wants_operand:
        raise ValueError("The formula ends where it needs a term.")
    apply_down_to(1)
    return values[0].checked()
