"""Open keys of a rig file: values that a log cannot show and the user has not stated yet."""

import re
from collections.abc import Iterator
from functools import reduce
from typing import Any

from collectorlab.io.yaml import locate_key_line

OPEN = "OPEN"
GUESS_MARKER = "GUESS"

type KeyPath = tuple[Any, ...]

# For each key that may be open: a valid value, with which the rest of the file is validated, and
# the pattern of the stand-in that drafts up to version 0.3 have on a line with `GUESS_MARKER`.
_OPENABLE_KEYS: dict[KeyPath, tuple[Any, str]] = {
    ("site", "latitude"): (0, r"latitude: 45\s"),
    ("site", "longitude"): (0, r"longitude: 0\s"),
    ("collector", "area"): (1, r"area: 1\s"),
    ("collector", "tilt"): (90, r"tilt: 30\s"),
    ("collector", "azimuth"): (0, r"azimuth: (180|0)\s"),
    ("fluid",): ("water", r"fluid: water\s"),
    ("logs", "timezone"): ("UTC", r"timezone: UTC\s"),
    ("logs", "time", "start"): ("2020-01-01 00:00", r'start: "2020-01-01 00:00"'),
    ("logs", "time", "step"): (60, r"step: 60}"),
    ("logs", "time", "unit"): ("s", r"^(?!.*unit:.*}).*It is read as seconds"),
    ("logs", "columns", "flow", "unit"): ("L/min", r"the file states no unit"),
}


def find_open_values(content: Any) -> dict[KeyPath, Any]:
    """Return a valid substitute for each `OPEN` value in a rig's `content`, by key path."""
    return {
        path: substitute
        for keys, (substitute, _) in _OPENABLE_KEYS.items()
        for path, value in _iter_values(content, keys)
        if isinstance(value, str) and value.upper() == OPEN
    }


def find_stand_ins(content: Any, text: str) -> list[KeyPath]:
    """Return the paths of the unedited stand-ins whose line in `text` still has its mark."""
    marked_lines = {
        f"line {number}": line
        for number, line in enumerate(text.split("\n"), 1)
        if f"# {GUESS_MARKER}" in line
    }
    return [
        path
        for keys, (_, pattern) in _OPENABLE_KEYS.items()
        for path, _ in _iter_values(content, keys)
        if marked_lines
        and re.search(pattern, marked_lines.get(locate_key_line(text, list(path)), ""))
    ]


def set_value(root: Any, path: KeyPath, value: Any) -> None:
    """Set the item at `path` in nested dicts, lists and models, without validation."""

    def get_items(node: Any) -> Any:
        return node if isinstance(node, dict | list) else vars(node)

    parent = reduce(lambda node, key: get_items(node)[key], path[:-1], root)
    get_items(parent)[path[-1]] = value


def format_key_path(path: KeyPath) -> str:
    """Return a dotted name such as `logs.1.timezone`, with list items numbered from 1."""
    return ".".join(str(key + 1 if isinstance(key, int) else key) for key in path)


def _iter_values(node: Any, keys: KeyPath, path: KeyPath = ()) -> Iterator[tuple[KeyPath, Any]]:
    """Yield the path and value (None if unset) at `keys`, in each entry of a list on the way."""
    if not keys:
        yield path, node
    elif isinstance(node, list):
        for index, item in enumerate(node):
            yield from _iter_values(item, keys, (*path, index))
    elif isinstance(node, dict):
        yield from _iter_values(node.get(keys[0]), keys[1:], (*path, keys[0]))
