"""Merge a rig's logs onto one time axis, by sample-and-hold, averaging or interpolation."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from collectorlab.errors import Diagnostic, InputError
from collectorlab.logs.derived import MIN_SOLAR_ELEVATION
from collectorlab.logs.meters import METERED_HEAT, compute_meter_rates
from collectorlab.logs.quality_report import QualityRecorder, Report
from collectorlab.logs.signals import mask_out_of_range
from collectorlab.logs.time_axis import (
    compute_interval_midpoints,
    compute_median_step,
    compute_sample_durations,
    to_unix_time,
    to_utc_index,
)
from collectorlab.logs.validation.sampling import infer_hold, warn_undeclared_totals
from collectorlab.physics.common import DAY, HOUR, Array
from collectorlab.physics.solar_position import compute_solar_position
from collectorlab.schemas.rig import Calibration, Column, LinearCalibration, LogSource, Rig, Site

_ROUND_STEPS = np.array([1, 2, 5, 10, 15, 20, 30, 60, 120, 300, 600, 900, 1800, 3600])  # s
_EVENT_STEP = 60.0  # s, for sensors that report at any moment and are not polled.
_MAX_GRID_ROWS = 2e6  # Bounds the grid when a burst of fast readings sets its step.
_MIN_STEP_COUNT = 8  # Needed to estimate a polling interval.
_IRRADIANCES = ("ghi", "dni", "dhi", "poa_global", "poa_direct", "poa_diffuse")
_DIURNAL_QUANTITIES = ("temp_in", "temp_out", "temp_air", "temp_absorber", *_IRRADIANCES)
_MIN_DAYTIME_IRRADIANCE = 50  # W/m². A higher irradiance is never constant for an hour.

_MIN_SHARED_FRACTION = 0.8  # Sensors present in this fraction of the rows are synchronous.
_JITTER = 2.0  # s by which a held value may lag a row's timestamp and still belong to it.


class _SensorSeries(NamedTuple):
    """One sensor's Unix times and values. NaN marks the start of an unavailable interval."""

    seconds: Array
    values: Array

    @classmethod
    def from_column(cls, column: pd.Series) -> _SensorSeries:
        readings = column.dropna()
        values = readings.to_numpy()
        return cls(to_unix_time(readings.index), np.where(np.isinf(values), np.nan, values))

    def sample_and_hold(self, seconds: Array, max_age: float = np.inf) -> Array:
        """Return the last value at or before each time, unless it is older than `max_age` s."""
        if not len(self.seconds):
            return np.full(len(seconds), np.nan)
        last_rows = np.searchsorted(self.seconds, seconds, "right") - 1
        is_current = (last_rows >= 0) & (seconds - self.seconds[last_rows] <= max_age)
        return np.where(is_current, self.values[last_rows], np.nan)


@dataclass(frozen=True)
class _SourceTable:
    """One log's table. `sensors` has the series of its asynchronous sensors."""

    table: pd.DataFrame
    source: LogSource
    recorder: QualityRecorder
    held: bool
    sensors: dict[str, _SensorSeries]

    @property
    def meters(self) -> list[str]:
        return [name for name, spec in self.source.columns.items() if spec.logged]

    @property
    def label_position(self) -> str:
        """The timestamps' position in their intervals; "end" by default for per-row amounts."""
        only_amounts = all(spec.logged == "per_row" for spec in self.source.columns.values())
        return self.source.stamp or ("end" if only_amounts else "instant")


def convert_held_pulses_to_totals(rig: Rig) -> Rig:
    """Return the rig with held pulse counts as totals, whose rate falls to 0 when they stop."""

    def as_total(spec: Column) -> Column:
        pulses = spec.calibration.pulses if spec.calibration else None
        if pulses is None or pulses.logged != "total":
            return spec
        per_pulse = Calibration(linear=LinearCalibration(slope=1 / pulses.count))
        return spec.changed(calibration=per_pulse.model_dump(), unit=pulses.per, logged="total")

    logs = [
        log.model_copy(
            update={"columns": {name: as_total(spec) for name, spec in log.columns.items()}}
        )
        if log.hold
        else log
        for log in rig.logs
    ]
    return rig.model_copy(update={"logs": logs})


