"""Parsing of numeric columns with either decimal mark, thousands marks and unit suffixes."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from collectorlab.errors import InputError
from collectorlab.io.header import ColumnKey
from collectorlab.io.table import RawTable, format_column
from collectorlab.physics.common import Array

# Shortest distinct prefixes in English, German, Dutch, Scandinavian and Romance languages. The
# Finnish `marraskuu` is November, and must not match March.
MONTH_PATTERNS = [
    "jan|jän|ene|gen", "feb|f[eé]v", "mar(?!r)|m[äa]a?rt|mär|maer|mrz|mrt", "apr|avr|abr",
    "ma[yijg]|mei", "jun|juin|giu", "jul|juil|lug", "aug|ao[uû]|ago", "se[pt]", "o[ckt]t|out",
    "nov", "d[eé][csz]|dic",
]  # fmt: skip
_MISSING_MARKER = re.compile(
    r"[-+]?(nan|inf(inity)?|ovr|over|under)|n\.?/?a\.?|<na>|null|none|nil|missing|err(or)?|open|oc"
    r"|unavailable|unknown|undef(ined)?|uninitialized|no data|\\N"
    r"|[-–—*?.#]*|#.*[!?]|#n/?a|#nv",
    re.IGNORECASE,
)
_TRUE_TOKENS = "true yes on wahr ja ein an vrai oui marche verdadero encendido vero acceso aan"
_FALSE_TOKENS = "false no off falsch nein aus faux non arrêt falso apagado spento uit"
_BOOLEAN_VALUES = dict.fromkeys(_TRUE_TOKENS.split(), 1.0) | dict.fromkeys(
    _FALSE_TOKENS.split(), 0.0
)
_ASCII_PUNCTUATION = str.maketrans(
    {"−": "-", "–": "-", "‐": "-", "‒": "-", "’": "'", "\u200b": None}
)
_NUMBER_AND_UNIT = re.compile(
    r"(?P<sign>[-+]?)\s*(?P<digits>[.,]?\d(?:[\d.,' ]*[\d.,])?(?:[eE][-+]?\d+)?)"
    r"(?P<late_sign>\s?-)?\s*(?P<unit>(?:[^\W\d_]|[°%]).{0,15})?"
)
# Dates that a spreadsheet makes of 25.3 or 3.25. No unit follows a point or a dash, so any token
# there is a month name, in any language.
_MONTH = rf"(?:{'|'.join(MONTH_PATTERNS)})[^\W\d]*\.?"
_DATE = re.compile(
    rf"\d\d?(?:\. ?|[-/])(?:[^\W\d]{{3,}}\.?|[IVX]+)(?:[-/. ]+\d+)?"
    rf"|\d\d? {_MONTH}|{_MONTH}[-/ ]?\d+"
    r"|[^\W\d]{3,4}[-.]\d\d|\d\d?[-/.]\d\d?[-/.](?:\d\d|\d{4})|\d{4}-\d\d-\d\d(?:[ T][\d:.]+)?"
    r"|\d+[月월] ?\d+[日일]",
    re.IGNORECASE,
)
# A column with more distinct suffixes than this holds labels, not units.
_MAX_UNIT_COUNT = 12
_BATCH_ROWS = 50_000  # A batch of this size fits the CPU cache.


class AmbiguousNumber(InputError):
    """A number's separator may be a decimal mark or a thousands mark."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"{cause} Set `decimal: '.'` or `decimal: ','` for this log.")
        self.cause = cause


def _compile_number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    integer = rf"\d+|[1-9]\d{{0,2}}(?:[{thousands}' ]\d{{3}})+"
    scientific = rf"(?:\d+(?:[{decimal}]\d*)?|[{decimal}]\d+)[eE][-+]?\d+"
    return re.compile(rf"[-+]?(?:(?:{integer})(?:[{decimal}]\d*)?|[{decimal}]\d+|{scientific})")


_NUMBER_PATTERNS = {".": _compile_number_pattern(".", ","), ",": _compile_number_pattern(",", ".")}


@dataclass(frozen=True)
class NumericColumn:
    """A column's values, and the mask of its `unparsable` cells.

    `unit_masks` maps each unit suffix to its cells, whose values are not converted. `boolean_mask`
    marks cells such as `on` or `off`, and is None if there are none.
    """

    values: Array
    unparsable: Array
    unit_masks: dict[str, Array] = field(default_factory=dict)
    boolean_mask: Array | None = None


@dataclass(frozen=True, slots=True)
class _ParsedCell:
    """A cell's numeric text, its unit, and its value under each decimal mark that parses it."""

    number: str
    unit: str
    values_by_mark: dict[str, float]


def parse_numeric_columns(
    table: RawTable, keys: Iterable[ColumnKey], decimal: str | None
) -> dict[ColumnKey, NumericColumn]:
    """Parse the columns `keys`. Other cells disambiguate `1,234`, or `InputError` is raised."""
    columns = {key: table.columns[key] for key in keys}
    texts = {key: format_column(c) for key, c in columns.items() if c.type != pa.float64()}
    floats = {} if decimal == "," else _cast_simple_columns(texts)
    categories = {key: encode_categories(texts[key]) for key in texts if key not in floats}
    cells = {key: list(map(_parse_cell, unique)) for key, (unique, _) in categories.items()}
    file_marks = set().union(*map(_find_decimal_marks, cells.values()))
    if cells and any((values % 1 > 0).any() for values in floats.values()):
        file_marks.add(".")
    floats |= {key: np.array(column) for key, column in columns.items() if key not in texts}
    result = {key: NumericColumn(v, np.zeros(len(v), bool)) for key, v in floats.items()}
    for key, column in cells.items():
        mark = decimal or _infer_decimal_mark(column, file_marks, f"{table.path}, {key!r}")
        values = np.array([_get_cell_value(cell, mark, strict=bool(decimal)) for cell in column])
        result[key] = _expand_to_rows(column, values, codes=categories[key][1])
    return {key: result[key] for key in columns}


