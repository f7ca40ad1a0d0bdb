"""The IV methods, and which one a model gets.

With one instrument, ``"lava"`` gives it the adaptive method's weights, and applies those to
y and to d. With several it is the `jackknife`. Both are ours. ``"double-selection"`` is
two-stage least squares after selection (Chernozhukov, Hansen and Spindler 2015). ``"2sls"``
and ``"liml"`` are the classical estimators, with nothing penalised.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigh

from lavareg._numerics.columns import ColumnRoles
from lavareg._numerics.effects.covariance import Dependence
from lavareg._numerics.effects.estimand import NO_FIRST_STAGE, LinearEstimator, Target
from lavareg._numerics.effects.estimation import EFFECT_METHODS, Estimand
from lavareg._numerics.effects.sandwich import Sandwich
from lavareg._numerics.effects.screening import screen_thin_columns
from lavareg._numerics.effects.weights import (
    adapt_to_dense_part,
    rigorous_lasso,
    select_by_lava,
)
from lavareg._numerics.iv.effect_ratios import estimate_ratios
from lavareg._numerics.iv.instrument_tests import classical_f, first_stage_f, hansen_j
from lavareg._numerics.iv.jackknife import jackknife
from lavareg._numerics.iv.problem import IVProblem
from lavareg._numerics.iv.ratio import ratio
from lavareg._numerics.rows.in_memory import Rows
from lavareg._numerics.smoother import LinearSmoother
from lavareg._numerics.tuning.search import Settings
from lavareg._progress import untracked
from lavareg._records import Estimates, IVRecord, first_stage_strengths
from lavareg._types import Ints

# Keeps the division by a length of zero finite.
_LEAST_DIVISOR = 1e-150


def lava(problem: IVProblem, dependence: Dependence, settings: Settings) -> IVRecord:
    """Estimate by `one_instrument`, or by the `jackknife` if there are several."""
    if len(problem.instruments) == 1:
        return one_instrument(problem, dependence, settings)
    if not problem.few_controls:
        raise ValueError(
            "With several instruments, the lava method removes all controls without a "
            "penalty, so they must be at most half as many as the rows. Use "
            "method='double-selection', fewer controls, or one instrument."
        )
    if dependence.record.cov_type != "jackknife" or len(dependence.groupings) > 1:
        raise ValueError(
            "With several instruments, the lava method has a variance of its own: robust, "
            "or clustered in one way. Leave out cov_type and any second clustering, or "
            "use method='double-selection'."
        )
    columns = problem.treatment, problem.instruments
    record = jackknife(
        problem.rows, problem.first_stage, *columns, dependence.record, settings
    )
    # The jackknife's covariance is of its own moments, so the F has the usual sandwich.
    sandwich = replace(dependence, record=replace(dependence.record, cov_type="HC1"))
    first = problem.least_squares()
    if (rank := len(first.eigenvalues)) >= first.df_resid:
        return record
    f = first_stage_f(first, problem.treatment, sandwich)
    return replace(
        record,
        robust_f=f.statistic,
        is_effective_f=f.is_effective,
        classical_f=classical_f(first),
        instrument_rank=rank,
    )


def _require_one_instrument(problem: IVProblem, method: str) -> None:
    if len(problem.instruments) > 1:
        raise ValueError(
            f"method={method!r} is for one instrument, and the model has "
            f"{len(problem.instruments):,}. Use method='lava', which pools them."
        )


def adaptive(
    problem: IVProblem, dependence: Dependence, settings: Settings
) -> IVRecord:
    """Estimate by `one_instrument`, under the name of the effect method that it uses."""
    _require_one_instrument(problem, "adaptive")
    return replace(one_instrument(problem, dependence, settings), method="adaptive")


def bias_aware(
    problem: IVProblem, dependence: Dependence, settings: Settings
) -> IVRecord:
    """Estimate the ratio of one instrument's bias-aware effects on y and on d."""
    _require_one_instrument(problem, "bias-aware")
    column = int(problem.instruments[0])
    estimand = Estimand(column, EFFECT_METHODS["bias-aware"].roles(problem.controls))
    record = estimate_ratios(
        problem.rows,
        [estimand],
        dependence,
        settings,
        untracked,
        treatment=problem.treatment,
        instruments=problem.instruments,
    )
    record.sparse[column] = record.moments.params[1]
    return replace(
        record, controls=[replace(record.controls[0], residual_share=np.nan)]
    )


