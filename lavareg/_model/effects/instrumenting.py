"""Estimating by instruments: reading the arguments, fitting, and recording."""

from typing import Any

import numpy as np

from lavareg._checks import choice
from lavareg._model.base.core import Core
from lavareg._model.effects.dependence import (
    ErrorOptions,
    for_selection,
    read_dependence,
)
from lavareg._numerics.effects.covariances import COVARIANCES
from lavareg._numerics.effects.target import NotIdentifiedError, SaturatedError
from lavareg._numerics.iv.cases import IV_METHODS, Setting
from lavareg._numerics.iv.moments import Roles
from lavareg._numerics.progress import untracked
from lavareg._reports.records import IVRecord


def iv_record(core: Core, method: str, options: ErrorOptions, seed: int) -> IVRecord:
    """Estimate the effect of the endogenous regressor."""
    chosen = IV_METHODS[choice("method", method, list(IV_METHODS))]
    cov_type = choice("cov_type", options.cov_type, [None, *COVARIANCES])
    covariance = COVARIANCES.get(cov_type, chosen.covariance)
    schema, source = core.schema, core.rows().source(untracked)
    assert schema.treatment is not None
    assert schema.instruments is not None
    dependence, described = read_dependence(core, source, covariance, options)
    rows: Any = for_selection(core, source)
    try:
        setting = Setting.of(
            rows, core.layout(), Roles(schema.treatment, schema.instruments)
        )
        found = chosen.estimate(setting, covariance, dependence, seed)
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
        sparse=found.sparse,
        dense=found.dense,
        lambda2=float(found.lambda2),
        first_df=found.first_df,
        **described,
    )
