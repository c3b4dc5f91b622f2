"""Convert logged text to clean signals: sentinels, units, calibrations and sensor faults."""

import math
import re
from functools import reduce

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from collectorlab.errors import Diagnostic, InputError
from collectorlab.io.header import ColumnKey
from collectorlab.io.numbers import (
    NumericColumn,
    encode_categories,
    is_date_text,
    parse_numeric_columns,
)
from collectorlab.io.table import RawTable
from collectorlab.logs.meters import flag_counter_glitches
from collectorlab.logs.quality_report import (
    DataLoss,
    ErrorCodes,
    LossCause,
    QualityRecorder,
    SensorFault,
)
from collectorlab.logs.time_axis import (
    is_after_gap,
    merge_duplicate_timestamps,
    to_unix_time,
    to_utc_index,
)
from collectorlab.logs.validation.plausibility import warn_out_of_range_codes
from collectorlab.physics.collector import compute_thermistor_temperature
from collectorlab.physics.common import Array, find_runs
from collectorlab.schemas.rig import Calibration, Column, LogSource, Rig
from collectorlab.schemas.units import (
    QUANTITIES,
    VOLUMES,
    Unit,
    find_header_amount_unit,
    find_header_unit,
    find_unit,
)

RUN_TIME_PATTERN = (
    r"betriebs(sek|dauer|min|zeit)|laufzeit|(operating|run).?time|hours|seconds|minutes|stunden"
    r"|heures|horas|\bore\b|uren\b"
)
_FULL_SPEED = 100

UNAVAILABLE = np.inf  # An explicit "no value", which ends a held value.

_SENTINELS = [-99, -99.9, -99.99, -888.8, -999, -999.9, -999.99, -6999, -7999, -8888, -9999]
_SENTINELS += [-9999.9, -9999.99, -32767, -32768, -99999, -999999]
# A pyranometer can read 888.8, so these apply only if the other values are well below them.
_HIGH_SENTINELS = [888.8, 999, 999.9, 6999, 7999, 8888, 9999, 9999.9, 32767, 65535, 99999, 999999]
_TEMPERATURE_SENTINELS = [-50, -88.8, -127, 888.8, 999, 999.9]
_MAX_NEGATIVE_SENTINEL = max(
    sentinel for sentinel in _SENTINELS + _TEMPERATURE_SENTINELS if sentinel < 0
)
# Null markers of databases and spreadsheets, which are not sensor error codes.
_NULL_TEXT_PATTERN = re.compile(
    r"[-+]?nan\b.*|#?n\.?/?[av]\.?|<na>|null|none|nil|missing|no data|unavailable|unknown"
    r"|undef(ined)?|uninitialized|\\N|[-–—.]?|#.*[!?]",
    re.IGNORECASE,
)
_MIN_CODE_COUNT, _MAX_CODE_LENGTH = 3, 30  # Rarer or longer text is a corrupt line.

_SI_PREFIXES = {"μ": 1e-6, "m": 1e-3, "k": 1e3, "M": 1e6, "G": 1e9}
_CONTINUOUS_QUANTITIES = ("temp", "poa", "ghi", "dni", "dhi", "longwave", "aoi", "tracker")

# Moduli of 16- and 32-bit registers at common scale factors, and of an 8-bit one.
_REGISTER_MODULI = [2.0**bits / divisor for bits in (32, 16) for divisor in (1, 10, 16, 100)]
_REGISTER_MODULI += [2.0**32 / 1000, 2.0**8]
_IMPOSSIBLE_TEMPERATURE = 2000.0
# The largest negative magnitude, and the largest step across zero, by kind of unit.
_UNDERFLOW_LIMITS = {"temperature": (50.0, 15.0), "irradiance": (50.0, 50.0), "power": (2e4, 2e3)}

_DATE_CONVERSION_REMEDY = (
    "A spreadsheet has turned numbers into dates, such as {!r}. Use the logger's own file, and do "
    "not save it from a spreadsheet."
)
_HEAT_INPUTS = ("temp_in", "temp_out", "flow", "mass_flow", "heat")
_TRUNCATION_WINDOW = 10  # Preceding rows that the last value is compared with.

