"""Reading of a load profile: a table with the heat demand in each hour of a year."""

import re
from functools import lru_cache
from pathlib import Path

import numpy as np
import pandas as pd

from collectorlab.errors import InputError
from collectorlab.io.datetimes import parse_timestamps
from collectorlab.io.files import check_regular_file
from collectorlab.io.header import ColumnKey, Dialect
from collectorlab.io.numbers import AmbiguousNumber, NumericColumn, parse_numeric_columns
from collectorlab.io.reader import read_columns
from collectorlab.io.table import RawTable, find_non_data_rows
from collectorlab.physics.common import HOUR, Array
from collectorlab.schemas.units import BRACKETED_PATTERN, find_amount_unit, find_unit

_HOUR_COUNT, _LEAP_HOUR_COUNT = 8760, 8784
_LEAP_DAY_ROWS = slice(59 * 24, 60 * 24)
_MIN_INCREASING_FRACTION = 0.9  # Of an index column's rows; the hour of the day has 23 in 24.
_CALENDAR_NAME = re.compile(r"year|month|day|weekday|hour|minute", re.IGNORECASE)
_DATE_OR_TIME = re.compile(r"\d:\d\d|\d[-/.]\w+[-/.]\d|\d \w{3,} \d")


def read_load_profile(path: Path, utc_offset: float) -> Array:
    """Return the demand in W for 8,760 hours from 1 January, as a cached read-only array.

    Parameters
    ----------
    path
        A table of hourly kW, or of the unit that its header states. 29 February is dropped.
    utc_offset
        The site's standard time in hours ahead of UTC, for timestamps that state their offset.
    """
    check_regular_file(path)
    status = path.stat()
    return _read_cached(path.absolute(), utc_offset, (status.st_mtime_ns, status.st_size))


def compute_hour_of_year(times: pd.DatetimeIndex) -> Array:
    """Return each zero-based hour in a year of 365 days; 29 February maps to 1 March."""
    day = times.day_of_year - 1 - (times.is_leap_year & (times.month > 2))
    return np.asarray(24 * day + times.hour)


@lru_cache(maxsize=16)
def _read_cached(path: Path, utc_offset: float, file_version: tuple[int, int]) -> Array:
    table = _read_table(path)
    if (row_count := len(table.line_numbers)) not in (_HOUR_COUNT, _LEAP_HOUR_COUNT):
        raise InputError(
            f"{path} has {row_count:,} rows of data. A process.profile needs one for each hour of "
            f"a year: {_HOUR_COUNT:,}, or {_LEAP_HOUR_COUNT:,} in a leap year. Check for cells "
            "without a number, and for a total or a note below the data."
        )
    try:
        numbers = parse_numeric_columns(table, table.columns, None)
    except AmbiguousNumber as error:
        raise InputError(f"{error.cause} Save the profile without thousands marks.") from None
    key = _select_demand_column(table, numbers)
    demand = numbers[key].values * _get_unit_scales(table, key, numbers[key])
    if (is_invalid := ~np.isfinite(demand) | (demand < 0)).any():
        row = int(is_invalid.argmax())
        raise InputError(
            f"{table.format_location(row)}: {table.columns[key][row].as_py() or ''!r} is not a "
            "demand in kW. Each hour needs a number from 0 up."
        )
    demand = demand[_order_rows(table, utc_offset)]
    demand.flags.writeable = False
    return demand


def _read_data_rows(path: Path, dialect: Dialect) -> RawTable:
    table = read_columns(path, None, dialect)
    return table.filter_rows(~np.logical_or(*find_non_data_rows(table)))


def _read_table(path: Path) -> RawTable:
    """Read the data rows. In a single column, a comma is a decimal mark and not a separator."""
    try:
        table = _read_data_rows(path, Dialect(separator=";"))
        if table.layout.width == 1 and table.layout.data_start > 2:  # A title precedes the header.
            table = _read_data_rows(path, Dialect(separator=";", header=table.layout.data_start))
    except InputError:
        return _read_data_rows(path, Dialect())
    cells = pd.Series(table.columns[1].to_pylist(), dtype=str)
    leading = pd.to_numeric(cells.str.extract(r"^\s*(\d+)(?:[.,]\d+)?[a-zA-Z\s]*$")[0]).to_numpy(
        float
    )
    has_one_name = not re.search(r",(?!\s*kW)", "".join(table.layout.names))
    is_single = len(table.columns) == 1 and has_one_name and np.isfinite(leading).mean() > 0.5
    return table if is_single and not _is_index(leading) else _read_data_rows(path, Dialect())


