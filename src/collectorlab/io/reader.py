"""Reading of CSV, workbook, JSON and Parquet files, and DataFrames, into raw tables."""

import re
import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import parquet

from collectorlab.errors import InputError, format_suggestion
from collectorlab.io.archives import DataFile, DecompressionBudget, open_data_files
from collectorlab.io.csv import iter_csv_tables
from collectorlab.io.excel import is_workbook, read_workbook_table
from collectorlab.io.files import convert_to_utf8, detect_encoding, normalize_name
from collectorlab.io.header import ColumnKey, Dialect, MissingColumnError, TableLayout, format_cell
from collectorlab.io.json import clear_leading_comments, is_json, read_json_table
from collectorlab.io.table import (
    MAX_FILE_BYTES,
    ColumnSelection,
    MissingColumnRange,
    RawTable,
    check_row_count,
    concatenate_tables,
    format_column,
)

_PARQUET_SIGNATURE = b"PAR1"
_UNNAMED_INDEX = "__index_level_0__"
_BATCH_ROWS = 1 << 18
_BYTES_PER_NUMBER = 8
_HEAD_BYTES = 1 << 16


def read_columns(path: Path, keys: Sequence[ColumnKey] | None, dialect: Dialect) -> RawTable:
    """Read the columns `keys` as strings, or with None all those of an archive's first file."""
    with open_data_files(path) as data_files:
        if keys and len(data_files) > 1:
            raise InputError(f"{path} holds {len(data_files)} files. Extract the one to read.")
        table = read_raw_table(data_files[0], ColumnSelection(keys or []), dialect)
    return replace(table, columns={key: format_column(c) for key, c in table.columns.items()})


def read_raw_table(data_file: DataFile, selection: ColumnSelection, dialect: Dialect) -> RawTable:
    """Read the selected columns of a file as one table of at most `MAX_ROWS` rows."""
    tables, row_count = [], 0
    for table in iter_raw_tables(data_file, selection, dialect):
        tables.append(table)
        row_count += len(table.line_numbers)
        check_row_count(row_count, data_file.path)
    return concatenate_tables(tables)


def read_partial_table(
    data_file: DataFile, selection: ColumnSelection, dialect: Dialect, nullable: Sequence[ColumnKey]
) -> tuple[RawTable, list[MissingColumnError]]:
    """Read a file that may lack all but one of the `nullable` keys, which are then null.

    Returns the table, and the error for each key that it lacks.
    """
    try:
        return read_raw_table(data_file, selection, dialect), []
    except MissingColumnError as error:
        key = error.key
        if key is None or key not in nullable or set(nullable) == {key}:
            raise
        keys, nullable = ([k for k in group if k != key] for group in (selection.keys, nullable))
        try:
            table, errors = read_partial_table(
                data_file, replace(selection, keys=keys), dialect, nullable
            )
        except InputError:
            raise error from None
        nulls = pa.chunked_array([pa.nulls(len(table.line_numbers), pa.string())])
        return replace(
            table,
            layout=replace(table.layout, names=[*table.layout.names, key]),
            columns=table.columns | {key: nulls},
            missing_ranges=(*table.missing_ranges, MissingColumnRange(key, -1, sys.maxsize)),
        ), [error, *errors]


def iter_raw_tables(
    data_file: DataFile, selection: ColumnSelection, dialect: Dialect
) -> Iterator[RawTable]:
    """Yield the selected columns in batches of rows. The format is detected from the content."""
    path, head = data_file.path, data_file.read_head(_HEAD_BYTES)
    if head.startswith(_PARQUET_SIGNATURE):
        yield from _iter_parquet_tables(data_file, selection)
        return
    if is_workbook(head):
        yield read_workbook_table(data_file.read_bytes(MAX_FILE_BYTES), path, selection, dialect)
        return
    encoding = dialect.encoding or detect_encoding(head, path)
    head_text = clear_leading_comments(convert_to_utf8(head, path, encoding)).decode()
    try:
        if is_json(head_text):
            text = convert_to_utf8(data_file.read_bytes(MAX_FILE_BYTES), path, dialect.encoding)
            yield read_json_table(text, head_text, path, selection)
        else:
            yield from iter_csv_tables(data_file, selection, dialect)
    except MissingColumnError as error:
        if encoding.startswith("utf") and "\ufffd" not in head_text[:-1]:
            raise
        raise MissingColumnError(
            f"{error} The file was decoded as {encoding}. If its column names are garbled, set "
            "`encoding` to its code page, such as cp1250, cp1251 or gbk.",
            error.key,
        ) from None


