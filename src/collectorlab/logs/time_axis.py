"""A log's UTC time axis: steps, gaps, sample durations, duplicates and the rig's periods."""

import re
from collections.abc import Iterator
from datetime import UTC, timedelta, timezone, tzinfo

import numpy as np
import pandas as pd
import pyarrow as pa

from collectorlab.errors import Diagnostic, InputError
from collectorlab.io.table import format_column
from collectorlab.logs.quality_report import QualityRecorder
from collectorlab.physics.common import DAY, HOUR, Array
from collectorlab.schemas.rig import Period, Rig, parse_timezone

_MIN_UNIX_TIME, _MAX_UNIX_TIME = 10 * 365.25 * DAY, 130 * 365.25 * DAY  # 1980 and 2100

_UTC_OFFSET_PATTERN = re.compile(
    r":\d\d(?:[.,]\d+)? ?(?:Z|(?:UTC|GMT)? ?(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)$"
)
_OFFSET_SAMPLE_SIZE = 2000  # Timestamps per file; locates an offset change in a year within hours.

_MAX_CONFLICT_FRACTION = 0.05


def to_utc_index(seconds: Array) -> pd.DatetimeIndex:
    """Return Unix times as the clean table's index."""
    micros = np.round(seconds * 1e3).astype("int64") * 1000
    return pd.DatetimeIndex(micros.view("M8[us]"), name="time").tz_localize("UTC")


def to_unix_time(index: pd.Index) -> Array:
    """Return a time index as Unix times."""
    return np.asarray(pd.DatetimeIndex(index).as_unit("us").asi8) / 1e6


def compute_median_step(seconds: Array) -> float:
    """Return the median time between rows, in s."""
    return float(np.median(np.diff(seconds))) if len(seconds) > 1 else 60.0


def is_after_gap(seconds: Array) -> Array:
    """Mask the first row, and rows after a step of over 5 minutes and 2.5 local steps."""
    steps = np.diff(seconds, prepend=-np.inf)
    gaps = steps > 300
    if gaps.sum() > 1:
        gap_rows = np.flatnonzero(gaps)[1:]
        window = np.clip(gap_rows[:, None] + np.arange(-5, 6), 1, len(steps) - 1)
        local_step = np.minimum(np.median(steps[window], axis=1), HOUR)
        gaps[gap_rows] = steps[gap_rows] > 2.5 * local_step
    return gaps


def compute_sample_durations(seconds: Array) -> Array:
    """Return each sample's duration in s: half the step to each neighbour, except at gaps."""
    preceding_steps = np.where(
        is_after_gap(seconds), compute_median_step(seconds), np.diff(seconds, prepend=0)
    )
    return (preceding_steps + np.append(preceding_steps[1:], compute_median_step(seconds))) / 2


def compute_interval_lengths(seconds: Array, label_position: str) -> Array:
    """Return the length in s of each interval, labelled at its "start" or "end"."""
    if len(seconds) < 2:
        return np.full(len(seconds), compute_median_step(seconds))
    steps = np.diff(seconds)
    # An interval next to a missing row gets the local median length.
    local_step = pd.Series(steps).rolling(7, center=True, min_periods=1).median().to_numpy()
    steps = np.where(steps > 1.5 * local_step, local_step, steps)
    return np.append(steps, steps[-1]) if label_position == "start" else np.append(steps[0], steps)


def compute_interval_midpoints(seconds: Array, label_position: str) -> Array:
    """Return the Unix time of each interval's midpoint, given labels at "start" or "end"."""
    half = compute_interval_lengths(seconds, label_position) / 2
    return seconds + half if label_position == "start" else seconds - half


def is_date_outlier(seconds: Array) -> Array:
    """Mask dates outside 1980 to 2100, and small clusters 180 days from all other rows."""
    out_of_range = (seconds < _MIN_UNIX_TIME) | (seconds > _MAX_UNIX_TIME)
    sorted_seconds = np.sort(seconds[np.isfinite(seconds)], kind="stable")
    clusters = np.split(sorted_seconds, np.flatnonzero(np.diff(sorted_seconds) > 180 * DAY) + 1)
    max_cluster_size = min(10, max(map(len, clusters)) / 10)
    isolated = [
        time for cluster in clusters if len(cluster) <= max_cluster_size for time in cluster
    ]
    return out_of_range | np.isin(seconds, isolated)


