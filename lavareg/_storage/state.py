"""The format's version, and the steps that bring older states up to it.

To add or drop a key, raise ``FORMAT_VERSION`` once in a release. Add a step to
``_STEPS``, which need not set a key whose field's default suits older files.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from lavareg._data.formula.expression import Expression
from lavareg._data.prediction import ClipRange, LinearPredictor
from lavareg._data.sample import ModelState
from lavareg._numerics.diagnostics import PredictionErrors
from lavareg._records import (
    AverageEffectRecord,
    EffectRecord,
    ErrorRecord,
    Estimates,
    FitRecord,
    GLMRecord,
    IVRecord,
    LocalAverageRecord,
)
from lavareg._storage.keys import KEYS, Codec
from lavareg._storage.outside import decode_outside, encode_outside
from lavareg._types import Floats

FORMAT_VERSION = 4

Stored: TypeAlias = dict[str, Any]

# Version 1 did not store whether a fixed effect pools rows, but read it from the code.
_POOLED_IN_1 = re.compile(
    r"\b((nan|cum)?(min|max|mean|median|sum|prod|std)|mode|var|quantile|percentile|average"
    r"|rank|qcut|shift|diff|pct_change|[fb]fill|interpolate|groupby|rolling|expanding|ewm"
    r"|factorize|value_counts|(?<!str\.)len)\(|\bcut\([^,]*, *(bins *= *)?\d"
)


def _from_1(stored: Stored) -> Stored:
    """Add the keys that format version 2 introduced to a state of version 1."""
    schema = stored["model"]["schema"]
    variables = schema["design"]["variables"] if schema["design"] else []
    parts = [part for effect in schema["effects"] for part in effect["parts"]]
    for expression in [each["expression"] for each in variables] + parts:
        expression["as_given"] = False
    for effect in schema["effects"]:
        pooled = any(_POOLED_IN_1.search(part["code"]) for part in effect["parts"])
        effect |= {"alone": [], "row_wise": not pooled}
    if fit := stored.get("fit"):
        constant = (schema["low"] == schema["high"]) & (schema["low"] != 0)
        fit["has_constant"] = bool(constant.any() or schema["effects"])
        effects = stored.pop("fixed_effects")
        stored["line"] = {"params": fit["params"], "effects": effects, "null": None}
    if effects := stored.get("effects"):
        count = len(effects["params"])
        effects |= {
            "cov": effects["bse"][:, None] ** 2 if count == 1 else None,
            "clusters": {schema["groups"]: schema["group_count"]}
            if schema["groups"]
            else {},
            "df_resid": np.nan,
            "dense_shares": np.full(count, np.nan),
            "needlessly_wide": np.zeros(count, bool),
        }
    return stored


def _from_2(stored: Stored) -> Stored:
    """Group the effects' flat keys into estimates, errors, and controls for each target."""
    if not (old := stored.get("effects")):
        return stored
    own = "hdm" if old["method"] == "double-selection" else "jackknife"
    own = "many IV" if old.get("case") == "jackknife" else own
    errors = old | {"cov_type": old.get("cov_type") or own}
    df = _decoded(ErrorRecord, errors).test_df(stored["model"]["schema"]["nobs"])
    # This is the upper bound of the overlap, which version 2 did not store.
    overlap = np.outer(old["effective_units"], old["effective_units"]) ** -0.5
    controls = [
        {"penalized": True}
        | old
        | {
            "selected": selected,
            "residual_share": old["free_shares"][at],
            "dense_share": old["dense_shares"][at],
            "adaptive_width": 0.0 if old["needlessly_wide"][at] else np.nan,
        }
        for at, selected in enumerate(old["selected"])
    ]
    estimates = old | {"df": df, "overlap": overlap}
    new = old | {"estimates": estimates, "errors": errors, "controls": controls}
    if "moments" in old:
        moments = Estimates.of(old["moments"], old["moment_cov"], df, overlap)
        new["moments"] = _encoded(moments, for_file=False)
    return stored | {"effects": new}


def _from_3(stored: Stored) -> Stored:
    """Say whether the rows have labels, and forget adaptive estimates that were wrong.

    Version 3 knew only whether outputs had labels. So a model of plain arrays matches a Series
    by position, and any other by label. The adaptive estimate beside a local average, or one on
    a mean, served only a warning.
    """
    if sample := stored["model"]["sample"]:
        sample["has_labels"] = stored["model"]["schema"]["labelled"]
    schema = stored["model"]["schema"]
    effects = stored.get("effects") or {}
    is_linear = schema.get("treatment") is None and schema.get("family") is None
    if "averages" in effects and not is_linear:
        for controls in effects["controls"]:
            controls["adaptive_estimate"] = np.nan
    return stored


