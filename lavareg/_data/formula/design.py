"""Plan and build a design matrix from evaluated factors, with patsy's columns and order."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property, reduce
from itertools import chain, combinations, product
from typing import Any

import numpy as np
from patsy import Term as PatsyTerm
from scipy import sparse

from lavareg._data.formula.expression import Expression
from lavareg._data.formula.parser import Term
from lavareg._data.formula.patsy_parts import Coding, pick_contrasts_for_term
from lavareg._numerics.columns import Interaction
from lavareg._numerics.rows.sufficient_stats import take_rows
from lavareg._types import Floats, Ints, Mask

# patsy's choice of contrasts takes time exponential in this number.
_MAX_CATEGORICAL_IN_A_TERM = 10
# So many rows show whether a design is mostly zeros.
_PROBE_ROWS = 100
# An error about a design's size names a term that has more columns than this.
_WIDE_TERM = 100

# Part of a term with one coding, as in patsy: (variable's position, full) for each factor.
# full is None if it is numeric, True for all its levels, and False against a base level.
Subterm = tuple[tuple[int, bool | None], ...]


@dataclass
class Variable:
    """A factor as it was in training: numeric with ``width`` columns, or categorical.

    ``seen`` flags the levels that occur in the sample, and ``shares`` has their shares of
    the weight. ``ordered`` is True for an ordered dtype. ``codings`` has the contrasts in
    use: the full-rank one under True, and the one against a base level under False.
    """

    expression: Expression
    width: int = 1
    levels: list[Any] | None = None
    contrast: Any = None
    seen: Mask | None = None
    shares: Floats | None = None
    ordered: bool = False
    row_wise: bool = True
    codings: dict[bool, Coding] = field(default_factory=dict)

    @property
    def kind(self) -> str:
        """The ``kind`` to evaluate it as on new data: "numbers" or "levels"."""
        return "numbers" if self.levels is None else "levels"

    def count(self, weights: Floats) -> None:
        """Set ``seen`` and ``shares`` from the total weight of each level in the sample."""
        self.seen = weights > 0
        self.shares = weights / weights.sum()

    def misleading_levels(self) -> list[Any]:
        """List the levels that serve as a base of its contrasts but have no rows.

        With dummies that is the level without a column. Other contrasts use every level.
        """
        coding = self.codings.get(False)  # The coding against a base level.
        if coding is None or self.seen is None or self.levels is None:
            return []
        empty = np.flatnonzero(~self.seen)
        if coding.values.ndim == 1:  # Dummies: the values are the levels with a column.
            empty = np.setdiff1d(empty, coding.values)
        return [self.levels[at] for at in empty]

    def column_names(self, full: bool | None) -> list[str]:
        """Name its columns, as in ``g[T.b]``.

        ``full`` is True for a column for every level, False to leave out a base level, and None
        if the variable is numeric.
        """
        code = self.expression.code
        if full is not None:
            return [code + suffix for suffix in self.codings[full].suffixes]
        if self.width == 1:
            return [code]
        return [f"{code}[{j}]" for j in range(self.width)]


@dataclass(frozen=True)
class Design:
    """The plan of a design matrix: its variables, and each term with its subterms."""

    variables: list[Variable]
    terms: list[tuple[Term, list[Subterm]]]

    @classmethod
    def plan(
        cls,
        terms: Sequence[Term],
        variables: list[Variable],
        check_size: Callable[[int, str], None],
        last: Collection[Term] = (),
    ) -> "Design":
        """Order the terms and choose their contrasts as patsy does, to avoid redundancy.

        ``check_size(columns, explanation)`` may raise before any contrast matrix is made.
        Terms in ``last`` are coded after the others, whose coding they therefore do not
        change.
        """
        position = {v.expression.code: at for at, v in enumerate(variables)}
        numeric = {v.expression.code for v in variables if v.levels is None}
        # Terms that share their numeric factors compete for the same contrasts.
        families: dict[frozenset[str], list[Term]] = {frozenset(): []}
        for term in terms:
            families.setdefault(frozenset(numeric.intersection(term)), []).append(term)
        planned: list[tuple[Term, list[Subterm]]] = []
        for family in families.values():
            if len(family) == 1 and numeric.issuperset(family[0]):
                term = family[
                    0
                ]  # It is all numeric, so there is no contrast to choose.
                subterm = tuple([(position[code], None) for code in term])
                planned.append((term, [subterm]))
                continue
            spanned: set[object] = set()
            for term in sorted(family, key=lambda term: (term in last, len(term))):
                planned.append((term, _subterms(term, numeric, spanned, position)))

        design = cls(variables, planned)
        design._check_size(check_size)
        codings_used = {use for subterm in design.subterms() for use in subterm}
        for at, full in codings_used:
            variable = variables[at]
            if full is not None and variable.levels is not None:
                variable.codings[full] = Coding.of(
                    variable.expression.code, variable.levels, variable.contrast, full
                )
        for variable in variables:
            variable.contrast = None  # Done with, and patsy's cannot be pickled.
        return design

    def subterms(self) -> list[Subterm]:
        """List the subterms of all terms, in the order of the columns."""
        return [subterm for _, subterms in self.terms for subterm in subterms]

    def _check_size(self, check: Callable[[int, str], None]) -> None:
        """Call ``check`` with the number of columns, and a sentence on a very wide term."""
        if all(v.levels is None and v.width == 1 for v in self.variables):
            check(len(self.terms), "")
            return
        sizes = [v.width if v.levels is None else len(v.levels) for v in self.variables]

        def width(subterm: Subterm) -> int:
            columns = 1
            for at, full in subterm:
                # A coding against a base level has no column for that level.
                columns *= sizes[at] - 1 if full is False else sizes[at]
            return columns

        counts = [sum(map(width, subterms)) for _, subterms in self.terms]
        most = max(counts)
        culprit = ""
        if most > _WIDE_TERM:
            widest, _ = self.terms[counts.index(most)]
            culprit = f"The term {term_name(widest)} alone has {most:,} columns. "
        check(sum(counts), culprit)

    def columns(self) -> tuple[list[str], list[int]]:
        """Return the column names, and the number of the term that each belongs to."""
        names: list[str] = []
        owners: list[int] = []
        for number, (_, subterms) in enumerate(self.terms):
            for subterm in subterms:
                parts = [self.variables[at].column_names(full) for at, full in subterm]
                if len(parts) == 1:
                    names += parts[0]
                else:  # The first factor must vary fastest, but product varies the last.
                    names += [term_name(each[::-1]) for each in product(*parts[::-1])]
            owners += [number] * (len(names) - len(owners))
        return names, owners

    @cached_property
    def term_of_column(self) -> Ints:
        """The number of the term that each column belongs to."""
        return np.array(self.columns()[1], int)

    def uses(self) -> Iterator[tuple[tuple[Variable, bool | None, int], ...]]:
        """Yield, for each design column, a ``(variable, full, j)`` for each factor in it.

        The column is the product of the j-th columns of those variables. ``full`` picks the
        coding, as in `Variable.column_names`.
        """
        for subterm in self.subterms():
            choices = []
            # The first factor must vary fastest, but product varies the last.
            for at, full in subterm[::-1]:
                count = len(self.variables[at].column_names(full))
                choices.append([(self.variables[at], full, j) for j in range(count)])
            yield from (each[::-1] for each in product(*choices))

    def orders(self) -> Ints:
        """Return the number of factors in each column's term."""
        return np.array([len(term) for term, _ in self.terms])[self.term_of_column]

    def interactions(self) -> list[Interaction]:
        """List each interaction's order, its columns, and those of its lower-order terms."""
        starts = np.searchsorted(self.term_of_column, np.arange(len(self.terms) + 1))
        # The columns of each term but the intercept, keyed by its set of factors.
        columns = {
            frozenset(term): np.arange(starts[at], starts[at + 1])
            for at, (term, _) in enumerate(self.terms)
            if term
        }
        interactions = []
        for term in columns:
            order = len(term)
            if order == 1:
                continue
            # Search the shorter list: all of the design's terms, or this one's subsets.
            candidates: Iterable[frozenset[str]] = columns
            if 2**order < len(columns):
                subsets = (combinations(term, size) for size in range(1, order))
                candidates = map(frozenset, chain.from_iterable(subsets))
            lower = [
                columns[each] for each in candidates if each < term and each in columns
            ]
            margins = np.sort(np.concatenate(lower)) if lower else np.zeros(0, int)
            interactions.append(Interaction(order, columns[term], margins))
        return interactions

    def rounding(self, of_variables: Sequence[float]) -> Floats:
        """Return each column's relative rounding error: the sum of those of its variables.

        ``of_variables`` has the relative error of each variable.
        """
        errors: list[float] = []
        for subterm in self.subterms():
            error = 0.0
            count = 1
            for at, full in subterm:
                error += of_variables[at]
                count *= len(self.variables[at].column_names(full))
            errors += [error] * count
        return np.array(errors)

    def build(
        self,
        values: Sequence[Floats | Ints] | Mapping[int, Floats | Ints],
        rows: Ints | slice | None,
        shape: tuple[int, int],
        less: Mapping[int, Floats | Ints] | None = None,
    ) -> Floats:
        """Return the design matrix of the given ``shape`` for ``rows`` (None for all).

        ``values`` has, for each variable, its numbers (width, n) or its level codes (n,).
        ``less`` has other values for the variables at some positions. Such a variable enters
        as its columns at ``values`` minus those at ``less``.
        """
        less = less or {}

        def columns(at: int, full: bool | None, value: Floats | Ints) -> Floats:
            """Return one variable's columns, shape (columns, rows)."""
            if rows is not None:
                value = take_rows(value.T, rows).T
            if full is None:  # It is numeric.
                return value
            variable = self.variables[at]
            return variable.codings[full].expand(value, variable.shares)

        @cache
        def change(at: int, full: bool | None) -> Floats:
            new = columns(at, full, values[at])
            old = columns(at, full, less[at])
            return np.subtract(new, old, dtype=float)

        # The transpose is filled, so that each column is contiguous.
        transposed = np.empty(shape[::-1])
        start = 0
        for subterm in self.subterms():
            factors = [
                change(at, full) if at in less else columns(at, full, values[at])
                for at, full in subterm
            ]
            start += _multiply(factors, transposed[start:])
        return transposed.T

    def count_non_zeros(
        self, values: Sequence[Floats | Ints], rows: Ints, width: int
    ) -> float:
        """Estimate the number of non-zeros in the design's ``rows``, from a few of them.

        ``values`` has each variable's numbers or level codes, and ``width`` counts the columns.
        """
        few = rows[np.linspace(0, len(rows) - 1, _PROBE_ROWS).astype(int)]
        non_zeros = np.count_nonzero(self.build(values, few, (len(few), width)))
        return non_zeros * len(rows) / len(few)

    def build_sparse(
        self, values: Sequence[Floats | Ints], rows: Ints
    ) -> sparse.csr_array:
        """Return some ``rows`` of the design in CSR form, without forming its zeros.

        ``values`` has, for each variable, its numbers (width, n) or its level codes (n,).
        """

        @cache
        def factor(at: int, full: bool | None) -> sparse.csr_array:
            """Return one variable's columns, shape (rows, columns)."""
            value = values[at].take(rows, axis=-1)
            if full is None:  # It is numeric.
                return sparse.csr_array(value.T)
            variable = self.variables[at]
            level_count = len(variable.levels or ())
            return variable.codings[full].expand_sparse(
                value, variable.shares, level_count
            )

        intercept = sparse.csr_array(np.ones((len(rows), 1)))
        blocks = []
        for subterm in self.subterms():
            factors = [factor(at, full) for at, full in subterm] or [intercept]
            blocks.append(
                reduce(_multiply_sparse, factors[1:], factors[0].tocoo()).tocsc()
            )
        joined = sparse.hstack(blocks, format="csc")
        del blocks  # Frees their memory before the next copy.
        return sparse.csr_array(joined)


