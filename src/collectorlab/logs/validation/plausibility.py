"""Plausibility checks of a whole log against its rig."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from collectorlab.errors import Diagnostic
from collectorlab.logs.derived import (
    IRRADIANCE_COLUMNS,
    compute_collector_geometry,
    compute_pump_run_time,
    has_valid_flow,
    is_short_cycling,
)
from collectorlab.logs.quality_report import QualityRecorder
from collectorlab.logs.time_axis import compute_sample_durations, to_unix_time, to_utc_index
from collectorlab.logs.validity import flag_invalid, flag_valid, mark_invalid
from collectorlab.physics.common import HOUR, Array
from collectorlab.physics.fluids import describe_phase_violation
from collectorlab.physics.irradiance import compute_clear_sky, transpose_irradiance
from collectorlab.physics.solar_position import compute_solar_date
from collectorlab.schemas.collector import check_azimuth
from collectorlab.schemas.rig import Column, FluidSpec, Rig
from collectorlab.schemas.units import QUANTITIES

_MIN_CLOCK_OFFSET = 40 * 60  # s. Sensor tilt or haze can cause a smaller apparent offset.
_MAX_CLEAR_DAY_COUNT = 24  # Limits the run time.

# Cylindrical absorbers intercept more oblique beam than their aperture.
_MAX_TUBE_EFFICIENCY = 1.25
_MAX_CONVECTIVE_GAIN = 40  # W/m²K that a bare absorber can draw from warmer air in a wind.

_TRANSIENT_ROW_COUNT = 5  # A plug of cold or hot fluid at pump start lasts this many rows.

# A DS18B20 starts at 85 and its drivers give −127 or 127.94; a platinum probe's range ends at 850
# and its converter's at −242; controllers show eights or nines, or the ends of a 16-bit register.
_ERROR_CODES = [85, 0, 127.94, -127, -55, -40, 125, 250, 255, 850, -242, 888.8, 88.8, 999.9]
_ERROR_CODES += [327.67, 655.35, 3276.7, -3276.8, 6553.5]
_CODE_TOLERANCE = 0.004  # K
_MIN_CODE_JUMP = 4.0  # K
_CODE_NEIGHBORHOOD = 5.0  # K around a code, for estimating the chance rate of outliers.


def check_plausibility(
    table: pd.DataFrame, rig: Rig, measured: set[str], trusted: Array
) -> list[Diagnostic]:
    """Return the warnings for a clean table whose sensor columns are `measured`."""
    seconds = to_unix_time(table.index)
    days = compute_solar_date(seconds, rig.site.longitude)
    pump_on = ~flag_invalid(table, "pump")
    if "mass_flow" in table:
        pump_on = has_valid_flow(table, rig.collector.area)
    elif "pump" in table:
        pump_on &= table["pump"].to_numpy() > 0
    warnings = [
        *_check_efficiency(table, rig, seconds, days, pump_on, trusted),
        *_check_pump_operation(table, rig, pump_on),
        *_check_fluid_phase(table, rig, pump_on),
        *check_azimuth(rig.collector, rig.site.latitude),
        *_check_missing_mount(rig, measured),
    ]
    is_fixed = rig.collector.tilt is not None
    preferred = ["poa_global", "ghi"] if is_fixed else ["ghi", "poa_global", "dni"]
    if irradiance_name := next((name for name in preferred if name in measured), None):
        if (invalid := flag_invalid(table, irradiance_name)).any():
            table = table.loc[~invalid, [irradiance_name, "solar_zenith"]]
            seconds, days = seconds[~invalid], days[~invalid]
        warnings += check_clock_offset(table, seconds, days, irradiance_name, rig)
    return warnings


def check_clock_offset(
    table: pd.DataFrame, seconds: Array, days: Array, name: str, rig: Rig
) -> Iterator[Diagnostic]:
    """Warn if the irradiance column `name` is shifted in time against the solar position."""
    irradiance = np.nan_to_num(table[name].to_numpy()).clip(0)
    night_sum = irradiance[(table["solar_zenith"].to_numpy() > 93) & (irradiance > 30)].sum()
    if night_sum > 0.02 * irradiance.sum():
        symptom = f"{night_sum / irradiance.sum():.0%} of the irradiation falls at night"
    else:
        clear = find_clear_day_rows(seconds, irradiance, days)
        sample = clear[:: len(clear) // _MAX_CLEAR_DAY_COUNT + 1]
        lags = np.array(
            [estimate_clock_offset(seconds[i], irradiance[i], name, rig) for i in sample]
        )
        # A clock offset has one sign; haze causes apparent offsets of both signs.
        outliers = max(lags[lags >= _MIN_CLOCK_OFFSET], lags[lags <= -_MIN_CLOCK_OFFSET], key=len)
        # The DNI curve is flat, so its offset is sensitive to haze and needs more days.
        if len(outliers) <= (max(len(lags) / 3, 2) if name == "dni" else len(lags) / 4):
            return
        minutes = np.median(outliers) / 60
        symptom = (
            f"on {len(outliers)} of {len(lags)} clear days, the irradiance runs about "
            f"{abs(minutes):.0f} minutes {'late' if minutes > 0 else 'early'}"
        )
    remedy = (
        f"Check `timezone` in the log of {name} (Etc/GMT-1 is one hour ahead of UTC), the "
        "longitude and the azimuth."
    )
    yield make_diagnostic(
        "clock_offset", f"The clock disagrees with the sun: {symptom}.", remedy, name
    )


def find_clear_day_rows(seconds: Array, irradiance: Array, days: Array) -> list[Array]:
    """Return about 50 row indices for each day with a smooth irradiance curve."""
    sunny_rows, clear = np.flatnonzero(irradiance > 150), []
    for rows in np.split(sunny_rows, np.flatnonzero(np.diff(days[sunny_rows])) + 1):
        if len(rows) >= 6 and np.ptp(seconds[rows]) >= 3 * HOUR and irradiance[rows].max() > 500:
            rows = rows[:: max(len(rows) // 50, 1)]
            if abs(np.diff(irradiance[rows])).sum() < 2.2 * np.ptp(irradiance[rows]):
                clear.append(rows)
    return clear


def estimate_clock_offset(seconds: Array, irradiance: Array, name: str, rig: Rig) -> float:
    """Return the lag in s that maximizes the day's cosine similarity with a clear-sky model."""
    offsets = np.arange(-4 * HOUR, 4 * HOUR + 1, 600)
    model = compute_clear_sky_column(rig, (seconds - offsets[:, None]).ravel(), name)
    model = model.reshape(len(offsets), -1)
    similarity = model @ irradiance / np.maximum(np.linalg.norm(model, axis=1), 1)
    return float(offsets[similarity.argmax()])