def merge_logs(tables: list[pd.DataFrame], rig: Rig, report: Report) -> pd.DataFrame:
    """Join the logs on the first one's index, or on a regular grid if it is asynchronous."""
    logs = [
        _build_source_table(table, source, QualityRecorder(report, number))
        for number, (table, source) in enumerate(zip(tables, rig.logs, strict=True), 1)
    ]
    primary = logs[0]
    held_sensors = {
        name: series for log in logs if log.held for name, series in log.sensors.items()
    }
    if primary.sensors:
        row_times, step = _build_common_grid(logs, held_sensors)
        tolerance = step / 2
    else:
        row_times = to_unix_time(primary.table.index)
        step, tolerance = compute_median_step(row_times), _JITTER
    in_outage = _flag_outages(held_sensors, row_times, step, rig.site)
    if in_outage.any():
        reason = "rows' time in which all held sensors have no update by day, taken as an outage"
        primary.recorder.add(
            "noted", in_outage.sum(), reason, str(to_utc_index(row_times[in_outage])[0])
        )
    if primary.sensors:
        if primary.held:
            row_times, in_outage = row_times[~in_outage], in_outage[~in_outage]
        _record_regridding(primary, row_times, step)
    index = _center_timestamps(
        to_utc_index(row_times) if primary.sensors else primary.table.index, primary
    )
    joined = [_align_source(log, index, tolerance, in_outage, rig.collector.area) for log in logs]
    for log, table in zip(logs[1:], joined[1:], strict=True):
        _require_overlap(log, table)
    return joined[0].join(joined[1:]) if len(joined) > 1 else joined[0]


def align_extra_columns(
    table: pd.DataFrame, source: LogSource, index: pd.DatetimeIndex, rig: Rig, report: Report
) -> pd.DataFrame:
    """Align further columns of the first log with the merged table's `index`."""
    log, area = _build_source_table(table, source, QualityRecorder(report)), rig.collector.area
    row_times = to_unix_time(index)
    if log.sensors:
        tolerance = compute_median_step(row_times) / 2
        return _align_source(log, index, tolerance, np.zeros(len(row_times), bool), area)
    source_index = _center_timestamps(table.index, log)
    aligned = _align_source(log, source_index, _JITTER, np.zeros(len(source_index), bool), area)
    # In long format, these sensors may have other timestamps than the plant's.
    may_differ = source.names or source.hold is None
    if may_differ and index.isin(source_index).mean() < _MIN_SHARED_FRACTION:
        _record_sensor_steps(log)
        return _resample_to_index(aligned, index, log.recorder)
    return aligned.reindex(index)


def list_logged_quantities(rig: Rig) -> list[str]:
    """Return the quantities that are read from a column, not set to a constant `value`."""
    specs = (item for log in rig.logs for item in log.columns.items())
    return [name for name, spec in specs if spec.column is not None]


def drop_empty_rows(
    table: pd.DataFrame, logged: list[str], rig: Rig, report: Report
) -> pd.DataFrame:
    missing = table[logged].isna()
    empty = missing.all(axis=1) if logged else pd.Series(False, table.index)
    if METERED_HEAT in table:
        empty &= table[METERED_HEAT].isna()
    if empty.all():
        raise InputError(f"The log of {rig.name!r} has dates, but no value in any of its columns.")
    summary = "A sensor has no readings in this log."
    for name in missing.columns[missing.all()]:
        message = f"{name} has no values."
        report.diagnostics.append(Diagnostic("empty_column", message, summary, columns=(name,)))
    if not empty.any():
        return table
    QualityRecorder(report).add(
        "rows dropped", empty.sum(), "no value in any column", str(empty.idxmax())
    )
    return table[~empty]


