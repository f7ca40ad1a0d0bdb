"""The results of an instrumental-variable estimate."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from statsmodels.iolib.summary import Summary

from lavareg import _checks
from lavareg._model.base.core import Core
from lavareg._model.base.model import ModelBase
from lavareg._model.base.results import lacking
from lavareg._model.base.saving import restores
from lavareg._model.effects.results import OF_A_WHOLE_FIT, EffectResults
from lavareg._reports.iv import summarize_iv
from lavareg._reports.records import IVRecord
from lavareg._storage.state import EffectState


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


@lacking(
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
    strength : float
        The instrument's product with the regressor, over its standard deviation were the
        instruments irrelevant, net of the luck of selection. With one instrument it is the
        size of the first stage's t statistic. Trust the usual interval above 4.14.
    case : str
        ``"jackknife"``, ``"one instrument"`` or ``"double selection"``.
    """

    __module__ = "lavareg"
    _record: IVRecord

    def __init__(self, model: ModelBase, core: Core, record: IVRecord) -> None:
        super().__init__(model, core, record)
        self.strength, self.case = record.strength, record.case
        at = record.instruments
        parts = record.sparse + record.dense, record.sparse, record.dense
        params, sparse, dense = (core.by_column(part[at], at) for part in parts)
        active = np.flatnonzero(record.sparse[at])
        names = core.identify(at[active]) if core.schema.labelled else active.tolist()
        self.first_stage = FirstStage(
            params, sparse, dense, names, record.lambda2, record.first_df
        )

    def robust_conf_set(self, alpha: float = 0.05) -> list[tuple[float, float]]:
        """Return the effects that a test robust to weak instruments does not reject.

        It is Anderson and Rubin's test for one instrument, and the jackknife score test
        for more.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the coverage.

        Returns
        -------
        list of tuple
            One interval, two rays or the whole line. An unbounded set says that the
            instruments may be irrelevant.
        """
        return self._record.robust_set(
            _checks.positive("alpha", alpha, below=1), self.nobs
        )

    def summary(
        self, *, alpha: float = 0.05, title: str | None = None, eform: bool = False
    ) -> Summary:
        """Summarise the estimate, the first stage and the robust set.

        Parameters
        ----------
        alpha, title, eform
            As in `EffectResults.summary`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        _checks.optional_text("title", title)
        table = self.summary_frame(alpha, eform=eform).to_numpy()
        return summarize_iv(self._sample(), self._record, table, alpha, title)
