"""Reading of a workbook's data sheet as rows of text."""

import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from datetime import date, datetime, time, timedelta
from io import BytesIO
from pathlib import Path

from python_calamine import CalamineError, CalamineWorkbook

from collectorlab.errors import InputError, format_suggestion
from collectorlab.io.archives import ZIP_SIGNATURE, DecompressionBudget, open_zip_member
from collectorlab.io.files import normalize_name
from collectorlab.io.header import (
    ColumnKey,
    Dialect,
    Row,
    detect_layout,
    format_cell,
    is_number_or_time,
)
from collectorlab.io.table import SAMPLE_ROWS, ColumnSelection, RawTable, convert_rows_to_table

_MAX_WORKBOOK_BYTES = 1_000_000_000
_OLE_SIGNATURE = b"\xd0\xcf\x11\xe0"
_MAX_EMPTY_CELLS, _MAX_EMPTY_FRACTION = 10_000_000, 0.95
_XLSX_CELL = re.compile(
    rb"""<(?:\w+:)?c\s[^<>]*?\br=["']([A-Z]{1,3})(\d{1,9})["'][^<>]*(?<!/)>(?!</)"""
)
_ODS_TAG = re.compile(rb"<table:(table|table-row|(?:covered-)?table-cell)(?=[\s/>])([^<>]*)>")
_ODS_REPEATS = re.compile(rb"""-repeated=["'](\d{1,18})""")
_XLSB_SHEET = re.compile(r"xl/\w*sheets/[^/]+\.bin", re.IGNORECASE)
# A record starts with its type and its length as 7-bit varints ([MS-XLSB] 2.1.4).
_XLSB_RECORD = re.compile(rb"([\x80-\xff]?[\x00-\x7f])([\x80-\xff]{0,3}[\x00-\x7f])")
_XLSB_ROW, _XLSB_FILLED = b"\0", {bytes([record_type]) for record_type in range(2, 12)}
_XLSB_MAX_PREFIX_BYTES = 10  # The type, the length and the first integer.
_Extent = tuple[int, int, int]  # The last row, the last column, and the count of filled cells.


def is_workbook(raw: bytes) -> bool:
    return raw.startswith((ZIP_SIGNATURE, _OLE_SIGNATURE))


def read_workbook_table(
    raw: bytes, path: Path, selection: ColumnSelection, dialect: Dialect
) -> RawTable:
    """Read the selected columns of an XLSX, XLS, XLSB or ODS workbook."""
    rows = _read_sheet(raw, path, selection.keys, dialect.sheet)
    layout = detect_layout(rows[:SAMPLE_ROWS], selection.keys, dialect.header, str(path))
    indices = selection.resolve_indices(layout, rows[layout.data_start : SAMPLE_ROWS], path)
    return convert_rows_to_table(
        path, layout, indices, rows[layout.data_start :], layout.data_start + 1
    )


def _read_sheet(
    raw: bytes, path: Path, keys: Sequence[ColumnKey], sheet: str | int | None
) -> list[Row]:
    """Return the rows of `sheet`, or by default of the only sheet with the columns `keys`."""
    try:
        if raw.startswith(ZIP_SIGNATURE):
            _check_workbook_size(raw, path)
        workbook = CalamineWorkbook.from_filelike(BytesIO(raw))
        # A merged range has its value in its first cell, as in a CSV export, so the ranges are
        # not needed. Requesting them would also fail for an ODS workbook.
        sheets = {
            name: workbook.get_sheet_by_name(name, load_merged_cells=False)
            for name in workbook.sheet_names
        }
    except (CalamineError, zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise InputError(f"{path} is not a valid workbook ({error}). Save it again.") from None
    # An XLS sheet has at most 65,536 × 256 cells, so it can be measured after loading.
    for worksheet in sheets.values() if raw.startswith(_OLE_SIGNATURE) else ():
        last_row, last_column = worksheet.end or (0, 0)
        if (last_row + 1) * (last_column + 1) > _MAX_EMPTY_CELLS:
            cell_count = sum(len(row) - row.count("") for row in worksheet.iter_rows())
            _check_sparsity((last_row + 1, last_column + 1, cell_count), path)
    if sheet is None:
        samples = {
            name: _format_rows(worksheet.to_python(nrows=60)) for name, worksheet in sheets.items()
        }
        sheet = _select_data_sheet(samples, keys, path)
    elif isinstance(sheet, int) and sheet <= len(sheets):
        sheet = list(sheets)[sheet - 1]
    if not isinstance(sheet, str) or sheet not in sheets:
        raise InputError(f"{path} has no sheet {sheet!r}. {format_suggestion(sheet, sheets)}")
    return _format_rows(sheets[sheet].to_python(skip_empty_area=False))


def _check_workbook_size(raw: bytes, path: Path) -> None:
    budget = DecompressionBudget(path, len(raw), _MAX_WORKBOOK_BYTES)
    with zipfile.ZipFile(BytesIO(raw)) as archive:
        budget.check_size(sum(info.file_size for info in archive.infolist()))
        for info in archive.infolist():
            with open_zip_member(archive, info, path) as stream:
                _check_extent(info.filename, budget.iter_chunks(stream), path)


def _select_data_sheet(samples: dict[str, list[Row]], keys: Sequence[ColumnKey], path: Path) -> str:
    names = {normalize_name(key) for key in keys if isinstance(key, str)}

    def score_sheet(rows: list[Row]) -> tuple[int, bool]:
        cells = [cell for row in rows for cell in row]
        has_data = sum(map(is_number_or_time, cells)) >= 10
        return len(names & set(map(normalize_name, cells))), has_data

    scores = {name: score_sheet(rows) for name, rows in samples.items()}
    best = [name for name in scores if scores[name] == max(scores.values())]
    if len(best) != 1 and any(scores[name][1] for name in best):
        raise InputError(f"{path} has data on the sheets {best}. Choose one with `sheet`.")
    return best[0]


def _format_rows(rows: Sequence[Sequence[object]]) -> list[Row]:
    return [[_format_workbook_cell(cell) for cell in row] for row in rows]


def _format_workbook_cell(cell: object) -> str:
    if isinstance(cell, time):
        cell = datetime.combine(date.min, cell) - datetime.min
    # Times are stored as fractions of a day, so they are rounded to 10 ms.
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds(), 2), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:05.2f}"
    if isinstance(cell, datetime):
        return (cell + timedelta(milliseconds=5)).isoformat(" ", "milliseconds")[:-1]
    return format_cell(cell)


