"""Extraction of tables from JSON Lines and JSON documents, by record or by column."""

import json
import re
from collections.abc import Iterator, Sequence
from io import BytesIO
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from collectorlab.errors import InputError
from collectorlab.io.files import normalize_name
from collectorlab.io.header import TableLayout, is_number_or_time
from collectorlab.io.table import ColumnSelection, RawTable

_INDEX_COLUMN = "index"  # Name of the column of row keys.
_Columns = dict[str, list[Any]]
Record = dict[str, str]
_GROUP_COLUMN = "key"  # Name of the column of list names, as in {"inlet": [{"ts": …}, …]}.
_JSON_START = re.compile(r'\s*(\{\s*"|\[[\s\[]*\{|\[\s*\[\s*[-\d"\[n])')
_COMMENTS = re.compile(rb"(?:\s*+(?:(?:#|//|--|[;%])[^\n]*+|/\*.*?\*/))*+", re.DOTALL)
# Parsed objects take about ten times the memory of the text.
_MAX_JSON_BYTES = 200_000_000
_MAX_COLUMNS = 2_000
_BATCH_RECORDS = 50_000


def is_json(head: str) -> bool:
    """Return whether `head` starts JSON, as opposed to CSV with a JSON line as preamble."""
    first_line, _, rest = head.strip().partition("\n")
    return _is_json_lines(head) or bool(
        _JSON_START.match(head) and not (rest and _parse_record(first_line))
    )


def clear_leading_comments(text: bytes) -> bytes:
    """Replace leading comments with blank lines, preserving line numbers."""
    end = match.end() if (match := _COMMENTS.match(text)) else 0
    return b"\n" * text.count(b"\n", 0, end) + text[end:] if end else text


def read_json_table(text: bytes, head: str, path: Path, selection: ColumnSelection) -> RawTable:
    """Read the selected columns of JSON Lines or a JSON document that starts with `head`."""
    text = clear_leading_comments(text)
    is_line_delimited = _is_json_lines(head)
    keys = [key for key in selection.keys if isinstance(key, str)]
    records = (
        _iter_line_records(text) if is_line_delimited else _iter_document_records(text, path, keys)
    )
    chunks: dict[str, list[pa.Array]] = {}
    lines: list[int] = []
    malformed: list[bool] = []
    while batch := list(islice(records, _BATCH_RECORDS)):
        rows = [record or {} for _, record in batch]
        # A name may first appear anywhere, as when a sensor is added.
        for name in dict.fromkeys(name for row in rows for name in row):
            chunks.setdefault(name, [pa.nulls(len(lines), pa.string())])
        if len(chunks) > _MAX_COLUMNS:
            raise InputError(f"{path} has over {_MAX_COLUMNS:,} names. Export it as CSV.")
        for name, parts in chunks.items():
            parts.append(pa.array([row.get(name) or None for row in rows], pa.string()))
        lines += [number for number, _ in batch]
        malformed += [record is None for _, record in batch]
    if not chunks:
        raise InputError(f"{path} holds no table. Export a list of JSON objects, one for each row.")
    names = _match_json_names(list(chunks), selection)
    columns = [pa.chunked_array(parts) for parts in chunks.values()]
    layout = TableLayout.from_names(names)
    sample = [
        [column[row].as_py() or "" for column in columns] for row in range(min(len(lines), 50))
    ]
    indices = selection.resolve_indices(layout, sample, path)
    return RawTable(
        path=path,
        layout=layout,
        columns={key: columns[index] for key, index in indices.items()},
        line_numbers=np.array(lines),
        malformed=np.array(malformed),
        row_label="line" if is_line_delimited else "record",
    )


def _match_json_names(names: list[str], selection: ColumnSelection) -> list[str]:
    """Rename a nested column to the key that is its suffix, and the index to the first key."""
    names = list(names)
    for index, key in enumerate(selection.keys):
        if isinstance(key, int) or normalize_name(key) in map(normalize_name, names):
            continue
        matches = [name for name in names if _matches_nested_name(name, key)]
        if index == 0 and not matches and _INDEX_COLUMN in names:
            matches = [_INDEX_COLUMN]
        if len(matches) == 1 and matches[0] not in selection.keys:
            names[names.index(matches[0])] = key
    return names