def _build_regular_grid(
    sensor_times: Sequence[Array], start_time: float, end_time: float
) -> tuple[Array, float]:
    """Return a regular grid of Unix times at the fastest sensor's interval, and its step."""
    step, phase = _estimate_polling_interval(sensor_times)
    if (end_time - start_time) / step > _MAX_GRID_ROWS:
        step = _EVENT_STEP * np.ceil((end_time - start_time) / _MAX_GRID_ROWS / _EVENT_STEP)
        phase = 0.0
    start, end = np.floor((np.array([start_time, end_time]) - phase) / step + 0.5)
    return np.arange(start, end + 1) * step + phase, step


def _estimate_polling_interval(sensor_times: Sequence[Array]) -> tuple[float, float]:
    """Return the fastest sensor's polling interval and its phase, both in s."""
    long_series = [times for times in sensor_times if len(times) > _MIN_STEP_COUNT]
    if not long_series:
        return _EVENT_STEP, 0.0
    # The lower quartile, since a poll that finds no change writes no row.
    intervals = [float(np.quantile(np.diff(times), 0.25)) for times in long_series]
    interval, fastest = max(min(intervals), 1.0), long_series[int(np.argmin(intervals))]
    nearest = float(_ROUND_STEPS[abs(np.log(_ROUND_STEPS / interval)).argmin()])
    step = nearest if abs(nearest / interval - 1) < 0.1 else float(round(interval))
    poll_counts = np.diff(fastest) / step
    if step > HOUR or np.mean(abs(poll_counts - poll_counts.round()) < 0.15) < 0.8:
        return min(nearest, _EVENT_STEP), 0.0
    phase = np.angle(np.exp(2j * np.pi * (fastest % step) / step).mean()) / (2 * np.pi) * step
    return step, 0.0 if abs(phase) < 0.05 * step else float(round(phase))


def _has_diurnal_sensor(sensors: dict[str, _SensorSeries]) -> bool:
    """Return whether a sensor must vary by day, so that missing updates imply an outage."""
    return any(name in _DIURNAL_QUANTITIES for name in sensors)


def _flag_outages(
    sensors: dict[str, _SensorSeries], seconds: Array, step: float, site: Site
) -> Array:
    """Mask the times in gaps during which no sensor updated for too long.

    Only daytime counts, by solar elevation or by the held irradiance, unless a gap exceeds a day.
    """
    update_times = np.unique(np.concatenate([[], *(sensor.seconds for sensor in sensors.values())]))
    if not _has_diurnal_sensor(sensors) or len(update_times) < 2:
        return np.zeros(len(seconds), bool)
    is_daytime = (
        compute_solar_position(seconds, site.latitude, site.longitude)[0] < 90 - MIN_SOLAR_ELEVATION
    )
    for name in sensors.keys() & _IRRADIANCES:
        is_daytime |= sensors[name].sample_and_hold(seconds) > _MIN_DAYTIME_IRRADIANCE
    gap_index = np.searchsorted(update_times, seconds + step / 2, "right")
    daytime_duration = np.bincount(gap_index, is_daytime * compute_sample_durations(seconds))
    gap_duration = np.diff(update_times, prepend=update_times[0], append=seconds[-1])[gap_index]
    # Coarse sensors update rarely, so the limit scales with the log's own update intervals.
    limit = max(
        HOUR, 2.5 * step, 5 * float(np.quantile(np.diff(update_times), 0.9, method="lower"))
    )
    too_long = (daytime_duration[gap_index] > limit) | (gap_duration > max(DAY, limit))
    return too_long & (gap_index > 0) & (seconds - update_times[gap_index - 1] > step / 2)


def _correct_means_for_interpolation(means: pd.DataFrame, index: pd.DatetimeIndex) -> pd.DataFrame:
    """Adjust interval means so that linear interpolation onto `index` about preserves them.

    Uncorrected interpolation lowers a peak by an eighth of the second difference.
    """
    times = to_unix_time(means.index)
    step = compute_median_step(times)
    if step < 1.5 * compute_median_step(to_unix_time(index)):
        return means
    second_difference = (means.shift(1) - 2 * means + means.shift(-1)).fillna(0)
    beside_gap = np.diff(times, prepend=-np.inf, append=np.inf) > 1.5 * step
    second_difference[beside_gap[:-1] | beside_gap[1:]] = 0
    second_difference[means.columns.intersection(["focus", "shaded"])] = 0
    return (means - second_difference / 8).clip(lower=means.min(), axis=1).mask(means == 0, 0)


