"""Parse a time column of elapsed time, or of times of day with no date."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import pairwise

import numpy as np
import pyarrow.compute as pc

from collectorlab.errors import Diagnostic, InputError
from collectorlab.io.datetimes import parse_time_of_day
from collectorlab.io.header import ColumnKey
from collectorlab.io.numbers import NumericColumn, encode_categories, parse_numeric_columns
from collectorlab.io.table import RawTable, format_column
from collectorlab.logs.quality_report import QualityRecorder
from collectorlab.physics.common import DAY, HOUR, Array
from collectorlab.schemas.rig import ElapsedTime, LogSource
from collectorlab.schemas.units import (
    SECONDS_PER_UNIT,
    find_duration_unit,
    find_header_duration_unit,
)

_COLON_DURATION = re.compile(
    r"(?P<sign>-?)(?:(?P<days>\d+)(?:\s*(?:d|days?),?\s*|[.: ](?=\d+:\d\d:\d\d)))?"
    r"(?P<first>\d+):(?P<second>[0-5]?\d)(?::(?P<third>[0-5]?\d))?(?:[.,](?P<fraction>\d+))?"
)

# Outside these limits, in s, an elapsed time with no unit is probably not in seconds.
_MIN_ELAPSED_SPAN, _MAX_ELAPSED_STEP = 900, 3 * HOUR
_MIN_ELAPSED_ROWS = 20


@dataclass(frozen=True)
class _Durations:
    """Elapsed time in s. A clock-style value rolls over after `wrap_period`, in s."""

    seconds: Array
    wrap_period: float | None = None


def parse_elapsed_seconds(
    files: list[RawTable],
    source: LogSource,
    time_spec: ElapsedTime,
    location: str,
    recorder: QualityRecorder,
) -> tuple[Array, bool]:
    """Return each row's elapsed seconds, and whether they are a local time of day.

    A time of day counts from the start's midnight, and may jump with daylight saving time.
    """
    key = time_spec.elapsed
    assert key is not None
    files = [table for table in files if len(table.line_numbers)]
    file_durations = [
        _parse_durations(table, key, source, time_spec.unit, recorder) for table in files
    ]
    seconds = np.concatenate([part.seconds for part in file_durations])
    if not np.isfinite(seconds).any():
        raise InputError(f"{location}: {key!r} holds neither numbers nor times such as 01:30:00.")
    if file_durations[0].wrap_period == DAY and _is_time_of_day(
        seconds, time_spec.start, location, recorder
    ):
        return _unwrap_time_of_day(seconds, files, recorder), True
    file_seconds = [
        _unwrap_elapsed_time(part, table, key)
        for part, table in zip(file_durations, files, strict=True)
    ]
    _reject_overlapping_files(file_seconds, files, source)
    return np.concatenate(file_seconds), False


def get_time_direction(seconds: Array) -> int:
    """Return 1 for ascending times and -1 for descending ones."""
    return 1 if np.sign(np.diff(seconds)).sum() >= 0 else -1


def _has_colon_durations(table: RawTable, key: ColumnKey) -> bool:
    column = format_column(table.columns[key])
    count = pc.sum(pc.match_substring(column, ":")).as_py() or 0
    return bool(count * 2 > len(column) - column.null_count)


def _get_header_time_unit(table: RawTable, key: ColumnKey) -> str | None:
    """Return the time unit stated in the column's units row or name, if any."""
    return next(
        filter(None, map(find_header_duration_unit, reversed(table.get_header_cells(key)))), None
    )


def _convert_numeric_durations(numbers: NumericColumn, unit: str, table: RawTable) -> _Durations:
    """Convert `numbers` from `unit` to seconds. A unit in a cell, as in `5 min`, overrides it."""
    seconds = numbers.values * SECONDS_PER_UNIT[unit]
    for text, rows in numbers.unit_masks.items():
        if (cell_unit := find_duration_unit(text)) is None:
            raise InputError(
                f"{table.format_location(int(rows.argmax()))}: the elapsed time ends in {text!r}, "
                "which is no unit of time. Check the column that `elapsed` names."
            )
        seconds[rows] = numbers.values[rows] * SECONDS_PER_UNIT[cell_unit]
    return _Durations(seconds)