def encode_categories(column: pa.ChunkedArray) -> tuple[list[str], Array]:
    """Return a column's distinct texts, normalized, and each row's index into them."""
    encoded = pc.dictionary_encode(pc.fill_null(format_column(column), "")).combine_chunks()
    return list(map(_normalize_cell, encoded.dictionary.to_pylist())), encoded.indices.to_numpy()


def _normalize_cell(text: str) -> str:
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_ASCII_PUNCTUATION)
    # Spreadsheets mark a cell as text by writing '24.1 or ="24.1".
    return text.removeprefix('="').strip(" \t\"'")


def is_date_text(text: str) -> bool:
    """Return whether `text` is a number that a spreadsheet converted to a date: `25. Mrz`."""
    return bool(_DATE.fullmatch(_normalize_cell(text)))


def _parse_cell(text: str) -> _ParsedCell:
    match = _NUMBER_AND_UNIT.fullmatch(text)
    if (
        match is None
        or (match["sign"] and match["late_sign"])
        or (match["unit"] and is_date_text(text))
    ):
        return _ParsedCell(number=text, unit="", values_by_mark={})
    number = ("-" if match["late_sign"] else match["sign"]) + match["digits"]
    values_by_mark = {
        decimal_mark: float(re.sub(rf"[^-+\deE{decimal_mark}]", "", number).replace(",", "."))
        for decimal_mark, pattern in _NUMBER_PATTERNS.items()
        if pattern.fullmatch(number)
    }
    return _ParsedCell(
        number=number,
        unit=(match["unit"] or "") if values_by_mark else "",
        values_by_mark=values_by_mark,
    )


def _find_decimal_marks(cells: Iterable[_ParsedCell]) -> set[str]:
    return {next(iter(cell.values_by_mark)) for cell in cells if len(cell.values_by_mark) == 1}


def _try_cast_float(column: pa.ChunkedArray) -> Array | None:
    values = np.empty(len(column))
    try:
        pc.cast(column[:5], pa.float64())  # A failing cast is slow, so probe first.
        for start in range(0, len(column), _BATCH_ROWS):
            batch = pc.cast(column[start : start + _BATCH_ROWS], pa.float64())
            values[start : start + _BATCH_ROWS] = batch.to_numpy()
    except pa.ArrowInvalid:
        return None
    return values


def _cast_simple_columns(columns: dict[ColumnKey, pa.ChunkedArray]) -> dict[ColumnKey, Array]:
    """Cast the string columns that unambiguously hold numbers with a decimal point."""
    floats = {
        key: values
        for key, column in columns.items()
        if (values := _try_cast_float(column)) is not None
        and not _has_possible_thousands_mark(values)
    }
    others = [column for key, column in columns.items() if key not in floats]
    # If another column has commas, the points may be thousands marks.
    return {} if any(pc.any(pc.match_substring(text, ",")).as_py() for text in others) else floats


def _get_cell_value(cell: _ParsedCell, decimal_mark: str, strict: bool) -> float:
    if not cell.values_by_mark:
        return _BOOLEAN_VALUES.get(cell.number.casefold(), np.nan)
    if decimal_mark in cell.values_by_mark:
        return cell.values_by_mark[decimal_mark]
    return np.nan if strict else next(iter(cell.values_by_mark.values()))


def _expand_to_rows(column: list[_ParsedCell], values: Array, codes: Array) -> NumericColumn:
    """Expand the values of a column's distinct cells to its rows, which `codes` index."""
    suffixes = np.array([cell.unit for cell in column], object)
    units = sorted(set(suffixes) - {""})
    if len(units) > _MAX_UNIT_COUNT:
        values, units = np.where(suffixes == "", values, np.nan), []
    is_missing = np.array([_is_missing_marker(cell.number) for cell in column], bool)
    is_boolean = np.array([cell.number.casefold() in _BOOLEAN_VALUES for cell in column], bool)
    return NumericColumn(
        values=values[codes],
        unparsable=(np.isnan(values) & ~is_missing)[codes],
        unit_masks={unit: (suffixes == unit)[codes] for unit in units},
        boolean_mask=is_boolean[codes] if is_boolean.any() else None,
    )


def _is_missing_marker(text: str) -> bool:
    """Return whether `text` marks a missing value, optionally before a unit: `--- °C`."""
    return bool(_MISSING_MARKER.fullmatch(text) or re.match(r"(?i)(-{2,}|nan) \D", text))


def _has_possible_thousands_mark(values: Array) -> bool:
    """Detect integers in the hundreds among non-integers below ten, as in 998, 1.002."""
    sample = values[:: max(len(values) // 20_000, 1)]
    sample = sample[np.isfinite(sample)]
    fractions = sample[sample % 1 > 0]
    return bool(len(fractions) and 1 <= fractions.min() <= fractions.max() < 10 < sample.max() / 50)


def _infer_decimal_mark(column: list[_ParsedCell], file_marks: set[str], location: str) -> str:
    ambiguous = [cell.number for cell in column if len(set(cell.values_by_mark.values())) > 1]
    if not ambiguous:
        return "."
    for marks in (_find_decimal_marks(column), file_marks):
        if len(marks) == 1:
            return next(iter(marks))
    # A logger with three fixed decimals writes them on every value.
    if not any(cell.number.lstrip("+-").isdigit() for cell in column):
        return "," if "," in ambiguous[0] else "."
    raise AmbiguousNumber(
        f"{location}: {ambiguous[0]!r} may have a decimal mark or a thousands mark."
    )
