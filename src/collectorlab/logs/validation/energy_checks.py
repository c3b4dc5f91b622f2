"""Checks of irradiance, and of heat against irradiance, temperatures and the plant's baseline.

Low heat alone is no violation, since a plant can underperform or stop. It is suspect only if a
second measurement indicates a sensor fault.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from collectorlab.errors import Diagnostic
from collectorlab.formatting import to_sentence_case
from collectorlab.logs.derived import IRRADIANCE_COLUMNS
from collectorlab.logs.quality_report import DEAD_METER, HEAT_LOST, LOW_READING
from collectorlab.logs.validation.context import (
    SENSOR_LABELS,
    ValidationContext,
    Violation,
    fit_heat_baseline,
)
from collectorlab.logs.validation.sample_checks import CLOSURE_ATOL, CLOSURE_RTOL
from collectorlab.physics.collector import compute_useful_heat
from collectorlab.physics.common import cosd, find_runs
from collectorlab.physics.irradiance import decompose_erbs

_MAX_OFFSET = 30  # W/m². A thermopile's own offset at night is under half of this.
_MAX_IRRADIANCE = 1350  # W/m². Cloud enhancement exceeds this for minutes, but not for hours.
_MIN_PEAK_IRRADIANCE = 5  # W/m². An overcast noon exceeds this.
_MIN_VIOLATION_HOURS = 2

# Fractions of the baseline heat. Shading, soiling and model error stay within these.
_HIGH_RATIO, _LOW_RATIO = 1.3, 0.62
_MAX_STORED_HEAT = 200  # Wh/m² that a hot collector may give back in a day.
_MIN_DAILY_HEAT = 150  # Wh/m². Days below this are inconclusive.
_DEFAULT_MAX_GAIN = 0.8  # Of a collector without a certificate.
_MAX_LOSS = {"unglazed": 40.0, None: 25.0}  # W/m²K by kind; half the latter if glazed.
_MAX_CAPACITY = 10  # Wh/m²K, with the pipes between the sensors.
_NIGHT_HEAT_TOLERANCE = 150  # W/m²
_MIN_STALE_HOURS, _MIN_STALE_HEAT = 3, 20  # h; W/m²
_HELD_RTOL = 0.005  # A held volume flow still follows the density.
_MAX_REPEATED_FRACTION = 0.2  # Of the samples in operation, for a meter to count as noisy.
_MAX_IDLE_EXCESS = 0.2  # The outlet's excess over the air, as a fraction of the inlet's.
_MAX_PEAK_RATIO = 1.15  # Of the highest hourly heat of the other days.
_OPERATING_RISE_RANGE = (2, 45)  # K. A larger rise indicates no flow.


def check_irradiance_limits(context: ValidationContext) -> Iterator[Violation]:
    """Check daily irradiance against limits that are independent of clock and azimuth errors."""
    hourly = context.hourly
    day, zenith = hourly["day"], hourly["solar_zenith"]
    is_complete = (hourly["span"].groupby(day).sum() > 20) & (zenith.groupby(day).min() < 78)
    for name in filter(context.is_required, context.get_measured(*IRRADIANCE_COLUMNS)):
        irradiance, sensor = hourly[name], SENSOR_LABELS[name]
        # The lowest decile of a complete day is at night, whatever the clock offset.
        has_night = (zenith > 93).groupby(day).sum() >= 4
        offset = irradiance.groupby(day).quantile(0.1).where(is_complete & has_night)
        exceeds_max = (irradiance > _MAX_IRRADIANCE).groupby(day).sum() >= _MIN_VIOLATION_HOURS
        peak = irradiance.groupby(day).max()
        is_dark = is_complete & (peak < _MIN_PEAK_IRRADIANCE) & (name in ("poa_global", "ghi"))
        has_offset = offset.notna()
        tests = {
            "reads irradiance at night, so it has an offset": (offset > _MAX_OFFSET, has_offset),
            "reads well below 0, so it has an offset": (offset < -_MAX_OFFSET, has_offset),
            "reads more than a clear sky gives, so its scale is wrong": (exceeds_max, peak > 0),
            "reads no daylight, so it has failed or is covered": (is_dark, is_complete),
        }
        for symptom, (violated, testable) in tests.items():
            satisfied, cause = testable & ~violated, f"{sensor} {symptom}"
            if violated.any() and not satisfied.any():
                message = f"{name} {symptom}. Check its `column`, `unit` and `calibration`."
                summary = f"{to_sentence_case(cause)}."
                yield _build_permanent_violation(
                    Diagnostic("irradiance_out_of_limits", message, summary, columns=(name,))
                )
                continue
            for start, end, _ in context.group_days(violated, satisfied):
                yield Violation(start, end, "sunlight", (name,), cause)


def _build_permanent_violation(warning: Diagnostic) -> Violation:
    """Return the violation that invalidates the columns of `warning` throughout the log."""
    return Violation(-np.inf, np.inf, warning.code, warning.columns, warning.summary, warning)


def check_irradiance_closure(context: ValidationContext) -> Iterator[Violation]:
    """Check that the beam and diffuse components are consistent with the global irradiance."""
    hourly = context.hourly
    for global_name, *components in (IRRADIANCE_COLUMNS[:3], IRRADIANCE_COLUMNS[3:]):
        logged = context.get_measured(*components)
        if logged in ([], ["dni"]) or not context.get_measured(global_name):
            continue
        parts, columns = hourly[logged], (global_name, *logged)
        if "dni" in logged:
            cos_zenith = cosd(context.get_column("solar_zenith")).clip(0)
            parts = parts.assign(
                dni=context.average_by_hour(context.get_column("dni") * cos_zenith)
            )
        total = parts.sum(axis=1, skipna=False)
        surplus = total - hourly[global_name]
        residual = surplus.abs() if len(logged) == 2 else surplus
        larger = np.maximum(total, hourly[global_name])
        # At low solar elevation, separate sensors disagree.
        testable = (larger > 50) & (hourly["solar_zenith"] < (75 if "dni" in logged else 80))
        violated = testable & (residual > CLOSURE_RTOL * larger + CLOSURE_ATOL)
        satisfied = testable & (larger > 300) & (residual < CLOSURE_RTOL * larger / 2)
        symptom = "do not add up to" if len(logged) == 2 else "exceed"
        cause = f"the irradiance components {symptom} the global value, so one sensor is wrong"
        is_permanent = violated.sum() >= 0.5 * testable.sum() and satisfied.sum() <= 6
        remedy = "Check their `column` and `unit`."
        if "dni" in logged:
            unprojected = (hourly["dni"] + hourly["dhi"] - hourly["ghi"]).abs()
            if unprojected[testable].sum() < residual[testable].sum() / 3:
                is_permanent = True
                remedy = "dni seems to be the beam on the horizontal: remove it from `columns`."
        if is_permanent and violated.sum() >= _MIN_VIOLATION_HOURS:
            summary = f"In most of the log {cause}."
            message = f"The closure of {', '.join(columns)} fails. {summary} {remedy}"
            yield _build_permanent_violation(
                Diagnostic("irradiance_closure", message, summary, columns=columns)
            )
            continue
        borderline = (larger > 50) & (residual > CLOSURE_RTOL * larger)
        for start, end, indices in context.group_hours(violated, satisfied, borderline):
            if violated.iloc[indices].sum() >= _MIN_VIOLATION_HOURS:
                yield Violation(start, end, "sunlight", columns, cause)


def detect_negative_rise(context: ValidationContext) -> Iterator[Violation]:
    """Detect days with a negative temperature rise during operation at high irradiance."""
    running, irradiance = context.hourly["on"] > 0.5, context.hourly["irradiance"]
    rise = context.compute_daily_rise(running & (irradiance > 200))
    sunny_rise = context.compute_daily_rise(running & (irradiance > 500))
    columns, violated = ("temp_in", "temp_out"), (sunny_rise < -0.2) & (rise < 0)
    if violated.any() and not (sunny_rise > 0).any():
        summary = "In strong sun the outlet is mostly colder than the inlet."
        message = f"{summary} temp_in and temp_out look swapped."
        yield _build_permanent_violation(
            Diagnostic("temperatures_swapped", message, summary, columns=columns)
        )
        return
    cause = (
        "the outlet is colder than the inlet in strong sun, so the two sensors look swapped, "
        "unless one is detached or the collector was covered"
    )
    for start, end, _ in context.group_days(violated, rise > 0.2, rise < -1):
        yield Violation(start, end, HEAT_LOST, columns, cause)


def detect_reversed_flow(context: ValidationContext) -> Iterator[Violation]:
    """Detect days on which the flow is negative."""
    if not context.get_measured("mass_flow"):
        return
    flow = context.hourly["mass_flow"].groupby(context.hourly["day"])
    threshold = 0.2 * flow.max().clip(lower=0).quantile(0.75)
    violated = (flow.min() < -threshold) & (flow.max() < threshold) & (threshold > 0)
    for start, end, _ in context.group_days(violated, flow.max() > threshold):
        cause = "the flow is negative, so the flow meter's sign seems reversed"
        yield Violation(start, end, "reversed", ("mass_flow",), cause)


def detect_stale_flow(context: ValidationContext) -> Iterator[Violation]:
    """Detect a flow or heat reading that persists after the pump has stopped.

    At night, either the heat exceeds a collector's physical limit, or the reading is constant while
    the outlet has cooled to the air. The period extends over the adjacent held or negative samples.
    """
    if "heat" not in context.table:
        return
    hourly, name = context.hourly, "heat" if context.get_measured("heat") else "mass_flow"
    if name not in context.table:
        return
    values, heat = context.get_column(name), context.get_column("heat")
    is_held = (abs(np.diff(values, prepend=np.nan)) <= _HELD_RTOL * abs(values)) & (values != 0)
    max_loss = _MAX_LOSS.get(context.rig.collector.effective_kind, _MAX_LOSS[None] / 2)
    max_heat = _NIGHT_HEAT_TOLERANCE + max_loss * hourly["excess"].abs()
    max_heat += _MAX_CAPACITY * hourly["warming"].abs()
    inlet, outlet = (hourly[column] - hourly["temp_air"] for column in ("temp_in", "temp_out"))
    is_idle = (inlet > 5) & (outlet < _MAX_IDLE_EXCESS * inlet)
    is_idle &= (hourly["heat"] < -_MIN_STALE_HEAT) & (context.average_by_hour(is_held * 1.0) == 1)
    # Without irradiance, positive heat at night may be due to a wrong clock.
    is_dark = (hourly["irradiance"] < 30) | (hourly["irradiance"].isna() & (hourly["heat"] < 0))
    violated = (hourly["solar_zenith"] > 90) & is_dark
    violated &= is_idle | (hourly["heat"].abs() > max_heat)
    if violated.sum() < _MIN_STALE_HOURS:
        return
    operating = (heat > 100) & (context.get_column("solar_zenith") < 75)
    is_repeated = (np.diff(values, prepend=np.nan) == 0) & (values != 0)
    if operating.any():  # A pump with one speed holds its flow in operation too, up to the noise.
        is_held &= ~np.isclose(values, np.median(values[operating]), rtol=0.1)
    is_repeated &= operating.any() and is_repeated[operating].mean() < _MAX_REPEATED_FRACTION
    is_violated = violated.to_numpy()[context.hour_index]
    runs = [
        (start, stop)
        for start, stop in zip(
            *find_runs(is_violated | is_held | is_repeated | (heat < 0)), strict=True
        )
        if len(set(context.hour_index[start:stop][is_violated[start:stop]])) >= _MIN_STALE_HOURS
    ]
    if runs:  # Between those nights, a noisy meter that repeats its reading marks a brief stop.
        starts, stops = find_runs(is_repeated)
        is_stop = (stops - starts >= 2) & (starts > runs[0][0]) & (stops < runs[-1][1])
        runs += zip(starts[is_stop] - 1, stops[is_stop], strict=True)
    cause = (
        "the heat at night is more than a collector can gain or lose, so "
        f"{SENSOR_LABELS[name]} seems to keep its reading while the pump is off"
    )
    for start, stop in runs:
        times = context.seconds[[start, stop - 1]]
        yield Violation(times[0], times[1], "stale flow", (name,), cause)


def check_heat_meter(context: ValidationContext) -> Iterator[Violation]:
    """Compare a heat meter with the flow and temperatures, as far as those are logged."""
    if not context.get_measured("heat"):
        return
    hourly, rig = context.hourly, context.rig
    if "mass_flow" in context.measured and hourly["rise"].notna().any():
        flow, inlet, outlet = map(context.get_column, ("mass_flow", "temp_in", "temp_out"))
        by_row = compute_useful_heat(flow, inlet, outlet, rig.liquid, rig.collector.area)
        derived = pd.Series(context.average_by_hour(by_row))
        selected = (derived > 50) & hourly["heat"].notna()
        ratio = context.compute_daily_ratio(hourly["heat"], derived, selected)
        ratio = ratio.where(context.integrate_by_day(derived, selected) > 3 * _MIN_DAILY_HEAT)
        is_dead, agrees = ratio == 0, ratio.between(_LOW_RATIO, 1 / _LOW_RATIO)
        for start, end, indices in context.group_days(ratio.notna() & ~agrees & ~is_dead, agrees):
            if agrees.any():
                cause = (
                    f"the heat meter counts {ratio.iloc[indices].median():.2g} times what the flow "
                    "and the temperatures give, so one of their scales is wrong"
                )
                yield Violation(start, end, "meter", ("heat", "mass_flow"), cause)
        reason = "although the fluid flows and warms, so it seems to have failed"
    else:
        is_dead = _flag_dead_meter_days(context)
        reason = "although the outlet is warm, so it seems to have failed"
        if hourly["rise"].isna().all():
            reason = "so it has failed, or the plant never ran"
    has_heat = hourly["heat"].abs().groupby(hourly["day"]).max() > 0
    for start, end, _ in context.group_days(is_dead, has_heat):
        if not has_heat.any():
            start, end = context.seconds[[0, -1]]
        yield Violation(start, end, DEAD_METER, ("heat",), f"the heat meter reads 0, {reason}")


def check_heat_against_baseline(context: ValidationContext) -> Iterator[Violation]:
    """Detect days whose heat deviates from the plant's baseline because of a sensor fault."""
    if not (baseline := fit_heat_baseline(context)):
        return
    hourly = context.hourly
    running = (hourly["on"] > 0.5) & hourly["heat"].notna() & baseline.expected.notna()
    running &= (baseline.expected > 50) | (hourly["heat"] > 100)
    heat = context.integrate_by_day(hourly["heat"], running)
    expected = context.integrate_by_day(baseline.expected.clip(lower=0), running)
    ratio = (heat / expected.clip(lower=1)).where(np.maximum(heat, expected) > _MIN_DAILY_HEAT)
    yield from _detect_poa_sensor_error(context, ratio)
    # The rig may overstate the shading, so the upper limit is that of the unshaded field.
    unshaded = baseline.expected + baseline.gain * (hourly["unshaded"] - hourly["irradiance"])
    excess = heat - _HIGH_RATIO * context.integrate_by_day(unshaded.clip(lower=0), running)
    yield from _detect_excess_heat(context, baseline.gain, ratio, excess > _MAX_STORED_HEAT)
    yield from _detect_low_meter_reading(context, ratio, running)


