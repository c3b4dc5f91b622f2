"""Long-format logs (one row per reading), and logs that mix several devices."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from collectorlab.errors import Diagnostic, InputError, format_suggestion
from collectorlab.io.files import normalize_name
from collectorlab.io.header import ColumnKey
from collectorlab.io.numbers import encode_categories
from collectorlab.io.table import (
    DEVICE_COLUMN_PATTERN,
    UNIT_COLUMN_PATTERN,
    RawTable,
    concatenate_tables,
    format_column,
)
from collectorlab.logs.quality_report import QualityRecorder
from collectorlab.logs.time_axis import (
    compute_median_step,
    merge_duplicate_timestamps,
    to_unix_time,
    to_utc_index,
)
from collectorlab.physics.common import Array
from collectorlab.schemas.rig import LogSource
from collectorlab.schemas.units import find_amount_unit, find_unit

_MAX_DEVICE_COUNT = 200  # A column with more labels is a row counter or free text.
_MIN_LABEL_CHANGES = 6  # A device that is replaced changes its label once.
_TEMPERATURES = ["temp_in", "temp_out", "temp_air"]
_MIN_INTERLEAVED_ROWS = 40

# Ten years of minutes from 19 sensors. The rows of other sensors are not kept, and do not count.
MAX_READINGS = 100_000_000
MAX_LONG_FORMAT_BYTES = 16_000_000_000
_UNAVAILABLE_STATES = ["unavailable", "unknown", "undef", "undefined", "uninitialized", "offline"]
_UNAVAILABLE_VARIANTS = [
    variant
    for state in _UNAVAILABLE_STATES
    for variant in (state, state.upper(), state.capitalize())
]
_SAMPLE_ROWS = 500
# The largest shift, in s, that aligns a reading with a row. Held values need almost none.
_SNAP_TOLERANCE, _HELD_SNAP_TOLERANCE = 150.0, 1.0
_HEAT_INPUTS = ["temp_in", "temp_out", "flow", "mass_flow"]


@dataclass
class DeviceFilter:
    """Selects the rows that match a log's `where`, and tracks the labels encountered."""

    source: LogSource
    recorder: QualityRecorder
    _observed_labels: dict[ColumnKey, set[str]] = field(default_factory=dict)

    def select_rows(self, table: RawTable) -> RawTable:
        keep = np.ones(len(table.line_numbers), bool)
        for key, labels in self.source.where.items():
            if key not in table.columns:
                continue
            texts, codes = encode_categories(table.columns[key])
            self._observed_labels.setdefault(key, set()).update(filter(None, texts))
            allowed = {normalize_name(label) for label in labels}
            if self.source.names:
                allowed.add("")  # A sensor that has no such tag, as a weather station may not.
            keep &= np.array([normalize_name(text) in allowed for text in texts], bool)[codes]
        if not keep.all():
            first_location = table.format_location(int(keep.argmin()))
            self.recorder.add(
                "rows dropped", (~keep).sum(), "not chosen by `where`", first_location
            )
        return table.filter_rows(keep)

    def check_labels(self, location: str) -> None:
        """Raise if a column or a label of `where` never occurred."""
        for key, labels in self.source.where.items():
            if key not in self._observed_labels:
                raise InputError(f"{location} has no column {key!r}. Check `where`.")
            for label in labels:
                if normalize_name(label) not in map(normalize_name, self._observed_labels[key]):
                    raise InputError(
                        f"{location}: `where` asks for {label!r}, but no row has that in the "
                        f"column {key!r}. "
                        f"{format_suggestion(label, sorted(self._observed_labels[key]))}"
                    )


@dataclass(frozen=True)
class _SensorTable(RawTable):
    """One sensor's rows of a file, with its readings in a column under the sensor's name."""

    sensor: str = ""

    def get_header_cells(self, key: ColumnKey) -> list[str]:
        return [self.sensor] if key == self.sensor else super().get_header_cells(key)


