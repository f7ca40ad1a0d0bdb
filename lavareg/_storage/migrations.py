"""The format's version, and the steps that bring older states up to it.

To add or drop a key, raise ``FORMAT_VERSION`` once in a release. Unless the field's default
suits older files, also add a step to ``_STEPS``.
"""

import re
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

FORMAT_VERSION = 3

Stored: TypeAlias = dict[str, Any]

# Version 1 did not store whether a fixed effect pools rows, but read it from the code.
_POOLED_IN_1 = re.compile(
    r"\b((nan|cum)?(min|max|mean|median|sum|prod|std)|mode|var|quantile|percentile|average"
    r"|rank|qcut|shift|diff|pct_change|[fb]fill|interpolate|groupby|rolling|expanding|ewm"
    r"|factorize|value_counts|(?<!str\.)len)\(|\bcut\([^,]*, *(bins *= *)?\d"
)


def _from_1(stored: Stored) -> Stored:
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


# Each turns the state of that version into that of the next. Version 3 only added keys.
_STEPS: dict[int, Callable[[Stored], Stored]] = {1: _from_1}


def version_of(stored: Stored) -> int:
    """Refuse a state that is not lavareg's, or is from a later release."""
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
        stored = _STEPS[step](stored) if step in _STEPS else stored
    return stored
