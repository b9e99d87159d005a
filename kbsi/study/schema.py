"""The study file's JSON Schema, for editors. kbsi's own validation is stricter."""

from __future__ import annotations

import inspect
from typing import Any

from kbsi.inputs.families import FAMILIES, LIST_PARAMETERS, NOTES
from kbsi.kernels.catalogue import KERNELS
from kbsi.methods import METHODS
from kbsi.study.settings import Settings

_SWEPT = {"type": "string", "pattern": r"^\{\{.*\}\}$"}


def json_schema() -> dict[str, Any]:
    schema = _lenient(Settings.model_json_schema())
    properties = schema["properties"]
    properties["inputs"] = {
        "description": properties["inputs"]["description"],
        "type": ["object", "string", "array"],
        "additionalProperties": {
            "anyOf": [*(_law(name) for name in FAMILIES), _scipy_law(), {"type": "null"}]
        },
    }
    kernel = {"anyOf": [{"enum": list(KERNELS)}, *(_kernel(name) for name in KERNELS)]}
    properties["kernels"] = {"anyOf": [{"type": "array", "items": kernel}, kernel]}
    options = {
        name: {"anyOf": [_lenient(method.Options.model_json_schema()), {"type": "null"}]}
        for name, method in METHODS.items()
    }
    properties["methods"] = {
        "description": properties["methods"]["description"],
        "type": ["object", "string", "array"],
        "properties": options,
        "additionalProperties": False,
    }
    notes: dict[str, Any] = {
        "type": "object",
        "properties": {key: {"type": ["string", "number"]} for key in NOTES},
        "additionalProperties": False,
    }
    properties["inputs"]["additionalProperties"]["anyOf"].append(notes)
    output = notes | {"properties": notes["properties"] | schema["$defs"].pop("Structure")["properties"]}
    properties["outputs"]["anyOf"].append(
        {"type": "object", "additionalProperties": {"anyOf": [output, {"type": "null"}]}}
    )
    derived = {"type": "object", "properties": output["properties"] | {"expression": {"type": "string"}}}
    properties["derived"]["additionalProperties"] = {"anyOf": [{"type": ["string", "number"]}, derived]}
    del properties["labels"], properties["structures"]  # they are filled from the inputs and the outputs
    del schema["$defs"]["Observation"]["properties"]["table"]  # it is filled from the file
    del schema["$defs"]["Fidelity"]["properties"]["default"]  # it is filled from the function
    schema["$defs"]["FidelityLevel"]["properties"]["time"] = {"type": ["number", "string"]}
    resources = schema["$defs"]["Resources"]["properties"]
    for key in ("memory", "time"):
        resources[key] = {"description": resources[key]["description"], "type": ["number", "string"]}
    schema["$defs"]["Reader"]["properties"]["at"]["anyOf"].append({"type": ["array", "object", "string"]})
    schema.pop("required")  # a table of runs can stand in for the inputs
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema, "title": "kbsi study"}


def _lenient(part: Any) -> Any:
    """Widens a schema to accept a number for text, one item for a list, and a placeholder for a number."""
    if isinstance(part, list):
        return [_lenient(item) for item in part]
    if not isinstance(part, dict):
        return part
    part = {key: _lenient(value) for key, value in part.items() if key != "title"}
    described = {key: part.pop(key) for key in ("description", "default") if key in part and "type" in part}
    if part.get("type") == "string" and "enum" not in part:
        part["type"] = ["string", "number"]
    elif part.get("type") in ("number", "integer"):
        part = {"anyOf": [part, _SWEPT]}
    elif part.get("type") == "array" and part.get("items"):
        part = {"anyOf": [part, part["items"]]}
    return described | part


def _law(name: str) -> dict[str, Any]:
    parameters = inspect.signature(FAMILIES[name]).parameters.values()
    own = {
        p.name: {"type": "array"} if p.name in LIST_PARAMETERS else {"type": ["number", "string"]}
        for p in parameters
    }
    return {
        "type": "object",
        "properties": {
            "distribution": {"const": name},
            **own,
            **{key: {"type": ["string", "number"]} for key in NOTES},
            "truncate": {"type": "array", "minItems": 2, "maxItems": 2},
        },
        "required": ["distribution", *(p.name for p in parameters if p.default is p.empty)],
        "additionalProperties": False,
    }


def _scipy_law() -> dict[str, Any]:
    return {
        "type": "object",
        "properties": {"distribution": {"type": "string", "pattern": r"^scipy\."}},
        "required": ["distribution"],
    }


def _kernel(name: str) -> dict[str, Any]:
    own = _lenient(KERNELS[name].model_json_schema())
    return dict(own) | {
        "properties": {"name": {"const": name}, **own["properties"]},
        "required": ["name", *own.get("required", [])],
    }
