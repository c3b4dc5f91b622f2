"""Edit a study's YAML files, preserving their comments, layout and line endings."""

import sys
from collections.abc import Callable
from contextlib import ExitStack
from io import StringIO
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, YAMLError
from ruamel.yaml.nodes import CollectionNode, MappingNode, Node, ScalarNode

from collectorlab.errors import InputError
from collectorlab.io.files import replace_atomically, unregister_inputs
from collectorlab.io.yaml import create_round_trip_yaml, parse_yaml, read_yaml


def read_yaml_text(path: Path) -> str:
    """Validate a YAML file, and return its text with LF line endings."""
    read_yaml(path)
    try:
        return path.read_text(encoding="utf-8-sig").removesuffix("\n") + "\n"
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8, which DVC needs. Save it as UTF-8.") from None


def write_texts_atomically(texts: dict[Path, str]) -> None:
    """Write all `texts` before replacing any file, preserving each file's line endings."""
    with ExitStack() as stack:
        for path, text in texts.items():
            uses_crlf = path.is_file() and b"\r\n" in path.read_bytes()
            unregister_inputs(path)
            temporary_path = stack.enter_context(replace_atomically(path))
            temporary_path.write_text(text, encoding="utf-8", newline="\r\n" if uses_crlf else "\n")


def edit_document(path: Path, edit: Callable[[Any], object]) -> str:
    """Return the text of the file `path` after `edit` has mutated its content."""
    yaml = create_round_trip_yaml()
    try:
        edit(document := yaml.load(read_yaml_text(path)))
    except YAMLError, LookupError, TypeError, AttributeError:
        raise InputError(
            f"{path.name} cannot be edited, since its structure differs from the one that "
            "`collectorlab new` writes. Edit it by hand."
        ) from None
    yaml.dump(document, buffer := StringIO())
    return buffer.getvalue()


def delete_items(sequence: Any, should_delete: Callable[[Any], object]) -> None:
    """Delete items of a round-trip list, preserving the comment lines that follow them."""
    for index in reversed(range(len(sequence or []))):
        if should_delete(sequence[index]):
            comment = sequence.ca.items.get(index, [None])[0]
            del sequence[index]
            if comment and index and (following := comment.value.partition("\n")[2]):
                slots = sequence.ca.items.setdefault(index - 1, [None] * 4)
                comment.value = (slots[0].value if slots[0] else "\n") + following
                slots[0] = comment


def format_value(value: Any) -> str:
    """Return `value` as one line of YAML."""
    yaml = YAML(typ="safe", pure=True)
    yaml.default_flow_style, yaml.width = True, sys.maxsize
    yaml.representer.sort_base_mapping_type_on_output = False
    yaml.dump([value], buffer := StringIO())
    return buffer.getvalue().strip()[1:-1]


def _get_entries(node: Node) -> dict[str, tuple[Node, Node]]:
    pairs = node.value if isinstance(node, MappingNode) else []
    return {key.value: (key, value) for key, value in pairs}


def _find_entry_end(text: str, key: Node, value: Node) -> int:
    """Return the index after an entry's value. A block's own end mark lies past its comments."""
    if isinstance(value, ScalarNode) and not value.value and not value.style:
        return text.index(":", key.end_mark.index) + 1
    if not isinstance(value, CollectionNode) or value.flow_style:
        return len(text[: value.end_mark.index].rstrip())
    last = value.value[-1]
    return _find_entry_end(text, *(last if isinstance(value, MappingNode) else (key, last)))


def _verify_edit(text: str, expected: dict[str, Any], name: str) -> str:
    try:
        if parse_yaml(text) == expected:
            return text
    except YAMLError:
        pass
    raise InputError(
        f"params.yaml, {name}: this entry cannot be edited in place. Write each key on its own "
        "line, without aliases or no-break spaces, or edit the file by hand."
    )


def set_parameter(text: str, section: str | None, key: str, value: Any) -> str:
    """Return params.yaml's `text` with `key` set, in `section` or else at the top level."""
    expected = parse_yaml(text)
    if section and section not in expected:
        text += f"\n{section}:\n"
    entries = root_entries = _get_entries(YAML(typ="safe", pure=True).compose(text))
    if section:
        expected[section] = (expected.get(section) or {}) | {key: value}
        entries = _get_entries(root_entries[section][1])
    else:
        expected[key] = value
    entry = f"{key}: {format_value(value)}"
    if key in entries:
        start, end = entries[key][0].start_mark.index, _find_entry_end(text, *entries[key])
    elif section:
        start = end = text.index("\n", _find_entry_end(text, *root_entries[section]))
        indent = min((node.start_mark.column for node, _ in entries.values()), default=2)
        entry = f"\n{' ' * indent}{entry}"
    else:
        start, end, entry = len(text), len(text), f"{entry}\n"
    return _verify_edit(text[:start] + entry + text[end:], expected, section or key)


def delete_section(text: str, section: str) -> str:
    """Return params.yaml's `text` without `section` and the blank lines before it."""
    expected = parse_yaml(text)
    if section not in expected:
        return text
    del expected[section]
    key, value = _get_entries(YAML(typ="safe", pure=True).compose(text))[section]
    before = text[: key.start_mark.index].rstrip("\n")
    after = text[text.index("\n", _find_entry_end(text, key, value)) :]
    return _verify_edit(before + after, expected, section)
