"""The keys of the saved format, and the field of a record that each one holds.

Keys never change, so a field can be renamed here alone. A field comes with a class if it
holds such records, or with a `Codec` if JSON lacks its type. To add or drop a key, see
`state`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from scipy import sparse

from lavareg._data.formula.design import Design, Variable
from lavareg._data.formula.expression import Expression
from lavareg._data.formula.patsy_parts import Coding
from lavareg._data.prediction import LinearPredictor
from lavareg._data.sample import FixedEffect, ModelState, Sample, Schema
from lavareg._numerics.diagnostics import PredictionErrors
from lavareg._records import (
    AverageEffect,
    AverageEffectRecord,
    BiasBound,
    Controls,
    EffectRecord,
    ErrorRecord,
    Estimates,
    FitRecord,
    GLMRecord,
    IVRecord,
    LocalAverageRecord,
)
from lavareg._storage import values


class Codec(NamedTuple):
    """A function that turns a value into built-in types and arrays, and its inverse."""

    encode: Callable[[Any], Any]
    decode: Callable[[Any], Any]


LABELS = Codec(values.encode, values.decode)
LABEL_VALUES = Codec(
    lambda mapping: {key: values.encode(each) for key, each in mapping.items()},
    lambda stored: {key: values.decode(each) for key, each in stored.items()},
)
CODINGS = Codec(
    lambda codings: [
        [full, c.suffixes, c.values] for full, c in sorted(codings.items())
    ],
    lambda stored: {full: Coding(*coding) for full, *coding in stored},
)
TERMS = Codec(
    lambda terms: [[list(t), [[*map(list, p)] for p in parts]] for t, parts in terms],
    lambda stored: [
        (tuple(t), [(*map(tuple, p),) for p in parts]) for t, parts in stored
    ],
)
DESIGN = Codec(
    lambda m: [m.data, m.indices, m.indptr, m.shape[1]] if sparse.issparse(m) else m,
    lambda m: (
        sparse.csr_array(tuple(m[:3]), (len(m[2]) - 1, m[3]))
        if isinstance(m, list)
        else m
    ),
)

# A class also has the keys of its bases.
KEYS: dict[type, dict[str, str | tuple[str, type | Codec]]] = {
    ModelState: {
        "schema": ("schema", Schema),
        "sample": ("sample", Sample),
        "unpenalized": "unpenalized",
        "standardize": "standardize",
        "drop_thin": "drop_thin",
        "penalty_factors": "penalty_factor",
    },
    Schema: {
        "outcome": "outcome",
        "names": ("names", LABELS),
        "labelled": "labelled",
        "named_columns": "named_columns",
        "nobs": "nobs",
        "low": "low",
        "high": "high",
        "dropped": "dropped",
        "gaps_in": "missing_in",
        "formula": "formula",
        "design": ("design", Design),
        "weights": "weights",
        "groups": "groups",
        "group_count": "group_count",
        "effects": ("fixed_effects", FixedEffect),
        "rounding": "rounding",
        "second_groups": "second_groups",
        "second_count": "second_count",
        "family": "family",
        "event": "event",
        "offsets": "offsets",
        "offset_columns": ("offset_columns", LABEL_VALUES),
        "treatment": "treatment",
        "instruments": "instruments",
    },
    Sample: {
        "endog": "endog",
        "exog": ("exog", DESIGN),
        "weights": "weights",
        "clusters": "clusters",
        "effects": "fixed_effects",
        "source_index": ("source_index", LABELS),
        "positions": "positions",
        "second_clusters": "second_clusters",
        "offset": "offset",
        "has_labels": "has_labels",
    },
    FixedEffect: {
        "name": "name",
        "levels": ("levels", LABELS),
        "parts": ("parts", Expression),
        "links": "links",
        "alone": ("alone", LABELS),
        "row_wise": "row_wise",
        "by_name": "by_name",
        "shares": "shares",
    },
    Design: {
        "variables": ("variables", Variable),
        "terms": ("terms", TERMS),
    },
    Variable: {
        "expression": ("expression", Expression),
        "width": "width",
        "levels": ("levels", LABELS),
        "seen": "seen",
        "shares": "shares",
        "ordered": "ordered",
        "row_wise": "row_wise",
        "codings": ("codings", CODINGS),
    },
    Expression: {
        "code": "code",
        "columns": ("columns", LABELS),
        "outside": "outside",
        "states": ("states", LABELS),
        "as_given": "as_given",
        "categories": ("categories", LABELS),
    },
    LinearPredictor: {
        "params": "params",
        "effects": "fixed_effects",
        "null": ("null", LinearPredictor),
    },
    PredictionErrors: {
        "mean_square": "mean_square",
        "undefined": "undefined",
        "sizes": "abs_resid",
        "ranks": "ranks",
    },
    FitRecord: {
        "params": "params",
        "sparse": "sparse",
        "dense": "dense",
        "spreads": "std",
        "unpenalized": "unpenalized",
        "spent": "collinear",
        "thin": "thin",
        "method": "method",
        "refit": "refit",
        "score": "score",
        "fixed": "fixed",
        "gridded": "gridded",
        "folds": "folds",
        "lambda1": "lambda1",
        "lambda2": "lambda2",
        "lambda1_plugin": "lambda1_plugin",
        "sigma": "sigma",
        "sigma_source": "sigma_source",
        "df": "df",
        "sure": "sure",
        "rsquared": "rsquared",
        "rsquared_within": "rsquared_within",
        "mse": "mse",
        "has_constant": "has_constant",
        "exact": "exact",
        "converged": "converged",
        "kkt_violation": "kkt_violation",
        "edges": "edges",
        "inclusion": "inclusion",
    },
    GLMRecord: {
        "deviance": "deviance",
        "null_deviance": "null_deviance",
        "llf": "llf",
        "steps": "steps",
        "effects_separate": "fixed_effects_separate",
    },
    BiasBound: {
        "sparse": "sparse",
        "dense": "dense",
        "outcome_rms": "outcome_rms",
        "imbalance": "imbalance",
        "scale": "scale",
        "frontier": "frontier",
        "chosen": "chosen",
        "misfit": "misfit",
        "denominators": "denominators",
        "residualized": "residualized",
        "baseline": "baseline",
        "baseline_se": "baseline_se",
    },
    Estimates: {
        "params": "params",
        "bse": "bse",
        "cov": "cov",
        "df": "df",
        "overlap": "overlap",
        "bias": ("bias", BiasBound),
        "n_effective": "n_effective",
        "understated": "understated",
    },
    ErrorRecord: {
        "cov_type": "cov_type",
        "clusters": "clusters",
        "periods": "periods",
        "maxlags": "maxlags",
        "time_step": "time_step",
        "effective_units": "n_effective",
        "repaired": "psd_adjusted",
        "exact_leverage": "exact_leverage",
    },
    Controls: {
        "selected": "selected",
        "spent": "collinear",
        "thin": "thin",
        "penalized": "penalized",
        "df_resid": "df_resid",
        "residual_share": "residual_share",
        "dense_share": "dense_share",
        "adaptive_estimate": "adaptive_estimate",
        "adaptive_width": "adaptive_width",
        "weight_coef": "weight_coef",
        "confounding_scale": "confounding_scale",
    },
    EffectRecord: {
        "method": "method",
        "targets": "targets",
        "estimates": ("estimates", Estimates),
        "errors": ("errors", ErrorRecord),
        "controls": ("controls", Controls),
        "exact": "exact",
        "entangled": "warnings",
        "seed": "seed",
        "outcome_mean": "outcome_mean",
    },
    AverageEffect: {
        "label": "label",
        "level": ("level", LABELS),
        "rows": "rows",
        "column": "column",
        "contrast": "contrast",
        "unpenalized": "unpenalized",
        "effective_rows": "effective_rows",
        "balance": "balance",
        "base": "base",
    },
    AverageEffectRecord: {
        "averages": ("averages", AverageEffect),
        "moved": "moved",
        "by": "by",
        "notes": "notes",
        "estimand": "estimand",
    },
    IVRecord: {
        "case": "case",
        "instruments": "instruments",
        "moments": ("moments", Estimates),
        "strength": "strength",
        "sparse": "sparse",
        "dense": "dense",
        "lambda2": "lambda2",
        "first_df": "first_df",
        "residual_strength": "residual_strength",
        "classical_f": "classical_f",
        "squared_bias": "squared_bias",
        "robust_f": "robust_f",
        "overid": "overid",
        "overid_df": "overid_df",
        "instrument_rank": "instrument_rank",
        "is_effective_f": "is_effective_f",
    },
    LocalAverageRecord: {"instrument": "instrument"},
}