def find_error_codes(
    table: pd.DataFrame, rig: Rig, measured: set[str]
) -> Iterator[tuple[str, float, Array]]:
    """Yield the column, logged value and row mask of each error code that a sensor jumps to."""
    for name in sorted(name for name in measured if name.startswith("temp_") and name in table):
        valid_rows = np.flatnonzero(table[name].notna())
        if len(valid_rows) < 3:
            continue
        temps = table[name].to_numpy()[valid_rows]
        spec = next((log.columns[name] for log in rig.logs if name in log.columns), None)
        for code, logged in _list_error_codes(spec, name, temps.min(), temps.max()).items():
            if len(rows := _find_error_code_rows(temps, code)):
                mask = np.zeros(len(table), bool)
                mask[valid_rows[rows]] = True
                yield name, logged, mask


def warn_out_of_range_codes(
    logged: Array, name: str, spec: Column, missing_values: list[float], recorder: QualityRecorder
) -> None:
    """Warn of error codes outside the valid range of `temp_in` or `temp_out`.

    Those rows lose their heat. Codes in other temperatures are only counted.
    """
    if name not in ("temp_in", "temp_out") or (spec.calibration and not spec.calibration.linear):
        return
    _, low, high = QUANTITIES[name]
    codes = _list_error_codes(spec, name, -np.inf, np.inf)
    numbers = [number for temp, number in codes.items() if not low <= temp <= high]
    occurrences = np.unique(logged[np.isin(logged, numbers)], return_counts=True)
    for number, count in zip(*occurrences, strict=True):
        if number not in (*missing_values, *spec.missing):
            message = (
                f"{name} reads {number:.7g} in {count:,} of its rows. That is a sensor's error "
                "value, so those rows have no heat. To confirm it, give the column "
                f"`missing: [{number:.7g}]`."
            )
            summary = "A fluid sensor reads an error value at times, so some heat is unknown."
            recorder.warn(Diagnostic("sensor_error_code", message, summary, columns=(name,)))


def compute_clear_sky_column(rig: Rig, seconds: Array, name: str) -> Array:
    """Return the clear-sky `poa_global`, `ghi` or `dni` at the Unix times `seconds`, in W/m²."""
    plane = compute_collector_geometry(rig, to_utc_index(seconds))
    ghi, dni, dhi = compute_clear_sky(plane.zenith, rig.site.altitude)
    if name == "poa_global":
        return np.add(*transpose_irradiance(plane, ghi, dni, dhi))
    return ghi if name == "ghi" else dni


def make_diagnostic(code: str, summary: str, remedy: str, *columns: str) -> Diagnostic:
    """Return a diagnostic whose message is `summary` followed by `remedy`."""
    return Diagnostic(code, f"{summary} {remedy}", summary, columns=columns)