def _parse_colon_durations(table: RawTable, key: ColumnKey, unit: str | None) -> _Durations:
    """Parse 26:05:00, `1 day, 2:05:00`, 1:05 PM or 05:30. `unit` is that of the first of two
    fields.
    """
    texts, codes = encode_categories(table.columns[key])
    matches = [_COLON_DURATION.fullmatch(text) for text in texts]
    two_field_matches = [match for match in matches if match and not match["third"]]
    has_two_fields = len(two_field_matches) > len(texts) / 2
    in_minutes = has_two_fields and _is_minute_second_format(
        two_field_matches, unit or _get_header_time_unit(table, key), table
    )
    seconds = [
        _convert_match_to_seconds(match, in_minutes) if match else parse_time_of_day(text)
        for text, match in zip(texts, matches, strict=True)
    ]
    return _Durations(np.array(seconds)[codes], wrap_period=HOUR if in_minutes else DAY)


def _is_minute_second_format(
    matches: list[re.Match[str]], unit: str | None, table: RawTable
) -> bool:
    """Return True for mm:ss and False for hh:mm; raise `InputError` if ambiguous."""
    if unit is not None:
        return SECONDS_PER_UNIT[unit] < HOUR
    if any(match["fraction"] for match in matches):
        return True
    largest = max(matches, key=lambda match: int(match["first"]))
    if int(largest["first"]) <= 24:  # As minutes, the log would be too short for any use.
        return False
    raise InputError(
        f"{table.path}: the elapsed time {largest[0]} may be hh:mm or mm:ss. Under `time`, set "
        "`unit: h` for the first, or `unit: min` for the second."
    )


def _convert_match_to_seconds(match: re.Match[str], in_minutes: bool) -> float:
    fraction = float(f"0.{match['fraction'] or 0}")
    seconds = int(match["first"]) * 60 + float(match["second"])
    if match["third"]:
        seconds = seconds * 60 + int(match["third"]) + fraction
    else:
        seconds = (seconds + fraction) * (1 if in_minutes else 60)
    seconds += int(match["days"] or 0) * DAY
    return -seconds if match["sign"] else seconds


def _parse_durations(
    table: RawTable,
    key: ColumnKey,
    source: LogSource,
    unit: str | None,
    recorder: QualityRecorder,
) -> _Durations:
    if _has_colon_durations(table, key):
        return _parse_colon_durations(table, key, unit)
    numbers = parse_numeric_columns(table, source.time_keys + source.value_keys, source.decimal)[
        key
    ]
    header_unit = _get_header_time_unit(table, key)
    parsed = _convert_numeric_durations(numbers, unit or header_unit or "s", table)
    if header_unit and header_unit != (unit or "s"):
        message = (
            f"The header of the elapsed time {key!r} says {header_unit}, and it is read as "
            f"{unit or header_unit}. Under `time`, {'check' if unit else 'confirm that with'} "
            "`unit`."
        )
        summary = "The unit of the log's elapsed time needs confirming."
        recorder.warn(Diagnostic("elapsed_unit_in_header", message, summary))
    elif not (unit or header_unit or numbers.unit_masks):
        _check_default_time_unit(parsed.seconds, key, recorder)
    return parsed


def _check_default_time_unit(seconds: Array, key: ColumnKey, recorder: QualityRecorder) -> None:
    finite_seconds = np.unique(seconds[np.isfinite(seconds)])
    if len(finite_seconds) < _MIN_ELAPSED_ROWS:
        return
    span, step = np.ptp(finite_seconds), np.median(np.diff(finite_seconds))
    if span < _MIN_ELAPSED_SPAN or step > _MAX_ELAPSED_STEP:
        message = (
            f"The elapsed time {key!r} is read as seconds, which gives {span:,.0f} s of rows "
            f"{step:g} s apart. Under `time`, state its `unit`, such as s, min, h or ms."
        )
        summary = "The log's elapsed time may not be in seconds."
        recorder.warn(Diagnostic("elapsed_unit_assumed", message, summary))


def _is_time_of_day(
    seconds: Array, start: datetime, location: str, recorder: QualityRecorder
) -> bool:
    """Return whether the first value matches the time of day of `start`."""
    finite_seconds = seconds[np.isfinite(seconds)]
    if finite_seconds.max() > DAY or finite_seconds.min() < 0:
        return False
    first_seconds = (
        finite_seconds[0] if get_time_direction(finite_seconds) > 0 else finite_seconds[-1]
    )
    start_seconds = start.hour * HOUR + start.minute * 60 + start.second
    if start_seconds == 0 or abs(first_seconds - start_seconds) < min(first_seconds, HOUR):
        return True
    if first_seconds > HOUR:
        message = (
            f"{location}: the first time, {datetime.fromtimestamp(first_seconds, UTC):%H:%M}, is "
            f"added to the `start` at {start:%H:%M}. If it is the time of day, let `start` be at "
            "00:00."
        )
        summary = "The log's times may be times of day, not durations."
        recorder.warn(Diagnostic("time_of_day_ambiguous", message, summary))
    return False


