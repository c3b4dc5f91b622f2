"""Row timestamps: clock resets, zone abbreviations, and time zone conversion to UTC."""

from collections.abc import Callable
from datetime import UTC, datetime, tzinfo

import numpy as np
import pandas as pd

from collectorlab.errors import Diagnostic, InputError
from collectorlab.io.datetimes import Timestamps, parse_timestamps
from collectorlab.io.table import RawTable, concatenate_column
from collectorlab.logs.elapsed_time import get_time_direction, parse_elapsed_seconds
from collectorlab.logs.quality_report import QualityRecorder, record_lost_rows
from collectorlab.logs.time_axis import (
    is_date_outlier,
    record_utc_offsets,
    to_unix_time,
    to_utc_index,
)
from collectorlab.physics.common import DAY, HOUR, Array
from collectorlab.schemas.rig import ElapsedTime, LogSource, parse_timezone
from collectorlab.schemas.units import (
    SECONDS_PER_UNIT,
)

_MIN_SEGMENT_GAP = 3 * 365 * DAY  # No logger pauses for so long by design.
_MAX_FACTORY_DEFAULT_YEAR = 2001

# UTC offsets by abbreviation. The rig's time zone resolves an ambiguous one.
_ZONE_OFFSET_HOURS: dict[str, list[float]] = {
    "Z": [0], "UT": [0], "UTC": [0], "GMT": [0], "WET": [0], "WEST": [1], "BST": [1, 6],
    "CET": [1], "CEST": [2], "MET": [1], "MEST": [2], "MEZ": [1], "MESZ": [2],
    "EET": [2], "EEST": [3], "MSK": [3], "WAT": [1], "CAT": [2], "SAST": [2], "EAT": [3],
    "IST": [5.5, 2, 1], "IDT": [3], "PKT": [5], "HKT": [8], "SGT": [8], "JST": [9], "KST": [9],
    "AWST": [8], "ACST": [9.5], "ACDT": [10.5], "AEST": [10], "AEDT": [11],
    "NZST": [12], "NZDT": [13], "BRT": [-3], "NST": [-3.5], "NDT": [-2.5],
    "AST": [-4, 3], "ADT": [-3], "EST": [-5], "EDT": [-4], "CST": [-6, 8, -5], "CDT": [-5, -4],
    "MST": [-7], "MDT": [-6], "PST": [-8], "PDT": [-7], "AKST": [-9], "AKDT": [-8], "HST": [-10],
}  # fmt: skip
_NON_ZONE_SUFFIXES = {"UHR", "UUR", "HR", "HRS", "LT", "LOCAL"}
_QUARTER_HOUR = 900  # Daylight saving transitions fall on multiples of 15 minutes.
_HALF_YEAR = 182 * 24 * HOUR

_MAX_UNDATED_FRACTION = 0.2
_UNDATED_REMEDY = "If the format of the timestamps changes, split the file there."
_CLOCK_RESET_REMEDY = (
    "The logger's clock seems to have been reset. Redate those rows, and check its battery."
)


def flag_invalid_dates(local_seconds: Array, location: str, recorder: QualityRecorder) -> Array:
    """Mask date outliers and rows logged after a clock reset. Rows are in file order."""
    is_outlier = is_date_outlier(local_seconds)
    rows = np.flatnonzero(np.isfinite(local_seconds) & ~is_outlier)
    if not len(rows) or np.ptp(local_seconds[rows]) < _MIN_SEGMENT_GAP:
        return is_outlier
    times = np.sort(local_seconds[rows])
    starts = times[np.diff(times, prepend=-np.inf) > _MIN_SEGMENT_GAP]
    segments = np.searchsorted(starts, local_seconds[rows], "right") - 1
    reset_segments = [
        segment
        for segment in range(len(starts))
        if _is_clock_reset(segment, segments, starts, local_seconds[rows])
    ]
    if len(reset_segments) < len(starts):
        is_outlier[rows[np.isin(segments, reset_segments)]] = True
        starts = np.delete(starts, reset_segments)
    if len(starts) > 1:
        first_start, second_start = to_utc_index(starts[:2])
        message = (
            f"{location}: some rows begin on {first_start:%Y-%m-%d} and others on "
            f"{second_start:%Y-%m-%d}, with years between them. If the logger's clock was reset, "
            "delete or redate those rows."
        )
        summary = "The log has a gap of years, so the logger's clock may have been reset."
        recorder.warn(Diagnostic("multi_year_gap", message, summary))
    return is_outlier


