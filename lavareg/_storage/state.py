"""The stored state of models and results.

Files written by any released format must keep loading. To change a key or a record's
fields, see ``migrations.py``.
"""

from dataclasses import dataclass
from typing import TypeAlias

from lavareg._data.formula.contrasts import Coding
from lavareg._data.formula.design import Design, Variable
from lavareg._data.formula.expression import Expression
from lavareg._data.predicting.prediction import Bounds, Line
from lavareg._data.sample import FixedEffect, Sample, Schema
from lavareg._numerics.errors import Errors
from lavareg._reports.records import EffectRecord, FitRecord, IVRecord
from lavareg._storage import values
from lavareg._storage.migrations import FORMAT_VERSION, Stored, migrated
from lavareg._storage.outside import decode_outside, encode_outside
from lavareg._types import Floats, Ints


@dataclass(frozen=True)
class ModelState:
    """All that a model is."""

    schema: Schema
    sample: Sample | None
    unpenalized: Ints
    standardize: bool
    drop_thin: bool
    penalty_factors: Floats | None = None

    @property
    def kind(self) -> str:
        """Which model this is."""
        if self.schema.treatment is not None:
            return "iv"
        return "linear" if self.schema.family is None else "glm"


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
    """Return a state as built-in types and arrays."""
    stored: Stored = {"format": "lavareg", "format_version": FORMAT_VERSION}
    model = state if isinstance(state, ModelState) else state.model
    stored["model"] = {
        **vars(model),
        "schema": _encode_schema(model.schema, for_file),
        "sample": None if model.sample is None else _encode_sample(model.sample),
    }
    if isinstance(state, FitState):
        stored["fit"] = dict(vars(state.record))
        stored |= {"line": _encode_line(state.line), "tuning": state.tuning}
        if (bounds := state.bounds) is not None:
            stored["bounds"] = [bounds.part and _encode_line(bounds.part), *bounds[1:]]
        stored["errors"] = state.errors and dict(vars(state.errors))
        stored["loo_resid"] = state.loo_resid
    elif isinstance(state, EffectState):
        stored["effects"] = dict(vars(state.record))
    return stored


def decode(stored: Stored) -> State:
    """Rebuild a state of this or an earlier format."""
    stored = migrated(stored)
    fields = stored["model"]
    sample = None if fields["sample"] is None else _decode_sample(fields["sample"])
    model = ModelState(
        **fields | {"schema": _decode_schema(fields["schema"]), "sample": sample}
    )
    if "fit" in stored:
        record = FitRecord(**stored["fit"])
        line, bounds, errors = (
            _decode_line(stored["line"]),
            stored.get("bounds"),
            stored.get("errors"),
        )
        bounds = bounds and Bounds(bounds[0] and _decode_line(bounds[0]), *bounds[1:])
        return FitState(
            model,
            record,
            line,
            stored["tuning"],
            bounds,
            errors and Errors(**errors),
            stored.get("loo_resid"),
        )
    if "effects" in stored:
        kind = IVRecord if model.kind == "iv" else EffectRecord
        return EffectState(model, kind(**stored["effects"]))
    return model


def _encode_line(line: Line) -> Stored:
    return vars(line) | {"null": line.null and _encode_line(line.null)}


def _decode_line(stored: Stored) -> Line:
    null = None if stored["null"] is None else _decode_line(stored["null"])
    return Line(stored["params"], stored["effects"], null)


def _encode_sample(sample: Sample) -> Stored:
    return vars(sample) | {"source_index": values.encode(sample.source_index)}


def _decode_sample(stored: Stored) -> Sample:
    return Sample(**stored | {"source_index": values.decode(stored["source_index"])})


def _encode_schema(schema: Schema, for_file: bool) -> Stored:
    effects = [
        vars(effect)
        | {
            "alone": values.encode(effect.alone),
            "levels": values.encode(effect.levels),
            "parts": [_encode_expression(part, for_file) for part in effect.parts],
        }
        for effect in schema.effects
    ]
    return vars(schema) | {
        "names": values.encode(schema.names),
        "offset_columns": {
            k: values.encode(v) for k, v in schema.offset_columns.items()
        },
        "design": None
        if schema.design is None
        else _encode_design(schema.design, for_file),
        "effects": effects,
    }


def _decode_schema(stored: Stored) -> Schema:
    effects = [
        FixedEffect(
            **effect
            | {
                "levels": values.decode(effect["levels"]),
                "alone": values.decode(effect["alone"]),
                "parts": [_decode_expression(part) for part in effect["parts"]],
            }
        )
        for effect in stored["effects"]
    ]
    design = None if stored["design"] is None else _decode_design(stored["design"])
    decoded: Stored = {"design": design, "effects": effects}
    columns = stored.get("offset_columns", {})
    decoded["offset_columns"] = {k: values.decode(v) for k, v in columns.items()}
    return Schema(**stored | decoded | {"names": values.decode(stored["names"])})


def _encode_design(design: Design, for_file: bool) -> Stored:
    variables = [
        {
            "expression": _encode_expression(variable.expression, for_file),
            "width": variable.width,
            "levels": values.encode(variable.levels),
            "seen": variable.seen,
            "shares": variable.shares,
            "ordered": variable.ordered,
            "row_wise": variable.row_wise,
            "codings": [
                [full, coding.suffixes, coding.values]
                for full, coding in sorted(variable.codings.items())
            ],
        }
        for variable in design.variables
    ]
    terms = [
        [list(term), [[list(use) for use in piece] for piece in pieces]]
        for term, pieces in design.terms
    ]
    return {"variables": variables, "terms": terms}


def _decode_design(stored: Stored) -> Design:
    variables = [
        Variable(
            _decode_expression(each["expression"]),
            width=each["width"],
            levels=values.decode(each["levels"]),
            seen=each["seen"],
            shares=each.get("shares"),
            ordered=each.get("ordered", False),
            row_wise=each["row_wise"],
            codings={full: Coding(*coding) for full, *coding in each["codings"]},
        )
        for each in stored["variables"]
    ]
    terms = [
        (tuple(term), [tuple((at, full) for at, full in piece) for piece in pieces])
        for term, pieces in stored["terms"]
    ]
    return Design(variables, terms)


def _encode_expression(expression: Expression, for_file: bool) -> Stored:
    return {
        "code": expression.code,
        "columns": values.encode(expression.columns),
        "outside": encode_outside(expression, for_file),
        "states": values.encode(expression.states),
        "as_given": expression.as_given,
        "categories": values.encode(expression.categories),
    }


def _decode_expression(stored: Stored) -> Expression:
    return Expression(
        stored["code"],
        values.decode(stored["columns"]),
        decode_outside(stored["outside"], stored["code"]),
        values.decode(stored["states"]),
        stored["as_given"],
        values.decode(stored.get("categories")) or {},
    )
