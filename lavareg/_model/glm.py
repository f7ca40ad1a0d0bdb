"""The logit and Poisson lava model."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike
from patsy import EvalEnvironment
from statsmodels.genmod import families

from lavareg import _checks
from lavareg._data.sample import Inputs, ModelState
from lavareg._data.tables.limits import explaining_memory_errors
from lavareg._model.average_effects import ModelWithAverages
from lavareg._model.base import namespace_of, restores
from lavareg._model.effects import Linearized
from lavareg._model.fitting import FitArguments, fit_settings, linear_predictor
from lavareg._model.glm_results import LavaGLMResults
from lavareg._model.model_data import ModelData
from lavareg._model.predictions import PredictionDiagnostics
from lavareg._numerics.columns import ColumnRoles
from lavareg._numerics.effects.averages import FittedMean
from lavareg._numerics.effects.screening import screen_thin_columns
from lavareg._numerics.glm.irls import FAMILIES
from lavareg._numerics.glm.newton import SeparatedError
from lavareg._numerics.glm.optimum import (
    GLMSolution,
    glm_record,
    solve_glm,
    tuning_table,
)
from lavareg._numerics.rows.source import Source, stratified_folds
from lavareg._numerics.tuning.search import Settings
from lavareg._progress import Tracker, tracker
from lavareg._records import EffectRecord
from lavareg._reports import notes
from lavareg._types import Floats
from lavareg._warnings import listing, warn

_FAMILY_NAMES = {
    "poisson": "poisson",
    "binomial": "binomial",
    "logit": "binomial",
    "logistic": "binomial",
}
# A column is named as separating the outcome if its part is above this share of the largest.
_NAMED_SHARE = 1e-3


def _name_of_statsmodels_family(family: families.Family) -> str:
    """Return ``"binomial"`` or ``"poisson"``. Raise ValueError for another family or link."""
    for name, offered in FAMILIES.items():
        same_family = type(family) is type(offered.distribution)
        same_link = type(family.link) is type(offered.distribution.link)
        if same_family and same_link:
            return name
    raise ValueError(
        "family must be Binomial with the logit link or Poisson with the log link, "
        f"but got {type(family).__name__} with {type(family.link).__name__}. Poisson also "
        "serves overdispersed counts, and lava() the normal family."
    )


def _family_name(family: Any, exposure: Any) -> str:
    """Return ``"binomial"`` or ``"poisson"``, given that name or a statsmodels family.

    Raises ValueError for any other family, and for a logit with an ``exposure``.
    """
    if isinstance(family, type) and issubclass(family, families.Family):
        family = family()
    if isinstance(family, families.Family):
        family = _name_of_statsmodels_family(family)
    if isinstance(family, str):
        family = _FAMILY_NAMES.get(family.lower(), family)
    if isinstance(family, str) and family.lower() in ("probit", "gaussian", "normal"):
        raise ValueError(
            f"family={family!r} is not offered. Use 'logit' for a binary outcome, whose "
            "average effects are close to a probit's, and lava() for a linear model."
        )
    name = _checks.choice("family", family, list(FAMILIES))
    if exposure is not None and FAMILIES[name].binary:
        raise ValueError("exposure needs family='poisson'. For a logit, pass offset=.")
    return name


@restores(ModelState, "glm")
class LavaGLM(ModelWithAverages):
    """Logit or Poisson regression with a few large coefficients plus many small ones.

    The coefficients are ``dense + sparse``, which minimise::

        deviance / nobs + lambda2 * sum(dense**2) + lambda1 * sum(abs(sparse))

    Parameters
    ----------
    endog : array_like
        For the logit, 0 and 1, booleans, or two levels of which the second is the event.
        For Poisson, any numbers that are not negative.
    family : {"binomial", "poisson"} or statsmodels family
        With the logit link, or the log link.
    offset : array_like, optional
        Added to the linear predictor, with a coefficient of one.
    exposure : array_like, optional
        For Poisson, positive numbers whose log is added likewise.
    exog, unpenalized, weights, groups, absorb, standardize, drop_thin, missing, penalty_factor
        As in `LavaRegression`. A level of a fixed effect whose outcomes are all 0, or in
        a logit all 1, says nothing of the coefficients: its rows are dropped and counted.

    Attributes
    ----------
    family : statsmodels family

    See Also
    --------
    lava_glm : Build the model from a formula.

    Examples
    --------
    >>> import lavareg
    >>> from statsmodels.datasets import spector
    >>> df = spector.load_pandas().data
    >>> X = df[["GPA", "TUCE", "PSI"]].assign(const=1)
    >>> print(round(lavareg.LavaGLM(df.GRADE, X, family="binomial").fit().params["PSI"], 1))
    1.2
    """

    __module__ = "lavareg"

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike,
        *,
        family: Any,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        unpenalized: Hashable | Sequence[Hashable] | None = None,
        weights: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        absorb: Any = None,
        standardize: bool = True,
        drop_thin: bool = True,
        missing: str = "raise",
        penalty_factor: Any = None,
        **unknown: NoReturn,
    ) -> None:
        _checks.refuse_unknown(LavaGLM, "LavaGLM", unknown)
        family = _family_name(family, exposure)
        inputs = Inputs(
            data=exog,
            endog=endog,
            unpenalized=unpenalized,
            weights=weights,
            groups=groups,
            absorb=absorb,
            standardize=standardize,
            drop_thin=drop_thin,
            missing=missing,
            penalty_factor=penalty_factor,
            family=family,
            offset=offset,
            exposure=exposure,
        )
        self._set_up(ModelData.read(inputs))

    def _set_up(self, model_data: ModelData) -> None:
        super()._set_up(model_data)
        self._family = FAMILIES[model_data.schema.family or ""]
        self.family = type(self._family.distribution)()

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: ArrayLike | None = None,
        *,
        family: Any,
        offset: Any = None,
        exposure: Any = None,
        unpenalized: Hashable | Sequence[Hashable] | None = None,
        weights: Any = None,
        groups: Any = None,
        absorb: Any = None,
        standardize: bool = True,
        drop_thin: bool = True,
        missing: str = "drop",
        penalty_factor: Any = None,
        all_levels: bool = False,
        eval_env: int | EvalEnvironment | dict[str, Any] = 0,
        **unknown: NoReturn,
    ) -> Self:
        """Build a logit or Poisson lava model from a formula and a table.

        Parameters
        ----------
        formula, data, subset, unpenalized, weights, groups, absorb
        standardize, drop_thin, missing, penalty_factor, all_levels, eval_env
            As in `lava`. The formula is run as Python code: never take one from an
            untrusted source.
        family : {"binomial", "poisson"} or statsmodels family
            As in `LavaGLM`.
        offset, exposure : str or array_like, optional
            Column names or values, as in `LavaGLM`.

        Returns
        -------
        LavaGLM

        Examples
        --------
        >>> import lavareg
        >>> from statsmodels.datasets import spector
        >>> df = spector.load_pandas().data
        >>> lavareg.lava_glm("GRADE ~ GPA + PSI", df, family="binomial").exog_names
        ['Intercept', 'GPA', 'PSI']
        """
        _checks.refuse_unknown(cls.from_formula, "lava_glm", unknown)
        family = _family_name(family, exposure)
        inputs = Inputs(
            data=data,
            formula=formula,
            namespace=namespace_of(eval_env),
            subset=subset,
            unpenalized=unpenalized,
            weights=weights,
            groups=groups,
            absorb=absorb,
            standardize=standardize,
            drop_thin=drop_thin,
            missing=missing,
            penalty_factor=penalty_factor,
            all_levels=all_levels,
            family=family,
            offset=offset,
            exposure=exposure,
        )
        return cls._on(ModelData.read(inputs))

    @explaining_memory_errors
    def fit(
        self,
        method: str = "sure",
        *,
        lambda1: ArrayLike | None = None,
        lambda2: ArrayLike | None = None,
        refit: None = None,
        scale: float | None = None,
        score: str | None = None,
        c: float = 1.1,
        alpha: float = 0.05,
        cv: Any = 5,
        seed: int | np.random.Generator = 0,
        progress: bool | None = None,
        tol: float = 1e-7,
        maxiter: int = 10_000,
        draws: int = 1000,
        lambda1_min_ratio: float | None = None,
        **unknown: NoReturn,
    ) -> LavaGLMResults:
        """Choose the penalties that are not given, and fit by Newton's method.

        Parameters
        ----------
        method : {"sure", "plugin", "bic", "cv"}
            The first three work on the weighted regression of a Newton step. ``"cv"``
            fits every fold exactly and scores held-out deviance. Unless both grids are
            given, it searches locally from the choice of ``"sure"``. A logit's counted
            folds are stratified, if its rows are in memory and have no groups.
        refit : None
            Refits are not offered, as an unshrunk fit often has no finite optimum.
        scale : float, optional
            A known dispersion, for the tuning criterion. By default it is
            estimated, and for the logit is at least 1.
        maxiter : int, default 10000
            The most solver steps in one Newton step, and the most Newton steps, of
            which there are never over 200.
        lambda1, lambda2, score, c, alpha, cv, seed, progress, tol, draws, lambda1_min_ratio
            As in `LavaRegression.fit`.

        Returns
        -------
        LavaGLMResults

        Raises
        ------
        ValueError
            If there is no event, or columns without a penalty separate the outcome.

        Warns
        -----
        LavaWarning
            If the fit did not converge, thin columns were left out, or a logit has few
            rows for each fixed effect.

        Examples
        --------
        >>> import lavareg
        >>> from statsmodels.datasets import spector
        >>> df = spector.load_pandas().data
        >>> model = lavareg.lava_glm("GRADE ~ GPA + TUCE + PSI", df, family="binomial")
        >>> print(round(model.fit(lambda1=0.1, lambda2=0.1).params["PSI"], 1))
        1.5
        """
        _checks.refuse_unknown(self.fit, "fit", unknown)
        if refit is not None:
            raise ValueError(
                "refit is not offered for logit and Poisson models, as the unshrunk terms "
                "often separate the outcome. For a coefficient free of shrinkage, use "
                "unpenalized= or fit_effects()."
            )
        model_data = self._model_data
        sigma = None if scale is None else _checks.positive("scale", scale) ** 0.5
        arguments = FitArguments(
            method=method,
            lambda1=lambda1,
            lambda2=lambda2,
            refit=refit,
            sigma=sigma,
            score=score,
            c=c,
            alpha=alpha,
            cv=cv,
            seed=seed,
            tol=tol,
            maxiter=maxiter,
            draws=draws,
            lambda1_min_ratio=lambda1_min_ratio,
        )
        settings = self._stratified(fit_settings(model_data, arguments))
        track = tracker(progress)
        roles = model_data.column_roles()
        source = model_data.rows().source(track)
        sample = model_data.sample_record()
        # The results report the steps and the fixed effects, which depend on the start.
        solution = self._solve(source, roles, settings, track, from_constant=True)
        record, effects = glm_record(solution, roles, settings)
        effects = self._centred(effects, record.params)
        found = notes.about_glm(sample, record.converged, record.fixed_effects_separate)
        for note in found:
            warn(note)
        if len(record.thin):
            warn(notes.thin_columns(sample, record.thin))
        table = tuning_table(solution, record)
        scaling = solution.scaling
        del solution  # It holds the last working problem, which may be large.
        predictor = linear_predictor(
            model_data.schema, source, scaling, record, effects
        )
        diagnostics = PredictionDiagnostics(model_data, record)
        if record.clips_by_default:  # Results that lose their rows must still predict.
            diagnostics.clip_range()
        return LavaGLMResults(self, model_data, record, predictor, table, diagnostics)

    def _centred(self, effects: list[Floats], params: Floats) -> list[Floats]:
        """Return each fixed effect less its mean over the rows.

        The means are added to the intercept in ``params``, in place. Without an intercept, they
        go back into the first fixed effect.
        """
        schema = self._model_data.schema
        centred = []
        total = 0.0
        for fixed_effect, values in zip(schema.fixed_effects, effects, strict=True):
            mean = fixed_effect.shares @ values
            centred.append(values - mean)
            total += mean
        if schema.intercept is not None:
            constant_value = schema.low[schema.intercept]  # The column need not be 1.
            params[schema.intercept] += total / constant_value
        elif centred:
            centred[0] += total
        return centred

    def _stratified(self, settings: Settings) -> Settings:
        """Replace a logit's number of folds by folds stratified on y, if it has no clusters."""
        count = settings.folds
        if not (settings.uses_folds and self._family.binary and isinstance(count, int)):
            return settings
        sample = self._model_data.state.sample  # None unless the rows are in memory.
        if sample is None or sample.clusters is not None:
            return settings
        folds = stratified_folds(count, sample.endog, settings.seed)
        return replace(settings, folds=folds)

    def _solve(
        self,
        source: Source,
        roles: ColumnRoles,
        settings: Settings,
        track: Tracker,
        from_constant: bool = False,
    ) -> GLMSolution:
        """Tune and fit, and raise ValueError if the outcome is constant or separated.

        ``from_constant`` rules out the quicker start of a Poisson model with no penalty.
        """
        schema = self._model_data.schema
        mean = source.whole().stats.mean[-1]
        if mean <= 0 or (self._family.binary and mean >= 1):
            raise ValueError(
                f"The outcome {schema.outcome} is {mean:.0f} in every row used. With one "
                "class of outcome there is nothing to fit: check its coding, and any subset."
            )
        ranges = schema.high - schema.low
        try:
            return solve_glm(
                source, roles, self._family, ranges, settings, track, from_constant
            )
        except SeparatedError as error:
            raise ValueError(
                f"{self._separation(error)}, so without a penalty there is no finite "
                "coefficient. Penalise it, or leave it out with the rows that it decides. As a "
                "target, it has no finite effect."
            ) from None

    def _separation(self, error: SeparatedError) -> str:
        """Name the columns that separate the outcome, as the start of a message."""
        schema = self._model_data.schema
        parts = error.direction
        count = np.count_nonzero(parts > _NAMED_SHARE * parts.max())
        largest_first = np.argsort(-parts)[:count]
        columns = listing([schema.names[at] for at in largest_first])
        if schema.fixed_effects:
            columns += ", with the fixed effects"
        return (
            f"The outcome {schema.outcome} is separated by {columns}: some rows are "
            "predicted perfectly"
        )

    def _about_selection(self, record: EffectRecord, track: Tracker) -> list[str]:
        """Return a warning if the targets and the selected controls separate the outcome."""
        model_data = self._model_data
        selected = record.for_any_target("selected")
        if not len(selected):
            return []
        roles = model_data.column_roles().with_unpenalized(
            np.append(record.targets, selected)
        )
        roles = replace(roles, penalized=selected[:0])
        source = model_data.rows().source(track)
        ranges = model_data.schema.high - model_data.schema.low
        try:
            solve_glm(source, roles, self._family, ranges, Settings(), track)
        except SeparatedError as error:
            return [
                f"{self._separation(error)}. The estimate then rests on the penalty, and may "
                "mean nothing. Leave out any control that copies the outcome, or the rows "
                "that it decides."
            ]
        return []

    def _linearized(
        self, source: Source, roles: ColumnRoles, track: Tracker
    ) -> Linearized:
        """Fit, and return the weighted least-squares problem of the last IRLS step.

        Columns of near-zero variance are kept if they predict its working response.
        """
        while True:
            solution = self._solve(source, roles, Settings(), track)
            newton = solution.newton
            before = roles.kept_thin
            if len(solution.scaling.thin):
                roles = screen_thin_columns(newton.working.whole(), roles, [-1]).roles
            if roles.kept_thin == before:
                break
        sample = self._model_data.sample_record()
        found = notes.about_glm(
            sample, solution.converged, newton.fixed_effects_separate
        )
        mean = None
        family = self._family
        if (rows := self._model_data.state.sample) is not None:
            params, effects, constant = newton.iterate
            linear = sum(
                map(np.take, effects, rows.fixed_effects), rows.exog @ params + constant
            )
            linear += 0.0 if rows.offset is None else rows.offset
            mean = FittedMean(params, linear, family.mean, family.derivatives)
        return Linearized(newton.working, roles.kept_thin, found, mean)

    def predict(self, *_: Any, **__: Any) -> NoReturn:
        """Raise ValueError, as predictions belong to the results."""
        raise ValueError(
            "The model cannot predict. Call fit(), and predict() on its results."
        )


lava_glm = LavaGLM.from_formula
