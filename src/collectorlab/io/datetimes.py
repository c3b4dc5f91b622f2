"""Parsing of date and time columns to seconds on the logger's clock."""

import calendar
import re
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date
from itertools import product

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from collectorlab.errors import InputError
from collectorlab.io.files import normalize_name
from collectorlab.io.header import ColumnKey
from collectorlab.io.numbers import MONTH_PATTERNS, encode_categories
from collectorlab.io.table import format_column
from collectorlab.physics.common import DAY, HOUR, Array

_TIME_PATTERN = r"\d{1,2}:\d\d(?::\d\d(?:[.,:]\d+)?)?(?:\s*[AaPp](?:\. ?)?[Mm]\b\.?)?"
_UNIX_EPOCH = date(1970, 1, 1)
_YEAR_FIRST = r"(\d{4})[-/. 年] ?(\d{1,2})[-/. 月] ?(\d{1,2})[.日]?|(\d{4})(\d\d)(\d\d)"
_YEAR_LAST = r"(\d{1,2})[-/.] ?(\d{1,2})[-/.] ?(\d{4}|\d\d)\.?"
_MIN_MONTH_DAYS = 28
_SPREADSHEET_EPOCH = (date(1899, 12, 30) - _UNIX_EPOCH).days
_UNIX_TIME_RANGE = (6e8, 1.97e9)  # 1989 to 2032; larger ten-digit values parse as YYYYMMDDHH.
_COMPACT_FORMATS = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_TIMESTAMP_PATTERN = (
    rf"^(?:(?P<date>.*?)[T\s,_-]+)??(?P<clock>{_TIME_PATTERN})\s*"
    r"(?P<zone>(?:UTC|GMT)? ?[-+]\d{1,2}(?::?\d\d)?|Z|UTC|GMT)?\s*"
    r"(?:\(?(?P<letters>[A-Za-z]{2,5})\)?)?\s*(?P<year>\d{4})?$"
)
_NORMALIZATION_RULES = [
    (r"[\x{a0}\x{202f}]", " "),
    (r"\x{2212}", "-"),
    (r"^(\d{8})[T _:-](\d\d)(\d\d)(\d\d)", r"\1 \2:\3:\4"),
    (r"^(\d{8})[T _:-](\d\d)(\d\d)", r"\1 \2:\3"),
    (r"(\d[-/.]\d+[T _]\d\d?)[.-](\d\d)[.-](\d\d)$", r"\1:\2:\3"),
    (r"(\d[-/.]\d+[T _]\d\d?)[.h](\d\d)$", r"\1:\2"),
    (r"([-+]\d\d:?\d\d) ?[(\[].*[)\]]$", r"\1"),  # Drop a zone name that follows an offset.
]
_MONTH_COLUMN_PATTERN = r"mo|mon|month|monat|mois|mes|mese"


@dataclass(frozen=True)
class Timestamps:
    """Local clock time in s since 1970, and its UTC offset in s. NaN means unknown.

    `zone_masks` maps each time zone abbreviation, such as CEST, to the rows that carry it.
    """

    local_seconds: Array
    utc_offset: Array
    zone_masks: dict[str, Array] = field(default_factory=dict)

    @classmethod
    def from_naive(cls, local_seconds: Array) -> Timestamps:
        return cls(local_seconds, np.full(len(local_seconds), np.nan))


def parse_timestamps(
    columns: dict[ColumnKey, pa.ChunkedArray],
    dayfirst: bool | None,
    date_format: str | None,
    location: str,
) -> Timestamps:
    """Parse one timestamp column, or several columns that together give date and time."""
    if all(pa.types.is_timestamp(column.type) for column in columns.values()):
        column, *others = columns.values()
        if not others:
            return _convert_arrow_timestamps(column)
        date_format = None  # It describes text.
    columns = {key: format_column(column) for key, column in columns.items()}
    if date_format:
        return _parse_with_format(_join_columns(list(columns.values())), date_format, location)
    first_column, *others = columns.values()
    if not others:
        return _parse_timestamp_column(first_column, dayfirst, location)
    leading = _try_parse_numeric(first_column)
    if leading is not None and len(others) > 1 and np.nanmedian(leading) < 10_000:
        return Timestamps.from_naive(_parse_date_components(columns, leading, location))
    if leading is not None or _try_parse_numeric(others[0]) is not None:
        days = _parse_timestamp_column(first_column, dayfirst, location)
        return Timestamps(days.local_seconds + _parse_time_columns(others), days.utc_offset)
    return _parse_text_timestamps(
        _join_columns([first_column, *others]), dayfirst, location, require_time=True
    )


