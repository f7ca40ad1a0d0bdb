"""Estimating by instruments: reading the arguments, fitting, and recording."""

from typing import Any

import numpy as np

from lavareg._checks import choice
from lavareg._model.base.core import Core
from lavareg._model.effects.dependence import (
    ErrorOptions,
    for_selection,
    read_cov_type,
    read_dependence,
)
from lavareg._numerics.effects.covariances import COVARIANCES
from lavareg._numerics.effects.target import NotIdentifiedError, SaturatedError
from lavareg._numerics.iv.cases import IV_METHODS, Setting
from lavareg._numerics.iv.jackknife import ManyInstruments
from lavareg._numerics.iv.moments import Roles
from lavareg._numerics.progress import untracked
from lavareg._numerics.tuning.settings import Settings
from lavareg._reports import notes
from lavareg._reports.records import IVRecord


def iv_record(core: Core, method: str, options: ErrorOptions, seed: int) -> IVRecord:
    """Estimate the effect of the endogenous regressor."""
    chosen = IV_METHODS[choice("method", method, list(IV_METHODS))]
    defaults = chosen.covariance.labels + ManyInstruments.labels * (method == "lava")
    cov_type = read_cov_type(options.cov_type, defaults)
    covariance = COVARIANCES.get(cov_type or "", chosen.covariance)
    schema, source = core.schema, core.rows().source(untracked)
    assert schema.treatment is not None
    assert schema.instruments is not None
    dependence, described = read_dependence(core, source, covariance, options)
    rows: Any = for_selection(core, source)
    settings = Settings(seed=seed)
    try:
        setting = Setting.of(
            rows, core.layout(), Roles(schema.treatment, schema.instruments)
        )
        found = chosen.estimate(setting, covariance, dependence, settings)
    except NotIdentifiedError:
        raise ValueError(
            "The effect is not identified: the controls reproduce the instrument, or with the "
            "instruments the endogenous regressor. Remove what restates it."
        ) from None
    except SaturatedError:
        raise ValueError(
            "Too few rows: the controls in use leave none for a standard error. Use more "
            "rows or fewer controls."
        ) from None
    moments, first = found.moments, setting.first.scaling
    lost = np.intersect1d(first.spent, schema.instruments)
    is_random = method == "lava" and (found.penalized or found.case == "jackknife")
    return IVRecord(
        method=method,
        targets=np.array([schema.treatment]),
        params=np.array([moments.estimate]),
        bse=np.sqrt([moments.variance]),
        selected=[found.selected],
        spent=np.union1d(found.spent, lost),
        thin=np.union1d(found.thin, first.thin),
        free_shares=np.ones(1),
        effective_units=np.array([found.effective_units]),
        exact=False,
        exact_leverage=True,
        cov=np.array([[moments.variance]]),
        cov_type=cov_type,
        df_resid=found.df_resid,
        dense_shares=np.array([found.dense_share]),
        needlessly_wide=np.zeros(1, bool),
        repaired=found.repaired,
        penalized=found.penalized,
        case=found.case,
        instruments=schema.instruments,
        moments=moments.values,
        moment_cov=moments.cov,
        strength=found.strength,
        classical_f=found.classical_f,
        residual_strength=found.residual_strength,
        sparse=found.sparse,
        dense=found.dense,
        lambda2=float(found.lambda2),
        first_df=found.first_df,
        seed=seed if is_random else None,
        entangled=[
            *notes.unconverged_selection(settings.limits.exceeded),
            *described.pop("entangled", []),
        ],
        **described,
    )