def _compute_poa_ratio(context: ValidationContext) -> pd.Series:
    """Return daily `poa_global` over transposed `ghi`, normalized by the median of that ratio."""
    hourly = context.hourly
    if len(context.get_measured("poa_global", "ghi")) < 2:
        return pd.Series(np.nan, context.daily.index)
    zenith, ghi = hourly["solar_zenith"].to_numpy(), hourly["ghi"].to_numpy()
    dni, dhi = decompose_erbs(ghi, zenith, 91)
    transposed = dhi + dni * np.cos(np.radians(hourly["aoi"])).clip(0)
    selected = (hourly["solar_zenith"] < 78) & hourly["poa_global"].notna() & (hourly["ghi"] > 20)
    ratio = context.compute_daily_ratio(hourly["poa_global"], transposed, selected)
    return ratio / ratio.median() if ratio.notna().any() else ratio


def _flag_dead_meter_days(context: ValidationContext) -> pd.Series:
    """Mask the days with zero metered heat and the temperature rise of an operating loop."""
    hourly, day = context.hourly, context.hourly["day"]
    sunny = (hourly["irradiance"] > 400) | (
        hourly["irradiance"].isna() & (hourly["solar_zenith"] < 60)
    )
    daily_max = hourly["heat"].abs().groupby(day).max()
    idle = (daily_max == 0) & (sunny.groupby(day).sum() >= 3)
    if hourly["rise"].isna().all():
        return idle & (daily_max.max() == 0) & (idle.sum() > 2)
    rise = context.compute_daily_rise(sunny)
    if not (daily_max > 0).any():
        return idle & rise.between(*_OPERATING_RISE_RANGE)
    # If the meter works on other days, require their temperature rise, to rule out a plant stop.
    normal = rise[daily_max > 0]
    return idle & rise.between(max(normal.quantile(0.25), 2), 1.2 * normal.quantile(0.9))


