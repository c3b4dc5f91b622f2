"""Run the sensor and energy checks, and merge their violations into suspect periods."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from collectorlab.errors import Diagnostic
from collectorlab.logs.derived import IRRADIANCE_COLUMNS, is_excluded_by_rig, propagate_masks
from collectorlab.logs.quality_report import Report, Suspect
from collectorlab.logs.time_axis import compute_sample_durations, to_unix_time
from collectorlab.logs.validation.context import (
    ValidationContext,
    Violation,
    fit_heat_baseline,
)
from collectorlab.logs.validation.energy_checks import (
    check_heat_against_baseline,
    check_heat_meter,
    check_irradiance_closure,
    check_irradiance_limits,
    detect_negative_rise,
    detect_reversed_flow,
    detect_stale_flow,
)
from collectorlab.logs.validation.sample_checks import mask_excess_diffuse, mask_outliers
from collectorlab.logs.validation.sensor_checks import (
    detect_duplicate_sensors,
    detect_frozen_logger,
    detect_interpolation,
    detect_noisy_sensors,
    detect_repeated_blocks,
    detect_sensor_shifts,
    detect_stuck_sensors,
    detect_swapped_sensors,
)
from collectorlab.logs.validity import mark_invalid, nullify_invalid
from collectorlab.physics.common import HOUR, KWH, Array
from collectorlab.schemas.rig import Rig, parse_timezone

# Each stage checks only the rows that earlier stages left valid, so that a fault is reported once,
# by the check that dates it most precisely.
_CHECK_STAGES: list[list[Callable[[ValidationContext], Iterator[Violation]]]] = [
    [detect_frozen_logger],
    [detect_stuck_sensors, detect_duplicate_sensors, detect_swapped_sensors, detect_sensor_shifts],
    [
        detect_interpolation,
        detect_repeated_blocks,
        detect_noisy_sensors,
        check_irradiance_limits,
        check_irradiance_closure,
    ],
    [detect_negative_rise, detect_reversed_flow, detect_stale_flow, check_heat_meter],
    [check_heat_against_baseline],
]
_MERGE_GAP = 3 * HOUR
_MAX_WARNING_COUNT = 6


def flag_suspect_periods(
    table: pd.DataFrame, rig: Rig, report: Report, measured: set[str], trusted: Array
) -> None:
    """Add the masks and `suspect` to `table`, and the periods and diagnostics to `report`."""
    if len(table) < 2:
        return
    seconds, checked = to_unix_time(table.index), ~is_excluded_by_rig(table) & ~trusted
    measured = {"mass_flow" if name == "flow" else name for name in measured}
    durations = compute_sample_durations(seconds)
    report.diagnostics += mask_outliers(table, rig, measured, checked)
    propagate_masks(table, rig, measured)
    context = full_context = ValidationContext(
        nullify_invalid(table), rig, measured, seconds, durations, checked
    )
    violations: list[Violation] = []
    for stage in _CHECK_STAGES:
        if not (detected := [violation for check in stage for violation in check(context)]):
            continue
        report.diagnostics += dict.fromkeys(item.warning for item in detected if item.warning)
        violations += [item for item in detected if not item.warning]
        for columns in dict.fromkeys(item.columns for item in detected):
            rows = _mask_violations((item for item in detected if item.columns == columns), seconds)
            mark_invalid(table, columns, rows & checked)
        propagate_masks(table, rig, measured)
        # The loop's sensors are still checked while only the irradiance is invalid.
        in_loop = (item for item in detected if not set(item.columns) <= set(IRRADIANCE_COLUMNS))
        context = context.exclude_rows(_mask_violations(in_loop, seconds), nullify_invalid(table))
    if diagnostics := list(mask_excess_diffuse(table, measured, checked)):
        report.diagnostics += diagnostics
        propagate_masks(table, rig, measured)
    if not violations:
        return
    violations = _merge_violations(violations)
    table["suspect"] = marked = _mask_violations(violations, seconds) & checked
    uncertain_heat = _estimate_uncertain_heat(full_context, context)
    for violation in violations:
        if len(rows := np.flatnonzero(marked & _mask_violations([violation], seconds))):
            start, end = table.index[rows[[0, -1]]]
            names, kwh = list(violation.columns), float(uncertain_heat[rows].sum())
            report.suspect.append(Suspect(start, end, violation.kind, names, kwh, violation.cause))
    report.diagnostics += _describe_periods(report.suspect, rig)


def _mask_violations(violations: Iterable[Violation], seconds: Array) -> Array:
    rows = np.zeros(len(seconds), bool)
    for violation in violations:
        start = seconds.searchsorted(violation.start)
        rows[start : seconds.searchsorted(violation.end, "right")] = True
    return rows


def _merge_violations(violations: list[Violation]) -> list[Violation]:
    """Merge violations within `_MERGE_GAP`. The one detected first supplies the cause."""
    merged: list[tuple[int, Violation]] = []
    for rank, violation in sorted(enumerate(violations), key=lambda item: item[1].start):
        if merged and violation.start <= merged[-1][1].end + _MERGE_GAP:
            previous = merged.pop()
            rank, leading = min(previous, (rank, violation), key=lambda item: item[0])
            end = max(previous[1].end, violation.end)
            columns = tuple(
                dict.fromkeys(leading.columns + previous[1].columns + violation.columns)
            )
            violation = replace(leading, start=previous[1].start, end=end, columns=columns)
        merged.append((rank, violation))
    return [violation for _, violation in merged]


def _estimate_uncertain_heat(context: ValidationContext, valid: ValidationContext) -> Array:
    """Return each row's kWh: the largest of logged heat, baseline heat and their difference.

    The baseline is fitted to the `valid` rows.
    """
    if "heat" not in context.table:
        return np.zeros(len(context.seconds))
    logged = np.nan_to_num(context.get_column("heat"))
    expected = np.zeros(len(logged))
    if baseline := fit_heat_baseline(valid):
        # Use the mean efficiency, since the loss term depends on temperatures that may be suspect.
        running = (valid.hourly["on"] > 0.5) & baseline.expected.notna()
        heat = baseline.expected[running].clip(lower=0).sum()
        efficiency = heat / valid.hourly["irradiance"][running].sum()
        by_hour = (efficiency * context.hourly["irradiance"].clip(0, 1200)).fillna(0).to_numpy()
        expected = by_hour[context.hour_index] * context.pump_on
    uncertain = np.maximum.reduce([abs(logged), expected, abs(logged - expected)])
    return uncertain * context.durations * context.rig.collector.area / KWH


def _describe_periods(periods: list[Suspect], rig: Rig) -> Iterator[Diagnostic]:
    """Yield a diagnostic for each of the largest `periods` by heat, and one for the others."""
    zone = rig.logs[0].timezone if rig.logs and rig.logs[0].timezone else "UTC"
    largest = sorted(periods, key=lambda period: -period.heat)
    for period in periods:
        if period not in largest[:_MAX_WARNING_COUNT]:
            continue
        start, end = (time.tz_convert(parse_timezone(zone)) for time in (period.start, period.end))
        kwh = f"{period.heat:,.0f}" if period.heat >= 10 else f"{period.heat:.1f}"
        heat_text = f" About {kwh} kWh are in doubt." if period.heat else ""
        interval = f"from {start:%Y-%m-%d %H:%M} to {end:%Y-%m-%d %H:%M} ({zone})"
        summary = f"Suspect {interval}: {period.cause}."
        remedy = (
            f"No result uses these samples of {', '.join(period.columns)}, unless the rig lists "
            "the period under `trust`."
        )
        message, columns = f"{summary}{heat_text} {remedy}", tuple(period.columns)
        yield Diagnostic(
            "suspect_period", message, summary, columns=columns, start=period.start, end=period.end
        )
    if remaining := largest[_MAX_WARNING_COUNT:]:
        heat = sum(period.heat for period in remaining)
        summary = f"Further suspect periods: {len(remaining)}, with {heat:,.0f} kWh in doubt."
        message = f"{summary} `collectorlab read --json` lists them all."
        yield Diagnostic("suspect_period", message, summary)
