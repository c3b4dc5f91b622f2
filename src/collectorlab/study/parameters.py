"""Read params.yaml, and validate it against the schemas, the notebooks and DVC's parser."""

import ast
import logging
from collections.abc import Collection, Iterator
from datetime import date, datetime
from difflib import get_close_matches
from functools import cache
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any, Literal

from pydantic import create_model
from ruamel.yaml import YAML, YAMLError

from collectorlab.errors import InputError, format_suggestion
from collectorlab.io.yaml import (
    DocumentLimitError,
    Schema,
    locate_key_line,
    parse_yaml,
    read_yaml,
    validate_document,
)
from collectorlab.study.cells import (
    evaluate_literals,
    get_default_key,
    parse_assignments,
    read_assignments,
    read_notebook,
)
from collectorlab.study.paths import (
    find_study_root,
    get_notebook_name,
    group_notebooks_by_chapter,
    is_in_pipeline,
)

SHARED_KEYS = ("rig", "figure_format")
KeyPath = list[str | int]  # Mapping keys and list indices.
_TYPO_SIMILARITY = 0.8  # Minimum difflib ratio for a name to count as a misspelling.


class SharedParameters(Schema):
    format: Literal[1] = 1
    rig: str
    figure_format: Literal["png", "pdf", "svg"]


@cache
def load_extension(name: str) -> Any:
    """Load an entry point of the group `collectorlab.study`, which pyproject.toml lists."""
    return entry_points(group="collectorlab.study")[name].load()


def get_schema(chapter: str) -> type[Schema]:
    """Return the schema of a chapter's section. That of a user's own chapter has no fields."""
    return load_extension("schemas").get(chapter, Schema)


def get_schema_fields(chapter: str) -> dict[str, Any]:
    return get_schema(chapter).model_fields


def _validate_shared_parameters(content: dict[str, Any], text: str) -> None:
    shared = {key: value for key, value in content.items() if key in SharedParameters.model_fields}
    validate_document(SharedParameters, shared, "params.yaml", text)


def _get_section(content: dict[str, Any], chapter: str) -> dict[str, Any]:
    section = content.get(chapter)
    if section is None:
        return {}
    if not isinstance(section, dict):
        raise InputError(f"params.yaml: {chapter} must contain indented lines of `key: value`.")
    return section


def format_key_location(text: str, keys: KeyPath) -> str:
    """Return the line and dotted name of `keys` in params.yaml's `text`, which may be empty."""
    name = ".".join(str(key + 1 if isinstance(key, int) else key) for key in keys)
    return ", ".join(filter(None, [text and "params.yaml", locate_key_line(text, keys), name]))


def validate_section(chapter: str, section: dict[str, Any], text: str) -> dict[str, Any]:
    """Validate and return the schema fields present in `section`. `Chapter` validates the rest."""
    fields = get_schema_fields(chapter)
    schema_values = {key: value for key, value in section.items() if key in fields}
    if not schema_values:
        return {}
    schema = get_schema(chapter)
    if any(field.is_required() and key not in schema_values for key, field in fields.items()):
        present_fields: dict[str, Any] = {
            key: (fields[key].annotation, fields[key]) for key in schema_values
        }
        schema = create_model(schema.__name__, __base__=Schema, **present_fields)
    root_fields: dict[str, Any] = {chapter: (schema, ...)}
    root_schema = create_model("Parameters", __base__=Schema, **root_fields)
    validated = validate_document(
        root_schema, {chapter: schema_values}, text and "params.yaml", text
    )
    return {key: getattr(getattr(validated, chapter), key) for key in schema_values}


def _check_section_names(content: dict[str, Any]) -> None:
    valid_names = [
        *SharedParameters.model_fields,
        *group_notebooks_by_chapter(),
        *load_extension("schemas"),
    ]
    for name in content:
        if name not in valid_names:
            raise InputError(
                f"params.yaml: the key {name!r} is unknown: no notebook is named "
                f"notebooks/NN_{name}.ipynb. {format_suggestion(name, valid_names)} "
                "A parameter belongs under its chapter's name, indented."
            )


def _check_keys_are_assigned(
    chapter: str, section: dict[str, Any], assignments: dict[str, ast.expr]
) -> None:
    cell_only_names = [
        name for name in assignments if name not in section and name not in SHARED_KEYS
    ]
    for key in section:
        if key in SHARED_KEYS:
            raise InputError(
                f"params.yaml, {chapter}: all chapters share {key!r}. Set it only at the top level."
            )
        if key in assignments:
            continue
        if key not in get_schema_fields(chapter):
            valid_names = [
                name
                for name in [*assignments, *get_schema_fields(chapter)]
                if name not in SHARED_KEYS
            ]
            hint = format_suggestion(key, valid_names) if valid_names else ""
            raise InputError(
                f"params.yaml, {chapter}: the key {key!r} is unknown, since the chapter's "
                "`parameters` cell does not assign it. Assign it there and save the notebook, or "
                f"correct the key. {hint}".strip()
            )
        # A schema key is passed even if the cell omits it, which would hide a misspelling.
        unknown_names = [name for name in cell_only_names if name not in get_schema_fields(chapter)]
        if close_matches := get_close_matches(key, unknown_names, n=1, cutoff=_TYPO_SIMILARITY):
            raise InputError(
                f"{chapter}: the `parameters` cell sets {close_matches[0]!r}, and omits a key "
                f"of params.yaml. Did you mean {key!r}?"
            )