def is_unrelated_text(
    data_file: DataFile, names: Sequence[str], encoding: str | None = None
) -> bool:
    """Return whether a file is neither Parquet nor a workbook, and its head has none of `names`."""
    head = data_file.read_head(_HEAD_BYTES)
    if head.startswith(_PARQUET_SIGNATURE) or is_workbook(head):
        return False
    try:
        text = convert_to_utf8(head, data_file.path, encoding).decode().casefold()
    except InputError:
        return True
    return not any(re.search(rf"(?<!\w){re.escape(n.casefold())}(?!\w)", text) for n in names)


def has_column(frame: pd.DataFrame, key: ColumnKey) -> bool:
    if isinstance(key, int):
        return key <= frame.shape[1]
    return normalize_name(key) in [normalize_name(str(name)) for name in frame.columns]


def convert_frame_to_table(frame: pd.DataFrame, selection: ColumnSelection, name: str) -> RawTable:
    """Return the selected columns. Messages call the frame `name`, and count rows like `iloc`."""
    layout = TableLayout.from_names([str(column).strip() for column in frame.columns])
    sample = [[str(cell) for cell in row] for row in frame.head(20).to_numpy(object)]
    selection.reject_long_format(layout, sample, Path(name))
    for key in selection.keys:
        if not has_column(frame, key):
            raise InputError(
                f"{name} has no column {key!r}. {format_suggestion(key, layout.names)}"
            )
    indices = selection.resolve_indices(layout, sample, Path(name))
    columns = {
        key: _normalize_type(_convert_series(frame.iloc[:, index]), key in selection.keys)
        for key, index in indices.items()
    }
    return RawTable.from_columns(Path(name), layout, columns, 0, "row")


def _convert_series(series: pd.Series) -> pa.ChunkedArray:
    series = series.infer_objects()
    if series.dtype.kind == "M":
        times = pd.DatetimeIndex(series)
        array = pa.array(times.tz_convert("UTC") if times.tz else times)
    elif series.dtype.kind in "fium":
        array = pa.array(series.to_numpy(), from_pandas=True)
    else:  # An object column may mix types.
        array = pa.array(map(format_cell, series.tolist()), pa.string())
        array = pc.if_else(series.isna().to_numpy(), None, array)
    return pa.chunked_array([array])


def _normalize_type(column: pa.ChunkedArray, keep_typed: bool) -> pa.ChunkedArray:
    """Cast to strings, or if `keep_typed` real numbers to float64 and timestamps to ms."""
    data_type = column.type
    if pa.types.is_duration(data_type):
        # With its unit in each cell, a duration is independent of the rig's `unit`.
        milliseconds = column.cast(pa.duration("ms"), safe=False).cast(pa.int64())
        return pc.binary_join_element_wise(milliseconds.cast(pa.string()), "ms", " ")
    if pa.types.is_timestamp(data_type):
        column = column.cast(pa.timestamp("ms", "UTC" if data_type.tz else None), safe=False)
    elif data_type == pa.float32() or pa.types.is_decimal(data_type):
        # Via the shortest decimal form, so that a code such as -999.9 keeps its exact value.
        column = column.cast(pa.string()).cast(pa.float64())
    is_typed = column.type == pa.float64() or pa.types.is_timestamp(data_type)
    return column if keep_typed and is_typed else format_column(column)