@dataclass(frozen=True)
class SensorData:
    """One sensor's rows in each file, and a source with only that sensor's columns."""

    files: list[RawTable]
    source: LogSource


@dataclass
class SensorSplitter:
    """Splits row batches by sensor, and keeps the sensors that the rig names."""

    source: LogSource
    recorder: QualityRecorder
    _batches_by_sensor: dict[str, list[list[RawTable]]] = field(default_factory=dict)
    _observed_names: dict[str, None] = field(default_factory=dict)
    _reading_count: int = 0

    def add_file(self, batches: Iterable[RawTable]) -> None:
        requested_names = {_normalize_sensor_name(str(key)) for key in self.source.value_keys}
        batches_by_sensor: dict[str, list[RawTable]] = {}
        for table in batches:
            names, codes = _encode_sensor_names(table, self.source.names)
            self._observed_names |= dict.fromkeys(names)
            used = np.array(
                [_normalize_sensor_name(name) in requested_names for name in names], bool
            )
            if (unused := ~used[codes]).any():
                self._record_unused_rows(
                    int(unused.sum()), table.format_location(int(unused.argmax()))
                )
            for code in np.flatnonzero(used):
                rows = self._extract_readings(table, np.flatnonzero(codes == code), names[code])
                batches_by_sensor.setdefault(names[code], []).append(rows)
            self._reading_count += int((~unused).sum())
            if self._reading_count > MAX_READINGS:
                raise InputError(
                    f"{table.path}: the rig's sensors have more than the limit of "
                    f"{MAX_READINGS:,} readings. Read a shorter period."
                )
        for name, parts in batches_by_sensor.items():
            self._batches_by_sensor.setdefault(name, []).append(parts)

    def collect_sensors(self, location: str) -> list[SensorData]:
        """Return the data of the rig's sensors. Raise if one is missing."""
        columns = {
            quantity: spec
            for quantity, spec in self.source.columns.items()
            if spec.column is not None
        }
        sensor_names = {
            quantity: self._resolve_name(str(spec.column), location)
            for quantity, spec in columns.items()
        }
        files = {
            name: list(map(concatenate_tables, parts))
            for name, parts in self._batches_by_sensor.items()
        }
        self._batches_by_sensor.clear()
        for name in files.keys() - sensor_names.values():
            count = sum(len(table.line_numbers) for table in files[name])
            self._record_unused_rows(count, files[name][0].format_location(0))
        decimal = self.source.decimal or _infer_decimal_mark(files)
        sensors = []
        for name in dict.fromkeys(sensor_names.values()):
            sensor_columns = {
                quantity: spec.model_copy(update={"column": _get_column_name(name)})
                for quantity, spec in columns.items()
                if sensor_names[quantity] == name
            }
            source = self.source.model_copy(update={"columns": sensor_columns, "decimal": decimal})
            for table in files[name]:
                _check_unit_column(table, source)
            sensors.append(SensorData(files[name], source))
        return sensors

    def _record_unused_rows(self, count: int, first_location: str) -> None:
        self.recorder.add(
            "rows dropped", count, "a sensor that the rig does not use", first_location
        )

    def _extract_readings(self, table: RawTable, rows: np.ndarray, name: str) -> _SensorTable:
        indices = pa.array(rows)
        columns = {
            key: column.take(indices)
            for key, column in table.columns.items()
            if key not in self.source.names
        }
        readings = columns.pop(self.source.values or "")
        if readings.type == pa.string():
            is_unavailable = pc.is_in(readings, pa.array(_UNAVAILABLE_VARIANTS))
            readings = pc.if_else(is_unavailable, "NaN", readings)
        return _SensorTable(
            path=table.path,
            layout=table.layout,
            columns=columns | {_get_column_name(name): readings},
            line_numbers=table.line_numbers[rows],
            malformed=table.malformed[rows],
            sensor=_get_column_name(name),
            row_label=table.row_label,
        )

    def _resolve_name(self, requested: str, location: str) -> str:
        if requested in self._batches_by_sensor:
            return requested
        matches = [
            name
            for name in self._batches_by_sensor
            if _normalize_sensor_name(name) == _normalize_sensor_name(requested)
        ]
        if len(matches) > 1:
            raise InputError(
                f"{location}: {requested!r} may mean any of {matches}. Spell it exactly."
            )
        if not matches:
            qualifier = " among the rows that `where` keeps" if self.source.where else ""
            suffix_matches = [
                name for name in self._observed_names if name.endswith(f"/{requested}")
            ]
            advice = format_suggestion(
                requested, suffix_matches or filter(None, self._observed_names)
            )
            raise InputError(f"{location} has no sensor {requested!r}{qualifier}. {advice}")
        return matches[0]


