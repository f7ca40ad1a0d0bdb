"""One instrument, given or fitted: the same weights on the outcome and on the regressor."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from lavareg._numerics.columns import ColumnRoles
from lavareg._numerics.effects.covariance import (
    AsInHdm,
    Covariance,
    Dependence,
    Jackknife,
    estimate,
)
from lavareg._numerics.effects.estimand import LinearEstimator, Target
from lavareg._numerics.effects.screening import screen_thin_columns
from lavareg._numerics.effects.weights import adapted, rigorous_lasso, select
from lavareg._numerics.iv.jackknife import NOTHING_SHARED, jackknife
from lavareg._numerics.iv.ratio import Instrumented, IVColumns, Moments
from lavareg._numerics.reduction import ReducedProblem
from lavareg._numerics.rows.in_memory import Rows
from lavareg._numerics.tuning.search import Settings
from lavareg._types import Ints


def _instrumented(
    case: str,
    fit: LinearEstimator,
    first: Target,
    covariance: Covariance,
    dependence: Dependence,
) -> Instrumented:
    """Take the reduced form and the first stage as two effects with a joint covariance."""
    found = estimate([fit, replace(fit, target=first)], covariance, dependence)
    values, effect = np.array([each.estimate for each in found.each]), found.each[0]
    if (
        values[1] ** 2
        <= 1e-18 * (fit.weights @ fit.weights) * first.outcome.mean_square
    ):
        raise ValueError(
            "The controls reproduce the endogenous regressor, so it has no effect to estimate. "
            "Remove what restates it."
        )
    none = np.zeros(len(first.outcome.scaling.center) - 1)
    return Instrumented(
        case=case,
        moments=Moments(values, found.cov),
        strength=float(abs(values[1]) / np.sqrt(max(found.cov[1, 1], 1e-300))),
        sparse=none,
        dense=none,
        lambda2=np.inf,
        first_df=1.0,
        selected=effect.selected,
        collinear=effect.collinear,
        thin=effect.thin,
        penalized=effect.has_dense_part,
        df_resid=effect.df_resid,
        n_effective=float(found.n_effective[0]),
        psd_adjusted=found.psd_adjusted,
        dense_share=effect.dense_share,
    )


def one_instrument(
    rows: Rows,
    controls: ColumnRoles,
    iv_columns: IVColumns,
    covariance: Covariance,
    dependence: Dependence,
    settings: Settings,
) -> Instrumented:
    """Treat the instrument as the target of the adaptive effect method."""
    column = int(iv_columns.instruments[0])
    target, first = Target.of(
        rows.whole(), controls, column, [-1, iv_columns.treatment]
    )
    fit = adapted(target, select(target, settings, first.outcome))
    found = _instrumented("one instrument", fit, first, covariance, dependence)
    sparse = found.sparse.copy()
    sparse[column] = found.moments.values[1]
    return replace(found, sparse=sparse)


def _selected(
    rows: Rows, roles: ColumnRoles, responses: list[int], settings: Settings
) -> tuple[Ints, Ints]:
    """Join the double-selection lasso's supports. Also returns the thin columns left out."""
    problems = screen_thin_columns(rows.whole(), roles, responses).problems
    supports = [
        rigorous_lasso(rows, *pair, settings.solver)
        for pair in zip(problems, responses, strict=True)
    ]
    scaling = problems[0].scaling
    return scaling.penalized[np.unique(np.concatenate(supports))], scaling.thin


def double_selection(
    rows: Rows,
    roles: ColumnRoles,
    controls: ColumnRoles,
    iv_columns: IVColumns,
    covariance: Covariance,
    dependence: Dependence,
    settings: Settings,
) -> Instrumented:
    """Select controls and instruments, and run two-stage least squares on them.

    The controls that predict a kept instrument stay too, as it is valid only given them.
    """
    treatment, instruments = iv_columns
    chosen = np.zeros(0, int)
    if len(instruments) > 1:
        forced = np.intersect1d(instruments, roles.unpenalized)
        chosen = _selected(rows, roles.without(treatment), [treatment], settings)[0]
        instruments = np.intersect1d(instruments, np.append(chosen, forced))
        chosen = np.setdiff1d(chosen, instruments)
    if not len(instruments):
        raise ValueError(
            "Double selection found no instrument: none was selected, as each is too weak on "
            "its own. method='lava' pools many weak ones, and gives a robust set."
        )
    more, thin = _selected(
        rows, controls, [-1, treatment, *instruments.tolist()], settings
    )
    chosen = np.union1d(chosen, more)
    final = replace(
        roles,
        penalized=instruments,
        unpenalized=np.union1d(controls.unpenalized, chosen),
    )
    whole = replace(rows.whole(), thin=None)
    target, first = Target.of(whole, final, treatment, [-1, treatment])
    stage = target.treatment
    if not stage.Uty.any():
        raise ValueError(
            "The selected controls absorb the instruments. Use some that vary given them."
        )
    fitted = target.padded(stage.Uty[:, None])
    fit = LinearEstimator(
        target, np.zeros(0, int), fitted[:, 0], fitted / np.linalg.norm(fitted)
    )
    return replace(
        _instrumented("double selection", fit, first, covariance, dependence),
        sparse=stage.scaling.original_units(stage.Rt @ (stage.Uty / stage.eigenvalues)),
        first_df=float(len(stage.eigenvalues)),
        classical_f=float(stage.Uty @ stage.Uty / stage.mse_orthogonal)
        * (stage.nobs - stage.unpenalized_rank - len(stage.eigenvalues))
        / len(stage.eigenvalues),
        selected=chosen,
        thin=np.setdiff1d(thin, chosen),
        penalized=len(controls.penalized) > 0,
    )