_SPREADSHEET_DAYS = (36_526, 55_000)  # 2000 to 2050


def clean_signals(
    table: pd.DataFrame, source: LogSource, area: float, location: str, recorder: QualityRecorder
) -> pd.DataFrame:
    """Convert a time-sorted table of logged numbers to clean units, one row per timestamp.

    Meter readings stay as logged, since their rates depend on the final time axis. For asynchronous
    sensors, NaN means no row, and `UNAVAILABLE` a row with no value.
    """
    is_asynchronous = bool(source.hold or source.names)
    table = merge_duplicate_timestamps(table, source.repeated, location, recorder)
    if source.hold and not source.names:
        table.loc[table.isna().all(axis=1)] = UNAVAILABLE
    for quantity, spec in source.columns.items():
        raw = table[quantity] if spec.value is None else pd.Series(spec.value, table.index)
        readings = raw.dropna() if is_asynchronous else raw
        if (unavailable := np.isinf(readings.to_numpy())).any():
            readings = readings.mask(unavailable)
        if spec.logged:
            clean = readings.to_numpy()
        else:
            clean = _convert_to_clean_unit(readings, quantity, spec, area, location, recorder)
        if is_asynchronous:
            expanded = np.full(len(table), np.nan)
            expanded[raw.notna()] = np.where(np.isnan(clean), UNAVAILABLE, clean)
            clean = expanded
        table[quantity] = clean
    return table


def is_sentinel(values: Array, quantity: str, spec: Column, configured: list[float]) -> Array:
    """Mask the sentinel values, such as -999, that loggers write for a missing reading."""
    sentinels = list(_SENTINELS)
    if quantity.startswith("temp") and spec.calibration is None:
        sentinels += _TEMPERATURE_SENTINELS
    mask, high = np.isin(values, [*configured, *spec.missing]), np.zeros(len(values), bool)
    rows = np.flatnonzero((values <= _MAX_NEGATIVE_SENTINEL) | (values >= min(_HIGH_SENTINELS)))
    mask[rows] |= np.isin(values[rows], sentinels) | (abs(values[rows]) > 1e30)
    high[rows] = np.isin(values[rows], _HIGH_SENTINELS)
    if high.any():
        others = values[~mask & ~high & ~np.isnan(values)]
        mask |= high & (values > 1.5 * others.max(initial=0))
    return mask


def parse_signals(
    table: RawTable, seconds: Array, source: LogSource, recorder: QualityRecorder
) -> dict[str, Array]:
    """Return a file's values by quantity, with sentinels and unreadable cells as NaN."""
    numbers, values = parse_numeric_columns(table, source.value_keys, source.decimal), {}
    for quantity, spec in source.columns.items():
        if spec.column is None:
            continue
        column = _convert_cell_units(numbers[spec.column], quantity, spec, table)
        text = table.columns[spec.column]
        _reject_text_column(column, quantity, spec.column, table)
        logged = _unwrap_unsigned_values(column.values, quantity, spec, recorder)
        warn_out_of_range_codes(logged, quantity, spec, source.missing, recorder)
        is_missing = is_sentinel(logged, quantity, spec, source.missing)
        recorder.record_error_codes(quantity, seconds[is_missing], logged[is_missing])
        is_error_code = is_missing & np.isfinite(logged)
        is_text = np.isnan(logged) & text.is_valid().to_numpy()
        if quantity.startswith("temp"):
            rows, codes = _find_text_error_codes(text, is_text)
            recorder.record_error_codes(quantity, seconds[rows], codes)
            is_error_code[rows] = True
        is_missing |= is_text & ~column.unparsable
        truncated = _is_truncated(logged, spec, table) & ~is_missing
        absent = _is_column_absent(spec.column, table)
        for mask, reason, remedy in [
            *_classify_unreadable_cells(column.unparsable, text),
            (is_missing, "marked as missing", ""),
            (truncated, "cut short by the end of the file", ""),
            (absent, "its column is missing under one of the headers", ""),
        ]:
            if mask.any():
                cause = LossCause(
                    f"{quantity}: {reason}", table.format_location(int(mask.argmax())), remedy
                )
                recorder.record_emptied_values(quantity, seconds[mask], cause)
        emptied = is_missing | truncated
        values[quantity] = np.where(emptied, np.nan, logged) if emptied.any() else logged
        if source.hold and not source.names:  # An error code ends a held value; a blank does not.
            values[quantity] = np.where(is_error_code, UNAVAILABLE, values[quantity])
        _check_header_unit(table, quantity, spec, recorder)
    if not source.hold and not source.names:
        _record_blank_cells(table, seconds, source, recorder)
    return values