def _check_required_keys(
    chapter: str, section: dict[str, Any], assignments: dict[str, ast.expr]
) -> None:
    available = [*section, *SHARED_KEYS, *get_schema_defaults(chapter)]
    required_keys = [key for key in map(get_default_key, assignments.values()) if key]
    required_keys += [key for key in get_schema_fields(chapter) if key not in assignments]
    for key in required_keys:
        if key not in available:
            raise InputError(
                f"params.yaml, {chapter}.{key}: this key is missing. Add it, or give it a value "
                f"in the chapter's `parameters` cell. {format_suggestion(key, available)}"
            )


def read_parameters() -> dict[str, Any]:
    """Validate params.yaml and return its unconverted content."""
    content, text = read_yaml(find_study_root() / "params.yaml")
    _check_section_names(content)
    _validate_shared_parameters(content, text)
    for chapter in content:
        if chapter in SharedParameters.model_fields:
            continue
        section, assignments = _get_section(content, chapter), read_assignments(chapter)
        if assignments is not None:
            _check_section_against_cell(chapter, section, assignments)
        elif chapter not in group_notebooks_by_chapter():
            _check_keys_are_assigned(chapter, section, {})
        # An invalid cell is reported when its notebook runs, so it blocks no other chapter.
        validate_section(chapter, section, text)
    return content


def _check_section_against_cell(
    chapter: str, section: dict[str, Any], assignments: dict[str, ast.expr]
) -> None:
    """Reject a key that the cell does not assign, and a parameter without a value."""
    _check_keys_are_assigned(chapter, section, assignments)
    _check_required_keys(chapter, section, assignments)


def validate_chapter_values(
    content: dict[str, Any], chapter: str, assignments: dict[str, ast.expr], values: dict[str, Any]
) -> dict[str, Any]:
    """Validate the `values` of a cell's `assignments`, and return `content` updated with them."""
    section = _get_section(content, chapter)
    _check_section_against_cell(chapter, section, assignments)
    shared = {key: value for key, value in values.items() if key in SHARED_KEYS}
    section = section | {key: value for key, value in values.items() if key not in shared}
    _validate_shared_parameters(content | shared, "")
    validate_section(chapter, section, "")
    for keys, problem in find_dvc_incompatible_values({chapter: section}):
        raise InputError(f"{format_key_location('', keys)}: {problem}")
    return content | shared | {chapter: section}


def get_schema_defaults(chapter: str) -> dict[str, Any]:
    """Return the schema's defaults, for keys that an earlier release's params.yaml omits."""
    return {
        key: field.get_default(call_default_factory=True)
        for key, field in get_schema_fields(chapter).items()
        if not field.is_required()
    }


def read_chapter_parameters(chapter: str) -> dict[str, Any]:
    """Return a chapter's section merged with the shared parameters and the schema's defaults.

    Keys are not compared with the notebook, which may be open and unsaved.
    """
    content, text = read_yaml(find_study_root() / "params.yaml")
    names = [*content, *group_notebooks_by_chapter(), *load_extension("schemas")]
    chapters = [name for name in map(str, names) if name not in SharedParameters.model_fields]
    if chapter not in chapters:
        raise InputError(
            f"There is no chapter {chapter!r}. {format_suggestion(chapter, chapters)} "
            "`collectorlab study add NAME` starts a new one."
        )
    section = _get_section(content, chapter)
    _validate_shared_parameters(content, text)
    validate_section(chapter, section, text)
    missing_defaults = {
        key: value for key, value in get_schema_defaults(chapter).items() if key not in section
    }
    return {name: content[name] for name in SHARED_KEYS} | section | missing_defaults


def check_chapters() -> None:
    """Check params.yaml, and the `parameters` cell of each chapter that has a stage."""
    content = read_parameters()
    for chapter, files in group_notebooks_by_chapter().items():
        if any(map(is_in_pipeline, files)):
            file = get_notebook_name(chapter)
            assignments = parse_assignments(read_notebook(file), f"notebooks/{file}")
            resolve_overrides(chapter, assignments, content)


