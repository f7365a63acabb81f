"""The JSON Schema of a fleet file, for editors."""

from typing import Any

from pydantic.json_schema import GenerateJsonSchema

from orchestrator.fleet.model import Settings

_Table = str | dict[str, dict[str, float | str | None]] | list[tuple[Any, Any, Any]] | None


class _File(Settings, title="A Bridgewright fleet file"):
    """The brokers of a fleet, and what they share."""

    latency: _Table = None
    """Round trips in ms between data centers or brokers: a file's name, or inline."""
    prices: _Table = None
    """Prices per GB, in place of `latency` and in the same forms. A zero means free."""


class _WithoutTitles(GenerateJsonSchema):
    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def fleet_schema() -> dict[str, Any]:
    schema = _File.model_json_schema(schema_generator=_WithoutTitles)
    for section in (schema, *schema["$defs"].values()):
        for entry in section.get("properties", {}).values():
            if entry.get("default") is None:  # an editor would offer it, and a key with no value is a mistake
                entry.pop("default", None)
    # These two are written otherwise than they are held.
    keys = schema["properties"]
    keys["listen"]["default"] = str(Settings.model_fields["listen"].default)
    keys["share"] |= {"default": ["#"], "items": {"anyOf": [{"type": "string"}, keys["share"]["items"]]}}
    return {"$schema": GenerateJsonSchema.schema_dialect, **schema, "patternProperties": {"^x-": {}}}
