"""The estimand: the coefficient alpha of one column d in ``y = alpha d + X theta + u``.

A `Target` holds the regressions of y and of d on the controls X, in one orthonormal basis B.
That is U, plus the direction of d's least-squares residual if it has one. Any sensible weights
lie in the span of B, so a method works on vectors of r + 1 coordinates, and never on rows.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from lavareg._numerics.columns import ColumnRoles
from lavareg._numerics.effects.screening import screen_thin_columns
from lavareg._numerics.linalg import column_basis, row_squares
from lavareg._numerics.reduction import ReducedProblem
from lavareg._numerics.rows.source import RowChunk, RowValues, SampleStats
from lavareg._numerics.rows.sufficient_stats import SufficientStats
from lavareg._numerics.smoother import LinearSmoother
from lavareg._records import BiasBound, Controls
from lavareg._types import Floats, Ints

# The target is collinear with the controls if they leave less than this share of its variance.
_COLLINEAR = 1e-14
# With so many residual degrees of freedom, least squares can estimate the target's variance.
_LEAST_DF = 10
# A control whose part in an exact fit has under this share of the variance has none.
_LEAST_PART = 1e-10
# A first stage is zero if its square is under this share of the greatest possible.
NO_FIRST_STAGE = 1e-18
# Keeps a division by zero finite.
_LEAST_DIVISOR = 1e-12
# Singular values below this share of the largest count as zero.
_RCOND = 1e-10


class NotIdentifiedError(ValueError):
    """The target is collinear with the controls or the fixed effects.

    Its last argument has the positions of those controls, if they are known.
    """


class NoFirstStageError(ValueError):
    """An instrument's effect on the endogenous regressor is exactly zero."""


class SaturatedError(ValueError):
    """The selected controls leave no degrees of freedom from which to estimate a variance."""


def _reproducing(treatment: ReducedProblem, column: int, variance: float) -> Ints:
    """Return the controls that have a part in an exact fit of the target, largest first.

    If the unpenalised controls are not enough, only the penalised ones are listed.
    """
    scaling = treatment.scaling
    if treatment.mean_square:
        controls = scaling.penalized
        coef = treatment.Rt @ (treatment.Uty / treatment.eigenvalues)
        parts = coef**2 * row_squares(treatment.Rt)
    else:
        controls = scaling.unpenalized
        coef = scaling.coef_on_unpenalized[:, column]
        parts = coef**2 * row_squares(scaling.R_unpenalized.T)
    order = np.argsort(-parts, kind="stable")
    return controls[order[parts[order] > _LEAST_PART * variance]]


