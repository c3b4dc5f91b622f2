"""Detection of a table's separator, header row and first data row."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field, StrictInt, StrictStr, field_validator

from collectorlab.errors import EmptyFile, InputError, format_suggestion
from collectorlab.io.files import normalize_name
from collectorlab.io.yaml import Count, Schema

ColumnKey = str | int
Row = list[str]

_NUMBER = re.compile(r"[-+−]?(\d[\d'\xa0\u202f]*([.,]\d+)*[.,]?|[.,]\d+)([eE][-+]?\d+)?|(?i:nan)")
_TIMESTAMP = re.compile(r"\d{1,2}:\d\d|\d{1,4}[-/.]\w{1,9}[-/.]\d{1,4}|\d \w{3,9},? \d{4}")
_NUMBER_WITH_UNIT = re.compile(
    r"[-+−]? *\d[\d.,]*\s?([°º] ?[CF]?|℃|%|K|[kM]?Wh?|m[3³]|bar|[^\W\d]{1,3}3?/\S{1,4})"
)
_QUOTED = re.compile(r'"[^"]*"')
_YEAR_OR_UNIX = re.compile(r"(19|20)\d\d(\d{4}:?\d*)?|1\d{9,18}")


class MissingColumnError(InputError):
    """The header lacks the requested column `key`."""

    def __init__(self, message: str, key: str | None = None) -> None:
        super().__init__(message)
        self.key = key


class Dialect(Schema):
    """Overrides for the detected format of a table file."""

    encoding: str | None = None
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    # One-based line number; 0 for no header.
    header: Annotated[StrictInt, Field(ge=0)] | None = None
    sheet: StrictStr | Count | None = None

    @field_validator("encoding")
    @classmethod
    def _validate_encoding(cls, encoding: str | None) -> str | None:
        try:
            b"1234".decode(encoding or "utf-8", errors="replace")
        except LookupError, UnicodeError:
            raise ValueError(f"{encoding!r} is not a text encoding. Try utf-8 or cp1252.") from None
        return encoding and codecs.lookup(encoding).name

    @field_validator("separator")
    @classmethod
    def _validate_separator(cls, raw_value: str | None) -> str | None:
        if raw_value is None:
            return None
        aliases = {"tab": "\t", "\\t": "\t", "space": " ", "whitespace": " "}
        separator = aliases.get(raw_value, raw_value)
        if len(separator) != 1 or not separator.isascii() or separator in '"\r\n':
            raise ValueError("give one character, `tab` or `whitespace`.")
        return separator


@dataclass(frozen=True)
class TableLayout:
    """A table's position in its file. `data_start` and `header_index` are zero-based lines."""

    data_start: int
    width: int
    header_index: int | None
    names: Row
    units: Row

    @classmethod
    def from_names(cls, names: Row) -> TableLayout:
        """Return the layout of a format that stores its column names apart from the rows."""
        return cls(data_start=0, width=len(names), header_index=0, names=names, units=[])


def split_line(line: str, separator: str) -> Row:
    """Split a line into cells. The separator " " means any run of whitespace."""
    if separator == " ":
        return [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|([^ \t]+)', line)]
    if '"' not in line:
        return line.split(separator)
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:  # An oversized field: the row is then reported as malformed.
        return [line[:100]]


def is_number_or_time(cell: str) -> bool:
    """Return whether `cell` is a number, optionally with a unit, or a date or time."""
    cell = cell.strip()
    number = _NUMBER.fullmatch(cell) or _NUMBER_WITH_UNIT.fullmatch(cell)
    return bool(number or (len(cell) < 40 and _TIMESTAMP.search(cell)))


def _compute_value_fraction(row: Row) -> float:
    nonempty = [cell for cell in row if cell.strip()]
    return sum(map(is_number_or_time, nonempty)) / len(nonempty) if nonempty else 0.0


def detect_separator(lines: list[str]) -> str:
    """Return the separator declared by `sep=`, or the one common to most data lines."""
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0]):
        return declared[1]
    nonempty = [line for line in lines if line.strip()]
    numeric = [line for line in nonempty if sum(map(str.isdigit, line)) > len(line) / 4]
    sample = (numeric or nonempty)[-40:]
    # Ignore quoted text, unless the whole line is quoted.
    unquoted = [_QUOTED.sub("", line) or line for line in sample]
    candidates = [
        separator
        for separator in "\t;|,"
        if sum(separator in line for line in unquoted) > len(unquoted) / 2
    ]
    if candidates != [","]:
        return candidates[0] if candidates else " "
    # If only commas occur, they may be decimal marks in a space-separated table.
    space_rows = [split_line(line, " ") for line in sample]
    is_space_separated = all(
        len(row) > 1 and all(cell.count(",") < 2 and is_number_or_time(cell) for cell in row)
        for row in space_rows
    ) and not any(re.search(r":\d\d\S*,|,\s|,\d*\.|,\d+[-/]\d", line) for line in sample)
    return " " if is_space_separated else ","


def get_trimmed_width(row: Row) -> int:
    """Return the length of `row` without trailing empty cells."""
    return next((index + 1 for index in reversed(range(len(row))) if row[index].strip()), 0)