def parse_time_of_day(text: str) -> float:
    """Parse 13:05, 13:05:00.5, 1:05 PM or 24:00 to seconds since midnight; NaN if invalid."""
    if not re.fullmatch(_TIME_PATTERN, text):
        return np.nan
    hour, minute, second, fraction = [*re.findall(r"\d+", text), "0", "0"][:4]
    hours = int(hour)
    if meridiem := re.search(r"[ap]", text.lower()):
        if hours > 12:
            return np.nan
        hours = hours % 12 + (12 if meridiem[0] == "p" else 0)
    seconds = hours * HOUR + int(minute) * 60 + float(f"{second}.{fraction}")
    return seconds if int(minute) < 60 and int(second) <= 60 and seconds <= DAY else np.nan


def _try_parse_numeric(column: pa.ChunkedArray) -> Array | None:
    """Return `column` as floats if most of its cells are numeric, else None."""
    text = pc.replace_substring(pc.utf8_trim(column, ' \t"'), ",", ".")
    numeric = pc.fill_null(pc.match_substring_regex(text, r"^\d+\.?\d*([eE][-+]?\d+)?$"), False)
    if (pc.sum(numeric).as_py() or 0) * 2 <= len(column) - column.null_count:
        return None
    return pc.cast(pc.if_else(numeric, text, None), pa.float64()).to_numpy()


def _parse_time_columns(columns: list[pa.ChunkedArray]) -> Array:
    """Parse a time column, or hour, minute and second columns, to seconds since midnight."""
    first_column, *subunit_columns = columns
    seconds = _parse_time_column(first_column)
    has_minutes = bool((seconds % HOUR > 0).any())
    for column, unit_seconds in zip(
        subunit_columns, [1, 1e-3] if has_minutes else [60, 1, 1e-3], strict=False
    ):
        values = _try_parse_numeric(column)
        if values is None:
            return np.full(len(seconds), np.nan)
        seconds = seconds + np.where(
            values <= (999 if unit_seconds < 1 else 60), values * unit_seconds, np.nan
        )
    return seconds


def _parse_time_column(column: pa.ChunkedArray) -> Array:
    """Parse 13:05, 13.05, 1305, 130500, decimal hours or a fraction of the day to seconds."""
    numbers = _try_parse_numeric(column)
    if numbers is None:
        texts, codes = encode_categories(column)
        return np.array([parse_time_of_day(text) for text in texts])[codes]
    maximum = np.nanmax(numbers)
    fractional = bool((numbers % 1 > 0).any())
    if fractional and maximum <= 1:
        return np.round(numbers * DAY)
    if fractional and maximum <= 24 and _is_hour_dot_minute(numbers):
        return _parse_hhmmss(np.round(numbers * 100) * 100)
    padded = pc.any(pc.match_substring_regex(column, r"^\s*0\d{2,}\s*$")).as_py()
    # The quantile keeps one corrupt cell from turning a column of hours into hhmm.
    if np.nanquantile(numbers, 0.95) <= 24 and not padded:
        return np.where(numbers <= 24, np.round(numbers * HOUR), np.nan)
    return _parse_hhmmss(numbers if np.nanquantile(numbers, 0.95) > 2400 else numbers * 100)


def _is_hour_dot_minute(numbers: Array) -> bool:
    """Distinguish 9.15, 9.30, 9.45 from decimal hours, whose fractions also exceed 0.60."""
    hundredths = np.unique(np.round(numbers[np.isfinite(numbers)] % 1 * 100, 6))
    spans_hour = np.nanmax(numbers) - np.nanmin(numbers) >= 1
    like_minutes = (hundredths % 1 == 0).all() and hundredths.max() < 60
    return bool(spans_hour and like_minutes and not set(hundredths) <= {0, 25, 50})


