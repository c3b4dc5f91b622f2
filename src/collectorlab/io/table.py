"""The unparsed columns of a table, and the selection of columns to read."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from collectorlab.errors import InputError
from collectorlab.io.files import normalize_name
from collectorlab.io.header import (
    ColumnKey,
    Row,
    TableLayout,
    find_text_columns,
    get_column_index,
    get_trimmed_width,
    is_number_or_time,
)
from collectorlab.physics.common import Array

MAX_FILE_BYTES = 4_000_000_000
MAX_ROWS = 20_000_000
SAMPLE_ROWS = 400  # Rows from which a layout is detected.
# Replaces a line joined to the previous one, to preserve line numbers.
CONTINUATION_MARKER = "\x1f"
_SPLIT_NUMBER = re.compile(r"(?<![^,])(?=(-?[1-9]\d{0,2},\d{3}(?:\.\d+)?)(?![^,]))")
# Normalized names of the columns that hold a row's device and its unit.
DEVICE_COLUMN_PATTERN = re.compile(
    r"(device|sensor|entity|logger|node|host|station|meter|serial|location|site|plant|channel"
    r"|address|measurement|field|topic|gerät|anlage|)(id|name|no|nr|number|)"
)
UNIT_COLUMN_PATTERN = re.compile(r"(.*\.)?(units?|unitofmeasure(ment)?|uom|einheit|unité|unidad)")


class MissingColumnRange(NamedTuple):
    """The lines under a header that lacks the column `key`."""

    key: ColumnKey
    header_line: int
    last_line: int


@dataclass(frozen=True)
class RawTable:
    """Columns by key: strings, or float64 and timestamps if the source stores those types.

    A `malformed` row is too short or too long, and its cells are null.
    """

    path: Path
    layout: TableLayout
    columns: dict[ColumnKey, pa.ChunkedArray]
    line_numbers: Array
    malformed: Array
    unterminated_key: ColumnKey | None = None  # The last column, if the final newline is missing.
    row_label: str = "line"  # What `line_numbers` counts.
    split_number: str = ""  # A number whose unquoted comma may have made its row too long.
    header_change_count: int = 0  # Changed headers are not among the rows.
    missing_ranges: tuple[MissingColumnRange, ...] = ()

    @classmethod
    def from_columns(
        cls,
        path: Path,
        layout: TableLayout,
        columns: dict[ColumnKey, pa.ChunkedArray],
        first_line: int,
        row_label: str = "line",
    ) -> RawTable:
        """Return a table of well-formed rows, numbered consecutively from `first_line`."""
        row_count = len(next(iter(columns.values())))
        line_numbers, malformed = np.arange(row_count) + first_line, np.zeros(row_count, bool)
        return cls(path, layout, columns, line_numbers, malformed, row_label=row_label)

    @property
    def is_unterminated(self) -> bool:
        return self.unterminated_key is not None

    def format_location(self, row: int) -> str:
        return f"{self.path.name}, {self.row_label} {self.line_numbers[row]}"

    def get_header_cells(self, key: ColumnKey) -> list[str]:
        """Return a column's name, and its cell in the units row if there is one."""
        index = get_column_index(key, self.layout, str(self.path))
        return [row[index] for row in (self.layout.names, self.layout.units) if index < len(row)]

    def filter_rows(self, mask: Array) -> RawTable:
        if mask.all():
            return self
        columns = {key: column.filter(pa.array(mask)) for key, column in self.columns.items()}
        line_numbers, malformed = self.line_numbers[mask], self.malformed[mask]
        return replace(self, columns=columns, line_numbers=line_numbers, malformed=malformed)


