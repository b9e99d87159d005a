"""The study file's JSON Schema, for editors. kbsi's own validation is stricter."""

from __future__ import annotations

from typing import Any

from kbsi.inputs.families import FAMILIES, LIST_PARAMETERS, NOTES, parameters_of
from kbsi.kernels.catalogue import KERNELS
from kbsi.methods import METHODS
from kbsi.study.sections import Structure
from kbsi.study.settings import Settings

Schema = dict[str, Any]
_SWEPT = {"type": "string", "pattern": r"^\{\{.*\}\}$"}
_TEXT, _NULL = {"type": ["string", "number"]}, {"type": "null"}
_NOTES = dict.fromkeys(NOTES, _TEXT)
_SCIPY_LAW = {
    "type": "object",
    "properties": {"distribution": {"type": "string", "pattern": r"^scipy\."}},
    "required": ["distribution"],
}
_FRACTIONS = {
    "type": "object",
    "properties": {"distribution": {"const": "dirichlet"}, "alpha": {"type": "array"}},
    "required": ["distribution", "alpha"],
}


def json_schema() -> Schema:
    """Returns pydantic's schema of the settings, with the keys that it sees only after they are reshaped."""
    schema = _lenient(Settings.model_json_schema())
    keys = schema["properties"]
    shorthands = {"type": ["object", "string", "array"]}
    laws = {"anyOf": [*map(_law, FAMILIES), _FRACTIONS, _SCIPY_LAW, _NULL, _mapping(_NOTES)]}
    keys["inputs"] |= shorthands | {"additionalProperties": laws}
    options = {
        name: {"anyOf": [_lenient(method.Options.model_json_schema()), _NULL]}
        for name, method in METHODS.items()
    }
    keys["methods"] |= _mapping(options) | shorthands
    kernel = {"anyOf": [{"enum": list(KERNELS)}, *map(_kernel, KERNELS)]}
    keys["kernels"] = {"anyOf": [{"type": "array", "items": kernel}, kernel]}
    output = _NOTES | _lenient(Structure.model_json_schema())["properties"]
    keys["outputs"]["anyOf"].append(
        {"type": "object", "additionalProperties": {"anyOf": [_mapping(output), _NULL]}}
    )
    keys["derived"]["additionalProperties"] = {"anyOf": [_TEXT, _mapping(output | {"expression": _TEXT})]}
    keys["observations"] = {
        "description": keys["observations"].pop("description"),
        "anyOf": [_TEXT, keys["observations"]],
    }
    for sense in ("minimise", "maximise"):
        schema["$defs"]["Decision"]["properties"][sense]["anyOf"].append({"type": ["string", "array"]})
    sensor = {"anyOf": [keys["measurable"]["additionalProperties"], _NULL]}
    keys["measurable"] |= {"type": ["object", "array"], "additionalProperties": sensor}
    del schema["$defs"]["Observation"]["properties"]["table"]  # it is filled from the file
    schema["$defs"]["Reader"]["properties"]["at"]["anyOf"].append(shorthands)
    del schema["required"]  # a table of runs can stand in for the inputs
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema, "title": "kbsi study"}


def _lenient(part: Any) -> Any:
    """Widens a schema to accept a number for text, one item for a list, and a placeholder for a number."""
    if isinstance(part, list):
        return list(map(_lenient, part))
    if not isinstance(part, dict):
        return part
    part = {key: _lenient(value) for key, value in part.items() if key != "title"}
    match part:
        case {"type": "string"} if "enum" not in part:
            return part | _TEXT
        case {"type": "number" | "integer"}:
            alternative = _SWEPT
        case {"type": "array", "items": alternative} if alternative:
            pass
        case _:
            return part
    described = {key: part.pop(key) for key in ("description", "default") if key in part}
    return described | {"anyOf": [part, alternative]}


def _mapping(properties: Schema) -> Schema:
    return {"type": "object", "properties": properties, "additionalProperties": False}


def _law(name: str) -> Schema:
    is_required = parameters_of(FAMILIES[name])
    parameters = {key: {"type": "array"} if key in LIST_PARAMETERS else _TEXT for key in is_required}
    truncate = {"type": "array", "minItems": 2, "maxItems": 2}
    law = _mapping(
        {"distribution": {"const": name}, **parameters, **_NOTES, "truncate": truncate, "size": _TEXT}
    )
    return law | {"required": ["distribution", *filter(is_required.get, is_required)]}


def _kernel(name: str) -> Schema:
    kernel: Schema = _lenient(KERNELS[name].model_json_schema())
    kernel["properties"]["name"] = {"const": name}
    kernel.setdefault("required", []).append("name")
    return kernel