def check_single_device(
    table: pd.DataFrame,
    labels: Mapping[ColumnKey, pa.ChunkedArray],
    source: LogSource,
    location: str,
    recorder: QualityRecorder,
) -> None:
    """Raise or warn if rows of several devices are interleaved. `labels` are unused columns."""
    times = pd.DatetimeIndex(table.index).asi8
    order = slice(None) if table.index.is_monotonic_increasing else times.argsort(kind="stable")
    values = {str(quantity): column.to_numpy()[order] for quantity, column in table.items()}
    for key in sorted(labels, key=lambda key: not _is_device_column(key)):
        if not 2 <= pc.count_distinct(labels[key], "all").as_py() <= _MAX_DEVICE_COUNT:
            continue
        texts, codes = encode_categories(labels[key])
        for quantity, column in values.items():
            if _is_grouped_by_label(column, codes[order], quantity, key):
                _report_mixed_devices(key, texts, quantity, source, location, recorder)
                return
    if table.index.is_unique:
        for quantity in _TEMPERATURES:
            if quantity in values and _is_interleaved(values[quantity]):
                message = (
                    f"{location}: {quantity} alternates from row to row, as if several devices "
                    "were interleaved. If a column identifies them, keep one with `where`."
                )
                summary = "The log seems to mix the readings of several devices."
                recorder.warn(
                    Diagnostic("interleaved_devices", message, summary, columns=(quantity,))
                )
                return


def pivot_sensors(
    sensors: list[pd.DataFrame], source: LogSource, location: str, recorder: QualityRecorder
) -> pd.DataFrame:
    """Pivot sorted sensor tables to wide format. NaN is no row; infinity is no reading."""
    sensors = [
        merge_duplicate_timestamps(table, source.repeated, location, recorder) for table in sensors
    ]
    sensors.sort(key=len, reverse=True)
    sensor_times = [to_unix_time(table.index) for table in sensors]
    tolerance = min(
        compute_median_step(sensor_times[0]) / 2,
        _HELD_SNAP_TOLERANCE if source.hold else _SNAP_TOLERANCE,
    )
    timestamps, snapped_times = sensor_times[0], [sensor_times[0]]
    for seconds in sensor_times[1:]:
        if np.array_equal(seconds, timestamps):
            snapped_times.append(timestamps)
        else:
            snapped_times.append(_align_to_timestamps(timestamps, seconds, tolerance))
            timestamps = np.union1d(timestamps, snapped_times[-1])
    columns = {}
    for table, seconds in zip(sensors, snapped_times, strict=True):
        rows = slice(None) if seconds is timestamps else np.searchsorted(timestamps, seconds)
        for quantity, values in table.items():
            columns[quantity] = np.full(len(timestamps), np.nan)
            columns[quantity][rows] = values.fillna(np.inf).to_numpy()
    shifts = [
        np.abs(after - before) for after, before in zip(snapped_times, sensor_times, strict=True)
    ]
    max_shift = max(shift.max() for shift in shifts)
    reason = f"readings moved by up to {max_shift:.3g} s, onto another sensor's timestamp"
    recorder.add("noted", sum(map(np.count_nonzero, shifts)), reason)
    recorder.add(
        "rows merged",
        sum(map(len, sensor_times)) - len(timestamps),
        "readings that share a timestamp",
    )
    order = [quantity for quantity in source.columns if quantity in columns]
    table = pd.DataFrame(columns, to_utc_index(timestamps), order, copy=False)
    if not source.hold:
        _warn_if_unsynchronized(table, location, recorder)
    return table


