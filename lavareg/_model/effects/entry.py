"""The call that estimates effects, for the models that have it."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, NoReturn

import numpy as np

from lavareg import _checks
from lavareg._model.base.model import ModelBase
from lavareg._model.base.progress import tracker
from lavareg._model.effects.dependence import ErrorOptions
from lavareg._model.effects.estimating import Linearized, effect_record
from lavareg._model.effects.results import EffectResults
from lavareg._numerics.progress import Tracker
from lavareg._numerics.rows.source import Source
from lavareg._numerics.scaling import Layout
from lavareg._reports.effects import doubts
from lavareg._reports.records import EffectRecord
from lavareg._warnings import warn


class ModelWithEffects(ModelBase):
    """A model that is a linear regression, at least near its fit."""

    def _linearized(self, source: Source, layout: Layout, track: Tracker) -> Linearized:
        """Return the rows of that regression."""
        return Linearized(source)

    def _reviewed(self, record: EffectRecord, track: Tracker) -> EffectRecord:
        """Add any doubts that arise once the controls are selected."""
        return record

    def fit_effects(
        self,
        targets: Hashable | Sequence[Hashable],
        *,
        method: str = "lava",
        seed: int | np.random.Generator = 0,
        progress: bool | None = None,
        cov_type: str | None = None,
        time: Any = None,
        maxlags: int | None = None,
        **unknown: NoReturn,
    ) -> EffectResults:
        """Estimate the effects of chosen regressors, with standard errors.

        Each target is estimated with all other columns as controls, and those of its
        own term unpenalised. With no penalised controls, the estimate is least squares,
        or maximum likelihood. A logit or Poisson model is first fitted with all targets
        unpenalised, and the method then runs on its last Newton step.

        Parameters
        ----------
        targets : str, int or sequence of them
            Columns, positions, formula terms or expressions such as ``"d:(a + b)"``.
            A variable's name stands for the factor that it alone makes.
        method : {"lava", "adaptive", "double-selection"}
            The first two allow for many small confounders beside a few large ones, and
            ``"adaptive"`` is much narrower where there are none. Double selection is
            narrowest, but holds only if few controls matter.
        seed, progress
            As in `fit`. Double selection is the same for every seed.
        cov_type : {"HC1", "HC3", "CRV1", "CRV3", "HAC"}, optional
            By default the method's own, which is robust to heteroskedasticity, and
            clustered if the model has groups. ``"HAC"`` is Newey-West, or Driscoll-Kraay
            where rows share times.
        time : str or array_like, optional
            For ``"HAC"``, each row's time: numbers, dates or periods.
        maxlags : int, optional
            For ``"HAC"``, the greatest distance in time that has weight. By default
            ``4 * (periods / 100)**(2 / 9)``, rounded down.

        Returns
        -------
        EffectResults

        Warns
        -----
        LavaWarning
            If the controls nearly determine a target, one row or cluster carries
            its estimate, it also enters through controls, or there are only a handful
            of clusters.
        """
        _checks.refuse_unknown(self.fit_effects, "fit_effects", unknown)
        core, seed = self._core, _checks.seed_of(seed)
        options = ErrorOptions(cov_type, time, maxlags)
        track = tracker(progress)
        record = effect_record(
            core, targets, method, options, seed, track, self._linearized
        )
        record = self._reviewed(record, track)
        for doubt in doubts(core.sample_record(), record):
            warn(doubt)
        return EffectResults(self, core, record)
