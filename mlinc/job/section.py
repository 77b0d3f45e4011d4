"""The base of every part of the schema, and the wording of its errors."""

from collections.abc import Callable
from typing import Annotated, Any, ClassVar, Self, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator
from pydantic_core import ErrorDetails, PydanticCustomError

from mlinc.errors import InputError, Key, dotted, suggestion

T = TypeVar("T")


def refuse(message: str, *key: str | int) -> PydanticCustomError:
    """An error for a validator to raise. The message continues the name of the key at fault."""
    return PydanticCustomError("refused", "{message}", {"message": message, "key": key})


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _as_text(value: Any) -> Any:
    return value.__fspath__() if hasattr(value, "__fspath__") else value


def _no_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise refuse(f"is {value}, but must be a whole number.")
    return value


def shorthand(expand: Callable[[Any], Any], accepted: Any) -> Any:
    """A validator that also tells the JSON Schema which forms it accepts."""
    return BeforeValidator(expand, json_schema_input_type=accepted)


Caseless = BeforeValidator(_lower)
Name = Annotated[str, Field(min_length=1), BeforeValidator(_as_text)]
Names = Annotated[list[Name], Field(min_length=1), shorthand(_listed, str | list[str])]
Markers = Annotated[list[str], shorthand(_listed, str | float | list[str | float])]
Count = Annotated[int, BeforeValidator(_no_flag), Field(ge=1)]
Number = Annotated[float, Field(allow_inf_nan=False)]


class Section(BaseModel):
    """A mapping with known keys. A scalar in its place stands for the key `short`."""

    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True, defer_build=True)

    short: ClassVar[str | None] = None
    synonyms: ClassVar[dict[str, str]] = {}

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, value: Any) -> Any:
        if value is None or isinstance(value, cls):
            return value
        if not isinstance(value, dict):
            if cls.short:
                return {cls.short: value}
            keys = ", ".join(cls.model_fields)
            raise refuse(f"is {_shown(value)}, but must be a mapping, such as {{key: value}}. Its keys are {keys}.")
        for key in value:
            if key in cls.synonyms and cls.synonyms[key] in value:
                raise refuse(f"means the same as {cls.synonyms[key]}, which is also given. Keep one.", key)
            if key not in cls.model_fields and key not in cls.synonyms:
                raise refuse(f"is not a known key. {suggestion(str(key), cls.model_fields)}", str(key))
        return {cls.synonyms.get(key, key): item for key, item in value.items() if item is not None}

    @classmethod
    def __get_pydantic_json_schema__(cls, core: Any, handler: Any) -> Any:
        schema = handler(core)
        whole = handler.resolve_ref_schema(schema)
        properties = whole.get("properties", {})
        properties.update({synonym: properties[name] for synonym, name in cls.synonyms.items() if name in properties})
        if cls.short in properties:
            mapping = dict(whole)
            whole.clear()
            whole["anyOf"] = [mapping, properties[cls.short]]
        return schema

    @classmethod
    def read(cls, content: Any, key: Key = ()) -> Self:
        try:
            return cls.model_validate(content)
        except ValidationError as error:
            raise _explain(error.errors()[0], key) from None


_EXPECTED = {
    "int": "a whole number",
    "float": "a number",
    "finite": "a finite number",
    "bool": "true or false",
    "string_type": "text",
    "list": "a list, such as [a, b]",
    "dict": "a mapping, such as {{key: value}}",
    "model": "a mapping, such as {{key: value}}",
    "greater_than_equal": "at least {ge}",
    "greater_than": "above {gt}",
    "less_than_equal": "at most {le}",
    "less_than": "below {lt}",
    "too_short": "a list or mapping of at least {min_length}",
    "too_long": "a list or mapping of at most {max_length}",
    "string_too_short": "text that is not empty",
    "string_too_long": "at most {max_length} characters long",
}


def _shown(given: Any) -> str:
    return "empty" if given is None else repr(given) if len(repr(given)) < 80 else f"{repr(given)[:77]}..."


def _explain(error: ErrorDetails, prefix: Key) -> InputError:
    context, kind = error.get("ctx", {}), error["type"]
    key = (*prefix, *error["loc"], *context.get("key", ()))
    name, given, shown = dotted(key) or "the job", error["input"], _shown(error["input"])
    if kind == "refused":
        return InputError(f"{name} {error['msg']}", key)
    if kind == "missing":
        return InputError(f"{name} is required. Add it.", key)
    if kind == "literal_error":
        choices = [choice.strip(" '") for choice in context["expected"].replace(" or ", ", ").split(", ")]
        return InputError(f"{name} is {shown}, which is not offered. {suggestion(str(given), choices)}", key)
    expected = next((text.format(**context) for start, text in _EXPECTED.items() if kind.startswith(start)), None)
    return InputError(f"{name} is {shown}, but must be {expected}." if expected else f"{name}: {error['msg']}.", key)