def _is_device_column(key: ColumnKey) -> bool:
    return bool(DEVICE_COLUMN_PATTERN.fullmatch(normalize_name(str(key))))


def _is_grouped_by_label(values: Array, codes: Array, quantity: str, key: ColumnKey) -> bool:
    """Return whether successive values differ more between labels than within a label."""
    is_finite = np.isfinite(values)
    values, codes = values[is_finite], codes[is_finite]
    label_changes = np.diff(codes) != 0
    if label_changes.sum() < _MIN_LABEL_CHANGES:
        return False
    # A state such as `pump on` also coincides with jumps, but rarely, and mainly in the flow.
    if not _is_device_column(key) and (label_changes.mean() < 0.3 or quantity not in _TEMPERATURES):
        return False
    by_label = np.argsort(codes, kind="stable")
    within = np.abs(np.diff(values[by_label]))[np.diff(codes[by_label]) == 0]
    across = np.abs(np.diff(values))[label_changes]
    return len(within) >= _MIN_LABEL_CHANGES and bool(across.mean() > 2 * within.mean())


def _report_mixed_devices(
    key: ColumnKey,
    labels: list[str],
    quantity: str,
    source: LogSource,
    location: str,
    recorder: QualityRecorder,
) -> None:
    label_list = ", ".join(labels[:6]) + (", …" if len(labels) > 6 else "")
    message = (
        f"{location}: {quantity} mixes the rows of several devices, which the column {key!r} tells "
        f"apart: {label_list}. Keep one with `where: {{{key}: {labels[0]}}}`. If they are "
        "different sensors, put that column under `names`."
    )
    if source.repeated is None:
        raise InputError(message)
    summary = "The log mixes the readings of several devices."
    recorder.warn(Diagnostic("mixed_devices", message, summary, columns=(quantity,)))


