"""YAML loading and schema validation, with errors that name the line and the key."""

import json
import re
import sys
from functools import lru_cache
from itertools import chain
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BaseModel, ConfigDict, Field, PrivateAttr, ValidationError, model_validator
from pydantic_core import from_json
from ruamel.yaml import YAML, YAMLError
from ruamel.yaml.composer import MaxDepthExceededError
from ruamel.yaml.nodes import MappingNode, Node, ScalarNode, SequenceNode

from collectorlab.errors import InputError, format_suggestion
from collectorlab.io.files import convert_to_utf8, detect_encoding, read_file_bytes

MAX_DOCUMENT_BYTES = 1_000_000
_MAX_REPORTED_ERRORS = 8
_MAX_DEPTH = 50  # The package's own files have fewer than ten levels.
_MAX_ITEM_COUNT = 200_000  # Keys and values, after aliases and merge keys are expanded.
_CHARACTERS_PER_ITEM = 100
_TOO_DEEP = f"it is nested more than {_MAX_DEPTH} levels deep"
# A garbled column or file name fails to match the log, but these values are only displayed.
_DISPLAY_NAME = re.compile(r"\b(?:name|title|author|institution|part)[\"']? *:((?:(?! #).)*)")
# Other code pages decoded as cp1252 give words without ASCII letters, or symbols within words.
_MOJIBAKE = re.compile(
    r"\ufffd|(?<![A-Za-zÀ-ÿ])[¼-ÿ]{2,}(?![A-Za-zÀ-ÿ])|[£¥¯§¹³¾¼Ÿ][a-zß-ÿ]|[a-zß-ÿ][¹¿Ÿ§]"
)


Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
PositiveFraction = Annotated[float, Field(gt=0, le=1)]
Fraction = Annotated[float, Field(ge=0, le=1)]
Count = Annotated[int, Field(gt=0)]
Tilt = Annotated[float, Field(ge=0, le=90)]
Azimuth = Annotated[float, Field(ge=0, le=360)]
Celsius = Annotated[float, Field(ge=-60, le=600)]


class DocumentLimitError(ValueError):
    """A document exceeds the limit on nesting depth or alias expansion."""


class Schema(BaseModel):
    """An immutable section of a document. Unknown keys are rejected."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True
    )

    @model_validator(mode="before")
    @classmethod
    def _reject_unknown_keys(cls, raw_value: Any) -> Any:
        fields = {field.alias or name: field for name, field in cls.model_fields.items()}
        for key, value in raw_value.items() if isinstance(raw_value, dict) else ():
            if key not in fields:
                raise ValueError(f"the key {key!r} is unknown. {format_suggestion(key, fields)}")
            annotation = fields[key].annotation
            if isinstance(value, bool) and bool not in (annotation, *get_args(annotation)):
                raise ValueError(f"the key {key!r} does not take true or false.")
        return raw_value

    def changed(self, **changes: Any) -> Self:
        """Return a validated copy with `changes`. A dict updates only the keys that it has."""
        # Unset keys stay unset, because that can differ from the default value, as for `kd`.
        explicit_keys = self.model_fields_set
        merged = {key: value for key, value in vars(self).items() if key in explicit_keys}
        for key, value in changes.items():
            current = vars(self).get(key)
            is_nested = isinstance(current, Schema) and isinstance(value, dict)
            merged[key] = current.changed(**value) if is_nested else value  # type: ignore[union-attr]
        directory = getattr(self, "folder", Path())
        return validate_document(type(self), merged, type(self).__name__.lower(), folder=directory)


class Document(Schema):
    """The root of a file. `format` is the version of its schema."""

    format: Literal[1] = 1
    _folder: Path = PrivateAttr(default=Path())
    _text: str = PrivateAttr(default="")

    def model_post_init(self, context: Any) -> None:
        self._folder = (context or {}).get("folder", Path())
        self._text = (context or {}).get("text", "")

    @property
    def folder(self) -> Path:
        """The base directory of the file's relative paths."""
        return self._folder


def parse_yaml(text: str) -> Any:
    """Parse YAML with the safe loader, checking the limits before constructing any object."""
    yaml = YAML(typ="safe", pure=True)
    yaml.max_depth = _MAX_DEPTH
    try:
        root = yaml.compose(text)
    except MaxDepthExceededError:
        raise DocumentLimitError(_TOO_DEEP) from None
    if root is None:
        return None
    _check_alias_expansion(root)
    return yaml.constructor.construct_document(root)


def parse_json(text: str | bytes) -> Any:
    """Parse JSON with pydantic, which raises `ValueError` beyond 200 levels of nesting."""
    return from_json(text if isinstance(text, str) else text.decode(json.detect_encoding(text)))


def read_document_text(path: Path, displayed: re.Pattern[str] = _DISPLAY_NAME) -> str:
    """Read a text file. Raise `InputError` if group 1 of a `displayed` match is garbled."""
    raw = read_file_bytes(path, MAX_DOCUMENT_BYTES)
    encoding = detect_encoding(raw, path)
    text = convert_to_utf8(raw, path, encoding).decode()
    has_invalid_bytes = text.count("\ufffd") > raw.count("\ufffd".encode())
    for match in displayed.finditer(text) if encoding == "cp1252" or has_invalid_bytes else ():
        if _MOJIBAKE.search(match[1]):
            line = text.count("\n", 0, match.start()) + 1
            raise InputError(
                f"{path}, line {line}: {match[1].strip()[:60]!r} is garbled, because the file is "
                "not in UTF-8, UTF-16 or cp1252. Save the file as UTF-8."
            )
    return text


