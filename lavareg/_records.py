"""Plain records of a fit: all that a report needs, and all that a saved file keeps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from lavareg._numerics.effects.covariance import COVARIANCES, Covariance
from lavareg._numerics.effects.weights import EFFECT_METHODS, EffectMethod
from lavareg._numerics.glm.irls import Family
from lavareg._numerics.iv.estimators import IV_METHODS
from lavareg._numerics.iv.jackknife import ManyInstruments
from lavareg._numerics.iv.ratio import (
    LEAST_F,
    LEAST_RESIDUAL_STRENGTH,
    LEAST_STRENGTH,
    Moments,
)
from lavareg._numerics.tuning.average import METHODS
from lavareg._numerics.tuning.methods import Method
from lavareg._types import Floats, Ints, Mask


@dataclass(frozen=True)
class SampleRecord:
    """The rows and columns behind a fit. ``fixed_effects`` maps a name to its level count.

    ``penalized_terms`` has each column's term number, or -1 if it has no penalty.
    """

    outcome: str
    names: list[str]
    nobs: int
    dropped: dict[str, int]
    missing_in: list[str]
    weights: str | None
    groups: str | None
    group_count: int
    fixed_effects: dict[str, int]
    standardize: bool
    has_interactions: bool
    has_penalty_factor: bool
    has_intercept: bool
    family: Family | None
    event: str | None
    offsets: dict[str, str]
    penalized_terms: Ints


@dataclass(frozen=True)
class FitRecord:
    """A lava fit in the user's units.

    Attributes
    ----------
    std
        What multiplies a coefficient to put it on the standardised scale.
    unpenalized, collinear, thin
        Positions of columns without a penalty, and of those left out.
    fixed, gridded
        The penalties that the user gave as one number, and as a grid.
    sigma_source
        ``"reml"``, ``"lasso"``, ``"given"`` or ``"residuals"``.
    edges
        Pairs such as ``["lambda2", "smallest"]``, for a choice at the end of a grid.
    inclusion
        For an average, the weight of the fits in which each column is active.
    deviance, null_deviance, llf, steps, fixed_effects_separate
        For a logit or Poisson fit. Its ``sigma`` is the root of the dispersion, and its
        ``rsquared`` McFadden's. The last says that fixed effects predict some rows exactly.
    """

    params: Floats
    sparse: Floats
    dense: Floats
    std: Floats
    unpenalized: Ints
    collinear: Ints
    thin: Ints
    method: str
    refit: str | None
    score: str
    fixed: list[str]
    gridded: list[str]
    folds: int
    lambda1: float
    lambda2: float
    lambda1_plugin: float
    sigma: float
    sigma_source: str
    df: float
    sure: float
    rsquared: float
    rsquared_within: float
    has_constant: bool
    exact: bool
    converged: bool
    kkt_violation: float
    edges: list[list[str]]
    inclusion: Floats | None = None
    deviance: float = math.nan
    null_deviance: float = math.nan
    llf: float = math.nan
    steps: int = 0
    fixed_effects_separate: bool = False

    @property
    def included(self) -> Floats:
        """Each column's inclusion, which is 0 or 1 in a single fit."""
        return 1.0 * (self.sparse != 0) if self.inclusion is None else self.inclusion

    @property
    def active(self) -> Mask:
        """Flags the columns that are active, in an average for over half the weight."""
        return self.included > 0.5

    @property
    def tuner(self) -> Method:
        """The method's own object, which has its labels."""
        return METHODS[self.method]