def find_sensor_faults(table: pd.DataFrame, rig: Rig, codes: list[ErrorCodes]) -> list[SensorFault]:
    """Return the intervals in which a temperature sensor logged one error code, by start."""
    faults: list[SensorFault] = []
    row_times = to_unix_time(table.index)
    for log, column in dict.fromkeys((part.log, part.column) for part in codes):
        if not column.startswith("temp") or column not in table:
            continue
        column_codes = [part for part in codes if (part.log, part.column) == (log, column)]
        seconds = np.concatenate([part.seconds for part in column_codes])
        order = np.argsort(seconds, kind="stable")
        values = np.concatenate([part.values for part in column_codes])[order]
        valid_times = row_times[table[column].notna().to_numpy()]
        held_until = row_times[-1] if rig.logs[log - 1].hold else None
        faults += _group_fault_intervals(column, seconds[order], values, valid_times, held_until)
    return sorted(faults, key=lambda fault: fault.start)


def mask_out_of_range(
    values: Array,
    raw: pd.Series,
    quantity: str,
    spec: Column,
    location: str,
    recorder: QualityRecorder,
) -> Array:
    """Set values outside the quantity's physical range to NaN. Raise if most are outside."""
    unit = spec.resolve_unit(quantity)
    _, low, high = QUANTITIES[quantity]
    out_of_range = (values < low) | (values > high)
    if not out_of_range.any():
        return values
    row = int(out_of_range.argmax())
    # Zeros of irradiance and focus at night are in range in any unit, so they are not counted.
    zero_by_night = unit.kind == "irradiance" or quantity == "focus"
    is_informative = values > 0 if zero_by_night else ~np.isnan(values)
    if out_of_range.sum() > is_informative.sum() / 2:
        origin = "its value" if spec.column is None else f"column {spec.column!r}"
        raise InputError(
            f"{location}: {quantity} ({origin}) reads {raw.iloc[row]:g}. As {unit.name} that makes "
            f"{values[row]:g}, outside the possible {low:g} to {high:g}"
            f"{' °C' if unit.kind == 'temperature' else ''}, and so are most of its values. "
            "Check its `unit` and calibration, or list the sensor's error code under `missing`."
            + (" For a running total, see `logged`." if quantity == "heat" else "")
        )
    reason = f"{quantity}: outside the possible {low:g} to {high:g}"
    cause = LossCause(
        reason, str(raw.index[row]), _suggest_range_remedy(raw.to_numpy()[out_of_range], quantity)
    )
    seconds = to_unix_time(raw.index[out_of_range])
    recorder.record_emptied_values(quantity, seconds, cause)
    recorder.record_error_codes(quantity, seconds, raw.to_numpy()[out_of_range])
    return np.where(out_of_range, np.nan, values)


def _apply_calibration(raw: pd.Series, calibration: Calibration) -> Array:
    values = raw.to_numpy()
    if linear := calibration.linear:
        return linear.slope * values + linear.offset
    if curve := calibration.steinhart_hart:
        return compute_thermistor_temperature(values, curve.a, curve.b, curve.c)
    meter, seconds = calibration.pulses, to_unix_time(raw.index)
    assert meter is not None
    if meter.logged == "total":
        valid_rows = np.flatnonzero(~np.isnan(values))
        values = values.copy()
        values[valid_rows[flag_counter_glitches(seconds[valid_rows], values[valid_rows])]] = np.nan
        values = np.diff(values, prepend=np.nan)
        values[values < 0] = np.nan  # The counter was reset.
    if meter.logged != "hertz":  # The counting interval after a gap is unknown.
        values = values / np.where(is_after_gap(seconds), np.nan, np.diff(seconds, prepend=np.nan))
    return values * VOLUMES[meter.per] / meter.count