def _multiply_sparse(
    first: sparse.coo_array, second: sparse.csr_array
) -> sparse.coo_array:
    """Return the interaction of two sparse factors, (n, a) and (n, b), of shape (n, a * b).

    Its column ``i + a * j`` is the product of column i of the first and column j of the second.
    """
    # Each entry of the first is paired with every entry in the same row of the second.
    row_starts = second.indptr[first.row]
    pair_counts = second.indptr[first.row + 1] - row_starts
    pair_starts = np.cumsum(pair_counts) - pair_counts
    # The positions of each pair's two entries.
    in_first = np.repeat(np.arange(first.nnz), pair_counts)
    in_second = np.arange(len(in_first)) + np.repeat(
        row_starts - pair_starts, pair_counts
    )
    with np.errstate(over="ignore", invalid="ignore"):
        data = first.data[in_first] * second.data[in_second]
    columns = first.col[in_first] + first.shape[1] * second.indices[in_second]
    shape = first.shape[0], first.shape[1] * second.shape[1]
    return sparse.coo_array((data, (first.row[in_first], columns)), shape=shape)


def term_name(term: Term) -> str:
    """Name a term as patsy does."""
    return ":".join(term) or "Intercept"


def _subterms(
    term: Term, numeric: set[str], spanned: set[object], position: dict[str, int]
) -> list[Subterm]:
    """Split a term into the subterms that patsy would code, and add them to ``spanned``.

    ``numeric`` has the code of the numeric factors, ``spanned`` is patsy's record of what
    earlier terms cover, and ``position`` numbers the variables.
    """
    if len(set(term) - numeric) > _MAX_CATEGORICAL_IN_A_TERM:
        raise ValueError(
            f"The term {term_name(term)} interacts more than "
            f"{_MAX_CATEGORICAL_IN_A_TERM} categorical variables. Combine them into "
            "one column first."
        )
    subterms = []
    # patsy maps each categorical factor of a subterm to whether it has all its levels.
    for is_full in pick_contrasts_for_term(PatsyTerm(term), numeric, spanned):
        factors = [code for code in term if code in numeric or code in is_full]
        subterms.append(tuple((position[code], is_full.get(code)) for code in factors))
    return subterms


def _multiply(factors: list[Floats], out: Floats) -> int:
    """Write the interaction of factors, each (columns, n), to the first rows of ``out``.

    The first factor varies fastest, and no factors give the intercept. Returns the number
    of rows written, which is the product of the factors' numbers of columns.
    """
    if not factors:
        out[:1] = 1.0
        return 1
    count = math.prod(map(len, factors))
    if len(factors) == 1:
        out[:count] = factors[0]
        return count
    nobs = out.shape[1]
    partial = factors[0]  # The interaction of all factors but the last, built in turn.
    last = factors[-1]
    with np.errstate(over="ignore", invalid="ignore"):
        for factor in factors[1:-1]:
            shape = len(factor) * len(partial), nobs
            partial = (factor[:, None] * partial).reshape(shape)
        target = out[:count].reshape(len(last), len(partial), nobs)
        np.multiply(last[:, None], partial, out=target)
    return count