# Each turns the state of that version into that of the next.
_STEPS: dict[int, Callable[[Stored], Stored]] = {1: _from_1, 2: _from_2, 3: _from_3}


def version_of(stored: Stored) -> int:
    """Return a state's format version. Raises ValueError if it is foreign or too new."""
    version = stored.get("format_version") if isinstance(stored, dict) else None
    if not isinstance(version, int) or version < 1 or stored.get("format") != "lavareg":
        raise ValueError("The file was not written by lavareg's save().")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"The file has format version {version}, which is newer than this release "
            f"of lavareg reads (up to {FORMAT_VERSION}). Upgrade lavareg."
        )
    return version


def migrated(stored: Stored) -> Stored:
    """Return a state in the current format."""
    for step in range(version_of(stored), FORMAT_VERSION):
        stored = _STEPS[step](stored)
    return stored


@dataclass(frozen=True)
class FitState:
    """The saved state of a fit's results. The last three are None until they are computed."""

    model: ModelState
    record: FitRecord
    predictor: LinearPredictor
    tuning: dict[str, Floats]
    clip_range: ClipRange | None = None
    errors: PredictionErrors | None = None
    loo_resid: Floats | None = None


@dataclass(frozen=True)
class EffectState:
    """The saved state of effect or IV results."""

    model: ModelState
    record: EffectRecord


class AverageEffectState(EffectState):
    """The saved state of average effects."""


State: TypeAlias = ModelState | FitState | EffectState


def encode(state: State, for_file: bool = False) -> Stored:
    """Return a state as built-in types and arrays. A file holds no pickled functions."""
    plain = partial(_encoded, for_file=for_file)
    stored: Stored = {"format": "lavareg", "format_version": FORMAT_VERSION}
    stored["model"] = plain(state if isinstance(state, ModelState) else state.model)
    if isinstance(state, FitState):
        stored |= {"fit": plain(state.record), "line": plain(state.predictor)}
        stored |= {"tuning": state.tuning, "loo_resid": state.loo_resid}
        clip_range = state.clip_range
        stored["bounds"] = clip_range and [plain(clip_range[0]), *clip_range[1:]]
        stored["errors"] = plain(state.errors)
    elif isinstance(state, EffectState):
        stored["effects"] = plain(state.record)
    return stored


def decode(stored: Stored) -> State:
    """Rebuild a state of this or an earlier format."""
    stored = migrated(stored)
    model = _decoded(ModelState, stored["model"])
    if "fit" in stored:
        bounds = stored.get("bounds")
        return FitState(
            model,
            _decoded(GLMRecord if model.kind == "glm" else FitRecord, stored["fit"]),
            _decoded(LinearPredictor, stored["line"]),
            stored["tuning"],
            bounds and ClipRange(_decoded(LinearPredictor, bounds[0]), *bounds[1:]),
            _decoded(PredictionErrors, stored.get("errors")),
            stored.get("loo_resid"),
        )
    if "averages" in stored.get("effects", ()):
        averages = LocalAverageRecord if model.kind == "iv" else AverageEffectRecord
        return AverageEffectState(model, _decoded(averages, stored["effects"]))
    if "effects" in stored:
        kind = IVRecord if model.kind == "iv" else EffectRecord
        return EffectState(model, _decoded(kind, stored["effects"]))
    return model


def _keys(kind: type) -> Iterator[tuple[str, str, Any]]:
    """Yield each key of a class with its field, and its class or codec or else None."""
    for base in kind.__mro__:
        for key, entry in KEYS.get(base, {}).items():
            yield (key, entry, None) if isinstance(entry, str) else (key, *entry)


def _encoded(record: Any, for_file: bool) -> Any:
    """Store a record, a list of records or None under the format's keys."""
    if record is None or isinstance(record, list):
        return record and [_encoded(each, for_file) for each in record]
    stored = {}
    for key, field, holds in _keys(type(record)):
        value = getattr(record, field)
        if isinstance(holds, Codec):
            stored[key] = holds.encode(value)
        else:
            stored[key] = _encoded(value, for_file) if holds else value
    if isinstance(record, Expression):
        stored["outside"] = encode_outside(record, for_file)
    return stored


def _decoded(kind: Any, stored: Any) -> Any:
    """Invert `_encoded`. A field that an older format lacks takes its default."""
    if stored is None or isinstance(stored, list):
        return stored and [_decoded(kind, each) for each in stored]
    fields = {}
    for key, field, holds in (each for each in _keys(kind) if each[0] in stored):
        if isinstance(holds, Codec):
            fields[field] = holds.decode(stored[key])
        else:
            fields[field] = _decoded(holds, stored[key]) if holds else stored[key]
    record = kind(**fields)
    if isinstance(record, Expression):
        record.outside = decode_outside(record.outside, record.code)
    return record