def _reject_run_time_counter(raw: pd.Series, spec: Column, location: str) -> None:
    """Raise if the pump column is a run-time counter, which would read as always on."""
    valid = raw[np.isfinite(raw)]
    changes = np.diff(valid.to_numpy())
    rise_count, fall_count = (changes > 0).sum(), (changes < 0).sum()
    if valid.empty or valid.max() <= 1 or fall_count > rise_count / 8:
        return
    name_matches = re.search(RUN_TIME_PATTERN, str(spec.column), re.IGNORECASE)
    rises_for_days = not fall_count and valid.index[-1] - valid.index[0] > pd.Timedelta(days=1)
    if name_matches or (rise_count >= 3 and (valid.max() > _FULL_SPEED or rises_for_days)):
        raise InputError(
            f"{location}: pump (column {spec.column!r}) counts up to {valid.max():,.0f}, and seems "
            "to be the pump's running time. Name the column of its state or its speed, which is 0 "
            "while it is off. If the log has none, leave `pump` out."
        )


def _convert_to_clean_unit(
    raw: pd.Series,
    quantity: str,
    spec: Column,
    area: float,
    location: str,
    recorder: QualityRecorder,
) -> Array:
    """Return a column in the clean table's unit, or in m³/s for a volume flow."""
    values, unit = raw.to_numpy(), spec.resolve_unit(quantity)
    if quantity == "pump":
        _reject_run_time_counter(raw, spec, location)
    if spec.calibration:
        values = _apply_calibration(raw, spec.calibration)
        is_undefined = np.isnan(values) & raw.notna().to_numpy()
        if is_undefined.any():
            cause = LossCause(
                f"{quantity}: its calibration gives no value", str(raw.index[is_undefined][0])
            )
            recorder.record_emptied_values(quantity, to_unix_time(raw.index[is_undefined]), cause)
    values = (values * unit.scale + unit.offset) / (area if unit.kind == "power" else 1)
    return mask_out_of_range(values, raw, quantity, spec, location, recorder)


def _find_text_error_codes(text: pa.ChunkedArray, is_text: Array) -> tuple[Array, Array]:
    """Return the indices and the texts of the `is_text` cells that are error codes."""
    rows = np.flatnonzero(is_text)
    if not len(rows):
        return rows, np.empty(0, object)
    texts, indices = encode_categories(text.take(rows).cast(pa.string()))
    is_code = np.bincount(indices) >= _MIN_CODE_COUNT
    is_code &= [
        len(cell) <= _MAX_CODE_LENGTH
        and not (_NULL_TEXT_PATTERN.fullmatch(cell) or is_date_text(cell))
        for cell in texts
    ]
    return rows[is_code[indices]], np.array(texts, object)[indices[is_code[indices]]]


def _convert_cell_units(
    numbers: NumericColumn, quantity: str, spec: Column, table: RawTable
) -> NumericColumn:
    """Convert cells with a unit suffix to the rig's unit, or raise if the units conflict.

    Dashboards vary the SI prefix by cell, as in 950 W and 1.2 kW.
    """
    if not numbers.unit_masks and numbers.boolean_mask is None:
        return numbers
    if spec.calibration:
        factors = _get_raw_signal_factors(numbers)
    else:
        factors = {text: _get_prefix_factor(text, quantity, spec) for text in numbers.unit_masks}
    values, unreadable = numbers.values.copy(), numbers.unparsable.copy()
    for text, rows in numbers.unit_masks.items():
        factor = factors[text]
        if factor == 1 or (factor and 1 in factors.values()):
            values[rows] *= factor
        elif factor is None and _is_non_unit_suffix(text, rows, numbers):
            unreadable |= rows
        else:
            raise _make_unit_mismatch_error(
                text, table.format_location(int(rows.argmax())), quantity, spec
            )
    if numbers.boolean_mask is not None:
        unreadable |= _flag_invalid_states(values, numbers.boolean_mask, quantity)
    return NumericColumn(np.where(unreadable, np.nan, values), unreadable)


