"""The results' data model: records that the numerics fill, reports read and files keep."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import stats

from lavareg._types import Floats, Ints, Mask

CROSS_VALIDATED = ("cv", "cv-1se")
# Mikusheva and Sun (2022) trust the usual IV interval above this strength.
LEAST_STRENGTH = 4.14
# The strength from residuals has heavier tails under noise, so it must pass by far.
_LEAST_RESIDUAL_STRENGTH = LEAST_STRENGTH**2
# Two-stage least squares has about 1/F of the bias of least squares (Staiger and Stock 1997).
_LEAST_F = 10.0
_FAR_APART = 1.5
# With fewer clusters or periods, robust standard errors are unreliable.
FEW_CLUSTERS = 10
# With fewer effective clusters, periods or rows, one of them carries an estimate.
ONE_CARRIES = 1.5
# A bias of this many standard errors takes half a point from a 95% interval's coverage.
NEGLIGIBLE_BIAS = 0.2
# A standard error under this share of its estimate is rounding error.
_EXACT = 1e-10


@dataclass(frozen=True)
class FamilyRecord:
    """What a GLM and its exponentiated coefficients are called, and whether y is 0 or 1."""

    label: str
    ratio: str
    binary: bool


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
    family: FamilyRecord | None
    event: str | None
    offsets: dict[str, str]
    penalized_terms: Ints


@dataclass(frozen=True, kw_only=True)
class FitRecord:
    """A lava fit in the data's units.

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
    mse
        A linear fit's weighted mean squared residual. Old files lack it.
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
    lambda1: float
    lambda2: float
    lambda1_plugin: float
    sigma: float
    sigma_source: str
    df: float
    sure: float
    has_constant: bool
    converged: bool
    kkt_violation: float
    rsquared: float = math.nan
    rsquared_within: float = math.nan
    mse: float = math.nan
    exact: bool = False
    folds: int = 0
    edges: Sequence[list[str]] = ()
    inclusion: Floats | None = None

    @property
    def included(self) -> Floats:
        """Each column's share of the fits in which it is active: 0 or 1 in a single fit."""
        return 1.0 * (self.sparse != 0) if self.inclusion is None else self.inclusion

    @property
    def active(self) -> Mask:
        """Flags the columns that are active, in an average for over half the weight."""
        return self.included > 0.5

    @property
    def is_model_average(self) -> bool:
        """Whether this is an average of many fits."""
        return self.method == "average"

    @property
    def clips_by_default(self) -> bool:
        """Whether predictions clip the interactions' part to its training range by default."""
        return self.is_model_average


@dataclass(frozen=True, kw_only=True)
class GLMRecord(FitRecord):
    """A logit or Poisson fit. Its ``sigma`` is the square root of the dispersion.

    ``fixed_effects_separate`` says that the fixed effects predict some rows perfectly.
    """

    deviance: float
    null_deviance: float
    llf: float
    steps: int
    fixed_effects_separate: bool

    @property
    def llnull(self) -> float:
        """The log-likelihood of the model with only a constant and the offset."""
        return self.llf - (self.null_deviance - self.deviance) / 2

    @property
    def prsquared(self) -> float:
        """McFadden's pseudo R-squared."""
        return 1 - self.llf / self.llnull

    @property
    def clips_by_default(self) -> bool:
        """Whether predictions clip the interactions' part: unless both penalties were given."""
        return len(self.fixed) < 2


def in_units(bound: float, unit: float) -> float:
    """Return ``bound * unit``. An infinite bound stays so, even for a unit of zero."""
    return bound if math.isinf(bound) else bound * unit