@dataclass(frozen=True)
class Target:
    """The outcome y and the target d, each regressed on the controls.

    Attributes
    ----------
    column, response : int
        The positions of d and of y in ``[exog, endog]``.
    outcome, treatment : ReducedProblem
        The two regressions, which share U and R.
    y, d, eigenvalues : ndarray (m,)
        ``B'y / sqrt(n)``, ``B'd / sqrt(n)``, and s with a zero for any direction outside U.
    outside : ndarray
        The coordinates of ``y / sqrt(n)`` outside B, in a basis that all responses share.
    variance : float
        The variance of d before anything is partialled out.
    endogenous, slope : Target and float
        If d is an instrument: the same regressions with the endogenous regressor for y, and the
        multiple of that regressor which has been subtracted from y.
    """

    column: int
    response: int
    outcome: ReducedProblem
    treatment: ReducedProblem
    y: Floats
    d: Floats
    eigenvalues: Floats
    outside: Floats
    variance: float
    endogenous: "Target | None" = None
    slope: float = 0.0

    @classmethod
    def of(
        cls,
        whole: SampleStats,
        roles: ColumnRoles,
        column: int,
        responses: Sequence[int] = (-1,),
        bounded: bool = False,
    ) -> list["Target"]:
        """Return a `Target` for each response: the outcome, or a column that is no control.

        Raises NotIdentifiedError if the target is collinear with the controls. If those are
        ``bounded``, as for bias-aware weights, only the unpenalised ones count.
        """
        wanted = [*responses, column]
        reduced = screen_thin_columns(whole, roles.without(column), wanted)[1:]
        return cls.of_reduced(whole.stats, roles, column, responses, *reduced, bounded)

    @classmethod
    def of_reduced(
        cls,
        stats: SufficientStats,
        roles: ColumnRoles,
        column: int,
        responses: Sequence[int],
        problems: list[ReducedProblem],
        resids: Floats,
        bounded: bool = False,
    ) -> list["Target"]:
        """Return the same as `of`, given `reduce_many` for the responses and the target."""
        targets = []
        treatment = problems[-1]
        length = np.sqrt(problems[-1].mse_orthogonal)
        if treatment.df_resid < 1 and not len(treatment.Rt):
            raise SaturatedError
        treatment.require_enough_rows()
        centred = roles.intercept is not None or stats.fixed_effects_rank > 0
        variance = stats.variance(column, stats.mean * centred)
        variance /= (
            1.0 if roles.recoding is None else roles.recoding.contrast[column] ** 2
        )
        if treatment.mean_square == 0 or (treatment.is_exact and not bounded):
            raise NotIdentifiedError(_reproducing(treatment, column, variance))
        for response, outcome, resid in zip(responses, problems, resids, strict=False):
            y = outcome.Uty
            d = treatment.Uty
            s = outcome.eigenvalues
            if outcome.df_resid > len(s) and not treatment.is_exact:
                along = resid @ resids[-1] / length
                y = np.append(y, along)
                d = np.append(d, length)
                s = np.append(s, 0)
                resid = resid - along / length * resids[-1]
            regressions = column, response, outcome, treatment
            targets.append(cls(*regressions, y, d, s, resid, variance))
        return targets

    @property
    def mse_orthogonal(self) -> float:
        """The mean square of y outside B."""
        return float(self.outside @ self.outside)

    @property
    def has_least_squares(self) -> bool:
        """Whether least squares on all controls identifies the effect, and leaves residuals."""
        return len(self.outcome.eigenvalues) < len(self.d) < self.outcome.df_resid

    @property
    def responses(self) -> list["Target"]:
        """The target itself, and any endogenous regressor's, whose controls are needed too."""
        return [self, self.endogenous] if self.endogenous else [self]

    def net_of_endogenous(self, slope: float) -> "Target":
        """Return the target with ``slope`` times the endogenous regressor subtracted from y."""
        other = self.endogenous
        rank = len(self.outcome.Uty)
        assert other is not None
        y = self.y - slope * other.y
        outside = self.outside - slope * other.outside
        mse = float(y[rank:] @ y[rank:] + outside @ outside)
        outcome = replace(self.outcome, Uty=y[:rank], mse_orthogonal=mse)
        return replace(
            self, outcome=outcome, y=y, outside=outside, slope=self.slope + slope
        )

    def response_in(self, rows: Floats) -> Floats:
        """Return y, given rows of ``[exog, endog]``."""
        if self.endogenous is None:
            return rows[:, self.response]
        return rows[:, self.response] - self.slope * rows[:, self.endogenous.response]

    def outcome_in_basis(self) -> ReducedProblem:
        """Return the outcome's regression with B for U, for likelihoods that include d."""
        s = self.eigenvalues
        mse = self.mse_orthogonal
        return replace(self.outcome, eigenvalues=s, Uty=self.y, mse_orthogonal=mse)

    def coefficients(self, coordinates: Floats) -> Floats:
        """Return coefficients on d and the controls whose fit has these coordinates in B (m,).

        There is one for each column of ``exog``, and those on X have the least norm.
        """
        problem = self.outcome
        rank = len(self.outcome.eigenvalues)
        of_d = coordinates[-1] / self.d[-1] if len(self.d) > rank else 0.0
        in_U = coordinates[:rank] - of_d * self.treatment.Uty
        coef = problem.scaling.original_units(problem.Rt @ (in_U / problem.eigenvalues))
        coef[self.column] = of_d
        return coef

    def padded(self, coordinates: Floats) -> Floats:
        """Turn columns of coordinates in U (r, j) into coordinates in B (m, j)."""
        return np.pad(coordinates, ((0, len(self.d) - len(coordinates)), (0, 0)))

    def given(self, selected: Ints) -> tuple[Floats, Floats]:
        """Return an orthonormal basis (m, j) of some controls, and d's residual (m,) on them.

        Raises if they leave under two degrees of freedom, or are collinear with d.
        """
        basis = self.padded(column_basis(self.outcome.Rt[selected].T))
        if self.outcome.df_resid - basis.shape[1] < 2:
            raise SaturatedError
        resid = self.d - basis @ (basis.T @ self.d)
        treatment = self.treatment
        if resid @ resid <= _COLLINEAR * treatment.mean_square + treatment.rounding:
            raise NotIdentifiedError(treatment.scaling.penalized[selected])
        return basis, resid

    def residual_share(self, selected: Ints) -> float:
        """Return one less the adjusted R-squared of the target on the controls.

        It is the lesser of the values for the selected controls and for all controls.
        """
        problem = self.treatment
        basis, resid = self.given(selected)
        unexplained = resid @ resid / (problem.df_resid - basis.shape[1])
        if (df := problem.df_resid - len(problem.eigenvalues)) >= _LEAST_DF:
            unexplained = min(unexplained, problem.mse_orthogonal / df)
        return float(unexplained * (problem.nobs - 1) / self.variance)

    def rotate(self, rows: Floats) -> tuple[Floats, Floats]:
        """Return a chunk's rows with W partialled out, and its rows of B, shape (n_rows, m)."""
        partialled, U = self.outcome.rotate(rows)
        if len(self.d) == U.shape[1]:
            return partialled, U
        d = partialled[:, self.column] / np.sqrt(self.outcome.nobs)
        resid = (d - U @ self.treatment.Uty) / self.d[-1]
        return partialled, np.column_stack([U, resid])