def _get_raw_signal_factors(numbers: NumericColumn) -> dict[str, float | None]:
    """Accept only the most frequent unit, since a calibration takes the raw signal."""
    dominant_unit = max(
        numbers.unit_masks, key=lambda text: numbers.unit_masks[text].sum(), default=""
    )
    factors: dict[str, float | None] = dict.fromkeys(numbers.unit_masks)
    if dominant_unit and not _is_rare(numbers.unit_masks[dominant_unit], numbers):
        factors[dominant_unit] = 1.0
    return factors


def _parse_cell_unit(text: str, quantity: str, spec: Column) -> Unit | None:
    try:
        return spec.model_copy(update={"unit": text}).resolve_unit(quantity)
    except InputError:
        return None


def _get_prefix_factor(text: str, quantity: str, spec: Column) -> float | None:
    """Return the factor from unit `text` to the rig's, if they differ only by an SI prefix."""
    rig_unit = spec.resolve_unit(quantity)
    if text == "°" and rig_unit.name in ("degC", "degF"):
        return 1.0
    cell_unit, prefix = None, 1.0
    if text[0] in _SI_PREFIXES and text[1:2] == "W":  # Here case matters: mW is not MW.
        cell_unit, prefix = _parse_cell_unit(text[1:], quantity, spec), _SI_PREFIXES[text[0]]
    if cell_unit is None:
        cell_unit, prefix = _parse_cell_unit(text, quantity, spec), 1.0
    if cell_unit is None or (cell_unit.kind, cell_unit.offset) != (rig_unit.kind, rig_unit.offset):
        return None
    exponent = math.log(prefix * cell_unit.scale / rig_unit.scale, 1000)
    return 1000.0 ** round(exponent) if abs(exponent - round(exponent)) < 1e-9 else None


def _is_rare(rows: Array, numbers: NumericColumn) -> bool:
    return bool(rows.sum() <= np.isfinite(numbers.values).sum() / 10)


def _is_non_unit_suffix(text: str, rows: Array, numbers: NumericColumn) -> bool:
    """Return whether a rare suffix is a remark, as in `85 ERR`, or a truncated unit."""
    is_truncated = any(other != text and other.startswith(text) for other in numbers.unit_masks)
    is_unit = any(find_unit(text, quantity) for quantity in QUANTITIES)
    return _is_rare(rows, numbers) and (is_truncated or not is_unit)


def _make_unit_mismatch_error(
    text: str, source_location: str, quantity: str, spec: Column
) -> InputError:
    prefix = f"{source_location}: column {spec.column!r} is written in {text!r}"
    if spec.calibration:
        return InputError(f"{prefix} here, but not throughout. A calibration needs one unit.")
    return InputError(
        f"{prefix}, but the rig reads {quantity} as {spec.resolve_unit(quantity).name}. Correct "
        "its `unit` or its `column`. A column with a `calibration` may be written in any one unit."
    )


def _flag_invalid_states(values: Array, states: Array, quantity: str) -> Array:
    """Mask on/off states that have no numeric value: a temperature of `off` is not 0 °C."""
    if quantity.startswith(_CONTINUOUS_QUANTITIES):
        return states
    # Among measured values, `off` is 0 but the magnitude of `on` is unknown.
    measured = np.isfinite(values) & ~np.isin(values, (0, 1))
    return states & (values == 1) & measured.any()


