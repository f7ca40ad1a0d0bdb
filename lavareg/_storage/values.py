"""Labels, indexes and other values as built-in types and arrays.

Anything that JSON lacks becomes a dict whose ``"type"`` says what it was.
"""

import contextlib
import datetime
import re
import uuid
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Mapping, MappingView
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd

from lavareg._warnings import warn


def _items(mapping: Any) -> list[Any]:
    """List a mapping's [key, value] pairs, and raise if it has a custom ``__missing__``."""
    if hasattr(mapping, "__missing__") and type(mapping) not in (Counter, defaultdict):
        raise UnstorableError(f"A {type(mapping).__name__} makes up missing keys.")
    return [list(item) for item in mapping.items()]


def _values(column: pd.Series) -> Any:
    """Return a Series' data as a NumPy array, or as an extension array if it is one."""
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


def _defaultdict_parts(mapping: defaultdict[Any, Any]) -> list[Any]:
    """Return a defaultdict's items, and a list with its default value if it has one."""
    items = _items(mapping)
    if mapping.default_factory is None:
        return [items, []]
    return [items, [mapping.default_factory()]]


def _defaultdict_from(parts: list[Any]) -> defaultdict[Any, Any]:
    """Invert `_defaultdict_parts`."""
    items, defaults = parts
    if not defaults:
        return defaultdict(None, items)
    return defaultdict(lambda: defaults[0], items)


def _frame_parts(frame: pd.DataFrame) -> list[Any]:
    """Return a frame's columns of data, its index, and its column labels."""
    columns = [_values(column) for _, column in frame.items()]
    return [columns, frame.index, frame.columns]


def _frame_from(parts: list[Any]) -> pd.DataFrame:
    """Invert `_frame_parts`. Columns are numbered at first, as their labels may repeat."""
    columns, index, labels = parts
    return pd.DataFrame(dict(enumerate(columns)), index).set_axis(labels, axis=1)


def _object_array_from(parts: list[Any]) -> np.ndarray:
    """Rebuild an array of objects from its flat list of items and its shape."""
    items, shape = parts
    return np.fromiter(items, object).reshape(shape)