def one_instrument(
    problem: IVProblem, dependence: Dependence, settings: Settings
) -> IVRecord:
    """Estimate the ratio of the instrument's adaptive effects on y and on d."""
    column = int(problem.instruments[0])
    responses = [-1, problem.treatment]
    on_y, on_d = Target.of(problem.rows.whole(), problem.controls, column, responses)
    fit = adapt_to_dense_part(
        on_y, select_by_lava(replace(on_y, endogenous=on_d), settings)
    )
    record = _ratio_record(
        problem, fit, on_d, dependence, method="lava", case="one instrument"
    )
    record.sparse[column] = record.moments.params[1]
    return replace(record, seed=settings.seed if record.penalized else None)


def double_selection(
    problem: IVProblem, dependence: Dependence, settings: Settings
) -> IVRecord:
    """Select controls and instruments by the lasso, and run two-stage least squares on them.

    The controls that predict a kept instrument stay too, as it is valid only given them.
    """
    rows = problem.rows
    roles = problem.roles
    treatment = problem.treatment
    instruments = problem.instruments
    selected = np.zeros(0, int)
    if len(instruments) > 1:
        selected = _lasso_supports(
            rows, roles.without(treatment), [treatment], settings
        )[0]
        instruments = np.intersect1d(
            instruments, np.append(selected, roles.unpenalized)
        )
        selected = np.setdiff1d(selected, instruments)
    if not len(instruments):
        raise ValueError(
            "Double selection found no instrument: none was selected, as each is too weak on "
            "its own. method='lava' pools many weak ones, and gives a robust set."
        )
    responses = [-1, treatment, *instruments.tolist()]
    more, thin = _lasso_supports(rows, problem.controls, responses, settings)
    selected = np.union1d(selected, more)
    unpenalized = np.union1d(problem.controls.unpenalized, selected)
    final = replace(roles, penalized=instruments, unpenalized=unpenalized)
    on_y, on_d = _on_instruments(problem, final)
    record = _two_stage(problem, on_y, on_d, dependence)
    record = replace(record, method="double-selection", case="double selection")
    controls = replace(
        record.controls[0],
        selected=selected,
        thin=np.setdiff1d(thin, selected),
        penalized=len(problem.controls.penalized) > 0,
    )
    return replace(record, controls=[controls], instrument_rank=0)


def _on_instruments(problem: IVProblem, roles: ColumnRoles) -> list[Target]:
    """Regress y and d on the instruments, which ``roles`` has as its penalised columns."""
    whole = replace(problem.rows.whole(), thin=None)
    treatment = problem.treatment
    targets = Target.of(whole, roles, treatment, [-1, treatment])
    if not targets[0].treatment.Uty.any():
        raise ValueError(
            "The selected controls absorb the instruments. Use some that vary given them."
        )
    return targets


def _fitted_instrument(target: Target) -> LinearEstimator:
    """Return the moment ``d'P y``, where P projects on the instruments."""
    fitted = target.padded(target.treatment.Uty[:, None])
    smoother = LinearSmoother.low_rank(fitted / np.linalg.norm(fitted))
    return LinearEstimator(target, np.zeros(0, int), fitted[:, 0], smoother)


def _two_stage(
    problem: IVProblem, on_y: Target, on_d: Target, dependence: Dependence
) -> IVRecord:
    """Return two-stage least squares, ``d'P y / d'P d``, with its first stage and F."""
    first = on_y.treatment
    f = first_stage_f(first, problem.treatment, dependence)
    record = _ratio_record(
        problem,
        _fitted_instrument(on_y),
        on_d,
        dependence,
        method="2sls",
        case="all instruments" if len(first.eigenvalues) > 1 else "one instrument",
        first_df=float(len(first.eigenvalues)),
        instrument_rank=len(first.eigenvalues),
        classical_f=classical_f(first),
        robust_f=f.statistic,
        is_effective_f=f.is_effective,
    )
    return replace(
        record,
        sparse=first.scaling.original_units(first.Rt @ (first.Uty / first.eigenvalues)),
        controls=[replace(record.controls[0], penalized=False)],
    )


def two_stage(
    problem: IVProblem, dependence: Dependence, settings: Settings
) -> IVRecord:
    """Estimate by two-stage least squares with all columns, and add Hansen's test."""
    on_y, on_d = problem.targets
    record = _two_stage(problem, on_y, on_d, dependence)
    estimate = float(record.estimates.params[0])
    test = hansen_j(
        on_y.outcome, on_y.treatment, problem.treatment, estimate, dependence
    )
    return (
        record if test is None else replace(record, overid=test[0], overid_df=test[1])
    )