def _unwrap_unsigned_values(
    values: Array, quantity: str, spec: Column, recorder: QualityRecorder
) -> Array:
    """Restore negative readings logged as unsigned integers, such as 6548.4 for -5.2."""
    unit, calibration = spec.resolve_unit(quantity), spec.calibration
    linear = calibration.linear if calibration else None
    is_linear = not calibration or (linear and linear.slope)
    if unit.kind not in _UNDERFLOW_LIMITS or spec.logged or not is_linear:
        return values
    scale = abs(linear.slope if linear else 1) * unit.scale
    max_negative, max_step = (limit / scale for limit in _UNDERFLOW_LIMITS[unit.kind])
    is_temperature, maximum = unit.kind == "temperature", np.fmax.reduce(values, initial=0)
    for modulus in _REGISTER_MODULI:
        if (
            modulus < 3 * max_negative
            or maximum <= modulus - max_negative
            or (modulus < 1000 and not is_temperature)
        ):
            continue
        is_unambiguous = is_temperature and modulus * scale > _IMPOSSIBLE_TEMPERATURE
        wrapped = _flag_underflow(values, modulus, max_negative, max_step, is_unambiguous)
        if wrapped.any():
            example = values[wrapped][0]
            message = (
                f"{quantity} wraps around below zero, since the logger writes it as an unsigned "
                f"number: {example:.10g} stands for {example - modulus:.6g}. Its {wrapped.sum():,} "
                "such values are read as negative. Set the logger to read a signed number."
            )
            summary = "Negative readings were logged as large numbers, and are corrected."
            recorder.warn(Diagnostic("unsigned_underflow", message, summary, columns=(quantity,)))
            return np.where(wrapped, values - modulus, values)
    return values


def _flag_underflow(
    values: Array, modulus: float, max_negative: float, max_step: float, is_unambiguous: bool
) -> Array:
    """Mask the runs just below `modulus` that the signal enters or leaves through zero."""
    wrapped = np.zeros(len(values), bool)
    high = (values > modulus - max_negative) & (values <= modulus)
    below = (values > modulus - 2 * max_negative) & (values <= modulus - max_negative)
    # A constant is a sentinel, and values that are approached from below are real.
    if not high.any() or np.ptp(values[high]) == 0 or below.any():
        return wrapped
    finite_rows = np.flatnonzero(np.isfinite(values))
    finite_values, high = values[finite_rows], high[finite_rows]
    steps = abs(np.diff(finite_values - modulus * high, prepend=np.inf, append=np.inf))
    for start, end in zip(*find_runs(high), strict=True):
        passes_zero = min(steps[start], steps[end]) < max_step
        wrapped[finite_rows[start:end]] = passes_zero or (
            is_unambiguous and np.ptp(finite_values[start:end]) > 0
        )
    return wrapped


def _record_blank_cells(
    table: RawTable, seconds: Array, source: LogSource, recorder: QualityRecorder
) -> None:
    """Record blank cells in the inputs of `heat`. An entirely blank row is a gap instead."""
    if not any(table.columns[key].null_count for key in source.value_keys):
        return
    has_any_value = reduce(pc.or_, (table.columns[key].is_valid() for key in source.value_keys))
    for quantity, spec in source.columns.items():
        if quantity not in _HEAT_INPUTS or spec.column is None or spec.logged:
            continue
        blank = pc.and_(table.columns[spec.column].is_null(), has_any_value).to_numpy()
        mask = blank & ~_is_column_absent(spec.column, table)
        if mask.any():
            cause = LossCause(
                f"{quantity}: blank in the file", table.format_location(int(mask.argmax()))
            )
            recorder.losses.dated.append(DataLoss(recorder.log, cause, seconds[mask], (quantity,)))


def _reject_text_column(
    column: NumericColumn, quantity: str, key: ColumnKey, table: RawTable
) -> None:
    if column.unparsable.sum() > max(np.isfinite(column.values).sum(), 5):
        row = int(column.unparsable.argmax())
        text = table.columns[key][row].as_py()
        raise InputError(
            f"{table.format_location(row)}: column {key!r} holds {text!r}, and mostly other text, "
            f"not numbers. Check the column for {quantity}, and `decimal`."
            + (
                f" {_DATE_CONVERSION_REMEDY.format(text)}"
                if is_date_text(text) and np.isfinite(column.values).any()
                else ""
            )
        )


def _classify_unreadable_cells(mask: Array, text: pa.ChunkedArray) -> list[tuple[Array, str, str]]:
    """Return a (mask, reason, remedy) for each class of non-numeric cell."""
    if not mask.any():
        return []
    texts, codes = encode_categories(text.filter(pa.array(mask)))
    dates = mask.copy()
    dates[mask] = np.array([is_date_text(cell) for cell in texts])[codes]
    others = mask & ~dates
    date, other = (str(text[int(group.argmax())])[:40] for group in (dates, others))
    return [
        (dates, "a number turned into a date", _DATE_CONVERSION_REMEDY.format(date)),
        (others, "not a number", f"Cells hold text such as {other!r}."),
    ]