# For each type, in the order tried: its class, and how to take it apart and back.
_TYPES: dict[str, tuple[Any, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "tuple": (tuple, list, tuple),
    "frozenset": (frozenset, list, frozenset),
    "set": (set, list, set),
    "range": (range, lambda v: [v.start, v.stop, v.step], lambda v: range(*v)),
    "counter": (Counter, _items, lambda v: Counter(dict(v))),
    "defaultdict": (defaultdict, _defaultdict_parts, _defaultdict_from),
    "dict": (Mapping, _items, dict),
    "view": (MappingView | deque, list, list),
    "slice": (slice, lambda v: [v.start, v.stop, v.step], lambda v: slice(*v)),
    "fraction": (Fraction, str, Fraction),
    "pattern": (re.Pattern, lambda v: [v.pattern, v.flags], lambda v: re.compile(*v)),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "decimal": (Decimal, str, Decimal),
    "uuid": (uuid.UUID, str, uuid.UUID),
    "timestamp": (datetime.datetime, lambda v: v.isoformat(), pd.Timestamp),
    "date": (datetime.date, str, datetime.date.fromisoformat),
    "time": (datetime.time, str, datetime.time.fromisoformat),
    "timedelta": (datetime.timedelta, lambda v: pd.Timedelta(v).value, pd.Timedelta),
    "period": (
        pd.Period,
        lambda v: [v.ordinal, v.freqstr],
        lambda v: pd.Period(ordinal=v[0], freq=v[1]),
    ),
    "interval": (
        pd.Interval,
        lambda v: [v.left, v.right, v.closed],
        lambda v: pd.Interval(*v),
    ),
    "series": (pd.Series, lambda v: [_values(v), v.index], lambda v: pd.Series(*v)),
    "frame": (pd.DataFrame, _frame_parts, _frame_from),
    "array": (pd.api.extensions.ExtensionArray, pd.Index, lambda v: v.array),
    "flattened": (
        np.ndarray,
        lambda v: [list(v.flat), list(v.shape)],
        _object_array_from,
    ),
    # Written by format version 1 only.
    "objects": ((), list, lambda v: np.array(v, dtype=object)),
}


class UnstorableError(TypeError):
    """A value cannot be written as JSON types and arrays."""


def encode(value: Any) -> Any:
    """Convert a value to JSON types and NumPy arrays, or raise UnstorableError."""
    if isinstance(value, np.generic):
        # item() would turn a time in nanoseconds into an integer.
        is_time = value.dtype.kind in "mM"
        value = pd.Index([value]).tolist()[0] if is_time else value.item()
    if value is pd.NA or value is pd.NaT:
        return None
    if value is None or type(value) in (str, int, float, bool):
        return value
    if isinstance(value, pd.Timestamp) and value.tz is not None:
        return {"type": "zoned", "value": _encode_index(pd.DatetimeIndex([value]))}
    if isinstance(value, list):
        return [encode(item) for item in value]
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return np.asarray(value)
    if isinstance(value, pd.Index):
        return {"type": "index", "value": _encode_index(value)}
    for name, (kind, take_apart, _) in _TYPES.items():
        if isinstance(value, kind):
            return {"type": name, "value": encode(take_apart(value))}
    raise UnstorableError(
        f"Cannot save the label {value!r}, of type {type(value).__name__}. Convert such "
        "labels to text or numbers before fitting."
    )


def decode(stored: Any) -> Any:
    """Rebuild a value from the result of `encode`."""
    if isinstance(stored, list):
        return [decode(item) for item in stored]
    if not isinstance(stored, dict):
        return stored
    if stored["type"] == "index":
        return _decode_index(stored["value"])
    if stored["type"] == "zoned":  # One time with a zone, stored as an index of one.
        return _decode_index(stored["value"])[0]
    _, _, rebuild = _TYPES[stored["type"]]
    return rebuild(decode(stored["value"]))


def _encode_index(index: pd.Index) -> dict[str, Any]:
    """Convert a pandas Index to a dict that keeps its names, levels, categories and zone."""
    stored: dict[str, Any] = {"names": encode(list(index.names))}
    if isinstance(index, pd.MultiIndex):
        levels = [index.get_level_values(at) for at in range(index.nlevels)]
        return stored | {"levels": encode(levels)}
    if isinstance(index, pd.RangeIndex):
        return stored | {"values": encode(range(index.start, index.stop, index.step))}
    if isinstance(index, pd.CategoricalIndex):
        parts = [np.asarray(index.codes), index.categories, bool(index.ordered)]
        return stored | {"categorical": encode(parts)}
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        utc = index.tz_convert(None).to_numpy()
        return stored | {"values": utc, "zone": _zone_name(index)}
    if isinstance(index.dtype, np.dtype) and index.dtype != object:
        return stored | {"values": index.to_numpy()}
    if index.dtype.kind in "iufb":  # Nullable, so keep its dtype.
        stored["dtype"] = str(index.dtype)
    return stored | {"values": encode(index.tolist())}


def _zone_name(index: pd.DatetimeIndex) -> str:
    """Return a name that pandas reads as the index's time zone, or warn and return "UTC"."""
    for name in _candidate_zone_names(index):
        with contextlib.suppress(Exception):  # Each zone library has its own errors.
            clock_times = index.tz_convert(name).tz_localize(None)
            if clock_times.equals(index.tz_localize(None)):
                return name
    warn(
        f"The time zone {index.tz} has no name to save it by, so its times load in UTC."
    )
    return "UTC"


def _candidate_zone_names(index: pd.DatetimeIndex) -> list[str]:
    """List names to try for a time zone: its own, its dateutil file's, and its UTC offset."""
    names = [str(index.tz)]
    path = str(getattr(index.tz, "_filename", ""))
    if path:
        _, _, zone = path.rpartition("zoneinfo/")
        names.append(f"dateutil/{zone}")
    times = index[index.notna()]
    if len(times):
        offset = times[:1].strftime("%z")[0]  # Such as "+0530".
        names.append("UTC" if offset == "+0000" else f"{offset[:3]}:{offset[3:5]}")
    return names


def _in_zone(index: pd.DatetimeIndex, zone: str) -> pd.DatetimeIndex:
    """Convert naive UTC times to a saved time zone, or warn and keep UTC if it is unknown.

    Format version 1 saved dateutil's zones by their repr.
    """
    if match := re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", zone):
        zone = f"dateutil/{match[1]}"
    try:
        return index.tz_localize("UTC").tz_convert(zone)
    except (KeyError, ValueError):
        if zone != "tzutc()":
            warn(
                f"The saved time zone {zone} is not known here, so its times are in UTC."
            )
        return index.tz_localize("UTC")


def _decode_index(stored: dict[str, Any]) -> pd.Index:
    """Rebuild a pandas Index from the result of `_encode_index`."""
    if "levels" in stored:
        index = pd.MultiIndex.from_arrays(decode(stored["levels"]))
    elif "categorical" in stored:
        codes, categories, ordered = decode(stored["categorical"])
        values = pd.Categorical.from_codes(codes, categories, ordered)
        index = pd.CategoricalIndex(values)
    else:
        values = decode(stored["values"])
        index = pd.Index(values, stored.get("dtype"), tupleize_cols=False)
    if "zone" in stored:
        index = _in_zone(index, stored["zone"])
    return index.set_names(decode(stored["names"]))
