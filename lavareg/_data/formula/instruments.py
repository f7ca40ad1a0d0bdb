"""Which terms of a formula can serve as instruments."""

from collections.abc import Callable, Hashable
from typing import Any

from lavareg._data.formula.terms import Term
from lavareg._warnings import listing, warn


def excluded(
    outcome: str,
    controls: list[Term],
    treatment: Term,
    instruments: list[Term],
    reads: Callable[[str], set[Any]],
) -> list[Term]:
    """Return the instruments that are no controls. ``reads`` gives a factor's columns."""

    def made_from(whole: Term, terms: list[Term]) -> list[str]:
        needed = set().union(*map(reads, whole))
        return [":".join(t) for t in terms if needed <= set().union(*map(reads, t))]

    name = ":".join(treatment)
    for what, term in (
        (f"endogenous regressor {name}", treatment),
        (f"outcome {outcome}", (outcome,)),
    ):
        if own := made_from(term, instruments):
            raise ValueError(
                f"The {what} is among its own instruments, in {listing(own)}. Leave it out of "
                "them; for an exogenous regressor, use lava()."
            )
    if shared := made_from(treatment, controls):
        raise ValueError(
            f"The endogenous regressor {name} is also a control, in {listing(shared)}. "
            "One endogenous regressor is supported: write it only after the last |."
        )
    known = set(map(frozenset, controls))
    left = [term for term in instruments if frozenset(term) not in known]
    if not left:
        raise ValueError(
            "No instrument is left that is not also a control. Name at least one that is "
            "excluded from the controls."
        )
    if twice := [":".join(term) for term in instruments if frozenset(term) in known]:
        warn(f"Left out of the instruments, as they are controls: {listing(twice)}.")
    return left


def variables_left_out_of_dot(
    instruments: list[Term], columns: Callable[[str], list[Hashable]]
) -> set[Hashable]:
    """Return the instruments' variables, which a ``.`` among the controls leaves out.

    Under ``z + z:x``, x stays a control: only with it is the product a valid instrument.
    """
    reads = {
        term: {name for code in term for name in columns(code)} for term in instruments
    }
    alone = set().union(*(names for names in reads.values() if len(names) == 1))
    return alone.union(*(names for names in reads.values() if not names & alone))


def warn_of_possible_controls(
    controls: list[Term], instruments: list[Term], reads: Callable[[str], set[Any]]
) -> None:
    """Warn if ``.`` leaves out a variable that may well be a control.

    That is so under ``a:b`` or ``a*b`` if neither is a control, and under ``a.shift(1)``.
    """
    placed = {name for term in controls for code in term for name, _ in reads(code)}
    for term in instruments:
        read = dict.fromkeys(
            pair for code in term for pair in sorted(reads(code), key=str)
        )
        absent = [
            name for name, lag in read if name not in placed and (lag or term[1:])
        ]
        if len(absent) > bool(term[1:]):
            warn(
                f"'.' leaves {listing(absent)} out of the controls, for the instrument "
                f"{':'.join(term)}. Add any that is a control, as in 'y ~ . + "
                f"{absent[-1]} | ...', or write the controls out."
            )
            return