@dataclass(frozen=True)
class BiasBound:
    """The bounds on the controls' coefficients for one estimate ``a'y``, and what they imply.

    Attributes
    ----------
    sparse, dense, outcome_rms : float
        The two bounds as the user gave them, and their unit: y's root mean square given W.
    imbalance, scale : ndarray (columns,)
        ``a'x`` for each column x, and what standardises it. Both are zero without a penalty.
    frontier : ndarray (4, j)
        For each of the j weights that were compared: the estimate, its largest bias, and its
        standard errors under homoskedasticity and under the ``cov_type``.
    chosen : int
        The position among those of the weights in use.
    misfit : float
        Positive if the data contradict the bounds: by how much a test of them rejects.
    denominators : ndarray (j,) or float
        For an IV estimate, the size of each first stage, by which the frontier was divided.
    residualized : ndarray
        The columns that were replaced by residuals, to which ``imbalance`` then refers.
    baseline, baseline_se : float
        The estimate and standard error of least squares, or NaN if it does not exist.
    """

    sparse: float
    dense: float
    outcome_rms: float
    imbalance: Floats
    scale: Floats
    frontier: Floats
    chosen: int
    misfit: float = 0.0
    denominators: Floats | float = 1.0
    residualized: Ints = field(default_factory=lambda: np.zeros(0, int))
    baseline: float = math.nan
    baseline_se: float = math.nan

    @property
    def is_scalable(self) -> bool:
        """Whether multiples of the bounds differ: they are finite, and not both zero."""
        return 0 < self.sparse + self.dense < math.inf

    @property
    def limits(self) -> tuple[float, float]:
        """C1 and C2: the bounds on the sparse and the dense part, in the outcome's units."""
        return in_units(self.sparse, self.outcome_rms), in_units(
            self.dense, self.outcome_rms
        )


@dataclass(frozen=True)
class Estimates:
    """All that intervals and tests need, for k estimates.

    Attributes
    ----------
    params, bse, cov : ndarray (k,), (k,) and (k, k)
        Files of format version 1 have no ``cov`` for several estimates.
    df : float
        The usual degrees of freedom of Student's t, or zero for the normal distribution.
    overlap : ndarray (k, k)
        For each pair, the sum over clusters of the product of their shares of the squared
        weights. It gives the degrees of freedom of joint tests.
    bias : list of BiasBound, optional
        One for each estimate, if intervals and tests are to allow for bias.
    n_effective : ndarray (k,), optional
        Kish's effective number of clusters, periods or rows, which can lower an estimate's
        degrees of freedom. Files before format version 4 lack it, and keep their tests.
    understated : bool
        Whether the covariance sums ordinary residuals within clusters or periods. Unlike
        leave-out residuals, those make it too small where few of them matter.
    """

    params: Floats
    bse: Floats
    cov: Floats | None
    df: float
    overlap: Floats
    bias: list[BiasBound] | None = None
    n_effective: Floats | None = None
    understated: bool = False

    @property
    def max_bias(self) -> Floats:
        """Each estimate's largest bias within its bounds, or zeros if it has none."""
        if self.bias is None:
            return np.zeros_like(self.params)
        return np.array([each.frontier[1, each.chosen] for each in self.bias])

    @classmethod
    def of(
        cls,
        params: Floats,
        cov: Floats,
        df: float,
        overlap: Floats,
        n_effective: Floats | None = None,
    ) -> "Estimates":
        """Take the standard errors from a covariance matrix."""
        bse = np.sqrt(np.maximum(cov.diagonal(), 0.0))
        return cls(params, bse, cov, df, overlap, n_effective=n_effective)

    def require_cov(self) -> Floats:
        """Return the covariance matrix, or raise ValueError if an old file lacked it."""
        if self.cov is None:
            raise ValueError(
                "These effects are from a file of format version 1, which has no covariance "
                "across targets. Call fit_effects() again."
            )
        return self.cov


def are_far_apart(first_f: float, second_f: float) -> bool:
    """Return True if one F statistic is over one and a half times the other."""
    return bool(first_f > _FAR_APART * second_f or second_f > _FAR_APART * first_f)


def first_stage_strengths(moments: Estimates) -> Floats:
    """Return the size of the t statistic of the second of each pair of moments.

    It is infinite if the first stage is exact, as under full compliance.
    """
    sizes = np.abs(moments.params[1::2])
    errors = moments.bse[1::2]
    is_exact = errors <= _EXACT * sizes
    return np.where(is_exact, np.inf, sizes / np.where(is_exact, 1.0, errors))


@dataclass(frozen=True)
class ErrorRecord:
    """How the standard errors were computed.

    Attributes
    ----------
    cov_type
        The user's, or a method's own: ``"jackknife"``, ``"hdm"`` or ``"many IV"``.
    clusters, periods, maxlags, time_step
        The count of each clustering in use; or HAC's periods, lags, and period in words.
    n_effective
        For each estimate, Kish's effective number of rows, clusters or periods.
    psd_adjusted
        Whether a two-way covariance had to be made positive semi-definite.
    exact_leverage
        Whether the jackknife includes the leverage of all fixed effects.
    """

    cov_type: str
    clusters: dict[str, int]
    periods: int = 0
    maxlags: int = 0
    time_step: str = ""
    n_effective: Sequence[float] = ()
    psd_adjusted: bool = False
    exact_leverage: bool = True

    @property
    def unit(self) -> str:
        """What the scores are summed within: ``"cluster"``, ``"period"`` or ``"row"``."""
        return "cluster" if self.clusters else "period" if self.periods else "row"

    def test_df(self, nobs: int) -> int:
        """Return the clusters, or the periods that rows share, less one; else zero."""
        shared = self.periods if 0 < self.periods < nobs else 1
        return min(self.clusters.values(), default=shared) - 1