def _detect_poa_sensor_error(context: ValidationContext, ratio: pd.Series) -> Iterator[Violation]:
    """Detect days on which both `ghi` and the heat `ratio` contradict `poa_global`."""
    poa_ratio = _compute_poa_ratio(context)
    is_large = abs(np.log(poa_ratio.clip(lower=0.01))) > -np.log(_LOW_RATIO)
    for direction, deviates, agrees in (
        ("high", poa_ratio > _HIGH_RATIO, ratio < 1 / _HIGH_RATIO),
        ("low", poa_ratio < 1 / _HIGH_RATIO, ratio > _HIGH_RATIO),
    ):
        violated = deviates & is_large & agrees
        satisfied = (poa_ratio.notna() & ~deviates) | (ratio.notna() & ~agrees)
        cause = (
            f"{SENSOR_LABELS['poa_global']} reads too {direction} for both the heat and the "
            "horizontal one, so it is covered, misaligned or wrongly scaled"
        )
        for start, end, _ in context.group_days(violated, satisfied, deviates & ~satisfied):
            yield Violation(start, end, "sunlight", ("poa_global",), cause)


def _compute_daily_low_flow(context: ValidationContext) -> pd.Series:
    """Return each day's 10th percentile of the operating flow, which is independent of weather."""
    if not context.get_measured("mass_flow"):
        return pd.Series(np.nan, context.daily.index)
    rows = np.flatnonzero(context.pump_on & context.active)
    rows = rows[:: len(rows) // 50_000 + 1]
    flow = pd.Series(context.get_column("mass_flow")[rows]).groupby(context.day_index[rows])
    return flow.quantile(0.1).where(flow.size() >= 3).reindex(context.daily.index)


def _detect_excess_heat(
    context: ValidationContext, gain: float, ratio: pd.Series, is_large: pd.Series
) -> Iterator[Violation]:
    certificate = context.rig.collector.certificate
    max_gain = 1.1 * certificate.eta0b if certificate else _DEFAULT_MAX_GAIN
    # High ratios in a plant that usually underperforms are not a sensor fault.
    is_high = (ratio > _HIGH_RATIO) & (ratio * gain > max_gain)
    if not (is_high & is_large).any():
        return
    flows, satisfied = _compute_daily_low_flow(context), ratio < (1 + _HIGH_RATIO) / 2
    peaks = context.hourly["heat"].groupby(context.hourly["day"]).max()
    poa_ratio = _compute_poa_ratio(context)
    for start, end, indices in context.group_days(is_high & is_large, satisfied, is_high):
        factor = ratio.iloc[indices].median()
        flow_factor = flows.iloc[indices].median() / flows[satisfied].median()
        if flow_factor > _HIGH_RATIO and abs(np.log(flow_factor / factor)) < 0.5:
            names, reason = ["mass_flow"], "the flow meter's scale or unit seems to have changed"
        elif (
            peaks.iloc[indices].max() <= _MAX_PEAK_RATIO * peaks[satisfied].max()
            and not 1 / _HIGH_RATIO < poa_ratio.iloc[indices].median() < _HIGH_RATIO
        ):
            names = context.get_measured(*IRRADIANCE_COLUMNS[:3]) or context.get_measured(
                *IRRADIANCE_COLUMNS
            )
            reason = "the irradiance seems to read low"
        else:
            names = context.get_measured("heat") or ["temp_in", "temp_out"]
            reason = "a temperature sensor or the meter is wrong"
        multiple = f"{factor:.2g}" if factor < 90 else "many"
        cause = f"the heat is {multiple} times that of other days at this irradiance, so {reason}"
        yield Violation(start, end, "too much heat", tuple(names), cause)


def _detect_low_meter_reading(
    context: ValidationContext, ratio: pd.Series, running: pd.Series
) -> Iterator[Violation]:
    """Detect low heat at a normal temperature rise, with an abnormally low meter reading."""
    is_low, is_normal = (ratio > 0) & (ratio < _LOW_RATIO), ratio.between(_LOW_RATIO, _HIGH_RATIO)
    if not is_low.any():
        return
    rise = context.compute_daily_rise(running)
    reference = rise[is_normal]
    rise_is_normal = rise.between(0.6 * reference.quantile(0.1), 1.3 * reference.quantile(0.95))
    if context.get_measured("mass_flow"):
        flows, name = _compute_daily_low_flow(context), "mass_flow"
        has_many_days = ratio[~is_low].count() > 9
        low_flow = flows[~is_low].quantile(0.25) if has_many_days else flows[is_normal].min()
        meter_is_low = flows < _LOW_RATIO * low_flow
        satisfied = (ratio > 0.75) & ~meter_is_low
        borderline = (is_low | (ratio.isna() & meter_is_low)) & (rise_is_normal | rise.isna())
    elif context.get_measured("heat"):
        name, meter_is_low, satisfied = "heat", ratio < 0.15, ratio > 0.15
        borderline = is_low & meter_is_low
    else:
        return
    violated = is_low & meter_is_low & rise_is_normal
    for start, end, indices in context.group_days(violated, satisfied, borderline):
        cause = (
            f"the heat is {ratio.iloc[indices].median():.2g} of that of other days at this "
            f"irradiance and temperature rise, so the scale or unit of {SENSOR_LABELS[name]} seems "
            "to have changed, unless the plant really gave so little"
        )
        yield Violation(start, end, LOW_READING, (name,), cause)