def _check_extent(part: str, chunks: Iterable[bytes], path: Path) -> None:
    """Reject a sheet with a distant stray cell, before calamine loads it.

    calamine allocates a sheet's whole bounding box before it reports the size, and aborts the
    process if that allocation fails.
    """
    if _XLSB_SHEET.fullmatch(part):
        _check_sparsity(_measure_xlsb(chunks), path)
    else:
        measure = _measure_ods if part == "content.xml" else _measure_xlsx
        _check_sparsity(measure(_iter_complete_tags(chunks)), path)


def _check_sparsity(extent: _Extent, path: Path) -> None:
    height, width, count = extent
    size = height * width
    if size - count > max(_MAX_EMPTY_CELLS, _MAX_EMPTY_FRACTION * size):
        raise InputError(
            f"{path} has a sheet that reaches to {_format_column_letters(width)}{height}, but is "
            "nearly empty. Delete any stray cell far from the data, or export it as CSV."
        )


def _iter_complete_tags(chunks: Iterable[bytes]) -> Iterator[bytes]:
    rest = b""
    for chunk in chunks:
        text = rest + chunk
        end = text.rfind(b"<")
        end = end if end > 0 else len(text)
        yield text[:end]
        rest = text[end:]
    yield rest


def _measure_xlsx(texts: Iterable[bytes]) -> _Extent:
    height = width = count = 0
    for text in texts:
        cells = _XLSX_CELL.findall(text)
        count += len(cells)
        height = max([height, *(int(row) for _, row in cells)])
        width = max([width, *map(_parse_column_letters, dict(cells))])
    return height, width, count


def _measure_ods(texts: Iterable[bytes]) -> _Extent:
    height = width = count = row = column = 0
    for text in texts:
        for tag, attributes in _ODS_TAG.findall(text):
            repeats = int(match[1]) if (match := _ODS_REPEATS.search(attributes)) else 1
            if tag == b"table":
                row = 0
            elif tag == b"table-row":
                row, column = row + repeats, 0
            else:
                column += repeats
                if b"value-type" in attributes:
                    height, width, count = max(height, row), max(width, column), count + 1
    return height, width, count


def _measure_xlsb(chunks: Iterable[bytes]) -> _Extent:
    height = width = count = row = 0
    for record_type, index in _iter_xlsb_records(chunks):
        if record_type == _XLSB_ROW:
            row = index
        elif record_type in _XLSB_FILLED:
            height, width, count = max(height, row), max(width, index), count + 1
    return height, width, count


def _iter_xlsb_records(chunks: Iterable[bytes]) -> Iterator[tuple[bytes, int]]:
    """Yield each record's type, and its first integer plus 1, which is a row or column number."""
    data, offset = b"", 0
    for chunk in chunks:
        data, offset = data[offset:] + chunk, max(offset - len(data), 0)
        while (head := _XLSB_RECORD.match(data, offset)) and (body := head.end()) + 4 <= len(data):
            yield head[1], int.from_bytes(data[body : body + 4], "little") + 1
            offset = body + sum((byte & 0x7F) << 7 * index for index, byte in enumerate(head[2]))
        if offset + _XLSB_MAX_PREFIX_BYTES <= len(data):
            return  # The record is corrupt, which calamine reports.


def _parse_column_letters(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**index for index, letter in enumerate(letters[::-1]))


def _format_column_letters(number: int) -> str:
    before, last = divmod(number - 1, 26)
    return (_format_column_letters(before) if before else "") + chr(ord("A") + last)