def _order_rows_by_time(seconds: Array) -> Array:
    """Return the indices of the rows that have a time, oldest first."""
    rows = np.flatnonzero(np.isfinite(seconds))
    return rows[:: get_time_direction(seconds[rows])]


def _is_clock_wraparound(steps: Array, period: float) -> Array:
    """Mask the negative steps that equal a regular step modulo `period`."""
    median_step = np.median(steps[steps > 0]) if (steps > 0).any() else 0
    return (steps < 0) & (steps + period <= min(2.5 * median_step, period / 2))


def _unwrap_time_of_day(seconds: Array, files: list[RawTable], recorder: QualityRecorder) -> Array:
    """Add a day at each backward step of more than the daylight saving hour."""
    rows = _order_rows_by_time(seconds)
    steps = np.diff(seconds[rows])
    new_day, is_wraparound = steps < -HOUR, _is_clock_wraparound(steps, DAY)
    file_index = np.repeat(np.arange(len(files)), [len(table.line_numbers) for table in files])
    for step_index in np.flatnonzero(steps < 0):
        previous_row, row = rows[step_index], rows[step_index + 1]
        table = files[file_index[row]]
        source_location = table.format_location(
            int(row - np.searchsorted(file_index, file_index[row]))
        )
        new_file = file_index[previous_row] != file_index[row]
        if new_file and not is_wraparound[step_index]:
            raise _make_overlap_error(files[file_index[previous_row]], table)
        if seconds[row] == 0 and not is_wraparound[step_index]:
            raise _make_restart_error(source_location)
        if new_day[step_index] and (new_file or not is_wraparound[step_index]):
            message = (
                f"{files[0].path.name}: the times have no date. After each backward step, the "
                "rows are assigned to the next day. If days were skipped, give each its `start`."
            )
            summary = "The log has no dates, so its days are taken as consecutive."
            recorder.warn(Diagnostic("dates_assumed", message, summary))
    unwrapped = seconds.copy()
    unwrapped[rows[1:]] += np.cumsum(new_day) * DAY
    return unwrapped


def _unwrap_elapsed_time(parsed: _Durations, table: RawTable, key: ColumnKey) -> Array:
    """Unwrap one file's elapsed time at each wraparound. Raise on a restart."""
    seconds, rows = parsed.seconds.copy(), _order_rows_by_time(parsed.seconds)
    steps = np.diff(seconds[rows])
    period = parsed.wrap_period or DAY  # Plain seconds often wrap at midnight too.
    is_wraparound = _is_clock_wraparound(steps, period) & (seconds[rows[:-1]] <= period)
    if (is_restart := (steps < 0) & ~is_wraparound).any():
        raise _make_restart_error(
            f"{table.format_location(int(rows[is_restart.argmax() + 1]))}, column {key!r}"
        )
    seconds[rows[1:]] += np.cumsum(is_wraparound) * period
    return seconds


def _make_restart_error(source_location: str) -> InputError:
    return InputError(
        f"{source_location}: the elapsed time runs back, as after a restart. One `start` cannot "
        "date both parts; split the file there."
    )


def _make_overlap_error(earlier: RawTable, later: RawTable) -> InputError:
    return InputError(
        f"{later.path} restarts its elapsed time, over the same span as {earlier.path.name}. One "
        "`start` cannot date several files that each begin again. Read them one by one, each "
        "with its own `start`."
    )


def _reject_overlapping_files(
    file_seconds: list[Array], files: list[RawTable], source: LogSource
) -> None:
    """Raise unless the files are consecutive or overlap with identical rows."""
    timed_files = [
        pair for pair in zip(file_seconds, files, strict=True) if np.isfinite(pair[0]).any()
    ]
    timed_files.sort(key=lambda pair: np.nanmin(pair[0]))
    for (earlier, earlier_table), (later, later_table) in pairwise(timed_files):
        if np.nanmin(later) >= np.nanmax(earlier):
            continue
        _, earlier_rows, later_rows = np.intersect1d(earlier, later, return_indices=True)
        columns_match = (
            earlier_table.columns[key]
            .take(earlier_rows)
            .equals(later_table.columns[key].take(later_rows))
            for key in source.value_keys
        )
        if not (len(earlier_rows) and all(columns_match)):
            raise _make_overlap_error(earlier_table, later_table)
