"""Read one entry of a rig's `logs`, from files or DataFrames, into a table indexed by UTC."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from collectorlab.errors import EmptyFile, InputError
from collectorlab.io.archives import DataFile, open_data_files
from collectorlab.io.datetimes import Timestamps
from collectorlab.io.header import MissingColumnError
from collectorlab.io.reader import (
    convert_frame_to_table,
    has_column,
    is_unrelated_text,
    iter_raw_tables,
    read_partial_table,
)
from collectorlab.io.table import (
    MAX_FILE_BYTES,
    ColumnSelection,
    RawTable,
    check_row_count,
    concatenate_tables,
)
from collectorlab.logs.long_format import (
    MAX_LONG_FORMAT_BYTES,
    DeviceFilter,
    SensorData,
    SensorSplitter,
    check_single_device,
    pivot_sensors,
)
from collectorlab.logs.quality_report import QualityRecorder, drop_non_data_rows
from collectorlab.logs.signals import clean_signals, parse_signals
from collectorlab.logs.time_axis import compute_median_step, to_unix_time, to_utc_index
from collectorlab.logs.timestamps import (
    convert_timestamps_to_utc,
    flag_invalid_dates,
    parse_log_timestamps,
)
from collectorlab.schemas.rig import Column, ElapsedTime, LogSource

CLEAN_UNITS = {
    **dict.fromkeys(["temp_in", "temp_out", "temp_air"], "degC"),
    **dict.fromkeys(["ghi", "dni", "dhi", "poa_global", "poa_direct", "poa_diffuse"], "W/m2"),
    "heat": "W/m2",
    "mass_flow": "kg/s",
    "aoi": "deg",
    "tracker_angle": "deg",
    "wind_speed": "m/s",
    "longwave": "W/m2",
    "focus": "flag",
    "shaded": "flag",
    **dict.fromkeys(["temp_tank_bottom", "temp_tank_middle", "temp_tank_top"], "degC"),
    "temp_absorber": "degC",
    "pump": "flag",
}
_INDEX_COLUMN = "the index"

_MAX_HEADER_BYTES = 4096  # A larger file with no rows is an error, not a header-only file.


def build_clean_source(frame: pd.DataFrame) -> LogSource:
    """Build the source for a DataFrame that has the clean table's names and units."""
    columns = {
        name: Column(column=name, unit=unit) for name, unit in CLEAN_UNITS.items() if name in frame
    }
    if not columns or "flow" in frame:
        raise InputError(
            "The rig has no `logs`, so the frame must use the clean table's names and units: "
            f"{', '.join(CLEAN_UNITS)}. Give a flow as mass_flow in kg/s, or describe the columns "
            "under `logs`."
        )
    return LogSource(time=["time"], columns=columns)


def read_source_files(
    source: LogSource, paths: list[Path], area: float, recorder: QualityRecorder
) -> pd.DataFrame:
    """Read a log's files into one table, sorted by time, with a column for each quantity."""
    location = str(paths[0]) + (f" and {len(paths) - 1} more files" if len(paths) > 1 else "")
    if not source.time_keys + source.value_keys:
        raise InputError(f"{location}: this log names no column of the file.")
    selection = _select_columns(source)
    files = _iter_file_batches(
        _iter_data_files(paths, source, location, recorder), selection, source, recorder
    )
    return _build_clean_table(files, source, area, location, recorder)


def read_source_frames(
    source: LogSource, frames: list[pd.DataFrame], area: float, recorder: QualityRecorder
) -> pd.DataFrame:
    """Read DataFrames as `read_source_files` reads files."""
    location = "the frame" if len(frames) == 1 else "the frames"
    raw_tables, source = _convert_frames(frames, source)
    return _build_clean_table(
        [[raw_table] for raw_table in raw_tables], source, area, location, recorder
    )


def _select_columns(source: LogSource) -> ColumnSelection:
    """Return the columns that `source` needs, with the time columns first."""
    if source.values is None:
        return ColumnSelection(
            [*source.time_keys, *source.value_keys, *source.where], include_labels=True
        )
    return ColumnSelection(
        keys=[*source.time_keys, *source.names, source.values],
        optional_keys=list(source.where),
        include_labels=True,
        sensor_names=[str(key) for key in source.value_keys],
    )


def _convert_frames(
    frames: Sequence[pd.DataFrame], source: LogSource
) -> tuple[list[RawTable], LogSource]:
    """Convert DataFrames to raw tables, and return them with the adapted source."""
    check_row_count(sum(map(len, frames)), "The frame")
    if any(frame.empty for frame in frames):
        raise InputError("The frame is empty. Check the selection that made it.")
    if _uses_time_index(frames, source):
        frames = [frame.assign(**{_INDEX_COLUMN: frame.index}) for frame in frames]
        source = source.model_copy(update={"time": [_INDEX_COLUMN]})
    selection = _select_columns(source)
    names = ["the frame"] if len(frames) == 1 else [f"frame {n + 1}" for n in range(len(frames))]
    raw_tables = [
        convert_frame_to_table(frame, selection, name)
        for frame, name in zip(frames, names, strict=True)
    ]
    return raw_tables, source