# The share of the rows, net of fixed effects, that controls may take unpenalised.
_MOST_CONTROLS = 0.5


@dataclass(frozen=True)
class Setting:
    """A model's columns in their roles, and its first stage reduced.

    ``controls`` has the roles of the controls alone. If they are ``few``, the first
    stage is net of them all; else it is net of the unpenalised ones. ``iv_columns`` has only
    the instruments of which something is then left.
    """

    rows: Rows
    roles: ColumnRoles
    controls: ColumnRoles
    iv_columns: IVColumns
    few: bool
    first: ReducedProblem

    @classmethod
    def of(cls, rows: Rows, roles: ColumnRoles, iv_columns: IVColumns) -> "Setting":
        """Reduce the first stage, and refuse one that cannot serve."""
        (treatment, instruments), whole = iv_columns, rows.whole()
        others = np.append(instruments, treatment)
        penalized, free = (
            np.setdiff1d(each, others) for each in (roles.penalized, roles.unpenalized)
        )
        controls = replace(roles, penalized=penalized, unpenalized=free)
        room = whole.stats.nobs - whole.stats.fixed_effects_rank
        few = not len(penalized) or len(penalized) + len(free) <= _MOST_CONTROLS * room
        forced = np.intersect1d(instruments, roles.unpenalized)
        # The controls come first, so that an instrument is what gives way to them.
        staged = replace(
            roles,
            penalized=np.setdiff1d(instruments, forced),
            unpenalized=np.concatenate(
                [free, penalized[: len(penalized) * few], forced]
            ),
        )
        if len(instruments) == 1:
            staged = staged.keeping_thin(instruments)
        staged, (first,), _ = screen_thin_columns(whole, staged, [treatment])
        in_use = np.append(first.scaling.penalized, first.scaling.unpenalized)
        setting = cls(
            rows,
            roles.keeping_thin(staged.kept_thin),
            controls,
            IVColumns(treatment, np.intersect1d(instruments, in_use)),
            few,
            first,
        )
        setting._check(forced)
        return setting

    def _check(self, forced: Ints) -> None:
        first = self.first
        first.require_enough_rows()
        if not len(self.iv_columns.instruments):
            raise ValueError(
                "No instrument is left: each is constant, thin, or absorbed by the controls "
                "and fixed effects. Use instruments that vary given those."
            )
        if first.mean_square == 0 and not len(forced):
            raise ValueError(
                "The endogenous regressor is constant, or absorbed by the controls and fixed "
                "effects, so it has no effect to estimate. Remove what restates it."
            )
        if len(self.iv_columns.instruments) > 1 and self._single_out_clusters():
            raise ValueError(NOTHING_SHARED)
        explained = np.square(first.Rt @ first.Uty) / np.square(first.Rt).sum(axis=1)
        if (
            first.is_exact
            or explained.max(initial=0.0) >= (1 - 1e-12) * first.mean_square
        ):
            raise ValueError(
                "The instruments reproduce the endogenous regressor exactly, so the estimate "
                "would be least squares. Leave it out of its own instruments, or use lava()."
            )

    def _single_out_clusters(self) -> bool:
        """Say whether the instruments are dummies within clusters, or code the clusters."""
        exog, clusters, instruments = (
            self.rows.exog,
            self.rows.clusters,
            self.iv_columns.instruments,
        )
        units = np.arange(len(exog)) if clusters is None else clusters
        if not any(np.ptp(units[exog[:, at] != 0]) for at in instruments):
            return True
        if clusters is None or len(instruments) != clusters.max():
            return False
        firsts = np.unique(clusters, return_index=True)[1][clusters]
        return all(np.array_equal(exog[:, at], exog[firsts, at]) for at in instruments)


class Lava:
    """The effect method's weights for one instrument, and the jackknife for more."""

    covariance: ClassVar[Covariance] = Jackknife()

    def estimate(
        self,
        setting: Setting,
        covariance: Covariance,
        dependence: Dependence,
        settings: Settings,
    ) -> Instrumented:
        """Apply the case that is valid."""
        rows, iv_columns, first = setting.rows, setting.iv_columns, setting.first
        if len(iv_columns.instruments) == 1:
            return one_instrument(
                rows, setting.controls, iv_columns, covariance, dependence, settings
            )
        if not setting.few:
            raise ValueError(
                "With several instruments, the lava method removes all controls without a "
                "penalty, so they must be at most half as many as the rows. Use "
                "method='double-selection', fewer controls, or one instrument."
            )
        if covariance is not self.covariance or len(dependence.groupings) > 1:
            raise ValueError(
                "With several instruments, the lava method has a variance of its own: robust, "
                "or clustered in one way. Leave out cov_type and any second clustering, or "
                "use method='double-selection'."
            )
        controls = np.count_nonzero(
            ~np.isin(first.scaling.unpenalized, iv_columns.instruments)
        )
        return jackknife(rows, first, iv_columns.treatment, int(controls), settings)


class DoubleSelectionIV(Lava):
    """Two-stage least squares after selection (Chernozhukov, Hansen and Spindler 2015)."""

    covariance = AsInHdm()

    def estimate(
        self,
        setting: Setting,
        covariance: Covariance,
        dependence: Dependence,
        settings: Settings,
    ) -> Instrumented:
        """Select, and fit."""
        return double_selection(
            setting.rows,
            setting.roles,
            setting.controls,
            setting.iv_columns,
            covariance,
            dependence,
            settings,
        )


IV_METHODS: dict[str, Lava] = {"lava": Lava(), "double-selection": DoubleSelectionIV()}