def _select_table(document: Any, requested_names: Sequence[str], path: Path) -> _Columns:
    """Return the columnar table with the most `requested_names`; ties go to the longest."""
    tables = list(_iter_tables(document, ""))

    def score_table(table: _Columns) -> tuple[int, int]:
        match_count = sum(
            any(_matches_nested_name(name, key) for name in table) for key in requested_names
        )
        return match_count, max(map(len, table.values()))

    best = max(tables, key=score_table, default={})
    if not best:
        return {}
    requested = [
        name for name in best if any(_matches_nested_name(name, key) for key in requested_names)
    ]
    longest = max(requested or best, key=lambda name: len(best[name]))
    size = len(best[longest])
    for name in requested:
        if len(best[name]) != size:
            raise InputError(
                f"{path}: the list {name!r} has {len(best[name]):,} values and {longest!r} has "
                f"{size:,}, so they cannot be paired. Export it with null for a missing value."
            )
    # Include other lists of the same length, as in {"time": […], "values": {"Tin": […]}}.
    parts = [best, *(table for table in tables if table is not best and _INDEX_COLUMN not in table)]
    return {name: cells for table in parts for name, cells in table.items() if len(cells) == size}


def _matches_nested_name(name: str, key: str) -> bool:
    """Return whether `key` is a dotted suffix of `name`, as `Tin` is of `hourly.Tin`."""
    parts = name.split(".")
    return any(
        normalize_name(".".join(parts[start:])) == normalize_name(key)
        for start in range(len(parts))
    )


def _iter_tables(node: Any, prefix: str) -> Iterator[_Columns]:
    if _is_matrix(node):
        has_header = not any(is_number_or_time(str(cell)) for cell in node[0])
        names = node[0] if has_header else range(1, len(node[0]) + 1)
        if len(node) > has_header:
            yield _transpose_rows(names, node[1:] if has_header else node, prefix)
    if not isinstance(node, dict):
        return
    rows: Any = node.get("data", node.get("values", node.get("rows")))
    if _is_scalar_list(node.get("columns")) and _is_matrix(rows):
        index = (
            {_INDEX_COLUMN: node[_INDEX_COLUMN]} if _is_scalar_list(node.get(_INDEX_COLUMN)) else {}
        )
        yield _transpose_rows(node["columns"], rows, prefix) | index
        return
    if table := _parse_nested_objects(node, prefix):
        yield table
        return
    if lists := {prefix + name: child for name, child in node.items() if _is_scalar_list(child)}:
        yield lists
    for name, child in node.items():
        yield from _iter_tables(child, f"{prefix}{name}.")


def _is_scalar_list(node: Any) -> bool:
    is_flat = isinstance(node, list) and not any(isinstance(cell, list | dict) for cell in node)
    return is_flat and len(node) > 0


def _is_matrix(node: Any) -> bool:
    return isinstance(node, list) and len(node) > 0 and all(map(_is_scalar_list, node))


def _transpose_rows(names: Sequence[Any], rows: list[list[Any]], prefix: str) -> _Columns:
    if any(len(row) != len(names) for row in rows):
        raise ValueError("its rows differ in their number of values")
    return {f"{prefix}{name}": [row[index] for row in rows] for index, name in enumerate(names)}