def get_focus(table: pd.DataFrame) -> Array:
    return table["focus"].fillna(1).to_numpy() if "focus" in table else np.ones(len(table))


def _compute_max_heat(table: pd.DataFrame, rig: Rig) -> Array:
    """Return the upper limit of sustained heat for the rig's collector kind, in W/m²."""
    kind, irradiance = rig.collector.effective_kind, table["poa_global"].to_numpy()
    if kind == "tubes":
        return _MAX_TUBE_EFFICIENCY * irradiance
    if kind in ("unglazed", None) and {"temp_in", "temp_out", "temp_air"} <= set(table):
        air_excess = table["temp_air"] - (table["temp_in"] + table["temp_out"]) / 2
        return irradiance + _MAX_CONVECTIVE_GAIN * air_excess.clip(lower=0).fillna(0).to_numpy()
    return irradiance


def _check_efficiency(
    table: pd.DataFrame, rig: Rig, seconds: Array, days: Array, pump_on: Array, trusted: Array
) -> Iterator[Diagnostic]:
    """Warn of an efficiency that indicates a wrong area or unit.

    If it is above 1 on most days, the irradiance becomes invalid, so that no fit or check uses the
    log and the metered heat remains. The suspect periods cover single days.
    """
    if "poa_global" not in table or "heat" not in table:
        return
    usable = "poa_direct" if rig.collector.effective_kind == "concentrating" else "poa_global"
    heat, irradiance = table["heat"].to_numpy(), table[usable].to_numpy() * get_focus(table)
    rows = pump_on & (table["solar_zenith"].to_numpy() < 80)
    rows &= flag_valid(table, "heat", "poa_global", usable)
    sunny = rows & (irradiance > 700)
    if sunny.sum() >= 10 and 0 < (peak := np.quantile(heat[sunny] / irradiance[sunny], 0.9)) < 0.1:
        summary = f"The efficiency in strong sun hardly passes {peak:.2f}."
        remedy = "Check `area`, which is in m², and the unit of the flow."
        yield make_diagnostic("efficiency_too_low", summary, remedy, "heat")
    rates = pd.DataFrame({"heat": heat, "limit": _compute_max_heat(table, rig), "seconds": 1})[rows]
    sums = rates.mul(compute_sample_durations(seconds)[rows], axis=0).groupby(days[rows]).sum()
    # Stored heat can exceed the irradiation of a short run, so require a long run at high power.
    significant = (sums["seconds"] >= HOUR) & (sums["heat"] > 100 * sums["seconds"])
    if len(dates := sums.index[significant & (sums["heat"] > sums["limit"])]):
        count = f"{len(dates)} of {len(sums)} days"
        summary = f"The efficiency is above 1 on {count}, first on {dates[0]:%Y-%m-%d}."
        remedy = "Check `area`, the pyranometer, and the units of flow and irradiance."
        if len(dates) > significant.sum() / 2:
            mark_invalid(table, IRRADIANCE_COLUMNS, ~trusted)
        yield make_diagnostic("efficiency_above_one", summary, remedy, "poa_global")


def _check_pump_operation(table: pd.DataFrame, rig: Rig, pump_on: Array) -> Iterator[Diagnostic]:
    if "mass_flow" not in table:
        return
    if (
        not pump_on.any()
        and (peak := table["mass_flow"][~flag_invalid(table, "mass_flow")].max()) > 0
    ):
        summary = f"The flow never exceeds {peak:.2g} kg/s, too low for {rig.collector.area:g} m²."
        yield make_diagnostic("flow_too_low", summary, "Check its unit, and `area`.", "mass_flow")
    if is_short_cycling(pump_on, compute_pump_run_time(table, pump_on)):
        summary = "The pump seldom runs for 15 minutes, so it counts as running after 2."
        remedy = "Only the dynamic model suits such a log."
        yield make_diagnostic("pump_short_cycling", summary, remedy, "mass_flow")
    flows = [spec for log in rig.logs for name, spec in log.columns.items() if "flow" in name]
    always_on = any(spec.column is None for spec in flows) and "pump" not in table
    if always_on and table["solar_zenith"].max() > 90:
        summary = "The flow is a stated constant, and the log includes nights."
        remedy = (
            "If the pump is ever off, heat and fits are wrong: name its column as `pump`, or keep "
            "only the rows where it runs."
        )
        yield make_diagnostic("constant_flow_at_night", summary, remedy, "mass_flow")