def _parse_hhmmss(hhmmss: Array) -> Array:
    hours, minutes, seconds = hhmmss // 10_000, hhmmss // 100 % 100, hhmmss % 100
    valid = (hhmmss <= 240_000) & (minutes < 60) & (seconds < 60)
    return np.where(valid, hours * HOUR + minutes * 60 + seconds, np.nan)


def _parse_timestamp_column(
    column: pa.ChunkedArray, dayfirst: bool | None, location: str
) -> Timestamps:
    _reject_intervals(column, location)
    if iso_timestamps := _parse_iso8601(column):
        return iso_timestamps
    if (numbers := _try_parse_numeric(column)) is not None:
        _reject_rounded(column, location)
        return _parse_numeric_timestamps(numbers, location)
    return _parse_text_timestamps(_join_columns([column]), dayfirst, location, require_time=False)


def _reject_intervals(column: pa.ChunkedArray, location: str) -> None:
    """Reject intervals such as 09:00-09:15, whose end would parse as a UTC offset."""
    sample = [text for text in column[:50].to_pylist() if text]
    ends = {match[1] for text in sample if (match := re.search(r":\d\d ?-(\d\d?:\d\d)$", text))}
    if len(ends) > 2:
        raise InputError(
            f"{location}: {sample[0]!r} is an interval, not a timestamp. Keep only its start or "
            "its end, and say which in `stamp`."
        )


def _reject_rounded(column: pa.ChunkedArray, location: str) -> None:
    sample = [text for text in column[:50].to_pylist() if text]
    rounded = all(re.fullmatch(r"\d[.,]\d{1,5}E\+(09|1\d)", text) for text in sample)
    if rounded and len(set(sample)) < len(sample) / 2:
        raise InputError(
            f"{location}: times such as {sample[0]} have lost their last digits, as happens when a "
            "spreadsheet saves the file. Use the logger's own export."
        )


def _join_columns(columns: list[pa.ChunkedArray]) -> pa.ChunkedArray:
    trimmed = [pc.utf8_trim(column, " \t\"'\xa0") for column in columns]
    return pc.fill_null(pc.binary_join_element_wise(*trimmed, " "), "")


def _convert_arrow_timestamps(column: pa.ChunkedArray) -> Timestamps:
    """Convert a naive or UTC timestamp column with a resolution of ms or ns."""
    ticks = column.cast(pa.int64()).cast(pa.float64(), safe=False).to_numpy()
    seconds = ticks / (1e3 if column.type.unit == "ms" else 1e9)
    return Timestamps(seconds, np.full(len(seconds), 0.0 if column.type.tz else np.nan))


def _parse_iso8601(column: pa.ChunkedArray) -> Timestamps | None:
    if pc.min(pc.binary_length(column)).as_py() in range(11, 16):  # Truncated after the hour.
        return None
    for unit, zone in product(["ms", "ns"], [None, "UTC"]):
        with suppress(pa.ArrowInvalid):
            column[:5].cast(pa.timestamp(unit, zone))  # A failing cast is slow, so probe first.
            return _convert_arrow_timestamps(column.cast(pa.timestamp(unit, zone)))
    return None


