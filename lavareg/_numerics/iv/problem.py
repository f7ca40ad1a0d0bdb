"""An IV model's first stage, reduced, and the checks that it identifies an effect."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from lavareg._numerics.columns import ColumnRoles
from lavareg._numerics.effects.estimand import Target
from lavareg._numerics.effects.screening import screen_thin_columns
from lavareg._numerics.iv.jackknife import NOTHING_SHARED
from lavareg._numerics.linalg import row_squares
from lavareg._numerics.reduction import ReducedProblem, reduce_many
from lavareg._numerics.rows.in_memory import Rows
from lavareg._numerics.rows.sufficient_stats import SufficientStats
from lavareg._numerics.sparse_rows import as_dense
from lavareg._records import ONE_CARRIES, IVRecord
from lavareg._types import Floats, Ints

# The share of the rows, net of fixed effects, that controls may take unpenalised.
MOST_CONTROLS = 0.5
# A standard error under this share of the usual size is rounding error.
_EXACT = 1e-6
# An instrument reproduces the regressor if it leaves under this share of its variance.
_UNEXPLAINED = 1e-12


def fits_exactly(stats: SufficientStats, treatment: int, record: IVRecord) -> bool:
    """Return True if d and the controls fit the outcome exactly, so that an error is rounding.

    It is judged against ``std(y) / (std(d) * sqrt(n))``. The error is the root of a difference
    of the moments' variances, and so keeps only half of the digits.
    """
    std = stats.std()
    usual = std[-1] / (std[treatment] * np.sqrt(stats.nobs))
    errors = record.estimates.bse
    if record.estimates.bias:  # A biased estimate leaves some of d in its residuals.
        errors = np.fmin(errors, [each.baseline_se for each in record.estimates.bias])
    is_zero = errors <= _EXACT * usual
    # One row that carries an estimate also gives it a zero variance.
    return bool((is_zero & np.greater(record.errors.n_effective, ONE_CARRIES)).any())


@dataclass(frozen=True)
class IVProblem:
    """An IV model's rows and columns, with its first stage reduced.

    Attributes
    ----------
    roles, controls : ColumnRoles
        The roles of all columns, and those of the controls alone.
    treatment, instruments
        The positions of d, and of the instruments that vary given the controls.
    few_controls : bool
        Whether ``first_stage`` has all controls partialled out, or only the unpenalised ones.
    targets : tuple of Target
        If nothing is penalised, the regressions of y and of d in the first stage's basis.
    """

    rows: Rows
    roles: ColumnRoles
    controls: ColumnRoles
    treatment: int
    instruments: Ints
    few_controls: bool
    first_stage: ReducedProblem
    targets: tuple[Target, ...] = ()

    @classmethod
    def unpenalized(
        cls, rows: Rows, roles: ColumnRoles, treatment: int, instruments: Ints
    ) -> "IVProblem":
        """Set up least squares on all columns. Raises if no effect is identified."""
        every = np.union1d(roles.penalized, roles.unpenalized)
        others = np.setdiff1d(every, np.append(instruments, treatment))
        # The reduced problem projects on its "penalised" columns, whatever their penalty.
        roles = replace(roles, penalized=instruments, unpenalized=others)
        roles = replace(roles, standardize=True, penalty_factor=None)
        whole = rows.whole().stats
        wanted = [-1, treatment, treatment]
        problems, resids = reduce_many(whole, roles, None, wanted)
        first = problems[-1]
        controls = replace(roles, penalized=others[:0])
        if first.df_resid <= len(first.eigenvalues):
            raise ValueError(
                "Two-stage least squares and LIML need more rows than controls and instruments "
                f"together, but those leave none of the {first.nobs:,} rows. Use method='lava'."
            )
        problem = cls(
            rows, roles, controls, treatment, first.scaling.penalized, True, first
        )
        problem._require_identified(False, leaves_out=False)
        targets = Target.of_reduced(
            whole, roles, treatment, wanted[:-1], problems, resids
        )
        return replace(problem, targets=tuple(targets))

    @classmethod
    def of(
        cls, rows: Rows, roles: ColumnRoles, treatment: int, instruments: Ints
    ) -> "IVProblem":
        """Set up the regression of d on the instruments. Raises if no effect is identified."""
        others = np.append(instruments, treatment)
        stats = rows.whole().stats
        penalized = np.setdiff1d(roles.penalized, others)
        unpenalized = np.setdiff1d(roles.unpenalized, others)
        controls = replace(roles, penalized=penalized, unpenalized=unpenalized)
        most = MOST_CONTROLS * (stats.nobs - stats.fixed_effects_rank)
        few = not len(penalized) or len(penalized) + len(unpenalized) <= most
        unshrunk = np.intersect1d(instruments, roles.unpenalized)
        # The controls come first, so that of collinear columns the instrument is left out.
        in_order = np.concatenate(
            [unpenalized, penalized[: len(penalized) * few], unshrunk]
        )
        staged = replace(
            roles, penalized=np.setdiff1d(instruments, unshrunk), unpenalized=in_order
        )
        if len(instruments) == 1:
            staged = staged.keeping_thin(instruments)
        staged, (first,), _ = screen_thin_columns(rows.whole(), staged, [treatment])
        in_use = np.append(first.scaling.penalized, first.scaling.unpenalized)
        roles = roles.keeping_thin(staged.kept_thin)
        kept = np.intersect1d(instruments, in_use)
        problem = cls(rows, roles, controls, treatment, kept, few, first)
        problem._require_identified(len(unshrunk) > 0)
        return problem

    def least_squares(self) -> ReducedProblem:
        """Return the first stage with all controls, but no instrument, partialled out."""
        scaling = self.first_stage.scaling
        if (
            self.few_controls
            and not np.isin(scaling.unpenalized, self.instruments).any()
        ):
            return self.first_stage
        controls = np.union1d(self.controls.penalized, self.controls.unpenalized)
        roles = replace(self.roles, penalized=self.instruments, unpenalized=controls)
        return reduce_many(self.rows.whole().stats, roles, None, [self.treatment])[0][0]

    def _require_identified(
        self, has_unpenalized_instruments: bool, leaves_out: bool = True
    ) -> None:
        """Raise ValueError if no instrument is left, or they explain none or all of d."""
        first = self.first_stage
        first.require_enough_rows()
        if not len(self.instruments):
            raise ValueError(
                "No instrument is left: each is constant, thin, or absorbed by the controls "
                "and fixed effects. Use instruments that vary given those."
            )
        if first.mean_square == 0 and not has_unpenalized_instruments:
            raise ValueError(
                "The endogenous regressor is constant, or absorbed by the controls and fixed "
                "effects, so it has no effect to estimate. Remove what is collinear with it."
            )
        if (
            leaves_out
            and len(self.instruments) > 1
            and self._instruments_identify_clusters()
        ):
            raise ValueError(NOTHING_SHARED)
        by_one = np.max(
            (first.Rt @ first.Uty) ** 2 / row_squares(first.Rt), initial=0.0
        )
        if first.is_exact or by_one >= (1 - _UNEXPLAINED) * first.mean_square:
            raise ValueError(
                "The instruments reproduce the endogenous regressor exactly, so the estimate "
                "would be least squares. Leave it out of its own instruments, or use lava()."
            )

    def _instruments_identify_clusters(self) -> bool:
        """Return True if each instrument is non-zero in one cluster, or all code clusters."""
        clusters = self.rows.clusters
        nobs = len(self.rows.endog)
        exog = (
            self.rows.exog.tocsc()
            if sparse.issparse(self.rows.exog)
            else self.rows.exog
        )

        def columns() -> Iterator[Floats]:
            return (as_dense(exog[:, [at]])[:, 0] for at in self.instruments)

        units = np.arange(nobs) if clusters is None else clusters
        if not any(np.ptp(units[each != 0]) for each in columns()):
            return True
        if clusters is None or len(self.instruments) != clusters.max():
            return False
        firsts = np.unique(clusters, return_index=True)[1][clusters]
        return all(np.array_equal(each, each[firsts]) for each in columns())
