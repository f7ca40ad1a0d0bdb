"""The stored state of models and results.

Files of any released format must keep loading. `keys` lists what is stored.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

from lavareg._data.formula.expression import Expression
from lavareg._data.predicting.prediction import Bounds, Line
from lavareg._data.sample import ModelState
from lavareg._numerics.errors import Errors
from lavareg._reports.records import EffectRecord, FitRecord, IVRecord
from lavareg._storage.keys import KEYS, Codec
from lavareg._storage.migrations import FORMAT_VERSION, Stored, migrated
from lavareg._storage.outside import decode_outside, encode_outside
from lavareg._types import Floats


@dataclass(frozen=True)
class FitState:
    """All that lava results are. The last three are None until they are computed."""

    model: ModelState
    record: FitRecord
    line: Line
    tuning: dict[str, Floats]
    bounds: Bounds | None = None
    errors: Errors | None = None
    loo_resid: Floats | None = None


@dataclass(frozen=True)
class EffectState:
    """All that effect results are."""

    model: ModelState
    record: EffectRecord


State: TypeAlias = ModelState | FitState | EffectState


def encode(state: State, for_file: bool = False) -> Stored:
    """Return a state as built-in types and arrays. A file holds no pickled functions."""
    plain = partial(_encoded, for_file=for_file)
    stored: Stored = {"format": "lavareg", "format_version": FORMAT_VERSION}
    stored["model"] = plain(state if isinstance(state, ModelState) else state.model)
    if isinstance(state, FitState):
        stored |= {"fit": plain(state.record), "line": plain(state.line)}
        stored |= {"tuning": state.tuning, "loo_resid": state.loo_resid}
        stored["bounds"] = state.bounds and [plain(state.bounds[0]), *state.bounds[1:]]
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
            _decoded(FitRecord, stored["fit"]),
            _decoded(Line, stored["line"]),
            stored["tuning"],
            bounds and Bounds(_decoded(Line, bounds[0]), *bounds[1:]),
            _decoded(Errors, stored.get("errors")),
            stored.get("loo_resid"),
        )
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