def _parse_with_format(text: pa.ChunkedArray, date_format: str, location: str) -> Timestamps:
    if "%I" in date_format and "%p" not in date_format:
        raise InputError(f"{location}: `date_format` has %I without %p. For 24 hours, write %H.")
    zone_masks = {}
    # pandas supports few zone abbreviations, and ignores a literal Z or UTC in the format.
    zone = re.search(r"\s*(%Z|(?<![%A-Z])(Z|[A-Z]{2,4}[TCZ]))$", date_format)
    if zone and "%z" not in date_format:
        parts = pc.extract_regex(text, r"^(?P<time>.*?)\s*(?P<letters>[A-Z]*)$")
        text, date_format = pc.struct_field(parts, "time"), date_format[: zone.start()]
        zone_masks = _build_zone_masks(pc.struct_field(parts, "letters"))
    try:
        times = pd.to_datetime(text.to_pandas(), format=date_format, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise InputError(f"{location}: `date_format` is invalid: {error}.") from None
    seconds = (times - pd.Timestamp(0, tz="UTC")).dt.total_seconds().to_numpy()
    offset = 0.0 if "%z" in date_format.lower() else np.nan
    return Timestamps(seconds, np.full(len(seconds), offset), zone_masks)


def _build_zone_masks(column: pa.ChunkedArray) -> dict[str, Array]:
    texts, codes = encode_categories(column)
    return {text: codes == index for index, text in enumerate(texts) if text}


def _parse_compact_digits(numbers: Array, date_format: str, location: str) -> Timestamps:
    text = pa.chunked_array([pa.array([f"{number:.0f}" for number in numbers], pa.string())])
    return _parse_with_format(text, date_format, location)


def _parse_numeric_timestamps(numbers: Array, location: str) -> Timestamps:
    """Parse spreadsheet serial days, Unix time or compact digits, chosen by magnitude."""
    median = np.nanmedian(numbers)
    if 25_000 < median < 75_000:
        _reject_seconds_as_days(numbers, location)
        return Timestamps.from_naive(np.round((numbers + _SPREADSHEET_EPOCH) * DAY))
    for digits, date_format in _COMPACT_FORMATS.items():
        if 1970 <= median / 10 ** (digits - 4) < 2100:
            return _parse_compact_digits(numbers, date_format, location)
    earliest, latest = _UNIX_TIME_RANGE
    for per_second in (1, 1e3, 1e6, 1e9):
        if earliest < median / per_second < latest:
            _reject_short_year_as_unix(numbers, location)
            return Timestamps(numbers / per_second, np.zeros(len(numbers)))
    raise _make_non_date_error(median, location)


def _make_non_date_error(example: float, location: str) -> InputError:
    return InputError(
        f"{location}: the time column holds numbers such as {example:.12g}, which are not dates. "
        "For elapsed time write `time: {elapsed: COLUMN, unit: s, start: '2017-05-19 11:00'}`; for "
        "digits without separators set `date_format`."
    )


def _reject_seconds_as_days(numbers: Array, location: str) -> None:
    """Reject elapsed seconds in the range of spreadsheet serial days, detected by step size."""
    unique = np.unique(numbers[np.isfinite(numbers)])
    if len(unique) > 10 and np.median(np.diff(unique)) >= 2 and np.ptp(unique) > 3650:
        raise _make_non_date_error(np.nanmedian(numbers), location)


def _reject_short_year_as_unix(numbers: Array, location: str) -> None:
    """Reject yymmddhhmm, such as 1705191100. Unix time matches that for at most 60 rows."""
    sample = np.unique(numbers[:2000])
    if len(sample) <= 60 or not (sample < 1e10).all() or (sample % 1 > 0).any():
        return
    month, day = sample // 1e6 % 100, sample // 1e4 % 100
    hour, minute = sample // 100 % 100, sample % 100
    if ((month >= 1) & (month <= 12) & (day <= 31) & (hour < 24) & (minute < 60)).all():
        raise InputError(
            f"{location}: times such as {sample[0]:.0f} look like dates with a two-digit "
            "year, and not like Unix time. Set `date_format`, such as '%y%m%d%H%M'."
        )


def _parse_date_components(
    columns_by_key: dict[ColumnKey, pa.ChunkedArray], year: Array, location: str
) -> Array:
    """Parse columns of year, day of year or month and day, and up to three time fields."""
    columns = list(columns_by_key.values())
    names = [normalize_name(str(key)) for key in columns_by_key]
    second_field, third_field = _try_parse_numeric(columns[1]), _try_parse_numeric(columns[2])
    is_month_third = re.fullmatch(_MONTH_COLUMN_PATTERN, names[2])
    if second_field is None or is_month_third or not 1900 < np.nanmedian(year) < 2200:
        raise InputError(
            f"{location}: list the time columns from the four-digit year down, all as numbers. "
            "For any other form, set `date_format`."
        )
    if third_field is None or _is_day_of_year(names, second_field, third_field):
        base_date = pd.to_datetime({"year": year, "month": 1, "day": 1}, errors="coerce")
        valid = (second_field >= 1) & (second_field <= 365 + base_date.dt.is_leap_year)
        day_offset, time_columns = np.where(valid, second_field - 1, np.nan), columns[2:]
    else:
        base_date = pd.to_datetime(
            {"year": year, "month": second_field, "day": third_field}, errors="coerce"
        )
        day_offset, time_columns = np.zeros(len(year)), columns[3:]
    midnight = (base_date - pd.Timestamp(0)).dt.total_seconds().to_numpy() + day_offset * DAY
    return midnight + (_parse_time_columns(time_columns) if time_columns else 0)


def _is_day_of_year(names: list[str], second_field: Array, third_field: Array) -> bool:
    if re.fullmatch(_MONTH_COLUMN_PATTERN, names[1]):
        return False
    if re.search(r"doy|julian|day", names[1]) or len(names) == 3:
        return True
    invalid_month_day = (second_field > 12) | (third_field < 1) | (third_field > 31)
    return bool(invalid_month_day.mean() > 0.02)  # Tolerate a few corrupt rows.


def _parse_utc_offset(text: str) -> float:
    if not (match := re.search(r"([-+])(\d{1,2}?):?(\d\d)?$", text)):
        return 0.0 if text else np.nan
    sign, hours, minutes = match.groups()
    return (int(hours) * HOUR + int(minutes or 0) * 60) * (-1 if sign == "-" else 1)


def _parse_text_timestamps(
    text: pa.ChunkedArray, dayfirst: bool | None, location: str, require_time: bool
) -> Timestamps:
    _reject_intervals(text, location)
    for pattern, replacement in _NORMALIZATION_RULES:
        text = pc.replace_substring_regex(text, pattern, replacement)
    matches = pc.extract_regex(text, _TIMESTAMP_PATTERN)
    groups = {field.name: pc.struct_field(matches, field.name) for field in matches.type}
    times, time_codes = encode_categories(groups["clock"])
    default_time = np.nan if require_time else 0.0  # Spreadsheets write midnight as the bare date.
    seconds = [parse_time_of_day(time) if time else default_time for time in times]
    time_of_day = np.array(seconds)[time_codes]
    date_texts = pc.coalesce(pc.binary_join_element_wise(groups["date"], groups["year"], " "), text)
    dates, codes = encode_categories(date_texts)
    if any(times) and not any(dates):
        raise InputError(
            f"{location}: times such as {max(times)} have no date. List the date's column too, or "
            "give the first day: `time: {elapsed: COLUMN, start: '2017-05-19 00:00'}`."
        )
    days = _parse_epoch_days(dates, codes, time_of_day, dayfirst, location)
    zones, zone_codes = encode_categories(groups["zone"])
    offset = np.array([_parse_utc_offset(zone) for zone in zones])[zone_codes]
    return Timestamps(days * DAY + time_of_day, offset, _build_zone_masks(groups["letters"]))


def _parse_epoch_days(
    dates: list[str], codes: Array, time_of_day: Array, dayfirst: bool | None, location: str
) -> Array:
    """Return each row's days since 1970. `codes` index `dates`; `time_of_day` is in s."""
    candidates = np.array([_parse_both_orders(text) for text in dates]).T
    if dayfirst is None:
        _reject_ambiguous_year(dates, location)
        dayfirst = _is_day_first(dates, codes, time_of_day, candidates, location)
    return candidates[0 if dayfirst else 1][codes]


def _compute_epoch_day(year: int, month: int, day: int) -> float:
    if year < 100:
        year += 1900 if year >= 69 else 2000  # The POSIX pivot year.
    try:
        return float((date(year, month, day) - _UNIX_EPOCH).days)
    except ValueError, OverflowError:
        return np.nan


def _parse_both_orders(text: str) -> tuple[float, float]:
    """Return a date's days since 1970, parsed day-first and parsed month-first."""
    if match := re.fullmatch(_YEAR_LAST, text):
        first, second, year = map(int, match.groups())
        return _compute_epoch_day(year, second, first), _compute_epoch_day(year, first, second)
    if match := re.fullmatch(_YEAR_FIRST, text):
        epoch_day = _compute_epoch_day(*(int(part) for part in match.groups() if part))
    else:
        epoch_day = _parse_named_month(text)
    return epoch_day, epoch_day


def _parse_named_month(text: str) -> float:
    numbers = re.findall(r"\d+", text)
    if len(numbers) != 2:
        return np.nan
    day, year = reversed(numbers) if len(numbers[0]) == 4 else numbers
    # Search backwards: the weekday comes first, and the Spanish `mar` is also Tuesday.
    for token in reversed(re.findall(r"[^\W\d]{3,}", text.lower())):
        for month, pattern in enumerate(MONTH_PATTERNS, 1):
            if re.match(pattern, token):
                return _compute_epoch_day(int(year), month, int(day))
    return np.nan


def _is_day_first(
    dates: list[str], codes: Array, time_of_day: Array, candidates: Array, location: str
) -> bool:
    """Infer the field order from `candidates`, the epoch days if day-first and if month-first."""
    day_first, month_first = candidates
    differ = ~np.asarray(np.isclose(day_first, month_first, rtol=0, equal_nan=True))
    if not differ.any():
        return True
    dotted = all("." in dates[index] for index in np.flatnonzero(differ))
    only_day, only_month = differ & np.isnan(month_first), differ & np.isnan(day_first)
    if dotted and only_month[codes].sum() == 1:  # One corrupt row does not override day-first.
        only_month[:] = False
    if only_day.any() and only_month.any():
        raise InputError(
            f"{location}: {dates[only_day.argmax()]} has the day first, but "
            f"{dates[only_month.argmax()]} the month. Correct the dates, or set `dayfirst`."
        )
    if only_day.any() or only_month.any():
        return bool(only_day.any())
    is_continuous = _is_continuous_at_midnight(day_first, codes, time_of_day)
    if is_continuous != _is_continuous_at_midnight(month_first, codes, time_of_day):
        return is_continuous
    day_first_gap, month_first_gap = map(_compute_min_day_gap, candidates)
    if dotted and not month_first_gap < _MIN_MONTH_DAYS <= day_first_gap:
        return True
    example = dates[differ.argmax()]
    first, second = (calendar.month_name[int(n)] for n in re.findall(r"\d+", example)[:2])
    raise InputError(
        f"{location}: {example} can be in {first} or in {second}, and no other row resolves this. "
        f"Set `dayfirst: true` ({second}) or `dayfirst: false` ({first}) for this log."
    )


def _is_continuous_at_midnight(days: Array, codes: Array, time_of_day: Array) -> bool:
    transitions = np.flatnonzero(np.diff(codes))
    steps = np.diff(days[codes] * DAY + time_of_day)[transitions]
    new_day = np.diff(days[codes])[transitions] != 0
    return bool((new_day & (abs(steps) <= 2 * HOUR)).any())


def _compute_min_day_gap(days: Array) -> float:
    return float(np.diff(np.unique(days[np.isfinite(days)])).min(initial=np.inf))


def _reject_ambiguous_year(dates: list[str], location: str) -> None:
    """Reject dates such as 17-05-19 unless the rows show that the year is last."""
    pattern = re.compile(r"(\d\d)[-/. ](\d\d|[^\W\d]{3,})[-/. ](\d\d)")
    matches = [match for text in dates if (match := pattern.fullmatch(text))]
    if not matches:
        return
    first_fields, last_fields = {match[1] for match in matches}, {match[3] for match in matches}
    like_iso = any("-" in match[0] and match[2].isdigit() for match in matches)
    if len(last_fields) > len(first_fields) + 1 or (
        len(first_fields) == 1 and (like_iso or len(last_fields) > 1)
    ):
        raise InputError(
            f"{location}: in {matches[0][0]} the year may be first or last. Set `dayfirst` if it "
            "is last, or else `date_format`, such as '%y-%m-%d %H:%M'."
        )
