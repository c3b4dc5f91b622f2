"""Block-wise CSV reading with Arrow. Columns are matched by name when the header changes."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from io import BytesIO
from itertools import chain, islice, pairwise
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from collectorlab.errors import EmptyFile, InputError
from collectorlab.io.archives import DataFile
from collectorlab.io.files import convert_to_utf8, normalize_name
from collectorlab.io.header import (
    ColumnKey,
    Dialect,
    Row,
    TableLayout,
    detect_layout,
    detect_separator,
    get_column_index,
    get_trimmed_width,
    is_number_or_time,
    split_line,
)
from collectorlab.io.table import (
    CONTINUATION_MARKER,
    MAX_FILE_BYTES,
    SAMPLE_ROWS,
    ColumnSelection,
    MissingColumnRange,
    RawTable,
    convert_rows_to_table,
)

MAX_CSV_COLUMNS = 10_000
_BLOCK_BYTES = 1 << 23
_SAMPLE_BYTES, _MIN_SAMPLE_ROWS = 1 << 18, 12
_MAX_LINES_PER_ROW = 100
_MAX_HEADER_TO_DATA_LINES = 8
_DATE_SPACE_TIME = re.compile(r"(?<!\S)(\d+[-/.]\w+[-/.]\d+) +(\d+:\d\d\S*(?: [AaPp][Mm])?)")
_ANNOTATION = re.compile(rb"#(\s|group|datatype|default)")  # As in InfluxDB's exports.


@dataclass(frozen=True)
class _SectionFormat:
    """The format of the lines below one header, which lacks the columns `missing_keys`."""

    layout: TableLayout
    separator: str
    indices: dict[ColumnKey, int]
    missing_keys: list[ColumnKey]
    has_spaced_timestamps: bool


def iter_csv_tables(
    data_file: DataFile, selection: ColumnSelection, dialect: Dialect
) -> Iterator[RawTable]:
    """Yield the selected columns, as one table for each block and each header within it."""
    path, blocks = data_file.path, _iter_blocks(data_file, dialect)
    first_block = next(blocks)
    separator = dialect.separator or detect_separator(_get_sample_lines(first_block))
    names = _get_column_names(first_block, path, selection, separator, dialect.header)
    sections = _iter_sections(
        chain([first_block], blocks), names.values(), separator, dialect, selection.is_long_format
    )
    formats: list[_SectionFormat] = []
    next_line = 1
    for header, section in sections:
        line, next_line = next_line, next_line + _count_newlines(section)
        header_line_count, is_changed = 0, False
        if formats and header == formats[-1].layout.names:
            header_line_count = 1
        elif header or not formats:
            if formats and selection.keys:
                _reject_renamed(formats[-1].layout.names, header, names.values(), path, line)
            header_line = 1 if formats else dialect.header
            try:
                formats.append(
                    _detect_format(section, path, selection, names, separator, header_line)
                )
            except EmptyFile:
                if not header or next_line - line > _MAX_HEADER_TO_DATA_LINES:
                    raise
                continue
            header_line_count = formats[-1].layout.data_start
            is_changed = len(formats) > 1 and not selection.is_long_format
        body = section[_get_line_offset(section, header_line_count) :]
        if body := _strip_annotations(body) if selection.is_long_format else body:
            table = _parse_lines(body, line + header_line_count, path, formats[-1])
            yield replace(table, header_change_count=int(is_changed))
    if not formats:
        raise EmptyFile(f"{path} has no rows of data. Check that the export finished.")
    for key in formats[0].missing_keys:
        if all(key in section_format.missing_keys for section_format in formats):
            get_column_index(key, formats[0].layout, str(path))  # Raises the missing column error.


def _iter_blocks(data_file: DataFile, dialect: Dialect) -> Iterator[bytes]:
    """Yield UTF-8 blocks that end in a data row, with each row on one line."""
    for block in _iter_raw_blocks(data_file):
        text = convert_to_utf8(block, data_file.path, dialect.encoding)
        yield _join_multiline_rows(text, dialect.separator)


def _iter_raw_blocks(data_file: DataFile) -> Iterator[bytes]:
    # NUL bytes indicate UTF-16 or UTF-32, which cannot be split at a newline byte.
    if data_file.storage_path.stat().st_size <= _BLOCK_BYTES or b"\0" in data_file.read_head():
        yield data_file.read_bytes(MAX_FILE_BYTES)
        return
    with data_file.storage_path.open("rb") as file:
        while block := file.read(_BLOCK_BYTES) + file.readline():
            lines, quote_count = [block], block.count(b'"') if b'"' in block else 0
            # Do not split within a quoted cell, or between a header and its first data row.
            for line in islice(file, _MAX_LINES_PER_ROW):
                lines.append(line)
                quote_count += line.count(b'"')
                if quote_count % 2 == 0 and re.search(rb"\d[:.,]\d", line):
                    break
            yield b"".join(lines)


def _join_multiline_rows(text: bytes, separator: str | None) -> bytes:
    """Join the lines of rows whose quoted cells contain newlines. Stray quotes are ignored."""
    if b'"' not in text:
        return text
    codes = np.frombuffer(text, np.uint8)
    line_ends = np.append(np.flatnonzero(codes == ord("\n")), len(codes))
    quotes_before = np.searchsorted(np.flatnonzero(codes == ord('"')), line_ends)
    unbalanced = np.flatnonzero(np.diff(quotes_before, prepend=0) % 2)
    if len(unbalanced) < 2:
        return text
    lines, joined_end = text.split(b"\n"), -1
    for start, end in pairwise(unbalanced.tolist()):
        if start <= joined_end or end - start >= _MAX_LINES_PER_ROW:
            continue
        decoded = [line.decode() for line in lines[start : end + 1]]
        if any(_is_single_row(decoded, candidate) for candidate in separator or ",;\t| "):
            markers = [CONTINUATION_MARKER.encode()] * (end - start)
            lines[start : end + 1] = [" ".join(decoded).encode(), *markers]
            joined_end = end
    return b"\n".join(lines)


def _is_single_row(lines: list[str], separator: str) -> bool:
    escaped, joined = re.escape(separator), " ".join(lines)
    cell = rf'(?: *+"(?:[^"]|"")*+" *|[^"{escaped}]*+)'
    if not re.fullmatch(rf"{cell}(?:{escaped}{cell})*+", joined):
        return False
    # Complete rows between two quotes mean that the quotes are stray.
    width = len(split_line(joined, separator))
    rows = (split_line(line.replace('"', ""), separator) for line in lines[1:])
    return width > 1 and not any(len(row) >= width and is_number_or_time(row[0]) for row in rows)


def _iter_sections(
    blocks: Iterable[bytes],
    names: Iterable[str],
    separator: str,
    dialect: Dialect,
    is_long_format: bool,
) -> Iterator[tuple[Row, bytes]]:
    """Split `blocks` at headers. Yield each section's header row, or [], and its whole text.

    In wide format, an unchanged header stays among the rows, where it is counted as repeated.
    """
    previous: Row = []
    for block_index, block in enumerate(blocks):
        start, header = 0, list[str]()
        search_start = 0 if block_index else _get_line_offset(block, (dialect.header or 1) - 1)
        for offset, end, row in _iter_header_rows(block, search_start, list(names), separator):
            if not is_long_format and (
                _normalize_header(row) == _normalize_header(previous)
                or not _is_followed_by_data(block, end, get_trimmed_width(row), separator)
            ):
                continue
            if previous or block_index:  # The first section also holds the file's preamble.
                yield header, block[start:offset]
                start = offset
            header = previous = row
        yield header, block[start:]


def _iter_header_rows(
    text: bytes, start: int, names: list[str], separator: str
) -> Iterator[tuple[int, int, Row]]:
    """Yield the start, end and cells of each non-numeric line with `names[0]` and another name."""
    anchor = next((name.encode() for name in names if name), b"")
    # Numeric rows lack most letters, and a search for one byte is far faster than for a pattern.
    if not anchor or not all(letter in text for letter in anchor):
        return
    normalized_names, end = set(map(normalize_name, names)) - {""}, start
    for match in re.finditer(re.escape(anchor) + rb"(?!\w)", text):
        if match.start() < end:
            continue
        start = text.rfind(b"\n", 0, match.start()) + 1
        end = text.find(b"\n", match.start()) + 1 or len(text)
        row = [cell.strip() for cell in split_line(text[start:end].decode().strip("\n"), separator)]
        name_count = len(normalized_names.intersection(map(normalize_name, row)))
        if name_count >= 2 and not any(map(is_number_or_time, row)):
            yield start, end, row


def _is_followed_by_data(text: bytes, start: int, width: int, separator: str) -> bool:
    """Distinguish a header from a channel list in the preamble, by the data row below it."""
    lines = text[start : start + 1000 + 100 * width].decode(errors="ignore").split("\n")
    for line in lines[:_MAX_HEADER_TO_DATA_LINES]:
        row = split_line(line, separator)
        if sum(map(is_number_or_time, row)) >= max(2, width / 4):
            return len(row) >= width
    return False


def _normalize_header(header: Row) -> list[str]:
    return [normalize_name(cell) for cell in header[: get_trimmed_width(header)]]


def _reject_renamed(old: Row, new: Row, names: Iterable[str], path: Path, line: int) -> None:
    """Reject a header in which a selected column may have been either renamed or replaced."""
    old, new = _normalize_header(old), _normalize_header(new)
    for name in names if len(old) == len(new) else ():
        if normalize_name(name) in set(old).difference(new):
            raise InputError(
                f"{path}, line {line}: the header is repeated with other columns, and without "
                f"{name!r}. Restore that name, or split the file at this line."
            )


def _get_column_names(
    text: bytes, path: Path, selection: ColumnSelection, separator: str, header_line: int | None
) -> dict[ColumnKey, str]:
    """Return each key's column name, or {} if the names do not identify the columns."""
    if selection.keys and all(isinstance(key, str) for key in selection.keys):
        return {key: str(key) for key in selection.keys}
    section_format = _detect_format(text, path, selection, {}, separator, header_line)
    layout, indices = section_format.layout, section_format.indices
    padded, counts = [*layout.names, *[""] * layout.width], Counter(layout.names)
    names = {key: padded[indices[key]] for key in selection.keys or indices}
    return names if all(counts[name] == 1 for name in names.values()) else {}