def _is_interleaved(values: Array) -> bool:
    """Return whether differences at lag 1 far exceed those at lag 2, 3 or 4."""
    values = values[np.isfinite(values)]
    if len(values) < _MIN_INTERLEAVED_ROWS:
        return False
    rows = np.arange(4, len(values), max(len(values) // 20_000, 1) | 1)
    lag_one, *higher_lags = (np.abs(values[rows] - values[rows - lag]) for lag in range(1, 5))
    # 0.5 K allows for quantization noise.
    min_jump = max(4 * min(map(np.median, higher_lags)), 0.5)
    return bool((lag_one > min_jump).mean() > 0.6)


def _get_column_name(name: str) -> str:
    return name or "unnamed"


def _normalize_sensor_name(name: str) -> str:
    """Normalize a name and remove its separators, except between digits."""
    return re.sub(r"(?<!\d)[./:,|]|[./:,|](?!\d)", "", normalize_name(name))


def _encode_sensor_names(table: RawTable, keys: list[ColumnKey]) -> tuple[list[str], np.ndarray]:
    """Return the unique names, with several columns joined by "/", and each row's index."""
    parts = [pc.fill_null(format_column(table.columns[key]), "") for key in keys]
    column = pc.binary_join_element_wise(*parts, "/") if len(parts) > 1 else parts[0]
    encoded = pc.dictionary_encode(column).combine_chunks()
    stripped = [
        "/".join(part.strip(' \t"') for part in text.split("/"))
        for text in encoded.dictionary.to_pylist()
    ]
    index = {name: position for position, name in enumerate(dict.fromkeys(stripped))}
    return list(index), np.array([index[name] for name in stripped], int)[
        encoded.indices.to_numpy()
    ]


def _infer_decimal_mark(files: dict[str, list[RawTable]]) -> str | None:
    """Infer the decimal mark from all sensors, since one's `1.002` is ambiguous."""
    marks = set(_iter_decimal_marks(files))
    return marks.pop() if len(marks) == 1 else None


def _iter_decimal_marks(files: dict[str, list[RawTable]]) -> Iterator[str]:
    for name, parts in files.items():
        for table in parts:
            rows = np.linspace(
                0, len(table.line_numbers) - 1, min(_SAMPLE_ROWS, len(table.line_numbers))
            )
            for text in table.columns[_get_column_name(name)].take(rows.astype(int)).to_pylist():
                if match := re.search(r"\d([.,])(\d\d?|\d{4,})(?![\d.,])", str(text)):
                    yield match[1]


def _check_unit_column(table: RawTable, source: LogSource) -> None:
    """Raise if a unit column contradicts the rig."""
    keys = [key for key in table.columns if UNIT_COLUMN_PATTERN.fullmatch(normalize_name(str(key)))]
    for key, (quantity, spec) in ((k, item) for k in keys for item in source.columns.items()):
        if spec.calibration is not None or key == spec.column:
            continue
        unit = spec.resolve_unit(quantity)
        for text in pc.unique(table.columns[key]).drop_null().to_pylist():
            logged_unit = find_unit(text, quantity) or find_amount_unit(text, quantity)
            if (
                logged_unit
                and logged_unit.name != unit.name
                and _is_different_unit(text, quantity, source)
            ):
                row = pc.index(table.columns[key], text).as_py()
                raise InputError(
                    f"{table.format_location(row)}: the column {key!r} gives {spec.column!r} in "
                    f"{text}, but the rig reads {quantity} as {unit.name}. Correct its `unit`, or "
                    "keep the rows of one unit with `where`."
                )


def _is_different_unit(text: str, quantity: str, source: LogSource) -> bool:
    """Return whether unit `text` differs from the rig's in scale, offset or kind."""
    spec = source.columns[quantity]
    logged_unit = (find_amount_unit if spec.logged else find_unit)(text, quantity)
    return logged_unit is None or logged_unit[1:] != spec.resolve_unit(quantity)[1:]


def _align_to_timestamps(timestamps: Array, seconds: Array, tolerance: float) -> Array:
    """Move each time to the nearest timestamp within `tolerance`, at most one to each."""
    after = np.searchsorted(timestamps, seconds).clip(max=len(timestamps) - 1)
    before = (after - 1).clip(min=0)
    nearest = np.where(seconds - timestamps[before] <= timestamps[after] - seconds, before, after)
    distance = np.abs(timestamps[nearest] - seconds)
    min_distance = np.full(len(timestamps), tolerance)
    np.minimum.at(min_distance, nearest, distance)
    moves = distance <= min_distance[nearest]
    moves[1:] &= ~(moves[:-1] & (nearest[1:] == nearest[:-1]))  # A tie goes to the earlier time.
    return np.where(moves, timestamps[nearest], seconds)


def _warn_if_unsynchronized(table: pd.DataFrame, location: str, recorder: QualityRecorder) -> None:
    logged = table[[name for name in _HEAT_INPUTS if name in table]].notna()
    complete_count, partial_count = logged.all(axis=1).sum(), logged.any(axis=1).sum()
    if complete_count < partial_count / 2:
        message = (
            f"{location}: {', '.join(logged.columns)} share only "
            f"{complete_count / partial_count:.0%} of their timestamps, and the other rows give no "
            "heat. If a value is valid until the sensor's next row, set `hold: true`."
        )
        summary = "Flow and temperatures are seldom logged together, so heat is missing."
        recorder.warn(Diagnostic("unsynchronized_sensors", message, summary, columns=tuple(logged)))