def _check_fluid_phase(table: pd.DataFrame, rig: Rig, pump_on: Array) -> Iterator[Diagnostic]:
    """Warn if the flowing fluid would be frozen, boiling or otherwise not a simple liquid."""
    name = rig.fluid.name if isinstance(rig.fluid, FluidSpec) else rig.fluid
    columns = [column for column in ("temp_in", "temp_out") if column in table]
    if name is None or "mass_flow" not in table or not columns:
        return
    temps = table[columns].to_numpy()[pump_on & ~flag_invalid(table, *columns)]
    temps = np.sort(temps[np.isfinite(temps)])
    if not len(temps):
        return
    trim_count = min(max(_TRANSIENT_ROW_COUNT, len(temps) // 1000), len(temps) // 4)
    min_temp, max_temp = temps[trim_count], temps[-1 - trim_count]
    if reason := describe_phase_violation(name, min_temp, max_temp):
        summary = f"The fluid is at {min_temp:.0f} to {max_temp:.0f} °C, and {reason}."
        remedy = "Check `fluid` and the temperature units, or give the fluid as tables by °C."
        yield make_diagnostic("fluid_phase", summary, remedy, *columns)


def _check_missing_mount(rig: Rig, measured: set[str]) -> Iterator[Diagnostic]:
    configured = measured | {name for log in rig.logs for name in log.columns}
    if rig.collector.is_dual_axis and not configured & {"aoi", "poa_direct"}:
        message = (
            "The concentrator has no `tracking` or `tilt`, so it is taken to face the sun, as a "
            "dish does. For a trough, give its axis under `tracking`. To confirm two axes, put "
            "`aoi: {value: 0}` under `columns`."
        )
        summary = "The concentrator is assumed to track the sun on two axes."
        yield Diagnostic("dual_axis_assumed", message, summary, "info")


def _list_error_codes(
    spec: Column | None, name: str, min_temp: float, max_temp: float
) -> dict[float, float]:
    """Map each error code between `min_temp` and `max_temp`, in °C, to its logged value."""
    scale, offset, slope, intercept = 1.0, 0.0, 1.0, 0.0
    if spec:
        unit = spec.resolve_unit(name)
        scale, offset = unit.scale, unit.offset
        if spec.calibration and (linear := spec.calibration.linear):
            slope, intercept = linear.slope, linear.offset
    # A logger in °F either converts the sensor's code or writes its own, and may round either.
    exact = [*_ERROR_CODES, 127.9375]
    numbers = {*exact, *((code - offset) / scale for code in exact)}
    numbers |= {round(number, 1) for number in numbers} | {round(number, 2) for number in numbers}
    if slope != 1:  # Whole counts, such as tenths of a degree.
        numbers |= {round((number - intercept) / slope) for number in numbers} if slope else set()
    codes: dict[float, float] = {}
    for number in sorted(numbers, key=lambda number: len(repr(number))):
        temp = (slope * number + intercept) * scale + offset
        is_new = all(abs(temp - other) > _CODE_TOLERANCE for other in codes)
        if is_new and min_temp - _CODE_TOLERANCE <= temp <= max_temp + _CODE_TOLERANCE:
            codes[temp] = number
    return codes


def _find_error_code_rows(temps: Array, code: float) -> Array:
    """Return the rows at `code` that are outliers, if there are more than expected by chance."""
    at_code = abs(temps - code) <= _CODE_TOLERANCE
    rows = np.flatnonzero(at_code)
    if not len(rows) or at_code.all():
        return rows[:0]
    others = temps[~at_code]
    insert_index = rows - np.arange(len(rows))  # Position of each row in `others`.
    earlier, before, after, later = (
        others.take(insert_index + k, mode="clip") for k in (-2, -1, 0, 1)
    )
    jumps = _is_outlier(code, earlier, before, after, later)
    if not jumps.any():
        return rows[:0]
    expected_count = _estimate_chance_outliers(others, code)
    if jumps.sum() <= expected_count + 5 * np.sqrt(expected_count):
        return rows[:0]
    # Once the code is established, it also counts where the temperature changes fast.
    return rows[_is_outlier(code, before, before, after, after)]


def _is_outlier(
    value: Array | float, earlier: Array, before: Array, after: Array, later: Array
) -> Array:
    """Mask values that exceed their neighbours by much more than the local rate of change."""
    excess = np.maximum(value - np.maximum(before, after), np.minimum(before, after) - value)
    local_change = (abs(before - earlier) + abs(later - after)) / 2
    return excess > np.maximum(_MIN_CODE_JUMP, 2 * local_change)


def _estimate_chance_outliers(temps: Array, code: float) -> float:
    """Return the outlier count per distinct value among the valid readings near `code`."""
    rows = np.flatnonzero(abs(temps - code) < _CODE_NEIGHBORHOOD)
    neighbors = (temps.take(rows + k, mode="clip") for k in (-2, -1, 1, 2))
    jumps = _is_outlier(temps[rows], *neighbors).sum()
    return jumps / max(len(np.unique(temps[rows])), 10)
