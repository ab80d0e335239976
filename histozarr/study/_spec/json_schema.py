"""The study file's JSON Schema, for editors."""

import json
from pathlib import Path
from typing import Any

from pydantic.json_schema import GenerateJsonSchema

from histozarr.study._spec.schema import Manifest

SCHEMA_FILE = Path(__file__).parents[1] / "study.schema.json"

_LENGTH = {"type": ["number", "string"], "description": "Such as 50 um. A bare number means mm."}
# What is accepted before each validator, where that is more than what it returns.
_LENIENT: dict[str, dict] = {
    "parse_length": _LENGTH,
    "parse_pixel_size": {"anyOf": [_LENGTH, {"type": "array", "items": _LENGTH}]},
}


class _AsTyped(GenerateJsonSchema):
    def function_before_schema(self, schema: Any) -> dict[str, Any]:
        name, own = schema["function"]["function"].__name__, super().function_before_schema(schema)
        if name == "_listed":
            return {"anyOf": [own, own["items"]]}
        return dict(_LENIENT.get(name, own))

    def model_schema(self, schema: Any) -> dict[str, Any]:
        own = super().model_schema(schema)
        return own | {"type": ["object", "string"]} if "path" in own["properties"] else own

    def str_schema(self, schema: Any) -> dict[str, Any]:
        return {"type": ["string", "number"]}  # a name such as 7 needs no quotes

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def json_schema() -> dict[str, Any]:
    """What `SCHEMA_FILE` holds."""
    schema = Manifest.model_json_schema(schema_generator=_AsTyped)
    return {"$schema": _AsTyped.schema_dialect, **schema, "title": "A histozarr study"}


def write_schema() -> None:
    """Write it again, after a change to the keys."""
    SCHEMA_FILE.write_text(json.dumps(json_schema(), indent=1) + "\n")
