"""What all methods share: the outcome and the target, reduced on the controls."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lavareg._numerics.columns import ColumnRoles
from lavareg._numerics.effects.screening import screen_thin_columns
from lavareg._numerics.linalg import column_basis
from lavareg._numerics.reduction import ReducedProblem
from lavareg._numerics.rows.source import SampleStats
from lavareg._types import Floats, Ints

_NOTHING_LEFT = 1e-14
_LEAST_ROOM = 10


class NotIdentifiedError(ValueError):
    """The controls or the fixed effects leave nothing of the target."""


class SaturatedError(ValueError):
    """The selected controls leave no rows from which to estimate a variance."""


@dataclass(frozen=True)
class Target:
    """The two regressions on the controls, in one basis.

    The basis is ``U``, plus one direction for the part of the target outside it, if
    there is such a part. ``y``, ``d`` and ``spectrum`` include that direction.
    ``rest`` is what remains of the outcome beyond all of them.
    """

    column: int
    outcome: ReducedProblem
    treatment: ReducedProblem
    y: Floats
    d: Floats
    spectrum: Floats
    rest: float
    variance: float
    response: int = -1

    @classmethod
    def of(
        cls,
        whole: SampleStats,
        roles: ColumnRoles,
        column: int,
        responses: Sequence[int] = (-1,),
    ) -> list["Target"]:
        """Reduce once for some responses, and refuse a target that the controls reproduce.

        A response is the outcome, or a column that the layout leaves out.
        """
        _, problems, outside = screen_thin_columns(
            whole, roles.without(column), [*responses, column]
        )
        variance = whole.stats.variance(column, problems[0].scaling.center)
        return [
            cls._in_one_basis(
                column, response, outcome, problems[-1], left, outside[-1], variance
            )
            for response, outcome, left in zip(
                responses, problems, outside, strict=False
            )
        ]

    @classmethod
    def _in_one_basis(
        cls,
        column: int,
        response: int,
        outcome: ReducedProblem,
        treatment: ReducedProblem,
        y_left: Floats,
        d_left: Floats,
        variance: float,
    ) -> "Target":
        outcome.require_enough_rows()
        if treatment.is_exact:
            raise NotIdentifiedError
        y, d, spectrum = outcome.Uty, treatment.Uty, outcome.eigenvalues
        if outcome.nobs - outcome.unpenalized_rank > len(spectrum):
            length = np.sqrt(treatment.mse_orthogonal)
            along = y_left @ d_left / length
            y, d, spectrum = (
                np.append(y, along),
                np.append(d, length),
                np.append(spectrum, 0),
            )
            y_left = y_left - along / length * d_left
        return cls(
            column,
            outcome,
            treatment,
            y,
            d,
            spectrum,
            float(y_left @ y_left),
            variance,
            response,
        )

    def padded(self, coordinates: Floats) -> Floats:
        """Extend columns in the span of ``U`` to the whole basis."""
        return np.pad(coordinates, ((0, len(self.d) - len(coordinates)), (0, 0)))

    def selected_basis(self, selected: Ints) -> Floats:
        """Span the selected controls, which must leave room and some of the target."""
        basis = self.padded(column_basis(self.outcome.Rt[selected].T))
        if self.outcome.nobs - self.outcome.unpenalized_rank - basis.shape[1] < 2:
            raise SaturatedError
        left = self.d - basis @ (basis.T @ self.d)
        if (
            left @ left
            <= _NOTHING_LEFT * self.treatment.mean_square + self.treatment.rounding
        ):
            raise NotIdentifiedError
        return basis

    def free_share(self, selected: Ints) -> float:
        """Estimate the share of the target's variance that no control accounts for.

        Residuals are scaled up for the degrees of freedom spent, since enough
        irrelevant controls fit anything.
        """
        problem, basis = self.treatment, self.selected_basis(selected)
        left, room = (
            self.d - basis @ (basis.T @ self.d),
            problem.nobs - problem.unpenalized_rank,
        )
        unexplained = left @ left / (room - basis.shape[1])
        if room - len(problem.eigenvalues) >= _LEAST_ROOM:
            unexplained = min(
                unexplained, problem.mse_orthogonal / (room - len(problem.eigenvalues))
            )
        return float(unexplained * (problem.nobs - 1) / self.variance)

    def basis_rows(self, partialled_rows: Floats) -> Floats:
        """Return the matching rows of the basis, scaled to mean square 1."""
        rows = self.outcome.U_rows(partialled_rows)
        if len(self.d) == rows.shape[1]:
            return rows
        outside = partialled_rows[:, self.column] - rows @ self.treatment.Uty
        return np.column_stack([rows, outside / self.d[-1]])


@dataclass(frozen=True)
class LinearEstimator:
    """An estimate ``weights @ target.y``, from a fit whose hat matrix is known.

    In the target's basis, that matrix is ``hat_root @ hat_root.T``. ``selected``
    counts among the working columns. The default method also gives the adaptive method's
    estimate, and the width of its interval as a multiple of this one's, if they may differ.
    """

    target: Target
    selected: Ints
    weights: Floats
    hat_root: Floats
    dense_share: float = np.nan
    adaptive_estimate: float = np.nan
    adaptive_width: float = np.nan