def _uses_time_index(frames: Sequence[pd.DataFrame], source: LogSource) -> bool:
    has_time_index = all(isinstance(frame.index, pd.DatetimeIndex) for frame in frames)
    if has_time_index and any(isinstance(key, int) for key in _select_columns(source).keys):
        raise InputError(
            "The rig gives columns by position, and the frame's time index may have shifted them. "
            "Put the time back in its column, as with `reset_index()`, or name the columns."
        )
    missing_keys = [
        key for key in source.time_keys for frame in frames if not has_column(frame, key)
    ]
    if missing_keys and not has_time_index:
        raise InputError(
            f"The frame has no time column {missing_keys[0]!r}, and no DatetimeIndex. Give it "
            "either."
        )
    return has_time_index and (bool(missing_keys) or isinstance(source.time, ElapsedTime))


def _iter_file_batches(
    data_files: Iterable[DataFile],
    selection: ColumnSelection,
    source: LogSource,
    recorder: QualityRecorder,
) -> Iterator[Iterable[RawTable]]:
    """Yield each file's row batches. Header-only files are skipped, unless all are.

    A value column is null in the files that lack it, unless all do.
    """
    missing: dict[str | None, list[MissingColumnError]] = defaultdict(list)
    empty_file_errors, file_count = [], 0
    for data_file in data_files:
        file_count += 1
        if source.names and data_file.storage_path.stat().st_size > _MAX_HEADER_BYTES:
            yield iter_raw_tables(data_file, selection, source)
            continue
        try:
            if source.names:
                yield list(iter_raw_tables(data_file, selection, source))
            else:
                table, errors = read_partial_table(data_file, selection, source, source.value_keys)
                for missing_error in errors:
                    missing[missing_error.key].append(missing_error)
                yield [table]
        except EmptyFile as error:
            if data_file.storage_path.stat().st_size > _MAX_HEADER_BYTES:
                raise
            empty_file_errors.append(error)
            recorder.add("noted", 1, "files left out, since they hold no rows", data_file.path.name)
    if len(empty_file_errors) == file_count:
        raise empty_file_errors[0]
    for errors in missing.values():
        if len(errors) + len(empty_file_errors) == file_count:
            raise errors[0]


def _iter_data_files(
    paths: list[Path], source: LogSource, location: str, recorder: QualityRecorder
) -> Iterator[DataFile]:
    """Yield the plain files of a log, and those inside its archives."""
    max_bytes = MAX_LONG_FORMAT_BYTES if source.names else MAX_FILE_BYTES
    total_bytes = 0
    for path in paths:
        with open_data_files(path) as data_files:
            for data_file in _drop_unrelated_files(data_files, source, recorder):
                file_bytes = data_file.storage_path.stat().st_size
                total_bytes += file_bytes
                if total_bytes > max_bytes:
                    raise InputError(
                        f"{location} holds {total_bytes / 1e9:.1f} GB or more. A log is one or "
                        f"more files, with a limit of {max_bytes / 1e9:.0f} GB in all. Name fewer "
                        "files."
                    )
                level = logging.INFO if file_bytes > 20e6 else logging.DEBUG
                logging.getLogger(__name__).log(level, "Reading %s", data_file.path.name)
                yield data_file


def _drop_unrelated_files(
    data_files: list[DataFile], source: LogSource, recorder: QualityRecorder
) -> list[DataFile]:
    """Drop archive members that name none of the log's columns, unless that drops all."""
    column_names = [key for key in source.names or source.value_keys if isinstance(key, str)]
    if len(data_files) == 1 or not column_names:
        return data_files
    unrelated = [
        data_file
        for data_file in data_files
        if is_unrelated_text(data_file, column_names, source.encoding)
    ]
    if len(unrelated) == len(data_files):
        return data_files
    for data_file in unrelated:
        reason = "files in the archive left out, since they name none of the log's columns"
        recorder.add("noted", 1, reason, data_file.path.name)
    return [data_file for data_file in data_files if data_file not in unrelated]


def _build_clean_table(
    files: Iterable[Iterable[RawTable]],
    source: LogSource,
    area: float,
    location: str,
    recorder: QualityRecorder,
) -> pd.DataFrame:
    """Convert each file's row batches to one table in clean units."""
    read = _read_long_format if source.names else _read_wide_format
    table = clean_signals(read(files, source, location, recorder), source, area, location, recorder)
    if recorder.losses.dated:
        recorder.losses.steps[recorder.log] = compute_median_step(to_unix_time(table.index))
    return table


def _read_wide_format(
    files: Iterable[Iterable[RawTable]], source: LogSource, location: str, recorder: QualityRecorder
) -> pd.DataFrame:
    device_filter = DeviceFilter(source, recorder)
    raw_tables: list[RawTable] = []
    for batches in files:
        raw_tables += [
            device_filter.select_rows(drop_non_data_rows(raw_table, source, recorder))
            for raw_table in batches
        ]
        check_row_count(sum(len(raw_table.line_numbers) for raw_table in raw_tables), location)
    device_filter.check_labels(location)
    timestamps = parse_log_timestamps(raw_tables, source, location, recorder)
    return _build_time_series(raw_tables, timestamps, source, location, recorder)