def _resample_to_index(
    table: pd.DataFrame, index: pd.DatetimeIndex, recorder: QualityRecorder
) -> pd.DataFrame:
    """Resample `table` onto `index`: by averaging if it is finer, else by interpolation."""
    times, target_times = to_unix_time(table.index), to_unix_time(index)
    step, target_step = compute_median_step(times), compute_median_step(target_times)
    outside = (times < target_times[0] - target_step) | (times > target_times[-1] + target_step)
    recorder.add("rows dropped", outside.sum(), "outside the first log's period")
    if step < target_step / 1.5:
        nearest = index.get_indexer(
            table.index, "nearest", tolerance=pd.Timedelta(seconds=target_step / 2)
        )
        recorder.add("noted", (nearest >= 0).sum(), "rows averaged onto the first log's timestamps")
        return table.groupby(nearest).mean().reindex(range(len(index))).set_axis(index)
    aligned = table.reindex(index)
    after = np.searchsorted(times, target_times).clip(max=len(times) - 1)
    between = (
        (times[after] > target_times)
        & (after > 0)
        & (times[after] - times[after - 1] <= 1.5 * step)
    )
    for name, values in table.items():
        aligned.loc[between, name] = np.interp(target_times[between], times, values)
    recorder.add("noted", between.sum(), "rows interpolated onto the first log's timestamps")
    uncovered = ~between & (times[after] != target_times)
    if uncovered.any():
        reason = "rows of the first log that this log does not cover"
        recorder.add("noted", uncovered.sum(), reason, str(index[uncovered.argmax()]))
    return aligned


def _build_source_table(
    table: pd.DataFrame, source: LogSource, recorder: QualityRecorder
) -> _SourceTable:
    logged = [name for name, spec in source.columns.items() if spec.column is not None]
    held = bool(source.hold)
    if source.hold is None and source.stamp is None:
        held = infer_hold(table, source, recorder)
    warn_undeclared_totals(table, source, recorder)
    is_asynchronous = (
        bool(source.names) and table[logged].notna().mean().min() < _MIN_SHARED_FRACTION
    )
    names = logged if held or is_asynchronous else []
    sensors = {name: _SensorSeries.from_column(table[name]) for name in names}
    if source.names and not sensors:
        table = table.mask(np.isinf(table))
    return _SourceTable(table=table, source=source, recorder=recorder, held=held, sensors=sensors)


def _build_common_grid(
    logs: list[_SourceTable], held_sensors: dict[str, _SensorSeries]
) -> tuple[Array, float]:
    """Return a regular grid that resolves the fastest log, and its step in s."""
    sensor_times = [series.seconds for log in logs for series in log.sensors.values()]
    sensor_times += [to_unix_time(log.table.index) for log in logs if not log.sensors]
    spanning = [log for log in logs if log is logs[0] or log.held]
    start = min(log.table.index[0] for log in spanning)
    # A switch's last state persists.
    if logs[0].held and not _has_diurnal_sensor(held_sensors):
        spanning = logs
    end = max(log.table.index[-1] for log in spanning)
    return _build_regular_grid(sensor_times, start.timestamp(), end.timestamp())


def _record_regridding(primary: _SourceTable, row_times: Array, step: float) -> None:
    """Record the rows merged and added by moving the first log onto the grid."""
    times = to_unix_time(primary.table.index)
    filled_count = len(
        np.unique(np.searchsorted(row_times, times - step / 2).clip(max=len(row_times) - 1))
    )
    primary.recorder.add(
        "rows merged", len(times) - filled_count, f"put on common rows, {step:g} s apart"
    )
    primary.recorder.add(
        "rows added", len(row_times) - filled_count, "between the first log's own timestamps"
    )