def liml(problem: IVProblem, dependence: Dependence, settings: Settings) -> IVRecord:
    """Estimate by limited-information maximum likelihood (Anderson and Rubin 1949).

    With ``Y = [y, d]`` and ``M = I - P``, let r be the least root of ``|Y'PY - r Y'MY| = 0``,
    which is the usual ``kappa - 1``. Then ``b = d'(P - rM) y / d'(P - rM) d``. Its variance is
    the sandwich of the scores ``(Pd)_i (y_i - b d_i)``, over the square of that denominator.
    """
    on_y, on_d = problem.targets
    record = replace(_two_stage(problem, on_y, on_d, dependence), method="liml")
    if (k := len(on_y.treatment.eigenvalues)) == 1:
        return record
    # Measuring y from two-stage least squares keeps the digits of a small root.
    net = replace(on_y, endogenous=on_d).net_of_endogenous(record.estimates.params[0])
    both = np.array([np.append(each.y, each.outside) for each in (net, on_d)])
    lengths = np.maximum(np.linalg.norm(both, axis=1), _LEAST_DIVISOR)
    both /= lengths[:, None]
    inside = both[:, :k] @ both[:, :k].T
    whole = both @ both.T
    share = eigh(inside, whole, eigvals_only=True)[0] if whole[0, 0] else 0.0
    products = (inside - share * whole) / (1 - share) * np.outer(lengths, lengths)
    net = net.net_of_endogenous(products[0, 1] / products[1, 1])
    sandwich = Sandwich(dependence)
    # With no coordinates for y, the fit is zero, and the residuals are y - b d.
    sandwich.add(_fitted_instrument(replace(net, y=np.zeros_like(net.y))))
    moment, errors, _ = sandwich.covariance()
    cov = moment.require_cov() / products[1, 1] ** 2
    estimates = Estimates.of(
        np.array([net.slope]), cov, moment.df, moment.overlap, moment.n_effective
    )
    estimates = replace(estimates, understated=moment.understated)
    return replace(record, estimates=estimates, errors=errors)


def _lasso_supports(
    rows: Rows, roles: ColumnRoles, responses: list[int], settings: Settings
) -> tuple[Ints, Ints]:
    """Return the columns that hdm's lasso selects for any response.

    Also returns the columns that were left out for their near-zero variance.
    """
    problems = screen_thin_columns(rows.whole(), roles, responses).problems
    pairs = zip(problems, responses, strict=True)
    scaling = problems[0].scaling
    supports = [rigorous_lasso(rows, *pair, settings.solver) for pair in pairs]
    return scaling.penalized[np.unique(np.concatenate(supports))], scaling.thin


def _ratio_record(
    problem: IVProblem,
    fit: LinearEstimator,
    on_d: Target,
    dependence: Dependence,
    **fields: Any,
) -> IVRecord:
    """Apply one set of weights to y and to d, and record the ratio with a zero first stage."""
    instrument = int(problem.instruments[0]) if len(problem.instruments) == 1 else None
    sandwich = Sandwich(dependence, instrument)
    sandwich.add(fit)
    sandwich.add(replace(fit, target=on_d))
    moments, errors, _ = sandwich.covariance()
    first_stage = moments.params[1]
    width = on_d.outcome.scaling.width
    if (
        first_stage**2
        <= NO_FIRST_STAGE * (fit.weights @ fit.weights) * on_d.outcome.mean_square
    ):
        raise ValueError(
            "The controls reproduce the endogenous regressor, so it has no effect to estimate. "
            "Remove what is collinear with it."
        )
    return IVRecord(
        targets=np.array([problem.treatment]),
        estimates=ratio(moments),
        errors=replace(errors, n_effective=errors.n_effective[:1]),
        controls=[replace(fit.controls(), residual_share=np.nan)],
        instruments=problem.instruments,
        moments=moments,
        strength=float(first_stage_strengths(moments)[0]),
        sparse=np.zeros(width),
        dense=np.zeros(width),
        **fields,
    )


class IVMethod(NamedTuple):
    """A method's function, its default ``cov_type``, and whether it penalises any column."""

    estimate: Callable[[IVProblem, Dependence, Settings], IVRecord]
    cov_type: str = "jackknife"
    penalizes: bool = True


IV_METHODS = {
    "lava": IVMethod(lava),
    "adaptive": IVMethod(adaptive),
    "bias-aware": IVMethod(bias_aware),
    "double-selection": IVMethod(double_selection, "hdm"),
    "2sls": IVMethod(two_stage, penalizes=False),
    "liml": IVMethod(liml, penalizes=False),
    "unpenalized": IVMethod(two_stage, penalizes=False),
}
