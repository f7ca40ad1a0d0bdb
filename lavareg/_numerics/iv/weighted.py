"""One instrument, given or fitted: the same weights on the outcome and on the regressor."""

from dataclasses import replace

import numpy as np

from lavareg._numerics.effects.covariance import Covariance
from lavareg._numerics.effects.dependence import Dependence
from lavareg._numerics.effects.estimate import estimate
from lavareg._numerics.effects.methods.adaptive import adapted
from lavareg._numerics.effects.methods.double_selection import rigorous_lasso
from lavareg._numerics.effects.selection import select
from lavareg._numerics.effects.target import Target, Weighting
from lavareg._numerics.effects.thin_screening import screen_thin_columns
from lavareg._numerics.iv.moments import Instrumented, Moments, Roles
from lavareg._numerics.rows.in_memory import Rows
from lavareg._numerics.scaling import Layout
from lavareg._numerics.tuning.settings import Settings
from lavareg._types import Ints


def _instrumented(
    case: str,
    fit: Weighting,
    first: Target,
    covariance: Covariance,
    dependence: Dependence,
) -> Instrumented:
    """Take the reduced form and the first stage as two effects with a joint covariance."""
    found = estimate([fit, replace(fit, target=first)], covariance, dependence)
    values, effect = np.array([each.estimate for each in found.each]), found.each[0]
    if values[1] ** 2 <= 1e-18 * (fit.weights @ fit.weights) * first.outcome.total:
        raise ValueError(
            "The controls reproduce the endogenous regressor, so it has no effect to estimate. "
            "Remove what restates it."
        )
    none = np.zeros(len(first.outcome.scaling.origin) - 1)
    return Instrumented(
        case=case,
        moments=Moments(values, found.cov),
        strength=float(abs(values[1]) / np.sqrt(max(found.cov[1, 1], 1e-300))),
        sparse=none,
        dense=none,
        lambda2=np.inf,
        first_df=1.0,
        selected=effect.selected,
        spent=effect.spent,
        thin=effect.thin,
        penalized=effect.has_dense_part,
        df_resid=effect.df_resid,
        effective_units=float(found.effective_units[0]),
        repaired=found.repaired,
        dense_share=effect.dense_share,
    )


def one_instrument(
    rows: Rows,
    controls: Layout,
    roles: Roles,
    covariance: Covariance,
    dependence: Dependence,
    settings: Settings,
) -> Instrumented:
    """Treat the instrument as the target of the adaptive effect method."""
    column = int(roles.instruments[0])
    target, first = Target.of(rows.whole(), controls, column, [-1, roles.treatment])
    fit = adapted(target, select(target, settings, first.outcome))
    found = _instrumented("one instrument", fit, first, covariance, dependence)
    sparse = found.sparse.copy()
    sparse[column] = found.moments.values[1]
    return replace(found, sparse=sparse)


def _selected(
    rows: Rows, layout: Layout, responses: list[int], settings: Settings
) -> tuple[Ints, Ints]:
    """Join the double-selection lasso's supports. Also returns the thin columns left out."""
    problems = screen_thin_columns(rows.whole(), layout, responses).problems
    supports = [
        rigorous_lasso(rows, *pair, settings.limits)
        for pair in zip(problems, responses, strict=True)
    ]
    scaling = problems[0].scaling
    return scaling.kept[np.unique(np.concatenate(supports))], scaling.thin


def double_selection(
    rows: Rows,
    layout: Layout,
    controls: Layout,
    roles: Roles,
    covariance: Covariance,
    dependence: Dependence,
    settings: Settings,
) -> Instrumented:
    """Select controls and instruments, and run two-stage least squares on them.

    The controls that predict a kept instrument stay too, as it is valid only given them.
    """
    treatment, instruments = roles
    chosen = np.zeros(0, int)
    if len(instruments) > 1:
        forced = np.intersect1d(instruments, layout.unpenalized)
        chosen = _selected(rows, layout.without(treatment), [treatment], settings)[0]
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
        layout,
        penalized=instruments,
        unpenalized=np.union1d(controls.unpenalized, chosen),
    )
    whole = replace(rows.whole(), thin=None)
    target, first = Target.of(whole, final, treatment, [-1, treatment])
    stage = target.treatment
    if not stage.target.any():
        raise ValueError(
            "The selected controls absorb the instruments. Use some that vary given them."
        )
    fitted = target.padded(stage.target[:, None])
    fit = Weighting(
        target, np.zeros(0, int), fitted[:, 0], fitted / np.linalg.norm(fitted)
    )
    return replace(
        _instrumented("double selection", fit, first, covariance, dependence),
        sparse=stage.scaling.user_units(
            stage.columns @ (stage.target / stage.spectrum)
        ),
        first_df=float(len(stage.spectrum)),
        classical_f=float(stage.target @ stage.target / stage.rest)
        * (stage.nobs - stage.rank - len(stage.spectrum))
        / len(stage.spectrum),
        selected=chosen,
        thin=np.setdiff1d(thin, chosen),
        penalized=len(controls.penalized) > 0,
    )