@dataclass(frozen=True)
class ColumnSelection:
    """The columns to read: those of `keys`, or all of them by position if `keys` is empty.

    A table may lack the `optional_keys`. `include_labels` adds, by name, the columns that may
    identify a device or a unit. `sensor_names` are the sensors requested from a long-format table.
    """

    keys: Sequence[ColumnKey]
    optional_keys: Sequence[ColumnKey] = ()
    include_labels: bool = False
    sensor_names: Sequence[str] = ()

    @property
    def is_long_format(self) -> bool:
        return bool(self.sensor_names)

    def resolve_indices(
        self, layout: TableLayout, rows: Sequence[Row], path: Path
    ) -> dict[ColumnKey, int]:
        """Return each selected column's zero-based index. `rows` is a sample of the data rows."""
        self.reject_long_format(layout, rows, path)
        header = [normalize_name(name) for name in layout.names]
        optional_keys = [
            key
            for key in self.optional_keys
            if isinstance(key, int) or normalize_name(key) in header
        ]
        keys = [*self.keys, *optional_keys] if self.keys else range(1, layout.width + 1)
        indices = {key: get_column_index(key, layout, str(path)) for key in keys}
        text_columns = find_text_columns(layout, rows[:20])
        patterns = (DEVICE_COLUMN_PATTERN, UNIT_COLUMN_PATTERN)
        for index, name in enumerate(layout.names[: layout.width] if self.include_labels else []):
            is_label = name in text_columns or any(p.fullmatch(header[index]) for p in patterns)
            is_unused = name and index not in indices.values()
            if is_label and is_unused and header.count(header[index]) == 1:
                indices[name] = index
        return indices

    def reject_long_format(self, layout: TableLayout, rows: Sequence[Row], path: Path) -> None:
        """Raise `InputError` if a key that the header lacks occurs as a cell of `rows`."""
        missing = {normalize_name(key) for key in self.keys if isinstance(key, str)}
        missing -= set(map(normalize_name, layout.names))
        for row in rows if missing else ():
            for name, cell in zip(layout.names, row, strict=False):
                if normalize_name(cell) in missing and any(map(is_number_or_time, row)):
                    raise InputError(
                        f"{path}: {cell.strip()!r} is not a column, but a value of the column "
                        f"{name!r}, so the file is in long format. Set `names: {name}`, and set "
                        "`values` to the column that holds the readings."
                    )


def check_row_count(row_count: int, location: object) -> None:
    """Raise `InputError` if `row_count` exceeds `MAX_ROWS`."""
    if row_count > MAX_ROWS:
        raise InputError(
            f"{location} has {row_count:,} rows or more, and the limit is {MAX_ROWS:,}. Read a "
            "shorter period, or average the rows first."
        )