def _detect_format(
    text: bytes,
    path: Path,
    selection: ColumnSelection,
    names: dict[ColumnKey, str],
    separator: str,
    header_line: int | None,
) -> _SectionFormat:
    """Detect a section's layout, and find each key's column by its entry in `names`."""
    lines = _get_sample_lines(text)
    rows = [split_line(line, separator) for line in lines]
    if (width := max(map(len, rows))) > MAX_CSV_COLUMNS:
        raise InputError(
            f"{path} has {width:,} columns, and the limit is {MAX_CSV_COLUMNS:,}. Export fewer "
            "columns, with one row for each timestamp."
        )
    layout = detect_layout(rows, selection.keys, header_line, str(path))
    has_spaced_timestamps = separator == " " and 0 < len(layout.names) < layout.width
    if has_spaced_timestamps:
        rows = [split_line(_quote_timestamps(line), " ") for line in lines]
        layout = detect_layout(rows, selection.keys, header_line, str(path))
    rows = rows[layout.data_start :]
    _check_header_width(rows, layout, path, is_space_separated=separator == " ")
    header = set(map(normalize_name, layout.names))
    present = {key: name for key, name in names.items() if normalize_name(name) in header}
    if not present or selection.is_long_format:
        present = names  # `resolve_indices` then rejects any missing column.
    selection.reject_long_format(layout, rows, path)
    by_name = replace(selection, keys=list(present.values())) if names else selection
    by_name_indices = by_name.resolve_indices(layout, rows, path)
    indices = {key: by_name_indices[name] for key, name in present.items()}
    indices |= {key: index for key, index in by_name_indices.items() if key not in present.values()}
    missing_keys = [key for key in names if key not in present]
    return _SectionFormat(layout, separator, indices, missing_keys, has_spaced_timestamps)