@dataclass(frozen=True)
class EffectRecord:
    """Effects of some columns, one entry for each in every list.

    Attributes
    ----------
    targets, selected
        Positions of the targets, and of the controls selected for each.
    collinear, thin
        Positions of controls that were left out for any target.
    residual_shares, n_effective
        How much of a target the controls leave, and how many rows or clusters
        carry its estimate.
    exact
        Whether the outcome is constant or fitted exactly.
    exact_leverage
        Whether the jackknife includes the leverage of all fixed effects.
    cov, cov_type
        The covariance, which version 1 lacks, and the kind asked for, if any.
    clusters, periods, maxlags
        The count of each clustering that the covariance uses; or its periods and lags.
    needlessly_wide, psd_adjusted
        Where the adaptive method would halve the interval, and whether a two-way
        covariance was mended.
    warnings
        Warnings of targets that also enter through controls, and of a doubtful first fit.
    penalized
        Whether any control had a penalty.
    time_step
        For HAC, the length of one period in words; empty before format version 3.
    seed
        The seed of the selection, if it drew random numbers and the file has it.
    weight_overlap
        How far the same clusters carry each pair of estimates; None before version 3.
    """

    method: str
    targets: Ints
    params: Floats
    bse: Floats
    selected: list[Ints]
    collinear: Ints
    thin: Ints
    residual_shares: Floats
    n_effective: Floats
    exact: bool
    exact_leverage: bool
    cov: Floats | None
    clusters: dict[str, int]
    df_resid: float
    dense_shares: Floats
    needlessly_wide: Mask
    cov_type: str | None = None
    periods: int = 0
    maxlags: int = 0
    psd_adjusted: bool = False
    warnings: Sequence[str] = ()
    penalized: bool = True
    time_step: str = ""
    seed: int | None = None
    weight_overlap: Floats | None = None

    @property
    def overlap(self) -> Floats:
        """`weight_overlap`, or its upper bound from the effective numbers of clusters."""
        if self.weight_overlap is not None:
            return self.weight_overlap
        return np.outer(self.n_effective, self.n_effective) ** -0.5

    def shrinks_other_targets(self, sample: SampleRecord) -> bool:
        """Return True if any target was a penalised control for another."""
        terms = sample.penalized_terms[self.targets]
        return self.penalized and terms.max() >= 0 and len(set(terms)) > 1

    @property
    def unit(self) -> str:
        """What the scores are summed over."""
        return "cluster" if self.clusters else "period" if self.periods else "row"

    @property
    def covariance(self) -> Covariance:
        """The covariance's own object, which has its labels."""
        return COVARIANCES.get(self.cov_type or "", self.estimator.covariance)

    def test_df(self, nobs: int) -> int:
        """Return the degrees of freedom of tests, or zero if they use the normal."""
        shared = self.periods if 0 < self.periods < nobs else 1
        return min(self.clusters.values(), default=shared) - 1

    @property
    def estimator(self) -> EffectMethod:
        """The method's own object, which has its labels."""
        return EFFECT_METHODS[self.method]


@dataclass(frozen=True, kw_only=True)
class IVRecord(EffectRecord):
    """The effect of an endogenous regressor. The added fields are as in ``Instrumented``.

    ``instruments`` has the positions of all that were given.
    """

    case: str
    instruments: Ints
    moments: Floats
    moment_cov: Floats
    strength: float
    sparse: Floats
    dense: Floats
    lambda2: float
    first_df: float
    residual_strength: float = math.nan
    classical_f: float = math.nan

    @property
    def covariance(self) -> Covariance:
        """The covariance's own object, which has its labels."""
        if self.case == "jackknife":
            return ManyInstruments()
        return COVARIANCES.get(self.cov_type or "", IV_METHODS[self.method].covariance)

    @property
    def used(self) -> Ints:
        """The positions of the instruments that were not left out."""
        return np.setdiff1d(self.instruments, np.append(self.collinear, self.thin))

    @property
    def is_two_stage(self) -> bool:
        """Whether this is plain two-stage least squares."""
        return len(self.used) == 1 and not self.penalized

    def robust_set(self, alpha: float, nobs: int) -> list[tuple[float, float]]:
        """Return the effects that the weak-instrument-robust test does not reject."""
        law = stats.t(df) if (df := self.test_df(nobs)) else stats.norm
        return Moments(self.moments, self.moment_cov).robust_set(law.isf(alpha / 2))

    @property
    def is_weak(self) -> bool:
        """Whether the usual interval cannot be trusted."""
        passes = self.strength > LEAST_STRENGTH or self.is_strong_by_residuals
        return not passes or self.is_overfitted

    @property
    def is_strong_by_residuals(self) -> bool:
        """Whether the strength is low only because a few rows hold much of the signal."""
        return self.residual_strength > LEAST_RESIDUAL_STRENGTH

    @property
    def is_overfitted(self) -> bool:
        """Whether two-stage least squares, among several instruments, has a low F."""
        is_two_stage = self.case == "double selection" and len(self.used) > 1
        return is_two_stage and self.smaller_f < self.least_f

    @property
    def smaller_f(self) -> float:
        """The lesser of the robust and the classical F. Rare dummies inflate the first."""
        return float(np.fmin(self.strength**2 / self.first_df, self.classical_f))

    @property
    def least_f(self) -> float:
        """Ten or, after selection, what the best of so many irrelevant instruments reaches."""
        by_chance = stats.chi2.isf(0.05 / len(self.used), 1)
        return max(LEAST_F, by_chance * (len(self.used) > self.first_df))


def is_bounded(sample: SampleRecord, fit: FitRecord) -> bool:
    """Say whether predictions hold interactions to their training range by default."""
    return fit.tuner.averages or (sample.family is not None and len(fit.fixed) < 2)