def format_column(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return `column` as strings that parse back to the same values."""
    if not pa.types.is_floating(column.type):
        return column.cast(pa.string())
    try:
        return column.cast(pa.int64()).cast(pa.string())
    except pa.ArrowInvalid:
        # An exponent keeps the point in 1.234 from parsing as a thousands mark.
        return pc.replace_substring_regex(column.cast(pa.string()), r"\.\d\d\d$", r"\0e0")


def concatenate_column(tables: Sequence[RawTable], key: ColumnKey) -> pa.ChunkedArray:
    """Concatenate the column `key`: as strings if its types differ, null where it is missing."""
    types = {table.columns[key].type for table in tables if key in table.columns}
    data_type = types.pop() if len(types) == 1 else pa.string()
    chunks = []
    for table in tables:
        if (column := table.columns.get(key)) is None:
            chunks.append(pa.nulls(len(table.line_numbers), data_type))
        else:
            chunks += (column if column.type == data_type else format_column(column)).chunks
    return pa.chunked_array(chunks, data_type)


def concatenate_tables(tables: Sequence[RawTable]) -> RawTable:
    """Concatenate `tables` by row. A column is null in the rows of a table that lacks it."""
    if len(tables) == 1:
        return tables[0]
    keys = dict.fromkeys(key for table in tables for key in table.columns)
    columns = {key: concatenate_column(tables, key) for key in keys}
    # The names of columns that only later headers have follow those of the first header.
    layout = tables[0].layout
    added = set(map(normalize_name, {name for table in tables for name in table.layout.names}))
    added -= set(map(normalize_name, layout.names))
    names = [key for key in columns if isinstance(key, str) and normalize_name(key) in added]
    return replace(
        tables[0],
        layout=replace(layout, names=[*layout.names, *names]),
        columns=columns,
        line_numbers=np.concatenate([table.line_numbers for table in tables]),
        malformed=np.concatenate([table.malformed for table in tables]),
        unterminated_key=tables[-1].unterminated_key,
        split_number=next((table.split_number for table in tables if table.split_number), ""),
        header_change_count=sum(table.header_change_count for table in tables),
        missing_ranges=tuple(chain(*(table.missing_ranges for table in tables))),
    )


def convert_rows_to_table(
    path: Path,
    layout: TableLayout,
    indices: dict[ColumnKey, int],
    rows: Iterable[Row],
    first_line: int,
    is_comma_separated: bool = False,
) -> RawTable:
    """Build a table from split `rows`, and mask those that are too short or too long."""
    header_width, max_width = (
        len(layout.names) or layout.width,
        max(layout.width, len(layout.names)),
    )
    # A short line may end within a number, so its last cell is not trusted.
    min_width = min(layout.width, max(indices.values()) + 2)
    chunks: dict[ColumnKey, list[pa.Array]] = {key: [] for key in indices}
    malformed: list[bool] = []
    continued: list[bool] = []
    remaining, split_numbers = iter(rows), list[str]()
    while batch := list(islice(remaining, 50_000)):
        split = _find_split_numbers(batch, header_width) if is_comma_separated else {}
        split_numbers += split.values()
        continued += [row == [CONTINUATION_MARKER] for row in batch]
        for index, row in enumerate(batch):
            width = get_trimmed_width(row)
            is_malformed = (
                index in split or width > max_width or (width > 0 and len(row) < min_width)
            )
            malformed.append(is_malformed)
            batch[index] = [] if is_malformed else row
        for key, index in indices.items():
            cells = [row[index] or None if index < len(row) else None for row in batch]
            chunks[key].append(pa.array(cells, pa.string()))
    return RawTable(
        path=path,
        layout=layout,
        columns={key: pa.chunked_array(parts, pa.string()) for key, parts in chunks.items()},
        line_numbers=np.arange(len(malformed)) + first_line,
        malformed=np.array(malformed, bool),
        split_number=split_numbers[0] if len(split_numbers) > sum(malformed) / 2 else "",
    ).filter_rows(~np.array(continued, bool))


def _find_split_numbers(rows: list[Row], width: int) -> dict[int, str]:
    """Return, by row index, the unquoted numbers such as 1,250 that made a row too long."""
    long_rows = [index for index, row in enumerate(rows) if len(row) > width]
    if not long_rows:
        return {}
    # Where the last column is empty, a split number pushes a value into it.
    widths = [get_trimmed_width(row) for row in rows if len(row) == width]
    median_width = np.median(widths) if widths else width
    matches = {
        index: _SPLIT_NUMBER.findall(",".join(rows[index]))
        for index in long_rows
        if get_trimmed_width(rows[index]) > median_width
    }
    return {index: numbers[-1] for index, numbers in matches.items() if numbers}


def find_non_data_rows(table: RawTable) -> tuple[Array, Array]:
    """Return masks of the blank rows and of the repeated headers. Reject a changed header."""
    digitless = np.ones(len(table.line_numbers), bool)
    for column in table.columns.values():
        if digitless.any():
            is_text = column.type == pa.string()
            has_digit = (
                pc.match_substring_regex(column, r"^\W*\d") if is_text else column.is_valid()
            )
            digitless &= ~pc.fill_null(has_digit, False).to_numpy()
    blank, headers = np.zeros_like(digitless), np.zeros_like(digitless)
    candidates = np.flatnonzero(digitless & ~table.malformed)
    if len(candidates) == 0:
        return blank, headers
    names = [normalize_name("".join(table.get_header_cells(key)[:1])) for key in table.columns]
    texts = [column.take(candidates).to_pylist() for column in table.columns.values()]
    for row, *row_texts in zip(candidates, *texts, strict=True):
        tokens = [normalize_name(text or "") for text in row_texts]
        blank[row] = not any(tokens)
        headers[row] = any(token and token in names for token in tokens)
        changed = [
            token
            for token, name in zip(tokens, names, strict=True)
            if token and name and token != name
        ]
        if headers[row] and changed:
            difference = "its columns in another order" if changed[0] in names else "other columns"
            raise InputError(
                f"{table.format_location(int(row))}: the header is repeated with {difference}. "
                "Split the file at this line; each file has its own header."
            )
    return blank, headers