def detect_layout(
    rows: list[Row], keys: Sequence[ColumnKey], header: int | None, location: str
) -> TableLayout:
    """Locate the table in a file's first `rows`. `header` is a one-based line, or 0 for none."""
    names = {normalize_name(key) for key in keys if isinstance(key, str)}
    header_index = header - 1 if header else None
    if header is None and names:
        match_counts = [len(names & set(map(normalize_name, row))) for row in rows]
        header_index = match_counts.index(max(match_counts)) if any(match_counts) else None
    if header is None and header_index is None:
        rows = _clear_metadata_table(rows)
    start = 0 if header_index is None else header_index + 1
    # A wide table may be mostly text, so one value per row suffices below a known header.
    min_fraction = 0.5 if header_index is None else 0.01
    fractions = {i: _compute_value_fraction(rows[i]) for i in range(start, len(rows))}
    data_indices = [i for i, fraction in fractions.items() if fraction >= min_fraction]
    data_indices = data_indices or [i for i, fraction in fractions.items() if fraction > 0.2]
    if not data_indices:
        raise EmptyFile(f"{location} has no rows of data. Check that the export finished.")
    width = Counter(len(rows[i]) for i in data_indices).most_common(1)[0][0]
    if header_index is None:
        # In a padded preamble, a line such as `Interval,60,,,` is as wide as the data.
        full_width = [i for i in data_indices if len(rows[i]) == width]
        starts = (
            i
            for i in full_width
            if is_number_or_time(rows[i][0]) or get_trimmed_width(rows[i]) > width / 2
        )
        data_start = next(starts, full_width[0])
        header_index = _infer_header_index(rows[:data_start], width) if header is None else None
    else:
        data_start = data_indices[0]
    if header_index is None:
        data_start = _include_truncated_rows(rows, data_start)
        return TableLayout(
            data_start=data_start, width=width, header_index=None, names=[], units=[]
        )
    units = rows[header_index + 1] if header_index + 1 < data_start else []
    column_names = [cell.strip() for cell in rows[header_index]]
    return TableLayout(
        data_start=data_start,
        width=width,
        header_index=header_index,
        names=column_names,
        units=units,
    )


def _include_truncated_rows(rows: list[Row], data_start: int) -> int:
    """Move `data_start` up over truncated rows, so that they are counted as malformed."""
    if _TIMESTAMP.search(rows[data_start][0]) or re.match(r"\d{9}", rows[data_start][0]):
        while (
            data_start > 0
            and len(rows[data_start - 1]) > 1
            and _compute_value_fraction(rows[data_start - 1]) == 1
        ):
            data_start -= 1
    return data_start


def find_text_columns(layout: TableLayout, rows: Sequence[Row]) -> list[str]:
    """Return the names of the columns in which most of `rows` hold non-numeric text."""
    counts = Counter(
        index
        for row in rows
        for index, cell in enumerate(row)
        if re.search(r"[^\W\d]", cell) and not is_number_or_time(cell)
    )
    return [name for index, name in enumerate(layout.names) if counts[index] > len(rows) / 2]


def _infer_header_index(preamble: list[Row], width: int) -> int | None:
    """Return the row with the most distinct labels among the last five of `preamble`."""
    scores = {
        index: len({cell for cell in row[:width] if cell.strip() and not is_number_or_time(cell)})
        for index, row in enumerate(preamble)
        if index >= len(preamble) - 5
        and get_trimmed_width(row) <= width + 1
        and _compute_value_fraction(row) < 0.2
    }
    best = max(scores, key=lambda index: scores[index], default=None)
    return best if best is not None and scores[best] >= width / 2 else None


def _clear_metadata_table(rows: list[Row]) -> list[Row]:
    """Clear a table without timestamps, such as a channel list, that precedes the header."""
    data_indices = [i for i, row in enumerate(rows) if _compute_value_fraction(row) >= 0.5]
    dated_indices = [i for i in data_indices if _has_timestamp(rows[i])]
    if len(dated_indices) <= len(data_indices) / 2 or dated_indices[0] == data_indices[0]:
        return rows
    end = data_indices[data_indices.index(dated_indices[0]) - 1] + 1
    width = get_trimmed_width(rows[dated_indices[0]])
    if _infer_header_index(rows[end : dated_indices[0]], width) is None:
        return rows
    return [[] if index < end else row for index, row in enumerate(rows)]


def _has_timestamp(row: Row) -> bool:
    return bool(_YEAR_OR_UNIX.fullmatch(row[0].strip())) or any(map(_TIMESTAMP.search, row))


def get_column_index(key: ColumnKey, layout: TableLayout, location: str) -> int:
    """Return the zero-based index of a column, given its name or one-based position."""
    if isinstance(key, int):
        if key > max(layout.width, len(layout.names)):
            raise InputError(f"{location} has {layout.width} columns, so there is no column {key}.")
        return key - 1
    if layout.header_index is None:
        raise MissingColumnError(
            f"{location} has no header line that names the column {key!r}. Give columns by their "
            "position from 1, or set `header` to the header's line number."
        )
    exact = [index for index, name in enumerate(layout.names) if name == key.strip()]
    indices = exact or [
        i for i, name in enumerate(layout.names) if normalize_name(name) == normalize_name(key)
    ]
    header_location = f"{location}, line {layout.header_index + 1}"
    if not indices:
        suggestion = format_suggestion(key, filter(None, layout.names))
        raise MissingColumnError(
            f"{header_location}: there is no column {key!r}. {suggestion}", key
        )
    if len(indices) > 1:
        positions = " or ".join(str(index + 1) for index in indices)
        raise InputError(
            f"{header_location}: several columns are named {key!r}. Give a position: {positions}."
        )
    return indices[0]


def format_cell(cell: object) -> str:
    """Format a typed cell as text that parses identically under either decimal mark."""
    if isinstance(cell, float):
        # An exponent rules out a thousands mark, and 17 digits round-trip a float.
        return str(int(cell)) if cell.is_integer() else f"{cell:.16e}"
    return str(cell)