def _get_sample_lines(text: bytes) -> list[str]:
    """Return the first lines of `text`, including a few complete ones if they are very long."""
    size = max(_SAMPLE_BYTES, _get_line_offset(text[: 1 << 23], _MIN_SAMPLE_ROWS))
    return text[:size].decode(errors="ignore").split("\n")[:SAMPLE_ROWS]


def _count_newlines(text: bytes) -> int:
    # Five times as fast as `bytes.count`.
    return int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord("\n")))


def _get_line_offset(text: bytes, line_count: int) -> int:
    return sum(map(len, islice(BytesIO(text), line_count)))


def _quote_timestamps(text: str) -> str:
    """Quote each date and time pair, so that it is one cell of a space-separated table."""
    return _DATE_SPACE_TIME.sub(r'"\1 \2"', text)


def _check_header_width(
    rows: list[Row], layout: TableLayout, path: Path, is_space_separated: bool
) -> None:
    """Reject a header whose names do not map one-to-one to the columns of the data `rows`."""
    if layout.header_index is None:
        return
    name_count = get_trimmed_width(layout.names)
    value_count = np.median([get_trimmed_width(row) for row in rows if row])
    if value_count > len(layout.names) or (is_space_separated and name_count != layout.width):
        raise InputError(
            f"{path}, line {layout.header_index + 1}: the header has {name_count} names, but the "
            f"rows have {layout.width} values. Is the separator also the decimal mark or a "
            "thousands mark, or part of a name? Correct the file, or set `header: 0` and give the "
            "columns by position."
        )