def record_utc_offsets(
    seconds: Array, timestamps: pa.ChunkedArray, recorder: QualityRecorder
) -> None:
    """Record the UTC offsets of a sample of a file's timestamps."""
    dated_rows = np.flatnonzero(np.isfinite(seconds))
    rows = dated_rows[:: len(dated_rows) // _OFFSET_SAMPLE_SIZE + 1]
    texts = format_column(timestamps.take(rows)).to_pylist()
    for time, text in zip(seconds[rows], texts, strict=True):
        if match := _UTC_OFFSET_PATTERN.search(text or ""):
            offset = int(match["hours"] or 0) * HOUR + int(match["minutes"] or 0) * 60
            recorder.offsets[time] = -offset if match["sign"] == "-" else offset


def flag_excluded_periods(index: pd.Index, rig: Rig, recorder: QualityRecorder) -> Array:
    """Mask the rows under `exclude`, and count each once."""
    covered = np.zeros(len(index), bool)
    for label, in_period in _iter_period_masks(index, rig, "exclude", recorder):
        first_time = str(index[int(in_period.argmax())])
        recorder.add("rows excluded", (in_period & ~covered).sum(), label, first_time)
        covered |= in_period
    return covered


def flag_trusted_periods(index: pd.Index, rig: Rig, recorder: QualityRecorder) -> Array:
    """Mask the rows under `trust`, which validation skips."""
    covered = np.zeros(len(index), bool)
    for label, in_period in _iter_period_masks(index, rig, "trust", recorder):
        recorder.add("noted", in_period.sum(), f"rows are trusted, and not validated, {label}")
        covered |= in_period
    return covered


def merge_duplicate_timestamps(
    table: pd.DataFrame, aggregation: str | None, location: str, recorder: QualityRecorder
) -> pd.DataFrame:
    """Return one row per timestamp. Without `aggregation`, conflicting values become NaN."""
    if table.index.is_unique:
        return table
    repeated = table.index.duplicated(keep=False)
    groups = table[repeated].groupby(level=0)
    conflicts = groups.max() > groups.min()
    has_conflict, extra_row_counts = conflicts.any(axis=1), groups.size() - 1
    for mask, reason in [(~has_conflict, "the same values"), (has_conflict, "different values")]:
        if mask.any():
            reason = f"repeated timestamp with {reason}"
            recorder.add("rows dropped", extra_row_counts[mask].sum(), reason, str(mask.idxmax()))
    merged = groups.agg(aggregation or "first")
    if has_conflict.any() and aggregation is None:
        problem = (
            f"{has_conflict.sum():,} timestamps repeat with different values, first "
            f"{has_conflict.idxmax()}"
        )
        if has_conflict.sum() > max(_MAX_CONFLICT_FRACTION * table.index.nunique(), 10):
            raise InputError(
                f"{location}: {problem}. If the clocks changed, give the local `timezone`. If the "
                "timestamps are coarser than the rows, set `repeated: mean` (or `first` or `last`)."
            )
        merged = merged.mask(conflicts)
        recorder.add("values emptied", conflicts.sum().sum(), "conflicting at the same timestamp")
        message = f"{location}: {problem}. Those values are left empty; `repeated` would pick one."
        summary = "Some timestamps repeat with different values, which are left out."
        recorder.warn(Diagnostic("conflicting_duplicates", message, summary))
    return pd.concat([table[~repeated], merged]).sort_index()


def _find_period_offsets(period: Period, offsets: dict[float, float]) -> tuple[tzinfo, tzinfo]:
    """Return the logged UTC offsets nearest to the start and the end of `period`."""
    times = np.array(list(offsets))
    nearest = (times[abs(times - end).argmin()] for end in period.to_unix_range(UTC))
    at_start, at_end = (timezone(timedelta(seconds=offsets[time])) for time in nearest)
    return at_start, at_end


def _iter_period_masks(
    index: pd.Index, rig: Rig, key: str, recorder: QualityRecorder
) -> Iterator[tuple[str, Array]]:
    """Yield the label and row mask of each period under `key`, in the first log's time zone."""
    zone_name = rig.logs[0].timezone if rig.logs else None
    zone = parse_timezone(zone_name) if zone_name else UTC
    for period in getattr(rig, key):
        start, end = period.to_unix_range(zone)
        uses_logged_offsets = not zone_name and bool(recorder.offsets)
        if uses_logged_offsets:
            at_start, at_end = _find_period_offsets(period, recorder.offsets)
            start, end = period.to_unix_range(at_start)[0], period.to_unix_range(at_end)[1]
        seconds = to_unix_time(index)
        in_period = (seconds >= start) & (seconds <= end)
        label = str(period)
        if period.needs_zone and not zone_name and not uses_logged_offsets:
            label += ", taken as UTC since the first log has no `timezone`"
        if in_period.any():
            yield label, in_period
        else:
            message = (
                f"The `{key}` period {label} covers no row of the log, which runs from "
                f"{index[0]} to {index[-1]}. Check its dates."
            )
            summary = "A period that the rig file lists lies outside the log."
            recorder.warn(Diagnostic("empty_period", message, summary))