class ContrastTest(NamedTuple):
    """A test by a contrast ``v'y``, whose ``weights`` (m,) are as in `LinearEstimator`.

    It rejects if ``statistic > critical(se, df)``. ``se`` is the error under homoskedasticity.
    """

    weights: Floats
    statistic: float
    se: float
    critical: Callable[[float, float], float]


@dataclass(frozen=True)
class LinearEstimator:
    """An estimate ``a'y``, with the fit of y whose residuals give its standard error.

    Attributes
    ----------
    weights : ndarray (m,)
        The coordinates of a in the target's basis: ``a = B weights / sqrt(n)``.
    smoother : LinearSmoother
        The hat matrix of the fit, in that basis.
    selected : ndarray
        The selected controls, counted among the penalised columns.
    diagnostics : dict
        Further fields of `Controls` that the method reports.
    bias : BiasBound, optional
        For a bias-aware estimate, its bounds.
    alternatives, tests : ndarray (m, j) and sequence of ContrastTest, optional
        Other weights whose variances are wanted: for the same estimand, and to test the bounds.
    extra_scores, extra_weights : optional
        Further terms in each row's score and in its weight, as in `Estimand`.
    """

    target: Target
    selected: Ints
    weights: Floats
    smoother: LinearSmoother
    diagnostics: dict[str, float] = field(default_factory=dict)
    bias: BiasBound | None = None
    alternatives: Floats | None = None
    tests: Sequence[ContrastTest] = ()
    extra_scores: RowValues | None = None
    extra_weights: Floats | None = None

    @property
    def estimate(self) -> float:
        """The estimate ``a'y``."""
        return float(self.weights @ self.target.y)

    @property
    def squared_norm(self) -> float:
        """``a'a``, which times the error variance is the estimate's variance."""
        return float(self.weights @ self.weights / self.target.outcome.nobs)

    @property
    def mse(self) -> float:
        """The fit's mean squared residual, ``e'e / n``."""
        resid = self.target.y - self.smoother.fitted(self.target.y)
        return float(resid @ resid + self.target.mse_orthogonal)

    def structural(self) -> "LinearEstimator":
        """For an instrument, take the IV estimate's part out of y, so that ``a'y = 0``."""
        if (other := self.target.endogenous) is None:
            return self
        first_stage = self.first_stage
        if (
            first_stage**2
            <= NO_FIRST_STAGE
            * (self.weights @ self.weights)
            * other.outcome.mean_square
        ):
            raise NoFirstStageError
        return replace(
            self, target=self.target.net_of_endogenous(self.estimate / first_stage)
        )

    @property
    def first_stage(self) -> float:
        """For an instrument, ``a'd`` with the endogenous regressor for d; otherwise one."""
        other = self.target.endogenous
        return 1.0 if other is None else float(self.weights @ other.y)

    @property
    def effect(self) -> float:
        """The `estimate` or, for an instrument, the IV estimate ``a'y / a'd``."""
        return self.target.slope + self.estimate / self.first_stage

    def confounding_scale(self) -> float:
        """Return ``|e| |a|``, with the residuals e corrected for what ridge overfits.

        The correction is GCV's: the residual degrees of freedom without the ridge part over
        those with it. So for least squares, e is the ordinary residual.
        """
        problem = self.target.outcome
        smoother = self.smoother
        ratio = (problem.df_resid - smoother.A.shape[1]) / (
            problem.df_resid - smoother.df
        )
        return float(ratio * np.sqrt(problem.nobs * self.mse * self.squared_norm))

    def weight_coef(self) -> Floats:
        """Return g, shape (columns,), such that ``a = exog @ g`` for the rows of a chunk.

        The weights are a combination of the target and the controls, net of W.
        """
        coef = self.target.coefficients(self.weights)
        problem = self.target.outcome
        return self._on_original_columns(coef, of_response=False) / problem.nobs

    def fit_coef(self) -> Floats:
        """Return the coefficients, on all columns, of the fit that gives the residuals.

        Its ridge part is ``(1 - k) / k`` times the residual, and the rest is on d and the
        selected controls, but for any dense control functions.
        """
        target = self.target
        ridge = self.smoother.ridge
        scaling = self.target.outcome.scaling
        fitted = self.smoother.fitted(target.y)
        unshrunk = fitted - ridge / np.maximum(1 - ridge, _LEAST_DIVISOR) * (
            target.y - fitted
        )
        X = np.column_stack(
            [target.d, target.padded(target.outcome.Rt[self.selected].T)]
        )
        norms = np.linalg.norm(X, axis=0)
        solved = np.linalg.lstsq(X / norms, unshrunk, rcond=_RCOND)[0] / norms
        coef = target.coefficients(fitted - X @ solved)
        coef[target.column] += solved[0]
        on_selected = np.bincount(self.selected, solved[1:], len(scaling.penalized))
        coef += scaling.original_units(on_selected)
        return self._on_original_columns(coef, of_response=True)

    def _on_original_columns(self, coef: Floats, of_response: bool) -> Floats:
        """Add W's coefficients in a fit to y, or else to zero, and undo any recoding."""
        target = self.target
        scaling = self.target.outcome.scaling
        response = np.zeros(scaling.width + 1)
        response[target.response] = of_response
        if target.endogenous is not None:
            response[target.endogenous.response] = -target.slope * of_response
        coef = (
            scaling.with_unpenalized_coef(coef - response[:-1], response[-1])
            + response[:-1]
        )
        return (
            coef if scaling.recoding is None else scaling.recoding.original_coef(coef)
        )

    def controls(self) -> Controls:
        """Record which controls were selected and left out, and what they explain."""
        problem = self.target.outcome
        return Controls(
            selected=problem.scaling.penalized[self.selected],
            collinear=problem.scaling.collinear,
            thin=problem.scaling.thin,
            penalized=len(problem.eigenvalues) > 0,
            df_resid=round(problem.df_resid - self.smoother.df, 6),
            residual_share=self.target.residual_share(self.selected),
            weight_coef=self.weight_coef(),
            confounding_scale=self.confounding_scale(),
            **self.diagnostics,
        )


def least_squares(target: Target) -> LinearEstimator:
    """Return least squares on all controls, for a target that `has_least_squares`.

    The last coordinate of B is the direction of d's residual v, and ``a = v / v'v``.
    """
    weights = np.zeros(len(target.d))
    weights[-1] = 1 / target.d[-1]
    smoother = LinearSmoother.low_rank(np.eye(len(target.d)))
    return LinearEstimator(target, np.zeros(0, int), weights, smoother)


def weights_on_rows(weight_coef: Floats, chunk: RowChunk) -> Floats:
    """Return the weight of each of a chunk's outcomes, given `LinearEstimator.weight_coef`."""
    return chunk.rows[:, :-1] @ weight_coef * chunk.sqrt_w