def _is_index(values: Array) -> bool:
    return len(values) > 1 and bool((np.diff(values) > 0).mean() > _MIN_INCREASING_FRACTION)


def _select_demand_column(table: RawTable, numbers: dict[ColumnKey, NumericColumn]) -> ColumnKey:
    """Return the only numeric column, else the only one with a unit, else that is no index."""
    headers = {key: table.get_header_cells(key) for key in numbers}
    numeric = [key for key in numbers if np.isfinite(numbers[key].values).mean() > 0.5]
    with_unit = [key for key in numeric if any(map(_find_unit_scale, headers[key]))]
    unindexed = [
        key
        for key in numeric
        if not _is_index(numbers[key].values)
        and not any(map(_CALENDAR_NAME.fullmatch, headers[key]))
    ]
    for keys in (numeric, with_unit, unindexed):
        if len(keys) == 1:
            return keys[0]
    raise InputError(
        f"{table.path} has {len(numeric)} columns of numbers. A process.profile needs one, or a "
        "header that gives only one a unit of power, such as `load (kW)`."
    )


def _find_unit_scale(text: str) -> float | None:
    """Return the W in the unit that `text` brackets or ends with. Energy is taken per hour."""
    for token in [*re.findall(BRACKETED_PATTERN, text), re.split(r"[,_\s]", text.strip())[-1]]:
        name = re.sub(r"(?<=[Wh])[ _]?th?$", "", token)  # As in kWth.
        if (unit := find_unit(name, "heat")) and unit.kind == "power":
            return unit.scale
        if (unit := find_amount_unit(name, "heat")) and unit.kind == "power":
            return unit.scale / HOUR
    return None


def _get_unit_scales(table: RawTable, key: ColumnKey, column: NumericColumn) -> Array:
    """Return each row's factor to W, from its cell's unit, else its header's, else kW."""
    header = " ".join(table.get_header_cells(key))
    scales = np.full(len(column.values), 1000.0)
    has_unit = _find_unit_scale(header) or re.search(BRACKETED_PATTERN, header)
    header_masks = {header: np.ones(len(scales), bool)} if has_unit else {}
    for text, mask in (header_masks | column.unit_masks).items():
        if (scale := _find_unit_scale(text)) is None:
            raise InputError(f"{table.path}: {text!r} has no unit of power, such as kW or MW.")
        scales[mask] = scale
    return scales


def _parse_times(table: RawTable, utc_offset: float) -> pd.DatetimeIndex | None:
    """Return each row's local start time, or None if the table has no dates with a year."""
    cells = {key: column[0].as_py() or "" for key, column in table.columns.items()}
    columns = {key: table.columns[key] for key in cells if _DATE_OR_TIME.search(cells[key])}
    if not any(re.search(r"\d{4}|\d[-/.]\w+[-/.]\d", cells[key]) for key in columns):
        return None
    stamps = parse_timestamps(dict(list(columns.items())[:2]), None, None, str(table.path))
    seconds = stamps.local_seconds + np.nan_to_num(utc_offset * HOUR - stamps.utc_offset)
    if (is_invalid := np.isnan(seconds)).any():
        location = table.format_location(int(is_invalid.argmax()))
        raise InputError(f"{location}: the timestamp is invalid.")
    times = pd.to_datetime(seconds.round(), unit="s")
    # A year that starts at 01:00 is labelled by the end of each hour.
    is_end_labelled = pd.to_datetime(stamps.local_seconds[0], unit="s").round("s").hour == 1
    return times - pd.Timedelta(hours=int(is_end_labelled))


def _order_rows(table: RawTable, utc_offset: float) -> Array:
    """Return the row index of each hour from 1 January, without 29 February."""
    rows, times = np.arange(len(table.line_numbers)), _parse_times(table, utc_offset)
    if times is None:
        return rows if len(rows) == _HOUR_COUNT else np.delete(rows, _LEAP_DAY_ROWS)
    hour = compute_hour_of_year(times)
    if len(rows) == _LEAP_HOUR_COUNT:
        rows = rows[(times.month != 2) | (times.day != 29)]
    rows = rows[np.argsort(hour[rows], kind="stable")]
    # Daylight saving time shifts the labels by an hour; dates alone are up to 23 hours early.
    tolerance = 1 if times.hour.nunique() > 2 else 23
    is_misplaced = abs(hour[rows] - np.arange(len(rows))) > tolerance
    if is_misplaced.any() or len(rows) != _HOUR_COUNT:
        raise InputError(
            f"{table.format_location(int(rows[is_misplaced.argmax()]))}: the timestamps do not "
            "cover each hour of a year once. Correct them, or remove them to use the row order."
        )
    return rows