def _is_column_absent(key: ColumnKey, table: RawTable) -> Array:
    lines = table.line_numbers
    absent = np.zeros(len(lines), bool)
    for missing in table.missing_ranges:
        if missing.key == key:
            absent |= (lines > missing.header_line) & (lines <= missing.last_line)
    return absent


def _is_truncated(values: Array, spec: Column, table: RawTable) -> Array:
    """Mask a file's last value if it was truncated, such as 43 for 4320.43."""
    truncated = np.zeros(len(values), bool)
    recent = values[-_TRUNCATION_WINDOW - 1 : -1]
    is_finite = np.isfinite(recent)
    if spec.column is None or spec.column != table.unterminated_key or not is_finite.any():
        return truncated
    *lengths, length = (
        len(text or "")
        for text in table.columns[spec.column][-_TRUNCATION_WINDOW - 1 :].to_pylist()
    )
    if spec.logged == "total":
        truncated[-1] = (
            length < np.array(lengths)[is_finite][-1] and values[-1] < recent[is_finite][-1]
        )
    else:
        truncated[-1] = (
            length < min(lengths) and 0 < abs(values[-1]) < abs(recent[is_finite]).min() / 5
        )
    return truncated


def _group_fault_intervals(
    column: str, seconds: Array, codes: Array, valid_times: Array, held_until: float | None
) -> list[SensorFault]:
    next_valid = np.searchsorted(valid_times, seconds, side="right")
    first_rows = np.flatnonzero(
        np.append(True, (np.diff(next_valid) > 0) | (codes[1:] != codes[:-1]))
    )
    last_rows = np.append(first_rows[1:], len(seconds)) - 1
    ends = seconds[last_rows]
    if held_until is not None:  # A held code lasts until the next value.
        recovered = np.append(valid_times, held_until)[next_valid[last_rows]]
        ends = np.maximum(ends, np.minimum(recovered, np.append(seconds[first_rows[1:]], np.inf)))
    times = zip(to_utc_index(seconds[first_rows]), to_utc_index(ends), strict=True)
    return [
        SensorFault(column, start, end, code if isinstance(code, str) else float(code))
        for (start, end), code in zip(times, codes[first_rows], strict=True)
    ]


def _check_header_unit(
    table: RawTable, quantity: str, spec: Column, recorder: QualityRecorder
) -> None:
    """Warn if a column's header gives another unit than the rig: once, not for each file."""
    # A pump is on at any speed above 0, whatever its unit.
    if spec.column is None or spec.calibration or quantity == "pump":
        return
    code, columns, unit = "header_unit_mismatch", (quantity,), spec.resolve_unit(quantity)
    if any((item.code, item.columns) == (code, columns) for item in recorder.report.diagnostics):
        return
    for header in table.get_header_cells(spec.column):
        logged = find_header_unit(header, quantity) or find_header_amount_unit(header, quantity)
        if logged and logged[1:] != unit[1:]:
            message = (
                f"{table.path.name}: the header {header!r} says {logged.name}, but the rig reads "
                f"{quantity} as {unit.name}. Check its `unit`."
            )
            summary = f"The log gives a reading in {logged.name}, and the rig file in {unit.name}."
            recorder.warn(Diagnostic(code, message, summary, columns=columns))


def _suggest_range_remedy(logged: Array, quantity: str) -> str:
    min_serial, max_serial = _SPREADSHEET_DAYS
    is_serial_date = (logged > min_serial) & (logged < max_serial) & (logged % 1 == 0)
    if quantity.startswith("temp") and len(np.unique(logged[is_serial_date])) > 2:
        return (
            f"A spreadsheet seems to have turned numbers into dates, and those into counts of days "
            f"such as {logged[is_serial_date][0]:.0f}. Use the logger's own file."
        )
    return f"Check the sensor and the `unit` of {quantity}, which reads {logged[0]:g}."