def read_yaml(path: Path) -> tuple[dict[str, Any], str]:
    """Return a YAML file's mapping and source text, using the safe loader."""
    text = read_document_text(path).replace("\xa0", " ")
    text = re.sub(r"(?m)^```.*$", "", text)
    try:
        content = parse_yaml(text)
    except DocumentLimitError as error:
        raise InputError(
            f"{path} cannot be read: {error}. Rewrite it without aliases (`*name`) "
            "or merge keys (`<<`)."
        ) from None
    # A value that is invalid for its tag, as in `!!bool 2`, raises a built-in exception.
    except (YAMLError, ValueError, TypeError, LookupError, AssertionError) as error:
        mark = getattr(error, "problem_mark", None)
        location = f"{path}, line {mark.line + 1}" if mark else str(path)
        problem = getattr(error, "problem", None) or str(error) or "a key is repeated"
        raise InputError(
            f"{location}: invalid YAML: {problem}. Indent with spaces, and put quotes "
            "around text that holds a colon, a comma or a bracket."
        ) from None
    if not isinstance(content, dict):
        raise InputError(f"{path} should hold YAML lines of `key: value`. Is it the right file?")
    return content, text


def load_document[S: Schema](schema: type[S], path: str | Path) -> S:
    """Read the YAML file at `path` and validate it against `schema`."""
    content, text = read_yaml(Path(path))
    return validate_document(schema, content, str(path), text, folder=Path(path).parent)


def validate_document[S: Schema](
    schema: type[S], content: Any, origin: str, text: str = "", **context: Any
) -> S:
    """Validate `content` against `schema`. The `InputError` has a line for each invalid key."""
    try:
        return schema.model_validate(content, context=context | {"text": text})
    except ValidationError as error:
        messages: dict[str, str] = {}
        # Among a union's branches, prefer a validator's message to a type mismatch.
        for detail in sorted(error.errors(), key=lambda p: p["type"].endswith("_type")):
            keys = _get_key_path(content, detail)
            name = ".".join(str(key + 1 if isinstance(key, int) else key) for key in keys)
            if not any(other.startswith(name) for other in messages):
                location = ", ".join(filter(None, [origin, locate_key_line(text, keys), name]))
                messages[name] = f"{location}: {_format_validation_error(detail)}"
            if len(messages) == _MAX_REPORTED_ERRORS:
                break
        raise InputError("\n".join(messages.values())) from None


def _check_alias_expansion(root: Node) -> None:
    """Count the nodes as if each alias were a copy, which also covers tags and merge keys."""
    pending, item_count = [(root, 0)], 1
    while pending:
        node, depth = pending.pop()
        if isinstance(node, ScalarNode):
            item_count += len(node.value) // _CHARACTERS_PER_ITEM
        else:
            children = list(chain(*node.value)) if isinstance(node, MappingNode) else node.value
            pending += [(child, depth + 1) for child in children]
            item_count += len(children)
        if depth > _MAX_DEPTH:  # ruamel's `max_depth` does not follow aliases.
            raise DocumentLimitError(f"{_TOO_DEEP}, or an alias refers to itself")
        if item_count > _MAX_ITEM_COUNT:
            raise DocumentLimitError(f"it expands to more than {_MAX_ITEM_COUNT:,} items")


def _get_key_path(content: Any, detail: Any) -> list[Any]:
    """Return the key path of a validation error, without pydantic's union branch names."""
    keys: list[Any] = []
    for key in detail["loc"]:
        if isinstance(content, dict) and key in content:
            keys.append(str(key))
            content = content[key]
        elif isinstance(content, list) and isinstance(key, int):
            keys.append(key)
            content = content[key]
    return [*keys, detail["loc"][-1]] if detail["type"] == "missing" else keys


@lru_cache(maxsize=1)  # A file's errors are located consecutively.
def _compose_nodes(text: str) -> Any:
    return YAML(typ="safe", pure=True).compose(text) if text else None


def locate_key_line(text: str, keys: list[Any]) -> str:
    """Return "line N" for the deepest of `keys` that exists in the YAML `text`, or ""."""
    node, line = _compose_nodes(text), ""
    for key in keys:
        marker = None
        if isinstance(node, SequenceNode) and isinstance(key, int):
            marker = node = node.value[key]
        elif isinstance(node, MappingNode):
            marker, node = next(((k, v) for k, v in node.value if k.value == key), (None, None))
        if marker is None:
            break
        line = f"line {marker.start_mark.line + 1}"
    return line


def _format_validation_error(detail: Any) -> str:
    if detail["type"] == "missing":
        return "this key is missing. Add it."
    if detail["type"] == "value_error":
        return detail["msg"].removeprefix("Value error, ")
    if detail["type"] == "greater_than_equal" and str(detail["loc"][-1]).endswith("azimuth"):
        return (
            f"{detail['input']} is invalid. North is 0, east 90 and south 180: add 180 to an "
            "azimuth that counts from south, as PVGIS's does."
        )
    expected = re.sub(r" or instance of \w+", " of `key: value`", detail["msg"])
    actual = "an empty value" if detail["input"] is None else repr(detail["input"])[:60]
    return f"{actual} is invalid. {expected.replace('Input should', 'It should')}."


def create_round_trip_yaml() -> YAML:
    """Return a parser that preserves the comments, quotes and indentation of a user's file."""
    yaml = YAML()
    yaml.indent(sequence=4, offset=2)
    yaml.preserve_quotes, yaml.width = True, sys.maxsize
    return yaml