def _center_timestamps(index: pd.Index, log: _SourceTable) -> pd.DatetimeIndex:
    """Move the timestamps of interval means to their midpoints."""
    if log.label_position == "instant":
        return pd.DatetimeIndex(index)
    reason = f"means, moved from their interval's {log.label_position} to its middle"
    log.recorder.add("noted", len(index), reason)
    return to_utc_index(compute_interval_midpoints(to_unix_time(index), log.label_position))


def _align_source(
    log: _SourceTable, index: pd.DatetimeIndex, tolerance: float, in_outage: Array, area: float
) -> pd.DataFrame:
    """Return a log's columns on `index`. Held sensors are NaN where `in_outage` is true."""
    if log.sensors or log.recorder.log > 1:
        _record_sensor_steps(log)
    non_meter = log.table.drop(columns=log.meters)
    if non_meter.columns.empty:
        table = pd.DataFrame(index=index)
    elif log.sensors:
        columns = {name: _sample_sensor(log, name, index, tolerance) for name in non_meter}
        table = pd.DataFrame(columns, index)
    elif log.recorder.log == 1:
        table = non_meter.set_axis(index)
    else:
        non_meter = non_meter.set_axis(_center_timestamps(non_meter.index, log))
        if log.label_position != "instant":
            non_meter = _correct_means_for_interpolation(non_meter, index)
        table = _resample_to_index(non_meter, index, log.recorder)
    for name in log.meters:
        rates = compute_meter_rates(
            log.table[name], log.source, index, area, log.held, log.recorder
        )
        rate, spec, location = rates[name], log.source.columns[name], f"Log {log.recorder.log}"
        raw = pd.Series(rate, index)
        rates[name] = mask_out_of_range(rate, raw, name, spec, location, log.recorder)
        table = table.assign(**rates)
    if log.held:
        table.loc[in_outage, list(log.sensors)] = np.nan
    return table


def _record_sensor_steps(log: _SourceTable) -> None:
    """Record each sensor's original time step in `Report.own_steps`."""
    row_times = to_unix_time(log.table.index)
    for name, spec in log.source.columns.items():
        seconds = log.sensors[name].seconds if name in log.sensors else row_times
        if spec.column is not None and not log.held and len(seconds) > 1:
            log.recorder.report.own_steps[name] = float(compute_median_step(seconds))


def _sample_sensor(
    log: _SourceTable, name: str, index: pd.DatetimeIndex, tolerance: float
) -> Array:
    """Return a sensor's values on `index`, by sample-and-hold or by resampling."""
    row_times = to_unix_time(index)
    if name not in log.sensors:
        return np.full(len(row_times), log.table[name].iloc[0])
    series = log.sensors[name]
    if log.held or len(series.seconds) < 2:
        return series.sample_and_hold(
            row_times + tolerance, max_age=np.inf if log.held else 2 * tolerance
        )
    if log.label_position != "instant":
        series = _SensorSeries(
            compute_interval_midpoints(series.seconds, log.label_position), series.values
        )
    nearest = series.sample_and_hold(row_times + tolerance, max_age=2 * tolerance)
    # The throwaway recorder avoids counting the first log's rows twice.
    sensor_table = pd.DataFrame({name: series.values}, to_utc_index(series.seconds))
    aligned = _resample_to_index(sensor_table, index, QualityRecorder(Report()))[name].to_numpy()
    return np.where(np.isnan(aligned), nearest, aligned)


def _require_overlap(log: _SourceTable, joined: pd.DataFrame) -> None:
    source_index, index = log.table.index, joined.index
    ended_before = log.held and _has_diurnal_sensor(log.sensors) and source_index[-1] < index[0]
    if (joined.isna().all().all() or ended_before) and np.isfinite(log.table).any().any():
        raise InputError(
            f"Log {log.recorder.log} ({source_index[0]} to {source_index[-1]}) has no values "
            f"during the first log ({index[0]} to {index[-1]}). Check both dates and zones."
        )