def _read_long_format(
    files: Iterable[Iterable[RawTable]], source: LogSource, location: str, recorder: QualityRecorder
) -> pd.DataFrame:
    if not source.value_keys:
        raise InputError(f"{location}: this log names no sensor under `columns`.")
    device_filter, splitter = DeviceFilter(source, recorder), SensorSplitter(source, recorder)
    for batches in files:
        splitter.add_file(
            device_filter.select_rows(drop_non_data_rows(raw_table, source, recorder))
            for raw_table in batches
        )
    device_filter.check_labels(location)
    sensors = splitter.collect_sensors(location)
    sensor_tables = []
    for timestamps in _parse_sensor_timestamps(sensors, source, location, recorder):
        sensor = sensors.pop(0)  # Frees the sensor's text once it is parsed.
        table = _build_time_series(sensor.files, timestamps, sensor.source, location, recorder)
        sensor_tables.append(table)
    pa.default_memory_pool().release_unused()
    return pivot_sensors(sensor_tables, source, location, recorder)


def _parse_sensor_timestamps(
    sensors: list[SensorData], source: LogSource, location: str, recorder: QualityRecorder
) -> list[Timestamps]:
    """Parse all sensors' timestamps together, so that they share one inferred date order."""
    if isinstance(source.time, ElapsedTime):
        return [
            parse_log_timestamps(sensor.files, sensor.source, location, recorder)
            for sensor in sensors
        ]
    # Identical time columns are parsed only once.
    time_columns = [
        [raw_table.columns[key] for raw_table in sensor.files for key in source.time_keys]
        for sensor in sensors
    ]
    first_matches = [time_columns.index(columns) for columns in time_columns]
    unique_indices = sorted(set(first_matches))
    files = [raw_table for index in unique_indices for raw_table in sensors[index].files]
    timestamps = parse_log_timestamps(files, source, location, recorder)
    row_counts = [
        sum(len(raw_table.line_numbers) for raw_table in sensors[index].files)
        for index in unique_indices
    ]
    timestamps_by_index = dict(
        zip(unique_indices, _split_timestamps(timestamps, row_counts), strict=True)
    )
    return [timestamps_by_index[match] for match in first_matches]


def _split_timestamps(timestamps: Timestamps, row_counts: list[int]) -> list[Timestamps]:
    ends = np.cumsum(row_counts)[:-1]
    seconds, offsets = (
        np.split(timestamps.local_seconds, ends),
        np.split(timestamps.utc_offset, ends),
    )
    return list(map(Timestamps, seconds, offsets, strict=True))


def _build_time_series(
    files: list[RawTable],
    timestamps: Timestamps,
    source: LogSource,
    location: str,
    recorder: QualityRecorder,
) -> pd.DataFrame:
    """Return the files' values by quantity, sorted by their UTC index."""
    row_counts = [len(raw_table.line_numbers) for raw_table in files]
    outlier_masks = np.split(
        flag_invalid_dates(timestamps.local_seconds, location, recorder), np.cumsum(row_counts)[:-1]
    )
    parts, dated_tables = [], []
    logged_quantities = tuple(
        name for name, spec in source.columns.items() if spec.column is not None
    )
    for raw_table, file_timestamps, is_outlier in zip(
        files, _split_timestamps(timestamps, row_counts), outlier_masks, strict=True
    ):
        seconds = convert_timestamps_to_utc(
            raw_table, file_timestamps, is_outlier, source, recorder
        )
        has_time = np.isfinite(seconds)
        if has_time.any():
            dated_tables.append(raw_table.filter_rows(has_time))
            seconds = seconds[has_time]
            recorder.losses.interpolate_line_times(
                recorder.log,
                raw_table.path,
                dated_tables[-1].line_numbers,
                seconds,
                logged_quantities,
                not source.names,
            )
            values = parse_signals(dated_tables[-1], seconds, source, recorder)
            index = to_utc_index(seconds)
            parts.append(pd.DataFrame(values, index, dtype=float, copy=False))
    if not parts:
        raise InputError(f"{location} has no row with a usable date. Set the logger's clock.")
    table = pd.concat(parts) if len(parts) > 1 else parts[0]
    used_keys = {*source.time_keys, *source.value_keys}
    labels = {
        key: column
        for key, column in concatenate_tables(dated_tables).columns.items()
        if key not in used_keys
    }
    check_single_device(table, labels, source, location, recorder)
    if table.index.is_monotonic_increasing:
        return table
    backward_step_count = (np.diff(to_unix_time(table.index)) < 0).sum()
    recorder.add("noted", backward_step_count, "steps back in time; the rows were sorted")
    return table.sort_index(kind="stable")