@dataclass(frozen=True)
class Controls:
    """How one estimate adjusted for the controls.

    Attributes
    ----------
    selected, collinear, thin
        Positions of the controls that were selected, and of those left out.
    penalized, df_resid
        Whether any control had a penalty, and the rows less the effective parameters.
    residual_share, dense_share
        The share of the target's variance that no control explains, and that which the
        controls that were not selected explain together.
    adaptive_estimate, adaptive_width
        For the default method, the adaptive method's estimate, and its interval's width as a
        multiple of this one's, if they may differ much.
    weight_coef, confounding_scale
        The coefficients on all columns that give the weights a, and ``|e| |a|``, which scales
        the bias from an omitted confounder. Files before format version 3 lack both.
    """

    selected: Ints
    collinear: Ints
    thin: Ints
    penalized: bool
    df_resid: float
    residual_share: float = math.nan
    dense_share: float = math.nan
    adaptive_estimate: float = math.nan
    adaptive_width: float = math.nan
    weight_coef: Floats | None = None
    confounding_scale: float = math.nan


@dataclass(frozen=True, kw_only=True)
class EffectRecord:
    """The effects of the columns ``targets``, with an entry of ``controls`` for each.

    ``exact`` says that the outcome is constant or fitted exactly. ``seed`` is that of the
    selection, if it drew random numbers and the file has it. ``outcome_mean`` is weighted.
    """

    method: str
    targets: Ints
    estimates: Estimates
    errors: ErrorRecord
    controls: list[Controls]
    exact: bool = False
    warnings: Sequence[str] = ()
    seed: int | None = None
    outcome_mean: float = math.nan

    def for_any_target(self, field: str) -> Ints:
        """Return the controls that are selected, collinear or thin for any target."""
        return np.unique(np.concatenate([getattr(c, field) for c in self.controls]))

    def for_each_target(self, field: str) -> Floats:
        """Return one numeric field of `Controls`, as an array over the targets."""
        return np.array([getattr(each, field) for each in self.controls])

    @property
    def penalized(self) -> bool:
        """Whether any control had a penalty."""
        return any(each.penalized for each in self.controls)

    def shrinks_other_targets(self, sample: SampleRecord) -> bool:
        """Return True if any target was a penalised control for another."""
        terms = sample.penalized_terms[self.targets]
        return self.penalized and terms.max() >= 0 and len(set(terms)) > 1


@dataclass(frozen=True)
class AverageEffect:
    """One average effect: the coefficient of ``column``, recoded for a ``contrast``.

    Attributes
    ----------
    label, level, rows
        Its name, its level of ``by`` if any, and the number of rows averaged.
    unpenalized : ndarray
        The positions of the columns that had no penalty.
    effective_rows, balance : ndarray (2,) and (4, columns), optional
        If it compares two arms: their effective numbers of rows, and each column's standardised
        difference from the averaged rows, in each arm before and after weighting.
    base : str
        What it is measured from, as in "base a" or "0 to 10". It is empty for a slope.
    """

    label: str
    level: Any
    rows: int
    column: int
    contrast: Floats
    unpenalized: Ints
    effective_rows: Floats | None = None
    balance: Floats | None = None
    base: str = ""


@dataclass(frozen=True, kw_only=True)
class AverageEffectRecord(EffectRecord):
    """Average effects. Their ``targets`` are further columns, after the design's.

    ``moved`` has the columns that change with the variable, and ``notes`` say in words what was
    averaged, and over which rows. ``estimand`` is the first note in pieces, of which every
    second is the name of a variable, so that a table can give it a label.
    """

    averages: list[AverageEffect]
    moved: Ints
    by: str | None
    notes: Sequence[str]
    estimand: Sequence[str] = ()

    def subgroup(self, average: AverageEffect) -> str:
        """Return the end of an average's label that names its level of ``by``, if any."""
        return f":{self.by}[{average.level}]" if self.by else ""

    def shrinks_other_targets(self, sample: SampleRecord) -> bool:
        """Return False, as no average is a control for another."""
        return False