def _strip_annotations(body: bytes) -> bytes:
    """Strip the trailing comments and blank lines, which precede the next table's header."""
    end = len(body)
    while end:
        start = body.rfind(b"\n", 0, end - 1) + 1
        line = body[start:end].strip()
        if line and not _ANNOTATION.match(line):
            break
        end = start
    return body[:end]


def _parse_lines(
    text: bytes, first_line: int, path: Path, section_format: _SectionFormat
) -> RawTable:
    """Parse data lines with Arrow, or one by one if any is irregular."""
    layout, indices = section_format.layout, section_format.indices
    separator, is_terminated = section_format.separator, text.endswith(b"\n")
    if section_format.has_spaced_timestamps:
        text = _quote_timestamps(text.decode()).encode()
    line_count = _count_newlines(text) + (not is_terminated)
    parsed = _parse_with_arrow(text, section_format)
    # Fewer rows than lines means that a stray quote has merged some.
    if parsed is not None and len(parsed) == line_count:
        columns = {key: parsed[str(index)] for key, index in indices.items()}
        table = RawTable.from_columns(path, layout, columns, first_line)
    else:
        rows = (split_line(line.decode().strip("\n\0\x1a"), separator) for line in BytesIO(text))
        table = convert_rows_to_table(path, layout, indices, rows, first_line, separator == ",")
    nulls = pa.chunked_array([pa.nulls(len(table.line_numbers), pa.string())])
    last_key = next((key for key, index in indices.items() if index == layout.width - 1), None)
    return replace(
        table,
        columns=table.columns | dict.fromkeys(section_format.missing_keys, nulls),
        unterminated_key=None if is_terminated else last_key,
        missing_ranges=tuple(
            MissingColumnRange(key, first_line - 1, first_line + line_count - 1)
            for key in section_format.missing_keys
        ),
    )


def _parse_with_arrow(text: bytes, section_format: _SectionFormat) -> pa.Table | None:
    """Return the selected columns as strings, or None unless all rows have the same width."""
    width, indices = section_format.layout.width, section_format.indices.values()
    if section_format.separator == " " or max(indices) >= width:
        return None
    column_names = sorted(set(map(str, indices)))
    try:
        return csv.read_csv(
            pa.BufferReader(text),
            csv.ReadOptions(column_names=list(map(str, range(width))), use_threads=False),
            csv.ParseOptions(delimiter=section_format.separator, ignore_empty_lines=False),
            csv.ConvertOptions(
                include_columns=column_names,
                column_types=dict.fromkeys(column_names, pa.string()),
                null_values=[""],
                strings_can_be_null=True,
                check_utf8=False,
            ),
        )
    except pa.ArrowInvalid:
        return None