def resolve_overrides(
    chapter: str,
    assignments: dict[str, ast.expr],
    content: dict[str, Any],
    swept_names: Collection[str] = (),
) -> dict[str, Any]:
    """Return the values of params.yaml that override a cell's `assignments`.

    Warns if a schema parameter differs from the cell. Raises `InputError` if the cell derives a
    value from an overridden name or one of `swept_names`, since it would be stale.
    """
    section = content.get(chapter) or {}
    _check_section_against_cell(chapter, section, assignments)
    configured = {key: content[key] for key in SHARED_KEYS} | section
    values = {name: configured[name] for name in assignments if name in configured}
    cell_literals = evaluate_literals(assignments)
    changed = [
        name
        for name, value in values.items()
        if get_default_key(assignments[name]) != name
        and (name not in cell_literals or cell_literals[name] != value)
    ]
    if edited := [
        name for name in changed if name in SHARED_KEYS or name in get_schema_fields(chapter)
    ]:
        logging.getLogger(__name__).warning(
            "params.yaml overrides the `parameters` cell of %s for %s. `collectorlab study accept` "
            "writes its values into the cell",
            get_notebook_name(chapter),
            ", ".join(edited),
        )
    for name, value in assignments.items():
        used = {node.id for node in ast.walk(value) if isinstance(node, ast.Name)}
        stale = sorted(used & {*changed, *swept_names})
        if stale and name not in (*values, *swept_names):
            raise InputError(
                f"{get_notebook_name(chapter)} computes {name} in its `parameters` cell, before "
                f"this run overrides {', '.join(stale)}. Move that line to a later cell."
            )
    return values


def _walk_values(value: Any, keys: KeyPath) -> Iterator[tuple[KeyPath, Any]]:
    """Yield `value` and each nested value, with its key path."""
    yield keys, value
    if type(value) is dict:
        for key, item in value.items():
            yield from _walk_values(item, [*keys, str(key)])
    elif type(value) is list:
        for index, item in enumerate(value):
            yield from _walk_values(item, [*keys, index])


def _describe_dvc_incompatibility(value: Any) -> str | None:
    if isinstance(value, datetime):
        return f'DVC cannot read a bare date and time. Put it in quotes: "{value}".'
    if isinstance(value, date):
        return f'DVC cannot read a bare date. Write {value:%Y%m%d}, or in quotes "{value}".'
    if type(value) is dict:
        for key in value:
            if not isinstance(key, str | int | float | None):
                return f'DVC cannot read a key that is a date or a list. Put it in quotes: "{key}".'
        try:
            sorted(value)  # As DVC does, to take a stage's checksum.
        except TypeError:
            return "DVC cannot sort keys of which only some are text. Put them all in quotes."
    elif not isinstance(value, str | int | float | list | None):
        return "DVC reads only numbers, text, lists and `key: value`. Remove the tag with its `!!`."
    return None


def find_dvc_incompatible_values(content: dict[str, Any]) -> Iterator[tuple[KeyPath, str]]:
    """Yield the key path and the remedy for each value that DVC cannot serialize."""
    for keys, value in _walk_values(content, []):
        if problem := _describe_dvc_incompatibility(value):
            yield keys, problem


def _check_dvc_parsing(path: Path, content: dict[str, Any], text: str) -> None:
    """Reject encodings and pasted characters that `read_yaml` tolerates and DVC does not."""
    raw = path.read_bytes()
    try:
        raw_text = raw.decode("utf-8")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"params.yaml, line {line}: this is not UTF-8, which DVC needs. Save it as UTF-8."
        ) from None
    try:
        parse_yaml(raw_text)  # A comment in the normalized text may be an alias to DVC.
        if repr(YAML(typ="safe").load(raw_text)) == repr(content):  # As DVC loads it.
            return
    except YAMLError, DocumentLimitError:
        pass
    pairs = zip(raw_text.removeprefix("\ufeff").splitlines(), text.splitlines(), strict=False)
    messages = [
        f"params.yaml, line {line_number}: DVC misreads `{raw_line.strip()}`. "
        + ("Retype its no-break spaces." if normalized_line else "Remove this line.")
        for line_number, (raw_line, normalized_line) in enumerate(pairs, 1)
        if raw_line != normalized_line
    ]
    raise InputError(
        "\n".join(messages[:8])
        or "DVC parses params.yaml differently. Save it as UTF-8, and quote the strings in lists."
    )


def check_dvc_compatibility(path: Path) -> None:
    """Check that DVC can parse all of params.yaml, which it loads before any stage."""
    content, text = read_yaml(path)
    _check_dvc_parsing(path, content, text)
    if messages := [
        f"{format_key_location(text, keys)}: {problem}"
        for keys, problem in find_dvc_incompatible_values(content)
    ]:
        raise InputError("\n".join(messages[:8]))


def check_feasibility(content: dict[str, Any], chapters: list[str], text: str = "") -> None:
    """Check the files and fluids that `content` names for `chapters`. `text` gives line numbers."""
    load_extension("feasibility_check")(content, chapters, text)
