"""The job's JSON Schema, for editors."""

from typing import Any

from mlinc.job.schema import Job
from mlinc.models.registry import BY_NAME, MODELS


def json_schema() -> dict[str, Any]:
    """The job's schema, with each model's own options."""
    schema = Job.model_json_schema()
    schema["properties"]["model"] = {"anyOf": [{"enum": list(BY_NAME)}, {"type": "string", "pattern": "[A-Z]"}]}
    schema["allOf"] = []
    for model in MODELS:
        options = model.Options.model_json_schema()
        schema["$defs"] |= options.pop("$defs", {})
        chosen = {"properties": {"model": {"enum": [model.name, *model.synonyms]}}, "required": ["model"]}
        schema["allOf"].append({"if": chosen, "then": {"properties": {"options": options}}})
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}