@dataclass(frozen=True, kw_only=True)
class IVRecord(EffectRecord):
    """The effect of an endogenous regressor: the ratio of two ``moments``.

    Attributes
    ----------
    case : {"jackknife", "one instrument", "double selection", "all instruments"}
    instruments
        The positions of all instruments that were given.
    moments
        The instrument's products with the outcome and with the endogenous regressor. Several
        estimates have a pair each.
    squared_bias : ndarray (k, 2, 2), optional
        For each estimate, the Q such that the combination v of its moments has a bias of at
        most ``sqrt(v'Qv)``.
    sparse, dense, lambda2, first_df
        The first stage: its coefficients on all columns, its penalty and degrees of freedom.
    strength, residual_strength, classical_f
        The second moment over its standard error; the same with the first stage's residuals
        in that error, if the first is low; and the homoskedastic F statistic.
    robust_f, overid, overid_df
        The F statistic under the covariance in use; Hansen's J, and its degrees of freedom.
    is_effective_f
        Whether ``robust_f`` is Montiel Olea and Pflueger's, and not the Wald statistic's.
    """

    case: str
    instruments: Ints
    moments: Estimates
    strength: float
    sparse: Floats
    dense: Floats
    lambda2: float = math.inf
    first_df: float = 1.0
    residual_strength: float = math.nan
    classical_f: float = math.nan
    squared_bias: Floats | None = None
    robust_f: float = math.nan
    overid: float = math.nan
    overid_df: int = 0
    instrument_rank: int = 0
    is_effective_f: bool = False

    @property
    def first_stage_f(self) -> float:
        """The F statistic of the instruments in use, or NaN if there is none."""
        return self.strength**2 if self.case == "one instrument" else self.robust_f

    @property
    def needs_classical_f(self) -> bool:
        """Whether several instruments have no robust F, or one far from the classical F."""
        if self.instrument_count == 1 or math.isnan(self.classical_f):
            return False
        if math.isnan(self.robust_f):
            return True
        return are_far_apart(self.robust_f, self.classical_f)

    @property
    def has_robust_set(self) -> bool:
        """Whether the test of the moments is robust to weak instruments."""
        return self.case != "all instruments"

    @property
    def used(self) -> Ints:
        """The positions of the instruments that were not left out."""
        controls = self.controls[0]
        return np.setdiff1d(self.instruments, [*controls.collinear, *controls.thin])

    @property
    def instrument_count(self) -> int:
        """The number of instruments in use, without redundant ones if their rank is known."""
        return self.instrument_rank or len(self.used)

    @property
    def is_two_stage(self) -> bool:
        """Whether this is plain two-stage least squares."""
        return self.method == "2sls" or (len(self.used) == 1 and not self.penalized)

    @property
    def is_weak(self) -> bool:
        """Whether the instruments are too weak for the usual interval."""
        if self.case == "all instruments":
            return self.is_overfitted
        passes = self.strength > LEAST_STRENGTH or self.is_strong_by_residuals
        return not passes or self.is_overfitted

    @property
    def is_strong_by_residuals(self) -> bool:
        """Whether the strength is low only because a few rows hold much of the signal."""
        return self.residual_strength > _LEAST_RESIDUAL_STRENGTH

    @property
    def is_overfitted(self) -> bool:
        """Whether least squares on several instruments is the first stage, with a low F."""
        is_unshrunk = self.case in ("double selection", "all instruments")
        return is_unshrunk and len(self.used) > 1 and self.smaller_f < self.least_f

    @property
    def smaller_f(self) -> float:
        """The lesser of the robust and the classical F. Rare dummies inflate the first."""
        if self.case == "all instruments":
            return float(np.fmin(self.robust_f, self.classical_f))
        return float(np.fmin(self.strength**2 / self.first_df, self.classical_f))

    @property
    def least_f(self) -> float:
        """The critical F: ten or, after selection, Bonferroni's for so many instruments."""
        by_chance = stats.chi2.isf(0.05 / len(self.used), 1)
        selects = self.case == "double selection" and len(self.used) > self.first_df
        return max(_LEAST_F, by_chance * selects)


@dataclass(frozen=True, kw_only=True)
class LocalAverageRecord(AverageEffectRecord, IVRecord):
    """Local average treatment effects, for one ``instrument``. ``strength`` is the least."""

    instrument: str

    @property
    def strengths(self) -> Floats:
        """The size of each first stage's t statistic."""
        return first_stage_strengths(self.moments)