def _iter_parquet_tables(data_file: DataFile, selection: ColumnSelection) -> Iterator[RawTable]:
    reader = _ParquetReader(data_file)
    if reader.row_count == 0:
        raise InputError(f"{data_file.path} has no rows of data. Check that the export finished.")
    stored = list(reader.types)
    # pandas stores an unnamed DatetimeIndex under a placeholder. It takes the time key's name.
    time_key = selection.keys[0] if selection.keys else "time"
    is_free = isinstance(time_key, str) and normalize_name(time_key) not in map(
        normalize_name, stored
    )
    names = [str(time_key) if is_free and name == _UNNAMED_INDEX else name for name in stored]
    layout = TableLayout.from_names(names)
    # The size is not yet checked, so a placeholder row marks the text columns.
    sample = [["text" if _is_text(data_type) else "" for data_type in reader.types.values()]]
    indices = selection.resolve_indices(layout, sample, data_file.path)
    first_row = 1
    for batch in reader.iter_batches([stored[index] for index in sorted(set(indices.values()))]):
        columns = {
            key: _normalize_type(batch[stored[index]], key in selection.keys)
            for key, index in indices.items()
        }
        table = RawTable.from_columns(data_file.path, layout, columns, first_row, "record")
        yield table
        first_row += len(table.line_numbers)


class _ParquetReader:
    """A size-limited reader. `types` lists pandas's index first, and structs as `outer.inner`."""

    def __init__(self, data_file: DataFile) -> None:
        self._data_file = data_file
        try:
            schema = parquet.read_schema(data_file.storage_path)
            flat = _flatten_structs(schema.empty_table()).schema
            # Dictionary-encoded strings can be measured without expanding them for each row.
            texts = [field.name for field in flat if _is_text(field.type)]
            self._file = parquet.ParquetFile(data_file.storage_path, read_dictionary=texts)
        except (pa.ArrowException, OSError) as error:
            raise self._make_corrupt_error(error) from None
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        fields = sorted(flat, key=lambda field: field.name not in index)
        self.types = {
            field.name: field.type
            for field in fields
            if not pa.types.is_nested(field.type)
            and (field.name != _UNNAMED_INDEX or pa.types.is_timestamp(field.type))
        }
        self.row_count = self._file.metadata.num_rows

    def iter_batches(self, names: Sequence[str]) -> Iterator[pa.Table]:
        """Yield the columns `names`, after checking their decompressed size."""
        try:
            self._check_size(names)
            yield from self._iter_tables(names)
        except (pa.ArrowException, OSError) as error:
            raise self._make_corrupt_error(error) from None

    def _iter_tables(self, names: Sequence[str]) -> Iterator[pa.Table]:
        for batch in self._file.iter_batches(_BATCH_ROWS, columns=list(names), use_threads=False):
            yield _flatten_structs(pa.Table.from_batches([batch]))

    def _check_size(self, names: Sequence[str]) -> None:
        budget = DecompressionBudget(
            self._data_file.path, self._data_file.storage_path.stat().st_size
        )
        metadata = self._file.metadata
        groups = [metadata.row_group(index) for index in range(metadata.num_row_groups)]
        chunks = [group.column(index) for group in groups for index in range(group.num_columns)]
        budget.check_size(
            sum(c.total_uncompressed_size for c in chunks if c.path_in_schema in names)
        )
        budget.add_size(sum(group.num_rows for group in groups) * len(names) * _BYTES_PER_NUMBER)
        texts = [name for name in names if _is_text(self.types[name])]
        for table in self._iter_tables(texts) if texts else ():
            for chunk in (chunk for column in table.columns for chunk in column.chunks):
                coded = pc.dictionary_encode(chunk)
                lengths = pc.binary_length(coded.dictionary).take(coded.indices)
                budget.add_size(pc.sum(lengths).as_py() or 0)

    def _make_corrupt_error(self, error: Exception) -> InputError:
        return InputError(
            f"{self._data_file.path} is not a valid Parquet file ({error}). Export it again."
        )


def _flatten_structs(table: pa.Table) -> pa.Table:
    while any(pa.types.is_struct(field.type) for field in table.schema):
        table = table.flatten()
    return table


def _is_text(data_type: pa.DataType) -> bool:
    if pa.types.is_dictionary(data_type):
        return _is_text(data_type.value_type)
    return data_type in (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())