def convert_local_to_utc(
    local_seconds: Array, zone: tzinfo, locate_row: Callable[[int], str], recorder: QualityRecorder
) -> Array:
    """Time zone conversion of one file's local times. Row order resolves the ambiguous hour."""
    if (fixed_offset := zone.utcoffset(None)) is not None:
        return local_seconds - fixed_offset.total_seconds()
    naive = to_utc_index(local_seconds).tz_localize(None)
    candidates = [
        naive.tz_localize(zone, ambiguous=np.full(len(naive), is_dst), nonexistent="NaT")
        for is_dst in (True, False)
    ]
    if (nonexistent := candidates[0].isna()).any():
        row = int(nonexistent.argmax())
        raise InputError(
            f"{locate_row(row)}: {naive[row]} does not exist in {zone}, where the clocks skip it. "
            "The logger seems to ignore summer time. Give its fixed offset, as in `timezone: "
            "UTC+01:00`."
        )
    early, late = np.sort([to_unix_time(times) for times in candidates], axis=0)
    direction = get_time_direction(local_seconds)
    ambiguous_rows = np.flatnonzero(early != late)[::direction]
    for day in np.unique(local_seconds[ambiguous_rows] // DAY):
        rows = ambiguous_rows[local_seconds[ambiguous_rows] // DAY == day]
        steps = np.diff(local_seconds[rows])
        backward_steps = np.flatnonzero(steps < 0) if len(rows) > 2 else np.flatnonzero(steps <= 0)
        if len(backward_steps) == 1:
            early[rows[backward_steps[0] + 1 :]] = late[rows[backward_steps[0] + 1 :]]
        else:
            early[rows] = np.nan
            reason = "in the hour that the clocks repeat, with no way to tell which pass"
            recorder.add("rows dropped", len(rows), reason, locate_row(rows[0]))
            message = (
                f"{locate_row(rows[0])}: the clocks go back, but the log does not pass that hour "
                "twice. If the logger ignores summer time, give its fixed offset as `timezone`."
            )
            summary = "The logger may ignore daylight saving time."
            recorder.warn(Diagnostic("ambiguous_local_time", message, summary))
    return early


def parse_log_timestamps(
    files: list[RawTable], source: LogSource, location: str, recorder: QualityRecorder
) -> Timestamps:
    """Parse all files' timestamps together, so that they share one inferred date order."""
    if not any(len(table.line_numbers) for table in files):
        raise InputError(f"{location} has no whole row of data. Check that the export finished.")
    if isinstance(source.time, ElapsedTime):
        return _build_elapsed_timestamps(files, source, source.time, location, recorder)
    columns = {key: concatenate_column(files, key) for key in source.time_keys}
    timestamps = parse_timestamps(columns, source.dayfirst, source.date_format, location)
    zone = parse_timezone(source.timezone) if source.timezone else None
    return _resolve_zone_abbreviations(timestamps, zone, location, recorder)


def convert_timestamps_to_utc(
    table: RawTable,
    timestamps: Timestamps,
    is_outlier: Array,
    source: LogSource,
    recorder: QualityRecorder,
) -> Array:
    """Return each row's Unix time after time zone conversion, or NaN for a dropped row."""
    undated = ~np.isfinite(timestamps.local_seconds)
    if undated.sum() > max(_MAX_UNDATED_FRACTION * len(undated), 5) or (
        undated.all() and undated.any()
    ):
        row = int(undated.argmax())
        text = " ".join(str(table.columns[key][row]) for key in source.time_keys)
        raise InputError(
            f"{table.format_location(row)}: {text!r} is not a date and time, like "
            f"{undated.sum():,} of the file's rows. Check `time` and `dayfirst`, or set "
            "`date_format`."
        )
    record_lost_rows(recorder, table, undated, "no readable date and time", _UNDATED_REMEDY)
    reason = "stray date, far from all the others"
    record_lost_rows(recorder, table, is_outlier & ~undated, reason, _CLOCK_RESET_REMEDY)
    seconds = np.where(is_outlier, np.nan, timestamps.local_seconds - timestamps.utc_offset)
    if source.timezone is None and source.time_keys:
        record_utc_offsets(seconds, table.columns[source.time_keys[-1]], recorder)
    naive_rows = np.flatnonzero(np.isnan(timestamps.utc_offset) & ~undated & ~is_outlier)
    if len(naive_rows):
        if source.time_keys and not isinstance(source.time, ElapsedTime):
            _reject_twelve_hour_clock(table, naive_rows, timestamps.local_seconds[naive_rows])
        zone = _require_time_zone(source, str(table.path))
        seconds[naive_rows] = convert_local_to_utc(
            timestamps.local_seconds[naive_rows],
            zone,
            lambda row: table.format_location(naive_rows[row]),
            recorder,
        )
    return seconds


def _is_clock_reset(segment: int, segments: Array, starts: Array, local_seconds: Array) -> bool:
    """Return whether a segment interrupts another, or starts on a factory-default date."""
    rows = np.flatnonzero(segments == segment)
    before, after = rows[0] - 1, rows[-1] + 1
    if before >= 0 and after < len(segments) and segments[before] == segments[after]:
        gap = abs(local_seconds[after] - local_seconds[before])
        if gap < np.ptp(local_seconds[rows]) + 30 * DAY:
            return True
    # UTC offsets shift 1 January by up to 14 hours.
    start = pd.Timestamp(starts[segment] + 14 * HOUR, unit="s")
    from_new_year = start.day_of_year <= 2 and segment + 1 < len(starts)
    return from_new_year and start.year <= _MAX_FACTORY_DEFAULT_YEAR


def _reject_twelve_hour_clock(table: RawTable, rows: Array, local_seconds: Array) -> None:
    """Raise if a file's times use a 12-hour clock without AM or PM."""
    if (local_seconds[::101] % DAY >= 13 * HOUR).any():  # Fast path.
        return
    hours = local_seconds % DAY // HOUR
    if len(local_seconds) < 3 or hours.min() < 1 or hours.max() > 12:
        return
    days, steps = local_seconds // DAY, np.diff(local_seconds)
    direction = get_time_direction(local_seconds)
    is_wraparound = (np.diff(days) == 0) & (steps * direction < -6 * HOUR)
    # In a file sorted by timestamp, each timestamp appears twice instead.
    is_duplicate = (steps == 0) & (np.ptp(days) > 0) & (np.ptp(hours) == 11)
    if is_wraparound.any() or 0.3 < is_duplicate.mean() < 0.55:
        row = rows[(is_wraparound if is_wraparound.any() else is_duplicate).argmax() + 1]
        raise InputError(
            f"{table.format_location(int(row))}: the hours run from 1 to 12 and then begin again "
            "on the same day. That is a 12-hour clock without AM or PM. Export the times with 24 "
            "hours, or with AM and PM. If a column of its own holds those, list it last under "
            "`time`."
        )


def _resolve_zone_abbreviations(
    timestamps: Timestamps, zone: tzinfo | None, location: str, recorder: QualityRecorder
) -> Timestamps:
    """Convert abbreviations such as CEST to UTC offsets. Unresolved rows keep NaN."""
    if not timestamps.zone_masks:
        return timestamps
    offset = timestamps.utc_offset.copy()
    # Other dates are dropped as outliers.
    in_range = (timestamps.local_seconds > 0) & (timestamps.local_seconds < 5e9)
    for abbreviation, mask in timestamps.zone_masks.items():
        rows = mask & in_range & np.isnan(offset)
        if rows.any() and abbreviation.upper() not in _NON_ZONE_SUFFIXES:
            offset[rows] = _resolve_abbreviation(
                abbreviation.upper(), timestamps.local_seconds[rows], zone, location, recorder
            )
    return Timestamps(timestamps.local_seconds, offset)


def _resolve_abbreviation(
    abbreviation: str,
    local_seconds: Array,
    zone: tzinfo | None,
    location: str,
    recorder: QualityRecorder,
) -> Array | float:
    candidate_offsets = [hours * HOUR for hours in _ZONE_OFFSET_HOURS.get(abbreviation, [])]
    if zone is None:
        return candidate_offsets[0] if len(candidate_offsets) == 1 else np.nan
    quarters, codes = np.unique(local_seconds // _QUARTER_HOUR * _QUARTER_HOUR, return_inverse=True)
    offsets = np.array(
        [_match_zone_offset(abbreviation, candidate_offsets, time, zone) for time in quarters]
    )
    if np.isfinite(offsets).all():
        return offsets[codes]
    # Many loggers write CET or EST all year, yet follow daylight saving time.
    other_season = quarters[np.isnan(offsets).argmax()] + _HALF_YEAR
    if len(candidate_offsets) == 1 and np.isnan(
        _match_zone_offset(abbreviation, candidate_offsets, other_season, zone)
    ):
        message = (
            f"{location}: the times end in {abbreviation}, but the rig's `timezone` is {zone}. "
            f"They are read as {abbreviation}, {candidate_offsets[0] / HOUR:+g} h from UTC. "
            "Correct `timezone`."
        )
        summary = "The log's time zone differs from the rig file's."
        recorder.warn(Diagnostic("time_zone_mismatch", message, summary))
        return candidate_offsets[0]
    message = (
        f"{location}: the times end in {abbreviation}, which is not what the rig's `timezone`, "
        f"{zone}, keeps on those dates. They are read as {zone}. If that is wrong, give the "
        "logger's zone or its fixed offset as `timezone`."
    )
    summary = "The log's time zone differs from the rig file's."
    recorder.warn(Diagnostic("time_zone_abbreviation_ignored", message, summary))
    return offsets[codes]


def _match_zone_offset(
    abbreviation: str, candidate_offsets: list[float], local_seconds: float, zone: tzinfo
) -> float:
    """Return the zone's UTC offset at a local time if `abbreviation` matches it, else NaN."""
    for fold in (0, 1):  # An ambiguous local time has two offsets.
        time = datetime.fromtimestamp(local_seconds, UTC).replace(tzinfo=zone, fold=fold)
        offset = time.utcoffset()
        if offset is not None and (
            time.tzname() == abbreviation or offset.total_seconds() in candidate_offsets
        ):
            return offset.total_seconds()
    return np.nan


def _require_time_zone(source: LogSource, location: str) -> tzinfo:
    if source.timezone is None:
        raise InputError(
            f"{location}: the times carry no offset from UTC, and the rig gives no time zone. Set "
            "`timezone` for this log: a name such as Europe/Vienna if the logger follows summer "
            "time, or else a fixed offset such as UTC+01:00."
        )
    return parse_timezone(source.timezone)


def _build_elapsed_timestamps(
    files: list[RawTable],
    source: LogSource,
    time_spec: ElapsedTime,
    location: str,
    recorder: QualityRecorder,
) -> Timestamps:
    if time_spec.step is None:
        seconds, time_of_day = parse_elapsed_seconds(files, source, time_spec, location, recorder)
    elif len(files) > 1:
        raise InputError(
            f"{location}: one `start` cannot date several files that have no time column. Read "
            "them one by one."
        )
    else:
        step = time_spec.step * SECONDS_PER_UNIT[time_spec.unit or "s"]
        seconds, time_of_day = np.arange(len(files[0].line_numbers)) * step, False
    start = time_spec.start
    if time_of_day:
        start = start.replace(hour=0, minute=0, second=0, microsecond=0)
        if start.tzinfo is None:
            return Timestamps.from_naive(start.replace(tzinfo=UTC).timestamp() + seconds)
    if start.tzinfo is None:
        start = start.replace(tzinfo=_require_time_zone(source, location))
    return Timestamps(start.timestamp() + seconds, np.zeros(len(seconds)))
