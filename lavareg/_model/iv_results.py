"""The results of an instrumental-variable model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import chi2

from lavareg import _checks
from lavareg._model.average_effects import AverageEffectResults
from lavareg._model.base import (
    ModelBase,
    restores,
    unsupported_attributes,
)
from lavareg._model.effect_results import OF_A_WHOLE_FIT, EffectResults
from lavareg._model.model_data import ModelData
from lavareg._numerics.iv.ratio import robust_set_of
from lavareg._records import IVRecord, LocalAverageRecord
from lavareg._reports.iv_summary import summarize_iv
from lavareg._storage.state import AverageEffectState, EffectState


@dataclass(frozen=True)
class FirstStage:
    """The regression of the endogenous regressor on the instruments, given the controls.

    Attributes
    ----------
    params, sparse_params, dense_params : Series or ndarray
        Each instrument's coefficient, and its two parts, in the data's units.
    active : list
        The instruments that are not shrunk, by name or by position among them.
    lambda2, df : float
        The penalty on the others, and the instruments' effective parameters.

    Examples
    --------
    >>> import lavareg, numpy as np
    >>> z, x, u = np.random.RandomState(0).normal(size=(3, 500))
    >>> data = {"y": 2 * (z + u) + x + u, "d": z + u, "x": x, "z": z}
    >>> iv = lavareg.lava_iv("y ~ x | d ~ z", data).fit()
    >>> iv.first_stage.params.round(1).to_dict()
    {'z': 1.0}
    """

    __module__ = "lavareg"

    params: Any
    sparse_params: Any
    dense_params: Any
    active: list[Any]
    lambda2: float
    df: float

    def __repr__(self) -> str:
        return (
            f"<FirstStage: {len(self.active):,} of {len(self.params):,} instruments active, "
            f"lambda2={self.lambda2:.4g}, df={self.df:.1f}; see params>"
        )


@dataclass(frozen=True)
class OveridTest:
    """Hansen's test that all instruments give the same effect.

    Attributes
    ----------
    statistic, pvalue : float
        J, and its tail probability under the chi-squared distribution.
    df : int
        The number of instruments, less one.

    Examples
    --------
    >>> import lavareg, numpy as np
    >>> z, v, u = np.random.RandomState(0).normal(size=(3, 500))
    >>> data = {"y": 2 * (z + v + u) + u, "d": z + v + u, "z": z, "v": v}
    >>> lavareg.lava_iv("y ~ 1 | d ~ z + v", data).fit("2sls").overid.df
    1
    """

    __module__ = "lavareg"

    statistic: float
    pvalue: float
    df: int


@unsupported_attributes(
    OF_A_WHOLE_FIT,
    "only the effect is estimated. For the fit and its predictions, use lava().",
)
@restores(EffectState, "iv")
class IVResults(EffectResults):
    """The effect of an endogenous regressor, as returned by `LavaIV.fit`.

    It has all that `EffectResults` has, and:

    Attributes
    ----------
    first_stage : FirstStage
    first_stage_f : float
        The F statistic of the instruments that the estimate uses, under its covariance. The
        jackknife's has ``"HC1"`` or ``"CRV1"``. It is NaN unless the rows and the clusters
        outnumber those instruments, and also if most lie within one cluster each. Where few
        rows carry some of them, so that the Wald statistic fails, it is Montiel Olea and
        Pflueger's effective F.
    overid : OveridTest or None
        Hansen's test, for ``"2sls"`` with several instruments and fewer of them than clusters.
    strength : float
        For the jackknife, Mikusheva and Sun's statistic less the bias of selection, which
        grows as an F does. Otherwise it is the size of the t statistic of the instrument, or
        of the instruments' fitted values. Trust the usual interval above 4.14.
    case : str
        ``"jackknife"``, ``"one instrument"``, ``"double selection"``, or for the classical
        estimators with several, ``"all instruments"``.

    Examples
    --------
    >>> import lavareg, numpy as np
    >>> z, x, u = np.random.RandomState(0).normal(size=(3, 500))
    >>> data = {"y": 2 * (z + u) + x + u, "d": z + u, "x": x, "z": z}
    >>> iv = lavareg.lava_iv("y ~ x | d ~ z", data).fit()
    >>> print(iv.params["d"].round(2), iv.bse["d"].round(2))
    1.95 0.05
    """

    __module__ = "lavareg"
    _record: IVRecord

    def __init__(
        self, model: ModelBase, model_data: ModelData, record: IVRecord
    ) -> None:
        super().__init__(model, model_data, record)
        self.strength = record.strength
        self.case = record.case
        self.first_stage_f = record.first_stage_f
        self.overid = None
        if df := record.overid_df:
            pvalue = float(chi2.sf(record.overid, df))
            self.overid = OveridTest(record.overid, pvalue, df)
        at = record.instruments
        parts = record.sparse + record.dense, record.sparse, record.dense
        params, sparse, dense = (model_data.by_column(part[at], at) for part in parts)
        active = np.flatnonzero(record.sparse[at])
        labelled = model_data.schema.labelled
        names = model_data.identify(at[active]) if labelled else active.tolist()
        self.first_stage = FirstStage(
            params, sparse, dense, names, record.lambda2, record.first_df
        )

    def robust_conf_set(
        self, alpha: float = 0.05, *, target: Any = None
    ) -> list[tuple[float, float]]:
        """Return the effects that a test robust to weak instruments does not reject.

        It is Anderson and Rubin's test for one instrument, and the jackknife score test
        for more. A bias-aware test allows for its largest bias.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the coverage.
        target : str, optional
            The name of one estimate, if there are several.

        Returns
        -------
        list of tuple
            One interval, two rays or the whole line. An unbounded set says that the
            instruments may be irrelevant.

        Examples
        --------
        >>> import lavareg, numpy as np
        >>> z, x, u = np.random.RandomState(0).normal(size=(3, 500))
        >>> data = {"y": 2 * (z + u) + x + u, "d": z + u, "x": x, "z": z}
        >>> iv = lavareg.lava_iv("y ~ x | d ~ z", data).fit()
        >>> np.round(iv.robust_conf_set(), 2)
        array([[1.85, 2.04]])
        """
        alpha = _checks.positive("alpha", alpha, below=1)
        if not self._record.has_robust_set:
            raise ValueError(
                f"method={self.method!r} has no robust set with several instruments, as its "
                "first stage is fitted to the same errors. Use method='lava', which has one."
            )
        return robust_set_of(self._record, alpha, self._position(target))

    _summarize = staticmethod(summarize_iv)


@restores(AverageEffectState, "iv")
class LocalAverageResults(AverageEffectResults, IVResults):
    """Local average treatment effects, as returned by `LavaIV.fit_average_effects`.

    It has all that `IVResults` and `AverageEffectResults` have. The arms are the instrument's.

    Attributes
    ----------
    first_stage : FirstStage
        Its ``params`` are the instrument's average effects on the endogenous regressor. If that
        is binary, they are the shares of compliers.
    strength, first_stage_f : float or Series
        The size of each first stage's t statistic, and its square. Several make a Series.

    Examples
    --------
    >>> import lavareg, numpy as np
    >>> z, x, u = np.random.RandomState(0).normal(size=(3, 2000))
    >>> data = {"z": z > 0, "d": (d := 1 * (z > 0) * (u > 0)), "y": 2 * d + x + u, "x": x}
    >>> late = lavareg.lava_iv("y ~ x | d ~ z + z:x", data).fit_average_effects("z")
    >>> late.first_stage.params.round(1).to_dict()
    {'z': 0.5}
    """

    __module__ = "lavareg"
    _record: LocalAverageRecord

    def __init__(
        self, model: ModelBase, model_data: ModelData, record: LocalAverageRecord
    ) -> None:
        super().__init__(model, model_data, record)
        effects: Any = record.moments.params[1::2].copy()
        names = [
            f"{record.instrument}:{record.by}[{each.level}]"
            if record.by
            else record.instrument
            for each in record.averages
        ]
        effects = pd.Series(effects, names) if model_data.schema.labelled else effects
        self.first_stage = FirstStage(
            effects, effects.copy(), 0 * effects, names, np.inf, 1.0
        )
        if len(names) > 1:
            self.strength = self._named.by_column(record.strengths, record.targets)
            self.first_stage_f = self.strength**2