def _parse_nested_objects(node: dict[str, Any], prefix: str) -> _Columns:
    """Parse an object of objects whose outer or inner keys are row numbers or timestamps."""
    if not node or not all(isinstance(child, dict) for child in node.values()):
        return {}
    cells = [cell for child in node.values() for cell in child.values()]
    inner_keys = list(dict.fromkeys(key for child in node.values() for key in child))
    if not _is_scalar_list(cells):
        return {}
    if len(inner_keys) * len(node) > 100 * len(cells):
        raise ValueError("its objects have almost no keys in common")
    inner_score = (all(map(is_number_or_time, inner_keys)), len(inner_keys))
    if inner_score > (all(map(is_number_or_time, node)), len(node)):
        columns = {prefix + name: [*map(child.get, inner_keys)] for name, child in node.items()}
        return {_INDEX_COLUMN: inner_keys} | columns if inner_score[0] else {}
    columns = {prefix + name: [child.get(name) for child in node.values()] for name in inner_keys}
    return {_INDEX_COLUMN: list(node)} | columns


def _mark_decimal_point(text: str) -> str:
    # An exponent keeps the point in 1.234 from parsing as a thousands mark.
    return text + "e0" if text[-4:-3] == "." and text[-3:].isdigit() else text


_decode = json.JSONDecoder(
    parse_float=_mark_decimal_point, parse_int=str, parse_constant=str
).decode


def _is_json_lines(head: str) -> bool:
    lines = [line.strip() for line in head.split("\n")[:50] if line.strip()]
    object_count = sum(line.startswith("{") and line.endswith(("}", "},")) for line in lines)
    return object_count >= max(len(lines) / 2, 2) and not head.lstrip().startswith("[")


def _iter_line_records(text: bytes) -> Iterator[tuple[int, Record | None]]:
    """Yield each line's number and record. The record of an invalid line is None."""
    for line_number, line in enumerate(BytesIO(text), 1):
        if stripped := line.strip(b" \t\n\0,"):
            yield line_number, _parse_record(stripped.decode(errors="replace"))


def _iter_document_records(
    text: bytes, path: Path, requested_names: Sequence[str]
) -> Iterator[tuple[int, Record | None]]:
    """Return the one-based index and the record of each row of a document's table."""
    if len(text) > _MAX_JSON_BYTES:
        raise InputError(
            f"{path} is over the limit of {_MAX_JSON_BYTES / 1e6:.0f} MB for one JSON "
            "document. Export it as JSON Lines or CSV."
        )
    try:
        return enumerate(
            _extract_records(_decode(text.decode(errors="replace")), requested_names, path), 1
        )
    except InputError:
        raise
    except RecursionError:
        raise InputError(
            f"{path} is JSON that is nested too deeply to be a log. Export it as a list of "
            "objects, one for each row."
        ) from None
    except ValueError as error:
        raise InputError(f"{path} is not valid JSON ({error}). Export it again.") from None


def _extract_records(document: Any, requested_names: Sequence[str], path: Path) -> list[Record]:
    """Return the objects in a document's lists, or its transposed columns if those are longer."""
    # pandas's table orient.
    if isinstance(document, dict) and document.keys() == {"schema", "data"}:
        document = document["data"]
    records = list(_iter_records(document))
    names = {name for record in records for name in record}
    if requested_names and names.issuperset(requested_names):
        return records
    columns = _select_table(document, requested_names, path)
    if max(map(len, columns.values()), default=0) <= len(records):
        return records
    return [
        _flatten_object(dict(zip(columns, row, strict=True)))
        for row in zip(*columns.values(), strict=True)
    ]


def _parse_record(line: str) -> Record | None:
    try:
        parsed = _decode(line)
        return _flatten_object(parsed) if isinstance(parsed, dict) else None
    except ValueError, RecursionError:
        return None


def _iter_records(node: Any) -> Iterator[Record]:
    if isinstance(node, list):
        for item in node:
            yield from [_flatten_object(item)] if isinstance(item, dict) else _iter_records(item)
    elif isinstance(node, dict):
        for name, child in node.items():
            for record in _iter_records(child):
                record.setdefault(_GROUP_COLUMN, name)
                yield record


def _flatten_object(nested: dict[str, Any], prefix: str = "") -> Record:
    flat: Record = {}
    for name, value in nested.items():
        if isinstance(value, dict):
            flat |= _flatten_object(value, f"{prefix}{name}.")
        else:
            flat[prefix + name] = "" if value is None else str(value)
    return flat
